"""Periods: which column holds them, what each label means, and the regular timeline they lie on."""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.day_numbers import SPREADSHEET_DAYS
from jaxcredit.tables.reading.header import PERIOD_NAMES
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.spellings import is_calendar, standard
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, plain_name
from jaxcredit.warning import CodedWarning

PERIOD_MONTHS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
MAX_PERIODS = 5000

_FORMS = "Write periods as 7, 2009, 2009Q1, 2009-03, Mar 2009 or 2009-03-31, all of one kind."
_YEAR = r"(1[89][0-9]{2}|2[01][0-9]{2})"
_PARTS_OF_A_YEAR = (
    ("half-year", 6, re.compile(_YEAR + "H([12])")),
    ("quarter", 3, re.compile(_YEAR + "Q([1-4])")),
    ("month", 1, re.compile(_YEAR + "-(0[1-9]|1[0-2])")),
)
DATE = re.compile(_YEAR + "-([0-9]{2})-([0-9]{2})")


@dataclass(frozen=True, order=True)
class Period:
    """`months` months from month `start`, counted from year 0. An integer period is just its `start`."""

    kind: str
    start: int
    months: int

    def contains(self, other: "Period") -> bool:
        """Whether the other period lies wholly within this one."""
        if (self.kind == "integer") != (other.kind == "integer"):
            return False
        return self.start <= other.start and other.start + other.months <= self.start + self.months


@dataclass(frozen=True)
class Timeline:
    """`size` periods of `months` months each, with no gap. `first` counts periods from year 0."""

    first: int
    size: int
    months: int
    dated: bool

    @property
    def labels(self) -> list[str]:
        """Each period's label, such as 2009Q1."""
        return [self.label(place) for place in range(self.size)]

    @property
    def per_year(self) -> int:
        """The number of periods in a year."""
        return 12 // self.months

    @property
    def unit(self) -> str:
        """The name of a period's length, such as "quarter"."""
        return next(name for name, months in PERIOD_MONTHS.items() if months == self.months)

    @property
    def span(self) -> str:
        """The first and the last period, in words."""
        return f"{self.label(0)} to {self.label(self.size - 1)}"

    @property
    def end_month(self) -> int:
        """The first month after the last period."""
        return (self.first + self.size) * self.months

    def months_of(self, period: Period) -> tuple[int, int] | None:
        """A period's first month and its length; None if only one of it and the timeline is dated."""
        if self.dated == (period.kind == "integer"):
            return None
        return (period.start, period.months) if self.dated else (period.start * self.months, self.months)

    def label(self, place: int) -> str:
        """The label of a period, which may lie past the end."""
        if not self.dated:
            return str(self.first + place)
        year, part = divmod(self.first + place, self.per_year)
        return str(year) + {12: "", 6: f"H{part + 1}", 3: f"Q{part + 1}", 1: f"-{part + 1:02}"}[self.months]


def parse_period(label: str) -> Period | None:
    """What a label means, or None if it is not a period."""
    label = standard(label)
    if re.fullmatch(_YEAR, label):
        return Period("year", 12 * int(label), 12)
    for kind, months, pattern in _PARTS_OF_A_YEAR:
        if match := pattern.fullmatch(label):
            return Period(kind, 12 * int(match[1]) + months * (int(match[2]) - 1), months)
    if match := DATE.fullmatch(label):
        try:
            day = datetime.date(int(match[1]), int(match[2]), int(match[3]))
        except ValueError:
            return None
        return Period("date", 12 * day.year + day.month - 1, 1)
    return Period("integer", int(label), 1) if re.fullmatch("-?[0-9]{1,9}", label) else None


