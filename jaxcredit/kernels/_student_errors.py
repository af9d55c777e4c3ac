"""Student's errors as a scale mixture: each period's are normal, divided by the root of one gamma number."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxcredit.kernels._noise import as_normal, gamma_tries, uniforms
from jaxcredit.kernels._small_matrix import inverse_root, matmul
from jaxcredit.kernels.arrays import Array

_CANDIDATES = 4
# Of 1 / degrees, times the root of the number of errors. Each sweep takes a size between these, since a
# posterior that presses on a limit is far narrower.
_SHORTEST_STEP, _LONGEST_STEP = 0.05, 2.0


class Tails(NamedTuple):
    """The state of the mixture."""

    degrees: Array  # (): of freedom
    live: Array  # (period,): the root of each period's gamma number, and 0 where it has no equation


def squared_distances(cov: Array, errors: Array) -> Array:
    """Mahalanobis's, for errors as (series, period)."""
    return jnp.sum(matmul(inverse_root(cov), errors) ** 2, axis=0)


def draw_live(key: Array, degrees: Array, squares: Array, series: int, has_equation: Array) -> Array:
    """`Tails.live` given each period's squared distance.

    The gamma numbers have one shape, so the periods share a pool of tries. Under 3% of those fail.
    """
    periods, shape = len(squares), (degrees + series) / 2
    # Single precision is ample here, and its logarithm is vectorised.
    (variates,) = uniforms(key, jnp.float32, (2, periods + periods // 16 + 32))
    tries, accepted = gamma_tries(shape.astype(jnp.float32), variates)
    places = jnp.where(accepted, jnp.cumsum(accepted, dtype=jnp.int32) - 1, periods)
    gamma = (shape - 1 / 3) * jnp.ones(periods, jnp.float32).at[places].set(tries, mode="drop")
    return has_equation * jnp.sqrt(2 * gamma / (degrees + squares))


def draw_degrees(
    key: Array,
    degrees: Array,
    limits: Array,
    cov: Array,
    cov_prior: tuple[Array, Array],
    squares: Array,
    has_equation: Array,
) -> tuple[Array, Array]:
    """Move the degrees of freedom and the size of the scale matrix, with the mixture integrated out.

    The steps are in 1 / degrees, which the data fix about as closely for light tails as for heavy ones.
    Heavier tails go with a smaller matrix, so the candidates lie along that ridge. They and the present
    value are exchangeable, so one is chosen by its density (Tjelmeland).

    Args:
        key: A random key.
        degrees: The present degrees of freedom.
        limits: The ends of their log-uniform prior. If those are equal, only the matrix moves.
        cov: The scale matrix, as (series, series).
        cov_prior: The degrees of freedom of its inverse-Wishart prior, and the diagonal of its scale.
        squares: Each period's squared distance under `cov`.
        has_equation: 1 where a period counts, and 0 elsewhere.

    Returns:
        The next degrees of freedom, and the factor by which to multiply the matrix.
    """
    series, periods = len(cov), has_equation.sum()
    variates, size, choice = uniforms(key, cov.dtype, (2, 1 + _CANDIDATES), (), ())
    normal = as_normal(variates)
    steps = (normal - normal[:, :1]) / jnp.sqrt(series * periods)
    step = _SHORTEST_STEP * (_LONGEST_STEP / _SHORTEST_STEP) ** size * (limits[0] < limits[1])
    candidates = degrees / (1 + degrees * step * steps[0])
    log_factors = 1 / degrees - 1 / candidates + steps[1]
    factors = jnp.exp(log_factors)

    spreads = jnp.log1p((squares / (factors * candidates)[:, None]).astype(jnp.float32)).astype(cov.dtype)
    constant = gammaln((candidates + series) / 2) - gammaln(candidates / 2)
    constant -= series / 2 * (jnp.log(candidates) + log_factors)
    loglik = periods * constant - (candidates + series) / 2 * jnp.sum(spreads * has_equation, axis=1)
    freedom, scale = cov_prior
    trace = jnp.sum(inverse_root(cov) ** 2 * scale)
    densities = loglik + jnp.log(candidates) - (series * freedom * log_factors + trace / factors) / 2
    densities = jnp.where((candidates >= limits[0]) & (candidates <= limits[1]), densities, -jnp.inf)
    chances = jnp.cumsum(jnp.exp(densities - densities.max()))
    chosen = jnp.sum(chances < choice * chances[-1])
    return candidates[chosen], factors[chosen]
