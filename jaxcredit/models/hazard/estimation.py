"""From rows to one fitted hazard: the static logit, then the factors, with their errors and warnings."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from jaxcredit.errors import listing
from jaxcredit.kernels.hazard import period_moments, tables_at
from jaxcredit.kernels.weights import effective_size, tail_index
from jaxcredit.models.frailty.diagnostics import Sampling
from jaxcredit.models.frailty.estimation import PERSISTENCE_BOUND
from jaxcredit.models.frailty.pooled import pooled_history, slope_allowance
from jaxcredit.models.frailty.state import Data, FilteredState, Parameters
from jaxcredit.models.hazard import cycle
from jaxcredit.models.hazard.design import Terms
from jaxcredit.models.hazard.passes import Rows
from jaxcredit.models.hazard.searches import Likelihoods
from jaxcredit.models.hazard.settings import HazardSettings
from jaxcredit.models.hazard.static import PRIOR_SD, StaticFit, fit_static
from jaxcredit.models.results import Estimate
from jaxcredit.tables.loan_spells import DEFAULT
from jaxcredit.warning import CodedWarning

_WEAK_GAIN = 2
_NO_LOADING = 0.01


@dataclass(frozen=True, eq=False)
class Hidden:
    """What a fit knows of its hidden factors, of which the frailty is the first."""

    has_frailty: bool
    loading_se: NDArray  # (factor,)
    persistence_se: NDArray
    loading_ends: NDArray  # (2,): of the frailty's 95% interval
    persistence_ends: NDArray
    mean: NDArray  # (period, factor), from the first macro period
    sd: NDArray
    sampling: Sampling


@dataclass(frozen=True, eq=False)
class Hazard:
    """The estimates of one hazard."""

    coefficients: NDArray  # (term,), of the standardised terms
    covariance: NDArray
    interval_sd: NDArray  # (term,), in the user's units: the standard error that the intervals use
    link_covariance: NDArray  # of the loadings on the macro factors, and then of the drivers' slopes
    state: FilteredState  # of a frailty model whose one cell is all the loans
    expected: NDArray  # (period,): the fitted number of events
    static_expected: NDArray
    hidden: Hidden | None


class Estimated(NamedTuple):
    """A hazard, with its likelihood and what is to be said of it."""

    hazard: Hazard
    loglik: Estimate
    static_loglik: float
    parameters: int
    converged: bool
    warnings: list[CodedWarning]


def estimate(rows: Rows, data: Data, model: HazardSettings, seed: int) -> Estimated:
    """Fit the hazard of these rows, whose counts by period are the history of `data`."""
    static, terms = fit_static(rows, data.history), rows.design.terms
    warnings = list(_separations(terms, static, rows.outcome))
    if model.static and data.macro is None:
        parameters = Parameters(np.zeros(1), np.zeros((1, 1)), np.zeros(1), np.zeros((0, 0)), np.zeros(0))
        state = FilteredState(parameters, np.zeros((1, 1)), np.ones(1))
        state = _pooled(state, data, terms, static.coefficients, np.zeros(data.periods))
        sd = standard_errors(terms, static.covariance)
        link = static.covariance[terms.of_drivers, terms.of_drivers].copy()
        hazard = Hazard(
            static.coefficients, static.covariance, sd, link, state, static.expected, static.expected, None
        )
        stopped = "Newton's method stopped short of the maximum. Try fewer covariates, or cap their outliers."
        warnings += _failure(None if static.converged else stopped)
        loglik = Estimate(static.loglik, 0)
        return Estimated(hazard, loglik, static.loglik, len(terms.names), static.converged, warnings)

    likelihoods = Likelihoods.of(len(terms.names), data, model.importance_draws, seed)
    peak = cycle.find_peak(likelihoods, rows, data, static, frailty=not model.static)
    errors = cycle.errors_at(likelihoods, peak)
    profile = None if model.static else cycle.profile_at(likelihoods, peak, errors)
    hazard = _arranged(likelihoods, peak, errors, profile, data, terms, static)
    loglik = Estimate(peak.draws.loglik, peak.draws.loglik_se)
    static_loglik = static.loglik + (cycle.series_loglik(likelihoods, peak) if data.macro else 0)
    reason = _reason(peak, errors, hazard)
    warnings += _failure(reason) or _cycle_warnings(hazard, loglik - static_loglik, rows.outcome)
    return Estimated(hazard, loglik, static_loglik, int(peak.search.free.sum()), reason is None, warnings)


def standard_errors(terms: Terms, covariance: NDArray) -> NDArray:
    """[term] Of the coefficients in the user's units, from the covariance of the standardised ones."""
    matrix = terms.to_users_units()
    return np.sqrt(np.sum(matrix @ covariance * matrix, axis=1))


