"""From an optimum to a fit: factors signed and ordered, with their errors and their paths."""

from collections.abc import Collection
from dataclasses import replace

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import logit

from jaxcredit.kernels.logit_normal import mean_probability
from jaxcredit.kernels.scenarios import weighted_pd
from jaxcredit.kernels.weights import effective_size, tail_index
from jaxcredit.models.frailty import adequacy
from jaxcredit.models.frailty.design import Blocks, Design, parameters_at
from jaxcredit.models.frailty.diagnostics import (
    Sampling,
    failure,
    fit_warnings,
    missed_cells,
    missing_intervals,
)
from jaxcredit.models.frailty.estimates import Errors, Smoothed
from jaxcredit.models.frailty.estimation import KINDS, Optimum, find_optima, first_search, likelihoods_for
from jaxcredit.models.frailty.fit import FrailtyFit
from jaxcredit.models.frailty.intervals import frailty_intervals
from jaxcredit.models.frailty.pooled import pooled_history, slope_allowance
from jaxcredit.models.frailty.state import Data, FilteredState, Parameters
from jaxcredit.models.results import Estimate, status_of


def fit_design(
    data: Data, design: Design, loadings: str, draws: int, seed: int, driving: Collection[str] = KINDS
) -> FrailtyFit:
    """Fit one model by maximum likelihood, with no comparison, validation or posterior.

    Args:
        data: The counts and any macro series.
        design: How the parameters give each cell its intercept and loadings.
        loadings: "common" or "additive", as the design was built.
        draws: The number of importance-sampling draws.
        seed: Of those draws.
        driving: The kinds of factor that move defaults.

    Returns:
        The fit. Its warnings do not yet include those about the data.
    """
    likelihoods = likelihoods_for(data, draws, seed)
    search = first_search(likelihoods, data, design, driving)
    likelihoods.compile(search)
    (optimum,) = find_optima(likelihoods, [search])
    found = jax.device_get(parameters_at(optimum.position, design, data.factors))
    signs, order = _arrangement(data, design, found, loadings)
    state = arranged_state(optimum, data, design, loadings)
    parameters, weights = state.parameters, state.weights
    drawn = optimum.draws.paths[:, :, -data.periods :].reshape(len(weights), data.periods, -1)
    paths = (signs * drawn)[..., order]
    sampling = Sampling(len(weights), float(effective_size(weights)), float(tail_index(weights)))
    history = data.history
    pd = _fitted_pds(data, parameters, paths[:, -history.timeline.size :], weights)
    reasons = failure(optimum, data, found, loadings)
    warnings = reasons or [*missed_cells(history, pd), *fit_warnings(optimum, data, found, sampling, driving)]
    intervals = None
    if "frailty" in driving and np.isfinite(optimum.draws.loglik):
        intervals = frailty_intervals(likelihoods, search, optimum)
        if not reasons:
            warnings += [*missing_intervals(intervals), *adequacy.frailty_or_noise(data, optimum, intervals)]
    errors = _errors(optimum, data, design, found, signs, order)
    smoothed = _smoothed(paths, weights, np.sum(history.with_excluded().at_risk * pd, axis=1))
    if "frailty" in driving and not reasons:
        errors = _widened(errors, data, parameters, smoothed)
        warnings += adequacy.excess_dispersion(data, pd)
        warnings += adequacy.missed_levels(data, parameters, errors)
    return FrailtyFit(
        status=status_of(not reasons),
        warnings=tuple(warnings),
        loadings=loadings,
        loglik=Estimate(optimum.draws.loglik, optimum.draws.loglik_se),
        static_loglik=optimum.static_loglik,
        parameters=int(optimum.free.sum()),
        sampling=sampling,
        _data=data,
        _outlook=state,
        _errors=errors,
        _smoothed=smoothed,
        _intervals=intervals,
    )


def arranged_state(optimum: Optimum, data: Data, design: Design, loadings: str) -> FilteredState:
    """The parameters and the draws of today's factors, signed and ordered."""
    found = jax.device_get(parameters_at(optimum.position, design, data.factors))
    signs, order = _arrangement(data, design, found, loadings)
    parameters = replace(
        found,
        loading=(found.loading * signs)[:, order],
        persistence=found.persistence[order],
        series_loading=(found.series_loading * signs[data.factors.macro])[:, order[data.factors.macro] - 1],
    )
    today = optimum.draws.paths[:, :, -1].reshape(-1, data.factors.size)
    return FilteredState(parameters, (signs * today)[:, order], optimum.draws.weights.ravel())


