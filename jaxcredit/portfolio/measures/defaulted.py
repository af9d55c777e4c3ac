"""The loans already in default: what each is expected to lose, and how much of that workouts release."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.kernels._workout_losses import OpenLoans
from jaxcredit.kernels.scenarios import Cycle
from jaxcredit.models.cure.provisions import DefaultedLoss, loss_distribution
from jaxcredit.models.cure.valuation import WorkoutInputs
from jaxcredit.models.lgd_inputs import LoanLgds
from jaxcredit.models.results import IntervalEstimate
from jaxcredit.portfolio.inputs import LossInputs, Models
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.schedules import todays_lgds
from jaxcredit.portfolio.workouts import cycle_outlook, long_run_lgd
from jaxcredit.tables.book import Book
from jaxcredit.warning import CodedWarning

_BANDS = (0, 7, 13, 25, 37, 61)


@dataclass(frozen=True, eq=False)
class DefaultedBook:
    """The loans already in default, which the simulation leaves out.

    Attributes:
        loans: How many there are.
        exposure: Their exposure.
        expected_loss: What they are expected to lose.
        loss_before_release: What they would lose if each ended in a loss. It and the rest are None
            without workouts.
        expected_release: The part of that not expected to be lost. Its interval is for the error in the
            curves, not for the luck of these loans.
        cure_rate: The mean chance of a cure, with each loan counting once.
        release_rate: Likewise, of ending without loss.
        by_months: Loans, exposure, loss before release and expected loss, in bands of months in default.
        distribution: That of their total loss, with `expected`, `sd`, `var` and `es`, if the workouts have
            losses and provisions. Here a provision is multiplied by their ratio.
        cycle: If the workouts follow the cycle, the `shifts` of each ending's log odds for one standard
            deviation of it, their `p_value`, and the `release_without_cycle`.
        adjusted_lgd: If the workouts set the LGD's mass at 0, its `p0` and `mean_lgd`, `before` and `after`.
    """

    loans: int
    exposure: float
    expected_loss: float
    loss_before_release: float | None = None
    expected_release: IntervalEstimate | None = None
    cure_rate: IntervalEstimate | None = None
    release_rate: IntervalEstimate | None = None
    by_months: pd.DataFrame | None = None
    distribution: DefaultedLoss | None = None
    cycle: dict[str, Any] | None = None
    adjusted_lgd: dict[str, dict[str, float]] | None = None

    def figures(self) -> dict[str, Any]:
        """Its JSON keys."""
        bands = None if self.by_months is None else self.by_months.reset_index()
        return vars(self) | {
            "by_months": bands,
            "distribution": self.distribution and vars(self.distribution),
        }


class Valuation(NamedTuple):
    """The totals, each defaulted loan's expected loss, and any warnings."""

    totals: DefaultedBook
    by_loan: NDArray
    warnings: list[CodedWarning]


def value_defaulted(prepared: PreparedModel) -> Valuation:
    """Each loan loses its provision, or its exposure times its mean LGD; less what any workouts release."""
    lgds = prepared.lgds.of_rows(prepared.inputs.book.in_default)
    return value_in_default(prepared.inputs, lgds, prepared.calibrated.factors.cycle, with_distribution=True)


