"""The log densities that come with `latent`. Each is elementwise, and takes NaN for a missing value."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._stirling import is_coarse, log_poisson_peak, log_rising_ratio, with_value
from jaxcredit.kernels.arrays import Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@kernel
def poisson_loglik(
    count: Float[Array, "*#batch"],
    log_rate: Float[Array, "*#batch"],
    exposure: Float[Array, "*#batch"] | float = 1.0,
) -> Float[Array, "*#batch"]:
    """The log probability of a Poisson count, whose mean is exposure × exp(log_rate).

    Args:
        count: The number of events. NaN is missing.
        log_rate: The log of the expected events for a unit of exposure.
        exposure: The amount at risk, such as loan-years. It may be 0 where the count is.

    Returns:
        The log probabilities, broadcast over the arguments. They are 0 where the count is missing, and NaN
        where it or the exposure is negative.
    """
    events, log_mean, is_exposed = _exposed(count, log_rate, exposure)
    loglik = events * log_mean - jnp.exp(log_mean) - gammaln(events + 1)
    if is_coarse(loglik):
        distance = log_mean - jnp.log(events)
        from_peak = log_poisson_peak(events) - events * (jnp.expm1(distance) - distance)
        loglik = with_value(loglik, jnp.where(events > 0, from_peak, loglik))
    return _where_exposed(is_exposed, loglik, count, exposure)


@kernel
def negative_binomial_loglik(
    count: Float[Array, "*#batch"],
    log_rate: Float[Array, "*#batch"],
    size: Float[Array, "*#batch"],
    exposure: Float[Array, "*#batch"] | float = 1.0,
) -> Float[Array, "*#batch"]:
    """The log probability of a count of mean μ = exposure × exp(log_rate) and variance μ + μ² / size.

    Args:
        count: The number of events. NaN is missing.
        log_rate: The log of the expected events for a unit of exposure.
        size: A positive number. The larger it is, the nearer the count is to Poisson's.
        exposure: The amount at risk, such as loan-years. It may be 0 where the count is.

    Returns:
        The log probabilities, broadcast over the arguments. They are 0 where the count is missing, and NaN
        where it, the size or the exposure is negative.
    """
    events, log_mean, is_exposed = _exposed(count, log_rate, exposure)
    ways = log_rising_ratio(size, events) - gammaln(events + 1)
    loglik = ways + events * log_mean - (events + size) * jax.nn.softplus(log_mean - jnp.log(size))
    return _where_exposed(is_exposed, loglik, count, exposure)


@kernel
def student_loglik(
    observed: Float[Array, "*#batch"],
    location: Float[Array, "*#batch"],
    scale: Float[Array, "*#batch"],
    degrees_of_freedom: Float[Array, "*#batch"],
) -> Float[Array, "*#batch"]:
    """The log density of a value with Student's t noise, which an outlier moves little.

    Args:
        observed: The value. NaN is missing.
        location: The centre of its distribution.
        scale: The noise's scale, which is positive, in the value's units.
        degrees_of_freedom: A positive number. The larger it is, the nearer the noise is to normal.

    Returns:
        The log densities, broadcast over the arguments. They are 0 where the value is missing.
    """
    seen, half = ~jnp.isnan(observed), degrees_of_freedom / 2
    scale = jnp.where(seen, scale, 1)
    error = jnp.where(seen, observed - location, 0) / scale
    peak = log_rising_ratio(half, 0.5) - _LOG_ROOT_TWO_PI - jnp.log(scale)
    return jnp.where(seen, peak - (half + 0.5) * jnp.log1p(error**2 / degrees_of_freedom), 0)


@kernel
def stochastic_volatility_loglik(
    observed: Float[Array, "*#batch"], log_variance: Float[Array, "*#batch"]
) -> Float[Array, "*#batch"]:
    """The log density of a normal value, such as a return, with mean 0 and variance exp(log_variance).

    Args:
        observed: The value, less its mean. NaN is missing. It may be exactly 0.
        log_variance: The log of its variance.

    Returns:
        The log densities, broadcast over the arguments. They are 0 where the value is missing.
    """
    seen = ~jnp.isnan(observed)
    log_sd = jnp.where(seen, log_variance, 0) / 2
    standardised = jnp.where(seen, observed, 0) * jnp.exp(-log_sd)
    return jnp.where(seen, -_LOG_ROOT_TWO_PI - log_sd - standardised**2 / 2, 0)


def _exposed(count: Array, log_rate: Array, exposure: Array | float) -> tuple[Array, Array, Array]:
    """The count and its log mean, which are 0 where it is missing or nothing is at risk; and where not."""
    is_exposed = ~jnp.isnan(count) & (exposure > 0)
    log_mean = jnp.where(is_exposed, log_rate, 0) + jnp.log(jnp.where(is_exposed, exposure, 1))
    return jnp.where(is_exposed, count, 0), log_mean, is_exposed


def _where_exposed(is_exposed: Array, loglik: Array, count: Array, exposure: Array | float) -> Array:
    is_valid = jnp.isnan(count) | ((count >= 0) & (exposure >= 0))
    return nan_unless(is_valid, jnp.select([is_exposed, count > 0], [loglik, -jnp.inf], 0))
