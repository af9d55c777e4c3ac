"""Survival under competing risks, from monthly counts.

Entry `m` of a count is month `m + 1`, and entry `t` of a curve is the end of month `t`, so a curve is
one longer. The last month is the horizon. Nothing happens in a month with nobody at risk. To pad the
counts, add months with no event and infinitely many at risk.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Float

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels.arrays import Array

__all__ = [
    "Bounds",
    "Curve",
    "MonthlyCounts",
    "conditional_rates",
    "cumulative_incidence",
    "hold_competing",
    "kaplan_meier",
    "log_log_interval",
    "peterson_bounds",
    "plain_interval",
    "rate_intervals",
    "slud_rubinstein",
]


class MonthlyCounts(NamedTuple):
    """A sample of durations, counted by month. Counts may be fractional weights.

    A month whose counts are negative, or in which more leave than are at risk, makes the estimates that
    depend on it NaN.

    Attributes:
        at_risk: The number at risk at the start of each month, as (month,).
        events: How many of them had the event in that month.
        competing: How many had a competing event.
    """

    at_risk: Float[Array, "*month"]
    events: Float[Array, " month"]
    competing: Float[Array, " month"]


class Curve(NamedTuple):
    """An estimated probability for the end of each month, from month 0.

    Attributes:
        value: The estimates, as (month + 1,).
        covariance: Their covariance, as (month + 1, month + 1).
    """

    value: Float[Array, " month+1"]
    covariance: Float[Array, "month+1 month+1"]

    @property
    def se(self) -> Float[Array, " month+1"]:
        """Each estimate's standard error, as (month + 1,). Where it is 0, so is its derivative."""
        variance = jnp.diagonal(self.covariance, axis1=-2, axis2=-1)
        return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


