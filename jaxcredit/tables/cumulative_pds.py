"""A lender's own term structure of PDs: the cumulative PD of each rating, by year."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_between, listing
from jaxcredit.tables.master_scale import with_rating_column
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Category, Column, Number
from jaxcredit.tables.reading.reader import open_table
from jaxcredit.tables.reading.source import OtherTable, as_source, other_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name, tidy

YEARS = 100

_ALMOST_SURE = 1 - 1e-15
_RATING, _YEAR = Category("rating"), Number("year", most=YEARS, remedy="Count the years from today, from 1.")
_VALUE_NAMES = ("cumulative_pd", "pd")
_YEAR_HEADING = re.compile(
    r"(?i)(?:c?pd|cumulative)?[ _]?(?:years?|yrs?|y)?[ _]?(\d{1,3})(?:\.0)?[ _-]?(?:years?|yrs?|y)?"
)


def as_curves(given: Any) -> dict[str, dict[int, float]] | OtherTable:
    """The option `cumulative_pds` as PDs by rating and year, or as the table that has them, unread."""
    if isinstance(given, bool | int | float) or (isinstance(given, Mapping | list | str) and not given):
        raise InputError(
            f"cumulative_pds is {given!r}, but must be a file, or lists by rating such as "
            "{ A = [0.001, 0.003], B = [0.01, 0.025] }."
        )
    if not isinstance(given, Mapping) or "rating" in map(plain_name, map(str, given)):
        return OtherTable(as_source(given), {}, [])
    if "file" in given:
        return other_table("cumulative_pds", given)
    curves = {}
    for rating, values in given.items():
        subject = f"cumulative_pds for {rating!r}"
        if np.ndim(values) != 1 or not 0 < len(values) <= YEARS:
            raise InputError(f"{subject} is {values!r}, but must be a list with a PD for each year from 1.")
        pds = values if isinstance(values, list | tuple) else np.asarray(values).tolist()
        for year, pd in enumerate(pds, 1):
            check_between(f"Year {year} of {subject}", pd, 0, 1, ends=True)
        curves[tidy(str(rating))] = dict(enumerate(map(float, pds), 1))
        _check_rising(subject, curves[tidy(str(rating))])
    return curves


def read_curves(option: Any) -> dict[str, NDArray]:
    """Each rating's cumulative PD by the end of each of `YEARS` years.

    The hazard is constant between two years that are given, and the last one carries on.
    """
    given = as_curves(option)
    curves = _read_table(given) if isinstance(given, OtherTable) else given
    return {rating: _every_year(curve) for rating, curve in curves.items()}


def _every_year(curve: Mapping[int, float]) -> NDArray:
    known, pds = np.array(sorted({0: 0.0, **curve}.items())).T
    hazards, years = -np.log1p(-np.minimum(pds, _ALMOST_SURE)), np.arange(1, YEARS + 1)
    last = (hazards[-1] - hazards[-2]) / (known[-1] - known[-2])
    found = -np.expm1(-np.interp(years, known, hazards) - last * np.maximum(years - known[-1], 0))
    found[known[1:].astype(int) - 1] = pds[1:]
    return np.maximum.accumulate(found)


def _check_rising(subject: str, curve: Mapping[int, float]) -> None:
    years = sorted(curve)
    for before, after in pairwise(years):
        if curve[after] < curve[before]:
            raise InputError(
                f"{subject} falls from {curve[before]:g} in year {before} to {curve[after]:g} in year "
                f"{after}. Give the chance of default by the end of each year, and not within it."
            )


def _read_table(given: OtherTable) -> dict[str, dict[int, float]]:
    """It has a row for each rating and year, or a column for each year. A unit for `pd` holds for all."""
    units = dict(given.source.units)
    unit = next((units.pop(name) for name in _VALUE_NAMES if name in units), None)
    known: tuple[str | Column, ...] = (_RATING, _YEAR, *map(_pds, _VALUE_NAMES), "grade")
    table = open_table(replace(given.source, units=units), "cumulative PDs", known, given.columns, given.drop)
    table = with_rating_column(table)
    codes, names = table.read(_RATING)

    def read(column: str) -> NDArray:
        if unit and (place := table.find(column)) is not None:
            table.units[place] = unit
        return table.read(_pds(column))

    if table.has(_YEAR.name):
        years = table.read(_YEAR)
        table.refuse((years % 1 > 0) | (years < 1), "year", "is not a whole year from 1", _YEAR.remedy)
        columns = [(years, read(next(filter(table.has, _VALUE_NAMES), "pd")))]
    else:
        columns = [
            (np.full(len(table), year), read(heading)) for heading, year in _year_columns(table).items()
        ]

    curves: dict[str, dict[int, float]] = {}
    for years, pds in columns:
        for row in np.flatnonzero(~np.isnan(pds)):
            curve, year = curves.setdefault(names[codes[row]], {}), int(years[row])
            if year in curve:
                remedy = "Give each rating one PD for a year; where can choose the rows."
                table.refuse(np.arange(len(table)) == row, "rating", f"has year {year} twice", remedy)
            curve[year] = float(pds[row])
    if not curves:
        raise InputError(f"{table.name} has no PDs. Give each rating's cumulative PD by year.")
    for rating, curve in curves.items():
        _check_rising(f"{table.name}: the cumulative PD of {rating!r}", curve)
    return curves


def _year_columns(table: Table) -> dict[str, int]:
    headings = [table.data.column_names[place] for place in table.free_places]
    matches = {each: _YEAR_HEADING.fullmatch(re.sub(r"\(.*\)|%", "", each).strip()) for each in headings}
    years = {
        heading: int(match[1]) for heading, match in matches.items() if match and 0 < int(match[1]) <= YEARS
    }
    if not years:
        raise InputError(
            f"{table.name} has no years. Give the columns rating, year and pd; or rating, and one for each "
            f"year, headed 1, 2, 3. Its columns are: {listing(map(repr, headings), 30)}."
        )
    if unclear := [each for each in headings if each not in years and re.search(r"[1-9]", each)]:
        raise InputError(
            f"{table.name}: the heading {listing(map(repr, unclear))} is not a whole year from 1 to {YEARS}. "
            "Write it as 5, Y5 or Year 5, or drop the column."
        )
    audit.note(table.name, f"Its columns are taken as the years {listing(map(str, years.values()), 30)}.")
    return years


def _pds(name: str) -> Number:
    remedy = (
        'Write it as a fraction: 2% is 0.02. If they are all in percent, give units = { pd = "percent" }.'
    )
    return Number(name, unit="fraction", blank=True, most=1, remedy=remedy)
