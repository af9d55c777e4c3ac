"""The simulation behind `expected_shortfall`, and its derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int32

from jaxcredit.kernels._lgd_draws import LgdMixtures, LgdTable
from jaxcredit.kernels._name_sums import TailTile, in_tail, name_sums
from jaxcredit.kernels._names import (
    TILE,
    NameBook,
    NameClock,
    Names,
    NameTile,
    name_losses,
    name_pds,
    over_tiles,
    tiled,
    tiled_curves,
    untiled,
)
from jaxcredit.kernels._timing import Curves
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import Scenarios
from jaxcredit.kernels.risk import tail_risk

TIE = 2e-6  # of VaR: float32 rounds equal losses less far apart than this


class SmallObligors(NamedTuple):
    """The rest of a book: obligors that are each small beside the spread of the tail.

    Attributes:
        losses: Their simulated loss, as (scenario,), such as from `scenario_losses`. No derivative goes
            through it: they go through the PDs and the two sums below.
        mean: The sum of their mean losses on default, in expansion and in recession, for each column of the
            PDs, as (2, cell).
        square: The same sum of their mean squared losses.
    """

    losses: Float[Array, " scenario"]
    mean: Float[Array, "2 cell"]
    square: Float[Array, "2 cell"]


class Twist(NamedTuple):
    """Importance sampling of the names' defaults, by a mixture of proposals that raise their odds.

    Attributes:
        odds: What multiplies each row's odds of default, as (proposal, row). An obligor's rows share one.
        component: The proposal that each scenario is drawn from, as (scenario,).
        chances: The probability of each proposal given the scenario's factors, as (scenario, proposal).
    """

    odds: Float[Array, "proposal row"]
    component: Int32[Array, " scenario"]
    chances: Float[Array, "scenario proposal"]


class SmallSlopes(NamedTuple):
    """Derivatives of the weighted excess over VaR through the small obligors, shaped as their arguments."""

    by_pd: Array
    by_recession: Array
    by_mean: Array
    by_square: Array


def excess_slopes(gap: Array, size: Array) -> tuple[Array, Array]:
    """The mean slope of the excess over VaR as a loss rises by `size`, and as it falls by as much."""
    return (gap / size + 1).clip(0, 1), (gap / size).clip(0, 1)


def small_slopes(pd: Array, recession: Array, mean: Array, square: Array, tail: TailTile) -> SmallSlopes:
    """The derivatives at the first edge of the `tail`, for NumPy's arrays or JAX's.

    They are exact to first order in the PD for obligors of one size, and to second order in the sizes. The
    chance of a `recession` is [scenario], or [scenario, node].
    """
    typical_pd = tail.weights @ pd
    size = (square @ typical_pd).sum() / (abs((mean @ typical_pd).sum()) + 1e-30) + 1e-30
    gap, tolerance, tie = tail.gap[0], tail.tolerance[0], tail.tie[0]
    now = in_tail(gap, tolerance, tie)
    rising, falling = excess_slopes(gap, size)
    bend = (rising - now)[:, None] + pd * (falling - rising)[:, None]
    chance = recession.reshape(len(pd), -1)
    means, squares = (each[0] + chance * (each[1] - each[0]) for each in (mean, square))
    by_pd = tail.weights[:, None] * (means * now[:, None] + squares / size * bend)

    level, curvature = (
        tail.weights * now,
        tail.weights * (in_tail(gap + size, tolerance, tie) - now) / size / 2,
    )
    spread = pd * (1 - pd)
    chances = pd.__array_namespace__().stack([1 - recession, recession])
    if recession.ndim > 1:
        by_mean, by_square = level[:, None] * pd, curvature[:, None] * spread
        by_recession = by_mean * (mean[1] - mean[0]) + by_square * (square[1] - square[0])
        return SmallSlopes(
            by_pd, by_recession, (chances * by_mean).sum(axis=1), (chances * by_square).sum(axis=1)
        )
    by_recession = level * (pd @ (mean[1] - mean[0])) + curvature * (spread @ (square[1] - square[0]))
    return SmallSlopes(by_pd, by_recession, (chances * level) @ pd, (chances * curvature) @ spread)


def tie_share(losses: Array, weights: Array, var: Array, tail: float) -> Array:
    """The share of the losses that tie at `var` which the `tail` of probability needs."""
    gap, tolerance = losses - var, TIE * abs(var)
    left = tail * len(losses) - (weights * (gap > tolerance)).sum()
    return (left / ((weights * (abs(gap) <= tolerance)).sum() + 1e-30)).clip(0, 1)


class Simulation(NamedTuple):
    """The arguments of `expected_shortfall`, with none left out.

    With a `clock`, the scenarios' PDs are by each of its ends. If the chance of a recession changes with
    time, `by_end` has it as `Curves` do, and the scenarios have it by node. If the slots are outcomes,
    `scales` multiply what each row loses beside its amounts.
    """

    key: Array
    scenarios: Scenarios
    names: Names
    weights: Array
    lgd: LgdTable | LgdMixtures | None
    small: SmallObligors
    twist: Twist
    multiples: Array
    clock: NameClock | None = None
    by_end: Array | None = None
    scales: Array | None = None

    def in_tiles(self) -> tuple[NameBook, NameTile]:
        """The names, and their scenarios."""
        (number, pd, recession), curves = self.scenarios, None
        if self.clock is not None:
            by_end = None if self.by_end is None else _padded(self.by_end)
            curves = Curves(_padded(pd).reshape(len(_padded(pd)), self.clock.ends, -1), by_end)
            curves, recession = tiled_curves(curves, pd.dtype), recession.reshape(len(pd), -1)[:, -1]
        own = name_pds(self.names.node, self.names.weight, _padded(pd), pd.dtype)
        number, recession, component = (
            tiled(_padded(each)) for each in (number, recession, self.twist.component)
        )
        clock = self.clock if self.clock is None or self.scales is None else self.clock.scaled(self.scales)
        book = NameBook(self.key, self.names, self.lgd, self.twist.odds, clock)
        return book, NameTile(number, own, recession, component, curves)


class _Outcome(NamedTuple):
    """Each scenario's loss, the ratio that its twist adds, and its components' chances; and the VaR."""

    losses: Array
    twisted: Array
    chances: Array
    var: Array


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def shortfall(level: float, simulation: Simulation) -> Array:
    """ES, with no check of the arguments."""
    return _forward(level, simulation)[0]


def _forward(level: float, simulation: Simulation) -> tuple[Array, tuple[Simulation, _Outcome]]:
    book, tiles = simulation.in_tiles()
    size, dtype = len(simulation.weights), simulation.weights.dtype
    found = over_tiles(name_losses, book, tiles)
    own, ratios = (untiled(each)[:size].astype(dtype) for each in found)
    losses = (own.reshape(size, -1)[:, -1] + simulation.small.losses) * simulation.multiples
    chances = simulation.twist.chances * ratios
    twisted = 1 / chances.sum(axis=1)
    in_order, weights = jax.lax.sort_key_val(losses, simulation.weights * twisted)
    risk = tail_risk(in_order, in_order, level, weights)
    return risk.es, (simulation, _Outcome(losses, twisted, chances * twisted[:, None], risk.var))


def _backward(level: float, kept: tuple[Simulation, _Outcome], cotangent: Array) -> tuple[Any]:
    simulation, outcome = kept
    scenarios, names, small, multiples = (
        simulation.scenarios,
        simulation.names,
        simulation.small,
        simulation.multiples,
    )
    scales = simulation.scales
    size, weights = len(multiples), simulation.weights * outcome.twisted
    each = cotangent / (size * (1 - level))
    gap = outcome.losses - outcome.var
    tie = jnp.full_like(gap, tie_share(outcome.losses, weights, outcome.var, 1 - level))
    tolerance = TIE * jnp.abs(outcome.var) / multiples
    tail = TailTile(
        (gap / multiples)[None], tolerance[None], tie[None], weights * multiples, outcome.chances.T
    )

    book, tiles = simulation.in_tiles()
    in_tiles = jax.tree.map(lambda values: tiled(_padded(values.T)), tail)
    in_tiles = in_tiles._replace(chances=tiled(_padded(outcome.chances, 1)))
    sums = over_tiles(name_sums, book, tiles, in_tiles)
    by_pd, by_recession, by_end = untiled(sums.by_pd), untiled(sums.by_recession)[:size], None
    if simulation.clock is None:
        to_rows = partial(name_pds, names.node, names.weight, dtype=gap.dtype)
        (by_pd,) = jax.linear_transpose(to_rows, _padded(scenarios.pd))(sums.by_pd)
    if simulation.by_end is not None:
        by_recession, by_end = 0, each * by_recession
    slopes = small_slopes(scenarios.pd, scenarios.recession, small.mean, small.square, tail)

    nothing = jax.tree.map(lambda _: None, simulation)
    return (
        nothing._replace(
            scenarios=Scenarios(
                None,
                each * (by_pd[:size] + slopes.by_pd),
                each * (by_recession + slopes.by_recession),
            ),
            names=nothing.names._replace(
                at_stake=each * sums.drawn[:, 0].sum(axis=0),
                fixed=None if names.fixed is None else each * sums.fixed[:, 0].sum(axis=0),
            ),
            weights=each * outcome.twisted * gap.clip(0),
            small=SmallObligors(None, each * slopes.by_mean, each * slopes.by_square),
            multiples=each * weights * in_tail(tail.gap[0], tolerance, tie) * outcome.losses / multiples,
            by_end=by_end,
            scales=None
            if scales is None
            else each * sums.extra[:, 0].sum(axis=0) / jnp.where(scales, scales, 1),
        ),
    )


shortfall.defvjp(_forward, _backward)


def _padded(values: Array, filler: float = 0) -> Array:
    """To whole tiles of scenarios."""
    widths = [(0, -len(values) % TILE)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, widths, constant_values=filler)
