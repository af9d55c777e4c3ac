"""Survival under competing risks, from monthly counts.

Entry `m` of a count is month `m + 1`, and entry `t` of a curve is the end of month `t`, so a curve is
one longer. The last month is the horizon. Nothing happens in a month with nobody at risk. To pad the
counts, add months with no event and infinitely many at risk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Float

from jaxcredit.kernels.arrays import Array

__all__ = [
    "Bounds",
    "Curve",
    "MonthlyCounts",
    "conditional_rates",
    "hold_competing",
    "kaplan_meier",
    "log_log_interval",
    "peterson_bounds",
    "plain_interval",
    "rate_intervals",
    "slud_rubinstein",
]


class MonthlyCounts(NamedTuple):
    """Those at risk in each month, and how many of them had the event, or a competing one."""

    at_risk: Float[Array, " month"]
    events: Float[Array, " month"]
    competing: Float[Array, " month"]


class Curve(NamedTuple):
    value: Float[Array, " month+1"]
    covariance: Float[Array, "month+1 month+1"]

    @property
    def se(self) -> Float[Array, " month+1"]:
        return jnp.sqrt(jnp.maximum(jnp.diagonal(self.covariance, axis1=-2, axis2=-1), 0))


class Bounds(NamedTuple):
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]


def kaplan_meier(counts: MonthlyCounts) -> Curve:
    """The survival curve, with Greenwood's covariance. A competing event censors."""
    hazard = _share(counts.events, counts.at_risk)
    survival = jnp.pad(jnp.cumprod(1 - hazard), (1, 0), constant_values=1)
    greenwood = jnp.pad(jnp.cumsum(_share(hazard, counts.at_risk - counts.events)), (1, 0))
    return Curve(survival, jnp.outer(survival, survival) * jnp.minimum(greenwood[:, None], greenwood))


def conditional_rates(counts: MonthlyCounts, dependence: Float[Array, "*month"]) -> Float[Array, " month+1"]:
    """For each month, the chance of the event by the horizon if nothing has happened yet.

    `dependence` is Slud and Rubinstein's: 0 gives Aalen-Johansen, and 1 Kaplan-Meier.
    """
    return _rates(_hazards(counts), dependence)


def slud_rubinstein(counts: MonthlyCounts, dependence: Float[Array, "*month"]) -> Curve:
    """`conditional_rates`, with their covariance by the delta method: each month is a multinomial draw."""
    hazards = _hazards(counts)
    slopes = jax.jacfwd(_rates)(hazards, dependence)  # (start, kind, month)
    centre = jnp.sum(slopes * hazards, axis=1, keepdims=True)
    deviations = jnp.concatenate([slopes - centre, -centre], axis=1)
    chances = jnp.concatenate([hazards, _staying(hazards)[None]])
    weighted = deviations * _share(chances, counts.at_risk)
    return Curve(_rates(hazards, dependence), jnp.einsum("skm,tkm->st", weighted, deviations))


def peterson_bounds(counts: MonthlyCounts) -> Bounds:
    """The rates if a competing event rules the event out, and if it brings it at once."""
    staying = jnp.pad(lax.cumprod(_staying(_hazards(counts)), reverse=True), (0, 1), constant_values=1)
    return Bounds(conditional_rates(counts, jnp.zeros((), staying.dtype)), 1 - staying)


def hold_competing(counts: MonthlyCounts) -> MonthlyCounts:
    """Keep those with a competing event at risk to the horizon. The rates are then van Schijndel's."""
    held = jnp.cumsum(counts.competing) - counts.competing
    return MonthlyCounts(counts.at_risk + held, counts.events, jnp.zeros_like(held))


def plain_interval(value: Float[Array, "..."], se: Float[Array, "..."], level: float = 0.95) -> Bounds:
    """A probability plus and minus so many errors, cut off at 0 and 1."""
    reach = _normal_reach(level, se) * se
    return Bounds(jnp.maximum(value - reach, 0), jnp.minimum(value + reach, 1))


def log_log_interval(survival: Float[Array, "..."], se: Float[Array, "..."], level: float = 0.95) -> Bounds:
    """An interval that is symmetric in log(−log survival). At 0 or 1 it is that point."""
    inside = (survival > 0) & (survival < 1)
    safe = jnp.where(inside, survival, 0.5)
    power = jnp.exp(_normal_reach(level, se) * jnp.where(inside, se, 0) / -(safe * jnp.log(safe)))
    return Bounds(survival**power, survival ** (1 / power))


def rate_intervals(
    counts: MonthlyCounts, rates: Curve, level: float = 0.95, *, log_log: bool = True
) -> Bounds:
    """Pointwise intervals for `slud_rubinstein`'s rates, from that of one minus the rate.

    A rate of 0 or 1 has no error, but is not certain. It gets the exact binomial bound, on the fewest
    loans that would fill a later month's risk set if none were censored.
    """
    rest = (log_log_interval if log_log else plain_interval)(1 - rates.value, rates.se, level)
    bound = ((1 - level) / 2) ** (1 / _fewest_loans(counts))
    tiny = 100 * jnp.finfo(rates.value.dtype).eps
    return Bounds(
        jnp.where(rates.value > 1 - tiny, jnp.minimum(bound, rates.value), 1 - rest.upper),
        jnp.where(rates.value < tiny, jnp.maximum(1 - bound, rates.value), 1 - rest.lower),
    )


def _rates(hazards: Array, dependence: Array) -> Array:
    """Backwards from the horizon, one pass serves every starting month."""
    event, competing = hazards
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


def _fewest_loans(counts: MonthlyCounts) -> Array:
    def step(later: Array, month: tuple[Array, Array]) -> tuple[Array, Array]:
        at_risk, staying = month
        fewest = jnp.minimum(at_risk, jnp.where(staying > 0, later / staying, jnp.inf))
        return fewest, fewest

    staying = _share(counts.at_risk - counts.events - counts.competing, counts.at_risk)
    months = (counts.at_risk, jnp.where(jnp.isinf(counts.at_risk), 1, staying))
    fewest = lax.scan(step, jnp.full((), jnp.inf, staying.dtype), months, reverse=True)[1]
    return jnp.pad(fewest, (0, 1), constant_values=jnp.inf)


def _hazards(counts: MonthlyCounts) -> Float[Array, "2 month"]:
    return _share(jnp.stack([counts.events, counts.competing]), counts.at_risk)


def _staying(hazards: Array) -> Array:
    return jnp.maximum(1 - hazards.sum(axis=0), 0)


def _share(part: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, part / jnp.where(whole > 0, whole, 1), 0)


def _normal_reach(level: float, like: Array) -> Array:
    return ndtri(jnp.asarray((1 + level) / 2, jnp.result_type(like)))
