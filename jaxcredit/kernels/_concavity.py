"""The directions in which small symmetric matrices are negative, whatever the units of their axes."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit.kernels._small_matrix import matmul, one_by_one, sandwich, square_root
from jaxcredit.kernels.arrays import Array

_EXACT_ORDERS = 2


def negative_part(
    curvature: Float[Array, "period n n"], sd: Float[Array, "period n"]
) -> Float[Array, "period n n"]:
    """The part of each matrix that has its negative eigenvalues, with each axis in units of its `sd`.

    It is exactly zero for a matrix that is semi-definite but for rounding. Its first and second derivatives
    hold at repeated eigenvalues too, where those of `jnp.linalg.eigh` are NaN.
    """
    if curvature.shape[-1] == 1:
        return jnp.where(curvature < 0, curvature, 0)
    units = sd[:, :, None] * sd[:, None, :]
    matrices = curvature * units
    in_turn = jax.vmap(one_by_one(jnp.linalg.eigh))
    eigen = lax.platform_dependent(lax.stop_gradient(matrices), cpu=in_turn, default=jnp.linalg.eigh)
    return jax.vmap(_negative_part)(matrices, *eigen) / units


def positive_part(
    curvature: Float[Array, "period n n"], sd: Float[Array, "period n"]
) -> Float[Array, "period n n"]:
    """The rest of each matrix. A row that is only rounding error is zero, since its root would be rough."""
    negative = negative_part(curvature, sd)
    rest = curvature - negative
    is_kept = jnp.diagonal(rest + _rounding(rest) * negative, axis1=1, axis2=2) >= 0
    return jnp.where(is_kept[:, :, None] & is_kept[:, None, :], rest, 0 * rest)


def is_semidefinite(cov: Float[Array, "period n n"], sd: Float[Array, "period n"]) -> Bool[Array, " period"]:
    """Whether each matrix is a covariance, but for rounding on the scale of `sd`."""
    roots = jax.vmap(square_root)(cov)
    unexplained = (cov - matmul(roots, roots.mT)) / (sd[:, :, None] * sd[:, None, :])
    return jnp.all(jnp.abs(unexplained) <= jnp.finfo(cov.dtype).eps ** 0.4, axis=(1, 2))


def _negative_part(matrix: Array, values: Array, vectors: Array) -> Array:
    is_negative = values < -_rounding(matrix) * jnp.abs(values).max()
    across = is_negative[:, None] != is_negative
    inverse_gaps = across / jnp.where(across, values - values[:, None], 1)
    # Each turn is zero in value, and makes the negative subspace follow the matrix to one more order.
    for _ in range(_EXACT_ORDERS):
        turn = sandwich(vectors.T, matrix) * inverse_gaps
        vectors += matmul(vectors, turn + matmul(turn, turn) / 2)
    negative = vectors * is_negative
    return sandwich(negative, sandwich(negative.T, matrix))


def _rounding(matrix: Array) -> float:
    return float(jnp.finfo(matrix.dtype).eps) ** 0.75
