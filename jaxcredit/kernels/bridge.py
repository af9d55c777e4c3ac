"""Meng and Wong's bridge sampling: the integral of a density, from its draws and those of a proposal."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxcredit.kernels._bisection import bisect
from jaxcredit.kernels.arrays import Array

__all__ = ["bridge_sampling"]


def bridge_sampling(
    at_draws: Float[Array, "batch draw"], at_proposals: Float[Array, " proposal"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log of the integral, and its standard error.

    Each input is the log of the density over the proposal's. The density's own draws may be a chain's: give
    them in batches that are long enough to be nearly independent.
    """
    odds = math.log(at_draws.size / at_proposals.size)

    def terms(guess: Array) -> tuple[Array, Array]:
        return jax.nn.log_sigmoid(guess - at_draws - odds), jax.nn.log_sigmoid(at_proposals + odds - guess)

    def excess(guess: Array) -> Array:
        drawn, proposed = terms(guess)
        return logsumexp(drawn) - logsumexp(proposed)

    estimate = bisect(excess, jnp.minimum(at_proposals.max(), at_draws.min()) - 20, at_draws.max() + 20)
    drawn, proposed = (jnp.exp(logs - logs.max()) for logs in terms(estimate))
    variance = sum(part.var(ddof=1) / part.mean() ** 2 / len(part) for part in (drawn.mean(axis=1), proposed))
    return estimate, jnp.sqrt(variance)
