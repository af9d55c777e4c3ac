"""Linear algebra for the few states of a filter, as elementwise code.

Inside a scan, a call to BLAS or LAPACK costs more than the arithmetic on a matrix this small.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Bool, Float

from jaxcredit.kernels.arrays import Array

_LARGEST_ELEMENTWISE = 10  # LAPACK's inverse is the faster one from about here
_LARGEST_UNTHREADED = 128


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which calls LAPACK, as a loop when it is batched on a CPU. Its derivative is not looped.

    In jaxlib 0.10 a batched call waits for the pool of threads in which it runs, so as many of them at once
    as there are cores never return. On matrices this small the loop is as fast.
    """
    loop = jax.custom_batching.sequential_vmap(lambda *arguments: function(*arguments))
    looped = jax.custom_jvp(lambda *arguments: loop(*arguments))
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return lambda *arguments: (looped if jax.default_backend() == "cpu" else function)(*arguments)


@jax.custom_batching.custom_vmap
def everywhere(flag: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """`flag`, or under `vmap` whether it holds in the whole batch.

    A `cond` on a flag that differs within a batch runs both branches. On this one it runs one of them.
    """
    return flag


@everywhere.def_vmap
def _everywhere_vmap(_: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return everywhere(flag.all(axis=0) if batched[0] else flag), False


@jax.custom_jvp
def solve_definite(matrix: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve matrix · x = right, from the lower triangle of a positive definite matrix."""

    def solve(matrix: Array, right: Array) -> Array:
        return cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), right)

    return one_by_one(solve)(matrix, right)


@solve_definite.defjvp
def _solve_definite_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    matrix, right = primals
    solution = solve_definite(matrix, right)
    inverse = solve_definite(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    change = jnp.tril(tangents[0]) + jnp.tril(tangents[0], -1).T
    return solution, inverse @ (tangents[1] - change @ solution)


@jax.custom_jvp
def pseudo_inverse(matrix: Float[Array, "n n"], cutoff: Array) -> tuple[Float[Array, "n n"], Array]:
    """The pseudo-inverse and rank of a symmetric matrix, whose eigenvalues up to `cutoff` count as zero.

    The derivative is that at a constant rank (Golub and Pereyra, 1973), which bears repeated eigenvalues.
    """
    values, vectors = one_by_one(jnp.linalg.eigh)(matrix)
    kept = values > cutoff
    return vectors / jnp.where(kept, values, jnp.inf) @ vectors.T, kept.sum().astype(values.dtype)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    matrix, cutoff = primals
    inverse, rank = pseudo_inverse(matrix, cutoff)
    change = (tangents[0] + tangents[0].T) / 2
    null_space = jnp.eye(len(matrix), dtype=matrix.dtype) - matrix @ inverse
    turn = inverse @ inverse @ change @ jnp.where(rank < len(matrix), null_space, 0)
    return (inverse, rank), (turn + turn.T - inverse @ change @ inverse, jnp.zeros_like(rank))


def matvec(matrix: Float[Array, "... m n"], vector: Float[Array, "... n"]) -> Float[Array, "... m"]:
    """A matrix times a vector, broadcast over the leading axes."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def matmul(left: Float[Array, "... m k"], right: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    """A product of matrices, broadcast over the leading axes."""
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def sandwich(outer: Float[Array, "... m n"], inner: Float[Array, "... n n"]) -> Float[Array, "... m m"]:
    """outer · inner · outer', made exactly symmetric so that no error builds up over a scan."""
    return symmetric(matmul(matmul(outer, inner), outer.mT))


def symmetric(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The mean of a matrix and its transpose."""
    return matrix if matrix.shape[-1] == 1 else (matrix + matrix.mT) / 2


@jax.custom_jvp
def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse and the log determinant of I + PA, for P and A positive semi-definite.

    Such a matrix seldom needs its rows exchanged, and the search for a pivot costs as much as the
    rest. So on a CPU it is eliminated in order, and handed to LAPACK only if a pivot comes out small.
    On a GPU that loop and that branch would each return to the host, so its library does it all.
    """
    if len(matrix) == 1:
        inverse, pivots = 1 / matrix, matrix[0]
    elif len(matrix) == 2:
        (a, b), (c, d) = matrix
        pivots = (a * d - b * c)[None]
        inverse = jnp.where(jnp.eye(2, dtype=bool), matrix[::-1, ::-1], -matrix) / pivots
    elif len(matrix) <= _LARGEST_ELEMENTWISE:
        inverse, pivots = lax.platform_dependent(matrix, cpu=_invert_on_cpu, default=_lapack)
    else:
        inverse, pivots = _lapack(matrix)
    return inverse, jnp.log(jnp.abs(pivots)).sum()


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, log_determinant = invert(*primals)
    relative = matmul(inverse, *tangents)
    return (inverse, log_determinant), (-matmul(relative, inverse), jnp.trace(relative))


def invert_elementwise(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """`invert` with no call to a library, for `one_kernel`, where the search for a pivot costs little."""
    if len(matrix) <= 2:
        return invert(matrix)
    index = jnp.arange(len(matrix), dtype=jnp.uint32)

    def eliminate(work: Array, column: Array) -> tuple[Array, Array]:
        entries = work[:, column]
        best = lax.argmax(jnp.where(index < column, -1, jnp.abs(entries)), 0, index.dtype)
        row = work[best] / entries[best]
        work -= entries[:, None] * row
        work = lax.dynamic_update_index_in_dim(work, work[column], best, 0)
        return lax.dynamic_update_index_in_dim(work, row, column, 0), entries[best]

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    work, pivots = lax.scan(eliminate, jnp.hstack([matrix, identity]), index)
    return work[:, len(matrix) :], jnp.log(jnp.abs(pivots)).sum()


def _invert_on_cpu(matrix: Array) -> tuple[Array, Array]:
    quick = _eliminate_in_order(matrix)
    return lax.cond(everywhere(quick[1].min() > 0.5), lambda: quick, lambda: one_by_one(_lapack)(matrix))


def _eliminate_in_order(matrix: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination in place: the inverse, and the pivots."""
    index = jnp.arange(len(matrix), dtype=jnp.uint32)

    def eliminate(work: Array, column: Array) -> tuple[Array, Array]:
        here, pivot = index == column, work[column, column]
        row = jnp.where(here, 1, work[column]) / pivot
        return jnp.where(here[:, None], row, jnp.where(here, 0, work) - work[:, column, None] * row), pivot

    return lax.scan(eliminate, matrix, index)


def _lapack(matrix: Array) -> tuple[Array, Array]:
    factors, _, order = lax.linalg.lu(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    half = solve_triangular(factors, identity[order], lower=True, unit_diagonal=True)
    return solve_triangular(factors, half), jnp.diagonal(factors)


def square_root(matrix: Float[Array, "n n"], unroll: bool = False) -> Float[Array, "n n"]:
    """A Cholesky factor that also takes a singular matrix, and adds no jitter to it."""
    negligible = jnp.finfo(matrix.dtype).eps ** 0.75 * jnp.diagonal(matrix)

    def peel(rest: Array, column: Array) -> tuple[Array, Array]:
        pivot = rest[column, column]
        live = pivot > negligible[column]
        root = jnp.where(live, rest[:, column] * lax.rsqrt(jnp.where(live, pivot, 1)), 0)
        return rest - jnp.outer(root, root), root

    return lax.scan(peel, matrix, jnp.arange(matrix.shape[0]), unroll=unroll)[1].T


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a positive definite matrix's Cholesky factor.

    LAPACK's solver starts threads even for a small matrix, and they spin against the other devices.
    """
    size, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if size > _LARGEST_UNTHREADED:
        return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)

    def eliminate(work: Array, column: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(work, column, keepdims=False)
        row *= lax.rsqrt(lax.dynamic_index_in_dim(row, column, keepdims=False))
        return work - row[:size, None] * row, row[size:]

    return lax.scan(eliminate, jnp.hstack([matrix, identity]), jnp.arange(size))[1]
