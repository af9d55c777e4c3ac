"""BFGS as one loop, each turn of which evaluates the function once.

A library's optimiser has a line search inside its loop. The function is then compiled several times, and
under `vmap` every step waits for the longest search. Here a turn is either a trial step or a probe.

A trial step is kept if it gains enough, and is otherwise shortened. Powell's (1978) damping keeps the update
definite. A survey is a probe for each coordinate, which measures the Hessian by differences of the gradient.
One at the start sets the scale. One at the end tells a peak from a saddle, a ridge or a stalled search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels.arrays import Array

_SUFFICIENT_GAIN = 1e-4  # Armijo's share of the gain that the slope promises
_INCREDIBLE_GAIN = 10  # times the promise: it may come from lost digits, so the step is shortened
_LONGEST_PROBE = 0.01  # along a coordinate that hardly matters
_LEAST_BEND = 0.2  # Powell's share of the curvature that was expected
_LONGEST_STEP = 2  # in units of each coordinate's size
_SHARPEST_TURN = 30  # of a ridge, in radians over a coordinate's size


class Point(NamedTuple):
    """A position, with the function's value and gradient there, and whatever else it gave."""

    position: Array
    value: Array
    gradient: Array
    extra: Any = None


class Rules(NamedTuple):
    """How to search. Each may be traced.

    Attributes:
        free: [coordinate] Whether each may move.
        tolerance: It stops when a Newton step would gain less. It is never taken as less than rounding.
        max_steps: The most evaluations.
        confirm: Whether to survey the end. If not, `converged` says only that no gain is expected.
        strict: Whether to rule out a ridge that turns, and a start that is flat but for rounding. That may
            take further surveys.
    """

    free: Array
    tolerance: Array | float
    max_steps: Array | int
    confirm: Array | bool = True
    strict: Array | bool = False


class Climbed(NamedTuple):
    """Where a search ended. `covariance` is the inverse of the negative Hessian, as last estimated."""

    point: Point
    covariance: Array
    converged: Array
    steps: Array


class _Survey(NamedTuple):
    remaining: Array  # (coordinate,): whether it is still to be probed
    sizes: Array  # (coordinate,): the first length of its direction
    directions: Array  # a row for each, made conjugate to those that have been
    explained: Array  # (coordinate,): the curvature that it shares with those
    own_variances: Array  # (coordinate,): the inverse of its curvature with the others held
    is_peak: Array
    least_bend: Array
    firmness: Array  # the least of bend² / explained


class _State(NamedTuple):
    point: Point
    covariance: Array
    survey: _Survey
    move: Array  # to the next evaluation
    share: Array  # of the whole Newton step
    first_value: Array
    is_surveyed: Array  # whether `covariance` was measured at this very point
    has_doubted: Array  # whether a survey has left a ridge possible
    is_done: Array
    converged: Array
    steps: Array


def climb(
    evaluate: Callable[[Array], Point], start: Array, rules: Rules, covariance: Array | None = None
) -> Climbed:
    """Search for a peak. It has no derivative.

    Args:
        evaluate: The function and its gradient. NaN marks where it is not defined.
        start: [coordinate] The first position.
        rules: What may move, and when to stop.
        covariance: [coordinate, coordinate] A guess that saves the first survey, unless it is all zero.

    Returns:
        The last point that was kept, and whether it is a peak.
    """
    evaluate = jax.jit(evaluate)  # so that it is traced once
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
    epsilon = max(float(jnp.finfo(each.dtype).eps) for each in (start, blank.value))
    covariance = jnp.zeros((len(start),) * 2) if covariance is None else covariance
    no = jnp.array(False)
    first = _State(
        point=blank._replace(position=start),
        covariance=jnp.where(jnp.outer(rules.free, rules.free), covariance, 0).astype(start.dtype),
        survey=_new_survey(start, jnp.zeros(len(start), bool), 1),
        move=jnp.zeros_like(start),
        share=jnp.ones((), start.dtype),
        first_value=blank.value,
        is_surveyed=no,
        has_doubted=no,
        is_done=no,
        converged=no,
        steps=jnp.zeros((), jnp.int32),
    )

    def turn(state: _State) -> _State:
        trial = evaluate(state.point.position + state.move)
        is_probe = state.survey.remaining.any()
        learned = _choose(is_probe, _probed(state, trial, epsilon), _stepped(state, trial, epsilon))
        learned = _choose(state.steps == 0, _begun(state, trial), learned)
        return _planned(learned, rules, epsilon)._replace(steps=state.steps + 1)

    def unfinished(state: _State) -> Array:
        return ~state.is_done & (state.steps < jnp.maximum(rules.max_steps, 1))

    end = lax.while_loop(unfinished, turn, first)
    return Climbed(end.point, end.covariance, end.converged, end.steps)


