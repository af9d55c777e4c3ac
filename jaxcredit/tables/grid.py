"""A table's cells as they were found, and where each row stood."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.tables.source import Source


class Grid(NamedTuple):
    """`rows` count from the first under the header, which in a file is on the line or row `header`."""

    name: str
    source: Source
    data: pa.Table
    rows: NDArray[np.integer] | range
    header: int = 0
    separator: str | None = None  # of a text file
    has_breaks: bool = False  # within its cells

    def keep(self, kept: NDArray[np.bool_]) -> "Grid":
        return self._replace(data=self.data.filter(kept), rows=self.numbers[kept])

    @property
    def numbers(self) -> NDArray[np.integer]:
        return np.arange(self.rows.start, self.rows.stop) if isinstance(self.rows, range) else self.rows

    def place(self, index: int) -> str:
        number = int(self.rows[index])
        if self.separator is None:
            return f"row {number + self.header} of the sheet" if self.header else f"row {number}"
        earlier = self.data.slice(0, index).columns if self.has_breaks else []
        breaks = sum(pc.sum(pc.count_substring(column, "\n")).as_py() or 0 for column in earlier)
        return f"row {number} (line {number + self.header + breaks})"
