"""The Gaussian threshold model of default, and the Basel Committee's IRB formulas, which rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, Int

from jaxcredit.kernels.arrays import Array

__all__ = ["basel_correlation", "irb_capital", "maturity_adjustment", "threshold_pd"]

# For corporate, mortgage, revolving and other retail: the correlation at a PD of 0 and of 1, and its decay.
_CLASSES = np.array([[0.24, 0.12, 50], [0.15, 0.15, 1], [0.04, 0.04, 1], [0.16, 0.03, 35]])
_WORST_IN_A_THOUSAND = 3.090232306167813


def threshold_pd(
    pd: Float[Array, "..."], correlation: Float[Array, "..."], severity: Float[Array, "..."] | float
) -> Float[Array, "..."]:
    """The PD given the standard normal factor, for which higher is worse. Its mean is `pd`."""
    return ndtr((ndtri(pd) + jnp.sqrt(correlation) * severity) / jnp.sqrt(1 - correlation))


def basel_correlation(pd: Float[Array, "..."], asset_class: Int[Array, "..."]) -> Float[Array, "..."]:
    """The classes are 0 for corporate, 1 for mortgage, 2 for revolving and 3 for other retail."""
    safe, risky, decay = (jnp.asarray(column, pd.dtype)[asset_class] for column in _CLASSES.T)
    return safe + (risky - safe) * jnp.expm1(-decay * pd) / jnp.expm1(-decay)


@jax.jit
def irb_capital(pd: Float[Array, "..."], asset_class: Int[Array, "..."]) -> Float[Array, "..."]:
    """For a unit lost on default, before any adjustment for maturity."""
    return threshold_pd(pd, basel_correlation(pd, asset_class), _WORST_IN_A_THOUSAND) - pd


@jax.jit
def maturity_adjustment(pd: Float[Array, "..."], years: Float[Array, "..."]) -> Float[Array, "..."]:
    """Of corporate loans, for 1 to 5 years. The formula has a pole near a PD of 3e-6, so it stops at 1e-5."""
    slope = (0.11852 - 0.05478 * jnp.log(jnp.maximum(pd, 1e-5))) ** 2
    return (1 + (jnp.clip(years, 1, 5) - 2.5) * slope) / (1 - 1.5 * slope)
