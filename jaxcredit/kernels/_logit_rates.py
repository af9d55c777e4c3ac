"""Rates whose logits are linear in the states, with normal noise. The Kalman filter is exact for them.

logit rate[t, j] = intercept[t, j] + loading[j] · state[t] + N(0, variance[j])
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels._laplace import WeightedPaths
from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels._state_prior import StatePrior
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import CountModel
from jaxcredit.kernels.kalman import Evidence, Filtered, collapse, kalman_filter


class LogitRates(NamedTuple):
    """The model, with the logits that were seen, as (period, cell) with NaN in gaps, and their noise."""

    model: CountModel
    observed: Array
    variance: Array

    def loglik(self) -> Array:
        """The log density of the logits, and of any Gaussian series.

        It is taken about the smoothed path. About zero, a tiny variance would cost it half its digits.
        """
        path = lax.stop_gradient(self._prior.smooth(self._evidence()).mean)
        return self._prior.about(path).smooth(self._evidence(path)).loglik

    def weighted(self, noise: Array) -> WeightedPaths:
        """The likelihood, with antithetic pairs of exact draws, which have no derivative."""
        prior, evidence = lax.stop_gradient((self._prior, self._evidence()))
        mean, drawn = prior.smooth(evidence).mean, prior.draw(evidence, noise)
        weights = jnp.full((2, len(noise)), 0.5 / len(noise))
        return WeightedPaths(self.loglik(), jnp.zeros(()), jnp.stack([drawn, 2 * mean - drawn]), weights)

    def expand_at(self, _logit: Array) -> Evidence:
        """All the evidence, which is the same about any logits."""
        return self._evidence()

    def filtered(self) -> Filtered:
        """The states given the data so far."""
        return kalman_filter(self.model.dynamics, self._evidence())

    @property
    def _prior(self) -> StatePrior:
        return StatePrior.of("rates", self.model.dynamics, len(self.observed), None, None, None)

    def _evidence(self, origin: Array | None = None) -> Evidence:
        """About the states less the path `origin`."""
        _, intercept, loading, series = self.model
        centre = intercept if origin is None else intercept + origin @ loading.T
        own = collapse(self.observed - centre, loading, self.variance)
        if series is None:
            return own
        if origin is not None:
            pull = matvec(series.precision, origin)
            constant = series.constant + jnp.vecdot(series.shift - pull / 2, origin)
            series = Evidence(constant, series.shift - pull, series.precision)
        return jax.tree.map(jnp.add, own, series)
