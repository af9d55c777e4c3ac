"""Park and Casella's Bayesian LASSO.

    response = design · coefficients + N(0, variance),    coefficient ~ N(0, variance × its scale),
    scale ~ exponential with rate penalty² / 2,           penalty² ~ gamma

So each coefficient is Laplace, with rate penalty / deviation. Every coefficient is shrunk: centre the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit.kernels._gaussian import draw_by_precision, inverse_gamma
from jaxcredit.kernels.arrays import Array

__all__ = ["Lasso", "LassoPrior", "draw_shrinkage", "lasso_step"]


class Lasso(NamedTuple):
    coefficients: Float[Array, " n"]
    variance: Float[Array, ""]
    penalty: Float[Array, ""]


class LassoPrior(NamedTuple):
    """The gamma law of penalty², and the inverse-gamma law of the variance, which at 0 and 0 has no scale."""

    penalty_shape: float = 3.0
    penalty_rate: float = 1.0
    variance_shape: float = 0.0
    variance_scale: float = 0.0


def draw_shrinkage(
    key: Array, standardised: Float[Array, "... n"], penalty: Float[Array, "..."], prior: LassoPrior
) -> tuple[Float[Array, "... n"], Float[Array, "..."]]:
    """The scales, and then the penalty. `standardised` is the coefficients over the noise's deviation."""
    keys, dtype = jax.random.split(key, 3), standardised.dtype
    # 1 / scale is inverse Gaussian. Written for the scale itself, the draw holds at a coefficient of 0.
    typical = jnp.abs(standardised) / penalty[..., None]
    spread = (jax.random.normal(keys[0], typical.shape, dtype) / penalty[..., None]) ** 2 / 2
    large = typical + spread + jnp.sqrt(spread * (spread + 2 * typical))
    keep = jax.random.uniform(keys[1], typical.shape, dtype) * (large + typical) <= large
    scales = jnp.maximum(jnp.where(keep, large, typical**2 / large), jnp.finfo(dtype).tiny ** 0.5)
    drawn = jax.random.gamma(keys[2], prior.penalty_shape + typical.shape[-1], penalty.shape, dtype)
    return scales, jnp.sqrt(drawn / (prior.penalty_rate + scales.sum(axis=-1) / 2))


def lasso_step(
    key: Array,
    state: Lasso,
    design: Float[Array, "case n"],
    response: Float[Array, " case"],
    prior: LassoPrior,
) -> Lasso:
    """One sweep of the Gibbs sampler."""
    keys = jax.random.split(key, 3)
    scales, penalty = draw_shrinkage(
        keys[0], state.coefficients / jnp.sqrt(state.variance), state.penalty, prior
    )
    precision = design.T @ design + jnp.diag(1 / scales)
    coefficients = draw_by_precision(keys[1], precision / state.variance, response @ design / state.variance)
    squares = jnp.sum((response - design @ coefficients) ** 2) + jnp.sum(coefficients**2 / scales)
    shape = prior.variance_shape + sum(design.shape) / 2
    return Lasso(coefficients, inverse_gamma(keys[2], shape, prior.variance_scale + squares / 2), penalty)
