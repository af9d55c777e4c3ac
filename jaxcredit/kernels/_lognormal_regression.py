"""Gibbs sampling of a regression within walls, whose coefficients have a hierarchical lognormal prior.

A slice under each coefficient's prior is an interval. Given those, the posterior is a normal within walls,
which `gibbs_sweep` draws from. The prior's own parameters are drawn twice: given the coefficients, and
together with those that the data say little about, which would otherwise hold them in place.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels._noise import GAMMA_TRIES, as_gamma, as_normal, fork, uniforms
from jaxcredit.kernels._small_matrix import matmul
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.truncated_mvn import Whitened, gibbs_sweep

LOG_FACTOR_SD = 3.0
_JOINT_MOVES = 6


class LognormalPrior(NamedTuple):
    """log coefficient = offset + design · effects + spread × scale × a standard normal, cut off by the walls.

    The effects are standard normal, and the log of the spread is normal.
    """

    offset: Array  # (n,)
    design: Array  # (n, effect); divided by `scale`, its columns are orthogonal
    scale: Array  # (n,)
    spread_mean: Array  # of its log
    spread_sd: Array  # of its log


class Proportional(NamedTuple):
    """Further observations y, with unit variance, whose mean is M · (1, x) times an unknown factor.

    The log of the factor is normal about 0, with a deviation of `LOG_FACTOR_SD`.
    """

    cross: Array  # (1 + n,): M'y
    gram: Array  # (1 + n, 1 + n): M'M


class LognormalPosterior(NamedTuple):
    """All that a step needs, in whitened positions."""

    law: Whitened  # the regression at `variance`. Its walls are each lower bound, each upper, and the rest
    variance: Array  # of the noise, at the centre
    count: Array  # of independent errors
    proportional: Proportional
    prior: LognormalPrior
    loose: Array  # (n,): 1 for a coefficient that follows the prior's parameters, and else 0
    to_position: Array  # (n, n): the move in position that a change in the loose coefficients brings
    drift: Array  # (effect, n): and that which a change in the effects brings to the others
    steps: Array  # (effect + 1, effect + 1): a root of the covariance of a joint move


class LognormalState(NamedTuple):
    """Where a chain is."""

    position: Array  # (n,): whitened
    parameters: Array  # (effect + 1,): the effects, and the log of the spread
    log_factor: Array  # of the `Proportional` observations


class _Point(NamedTuple):
    """What the densities need of a position."""

    coefficients: Array
    logs: Array  # of the coefficients
    squares: Array  # of the regression's errors, in units of the variance at the centre
    cross: Array  # y'M(1, x)
    norm: Array  # |M(1, x)|²


def lognormal_step(
    key: Array, posterior: LognormalPosterior, state: LognormalState
) -> tuple[LognormalState, Array]:
    """One sweep of everything. Returns the next state, and the noise variance."""
    sweep_key, own_key = fork(key, 2)
    size, count = len(state.position), len(state.parameters)
    shapes = ((size,), (count + 1,), (2,), (_JOINT_MOVES, count + 2), (2, GAMMA_TRIES))
    heights, for_parameters, for_factor, for_moves, for_noise = uniforms(
        own_key, state.position.dtype, *shapes
    )

    point = _point(posterior, state.position)
    parameters = _draw_parameters(posterior.prior, point.logs, state.parameters, for_parameters)
    state = LognormalState(state.position, parameters, _draw_factor(point, state.log_factor, for_factor))
    state, point = _move_jointly(posterior, state, point, for_moves)
    weight = 2 * as_gamma(posterior.count / 2, for_noise) / point.squares

    law, (cross, gram), factor = posterior.law, posterior.proportional, jnp.exp(state.log_factor)
    lower, upper = _slices(posterior.prior, state.parameters, point.logs, heights)
    given = law._replace(
        precision=weight * law.precision + factor**2 * gram[1:, 1:],
        slope=weight * law.slope + factor * cross[1:] - factor**2 * gram[0, 1:],
        slack=jnp.concatenate([law.origin - lower, upper - law.origin, law.slack[2 * size :]]),
    )
    return state._replace(position=gibbs_sweep(sweep_key, given, state.position)), posterior.variance / weight


def _point(posterior: LognormalPosterior, position: Array) -> _Point:
    """A coefficient that is not positive is as good as impossible, and yet has a log."""
    law, (cross, gram), tiny = posterior.law, posterior.proportional, jnp.finfo(position.dtype)
    coefficients = jnp.maximum(law.origin + position @ law.basis, tiny.tiny)
    squares = posterior.count + position @ (position @ law.precision - 2 * law.slope)
    extended = jnp.append(1, position)
    return _Point(
        coefficients,
        jnp.log(coefficients),
        jnp.maximum(squares, posterior.count * tiny.eps),
        cross @ extended,
        extended @ gram @ extended,
    )


def _moments(prior: LognormalPrior, parameters: Array) -> tuple[Array, Array]:
    """The mean and the deviation of each coefficient's log."""
    return prior.offset + prior.design @ parameters[:-1], jnp.exp(parameters[-1]) * prior.scale


