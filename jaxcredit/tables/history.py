"""A default history: counts or rates by period and cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables import default_rates
from jaxcredit.tables.default_rates import MOST_AT_RISK, RATE, RateOptions, Rates
from jaxcredit.tables.exclusions import periods_in
from jaxcredit.tables.ratings import rating_rank
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Category, Column, Number, names_of
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.periods import Timeline, month_after, read_timeline, with_period_column
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.source import as_source
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.series import refuse_repeats
from jaxcredit.warning import CodedWarning

_CATEGORIES = (Category("rating", rank=rating_rank), Category("industry"), Category("age"))
_GIVE_COUNTS = "Give numbers of obligors, not amounts. Rates go in a column 'rate', in place of 'defaults'."
_AT_RISK = Number(
    "at_risk", unit="count", blank=True, most=MOST_AT_RISK, remedy=_GIVE_COUNTS, compared=True, stand_in=10**9
)
_DEFAULTS = replace(_AT_RISK, name="defaults", stand_in=1)
COLUMNS = (Column("period"), *_CATEGORIES, _AT_RISK, _DEFAULTS, RATE)

DIMENSIONS = names_of(_CATEGORIES)
MAX_CELLS = 5000
POOL = "All"  # the one rating of a history that has none

_UNSTATED = RateOptions()


@dataclass(frozen=True, eq=False)
class Excluded:
    """The periods that were left out of the fit, and what the table gave for them."""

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
        return self.at_risk.sum(axis=1) > 0

    @property
    def measure(self) -> str:
        """What was observed: "counts", "rates" or "delinquency rates"."""
        return "delinquency rates" if self.is_stock else "counts" if self.is_counted else "rates"

    @property
    def mean_rates(self) -> NDArray[np.float64]:
        """[cell] The mean of each one's default rates, over the periods in which it was observed."""
        return np.sum(self.defaults / self.at_risk.clip(1), axis=0) / np.count_nonzero(self.at_risk, axis=0)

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

    def without(self, periods: NDArray[np.bool_]) -> "History":
        """With the marked periods excluded too, and without any cell that has no others."""
        if not periods.any():
            return self
        whole = self.with_excluded()
        gone = (periods if self.excluded is None else periods | self.excluded.periods)[:, None]
        excluded = Excluded(gone[:, 0], whole.at_risk * gone, whole.defaults * gone)
        rest = replace(self, at_risk=self.at_risk * ~gone, defaults=self.defaults * ~gone, excluded=excluded)
        return rest.before(self.timeline.size)


class _Entries(NamedTuple):
    """A table's observations. A row of a wide table has one for each of its columns."""

    row: NDArray[np.intp]
    labels: dict[str, Labels]
    at_risk: NDArray
    defaults: NDArray


def read_history(
    source: TableLike,
    columns: Columns = None,
    drop: Sequence[str] = (),
    period_length: str | None = None,
    as_of: str | None = None,
    options: RateOptions = _UNSTATED,
    exclude: Sequence[str] = (),
) -> tuple[History, str, list[CodedWarning]]:
    """Read and check a default history.

    Args:
        source: A file or a frame, with the columns in `COLUMNS`, or with a column of rates for each rating.
        columns: From our names to the user's headings.
        drop: The user's columns to hide.
        period_length: "year", "half-year", "quarter" or "month", if the periods' spacing does not settle it.
        as_of: The last period or date to use.
        options: What the user says of any rates.
        exclude: Periods, and runs of them, to treat as missing.

    Returns:
        The history, the name that messages give it, and any warnings.
    """
    table, rates = _open(source, columns, drop, options)
    counts = None if rates else _read_counts(table)
    timeline, period, warnings = read_timeline(table, period_length)
    table.warn(*warnings)
    labels = _read_labels(table, timeline, period, is_wide=bool(rates and rates.ratings))
    is_stock = rates is not None and default_rates.is_stock(rates, options)
    if rates:
        entries = _from_rates(rates, labels, options, timeline, is_stock)
    else:
        assert counts is not None
        entries = _Entries(np.arange(len(table)), labels, *counts)
    period, used = period[entries.row], entries.at_risk > 0
    _warn_of_idle_runs(table, timeline, exclude)
    if as_of is not None:
        timeline, known = _until(table, timeline, as_of)
        used &= period < known
    if not used.any():
        raise InputError(f"{table.name}: nobody is at risk in any row. Check the column 'at_risk'.")

    is_counted = not rates or options.at_risk is not None or table.has("at_risk")
    if rates and not is_counted:
        is_excluded = np.isin(period, np.flatnonzero(periods_in(timeline, exclude)))
        default_rates.refuse_certain_rates(rates, (used & ~is_excluded).reshape(rates.values.shape))
    history = replace(
        _gridded(table, timeline, period, entries, used), is_counted=is_counted, is_stock=is_stock
    )
    return excluding(history, exclude, table.warnings), table.name, table.warnings


