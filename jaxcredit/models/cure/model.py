"""The cure model: workouts in, the chances of an open loan out."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import (
    InputError,
    as_label_map,
    as_labels,
    check_between,
    check_choice,
    check_flag,
    check_seed,
    check_whole,
)
from jaxcredit.kernels._workout_losses import OpenLoans
from jaxcredit.models.cure.calendar import (
    Calendar,
    adverse_index,
    adverse_span,
    check_calendar,
    count_by_calendar,
)
from jaxcredit.models.cure.curves import Method, independence
from jaxcredit.models.cure.diagnostics import PAPER_ESTIMATOR, partial_month_warnings, rate_warnings
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.cure.provisions import DefaultedLoss, LossRatio, fit_loss_ratio, loss_distribution
from jaxcredit.models.cure.tally import Tally, by_follow_up, tally, without_partial_months
from jaxcredit.models.cure.valuation import Outlook, WorkoutOutline
from jaxcredit.tables.reading.dates import check_day
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options
from jaxcredit.tables.workouts import MAX_MONTHS, OPEN, Workouts, check_outcome, read_workouts
from jaxcredit.warning import CodedWarning

_LEVELS = (0.95, 0.99, 0.999)


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class CureModel:
    """The chances that a loan in default cures, or ends without loss, given how long it has been open.

    Cure and liquidation are competing risks, month by month since default, after van Schijndel. The rates
    are Aalen-Johansen estimates, with standard errors by the delta method.

    Attributes:
        horizon: The month by which a loan must end to count; by default, the last one observed.
        dependence: Slud and Rubinstein's p, for the release rate alone: the chance that a loan liquidated
            with a loss would have ended without one had it stayed, as a multiple of an open loan's. One
            number, or one for each month, of which the last holds on. The cure rate always has p = 0.
        by: A column whose labels each get their own curves.
        as_of: The day on which the data end. Whatever happened later is hidden.
        outcomes: A map from your labels to "cured", "liquidated_no_loss", "liquidated_loss" and "open".
        complete_months: Whether to leave out the month that is unfinished on `as_of`. By default it counts
            as a whole one, which lowers the rates a little.
        estimator: "open" is for loans that are still open. "paper" is van Schijndel's, for comparison.
        interval: "log-log" or "plain".
        adverse_periods: The past periods of crisis, such as 2009, "2020Q2" or "2008Q3..2009". The monthly
            hazards of cure and liquidation may then differ in those periods.
        adverse_months: With `adverse_periods`, value the open loans as if the next so many months will be
            adverse, and the rest normal. By default they take the rates of all past months together.
        cycle: Whether the hazards follow the fitted credit cycle when a book is valued, so that its outlook
            and any macro scenario move the release.
        adjust_lgd: Whether the LGD distribution of a simulated book takes the release rate as its mass at 0.
            A sample of closed workouts has too many quick cures.
    """

    horizon: int | None = None
    dependence: float | Sequence[float] = 0.0
    by: str | None = None
    as_of: str | int | datetime.date | None = None
    outcomes: Mapping[str, str] = field(default_factory=dict)
    complete_months: bool = False
    estimator: str = "open"
    interval: str = "log-log"
    adverse_periods: Sequence[str | int] = ()
    adverse_months: int | None = None
    cycle: bool = False
    adjust_lgd: bool = False

    def __post_init__(self) -> None:
        if self.horizon is not None:
            check_whole("horizon", self.horizon, 1, MAX_MONTHS)
        if isinstance(self.dependence, Iterable) and not isinstance(self.dependence, str):
            object.__setattr__(self, "dependence", tuple(self.dependence))
        for value in self._dependences or (self.dependence,):
            check_between("dependence", value, 0, 1e9, ends=True)
        if not isinstance(self.by, str | None):
            raise InputError(f"by is {self.by!r}, but must be the name of one column.")
        if self.as_of is not None:
            object.__setattr__(self, "as_of", check_day("as_of", self.as_of))
        mapped = as_label_map("outcomes", self.outcomes)
        object.__setattr__(
            self, "outcomes", {label: check_outcome(label, to) for label, to in mapped.items()}
        )
        check_flag("complete_months", self.complete_months)
        check_choice("estimator", self.estimator, ("open", "paper"))
        check_choice("interval", self.interval, ("log-log", "plain"))
        if self.estimator == "paper" and any(self._dependences):
            raise InputError("The estimator 'paper' takes a dependence of 0. Leave out one of the two.")
        self._check_outlook()

    def _check_outlook(self) -> None:
        given = self.adverse_periods
        periods = tuple(as_labels("adverse_periods", given if isinstance(given, Iterable) else [given]))
        object.__setattr__(self, "adverse_periods", periods)
        for label in periods:
            adverse_span(label)
        check_flag("cycle", self.cycle)
        check_flag("adjust_lgd", self.adjust_lgd)
        if self.adverse_months is not None:
            check_whole("adverse_months", self.adverse_months, 0, MAX_MONTHS)
            if not periods:
                raise InputError("adverse_months needs adverse_periods, the past crises to learn from.")
            if self.cycle:
                raise InputError("adverse_months and cycle each say what the future holds. Keep one.")
        if self.estimator == "paper" and (periods or self.cycle or self.adjust_lgd):
            raise InputError(
                "The estimator 'paper' is only for comparison, and takes none of adverse_periods, cycle and "
                "adjust_lgd. Leave it out."
            )

    @plain_numbers
    def fit(
        self,
        table: TableLike,
        *,
        seed: int = 0,
        columns: Columns = None,
        drop: Sequence[str] = (),
        **reading: Any,
    ) -> CureFit:
        """Estimate the cure and release curves from past and open workouts.

        Args:
            table: A file or frame with a row for each workout: its `outcome`, and either its `months` in
                default or its `default_date` and `end_date`.
            seed: The seed of Kendall's test, and of `open_loss`. Nothing else is random.
            columns: A map from those column names to yours, such as `{"default_date": "filed"}`.
            drop: Columns to ignore.
            **reading: Options of `Source` for the table, such as `where`, `join` and `units`.

        Returns:
            The curves, pooled and for each group of `by`.
        """
        check_seed(seed)
        return estimate_cure(prepare_cure(self, with_options(table, reading), columns, drop), seed)

    @property
    def _dependences(self) -> tuple:
        return self.dependence if isinstance(self.dependence, tuple) else (self.dependence,)

    @property
    def _outlook(self) -> Outlook:
        periods = tuple(map(str, self.adverse_periods))
        return Outlook(periods, self.adverse_months, self.cycle, self.adjust_lgd)


class Sample(NamedTuple):
    """One group's counts: in all months, in complete ones, by follow-up and by calendar; and its losses."""

    tally: Tally
    complete: Tally
    by_follow_up: coo_array | None
    loss_ratio: LossRatio | None
    calendar: Calendar | None