def with_period_column(table: Table, reserved: Sequence[str]) -> Table:
    """`table` with its `period` column settled. The `reserved` columns have other meanings."""
    if table.has("period"):
        return table
    names, taken = table.data.column_names, [plain_name(name) for name in reserved]
    free = [place for place in table.free_places if plain_name(names[place]) not in taken]
    found = [place for place in free if plain_name(names[place]) in PERIOD_NAMES]
    named = {plain_name(names[place]): place for place in found}
    if len(found) == 2 and named.keys() in ({"year", "quarter"}, {"year", "month"}):
        return _joined(table, named.pop("year"), *named.popitem())
    if not found:
        kinds = {place: _kinds(table.data.column(place)) for place in free}
        found = [place for place in free if kinds[place] and kinds[place].isdisjoint({None, "integer"})]
        # An amount such as 2009.03 may pass for a month.
        found = [place for place in found if not pa.types.is_floating(table.data.field(place).type)] or found
        found = found or [place for place in free if kinds[place] == {"integer"}]
    if not found:
        raise table.missing_column("period")
    if len(found) > 1:
        raise InputError(
            f"{table.name}: any of {listing(repr(names[place]) for place in found)} could be the "
            'period. Name one: --column period=YOURS, or columns = { period = "YOURS" } in a job.'
        )
    return replace(table, renamed={**table.renamed, "period": found[0]})


def _joined(table: Table, year: int, unit: str, part: int) -> Table:
    """From a column of years, and one of their quarters or months, which may also be whole periods."""
    years, parts = (as_text(table.data.column(place)) for place in (year, part))
    if not all(map(is_calendar, filter(None, parts.slice(0, 20).to_pylist()))):
        parts = pc.replace_substring_regex(parts, r"(?i)^[qm]?(\d+)(?:\.0)?$", r"\1")
        parts = pc.binary_join_element_wise(years, parts, "Q" if unit == "quarter" else "-")
    grid = table.grid._replace(data=table.data.set_column(part, table.data.column_names[part], parts))
    return replace(
        table, grid=grid, renamed={**table.renamed, "period": part}, dropped=table.dropped | {year}
    )


