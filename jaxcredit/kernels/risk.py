"""Value at risk, expected shortfall and economic capital of simulated losses, with their errors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxcredit.kernels.arrays import Array

__all__ = ["TailRisk", "tail_risk", "tail_weights"]


class TailRisk(NamedTuple):
    """Each measure and its Monte Carlo standard error."""

    var: Float[Array, ""]
    var_se: Float[Array, ""]
    es: Float[Array, ""]
    es_se: Float[Array, ""]
    capital: Float[Array, ""]
    capital_se: Float[Array, ""]


def tail_risk(
    losses: Float[Array, " scenario"],
    means: Float[Array, " scenario"],
    level: float,
    weights: Float[Array, " scenario"] | None = None,
) -> TailRisk:
    """The measures at `level`, from `losses` in increasing order and each one's conditional mean.

    VaR is the smallest loss whose CDF reaches the level. ES is the mean of the worst 1 − level of
    probability, so it takes only a part of any atom at VaR. Capital is VaR less the mean of `means`.
    `level` is a Python number: VaR's rank must not depend on the precision.

    `weights` are the likelihood ratios of importance sampling, whose expectation is 1. The tail takes them as
    they are, since their sum is noisier than it is. The mean divides by their sum.
    """
    if weights is not None:
        return _weighted_risk(losses, means, weights, 1 - level)
    rank = max(1, math.ceil(len(losses) * level * (1 - 1e-14)))
    return _tail_risk(losses, means, rank, 1 - level)


@jax.jit
def _tail_risk(losses: Array, means: Array, rank: int, tail: float) -> TailRisk:
    size = len(losses)
    order = jnp.arange(size, dtype=losses.dtype)
    var = losses[rank - 1]
    excess = jnp.maximum(losses - var, 0) / tail

    # Maritz and Jarrett: in a new sample, VaR would stand at a beta-distributed rank of this one.
    position = (order + 0.5) / size
    chance = jax.nn.softmax((rank - 1) * jnp.log(position) + (size - rank) * jnp.log1p(-position))
    var_se = jnp.sqrt(chance @ (losses - var - chance @ (losses - var)) ** 2)

    # VaR's error is that of the number of scenarios beyond it, which moves with the mean.
    beyond = jnp.where(order >= rank, means - means.mean(), 0)
    covariance = var_se * beyond.mean() / jnp.sqrt(tail * (1 - tail) * size)
    capital_se = jnp.sqrt(jnp.maximum(var_se**2 + means.var() / size - 2 * covariance, 0))
    es_se = excess.std(ddof=1) / size**0.5
    return TailRisk(var, var_se, var + excess.mean(), es_se, var - means.mean(), capital_se)


@jax.jit
def _weighted_risk(losses: Array, means: Array, weights: Array, tail: float) -> TailRisk:
    size = len(losses)
    beyond = jnp.append(jnp.cumsum(weights[:0:-1])[::-1], 0) / size
    place = jnp.sum(beyond > tail * (1 + 1e-10))
    var, worse = losses[place], jnp.where(jnp.arange(size) >= place, weights, 0)
    excess = weights * jnp.maximum(losses - var, 0) / tail

    # In a new sample, the probability beyond each loss would differ by a normal error.
    spread = jnp.maximum(worse.std(), 1e-30)
    below = ndtr((tail - beyond) * size**0.5 / spread)
    chance = jnp.diff(below, prepend=0) / below[-1]
    var_se = jnp.sqrt(chance @ (losses - var - chance @ (losses - var)) ** 2)

    mean = weights @ means / weights.sum()
    influence = weights * (means - mean) / weights.mean()
    covariance = var_se * (worse @ influence) / size**1.5 / spread
    capital_se = jnp.sqrt(jnp.maximum(var_se**2 + influence.var() / size - 2 * covariance, 0))
    return TailRisk(var, var_se, var + excess.mean(), excess.std(ddof=1) / size**0.5, var - mean, capital_se)


@jax.jit
def tail_weights(
    losses: Float[Array, " scenario"],
    var: Float[Array, ""],
    level: float,
    weights: Float[Array, " scenario"] | None = None,
) -> Float[Array, " scenario"]:
    """Each scenario's weight in ES. Those that tie at VaR share what the worse ones leave."""
    own = jnp.ones_like(losses) if weights is None else weights
    worse, tied = jnp.where(losses > var, own, 0), jnp.where(losses == var, own, 0)
    each = 1 / (len(losses) * (1 - level))
    left = 1 - each * worse.sum()
    return each * worse + jnp.where(tied > 0, jnp.where(left > 1e-9, left, 0) * tied / tied.sum(), 0)