def excluding(history: History, runs: Sequence[str], warnings: list[CodedWarning] | None = None) -> History:
    """The history with these periods, and runs of them, treated as missing. Any warning is added."""
    gone = periods_in(history.timeline, runs)
    if not np.any(history.is_observed & ~gone):
        raise InputError(f"exclude leaves none of the history, {history.timeline.span}. Exclude less.")
    rest = history.without(gone)
    for name, labels in history.categories.items() if warnings is not None else ():
        if lost := [label for label in labels if label not in rest.categories[name]]:
            text = f"Only excluded periods have anybody at risk in {name} {listing(lost)}, so it is left out."
            warnings.append(CodedWarning("empty_category", text))  # type: ignore[union-attr]
    return rest


def _open(
    source: TableLike, columns: Columns, drop: Sequence[str], options: RateOptions
) -> tuple[Table, Rates | None]:
    """The table with its periods found, and its rates unless it has counts."""
    source = as_source(source)
    units = dict(source.units)
    unit = units.pop("rate", None)  # It serves for the rates under any heading.
    table = open_table(replace(source, units=units), "default history", COLUMNS, columns, drop)
    places = []
    if "rate" in table.renamed or not table.has("defaults"):
        try:
            places = default_rates.rate_places(
                with_period_column(table, names_of(COLUMNS)), names_of(COLUMNS)
            )
        except InputError:
            if table.has("rate") or not (table.has("at_risk") or table.has("rating")):
                raise
    if not places:
        if not (table.has("at_risk") or table.has("defaults")):
            raise table.missing_column("at_risk", ", nor 'defaults', nor 'rate'")
        table.require("at_risk", "defaults")
        if given := [name for name, value in options._asdict().items() if value]:
            raise InputError(
                f"{table.name} has counts of defaults, but {given[0]} is for a history of rates. Remove it."
            )
        return with_period_column(table, names_of(COLUMNS)), None
    rates = default_rates.read_rates(with_period_column(table, names_of(COLUMNS)), places, unit)
    return rates.table, rates


def _read_labels(table: Table, timeline: Timeline, period: NDArray, is_wide: bool) -> dict[str, Labels]:
    """Each row's categories, rating first. Until its columns are stacked, a wide table is one pool."""
    labels = {each.name: _read_categories(table, each) for each in _CATEGORIES if table.has(each.name)}
    if "rating" not in labels:
        labels = {"rating": Labels(np.zeros(len(table), np.intp), (POOL,))} | labels
    if is_wide and len(labels) == 1:
        refuse_repeats(table, period, "is repeated", "rating")
    _refuse_repeats(table, timeline, period, labels)
    if not (is_wide or table.has("rating")):
        text = f"It has no column 'rating', so its obligors are one pool, {POOL!r}."
        audit.note(table.name, text, doubt=not table.has("rate"))
    return labels


