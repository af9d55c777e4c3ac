"""A user's file, opened to see what its columns hold."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.job.init.draft import Section
from jaxcredit.job.init.headings import rank
from jaxcredit.tables.reading.columns import Number
from jaxcredit.tables.reading.header import is_value
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.reader import open_table
from jaxcredit.tables.reading.source import Source, with_options
from jaxcredit.tables.reading.spans import holds_dates
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import MISSING_NUMBERS, as_text, is_missing
from jaxcredit.tables.reading.units import stated_unit

_JUDGED = 500  # distinct cells
_LARGEST_FRACTION = 1.5


@dataclass(frozen=True, eq=False)
class Field:
    """A column, under the user's heading."""

    table: Table
    place: int

    @property
    def heading(self) -> str:
        """The user's name for it."""
        return self.table.data.field(self.place).name

    @cached_property
    def text(self) -> pa.ChunkedArray:
        """Its cells as text, and '' where one is missing."""
        try:
            text = as_text(self.table.cells_at(self.place))
        except (InputError, pa.ArrowException):
            return pa.chunked_array([[""] * len(self.table)])
        return pc.if_else(is_missing(text), "", text)

    @cached_property
    def distinct(self) -> pa.Array:
        """Its different cells, in order of first appearance, without the empty one."""
        found = self.text.unique()
        return found.filter(pc.not_equal(found, ""))

    @cached_property
    def labels(self) -> list[str]:
        """Some of its different cells: all, unless they are many."""
        first = self.text.slice(0, 100 * _JUDGED).unique()
        found = first if len(first) > _JUDGED else self.distinct
        return [label for label in found[:_JUDGED].to_pylist() if label]

    @property
    def is_unique(self) -> bool:
        """Whether each row has a value of its own."""
        return len(self.distinct) == len(self.table)

    @cached_property
    def is_dates(self) -> bool:
        """Whether it holds dates or periods that are no plain numbers."""
        return bool(self.labels) and holds_dates(self.table.data.column(self.place), self.labels)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most of its cells look like numbers."""
        labels = [label for label in self.labels if label.lower() not in MISSING_NUMBERS]
        return not self.is_dates and sum(map(is_value, labels)) > len(labels) / 2

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        """As they are written; all NaN if they cannot be read, which a check then explains."""
        with suppress(UnreadError, InputError):
            return replace(self.table, units={}).numbers_at(self.place, Number(self.heading))
        return np.full(len(self.table), np.nan)

    def unit(self, like: str) -> str | None:
        """The unit that its heading, or a row of units, mentions."""
        below = self.table.origin(self.place)[0].grid.units.get(self.heading, "")
        stated = stated_unit(f"{self.heading} ({below})", like)
        return stated.unit if stated else None

    def rows_with(self, labels: Sequence[str]) -> NDArray[np.bool_]:
        """Which rows have one of these cells."""
        return pc.is_in(self.text, pa.array(labels, pa.string())).to_numpy()


@dataclass(frozen=True, eq=False)
class Sample:
    """A file, with the options and the names of columns that the user gave for it."""

    source: Source
    columns: Mapping[str, str]
    drop: Sequence[str]

    @property
    def path(self) -> Path:
        """Where it is."""
        return Path(self.source.table)

    @cached_property
    def table(self) -> Table:
        """Its rows, after any `where` and `join`."""
        return open_table(self.source, "table", None, self.columns, self.drop)

    @cached_property
    def fields(self) -> list[Field]:
        """Its columns."""
        places = sorted({*self.table.free_places, *self.table.renamed.values()})
        return [Field(self.table, place) for place in places if self.table.data.field(place).name]

    def given(self, **options: Any) -> Self:
        """The same file with further options, such as `where`."""
        return replace(self, source=with_options(self.source, options))

    def candidates(self, meaning: str, fits: Callable[[Field], object] = bool) -> list[Field]:
        """The columns that may have a meaning, the likeliest first. The user's choice is the only one."""
        if meaning in self.table.renamed:
            return [Field(self.table, self.table.renamed[meaning])]
        free = (each for each in self.fields if each.place not in self.table.renamed.values())
        ranks = {each: found for each in free if (found := rank(each.heading, meaning)) is not None}
        ranked = sorted(ranks, key=lambda each: (not _is_called(each, meaning), ranks[each]))
        return [each for each in ranked if each.labels and fits(each)]

    def find(self, meaning: str, fits: Callable[[Field], object] = bool) -> Field | None:
        """The likeliest of the `candidates`."""
        return next(iter(self.candidates(meaning, fits)), None)

    def describe(self, section: Section, comment: str = "") -> None:
        """Write its path and the user's options for it. `comment` is for the path."""
        section.set("file", self.path, comment)
        for name, value in self.source.options.items():
            if name != "units":
                section.set(name, list(value) if isinstance(value, tuple) else value)
        for name, pairs in (("columns", self.columns), ("units", self.source.units)):
            for key, value in pairs.items():
                section.set((name, key), value)
        if self.drop:
            section.set("drop", list(self.drop))

    def entry(self) -> dict[str, Any]:
        """The same as one value, for a join or a master scale."""
        own = {"columns": dict(self.columns), "drop": list(self.drop)}
        return {"file": self.path, **self.source.options, **{key: each for key, each in own.items() if each}}

    def as_drafted(self, section: Section) -> tuple[Source, dict[str, str], list[str]]:
        """The source, columns and drop that a section now gives it."""
        drafted = {name: section.get(name, ()) for name in ("where", "join")}
        source = replace(self.source, units=section.get("units", {}), **drafted)
        return source, section.get("columns", {}), section.get("drop", [])


