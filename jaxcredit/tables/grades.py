"""Approved PDs beside the defaults that followed: by grade, or with a row for each obligor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.loan_outcomes import read_flags, refuse_unless_flags
from jaxcredit.tables.loan_panel import ID
from jaxcredit.tables.ratings import rating_rank
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Category, Column, Number
from jaxcredit.tables.reading.header import PERIOD_NAMES
from jaxcredit.tables.reading.identifiers import number_owners
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.periods import read_periods, with_period_column
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.warning import CodedWarning

_GIVE_COUNTS = "Give numbers of obligors, not rates or amounts."
_RATING, _PD = Category("rating", rank=rating_rank), Number("pd", unit="fraction", most=1, small=True)
_AT_RISK = Number("at_risk", unit="count", most=1e10, remedy=_GIVE_COUNTS, compared=True)
_DEFAULTS = Number("defaults", unit="count", most=1e10, remedy=_GIVE_COUNTS, compared=True)
COLUMNS = (_RATING, _PD, _AT_RISK, _DEFAULTS, Column("period"), Column("default"), ID)

_MOST_PDS = 30  # that are each a grade, in a table with no ratings
_MOST_CELLS = 20_000  # of a grade and a period


class Grades(NamedTuple):
    """The rows of a table in which somebody was at risk.

    Attributes:
        grade: Each row's grade.
        period: Each row's period, in order. Without periods there is one, whose name is empty.
        pd: [row] The approved PD.
        at_risk: [row] The number of obligors.
        defaults: [row] The number that defaulted.
        warnings: Those about the table.
    """

    grade: Labels
    period: Labels
    pd: NDArray
    at_risk: NDArray
    defaults: NDArray
    warnings: list[CodedWarning]


def read_grades(source: TableLike, columns: Columns, drop: Sequence[str]) -> Grades:
    """Read and check a table of `pd` with `at_risk` and `defaults`, or with each obligor's `default`."""
    table = open_table(source, "table of grades", COLUMNS, columns, drop)
    table.require("pd")
    by_obligor = not table.has("at_risk") and not table.has("defaults")
    if by_obligor and not table.has("default"):
        raise table.missing_column("at_risk", " and 'defaults', nor 'default' for a row for each obligor")
    if any(plain_name(table.data.column_names[place]) in PERIOD_NAMES for place in table.free_places):
        table = with_period_column(table, ())
    pd = table.read(_PD)
    at_risk, defaults = _flags(table) if by_obligor else _counts(table)
    used = (at_risk > 0) & (pd < 1)
    if not used.any():
        raise InputError(f"{table.name}: nobody is at risk with a PD below 1. Check 'at_risk' and 'pd'.")
    if in_default := at_risk[pd == 1].sum():
        text = f"{in_default:,.0f} obligors have a PD of 1. They are in default already, and left out."
        table.warn(CodedWarning("defaulted_grade_left_out", text))
    if not used.all():
        table, pd, at_risk, defaults = table.keep(used), pd[used], at_risk[used], defaults[used]
    grade, period = _grades(table, pd), _periods(table)
    if len(grade.names) * len(period.names) > _MOST_CELLS:
        raise InputError(
            f"{table.name} has {len(grade.names):,} grades in {len(period.names):,} periods, over the limit "
            f"of {_MOST_CELLS:,} in all. Merge some, or drop one of the two columns."
        )
    if by_obligor and table.has("id"):
        _refuse_repeats(table, "id", number_owners(table.read(ID)), period)
    elif not by_obligor and table.has("rating"):
        _refuse_repeats(table, "rating", grade.codes, period)
    return Grades(grade, period, pd, at_risk, defaults, table.warnings)


def _flags(table: Table) -> tuple[NDArray, NDArray]:
    flags = read_flags(table, "default")
    refuse_unless_flags(table, "default", flags)
    return np.ones(len(flags)), flags.astype(float)


def _counts(table: Table) -> tuple[NDArray, NDArray]:
    table.require("at_risk", "defaults")
    at_risk, defaults = table.read(_AT_RISK), table.read(_DEFAULTS)
    for name, counts in (("at_risk", at_risk), ("defaults", defaults)):
        table.refuse(counts % 1 > 0, name, "is not a whole number", _GIVE_COUNTS)
    remedy = "Defaults cannot exceed the obligors at risk: correct the row, or the column names."
    table.refuse(defaults > at_risk, "defaults", "is more than at_risk", remedy)
    return at_risk, defaults


def _grades(table: Table, pd: NDArray) -> Labels:
    """The ratings; or else each PD, if they are few; or else tenths of them."""
    if table.has("rating"):
        labels = table.read(_RATING)
        totals = labels.rows_with([name.casefold() in ("total", "grand total") for name in labels.names])
        table.refuse(totals & ~totals.all(), "rating", "counts other rows twice", "Remove the totals.")
        return labels
    edges = np.unique(pd)
    if len(edges) <= _MOST_PDS:
        audit.note(table.grid.name, "It has no column 'rating', so each PD is a grade.", doubt=True)
        return Labels(np.searchsorted(edges, pd), tuple(f"{edge:.12g}" for edge in edges))
    audit.note(table.grid.name, "It has no column 'rating', so the grades are tenths of PD.", doubt=True)
    edges = np.unique(np.quantile(pd, np.arange(1, 11) / 10, method="inverted_cdf"))
    return Labels(np.searchsorted(edges, pd), tuple(f"tenth {number + 1}" for number in range(len(edges))))


def _periods(table: Table) -> Labels:
    if not table.has("period"):
        return Labels(np.zeros(len(table), np.intp), ("",))
    (codes, periods), names = read_periods(table), table.periods("period").names
    # The dates of one month are one period, which goes by the first of them.
    first = {period: name for name, period in sorted(zip(names, periods, strict=True), reverse=True)}
    order = sorted(first)
    return Labels(codes, names).recoded(
        [order.index(period) for period in periods], map(first.__getitem__, order)
    )


def _refuse_repeats(table: Table, column: str, codes: NDArray, period: Labels) -> None:
    is_repeat = np.ones(len(codes), bool)
    is_repeat[np.unique(codes.astype(np.int64) * len(period.names) + period.codes, return_index=True)[1]] = (
        False
    )
    if table.has("period"):
        table.refuse(is_repeat, column, "is repeated within its period", "Keep one row, or add the rows up.")
    remedy = "Keep one row, or add the rows up. If they are of different periods, name the column 'period'."
    table.refuse(is_repeat, column, "is repeated", remedy)