def _from_rates(
    rates: Rates, labels: dict[str, Labels], options: RateOptions, timeline: Timeline, is_stock: bool
) -> _Entries:
    """Counts if the numbers at risk are known; or else a weight of 1, and the rate for one period."""
    table = rates.table
    row, column = np.indices(rates.values.shape).reshape(2, -1)
    labels = {name: Labels(each.codes[row], each.names) for name, each in labels.items()}
    if rates.ratings:
        labels["rating"] = Labels(rates.ratings.codes[column], rates.ratings.names)
    if is_stock:
        text = (
            "These are rates of delinquency, which is a stock, and no PD. They show the cycle alone: a loss "
            "takes its level from the book's own PDs. If they are default rates, give delinquency = false."
        )
        table.warn(CodedWarning("delinquency_rates", text))
    values = rates.values.ravel() / default_rates.periods_quoted(rates, options, timeline, is_stock)
    seen, values = ~np.isnan(values), np.nan_to_num(values)
    if table.has("at_risk"):
        if options.at_risk is not None:
            raise InputError(f"{table.name} has a column 'at_risk', and the option is given too. Keep one.")
        sizes = table.read(_AT_RISK)
        table.refuse(np.isnan(sizes), "at_risk", "is missing", "Give it beside each rate, or drop it.")
        table.refuse(sizes % 1 > 0, "at_risk", "is not a whole number", "Give obligors, or drop the column.")
        sizes = sizes[row]
    elif options.at_risk is not None:
        sizes = default_rates.sizes_by_rating(table, options.at_risk, labels["rating"])
    else:
        return _Entries(row, labels, seen.astype(float), values)
    defaults = default_rates.rounded_defaults(table, values * sizes, labels["rating"])
    return _Entries(row, labels, seen * sizes, defaults)


def _warn_of_idle_runs(table: Table, timeline: Timeline, exclude: Sequence[str]) -> None:
    if idle := [run for run in exclude if not periods_in(timeline, [run]).any()]:
        text = f"exclude names {listing(idle)}, which is outside the default history, {timeline.span}."
        table.warn(CodedWarning("exclusion_outside_history", text))


def _until(table: Table, timeline: Timeline, as_of: str) -> tuple[Timeline, int]:
    """The timeline up to `as_of`, and how many of its periods are known: not one that is cut short."""
    whole, part = divmod(month_after(as_of, timeline), timeline.months)
    timeline = replace(timeline, size=whole + (part > 0) - timeline.first)
    if part:
        text = (
            f"as_of falls within {timeline.label(timeline.size - 1)}. Its counts are not used, and the "
            f"forecast starts with {timeline.label(timeline.size)}."
        )
        table.warn(CodedWarning("as_of_within_period", text))
    return timeline, whole - timeline.first


def _gridded(table: Table, timeline: Timeline, period: NDArray, entries: _Entries, used: NDArray) -> History:
    kept = {name: _in_use(table, name, column, used) for name, column in entries.labels.items()}
    codes = np.column_stack([column.codes for column in kept.values()])
    cells, cell = np.unique(codes, axis=0, return_inverse=True)
    if len(cells) > MAX_CELLS:
        raise InputError(
            f"{table.name} has {len(cells):,} cells of {listing(kept)}, over the limit of "
            f"{MAX_CELLS:,}. Merge categories, or drop a column."
        )
    grids = np.zeros((2, timeline.size, len(cells)))
    grids[:, period[used], cell.ravel()] = entries.at_risk[used], entries.defaults[used]
    empty = np.flatnonzero(grids[0, : period[used].max()].sum(axis=1) == 0)
    if absent := [timeline.label(int(at)) for at in empty]:
        text = f"The history has no counts for {listing(absent)}: treated as unobserved."
        table.warn(CodedWarning("unobserved_periods", text))
    categories = {name: column.names for name, column in kept.items()}
    return History(timeline, categories, cells.astype(np.int64), *grids)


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
