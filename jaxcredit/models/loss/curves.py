"""How a scenario moves the bands' PDs: by the fitted cycle's loadings, or by the Gaussian threshold model."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import expit, logit, ndtri

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.basel import basel_correlation, threshold_pd
from jaxcredit.kernels.logit_normal import intercept_for, mean_probability
from jaxcredit.kernels.scenarios import Cells, Cycle, factor_paths, of_draws, shifted_pd
from jaxcredit.models.frailty.fit import FrailtyFit, data_of, outlook_of
from jaxcredit.models.frailty.state import Layout, Outlook
from jaxcredit.models.loss.bands import Bands, band_loans
from jaxcredit.models.loss.standing import Standing

_YEAR_PATHS, _CORRECTIONS = 4096, 4


class Logistic(NamedTuple):
    """The arguments of `shifted_pd`, with a run for each band."""

    cells: Cells
    shifts: NDArray
    start: NDArray
    matrix: NDArray
    ends: NDArray


class Gaussian(NamedTuple):
    """Both are (curve, point)."""

    pd: NDArray
    correlation: NDArray


@jax.jit
def logistic_curves(model: Logistic, cycle: Cycle, draw: Array, shocks: Array, live: int) -> Array:
    """As (scenario, curve, point)."""
    shifts = model.shifts[draw] if model.shifts.ndim == 3 else model.shifts
    pd = _by_end(
        model._replace(cells=of_draws(model.cells, draw), shifts=shifts), factor_paths(cycle, draw, shocks)
    )
    return jnp.where(jnp.arange(len(draw))[:, None, None] < live, pd, 0)


@jax.jit
def gaussian_curves(model: Gaussian, severity: Array, live: int) -> Array:
    return jnp.where(
        jnp.arange(len(severity))[:, None, None] < live, threshold_pd(*model, severity[:, None, None]), 0
    )


def logistic_bands(
    standing: Standing,
    fit: FrailtyFit,
    outlook: Outlook,
    matrix: NDArray | None,
    periods: NDArray | int,
    horizon: int,
) -> tuple[Bands, Logistic]:
    """Loans with their own PDs share bands across the cells that have the same loadings."""
    fitted, data = outlook_of(fit).parameters, data_of(fit)
    loadings = data.layout(standing.codes).cells(fitted).loading
    kinds = np.unique(
        np.column_stack([loadings, standing.codes[:, 0] * (matrix is not None)]), axis=0, return_inverse=True
    )[1]
    kind = np.where(standing.own, len(loadings) + kinds.ravel()[standing.cell], standing.cell)
    bands = band_loans(standing, kind, 1.0, periods, horizon)
    codes, own = standing.codes[standing.cell[bands.leader]], standing.own[bands.leader, None]
    first, drawn = (data.layout(codes).cells(each) for each in (fitted, outlook.parameters))
    per_year = data.history.timeline.per_year
    intercepts = _calibrated(bands.pd, first.loading, fitted.persistence, per_year)
    if drawn.intercept.ndim == 2:
        guess = partial(_rough_intercepts, bands.pd, intercepts, per_year=per_year)
        intercepts = intercepts + guess(drawn.loading, outlook.parameters.persistence)
        intercepts = np.asarray(intercepts - guess(first.loading[None], fitted.persistence[None]))
    layout, start, matrix = _runs(fit, codes, matrix)
    shifts = own * (intercepts - drawn.intercept[..., None])
    return bands, Logistic(layout.cells(outlook.parameters), shifts, start, matrix, bands.ends)


def gaussian_bands(
    standing: Standing,
    fit: FrailtyFit | None,
    by_rating: NDArray | None,
    matrix: NDArray | None,
    periods: NDArray | int,
    horizon: int,
) -> tuple[Bands, Gaussian]:
    """`by_rating` holds the correlations, or is None for Basel's."""
    values, kind = (
        np.unique(np.nan_to_num(by_rating), return_inverse=True)
        if by_rating is not None
        else (np.zeros(4), None)
    )
    which = standing.basel_class.astype(np.intp) if kind is None else kind[standing.rating]
    # A high correlation makes the PD steep in its logit.
    width = min(1.0, 1.15 * np.sqrt(1 - values.max()))
    bands = band_loans(
        standing, which + len(values) * standing.cell * (matrix is not None), width, periods, horizon
    )
    which = which[bands.leader, None]
    correlation = (
        np.asarray(basel_correlation(bands.pd, which)) if kind is None else values[which] + 0 * bands.pd
    )
    per_year = data_of(fit).history.timeline.per_year if fit else 1
    logits = logit(-np.expm1(np.log1p(-bands.pd) / per_year))
    usual, start = np.zeros(len(logits)), np.ones((len(logits), 1))
    if fit is not None and matrix is not None:
        layout, start, _ = _runs(fit, standing.codes[standing.cell[bands.leader]], matrix)
        cells = layout.cells(outlook_of(fit).parameters)
        usual = logit(np.asarray(mean_probability(cells.intercept, np.linalg.norm(cells.loading, axis=1))))
    shifts = logits - np.sum(usual.reshape(start.shape) * start, axis=1, keepdims=True)
    still = Logistic(
        Cells(usual, np.zeros((len(usual), 1))),
        shifts,
        start,
        np.ones((1, 1)) if matrix is None else matrix,
        bands.ends,
    )
    pd = np.asarray(jax.jit(_by_end)(still, np.zeros((horizon, 1, 1))))[0]
    return bands, Gaussian(pd, np.tile(correlation, (len(bands.ends), 1)))


