"""Markov chains: seen through their shares, and moved by a factor. A matrix's rows are the class left."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._reach import reachable
from jaxcredit.kernels._small_matrix import pseudo_inverse
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.basel import vasicek_conditional_pd
from jaxcredit.kernels.regression import Regression
from jaxcredit.kernels.truncated_mvn import Walls

__all__ = [
    "Pattern",
    "absorption_times",
    "conditional_matrix",
    "pattern_walls",
    "share_covariance",
    "share_path",
    "share_regression",
]

_ROUNDING = 1e-15  # A smaller probability opens no path.


class Pattern(NamedTuple):
    """The transition matrices `base + Σ coefficient × move`.

    Attributes:
        base: [class, class] The matrix at coefficients of 0.
        moves: [n, class, class] What a unit of each coefficient adds. Its rows sum to 0.
    """

    base: Float[Array, "class class"]
    moves: Float[Array, "n class class"]


@kernel
def pattern_walls(pattern: Pattern) -> Walls:
    """The constraints on a pattern's coefficients, that no entry of the matrix be negative.

    Args:
        pattern: The pattern.

    Returns:
        A wall for each entry, row by row.
    """
    return Walls(-pattern.moves.reshape(-1, pattern.base.size).T, pattern.base.ravel())


@kernel
def share_covariance(
    shares: Float[Array, " class"], matrix: Float[Array, "class class"]
) -> Float[Array, "class class"]:
    """The covariance of the next period's shares, if equal loans move independently.

    Args:
        shares: [class] The present shares, which sum to 1.
        matrix: [class, class] The transition matrix.

    Returns:
        [class, class] The covariance, times the number of loans.
    """
    together = matrix.T * shares @ matrix * (1 - jnp.eye(len(shares), dtype=shares.dtype))
    # The rows sum to zero. Taking the diagonal from that loses no digits when few loans move.
    return jnp.diag(together.sum(axis=1)) - together


@kernel
def share_regression(
    before: Float[Array, "period class"],
    after: Float[Array, "period class"],
    pattern: Pattern,
    origin: Float[Array, " n"],
    multinomial: bool,
) -> Regression:
    """Write `after = before · matrix + error` as a regression on a pattern's coefficients.

    Args:
        before: [period, class] The shares at the start of each period. Rows of zeros are padding.
        after: [period, class] Those at its end.
        pattern: The matrices allowed.
        origin: [n] Coefficients near the fit, about which the errors are summed.
        multinomial: Whether to weight the errors by the `share_covariance` of the matrix at `origin`.

    Returns:
        The regression's sufficient statistics.
    """
    matrix, classes = pattern.base + jnp.tensordot(origin, pattern.moves, 1), before.shape[1]
    if multinomial:
        weights, ranks = jax.vmap(lambda shares: error_weights(share_covariance(shares, matrix)))(before)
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


@kernel
def share_path(
    shares: Float[Array, " class"],
    matrix: Float[Array, "class class"],
    shocks: Float[Array, "period class class"],
    multinomial: bool,
) -> Float[Array, "period class"]:
    """Simulate the shares of the periods to come.

    Args:
        shares: [class] The present shares.
        matrix: [class, class] The transition matrix.
        shocks: [period, class, class] Independent normals, times the noise's standard deviation.
        multinomial: Whether the errors have the `share_covariance`, or else one variance for all classes.

    Returns:
        [period, class] The shares. The noise grows as the root of a share or a probability, so where one is 0
        the derivative by it leaves the noise out.
    """
    root = _root(matrix)

    def step(shares: Array, shock: Array) -> tuple[Array, Array]:
        if multinomial:
            error = _root(shares) @ (root * shock - matrix * jnp.sum(root * shock, axis=1, keepdims=True))
        else:
            error = shock[0] - shock[0].mean()
        shares = jnp.maximum(shares @ matrix + error, 0)
        return shares / shares.sum(), shares / shares.sum()

    return lax.scan(step, shares, shocks)[1]


@kernel
def absorption_times(
    matrix: Float[Array, "class class"], absorbing: Bool[Array, " class"]
) -> Float[Array, " class"]:
    """The mean number of periods until an absorbing class, such as default, is reached.

    The classes are eliminated one at a time with no subtraction, so a rare exit keeps its digits.

    Args:
        matrix: [class, class] The transition matrix. Its diagonal is taken as what the rest of each row
            leaves of 1.
        absorbing: [class] The classes at which the count stops.

    Returns:
        [class] The mean time from each class. It is infinite if an absorbing class may never be reached.
    """
    classes = jnp.arange(len(matrix))
    reach = reachable(~(matrix <= _ROUNDING) & ~absorbing[:, None])
    trapped = ~jnp.any(reach & absorbing, axis=1)
    endless = jnp.any(reach & trapped, axis=1)
    passing = ~absorbing & ~endless

    def eliminate(state: tuple[Array, Array], one: Array) -> tuple[tuple[Array, Array], None]:
        """Let every move into this class go straight on to where it is left for, and add the stay."""
        moves, times = state
        here = classes == one
        exits = jnp.where(here, 0, moves[one])
        leaving = jnp.where(jnp.asarray(passing)[one], exits.sum(), 1)
        onward, stay = exits / leaving, times[one] / leaving
        others = jnp.where(here, 0, moves) + jnp.outer(moves[:, one], onward)
        times = jnp.where(here, stay, times + moves[:, one] * stay)
        return (jnp.where(here[:, None], onward, others), times), None

    start = (jnp.where(passing[:, None], matrix, 0), passing.astype(matrix.dtype))
    (_, times), _ = lax.scan(eliminate, start, classes)
    return jnp.where(endless, jnp.inf, times)


def _root(values: Array) -> Array:
    """The square root, which is 0 with a derivative of 0 for what is not positive."""
    return jnp.where(values <= 0, 0, jnp.sqrt(jnp.where(values <= 0, 1, values)))


def error_weights(covariance: Array) -> tuple[Array, Array]:
    """A generalised inverse and the rank, judged on the correlations so that a small class still counts."""
    variance = jnp.diagonal(covariance)
    unit = jnp.where(variance > 0, lax.rsqrt(jnp.where(variance > 0, variance, 1)), 0)
    units = jnp.outer(unit, unit)
    inverse, rank = pseudo_inverse(units * covariance, jnp.finfo(unit.dtype).eps ** 0.75)
    return units * inverse, rank


@kernel
@jax.jit
def conditional_matrix(
    matrix: Float[Array, "row class"],
    correlation: Float[Array, ""] | float,
    factor: Float[Array, "..."] | float,
) -> Float[Array, "... row class"]:
    """The migration matrix given the systematic factor, when one asset value decides each move.

    P(class j or worse) = Φ((Φ⁻¹(the matrix's chance of j or worse) + √ρ · factor) / √(1 − ρ))

    Args:
        matrix: [row, class] The long-run chances, with the columns from best to worst. Each row is scaled to
            sum to 1. One with a negative entry, or whose sum is off by over 0.01, gives NaN.
        correlation: The correlation ρ of any two obligors' asset values, in [0, 1).
        factor: Standard normal factors, in any shape. Higher means more downgrades and defaults.

    Returns:
        [..., row, class] A matrix for each factor. Their mean over the factor is `matrix`, and a move with no
        chance keeps none. Derivatives at a correlation of 0 are those of `vasicek_conditional_pd`.
    """
    total = matrix.sum(axis=1, keepdims=True)
    is_valid = (matrix.min(axis=1, keepdims=True) >= -1e-9) & (jnp.abs(total - 1) <= 0.01)
    chances = jnp.where(matrix < 0, 0, matrix) / total
    better = jnp.cumsum(chances[:, :-1], axis=1)
    worse = lax.cumsum(chances[:, 1:], axis=1, reverse=True)
    # Each boundary between two classes is found from its nearer end, where a rare move keeps its digits.
    is_low = worse <= better
    side = jnp.where(is_low, 1, -1).astype(chances.dtype)
    factor = jnp.asarray(factor, chances.dtype)[..., None, None]
    beyond = vasicek_conditional_pd(jnp.where(is_low, worse, better), correlation, side * factor)
    outside = jnp.zeros((*beyond.shape[:-1], 1), beyond.dtype)
    given = -jnp.diff(side * beyond, axis=-1, prepend=outside, append=outside)
    given += jnp.diff(is_low.astype(given.dtype), axis=1, prepend=0, append=1)
    is_valid &= (correlation >= 0) & (correlation < 1)
    return nan_unless(is_valid, jnp.where(given < 0, 0, given))
