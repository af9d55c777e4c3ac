"""A user's columns, found by our names for them, and those that other tables add."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Column, Number
from jaxcredit.tables.reading.grid import Grid
from jaxcredit.tables.reading.header import heading_names
from jaxcredit.tables.reading.numerals import SAMPLE
from jaxcredit.tables.reading.source import Join
from jaxcredit.tables.reading.text import as_text, plain_name, shown, with_same_signs
from jaxcredit.tables.reading.units import is_name_with_unit, stated_unit
from jaxcredit.warning import CodedWarning

_RUN = 100  # rows of a sample that follow each other


class LeftOut(NamedTuple):
    """Rows that a `condition` left out, or else the lack of a match in the join of the number `join`.

    `amount` is their exposure, or NaN in a table that is not summed.
    """

    condition: str | None
    join: int | None
    rows: int
    amount: float


class Joined(NamedTuple):
    """A table whose columns were added to another's.

    Attributes:
        table: The table that gives them.
        join: The user's options.
        places: For the place of each added column, its place in `table`.
        rows: For the number of each row that was given columns, the place of its match in `table`, or -1.
        keys: The places of the key's columns, in the table that was given columns.
        is_loose: Whether some keys matched in spite of their case, spacing or zeros.
    """

    table: Any
    join: Join
    places: dict[int, int]
    rows: NDArray[np.int32] = np.zeros(0, np.int32)
    keys: tuple[int, ...] = ()
    is_loose: bool = False

    def lacks(self, numbers: NDArray[np.integer] | range) -> NDArray[np.bool_]:
        """Which of the rows of these numbers have no match."""
        return matches_of(self.rows, numbers) < 0


def matches_of(rows: NDArray[np.int32], numbers: NDArray[np.integer] | range) -> NDArray[np.int32]:
    """`rows[numbers]`, for which NumPy would count through a range."""
    return rows[numbers.start : numbers.stop] if isinstance(numbers, range) else rows[numbers]


@dataclass(frozen=True)
class NamedColumns:
    """A user's columns, found by our names for them. `Table` adds the reading of their cells.

    Attributes:
        name: How messages refer to it.
        grid: Its cells, and where each row stood.
        renamed: For a column of ours, the place of the user's that stands for it.
        dropped: The places of the columns that are hidden.
        units: By place, the units that the option `units` gives.
        own_columns: How many columns the user's table has, if a check has added stand-ins after them.
        declared: The columns that this kind of table may have, by name.
        in_percent: The places of the columns read so far that were in percent, or another part of 1.
        warnings: Those about the columns read so far.
        joins: The tables whose columns follow its own.
        left_out: The rows that conditions and joins have left out, in order.
        choosers: The places of the columns whose labels chose its rows, as `scenario = 2` does.
        earlier_rows: A sample from before any was left out. It still shows how numbers and dates are written.
    """

    name: str
    grid: Grid
    renamed: dict[str, int]
    dropped: frozenset[int]
    units: dict[int, str]
    own_columns: int | None = None
    declared: Mapping[str, Column] = field(default_factory=dict)
    in_percent: set[int] = field(default_factory=set)
    warnings: list[CodedWarning] = field(default_factory=list)
    joins: tuple["Joined", ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    choosers: frozenset[int] = frozenset()
    earlier_rows: pa.Table | None = None

    @property
    def data(self) -> pa.Table:
        """The cells, under the user's headings."""
        return self.grid.data

    def __len__(self) -> int:
        return self.data.num_rows

    @property
    def index(self) -> pd.Index | None:
        """The labels of the rows that were kept, if the table came from pandas. Results by row take them."""
        given = self.grid.source.table
        if isinstance(given, Mapping) and any(isinstance(column, pd.Series) for column in given.values()):
            given = pd.DataFrame(dict(given))
        if not isinstance(given, pd.DataFrame | pd.Series):
            return None
        return given.index if len(given) == len(self) else given.index[self.grid.numbers - 1]

    @property
    def free_places(self) -> list[int]:
        """The columns that go by their own names."""
        taken = self.dropped | set(self.renamed.values())
        return [place for place in range(self.data.num_columns) if place not in taken]

    def declaring(self, columns: Iterable[str | Column]) -> Self:
        """The same table, as one of the kind that has these columns. A bare name declares nothing."""
        return replace(self, declared={each.name: each for each in columns if isinstance(each, Column)})

    def keep(self, kept: NDArray[np.bool_]) -> Self:
        """The table with only the rows that are flagged. Messages still name the file's own rows."""
        return replace(self, grid=self.grid.keep(kept), earlier_rows=self.sample_of_file())

    def sample_of_file(self) -> pa.Table:
        """Rows from all over the file, whether or not they were left out. Unread columns stand empty."""
        if self.earlier_rows is not None:
            return self.earlier_rows
        if len(self) <= SAMPLE:
            return self.data
        starts = np.linspace(0, len(self) - _RUN, SAMPLE // _RUN, dtype=int)
        # A slice would hold on to the whole table's memory.
        return pa.concat_tables(self.data.slice(start, _RUN).take(np.arange(_RUN)) for start in starts)

    def fetch(self, places: Iterable[int], coded: Collection[int] = ()) -> Self:
        """The table with these columns in memory. Those that are `coded` may come as dictionaries."""
        wanted = [place for place in dict.fromkeys(places) if place in self.grid.unread]
        if not wanted:
            return self
        data, context = self.data, copy_context()

        def read(place: int) -> pa.ChunkedArray:
            return context.copy().run(self.grid.column, place, coded=place in coded)

        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            for place, cells in zip(wanted, pool.map(read, wanted), strict=True):
                data = data.set_column(place, data.field(place).name, cells)
        unread = {place: reader for place, reader in self.grid.unread.items() if place not in wanted}
        return replace(self, grid=self.grid._replace(data=data, unread=unread))

    def joined_at(self, place: int) -> "Joined | None":
        """The join that gives a column, if it is not the table's own."""
        return next((joined for joined in self.joins if place in joined.places), None)

    def origin(self, place: int) -> tuple[Self, int]:
        """The table that a column comes from, whose options say how it is read, and its place there."""
        joined = self.joined_at(place)
        return (self, place) if joined is None else joined.table.origin(joined.places[place])

    def may_locate(self, name: str) -> bool:
        """Whether `locate` has a column to go by."""
        return bool(self._called(name, len(self.joins))) or self.find(name) is not None

    def locate(self, name: str, subject: str, before: int | None = None) -> int:
        """The place of any column that the user names: by its heading, or else by our name for it.

        Args:
            name: The name.
            subject: What names it, for messages.
            before: The number of the first join whose columns do not count.
        """
        found = self._called(name, len(self.joins) if before is None else before)
        if len(found) > 1:
            raise self._twins(found, name)
        place = found[0] if found else self.find(name)
        later = () if before is None else self.joins[before:]
        if place is None or any(place in joined.places for joined in later):
            names = self.data.column_names[: self.own_columns]
            raise InputError(
                f"{self.name} has no column {shown(name)}, which {subject} names."
                f"{did_you_mean(name[:100], names)} Its columns are: {listing(map(repr, names), 30)}."
            )
        self._use(place, self.data.field(place).name, by_heading=True)
        return place

    def find(self, column: str) -> int | None:
        """The place of the user's column that stands for ours, if one does."""
        if column in self.renamed:
            return self.renamed[column]
        found = self._places.get(plain_name(column)) or self._places_with_units(column)
        if len(found) > 1 and len(found := with_same_signs(column, found, self.data.column_names)) > 1:
            raise self._twins(found, column)
        if found and self.joined_at(found[0]) and (own := self._own_with_units(column)):
            raise self._twins([*own, *found], column)
        return found[0] if found else None

    def has(self, column: str) -> bool:
        """Whether the table has a column of ours. A heading that nearly stands for it gets a note."""
        if self.find(column) is None and (near := self._near.get(plain_name(column))):
            advice = f'If it is in our units, name it: columns = {{ {column} = "{near}" }}, or --column.'
            audit.note(self.grid.name, f"{near!r} is not used as {column!r}. {advice}", doubt=True)
        return self.find(column) is not None

    def require(self, *columns: str) -> None:
        """Raise unless the table has all these columns."""
        if absent := [column for column in columns if not self.has(column)]:
            raise self.missing_column(absent[0], "".join(f", nor {column!r}" for column in absent[1:]))

    def missing_column(self, column: str, alternative: str = "") -> InputError:
        """The error for a column that is absent. `alternative` follows its name in the message."""
        return audit.cell_error(
            f"{self.name} has no column {column!r}{alternative}. Its columns are: "
            f"{listing(map(repr, self.data.column_names[: self.own_columns]), 30)}. Add it, or name yours: "
            f'--column {column}=YOURS, or columns = {{ {column} = "YOURS" }} in a job.',
            table=self.grid.name,
            column=column,
            stand_in=self.declared.get(column, Column(column)).stand_in,
        )

    def heading(self, column: str) -> str:
        """The user's name for one of our columns."""
        return self.data.field(self._place(column)).name

    def row(self, index: int) -> str:
        """How messages refer to a row."""
        return self.grid.place(index)

    def stored_at(self, place: int) -> pa.ChunkedArray:
        """The cells at a place, with a categorical's text left as codes."""
        cells = self.grid.column(place)
        if pa.types.is_dictionary(cells.type) and not pa.types.is_string(cells.type.value_type):
            cells = cells.cast(cells.type.value_type)
        if (
            pa.types.is_nested(cells.type)
            or "binary" in str(cells.type)
            or isinstance(cells.type, pa.BaseExtensionType)
        ):
            raise InputError(
                f"{self.name}, column {self.data.field(place).name!r} holds {cells.type}. Give numbers or "
                "text."
            )
        return cells

    def cells_at(self, place: int) -> pa.ChunkedArray:
        """The cells at a place, unchecked."""
        cells = self.stored_at(place)
        return cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells

    def _place(self, column: str) -> int:
        place = self.find(column)
        if place is None:
            raise self.missing_column(column)
        self._use(place, column)
        return place

    def _use(self, place: int, name: str, *, by_heading: bool = False) -> None:
        origin, own_place = self.origin(place)
        origin.grid.check_calculated(own_place)
        used, heading = audit.current().columns.setdefault(origin.grid.name, {}), self.data.field(place).name
        # A column that is compared or joined on goes by its heading, unless it has one of our names too.
        if not (by_heading and heading in used.values()):
            if used.get(heading) == heading and heading not in self.declared:
                del used[heading]
            used[name] = heading

    def _called(self, name: str, joins: int) -> list[int]:
        """The places of the headings that are the name, among its own and those of its first `joins`."""
        names, later = self.data.column_names, {at for joined in self.joins[joins:] for at in joined.places}
        places = [at for at in range(self.own_columns or len(names)) if at not in later]
        found = [at for at in places if names[at].strip() == name]
        found = found or [at for at in places if plain_name(names[at]) == plain_name(name) != ""]
        return [at for at in found if at not in self.dropped] or found

    def _twins(self, places: Sequence[int], column: str) -> InputError:
        twins, remedy = [repr(self.data.column_names[place]) for place in places], "Keep one."
        if any(map(self.joined_at, places)):
            twins = [f"{twin} of {self.origin(at)[0].name}" for twin, at in zip(twins, places, strict=True)]
            remedy = "Keep one: name the other in drop, beside its file."
        return InputError(f"{self.name}: the columns {listing(twins)} all stand for {column!r}. {remedy}")

    def _own_with_units(self, name: str) -> list[int]:
        """A joined `exposure` must not take the place of the table's own `Exposure (EUR)`."""
        headings, with_units = self.data.column_names, self._places_with_units(name)
        own = (place for place in self.free_places if not self.joined_at(place))
        return [at for at in own if at in with_units or plain_name(name) in heading_names(headings[at])]

    def _places_with_units(self, name: str) -> list[int]:
        """Of the free columns that are called by a declared number's name and a unit."""
        column, headings = self.declared.get(name), self.data.column_names
        if not isinstance(column, Number):
            return []

        def is_date(place: int) -> bool:
            """maturity_year and maturity_month may hold calendar years and months."""
            stated = stated_unit(headings[place], column.unit)
            if stated is None or stated.is_certain:
                return False
            head = as_text(self.cells_at(place).slice(0, SAMPLE))
            return bool(pc.any(pc.match_substring_regex(head, r"^\D*(?:(?:19|2[01])\d\d|\d+[-/])")).as_py())

        return [
            place
            for place in self.free_places
            if plain_name(name) in plain_name(headings[place])
            and is_name_with_unit(headings[place], name, column.unit)
            and not is_date(place)
        ]

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        """Of the free columns, by plain name; failing that, without its unit. Returns may have thousands."""
        names, places, bare = self.data.column_names, dict[str, list[int]](), dict[str, list[int]]()
        for place in self.free_places:
            places.setdefault(plain_name(names[place]), []).append(place)
            for name in heading_names(names[place]):
                bare.setdefault(name, []).append(place)
        return bare | places

    @cached_property
    def _near(self) -> dict[str, str]:
        """Headings by what comes before their brackets."""
        names = self.data.column_names
        return {plain_name(re.split(r"[(\[]", names[place])[0]): names[place] for place in self.free_places}