def _choose(condition: Array, chosen: Any, other: Any) -> Any:
    def pick(one: Array, another: Array) -> Array:
        return one if one is another else jnp.where(condition, one, another).astype(another.dtype)

    return jax.tree.map(pick, chosen, other)


def _is_finite(point: Point) -> Array:
    return jnp.isfinite(point.value) & jnp.isfinite(point.gradient).all()


def _scale(state: _State) -> Array:
    """The size of the value. Near zero, the height climbed stands in for it."""
    value = state.point.value
    return jnp.maximum(jnp.abs(value), jnp.minimum(value - state.first_value, 1))


def _rounding(state: _State, epsilon: float) -> Array:
    """The least gain that the value can be trusted to show."""
    return epsilon**0.8 * _scale(state)


def _difference(epsilon: float) -> float:
    return epsilon**0.4


def _bend_rounding(epsilon: float) -> float:
    """The relative error of a curvature that a probe has measured."""
    return 4 * epsilon / _difference(epsilon)


def _begun(state: _State, trial: Point) -> _State:
    return state._replace(point=trial, first_value=trial.value, is_done=~_is_finite(trial))


def _stepped(state: _State, trial: Point, epsilon: float) -> _State:
    """Keep a trial step and learn from it, or shorten it."""
    point, move = state.point, state.move
    gain, slope, end_slope = trial.value - point.value, point.gradient @ move, trial.gradient @ move
    # Where rounding hides the gain, the slopes still show it (Hager and Zhang, 2005).
    gains_unseen = (jnp.abs(gain) <= _rounding(state, epsilon)) & (jnp.abs(end_slope) < 0.9 * slope)
    gains_as_promised = (gain > _SUFFICIENT_GAIN * slope) & (gain < _INCREDIBLE_GAIN * slope)
    is_kept = _is_finite(trial) & (gains_as_promised | gains_unseen)

    bend, expected = slope - end_slope, state.share * slope
    damping = jnp.where(bend < _LEAST_BEND * expected, (1 - _LEAST_BEND) * expected / (expected - bend), 1)
    change = damping * (point.gradient - trial.gradient) + (1 - damping) * state.share * point.gradient
    change /= change @ move
    image = matvec(state.covariance, change)
    weight = change @ image + 1 / jnp.maximum(bend, _LEAST_BEND * expected)
    half = jnp.outer(move, weight * move / 2 - image)
    kept = state._replace(
        point=trial,
        covariance=state.covariance + half + half.T,
        share=jnp.ones_like(state.share),
        is_surveyed=jnp.array(False),
    )
    parabola_peak = jnp.nan_to_num(slope / (slope - gain) / 2)
    shortened = state._replace(share=state.share * jnp.clip(parabola_peak, 0.1, 0.5))

    # A function may lose more digits than rounding does, as a likelihood does when a variance nears zero.
    # Its change then contradicts both slopes. With so little left to gain, no better point can be told apart.
    error = jnp.abs(gain - (slope + end_slope) / 2)
    is_noise = error > jnp.maximum(jnp.maximum(slope, jnp.abs(end_slope)), 10 * _rounding(state, epsilon))
    is_finished = is_noise & (slope / state.share < epsilon**0.5 * _scale(state))
    # Near a pole, rounding ruins the covariance. The gain that it promises then means nothing.
    pulls = jnp.diagonal(state.covariance) * point.gradient**2
    is_finished &= (pulls.min() >= 0) & (slope / state.share > epsilon**0.5 * pulls.sum())
    finished = state._replace(is_done=is_finished, converged=is_finished)
    return _choose(is_finished, finished, _choose(is_kept, kept, shortened))


def _new_survey(position: Array, free: Array, spread: Array | int) -> _Survey:
    sizes = jnp.maximum(jnp.abs(position), spread)
    unbounded = jnp.full((), jnp.inf, position.dtype)
    zeros = jnp.zeros_like(position)
    return _Survey(free, sizes, jnp.diag(sizes), zeros, zeros, jnp.array(True), unbounded, unbounded)


def _next_probe(survey: _Survey) -> tuple[Array, Array]:
    """Which coordinate it is for, as a mask, and its direction."""
    is_next = jnp.arange(len(survey.remaining)) == jnp.argmax(survey.remaining)
    return is_next, jnp.where(is_next[:, None], survey.directions, 0).sum(axis=0)


