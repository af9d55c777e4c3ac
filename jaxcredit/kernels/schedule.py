"""What a loan owes in each month of its life, and what its collateral leaves uncovered."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels.arrays import Array

__all__ = ["Schedules", "exposure_in_month", "secured_lgd"]

BULLET, LINEAR, ANNUITY = range(3)

_SERIES_BELOW = 0.01
_LOG_OF_ZERO = -1e30  # Unlike −∞, it can be multiplied by 0.


class Schedules(NamedTuple):
    """How loans are repaid. Each field is an array by loan, or one number for all.

    Attributes:
        balance: [loan] What is drawn today.
        commitment: [loan] What is expected to be drawn by default: the CCF times the undrawn amount.
        months: [loan] The whole months left, M. It is `inf` for a loan with no maturity, which never repays.
        repayment: [loan] 0 for a bullet, 1 for linear repayment and 2 for an annuity.
        rate: [loan] The yearly interest rate, as a fraction. Only an annuity's is used.
        prepayment: [loan] The share of the balance that is repaid early in a year.
    """

    balance: Float[Array, "*#loan"]
    commitment: Float[Array, "*#loan"]
    months: Float[Array, "*#loan"]
    repayment: Int[Array, "*#loan"]
    rate: Float[Array, "*#loan"]
    prepayment: Float[Array, "*#loan"]


@kernel
def exposure_in_month(schedules: Schedules, month: Float[Array, "*#loan"]) -> Float[Array, "..."]:
    """The exposure of a default in month m, which is what is owed at the start of that month.

    balance × share[m] × (1 − prepayment)^((m − 1)/12) + commitment

    The share is 1 for a bullet, and 1 − (m − 1)/M for linear repayment. For an annuity it is
    ((1 + r)^M − (1 + r)^(m−1)) / ((1 + r)^M − 1), where r is a twelfth of the rate.

    Args:
        schedules: The loans.
        month: The month m, counted from 1. It broadcasts against the loans.

    Returns:
        The exposure, which is 0 after month M. It is differentiable in all but `months` and `month`.
    """
    return plain_exposure(schedules, month)


@kernel
def secured_lgd(
    schedules: Schedules,
    month: Float[Array, "*#loan"],
    cover: Float[Array, "*#loan"],
    floor: Float[Array, "*#loan"],
) -> Float[Array, "..."]:
    """The LGD of a secured loan that defaults in a month: max(floor, 1 − cover / owed).

    A loan that defaults has not prepaid. So it owes its scheduled balance, and its commitment.

    Args:
        schedules: The loans.
        month: The month, counted from 1. It broadcasts against the loans, as the others do.
        cover: What the collateral would fetch then: (1 − haircut) × today's value × the index of its price.
        floor: The least LGD, as a fraction.

    Returns:
        The LGD, as a fraction. It is `floor` where nothing is owed, and NaN where `cover` is.
    """
    return plain_secured_lgd(schedules, month, cover, floor)


def plain_exposure(schedules: Schedules, month: Array) -> Array:
    """`exposure_in_month` with no checks, for a kernel's inner loop."""
    not_prepaid = jnp.exp((month - 1) * log_monthly_survival(schedules.prepayment))
    exposure = schedules.balance * scheduled_share(schedules, month) * not_prepaid + schedules.commitment
    return jnp.where(month <= schedules.months, exposure, 0)


def plain_secured_lgd(schedules: Schedules, month: Array, cover: Array, floor: Array) -> Array:
    """`secured_lgd` with no checks, likewise."""
    owed = schedules.balance * scheduled_share(schedules, month) + schedules.commitment
    return uncovered_share(jnp.where(month <= schedules.months, owed, 0), cover, floor)


def uncovered_share(owed: Array, cover: Array, floor: Array) -> Array:
    """max(floor, 1 − cover / owed), and `floor` where nothing is owed."""
    is_covered = cover >= owed
    return jnp.maximum(floor, jnp.where(is_covered, 0, 1 - cover / jnp.where(is_covered, 1, owed)))


def scheduled_share(schedules: Schedules, month: Array) -> Array:
    """The share of today's balance that is still owed at the start of a month up to M."""
    repays = repays_over_time(schedules)
    months = jnp.where(repays, schedules.months, 1)
    left = jnp.clip(months - (month - 1), 0, months)
    growth = jnp.log1p(annuity_rate(schedules))
    return jnp.where(repays, present_value(left, growth) / present_value(months, growth), 1)


def repays_over_time(schedules: Schedules) -> Array:
    """Whether a loan's balance falls before it matures."""
    return (schedules.repayment != BULLET) & (schedules.months > 0) & (schedules.months < jnp.inf)


def annuity_rate(schedules: Schedules) -> Array:
    """The monthly rate that shapes the repayments. Linear repayment is an annuity at a rate of 0."""
    return jnp.where(schedules.repayment == ANNUITY, schedules.rate, 0) / 12


def present_value(months: Array, growth: Array) -> Array:
    """(1 − exp(−months × growth)) / growth, which is `months` at a growth of 0.

    The value of so many equal payments is in proportion to it, where `growth` is log(1 + r).
    """
    x = -months * growth
    is_small = jnp.abs(x) < _SERIES_BELOW
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return months * jnp.where(is_small, series, jnp.expm1(x) / jnp.where(is_small, 1, x))


def log_monthly_survival(prepayment: Array) -> Array:
    """The log of the share of a balance that is not prepaid in a month."""
    is_all = prepayment >= 1
    return jnp.where(is_all, _LOG_OF_ZERO, jnp.log1p(-jnp.where(is_all, 0, prepayment)) / 12)
