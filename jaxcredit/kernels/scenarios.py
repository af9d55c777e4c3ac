"""Paths of the credit cycle, and the default probabilities that they give.

A scenario's random numbers depend on the key and its own number alone, so any subset of scenarios
can be drawn, or drawn again, in any order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Float, UInt32

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.logit_normal import mean_probability
from jaxcredit.kernels.threefry import threefry

__all__ = ["Cells", "Cycle", "draw_paths", "factor_paths", "horizon_pd", "next_pd", "weighted_pd"]


class Cycle(NamedTuple):
    """Independent AR(1) factors of variance 1, and weighted draws of where they stand today."""

    persistence: Float[Array, " factor"]
    today: Float[Array, "draw factor"]
    weights: Float[Array, " draw"]


class Cells(NamedTuple):
    """A cell's PD in one period is logistic(intercept + loading · factors)."""

    intercept: Float[Array, " cell"]
    loading: Float[Array, "cell factor"]


def factor_paths(
    persistence: Float[Array, " factor"],
    today: Float[Array, "scenario factor"],
    shocks: Float[Array, "period scenario factor"],
) -> Float[Array, "period scenario factor"]:
    """The factors in the periods after `today`, from standard normal shocks."""

    def step(factors: Array, shock: Array) -> tuple[Array, Array]:
        factors = persistence * factors + jnp.sqrt(1 - persistence**2) * shock
        return factors, factors

    return lax.scan(step, today, shocks)[1]


def draw_paths(
    key: UInt32[Array, " 2"], scenarios: UInt32[Array, " scenario"], cycle: Cycle, horizon: int
) -> Float[Array, "period scenario factor"]:
    """The factor paths of the numbered scenarios. A longer `horizon` extends the same paths."""
    factors, dtype = len(cycle.persistence), cycle.persistence.dtype
    counters = jnp.arange(1 + horizon * factors, dtype=jnp.uint32)
    uniforms = _uniform(threefry(key, scenarios, counters[:, None])[0], dtype)
    cumulative = jnp.cumsum(cycle.weights)
    today = cycle.today[jnp.searchsorted(cumulative, uniforms[0] * cumulative[-1])]
    shocks = ndtri(uniforms[1:]).reshape(horizon, factors, -1).mT
    return factor_paths(cycle.persistence, today, shocks)


def horizon_pd(cells: Cells, paths: Float[Array, "period scenario factor"]) -> Float[Array, "scenario cell"]:
    """One minus the product of the periods' survival probabilities, exact for tiny PDs too."""

    def step(pd: Array, factors: Array) -> tuple[Array, None]:
        logit = cells.intercept + jnp.sum(factors[:, None] * cells.loading, axis=-1)
        return pd + (1 - pd) * jax.nn.sigmoid(logit), None

    return lax.scan(step, jnp.zeros((paths.shape[1], len(cells.intercept)), paths.dtype), paths)[0]


@jax.jit
def next_pd(cells: Cells, cycle: Cycle) -> Float[Array, " cell"]:
    """Each cell's PD in the next period: over the draws of today, and the shocks by quadrature."""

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