def read_periods(table: Table, column: str = "period") -> tuple[NDArray[np.integer], list[Period]]:
    """Read a column of periods, all of one kind.

    Returns:
        Each row's place among the distinct periods, and those periods.
    """
    codes, names = labels = table.periods(column)
    parsed = [parse_period(name) for name in names]
    _refuse(table, column, labels, [period is None for period in parsed], "is not a period")
    periods = [period for period in parsed if period is not None]
    integers = [period.start for period in periods if period.kind == "integer"]
    if any(1775 < number < 1800 or 2200 <= number < 2224 for number in integers):
        # A long count passes through the numbers that are otherwise years.
        periods = [
            Period("integer", each.start // 12, 1) if each.kind == "year" else each for each in periods
        ]
    if len(integers) == len(periods) and all(number in SPREADSHEET_DAYS for number in integers):
        problem = (
            "may be a spreadsheet's number for a day: if so, call the column 'date', or give date_origin"
        )
        _refuse(table, column, labels, [True] * len(periods), problem)
    kinds = np.array([period.kind for period in periods])
    if len(set(kinds)) > 1:
        usual = max(sorted(set(kinds)), key=lambda kind: (kinds == kind)[codes].sum())
        problem = f"is not of the same form as the other periods ({usual}s)"
        _refuse(table, column, labels, kinds != usual, problem)
    return codes, periods


def read_timeline(
    table: Table, period_length: str | None, most: int = MAX_PERIODS, dtype: type = np.intp
) -> tuple[Timeline, NDArray[np.intp], list[CodedWarning]]:
    """Lay a table's periods on a regular timeline.

    Args:
        table: With its `period` column settled.
        period_length: A key of `PERIOD_MONTHS`, or None to tell it from the periods' spacing.
        most: The most periods that the timeline may have.
        dtype: That of the rows' places.

    Returns:
        The timeline that spans the periods, each row's place on it, and any warnings.
    """
    codes, periods = read_periods(table)
    kind, starts = periods[0].kind, np.array([period.start for period in periods])
    months = _period_months(table, periods, period_length)
    counted = starts if kind == "integer" else starts // months
    first, size = int(counted.min()), int(np.ptp(counted)) + 1
    timeline = Timeline(first, size, months, dated=kind != "integer")
    if size > most:
        raise InputError(
            f"{table.name}: the periods {timeline.span} are {size:,} steps apart, over the limit of "
            f"{most:,}. Look for a mistyped period. {_FORMS}"
        )
    steps = np.diff(np.unique(counted))
    if period_length is None and len(steps) and np.mean(steps == 1) < 0.5:
        raise InputError(
            f"{table.name}: most periods from {timeline.span} are not one {timeline.unit} apart, so their "
            f"length is unclear. Give period_length (--period-length): {listing(PERIOD_MONTHS)}."
        )
    warnings = [] if period_length else _length_warnings(table, kind, timeline)
    note_fiscal_periods(table, periods, months)
    audit.note(table.grid.name, f"Its periods are {timeline.unit}s, {timeline.span}.")
    return timeline, (counted - first).astype(dtype)[codes], warnings


def _length_warnings(table: Table, kind: str, timeline: Timeline) -> list[CodedWarning]:
    """Where the periods' length was taken against a hint to the contrary."""
    heading = plain_name(table.heading("period"))
    if kind == "integer" and heading in ("quarter", "month"):
        text = (
            f"The periods are plain integers, so each is taken to last a year, though their column is "
            f"called {heading!r}. If they are {heading}s, give period_length."
        )
    elif kind in PERIOD_MONTHS and kind != timeline.unit:
        text = (
            f"The periods are written as {kind}s but lie a {timeline.unit} apart, so each is taken "
            f"to last a {timeline.unit}. Give period_length if that is wrong."
        )
    else:
        return []
    return [CodedWarning("period_length_assumed", text, headline=True)]


def fiscal_months(table: Table, periods: Sequence[Period]) -> int | None:
    """The length of the periods, if their dates end quarters, halves or years that are not the calendar's."""
    first = periods[0]
    spacing = math.gcd(*(period.start - first.start for period in periods))
    if first.kind != "date" or spacing not in (3, 6, 12) or (first.start + 1) % spacing == 0:
        return None
    are_month_ends = all(int(label[-2:]) >= 28 for label in table.periods("period").names)
    return spacing if are_month_ends else None


def note_fiscal_periods(table: Table, periods: Sequence[Period], months: int) -> None:
    """Say so, if fiscal periods have to stand for the calendar's periods of `months` months."""
    if fiscal_months(table, periods) == months:
        unit = Timeline(0, 0, months, dated=True).unit
        audit.note(
            table.grid.name,
            f"Its dates end fiscal {unit}s. Each is taken for the calendar's {unit} in which it ends.",
            doubt=True,
        )


def month_after(as_of: str, timeline: Timeline) -> int:
    """The first month that `as_of` leaves out."""
    period = parse_period(as_of)
    months = timeline.months_of(period) if period else None
    if (
        months is None
        or not 0 < sum(months) - timeline.first * timeline.months <= MAX_PERIODS * timeline.months
    ):
        raise InputError(
            f"as_of is {as_of!r}, but must be a period like those of the default history ({timeline.span}), "
            "and no earlier than its first."
        )
    return sum(months)


def _period_months(table: Table, periods: list[Period], period_length: str | None) -> int:
    if periods[0].kind == "integer":
        return PERIOD_MONTHS[period_length or "year"]
    if period_length is None:
        spacing = math.gcd(*(period.start - periods[0].start for period in periods))
        return max(months for months in PERIOD_MONTHS.values() if spacing % months == 0)
    if PERIOD_MONTHS[period_length] < periods[0].months:
        raise InputError(
            f"{table.name}: period_length is {period_length!r}, but the periods are "
            f"{periods[0].kind}s. Leave it out, or write the periods as {period_length}s."
        )
    return PERIOD_MONTHS[period_length]


def _kinds(column: pa.ChunkedArray) -> set[str | None]:
    """The kinds of period in a column; None stands for a cell that is not one."""
    try:
        # Text or amounts show in the first cells, and there is then no need to read the rest.
        for cells in (column.slice(0, 100), column):
            if None in (kinds := set(map(_kind, filter(None, as_text(cells).unique().to_pylist())))):
                break
    except pa.ArrowException:
        return {None}
    return kinds


def _kind(label: str) -> str | None:
    if period := parse_period(label):
        return period.kind
    return "date" if is_calendar(label) else None


def _refuse(table: Table, column: str, labels: Labels, bad: Sequence[bool] | NDArray, problem: str) -> None:
    table.refuse(labels.rows_with(list(bad)), column, problem, _FORMS)