class CureProblem(NamedTuple):
    """Workouts that have passed every check, and are counted."""

    model: CureModel
    pooled: Sample
    groups: dict[str, Sample]
    warnings: list[CodedWarning]
    still_open: Workouts | None  # if their loss can be simulated

    def loss_inputs(self) -> WorkoutOutline:
        """What a job can check before the fit."""
        calendars = [each.calendar for each in (self.pooled, *self.groups.values()) if each.calendar]
        return WorkoutOutline(self.model.by, self.model._outlook, calendars)


def prepare_cure(model: CureModel, table: TableLike, columns: Columns, drop: Sequence[str]) -> CureProblem:
    """Read, check and count the workouts. The arguments are those of `CureModel.fit`."""
    as_of = None if model.as_of is None else str(model.as_of)
    dated_for = "adverse_periods" if model.adverse_periods else "cycle" if model.cycle else None
    workouts, labels, warnings = read_workouts(
        table, columns, drop, outcomes=model.outcomes, as_of=as_of, by=model.by, dated_for=dated_for
    )
    groups = {}
    if workouts.group is not None:
        order = np.argsort(workouts.group.astype(np.int16), kind="stable")
        members = np.split(order, np.cumsum(np.bincount(workouts.group, minlength=len(labels)))[:-1])
        rows = dict(zip(labels, members, strict=True))
        groups = {label: _sample(workouts.take(rows[label]), model) for label in labels if len(rows[label])}
    pooled = _sample(workouts, model)
    if pooled.calendar is not None:
        check_calendar(pooled.calendar, model._outlook.adverse_periods)
    still_open = workouts.take(workouts.outcome == OPEN) if pooled.loss_ratio else None
    return CureProblem(model, pooled, groups, warnings, still_open)


