"""What the sizes of the shares' errors say about a transition matrix.

The shares' path shows only the net flow between two classes. Their errors grow with the gross flow.
"""

import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels._lognormal_regression import Proportional
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.markov import Pattern, error_weights, share_covariance


def share_moments(
    before: Array, after: Array, pattern: Pattern, origin: Array, variance: Array
) -> Proportional:
    """The products of each period's errors, as observations of `share_covariance` times a factor.

    That covariance is Σ shares[i] · matrix[i, j] · u u', where u is class j's unit vector less row i. With u
    and the weights held at `origin`, it is linear in the coefficients. At `origin`, the result has the slope
    and the expected curvature of the errors' normal log-likelihood.

    Args:
        before: The shares at the start of each period, as (period, class). Rows of zeros are padding.
        after: Those at its end.
        pattern: The matrices allowed.
        origin: Coefficients near the fit.
        variance: The noise variance at which the factor is 1.
    """
    matrix, classes = pattern.base + jnp.tensordot(origin, pattern.moves, 1), before.shape[1]
    surprises = (jnp.eye(classes, dtype=matrix.dtype) - matrix[:, None]).reshape(-1, classes)

    def add(sums: Proportional, period: tuple[Array, Array]) -> tuple[Proportional, None]:
        shares, errors = period
        weighted = surprises @ error_weights(share_covariance(shares, matrix))[0]
        sizes = jnp.repeat(shares, classes)
        cross = sizes * (weighted @ errors) ** 2 / variance
        gram = jnp.outer(sizes, sizes) * (weighted @ surprises.T) ** 2
        return Proportional(sums.cross + cross / 2, sums.gram + gram / 2), None

    nothing = Proportional(jnp.zeros(matrix.size, matrix.dtype), jnp.zeros((matrix.size,) * 2, matrix.dtype))
    by_entry, _ = lax.scan(add, nothing, (before, after - before @ matrix))
    entries = jnp.concatenate([pattern.base[None], pattern.moves]).reshape(-1, matrix.size)
    return Proportional(entries @ by_entry.cross, entries @ by_entry.gram @ entries.T)
