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
    check_between,
    check_choice,
    check_flag,
    check_seed,
    check_whole,
)
from jaxcredit.models.cure.curves import Method, independence
from jaxcredit.models.cure.diagnostics import PAPER_ESTIMATOR, partial_month_warnings, rate_warnings
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.cure.tally import Tally, by_follow_up, tally, without_partial_months
from jaxcredit.tables.reading.dates import check_day
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options
from jaxcredit.tables.workouts import MAX_MONTHS, Workouts, check_outcome, read_workouts
from jaxcredit.warning import CodedWarning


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
    """

    horizon: int | None = None
    dependence: float | Sequence[float] = 0.0
    by: str | None = None
    as_of: str | int | datetime.date | None = None
    outcomes: Mapping[str, str] = field(default_factory=dict)
    complete_months: bool = False
    estimator: str = "open"
    interval: str = "log-log"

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
            seed: The seed of Kendall's test. Nothing else is random.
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


class Sample(NamedTuple):
    """One group's counts: in all months, in complete months alone, and by follow-up for Kendall's test."""

    tally: Tally
    complete: Tally
    by_follow_up: coo_array | None


class CureProblem(NamedTuple):
    """Workouts that have passed every check, and are counted."""

    model: CureModel
    pooled: Sample
    groups: dict[str, Sample]
    warnings: list[CodedWarning]

    def loss_inputs(self) -> CureModel:
        """What a job can check before the fit, which is the model's `by`."""
        return self.model


def prepare_cure(model: CureModel, table: TableLike, columns: Columns, drop: Sequence[str]) -> CureProblem:
    """Read, check and count the workouts. The arguments are those of `CureModel.fit`."""
    as_of = None if model.as_of is None else str(model.as_of)
    workouts, labels, warnings = read_workouts(
        table, columns, drop, outcomes=model.outcomes, as_of=as_of, by=model.by
    )
    groups = {}
    if workouts.group is not None:
        order = np.argsort(workouts.group.astype(np.int16), kind="stable")
        members = np.split(order, np.cumsum(np.bincount(workouts.group, minlength=len(labels)))[:-1])
        rows = dict(zip(labels, members, strict=True))
        groups = {label: _sample(workouts.take(rows[label])) for label in labels if len(rows[label])}
    return CureProblem(model, _sample(workouts), groups, warnings)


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
        )

    pooled = fit(problem.pooled)
    groups = {label: fit(sample) for label, sample in problem.groups.items()}
    warnings = [*problem.warnings, *pooled.warnings]
    if model.estimator == "paper":
        warnings.append(PAPER_ESTIMATOR)
    for label, group in groups.items():
        own = [warning for warning in group.warnings if warning not in pooled.warnings]
        warnings += [warning.about(f"Group {label!r}") for warning in own]
    return replace(pooled, warnings=tuple(warnings), by=model.by, groups=groups)


def _sample(workouts: Workouts) -> Sample:
    whole = tally(workouts)
    return Sample(whole, without_partial_months(whole, workouts), by_follow_up(workouts))