def _by_end(model: Logistic, paths: Array) -> Array:
    pd = shifted_pd(model.cells, paths, model.shifts, model.start, model.matrix)
    pd = jnp.where(model.ends[:, None, None, None] > 0, pd[model.ends - 1], 0).swapaxes(0, 1)
    return pd.reshape(len(pd), -1, pd.shape[-1])


def _runs(fit: FrailtyFit, codes: NDArray, matrix: NDArray | None) -> tuple[Layout, NDArray, NDArray]:
    if matrix is None:
        return data_of(fit).layout(codes), np.ones((len(codes), 1)), np.ones((1, 1))
    runs = np.repeat(codes, len(matrix), axis=0)
    runs[:, 0] = np.tile(np.arange(len(matrix)), len(codes))
    return data_of(fit).layout(runs), np.eye(len(matrix))[codes[:, 0]], matrix


def _calibrated(pd: NDArray, loading: NDArray, persistence: NDArray, per_year: int) -> NDArray:
    """The intercepts at which a year of the stationary cycle gives these PDs.

    A period's mean PD is by quadrature. Sobol's points give only the year's PD as a multiple of it.
    """
    spread, by_period = np.linalg.norm(loading, axis=1, keepdims=True), -np.expm1(np.log1p(-pd) / per_year)
    intercepts = np.array(intercept_for(by_period, spread))
    if per_year == 1:
        return intercepts
    noise, apart = (
        ndtri(scipy.stats.qmc.Sobol(per_year, seed=0).random(_YEAR_PATHS)).T,
        np.abs(np.subtract.outer(*[np.arange(per_year)] * 2)),
    )
    for _ in range(_CORRECTIONS):
        for band, own in enumerate(loading):
            values, vectors = np.linalg.eigh(persistence ** apart[..., None] @ own**2)
            chances = expit(
                intercepts[band, :, None, None] + (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1] @ noise
            )
            yearly = -np.expm1(np.log1p(-np.minimum(chances, 1 - 1e-15)).sum(axis=1)).mean(axis=1)
            missing = np.log1p(-pd[band]) / np.log1p(-np.minimum(yearly, 1 - 1e-15))
            by_period[band] = -np.expm1(missing * np.log1p(-np.minimum(chances.mean(axis=(1, 2)), 1 - 1e-15)))
        intercepts = np.array(intercept_for(by_period, spread))
    return intercepts


@partial(jax.jit, static_argnames="per_year")
def _rough_intercepts(pd: Array, start: Array, loadings: Array, persistences: Array, per_year: int) -> Array:
    """For each draw, as if a year's periods were equally correlated: enough for the change from the fit."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    weights, lags = weights / weights.sum(), np.arange(1, per_year)

    def of_draw(draw: tuple[Array, Array]) -> Array:
        memory = (
            draw[1][:, None] ** lags @ (per_year - lags) / (per_year - lags).sum()
            if len(lags)
            else 1 + 0 * draw[1]
        )
        shared, own = (
            jnp.sqrt(draw[0] ** 2 @ part.clip(0, 1))[:, None, None] for part in (memory, 1 - memory)
        )

        def log_hazard(intercept: Array) -> Array:
            logits = (intercept[..., None] + shared * nodes)[..., None] + own[..., None] * (
                nodes if len(lags) else 0
            )
            period = jax.nn.sigmoid(logits) @ weights if len(lags) else jax.nn.sigmoid(logits[..., 0])
            return jnp.log(-jnp.log1p(jnp.expm1(per_year * jnp.log1p(-period)) @ weights))

        def improve(_: int, intercept: Array) -> Array:
            value, slope = jax.jvp(log_hazard, (intercept,), (jnp.ones_like(intercept),))
            return intercept + jnp.nan_to_num((jnp.log(-jnp.log1p(-pd)) - value) / slope).clip(-3, 3)

        return jax.lax.fori_loop(0, _CORRECTIONS + 1, improve, start)

    return jax.lax.map(of_draw, (loadings, persistences))