def _arranged(
    likelihoods: Likelihoods,
    peak: cycle.Peak,
    errors: cycle.Errors,
    profile: cycle.Profile | None,
    data: Data,
    terms: Terms,
    static: StaticFit,
) -> Hazard:
    """A higher factor is made to mean more events, and macro factors go by the variance that they explain."""
    shape, position, size = likelihoods.shape, peak.search.start, len(terms.names)
    found, places = jax.device_get(shape.parameters(position)), shape.cut(np.arange(shape.size))
    signs = np.where(found.loading[0] < 0, -1, 1)
    order = np.append(0, 1 + np.argsort(-np.sum(found.series_loading**2, axis=0)))
    parameters = replace(
        found,
        loading=(found.loading * signs)[:, order],
        persistence=found.persistence[order],
        series_loading=(found.series_loading * signs[1:])[:, order[1:] - 1],
    )
    weights = peak.draws.weights.ravel()
    paths = (signs * peak.draws.paths.reshape(len(weights), likelihoods.periods, -1))[..., order]
    tables, _ = tables_at(peak.search.seen.expanded, position[places.coefficients])
    expected = weights @ np.asarray(period_moments(tables, paths @ parameters.loading[0])[0])

    paths = paths[:, -data.periods :]
    mean, se = np.tensordot(weights, paths, 1), np.sqrt(np.diag(errors.covariance))
    persistence_se = se[places.persistence] * (1 - found.persistence**2)
    hidden = Hidden(
        profile is not None,
        se[places.loading][order],
        np.where(errors.held, np.nan, persistence_se)[order],
        profile.loading if profile else np.zeros(2),
        profile.persistence if profile else np.zeros(2),
        mean,
        np.sqrt(np.tensordot(weights, (paths - mean) ** 2, 1)),
        Sampling(len(weights), float(effective_size(weights)), float(tail_index(weights))),
    )
    coefficients, observed = position[:size], expected[-len(static.expected) :] * data.history.is_observed
    state = FilteredState(parameters, paths[:, -1].copy(), weights)
    state = _pooled(state, data, terms, coefficients, mean @ parameters.loading[0])
    covariance, slopes = errors.covariance.copy(), terms.of_drivers
    if profile and data.drivers and errors.is_peak:
        covariance[slopes, slopes] += _slope_allowance(data, state.parameters, mean, observed)
    sd = standard_errors(terms, covariance[:size, :size])
    if profile:
        sd = np.maximum(sd, standard_errors(terms, profile.covariance[:size, :size]))
    linked = np.concatenate([places.loading[order[1:]], places.coefficients[slopes]])
    turned = np.pad(signs[order[1:]], (0, len(linked) - shape.macros), constant_values=1)
    link = covariance[np.ix_(linked, linked)] * np.outer(turned, turned)
    return Hazard(
        coefficients, covariance[:size, :size].copy(), sd, link, state, observed, static.expected, hidden
    )


def _slope_allowance(data: Data, parameters: Parameters, factors: NDArray, expected: NDArray) -> NDArray:
    """What the frailty's own error adds to the covariance of the drivers' slopes, as in the frailty model.

    Its one cell gets as many at risk as give the `expected` events, so that a change in the mix of loans does
    not pass for frailty.
    """
    assert parameters.slope is not None
    history = data.history
    shift = factors[-len(expected) :] @ parameters.loading[0] + data.terms @ parameters.slope[0]
    at_risk = np.maximum((expected / expit(parameters.intercept + shift))[:, None], history.defaults)
    pooled = pooled_history(replace(data, history=replace(history, at_risk=at_risk)), parameters, factors)
    return slope_allowance(pooled, parameters.persistence[0])