def estimate_cure(problem: CureProblem, seed: int) -> CureFit:
    """Fit workouts that `prepare_cure` has counted."""
    model = problem.model
    horizon = int(model.horizon or len(problem.pooled.tally.at_risk))
    method = Method(horizon, tuple(map(float, model._dependences)), model.estimator, model.interval)

    def fit(sample: Sample) -> CureFit:
        test = None if sample.by_follow_up is None else independence(sample.by_follow_up, seed)
        counted = sample.complete if model.complete_months else sample.tally
        return CureFit(
            status="converged",
            warnings=(
                *rate_warnings(counted, method, test),
                *partial_month_warnings(counted, sample.complete, method),
            ),
            as_of=None if model.as_of is None else str(model.as_of),
            by=None,
            groups={},
            independence_test=test,
            _method=method,
            _tally=counted,
            loss_ratio=sample.loss_ratio,
            _calendar=sample.calendar,
        )

    pooled = fit(problem.pooled)
    groups = {label: fit(sample) for label, sample in problem.groups.items()}
    warnings = [*problem.warnings, *pooled.warnings]
    if model.estimator == "paper":
        warnings.append(PAPER_ESTIMATOR)
    for label, group in groups.items():
        own = [warning for warning in group.warnings if warning not in pooled.warnings]
        warnings += [warning.about(f"Group {label!r}") for warning in own]
    whole = replace(pooled, by=model.by, groups=groups, _outlook=model._outlook)
    if model.adverse_months is not None:
        index = adverse_index(model._outlook.adverse_periods)
        warnings += whole.loss_inputs().shift_warnings(index, "the adverse periods")
    return replace(whole, warnings=tuple(warnings), open_loss=_open_loss(whole, problem.still_open, seed))


def _sample(workouts: Workouts, model: CureModel) -> Sample:
    whole, calendar = tally(workouts), None
    if workouts.first_month is not None:
        counted = workouts.in_complete_months() if model.complete_months else workouts
        calendar = count_by_calendar(counted, model.horizon or MAX_MONTHS)
    complete = without_partial_months(whole, workouts)
    return Sample(whole, complete, by_follow_up(workouts), fit_loss_ratio(workouts), calendar)


def _open_loss(fit: CureFit, loans: Workouts | None, seed: int) -> DefaultedLoss | None:
    """On the pooled curve, as `open_book` is."""
    if loans is None or loans.provision is None or fit.loss_ratio is None:
        return None
    if (book := fit.open_book) is None or book["expected_release"] is None:
        return None
    rates = fit.loss_inputs().release_rates[0, 0]
    exposure = np.nan if loans.exposure is None else loans.exposure
    still_open = OpenLoans(
        chance=1 - rates[np.minimum(loans.months, fit.horizon)],
        stake=loans.provision,
        is_provision=np.ones(len(loans.months), bool),
        most=np.maximum(np.nan_to_num(exposure, nan=np.inf), loans.provision),
        copies=np.ones(len(loans.months)) if loans.weight is None else loans.weight,
    )
    return loss_distribution(still_open, fit.loss_ratio, book["expected_release"].se, _LEVELS, seed)
