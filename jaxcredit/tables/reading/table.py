"""A user's table, which hands out checked columns and says where any fault is."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Category, Column, Identifier, Number
from jaxcredit.tables.reading.conversions import Heading, advice_on_excess, converted
from jaxcredit.tables.reading.durations import in_days
from jaxcredit.tables.reading.labels import Labels, coded, merged, natural_order
from jaxcredit.tables.reading.lookalikes import lookalike_warnings
from jaxcredit.tables.reading.lost_digits import whole_ids
from jaxcredit.tables.reading.missing_codes import find_codes
from jaxcredit.tables.reading.named import NamedColumns
from jaxcredit.tables.reading.numerals import (
    LIKE_A_NUMBER,
    SAMPLE,
    Context,
    Numbers,
    UnreadError,
    marks_shown,
    parse_numbers,
)
from jaxcredit.tables.reading.source import how_to_give
from jaxcredit.tables.reading.spellings import standardise
from jaxcredit.tables.reading.text import as_text, is_text, plain_name, shown, tidy
from jaxcredit.tables.reading.units import how_to_give_unit, size_of
from jaxcredit.tables.reading.zones import check_time_zone
from jaxcredit.warning import CodedWarning

_LISTED = 20  # the further rows that a check lists for a fault
_NAMED = 5  # the rows that a warning names
_STRAY_SHARE = 0.02  # of fractions over 1, which may be slips
_WITNESSES = 50  # the columns that are asked how the table writes numbers and dates


@dataclass(frozen=True)
class Table(NamedColumns):
    """A user's table, which reads each column as it is declared."""

    @overload
    def read(self, column: Number) -> NDArray[np.float64]: ...
    @overload
    def read(self, column: Category) -> Labels: ...
    @overload
    def read(self, column: Identifier) -> pa.ChunkedArray: ...
    def read(self, column: Number | Category | Identifier) -> NDArray[np.float64] | Labels | pa.ChunkedArray:
        """A column as it is declared: of its type, in its unit and within its limits.

        What is doubtful but allowed is added to `warnings`.

        Raises:
            InputError: If the column is absent, or a cell does not fit the declaration.
        """
        try:
            if isinstance(column, Number):
                return self._read_numbers(column)
            if isinstance(column, Category):
                return self._read_labels(column)
            return whole_ids(self.cells(column.name))
        except UnreadError as error:
            raise self._fault(error.bad, column.name, error.problem, error.remedy) from None

    def optional(self, column: Number) -> NDArray[np.float64] | None:
        """As `read`, but None if the table lacks the column."""
        return self.read(column) if self.has(column.name) else None

    def cells(self, column: str) -> pa.ChunkedArray:
        """A column's cells, unchecked."""
        return self.cells_at(self._place(column))

    def numbers(self, column: str, *, blank: bool = False) -> NDArray[np.float64]:
        """A column of finite numbers that the user names, such as a series. `blank` allows NaN."""
        return self.read(Number(column, blank=blank, signed=True))

    def amounts(self, column: str, *, blank: bool = False) -> NDArray[np.float64]:
        """As `numbers`, but none may be negative."""
        return self.read(Number(column, blank=blank))

    def numbers_at(self, place: int, column: Number) -> NDArray[np.float64]:
        """The numbers at a place, in the column's unit but otherwise unchecked. Raises UnreadError."""
        return self._in_unit(self._parsed(place, column), place, column)

    def numbers_in_file(self, place: int) -> NDArray[np.float64]:
        """A sample of a column's numbers as they are written, also from rows that were left out."""
        origin, own_place = self.origin(place)
        sample = origin.sample_of_file()
        if own_place < sample.num_columns:
            with audit.auditing(audit.Audit(keeps=True)), suppress(UnreadError, pa.ArrowException):
                text = as_text(sample.column(own_place))
                return origin.parsed(text.filter(pc.match_substring_regex(text, LIKE_A_NUMBER)), own_place)[0]
        return np.zeros(0)

    def stored_numbers(self, column: Number) -> NDArray | None:
        """The column unchecked and uncopied, if it is stored as numbers in its unit, with no empty cell."""
        cells = self.cells(column.name)
        numeric = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
        as_declared = not self.units and self.unit_of(column) in (None, column.unit)
        return cells.to_numpy() if numeric and as_declared and not cells.null_count else None

    def unit_of(self, column: Number) -> str | None:
        """The unit that the option `units` or the heading gives a column, if either does."""
        return self.unit_at(self._place(column.name), column)

    def unit_at(self, place: int, column: Number) -> str | None:
        """As `unit_of`, for the column at a place."""
        stated = self._heading_at(place).unit(column)
        return stated.unit if stated else None

    def stated_order(self, column: str) -> list[str] | None:
        """A column's categories, in lower case, if it is an ordered categorical."""
        place = self.find(column)
        cells = None if place is None else self.grid.column(place)
        if cells is None or not (pa.types.is_dictionary(cells.type) and cells.type.ordered):
            return None
        stated = as_text(cells.unify_dictionaries().chunk(0).dictionary).to_pylist()
        return [tidy(label).casefold() for label in stated]

    def in_order(self, column: str, labels: Iterable[str]) -> list[str]:
        """The labels in the column's order, if it is an ordered categorical, or else in natural order."""
        rank = {label: at for at, label in enumerate(self.stated_order(column) or ())}
        return sorted(natural_order(labels), key=lambda label: rank.get(label.casefold(), len(rank)))

    def warn(self, *warnings: CodedWarning) -> None:
        """Add to `warnings` those that it lacks, since a column may be read twice."""
        self.warnings.extend(warning for warning in warnings if warning not in self.warnings)

    def labels(self, column: str, *, keep: Iterable[str] | None = None) -> Labels:
        """The names are distinct whatever their case, in order of first appearance and spelled as most are.

        With `keep`, the spellings of a missing value other than those become ''.
        """
        return merged(self.stored_labels(column), keep)

    def periods(self, column: str, *, are_days: bool = False) -> Labels:
        """Labels in the one spelling that periods and dates have here. Several may then be the same."""
        place, cells = self._place(column), self.cells(column)
        table = self
        if is_text(cells) and pc.any(pc.match_substring(cells.slice(0, SAMPLE), ":")).as_py():
            # With their times of day, millions of dates would each be a label of its own.
            days = pc.replace_substring_regex(cells, r"[T ]\d\d?:\d\d.*", "")
            table = self.fetch([place])
            data = table.data.set_column(place, self.heading(column), days)
            table = replace(table, grid=table.grid._replace(data=data))
        codes, names = table.labels(column)
        try:
            return Labels(codes, tuple(self.respelled(place, names, are_days)))
        except UnreadError as error:
            raise self._fault(error.bad[codes], column, error.problem, error.remedy) from None

    def respelled(self, place: int, labels: Sequence[str], are_days: bool) -> list[str]:
        """Some labels of the column at a place, as periods and dates are spelled here. Raises UnreadError."""
        dated = (each for each in self.declared.values() if each.first_year)
        first_year = next((each.first_year for each in dated if self.find(each.name) == place), None)
        origin, own_place = self.origin(place)
        return origin._respelled(own_place, labels, are_days, first_year)

    def _respelled(
        self, place: int, labels: Sequence[str], are_days: bool, first_year: int | None
    ) -> list[str]:
        heading, grid = self.data.column_names[place], self.grid
        if first_year and not grid.source.first_year:
            grid = grid._replace(source=replace(grid.source, first_year=first_year))

        def elsewhere() -> set[str]:
            return {
                cell for column in self._witnesses for cell in as_text(column.slice(0, SAMPLE)).to_pylist()
            }

        check_time_zone(self.grid, place, len(labels))
        spelled = standardise(labels, grid, are_days or "date" in plain_name(heading), elsewhere)
        for remark in spelled.remarks:
            audit.note(self.grid.name, f"{heading!r} {remark}.", doubt=True)
        for old, new in zip(labels, spelled.labels, strict=True):
            if old.casefold() != new.casefold():
                audit.note(self.grid.name, f"In {heading!r}, {shown(old)} is {new}.")
                break
        return spelled.labels

    def stored_labels(self, column: str) -> Labels:
        """With the codes of a categorical column uncopied. A name may be repeated, or not in use."""
        place = self._place(column)
        cells = self.grid.column(place, coded=True)
        is_coded = pa.types.is_dictionary(cells.type) and not pa.types.is_nested(cells.type.value_type)
        codes, names = coded(cells if is_coded else self.stored_at(place))
        return Labels(codes, tuple(map(tidy, names.to_pylist())))

    def refuse(self, bad: NDArray[np.bool_], column: str, problem: str, remedy: str) -> None:
        """Raise if any row is `bad`, naming the first of them and its value."""
        if bad.any():
            raise self._fault(bad, column, problem, remedy)

    def fault(self, bad: NDArray[np.bool_], column: str, message: str) -> InputError:
        """The error for some rows of a column, with what a check needs to go on without them."""
        whole = bad.mean() > 0.5 and self.has(column)
        declared = self.declared.get(column, Column(column))
        rows = [] if whole or not audit.current().keeps else np.flatnonzero(bad)[1 : 1 + _LISTED].tolist()
        return audit.cell_error(
            message,
            table=self.grid.name,
            rows=self.grid.numbers[bad],
            column=column if whole else None,
            cells_of=column,
            is_local=not whole and isinstance(declared, Number) and not declared.compared,
            stand_in=declared.stand_in,
            others=[f"{self.row(at)}: {self._shown(column, at)}" for at in rows],
        )

    def fault_text(
        self, bad: NDArray[np.bool_], place: int, problem: str, remedy: str, ours: str = ""
    ) -> str:
        """The message for some rows of the column at a place, which we call `ours`. It names the first."""
        first, others, theirs = int(bad.argmax()), int(bad.sum()) - 1, self.data.field(place).name
        more = f" ({others:,} more {'row is' if others == 1 else 'rows are'} like it)" if others else ""
        column = repr(theirs) if plain_name(ours) in ("", plain_name(theirs)) else f"{theirs!r} ({ours})"
        if joined := self.joined_at(place):
            match = int(joined.rows[self.grid.rows[first]])
            if match < 0:
                remedy = f'It has no match in {joined.table.name}. Add one, or give unmatched = "drop".'
            else:
                column += f", from {joined.table.name}, {joined.table.row(match)}"
        value = self._shown_at(place, first)
        return f"{self.name}, {self.row(first)}, column {column}: {value} {problem}{more}. {remedy}"

    def _read_numbers(self, column: Number) -> NDArray[np.float64]:
        name, place = column.name, self._place(column.name)
        found = self._parsed(place, column)
        values = self._in_unit(found, place, column)
        least, most = _extent(values)
        if np.isinf(least) or np.isinf(most):
            self.refuse(np.isinf(values), name, "is not finite", "Give a finite number.")
        if not column.blank:
            self.refuse(np.isnan(values), name, "is missing", "Give a number, or remove the row.")
        if least < 0 and not column.signed:
            self.refuse(values < 0, name, "is negative", "Give 0 or more, or remove the row.")
        if most > column.most:
            remedy = column.remedy
            if values is found.values and not found.percent:
                remedy = advice_on_excess(values, column, self._heading_at(place))
            self.refuse(values > column.most, name, _excess(column), remedy)
        if column.small and (self.left_out or self.joined_at(place)):
            self._warn_of_unused_percent(place)
        extent = (least, most) if values is found.values else _extent(found.values)
        if codes := find_codes(found.values, *extent, are_amounts=column.unit in ("money", "count")):
            self._warn_of_codes(name, codes, np.flatnonzero(np.isin(found.values, codes)))
        return values

    def _parsed(self, place: int, column: Number) -> Numbers:
        return self.parsed(self.cells_at(place), place, are_counts=column.unit == "count")

    def parsed(self, cells: pa.ChunkedArray, place: int, *, are_counts: bool = False) -> Numbers:
        """Cells of the column at a place as numbers, in the unit that they have. Raises UnreadError."""
        if (days := in_days(cells)) is not None:
            return Numbers(days, are_days=True)
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return Numbers(cells.cast(pa.float64(), safe=False).to_numpy())
        if pa.types.is_decimal(cells.type):
            return Numbers(cells.cast(pa.string()).cast(pa.float64()).to_numpy())
        origin = self.origin(place)[0]
        context = Context(
            origin.grid.source.decimal, origin.grid.separator, lambda: origin._marks, are_counts
        )
        found = parse_numbers(cells if is_text(cells) else as_text(cells), context)
        if found.remark:
            advice = " If that is wrong, give decimal." if found.guessed else ""
            sentence = f"{self.data.field(place).name!r} is read with {found.remark}.{advice}"
            audit.note(origin.grid.name, sentence, doubt=found.guessed)
        return found

    def _in_unit(self, found: Numbers, place: int, column: Number) -> NDArray[np.float64]:
        values = found.values
        if found.are_days and column.unit in ("years", "months"):
            heading = self.data.field(place).name
            audit.note(self.grid.name, f"{heading!r} holds durations, which are converted to {column.unit}.")
            return values / size_of(column.unit)
        if not found.percent:
            base = self._first_amount(place) if column.unit == "money" else place
            values = converted(values, column, self._heading_at(place), self._heading_at(base))
        if found.percent or (values is not found.values and column.unit in ("fraction", None)):
            self.in_percent.add(place)
        return values

    def _first_amount(self, otherwise: int) -> int:
        """The place of the first declared amount of money that the table has, which is no stand-in."""
        for column in self.declared.values():
            if isinstance(column, Number) and column.unit == "money":
                place = self.find(column.name)
                if place is not None:
                    return place if place < (self.own_columns or self.data.num_columns) else otherwise
        return otherwise

    def _heading_at(self, place: int) -> Heading:
        text = self.data.field(place).name
        grid = self.origin(place)[0].grid
        return Heading(grid.name, text, grid.units.get(text, ""), self.units.get(place))

    def _warn_of_unused_percent(self, place: int) -> None:
        """The best grades' PDs in percent would pass for fractions."""
        if place in self.in_percent or place in self.units:
            return
        written, heading = self.numbers_in_file(place), self.data.field(place).name
        large = written[(written > 1) & (written <= 100)]
        if len(large) > _STRAY_SHARE * np.sum(written > 0):
            text = (
                f"{heading!r} is read as fractions, but goes up to {large.max():g} in rows that are not "
                f"used. If it is in percent, give {how_to_give_unit(heading, 'percent')}. If not, give the "
                "unit fraction."
            )
            self.warn(CodedWarning("pds_look_like_percent", text, headline=True))

    def _warn_of_codes(self, column: str, codes: list[float], rows: NDArray) -> None:
        written = [f"{code:.15g}" for code in codes]
        named = listing(map(self.row, rows[:_NAMED]))
        more = f" and {len(rows) - _NAMED:,} more" if len(rows) > _NAMED else ""
        text = (
            f"The column {column!r} has {' or '.join(written)} in {named}{more}. That stands apart from its "
            "other numbers, and may be a code for a missing value, but is used as a number. If it is such a "
            f"code, correct or remove those rows, or give {how_to_give('missing', written[0])}."
        )
        self.warn(CodedWarning("missing_value_code", text, headline=True))

    def _read_labels(self, column: Category) -> Labels:
        labels = self.labels(column.name, keep=column.keep)
        if not column.blank:
            empty = labels.rows_with([not name for name in labels.names])
            self.refuse(empty, column.name, "is missing", "Give a label in every row.")
        order = self.in_order(column.name, labels.names)
        labels = labels.reordered(sorted(order, key=column.rank) if column.rank else order)
        self.warn(*lookalike_warnings(column.name, labels))
        return labels

    @cached_property
    def _witnesses(self) -> list[pa.ChunkedArray]:
        return [column for column in self._own_columns if is_text(column)]

    @property
    def _own_columns(self) -> list[pa.ChunkedArray]:
        """The first of them, with any rows that were left out."""
        data = self.data if self.earlier_rows is None else self.earlier_rows
        return data.columns[: min([_WITNESSES, *(place for each in self.joins for place in each.places)])]

    @cached_property
    def _marks(self) -> set[str]:
        columns = self._own_columns
        # Any other column may hold codes.
        names = [name for name, column in self.declared.items() if isinstance(column, Number)]
        numeric = {place for name in names for place in self._places.get(plain_name(name), ())}
        numeric |= {place for name, place in self.renamed.items() if name in names}
        wary = self.grid.separator != ","
        return {
            mark
            for place, column in enumerate(columns)
            if is_text(column)
            for mark in marks_shown(column, wary and place not in numeric)
        }

    def _shown(self, column: str, row: int) -> str:
        return self._shown_at(self._place(column), row) if self.has(column) else "the value"

    def _shown_at(self, place: int, row: int) -> str:
        text = as_text(self.stored_at(place).slice(row, 1))[0].as_py()
        return shown(text) if text else "the value"

    def _fault(self, bad: NDArray[np.bool_], column: str, problem: str, remedy: str) -> InputError:
        return self.fault(bad, column, self.fault_text(bad, self._place(column), problem, remedy, column))


def _extent(values: NDArray) -> tuple[float, float]:
    """The least and the greatest number, or NaN if every cell is empty."""
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))


def _excess(column: Number) -> str:
    if column.unit in ("years", "months"):
        return f"is over the limit of {column.most:,} {column.unit}"
    return f"is above {column.most:g}" if column.unit == "fraction" else "is too large"
