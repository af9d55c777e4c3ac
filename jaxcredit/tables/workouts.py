"""Workouts: for each defaulted loan, how it ended and after how many months, as known on one day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.reading.columns import Category, Column, Number
from jaxcredit.tables.reading.dates import Days, month_and_day, months_between, read_days
from jaxcredit.tables.reading.labels import Labels, look_up
from jaxcredit.tables.reading.missing_codes import CODES
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.warning import CodedWarning

OUTCOMES = ("cured", "liquidated_no_loss", "liquidated_loss", "open")
CURED, NO_LOSS, LOSS, OPEN = range(4)
MAX_MONTHS = 1200
CHUNK = 2**16  # rows that stay in the processor's cache

_MONTHS = Number(
    "months", unit="months", most=MAX_MONTHS, remedy="Give months, not days.", compared=True, stand_in=1
)
_ENTRY = Number("entry_months", unit="months", blank=True, compared=True)
_WEIGHT = Number("weight", most=1e15, remedy="A weight is a number of like loans.")
_LOSS = Number("loss", unit="money", blank=True, signed=True)
_PROVISION = Number("provision", unit="money", blank=True)
_EXPOSURE = Number("exposure", unit="money", blank=True)
_LGD = Number("lgd", unit="fraction", blank=True, signed=True, most=5)
COLUMNS = (
    Column("outcome", stand_in="cured"),
    _MONTHS,
    Column("default_date"),
    Column("end_date"),
    _ENTRY,
    _WEIGHT,
    _LOSS,
    _PROVISION,
    _EXPOSURE,
    _LGD,
)

_MAX_GROUPS = 200
_STALE_DAYS = 366


@dataclass(frozen=True, eq=False)
class Workouts:
    """Defaulted loans' outcomes and durations, with an entry for each row.

    A loan is at risk from month `entry + 1` to month `months`. An amount is NaN if its cell is empty.
    """

    outcome: NDArray[np.int8]
    months: NDArray[np.integer]
    entry: NDArray[np.integer] | None
    follow_up: NDArray[np.integer] | None  # the complete months from default to the end of the data
    weight: NDArray[np.float64] | None
    loss: NDArray[np.float64] | None
    provision: NDArray[np.float64] | None
    lgd: NDArray[np.float64] | None
    group: NDArray[np.integer] | None
    exposure: NDArray[np.float64] | None  # read only beside losses and provisions
    first_month: NDArray[np.integer] | None  # of the calendar, which holds most of its first in default

    def in_complete_months(self) -> Self:
        """As they stood at the end of each loan's last complete month."""
        if self.follow_up is None or not (cut := self.months > self.follow_up).any():
            return self
        months = np.minimum(self.months, self.follow_up)
        shorter = replace(self, outcome=np.where(cut, np.int8(OPEN), self.outcome), months=months)
        return shorter.take(months > (0 if self.entry is None else self.entry))

    def take(self, rows: NDArray) -> Self:
        """Only these rows, given by a mask or by their places."""
        columns = {part.name: getattr(self, part.name) for part in fields(self)}
        return replace(self, **{name: part[rows] for name, part in columns.items() if part is not None})


def check_outcome(label: str, outcome: str) -> str:
    """Our spelling of the outcome to which the option `outcomes` maps a label."""
    for known in OUTCOMES:
        if plain_name(known) == plain_name(outcome):
            return known
    raise InputError(
        f"outcomes maps {label!r} to {outcome!r}. Your label comes first, and then one of: "
        f"{listing(OUTCOMES)}.{did_you_mean(outcome, OUTCOMES)}"
    )


def read_workouts(
    source: TableLike,
    columns: Columns,
    drop: Sequence[str],
    *,
    outcomes: Mapping[str, str],
    as_of: str | None,
    by: str | None,
    dated_for: str | None = None,
) -> tuple[Workouts, tuple[str, ...], list[CodedWarning]]:
    """Read and check a table of workouts.

    Args:
        source: A file or a frame, with the columns in `COLUMNS`.
        columns: From our names to the user's headings.
        drop: The user's columns to hide.
        outcomes: A map from the user's labels to OUTCOMES.
        as_of: The day on which the data end. What happened later is hidden.
        by: A column of categories that splits the workouts.
        dated_for: The option that needs each workout's place in the calendar, if any.

    Returns:
        The workouts, the labels of their groups in order, and any warnings.
    """
    table = open_table(source, "table of workouts", (*COLUMNS, by) if by else COLUMNS, columns, drop)
    outcome = _outcomes(table, outcomes)
    months = _months(table) if table.has("months") else None
    follow_up, later, entry = None, None, None
    if months is None or as_of is not None or table.has("default_date"):
        outcome, months, follow_up, later = _apply_dates(table, outcome, months, as_of)
    elif table.has("entry_months"):
        late = table.read(_ENTRY) > np.ceil(table.read(_MONTHS))
        table.refuse(late, "entry_months", "is after the loan's last month", "Correct it, or remove the row.")
    if table.has("entry_months"):
        entry = np.ceil(np.minimum(np.nan_to_num(table.read(_ENTRY)), MAX_MONTHS))
    group = _groups(table, by)
    weight, (loss, provision, lgd) = _weights(table), _amounts(table, outcome)
    workouts = Workouts(
        outcome,
        months,
        None if entry is None else entry.astype(np.int16),
        follow_up,
        weight,
        loss,
        provision,
        lgd,
        group.codes if group else None,
        None if loss is None or provision is None else table.optional(_EXPOSURE),
        None if dated_for is None else _first_months(table, dated_for),
    )
    return _in_view(table, workouts, later), group.names if group else (), table.warnings


