"""Loan records, with a row for each loan and period or a row for each loan, as spells at risk."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, as_label_map
from jaxcredit.tables import loan_panel
from jaxcredit.tables.covariate_terms import possible_columns
from jaxcredit.tables.history import POOL, History
from jaxcredit.tables.loan_outcomes import Outcomes, read_outcomes
from jaxcredit.tables.loan_spells import DEFAULT, PREPAID, Spells
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Column, Number, names_of
from jaxcredit.tables.reading.identifiers import number_owners
from jaxcredit.tables.reading.labels import look_up
from jaxcredit.tables.reading.periods import (
    MAX_PERIODS,
    PERIOD_MONTHS,
    Period,
    Timeline,
    read_periods,
    read_timeline,
    with_period_column,
)
from jaxcredit.tables.reading.reader import Columns, TableLike, headings, open_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.warning import CodedWarning

MAX_AGE = 2400  # periods

_COUNT_PERIODS = "Give a number of periods, not of days."
_DURATION = Number("duration", unit="months", most=MAX_AGE, remedy=_COUNT_PERIODS, stand_in=1)
_ENTRY_AGE = replace(_DURATION, name="entry_age", blank=True, stand_in=None)
AGE = Number("age", unit="months", most=MAX_AGE, remedy=_COUNT_PERIODS)
START = Column("start")
_ENDINGS = map(Column, ("default", "prepaid", "status", "outcome"))
COLUMNS = (loan_panel.ID, Column("period"), *_ENDINGS, START, _DURATION, _ENTRY_AGE, AGE)


@dataclass(frozen=True, eq=False)
class LoanRecords:
    """A table's rows as spells at risk.

    Attributes:
        table: The rows that are used, one for each spell. It holds the covariates and the warnings.
        timeline: From the first period at risk to the last.
        spells: When each row's loan was at risk, and how that ended.
        loans: The number of loans.
        answers: The columns that say how or when loans ended.
        age_step: How much a column `age` that names no unit grows in a period.
    """

    table: Table
    timeline: Timeline
    spells: Spells
    loans: int
    answers: tuple[str, ...]
    age_step: float = 1.0

    def history(self, outcome: int = DEFAULT) -> History:
        """Each period's loans at risk of a default or a prepayment, and those that ended so."""
        at_risk = self.spells.at_risk(self.timeline.size)
        if outcome == PREPAID:
            at_risk = at_risk - self.spells.exits(DEFAULT, self.timeline.size)
        counts = np.array([at_risk, self.spells.exits(outcome, self.timeline.size)], float)[..., None]
        return History(self.timeline, {"rating": (POOL,)}, np.zeros((1, 1), np.int64), *counts)

    def within(self, history: History) -> "LoanRecords":
        """Without the rows that lie wholly in periods which this history, from the same start, leaves out."""
        spells, kept = self.spells.within(history.is_observed)
        records = replace(self, timeline=history.timeline, spells=spells)
        if kept.all():
            return records
        if spells.length is None:
            loans = int(loan_panel.number_loans(self.table.keep(kept)).max()) + 1
        else:
            loans = int(np.count_nonzero(kept))
        return replace(records, table=self.table.keep(kept), spells=spells.keep(kept), loans=loans)


def open_records(
    source: TableLike, covariates: Sequence[str], columns: Columns, drop: Sequence[str]
) -> Table:
    """Open loan records. In a large Parquet file, the covariates stay unread until they are needed."""
    mapped = set(map(plain_name, as_label_map("columns", columns)))
    own = [name for name in possible_columns(covariates) if plain_name(name) in mapped]
    return open_table(source, "table of loan records", (*COLUMNS, *own), columns, drop, only_known=True)


def read_records(
    table: Table,
    outcomes: Mapping[str, str],
    period_length: str | None,
    covariates: Sequence[str],
    needs_age: bool,
) -> LoanRecords:
    """Read and check either form of table.

    Args:
        table: From `open_records`.
        outcomes: A map from the user's labels to `OUTCOMES`.
        period_length: A key of `PERIOD_MONTHS`, if the periods do not tell it.
        covariates: The columns that have other meanings, so that none is taken for the period.
        needs_age: Whether the loans' ages are to be found.
    """
    if not table.has("period") and (table.has("duration") or not table.has("id")):
        if not (table.has("start") or table.has("duration")):
            raise table.missing_column(
                "id",
                ", for a row for each loan and period; nor 'start' and 'duration', for one for each loan",
            )
        return _from_loans(table, outcomes, period_length, needs_age)
    table.require("id")
    table = with_period_column(table, [*names_of(COLUMNS), *covariates])
    return _from_periods(table, outcomes, period_length, needs_age)


def open_new_loans(
    source: TableLike, covariates: Sequence[str], columns: Columns, drop: Sequence[str]
) -> Table:
    """Open a table of loans to forecast. `columns` may be the very map that the records needed."""
    known: list[str | Column] = [*COLUMNS, *covariates]
    mapped = as_label_map("columns", columns)
    found = headings(source, [*names_of(known), *mapped.values()]) if mapped else set()
    unused = set(names_of(COLUMNS)) - {"id", "age", "start", *covariates}
    own = {
        ours: theirs for ours, theirs in mapped.items() if ours not in unused or plain_name(theirs) in found
    }
    return with_headings(open_table(source, "table of loans", known, own, drop), covariates)


