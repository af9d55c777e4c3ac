"""Binomial counts whose logits have normal noise of their own, beside the states.

    events[t, j] ~ Binomial(trials[t, j], logistic(intercept[t, j] + loading[j] · state[t] + noise[t, j]))

Each count's noise is independent of the others', so it is integrated out by Gauss and Hermite's rule, centred
on its mode and scaled by the curvature there. The states are then treated as in `counts`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._laplace import (
    Gaussian,
    NewtonStep,
    WeightedPaths,
    filter_by_modes,
    mode_tolerance,
    search_mode,
    weighted_paths,
)
from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels._state_prior import StatePrior
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import CountModel, Counts, binomial_loglik
from jaxcredit.kernels.kalman import Dynamics, Evidence, Filtered, project

_NODES = 15
_NODES_FOR_DRAWS = 5  # They give only the change from the mode, in which most of their error cancels.
_MOST_STEPS = 100


class _Mode(NamedTuple):
    """Each count's most probable noise, given the rest of its logit."""

    logit: Array  # with the noise
    slope: Array  # of the binomial's log probability there
    curvature: Array
    peak: Array  # that log probability, plus the exponent of the noise's density


def noisy_binomial_loglik(counts: Counts, logit: Array, variance: Array) -> Array:
    """The log probability of each count, if its logit is `logit` plus normal noise of this `variance`."""
    return _integrated(counts, _mode(counts, logit, variance), variance)


class NoisyCounts(NamedTuple):
    """The model, with its counts and each cell's variance of noise. It is an observation model of `_laplace`.

    The search for the states' mode holds each noise at its own mode.
    """

    model: CountModel
    counts: Counts
    variance: Array

    def loglik(self) -> Array:
        """The Laplace approximation, which is exact if no state moves the counts."""
        return self._laplace().loglik

    def weighted(self, noise: Array) -> WeightedPaths:
        """The likelihood by importance sampling of the states."""
        return weighted_paths(self._prior, self, self._laplace(), noise)

    def filtered(self) -> Filtered:
        """The states given the data so far. Each update is a Laplace approximation."""

        def observed(dynamics: Dynamics, period: tuple) -> NoisyCounts:
            intercept, gaussian, counts = period
            return NoisyCounts(
                CountModel(dynamics, intercept, self.model.loading, gaussian), counts, self.variance
            )

        intercept = jnp.broadcast_to(self.model.intercept, self.counts.events.shape)
        return filter_by_modes(self._prior, observed, (intercept, self.model.gaussian, self.counts))

    def expand_at(self, logit: Array) -> Evidence:
        """All the evidence, to second order about these logits, which lack the noise."""
        mode, signal = _mode(self.counts, logit, self.variance), logit - self.model.intercept
        curvature = mode.curvature / (1 + self.variance * mode.curvature)
        value = _integrated(self.counts, mode, self.variance)
        constant = value - signal * (mode.slope + curvature * signal / 2)
        evidence = project(self.model.loading, constant, mode.slope + curvature * signal, curvature)
        series = self.model.gaussian
        return evidence if series is None else jax.tree.map(jnp.add, evidence, series)

    @property
    def max_steps(self) -> int:
        """As `_laplace.Observations` has it, like the next four."""
        return 200

    def expand(self, path: Array) -> Evidence:
        """The expansion about a path."""
        return self.expand_at(self._logit(path))

    def gain(self, path: Array, move: Array) -> Array:
        """The rise of the log density along a move."""
        before, after = (_mode(self.counts, self._logit(at), self.variance) for at in (path, path + move))
        gain, series = jnp.sum(after.peak - before.peak), self.model.gaussian
        if series is None:
            return gain
        return gain + jnp.vdot(series.shift - matvec(series.precision, path + move / 2), move)

    def newton_step(self, prior: StatePrior, path: Array, _memory: None) -> NewtonStep:
        """The next step. Noise only slows the change of curvature, so a step under 1 always gains."""
        evidence = self.expand(path)
        target = prior.smooth(evidence).mean
        length = jnp.max(jnp.abs((target - path) @ self.model.loading.T), initial=0)
        return NewtonStep(evidence, target, 1 / length, length <= mode_tolerance(path.dtype))

    def missed(self, proposal: Gaussian, deviations: Array, over_periods: Callable) -> Array:
        """What the expansion about the proposal's mean misses, at each draw."""

        def in_period(period: tuple[Array, _Mode, Array]) -> Array:
            trials, mode, deviation = period
            step = deviation @ self.model.loading.T / (1 + self.variance * mode.curvature)
            steps = jnp.concatenate([0 * step[:1], step, -step])
            rest = _beyond_quadratic(trials, mode, self.variance, steps, _NODES_FOR_DRAWS).sum(axis=1)
            return (rest[1:] - rest[0]).reshape(2, -1)

        mode = _mode(self.counts, self._logit(proposal.mean), self.variance)
        return over_periods(in_period, (self.counts.trials, mode, deviations)).sum(axis=0)

    @property
    def _prior(self) -> StatePrior:
        return StatePrior.of("noisy counts", self.model.dynamics, len(self.counts.events), None, None, None)

    def _logit(self, path: Array) -> Array:
        return self.model.intercept + path @ self.model.loading.T

    def _laplace(self) -> Gaussian:
        mode, found = search_mode(self._prior, self)
        evidence = self.expand(mode)
        return Gaussian(nan_unless(found, self._prior.smooth(evidence).loglik), mode, evidence)


