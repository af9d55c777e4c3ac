"""The proposal of Stroud, Müller and Polson, for a hidden series that enters normal errors nonlinearly.

The model is that of `stretches`. Each value draws a knot near it, and its effects are replaced by their
tangent there. Given the knots the series is Gaussian, so FFBS proposes all of it at once, and a Metropolis
step corrects for the tangents. Its acceptance falls as the series grows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit.kernels._contract import DISCRETE_DRAW, kernel, no_derivative
from jaxcredit.kernels._small_matrix import inverse_root
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import Dynamics, collapse, kalman_ffbs
from jaxcredit.kernels.stretches import Effects, HiddenSeries, SeriesLaw

__all__ = ["Knots", "smp_step"]

_VAGUE = 100.0  # the variance of the free values in the filter, which the Metropolis step takes out again


class Knots(NamedTuple):
    """The points at which the effects are linearised.

    Attributes:
        places: The knots, in the series' unit, as (knot,).
        deviation: A value takes a knot with the weight of a normal density about it, of this standard
            deviation.
    """

    places: Float[Array, " knot"]
    deviation: Float[Array, ""]


@kernel
def smp_step(
    key: Array,
    series: HiddenSeries,
    effects: Effects,
    law: SeriesLaw,
    knots: Knots,
    freedom: Float[Array, "period reach"],
) -> tuple[HiddenSeries, Bool[Array, ""]]:
    """One proposal for the whole series, by Stroud, Müller and Polson (2003). It has no derivative.

    Args:
        key: A random key, typed or raw.
        series: The hidden series, and the errors that it leaves.
        effects: A function from values of any shape to what they add to the errors, as (lag, equation, ...).
        law: The distribution of the errors, and the values' prior.
        knots: Where to linearise the effects.
        freedom: The change in value t for a unit change in each free value near it, with t itself in the
            middle, as (period, reach). With no aggregates it is one column: 1 where the value is hidden, and
            0 where it is known.

    Returns:
        The series after the step, and whether the proposal was accepted.
    """
    series, law, knots, freedom = no_derivative((series, law, knots, freedom), "smp_step", DISCRETE_DRAW)
    series, law, knots = jax.tree.map(jnp.asarray, (series, law, knots))
    keys, white = jax.random.split(key, 3), inverse_root(law.cov)
    hidden = jnp.any(freedom != 0, axis=1)
    free = freedom[:, freedom.shape[1] // 2] != 0
    now = no_derivative(effects(series.values), "smp_step", DISCRETE_DRAW)
    at_knots, slopes = jax.jvp(effects, (knots.places,), (jnp.ones_like(knots.places),))

    def misfit(errors: Array, values: Array) -> Array:
        return jnp.sum((law.live * (white @ errors)) ** 2) + jnp.sum(law.precision * values**2)

    def knot_chances(series: HiddenSeries) -> Array:
        """In logs, as (knot, period): by nearness, and by the fit of the errors with that tangent."""
        away = series.values - knots.places[:, None]
        gaps = at_knots[..., None] + slopes[..., None] * away - effects(series.values)[:, :, None]
        squares = (away / knots.deviation) ** 2
        for lag, gap in enumerate(gaps):
            errors = jnp.tensordot(white, _later(series.errors, -lag)[:, None] + gap, 1)
            squares += _later(law.live, -lag) ** 2 * jnp.sum(errors**2, axis=0)
        return jax.nn.log_softmax(-squares / 2, axis=0)

    knot = jax.random.categorical(keys[0], knot_chances(series), axis=0)
    place, slope = knots.places[knot], slopes[..., knot]
    gap = hidden * (at_knots[..., knot] + slope * (series.values - place) - now)
    tangent, nearness = series.errors + _summed(gap), hidden / knots.deviation**2

    def log_weight(move: Array, there: HiddenSeries) -> Array:
        proposal = misfit(tangent + _summed(slope * move), there.values)
        proposal += jnp.sum(nearness * (there.values - place) ** 2 + free * there.values**2 / _VAGUE)
        chances = jnp.take_along_axis(knot_chances(there), knot[None], axis=0)
        return jnp.sum(hidden * chances) + (proposal - misfit(there.errors, there.values)) / 2

    # Standard normal parts of the proposal, as their present values and their slopes in the last few values.
    own = jnp.sqrt(jnp.stack([nearness, law.precision]))
    present = jnp.vstack(
        [law.live * (white @ tangent), own * jnp.stack([series.values - place, series.values])]
    )
    loadings = [
        jnp.vstack([law.live * (white @ _later(each, lag)), own * (lag == 0)])
        for lag, each in enumerate(slope)
    ]
    move = _gaussian_move(keys[1], present, loadings, freedom, free * series.values)
    change = (law.live > 0) * _summed(effects(series.values + move) - now)
    moved = HiddenSeries(series.values + move, series.errors + change)
    threshold = jnp.log(jax.random.uniform(keys[2], (), move.dtype))
    accepted = threshold < log_weight(move, moved) - log_weight(0 * move, series)
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, series), accepted


def _gaussian_move(key: Array, present: Array, loadings: list[Array], freedom: Array, free: Array) -> Array:
    """The filter's state is a window of free values, latest first. It runs ahead by half their reach."""
    lags, reach = len(loadings) - 1, freedom.shape[1] // 2
    size = lags + 1 + 2 * reach
    maps = [
        jnp.pad(_later(freedom.T, lag).T[:, ::-1], ((0, 0), (lag, lags - lag))) for lag in range(lags + 1)
    ]
    design = sum(loading.T[..., None] * each[:, None] for loading, each in zip(loadings, maps, strict=True))
    state = jnp.stack([_later(free, back - reach) for back in range(size)], axis=1)
    identity = jnp.eye(size, dtype=free.dtype)
    dynamics = Dynamics(
        0 * identity[0],
        _VAGUE * identity,
        jnp.eye(size, k=-1, dtype=free.dtype),
        _VAGUE * jnp.diag(identity[0]),
    )
    evidence = collapse(jnp.matvec(design, state) - present.T, design, jnp.ones_like(present.T))
    # One draw of each free value, so that rounding in the filter cannot break an aggregate.
    drawn = kalman_ffbs(key, dynamics, evidence)[:, reach] - free
    return sum(column * _later(drawn, reach - at) for at, column in enumerate(freedom.T))


def _summed(effects: Array) -> Array:
    return sum(_later(each, lag) for lag, each in enumerate(effects))


def _later(values: Array, periods: int) -> Array:
    """Moved along the last axis, with zeros coming in."""
    padding = [(0, 0, 0)] * (values.ndim - 1) + [(periods, -periods, 0)]
    return jax.lax.pad(values, jnp.zeros((), values.dtype), padding)
