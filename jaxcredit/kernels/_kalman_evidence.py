"""From observed series to the evidence that they give about the state. `kalman` exports the kernels."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._scans import each_period
from jaxcredit.kernels._small_matrix import everywhere
from jaxcredit.kernels._state_space import Evidence, check_rank
from jaxcredit.kernels.arrays import Array

_FEWEST_WORTH_A_BRANCH = 8  # With fewer series, a test for complete data costs more than it saves.


def project(
    design: Float[Array, "*period series state"],
    constant: Float[Array, "period series"],
    slope: Float[Array, "period series"],
    curvature: Float[Array, "period series"],
) -> Evidence:
    """Sum the series' quadratics, constant + slope·s − curvature·s²/2, at s = design · state."""
    if design.ndim == 3:
        precision = (curvature[..., None] * design).mT @ design
    else:
        precision = jnp.einsum("...j,jab->...ab", curvature, design[:, :, None] * design[:, None])
    return Evidence(constant.sum(axis=1), jnp.einsum("...j,...ja->...a", slope, design), precision)


@kernel(shapes={"variance": "*period #series"})
@jax.jit
def collapse(
    observed: Float[Array, "period series"],
    design: Float[Array, "*period series state"],
    variance: Float[Array, "..."],
) -> Evidence:
    """Reduce Gaussian series with independent noise to the evidence that they give about the state.

    Args:
        observed: [period, series] The observations, less any intercept. NaN is missing.
        design: [series, state] The loadings of the series on the state, or [period, series, state]. With a
            period axis, those of a missing value are not used.
        variance: The noise variances, which are positive: one, [series] or [period, series].

    Returns:
        Each period's evidence, for the filter and the smoothers.
    """
    check_rank("collapse", "design", design, "series state")
    check_rank("collapse", "variance", variance, "series")
    variance = jnp.asarray(variance, jnp.result_type(observed, design, variance))
    if design.ndim == 2 and variance.ndim < 2 and len(design) >= _FEWEST_WORTH_A_BRANCH:
        # Without the checkpoints, a gradient would set aside room in each branch for the other's masks.
        branches = jax.checkpoint(_collapse_complete), jax.checkpoint(_collapse_incomplete)
        complete = everywhere(~jnp.isnan(observed.sum()))
        return lax.cond(complete, *branches, observed, design, jnp.broadcast_to(variance, len(design)))
    seen = ~jnp.isnan(observed)
    value = jnp.where(seen, observed, 0)
    # A variance that serves every period needs its logarithm only once.
    variance = _positive(variance, seen if variance.ndim == 2 else seen.any(axis=0))
    weight = jnp.where(seen, 1 / variance, 0)
    log_scale = jnp.where(seen, jnp.log(2 * math.pi * variance), 0)
    design = jnp.where(seen[..., None], design, 0) if design.ndim == 3 else design
    return project(design, -(log_scale + weight * value**2) / 2, weight * value, weight)


@kernel
@jax.jit
def collapse_correlated(
    observed: Float[Array, "period series"],
    design: Float[Array, "*period series state"],
    covariance: Float[Array, "*period series series"],
) -> Evidence:
    """Reduce Gaussian series with correlated noise to the evidence that they give about the state.

    Args:
        observed: [period, series] The observations, less any intercept. NaN is missing, in any pattern.
        design: [series, state] The loadings of the series on the state, or [period, series, state].
        covariance: [series, series] The covariance of the noise, or [period, series, series].

    Returns:
        Each period's evidence, for the filter and the smoothers. It is NaN in a period where the covariance
        of the observed series is not positive definite.
    """
    check_rank("collapse_correlated", "design", design, "series state")
    check_rank("collapse_correlated", "covariance", covariance, "series series")
    periods = len(observed)

    def by_period() -> Evidence:
        matrices = [jnp.broadcast_to(each, (periods, *each.shape[-2:])) for each in (design, covariance)]
        return each_period(one_period, observed, *matrices)

    def one_period(observed: Array, design: Array, covariance: Array) -> Evidence:
        seen = ~jnp.isnan(observed)
        white, log_determinant = whiten(seen, covariance, jnp.column_stack([observed, design]))
        value, design = white[:, 0], white[:, 1:]
        log_scale = seen.sum(dtype=value.dtype) * math.log(2 * math.pi) + log_determinant
        return Evidence(-(log_scale + value @ value) / 2, value @ design, design.T @ design)

    def at_once() -> Evidence:
        seen = jnp.ones(len(covariance), bool)
        white, log_determinant = whiten(seen, covariance, jnp.hstack([observed.T, design]))
        value, loading = white[:, :periods].T, white[:, periods:]
        log_scale = len(covariance) * math.log(2 * math.pi) + log_determinant
        precision = jnp.tile(loading.T @ loading, (periods, 1, 1))
        return Evidence(-(log_scale + jnp.vecdot(value, value)) / 2, value @ loading, precision)

    if design.ndim == 3 or covariance.ndim == 3:
        return by_period()
    # Without the checkpoint, a gradient would set aside room for every period's factor in either branch.
    return lax.cond(everywhere(~jnp.isnan(observed).any()), at_once, jax.checkpoint(by_period))


def whiten(seen: Array, covariance: Array, columns: Array) -> tuple[Array, Array]:
    """Divide by the Cholesky factor of the seen rows' covariance, and give its log determinant.

    The other rows become zero, whatever they and their covariances held.
    """
    identity = jnp.eye(len(seen), dtype=covariance.dtype)
    root = jnp.linalg.cholesky(jnp.where(seen & seen[:, None], covariance, identity))
    white = solve_triangular(root, jnp.where(seen[:, None], columns, 0), lower=True)
    return white, 2 * jnp.log(jnp.diagonal(root)).sum()


def _positive(variance: Array, used: Array) -> Array:
    variance = jnp.where(used, variance, 1)
    return jnp.where(variance > 0, variance, jnp.nan)


def _collapse_complete(observed: Array, design: Array, variance: Array) -> Evidence:
    """Every period has the same precision."""
    variance = _positive(variance, True)
    weighted = design / variance[:, None]
    constant = -(jnp.log(2 * math.pi * variance).sum() + observed**2 @ (1 / variance)) / 2
    return Evidence(constant, observed @ weighted, jnp.tile(design.T @ weighted, (len(observed), 1, 1)))


def _collapse_incomplete(observed: Array, design: Array, variance: Array) -> Evidence:
    """A series adds the same precision whenever it is seen."""
    seen = ~jnp.isnan(observed)
    value, count = jnp.where(seen, observed, 0), seen.astype(observed.dtype)
    variance = _positive(variance, seen.any(axis=0))
    weighted = design / variance[:, None]
    constant = -(count @ jnp.log(2 * math.pi * variance) + value**2 @ (1 / variance)) / 2
    return Evidence(
        constant, value @ weighted, jnp.tensordot(count, weighted[:, :, None] * design[:, None], 1)
    )
