"""Workouts by calendar month, and how their hazards shift in adverse periods or with the credit cycle."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from jaxcredit.errors import InputError
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels._shifted_hazards import (
    Baseline,
    Cells,
    Slopes,
    fit_baseline,
    fit_slopes,
    mean_path_rate,
)
from jaxcredit.models.cure.curves import EVENTS, Method, monthly_dependence, with_interval
from jaxcredit.models.results import Estimate, IntervalEstimate
from jaxcredit.tables.reading.periods import Timeline, parse_period
from jaxcredit.tables.workouts import OPEN, OUTCOMES, Workouts
from jaxcredit.warning import CodedWarning

Index = Callable[[NDArray], NDArray]
"""From calendar months, counted from year 0, to the number that shifts the hazards in each."""

MeanRate = Callable[[str, NDArray], IntervalEstimate]
"""From a rate's name, and amounts by month in default, to its mean over them."""

_SIGNIFICANT = 0.05
_NO_ERROR = 1e-9


@dataclass(frozen=True, eq=False)
class Calendar:
    """Loan-months, counted in cells of one calendar month and one month in default."""

    calendar_month: NDArray  # (cell,), from year 0
    month: NDArray  # (cell,), from 0 for the first month in default
    fates: NDArray  # (cell, outcome): those that had each ending, and those that stayed open

    @property
    def span(self) -> str:
        """Its first and last months, in words."""
        first = int(self.calendar_month.min())
        return Timeline(first, int(self.calendar_month.max()) - first + 1, 1, dated=True).span

    def cells(self, index: Index) -> Cells:
        """As the kernel takes them, with a baseline for each month in default."""
        return Cells(self.month, index(self.calendar_month), self.fates)


def count_by_calendar(workouts: Workouts, horizon: int) -> Calendar:
    """Count each loan in every month, up to the horizon, in which it was at risk."""
    assert workouts.first_month is not None
    first = int(workouts.first_month.min(initial=np.iinfo(np.int32).max))
    cohort = workouts.first_month.astype(np.int64) - first
    cohorts, months = int(cohort.max(initial=0)) + 1, int(workouts.months.max(initial=1))

    def count(month: NDArray, rows: NDArray | slice = slice(None)) -> NDArray:
        weight = None if workouts.weight is None else workouts.weight[rows]
        return np.bincount(cohort[rows] * months + month[rows], weight, cohorts * months).reshape(cohorts, -1)

    exits = np.stack([count(workouts.months - 1, workouts.outcome == kind) for kind in range(4)], axis=-1)
    entering = count(np.zeros_like(cohort) if workouts.entry is None else workouts.entry)
    staying = np.cumsum(entering - exits.sum(axis=-1), axis=1)
    exits = exits.astype(float)
    # Fractional weights leave a residue where nobody stays.
    exits[..., OPEN] += np.where(staying > 1e-12 * entering.sum(axis=1, keepdims=True), staying, 0)
    place, month = np.nonzero(exits[:, :horizon].any(axis=-1))
    return Calendar(first + place + month, month, exits[place, month])


def adverse_span(label: str) -> range:
    """The calendar months of a period such as 2009Q1, or of a run such as 2008..2009."""
    ends = [parse_period(part.strip()) for part in label.split("..", 1)]
    periods = [end for end in ends if end is not None and end.kind != "integer"]
    if len(periods) < len(ends) or periods[-1].start < periods[0].start:
        raise InputError(
            f"adverse_periods has {label!r}, which is not a period such as 2009, 2009Q1 or 2009-03, nor a "
            "run from an earlier to a later one, such as 2008Q3..2009."
        )
    return range(periods[0].start, periods[-1].start + periods[-1].months)


def adverse_index(periods: Sequence[str]) -> Index:
    """1 in the months of these periods, and 0 in the rest."""
    adverse = [month for label in periods for month in adverse_span(label)]
    return lambda months: np.isin(months, adverse).astype(float)


def check_calendar(calendar: Calendar, periods: Sequence[str]) -> None:
    """Workouts must have been open in each of the adverse periods, and at some other time."""
    if not len(calendar.month):
        raise InputError("No workout was watched for a whole month within the horizon. Give longer ones.")
    for label in periods:
        if not adverse_index([label])(calendar.calendar_month).any():
            raise InputError(
                f"No workout was open in the adverse period {label!r}. Name periods within those of the "
                f"workouts, {calendar.span}. To stress the months to come, give adverse_months."
            )
    if adverse_index(periods)(calendar.calendar_month).all():
        raise InputError(
            f"The adverse periods cover all the workouts' months, {calendar.span}, which leaves no normal "
            "time to compare them with. Name fewer."
        )


