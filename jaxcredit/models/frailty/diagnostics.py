"""How well a frailty fit describes its data, and what each factor accounts for."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.series import autocorrelations
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import laplace_filter
from jaxcredit.kernels.logit_normal import mean_probability
from jaxcredit.models.frailty.state import Data, Layout, Observations, Parameters, count_model
from jaxcredit.tables.macro import Macro


def prediction_errors(data: Data, parameters: Parameters, fitted_defaults: NDArray) -> pd.DataFrame:
    """Observed less expected defaults, averaged over the cells with anybody at risk."""
    history = data.history
    predicted = np.asarray(_predicted_defaults(parameters, data.layout(), data.observations()))
    cells = np.count_nonzero(history.at_risk, axis=1)
    observed, cells = history.defaults.sum(axis=1), np.where(cells > 0, cells, np.nan)
    return pd.DataFrame(
        {
            "period": history.timeline.labels,
            "error": (observed - predicted[-len(observed) :]) / cells,
            "smoothed_error": (observed - fitted_defaults) / cells,
        }
    )


def error_autocorrelations(errors: pd.DataFrame) -> pd.DataFrame:
    """Of both kinds of error and of their squares, by lag."""
    lags = max(1, min(len(errors) // 3, 20))
    table = {"lag": np.arange(1, lags + 1)}
    for name in ("error", "smoothed_error"):
        table[name] = autocorrelations(errors[name].to_numpy(), lags)
        table[f"{name}_squared"] = autocorrelations(errors[name].to_numpy() ** 2, lags)
    return pd.DataFrame(table)


def series_shares(parameters: Parameters) -> NDArray:
    """(series, macro factor): the share of each series' variance that each factor explains."""
    explained = parameters.series_loading**2
    return explained / (explained.sum(axis=1) + parameters.noise)[:, None]


def cell_shares(data: Data, parameters: Parameters) -> dict[str, NDArray]:
    """The share of the variance of each cell's logit PD that is due to each kind of factor."""
    variance, factors = data.layout().cells(parameters).loading ** 2, data.factors
    total = variance.sum(axis=1)
    shares = variance / np.where(total > 0, total, np.nan)[:, None]
    macro = {f"macro_{number + 1}": share for number, share in enumerate(shares[:, factors.macro].T)}
    industry = {"industry": shares[:, factors.industry].sum(axis=1)} if factors.industries else {}
    return macro | {"frailty": shares[:, 0]} | industry


def bai_ng(macro: Macro, parameters: Parameters, macro_factors: NDArray) -> dict[str, float]:
    """Bai and Ng's three criteria, for the fit of the smoothed factors to the macro panel."""
    residuals = macro.values - macro_factors @ parameters.series_loading.T
    periods, series = int(np.sum(~np.isnan(residuals).all(axis=1))), len(macro.names)
    smaller, rate = min(periods, series), (periods + series) / (periods * series)
    prices = {
        "ic1": -rate * math.log(rate),
        "ic2": rate * math.log(smaller),
        "ic3": math.log(smaller) / smaller,
    }
    misfit = math.log(np.nanmean(residuals**2))
    return {name: misfit + macro_factors.shape[1] * price for name, price in prices.items()}


@quick_jit
def _predicted_defaults(parameters: Parameters, layout: Layout, seen: Observations) -> Array:
    model = count_model(parameters, layout, seen.series)
    filtered = laplace_filter(model, seen.counts)
    mean = model.intercept + filtered.predicted_mean @ model.loading.T
    variance = jnp.sum(model.loading @ filtered.predicted_cov * model.loading, axis=-1)
    return jnp.sum(seen.counts.trials * mean_probability(mean, jnp.sqrt(variance)), axis=1)
