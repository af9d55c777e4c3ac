"""Hidden Markov regimes: Hamilton's filter, its smoother, and sampling of paths, for any number of regimes.

A transition matrix's rows are the regime left. A row of zeros in `log_density` is a missing period.
The first derivative by a probability of 0 is the one-sided one. It saturates near 1e230, or 1e28 in float32.
Where transitions of probability 0 make the data impossible, the associative scan gives NaN probabilities.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int

from jaxcredit.kernels._contract import kernel, no_derivative
from jaxcredit.kernels._reach import reachable
from jaxcredit.kernels._scans import delayed, in_parallel, linear_recursion
from jaxcredit.kernels._small_matrix import everywhere
from jaxcredit.kernels.arrays import Array

__all__ = [
    "RegimeFilter",
    "RegimeSmoother",
    "draw_transition",
    "fit_transition",
    "hamilton_ffbs",
    "hamilton_filter",
    "hamilton_smoother",
    "stationary_distribution",
    "stationary_law",
]

_MOST_WRITTEN_OUT = 8


class RegimeFilter(NamedTuple):
    """The regimes given the data so far.

    Attributes:
        loglik: The log-likelihood of all the data.
        filtered: [period, regime] The probabilities given the data up to and including each period.
    """

    loglik: Float[Array, ""]
    filtered: Float[Array, "period regime"]


class RegimeSmoother(NamedTuple):
    """The regimes given all the data.

    Attributes:
        loglik: The log-likelihood of all the data.
        smoothed: [period, regime] The probabilities.
        moves: [regime, regime] The expected number of each transition.
    """

    loglik: Float[Array, ""]
    smoothed: Float[Array, "period regime"]
    moves: Float[Array, "regime regime"]


@kernel
@partial(jax.jit, static_argnames="parallel")
def hamilton_filter(
    initial: Float[Array, " regime"],
    transition: Float[Array, "regime regime"],
    log_density: Float[Array, "period regime"],
    *,
    parallel: bool | None = None,
) -> RegimeFilter:
    """The likelihood of a hidden Markov model, and its regimes given the data so far (Hamilton, 1989).

    Args:
        initial: [regime] The probabilities of the first period's regime.
        transition: [regime, regime] The probability of moving from a row's regime to a column's.
        log_density: [period, regime] The log density of each period's data in each regime.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        The log-likelihood, which is −∞ for impossible data, and the filtered probabilities.
    """
    parallel = in_parallel(parallel, len(log_density))

    def in_logs() -> RegimeFilter:
        return _in_logs(partial(_filter, parallel), (initial, transition), log_density)

    if parallel or len(initial) > _MOST_WRITTEN_OUT:
        return in_logs()
    # While every regime can be reached in one step, nothing that underflows could ever matter again.
    open_ended = jnp.minimum(initial.min(), transition.min()) > jnp.finfo(log_density.dtype).tiny ** 0.1
    return lax.cond(everywhere(open_ended), lambda: _scaled_filter(initial, transition, log_density), in_logs)


@kernel
@partial(jax.jit, static_argnames="parallel")
def hamilton_smoother(
    initial: Float[Array, " regime"],
    transition: Float[Array, "regime regime"],
    log_density: Float[Array, "period regime"],
    *,
    parallel: bool | None = None,
) -> RegimeSmoother:
    """The likelihood of a hidden Markov model, and its regimes given all the data (Kim, 1994).

    Args:
        initial: [regime] The probabilities of the first period's regime.
        transition: [regime, regime] The probability of moving from a row's regime to a column's.
        log_density: [period, regime] The log density of each period's data in each regime.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        The log-likelihood, the smoothed probabilities and the expected transitions.
    """
    if not len(log_density):
        raise ValueError("hamilton_smoother: `log_density` has no periods.")
    parallel = in_parallel(parallel, len(log_density))
    return _in_logs(partial(_smoother, parallel), (initial, transition), log_density)


@kernel
def hamilton_ffbs(
    key: Array,
    initial: Float[Array, " regime"],
    transition: Float[Array, "regime regime"],
    log_density: Float[Array, "period regime"],
    *,
    parallel: bool | None = None,
) -> Int[Array, " period"]:
    """Draw a path of regimes given all the data, by forward filtering and backward sampling.

    Args:
        key: A random key.
        initial: [regime] The probabilities of the first period's regime.
        transition: [regime, regime] The probability of moving from a row's regime to a column's.
        log_density: [period, regime] The log density of each period's data in each regime.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        [period] The regimes, numbered from 0. A key gives the same path with either scan.
    """
    parallel, moves = in_parallel(parallel, len(log_density)), _log(transition)
    _, filtered = _log_filter(parallel, _log(initial), moves, log_density)
    noise = jax.random.gumbel(key, filtered.shape, filtered.dtype)

    def step(onward: Array, weight: Array) -> tuple[Array, Array]:
        regime = jnp.argmax(weight + onward)
        return lax.dynamic_index_in_dim(moves, regime, 1, keepdims=False), regime

    def compose(later: Array, earlier: Array) -> Array:
        return jnp.take_along_axis(earlier, later, axis=1)

    if not parallel:
        return lax.scan(step, jnp.zeros_like(initial), filtered + noise, reverse=True)[1]
    # Each period's choice for every regime that might follow it. The last period's is the same for all.
    onward = jnp.broadcast_to(moves, (len(filtered), *moves.shape)).at[-1].set(0)
    choices = jnp.argmax((filtered + noise)[:, :, None] + onward, axis=1)
    return lax.associative_scan(compose, choices, reverse=True)[:, 0]


@kernel
def stationary_distribution(transition: Float[Array, "regime regime"]) -> Float[Array, " regime"]:
    """The long-run probabilities of a Markov chain's regimes.

    It removes one regime at a time, and never subtracts (Grassmann, Taksar and Heyman, 1985). So it keeps its
    digits however seldom the chain moves, as a linear solver does not.

    Args:
        transition: [regime, regime] The transition matrix. Its diagonal is taken as what the rest of each row
            leaves of 1.

    Returns:
        [regime] The probabilities, which are 0 for a transient regime. They are all NaN if the chain has more
        than one closed set of regimes, and so more than one such distribution.
    """
    if len(transition) == 2:
        entering = jnp.stack([transition[1, 0], transition[0, 1]])
        return entering / entering.sum()
    regimes = jnp.arange(len(transition))
    # There is one closed set exactly if some regime can be reached from all. That one is left to the last.
    central = reachable(transition != 0).all(axis=0)
    first = central.argmax()

    def remove(chain: Array, regime: Array) -> tuple[Array, Array]:
        leaving = jnp.where(regimes < regime, chain[regime], 0)
        visits = jnp.where(regimes < regime, chain[:, regime], 0) / leaving.sum()
        return chain + jnp.outer(visits, leaving), visits

    def restore(weights: Array, removed: tuple[Array, Array]) -> tuple[Array, None]:
        regime, visits = removed
        weights = weights.at[regime].set(weights @ visits)
        return weights / weights.sum(), None

    _, visits = lax.scan(remove, jnp.roll(transition, (-first, -first), (0, 1)), regimes[1:], reverse=True)
    weights, _ = lax.scan(restore, (regimes == 0).astype(transition.dtype), (regimes[1:], visits))
    return jnp.where(central.any(), jnp.roll(weights, first), jnp.nan)


@kernel
def fit_transition(smoother: RegimeSmoother) -> Float[Array, "regime regime"]:
    """EM's update of the transition matrix, for a chain that starts from its stationary distribution.

    Args:
        smoother: The result of `hamilton_smoother` at the present parameters.

    Returns:
        [regime, regime] The matrix that maximises the expected log-likelihood. No entry is exactly 0.
    """
    moves = smoother.moves + jnp.finfo(smoother.moves.dtype).eps ** 0.75

    def first_loglik(transition: Array) -> Array:
        return smoother.smoothed[0] @ jnp.log(stationary_distribution(transition))

    def improve(_: int, transition: Array) -> Array:
        pull = jax.grad(first_loglik)(transition)
        # Adding a constant to a row's gradient moves no fixed point, and keeps every entry positive.
        return _by_row(moves + transition * (pull - pull.min(axis=1, keepdims=True)))

    return lax.fori_loop(0, 30, improve, _by_row(moves))


@kernel
def draw_transition(
    key: Array,
    transition: Float[Array, "regime regime"],
    path: Int[Array, " period"],
    prior: Float[Array, "*regime"],
    observed: Bool[Array, " period"] | None = None,
) -> Float[Array, "regime regime"]:
    """One Metropolis step for the transition matrix given a path of regimes, under Dirichlet rows.

    The first regime is stationary, so the conjugate Dirichlet draw is only a proposal.

    Args:
        key: A random key.
        transition: [regime, regime] The present matrix.
        path: [period] The regimes, numbered from 0.
        prior: The Dirichlet concentrations: one, [regime] or [regime, regime].
        observed: [period] The periods whose regimes count. By default, all.

    Returns:
        [regime, regime] The next matrix. It has no derivative.
    """
    reason = "It accepts or rejects a proposal. Differentiate `fit_transition` instead."
    transition, prior = no_derivative((transition, prior), "draw_transition", reason)
    proposing, accepting = jax.random.split(key)
    visits = jax.nn.one_hot(path, len(transition), dtype=transition.dtype)
    entered = visits[1:] if observed is None else visits[1:] * observed[1:, None]
    weights = jax.random.gamma(proposing, prior + visits[:-1].T @ entered, dtype=transition.dtype)
    proposal = _by_row(jnp.maximum(weights, jnp.finfo(transition.dtype).eps))
    ratio = visits[0] @ stationary_distribution(proposal) / (visits[0] @ stationary_distribution(transition))
    return jnp.where(jax.random.uniform(accepting, dtype=transition.dtype) < ratio, proposal, transition)


def _scaled_filter(initial: Array, transition: Array, log_density: Array) -> RegimeFilter:
    """With every exponential and logarithm outside the scan.

    Each regime is an array of its own, so that under `vmap` the series lie side by side and advance together.
    """
    logs = list(log_density.T)
    peak = lax.stop_gradient(reduce(jnp.maximum, logs))
    possible = peak != -jnp.inf
    densities = [jnp.where(possible, jnp.exp(each - jnp.where(possible, peak, 0)), 1) for each in logs]

    def step(predicted: list[Array], densities: list[Array]) -> tuple[list[Array], tuple[Array, list[Array]]]:
        """A few periods share a division and a logarithm. No evidence is below the smallest transition."""
        joints = []
        for period in range(len(densities[0])):
            joint = [chance * density[period] for chance, density in zip(predicted, densities, strict=True)]
            predicted = [reduce(jnp.add, map(jnp.multiply, joint, column)) for column in columns]
            joints.append(joint)
        evidence = reduce(jnp.add, joint)
        by_regime = [jnp.stack(each) for each in zip(*joints, strict=True)]
        return [each / evidence for each in predicted], (evidence, by_regime)

    columns, whole = [list(column) for column in transition.T], len(peak) // 4 * 4
    evidence: Array
    joint: list[Array]
    predicted, (evidence, joint) = lax.scan(
        step, list(initial), [each[:whole].reshape(-1, 4) for each in densities]
    )
    loglik, joints = jnp.log(evidence).sum() + peak.sum(), jnp.stack([each.ravel() for each in joint], axis=1)
    if whole < len(peak):
        evidence, joint = step(predicted, [each[whole:] for each in densities])[1]
        loglik, joints = loglik + jnp.log(evidence), jnp.concatenate([joints, jnp.stack(joint, axis=1)])
    return RegimeFilter(loglik, _by_row(joints))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_logs(function: Callable, chances: tuple[Array, Array], log_density: Array) -> Any:
    """Call a function of the logs of the initial and transition probabilities."""
    return function(*map(_log, chances), log_density)


@_in_logs.defjvp
def _in_logs_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple:
    """No derivative passes through the log of 0, so that part is taken at a probability just above 0."""
    (chances, log_density), (changes, _) = primals, tangents
    value, usual = jax.jvp(partial(_in_logs.fun, function), primals, tangents)
    least = jnp.finfo(log_density.dtype).tiny ** 0.75
    logs = [jnp.log(jnp.where(each == 0, least, each)) for each in chances]
    opened = [jnp.where(each == 0, change, 0) / least for each, change in zip(chances, changes, strict=True)]
    _, one_sided = jax.jvp(lambda *logs: function(*logs, log_density), logs, opened)
    return value, jax.tree.map(jnp.add, usual, one_sided)


def _filter(parallel: bool, log_initial: Array, moves: Array, log_density: Array) -> RegimeFilter:
    loglik, filtered = _log_filter(parallel, log_initial, moves, log_density)
    return RegimeFilter(loglik, jnp.exp(filtered))


def _smoother(parallel: bool, log_initial: Array, moves: Array, log_density: Array) -> RegimeSmoother:
    loglik, filtered = _log_filter(parallel, log_initial, moves, log_density)

    def step(later: Array, backward: Array) -> tuple[Array, tuple[Array, Array]]:
        pair = backward * later
        return pair.sum(axis=1), (pair.sum(axis=1), pair)

    last, backward = jnp.exp(filtered[-1]), _backward(filtered[:-1], moves)
    if parallel:
        carried = jnp.concatenate([backward, jnp.zeros_like(moves)[None]])
        later = linear_recursion(carried, jnp.zeros_like(filtered).at[-1].set(last), parallel, reverse=True)
        _, (smoothed, pairs) = jax.vmap(step)(later[1:], backward)
    else:
        _, (smoothed, pairs) = lax.scan(step, last, backward, reverse=True)
    return RegimeSmoother(loglik, jnp.concatenate([smoothed, last[None]]), pairs.sum(axis=0))


def _log_filter(parallel: bool, log_initial: Array, moves: Array, log_density: Array) -> tuple[Array, Array]:
    """The log-likelihood and the log probabilities. `moves` is the log of the transition matrix."""

    def step(predicted: Array, log_density: Array) -> tuple[Array, tuple[Array, Array]]:
        evidence = _log_sum(predicted + log_density)
        filtered = jnp.where(evidence > -jnp.inf, predicted + log_density - evidence, predicted)
        return _log_sum(filtered[:, None] + moves), (evidence, filtered)

    if parallel:
        predicted = _log_predictions(log_initial, moves, log_density)
        evidence, filtered = jax.vmap(step)(predicted, log_density)[1]
        filtered = jnp.where(predicted.max(axis=1, keepdims=True) == -jnp.inf, jnp.nan, filtered)
    else:
        evidence, filtered = lax.scan(step, log_initial, log_density)[1]
    return evidence.sum(), filtered


def _log_predictions(log_initial: Array, moves: Array, log_density: Array) -> Array:
    """Each regime's log probability given the periods before, by an associative product of matrices.

    All are −∞ once the data are impossible for want of a transition.
    """

    def from_peak(logs: Array, axis: int | tuple[int, int]) -> Array:
        peak = lax.stop_gradient(logs.max(axis, keepdims=True))
        return logs - jnp.where(peak == -jnp.inf, 0, peak)

    def multiply(earlier: Array, later: Array) -> Array:
        terms = earlier[:, :, :, None] + later[:, None]
        return from_peak(_log_sum(jnp.moveaxis(terms, 2, 0)), (1, 2))

    # As in the sequential filter, a period that no regime can explain says nothing of them.
    ruled_out = log_density.max(axis=1, keepdims=True) == -jnp.inf
    entering = delayed(jnp.broadcast_to(moves, (len(log_density), *moves.shape)), log_initial)
    steps = entering + from_peak(jnp.where(ruled_out, 0, log_density), 1)[:, None]
    joint = lax.associative_scan(multiply, steps)[:, 0].T
    total = _log_sum(joint)
    filtered = joint - jnp.where(total == -jnp.inf, 0, total)
    return delayed(_log_sum(filtered[:, :, None] + moves[:, None]), log_initial)


def _backward(log_filtered: Array, moves: Array) -> Array:
    """The chance of each regime, given the data so far and the next regime."""
    joint = log_filtered[:, :, None] + moves
    total = jax.vmap(_log_sum)(joint)[:, None]
    return jnp.exp(joint - jnp.where(total > -jnp.inf, total, 0))


def _log_sum(logs: Array) -> Array:
    """Over the first axis, with a finite gradient where all are −∞."""
    possible = logs.max(axis=0) != -jnp.inf
    return jnp.where(possible, logsumexp(jnp.where(possible, logs, 0), axis=0), -jnp.inf)


def _log(chances: Array) -> Array:
    return jnp.where(chances == 0, -jnp.inf, jnp.log(jnp.where(chances == 0, 1, chances)))


def _by_row(weights: Array) -> Array:
    return weights / weights.sum(axis=1, keepdims=True)


stationary_law = stationary_distribution
