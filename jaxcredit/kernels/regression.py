"""Linear regression under inequality constraints: by least squares, and by Gibbs sampling.

The prior is flat within the walls, and 1/σ² on the noise variance, so no result depends on the units.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.qp import QpSolution, QuadraticProgram, solve_qp
from jaxcredit.kernels.truncated_mvn import (
    Walls,
    Whitened,
    central_point,
    gibbs_sweep,
    interior_point,
    whiten,
)

__all__ = [
    "GPrior",
    "Regression",
    "RegressionPosterior",
    "constrained_least_squares",
    "posterior_centre",
    "regression_posterior",
    "regression_step",
    "sample_regression",
    "summarise_regression",
]


class Regression(NamedTuple):
    """X'X; X'e and e'e for the errors e at `origin`; and the number of independent errors.

    Sums of squares are the more accurate the nearer `origin` is to the fit.
    """

    origin: Float[Array, " n"]
    gram: Float[Array, "n n"]
    cross: Float[Array, " n"]
    squares: Float[Array, ""]
    count: Float[Array, ""]


class GPrior(NamedTuple):
    """A normal prior with covariance (X'X)⁻¹ / weight, within the walls."""

    mean: Float[Array, " n"]
    weight: Float[Array, ""]


class RegressionPosterior(NamedTuple):
    """`law` is the likelihood at the noise variance `variance`, in whose units the rest are."""

    law: Whitened
    variance: Float[Array, ""]
    count: Float[Array, ""]
    prior_weight: Float[Array, ""]
    prior_slope: Float[Array, " n"]


def summarise_regression(design: Float[Array, "case n"], response: Float[Array, " case"]) -> Regression:
    """About the unconstrained least-squares fit."""
    size = jnp.linalg.norm(design, axis=0)
    size = jnp.where(size > 0, size, 1)
    origin = jnp.linalg.lstsq(design / size, response)[0] / size
    errors = response - design @ origin
    return Regression(
        origin, design.T @ design, errors @ design, errors @ errors, jnp.sum(jnp.ones_like(errors))
    )


def constrained_least_squares(regression: Regression, walls: Walls) -> QpSolution:
    """`x` holds the coefficients."""
    slack = walls.bound - walls.rows @ regression.origin
    below = jnp.full_like(slack, -jnp.inf)
    found = solve_qp(QuadraticProgram(regression.gram, -regression.cross, walls.rows, below, slack))
    return found._replace(x=regression.origin + found.x)


def posterior_centre(regression: Regression, walls: Walls, start: Float[Array, " n"]) -> Float[Array, " n"]:
    """The `central_point` at its own noise variance, from a `start` that is strictly inside."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, _, steps = state
        variance, slope = _at(regression, before)
        after = central_point(regression.gram / variance, slope, walls, before)
        return after, _at(regression, after)[0] / variance, steps + 1

    first = (start, jnp.zeros((), start.dtype), 0)
    return lax.while_loop(lambda state: (jnp.abs(state[1] - 1) > 1e-3) & (state[2] < 200), step, first)[0]


def regression_posterior(
    regression: Regression, walls: Walls, centre: Float[Array, " n"], prior: GPrior | None = None
) -> RegressionPosterior:
    """For `regression_step`. The coefficients at a position are `law.origin + position @ law.basis`."""
    variance, slope = _at(regression, centre)
    law = whiten(regression.gram / variance, slope, walls, centre)
    mean, weight = GPrior(centre, 0 * variance) if prior is None else prior
    pull = weight * law.basis @ regression.gram @ (mean - centre)
    return RegressionPosterior(law, variance, regression.count, weight * variance, pull)


def regression_step(
    key: Array, posterior: RegressionPosterior, position: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Draw the noise variance, and then the whitened coefficients. Returns those, and the variance."""
    law, (first, second) = posterior.law, jax.random.split(key)
    squares = posterior.count + position @ (position @ law.precision - 2 * law.slope)
    squares = jnp.maximum(squares, posterior.count * jnp.finfo(position.dtype).eps)
    weight = 2 * jax.random.gamma(first, posterior.count / 2, dtype=position.dtype) / squares
    given = law._replace(
        precision=(weight + posterior.prior_weight) * law.precision,
        slope=weight * law.slope + posterior.prior_slope,
    )
    return gibbs_sweep(second, given, position), posterior.variance / weight


@partial(jax.jit, static_argnames=("draws", "warmup"))
def sample_regression(
    key: Array,
    regression: Regression,
    walls: Walls,
    draws: int,
    warmup: int = 100,
    prior: GPrior | None = None,
) -> tuple[Float[Array, "draws n"], Float[Array, " draws"]]:
    """One chain of coefficients and noise variances. It is NaN if the walls leave no room."""
    # The constrained fit lies on a wall, where no sweep could start.
    best, diagonal = constrained_least_squares(regression, walls).x, jnp.diagonal(regression.gram)
    scale = jnp.sqrt(_at(regression, best)[0] / jnp.where(diagonal > 0, diagonal, diagonal.max()))
    centre = posterior_centre(regression, walls, interior_point(walls, best, scale))
    posterior = regression_posterior(regression, walls, centre, prior)

    def step(position: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
        drawn = regression_step(key, posterior, position)
        return drawn[0], drawn

    positions, variances = lax.scan(step, jnp.zeros_like(centre), jax.random.split(key, warmup + draws))[1]
    return centre + positions[warmup:] @ posterior.law.basis, variances[warmup:]


def _at(regression: Regression, x: Array) -> tuple[Array, Array]:
    """The mean squared error at x, and the log-likelihood's gradient at that variance.

    The rounding error of the sum of squares is added to it: an exact fit would have no proper posterior.
    """
    move, diagonal, eps = x - regression.origin, jnp.diagonal(regression.gram), jnp.finfo(x.dtype).eps
    cross = regression.cross - regression.gram @ move
    squares = regression.squares - move @ (regression.cross + cross)
    variance = (jnp.maximum(squares, 0) + 64 * eps * diagonal @ (x**2 + move**2)) / regression.count
    return variance, cross / variance