def with_headings(table: Table, entries: Sequence[str]) -> Table:
    """A covariate may go by its heading, though that column also stands for one of ours, such as `start`."""
    taken = {plain_name(table.data.field(place).name): place for place in table.renamed.values()}
    names = (name for name in possible_columns(entries) if plain_name(name) in taken)
    extra = {name: taken[plain_name(name)] for name in names if table.find(name) is None}
    return replace(table, renamed=table.renamed | extra)


def ages_today(table: Table, timeline: Timeline, step: float) -> NDArray:
    """Each loan's age at the end of the timeline, in periods: from `age`, or else from `start`."""
    if table.has("age"):
        return ages_in_periods(table, timeline, step)
    if not table.has("start"):
        raise table.missing_column("age", ", nor 'start', and the hazard model has a baseline in age")
    return timeline.size - 1 - start_places(table, timeline)


def ages_in_periods(table: Table, timeline: Timeline, step: float) -> NDArray:
    """The column `age` in whole periods. Unless it names its unit, it grows by `step` in each."""
    size = timeline.months if table.unit_of(AGE) else step
    return np.floor(table.read(AGE) / size + 0.5)


def start_places(table: Table, timeline: Timeline) -> NDArray[np.int32]:
    """The place of each row's `start` on the timeline, or before it."""
    codes, periods = read_periods(table, "start")
    months = [timeline.months_of(period) for period in periods]
    if months[0] is None:
        problem = f"is not of the same kind as the periods ({timeline.span})"
        table.refuse(np.ones(len(table), bool), "start", problem, "Write both as dates, or both as numbers.")
    places = [month[0] // timeline.months - timeline.first for month in months if month]
    return look_up(np.clip(places, -(10**6), 10**6).astype(np.int32), codes)


def _from_periods(
    table: Table, mapped: Mapping[str, str], period_length: str | None, needs_age: bool
) -> LoanRecords:
    outcomes = read_outcomes(table, mapped, ("status", "outcome"))
    timeline, period, warnings = read_timeline(table, period_length, dtype=np.int16)
    table.warn(*warnings)
    panel = loan_panel.Panel.of(loan_panel.number_loans(table), period)
    loan_panel.refuse_repeats(table, timeline, panel)
    if (kept := loan_panel.rows_at_risk(table, timeline, panel, outcomes.codes)) is not None:
        table, panel = table.keep(kept), loan_panel.Panel.of(panel.loan[kept], panel.period[kept])
        outcomes = Outcomes(outcomes.codes[kept], outcomes.labelled)
        timeline = replace(timeline, size=int(panel.last.max()) + 1)
    outcomes.refuse_unknown(table)
    loan_panel.warn_of_gaps(table, timeline, panel)
    age, step = _panel_ages(table, timeline, panel) if needs_age else (None, 1.0)
    spells = Spells(panel.period, None, outcomes.codes, age)
    return LoanRecords(table, timeline, spells, len(panel.first), outcomes.columns, step)


def _panel_ages(table: Table, timeline: Timeline, panel: loan_panel.Panel) -> tuple[NDArray, float]:
    """From the column `age`; or else since `start`; or else since the loan's first row."""
    step = 1.0
    if table.has("age"):
        step = _settled_step(table, timeline, loan_panel.age_step(panel, table.read(AGE)))
        age, column = ages_in_periods(table, timeline, step), "age"
    elif table.has("start"):
        age, column = panel.period - start_places(table, timeline), "start"
        table.refuse(age < 0, "start", "is after the row's period", "Give the period of the loan's issue.")
    else:
        text = (
            "There is no column 'age' or 'start', so each loan is taken to be 1 period old in its first row. "
            "If some loans are older than their records, add one of the two."
        )
        table.warn(CodedWarning("age_from_first_row", text))
        return panel.period - look_up(panel.first, panel.loan) + np.int16(1), step
    table.refuse(age > MAX_AGE, column, f"makes the loan over {MAX_AGE:,} periods old", "Correct it.")
    return age.astype(np.int16), step


def _settled_step(table: Table, timeline: Timeline, measured: float) -> float:
    """Ages count periods, or else months, quarters or years."""
    if math.isnan(measured) or table.unit_of(AGE):
        return 1.0
    units = {timeline.months / months: unit for unit, months in PERIOD_MONTHS.items()}
    step = min(units, key=lambda step: abs(measured / step - 1))
    if abs(measured / step - 1) > 0.25:
        raise InputError(
            f"{table.name}: a loan's {table.heading('age')!r} grows by {measured:.3g} from one "
            f"{timeline.unit} to the next, so it is not its age in each period. Give that, or the column "
            f"'start'. To use this one as a plain covariate, give it another name: --column "
            f"other_age={table.heading('age')}."
        )
    audit.note(table.grid.name, f"Its ages are in {units[step]}s.")
    return step


def _from_loans(
    table: Table, mapped: Mapping[str, str], period_length: str | None, needs_age: bool
) -> LoanRecords:
    table.require("start", "duration")
    outcomes = read_outcomes(table, mapped, ("outcome", "status"))
    outcomes.refuse_unknown(table)
    _refuse_repeated_ids(table)
    periods = read_periods(table, "start")[1]
    months = _period_months(table, periods, period_length)
    earliest = min(periods)
    is_dated = earliest.kind != "integer"
    timeline = Timeline(earliest.start // months if is_dated else earliest.start, 0, months, is_dated)

    start, duration = start_places(table, timeline), _whole_periods(table, _DURATION, timeline)
    entry = _whole_periods(table, _ENTRY_AGE, timeline) if table.has("entry_age") else np.zeros_like(duration)
    table.refuse(entry > duration, "entry_age", "is more than the loan's duration", "Correct one of the two.")
    kept = entry < duration
    _check_unobserved(table, kept, outcomes.codes)
    first, end = int((start + entry)[kept].min()) + 1, int((start + duration)[kept].max()) + 1
    timeline = replace(timeline, first=timeline.first + first, size=end - first)
    if timeline.size > MAX_PERIODS:
        raise InputError(
            f"{table.name}: its loans cover {timeline.size:,} periods, {timeline.span}, over the limit of "
            f"{MAX_PERIODS:,}. Look for a mistyped start."
        )
    audit.note(table.grid.name, f"Its loans are at risk in the {timeline.unit}s {timeline.span}.")
    age = entry + 1 + (ages_in_periods(table, timeline, 1.0) if needs_age and table.has("age") else 0)
    problem = f"makes the loan over {MAX_AGE:,} periods old"
    table.refuse(age - entry + duration > MAX_AGE + 1, "duration", problem, "Correct it, or the loan's age.")
    spells = Spells(
        (start + entry + 1 - first).astype(np.int16),
        (duration - entry).astype(np.int16),
        outcomes.codes,
        age.astype(np.int16) if needs_age else None,
    )
    if not kept.all():
        table, spells = table.keep(kept), spells.keep(kept)
    return LoanRecords(table, timeline, spells, len(table), (*outcomes.columns, "duration"))


def _period_months(table: Table, starts: list[Period], period_length: str | None) -> int:
    """The length of the periods that `duration` counts. Loans may be issued less often than they are seen."""
    kind, finest = starts[0].kind, starts[0].months
    if period_length and PERIOD_MONTHS[period_length] < finest:
        raise InputError(
            f"{table.name}: period_length is {period_length!r}, but the starts are {kind}s. Leave it out, or "
            f"write the starts as {period_length}s."
        )
    if period_length:
        return PERIOD_MONTHS[period_length]
    if kind in PERIOD_MONTHS:
        return finest
    stated = table.unit_of(_DURATION)
    if stated:
        return {"years": 12, "quarters": 3}.get(stated, 1)
    spacing = math.gcd(*(start.start - starts[0].start for start in starts))
    months = 12 if kind == "integer" else max(size for size in (1, 3, 6, 12) if (spacing or 1) % size == 0)
    if months > 1:
        unit = Timeline(0, 0, months, dated=True).unit
        why = "are plain integers" if kind == "integer" else f"lie whole {unit}s apart"
        text = f"The starts {why}, so the durations are taken to be {unit}s. If not, give period_length."
        table.warn(CodedWarning("period_length_assumed", text, headline=True))
    return months


def _whole_periods(table: Table, column: Number, timeline: Timeline) -> NDArray[np.int32]:
    """A period that has begun counts whole. Without a unit, the column counts periods already."""
    values = np.nan_to_num(table.read(column)) / (timeline.months if table.unit_of(column) else 1)
    return np.ceil(values - 1e-6).astype(np.int32)


def _refuse_repeated_ids(table: Table) -> None:
    """An id is not needed. But where one repeats, the same loan may count twice."""
    if not table.has("id"):
        return
    loan = number_owners(table.read(loan_panel.ID))
    is_repeat = np.ones(len(loan), bool)
    is_repeat[np.unique(loan, return_index=True)[1]] = False
    remedy = (
        "A table with 'start' and 'duration' has one row for each loan. Remove the duplicate; or, if the "
        "rows are separate spells of one loan, drop the column."
    )
    table.refuse(is_repeat, "id", "is repeated from an earlier row", remedy)


def _check_unobserved(table: Table, kept: NDArray[np.bool_], outcome: NDArray[np.int8]) -> None:
    if not kept.any():
        raise InputError(f"{table.name}: no loan is at risk in any period. Check the column 'duration'.")
    if kept.all():
        return
    defaults = np.count_nonzero(outcome[~kept] == DEFAULT)
    text = (
        f"{np.count_nonzero(~kept):,} of the loans are at risk in no period, as with a duration of 0, and "
        f"are left out. The first is in {table.row(int(kept.argmin()))}."
    )
    if defaults:
        text += f" {defaults:,} of them defaulted: to count those, give them a period at risk."
        table.warn(CodedWarning("defaults_never_at_risk", text, headline=True))
    else:
        table.warn(CodedWarning("loans_never_at_risk", text))
