"""A table's cells as they were found, and where each row stood."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.reading.source import Source
from jaxcredit.tables.reading.text import as_text, is_text, shown

JUDGED_COLUMNS = 40
_MANY_ROWS = 100_000  # from here on, threads share the columns
UNCALCULATED = "a formula that was never calculated"

Reader = Callable[[NDArray[np.integer] | range, bool], pa.ChunkedArray]
"""Gives a column's cells in the rows of these numbers. If told to, it may code text as a dictionary."""


class Grid(NamedTuple):
    """A table's cells, with what is known of their layout.

    `rows` count from the first under the header, which in a file is on the line or row `header`.
    """

    name: str
    source: Source
    data: pa.Table
    rows: NDArray[np.integer] | range
    header: int = 0
    separator: str | None = None  # of a text file
    has_breaks: bool = False  # within its cells
    units: Mapping[str, str] = {}  # by heading, what a row of units under it says
    titles: Sequence[str] = ()  # the lines above the header
    date_system: str = "1900"  # or "1904", in some workbooks; or "sas", in the files of SAS and Stata
    uncalculated: Collection[str] = ()  # the columns that hold a formula with no result
    unread: Mapping[
        int, Reader
    ] = {}  # by place, the columns that stand empty in `data` until they are needed
    breaks: NDArray[np.integer] | None = None  # for each line break within a cell, the number of its row
    parts: Sequence[tuple[int, str]] = ()  # of a folder: each file's name, after the count of rows before it

    def column(self, place: int, *, coded: bool = False) -> pa.ChunkedArray:
        """The cells at a place, which are read now if they were not before."""
        return self.unread[place](self.rows, coded) if place in self.unread else self.data.column(place)

    def check_calculated(self, place: int) -> None:
        """Refuse a column that holds a formula whose result was never stored."""
        heading = self.data.field(place).name
        if heading not in self.uncalculated:
            return
        first = pc.index(as_text(self.data.column(place)), UNCALCULATED).as_py()
        if first >= 0:
            raise InputError(
                f"{self.name}, {self.place(first)}, column {heading!r} holds a formula that was never "
                "calculated. Open the workbook in a spreadsheet, recalculate it and save it; or write values."
            )

    def keep(self, kept: NDArray[np.bool_]) -> "Grid":
        """The grid with only those rows that are flagged."""
        flags = pa.array(kept, pa.bool_())
        if len(kept) < _MANY_ROWS:
            return self.with_lines()._replace(data=self.data.filter(flags), rows=self.numbers[kept])
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            columns = pool.map(lambda column: column.filter(flags), self.data.columns)
            rows = self.rows
            numbers = np.arange(rows.start, rows.stop, dtype=np.int32) if isinstance(rows, range) else rows
            return self.with_lines()._replace(
                rows=numbers[kept], data=pa.table(list(columns), self.data.schema.names)
            )

    def with_lines(self) -> "Grid":
        """The grid, knowing each row's line even once rows have gone or columns have come."""
        if not self.has_breaks or self.breaks is not None or not len(self.rows):
            return self
        breaks = [np.zeros(0, int)]
        for column in filter(_may_have_breaks, self.data.columns):
            breaks.append(np.repeat(self.numbers, pc.count_substring(column, "\n").fill_null(0).to_numpy()))
        return self._replace(breaks=np.sort(np.concatenate(breaks)))

    @property
    def numbers(self) -> NDArray[np.integer]:
        """Each row's number, as an array."""
        return np.arange(self.rows.start, self.rows.stop) if isinstance(self.rows, range) else self.rows

    def texts(self, first: int, count: int) -> list[Sequence[str]]:
        """The first cells of `count` rows from `first`, as text."""

        def cells(column: pa.ChunkedArray) -> list[str]:
            try:
                return as_text(column).to_pylist()
            except pa.ArrowException:
                return [""] * len(column)

        columns = (column.slice(first, count) for column in self.data.columns[:JUDGED_COLUMNS])
        return list(zip(*map(cells, columns), strict=True))

    def quote(self, index: int) -> str:
        """A row's place and first words, as the subject of a sentence."""
        words = " ".join(filter(None, self.texts(index, 1)[0]))
        return f"{self.place(index).capitalize()}, {shown(words, 40)},"

    def place(self, index: int) -> str:
        """Where a row stood in its file or frame, in words."""
        number = int(self.rows[index])
        if self.parts:
            before, part = self.parts[bisect_left(self.parts, (number, "")) - 1]
            return f"row {number - before} of {part}"
        if self.separator is None:
            return f"row {number + self.header} of the sheet" if self.header else f"row {number}"
        within = self.with_lines().breaks
        breaks = 0 if within is None else int(np.searchsorted(within, number))
        return f"row {number} (line {number + self.header + breaks})"


def _may_have_breaks(column: pa.ChunkedArray) -> bool:
    """A search of the bytes, which is many times as fast as one of the cells."""
    buffers = (chunk.buffers()[2] for chunk in column.chunks) if is_text(column) else ()
    return any(np.frombuffer(each, np.uint8).min() <= ord("\n") for each in buffers if each)
