"""Time series of any frequency, laid on one grid of months."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.header import is_word
from jaxcredit.tables.reading.numerals import SAMPLE
from jaxcredit.tables.reading.periods import (
    MAX_PERIODS,
    Timeline,
    fiscal_months,
    note_fiscal_periods,
    read_periods,
    with_period_column,
)
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, is_text, plain_name

TRANSFORMS = ("level", "difference", "growth")

_TREND = 0.85  # a series' correlation with time
_RATES = {"rate", "yield", "spread", "growth", "inflation", "ratio", "change", "%", "volatility"}
# Even if it cannot be read, as 1.5m or #REF! cannot.
_NUMBER_OR_ERROR = r"^#|^(?:[A-Z]{3} |[A-Z]{0,2}[$])?\PL*\d\PL*(?:[eE][-+]?\d+|\pL{1,3})?$"


@dataclass(frozen=True, eq=False)
class Monthly:
    """Series by month from `first_month`, with NaN in gaps. A quarter's value stands in all its months."""

    first_month: int
    values: NDArray[np.float64]  # (month, series)

    def window(self, start: int, size: int) -> NDArray:
        """The values of `size` months from month `start`, with NaN outside the data."""
        rows = np.arange(start, start + size) - self.first_month
        inside = (rows >= 0) & (rows < len(self.values))
        return np.where(inside[:, None], self.values[np.where(inside, rows, 0)], np.nan)

    def by_period(
        self, timeline: Timeline, transforms: Sequence[str], change: int = 12, lag: int = 0
    ) -> NDArray:
        """The mean of each period, `lag` months earlier; then its change over `change` months, if asked.

        A change compares the months that both periods have, so that a ragged edge does not bias it.
        """
        start, shape = timeline.first * timeline.months - lag, (timeline.size, timeline.months, -1)
        now, before = (self.window(start - back, shape[0] * shape[1]).reshape(shape) for back in (0, change))
        paired = ~np.isnan(now + before)
        counted = paired | ~paired.any(axis=1, keepdims=True)
        new, old = (_mean(np.where(counted, values, np.nan)) for values in (now, before))
        kinds = np.array(transforms)
        growth = np.log(np.divide(new, old, out=np.ones_like(new), where=kinds == "growth"))
        return np.select([kinds == "level", kinds == "difference"], [_mean(now), new - old], growth)


@dataclass(frozen=True)
class SeriesTable:
    """A table of a period and then a column for each series."""

    table: Table
    start: NDArray[np.int64]  # each row's first month
    months: int  # the length of a row's period

    @property
    def names(self) -> list[str]:
        """The series' names, in the table's order."""
        return series_names(self.table)

    def require(self, name: str) -> None:
        """Refuse a name that is not that of a series."""
        if plain_name(name) not in map(plain_name, self.names):
            raise InputError(
                f"{self.table.name} has no series {name!r}.{did_you_mean(name, self.names)} Its series are: "
                f"{listing(self.names, 30)}."
            )

    def monthly(
        self, names: Sequence[str], transforms: Sequence[str], used: NDArray[np.bool_], remedy: str
    ) -> Monthly:
        """The `used` rows of these series. Dates in one month are averaged. `remedy` is for a bad growth."""
        first = int(self.start[used].min())
        place = (self.start[used] - first)[:, None] + np.arange(self.months)
        columns = []
        for name, transform in zip(names, transforms, strict=True):
            values = self.table.numbers(name, blank=True)
            if transform == "growth":
                self.table.refuse((values <= 0) & used, name, "is not positive, so has no growth", remedy)
            seen = ~np.isnan(values[used])
            months, repeated = place[seen].ravel(), values[used][seen].repeat(self.months)
            sums, counts = (np.bincount(months, weights, place.max() + 1) for weights in (repeated, None))
            columns.append(sums / np.where(counts > 0, counts, np.nan))
        return Monthly(first, np.column_stack(columns))


def series_names(table: Table) -> list[str]:
    """Every column but the period and any that chose its rows, in the table's order."""
    names, taken = table.data.column_names, set(map(plain_name, table.renamed))
    # A column whose own name has been given to another is hidden.
    free = (place for place in table.free_places if place not in table.choosers)
    own = {place: names[place] for place in free if plain_name(names[place]) not in taken}
    placed = sorted((own | {place: name for name, place in table.renamed.items()}).items())
    return [name for _, name in placed if plain_name(name) != "period"]


def without_text(table: Table, named: Collection[str] = ()) -> Table:
    """The table without its columns of words, such as a scenario's name.

    Those that are `named` as series stay, to be refused. So does a column with a number among its words.
    """
    wanted, headings = set(map(plain_name, named)), table.data.column_names
    idle = [
        place
        for place in table.free_places
        if plain_name(headings[place]) not in (*wanted, "period") and _holds_words(table.data.column(place))
    ]
    for place in idle:
        table.grid.check_calculated(place)
        audit.note(table.name, f"{headings[place]!r} holds text, not a series, and is left out.", doubt=True)
    return replace(table, dropped=table.dropped | set(idle))


