"""Paths of the credit cycle, and the default probabilities that they give.

A scenario's random numbers depend on the key and its own number alone, so any subset of scenarios
can be drawn, or drawn again, in any order.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp, ndtri
from jax.typing import DTypeLike
from jaxtyping import Float, Int, UInt32

from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.logit_normal import mean_probability
from jaxcredit.kernels.steps import Steps, take_step
from jaxcredit.kernels.threefry import threefry

__all__ = [
    "Cells",
    "Cycle",
    "Tilt",
    "draw_regimes",
    "draw_shocks",
    "draw_tilted",
    "factor_paths",
    "horizon_pd",
    "migrating_pd",
    "migrating_term_structure",
    "next_pd",
    "of_draws",
    "shifted_pd",
    "term_structure",
    "weighted_pd",
]


class Cycle(NamedTuple):
    """Independent AR(1) factors of variance 1, and weighted draws of where they stand today.

    With a `guide`, the first periods take its steps in place of the free ones. `persistence` and
    `guide` are shared by the draws, or have a leading axis with one for each.
    """

    persistence: Float[Array, "*draw factor"]
    today: Float[Array, "draw factor"]
    weights: Float[Array, " draw"]
    guide: Steps | None = None


class Cells(NamedTuple):
    """A cell's PD in one period is logistic(intercept + loading · factors)."""

    intercept: Float[Array, "*draw cell"]
    loading: Float[Array, "*draw cell factor"]


class Tilt(NamedTuple):
    """A mixture of laws to draw scenarios from. Each shifts the shocks, and multiplies the draws' weights."""

    shares: Float[Array, " law"]
    shifts: Float[Array, "law period factor"]
    log_multiples: Float[Array, "law draw"]


@partial(jax.jit, static_argnames=("horizon", "factors"))
def draw_shocks(
    key: UInt32[Array, " 2"],
    scenarios: UInt32[Array, " scenario"],
    weights: Float[Array, " draw"],
    horizon: int,
    factors: int,
) -> tuple[Int[Array, " scenario"], Float[Array, "period scenario factor"]]:
    """For each numbered scenario, a draw by its weight, and normal shocks that a longer horizon extends."""
    counters = jnp.arange(1 + horizon * factors, dtype=jnp.uint32)
    uniforms = _uniform(threefry(key, scenarios, counters[:, None])[0], weights.dtype)
    cumulative = jnp.cumsum(weights)
    draw = jnp.searchsorted(cumulative, uniforms[0] * cumulative[-1])
    return draw, ndtri(uniforms[1:]).reshape(horizon, factors, -1).mT


@jax.jit
def draw_tilted(
    key: UInt32[Array, " 2"],
    scenarios: UInt32[Array, " scenario"],
    weights: Float[Array, " draw"],
    tilt: Tilt,
) -> tuple[Int[Array, " scenario"], Float[Array, "period scenario factor"], Float[Array, " scenario"]]:
    """`draw_shocks` from the tilt, and each scenario's likelihood ratio of the model to the whole mixture."""
    scaled = tilt.log_multiples - logsumexp(tilt.log_multiples, 1, weights / weights.sum(), keepdims=True)
    joint = (tilt.shares[:, None] * weights * jnp.exp(scaled)).ravel()
    pair, shocks = draw_shocks(key, scenarios, joint, *tilt.shifts.shape[1:])
    law, draw = jnp.divmod(pair, len(weights))
    shocks = shocks + tilt.shifts[law].swapaxes(0, 1)
    shifted = (
        jnp.einsum("lpf,psf->ls", tilt.shifts, shocks) - jnp.sum(tilt.shifts**2, axis=(1, 2))[:, None] / 2
    )
    return draw, shocks, tilt.shares.sum() / (tilt.shares @ jnp.exp(scaled[:, draw] + shifted))


@jax.jit
def draw_regimes(
    key: UInt32[Array, " 2"], scenarios: UInt32[Array, " scenario"], chance: Float[Array, " scenario"]
) -> Float[Array, " scenario"]:
    """For each numbered scenario, 1 with this chance and otherwise 0, independently of its shocks."""
    return (_uniform(threefry(key, scenarios, jnp.uint32(0))[1], chance.dtype) < chance).astype(chance.dtype)


