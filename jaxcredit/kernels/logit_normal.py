"""Default probabilities whose logit is normal."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtri
from jaxtyping import Float

from jaxcredit.kernels._bisection import bisect
from jaxcredit.kernels._quadrature import normal_grid
from jaxcredit.kernels.arrays import Array

__all__ = ["asset_correlation", "intercept_for", "mean_probability"]

_POINTS = 129


@jax.jit
def mean_probability(mean: Float[Array, "..."], sd: Float[Array, "..."]) -> Float[Array, "..."]:
    """The mean of logistic(x), for x normal."""
    nodes, weights = normal_grid(_POINTS, mean.dtype)
    return jnp.sum(jax.nn.sigmoid(mean[..., None] + sd[..., None] * nodes) * weights, axis=-1)


@jax.jit
def intercept_for(pd: Float[Array, "..."], sd: Float[Array, "..."]) -> Float[Array, "..."]:
    """The mean of x, for x normal, at which that of logistic(x) is `pd`. For 0 it is very low, but finite."""
    pd, sd = jnp.broadcast_arrays(pd, sd)
    centre = logit(jnp.clip(pd, jnp.finfo(pd.dtype).tiny ** 0.5, 1 - jnp.finfo(pd.dtype).eps))
    return bisect(lambda mean: mean_probability(mean, sd) - pd, centre - 1 - sd**2, centre + 1 + sd**2)


@jax.jit
def asset_correlation(mean: Float[Array, "..."], sd: Float[Array, "..."]) -> Float[Array, "..."]:
    """The correlation at which Basel's Gaussian model has the same PD and joint default probability."""
    nodes, weights = normal_grid(_POINTS, mean.dtype)
    probability = jax.nn.sigmoid(mean[..., None] + sd[..., None] * nodes)
    pd = probability @ weights
    variance = (probability - pd[..., None]) ** 2 @ weights
    threshold = ndtri(pd)[..., None]
    points, spans = (jnp.asarray(part, mean.dtype) for part in np.polynomial.legendre.leggauss(32))

    def excess(correlation: Array) -> Array:
        # Plackett: the covariance of two defaults is the integral, over the correlation, of the
        # bivariate normal density at the threshold.
        angle = jnp.arcsin(correlation)
        density = jnp.exp(-(threshold**2) / (1 + jnp.sin(angle[..., None] * (points + 1) / 2)))
        return angle * (density @ spans) / (4 * math.pi) - variance

    return bisect(excess, jnp.zeros_like(pd), jnp.ones_like(pd))
