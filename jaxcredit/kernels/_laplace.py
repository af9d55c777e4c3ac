"""Laplace's method and importance sampling, for any observations of linear Gaussian states.

An observation model is a pytree with the methods of `Observations`. `counts` has one in closed form, and
`_any_density` one that differentiates a user's function. All else is here, and serves both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxcredit.kernels._implicit import as_newton_limit
from jaxcredit.kernels._small_matrix import matvec, sandwich
from jaxcredit.kernels._state_prior import StatePrior
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import Dynamics, Evidence, Filtered, kalman_filter


class Laplace(NamedTuple):
    """The Gaussian approximation to the states' distribution, at its mode.

    Attributes:
        loglik: The approximate log-likelihood. It is NaN where the mode was not found.
        mode: [period, state] The most probable path.
        evidence: All the observations' log density, expanded to second order about the mode.
    """

    loglik: Float[Array, ""]
    mode: Float[Array, "period state"]
    evidence: Evidence


class WeightedPaths(NamedTuple):
    """Weighted draws of the states given the data.

    Attributes:
        loglik: The estimate of the log-likelihood.
        loglik_se: Its Monte Carlo standard error.
        paths: [2, pair, period, state] The draws. The first axis holds the halves of antithetic pairs.
        weights: [2, pair] Their importance weights, which sum to 1.
    """

    loglik: Float[Array, ""]
    loglik_se: Float[Array, ""]
    paths: Float[Array, "2 pair period state"]
    weights: Float[Array, "2 pair"]


class Gaussian(NamedTuple):
    """A linear Gaussian model to draw from: its log-likelihood, its smoothed path and its evidence."""

    loglik: Array
    mean: Array
    evidence: Evidence


class NewtonStep(NamedTuple):
    """Where a step of the search aims.

    Attributes:
        evidence: A quadratic that has the observations' slope at the present path.
        target: The smoothed path under that evidence.
        safe_size: A share of the step that needs no test. So near the mode, rounding would decide one.
        is_last: Whether the step is so short that the mode is found.
        is_usable: If not, the search stays where it is, and asks again.
        memory: Whatever the observation model wants back at the next step.
    """

    evidence: Evidence
    target: Array
    safe_size: Array
    is_last: Array
    is_usable: Array | bool = True
    memory: Any = None


class Observations(Protocol):
    """The log density of each period's data, as a function of that period's state."""

    @property
    def max_steps(self) -> int:
        """The number of steps after which the search has failed."""

    def expand(self, path: Array) -> Evidence:
        """The exact second-order expansion about a path."""

    def gain(self, path: Array, move: Array) -> Array:
        """How much the log density of all the data rises from `path` to `path + move`."""

    def newton_step(self, prior: StatePrior, path: Array, memory: Any) -> NewtonStep:
        """The next step of the search."""

    def missed(self, proposal: Gaussian, deviations: Array, over_periods: Callable) -> Array:
        """[2, pair] The log density less the proposal's evidence, at its mean plus and minus each deviation.

        `deviations` is [period, pair, state], and `over_periods` works like `lax.map`.
        """


class _Search(NamedTuple):
    steps: Array
    path: Array
    prior_slope: Array  # the gradient of the log prior at `path`
    found: Array
    memory: Any


def search_mode(
    prior: StatePrior, observations: Observations, start: Array | None = None, memory: Any = None
) -> tuple[Array, Array]:
    """The most probable path, with its implicit derivative, and whether it was found.

    Each Newton step is a pass of the smoother, halved until it no longer overshoots. The search begins at the
    prior mean. From any other `start`, which the prior may not allow, the first step is taken whole.
    """
    problem = (prior, observations)
    prior, observations, start, memory = lax.stop_gradient((*problem, start, memory))

    def step(search: _Search) -> _Search:
        newton = observations.newton_step(prior, search.path, search.memory)
        # At the smoothed mean the prior's gradient balances the evidence's, and it is linear in the
        # path. So it is known along the whole step, though the prior may have no density.
        prior_slope = matvec(newton.evidence.precision, newton.target) - newton.evidence.shift
        move = jnp.where(newton.is_usable, newton.target - search.path, 0)
        turn = jnp.where(newton.is_usable, prior_slope - search.prior_slope, 0)
        size = _step_size(observations, search, move, turn, newton.safe_size)
        if start is not None:
            size = jnp.where(search.steps == 0, 1, size)
        path, prior_slope = search.path + size * move, search.prior_slope + size * turn
        return _Search(search.steps + 1, path, prior_slope, newton.is_last, newton.memory)

    def unfinished(search: _Search) -> Array:
        return ~search.found & (search.steps < observations.max_steps) & jnp.isfinite(search.path).all()

    path = prior.mean() if start is None else start
    end = lax.while_loop(unfinished, step, _Search(jnp.array(0), path, 0 * path, jnp.array(False), memory))
    return as_newton_limit(_exact_step, end.path, problem, end.found), end.found


def weighted_paths(
    prior: StatePrior, observations: Observations, proposal: Gaussian, noise: Array
) -> WeightedPaths:
    """Draw antithetic pairs from the proposal, and weigh them (Durbin and Koopman, 1997)."""
    deviations = prior.draw(proposal.evidence, noise) - proposal.mean
    log_weights = observations.missed(proposal, deviations.swapaxes(0, 1), prior.over_periods)
    weights = jax.nn.softmax(log_weights, axis=None)
    pairs = len(noise)
    return WeightedPaths(
        proposal.loglik + logsumexp(log_weights, b=1 / (2 * pairs)),
        jnp.std(weights.sum(axis=0), ddof=1) * pairs**0.5,
        proposal.mean + jnp.stack([deviations, -deviations]),
        weights,
    )


def filter_by_modes(
    whole: StatePrior, observed: Callable[[Dynamics, Any], Observations], data: Any
) -> Filtered:
    """The states given the data so far, with each update expanded about its own mode.

    Args:
        whole: The states' prior.
        observed: The observation model of one period, from its dynamics and its part of `data`.
        data: A pytree whose arrays have a leading axis of periods. A part keeps that axis.

    Returns:
        The approximate log-likelihood and the moments, which are NaN from any mode that was not found.
    """

    def step(predicted: tuple[Array, Array], period: tuple) -> tuple[tuple[Array, Array], Filtered]:
        own, (drift, transition, noise_cov) = period
        dynamics = Dynamics(*predicted, transition, noise_cov)
        now = observed(dynamics, jax.tree.map(lambda part: part[None], own))
        mode, found = search_mode(StatePrior.of("filter_by_modes", dynamics, 1, None, None, None), now)
        filtered = kalman_filter(dynamics, now.expand(jnp.where(found, mode, jnp.nan)))
        mean, cov = filtered.mean[0], filtered.cov[0]
        return (drift + matvec(transition, mean), sandwich(transition, cov) + noise_cov), filtered

    first = (whole.dynamics.initial_mean, whole.dynamics.initial_cov)
    _, each = lax.scan(step, first, (data, whole.steps()))
    return Filtered(each.loglik.sum(), *(moment[:, 0] for moment in each[1:]))


def mode_tolerance(dtype: Any) -> float:
    """The length of a last Newton step. The error that it leaves is about its square."""
    return float(jnp.finfo(dtype).eps) ** 0.45


def _exact_step(path: Array, problem: tuple[StatePrior, Observations]) -> Array:
    prior, observations = problem
    return prior.smooth(observations.expand(path)).mean


def _step_size(observations: Observations, search: _Search, move: Array, turn: Array, safe: Array) -> Array:
    """The longest of 1, 1/2, 1/4, … of a step that raises the posterior, or is `safe`."""
    slope, bend = jnp.vdot(search.prior_slope, move), jnp.vdot(turn, move)

    def overshoots(size: Array) -> Array:
        gain = observations.gain(search.path, size * move) + size * (slope + size * bend / 2)
        return (size > safe) & ~(gain >= 0)

    return lax.while_loop(overshoots, lambda size: size / 2, jnp.ones((), move.dtype))