def factor_paths(
    cycle: Cycle, draw: Int[Array, " scenario"], shocks: Float[Array, "period scenario factor"]
) -> Float[Array, "period scenario factor"]:
    """The factors in the periods after today, each scenario starting from its `draw`."""
    own = cycle.persistence.ndim == 2
    persistence = jnp.asarray(cycle.persistence)[draw] if own else cycle.persistence

    def step(factors: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        number, shock = period
        prediction = persistence * factors
        factors = prediction + jnp.sqrt(1 - persistence**2) * shock
        if cycle.guide is not None:
            length = cycle.guide.drift.shape[-2]
            place = jnp.minimum(number, length - 1)
            at = (draw, place) if cycle.guide.drift.ndim == 3 else place
            guided = take_step(Steps(*(jnp.asarray(part)[at] for part in cycle.guide)), prediction, shock)
            factors = jnp.where(number < length, guided, factors)
        return factors, factors

    return lax.scan(step, jnp.asarray(cycle.today)[draw], (jnp.arange(len(shocks)), shocks))[1]


def of_draws(cells: Cells, draw: Int[Array, " scenario"]) -> Cells:
    """Each scenario's own parameters, if the draws have their own."""
    return cells if cells.intercept.ndim == 1 else Cells(*(jnp.asarray(part)[draw] for part in cells))


def horizon_pd(cells: Cells, paths: Float[Array, "period scenario factor"]) -> Float[Array, "scenario cell"]:
    """One minus the product of the periods' survival probabilities, exact for tiny PDs too."""
    return _compound(cells, paths, lambda _: None)[0]


def term_structure(
    cells: Cells, paths: Float[Array, "period scenario factor"]
) -> Float[Array, "period cell"]:
    """The probability of default by the end of each period, averaged over the scenarios."""
    return _compound(cells, paths, lambda pd: pd.mean(axis=0))[1]


def migrating_pd(
    cells: Cells, paths: Float[Array, "period scenario factor"], matrix: Float[Array, "rating rating"]
) -> Float[Array, "scenario cell"]:
    """`horizon_pd` by starting cell, if survivors change rating by `matrix` between the periods.

    The cells come in runs that each hold every rating, in the matrix's order.
    """

    def back(later: Array, factors: Array) -> tuple[Array, None]:
        pd = _period_pd(cells, factors).reshape(later.shape)
        return pd + (1 - pd) * (later @ matrix.T), None

    runs = (paths.shape[1], cells.intercept.shape[-1] // len(matrix), len(matrix))
    pd = lax.scan(back, jnp.zeros(runs, paths.dtype), paths, reverse=True)[0]
    return jnp.minimum(pd, 1).reshape(len(pd), -1)


def migrating_term_structure(
    cells: Cells, paths: Float[Array, "period scenario factor"], matrix: Float[Array, "rating rating"]
) -> Float[Array, "period cell"]:
    """`term_structure`, with the migration and the cells of `migrating_pd`."""
    size, scenarios = len(matrix), paths.shape[1]

    def forth(alive: Array, factors: Array) -> tuple[Array, Array]:
        defaults = alive * _period_pd(cells, factors).reshape(scenarios, -1, 1, size)
        return (alive - defaults) @ matrix, defaults.sum(axis=-1).mean(axis=0).ravel()

    shape = (scenarios, cells.intercept.shape[-1] // size, size, size)
    return lax.scan(forth, jnp.broadcast_to(jnp.eye(size, dtype=paths.dtype), shape), paths)[1].cumsum(axis=0)


def shifted_pd(
    cells: Cells,
    paths: Float[Array, "period scenario factor"],
    shifts: Float[Array, "*scenario run shift"],
    start: Float[Array, "run rating"],
    matrix: Float[Array, "rating rating"],
) -> Float[Array, "period scenario run shift"]:
    """The probability of default by the end of each period, with each shift added to the intercepts.

    The cells come in runs, as for `migrating_pd`, and `start` gives each run's first rating. With no
    migration, a run is one cell and the matrix is 1.
    """

    def forth(alive: Array, factors: Array) -> tuple[Array, Array]:
        logits = (cells.intercept + matvec(cells.loading, factors)).reshape(-1, len(start), 1, len(matrix))
        defaults = alive * jax.nn.sigmoid(logits + shifts[..., None])
        return matvec(matrix.T, alive - defaults), defaults.sum(axis=-1)

    alive = jnp.broadcast_to(start[:, None], (paths.shape[1], *shifts.shape[-2:], len(matrix)))
    return jnp.minimum(lax.scan(forth, alive, paths)[1].cumsum(axis=0), 1)


def _period_pd(cells: Cells, factors: Array) -> Array:
    return jax.nn.sigmoid(cells.intercept + matvec(cells.loading, factors))


def _compound(cells: Cells, paths: Array, record: Callable[[Array], Array | None]) -> tuple[Array, Array]:
    def step(pd: Array, factors: Array) -> tuple[Array, Array | None]:
        pd = pd + (1 - pd) * _period_pd(cells, factors)
        return pd, record(pd)

    return lax.scan(step, jnp.zeros((paths.shape[1], cells.intercept.shape[-1]), paths.dtype), paths)


@jax.jit
def next_pd(cells: Cells, cycle: Cycle) -> Float[Array, " cell"]:
    """Each cell's PD in the next period, by quadrature, for shared parameters and no guide."""

    def one(cell: Cells) -> Array:
        mean = cell.intercept + cycle.today @ (cycle.persistence * cell.loading)
        sd = jnp.sqrt(cell.loading**2 @ (1 - cycle.persistence**2))
        return cycle.weights @ mean_probability(mean, sd) / cycle.weights.sum()

    return lax.map(one, cells)


@jax.jit
def weighted_pd(
    cells: Cells, paths: Float[Array, "draw period factor"], weights: Float[Array, " draw"]
) -> Float[Array, "period cell"]:
    """Each period's PDs, averaged over draws of the factors whose `weights` sum to 1."""
    return lax.map(lambda factors: weights @ horizon_pd(cells, factors[None]), paths.swapaxes(0, 1))


def _uniform(bits: Array, dtype: DTypeLike) -> Array:
    """Strictly between 0 and 1, in either precision."""
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((bits >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept
