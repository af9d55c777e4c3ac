"""Random paths of the credit cycle. `scenarios` exports the public names."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp, ndtri
from jax.typing import DTypeLike
from jaxtyping import Float, Int, UInt32

from jaxcredit.kernels._autoregression import DriverSteps, term_paths
from jaxcredit.kernels._contract import DISCRETE_DRAW, kernel, no_derivative
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.steps import Steps, take_step
from jaxcredit.kernels.thinning import probability
from jaxcredit.kernels.threefry import threefry

_GUIDED = {
    "cycle.weights": "...",
    "cycle.guide.kept": "*draw guided factor factor",
    "cycle.guide.drift": "*draw guided factor",
    "cycle.guide.root": "*draw guided factor factor",
    "cycle.guide.factors": "...",
}


class Guides(NamedTuple):
    """The guide of a cycle whose first columns are factors, and whose last are the terms of macro drivers.

    Each column after the factors has a persistence of 0, so one that is no term is white noise.

    Attributes:
        factors: Steps for the first columns alone, if they have any.
        drivers: The steps of the drivers' series, if there are any.
    """

    factors: Steps | None
    drivers: DriverSteps | None


class Cycle(NamedTuple):
    """The systematic factors: independent AR(1) processes of variance 1, and where they stand today.

    `persistence` and `guide` are shared by the draws, or have a leading axis with one entry for each.

    Attributes:
        persistence: Each factor's autocorrelation over one period, as (factor,).
        today: Draws of today's factors, as (draw, factor).
        weights: The draws' probabilities, on any scale, as (draw,).
        guide: Steps that the first periods take in place of the free ones, as under a macro scenario.
            A fit with macro drivers or noise puts a guide of its own here.
    """

    persistence: Float[Array, "*draw #factor"]
    today: Float[Array, "draw factor"]
    weights: Float[Array, " draw"]
    guide: Steps | Guides | None = None


class Proposal(NamedTuple):
    """An importance-sampling proposal: a mixture of distributions from which to draw scenarios.

    Attributes:
        shares: Each component's probability, on any scale, as (component,).
        shifts: The mean of the shocks in each component, as (component, period, factor).
        log_multiples: The log of the number by which each component multiplies each draw's weight, as
            (component, draw).
    """

    shares: Float[Array, " component"]
    shifts: Float[Array, "component period factor"]
    log_multiples: Float[Array, "#component #draw"]


Tilt = Proposal
"""The earlier name of `Proposal`."""


@kernel
@partial(jax.jit, static_argnames=("horizon", "factors"))
def draw_shocks(
    key: UInt32[Array, " 2"],
    scenarios: UInt32[Array, "*scenario"],
    weights: Float[Array, " draw"],
    horizon: int,
    factors: int,
) -> tuple[Int[Array, " scenario"], Float[Array, "period scenario factor"]]:
    """For each numbered scenario, choose a draw of today's factors, and draw standard normal shocks.

    Args:
        key: A random key, typed or raw.
        scenarios: The scenarios' numbers, from 0 to 2³² − 1, as (scenario,).
        weights: The probabilities of the draws of today's factors, on any scale, as (draw,).
        horizon: The number of periods, as a Python integer. A longer horizon extends the same shocks.
        factors: The number of factors, as a Python integer.

    Returns:
        Each scenario's draw, as (scenario,), and its shocks, as (period, scenario, factor). The shocks are
        NaN if a weight is negative or NaN, or if all are 0.
    """
    weights = no_derivative(weights, "a scenario's draw by its weight", DISCRETE_DRAW)
    counters = jnp.arange(1 + horizon * factors, dtype=jnp.uint32)
    uniforms = _uniform(threefry(key, scenarios, counters[:, None])[0], weights.dtype)
    cumulative = jnp.cumsum(weights)
    draw = jnp.searchsorted(cumulative, uniforms[0] * cumulative[-1])
    are_weights = (weights.min() >= 0) & (cumulative[-1] > 0) & jnp.isfinite(cumulative[-1])
    return draw, jnp.where(are_weights, ndtri(uniforms[1:]), jnp.nan).reshape(horizon, factors, -1).mT


@kernel
@jax.jit
def draw_from_proposal(
    key: UInt32[Array, " 2"],
    scenarios: UInt32[Array, "*scenario"],
    weights: Float[Array, " draw"],
    proposal: Proposal,
) -> tuple[Int[Array, " scenario"], Float[Array, "period scenario factor"], Float[Array, " scenario"]]:
    """Draw scenarios as `draw_shocks` does, but from an importance-sampling proposal.

    Args:
        key: A random key, typed or raw.
        scenarios: The scenarios' numbers, from 0 to 2³² − 1, as (scenario,).
        weights: The probabilities of the draws of today's factors, on any scale, as (draw,).
        proposal: The mixture to draw from. Its shifts give the number of periods and of factors.

    Returns:
        The draws and shocks, as from `draw_shocks`; and each scenario's likelihood ratio of the model to the
        whole mixture, as (scenario,). They are differentiable by the shifts alone.
    """
    shares, shifts, log_multiples = proposal
    scaled = log_multiples - logsumexp(log_multiples, 1, weights / weights.sum(), keepdims=True)
    joint = (shares[:, None] * weights * jnp.exp(scaled)).ravel()
    pair, shocks = draw_shocks(key, scenarios, joint, *shifts.shape[1:])
    component, draw = jnp.divmod(pair, len(weights))
    shocks = shocks + shifts[component].swapaxes(0, 1)
    shifted = jnp.einsum("cpf,psf->cs", shifts, shocks) - jnp.sum(shifts**2, axis=(1, 2))[:, None] / 2
    return draw, shocks, shares.sum() / (shares @ jnp.exp(scaled[:, draw] + shifted))


@kernel
def draw_tilted(
    key: UInt32[Array, " 2"],
    scenarios: UInt32[Array, "*scenario"],
    weights: Float[Array, " draw"],
    tilt: Proposal,
) -> tuple[Int[Array, " scenario"], Float[Array, "period scenario factor"], Float[Array, " scenario"]]:
    """The earlier name of `draw_from_proposal`.

    Args:
        key: A random key, typed or raw.
        scenarios: The scenarios' numbers, from 0 to 2³² − 1, as (scenario,).
        weights: The probabilities of the draws of today's factors, on any scale, as (draw,).
        tilt: The proposal to draw from.

    Returns:
        The draws and shocks, as from `draw_shocks`; and each scenario's likelihood ratio of the model to the
        whole mixture, as (scenario,). They are differentiable by the shifts alone.
    """
    return draw_from_proposal(key, scenarios, weights, tilt)


@kernel
@jax.jit
def draw_regimes(
    key: UInt32[Array, " 2"], scenarios: UInt32[Array, "*#scenario"], chance: Float[Array, "*#scenario"]
) -> Float[Array, " scenario"]:
    """Draw each numbered scenario's regime, independently of its shocks.

    Args:
        key: A random key, typed or raw.
        scenarios: The scenarios' numbers, from 0 to 2³² − 1, as (scenario,).
        chance: The probability of regime 1, as (scenario,), or one for all.

    Returns:
        1 or 0 for each scenario, as floats, or NaN where the chance is outside [0, 1].
    """
    chance = no_derivative(chance, "draw_regimes by chance", DISCRETE_DRAW)
    drawn = _uniform(threefry(key, scenarios, jnp.uint32(0))[1], chance.dtype) < chance
    return jnp.where(jnp.isnan(probability(chance)), jnp.nan, drawn.astype(chance.dtype))


@kernel(shapes=_GUIDED)
def factor_paths(
    cycle: Cycle, draw: Int[Array, "*#scenario"], shocks: Float[Array, "period *#scenario factor"]
) -> Float[Array, "period scenario factor"]:
    """The factors in the periods after today, with each scenario starting from its draw.

    factor[t] = persistence · factor[t−1] + √(1 − persistence²) · shock[t]

    Args:
        cycle: The factors' dynamics, and the draws of today's values.
        draw: Each scenario's draw, from `draw_shocks`, as (scenario,).
        shocks: Standard normal shocks, as (period, scenario, factor).

    Returns:
        The factors, as (period, scenario, factor). They are NaN for a draw that the cycle does not have.
    """
    persistence = of_draw(cycle.persistence, draw) if cycle.persistence.ndim == 2 else cycle.persistence
    steps, drivers = cycle.guide if isinstance(cycle.guide, Guides) else (cycle.guide, None)

    def step(factors: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        number, shock = period
        prediction = persistence * factors
        factors = prediction + jnp.sqrt(1 - persistence**2) * shock
        if steps is not None:
            length, size = steps.drift.shape[-2:]
            place = jnp.minimum(number, length - 1)
            at = (draw, place) if steps.drift.ndim == 3 else place
            own = Steps(*(jnp.asarray(part)[at] for part in steps))
            guided = take_step(own, prediction[..., :size], shock[..., :size])
            factors = jnp.where(number < length, jnp.concatenate([guided, factors[..., size:]], -1), factors)
        return factors, factors

    paths = lax.scan(step, of_draw(cycle.today, draw), (jnp.arange(len(shocks)), shocks))[1]
    if drivers is None:
        return paths
    first = paths.shape[-1] - len(drivers.places)
    return jnp.concatenate([paths[..., :first], term_paths(drivers, paths[..., first:])], -1)


def of_draw(values: Array, draw: Array) -> Array:
    """The rows of these draws, and NaN for a draw that has none. A single row serves every draw."""
    return jnp.asarray(values).at[draw].get(mode="clip" if len(values) == 1 else "fill")


def _uniform(bits: Array, dtype: DTypeLike) -> Array:
    """Strictly between 0 and 1, in either precision."""
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((bits >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept
