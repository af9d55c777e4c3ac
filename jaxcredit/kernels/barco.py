"""Barco's downturn LGD: the tail loss of a granular book, over its stressed PD."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float

from jaxcredit.kernels._bisection import bisect
from jaxcredit.kernels._quadrature import normal_grid
from jaxcredit.kernels.arrays import Array

__all__ = ["barco_lgd"]

Scalar = Float[Array, ""]


@jax.jit
def barco_lgd(
    mean_lgd: Scalar,
    pd: Scalar,
    asset_correlation: Scalar,
    collateral_correlation: Scalar,
    collateral_volatility: Scalar,
    level: float = 0.999,
) -> Scalar:
    """A default loses max(0, 1 − collateral), and the collateral is lognormal.

    `asset_correlation` is Basel's, between two obligors. `collateral_correlation` is between the
    collateral's return and the factor that drives defaults; the rest of that return is systematic
    too. The collateral is placed so that the mean LGD, weighted by defaults, is `mean_lgd`.
    """
    factor, weights = normal_grid(8193, mean_lgd.dtype)
    spread = collateral_volatility * jnp.sqrt(1 - collateral_correlation**2)
    drift = collateral_volatility * collateral_correlation * factor

    def conditional_pd(factor: Array) -> Array:
        shifted = ndtri(pd) - jnp.sqrt(asset_correlation) * factor
        return ndtr(shifted / jnp.sqrt(1 - asset_correlation))

    rate = conditional_pd(factor)

    def lgd_shortfall(location: Array) -> Array:
        centre = location + drift
        recovered = jnp.exp(centre + spread**2 / 2) * ndtr(-centre / spread - spread)
        return mean_lgd - (weights * rate) @ (ndtr(-centre / spread) - recovered) / (weights @ rate)

    reach = 40 * jnp.ones_like(mean_lgd)
    centre = bisect(lgd_shortfall, -reach, reach) + drift
    stressed_pd = conditional_pd(-ndtri(jnp.asarray(level, mean_lgd.dtype)))

    def level_excess(lgd: Array) -> Array:
        collateral = jnp.maximum(1 - lgd * stressed_pd / rate, 0)
        return 1 - level - weights @ ndtr((jnp.log(collateral) - centre) / spread)

    return bisect(level_excess, jnp.zeros_like(mean_lgd), jnp.ones_like(mean_lgd))
