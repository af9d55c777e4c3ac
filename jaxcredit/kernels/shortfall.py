"""Expected shortfall as a differentiable function of conditional PDs and amounts.

A simulated loss jumps from one set of defaults to the next, so autodiff through it sees nothing. But ES is
the least of v + E(L − v)⁺ / (1 − level), and given the factors that expectation is linear in each obligor's
PD. Its derivatives are therefore sums over the scenarios, with each default replaced by its probability.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int32, UInt32

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import DISCRETE_DRAW, kernel, no_derivative
from jaxcredit.kernels._lgd_draws import LgdMixtures, LgdTable, is_distribution
from jaxcredit.kernels._names import (
    TILE,
    NameBook,
    Names,
    NameTile,
    TailTile,
    in_tail,
    name_losses,
    name_pds,
    name_sums,
    over_tiles,
    tiled,
    untiled,
)
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import Scenarios
from jaxcredit.kernels.risk import tail_risk
from jaxcredit.kernels.thinning import probability

__all__ = ["Names", "SmallObligors", "Twist", "expected_shortfall"]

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


@kernel(shapes={"scenarios.pd": "scenario cell"})
@partial(jax.jit, static_argnames="level")
def expected_shortfall(
    key: UInt32[Array, " 2"],
    scenarios: Scenarios,
    names: Names,
    level: float,
    weights: Float[Array, " scenario"] | None = None,
    lgd: LgdTable | LgdMixtures | None = None,
    small: SmallObligors | None = None,
    twist: Twist | None = None,
    multiples: Float[Array, " scenario"] | None = None,
) -> Float[Array, ""]:
    """Simulate a book's defaults, and give the expected shortfall of its loss, with a `custom_vjp`.

    With X an obligor's loss on default, L⁻ the loss without it and v the VaR, the derivatives are

        ∂ES/∂pd[s] = weight[s] · E[(L⁻ + X − v)⁺ − (L⁻ − v)⁺] / (scenarios · (1 − level))
        ∂ES/∂amount = the obligor's contribution to ES / amount

    They estimate the derivatives of the true ES, and not of this one sample's, which is a step function of
    the PDs. `jax.grad` carries them on to whatever made the PDs. There is no forward mode.

    Args:
        key: A random key, typed or raw.
        scenarios: The scenarios' numbers, and their conditional PDs as (scenario, cell).
        names: The obligors that are simulated here. The work grows with their number times the scenarios'.
        level: The confidence level, such as 0.999, as a Python number.
        weights: The factors' likelihood ratios under importance sampling, as (scenario,), with a mean near 1.
        lgd: The names' LGD distribution. With None, every LGD is 1.
        small: The rest of the book, simulated elsewhere. Its derivatives hold to second order in its sizes.
        twist: Importance sampling of the names' defaults too, for a tail that a few of them make.
        multiples: What each scenario's whole loss is multiplied by, as (scenario,). They are positive.

    Returns:
        ES, in the unit of the amounts. It is differentiable by the PDs, the chances of recession, the names'
        amounts, the weights, the multiples and the small obligors' sums. It is NaN if a probability is
        outside [0, 1], if a row reads a column that the PDs lack, or if the weights cannot be ratios.
    """
    size, cells = scenarios.pd.shape
    rows, dtype = len(names.at_stake), scenarios.pd.dtype
    if names.node is None and cells != rows:
        raise ValueError(
            f"expected_shortfall: `scenarios.pd` has {cells} columns for the {rows} rows of "
            "`names.at_stake`. Give one for each, or `names.node`."
        )
    subject = "expected_shortfall by the LGD distribution, the twist or the weights on the nodes"
    lgd, twist, weight = no_derivative((lgd, twist, names.weight), subject, DISCRETE_DRAW)
    ones = jnp.ones(size, dtype)
    nobody = jnp.zeros((2, cells), dtype)
    simulation = _Simulation(
        key,
        scenarios._replace(recession=scenarios.recession * ones),
        names._replace(weight=weight),
        ones if weights is None else weights,
        lgd,
        small or SmallObligors(0 * ones, nobody, nobody),
        twist or Twist(jnp.ones((1, rows), dtype), jnp.zeros(size, jnp.int32), ones[:, None]),
        ones if multiples is None else multiples,
    )
    is_sound = ~jnp.isnan(probability(scenarios.pd)).any() & jnp.all(simulation.multiples > 0)
    is_sound &= jnp.all(is_distribution(lgd, scenarios.recession, jnp.asarray(rows)))
    if names.node is not None:
        is_sound &= jnp.all((names.node >= 0) & (names.node < cells))
    return nan_unless(is_sound, _shortfall(level, simulation))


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

    They are exact to first order in the PD for obligors of one size, and to second order in the sizes.
    """
    typical_pd = tail.weights @ pd
    size = (square @ typical_pd).sum() / ((mean @ typical_pd).sum() + 1e-30) + 1e-30
    gap, tolerance, tie = tail.gap[0], tail.tolerance[0], tail.tie[0]
    now = in_tail(gap, tolerance, tie)
    rising, falling = excess_slopes(gap, size)
    bend = (rising - now)[:, None] + pd * (falling - rising)[:, None]
    means, squares = (each[0] + recession[:, None] * (each[1] - each[0]) for each in (mean, square))
    by_pd = tail.weights[:, None] * (means * now[:, None] + squares / size * bend)

    level, curvature = (
        tail.weights * now,
        tail.weights * (in_tail(gap + size, tolerance, tie) - now) / size / 2,
    )
    spread = pd * (1 - pd)
    by_recession = level * (pd @ (mean[1] - mean[0])) + curvature * (spread @ (square[1] - square[0]))
    chances = pd.__array_namespace__().stack([1 - recession, recession])
    return SmallSlopes(by_pd, by_recession, (chances * level) @ pd, (chances * curvature) @ spread)


