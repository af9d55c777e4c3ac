"""A default history: counts by period and cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.ratings import rating_rank
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Category, Column, Number, names_of
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.periods import Timeline, month_after, read_timeline, with_period_column
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.warning import CodedWarning

_CATEGORIES = (Category("rating", rank=rating_rank), Category("industry"), Category("age"))
_GIVE_COUNTS = "Give numbers of obligors, not rates or amounts."
_AT_RISK = Number(
    "at_risk", unit="count", blank=True, most=1e10, remedy=_GIVE_COUNTS, compared=True, stand_in=10**9
)
_DEFAULTS = replace(_AT_RISK, name="defaults", stand_in=1)
COLUMNS = (Column("period"), *_CATEGORIES, _AT_RISK, _DEFAULTS)

DIMENSIONS = names_of(_CATEGORIES)
MAX_CELLS = 5000
POOL = "All"  # the one rating of a history that has none


@dataclass(frozen=True, eq=False)
class Excluded:
    """The periods that the user left out, and what the table gave for them."""

    periods: NDArray[np.bool_]  # (period,)
    at_risk: NDArray[np.float64]  # (period, cell), and 0 in the other periods
    defaults: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class History:
    """Obligors and their defaults by period and cell, where a cell is one category of each dimension.

    Where a count is missing or excluded, nobody is at risk. A history of rates alone has a weight of 1 at
    risk wherever it has a rate, and that rate, for one period, as its defaults.
    """

    timeline: Timeline
    categories: dict[str, tuple[str, ...]]  # the dimensions present, rating first
    cells: NDArray[np.int64]  # (cell, dimension): places in `categories`
    at_risk: NDArray[np.float64]  # (period, cell)
    defaults: NDArray[np.float64]
    is_counted: bool = True  # False for rates alone
    is_stock: bool = False  # Rates of delinquency show the cycle, but are no PDs.
    excluded: Excluded | None = None

    @property
    def is_observed(self) -> NDArray[np.bool_]:
        """[period] Whether it has anything to fit."""
        return self.at_risk.any(axis=1)

    @property
    def last_at_risk(self) -> NDArray[np.float64]:
        """The cells' sizes in the last period with counts. For rates alone, 1 for each cell."""
        if not self.is_counted:
            return np.ones(len(self.cells))
        return self.at_risk[self.is_observed][-1]

    def with_excluded(self) -> "History":
        """With the excluded periods put back, to show what happened in them."""
        if self.excluded is None:
            return self
        at_risk, defaults = self.at_risk + self.excluded.at_risk, self.defaults + self.excluded.defaults
        return replace(self, at_risk=at_risk, defaults=defaults, excluded=None)

    @property
    def cell_labels(self) -> list[dict[str, str]]:
        """Each cell's label in each dimension."""
        dimensions = self.categories.items()
        return [
            {name: labels[code] for (name, labels), code in zip(dimensions, cell, strict=True)}
            for cell in self.cells
        ]

    def before(self, period: int) -> "History":
        """The periods before this place, with only the cells and categories that had anybody at risk."""
        known = self.at_risk[:period].any(axis=0)
        categories, codes = {}, []
        for (name, labels), column in zip(self.categories.items(), self.cells[known].T, strict=True):
            present, places = np.unique(column, return_inverse=True)
            categories[name] = tuple(labels[code] for code in present)
            codes.append(places)
        excluded = self.excluded and Excluded(
            self.excluded.periods[:period],
            self.excluded.at_risk[:period, known],
            self.excluded.defaults[:period, known],
        )
        return replace(
            self,
            timeline=replace(self.timeline, size=period),
            categories=categories,
            cells=np.column_stack(codes),
            at_risk=self.at_risk[:period, known],
            defaults=self.defaults[:period, known],
            excluded=excluded,
        )


