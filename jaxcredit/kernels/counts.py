"""The likelihood of binomial counts, and any Gaussian series, that share latent factors.

    events[t, j] ~ Binomial(trials[t, j], logistic(intercept[j] + loading[j] · state[t]))

The states follow `kalman.Dynamics`. Gaussian series enter as `kalman.Evidence`, which is exact;
the counts enter as the evidence that matches their slope and curvature at the mode of the states.
That gives the Laplace likelihood, and importance sampling removes its error.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Bool, Float

from jaxcredit.kernels._small_matrix import matvec, sandwich
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import (
    Dynamics,
    Evidence,
    Filtered,
    kalman_filter,
    kalman_smoother,
    project,
    simulation_smoother,
)

__all__ = [
    "CountModel",
    "Counts",
    "Laplace",
    "WeightedPaths",
    "binomial_loglik",
    "expand",
    "find_mode",
    "importance_loglik",
    "laplace_filter",
    "laplace_loglik",
]

_MAX_NEWTON_STEPS = 200


class Counts(NamedTuple):
    """A missing count is 0 events in 0 trials."""

    events: Float[Array, "period cell"]
    trials: Float[Array, "period cell"]


class CountModel(NamedTuple):
    """The factors, how the counts load on them, and the evidence of any Gaussian series."""

    dynamics: Dynamics
    intercept: Float[Array, " cell"]
    loading: Float[Array, "cell state"]
    gaussian: Evidence | None = None


class Laplace(NamedTuple):
    """`loglik` is NaN where the mode was not found."""

    loglik: Float[Array, ""]
    mode: Float[Array, "period state"]
    evidence: Evidence


class WeightedPaths(NamedTuple):
    """Draws of the states given the data. The first axis holds the halves of antithetic pairs."""

    loglik: Float[Array, ""]
    loglik_se: Float[Array, ""]
    paths: Float[Array, "2 pair period state"]
    weights: Float[Array, "2 pair"]


class _Search(NamedTuple):
    steps: Array
    path: Array
    prior_slope: Array  # the gradient of the log prior at `path`
    change: Array


def binomial_loglik(counts: Counts, logit: Float[Array, "period cell"]) -> Float[Array, "period cell"]:
    """The log probability of each count, binomial coefficient included."""
    events, trials = counts
    ways = gammaln(trials + 1) - gammaln(events + 1) - gammaln(trials - events + 1)
    return ways + _log_kernel(counts, logit)


def expand(model: CountModel, counts: Counts, logit: Float[Array, "period cell"]) -> Evidence:
    """All the evidence, with the counts' log probability expanded to second order about `logit`."""
    signal, slope, curvature = logit - model.intercept, _slope(counts, logit), _curvature(counts, logit)
    constant = binomial_loglik(counts, logit) - signal * (slope + curvature * signal / 2)
    evidence = project(model.loading, constant, slope + curvature * signal, curvature)
    return evidence if model.gaussian is None else jax.tree.map(jnp.add, evidence, model.gaussian)


@jax.jit
def find_mode(model: CountModel, counts: Counts) -> tuple[Float[Array, "period state"], Bool[Array, ""]]:
    """The most probable path of the states, and whether it was found. It carries no gradient.

    Each Newton step is a pass of the smoother, halved until it no longer overshoots.
    """
    model, counts = lax.stop_gradient((model, counts))
    tolerance = jnp.finfo(model.intercept.dtype).eps ** 0.45

    def step(search: _Search) -> _Search:
        evidence = expand(model, counts, _logit(model, search.path))
        target = kalman_smoother(model.dynamics, evidence).mean
        # At the smoothed mean the prior's gradient balances the evidence's, and it is linear in the
        # path. So it is known along the whole step, though the prior may have no density.
        prior_slope = matvec(evidence.precision, target) - evidence.shift
        move, turn = target - search.path, prior_slope - search.prior_slope
        change = jnp.max(jnp.abs(move @ model.loading.T), initial=0)
        size = _step_size(model, counts, search, move, turn, change)
        return _Search(search.steps + 1, search.path + size * move, search.prior_slope + size * turn, change)

    def unfinished(search: _Search) -> Array:
        return (search.change > tolerance) & (search.steps < _MAX_NEWTON_STEPS)

    path = _prior_mean(model.dynamics, len(counts.events))
    start = _Search(jnp.array(0), path, jnp.zeros_like(path), jnp.array(jnp.inf, path.dtype))
    end = lax.while_loop(unfinished, step, start)
    return end.path, end.change <= tolerance


@partial(jax.jit, static_argnames="derivatives")
def laplace_loglik(model: CountModel, counts: Counts, derivatives: int = 2) -> Laplace:
    """The Laplace approximation to the log-likelihood, with the mode and the evidence there.

    The mode moves with the parameters. Newton steps from the mode already found carry that motion:
    one makes the gradient exact, and two the Hessian. `derivatives` is their number, so pass 1
    (or 0) to save time where no Hessian (or gradient) is taken.
    """
    mode, found = find_mode(model, counts)
    for _ in range(derivatives):
        mode = kalman_smoother(model.dynamics, expand(model, counts, _logit(model, mode))).mean
    evidence = expand(model, counts, _logit(model, mode))
    loglik = kalman_filter(model.dynamics, evidence).loglik
    return Laplace(jnp.where(found, loglik, jnp.nan), mode, evidence)


