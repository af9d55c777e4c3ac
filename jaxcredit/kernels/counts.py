"""The likelihood of binomial counts, and any Gaussian series, that share latent factors.

    events[t, j] ~ Binomial(trials[t, j], logistic(intercept[j] + loading[j] · state[t]))

The states follow `kalman.Dynamics`. Gaussian series enter as `kalman.Evidence`, which is exact;
the counts enter as the evidence that matches their slope and curvature at the mode of the states.
That gives the Laplace likelihood, and importance sampling removes its error. This is the method of `latent`,
with the binomial's slopes and weights in closed form, which is faster.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._laplace import (
    Gaussian,
    Laplace,
    NewtonStep,
    WeightedPaths,
    filter_by_modes,
    mode_tolerance,
    search_mode,
    weighted_paths,
)
from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels._state_prior import StatePrior
from jaxcredit.kernels._stirling import is_coarse, log_binomial_peak, with_value
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import Dynamics, Evidence, Filtered, project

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


class Counts(NamedTuple):
    """Binomial counts, such as defaults by rating. A missing count is 0 events in 0 trials.

    Attributes:
        events: [period, cell] The number of events.
        trials: [period, cell] The number at risk.
    """

    events: Float[Array, "period cell"]
    trials: Float[Array, "*period #cell"]


class CountModel(NamedTuple):
    """The factors, how the counts load on them, and the evidence of any Gaussian series.

    Attributes:
        dynamics: The factors' dynamics.
        intercept: [cell] The logit of each cell's probability when the factors are zero.
        loading: [cell, state] The change in that logit for a unit of each factor.
        gaussian: The evidence of Gaussian series, from `kalman.collapse`, or None.
    """

    dynamics: Dynamics
    intercept: Float[Array, "*period #cell"]
    loading: Float[Array, "cell state"]
    gaussian: Evidence | None = None


@kernel(shapes={"counts": "..."})
def binomial_loglik(counts: Counts, logit: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log probability of each count, binomial coefficient included.

    In float32 it is taken relative to its peak, so that it keeps its digits with millions of trials.

    Args:
        counts: The events and trials, in any shape.
        logit: The logit of each event's probability.

    Returns:
        The log probabilities, broadcast over the arguments.
    """
    events, trials = counts
    ways = gammaln(trials + 1) - gammaln(events + 1) - gammaln(trials - events + 1)
    loglik = ways + _log_kernel(counts, logit)
    return with_value(loglik, _loglik_from_peak(counts, logit)) if is_coarse(loglik) else loglik


@kernel
def expand(model: CountModel, counts: Counts, logit: Float[Array, "*period cell"]) -> Evidence:
    """Approximate the counts by Gaussian evidence, to second order about given logits.

    Args:
        model: The factors, and how the counts load on them.
        counts: The events and trials, by period and cell.
        logit: [period, cell] The logits about which the log probabilities are expanded.

    Returns:
        All the evidence, that of the model's Gaussian series included.
    """
    return _Binomial.of(model, counts).expand_at(logit)


