"""The link from a scenario's default rate to the chance that a default meets the recession LGD.

A scenario's systematic factor s is its default rate as a normal score under the stationary cycle. A default
is in recession with probability Φ((threshold + correlation · s) / sqrt(1 − correlation²)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtr, ndtri
from jaxtyping import Float

from jaxcredit.kernels._bisection import bisect, nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels.arrays import Array

__all__ = [
    "CycleLink",
    "calibrate_link",
    "link_loglik",
    "match_link",
    "recession_probability",
    "systematic_factor",
]

_SCORES = np.linspace(-3.5, 3.5, 29)


class CycleLink(NamedTuple):
    """How the LGD regime depends on the default rate.

    Attributes:
        knots: The logits of the stationary default rate at 29 normal scores, evenly spaced from −3.5 to 3.5.
        threshold: The probit of the probability of recession, for a standard normal factor.
        correlation: Between the systematic factor and the normal variable that sets the regime, in (−1, 1).
    """

    knots: Float[Array, " 29"]
    threshold: Float[Array, ""]
    correlation: Float[Array, ""]


@kernel
@jax.jit
def calibrate_link(
    rates: Float[Array, " draw"], share: Float[Array, ""], correlation: Float[Array, ""]
) -> CycleLink:
    """The link under which a given share of all defaults falls in recession, in the long run.

    Args:
        rates: [draw] Default rates drawn from the stationary cycle, some tens of thousands of them.
        share: The fraction of defaults that fall in recession.
        correlation: The link's correlation, in (−1, 1).

    Returns:
        The link, differentiable in every argument. For a share of 0 or 1 its threshold is far out but
        finite, with derivatives of 0. For a share outside [0, 1] it is NaN.
    """
    knots = factor_knots(rates)
    threshold = link_threshold(systematic_factor(knots, rates), rates, share, correlation)
    return CycleLink(knots, threshold, correlation)


@kernel
@jax.jit
def match_link(link: CycleLink, rates: Float[Array, " draw"], chance: Float[Array, ""]) -> CycleLink:
    """Move a link's threshold so that some scenarios have a given mean probability of recession.

    Args:
        link: The link, whose knots and correlation are kept.
        rates: [draw] The scenarios' default rates.
        chance: The mean probability of recession that they are to have.

    Returns:
        The link, differentiable in every argument. For a chance of 0 or 1 its threshold is far out but
        finite, with derivatives of 0. For a chance outside [0, 1] it is NaN.
    """
    factors = systematic_factor(link.knots, rates)
    threshold = link_threshold(factors, jnp.ones_like(factors), chance, link.correlation)
    return link._replace(threshold=threshold)


@kernel
def systematic_factor(knots: Float[Array, " 29"], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """The normal score of a default rate: linear in its logit between the knots, and past them.

    Args:
        knots: [29] Those of a `CycleLink`.
        rate: Default rates, as fractions, in any shape.

    Returns:
        The factor, in the shape of `rate`. Higher means more defaults. It is 0 if there is no cycle.
    """
    knots, value, scores = jnp.asarray(knots), _logit(rate), jnp.asarray(_SCORES, rate.dtype)
    piece = jnp.sum(value[..., None] > knots[1:-1], axis=-1)
    width = knots[piece + 1] - knots[piece]
    is_flat = jnp.abs(width) <= 8 * jnp.finfo(width.dtype).eps * jnp.abs(knots[piece])  # but for rounding
    along = (value - knots[piece]) / jnp.where(is_flat, 1, width)
    return jnp.where(is_flat, 0, scores[piece] + along * (scores[1] - scores[0]))


@kernel
def recession_probability(link: CycleLink, rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """The probability that a default meets the recession LGD, given its scenario's default rate.

    Args:
        link: From `calibrate_link` or `match_link`.
        rate: Default rates, as fractions, in any shape.

    Returns:
        The probability, in the shape of `rate`.
    """
    return link_probability(link.threshold, link.correlation, systematic_factor(link.knots, rate))


@kernel
def link_loglik(
    probit: Float[Array, " 2"],
    scores: Float[Array, " period"],
    evidence: Float[Array, "period bin"],
    repeats: Float[Array, "period bin"],
) -> Float[Array, " period"]:
    """The log-likelihood of dated LGDs, from which the link's correlation is estimated.

    Recession has the probability Φ(probit[0] + probit[1] · score). The correlation is then
    probit[1] / sqrt(1 + probit[1]²).

    Args:
        probit: [2] The intercept and the slope.
        scores: [period] Each period's systematic factor.
        evidence: [period, bin] An LGD's recession density over the sum of its two densities.
        repeats: [period, bin] How many LGDs have that evidence.

    Returns:
        [period] Each period's log-likelihood, up to a constant.
    """
    index = (probit[0] + probit[1] * scores)[:, None]
    return jnp.sum(repeats * jnp.log(ndtr(index) * evidence + ndtr(-index) * (1 - evidence)), axis=1)


@jax.jit
def factor_knots(rates: Array) -> Array:
    """The `knots` of a `CycleLink`, from equally likely default rates of the stationary cycle."""
    levels = ndtr(jnp.asarray(_SCORES, rates.dtype))
    return jnp.quantile(_logit(rates), (levels * len(rates) - 0.5) / (len(rates) - 1))


@jax.jit
def moved_knots(knots: Array, rates: Array, moved_rates: Array) -> Array:
    """The `knots` of some `rates`, carried smoothly to those of the same scenarios at other parameters.

    A sample's quantile follows one scenario at a time, so its own derivative is mostly noise. Here each knot
    moves by the mean change of the quantiles near it, weighted evenly in their normal scores.
    """
    scores = ndtri((jnp.arange(len(rates)) + 0.5) / len(rates))
    bandwidth = (_SCORES[1] - _SCORES[0]) / 2
    weights = jax.nn.softmax((scores**2 - ((scores - _SCORES[:, None]) / bandwidth) ** 2) / 2, axis=1)
    rates = jax.lax.optimization_barrier(rates)  # Under jit, XLA would take many seconds to sort a constant.
    return knots + weights @ (jnp.sort(_logit(moved_rates)) - jnp.sort(_logit(rates)))


@jax.jit
def link_threshold(factors: Array, weights: Array, share: Array, correlation: Array) -> Array:
    """The threshold at which this `share` of the `weights`, at these systematic factors, is in recession."""

    def excess(threshold: Array) -> Array:
        return weights @ link_probability(threshold, correlation, factors) / weights.sum() - share

    reach = jnp.maximum(16, 8 + jnp.abs(correlation * factors).max())
    root = bisect(excess, -reach, reach)
    root = jnp.where((share == 0) | (share == 1), jax.lax.stop_gradient(root), root)
    return nan_unless((share >= 0) & (share <= 1), root)


@jax.jit
def link_probability(threshold: Array, correlation: Array, factor: Array) -> Array:
    """The probability of recession at these values of the systematic factor."""
    return ndtr((threshold + correlation * factor) / jnp.sqrt(1 - correlation**2))


def _logit(rate: Array) -> Array:
    limits = jnp.finfo(rate.dtype)
    return logit(jnp.clip(rate, limits.tiny, 1 - limits.eps))