def _spread_density(prior: LognormalPrior, log_spread: Array) -> Array:
    return -(((log_spread - prior.spread_mean) / prior.spread_sd) ** 2) / 2


def _factor_density(point: _Point, log_factor: Array) -> Array:
    factor = jnp.exp(log_factor)
    return factor * point.cross - factor**2 * point.norm / 2 - (log_factor / LOG_FACTOR_SD) ** 2 / 2


def _slices(prior: LognormalPrior, parameters: Array, logs: Array, heights: Array) -> tuple[Array, Array]:
    """The intervals on which each coefficient's density is over `heights` times its present one."""
    mean, sd = _moments(prior, parameters)
    peak = mean - sd**2
    reach = jnp.sqrt((logs - peak) ** 2 - 2 * sd**2 * jnp.log(heights))
    return jnp.exp(peak - reach), jnp.exp(peak + reach)


def _draw_parameters(prior: LognormalPrior, logs: Array, parameters: Array, chances: Array) -> Array:
    """Given the coefficients: the effects from their normal distribution, and the spread by Metropolis."""
    normals, log_spread = as_normal(chances[:-1]), parameters[-1]
    design, scaled = prior.design / prior.scale[:, None], (logs - prior.offset) / prior.scale
    weight = jnp.exp(-2 * log_spread)
    precision = 1 + weight * jnp.sum(design**2, axis=0)
    effects = weight * (scaled @ design) / precision + normals[:-1] * lax.rsqrt(precision)
    squares = jnp.sum((scaled - design @ effects) ** 2)

    def log_density(value: Array) -> Array:
        return _spread_density(prior, value) - len(logs) * value - squares * jnp.exp(-2 * value) / 2

    proposed = log_spread + 2.4 * normals[-1] * lax.rsqrt(2 * len(logs) + prior.spread_sd**-2)
    accepted = jnp.log(chances[-1]) < log_density(proposed) - log_density(log_spread)
    return jnp.append(effects, jnp.where(accepted, proposed, log_spread))


def _draw_factor(point: _Point, log_factor: Array, chances: Array) -> Array:
    """By Metropolis."""
    precision = point.cross**2 / point.norm + LOG_FACTOR_SD**-2
    proposed = log_factor + 2.4 * as_normal(chances[0]) * lax.rsqrt(precision)
    accepted = jnp.log(chances[1]) < _factor_density(point, proposed) - _factor_density(point, log_factor)
    return jnp.where(accepted, proposed, log_factor)


def _move_jointly(
    posterior: LognormalPosterior, state: LognormalState, point: _Point, chances: Array
) -> tuple[LognormalState, _Point]:
    """Metropolis moves of the parameters, in which each loose coefficient keeps its place in its prior.

    The other coefficients and the factor make up for them in the fit. That is a shear, with no Jacobian.
    """
    prior, law, others = posterior.prior, posterior.law, slice(2 * len(point.logs), None)

    def log_density(state: LognormalState, point: _Point) -> Array:
        """With the noise variance integrated out."""
        effects, log_spread = state.parameters[:-1], state.parameters[-1]
        mean, sd = _moments(prior, state.parameters)
        each = ((point.logs - mean) / sd) ** 2 / 2 + point.logs + log_spread
        belief = _spread_density(prior, log_spread) - effects @ effects / 2 - (1 - posterior.loose) @ each
        fit = _factor_density(point, state.log_factor) - posterior.count / 2 * jnp.log(point.squares)
        inside = jnp.min(law.slack[others] - state.position @ law.approach[:, others]) > 0
        return jnp.where(inside, belief + fit, -jnp.inf)

    def move(current: tuple, draws: tuple[Array, Array]) -> tuple[tuple, None]:
        (state, point, density), (change, threshold) = current, draws
        mean, _ = _moments(prior, state.parameters)
        growth = prior.design @ change[:-1] + (point.logs - mean) * jnp.expm1(change[-1])
        followed = point.coefficients * (jnp.exp(growth) - 1)
        position = state.position + followed @ posterior.to_position + change[:-1] @ posterior.drift
        reached = _point(posterior, position)
        refitted = jnp.log(reached.cross / reached.norm * point.norm / point.cross)
        proposed = LognormalState(position, state.parameters + change, state.log_factor + refitted)
        candidate = (proposed, reached, log_density(proposed, reached))
        return jax.tree.map(partial(jnp.where, threshold < candidate[2] - density), candidate, current), None

    # Steps of many lengths, since the best one is known only roughly.
    changes = chances[:, -2:-1] * matmul(as_normal(chances[:, :-2]), posterior.steps)
    start = (state, point, log_density(state, point))
    (state, point, _), _ = lax.scan(move, start, (changes, jnp.log(chances[:, -1])))
    return state, point