@kernel
@partial(jax.jit, static_argnames="parallel")
def find_mode(
    model: CountModel,
    counts: Counts,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> tuple[Float[Array, "period state"], Bool[Array, ""]]:
    """The most probable path of the states, given the counts.

    Each Newton step is a pass of the smoother, halved until it no longer overshoots.

    Args:
        model: The factors, and how the counts load on them.
        counts: The events and trials, by period and cell.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. The data must determine it.
        parallel: Whether to use associative scans. By default, the device and the length decide.

    Returns:
        The path, as [period, state], and whether it was found. The path has its implicit derivative.
    """
    prior = StatePrior.of("find_mode", model.dynamics, len(counts.events), drift, diffuse, parallel)
    return search_mode(prior, _Binomial.of(model, counts))


@kernel
@partial(jax.jit, static_argnames=("derivatives", "parallel"))
def laplace_loglik(
    model: CountModel,
    counts: Counts,
    derivatives: int = 2,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> Laplace:
    """The Laplace approximation to the log-likelihood of the counts and any Gaussian series.

    Args:
        model: The factors, and how the counts load on them.
        counts: The events and trials, by period and cell.
        derivatives: Has no effect, since derivatives of every order follow the moving mode.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. The data must determine it.
        parallel: Whether to use associative scans. By default, the device and the length decide.

    Returns:
        The log-likelihood, with the mode and the evidence there.
    """
    prior = StatePrior.of("laplace_loglik", model.dynamics, len(counts.events), drift, diffuse, parallel)
    return _laplace(prior, _Binomial.of(model, counts))


@kernel
@partial(jax.jit, static_argnames=("derivatives", "parallel"))
def importance_loglik(
    model: CountModel,
    counts: Counts,
    noise: Float[Array, "pair 2 period state"],
    derivatives: int = 2,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> WeightedPaths:
    """The log-likelihood by importance sampling from the Laplace approximation (Durbin and Koopman, 1997).

    Args:
        model: The factors, and how the counts load on them.
        counts: The events and trials, by period and cell.
        noise: [pair, 2, period, state] Standard normal numbers. Each row gives an antithetic pair of paths.
        derivatives: Has no effect, since derivatives of every order follow the moving mode.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. The data must determine it.
        parallel: Whether to use associative scans. By default, the device and the length decide.

    Returns:
        The estimate, its error and the weighted paths. With the noise held, they are smooth in the
        parameters.
    """
    prior = StatePrior.of("importance_loglik", model.dynamics, len(counts.events), drift, diffuse, parallel)
    binomial = _Binomial.of(model, counts)
    return weighted_paths(prior, binomial, Gaussian(*_laplace(prior, binomial)), noise)


@kernel
@jax.jit
def laplace_filter(
    model: CountModel, counts: Counts, *, drift: Float[Array, "*period state"] | None = None
) -> Filtered:
    """The states given the data so far, and nothing later. Each update is a Laplace approximation.

    Args:
        model: The factors, and how the counts load on them.
        counts: The events and trials, by period and cell.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.

    Returns:
        The approximate log-likelihood, with the filtered and predicted moments. They are NaN from any period
        whose mode was not found.
    """
    whole = StatePrior.of("laplace_filter", model.dynamics, len(counts.events), drift, None, False)

    def observed(_: Dynamics, period: tuple) -> _Binomial:
        counts, intercept, gaussian = period
        return _Binomial(counts, intercept, model.loading, gaussian)

    intercept = jnp.broadcast_to(model.intercept, counts.events.shape)
    return filter_by_modes(whole, observed, (counts, intercept, model.gaussian))


class _Binomial(NamedTuple):
    """The counts and any Gaussian series as an observation model, with its slopes in closed form."""

    counts: Counts
    intercept: Array
    loading: Array
    gaussian: Evidence | None

    @classmethod
    def of(cls, model: CountModel, counts: Counts) -> "_Binomial":
        return cls(counts, model.intercept, model.loading, model.gaussian)

    @property
    def max_steps(self) -> int:
        return 200

    def logit(self, path: Array) -> Array:
        return self.intercept + path @ self.loading.T

    def expand(self, path: Array) -> Evidence:
        return self.expand_at(self.logit(path))

    def expand_at(self, logit: Array) -> Evidence:
        events, trials = self.counts
        signal, pd = logit - self.intercept, jax.nn.sigmoid(logit)
        slope, curvature = events - trials * pd, trials * pd * jax.nn.sigmoid(-logit)
        constant = binomial_loglik(self.counts, logit) - signal * (slope + curvature * signal / 2)
        evidence = project(self.loading, constant, slope + curvature * signal, curvature)
        return evidence if self.gaussian is None else jax.tree.map(jnp.add, evidence, self.gaussian)

    def gain(self, path: Array, move: Array) -> Array:
        logit = self.logit(path)
        gain = jnp.sum(
            _log_kernel(self.counts, logit + move @ self.loading.T) - _log_kernel(self.counts, logit)
        )
        if self.gaussian is None:
            return gain
        return gain + jnp.vdot(self.gaussian.shift - matvec(self.gaussian.precision, path + move / 2), move)

    def newton_step(self, prior: StatePrior, path: Array, memory: None) -> NewtonStep:
        evidence = self.expand(path)
        target = prior.smooth(evidence).mean
        length = jnp.max(jnp.abs((target - path) @ self.loading.T), initial=0)
        # Curvature changes by at most a factor e per unit of logit, so a step under 1 always gains.
        return NewtonStep(evidence, target, 1 / length, length <= mode_tolerance(path.dtype))

    def missed(self, proposal: Gaussian, deviations: Array, over_periods: Callable) -> Array:
        """For a proposal that is the expansion about its mean. The events then cancel."""

        def in_period(period: tuple[Array, Array, Array]) -> Array:
            trials, logit, deviation = period
            pd, survival = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
            step = deviation @ self.loading.T
            if is_coarse(step):
                # Slower, but the rounding of a logarithm near 1 would be multiplied by the trials.
                rise, fall = jnp.log1p(pd * jnp.expm1(step)), jnp.log1p(pd * jnp.expm1(-step))
            else:
                growth = jnp.exp(step)  # One exponential serves both halves of a pair.
                rise, fall = jnp.log(survival + pd * growth), jnp.log(survival + pd / growth)
            even = pd * survival * step**2 / 2
            up = pd * step + even - rise
            down = even - pd * step - fall
            return jnp.stack([up @ trials, down @ trials])

        logit = self.logit(proposal.mean)
        trials = jnp.broadcast_to(self.counts.trials, logit.shape)
        return over_periods(in_period, (trials, logit, deviations)).sum(axis=0)


def _laplace(prior: StatePrior, binomial: _Binomial) -> Laplace:
    mode, found = search_mode(prior, binomial)
    evidence = binomial.expand(mode)
    return Laplace(nan_unless(found, prior.smooth(evidence).loglik), mode, evidence)


def _log_kernel(counts: Counts, logit: Array) -> Array:
    return counts.events * logit - counts.trials * jax.nn.softplus(logit)


def _loglik_from_peak(counts: Counts, logit: Array) -> Array:
    """With no term much larger than the result. The rarer outcome is taken as the event."""
    events, trials = counts
    logit = jnp.where(2 * events > trials, -logit, logit)
    rare = jnp.minimum(events, trials - events)
    distance = logit - jnp.log(rare / (trials - rare))
    near = jnp.minimum(distance, 60)  # Further on the exponential would overflow, and its log is linear.
    fall = trials * (jnp.log1p(rare / trials * jnp.expm1(near)) + (distance - near)) - rare * distance
    loglik = log_binomial_peak(rare, trials - rare) - fall
    return jnp.select([rare == 0, rare < 0], [-trials * jax.nn.softplus(logit), -jnp.inf], loglik)