def read_history(
    source: TableLike,
    columns: Columns = None,
    drop: Sequence[str] = (),
    period_length: str | None = None,
    as_of: str | None = None,
) -> tuple[History, str, list[CodedWarning]]:
    """Read and check a default history.

    Args:
        source: A file or a frame, with the columns in `COLUMNS`.
        columns: From our names to the user's headings.
        drop: The user's columns to hide.
        period_length: "year", "half-year", "quarter" or "month", if the periods' spacing does not settle it.
        as_of: The last period or date to use.

    Returns:
        The history, the name that messages give it, and any warnings.
    """
    table = open_table(source, "default history", COLUMNS, columns, drop)
    table.require("at_risk", "defaults")
    table = with_period_column(table, names_of(COLUMNS))
    at_risk, defaults = _read_counts(table)
    timeline, period, warnings = read_timeline(table, period_length)
    table.warn(*warnings)
    labels = {each.name: _read_categories(table, each) for each in _CATEGORIES if table.has(each.name)}
    if "rating" not in labels:
        labels = {"rating": Labels(np.zeros(len(table), np.intp), (POOL,))} | labels
    _refuse_repeats(table, timeline, period, labels)
    if not table.has("rating"):
        audit.note(
            table.name, f"It has no column 'rating', so its obligors are one pool, {POOL!r}.", doubt=True
        )

    used = at_risk > 0
    if as_of is not None:
        # A period that `as_of` cuts short stays on the timeline, but its counts are not yet known.
        whole, part = divmod(month_after(as_of, timeline), timeline.months)
        used &= period < whole - timeline.first
        timeline = replace(timeline, size=whole + (part > 0) - timeline.first)
        if part:
            text = (
                f"as_of falls within {timeline.label(timeline.size - 1)}. Its counts are not used, and the "
                f"forecast starts with {timeline.label(timeline.size)}."
            )
            table.warn(CodedWarning("as_of_within_period", text))
    if not used.any():
        raise InputError(f"{table.name}: nobody is at risk in any row. Check the column 'at_risk'.")
    kept = {name: _in_use(table, name, column, used) for name, column in labels.items()}
    codes = np.column_stack([column.codes for column in kept.values()])
    cells, cell = np.unique(codes, axis=0, return_inverse=True)
    if len(cells) > MAX_CELLS:
        raise InputError(
            f"{table.name} has {len(cells):,} cells of {listing(kept)}, over the limit of "
            f"{MAX_CELLS:,}. Merge categories, or drop a column."
        )
    grids = np.zeros((2, timeline.size, len(cells)))
    grids[:, period[used], cell.ravel()] = at_risk[used], defaults[used]
    empty = np.flatnonzero(grids[0, : period[used].max()].sum(axis=1) == 0)
    if absent := [timeline.label(int(at)) for at in empty]:
        text = f"The history has no counts for {listing(absent)}: treated as unobserved."
        table.warn(CodedWarning("unobserved_periods", text))
    categories = {name: column.names for name, column in kept.items()}
    return History(timeline, categories, cells.astype(np.int64), *grids), table.name, table.warnings


def _read_counts(table: Table) -> tuple[NDArray, NDArray]:
    at_risk, defaults = table.read(_AT_RISK), table.read(_DEFAULTS)
    remedy = "Give both counts, or leave both empty if they are unknown."
    table.refuse(np.isnan(at_risk) & ~np.isnan(defaults), "at_risk", "is missing", remedy)
    table.refuse(np.isnan(defaults) & (at_risk > 0), "defaults", "is missing", remedy)
    for name, counts in (("at_risk", at_risk), ("defaults", defaults)):
        table.refuse(counts % 1 > 0, name, "is not a whole number", _GIVE_COUNTS)
    remedy = "Defaults cannot exceed the obligors at risk: correct the row, or the column names."
    table.refuse(defaults > at_risk, "defaults", "is more than at_risk", remedy)
    return np.nan_to_num(at_risk), np.nan_to_num(defaults)


def _read_categories(table: Table, dimension: Category) -> Labels:
    labels = table.read(dimension)
    totals = [name.casefold() in ("total", "grand total") for name in labels.names]
    if not all(totals):
        table.refuse(
            labels.rows_with(totals), dimension.name, "counts other rows twice", "Remove the totals."
        )
    return labels


def _refuse_repeats(table: Table, timeline: Timeline, period: NDArray, labels: dict[str, Labels]) -> None:
    keys = np.column_stack([period, *(column.codes for column in labels.values())])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    earlier = first[group.ravel()]
    if len(repeats := np.flatnonzero(earlier != np.arange(len(keys)))):
        row = repeats[0]
        if not table.has("rating"):
            raise table.missing_column(
                "rating", f", to tell apart its rows for {timeline.label(period[row])}"
            )
        cell = listing(f"{name} {column.names[column.codes[row]]!r}" for name, column in labels.items())
        raise table.fault(
            earlier != np.arange(len(keys)),
            "rating",
            f"{table.name}, {table.row(row)}: period {timeline.label(period[row])} and {cell} are "
            f"repeated from {table.row(earlier[row])}. Remove the duplicate, or add the rows up. If "
            "they differ by industry or age, name that column.",
        )


def _in_use(table: Table, dimension: str, labels: Labels, used: NDArray) -> Labels:
    present, codes = np.unique(labels.codes[used], return_inverse=True)
    names = tuple(labels.names[code] for code in present)
    if idle := [name for name in labels.names if name not in names]:
        text = f"Nobody is ever at risk in {dimension} {listing(idle)}, so it is left out."
        table.warn(CodedWarning("empty_category", text))
    return Labels(codes, names)
