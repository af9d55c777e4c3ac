"""Gray's (1988) test that groups have the same cumulative incidence, from their monthly counts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Float

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._small_matrix import pseudo_inverse
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.survival import MonthlyCounts

__all__ = ["GrayTest", "gray_test"]


class GrayTest(NamedTuple):
    """The result of Gray's test.

    Attributes:
        statistic: It is chi-squared if the groups are alike.
        degrees_of_freedom: One less than the number of groups that were at risk at some event.
        p_value: The chance of so large a statistic. It is NaN if there is nothing to compare.
    """

    statistic: Float[Array, ""]
    degrees_of_freedom: Float[Array, ""]
    p_value: Float[Array, ""]


@kernel(shapes={"counts": "group month"})
def gray_test(counts: MonthlyCounts) -> GrayTest:
    """Test whether the chance of the event by each month, with competing events, is the same in all groups.

    It compares the subdistribution hazards with equal weights, and corrects the variance for ties.

    Args:
        counts: Each group's monthly counts, as [group, month]. To pad them, add zeros.

    Returns:
        The statistic, and its p-value.
    """
    at_risk, events, competing = (jnp.asarray(each).T for each in counts)
    staying = 1 - _ratio(events + competing, at_risk)
    open_after = jnp.cumprod(staying, axis=0)
    open_before = jnp.concatenate([jnp.ones_like(staying[:1]), open_after[:-1]])
    # The size that each group would have if nobody were censored. Who enters one that has emptied is ignored.
    size = _ratio(at_risk, open_before)
    events, competing = (jnp.where(size > 0, each, 0) for each in (events, competing))
    own_steps = _ratio(events, size)
    without_event = size * (1 - jnp.cumsum(own_steps, axis=0) + own_steps)
    all_events, all_sizes = events.sum(axis=1, keepdims=True), size.sum(axis=1, keepdims=True)
    score = jnp.sum(events - all_events * _ratio(without_event, without_event.sum(axis=1)[:, None]), axis=0)

    step = _ratio(all_events, all_sizes)  # of the incidence that all share if they are alike
    rest = 1 - jnp.cumsum(step, axis=0)
    months = _Month(
        size=size,
        hazard=_ratio(step, rest + step),
        rest_over_open=_ratio(rest, open_after),
        event_variance=_ratio(step, size) * _untied(all_events, all_sizes * open_before),
        competing_variance=_ratio(competing, size**2) * _untied(competing, at_risk),
    )
    return _chi_squared(score, _covariance(months))


class _Month(NamedTuple):
    """The terms of the variance, each as [month, group], or [month, 1] if all groups share it."""

    size: Array
    hazard: Array
    rest_over_open: Array
    event_variance: Array
    competing_variance: Array


def _covariance(months: _Month) -> Array:
    """That of the scores: each count moves them in its own month, and through the weights of later ones."""

    def add(total: tuple[Array, Array], month: _Month) -> tuple[tuple[Array, Array], None]:
        covariance, later = total
        now = jnp.diag(month.size) - jnp.outer(month.size, _ratio(month.size, month.size.sum()))
        by_event, by_competing = now + (1 - month.rest_over_open) * later, month.rest_over_open * later
        covariance += by_event * month.event_variance @ by_event.T
        covariance += by_competing * month.competing_variance @ by_competing.T
        return (covariance, later + month.hazard * now), None

    nothing = jnp.zeros((months.size.shape[1],) * 2, months.size.dtype)
    return lax.scan(add, (nothing, nothing), months, reverse=True)[0][0]


def _chi_squared(score: Array, covariance: Array) -> GrayTest:
    variance = jnp.diagonal(covariance)
    scale = jnp.where(variance > 0, lax.rsqrt(jnp.where(variance > 0, variance, 1)), 0)
    cutoff = jnp.asarray(jnp.finfo(score.dtype).eps ** 0.6, score.dtype)
    inverse, rank = pseudo_inverse(scale[:, None] * covariance * scale, cutoff)
    statistic, rank = (scale * score) @ inverse @ (scale * score), lax.stop_gradient(rank)
    return GrayTest(statistic, rank, nan_unless(rank > 0, gammaincc(rank / 2, statistic / 2)))


def _untied(events: Array, among: Array) -> Array:
    """The share of the variance that is left when several events tie."""
    return 1 - _ratio(jnp.maximum(events - 1, 0), among - 1)


def _ratio(part: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, part / jnp.where(whole > 0, whole, 1), 0)