def _pooled(
    state: FilteredState, data: Data, terms: Terms, coefficients: NDArray, shift: NDArray
) -> FilteredState:
    """With the drivers' slopes, and about the intercept at which one cell has as many events as the loans."""
    at_risk, slope = data.history.at_risk[:, 0], coefficients[terms.of_drivers]
    shift = shift[-len(at_risk) :]
    if data.drivers:
        shift = shift + np.nan_to_num(data.drivers.lagged(len(at_risk))) @ slope
    level = logit(data.history.defaults.sum() / at_risk.sum()) - np.log(
        np.average(np.exp(shift), weights=at_risk)
    )
    parameters = replace(
        state.parameters, intercept=np.array([level]), slope=slope[None] if data.drivers else None
    )
    return replace(state, parameters=parameters)


def _separations(terms: Terms, static: StaticFit, outcome: int) -> Iterator[CodedWarning]:
    names = [name for name, precision in zip(terms.names, static.precision, strict=True) if precision]
    for covariate in terms.encoding.covariates:
        if len(covariate.terms) > 1 and set(covariate.terms) <= set(names):
            # They all run away from the baseline, so it is that which stands apart.
            names = [covariate.factors[0], *(name for name in names if name not in covariate.terms)]
    if names:
        verb = "default" if outcome == DEFAULT else "prepay"
        text = (
            f"There is separation by {listing(map(repr, names))}: on one side of such a term no loan, or "
            f"every loan, is seen to {verb}, so its effect has no finite estimate. It rests on a weak prior, "
            f"with a deviation of {PRIOR_SD} in the logit. Merge a rare category with another; and leave out "
            "a covariate that gives the outcome away."
        )
        yield CodedWarning("separation", text)


def _reason(peak: cycle.Peak, errors: cycle.Errors, hazard: Hazard) -> str | None:
    """Why a fit with factors did not converge. A frailty with no loading is no failure."""
    parameters = hazard.state.parameters
    at_bound = np.abs(parameters.persistence) > PERSISTENCE_BOUND
    if not np.isfinite(peak.draws.loglik):
        return "the likelihood could not be evaluated. Try the static model, or fewer covariates."
    if at_bound[1:].any():
        return "a macro factor's persistence ran to its bound. Give trending series as differences or growth."
    if at_bound[0] and parameters.loading[0, 0] > _NO_LOADING:
        return "the frailty's persistence ran to its bound. Try longer records, or the static model."
    if not errors.is_peak:
        return (
            "the likelihood is flat in some direction. Try fewer factors or covariates, or the static model."
        )
    if not (errors.is_stationary and peak.is_settled):
        return "the optimiser stopped short of the maximum. Try fewer factors or covariates."
    return None


def _failure(reason: str | None) -> list[CodedWarning]:
    text = f"The hazard fit did not converge: {reason}"
    return [] if reason is None else [CodedWarning("hazard_not_converged", text, headline=True)]


def _cycle_warnings(hazard: Hazard, gain: float, outcome: int) -> Iterator[CodedWarning]:
    hidden = hazard.hidden
    assert hidden is not None
    if gain < _WEAK_GAIN and outcome == DEFAULT:
        text = (
            "The evidence for a hidden cycle is weak: it raises the log-likelihood by only "
            f"{max(gain, 0):.2f} over the static model's. The loading and the persistence, and so the tail, "
            "are poorly determined."
        )
        yield CodedWarning("weak_default_cycle", text, headline=True)
    sampling = hidden.sampling
    share = sampling.effective_draws / sampling.draws
    if share < 0.1 or (sampling.tail_index > 0.7 and share < 0.9):
        text = (
            f"The importance weights are poor: {sampling.effective_draws:,.0f} effective draws of "
            f"{sampling.draws:,}. Compare the fits from two seeds. If they differ, raise importance_draws, "
            "or use longer periods."
        )
        yield CodedWarning("poor_likelihood_weights", text)
    if np.isnan(hidden.loading_ends).any() or np.isnan(hidden.persistence_ends).any():
        text = (
            "Some ends of the intervals for the frailty's loading and persistence could not be found. Their "
            "standard errors are too small on a short history."
        )
        yield CodedWarning("no_frailty_intervals", text)
