"""How far importance weights can be trusted."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit.kernels.arrays import Array

__all__ = ["effective_size", "tail_index"]


def effective_size(weights: Float[Array, " draw"]) -> Float[Array, ""]:
    """The number of equally weighted draws that would say as much (Kish)."""
    return weights.sum() ** 2 / jnp.sum(weights**2)


@jax.jit
def tail_index(weights: Float[Array, " draw"]) -> Float[Array, ""]:
    """The shape of a generalised Pareto law fitted to the largest weights (Zhang and Stephens).

    Below 0.5 the weights have a variance. Above 0.7, more draws barely help. Equal weights give −∞.
    """
    size = math.ceil(min(len(weights) / 5, 3 * len(weights) ** 0.5))
    largest = jnp.sort(weights)[-size - 1 :]
    excess = largest[1:] - largest[0]
    quartile = excess[size // 4]
    points = 30 + math.isqrt(size)
    grid = jnp.arange(points, dtype=weights.dtype) + 0.5
    rate = 1 / excess[-1] + (1 - jnp.sqrt(points / grid)) / (3 * quartile)
    shape = jnp.log1p(-rate[:, None] * excess).mean(axis=1)
    posterior = jax.nn.softmax(size * (jnp.log(-rate / shape) - shape - 1))
    return jnp.where(quartile > 0, jnp.log1p(-(posterior @ rate) * excess).mean(), -jnp.inf)