def _arrangement(
    data: Data, design: Design, parameters: Parameters, loadings: str
) -> tuple[NDArray, NDArray]:
    """The likelihood cannot tell a factor from its negative, nor the macro factors apart.

    Higher is made to mean more defaults, and the macro factors go by the variance that they explain.
    """
    pull = data.history.defaults.sum(axis=0) @ design.layout.cells(parameters).loading
    if loadings == "additive":  # The industries share their coefficients, and so one sign.
        pull[data.factors.industry] = pull[data.factors.industry].sum()
    order = np.arange(data.factors.size)
    order[data.factors.macro] = 1 + np.argsort(-np.sum(parameters.series_loading**2, axis=0))
    return np.where(pull < 0, -1, 1), order


def _errors(
    optimum: Optimum, data: Data, design: Design, parameters: Parameters, signs: NDArray, order: NDArray
) -> Errors:
    places = Blocks.of(np.arange(len(optimum.position)), design, data.factors)
    covariance = optimum.covariance
    members, exposed = design.layout

    def errors(basis: NDArray, block: NDArray) -> NDArray:
        gradients = np.tensordot(members, basis, 1)
        return np.sqrt(np.sum(gradients @ covariance[np.ix_(block, block)] * gradients, axis=-1))

    persistence = np.sqrt(np.diag(covariance)[places.persistence]) * (1 - parameters.persistence**2)
    return Errors(
        np.hypot(errors(design.intercept_basis, places.intercept), _centring_error(data, design, parameters)),
        (errors(design.loading_basis, places.loading) * exposed)[:, order],
        np.where(np.isin(places.persistence, optimum.measured), persistence, np.nan)[order],
        None if design.slope_basis is None else errors(design.slope_basis, places.slope),
        _link_covariance(optimum, data, design, signs, order),
    )


def _widened(errors: Errors, data: Data, parameters: Parameters, smoothed: Smoothed) -> Errors:
    """With the slopes' errors allowing for that of the frailty, which all the cells share."""
    if errors.slope is None or errors.link is None:
        return errors
    added = slope_allowance(pooled_history(data, parameters, smoothed.mean), parameters.persistence[0])
    slope = np.sqrt(errors.slope**2 + np.diag(added))
    return replace(errors, slope=slope, link=errors.link + np.pad(added, (data.factors.macros, 0)))


def _link_covariance(optimum: Optimum, data: Data, design: Design, signs: NDArray, order: NDArray) -> NDArray:
    places = Blocks.of(np.arange(len(optimum.position)), design, data.factors)
    shares = data.history.last_at_risk @ design.layout.members / data.history.last_at_risk.sum()
    loadings = (signs[:, None] * np.tensordot(shares, design.loading_basis, 1))[order][data.factors.macro]
    slopes = np.zeros((0, 0)) if design.slope_basis is None else np.tensordot(shares, design.slope_basis, 1)
    gradients, block = block_diag(loadings, slopes), np.concatenate([places.loading, places.slope])
    return gradients @ optimum.covariance[np.ix_(block, block)] @ gradients.T


def _fitted_pds(data: Data, parameters: Parameters, paths: NDArray, weights: NDArray) -> NDArray:
    """(period, cell): the PDs at the drivers and the draws of the factors, averaged over any noise."""
    layout = data.layout()
    cells, slopes = layout.cells(parameters), layout.slopes(parameters)
    if slopes is not None:
        cells = cells._replace(loading=np.hstack([cells.loading, slopes]))
        paths = np.concatenate([paths, np.broadcast_to(data.terms, (len(paths), *data.terms.shape))], axis=2)
    pd = np.asarray(weighted_pd(cells, paths, weights))
    if parameters.cell_noise is None:
        return pd
    return np.asarray(mean_probability(logit(pd), np.sqrt(parameters.cell_noise)))


def _centring_error(data: Data, design: Design, parameters: Parameters) -> NDArray:
    """Centring the series takes the macro factors' sample means for zero, which shifts the intercepts.

    The likelihood cannot see that error, so it is added: that of the mean of an AR(1) path.
    """
    macro, lags = data.factors.macro, np.arange(1, data.periods)
    memory = parameters.persistence[macro, None] ** lags @ (1 - lags / data.periods)
    loading = design.layout.cells(parameters).loading[:, macro]
    return np.sqrt(loading**2 @ (1 + 2 * memory) / data.periods)


def _smoothed(paths: NDArray, weights: NDArray, fitted_defaults: NDArray) -> Smoothed:
    mean = np.tensordot(weights, paths, 1)
    variance = np.tensordot(weights, (paths - mean) ** 2, 1)
    return Smoothed(mean, np.sqrt(variance), fitted_defaults)
