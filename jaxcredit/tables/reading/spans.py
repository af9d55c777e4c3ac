"""Dates and periods as their first and last days, so that a date can be compared with a quarter or a year."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.reading.dates import Days, last_day, parse_day
from jaxcredit.tables.reading.grid import Grid
from jaxcredit.tables.reading.labels import coded
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.periods import parse_period
from jaxcredit.tables.reading.source import how_to_give
from jaxcredit.tables.reading.spellings import is_calendar, standardise
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import MISSING_NUMBERS, is_text
from jaxcredit.tables.reading.zones import check_time_zone

_ONE_DAY, _NO_DAY = np.timedelta64(1, "D"), np.datetime64("NaT", "D")
# Databases write 9999-12-31 or 31/12/9999 for a date that never comes.
_NEVER = re.compile(r"[2-9]999[-/.]?(?:12[-/.]?31|01[-/.]?01)|(?:31[-/.]12|12[-/.]31)[-/.][2-9]999")
_NUMBER = re.compile(
    r"\d+(?:[.,]\d+)?(?:[eE]\+?\d+)?|\d[,.'\s]\d{3}(?:[.,]0+)?"
)  # 2,020 may be a year or not


class Spans(NamedTuple):
    """The first and the last day of one period, or of each row's. An empty cell has NaT."""

    first: Days
    last: Days

    def compared(self, sign: str, other: "Spans") -> NDArray[np.bool_]:
        """Which lie within the other (=), before it (<), no later than its end (<=), and so on."""
        if sign in ("<", "<="):
            return self.last < other.first if sign == "<" else self.last <= other.last
        if sign in (">", ">="):
            return self.first > other.last if sign == ">" else self.first >= other.first
        return (self.first >= other.first) & (self.last <= other.last)


def holds_dates(cells: pa.ChunkedArray, sample: Sequence[str]) -> bool:
    """Whether a column is stored as dates, or most of a sample of its cells are periods and not numbers."""
    texts = (label for label in sample if not _NUMBER.fullmatch(label))
    dates = sum(is_calendar(label) or bool(_NEVER.match(label)) for label in texts)
    return _is_stored_as_dates(cells) or dates > len(sample) / 2


def value_span(text: str, grid: Grid, subject: str) -> Spans | None:
    """The period that a condition's value names, if it names one. The table's `date_order` holds for it."""
    if not (is_calendar(text) or _NEVER.fullmatch(text)):
        return None
    try:
        span = _spans(standardise([text], grid, False).labels)
    except UnreadError as error:
        raise InputError(
            f"{grid.name}: in {subject}, {text} {error.problem}. Write it as 2009-03-31."
        ) from None
    return None if np.isnat(span.last[0]) else span


def column_spans(table: Table, place: int) -> Spans:
    """Each row's period. Raises UnreadError if a cell is neither that nor empty."""
    cells = table.stored_at(place)
    if _is_stored_as_dates(cells):
        origin, own_place = table.origin(place)
        check_time_zone(origin.grid, own_place, len(table))
        days = cells.cast(pa.date32(), safe=False).to_numpy()
        return Spans(days, days)
    if is_text(cells) and pc.any(pc.match_substring(cells.slice(0, 1000), ":")).as_py():
        cells = pc.replace_substring_regex(cells, r"[T ]\d\d?:\d\d.*", "")
    codes, distinct = coded(cells)
    labels = distinct.to_pylist()
    is_empty = np.array([label.lower() in MISSING_NUMBERS for label in labels])
    try:
        spans = _spans(table.respelled(place, labels, True))
    except UnreadError as error:
        raise UnreadError(error.bad[codes], error.problem, error.remedy, ambiguous=error.ambiguous) from None
    if (unread := np.isnat(spans.last) & ~is_empty).any():
        remedy = f"Write dates as 2009-03-31. If it stands for none, give {how_to_give('missing', 'TEXT')}."
        raise UnreadError(unread[codes], "is not a date", remedy)
    last = spans.last[codes]
    return Spans(
        last if np.array_equal(spans.first, spans.last, equal_nan=True) else spans.first[codes], last
    )


def _is_stored_as_dates(cells: pa.ChunkedArray) -> bool:
    return pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type)


def _spans(labels: Sequence[str]) -> Spans:
    """Of labels in the one spelling."""
    first, last = np.full(len(labels), _NO_DAY), np.full(len(labels), _NO_DAY)
    for at, label in enumerate(labels):
        period = parse_period(label)
        if _NEVER.fullmatch(label):
            first[at] = last[at] = np.datetime64("9999-12-31")
        elif period and period.kind != "integer":
            first[at] = last[at] = parse_day(label)
            if period.kind != "date":
                first[at] = last_day(np.array([period.start - 1]))[0] + _ONE_DAY
    return Spans(first, last)