def _mode(counts: Counts, logit: Array, variance: Array) -> _Mode:
    """By Newton steps of at most 1, from the count's own logit weighed against `logit`."""
    events, trials = counts

    def derivatives(noisy: Array) -> tuple[Array, Array]:
        pd = jax.nn.sigmoid(noisy)
        return events - trials * pd, trials * pd * jax.nn.sigmoid(-noisy)

    def newton(noisy: Array, logit: Array, variance: Array) -> Array:
        slope, curvature = derivatives(noisy)
        return (logit + variance * slope - noisy) / (1 + variance * curvature)

    held, held_variance = lax.stop_gradient((logit, variance))

    def step(search: tuple) -> tuple:
        steps, noisy, _ = search
        move = jnp.clip(newton(noisy, held, held_variance), -1, 1)
        return steps + 1, noisy + move, jnp.max(jnp.abs(move))

    def unfinished(search: tuple) -> Array:
        return (search[0] < _MOST_STEPS) & (search[2] > mode_tolerance(held.dtype))

    own = jnp.log((events + 0.5) / (trials - events + 0.5))
    weight = held_variance * derivatives(own)[1]
    start = (held + weight * own) / (1 + weight)
    _, noisy, _ = lax.while_loop(unfinished, step, (0, start, jnp.ones((), start.dtype)))
    move = newton(noisy, logit, variance)  # which carries the derivative
    before, curvature = derivatives(noisy)
    # Beside a vast curvature, the slope from the counts would have lost its digits.
    slope = (before + curvature * (noisy - logit)) / (1 + variance * curvature)
    peak = binomial_loglik(counts, noisy + move) - variance * slope**2 / 2
    return _Mode(noisy + move, slope, derivatives(noisy + move)[1], peak)


def _integrated(counts: Counts, mode: _Mode, variance: Array) -> Array:
    rest = _beyond_quadratic(counts.trials, mode, variance, jnp.zeros_like(mode.logit), _NODES)
    return mode.peak - jnp.log1p(variance * mode.curvature) / 2 + rest


def _beyond_quadratic(trials: Array, mode: _Mode, variance: Array, step: Array, size: int) -> Array:
    """The log of the mean ratio of the binomial to its expansion, over the noise, a `step` from the mode."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    nodes, weights = (each.astype(step.dtype).reshape(-1, *[1] * step.ndim) for each in (nodes, weights))
    move = step + nodes * jnp.sqrt(variance / (1 + variance * mode.curvature))
    pd = jax.nn.sigmoid(mode.logit)
    missed = trials * (pd * move - jnp.log1p(pd * jnp.expm1(move))) + mode.curvature * move**2 / 2
    return logsumexp(missed + np.log(weights / weights.sum()), axis=0)
