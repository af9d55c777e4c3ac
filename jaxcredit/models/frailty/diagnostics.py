"""Whether a frailty fit converged, how well it describes its data, and what each factor accounts for."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.series import autocorrelations, principal_components
from jaxcredit.kernels.arrays import Array
from jaxcredit.models.frailty.design import NOISE_FLOOR
from jaxcredit.models.frailty.estimation import PERSISTENCE_BOUND, Optimum
from jaxcredit.models.frailty.intervals import Intervals
from jaxcredit.models.frailty.likelihood import predicted_pds
from jaxcredit.models.frailty.state import Data, Layout, Observations, Parameters
from jaxcredit.tables.history import History
from jaxcredit.tables.macro import Macro
from jaxcredit.warning import CodedWarning

# A cell is missed if its defaults differ from the fitted ones by this many deviations, and by this ratio.
_MISSED_DEVIATIONS, _MISSED_RATIO = 5, 1.5


@dataclass(frozen=True)
class Sampling:
    """The quality of the importance sample."""

    draws: int
    effective_draws: float
    tail_index: float


def failure(optimum: Optimum, data: Data, parameters: Parameters, loadings: str) -> list[CodedWarning]:
    """The reason why the fit did not converge, if it did not."""
    if loadings == "additive":
        remedy = "common loadings or fewer factors" if data.factors.size > 1 else "common loadings"
    else:
        remedy = "fewer factors" if data.factors.size > 1 else "merging sparse categories"
    if data.drivers:
        remedy = f"fewer drivers, or {remedy}"
    bound = np.abs(parameters.persistence) > PERSISTENCE_BOUND
    if not np.isfinite(optimum.draws.loglik):
        reason = "the likelihood could not be evaluated. Check the counts."
    elif bound[data.factors.macro].any():
        reason = (
            "a macro factor's persistence ran to its bound. Give trending series as differences or growth."
        )
    elif data.factors.size == 1 and bound[0]:
        reason = f"the persistence ran to its bound of {parameters.persistence[0]:.0f}. Try a longer history."
    elif data.factors.size == 1 and optimum.held[0] and data.has_noise and not data.drivers:
        reason = (
            "the history shows no common cycle beside its noise. The loading is next to zero, so the "
            "persistence has no estimate, and each period is independent of the last. Try a longer history."
        )
    elif data.factors.size == 1 and optimum.held[0] and not data.drivers:
        reason = (
            "the history shows no common cycle. The loading is next to zero, so the persistence has no "
            "estimate. Defaults are then independent, which understates the tail."
        )
    elif not optimum.curvature.is_peak:
        reason = f"the likelihood is flat in some direction, so there are no standard errors. Try {remedy}."
    elif not optimum.is_stationary:
        reason = f"the optimiser stopped short of the maximum. Try {remedy}."
    else:
        return []
    text = f"The frailty fit did not converge: {reason}"
    return [CodedWarning("frailty_not_converged", text, headline=True)]


def fit_warnings(
    optimum: Optimum, data: Data, parameters: Parameters, sampling: Sampling, driving: Collection[str]
) -> Iterator[CodedWarning]:
    """What a reader must know before trusting a fit that converged, in which `driving` factors move PDs."""
    industries = data.history.categories["industry"] if data.factors.industries else ()
    names = np.array(["frailty", *["macro"] * data.factors.macros, *industries])
    if optimum.held.any():
        yield CodedWarning(
            "persistence_undetermined",
            f"The persistence of these factors is not determined: {listing(names[optimum.held])}. They "
            "barely move defaults, or it is at its bound. The other standard errors take it as given.",
        )
    if data.macro:
        yield from _macro_warnings(data.macro, parameters)
    gain = optimum.draws.loglik - optimum.static_loglik
    if driving and gain < 2:
        yield CodedWarning(
            "weak_default_cycle",
            f"The evidence for a cycle is weak: it raises the log-likelihood by only {gain:.2f}. The "
            "loadings and the persistence, and so the tail, are poorly determined.",
            headline=True,
        )
    share = sampling.effective_draws / sampling.draws
    # Weights that are all but equal do no harm, whatever the shape of their tail.
    if share < 0.1 or (sampling.tail_index > 0.7 and share < 0.9):
        yield CodedWarning(
            "poor_likelihood_weights",
            f"The importance weights are poor: {sampling.effective_draws:,.0f} effective draws of "
            f"{sampling.draws:,}, and a tail index of {sampling.tail_index:.2f}. Compare the fits from two "
            "seeds. If they differ, raise importance_draws, use longer periods, or sample the posterior.",
        )


def missed_cells(history: History, fitted_pd: NDArray) -> Iterator[CodedWarning]:
    """A warning of the cells whose defaults in all are far from those that `fitted_pd` (period, cell) gives.

    The fit matches the total of each category, but not that of each combination of them.
    """
    if not history.is_counted:
        return
    observed, expected = history.defaults.sum(axis=0), np.sum(history.at_risk * fitted_pd, axis=0)
    # The root of a count has a deviation of at most a half.
    deviations = 2 * np.abs(np.sqrt(observed + 0.375) - np.sqrt(expected + 0.375))
    is_far = np.maximum(observed, expected) > _MISSED_RATIO * np.minimum(observed, expected)
    missed = np.flatnonzero(is_far & (deviations > _MISSED_DEVIATIONS))
    if len(missed):
        labels = history.cell_labels
        cells = [
            f"{' / '.join(labels[at].values())} ({observed[at]:,.0f} seen, {expected[at]:,.0f} fitted)"
            for at in missed[np.argsort(-deviations[missed])]
        ]
        yield CodedWarning(
            "cells_missed",
            f"The fit misses the defaults of {listing(cells, 4)}, so those PDs are wrong. It adds the "
            "effects of rating, industry and age, and these cells do not follow that. Check their counts, or "
            "give them a rating of their own.",
            headline=True,
        )


def missing_intervals(intervals: Intervals) -> Iterator[CodedWarning]:
    """A warning if the search for an end of the frailty's intervals failed."""
    if np.isnan(intervals.loading).any() or np.isnan(intervals.persistence).any():
        yield CodedWarning(
            "no_frailty_intervals",
            "Some ends of the intervals for the frailty's loading and persistence could not be found. Their "
            "standard errors are too small on a short history: sample the posterior instead.",
        )


