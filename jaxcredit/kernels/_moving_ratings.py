"""PDs through time, when survivors change rating by a matrix that moves with each period's factor.

Scenarios are on the last axis throughout, since XLA is slow along a short one.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from numpy.typing import NDArray
from scipy import special

from jaxcredit.kernels._copula import copula_pd, inside, thresholds
from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.scenarios import Cells

_VANISHING = 1e-100  # a chance of survival that is too small to divide by
_REACH, _KNOTS = 14.0, 2**15 + 1  # of the table of Student's quantiles, in normal scores


class Ladder(NamedTuple):
    """A migration matrix, as the thresholds of an asset value.

    Attributes:
        or_better: [rating, rank] The chance of ending in the rating of that rank, or in a better one. What
            the last rank leaves of 1 is the chance of default.
        threshold: [rating, rank] Its quantile, where it is neither 0 nor 1.
        rank: [rating] Its own rank, from 0 for the best.
    """

    or_better: Array
    threshold: Array
    rank: Array

    @classmethod
    def of(cls, matrix: NDArray, rank: NDArray, degrees: float | None = None) -> "Ladder":
        """From a [rating, rating + 1] matrix with default last. A rating that none survives stays put."""
        size = len(matrix)
        matrix = np.where(matrix[:, :-1].any(axis=1, keepdims=True), matrix, np.eye(size, size + 1))
        or_better = np.cumsum(matrix[:, np.append(np.argsort(rank), size)], axis=1)
        or_better = or_better[:, :-1] / or_better[:, -1:]
        return cls(or_better, thresholds(inside(or_better), degrees), rank)

    def with_still_rating(self) -> "Ladder":
        """With one more rating, the last, which nobody enters or leaves."""
        size = len(self.rank)
        or_better, threshold = (np.pad(each, (0, 1), "edge") for each in (self.or_better, self.threshold))
        or_better[size] = np.arange(size + 1) == size
        return Ladder(or_better, threshold, np.append(self.rank, size))


def survivors_moves(
    ladder: Ladder, correlation: Array, factor: Array, scale: Any = 1.0, variance: Any = 1.0
) -> Array:
    """The conditional matrix without its column of default, scaled so that each row sums to 1.

    Args:
        ladder: The long-run matrix.
        correlation: That of the moves.
        factor: [kind, scenario] Higher is worse.
        scale: [scenario] A t copula's `mixing_scale`.
        variance: [kind, 1] The factor's.

    Returns:
        [rating left, rating, kind, scenario] The chances.
    """
    long_run, threshold = ladder.or_better[..., None, None], ladder.threshold[..., None, None]
    or_better = chance_given(long_run, threshold * scale, correlation, -factor, variance)
    # Where the matrix leaves no survivor, any that there are go as low as they can.
    is_lowest = long_run == long_run[:, -1:]
    has_survivors = or_better[:, -1:] > _VANISHING
    or_better = jnp.where(
        has_survivors, or_better / jnp.where(has_survivors, or_better[:, -1:], 1), is_lowest
    )
    return jnp.diff(or_better, axis=1, prepend=0.0)[:, ladder.rank]


def chance_given(chance: Array, threshold: Array, correlation: Array, factor: Array, variance: Any) -> Array:
    """`copula_pd`, or the `chance` itself where that is 0 or 1."""
    return jnp.where((chance > 0) & (chance < 1), copula_pd(threshold, correlation, factor, variance), chance)


def through_ratings(alive: Array, of_period: Callable[[Any], tuple[Array, Array]], periods: Any) -> Array:
    """The cumulative PDs, as [period, scenario, band, node].

    Args:
        alive: [rating, band, node, scenario] The chance of starting in each rating.
        of_period: From a period's part of `periods` to its PDs, which broadcast to `alive`; and the
            `survivors_moves` at its end, for one kind or for each band.
        periods: Arrays with a leading axis of periods.
    """

    def forth(state: tuple[Array, Array], period: Any) -> tuple[tuple[Array, Array], Array]:
        (alive, by_now), (pd, moves) = state, of_period(period)
        defaults = alive * pd
        by_now = jnp.minimum(by_now + sum(defaults[1:], defaults[0]), 1)
        flows = [left * to[:, :, None] for left, to in zip(alive - defaults, moves, strict=True)]
        return (sum(flows[1:], flows[0]), by_now), by_now

    by_period = lax.scan(jax.checkpoint(forth), (alive, jnp.zeros_like(alive[0])), periods)[1]
    return jnp.moveaxis(by_period, -1, 1)


def moving_shifted_pd(
    cells: Cells, paths: Array, shifts: Array, start: Array, ladder: Ladder, correlation: Array, scores: Array
) -> Array:
    """`shifted_pd`, where survivors move by the matrix given each of the [period, scenario] `scores`."""
    own = jnp.moveaxis(shifts.reshape(-1, *shifts.shape[-2:]), 0, -1)

    def of_period(period: tuple[Array, Array]) -> tuple[Array, Array]:
        factors, score = period
        logits = (cells.intercept + matvec(cells.loading, factors)).reshape(-1, len(start), 1, start.shape[1])
        pd = jax.nn.sigmoid(logits.transpose(3, 1, 2, 0) + own)
        return pd, survivors_moves(ladder, correlation, score[None])

    shape = (start.shape[1], *shifts.shape[-2:], scores.shape[1])
    return through_ratings(jnp.broadcast_to(start.T[..., None, None], shape), of_period, (paths, scores))


def scenario_thresholds(pd: Array, degrees: float | None) -> Array:
    """`thresholds` for PDs that differ in every scenario. Student's come from a table, to about 1e-7."""
    score = ndtri(inside(pd))
    if degrees is None:
        return score
    table = jnp.asarray(_student_table(degrees))
    place = (score.clip(-_REACH, _REACH) + _REACH) * ((_KNOTS - 1) / (2 * _REACH))
    below = jnp.minimum(place.astype(jnp.int32), _KNOTS - 2)
    return jnp.sinh(table[below] + (place - below) * (table[below + 1] - table[below]))


@cache
def _student_table(degrees: float) -> NDArray:
    scores = np.linspace(-_REACH, _REACH, _KNOTS)
    return -np.sign(scores) * np.arcsinh(special.stdtrit(degrees, special.ndtr(-np.abs(scores))))
