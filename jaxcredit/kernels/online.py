"""Two online rules for a portfolio without shorts: PAMR and CORN. An asset that is not `live` gets none."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.portfolio import Portfolio
from jaxcredit.kernels.qp import QuadraticProgram, solve_qp

__all__ = ["corn", "log_optimal", "pamr"]


def pamr(
    returns: Float[Array, "period asset"], live: Bool[Array, " asset"], threshold: Array | float = 0.5
) -> Float[Array, " asset"]:
    """Passive-aggressive mean reversion (Li, Zhao, Hoi and Gopalkrishnan), from equal weights."""
    equal = _equal(live, returns.dtype)

    def step(weights: Array, gross: Array) -> tuple[Array, None]:
        apart = live * (gross - gross @ equal)
        spread = apart @ apart
        spread = jnp.where(spread > 1e4 * jnp.finfo(spread.dtype).eps ** 2, spread, jnp.inf)
        return _onto_simplex(
            weights - jnp.maximum(weights @ gross - threshold, 0) / spread * apart, live
        ), None

    return lax.scan(step, equal, 1 + jnp.where(live, returns, 0))[0]


def corn(
    returns: Float[Array, "period asset"],
    live: Bool[Array, " asset"],
    span: int = 5,
    threshold: Array | float = 0.1,
) -> Portfolio:
    """Correlation-driven learning (Li, Hoi and Gopalkrishnan).

    It is the log-optimal portfolio over the periods whose `span` before correlate with the latest `span` by
    at least `threshold`; with none, equal weights.
    """
    returns, count = jnp.where(live, returns, 0), len(returns) - span + 1
    runs = jnp.hstack([returns[first : first + count] for first in range(span)])
    runs = jnp.tile(live, span) * (runs - (runs @ jnp.tile(_equal(live, runs.dtype), span) / span)[:, None])
    lengths = jnp.linalg.norm(runs, axis=1)
    similar = (runs @ runs[-1] >= threshold * lengths * lengths[-1]) & (lengths * lengths[-1] > 0)
    return log_optimal(returns[span:], live, similar[:-1])


def log_optimal(
    returns: Float[Array, "period asset"], live: Bool[Array, " asset"], counted: Bool[Array, " period"]
) -> Portfolio:
    """The greatest growth over the periods counted, by damped Newton steps; with none, equal weights."""
    equal, eps = _equal(live, returns.dtype), jnp.finfo(returns.dtype).eps
    # A period that wipes out every asset favours none.
    counted &= jnp.where(live, returns, -1).max(axis=1) > -1
    returns, one = jnp.where(counted[:, None] & live, returns, 0), jnp.ones_like(equal[:1])
    bounds = (jnp.append(0 * equal, one), jnp.append(jnp.full_like(equal, jnp.inf), one))

    def slopes(weights: Array) -> Array:
        """Each period's, for moving wealth into an asset from all."""
        growth = (returns @ weights)[:, None]
        return live * (returns - growth) / (1 + growth)

    def optimal(weights: Array) -> Array:
        """No portfolio's log growth is higher by more than the greatest slope."""
        return slopes(weights).sum(axis=0).max() <= eps**0.55 * jnp.abs(returns).sum(axis=0).max()

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, each = state[0], slopes(state[0])
        problem = QuadraticProgram(
            each.T @ each + jnp.diag(~live), -each.sum(axis=0), live[None] * one, *bounds
        )
        goal = live * jnp.maximum(solve_qp(problem).x, 0)
        move = goal / goal.sum() - weights
        decrement = jnp.linalg.norm(each @ move)
        return weights + move / (1 + jnp.where(decrement > 0.25, decrement, 0)), state[1] + 1

    weights, _ = lax.while_loop(lambda state: ~optimal(state[0]) & (state[1] < 100), step, (equal, 0))
    return Portfolio(weights, optimal(weights))


def _equal(live: Array, dtype: jnp.dtype) -> Array:
    return live.astype(dtype) / live.sum().astype(dtype)


def _onto_simplex(values: Array, live: Array) -> Array:
    """The nearest weights, by Michelot's method: drop those below the level until none is."""
    values -= jnp.where(live, values, -jnp.inf).max()

    def level(kept: Array) -> Array:
        return (jnp.sum(kept * values) - 1) / kept.sum().astype(values.dtype)

    kept = lax.while_loop(
        lambda kept: jnp.any(kept & (values <= level(kept))), lambda kept: kept & (values > level(kept)), live
    )
    return kept * (values - level(kept))
