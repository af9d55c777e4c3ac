"""Markov chains seen through their shares. A matrix's rows are the class left."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.regression import Regression
from jaxcredit.kernels.truncated_mvn import Walls

__all__ = [
    "Pattern",
    "absorption_times",
    "pattern_walls",
    "share_covariance",
    "share_path",
    "share_regression",
]


class Pattern(NamedTuple):
    """The matrices `base + Σ coefficient × move`. A move's rows sum to 0, so every such matrix's sum to 1."""

    base: Float[Array, "class class"]
    moves: Float[Array, "n class class"]


def pattern_walls(pattern: Pattern) -> Walls:
    """No entry is negative."""
    return Walls(-pattern.moves.reshape(-1, pattern.base.size).T, pattern.base.ravel())


def share_covariance(
    shares: Float[Array, " class"], matrix: Float[Array, "class class"]
) -> Float[Array, "class class"]:
    """That of the next shares, times the number of loans, if these are equal and move independently."""
    together = matrix.T * shares @ matrix * (1 - jnp.eye(len(shares), dtype=shares.dtype))
    # The rows sum to zero. Taking the diagonal from that loses no digits when few loans move.
    return jnp.diag(together.sum(axis=1)) - together


def share_regression(
    before: Float[Array, "period class"],
    after: Float[Array, "period class"],
    pattern: Pattern,
    origin: Float[Array, " n"],
    multinomial: bool,
) -> Regression:
    """`after = before · matrix + error`, as a regression on the coefficients. Rows of zeros are padding.

    With `multinomial`, the errors are weighted by the `share_covariance` of the matrix at `origin`.
    """
    matrix, classes = pattern.base + jnp.tensordot(origin, pattern.moves, 1), before.shape[1]
    if multinomial:
        weights, ranks = jax.vmap(lambda shares: _inverse(share_covariance(shares, matrix)))(before)
    else:
        weights = jnp.broadcast_to(jnp.eye(classes, dtype=before.dtype), (len(before), classes, classes))
        ranks = (classes - 1) * before.any(axis=1)
    errors, moves = after - before @ matrix, pattern.moves.reshape(-1, classes**2)
    weighted = jnp.einsum("tjm,tm->tj", weights, errors)
    gram = jnp.einsum("til,tjm->ijlm", before[:, :, None] * before[:, None], weights).reshape(classes**2, -1)
    cross = moves @ (before.T @ weighted).ravel()
    return Regression(
        origin, moves @ gram @ moves.T, cross, jnp.sum(errors * weighted), ranks.sum().astype(before.dtype)
    )


def share_path(
    shares: Float[Array, " class"],
    matrix: Float[Array, "class class"],
    shocks: Float[Array, "period class class"],
    multinomial: bool,
) -> Float[Array, "period class"]:
    """The shares in the periods to come. `shocks` are independent normals, times the noise's deviation."""
    root = jnp.sqrt(jnp.maximum(matrix, 0))

    def step(shares: Array, shock: Array) -> tuple[Array, Array]:
        if multinomial:
            error = jnp.sqrt(shares) @ (root * shock - matrix * jnp.sum(root * shock, axis=1, keepdims=True))
        else:
            error = shock[0] - shock[0].mean()
        shares = jnp.maximum(shares @ matrix + error, 0)
        return shares / shares.sum(), shares / shares.sum()

    return lax.scan(step, shares, shocks)[1]


def absorption_times(
    matrix: Float[Array, "class class"], absorbing: Bool[Array, " class"]
) -> Float[Array, " class"]:
    """The mean number of periods until an `absorbing` class is reached; infinite if it may never be."""

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        times, power = state
        return times + power @ times, power @ power

    live = (~absorbing).astype(matrix.dtype)
    # Any further, and rounding alone would empty a class that is never left.
    doublings = jnp.finfo(matrix.dtype).nmant - 10
    times, power = lax.fori_loop(0, doublings, double, (live, live[:, None] * matrix * live))
    return jnp.where(power.sum(axis=1) < 1e-9, times, jnp.inf)


def _inverse(covariance: Array) -> tuple[Array, Array]:
    """A generalised inverse and the rank, judged on the correlations so that a small class still counts."""
    variance = jnp.diagonal(covariance)
    unit = jnp.where(variance > 0, lax.rsqrt(variance), 0)
    values, vectors = jnp.linalg.eigh(unit[:, None] * covariance * unit)
    kept, vectors = values > jnp.finfo(values.dtype).eps ** 0.75, unit[:, None] * vectors
    return vectors * jnp.where(kept, 1 / values, 0) @ vectors.T, kept.sum()
