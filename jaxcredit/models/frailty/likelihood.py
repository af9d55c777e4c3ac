"""The three ways in which a history shows the factors: counts, counts with noise, and rates."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax.scipy.special import logit

from jaxcredit.kernels._logit_rates import LogitRates
from jaxcredit.kernels._noisy_counts import NoisyCounts
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import (
    CountModel,
    Counts,
    WeightedPaths,
    expand,
    importance_loglik,
    laplace_filter,
    laplace_loglik,
)
from jaxcredit.kernels.kalman import Evidence, Filtered
from jaxcredit.kernels.logit_normal import mean_probability
from jaxcredit.models.frailty.state import Layout, Observations, Parameters, count_model


class Likelihood(Protocol):
    """A history and any macro series, at given parameters."""

    @property
    def model(self) -> CountModel:
        """The factors, and how the cells load on them. The intercepts include the drivers."""

    def loglik(self) -> Array:
        """The log-likelihood by Laplace's method, which is exact for rates."""

    def weighted(self, noise: Array, /) -> WeightedPaths:
        """The log-likelihood without that error, and weighted draws of the factors."""

    def expand_at(self, logit: Array, /) -> Evidence:
        """All the evidence about the factors, to second order about these (period, cell) logits."""

    def filtered(self) -> Filtered:
        """The factors given the data so far."""


class _PlainCounts(NamedTuple):
    model: CountModel
    counts: Counts

    def loglik(self) -> Array:
        return laplace_loglik(*self).loglik

    def weighted(self, noise: Array) -> WeightedPaths:
        return importance_loglik(*self, noise)

    def expand_at(self, logit: Array) -> Evidence:
        return expand(*self, logit)

    def filtered(self) -> Filtered:
        return laplace_filter(*self)


def likelihood_of(parameters: Parameters, layout: Layout, seen: Observations) -> Likelihood:
    """That of the kind which the data and the parameters call for."""
    model = count_model(parameters, layout, seen.series)
    if seen.terms is not None:
        model = model._replace(intercept=model.intercept + seen.terms @ (layout.members @ parameters.slope).T)
    if parameters.cell_noise is None:
        return _PlainCounts(model, seen.counts)
    if seen.rates is None:
        return NoisyCounts(model, seen.counts, parameters.cell_noise)
    return LogitRates(model, logit(seen.rates), parameters.cell_noise)


def information(parameters: Parameters, seen: Observations) -> Array:
    """(period, cell): roughly, the precision with which each observation shows its logit without noise."""
    events, trials = seen.counts
    if parameters.cell_noise is None:
        return events
    if seen.rates is None:
        return events / (1 + parameters.cell_noise * events)
    return trials / parameters.cell_noise


def predicted_pds(parameters: Parameters, layout: Layout, seen: Observations) -> Array:
    """(period, cell): the PDs given the data before each period, and the drivers in it."""
    likelihood = likelihood_of(parameters, layout, seen)
    model, filtered = likelihood.model, likelihood.filtered()
    mean = model.intercept + filtered.predicted_mean @ model.loading.T
    variance = jnp.sum(model.loading @ filtered.predicted_cov * model.loading, axis=-1)
    if parameters.cell_noise is not None:
        variance += parameters.cell_noise
    return mean_probability(mean, jnp.sqrt(variance))
