"""Linear algebra for the few states of a filter, as elementwise code.

Inside a scan, a call to BLAS or LAPACK costs more than the arithmetic on a matrix this small.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float

from jaxcredit.kernels.arrays import Array

_LARGEST_ELEMENTWISE = 7  # LAPACK's inverse is the faster one from about here


def matvec(matrix: Float[Array, "... m n"], vector: Float[Array, "... n"]) -> Float[Array, "... m"]:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def matmul(left: Float[Array, "... m k"], right: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def sandwich(outer: Float[Array, "... m n"], inner: Float[Array, "... n n"]) -> Float[Array, "... m m"]:
    """outer · inner · outer', made exactly symmetric so that no error builds up over a scan."""
    product = matmul(matmul(outer, inner), outer.mT)
    return (product + product.mT) / 2


@jax.custom_jvp
def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse and the log determinant of a matrix whose determinant is positive."""
    size = matrix.shape[0]
    if size == 1:
        inverse, pivots = 1 / matrix, matrix[0]
    elif size <= _LARGEST_ELEMENTWISE:
        inverse, pivots = _gauss_jordan(matrix)
    else:
        factors = lu_factor(matrix)
        inverse = lu_solve(factors, jnp.eye(size, dtype=matrix.dtype))
        pivots = jnp.diagonal(factors[0])
    return inverse, jnp.log(jnp.abs(pivots)).sum()


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, log_determinant = invert(*primals)
    relative = matmul(inverse, *tangents)
    return (inverse, log_determinant), (-matmul(relative, inverse), jnp.trace(relative))


def _gauss_jordan(matrix: Array) -> tuple[Array, Array]:
    size = matrix.shape[0]
    index = jnp.arange(size)

    def eliminate(work: Array, column: Array) -> tuple[Array, Array]:
        entries = work[:, column]
        best = jnp.argmax(jnp.where(index >= column, jnp.abs(entries), -1))
        pivot_row = work[best] / entries[best]
        swapped = jnp.where((index == best)[:, None], work[column], work)
        reduced = swapped - swapped[:, column, None] * pivot_row
        return jnp.where((index == column)[:, None], pivot_row, reduced), entries[best]

    work = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    work, pivots = lax.scan(eliminate, work, index)
    return work[:, size:], pivots


def square_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A Cholesky factor that also takes a singular matrix, and adds no jitter to it."""
    negligible = jnp.finfo(matrix.dtype).eps ** 0.75 * jnp.diagonal(matrix)

    def peel(rest: Array, column: Array) -> tuple[Array, Array]:
        pivot = rest[column, column]
        live = pivot > negligible[column]
        root = jnp.where(live, rest[:, column] * lax.rsqrt(jnp.where(live, pivot, 1)), 0)
        return rest - jnp.outer(root, root), root

    return lax.scan(peel, matrix, jnp.arange(matrix.shape[0]))[1].T
