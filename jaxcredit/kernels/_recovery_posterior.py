"""The recovery model's posterior: the search for its peaks, its marginal density, and predictions from it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gaussian_mixture import GaussianMixture, MixturePrior, mixture_em_step
from jaxcredit.kernels.hamilton import hamilton_smoother
from jaxcredit.kernels.recovery import (
    Loans,
    Recovery,
    RecoveryPrior,
    component_weights,
    loan_gradients,
    marginal_log_density,
    period_logliks,
)
from jaxcredit.kernels.recovery_steps import conditional_log_density

START_TRANSITION = np.array([[0.75, 0.25], [0.25, 0.75]])

_EM_STEPS = 100


def climb_mixtures(
    starts: GaussianMixture, values: Array, prior: MixturePrior
) -> tuple[GaussianMixture, Array]:
    """Run EM from each start along the leading axis, and return the mixtures with their log-likelihoods."""

    def step(mixture: GaussianMixture, _: None) -> tuple[GaussianMixture, Array]:
        return mixture_em_step(mixture, values, prior)

    def climb(start: GaussianMixture) -> tuple[GaussianMixture, Array]:
        mixture, logliks = lax.scan(step, start, length=_EM_STEPS)
        return mixture, logliks[-1]

    return jax.vmap(climb)(starts)


def peak_objective(
    model: Recovery, loans: Loans, path: Array, scales: Array, prior: RecoveryPrior
) -> tuple[Array, Array]:
    """The log posterior given the regimes' `path` and the slopes' prior variances, and its flat gradient.

    The log of the gaps between the means is added, so that a peak does not lie where two of them meet.
    """
    height, gradient = conditional_log_density(model, loans, path, scales, prior)
    room, push = jax.value_and_grad(lambda means: jnp.log(jnp.diff(means)).sum())(model.means)
    return height + room, ravel_pytree(gradient._replace(means=gradient.means + push))[0]


def classify_periods(model: Recovery, loans: Loans, path: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood given `path`, that with the regimes summed out, and their smoothed chances."""
    logliks = period_logliks(model, loans, len(path))[0]
    found = hamilton_smoother(np.full(2, 0.5), START_TRANSITION, logliks)
    return jnp.take_along_axis(logliks, path[:, None], 1).sum(), found.loglik, found.smoothed


def period_gradients(model: Recovery, loans: Loans, periods: int) -> Array:
    """The gradient of each period's log-likelihood by a static model's coefficients, as (period, term)."""

    def in_block(block: Loans) -> Array:
        _, gradients = loan_gradients(model, model.coefficients[0] @ block.design, block.score)
        by_loan = block.design * gradients.coefficients * block.weight
        return jax.ops.segment_sum(by_loan.T, block.period, periods)

    return lax.map(in_block, loans).sum(axis=0)


def unconstrained_log_density(
    point: Array, loans: Loans, shape: tuple[int, int, int], periods: int, prior: RecoveryPrior
) -> Array:
    """`marginal_log_density` of all the parameters as one vector.

    Args:
        point: For each regime its coefficients, its log penalty and, with two regimes, the log odds that it
            stays. Then the log gaps between cut-points, the means and the log variances.
        loans: The data.
        shape: The numbers of regimes, terms and components.
        periods: The number of periods.
        prior: That of all the parameters.

    Returns:
        The log of the prior times the likelihood.
    """
    regimes, terms, components = shape
    shared_size = 3 * components - 2
    own = point[:-shared_size].reshape(regimes, -1)
    shared = point[-shared_size:]
    means, log_variances = shared[components - 2 :].reshape(2, -1)
    model = Recovery(own[:, :terms], shared[: components - 2], means, log_variances)
    return marginal_log_density(model, own[:, terms], own[:, -1], loans, periods, prior)


def summed_weights(draws: Recovery, design: Array) -> Array:
    """The components' weights as (component, loan), summed over draws of one regime's parameters."""

    def add(total: Array, model: Recovery) -> tuple[Array, None]:
        return total + component_weights(model.log_gaps, model.coefficients @ design), None

    return lax.scan(add, jnp.zeros((draws.means.shape[1], design.shape[1]), design.dtype), draws)[0]


def predictive_log_densities(draws: Recovery, design: Array, score: Array) -> Array:
    """The log of the density of each loan's normal score, averaged over draws of one regime's parameters."""

    def add(total: Array, model: Recovery) -> tuple[Array, None]:
        logliks, _ = loan_gradients(model, model.coefficients @ design, score)
        return jnp.logaddexp(total, logliks), None

    return lax.scan(add, jnp.full_like(score, -jnp.inf), draws)[0] - np.log(len(draws.means))