def use(section: Section, sample: Sample, name: str, fields: Sequence[Field], why: str = "") -> Field | None:
    """Read our column from the first of some fields, and say so unless its heading is ours."""
    if not fields:
        return None
    chosen, *others = fields
    if name not in sample.columns and not _is_called(chosen, name):
        place = "" if section.name == ("book",) else f" in {sample.path.name}"
        rather = f", rather than {others[0].heading!r}" if others else ""
        reason = f"{chosen.heading!r}{place} is read as {name}{rather}.{why}"
        section.guess(("columns", name), chosen.heading, reason)
    return chosen


def fraction_unit(field: Field) -> str | None:
    """The unit of PDs or LGDs that are too large for fractions. One outlier is a fault, and tells nothing."""
    numbers = field.numbers
    if not np.any(numbers > 1):  # The rows that are left out may tell.
        unused = field.table.numbers_in_file(field.place)
        numbers = unused[unused <= 100] if np.any(unused > 1) else numbers
    positive = numbers[numbers > 0]
    is_stated = field.unit("fraction") is not None
    if (
        not len(positive)
        or np.mean(positive > (1 if is_stated else _LARGEST_FRACTION)) <= (not is_stated) / 20
    ):
        return None
    return field.unit("fraction") or ("basis_points" if np.mean(positive > 100) > 0.05 else "percent")


def set_fraction_unit(section: Section, sample: Sample, name: str, field: Field) -> None:
    """Give a column of fractions its unit, or ask for it if the heading and the numbers disagree."""
    if field.place in sample.table.units:
        return
    has_signs = any("%" in label for label in field.labels)
    if (unit := fraction_unit(field)) and not has_signs:
        words, most = unit.replace("_", " "), np.nanmax(field.numbers)
        most = most if most > 1 else np.nanmax(field.table.numbers_in_file(field.place), initial=most)
        section.guess(
            ("units", name), unit, f"{field.heading!r} is in {words}, since it goes up to {most:g}."
        )
    elif name == "pd" and (stated := field.unit("fraction")) and not has_signs:
        request = (
            f'"{stated}", as the heading {field.heading!r} says, or "fraction", as its small numbers allow.'
        )
        section.ask([("units", name)], request)


def condition(field: Field, sign: str, *values: str) -> str:
    """A condition for `where`, with quotes where they are needed."""

    def quoted(text: str) -> str:
        is_plain = text.replace("_", "").replace("-", "").replace(".", "").isalnum() and text.lower() != "in"
        return text if is_plain else "'" + text.replace("'", "''") + "'"

    if len(values) == 1:
        return f"{quoted(field.heading)} {sign} {quoted(values[0])}"
    return f"{quoted(field.heading)} {'in' if sign == '=' else 'not in'} ({', '.join(map(quoted, values))})"


def is_numeric(field: Field) -> bool:
    """`Field.is_numeric`, to choose columns by."""
    return field.is_numeric


def _is_called(field: Field, name: str) -> bool:
    """Whether the reader takes it for ours as it is."""
    with suppress(InputError):
        return field.table.find(name) == field.place
    return False
