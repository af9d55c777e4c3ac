"""Dates that are written as a count of days, from an origin that depends on the program that wrote them."""

import datetime
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxcredit.tables.reading.grid import Grid
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.source import DATE_ORIGINS, how_to_give
from jaxcredit.tables.reading.text import is_missing_label

_NUMBER = re.compile(r"(-?\d{1,5})(?:[.,]\d+)?", re.ASCII)
_YEARS = range(1800, 2200)
SPREADSHEET_DAYS = range(15_001, 80_000)  # 1941 to 2118
_PAST_SAS = 27_394  # 2035 in SAS and Stata and 2045 in Unix, which no history reaches; 1974 in a spreadsheet


def whole_numbers(labels: Iterable[str]) -> dict[str, int]:
    """Each label without its fraction of a day, if all that are not missing are numbers of 1 to 5 digits."""
    numbers = {}
    for label in labels:
        if match := _NUMBER.fullmatch(label):
            numbers[label] = int(match[1])
        elif not is_missing_label(label):
            return {}
    return numbers


def day_zero(labels: Sequence[str], numbers: NDArray, grid: Grid, are_days: bool) -> datetime.date | None:
    """The day from which a column's numbers count, or None if they are years or numbered periods.

    Args:
        labels: The column's distinct labels.
        numbers: The distinct numbers among them, in rising order.
        grid: The table, whose source may give the origin.
        are_days: Whether the column should hold dates.

    Raises:
        UnreadError: If they are days, but not plainly a spreadsheet's.
    """
    first, last = int(numbers[0]), int(numbers[-1])
    if first in _YEARS and last in _YEARS:
        return None
    if grid.source.date_origin:
        return datetime.date.fromisoformat(str(grid.source.date_origin))
    own = DATE_ORIGINS[grid.date_system]
    origins = {grid.date_system: own} | {name: DATE_ORIGINS[name] for name in ("sas", "unix", "1904")}
    is_late = np.quantile(numbers, 0.9) > _PAST_SAS
    # From a wrong origin, the first or last days of months seldom come out as such.
    fitting = [name for name, origin in origins.items() if _are_month_edges(numbers, origin)]
    proven = [name for name in fitting if len(numbers) > 3 and not (is_late and name in ("sas", "unix"))]
    if grid.date_system == "sas" and not is_late and (are_days or "sas" in proven):
        return own
    if grid.date_system in proven and {"sas", "unix"}.isdisjoint(proven):
        return own
    unlike_counts = are_days or grid.date_system in fitting or (np.diff(numbers) > 1).any()
    usual = first in SPREADSHEET_DAYS and last in SPREADSHEET_DAYS and unlike_counts
    if usual and is_late and not proven and grid.date_system != "sas":
        return own
    if not (usual or proven or (are_days and first > _YEARS[-1])):
        return None
    spans = (
        f"{name} gives {origin + datetime.timedelta(first)} to {origin + datetime.timedelta(last)}"
        for name, origin in origins.items()
    )
    raise UnreadError(
        np.array([not is_missing_label(label) for label in labels]),
        "looks like a count of days, whose origin is in doubt",
        f"Give it, as in {how_to_give('date_origin', (*proven, 'sas')[0])}: {', '.join(spans)}.",
        ambiguous=True,
    )


def _are_month_edges(numbers: NDArray, origin: datetime.date) -> bool:
    days = np.datetime64(origin) + numbers
    day = np.timedelta64(1, "D")
    return bool(np.all((days - day).astype("datetime64[M]") != (days + day).astype("datetime64[M]")))
