"""Gibbs sampling of a multivariate normal within walls, after Rodriguez-Yam, Davis and Scharf.

There may be more walls than dimensions, and they may be collinear. The sampler sweeps whitened
coordinates. The whitening counts the walls' curvature as well as the normal's: where the walls bind, the
normal's alone leaves a thin, slanting region that a sweep can hardly cross.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

from jaxcredit.kernels._bisection import bisect
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.qp import QuadraticProgram, solve_qp
from jaxcredit.kernels.truncated_normal import open_uniform, truncated_normal_quantile

__all__ = [
    "Walls",
    "Whitened",
    "central_point",
    "gibbs_sweep",
    "interior_point",
    "sample_truncated_mvn",
    "whiten",
]


class Walls(NamedTuple):
    """The region `rows · x ≤ bound`."""

    rows: Float[Array, "wall n"]
    bound: Float[Array, " wall"]


class Whitened(NamedTuple):
    """Coordinates z with x = origin + z·basis, and a log density of slope·z − ½ z'·precision·z.

    Every z shorter than 1 is strictly within the walls.
    """

    origin: Float[Array, " n"]
    basis: Float[Array, "n n"]
    precision: Float[Array, "n n"]
    slope: Float[Array, " n"]
    approach: Float[Array, "n wall"]  # how fast each coordinate uses up the slack
    slack: Float[Array, " wall"]
    reach: Float[Array, "n 2 wall"]  # how far down and up a unit of slack lets it go


def interior_point(walls: Walls, near: Float[Array, " n"], scale: Float[Array, " n"]) -> Float[Array, " n"]:
    """A point close to `near` that is up to one `scale` from every wall. NaN if there is no room."""
    rows, ones = walls.rows * scale, jnp.ones_like(near)
    slack = _slack(walls, near)
    # The last variable is the margin, which is pulled hard towards 1.
    pull = jnp.finfo(near.dtype).eps ** -0.4
    problem = QuadraticProgram(
        jnp.diag(jnp.append(ones, pull)),
        jnp.append(0 * ones, -pull),
        jnp.column_stack([rows, jnp.linalg.norm(rows, axis=1)]),
        jnp.full_like(slack, -jnp.inf),
        slack,
    )
    point = near + scale * solve_qp(problem).x[:-1]
    return jnp.where(jnp.all(_slack(walls, point) > 0), point, jnp.nan)


def central_point(
    precision: Float[Array, "n n"], slope: Float[Array, " n"], walls: Walls, start: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The peak of the density times every wall's slack. Unlike the mode, it is near the mean.

    `start` is strictly inside, and `slope` is the gradient of the log density there.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, steps = state
        slack, here = _slack(walls, x), slope - precision @ (x - start)
        gradient = here - (1 / slack) @ walls.rows
        move = cho_solve((_root(precision, walls, slack), True), gradient)
        used, rise, curvature = walls.rows @ move / slack, move @ here, move @ precision @ move
        length = bisect(
            lambda length: length * curvature - rise + jnp.sum(used / (1 - length * used)),
            jnp.zeros_like(rise),
            0.99 / jnp.max(used, initial=0.1),
        )
        return x + length * move, move @ gradient, steps + 1

    first = (start, jnp.full((), jnp.inf, start.dtype), 0)
    return lax.while_loop(lambda state: (state[1] > 1e-6) & (state[2] < 200), step, first)[0]


def whiten(
    precision: Float[Array, "n n"], slope: Float[Array, " n"], walls: Walls, origin: Float[Array, " n"]
) -> Whitened:
    """`origin` is best a `central_point`, and `slope` is the gradient of the log density there.

    `precision` may be singular if the walls enclose the directions that it leaves free.
    """
    slack, identity = _slack(walls, origin), jnp.eye(len(origin), dtype=origin.dtype)
    basis = solve_triangular(_root(precision, walls, slack), identity, lower=True)
    white = basis @ precision @ basis.T
    # A flat direction becomes a normal too wide to tell from flat.
    floor = jnp.finfo(origin.dtype).eps ** 0.6
    white += jnp.diag(jnp.maximum(floor - jnp.diagonal(white), 0))
    approach = basis @ walls.rows.T
    sides = jnp.stack([-approach, approach], axis=1)
    return Whitened(
        origin, basis, white, basis @ slope, approach, slack, jnp.where(sides > 0, 1 / sides, jnp.inf)
    )


def gibbs_sweep(key: Array, law: Whitened, position: Float[Array, " n"]) -> Float[Array, " n"]:
    """Draw each whitened coordinate in turn, given the others."""
    sd = lax.rsqrt(jnp.diagonal(law.precision))

    def draw(state: tuple[Array, Array], each: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (slack, gradient), (index, chance, sd, approach, reach, coupling) = state, each
        lowest, highest = _least(jnp.where(slack > 0, slack, 0) * reach)
        peak = gradient[index] * sd
        move = sd * (peak + truncated_normal_quantile(chance, -lowest / sd - peak, highest / sd - peak))
        move = jnp.clip(move, -lowest, highest)
        return (slack - move * approach, gradient - move * coupling), move

    chances = open_uniform(key, position.shape, position.dtype)
    start = (law.slack - position @ law.approach, law.slope - position @ law.precision)
    coordinates = (
        jnp.arange(len(position), dtype=jnp.uint32),
        chances,
        sd,
        law.approach,
        law.reach,
        law.precision,
    )
    return position + lax.scan(draw, start, coordinates)[1]


@partial(jax.jit, static_argnames=("draws", "warmup"))
def sample_truncated_mvn(
    key: Array,
    mean: Float[Array, " n"],
    covariance: Float[Array, "n n"],
    walls: Walls,
    draws: int,
    warmup: int = 100,
) -> Float[Array, "draws n"]:
    """One chain, which finds its own start. It is NaN if the walls leave no room."""
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    precision = cho_solve((jnp.linalg.cholesky(covariance), True), identity)
    start = interior_point(walls, mean, jnp.sqrt(jnp.diagonal(covariance)))
    origin = central_point(precision, precision @ (mean - start), walls, start)
    law = whiten(precision, precision @ (mean - origin), walls, origin)

    def step(position: Array, key: Array) -> tuple[Array, Array]:
        position = gibbs_sweep(key, law, position)
        return position, position

    positions = lax.scan(step, jnp.zeros_like(mean), jax.random.split(key, warmup + draws))[1]
    return origin + positions[warmup:] @ law.basis


def _least(rooms: Array) -> Array:
    """The minimum of numbers that are not negative, passing over NaN.

    Their bits are in the same order as they are, and integers are compared many at a time.
    """
    bits = jnp.dtype(f"uint{jnp.finfo(rooms.dtype).bits}")
    infinity = np.array(np.inf, rooms.dtype).view(bits)
    least = lax.reduce(lax.bitcast_convert_type(rooms, bits), infinity, lax.min, (rooms.ndim - 1,))
    return lax.bitcast_convert_type(least, rooms.dtype)


def _slack(walls: Walls, x: Array) -> Array:
    """A row of zeros that holds is no wall."""
    idle = ~walls.rows.any(axis=1) & (walls.bound >= 0)
    return jnp.where(idle, jnp.inf, walls.bound - walls.rows @ x)


def _root(precision: Array, walls: Walls, slack: Array) -> Array:
    """The Cholesky factor of the curvature of −log(density × slacks)."""
    pressed = walls.rows / slack[:, None]
    curvature = precision + pressed.T @ pressed
    rounding = 8 * len(precision) * jnp.finfo(precision.dtype).eps
    return jnp.linalg.cholesky(curvature + rounding * jnp.diag(jnp.diagonal(curvature)))