class Bounds(NamedTuple):
    """The ends of an interval for each of some probabilities.

    Attributes:
        lower: The lower ends.
        upper: The upper ends, in the same shape.
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]


@kernel(shapes={"counts.competing": "..."})
def kaplan_meier(counts: MonthlyCounts) -> Curve:
    """The Kaplan-Meier survival curve, Π(1 − events / at risk). A competing event censors.

    Args:
        counts: The monthly counts.

    Returns:
        The probability of no event by the end of each month, with Greenwood's covariance.
    """
    hazard = _hazards(counts._replace(competing=jnp.zeros_like(counts.events)))[0]
    survival = jnp.pad(jnp.cumprod(1 - hazard), (1, 0), constant_values=1)
    greenwood = jnp.pad(jnp.cumsum(_share(hazard, counts.at_risk - counts.events)), (1, 0))
    return Curve(survival, jnp.outer(survival, survival) * jnp.minimum(greenwood[:, None], greenwood))


@kernel
def conditional_rates(counts: MonthlyCounts, dependence: Float[Array, "*month"]) -> Float[Array, " month+1"]:
    """For each month, the probability of the event by the horizon if nothing has happened yet.

    Args:
        counts: The monthly counts.
        dependence: Slud and Rubinstein's ratio: the event's hazard after a competing event, relative to that
            without one. 0 gives Aalen-Johansen, and 1 Kaplan-Meier. It is one number, or (month,).

    Returns:
        The probabilities, as (month + 1,). The last is 0.
    """
    return _rates(_hazards(counts), dependence)


@kernel
def slud_rubinstein(counts: MonthlyCounts, dependence: Float[Array, "*month"]) -> Curve:
    """`conditional_rates` with their covariance, by the delta method on each month's multinomial draw.

    Args:
        counts: The monthly counts.
        dependence: Slud and Rubinstein's ratio: the event's hazard after a competing event, relative to that
            without one. 0 gives Aalen-Johansen, and 1 Kaplan-Meier. It is one number, or (month,).

    Returns:
        The rates and their covariance.
    """
    return _with_covariance(lambda hazards: _rates(hazards, dependence), counts)


@kernel
def cumulative_incidence(counts: MonthlyCounts) -> Curve:
    """The Aalen-Johansen probability of having had the event by each month. A competing event rules it out.

    Args:
        counts: The monthly counts.

    Returns:
        The probabilities, with their covariance by the delta method.
    """
    return _with_covariance(_incidence, counts)


@kernel
def peterson_bounds(counts: MonthlyCounts) -> Bounds:
    """Peterson's (1976) bounds on `conditional_rates`, which hold whatever the dependence.

    Args:
        counts: The monthly counts.

    Returns:
        The rates if a competing event rules the event out, and if it brings it at once, as (month + 1,).
    """
    staying = jnp.pad(lax.cumprod(_staying(_hazards(counts)), reverse=True), (0, 1), constant_values=1)
    return Bounds(conditional_rates(counts, jnp.zeros((), staying.dtype)), 1 - staying)


@kernel
def hold_competing(counts: MonthlyCounts) -> MonthlyCounts:
    """Keep those with a competing event at risk to the horizon. The rates are then van Schijndel's.

    Args:
        counts: The monthly counts.

    Returns:
        Counts with more at risk, and no competing events.
    """
    held = jnp.cumsum(counts.competing) - counts.competing
    return MonthlyCounts(counts.at_risk + held, counts.events, jnp.zeros_like(held))


@kernel
def plain_interval(
    value: Float[Array, "*#batch"], se: Float[Array, "*#batch"], level: float = 0.95
) -> Bounds:
    """The normal confidence interval of a probability, cut off at 0 and 1.

    Args:
        value: The estimates, in any shape.
        se: Their standard errors, which broadcast against them.
        level: The confidence level, such as 0.95.

    Returns:
        The intervals. They are NaN for an estimate outside [0, 1], or a negative error.
    """
    reach = _reach(level, value, se)
    return Bounds(jnp.maximum(value - reach, 0), jnp.minimum(value + reach, 1))


@kernel
def log_log_interval(
    survival: Float[Array, "*#batch"], se: Float[Array, "*#batch"], level: float = 0.95
) -> Bounds:
    """A confidence interval that is symmetric in log(−log survival). At 0 or 1 it is that point.

    Args:
        survival: The estimates, in any shape.
        se: Their standard errors, which broadcast against them.
        level: The confidence level, such as 0.95.

    Returns:
        The intervals. They are NaN for an estimate outside [0, 1], or a negative error.
    """
    inside = (survival > 0) & (survival < 1)
    safe = jnp.where(inside, survival, 0.5)
    power = jnp.exp(_reach(level, survival, jnp.where(inside, se, 0)) / -(safe * jnp.log(safe)))
    return Bounds(survival**power, survival ** (1 / power))


@kernel
def rate_intervals(
    counts: MonthlyCounts, rates: Curve, level: float = 0.95, *, log_log: bool = True
) -> Bounds:
    """Pointwise confidence intervals for `slud_rubinstein`'s rates, from that of one minus the rate.

    A rate of 0 or 1 has no error, but is not certain. It gets the exact binomial bound, on the fewest loans
    that would fill a later month's risk set if none were censored.

    Args:
        counts: The monthly counts.
        rates: The result of `slud_rubinstein` on them.
        level: The confidence level, such as 0.95.
        log_log: Whether to use `log_log_interval`, or else `plain_interval`.

    Returns:
        The intervals, as (month + 1,).
    """
    rest = (log_log_interval if log_log else plain_interval)(1 - rates.value, rates.se, level)
    bound = ((1 - level) / 2) ** _largest_share(counts)
    tiny = 100 * jnp.finfo(rates.value.dtype).eps
    return Bounds(
        jnp.where(rates.value > 1 - tiny, jnp.minimum(bound, rates.value), 1 - rest.upper),
        jnp.where(rates.value < tiny, jnp.maximum(1 - bound, rates.value), 1 - rest.lower),
    )


def _rates(hazards: Array, dependence: Array) -> Array:
    """Backwards from the horizon, one pass serves every starting month."""
    event, competing = hazards
    dependence = nan_unless(dependence >= 0, dependence)
    # The hazard of the event for one whom a competing event has already taken.
    latent = _share(event * dependence, 1 - event + event * dependence)

    def step(later: tuple[Array, Array], month: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (if_open, if_taken), (event, competing, latent) = later, month
        if_open = event + (1 - event - competing) * if_open + competing * if_taken
        return (if_open, latent + (1 - latent) * if_taken), if_open

    nothing = jnp.zeros((), hazards.dtype)
    rates = lax.scan(step, (nothing, nothing), (event, competing, latent), reverse=True)[1]
    # Rounding may pass the ends. The slopes must not be cut with it.
    rates = rates + lax.stop_gradient(jnp.clip(rates, 0, 1) - rates)
    return jnp.pad(rates, (0, 1))


def _largest_share(counts: MonthlyCounts) -> Array:
    """One over the fewest loans that would fill a later month's risk set. It is huge where there are none."""

    def step(later: Array, month: tuple[Array, Array]) -> tuple[Array, Array]:
        one_loan, staying = month
        largest = jnp.maximum(one_loan, staying * later)
        return largest, largest

    nobody = counts.at_risk <= 0
    staying = jnp.where(nobody, 0, _staying(_hazards(counts)))
    one_loan = jnp.where(nobody, 1e30, _share(jnp.ones_like(staying), counts.at_risk))
    largest = lax.scan(step, jnp.zeros((), staying.dtype), (one_loan, staying), reverse=True)[1]
    return jnp.pad(largest, (0, 1))