def value_in_default(
    inputs: LossInputs, lgds: LoanLgds, factors: Cycle | None, *, with_distribution: bool
) -> Valuation:
    """The same, given the `lgds` of the loans in default, and the `factors` of any fitted cycle."""
    book, models = inputs.book, inputs.models
    workouts = models.workouts and models.workouts.loss_inputs()

    def given(column: NDArray | None, otherwise: NDArray) -> NDArray:
        if column is None:
            return otherwise
        return np.where(np.isnan(column[book.in_default]), otherwise, column[book.in_default])

    exposure = book.exposure[book.in_default]
    mean_lgd, is_secured = given(book.lgd, lgds.realised), np.zeros(len(exposure), bool)
    if book.asked.collateral is not None:
        is_secured = ~np.isnan(book.terms.collateral[book.in_default])
        mean_lgd = np.where(is_secured, np.asarray(todays_lgds(book, book.in_default)), mean_lgd)
    if workouts is None or not len(exposure):
        loss = given(book.provision, exposure * mean_lgd)
        totals = DefaultedBook(len(exposure), float(exposure.sum()), float(loss.sum()))
        return Valuation(replace(totals, adjusted_lgd=_adjusted_lgd(models)), loss, [])

    # The release rate already allows for the ends without loss, so the LGD must not do so again.
    lossless = np.where(is_secured, 0, lgds.lossless)
    lgd_given_loss = np.minimum(mean_lgd / np.maximum(1 - lossless, 1e-12), 1)
    at_stake = given(book.provision, exposure * lgd_given_loss)
    months = np.ceil(given(book.months_in_default, np.zeros_like(exposure)))
    horizon = workouts.method.horizon
    month = np.minimum(months, horizon).astype(int)
    curve, warnings = _curves_of(book, workouts)
    if past := np.sum(month == horizon):
        text = (
            f"{past:,} loans have been in default for the workouts' horizon of {horizon} months or "
            "longer. Nothing of theirs is released."
        )
        warnings.append(CodedWarning("past_workout_horizon", text))

    def by_month(amounts: NDArray) -> NDArray:
        sums = np.zeros((1 + len(workouts.groups), horizon + 1))
        np.add.at(sums, (curve, month), amounts)
        return sums

    stakes, shares, cycle = by_month(at_stake), by_month(np.full(len(exposure), 1 / len(exposure))), None
    if workouts.outlook.cycle and factors is not None:
        without = _total(workouts, "release_rate", stakes)
        outlook = cycle_outlook(models.defaults.loss_inputs(), factors, horizon)
        workouts = workouts.shifted(*outlook)
        warnings += workouts.shift_warnings(outlook.past, "the credit cycle")
        cycle = workouts.shift.figures() | {"release_without_cycle": without}

    chance = 1 - workouts.release_rates.mean(axis=1)[curve, month]
    release, distribution = _total(workouts, "release_rate", stakes), None
    if workouts.loss_ratio and with_distribution:
        is_provision = ~np.isnan(given(book.provision, np.full(len(exposure), np.nan)))
        loans = OpenLoans(
            chance, at_stake, is_provision, np.maximum(exposure, at_stake), np.ones(len(chance))
        )
        spread = np.hypot(release.se, np.einsum("cpm,cm->p", workouts.release_rates, stakes).std())
        options = inputs.options
        distribution = loss_distribution(
            loans, workouts.loss_ratio, spread, options.levels, int(options.seed)
        )

    amounts = {"exposure": exposure, "loss_before_release": at_stake, "expected_loss": at_stake * chance}
    totals = DefaultedBook(
        loans=len(exposure),
        **{name: float(column.sum()) for name, column in amounts.items()},
        expected_release=release,
        cure_rate=_total(workouts, "cure_rate", shares),
        release_rate=_total(workouts, "release_rate", shares),
        by_months=_in_bands(months, amounts),
        distribution=distribution,
        cycle=cycle,
        adjusted_lgd=_adjusted_lgd(models),
    )
    return Valuation(totals, amounts["expected_loss"], warnings)


def _total(workouts: WorkoutInputs, rate: str, sums: NDArray) -> IntervalEstimate:
    """A rate times [curve, month] amounts."""
    in_use = np.flatnonzero(sums.any(axis=1)).tolist()
    parts = [workouts.mean_rates[at](rate, sums[at]).times(sums[at].sum()) for at in in_use]
    return _add(parts, overlapping=len(parts) > 1 and (sums[0].any() or workouts.shift is not None))


def _adjusted_lgd(models: Models) -> dict[str, dict[str, float]] | None:
    if models.workouts is None or not models.workouts.loss_inputs().outlook.adjust_lgd:
        return None
    return {"before": long_run_lgd(models.lgd.loss_inputs()), "after": long_run_lgd(models.lgd_inputs())}


def _curves_of(book: Book, workouts: WorkoutInputs) -> tuple[NDArray, list[CodedWarning]]:
    """Each defaulted loan's curve, which is 0 for the pooled one and then by group; and any warnings."""
    labels, text = book.workout_group, ""
    if labels is None:
        curve = np.zeros(book.in_default.sum(), int)
        if workouts.by is not None:
            text = f"The book has no column {workouts.by!r}, so its loans in default take the pooled curves."
    else:
        places = {label.casefold(): place for place, label in enumerate(workouts.groups, 1)}
        places |= {label: place for place, label in enumerate(workouts.groups, 1)}
        codes = labels.codes[book.in_default]
        curve = np.array([places.get(name, places.get(name.casefold(), 0)) for name in labels.names])[codes]
        if unknown := [repr(labels.names[code]) for code in np.unique(codes[curve == 0])]:
            text = (
                f"No workout has the {workouts.by} {listing(unknown)}, so such loans in default take the "
                "pooled curves."
            )
    return curve, [CodedWarning("pooled_workout_curves", text)] if text else []


def _add(parts: list[IntervalEstimate], overlapping: bool) -> IntervalEstimate:
    """Independent groups' errors add in squares. Those that share data, or a shift, simply add."""
    spreads = np.array([[part.se, part - part.lower, part.upper - part] for part in parts]).reshape(-1, 3)
    se, below, above = spreads.sum(axis=0) if overlapping else np.hypot.reduce(spreads, initial=0)
    value = sum(parts)
    return IntervalEstimate(value, se, value - below, value + above)


def _in_bands(months: NDArray, amounts: dict[str, NDArray]) -> pd.DataFrame:
    names = [f"{first} to {later - 1}" for first, later in pairwise(_BANDS)] + [f"Over {_BANDS[-1] - 1}"]
    band = pd.Categorical.from_codes(np.searchsorted(_BANDS, months, "right") - 1, names)
    return pd.DataFrame({"months": band, "loans": 1} | amounts).groupby("months", observed=True).sum()