def tie_share(losses: Array, weights: Array, var: Array, tail: float) -> Array:
    """The share of the losses that tie at `var` which the `tail` of probability needs."""
    gap, tolerance = losses - var, TIE * abs(var)
    left = tail * len(losses) - (weights * (gap > tolerance)).sum()
    return (left / ((weights * (abs(gap) <= tolerance)).sum() + 1e-30)).clip(0, 1)


class _Simulation(NamedTuple):
    key: Array
    scenarios: Scenarios
    names: Names
    weights: Array
    lgd: LgdTable | LgdMixtures | None
    small: SmallObligors
    twist: Twist
    multiples: Array

    def in_tiles(self) -> tuple[NameBook, NameTile]:
        number, pd, recession = self.scenarios
        own = name_pds(self.names.node, self.names.weight, _padded(pd), pd.dtype)
        number, recession, component = (
            tiled(_padded(each)) for each in (number, recession, self.twist.component)
        )
        book = NameBook(self.key, self.names, self.lgd, self.twist.odds)
        return book, NameTile(number, own, recession, component)


class _Outcome(NamedTuple):
    """Each scenario's loss, the ratio that its twist adds, and its components' chances; and the VaR."""

    losses: Array
    twisted: Array
    chances: Array
    var: Array


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _shortfall(level: float, simulation: _Simulation) -> Array:
    return _forward(level, simulation)[0]


def _forward(level: float, simulation: _Simulation) -> tuple[Array, tuple[_Simulation, _Outcome]]:
    book, tiles = simulation.in_tiles()
    size, dtype = len(simulation.weights), simulation.weights.dtype
    found = over_tiles(name_losses, book, tiles)
    own, ratios = (untiled(each)[:size].astype(dtype) for each in found)
    losses = (own + simulation.small.losses) * simulation.multiples
    chances = simulation.twist.chances * ratios
    twisted = 1 / chances.sum(axis=1)
    in_order, weights = jax.lax.sort_key_val(losses, simulation.weights * twisted)
    risk = tail_risk(in_order, in_order, level, weights)
    return risk.es, (simulation, _Outcome(losses, twisted, chances * twisted[:, None], risk.var))


def _backward(level: float, kept: tuple[_Simulation, _Outcome], cotangent: Array) -> tuple[Any]:
    simulation, outcome = kept
    scenarios, names, small, multiples = (
        simulation.scenarios,
        simulation.names,
        simulation.small,
        simulation.multiples,
    )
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
    to_rows = partial(name_pds, names.node, names.weight, dtype=gap.dtype)
    (by_pd,) = jax.linear_transpose(to_rows, _padded(scenarios.pd))(sums.by_pd)
    slopes = small_slopes(scenarios.pd, scenarios.recession, small.mean, small.square, tail)

    nothing = jax.tree.map(lambda _: None, simulation)
    return (
        nothing._replace(
            scenarios=Scenarios(
                None,
                each * (by_pd[:size] + slopes.by_pd),
                each * (untiled(sums.by_recession)[:size] + slopes.by_recession),
            ),
            names=nothing.names._replace(
                at_stake=each * sums.drawn[:, 0].sum(axis=0),
                fixed=None if names.fixed is None else each * sums.fixed[:, 0].sum(axis=0),
            ),
            weights=each * outcome.twisted * gap.clip(0),
            small=SmallObligors(None, each * slopes.by_mean, each * slopes.by_square),
            multiples=each * weights * in_tail(tail.gap[0], tolerance, tie) * outcome.losses / multiples,
        ),
    )


_shortfall.defvjp(_forward, _backward)


def _padded(values: Array, filler: float = 0) -> Array:
    """To whole tiles of scenarios."""
    widths = [(0, -len(values) % TILE)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, widths, constant_values=filler)
