"""Future values that a forecast is to take as given, on the timeline of the series that were fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.mixed import MixedSeries, Series, Sheet, read_sheet
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.series import series_names
from jaxcredit.warning import CodedWarning

MAX_HORIZON = 600


@dataclass(frozen=True)
class GivenValue:
    """The mean level of a series over `count` of its own periods, from its value number `first`."""

    series: int
    first: int
    count: int
    period: str
    level: float


def read_given(
    source: TableLike, data: MixedSeries, columns: Columns, drop: Sequence[str], warnings: list[CodedWarning]
) -> tuple[GivenValue, ...]:
    """Read a table of a period and some of the series, as levels. An empty cell leaves its value open.

    Args:
        source: The table.
        data: The series that are fitted.
        columns: A map from our column names to the table's.
        drop: Columns to ignore.
        warnings: Any are added to this list.

    Returns:
        The values that come after their series' last, by series and in order of time.
    """
    sheet = read_sheet(source, "table of given values", columns, drop, regular=False)
    table, fitted = sheet.table, [plain_name(name) for name in data.names]
    if sheet.dated != data.timeline.dated:
        raise InputError(
            f"{table.name}: its periods are not of the kind of the series', which run from "
            f"{data.timeline.span}. Write them in the same way."
        )
    offered = series_names(table)
    unused = [name for name in offered if plain_name(name) not in fitted]
    if unused == offered:
        raise InputError(
            f"{table.name}: none of its columns ({listing(offered)}) is a series of the model. Name them as "
            f"in {listing(data.names, 30)}."
        )
    if unused:
        text = f"These given columns are no series of the model, and are ignored: {listing(unused, 30)}."
        warnings.append(CodedWarning("given_columns_unused", text, headline=True))
    found: list[GivenValue] = []
    for name in offered:
        if name not in unused:
            found += _read_column(sheet, name, data, fitted.index(plain_name(name)))
    warnings += table.warnings

    past = [each for each in found if each.first + each.count <= len(data.series[each.series].levels)]
    if len(past) == len(found):
        raise InputError(
            f"{table.name} has no value that comes after its series' last observation. Give later periods, "
            "or end the data earlier with as_of."
        )
    if differing := [each for each in past if not _is_as_observed(each, data.series[each.series])]:
        cells = listing((f"{data.names[each.series]} in {each.period}" for each in differing), 6)
        text = f"These given values are ignored, since the data already reach those periods: {cells}."
        warnings.append(CodedWarning("given_values_past", text, headline=True))
    return tuple(sorted(set(found) - set(past), key=lambda each: (each.series, each.first)))


def _read_column(sheet: Sheet, name: str, data: MixedSeries, place: int) -> list[GivenValue]:
    table, series, timeline = sheet.table, data.series[place], data.timeline
    base = timeline.months if timeline.dated else 1
    values = table.numbers(name, blank=True)
    known = ~np.isnan(values)
    if series.transform == "growth":
        table.refuse(known & (values <= 0), name, "is not positive", "Give the level, and not its growth.")
    ends = sheet.ends // base - timeline.first
    too_late = known & (ends >= timeline.size + MAX_HORIZON)
    table.refuse(too_late, name, f"lies over {MAX_HORIZON} periods ahead", "Correct its period, or drop it.")
    # A row stands for the series' own period in which it ends, or for all that it covers.
    lasts = -((series.end - ends) // series.step)
    count = max(sheet.months // (base * series.step), 1)
    if series.aggregate == "point":
        between = known & ((ends - series.end) % series.step > 0)
        table.refuse(between, name, "lies between the periods in which the series is seen", "Move it to one.")
    found: dict[int, GivenValue] = {}
    for row in np.flatnonzero(known):
        label = series.label(timeline, series.end + series.step * int(lasts[row]))
        if count > 1:
            label = replace(timeline, first=0, months=sheet.months).label(
                int(sheet.ends[row]) // sheet.months
            )
        value = GivenValue(place, int(lasts[row]) - count + 1, count, label, float(values[row]))
        if found.setdefault(value.first, value) != value:
            is_row = np.arange(len(values)) == row
            table.refuse(is_row, name, f"is a second value for {label}", "Keep one, and empty the others.")
    return list(found.values())


def _is_as_observed(value: GivenValue, series: Series) -> bool:
    levels = series.levels[max(value.first, 0) : max(value.first + value.count, 0)]
    return len(levels) > 0 and bool(np.isclose(levels.mean(), value.level, rtol=1e-3, atol=0))