def _outcomes(table: Table, mapped: Mapping[str, str]) -> NDArray[np.int8]:
    codes, names = table.stored_labels("outcome")
    theirs = {label.strip().casefold(): outcome for label, outcome in mapped.items()}
    ours = {plain_name(outcome): place for place, outcome in enumerate(OUTCOMES)}
    places = np.array(
        [ours.get(plain_name(theirs.get(name.casefold(), name)), -1) for name in names], np.int8
    )
    outcome = look_up(places, codes)
    if outcome.min() < 0:
        found, unknown = (
            sorted({names[code] for code in np.unique(each)}) for each in (codes, codes[outcome < 0])
        )
        table.refuse(
            outcome < 0,
            "outcome",
            "is not an outcome" if names[codes[outcome.argmin()]] else "is missing",
            f"The labels found are: {listing(map(repr, found), 20)}. Map each of "
            f"{listing(map(repr, unknown))} to one of {listing(OUTCOMES)}: --outcome YOURS=cured, or "
            'outcomes = { YOURS = "cured" } in a job.',
        )
    return outcome


def _months(table: Table) -> NDArray[np.int16]:
    stored = table.stored_numbers(_MONTHS)
    given, months = table.read(_MONTHS) if stored is None else stored, np.empty(len(table), np.int16)
    for first in range(0, len(table), CHUNK):
        part = given[first : first + CHUNK]
        least = part.min()
        if not (least >= 0 and part.max() <= MAX_MONTHS):
            table.read(_MONTHS)  # It names the fault.
        # Sums of fractions can pass a whole month by a rounding error.
        part = np.ceil(part - 1e-9) if part.dtype.kind == "f" else part
        months[first : first + CHUNK] = np.maximum(part, 1) if least < 1 else part
    if stored is not None and months.max() in CODES:
        table.read(_MONTHS)  # It warns, if that is a code for a missing value.
    return months