def _holds_words(cells: pa.ChunkedArray) -> bool:
    if not (is_text(cells) or pa.types.is_dictionary(cells.type)):
        return False

    def any_number(some: pa.ChunkedArray) -> bool:
        return bool(pc.any(pc.match_substring_regex(as_text(some), _NUMBER_OR_ERROR)).as_py())

    if any_number(cells.slice(0, SAMPLE)) or any_number(cells):
        return False
    return any(map(is_word, as_text(cells).unique().to_pylist()))


def read_series(
    source: TableLike,
    what: str,
    timeline: Timeline,
    columns: Columns,
    drop: Sequence[str],
    named: Collection[str] = (),
) -> SeriesTable:
    """Read series whose periods are no longer than those of a timeline.

    Args:
        source: A table with a period and a column for each series.
        what: How messages refer to it, if it has no file.
        timeline: That of the default history.
        columns: A map from our column names to the table's.
        drop: Columns to ignore.
        named: The series that are known to be needed. Any other column of text is left out.
    """
    table = without_text(with_period_column(open_table(source, what, None, columns, drop), ()), named)
    codes, periods = read_periods(table)
    spans = [span for period in periods if (span := timeline.months_of(period))]
    if not spans or spans[0][1] > timeline.months:
        raise InputError(
            f"{table.name}: its periods are {periods[0].kind}s, which cannot be brought to the default "
            f"history's ({timeline.span}). Give periods of the same kind as those, or shorter ones."
        )
    start = np.array([first for first, _ in spans])[codes]
    if np.ptp(start) > MAX_PERIODS * timeline.months:
        raise InputError(f"{table.name} spans over {MAX_PERIODS:,} periods. Look for a mistyped one.")
    refuse_repeats(table, codes if periods[0].kind == "date" else start, "is repeated")
    months = spans[0][1]
    note_fiscal_periods(table, periods, timeline.months)
    if (fiscal := fiscal_months(table, periods)) and fiscal < timeline.months:
        start, months = start - fiscal + 1, fiscal
    elif timeline.dated and months == 1 and (longer := fiscal or _calendar_length(start)) <= timeline.months:
        start, months = start // longer * longer, longer
    found = SeriesTable(table, start, months)
    if not found.names:
        raise InputError(f"{table.name} has no series. Give a column for each, beside the period.")
    return found


def refuse_repeats(table: Table, times: NDArray, problem: str, each: str = "series") -> None:
    """Refuse a row whose entry in `times` an earlier row has. `each` says what a column holds."""
    repeated = np.ones(len(table), bool)
    repeated[np.unique(times, return_index=True)[1]] = False
    remedy = f"Give one row for each period, and a column for each {each}."
    if repeated.any():
        for heading, cells in zip(table.data.column_names, table.data.columns, strict=True):
            if _holds_words(cells) and len(labels := as_text(cells).unique().to_pylist()) > 1:
                remedy += f' Or choose among {listing(labels, 6)}: where = ["{heading} = {labels[0]}"].'
                break
    table.refuse(repeated, "period", problem, remedy)


def _calendar_length(start: NDArray) -> int:
    """Quarters, half-years and years may be written as their first or last day."""
    spacing = int(np.gcd.reduce(start - start[0]))
    return spacing if spacing in (3, 6, 12) and start[0] % spacing in (0, spacing - 1) else 1


def usual_transform(words: Iterable[str], values: NDArray) -> str:
    """That for a series with these `words` in its name. A level that only rises says nothing of the cycle."""
    values = values[~np.isnan(values)]
    if len(set(values)) < 3 or not _RATES.isdisjoint(words):
        return "level"
    if abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) < _TREND:
        return "level"
    return "growth" if values.min() > 0 else "difference"


def check_varies(subject: str, values: NDArray, size: NDArray | float) -> None:
    """Refuse a series with under three values, or one whose spread is nothing beside `size`."""
    seen = values[~np.isnan(values)]
    if len(seen) < 3:
        raise InputError(
            f"{subject} has only {len(seen)} values up to the forecast's start: too few. Leave it out."
        )
    if seen.std() <= 1e-10 * np.nanmax(np.abs(size)):
        raise InputError(f"{subject} is constant, so it says nothing of the cycle. Leave it out.")


def _mean(values: NDArray) -> NDArray:
    """Over the months of each period; NaN if it has none."""
    counts = np.sum(~np.isnan(values), axis=1)
    return np.nansum(values, axis=1) / np.where(counts > 0, counts, np.nan)
