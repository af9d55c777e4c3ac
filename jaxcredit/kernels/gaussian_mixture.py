"""A mixture of normal laws: a Gibbs sweep, and a step towards the posterior's mode."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxcredit.kernels._gaussian import inverse_gamma
from jaxcredit.kernels.arrays import Array

__all__ = ["GaussianMixture", "MixturePrior", "mixture_em_step", "mixture_gibbs_step"]


class GaussianMixture(NamedTuple):
    weights: Float[Array, " component"]
    means: Float[Array, " component"]
    variances: Float[Array, " component"]


class MixturePrior(NamedTuple):
    """A variance is inverse-gamma, and a mean N(`mean`, variance / `strength`). The weights are Dirichlet;
    with a `concentration` of None they stay as they are."""

    mean: Float[Array, "*component"]
    strength: Float[Array, "*component"]
    shape: Float[Array, "*component"]
    scale: Float[Array, "*component"]
    concentration: Float[Array, "*component"] | None = 1.0


def mixture_gibbs_step(
    key: Array, mixture: GaussianMixture, values: Float[Array, " value"], prior: MixturePrior
) -> tuple[GaussianMixture, Int[Array, " value"]]:
    """One sweep, and each value's component in it. The components may swap labels: order each draw."""
    keys, dtype = jax.random.split(key, 4), values.dtype
    component = jax.random.categorical(keys[0], _log_joint(mixture, values))
    size, given = _update(jax.nn.one_hot(component, len(mixture.means), dtype=dtype), values, prior)
    variances = inverse_gamma(keys[1], given.shape, given.scale)
    means = given.mean + jnp.sqrt(variances / given.strength) * jax.random.normal(keys[2], size.shape, dtype)
    if prior.concentration is None:
        return GaussianMixture(mixture.weights, means, variances), component
    weights = jax.random.dirichlet(keys[3], prior.concentration + size, dtype=dtype)
    return GaussianMixture(weights, means, variances), component


def mixture_em_step(
    mixture: GaussianMixture, values: Float[Array, " value"], prior: MixturePrior
) -> tuple[GaussianMixture, Float[Array, ""]]:
    """The next mixture, and the log-likelihood of the one given. The prior keeps a variance from 0."""
    joint = _log_joint(mixture, values)
    size, given = _update(jax.nn.softmax(joint), values, prior)
    weights = mixture.weights if prior.concentration is None else size + prior.concentration
    return GaussianMixture(weights / weights.sum(), given.mean, given.scale / given.shape), logsumexp(
        joint, 1
    ).sum()


def _log_joint(mixture: GaussianMixture, values: Array) -> Array:
    squares = (values[:, None] - mixture.means) ** 2 / mixture.variances
    return jnp.log(mixture.weights) - (jnp.log(2 * math.pi * mixture.variances) + squares) / 2


def _update(membership: Array, values: Array, prior: MixturePrior) -> tuple[Array, MixturePrior]:
    """Each component's size, and the law of its mean and variance given its values."""
    size = membership.sum(axis=0)
    strength = prior.strength + size
    mean = (prior.strength * prior.mean + values @ membership) / strength
    squares = (
        jnp.sum(membership * (values[:, None] - mean) ** 2, axis=0)
        + prior.strength * (prior.mean - mean) ** 2
    )
    return size, MixturePrior(mean, strength, prior.shape + size / 2, prior.scale + squares / 2)