def _probed(state: _State, trial: Point, epsilon: float) -> _State:
    """Add one direction's curvature to the covariance: a step of Gram and Schmidt in the Hessian's metric."""
    survey, gradient = state.survey, state.point.gradient
    is_next, direction = _next_probe(survey)
    change = (gradient - trial.gradient) / _difference(epsilon)
    change = jnp.where(_is_finite(trial), change, 0)
    bend = change @ direction
    explained = jnp.sum(is_next * survey.explained)
    is_curved = bend > _bend_rounding(epsilon) * explained
    # Away from a peak the curvature may be slight or upward. The step along it is then at most `direction`.
    safe_bend = jnp.maximum(jnp.abs(bend), jnp.abs(gradient @ direction))
    inverse = jnp.where(safe_bend > 0, 1 / safe_bend, 0)
    overlap = jnp.where(is_curved, matvec(survey.directions, change), 0)
    own_bend = jnp.maximum(jnp.abs(bend + explained), jnp.abs(gradient * survey.sizes))
    survey = _Survey(
        survey.remaining & ~is_next,
        survey.sizes,
        survey.directions - jnp.outer(overlap * inverse, direction),
        survey.explained + overlap * (overlap * inverse),
        jnp.where(is_next & (own_bend > 0), survey.sizes**2 / own_bend, survey.own_variances),
        survey.is_peak & is_curved,
        jnp.minimum(survey.least_bend, bend),
        jnp.fmin(survey.firmness, bend * (bend / explained)),
    )
    covariance = state.covariance + inverse * jnp.outer(direction, direction)
    # Where the Hessian is not definite, conjugate directions grow without limit, and steps along them leap to
    # wherever a transformation saturates. From such a start, each coordinate is scaled by itself.
    is_far_start = ~survey.remaining.any() & ~survey.is_peak & (state.point.value == state.first_value)
    covariance = jnp.where(is_far_start, jnp.diag(survey.own_variances), covariance)
    return state._replace(survey=survey, covariance=covariance, is_surveyed=jnp.array(True))


def _may_be_beside_a_ridge(state: _State, gain: Array) -> Array:
    """Whether the slope that is left could explain the weakest curvature, so that one more step must decide.

    Outside a turn of a flat ridge the function curves down every way, by less as the crest comes nearer.
    """
    is_untried = state.is_surveyed & ~state.survey.remaining.any() & (state.share == 1)
    return is_untried & state.survey.is_peak & (state.survey.firmness < 2 * gain * _SHARPEST_TURN**2)


def _is_flat_start(state: _State, epsilon: float) -> Array:
    """Whether nothing has been gained, and the weakest curvature could be rounding."""
    value = state.point.value
    is_faint = state.survey.least_bend < _bend_rounding(epsilon) * jnp.minimum(jnp.abs(value), 1)
    return is_faint & (value - state.first_value <= _rounding(state, epsilon))


def _planned(state: _State, rules: Rules, epsilon: float) -> _State:
    """Decide whether to stop, to survey or to step, and where to evaluate next."""
    position, gradient = state.point.position, state.point.gradient
    newton = matvec(state.covariance, gradient)
    reach = jnp.max(jnp.abs(newton) / jnp.maximum(jnp.abs(position), 1), initial=0)
    share = jnp.minimum(state.share, _LONGEST_STEP / reach)
    gain, rounding = gradient @ newton / 2, _rounding(state, epsilon)
    is_level = jnp.abs(gain) <= jnp.maximum(rules.tolerance, rounding)
    is_stuck = ~(share * gain > rounding / 100) | jnp.all(position + share * newton == position)
    is_in_doubt = rules.strict & (jnp.abs(gain) <= rounding) & _may_be_beside_a_ridge(state, gain)
    has_halted = (is_level | is_stuck) & ~state.survey.remaining.any() & ~is_in_doubt

    is_trusted = jnp.logical_not(rules.confirm) & is_level & state.covariance.any()
    is_final = state.is_surveyed | is_trusted | ~jnp.any(rules.free)
    is_peak = (
        is_level & (state.survey.is_peak | is_trusted) & ~(rules.strict & _is_flat_start(state, epsilon))
    )
    converged = state.converged | (has_halted & is_final & is_peak & ~state.is_done)

    spread = jnp.minimum(jnp.sqrt(jnp.diagonal(state.covariance)), _LONGEST_PROBE / _difference(epsilon))
    # The spread along a ridge is vast, and a probe so long would take the ridge's turn for a peak.
    spread = jnp.where(state.has_doubted, state.survey.sizes, spread)
    fresh = state._replace(
        survey=_new_survey(position, rules.free, jnp.where(spread > 0, spread, 1)),
        covariance=jnp.zeros_like(state.covariance),
        share=jnp.ones_like(share),
    )
    state = _choose(has_halted & ~is_final, fresh, state._replace(share=share))
    probe = _difference(epsilon) * _next_probe(state.survey)[1]
    is_probe = state.survey.remaining.any()
    return state._replace(
        move=jnp.where(is_probe, probe, share * newton),
        share=jnp.where(is_probe, 1, share),
        has_doubted=state.has_doubted | is_in_doubt,
        is_done=state.is_done | (has_halted & is_final),
        converged=converged,
    )
