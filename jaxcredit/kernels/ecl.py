"""Expected credit loss: the sum over a loan's months of default chance × exposure × LGD × discount.

The chance of default is the same in each month of a period. So a period's discounted exposure is summed once
for all scenarios, and it steps from one period to the next by a linear recursion. Only an LGD from
collateral needs each month. No table of loans × months is ever stored.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.schedule import (
    Schedules,
    annuity_rate,
    log_monthly_survival,
    repays_over_time,
    uncovered_share,
)

__all__ = ["CreditLosses", "PdCurves", "Security", "expected_credit_loss"]

LONGEST = 1200  # months

_BITS = 11  # of a number of months
_BLOCK = 2048  # loans, whose running sums stay in a processor's cache


class PdCurves(NamedTuple):
    """Cumulative PDs by period. A loan follows one curve, or a weighted sum of a few.

    Attributes:
        cumulative: [scenario, period, curve] The chance of default by the end of each period.
        curve: [loan, point] The curves that make up each loan's.
        weight: [loan, point] Its weights on them. None gives each a weight of 1.
    """

    cumulative: Float[Array, "#scenario period curve"]
    curve: Int[Array, "loan point"]
    weight: Float[Array, "loan point"] | None = None


class Security(NamedTuple):
    """Collateral, from which secured loans take their LGD as in `secured_lgd`.

    Attributes:
        value: [loan] Its value today, after the haircut. NaN marks an unsecured loan.
        floor: The least LGD of a secured loan.
        index: [scenario, month] Its price in each month, over today's. The last one holds from then on.
    """

    value: Float[Array, " #loan"]
    floor: Float[Array, ""]
    index: Float[Array, "#scenario month"]


class CreditLosses(NamedTuple):
    """Discounted expected losses.

    Attributes:
        twelve_month: [scenario, loan] From defaults in the next 12 months.
        lifetime: [scenario, loan] From defaults in any month of the loan's life.
        undrawn_twelve_month: [scenario, loan] The part of `twelve_month` that is lost on the commitment.
        undrawn_lifetime: [scenario, loan] That part of `lifetime`.
    """

    twelve_month: Float[Array, "scenario loan"]
    lifetime: Float[Array, "scenario loan"]
    undrawn_twelve_month: Float[Array, "scenario loan"]
    undrawn_lifetime: Float[Array, "scenario loan"]


class _Loans(NamedTuple):
    """The arguments that vary by loan, each with the loans on its last axis. The last four may be None."""

    schedules: Schedules
    effective_rate: Array
    lgd: Array
    pd: Array
    curve: Array
    weight: Array
    collateral: Array


class _Steps(NamedTuple):
    """The factors by which a month changes the next repayment, the discount, and the discounted balance."""

    growth: Array
    discount: Array
    decay: Array


class _Owed(NamedTuple):
    """At the start of a month: the scheduled balance, the month's repayment of it, and two running factors.

    `weight` is the discount factor times the share that has not prepaid.
    """

    balance: Array
    repayment: Array
    weight: Array
    discount: Array

    def next(self, steps: _Steps) -> "_Owed":
        return _Owed(
            self.balance - self.repayment,
            self.repayment * steps.growth,
            self.weight * steps.decay,
            self.discount * steps.discount,
        )


class _Stride(NamedTuple):
    """What some months do to an `_Owed` that has no balance, a repayment of 1 and factors of 1.

    Any other follows from it, since the recursion is linear.

    Attributes:
        weights: The sum of its `weight` over the months.
        repaid: That of its `weight` times what has been repaid.
        discounts: That of its `discount`.
        end: What it is after a whole period.
    """

    weights: Array
    repaid: Array
    discounts: Array
    end: _Owed

    def after(self, owed: _Owed) -> _Owed:
        return _Owed(
            owed.balance + owed.repayment * self.end.balance,
            owed.repayment * self.end.repayment,
            owed.weight * self.end.weight,
            owed.discount * self.end.discount,
        )


class _Sums(NamedTuple):
    """Loans at the start of a year.

    Attributes:
        owed: What they owe.
        surviving: For a PD that holds in every period, the chance of no default so far; else None.
        whole: [scenario, loan] Their losses so far, times the months in a period. Without collateral, the LGD
            is left out.
        undrawn: The part of that which is on a commitment of 1. XLA drops it if it is not used.
    """

    owed: _Owed
    surviving: Array
    whole: Array
    undrawn: Array


@kernel(shapes={"schedules": "*loan", "effective_rate": "*loan"})
@partial(jax.jit, static_argnames="period_months")
def expected_credit_loss(
    schedules: Schedules,
    pds: PdCurves | Float[Array, "*#scenario #loan"] | float,
    lgd: Float[Array, "*#scenario #loan"] | float,
    effective_rate: Float[Array, "*#loan"],
    security: Security | None = None,
    *,
    period_months: int = 12,
) -> CreditLosses:
    """Each loan's 12-month and lifetime ECL, under each scenario.

    Σ (F(m) − F(m − 1)) × exposure[m] × LGD[m] / (1 + effective_rate / 12)^m, over the months m of its life

    F is the cumulative PD, which is linear within each period, and the exposure is `exposure_in_month`'s.
    The work stops at the longest life among each few thousand loans, so it is quickest in order of `months`.

    Args:
        schedules: The loans. Their `months` are their lives.
        pds: Curves of cumulative PDs. Or a PD that holds in every period: [scenario, loan], [loan] or one
            number.
        lgd: The LGD of unsecured loans, as a fraction: [scenario, loan], [loan] or one number.
        effective_rate: [loan] The yearly rate at which losses are discounted, or one for all.
        security: Collateral, if any loan has some.
        period_months: The length of the PDs' period: 1, 2, 3, 4, 6 or 12 months.

    Returns:
        The losses, each as [scenario, loan]. They are differentiable in all but `months`. A lifetime loss is
        NaN for a loan that outlives the curves, or 100 years; and a 12-month loss too, if they end sooner.
    """
    if period_months < 1 or 12 % period_months:
        raise ValueError(f"expected_credit_loss: `period_months` is {period_months}, but must divide 12.")
    curves = pds if isinstance(pds, PdCurves) else None
    loans = _Loans(
        jax.tree.map(jnp.atleast_1d, schedules),
        jnp.atleast_1d(effective_rate),
        jnp.atleast_2d(lgd),
        None if isinstance(pds, PdCurves) else jnp.atleast_2d(pds),
        curves and curves.curve.T,
        None if curves is None or curves.weight is None else curves.weight.T,
        security and security.value,
    )
    chances = curves and jnp.diff(curves.cumulative, axis=1, prepend=0).swapaxes(0, 1)
    sums, months = _quickest(period_months, loans, chances, security), loans.schedules.months
    horizon = LONGEST if chances is None else len(chances) * period_months
    scale = (loans.lgd if security is None else 1) / period_months
    in_year, in_life = (
        jnp.where(needed <= horizon, scale, jnp.nan) for needed in (months.clip(max=12), months)
    )
    commitment = loans.schedules.commitment
    return CreditLosses(
        in_year * sums.twelve_month,
        in_life * sums.lifetime,
        in_year * commitment * sums.undrawn_twelve_month,
        in_life * commitment * sums.undrawn_lifetime,
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _quickest(length: int, loans: _Loans, chances: Array | None, security: Security | None) -> CreditLosses:
    return _in_blocks(partial(_of_block, _until_longest, length, chances, security), loans)


@_quickest.defjvp
def _differentiate(length: int, primals: tuple, tangents: tuple) -> tuple[CreditLosses, CreditLosses]:
    """A loop whose length depends on the data has no gradient, so here it runs on, and skips its steps."""

    def skipping(loans: _Loans, chances: Array | None, security: Security | None) -> CreditLosses:
        return _in_blocks(jax.checkpoint(partial(_of_block, _skipping, length, chances, security)), loans)

    return jax.jvp(skipping, primals, tangents)


def _until_longest(add_year: Callable, years: range, needed: Array, sums: _Sums) -> _Sums:
    return lax.fori_loop(years.start, jnp.minimum(needed, years.stop), add_year, sums)


def _skipping(add_year: Callable, years: range, needed: Array, sums: _Sums) -> _Sums:
    def step(year: Array, sums: _Sums) -> _Sums:
        return lax.cond(year < needed, add_year, lambda _, sums: sums, year, sums)

    return lax.fori_loop(years.start, years.stop, step, sums)


def _in_blocks(of_block: Callable[[_Loans], CreditLosses], loans: _Loans) -> CreditLosses:
    """The last loan fills up the last block."""
    (count,) = jnp.broadcast_shapes(*(column.shape[-1:] for column in jax.tree.leaves(loans)))
    blocks = -(-count // _BLOCK)
    if blocks <= 1:
        return of_block(loans)

    def split(column: Array) -> Array:
        if column.shape[-1] == 1:
            return jnp.broadcast_to(column, (blocks, *column.shape))
        padding = [(0, 0)] * (column.ndim - 1) + [(0, blocks * _BLOCK - count)]
        whole = jnp.pad(column, padding, mode="edge")
        return jnp.moveaxis(whole.reshape(*column.shape[:-1], blocks, _BLOCK), -2, 0)

    found = lax.map(of_block, jax.tree.map(split, loans))
    return jax.tree.map(lambda sums: sums.swapaxes(0, 1).reshape(sums.shape[1], -1)[:, :count], found)


def _of_block(
    loop: Callable, length: int, chances: Array | None, security: Security | None, loans: _Loans
) -> CreditLosses:
    """The `_Sums` after a year and at the end. `chances` are each period's, as [period, scenario, curve]."""
    schedules, months, per_year = loans.schedules, loans.schedules.months, 12 // length
    steps, first = _first_month(schedules, loans.effective_rate)
    whole_periods = jnp.floor(months / length)
    whole, last = _stride(steps, length, length), _stride(steps, length, months - length * whole_periods)

    def exposures(period: Array, owed: _Owed) -> tuple[Array, Array]:
        """Discounted, and summed over the period's months: on the balance, and on a commitment of 1."""

        def within(of_whole: Array, of_last: Array) -> Array:
            return jnp.where(period < whole_periods, of_whole, of_last)

        drawn = owed.balance * within(whole.weights, last.weights)
        drawn -= owed.repayment * within(whole.repaid, last.repaid)
        undrawn, is_live = owed.discount * within(whole.discounts, last.discounts), period <= whole_periods
        return jnp.where(is_live, owed.weight * drawn, 0), jnp.where(is_live, undrawn, 0)

    def add_period(period: Array, sums: _Sums) -> _Sums:
        if chances is None:
            chance, surviving = sums.surviving * loans.pd, sums.surviving * (1 - loans.pd)
        else:
            chance, surviving = _chances_of_loans(chances, period, loans), None
        if security is None:
            on_balance, on_commitment = exposures(period, sums.owed)
        else:
            on_balance, on_commitment = _secured(loans, security, steps, sums.owed, period * length, length)
        loss = chance * (on_balance + schedules.commitment * on_commitment)
        return _Sums(
            whole.after(sums.owed), surviving, sums.whole + loss, sums.undrawn + chance * on_commitment
        )

    def add_year(year: Array, sums: _Sums) -> _Sums:
        for step in range(per_year):
            sums = add_period(year * per_year + step, sums)
        return sums

    horizon = LONGEST if chances is None else len(chances) * length
    longest = jnp.max(jnp.where(months <= horizon, months, 12), initial=0)

    years = jnp.ceil(longest / 12).astype(int)
    after_year = loop(add_year, range(1), years, _start(loans, first, chances, security))
    at_end = loop(add_year, range(1, -(-horizon // 12)), years, after_year)
    return CreditLosses(after_year.whole, at_end.whole, after_year.undrawn, at_end.undrawn)


def _start(loans: _Loans, first: _Owed, chances: Array | None, security: Security | None) -> _Sums:
    """Nothing is lost yet, and every array has the shape that the loop will keep."""
    by_scenario = (loans.lgd, loans.pd, None if chances is None else chances[0], security and security.index)
    shape = jnp.broadcast_shapes(
        *(column.shape[-1:] for column in jax.tree.leaves(loans)),
        *((len(each), 1) for each in by_scenario if each is not None),
    )
    zeros = jnp.zeros(shape, first.balance.dtype)
    surviving = None if loans.pd is None else jnp.ones_like(loans.pd, zeros.dtype)
    return _Sums(jax.tree.map(lambda column: column + zeros[0], first), surviving, zeros, zeros)


def _chances_of_loans(chances: Array, period: Array, loans: _Loans) -> Array:
    """[scenario, loan] The chance of a default in a period. A flat look-up is the one that XLA vectorises."""
    _, scenarios, curves = chances.shape
    table, starts = chances[period].ravel(), curves * jnp.arange(scenarios, dtype=jnp.int32)[:, None]
    places = (starts + curve.clip(0, curves - 1).astype(jnp.int32) for curve in loans.curve)
    points = [table.at[each].get(mode="promise_in_bounds", wrap_negative_indices=False) for each in places]
    return sum(points if loans.weight is None else map(jnp.multiply, points, loans.weight))


def _first_month(schedules: Schedules, effective_rate: Array) -> tuple[_Steps, _Owed]:
    """Each repayment is 1 + r times the one before, and together they repay the balance."""
    rate, repays = annuity_rate(schedules), repays_over_time(schedules)
    discount = 1 / (1 + effective_rate / 12)
    steps = _Steps(1 + rate, discount, discount * jnp.exp(log_monthly_survival(schedules.prepayment)))
    first = schedules.balance / _sum_of_powers(steps.growth, jnp.where(repays, schedules.months, 1))
    return steps, _Owed(schedules.balance, jnp.where(repays, first, 0), discount, discount)


def _sum_of_powers(base: Array, count: Array) -> Array:
    """1 + base + … + base^(count − 1), by doubling. Unlike the usual quotient, it holds at a base of 1."""
    count, total, power = count.astype(jnp.int32), jnp.zeros_like(base), jnp.ones_like(base)
    for bit in reversed(range(_BITS)):
        total, power = total * (1 + power), power * power
        is_set = count & (1 << bit) > 0
        total, power = jnp.where(is_set, total + power, total), jnp.where(is_set, power * base, power)
    return total


def _stride(steps: _Steps, length: int, months: Array | int) -> _Stride:
    """That of a period of `length` months, of which the loan lives for the first so many."""
    owed = _Owed(0.0, 1.0, 1.0, 1.0)
    weights = repaid = discounts = jnp.zeros_like(steps.discount)
    for month in range(length):
        weights += jnp.where(month < months, owed.weight, 0)
        repaid -= jnp.where(month < months, owed.weight * owed.balance, 0)
        discounts += jnp.where(month < months, owed.discount, 0)
        owed = owed.next(steps)
    return _Stride(weights, repaid, discounts, owed)


def _secured(
    loans: _Loans, security: Security, steps: _Steps, owed: _Owed, before: Array, length: int
) -> tuple[Array, Array]:
    """The discounted losses on default, summed over the `length` months that follow so many `before`."""
    is_secured = ~jnp.isnan(loans.collateral)
    value = jnp.where(is_secured, loans.collateral, 0)
    drawn = undrawn = jnp.zeros_like(value)
    for month in (before + step for step in range(length)):
        index = security.index[:, jnp.minimum(month, security.index.shape[1] - 1), None]
        lgd = uncovered_share(owed.balance + loans.schedules.commitment, value * index, security.floor)
        lgd, is_live = jnp.where(is_secured, lgd, loans.lgd), month < loans.schedules.months
        drawn += jnp.where(is_live, lgd * owed.weight * owed.balance, 0)
        undrawn += jnp.where(is_live, lgd * owed.discount, 0)
        owed = owed.next(steps)
    return drawn, undrawn
