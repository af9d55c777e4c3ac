"""Competing monthly hazards that move with a number x of the calendar, as a multinomial logit.

    chance of fate k in month m  ∝  baseline[m, k] · exp(slope[k] · x)

The last fate is to stay, and its slope is 0. Each month has a baseline of its own, so with no slopes these
are the hazards of Aalen and Johansen. The fit runs once on a table of counts, in NumPy.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.survival import MonthlyCounts, conditional_rates

_PRIOR_SD = 2.5  # It keeps a slope finite if some ending is never seen at one end of x.
_MOST_STEPS = 200


class Cells(NamedTuple):
    """Loan-months, counted by the baseline that they share and by x.

    Attributes:
        stratum: [cell] The number of its baseline.
        x: [cell] The calendar's number.
        fates: [cell, fate] How many had each ending, and last how many stayed.
    """

    stratum: NDArray
    x: NDArray
    fates: NDArray


class Baseline(NamedTuple):
    """The most likely baselines, given the slopes.

    Attributes:
        chances: [stratum, fate] The chance of each fate at x = 0.
        covariance: [stratum, fate, fate] That of their logs, if the slopes were known.
        by_slope: [stratum, fate, ending] The derivative of their logs by the slopes.
    """

    chances: NDArray
    covariance: NDArray
    by_slope: NDArray


class Slopes(NamedTuple):
    """The [ending] slopes and their covariance, and whether the search ended."""

    value: NDArray
    covariance: NDArray
    converged: bool


def fit_slopes(cells: Cells, strata: int, cluster: NDArray) -> Slopes:
    """Maximise the profile likelihood by Newton's method.

    Loans share shocks that x does not explain. So each slope's variance is multiplied by the overdispersion
    of its ending among the [cell] clusters, such as years.
    """
    endings = cells.fates.shape[1] - 1
    slopes, prior = np.zeros(endings), np.eye(endings) / _PRIOR_SD**2
    for _ in range(_MOST_STEPS):
        baseline = fit_baseline(cells, strata, slopes)
        expected, spread = _moments(cells, baseline.chances, slopes)
        # How each cell's log odds move with the slopes, once the baselines have followed them.
        design = cells.x[:, None, None] * np.eye(endings + 1, endings) + baseline.by_slope[cells.stratum]
        information = np.einsum("cka,ckb->ab", design, spread @ design) + prior
        residual = (cells.fates - expected)[:, :-1]
        step = np.linalg.solve(information, cells.x @ residual - prior @ slopes)
        slopes = slopes + step / max(1, np.abs(step).max() * np.ptp(cells.x) / 2)
        if converged := bool(step @ information @ step < 1e-12):
            break
    variances = np.einsum("ckk->ck", spread)[:, :-1]
    excess = np.sqrt([_overdispersion(*each, cluster) for each in zip(residual.T, variances.T, strict=True)])
    return Slopes(slopes, np.linalg.inv(information) * np.outer(excess, excess), converged)


def fit_baseline(cells: Cells, strata: int, slopes: NDArray) -> Baseline:
    """Scale each stratum's chances until it expects the fates that it had. In an empty one, all stay."""
    observed = _by_stratum(cells, strata, cells.fates)
    has_loans = observed.any(axis=1, keepdims=True)
    chances = _normalised(np.where(has_loans, observed, np.eye(len(slopes) + 1)[-1]))
    for _ in range(_MOST_STEPS):
        expected = _by_stratum(cells, strata, _chances(cells, chances, slopes) * cells.fates.sum(1)[:, None])
        factor = np.divide(observed, expected, out=np.ones_like(expected), where=expected > 0)
        chances = _normalised(chances * factor)
        if np.abs(factor - 1).max() < 1e-11:
            break
    _, spread = _moments(cells, chances, slopes)
    covariance = np.linalg.pinv(_by_stratum(cells, strata, spread), 1e-12, hermitian=True)
    crossed = _by_stratum(cells, strata, cells.x[:, None, None] * spread)[..., :-1]
    return Baseline(chances, covariance, -covariance @ crossed)