@partial(jax.jit, static_argnames="derivatives")
def importance_loglik(
    model: CountModel, counts: Counts, noise: Float[Array, "pair 2 period state"], derivatives: int = 2
) -> WeightedPaths:
    """The log-likelihood by importance sampling, from an antithetic pair for each row of `noise`.

    With the standard normal `noise` held, the estimate is smooth in the parameters.
    """
    laplace = laplace_loglik(model, counts, derivatives)
    drawn = simulation_smoother(model.dynamics, laplace.evidence, noise) - laplace.mode
    log_weights = _log_weights(model, counts, laplace.mode, drawn)
    weights = jax.nn.softmax(log_weights, axis=None)
    pairs = len(noise)
    return WeightedPaths(
        laplace.loglik + logsumexp(log_weights, b=1 / (2 * pairs)),
        jnp.std(weights.sum(axis=0), ddof=1) * pairs**0.5,
        laplace.mode + jnp.stack([drawn, -drawn]),
        weights,
    )


@jax.jit
def laplace_filter(model: CountModel, counts: Counts) -> Filtered:
    """The states given the data so far, and nothing later: each update is a Laplace approximation."""
    transition, noise_cov = model.dynamics.transition, model.dynamics.noise_cov

    def step(prior: Dynamics, period: tuple[Counts, Evidence | None]) -> tuple[Dynamics, Filtered]:
        counts, gaussian = jax.tree.map(lambda part: part[None], period)
        now = model._replace(dynamics=prior, gaussian=gaussian)
        mode, found = find_mode(now, counts)
        filtered = kalman_filter(prior, expand(now, counts, _logit(now, jnp.where(found, mode, jnp.nan))))
        mean, cov = matvec(transition, filtered.mean[0]), sandwich(transition, filtered.cov[0]) + noise_cov
        return prior._replace(initial_mean=mean, initial_cov=cov), filtered

    _, each = lax.scan(step, model.dynamics, (counts, model.gaussian))
    return Filtered(each.loglik.sum(), *(moment[:, 0] for moment in each[1:]))


def _logit(model: CountModel, path: Array) -> Array:
    return model.intercept + path @ model.loading.T


def _log_kernel(counts: Counts, logit: Array) -> Array:
    return counts.events * logit - counts.trials * jax.nn.softplus(logit)


def _slope(counts: Counts, logit: Array) -> Array:
    return counts.events - counts.trials * jax.nn.sigmoid(logit)


def _curvature(counts: Counts, logit: Array) -> Array:
    return counts.trials * jax.nn.sigmoid(logit) * jax.nn.sigmoid(-logit)


def _log_weights(model: CountModel, counts: Counts, mode: Array, deviations: Array) -> Array:
    """What the expansion about the mode misses, for each deviation and for its negative."""

    @jax.checkpoint  # A gradient then keeps one period's draws × cells at a time, not all of them.
    def missed(period: tuple[Array, Array, Array]) -> Array:
        trials, logit, deviation = period
        # The counts cancel, and what is left needs one exponential for both halves of a pair.
        pd, survival = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        step = deviation @ model.loading.T
        growth = jnp.exp(step)
        even = pd * survival * step**2 / 2
        up = pd * step + even - jnp.log(survival + pd * growth)
        down = even - pd * step - jnp.log(survival + pd / growth)
        return jnp.stack([up @ trials, down @ trials])

    return lax.map(missed, (counts.trials, _logit(model, mode), deviations.swapaxes(0, 1))).sum(axis=0)


def _step_size(
    model: CountModel, counts: Counts, search: _Search, move: Array, turn: Array, change: Array
) -> Array:
    """The longest of 1, 1/2, 1/4, … of a Newton step that is sure to raise the posterior."""
    logit, logit_move = _logit(model, search.path), move @ model.loading.T
    slope, bend = jnp.vdot(search.prior_slope, move), jnp.vdot(turn, move)
    if model.gaussian is not None:
        _, shift, precision = model.gaussian
        slope += jnp.vdot(shift - matvec(precision, search.path), move)
        bend -= jnp.vdot(matvec(precision, move), move)

    def overshoots(size: Array) -> Array:
        gained = _log_kernel(counts, logit + size * logit_move) - _log_kernel(counts, logit)
        falls = gained.sum() + size * (slope + size * bend / 2) < 0
        # Curvature changes by at most a factor e per unit of logit, so a step under 1 always gains;
        # near the mode, rounding would make the comparison say otherwise.
        return (size * change > 1) & falls

    return lax.while_loop(overshoots, lambda size: size / 2, jnp.ones((), move.dtype))


def _prior_mean(dynamics: Dynamics, periods: int) -> Array:
    def step(state: Array, _: None) -> tuple[Array, Array]:
        return matvec(dynamics.transition, state), state

    return lax.scan(step, dynamics.initial_mean, length=periods)[1]
