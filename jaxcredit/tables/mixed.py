"""Series of several frequencies, from several tables, on the timeline of the most frequent."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.reading.dates import month_and_day, read_days
from jaxcredit.tables.reading.periods import (
    PERIOD_MONTHS,
    Timeline,
    parse_period,
    read_periods,
    with_period_column,
)
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table, split_options
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.series import check_varies, refuse_repeats, series_names, without_text
from jaxcredit.warning import CodedWarning

AGGREGATES = ("point", "average", "sum", "growth")
MAX_PERIODS = 50_000

_LONGEST_STEP = 24


@dataclass(frozen=True, eq=False)
class Series:
    """One value for every `step` periods of the timeline. The first one's last period is at `end`."""

    name: str
    transform: str
    aggregate: str
    step: int
    end: int
    back: int  # a change is from so many of its own values before
    months: int  # the length of the periods that label it
    levels: NDArray[np.float64]  # as given, with NaN in gaps

    @property
    def weights(self) -> NDArray:
        """The weights of the hidden values that make up one of its own, up to its last period."""
        ones = np.ones(self.step)
        kinds = {"average": ones / self.step, "sum": ones, "growth": np.convolve(ones, ones) / self.step}
        return kinds.get(self.aggregate, np.ones(1))

    @property
    def values(self) -> NDArray:
        """The levels, transformed."""
        if self.transform == "level":
            return self.levels
        levels = np.log(self.levels) if self.transform == "growth" else self.levels
        return levels - np.pad(levels, (self.back, 0), constant_values=np.nan)[: len(levels)]

    @property
    def seen(self) -> tuple[NDArray, NDArray]:
        """The last period of each transformed value that is known, and those values."""
        known = np.flatnonzero(~np.isnan(self.values))
        return self.end + self.step * known, self.values[known]

    def label(self, timeline: Timeline, end: int) -> str:
        """The label of the value whose last period is at `end`."""
        own = (timeline.first + end) * timeline.months // self.months
        return replace(timeline, first=0, months=self.months).label(int(own))


@dataclass(frozen=True, eq=False)
class MixedSeries:
    """Series of several frequencies, on the timeline of the most frequent."""

    timeline: Timeline
    series: tuple[Series, ...]

    @property
    def names(self) -> list[str]:
        """The series' names, in order."""
        return [each.name for each in self.series]


class Sheet(NamedTuple):
    """A table with its periods. Time counts months from year 0, or else the table's integers."""

    table: Table
    ends: NDArray  # the last month of each row
    spacing: int
    dated: bool
    months: int  # that a row's label names


def read_mixed(
    sources: Sequence[TableLike],
    transforms: Mapping[str, str],
    aggregates: Mapping[str, str],
    *,
    yearly: bool,
    as_of: str | None,
    columns: Columns,
    drop: Sequence[str],
    warnings: list[CodedWarning],
) -> MixedSeries:
    """Read series of several frequencies, which must nest, onto one timeline.

    Args:
        sources: Tables, each with a period and a column for each series.
        transforms: The series to use, each with its transformation. With none, all are used as levels.
        aggregates: For some of them, one of `AGGREGATES`: how a value arises from the shorter periods'.
        yearly: Whether a change is over a year, and not over one of the series' own periods.
        as_of: The last period to use, or None for all.
        columns: A map from our column names to the tables'.
        drop: Columns to ignore.
        warnings: Any are added to this list.
    """
    options = split_options(sources, columns, drop)
    what = [f"table of series number {at + 1}" for at in range(len(sources))]
    if len(sources) == 1:
        what = ["table of series"]
    sheets = [
        read_sheet(source, name, *own) for source, name, own in zip(sources, what, options, strict=True)
    ]
    offered = [(name, sheet) for sheet in sheets for name in series_names(sheet.table)]
    names = [name for name, _ in offered]
    wanted = list(transforms.items()) or [(name, "level") for name in names]
    chosen = [(*offered[find_series(name, names, "series")], transform) for name, transform in wanted]
    if len({name for name, *_ in chosen}) < len(chosen):
        raise InputError(f"series names one series twice: {listing(map(repr, transforms))}. Keep one.")
    kinds = {
        find_series(name, [each[0] for each in chosen], "aggregate"): kind
        for name, kind in aggregates.items()
    }
    for sheet in sheets:
        if not any(sheet is own for _, own, _ in chosen):
            raise InputError(
                f"{sheet.table.name}: none of its series is used. Name one in series, or leave it out."
            )
    base = _base(sheets)
    timeline = Timeline(0, 0, base if sheets[0].dated else 12, sheets[0].dated)
    if yearly and not timeline.dated:
        raise InputError("change is 'year', but the periods are plain integers. Give dates, or use 'period'.")
    last = _last_month(as_of, timeline.dated)
    series = [
        _read_series(*each, kinds.get(at), timeline, yearly, last, warnings) for at, each in enumerate(chosen)
    ]
    warnings += [warning for sheet in sheets for warning in sheet.table.warnings]
    return _aligned(series, [sheet.table.name for _, sheet, _ in chosen], timeline)