@dataclass(frozen=True, eq=False)
class Shift:
    """How far a unit of the index moves the log odds of each ending against staying open."""

    slopes: Slopes
    is_seen: NDArray  # (ending,): whether any workout ended so

    @classmethod
    def fit(cls, calendars: Sequence[Calendar], index: Index, horizon: int) -> "Shift":
        """From one or more groups, each with monthly hazards of its own."""
        parts = [
            each.cells(index)._replace(stratum=each.month + at * horizon) for at, each in enumerate(calendars)
        ]
        cells = Cells(*map(np.concatenate, zip(*parts, strict=True)))
        year = np.concatenate([each.calendar_month for each in calendars]) // 12
        slopes = fit_slopes(cells, len(calendars) * horizon, year - year.min())
        return cls(slopes, cells.fates[:, :OPEN].sum(axis=0) > 0)

    @property
    def p_value(self) -> float:
        """That of Wald's test that no hazard moves."""
        value, covariance, _ = self.slopes
        return float(chdtrc(self.is_seen.sum(), value @ np.linalg.solve(covariance, value)))

    def figures(self) -> dict[str, Any]:
        """The `shifts` by ending, which are None for one that never happened; and the `p_value`."""
        value, covariance, _ = self.slopes
        estimates = map(Estimate, value, np.sqrt(np.diag(covariance)))
        shifts = [each if seen else None for each, seen in zip(estimates, self.is_seen, strict=True)]
        return {"shifts": dict(zip(OUTCOMES[:OPEN], shifts, strict=True)), "p_value": self.p_value}

    def warnings(self, cause: str, calm: float, stressed: float) -> Iterator[CodedWarning]:
        """A warning if a release that rests on this shift is a guess. `calm` and `stressed` are two rates."""
        if not self.slopes.converged:
            doubt = "could not be estimated"
        elif not self.p_value < _SIGNIFICANT:
            doubt = f"may be chance (p = {self.p_value:.2g})"
        elif stressed > calm:
            doubt = f"raises the release rate in bad times, from {calm:.1%} to {stressed:.1%}"
        else:
            return
        text = (
            f"The shift of the workouts' hazards with {cause} {doubt}, so its effect on the release is a "
            "guess. Give workouts from both good and bad years, or value the loans without it."
        )
        yield CodedWarning("weak_workout_shift", text, headline=True)


@dataclass(frozen=True, eq=False)
class ShiftedCurves:
    """One set of workouts' rates, on any [path, month] paths that the index may take from today."""

    calendar: Calendar
    index: Index
    shift: Shift
    method: Method

    def rates(self, name: str, paths: NDArray) -> NDArray:
        """[path, month] The rate of a loan that is open today after each month, from 0 to the horizon."""
        rates, _, _ = self._evaluate(name, paths, np.ones(1))
        return np.pad(np.asarray(rates)[:, : self.method.horizon], [(0, 0), (0, 1)])

    def mean_rate(self, name: str, amounts: NDArray, paths: NDArray, unshifted: MeanRate) -> IntervalEstimate:
        """The rate averaged over the paths, and over `amounts` by month in default, from month 0.

        No shift moves a rate of 0 or 1, which has no error and yet is not certain: it is the `unshifted` one.
        """
        value, se = map(float, self._evaluate(name, paths, amounts)[1:])
        if se < _NO_ERROR:
            return unshifted(name, amounts)
        return with_interval(float(np.clip(value, 0, 1)), se, self.method.interval)

    @cached_property
    def _baseline(self) -> Baseline:
        """Padded with months in which all stay."""
        months = padded_size(self.method.horizon, 64)
        return fit_baseline(self.calendar.cells(self.index), months, self.shift.slopes.value)

    @double_precision
    def _evaluate(self, name: str, paths: NDArray, amounts: NDArray) -> tuple:
        months, horizon = len(self._baseline.chances), self.method.horizon
        events = np.isin(np.arange(OPEN), EVENTS[name]).astype(float)
        shares = pad_rows(amounts[:horizon] / amounts.sum(), months)
        dependence = monthly_dependence(self.method, name, months)
        padded = pad_rows(paths[:, :horizon].T.astype(float), months).T
        return _mean_path_rate(self._baseline, self.shift.slopes, events, dependence, padded, shares)


_mean_path_rate = quick_jit(mean_path_rate)
