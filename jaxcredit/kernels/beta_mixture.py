"""EM for a mixture of two beta laws.

A beta density depends on x only through log x and log(1 − x). Those are taken once, and the M-step
sees only their weighted means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import digamma, gammaln, polygamma
from jaxtyping import Float

from jaxcredit.kernels.arrays import Array

__all__ = [
    "MAX_CONCENTRATION",
    "BetaMixture",
    "BetaSample",
    "beta_sample",
    "em_step",
    "fit_beta",
    "log_densities",
    "m_step",
]

MAX_CONCENTRATION = 1e5
"""The cap on a + b. Without one, a component that sits on tied values has no maximum."""


class BetaSample(NamedTuple):
    """Values strictly between 0 and 1, each seen `repeats` times. A repeat of 0 is padding."""

    log_x: Float[Array, " value"]
    log_complement: Float[Array, " value"]
    repeats: Float[Array, " value"]


class BetaMixture(NamedTuple):
    """`weight` sums to 1 over the two components."""

    weight: Float[Array, " 2"]
    a: Float[Array, " 2"]
    b: Float[Array, " 2"]


def beta_sample(x: Float[Array, " value"], repeats: Float[Array, " value"] | None = None) -> BetaSample:
    """The sufficient statistics of `x`."""
    return BetaSample(jnp.log(x), jnp.log1p(-x), jnp.ones_like(x) if repeats is None else repeats)


def log_densities(mixture: BetaMixture, sample: BetaSample) -> list[Float[Array, " value"]]:
    """For each component, the log of its weight times its density."""
    constant = jnp.log(mixture.weight) - _log_beta(mixture.a, mixture.b)
    return [
        constant[k] + (mixture.a[k] - 1) * sample.log_x + (mixture.b[k] - 1) * sample.log_complement
        for k in range(2)
    ]


@jax.jit
def em_step(
    mixture: BetaMixture, sample: BetaSample, bounded: Array | bool = True
) -> tuple[BetaMixture, Float[Array, ""]]:
    """The next mixture, and the log-likelihood of the one given. `bounded` keeps a, b ≥ 1."""
    valid = jnp.all((mixture.a > 0) & (mixture.b > 0))
    first, second = log_densities(mixture, sample)
    favoured = 1 / (1 + jnp.exp(-jnp.abs(second - first)))
    loglik = sample.repeats @ (jnp.maximum(first, second) - jnp.log(favoured))
    membership = jnp.where(second > first, favoured, 1 - favoured)
    return m_step(sample, membership, bounded), jnp.where(valid, loglik, jnp.nan)


def m_step(
    sample: BetaSample, membership: Float[Array, " value"], bounded: Array | bool = True
) -> BetaMixture:
    """The best mixture given each value's probability of being in the second component."""
    size, log_x, log_complement = _sums(sample, membership)
    return BetaMixture(size / size.sum(), *fit_beta(log_x / size, log_complement / size, bounded))


def fit_beta(
    mean_log: Float[Array, "..."], mean_log_complement: Float[Array, "..."], bounded: Array | bool = True
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The most likely shapes a and b, from the means of log x and log(1 − x)."""
    statistics = _keep_apart(jnp.stack([mean_log, mean_log_complement]))
    free = _newton(statistics)
    # The likelihood is concave. If its peak breaks a bound, the best point is on an edge, a = 1 or
    # b = 1, where the other shape has a closed form and the log-likelihood is `height`.
    edge = jnp.maximum(-1 / statistics, 1)
    height = jnp.log(edge) + (edge - 1) * statistics
    on_edge = jnp.where(jnp.stack([height[0] >= height[1], height[0] < height[1]]), edge, 1)
    a, b = jnp.where(bounded & jnp.any(free < 1, axis=0), on_edge, free)
    return a, b


def _sums(sample: BetaSample, membership: Array) -> Array:
    """Each component's size and sums of statistics. Plain dot products are what XLA does fastest."""

    def sums(weights: Array) -> Array:
        return jnp.stack([weights.sum(), weights @ sample.log_x, weights @ sample.log_complement])

    second = sums(sample.repeats * membership)
    return jnp.stack([sums(sample.repeats) - second, second], axis=1)


def _log_beta(a: Array, b: Array) -> Array:
    logs = gammaln(jnp.stack([a, b, a + b]))
    return logs[0] + logs[1] - logs[2]


def _keep_apart(statistics: Array) -> Array:
    """The two geometric means sum to about 1 − 1 / (2(a + b)), so capping their sum caps a + b."""
    log_sum = jnp.logaddexp(statistics[0], statistics[1])
    return statistics - jnp.maximum(log_sum + 0.5 / MAX_CONCENTRATION, 0)


def _newton(statistics: Array) -> Array:
    tolerance = jnp.finfo(statistics.dtype).eps ** 0.4

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, shapes, _ = state
        points = jnp.concatenate([shapes, shapes.sum(axis=0, keepdims=True)])
        first, second = digamma(points), polygamma(1, points)
        score = statistics - first[:2] + first[2]
        shared = (score / second[:2]).sum(axis=0) / (1 / second[2] - (1 / second[:2]).sum(axis=0))
        move = (score + shared) / second[:2]
        # Shortened so that no shape loses more than half of itself.
        size = 1 / jnp.maximum(1, jnp.max(-2 * move / shapes, axis=0))
        return steps + 1, shapes + size * move, jnp.any(jnp.abs(move) > tolerance * shapes)

    geometric = jnp.exp(statistics)
    guess = (1 + geometric / (1 - geometric.sum(axis=0))) / 2
    start = (jnp.array(0), guess, jnp.array(True))
    return lax.while_loop(lambda state: state[2] & (state[0] < 50), step, start)[1]
