"""Log densities by Stirling's formula, for float32, in which differences of log gammas lose every digit."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

from jaxcredit.kernels.arrays import Array


def is_coarse(values: Array) -> bool:
    """Whether the dtype is narrower than float64."""
    return jnp.finfo(values.dtype).bits < 64


def with_value(expression: Array, accurate: Array) -> Array:
    """The `accurate` value of an expression, with the expression's own derivatives."""
    motion = jnp.where(jnp.isfinite(expression), expression - lax.stop_gradient(expression), 0)
    return lax.stop_gradient(accurate) + motion


def log_binomial_peak(events: Array, others: Array) -> Array:
    """The log probability of positive counts of two outcomes, at the observed frequency (Loader, 2000)."""
    trials = events + others
    remainder = _stirling_error(trials) - _stirling_error(events) - _stirling_error(others)
    return remainder - jnp.log(2 * math.pi * events * (others / trials)) / 2


def log_poisson_peak(count: Array) -> Array:
    """The log probability of a positive Poisson count, if that is also its mean."""
    return -_stirling_error(count) - jnp.log(2 * math.pi * count) / 2


def log_rising_ratio(x: Array, steps: Array | float) -> Array:
    """log(Γ(x + steps) / (Γ(x) · x^steps)). It tends to 0 as x grows, and keeps its digits."""
    small, large = jnp.where(x < 30, x, 30), jnp.where(x < 30, 30, x)
    direct = gammaln(small + steps) - gammaln(small) - steps * jnp.log(small)
    remainder = _stirling_series(large + steps) - _stirling_series(large)
    return jnp.where(x < 30, direct, (large + steps - 0.5) * jnp.log1p(steps / large) - steps + remainder)


def _stirling_error(x: Array) -> Array:
    """log Γ(x + 1), less Stirling's approximation to it."""
    direct = gammaln(x + 1) - (x + 0.5) * jnp.log(x) + x - math.log(2 * math.pi) / 2
    return jnp.where(x < 4, direct, _stirling_series(x))


def _stirling_series(x: Array) -> Array:
    inverse = 1 / x
    return (1 / 12 - (1 / 360 - inverse**2 / 1260) * inverse**2) * inverse