def find_series(name: str, names: Sequence[str], option: str) -> int:
    """The place among `names` of the one that `option` calls `name`, whatever its case and punctuation."""
    found = [at for at, each in enumerate(names) if plain_name(each) == plain_name(name)]
    if len(found) > 1:
        raise InputError(f"The series {name!r} is in several columns or tables. Rename one, or drop it.")
    if not found:
        raise InputError(
            f"{option} names the unknown series {name!r}.{did_you_mean(name, names)} The series to choose "
            f"from are: {listing(names, 30)}."
        )
    return found[0]


def read_sheet(
    source: TableLike, what: str, columns: Columns, drop: Sequence[str], *, regular: bool = True
) -> Sheet:
    """Open a table of series, and find the last month of each row.

    Unless the table is `regular`, a row that is labelled as a month is that month, however far off the next.
    """
    table = without_text(with_period_column(open_table(source, what, None, columns, drop), ()))
    codes, periods = read_periods(table)
    kind, starts = periods[0].kind, np.array([period.start for period in periods])
    if kind == "date" and len(set(starts)) <= 0.8 * len(starts):
        raise InputError(
            f"{table.name}: its dates are days or weeks apart, and those frequencies do not nest in months. "
            "Give one row for each month."
        )
    refuse_repeats(table, starts[codes], "repeats a period")
    spacing = math.gcd(*(starts - starts[0]).tolist()) or periods[0].months
    # Dates or months that lie a quarter apart stand for the calendar's quarters.
    months = spacing if periods[0].months == 1 and spacing in PERIOD_MONTHS.values() else periods[0].months
    if periods[0].months == 1 and kind != "integer" and _are_ends(table, kind, starts[0] % months):
        months = 1
    if kind == "month" and not regular:
        months = 1
    ends = starts if kind == "integer" else (starts // months + 1) * months - 1
    if np.ptp(ends) > MAX_PERIODS:
        raise InputError(f"{table.name} spans over {MAX_PERIODS:,} periods. Look for a mistyped one.")
    if not series_names(table):
        raise InputError(f"{table.name} has no series. Give a column for each, beside the period.")
    return Sheet(table, ends[codes], spacing, kind != "integer", 1 if kind == "integer" else months)


def _are_ends(table: Table, kind: str, month: int) -> bool:
    """Whether rows end their own periods, as a fiscal year's do. `month` counts within the calendar's."""
    return month_and_day(read_days(table, "period"))[1].min() >= 28 if kind == "date" else month > 0


def _base(sheets: Sequence[Sheet]) -> int:
    """The spacing of the most frequent table, in which all the others must nest."""
    finest = min(sheets, key=lambda sheet: sheet.spacing)

    def rows(sheet: Sheet) -> str:
        unit = "month" if sheet.dated else "step"
        return f"{sheet.table.name} has a row every {sheet.spacing} {unit}{'s' if sheet.spacing > 1 else ''}"

    for sheet in sheets:
        if sheet.dated != finest.dated or sheet.spacing % finest.spacing:
            raise InputError(
                f"The frequencies do not nest: {rows(finest)}, and {rows(sheet)}. Each table's period must "
                "be a whole number of the shortest, and all must be dated or none."
            )
    if finest.spacing not in (PERIOD_MONTHS.values() if finest.dated else [1]):
        raise InputError(
            f"The frequencies do not nest in {'the calendar' if finest.dated else 'single steps'}: "
            f"{rows(finest)}. Add rows for the periods between, with empty cells."
        )
    return finest.spacing


def _last_month(as_of: str | None, dated: bool) -> float:
    if as_of is None:
        return math.inf
    period = parse_period(as_of)
    if period and not dated and period.kind in ("integer", "year"):
        return period.start // period.months
    if period is None or not dated or period.kind == "integer":
        raise InputError(f"as_of is {as_of!r}, but must be a period such as {'2009-03' if dated else 7}.")
    return period.start + period.months - 1


def _read_series(
    name: str,
    sheet: Sheet,
    transform: str,
    aggregate: str | None,
    timeline: Timeline,
    yearly: bool,
    last: float,
    warnings: list[CodedWarning],
) -> Series:
    """On a timeline that starts in year 0."""
    table, base = sheet.table, timeline.months if timeline.dated else 1
    values, subject = table.numbers(name, blank=True), f"{table.name}: the series {name!r}"
    known = ~np.isnan(values) & (sheet.ends <= last)
    if transform == "growth":
        table.refuse(known & (values <= 0), name, "is not positive, so has no growth", "Use 'difference'.")
    if not known.any() and not np.isnan(values).all():
        raise InputError(f"{subject} has no value up to as_of. Give a later one.")
    check_varies(subject, values[known], values[known])
    _refuse_stray(table, name, sheet.ends, known)
    ends = sheet.ends[known]
    spacing = math.gcd(*(ends - ends[0]).tolist())
    if spacing > _LONGEST_STEP * base or (yearly and transform != "level" and 12 % spacing):
        raise InputError(
            f"{subject} has a value only every {spacing // base} periods, which does not nest in "
            f"{'a year' if yearly else f'the limit of {_LONGEST_STEP}'}. Leave it out."
        )
    own_row = spacing == sheet.spacing and sheet.dated
    changed = transform != "level" and not yearly
    # A value with empty cells around it is a snapshot. One in a table of quarters is about the whole quarter.
    of_snapshots = "sum" if changed else "point"
    of_periods = "growth" if changed else "average"
    usual = of_periods if own_row else of_snapshots
    calendar = sheet.dated and spacing in PERIOD_MONTHS.values()
    named = aggregate not in (None, "point")
    if named and spacing == base:
        text = f"The aggregate of {name} has no effect: its values are as frequent as any."
        warnings.append(CodedWarning("aggregate_unused", text))
    elif calendar and not own_row and ends[0] % spacing < sheet.spacing:
        if named:
            ends = (ends // spacing + 1) * spacing - 1
            text = f"Each value of {name} is taken for the {spacing} months that start at its row."
            warnings.append(CodedWarning("aggregate_starts_at_row", text))
            known[known] = ends <= last
            ends = ends[ends <= last]
        elif aggregate is None:
            text = (
                f"Each value of {name} is taken for a snapshot at its row. If it is for the {spacing} months "
                f"that start there, give the aggregate {of_periods!r}."
            )
            warnings.append(CodedWarning("snapshot_assumed", text, headline=True))
    aggregate = "point" if spacing == base else aggregate or usual
    levels = np.full(np.ptp(ends) // spacing + 1, np.nan)
    levels[(ends - ends.min()) // spacing] = values[known]
    months = spacing if calendar and (ends[0] + 1) % spacing == 0 else timeline.months
    step, end = spacing // base, int(ends.min()) // base
    back = 12 // spacing if yearly else 1
    found = Series(name, transform, aggregate, step, end, back, months, levels)
    if transform != "level":
        size = 1 if transform == "growth" else levels
        check_varies(f"{table.name}: the {transform} of the series {name!r}", found.values, size)
    return found


def _refuse_stray(table: Table, name: str, ends: NDArray, known: NDArray) -> None:
    """One misdated value would make a quarterly series a monthly one that is mostly missing."""
    gaps = np.diff(np.sort(ends[known]))
    usual = np.bincount(gaps).argmax()
    if np.mean(gaps == usual) > 0.8 and gaps.min() < usual:
        stray = known & (ends % usual != np.bincount(ends[known] % usual).argmax())
        table.refuse(
            stray, name, "is out of step with the series' other values", "Move it, or empty the cell."
        )


def _aligned(series: Sequence[Series], tables: Sequence[str], timeline: Timeline) -> MixedSeries:
    starts = [int(each.seen[0][0]) - max(len(each.weights), each.step) + 1 for each in series]
    ends = [int(each.seen[0][-1]) for each in series]
    late, early = int(np.argmax(starts)), int(np.argmin(ends))
    if starts[late] > ends[early]:
        raise InputError(
            f"The series do not overlap: {series[early].name!r} ({tables[early]}) ends in "
            f"{timeline.label(ends[early])}, and {series[late].name!r} ({tables[late]}) starts in "
            f"{timeline.label(starts[late])}. Give series for the same periods."
        )
    first = min(starts)
    size = max(each.end + each.step * (len(each.levels) - 1) for each in series) - first + 1
    return MixedSeries(
        replace(timeline, first=first, size=size),
        tuple(replace(each, end=each.end - first) for each in series),
    )
