"""Calendar days: read from a column or an option, and the months between them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.reading.day_numbers import whole_numbers
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.pandas_periods import period_text
from jaxcredit.tables.reading.periods import DATE, parse_period
from jaxcredit.tables.reading.source import how_to_give
from jaxcredit.tables.reading.spellings import standard
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, is_missing_label, plain_name
from jaxcredit.tables.reading.zones import check_time_zone

Days = NDArray[np.datetime64]

_FIRST, _LAST = np.datetime64("1800-01-01"), np.datetime64("2199-12-31")
ONE_DAY = np.timedelta64(1, "D")
_NO_DAY = np.datetime64("NaT", "D")
_DATE_HEADING = re.compile(r"period|date.*|.*(?<!to)(?<!up)(?<!man)date")
_FORMS = "Write dates as 2009-03-31, with a year from 1800 to 2199."


def parse_day(label: str) -> np.datetime64:
    """A date, or the last day of a month, a quarter or a year; NaT if it is none of these."""
    period = parse_period(label)
    if period is None or period.kind == "integer":
        return _NO_DAY
    if period.kind == "date":
        return np.datetime64(standard(label))
    return last_day(np.array([period.start + period.months - 1]))[0]


def check_day(name: str, value: object) -> str:
    """The date that the option `name` gives, as text such as 2009-03-31. Anything else is refused."""
    day = parse_day(period_text(value))
    if np.isnat(day):
        raise InputError(f"{name} is {value!r}, but must be a date. {_FORMS}")
    return str(day)


def read_days(table: Table, column: str, *, blank: bool = False) -> Days:
    """Each row's date, without its time of day. An empty cell is NaT if `blank`, and else refused."""
    cells = table.cells(column)
    if pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type):
        try:
            check_time_zone(table.grid, table.data.column_names.index(table.heading(column)), len(table))
        except UnreadError as error:
            table.refuse(error.bad, column, error.problem, error.remedy)
        days = cells.cast(pa.date32(), safe=False).to_numpy()
        unread = (days < _FIRST) | (days > _LAST)
    else:
        codes, names = table.periods(column, are_days=True)
        parsed = np.array([parse_day(label) for label in names], "datetime64[D]")
        days = parsed[codes]
        unread = (np.isnat(parsed) & ~np.array([is_missing_label(name) for name in names]))[codes]
    remedy = f"{_FORMS} If it stands for none, give {how_to_give('missing', 'TEXT')}." if blank else _FORMS
    table.refuse(unread, column, "is not a date", remedy)
    if not blank:
        table.refuse(np.isnat(days), column, "is missing", "Give a date, or remove the row.")
    return days


def counted_days(table: Table, name: str, place: int) -> pa.ChunkedArray | None:
    """A column of dates as text, if its origin of days would be lost on the way through a DataFrame."""
    has_origin = table.grid.source.date_origin or table.grid.date_system != "1900"
    if not (has_origin and _DATE_HEADING.fullmatch(plain_name(name))):
        return None
    text = as_text(table.data.column(place))
    labels = text.unique()
    if not whole_numbers(labels.to_pylist()):
        return None
    try:
        spelled = table.respelled(place, labels.to_pylist(), "date" in plain_name(name))
    except UnreadError:
        return None  # The model that needs them will ask.
    days = pa.array([label if DATE.fullmatch(label) else None for label in spelled], pa.string())
    return days.take(pc.index_in(text, labels)) if days.null_count < len(days) else None


def month_and_day(days: Days) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The month, counted from year 0, and the day of the month. A table of the span saves converting each."""
    first = days.min()
    span = np.arange(first, days.max() + ONE_DAY, ONE_DAY)
    months, place = span.astype("datetime64[M]"), (days - first).view(np.int64)
    return (months.astype(np.int32) + 12 * 1970)[place], ((span - months).astype(np.int32) + 1)[place]


def last_day(months: NDArray[np.integer]) -> Days:
    """The last day of months counted from year 0."""
    return (months + 1 - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]") - ONE_DAY


def months_between(start: Days, end: Days) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Calendar months, rounded up and rounded down.

    If most starts are months' last days, the anniversaries of those are last days too.
    """
    (first, from_day), (last, to_day) = month_and_day(start), month_and_day(end)
    from_end, to_end = (month_and_day(days + ONE_DAY)[1] == 1 for days in (start, end))
    if from_end.mean() > 0.5:
        from_day = np.where(from_end, np.int32(31), from_day)
    return last - first + (to_day > from_day), last - first - ((to_day < from_day) & ~to_end)
