"""Where the search for the maximum starts."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from jaxcredit.inference.series import autocorrelations, principal_components
from jaxcredit.models.frailty.design import (
    NOISE_FLOOR,
    Design,
    fitted_coefficients,
    fitted_noise,
    fitted_slopes,
)
from jaxcredit.models.frailty.state import Data
from jaxcredit.tables.history import History

_INDUSTRY_LOADING, _INDUSTRY_PERSISTENCE = 0.2, 0.5
_LEAST_NOISE = 0.03  # A noise of zero is a stationary point, which a search could not leave.


def starting_position(data: Data, design: Design) -> NDArray:
    """Intercepts from the pooled rates, and macro factors from principal components.

    Each period's excess of defaults is regressed on those factors and the drivers. What is left is the
    frailty, and what the cells do not share is their noise.
    """
    history, factors = data.history, data.factors
    members, exposed = design.layout
    rows = members @ design.intercept_basis
    intercepts, excess = (_of_counts if history.is_counted else _of_rates)(history, rows)

    counted = history.is_observed
    macro, series_loading, noise = macro_start(data)
    regressors = np.column_stack([np.ones(len(excess)), macro[-len(excess) :], data.terms])
    coefficients = np.linalg.lstsq(regressors[counted], excess[counted])[0]
    on_macro, on_terms = np.split(coefficients[1:], [factors.macros])
    frailty = np.where(counted, excess - regressors @ coefficients, np.nan)

    each = [max(np.nanstd(frailty), 0.1), *on_macro, *[_INDUSTRY_LOADING] * factors.industries]
    loadings = fitted_coefficients(design, exposed * each)
    slopes = fitted_slopes(design, np.tile(on_terms, (len(members), 1)))
    cell_noise = fitted_noise(design, _unshared_variance(history, rows @ intercepts + excess[:, None]))
    persistence = [autocorrelations(path, 1)[0] for path in (frailty, *macro.T)]
    persistence += [_INDUSTRY_PERSISTENCE] * factors.industries
    unbounded = np.arctanh(np.clip(np.nan_to_num(persistence), -0.5, 0.95))
    return np.concatenate(
        [intercepts, loadings, slopes, cell_noise, unbounded, series_loading.ravel(), noise]
    )


def observed_logits(history: History) -> tuple[NDArray, NDArray]:
    """(period, cell): each observation's own logit, and its binomial variance. Both are 0 in gaps."""
    seen = history.at_risk > 0
    if not history.is_counted:
        return logit(np.where(seen, history.defaults, 0.5)), np.zeros(seen.shape)
    defaults, survivors = history.defaults + 0.5, history.at_risk - history.defaults + 0.5
    return np.log(defaults / survivors), seen * (1 / defaults + 1 / survivors)


def _of_counts(history: History, rows: NDArray) -> tuple[NDArray, NDArray]:
    """The intercepts' coefficients, and each period's excess in the logit."""
    at_risk, defaults = history.at_risk.sum(axis=0), history.defaults.sum(axis=0)
    rate = (defaults + 0.5) / (at_risk + 1)
    weight = np.sqrt(at_risk * rate * (1 - rate))
    intercepts = np.linalg.lstsq(rows * weight[:, None], logit(rate) * weight)[0]
    expected = history.at_risk @ expit(rows @ intercepts)
    return intercepts, np.log((history.defaults.sum(axis=1) + 0.5) / (expected + 0.5))


def _of_rates(history: History, rows: NDArray) -> tuple[NDArray, NDArray]:
    logits, seen = observed_logits(history)[0], history.at_risk
    intercepts = np.linalg.lstsq(rows, logits.sum(axis=0) / seen.sum(axis=0))[0]
    return intercepts, np.sum(seen * (logits - rows @ intercepts), axis=1) / seen.sum(axis=1).clip(1)


def _unshared_variance(history: History, shared: NDArray) -> NDArray:
    """(cell,): that of the logits about the `shared` ones, beyond the binomial's."""
    logits, sampling = observed_logits(history)
    seen = history.at_risk > 0
    beyond = np.sum(seen * ((logits - shared) ** 2 - sampling), axis=0) / seen.sum(axis=0)
    return np.clip(beyond, _LEAST_NOISE**2, 1)


def macro_start(data: Data) -> tuple[NDArray, NDArray, NDArray]:
    """The components, turned so that none predicts another: the model's factors are independent."""
    if data.macro is None:
        return np.zeros((data.periods, 0)), np.zeros(0), np.zeros(0)
    components, _ = principal_components(data.macro.values, data.factors.macros)
    lagged = components[1:].T @ components[:-1]
    paths = components @ np.linalg.eigh(lagged + lagged.T)[1]
    seen, values = ~np.isnan(data.macro.values), np.nan_to_num(data.macro.values)
    loading = 0.95 * values.T @ paths / seen.sum(axis=0)[:, None]
    noise = np.maximum(1 - np.sum(loading**2, axis=1), 0.1)
    return paths, loading, np.sqrt(noise - NOISE_FLOOR)