def _hazards(counts: MonthlyCounts) -> Float[Array, "2 month"]:
    """NaN in a month whose counts are negative, or in which more leave than are at risk."""
    leaving = jnp.stack([counts.events, counts.competing])
    rounding = 1e-6 * jnp.max(leaving.sum(axis=0), initial=0)
    fit = (leaving.sum(axis=0) <= counts.at_risk + rounding) | (counts.at_risk == 0)
    return nan_unless(fit & jnp.all(leaving >= -rounding, axis=0), _share(leaving, counts.at_risk))


def _staying(hazards: Array) -> Array:
    return jnp.maximum(1 - hazards.sum(axis=0), 0)


def _share(part: Array, whole: Array) -> Array:
    return jnp.where(whole <= 0, 0, part / jnp.where(whole <= 0, 1, whole))


def _reach(level: float, value: Array, se: Array) -> Array:
    """The half-width of a normal interval. It is NaN unless the value is a probability."""
    quantile = ndtri(jnp.asarray((1 + level) / 2, jnp.result_type(se)))
    return nan_unless((jnp.abs(value - 0.5) <= 0.5 + 1e-6) & (se >= 0) & (level >= 0), quantile * se)


def _incidence(hazards: Array) -> Array:
    """As a scan, whose derivative compiles faster than that of a cumulative product."""

    def step(before: tuple[Array, Array], month: Array) -> tuple[tuple[Array, Array], Array]:
        still_open, happened = before
        happened += still_open * month[0]
        return (still_open * (1 - month.sum()), happened), happened

    nothing = jnp.zeros((), hazards.dtype)
    return jnp.pad(lax.scan(step, (nothing + 1, nothing), hazards.T)[1], (1, 0))


def _with_covariance(function: Callable[[Array], Array], counts: MonthlyCounts) -> Curve:
    """A curve that is a function of the hazards, by the delta method on each month's multinomial draw."""
    hazards = _hazards(counts)
    slopes = jax.jacfwd(function)(hazards)  # (start, kind, month)
    centre = jnp.sum(slopes * hazards, axis=1, keepdims=True)
    deviations = jnp.concatenate([slopes - centre, -centre], axis=1)
    chances = jnp.concatenate([hazards, _staying(hazards)[None]])
    weighted = deviations * _share(chances, counts.at_risk)
    return Curve(function(hazards), jnp.einsum("skm,tkm->st", weighted, deviations))
