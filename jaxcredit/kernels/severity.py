"""The link from a scenario's default rate to the chance that a default meets the recession LGD.

A scenario's severity s is its default rate as a normal score under the stationary cycle. A default
is in recession with probability Φ((threshold + correlation · s) / sqrt(1 − correlation²)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtr
from jaxtyping import Float

from jaxcredit.kernels._bisection import bisect
from jaxcredit.kernels.arrays import Array

__all__ = ["CycleLink", "calibrate_link", "link_loglik", "match_link", "recession_probability", "severity"]

_SCORES = np.linspace(-3.5, 3.5, 29)


class CycleLink(NamedTuple):
    """`knots` are the logits of the stationary default rate at evenly spaced normal scores."""

    knots: Float[Array, " knot"]
    threshold: Float[Array, ""]
    correlation: Float[Array, ""]


@jax.jit
def calibrate_link(
    rates: Float[Array, " draw"], share: Float[Array, ""], correlation: Float[Array, ""]
) -> CycleLink:
    """The link under which a `share` of all defaults falls in recession, in the long run.

    `rates` are default rates drawn from the stationary cycle, some tens of thousands of them.
    """
    levels = ndtr(jnp.asarray(_SCORES, rates.dtype))
    knots = jnp.quantile(_logit(rates), (levels * len(rates) - 0.5) / (len(rates) - 1))
    scores = severity(knots, rates)

    def excess(threshold: Array) -> Array:
        return rates @ _probability(threshold, correlation, scores) - share * rates.sum()

    reach = jnp.asarray(16, rates.dtype)
    return CycleLink(knots, bisect(excess, -reach, reach), correlation)


@jax.jit
def match_link(link: CycleLink, rates: Float[Array, " draw"], chance: Float[Array, ""]) -> CycleLink:
    """The link with the threshold at which scenarios with these default rates have this mean `chance`."""
    scores, reach = severity(link.knots, rates), jnp.asarray(16, rates.dtype)
    threshold = bisect(
        lambda each: _probability(each, link.correlation, scores).mean() - chance, -reach, reach
    )
    return link._replace(threshold=threshold)


def severity(knots: Float[Array, " knot"], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """The normal score of a default rate: linear in its logit between the knots, and past them."""
    value, scores = _logit(rate), jnp.asarray(_SCORES, rate.dtype)
    piece = jnp.sum(value[..., None] > knots[1:-1], axis=-1)
    width = knots[piece + 1] - knots[piece]
    along = (value - knots[piece]) / jnp.where(width > 0, width, 1)
    return jnp.where(width > 0, scores[piece] + along * (scores[1] - scores[0]), 0)


def recession_probability(link: CycleLink, rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """The probability of the recession regime, in scenarios with this default rate."""
    return _probability(link.threshold, link.correlation, severity(link.knots, rate))


def link_loglik(
    probit: Float[Array, " 2"],
    scores: Float[Array, " period"],
    evidence: Float[Array, "period bin"],
    repeats: Float[Array, "period bin"],
) -> Float[Array, " period"]:
    """Each period's log-likelihood of dated LGDs, up to a constant, if recession has the probability
    Φ(probit[0] + probit[1] · score). The correlation is then probit[1] / sqrt(1 + probit[1]²).

    `evidence` is an LGD's recession density over the sum of its two densities.
    """
    index = (probit[0] + probit[1] * scores)[:, None]
    return jnp.sum(repeats * jnp.log(ndtr(index) * evidence + ndtr(-index) * (1 - evidence)), axis=1)


def _probability(threshold: Array, correlation: Array, score: Array) -> Array:
    return ndtr((threshold + correlation * score) / jnp.sqrt(1 - correlation**2))


def _logit(rate: Array) -> Array:
    limits = jnp.finfo(rate.dtype)
    return logit(jnp.clip(rate, limits.tiny, 1 - limits.eps))
