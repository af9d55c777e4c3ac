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
    return rundown(schedules).exposure(month)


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
    return rundown(schedules).secured_lgd(month, cover, floor)


class Rundown(NamedTuple):
    """Schedules, with what is the same in every month worked out. Each field is [loan], or one for all.

    Attributes:
        balance: As in `Schedules`.
        commitment: Likewise.
        months: Likewise.
        growth: The log of 1 plus the `annuity_rate`.
        whole: The `present_value` of all its payments; 0 if its balance does not fall.
        log_kept: Its `log_monthly_survival`.
    """

    balance: Array
    commitment: Array
    months: Array
    growth: Array
    whole: Array
    log_kept: Array

    def scheduled(self, month: Array) -> Array:
        """What is still owed of today's balance at the start of a month up to M, if none is prepaid."""
        repays = self.whole > 0
        left = jnp.where(repays, self.months - (month - 1), 0).clip(0, self.months)
        share = present_value(left, self.growth) / jnp.where(repays, self.whole, 1)
        return self.balance * jnp.where(repays, share, 1)

    def exposure(self, month: Array) -> Array:
        """`exposure_in_month`."""
        exposure = self.scheduled(month) * jnp.exp((month - 1) * self.log_kept) + self.commitment
        return jnp.where(month <= self.months, exposure, 0)

    def secured_lgd(self, month: Array, cover: Array, floor: Array) -> Array:
        """`secured_lgd`."""
        owed = jnp.where(month <= self.months, self.scheduled(month) + self.commitment, 0)
        return uncovered_share(owed, cover, floor)


def rundown(schedules: Schedules) -> Rundown:
    """Take the logarithms, which would cost more than all the rest if they were taken for each month."""
    growth = jnp.log1p(annuity_rate(schedules))
    whole = present_value(jnp.where(repays_over_time(schedules), schedules.months, 0), growth)
    return Rundown(*schedules[:3], growth, whole, log_monthly_survival(schedules.prepayment))


def uncovered_share(owed: Array, cover: Array, floor: Array) -> Array:
    """max(floor, 1 − cover / owed), and `floor` where nothing is owed."""
    is_covered = cover >= owed
    return jnp.maximum(floor, jnp.where(is_covered, 0, 1 - cover / jnp.where(is_covered, 1, owed)))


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
