"""Metropolis-Hastings chains, on BlackJAX's step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc import random_walk
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit.kernels.arrays import Array

__all__ = ["Walk", "metropolis_hastings", "random_walk_metropolis"]


class Walk(NamedTuple):
    positions: Any
    accepted: Bool[Array, " draw"]


def metropolis_hastings(
    key: Array,
    start: Any,
    log_density: Callable[[Any], Array],
    propose: Callable[[Array, Any], Any],
    draws: int,
    log_proposal: Callable[[Any, Any], Array] | None = None,
) -> Walk:
    """A chain from `start`, which is any tree of arrays.

    `propose(key, here)` draws a candidate, whose log density is `log_proposal(candidate, here)`. A symmetric
    proposal needs none. A candidate at which `log_density` is NaN is rejected.
    """

    def between(origin: Any, target: Any) -> Array:
        return 0.0 if log_proposal is None else log_proposal(target.position, origin.position)

    def step(state: Any, key: Array) -> tuple[Any, Walk]:
        state, info = random_walk.build_rmh()(key, state, log_density, propose, between)
        return state, Walk(state.position, info.is_accepted)

    return lax.scan(step, random_walk.init(start, log_density), jax.random.split(key, draws))[1]


def random_walk_metropolis(
    key: Array,
    start: Float[Array, " n"],
    log_density: Callable[[Array], Array],
    scale: Float[Array, "..."],
    draws: int,
) -> Walk:
    """Normal steps. `scale` is their deviation, one for each coordinate, or a root of their covariance."""

    def propose(key: Array, here: Array) -> Array:
        noise = jax.random.normal(key, here.shape, here.dtype)
        return here + (scale @ noise if jnp.ndim(scale) == 2 else scale * noise)

    return metropolis_hastings(key, start, log_density, propose, draws)
