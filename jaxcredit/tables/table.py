"""A user's table, which hands out checked columns and says where any fault is."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing

NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"])


def plain_name(name: str) -> str:
    """A column's name without its case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Each cell as trimmed text, and a missing one as ''."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    return pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")


def is_missing(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whether each cell is empty, or one of the usual spellings of a missing value."""
    return pc.is_in(pc.utf8_lower(text), _MISSING)


def is_missing_label(label: str) -> bool:
    return label.lower() in _MISSING.to_pylist()


def look_up(values: NDArray, places: NDArray[np.integer]) -> NDArray:
    """`values[places]`. NumPy would first widen small places to 64 bits."""
    return pa.array(values).take(places).to_numpy(zero_copy_only=False)


class Labels(NamedTuple):
    """A column of categories: `names[codes]` are its cells, and '' is an empty one."""

    codes: NDArray[np.integer]
    names: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    """`name` is how messages refer to it, and `rows` numbers its rows as they stood in the source."""

    name: str
    data: pa.Table
    rows: NDArray[np.integer] | range
    is_text: bool
    renamed: dict[str, int]  # a column of ours, and the place of the user's that stands for it
    dropped: frozenset[int]

    def __len__(self) -> int:
        return self.data.num_rows

    @property
    def free_places(self) -> list[int]:
        """The columns that go by their own names."""
        taken = self.dropped | set(self.renamed.values())
        return [place for place in range(self.data.num_columns) if place not in taken]

    def find(self, column: str) -> int | None:
        if column in self.renamed:
            return self.renamed[column]
        found = self._places.get(plain_name(column), [])
        if len(found) > 1:
            twins = listing(repr(self.data.column_names[place]) for place in found)
            raise InputError(f"{self.name}: the columns {twins} all stand for {column!r}. Keep one.")
        return found[0] if found else None

    def has(self, column: str) -> bool:
        return self.find(column) is not None

    def require(self, *columns: str) -> None:
        for column in columns:
            if not self.has(column):
                raise self.missing_column(column)

    def missing_column(self, column: str, alternative: str = "") -> InputError:
        return InputError(
            f"{self.name} has no column {column!r}{alternative}. Its columns are: "
            f"{listing(map(repr, self.data.column_names), 30)}. Add it, or name yours: "
            f'--column {column}=YOURS, or columns = {{ {column} = "YOURS" }} in a job.'
        )

    def cells(self, column: str) -> pa.ChunkedArray:
        cells = self.data.column(self._place(column))
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        if pa.types.is_nested(cells.type) or pa.types.is_binary(cells.type):
            raise InputError(f"{self._at(column)} holds {cells.type}. Give numbers or text.")
        return cells

    def numbers(self, column: str, *, blank: bool = False) -> NDArray[np.float64]:
        """Finite numbers. An empty cell is NaN if `blank` allows one, and an error if not."""
        cells = self.cells(column)
        if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            cells = self._parse_numbers(column, as_text(cells))
        values = cells.cast(pa.float64(), safe=False).to_numpy()
        if np.isfinite(values).all():
            return values
        self.refuse(np.isinf(values), column, "is not finite", "Give a finite number.")
        if not blank:
            self.refuse(np.isnan(values), column, "is missing", "Give a number, or remove the row.")
        return values

    def amounts(self, column: str, *, blank: bool = False) -> NDArray[np.float64]:
        """Numbers that are not negative."""
        values = self.numbers(column, blank=blank)
        self.refuse(values < 0, column, "is negative", "Give 0 or more, or remove the row.")
        return values

    def stored_numbers(self, column: str) -> NDArray | None:
        """The column unchecked and uncopied, if it is stored as numbers with no empty cell."""
        cells = self.cells(column)
        numeric = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
        return cells.to_numpy() if numeric and not cells.null_count else None

    def labels(self, column: str) -> Labels:
        """The names are distinct, and in order of first appearance."""
        codes, spelled = self.stored_labels(column)
        used = pa.array(codes).unique().to_numpy()
        names = pa.array(spelled, pa.string()).take(used).dictionary_encode()
        place = np.zeros(len(spelled), np.intp)
        place[used] = names.indices.to_numpy()
        return Labels(look_up(place, codes), tuple(names.dictionary.to_pylist()))

    def stored_labels(self, column: str) -> Labels:
        """With the codes of a categorical column uncopied. A name may be repeated, or not in use."""
        cells = self.data.column(self._place(column))
        if pa.types.is_dictionary(cells.type) and cells.num_chunks == 1 and not cells.null_count:
            stored = cells.chunk(0)
        else:
            stored = self.cells(column).combine_chunks().dictionary_encode(null_encoding="encode")
        names = (unicodedata.normalize("NFKC", name) for name in as_text(stored.dictionary).to_pylist())
        return Labels(stored.indices.to_numpy(), tuple(names))

    def refuse(self, bad: NDArray[np.bool_], column: str, problem: str, remedy: str) -> None:
        """Raise if any row is `bad`, naming the first of them and its value."""
        if not bad.any():
            return
        first, others = int(bad.argmax()), int(bad.sum()) - 1
        text = as_text(self.cells(column).slice(first, 1))[0].as_py()
        value = repr(text[:60]) if text else "the value"
        more = f" ({others:,} more {'row is' if others == 1 else 'rows are'} like it)" if others else ""
        raise InputError(f"{self._at(column, first)}: {value} {problem}{more}. {remedy}")

    def heading(self, column: str) -> str:
        """The user's name for one of our columns."""
        return self.data.column_names[self._place(column)]

    def row(self, index: int) -> str:
        number = int(self.rows[index])
        return f"row {number} (line {number + 1})" if self.is_text else f"row {number}"

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        """Of the free columns, by plain name. Returns may have thousands."""
        names, places = self.data.column_names, dict[str, list[int]]()
        for place in self.free_places:
            places.setdefault(plain_name(names[place]), []).append(place)
        return places

    def _place(self, column: str) -> int:
        place = self.find(column)
        if place is None:
            raise self.missing_column(column)
        return place

    def _at(self, column: str, index: int | None = None) -> str:
        row = "" if index is None else f"{self.row(index)}, "
        theirs = self.heading(column)
        ours = "" if plain_name(theirs) == plain_name(column) else f" ({column})"
        return f"{self.name}, {row}column {theirs!r}{ours}"

    def _parse_numbers(self, column: str, text: pa.ChunkedArray) -> pa.ChunkedArray:
        try:
            return text.cast(pa.float64())
        except pa.ArrowInvalid:
            missing = is_missing(text)
        readable = pc.or_(missing, pc.match_substring_regex(text, NUMBER)).to_numpy()
        remedy = "Write a plain number such as 1234.5, with no unit, percent sign or separator."
        self.refuse(~readable, column, "is not a number", remedy)
        return pc.if_else(missing, None, text).cast(pa.float64())