def _apply_dates(
    table: Table, outcome: NDArray, months: NDArray | None, as_of: str | None
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Outcomes and months as they stood on the last day; follow-ups; and which defaults came after it."""
    if not table.has("default_date"):
        purpose = ", nor 'default_date' and 'end_date'" if months is None else ", which as_of needs"
        raise table.missing_column("months" if months is None else "default_date", purpose)
    start, is_open = read_days(table, "default_date"), outcome == OPEN
    dated = months is None or table.has("end_date")
    end = read_days(table, "end_date", blank=True) if dated else np.full_like(start, "NaT")
    table.refuse(end < start, "end_date", "is before the loan's default", "Correct one of the two dates.")
    unended = np.isnat(end)
    if months is None:
        remedy = "Give the date, or mark the loan as open."
        table.refuse(unended & ~is_open, "end_date", "is missing, though the loan is not open", remedy)
        remedy = "Give the day on which the data end: --as-of 2024-12-31, or as_of = 2024-12-31 in a job."
        table.refuse(unended & (as_of is None), "end_date", "is missing: the loan is open", remedy)
    latest = np.where(unended, start, end).max()
    if as_of is None:
        ahead = is_open & (end > np.where(is_open | unended, start, end).max() + 5 * _STALE_DAYS)
        problem = "is years after every other date, so it looks like a placeholder"
        table.refuse(ahead, "end_date", problem, "Give the day on which the data end (--as-of).")
    last = latest if as_of is None else np.datetime64(as_of)
    if (last - latest).astype(int) > _STALE_DAYS and months is None and unended.any():
        text = (
            f"as_of is {last}, but the last date in the workouts is {latest}. Open loans are taken to have "
            "stayed open all that time, which lowers the rates if the data really end earlier."
        )
        table.warn(CodedWarning("stale_as_of", text, headline=True))

    begun, complete = months_between(start, np.maximum(last, start))
    follow_up = np.maximum(begun, 1)
    whole = months
    if whole is None:
        whole = _at_least_a_month(start, np.where(unended, np.maximum(last, start), end))
    if table.has("entry_months"):
        late = (table.read(_ENTRY) > whole) & ~(unended & (months is None))
        table.refuse(late, "entry_months", "is after the loan's last month", "Correct it, or remove the row.")
    if as_of is not None:
        hidden = np.where(unended, whole > follow_up, end > last)
        outcome = np.where(hidden, np.int8(OPEN), outcome)
        whole = np.where(hidden, np.minimum(whole, follow_up), whole)
    problem = f"is over {MAX_MONTHS:,} months before the loan's end"
    table.refuse(whole > MAX_MONTHS, "default_date", problem, "Correct the date.")
    observed = np.maximum(follow_up, whole) if as_of is None else complete
    return outcome, whole.astype(np.int16), np.minimum(observed, MAX_MONTHS).astype(np.int16), start > last


def _first_months(table: Table, option: str) -> NDArray:
    if not table.has("default_date"):
        raise table.missing_column("default_date", f", which {option} needs")
    month, day = month_and_day(read_days(table, "default_date"))
    return month + (day > 15)


def _at_least_a_month(start: Days, end: Days) -> NDArray:
    return np.maximum(months_between(start, end)[0], 1)


def _weights(table: Table) -> NDArray | None:
    if not table.has("weight"):
        return None
    weight = table.read(_WEIGHT)
    if np.any(weight % 1):
        text = (
            "Some weights are not whole. The rates are right, but their errors and intervals take a weight "
            "to be a number of loans, and so do not hold for exposures or sampling weights."
        )
        table.warn(CodedWarning("fractional_weights", text))
    return weight


def _amounts(table: Table, outcome: NDArray) -> tuple[NDArray | None, ...]:
    """Loss, provision and LGD. A loan that ended without loss need not say that its loss is 0."""

    def lost(values: NDArray) -> NDArray:
        return np.where(np.isnan(values) & (outcome <= NO_LOSS), 0, values)

    loss, lgd = (lost(table.read(column)) if table.has(column.name) else None for column in (_LOSS, _LGD))
    if lgd is None and loss is not None and (exposure := table.optional(_EXPOSURE)) is not None:
        lgd = np.where(loss == 0, 0, loss / np.where(exposure > 0, exposure, np.nan))
    known = lgd if loss is None else loss
    if lgd is not None and (outside := np.sum(((lgd < 0) | (lgd > 1)) & (outcome != OPEN))):
        text = f"{outside:,} LGDs of workouts lay outside [0, 1] and were clipped."
        table.warn(CodedWarning("clipped_workout_lgds", text))
        lgd = np.clip(lgd, 0, 1)
    is_odd = known is not None and np.where(known > 0, outcome <= NO_LOSS, (known <= 0) & (outcome == LOSS))
    if odd := np.sum(is_odd):
        text = f"The loss of {odd:,} workouts contradicts their outcome. The rates follow the outcome."
        table.warn(CodedWarning("loss_contradicts_outcome", text))
    return loss, table.optional(_PROVISION), lgd


def _groups(table: Table, by: str | None) -> Labels | None:
    if by is None:
        return None
    if not table.has(by):
        names = table.data.column_names
        raise InputError(
            f"{table.name} has no column {by!r} to group by.{did_you_mean(by, names)} Its columns are: "
            f"{listing(map(repr, names), 30)}."
        )
    group = table.read(Category(by, blank=True))
    if len(group.names) > _MAX_GROUPS:
        raise InputError(
            f"{table.name}: the column {by!r} has {len(group.names):,} labels, over the limit of "
            f"{_MAX_GROUPS} groups. Group by a column of categories."
        )
    return group


def _in_view(table: Table, workouts: Workouts, later: NDArray | None) -> Workouts:
    """Without the rows that were never at risk."""
    reasons = {"that defaulted after as_of": later}
    if workouts.entry is not None:
        reasons["that entered in their last month or later"] = workouts.entry >= workouts.months
    if workouts.weight is not None:
        reasons["with a weight of 0"] = workouts.weight == 0
    kept, found = np.ones(len(table), bool), []
    for reason, rows in reasons.items():
        if rows is not None and (count := np.sum(rows & kept)):
            found.append(f"{count:,} {reason}")
            kept &= ~rows
    if not found:
        return workouts
    if not kept.any():
        raise InputError(f"{table.name}: no workout is left without the {listing(found)}. Check those.")
    text = f"Workouts were left out: {listing(found)}."
    table.warn(CodedWarning("workouts_left_out", text))
    return workouts.take(kept)
