"""Regression with a Gaussian-process prior of mean 0, and independent normal noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxcredit.kernels.arrays import Array

__all__ = ["GpFit", "Normal", "gp_derivative", "gp_fit", "gp_predict", "matern", "squared_exponential"]

Covariance = Callable[[Array, Array], Array]
"""The prior covariance of a function's values at two points."""


class GpFit(NamedTuple):
    """`loglik` is the log marginal likelihood. It is NaN if the noise is too small to factorise."""

    loglik: Float[Array, ""]
    inputs: Float[Array, "case ..."]
    root: Float[Array, "case case"]
    white: Float[Array, " case"]


class Normal(NamedTuple):
    mean: Float[Array, " point"]
    cov: Float[Array, "point point"]


def squared_exponential(
    first: Float[Array, "*input"],
    second: Float[Array, "*input"],
    length: Array | float = 1.0,
    amplitude: Array | float = 1.0,
) -> Float[Array, ""]:
    """amplitude² · exp(−distance² / 2), with the distance in units of `length`, which may differ by input."""
    return amplitude**2 * jnp.exp(-jnp.sum(((first - second) / length) ** 2) / 2)


def matern(
    first: Float[Array, "*input"],
    second: Float[Array, "*input"],
    length: Array | float = 1.0,
    amplitude: Array | float = 1.0,
    smoothness: float = 2.5,
) -> Float[Array, ""]:
    """Matérn's covariance, for a `smoothness` of 0.5, 1.5 or 2.5. At 0.5 the function has no derivative."""
    linear, quadratic, at_zero = {0.5: (0, 0, 0), 1.5: (1, 0, 1 / 2), 2.5: (1, 1 / 3, 1 / 6)}[smoothness]
    squared = 2 * smoothness * jnp.sum(((first - second) / length) ** 2)
    # The root has no derivative at 0, so there the series takes its place.
    distance = jnp.sqrt(jnp.where(squared > 0, squared, 1))
    apart = (1 + linear * distance + quadratic * squared) * jnp.exp(-distance)
    return amplitude**2 * jnp.where(squared > 0, apart, 1 - at_zero * squared)


def gp_fit(
    covariance: Covariance,
    inputs: Float[Array, "case ..."],
    values: Float[Array, " case"],
    noise: Float[Array, "*case"],
) -> GpFit:
    """`noise` is a variance. Bind a covariance's parameters with `functools.partial`."""
    root = jnp.linalg.cholesky(_between(covariance, inputs, inputs) + jnp.diag(noise * jnp.ones_like(values)))
    white = solve_triangular(root, values, lower=True)
    loglik = -(white @ white + len(values) * math.log(2 * math.pi)) / 2 - jnp.log(jnp.diagonal(root)).sum()
    return GpFit(loglik, inputs, root, white)


def gp_predict(covariance: Covariance, fit: GpFit, points: Float[Array, "point ..."]) -> Normal:
    """The function's law at the points, without noise."""
    return _condition(fit, _between(covariance, fit.inputs, points), _between(covariance, points, points))


def gp_derivative(
    covariance: Covariance,
    fit: GpFit,
    points: Float[Array, "point ..."],
    direction: Float[Array, "*input"] | float = 1.0,
) -> Normal:
    """The law of the function's derivative along `direction`, at the points."""
    along = direction * jnp.ones_like(points[0])

    def with_slope(first: Array, second: Array) -> Array:
        return jax.jvp(lambda point: covariance(first, point), (second,), (along,))[1]

    def of_slopes(first: Array, second: Array) -> Array:
        return jax.jvp(lambda point: with_slope(point, second), (first,), (along,))[1]

    return _condition(fit, _between(with_slope, fit.inputs, points), _between(of_slopes, points, points))


def _between(covariance: Covariance, first: Array, second: Array) -> Array:
    return jax.vmap(jax.vmap(covariance, (None, 0)), (0, None))(first, second)


def _condition(fit: GpFit, cross: Array, prior: Array) -> Normal:
    explained = solve_triangular(fit.root, cross, lower=True)
    return Normal(fit.white @ explained, prior - explained.T @ explained)
