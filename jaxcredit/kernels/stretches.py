"""Metropolis moves of a hidden series, in many short stretches side by side.

The series enters normal errors through any function `effects`, which gives what values add to each
equation's error, in their own period and in the next few:

    errors[:, t] = rest[:, t] + Σ over lags of effects(values[t−lag])[lag]
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxcredit.kernels._contract import DISCRETE_DRAW, kernel, no_derivative
from jaxcredit.kernels._noise import as_normal, uniforms
from jaxcredit.kernels._small_matrix import inverse_root
from jaxcredit.kernels.arrays import Array

__all__ = ["HiddenSeries", "SeriesLaw", "Stretches", "stretch_step"]

Effects = Callable[[Array], Array]
"""From values of any shape to (lag, equation, ...), with lag 0 first."""

_WIDENING = 1.35
_NODES, _CHANCES = np.polynomial.hermite_e.hermegauss(9)


class HiddenSeries(NamedTuple):
    """A series that is being sampled, with the model's errors at its current values.

    Attributes:
        values: The series, as (period,).
        errors: Every equation's errors, as (equation, period).
    """

    values: Float[Array, " period"]
    errors: Float[Array, "equation period"]


class SeriesLaw(NamedTuple):
    """The distribution of the errors, and the prior of the hidden values.

    Attributes:
        cov: The errors' covariance, as (equation, equation). Their mean is 0.
        live: 1 where a period's errors count and 0 elsewhere, as (period,). A number above 0 divides
            their standard deviations in that period.
        precision: The precision of each value's normal prior about 0, as (period,). It may be 0.
    """

    cov: Float[Array, "equation equation"]
    live: Float[Array, " period"]
    precision: Float[Array, " period"]


class Stretches(NamedTuple):
    """Short runs of the series that move at once. No two may change the same error.

    Attributes:
        start: Each stretch's first period, as (stretch,).
        directions: The ways in which its values may move, as (direction, width, stretch). They keep any
            observed aggregates. One that is all zeros is padding.
    """

    start: Int[Array, " stretch"]
    directions: Float[Array, "direction width stretch"]


@kernel
def stretch_step(
    key: Array,
    series: HiddenSeries,
    effects: Effects,
    law: SeriesLaw,
    stretches: Stretches,
    tries: int = 8,
    linear: bool = False,
) -> tuple[HiddenSeries, Float[Array, " stretch"]]:
    """Move each stretch by several independence proposals. It has no derivative.

    The proposals are centred on the Gaussian bridge in which `effects` is replaced by its best line, for
    standard normal values, and the rest of it is counted as noise. They have Student's tails, with 2 degrees
    of freedom, so as to reach distant modes.

    Args:
        key: A random key, typed or raw.
        series: The hidden series, and the errors that it leaves.
        effects: A function from values of any shape to what they add to the errors, as (lag, equation, ...).
        law: The distribution of the errors, and the values' prior.
        stretches: Which values move, and how.
        tries: The number of proposals for each stretch, as a Python integer.
        linear: Whether `effects` is linear. The proposals are then normal, and exact draws.

    Returns:
        The moved series, and the share of proposals that each stretch accepted, as (stretch,).
    """
    series, law, stretches = no_derivative((series, law, stretches), "stretch_step", DISCRETE_DRAW)
    series, law = jax.tree.map(jnp.asarray, (series, law))
    level, slope, remainder = _best_line(effects, series.values.dtype)
    width, lags = stretches.directions.shape[1], len(slope) - 1
    periods = stretches.start + jnp.arange(width + lags, dtype=stretches.start.dtype)[:, None]
    values, precision = (part.at[periods[:width]].get(mode="clip") for part in (series.values, law.precision))
    live = law.live.at[periods].get(mode="fill", fill_value=0)
    errors = series.errors.at[:, periods].get(mode="clip")

    def whitened(cov: Array, errors: Array, values: Array) -> list[Array]:
        """Standard normal parts, each with the period and the stretch as its last axes."""
        rows = [
            sum(weight * each for weight, each in zip(row, errors, strict=True)) for row in inverse_root(cov)
        ]
        return [*(live * row for row in rows), jnp.sqrt(precision) * values]

    now = no_derivative(effects(values), "stretch_step", DISCRETE_DRAW)
    rough = law.cov + jnp.diag(remainder)
    line = level[..., None, None] + slope[..., None, None] * values
    gap = jnp.where(jnp.any(stretches.directions != 0, axis=0), line - now, 0)
    turns = whitened(
        rough, _lagged(slope[..., None, None, None] * stretches.directions), stretches.directions
    )
    directions, mean = _orthonormal(
        stretches.directions, turns, whitened(rough, errors + _lagged(gap), values)
    )

    noise, log_density, thresholds = _proposals(key, mean, jnp.any(directions != 0, axis=1), tries, linear)
    moves = sum((at + each)[:, None] * way for at, each, way in zip(mean, noise, directions, strict=True))
    changes = _lagged(effects(values + moves) - now[:, :, None])
    parts = whitened(law.cov, errors[:, None] + changes, values + moves)
    chosen, accepted = _walk(thresholds, -_inner(parts, parts) / 2 - log_density)

    move = jnp.take_along_axis(moves, chosen[None, None], axis=0)[0] * (chosen > 0)
    change = (live > 0) * jnp.take_along_axis(changes, chosen[None, None, None], axis=1)[:, 0]
    moved = HiddenSeries(
        series.values.at[periods[:width]].add(move, mode="drop"),
        series.errors.at[:, periods].add(change, mode="drop"),
    )
    return moved, accepted


def _proposals(key: Array, mean: Array, used: Array, tries: int, linear: bool) -> tuple[Array, Array, Array]:
    """The present value and the candidates, less the mean; their log densities; and log uniforms."""
    # Single precision is ample here, and its logarithm is vectorised.
    shape = (tries, mean.shape[1])
    noise, width, uniform = uniforms(key, jnp.float32, (len(mean), *shape), shape, shape)
    noise = as_normal(noise) * (1 if linear else _WIDENING * lax.rsqrt(-jnp.log(width)))
    noise = jnp.concatenate([-mean[:, None], noise.astype(mean.dtype) * used[:, None]], axis=1)
    half = reduce(jnp.add, noise**2) / 2
    student = (1 + sum(used.astype(jnp.float32)) / 2) * jnp.log1p(half.astype(jnp.float32) / _WIDENING**2)
    return noise, -(half if linear else student.astype(mean.dtype)), jnp.log(uniform).astype(mean.dtype)


def _best_line(effects: Effects, dtype: jnp.dtype) -> tuple[Array, Array, Array]:
    nodes, chances = _NODES.astype(dtype), (_CHANCES / _CHANCES.sum()).astype(dtype)
    values = effects(jnp.asarray(nodes))
    level, slope = jnp.sum(values * chances, axis=-1), jnp.sum(values * (chances * nodes), axis=-1)
    misses = values - level[..., None] - slope[..., None] * nodes
    return level, slope, jnp.sum(misses**2 * chances, axis=(0, 2))


def _lagged(effects: Array) -> Array:
    """From (lag, equation, ..., width, stretch) to their sums by period."""
    lags, others = len(effects) - 1, [(0, 0)] * (effects.ndim - 3)
    return sum(jnp.pad(each, [*others, (lag, lags - lag), (0, 0)]) for lag, each in enumerate(effects))


def _inner(first: list[Array], second: list[Array]) -> Array:
    *errors, values = (one * other for one, other in zip(first, second, strict=True))
    return jnp.sum(sum(errors), axis=-2) + jnp.sum(values, axis=-2)


def _orthonormal(directions: Array, turns: list[Array], misfit: list[Array]) -> tuple[Array, Array]:
    """Directions along which the bridge is standard normal, and its mean along each, by Cholesky's method."""
    precision, pull = _inner([turn[:, None] for turn in turns], turns), -_inner(turns, misfit)
    rows, ways, means = (list[Array]() for _ in range(3))
    for at in range(len(directions)):
        row, way, mean = (
            whole[at] - sum(earlier[at] * part for earlier, part in zip(rows, parts, strict=True))
            for whole, parts in ((precision, rows), (directions, ways), (pull, means))
        )
        unit = lax.rsqrt(jnp.where(row[at] > 0, row[at], jnp.inf))
        rows, ways, means = [*rows, unit * row], [*ways, unit * way], [*means, unit * mean]
    return jnp.stack(ways), jnp.stack(means)


def _walk(thresholds: Array, log_weights: Array) -> tuple[Array, Array]:
    """Independence Metropolis through the candidates, from the first: where it ends, and the share taken."""
    chosen, held, taken = jnp.zeros(thresholds.shape[1], jnp.int32), log_weights[0], 0 * thresholds[0]
    for place, (weight, threshold) in enumerate(zip(log_weights[1:], thresholds, strict=True), 1):
        better = threshold < weight - held
        chosen = jnp.where(better, place, chosen)
        held = jnp.where(better, weight, held)
        taken += better
    return chosen, taken / len(thresholds)
