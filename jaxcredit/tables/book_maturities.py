"""A book's maturities as the years left, from lengths of time or from dates."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Column, Number
from jaxcredit.tables.reading.durations import in_days
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.spans import column_spans, holds_dates
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import MISSING_NUMBERS, as_text, plain_name
from jaxcredit.tables.reading.units import how_to_give_unit, size_of
from jaxcredit.warning import CodedWarning

MATURITY = Number(
    "maturity",
    unit="years",
    blank=True,
    most=100,
    remedy="Give the years left, not months or days; or a date, with reporting_date.",
)
MATURITY_DATE = "maturity_date"

_JUDGED = 1000  # rows
_LONG_OVERDUE = 20  # years; the earliest that a year of two digits means
_DATE_AS_NUMBER = re.compile(r"(?:19\d\d|[2-9]\d{3}|\d{5,8})(?:[.,]\d+)?")


def maturity_columns(reporting_date: object, mapped: Iterable[str]) -> tuple[Column, ...]:
    """Their declarations. Without a reporting date, `maturity_date` is like any column that is not used."""
    if reporting_date is None:
        is_mapped = plain_name(MATURITY_DATE) in map(plain_name, mapped)
        return (MATURITY, Column(MATURITY_DATE)) if is_mapped else (MATURITY,)
    # Two digits would else be read as a history's, in which 55 is 1955.
    first_year = min(max(int(str(reporting_date)[:4]) - _LONG_OVERDUE, 1800), 2100)
    return replace(MATURITY, first_year=first_year), Column(MATURITY_DATE, first_year=first_year)


def read_maturities(table: Table, reporting_date: object, are_needed: bool) -> NDArray[np.float64] | None:
    """Each loan's years left, and NaN where it has no maturity. None if no loan has one.

    With no reporting date, a column `maturity_date` is passed over unless the maturities `are_needed`.
    """
    column = "maturity" if table.has("maturity") else MATURITY_DATE
    if table.has("maturity") and not _are_dates(table, reporting_date):
        years = table.read(MATURITY)
        warn_of_months(table, MATURITY, years, "maturities")
    elif reporting_date is not None and table.has(column):
        years = _years_to(table, column, str(reporting_date))
    else:
        if column == "maturity" or (are_needed and table.has(column)):
            remedy = "Give the date of the book, such as reporting_date = 2025-12-31 in a job's [book]."
            given = as_text(table.cells(column)).to_numpy() != ""
            error = table.fault_text(given, table.locate(column, "the book"), "is a date", remedy)
            raise table.fault(np.ones(len(table), bool), "maturity", error)
        for place, heading in enumerate(table.data.column_names):
            is_called = place in table.free_places and plain_name(heading) == plain_name(MATURITY_DATE)
            if is_called or place == table.renamed.get(MATURITY_DATE):
                audit.note(table.name, f"{heading!r} is not used. To use it, give reporting_date.")
        return None
    return None if np.isnan(years).all() else years


def _are_dates(table: Table, reporting_date: object) -> bool:
    """With a reporting date, so are numbers such as 20301231, 47848 and 2030, unless they have a unit."""
    cells = table.cells("maturity")
    if pa.types.is_duration(cells.type):
        return False
    filled = cells.drop_null() if cells.null_count else cells
    for part in (filled[:_JUDGED], filled):
        labels = as_text(part).unique()[:_JUDGED].to_pylist()
        if labels := [label for label in labels if label.lower() not in MISSING_NUMBERS]:
            break
    if not labels:
        return False
    may_count = reporting_date is not None and table.unit_of(MATURITY) in (None, "years")
    numbers = [label for label in labels if label != "0"]  # which stands for no date in such a column
    are_numbered = may_count and bool(numbers) and all(map(_DATE_AS_NUMBER.fullmatch, numbers))
    return holds_dates(cells, labels) or are_numbered


def _years_to(table: Table, column: str, reporting_date: str) -> NDArray[np.float64]:
    heading, place, today = table.heading(column), table.find(column), np.datetime64(reporting_date)
    try:
        ends = column_spans(table, int(place or 0)).last
    except UnreadError as error:
        table.refuse(error.bad, column, error.problem, error.remedy)
    years = (ends - today) / np.timedelta64(1, "D") / size_of("years")
    audit.note(table.name, f"{heading!r} holds dates, and is read as the years from {reporting_date}.")
    if (past := years < 0).any():
        text = (
            f"The maturity date of {past.sum():,} of the loans is before the reporting date, "
            f"{reporting_date}, first in {table.row(int(past.argmax()))}. Unless in default, they are taken "
            "as repaid. If they are still owed, correct their dates or empty them."
        )
        table.warn(CodedWarning("past_maturity", text, headline=True))
    return np.clip(years, 0, MATURITY.most)


def warn_of_months(table: Table, column: Number, years: NDArray, subject: str) -> None:
    """Warn if a column of `years` that names no unit looks like one of months."""
    if table.unit_of(column) or in_days(table.cells(column.name)[:_JUDGED]) is not None:
        return
    given = years[years > 0]
    are_long = np.count_nonzero(given > 31) > len(given) / 2
    if len(given) and (are_long or (np.all(given[:_JUDGED] % 12 == 0) and np.all(given % 12 == 0))):
        option = how_to_give_unit(column.name, "months")
        text = f"The {subject} look like months, but are read as years. If they are months, give {option}."
        table.warn(CodedWarning("maturities_look_like_months", text, headline=True))