def prediction_errors(data: Data, parameters: Parameters, fitted_defaults: NDArray) -> pd.DataFrame:
    """Observed less expected defaults, averaged over the cells with anybody at risk."""
    history = data.history
    predicted = np.asarray(_predicted_defaults(parameters, data.layout(), data.observations()))
    cells = np.count_nonzero(history.at_risk, axis=1)
    cells = np.where(cells > 0, cells, np.nan)
    observed = history.defaults.sum(axis=1)
    return pd.DataFrame(
        {
            "period": history.timeline.labels,
            "error": (observed - predicted[-len(observed) :]) / cells,
            "smoothed_error": (observed - fitted_defaults) / cells,
        }
    )


def error_autocorrelations(errors: pd.DataFrame) -> pd.DataFrame:
    """The autocorrelations of both kinds of prediction error and of their squares, by lag."""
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
    """The share of the variance of each cell's logit PD that is due to each kind of factor, and the rest."""
    layout, factors = data.layout(), data.factors
    variance, slopes = layout.cells(parameters).loading ** 2, layout.slopes(parameters)
    parts = {}
    if slopes is not None:
        parts["drivers"] = np.var(data.terms[data.history.is_observed] @ slopes.T, axis=0)
    parts |= {f"macro_{number + 1}": part for number, part in enumerate(variance[:, factors.macro].T)}
    parts["frailty"] = variance[:, 0]
    if factors.industries:
        parts["industry"] = variance[:, factors.industry].sum(axis=1)
    if parameters.cell_noise is not None:
        parts["noise"] = parameters.cell_noise
    total = sum(parts.values())
    return {name: part / np.where(total > 0, total, np.nan) for name, part in parts.items()}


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


def _macro_warnings(macro: Macro, parameters: Parameters) -> Iterator[CodedWarning]:
    floored = np.array(macro.names)[parameters.noise < 1.01 * NOISE_FLOOR]
    if len(floored):
        yield CodedWarning(
            "series_noise_at_floor",
            f"The noise variance of {listing(floored)} is at its floor of {NOISE_FLOOR}, so a macro factor "
            "just copies that series. Add other series, or use fewer factors.",
        )
    explained = np.mean(np.sum(series_shares(parameters), axis=1))
    _, shares = principal_components(macro.values, parameters.series_loading.shape[1])
    possible = shares.sum()
    if explained < possible / 2 and possible > 0.6:
        yield CodedWarning(
            "macro_series_missed",
            f"The macro factors explain {explained:.0%} of their series, where principal components "
            f"explain {possible:.0%}. They may be following the defaults instead: try industry factors.",
            headline=True,
        )


@quick_jit
def _predicted_defaults(parameters: Parameters, layout: Layout, seen: Observations) -> Array:
    return (seen.counts.trials * predicted_pds(parameters, layout, seen)).sum(axis=1)