def path_rates(chances: Array, slopes: Array, events: Array, dependence: Array, path: Array) -> Array:
    """The chance of an event by the horizon, for a loan that is open today after each month.

    Args:
        chances: [month, fate] The baseline.
        slopes: [ending] The slopes.
        events: [ending] 1 for the endings that are the event, and 0 for those that compete.
        dependence: [month] Slud and Rubinstein's ratio.
        path: [month] The value of x in each month from today.

    Returns:
        [month] The rates, for loans that have been open for 0 months, for 1, and so on.
    """

    def after(months: Array) -> Array:
        odds = chances * jnp.exp(jnp.roll(path, months)[:, None] * jnp.append(slopes, 0))
        hazards = odds[:, :-1] / odds.sum(axis=1, keepdims=True)
        counts = MonthlyCounts(jnp.ones_like(path), hazards @ events, hazards @ (1 - events))
        return conditional_rates(counts, dependence)[months]

    return jax.vmap(after)(jnp.arange(len(path)))


def mean_path_rate(
    baseline: Baseline, slopes: Slopes, events: Array, dependence: Array, paths: Array, shares: Array
) -> tuple[Array, Array, Array]:
    """`path_rates` on equally likely [path, month] paths, for loans in [month] shares.

    Returns:
        The [path, month] rates; their mean over the paths and the loans; and its error, by the delta method.
    """

    def mean_rate(chances: Array, values: Array, path: Array) -> tuple[Array, Array]:
        rates = path_rates(chances, values, events, dependence, path)
        return rates @ shares, rates

    def on_path(path: Array) -> tuple:
        return jax.grad(mean_rate, (0, 1), has_aux=True)(baseline.chances, slopes.value, path)

    (by_chances, by_slopes), rates = lax.map(on_path, paths)
    by_logs = by_chances.mean(axis=0) * baseline.chances
    by_slopes = by_slopes.mean(axis=0) + jnp.einsum("mk,mka->a", by_logs, baseline.by_slope)
    variance = jnp.einsum("mk,mkl,ml->", by_logs, baseline.covariance, by_logs)
    variance += by_slopes @ slopes.covariance @ by_slopes
    return rates, rates.mean(axis=0) @ shares, jnp.sqrt(jnp.maximum(variance, 0))


def _normalised(odds: NDArray) -> NDArray:
    return odds / odds.sum(axis=1, keepdims=True)


def _chances(cells: Cells, baseline: NDArray, slopes: NDArray) -> NDArray:
    return _normalised(baseline[cells.stratum] * np.exp(cells.x[:, None] * np.append(slopes, 0)))


def _moments(cells: Cells, baseline: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
    """The mean and covariance of each cell's fates."""
    chances = _chances(cells, baseline, slopes)
    expected = chances * cells.fates.sum(axis=1, keepdims=True)
    return expected, expected[:, :, None] * (np.eye(chances.shape[1]) - chances[:, None])


def _by_stratum(cells: Cells, strata: int, values: NDArray) -> NDArray:
    columns = values.reshape(len(values), math.prod(values.shape[1:])).T
    sums = [np.bincount(cells.stratum, column, strata) for column in columns]
    return np.stack(sums, axis=1, dtype=float).reshape(strata, *values.shape[1:])


def _overdispersion(residual: NDArray, variance: NDArray, cluster: NDArray) -> float:
    """Pearson's statistic over its degrees of freedom, and at least 1. Tiny clusters are left out."""
    residual, variance = np.bincount(cluster, residual), np.bincount(cluster, variance)
    used = variance >= 1
    return (
        max(1.0, np.sum(residual[used] ** 2 / variance[used]) / (used.sum() - 2)) if used.sum() > 2 else 1.0
    )
