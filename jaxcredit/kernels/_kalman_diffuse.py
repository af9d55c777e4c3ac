"""The limit as the prior variance κ of some first states grows without bound.

See chapter 5 of Durbin and Koopman (2012). The log-likelihood is the limit after adding log κ / 2 for each
such state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit.kernels._small_matrix import invert, matmul, matvec, sandwich, symmetric
from jaxcredit.kernels.arrays import Array


class Estimate(NamedTuple):
    """The diffuse first states given some of the data: their covariance is cov + κ · free · spread · free'.

    Attributes:
        mean: Their mean, which is zero in the directions that the data have not reached.
        cov: The finite part of their covariance.
        free: Columns that span those directions. The other columns are zero.
        spread: The inverse of free' · free, on the columns that are not zero.
        scale: The root of the precision of the data about each state, taken alone.
    """

    mean: Float[Array, "*period state"]
    cov: Float[Array, "*period state state"]
    free: Float[Array, "*period state state"]
    spread: Float[Array, "*period state state"]
    scale: Float[Array, "*period state"]


def diffuse_update(
    cov: Float[Array, "state state"], diffuse: Bool[Array, " state"], precision: Float[Array, "state state"]
) -> tuple[Array, Array, Array, Array]:
    """The first period's `kept`, `cov`, `precision` and `log_determinant`, for the backward filter.

    The diffuse rows of I + (cov + κ · diffuse) · precision are divided by κ, and then each has a limit.
    All are NaN if the data do not determine the diffuse states.
    """
    flags = jnp.diag(diffuse.astype(cov.dtype))
    proper = jnp.eye(len(cov), dtype=cov.dtype) - flags
    _, determined = _generalised_inverse(lax.stop_gradient(sandwich(flags, precision)))
    # Each diffuse row is also divided by its diagonal, so that the pivots do not depend on the units.
    own = lax.stop_gradient(jnp.where(diffuse, jnp.diagonal(precision), 1))
    prior = cov + flags / own * jnp.where(jnp.all(determined == diffuse), 1, jnp.nan)
    inverse, log_determinant = invert(proper + matmul(prior, precision))
    kept = matmul(inverse, proper)
    passed = symmetric(matmul(proper, matmul(precision, kept)))
    return kept, symmetric(matmul(inverse, prior)), passed, log_determinant + jnp.log(own).sum()


def estimate(shift: Array, precision: Array) -> Estimate:
    """The diffuse first states, from the shift and the precision of the evidence about them."""
    identity = jnp.eye(len(shift), dtype=shift.dtype)
    inverse, determined = _generalised_inverse(precision)
    free = jnp.where(determined, 0, identity - matmul(inverse, precision))
    spread, _ = _generalised_inverse(matmul(free.T, free))
    cov = sandwich(identity - sandwich(free, spread), inverse)
    return Estimate(
        matvec(cov, shift), cov, free, spread, jnp.sqrt(jnp.diagonal(lax.stop_gradient(precision)))
    )


def with_infinities(cov: Array, loading: Array, size: Array, first: Estimate) -> Array:
    """The covariance of something that loads on the diffuse first states, from its finite part `cov`.

    `size` is the loading if no terms had cancelled in it, which tells an exposure from a rounding error.
    """
    loading, size, first = lax.stop_gradient((loading, size, first))
    tolerance = jnp.finfo(cov.dtype).eps ** 0.5
    deviation = jnp.where(first.scale > 0, 1 / first.scale, 0)
    rounding = tolerance * jnp.outer(matvec(size, deviation), first.scale)
    exposure = matmul(loading, first.free)
    infinite = sandwich(jnp.where(jnp.abs(exposure) > rounding, exposure, 0), first.spread)
    scale = jnp.sqrt(jnp.diagonal(infinite))
    return jnp.where(jnp.abs(infinite) > tolerance * jnp.outer(scale, scale), infinite * jnp.inf, cov)


def _generalised_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a largest definite block of a semi-definite matrix, among zeros; and that block's rows.

    It sweeps the row that is least explained so far, which finds the rank whatever the units.
    """
    own, index = lax.stop_gradient(jnp.diagonal(matrix)), jnp.arange(len(matrix))
    negligible = jnp.finfo(matrix.dtype).eps ** 0.75
    work, swept = matrix, jnp.zeros(len(matrix), bool)
    for _ in range(len(matrix)):
        unexplained = jnp.where(swept | (own <= 0), 0, lax.stop_gradient(jnp.diagonal(work)) / own)
        here = (index == unexplained.argmax()) & (unexplained.max() > negligible)
        column = jnp.where(here, work, 0).sum(axis=1)
        pivot = jnp.where(here.any(), jnp.where(here, column, 0).sum(), 1)
        column = jnp.where(here, -1, column)
        work = jnp.where(here | here[:, None], 0, work) - jnp.outer(column, column / pivot)
        swept |= here
    return jnp.where(swept & swept[:, None], -work, 0), swept
