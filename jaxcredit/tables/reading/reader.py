"""The one way in for tables: any source, with the user's column names mapped to ours."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcredit.errors import InputError, as_label_map, as_labels, did_you_mean, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Column, Identifier, Number, names_of
from jaxcredit.tables.reading.conditions import parse_conditions
from jaxcredit.tables.reading.formats import read_grid
from jaxcredit.tables.reading.grid import Grid
from jaxcredit.tables.reading.header import PERIOD_NAMES, refuse_time_across
from jaxcredit.tables.reading.joins import with_headings
from jaxcredit.tables.reading.narrowing import Ledger, narrowed
from jaxcredit.tables.reading.parts import has_rows_to_skip, is_large_parquet, unread_grid
from jaxcredit.tables.reading.source import OtherTable, Source, as_source, with_options
from jaxcredit.tables.reading.spellings import is_calendar
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, blanked, plain_name

TableLike = Any
"""A path to a file, a pandas or Polars frame, an Arrow table, a dict of columns, or a `Source` of one."""

Columns = Mapping[str, str] | None

# These mark out the header of a table whose kind is not yet known.
_USUAL = ("rating", "exposure", "id", "at_risk", "defaults", "lgd", "loss", "recovery", "outcome", "count")


def open_table(
    source: TableLike,
    what: str,
    known: Collection[str | Column] | None,
    columns: Columns = None,
    drop: Sequence[str] = (),
    *,
    ledger: Ledger | None = None,
    only_known: bool = False,
) -> Table:
    """Read a table's cells, and find which of its columns stand for ours.

    Args:
        source: A file or a frame.
        what: How messages refer to a table that has no file.
        known: The columns of this kind of table: declarations, or the names of those that the user chose.
            With None, `columns` may map any name.
        columns: From our names to the user's headings.
        drop: The user's columns to hide.
        ledger: For a table whose rows and amounts are reconciled with its file.
        only_known: Whether other columns than those `known` may stay unread until they are asked for. They
            then stand empty in the table's `data`.

    Returns:
        A table with at least one row, with the source's `where` and `join` applied. No cell has been checked.
    """
    source, mapped, hidden = as_source(source), as_label_map("columns", columns), as_labels("drop", drop)
    table = _opened(OtherTable(source, mapped, hidden), what, known, (), ledger, only_known)
    table = _without_faults(table)
    if not len(table):
        raise _empty(table.name)
    return table


def _opened(
    given: OtherTable,
    what: str,
    known: Collection[str | Column] | None,
    expected: Sequence[str],
    ledger: Ledger | None,
    only_known: bool,
) -> Table:
    """`expected` are further headings that the table may have."""
    source, mapped, hidden = given
    names = None if known is None else names_of(known)
    keys = [key for join in source.joins for key in join.on]
    conditions = parse_conditions("where", source.where)
    compared = [condition.column for condition in conditions]
    named = [*(names or _USUAL), *mapped.values(), *hidden, *keys, *compared, *expected]
    grid = _grid(source, what, named, only_known)
    table = Table(grid.name, grid, {}, frozenset(), {}).declaring(known or ())
    for number, join in enumerate(source.joins, 1):
        noun = "joined table" if len(source.join) == 1 else f"joined table {number}"
        other = _opened(join.other, noun, known, [*named, *join.on.values()], None, only_known)
        table = with_headings(table, other, join)
    table = _mapped(table, names, mapped, hidden)
    if not len(table):
        raise _empty(table.name)
    for column, unit in source.units.items():
        place = table.find(column)
        table.units[_place(table, column) if place is None else place] = unit
    if only_known and source.path is not None and source.path.is_file() and table.grid.unread:
        table = _with_known(table, names or ())
        if has_rows_to_skip(table.grid, len(grid.data.columns)):
            return _opened(given, what, known, expected, ledger, False)
    table = narrowed(table, conditions, ledger)
    return _with_known(table, names or ()) if only_known else table.fetch(table.grid.unread)


def _mapped(
    table: Table, known: Collection[str] | None, mapped: Mapping[str, str], hidden: Sequence[str]
) -> Table:
    table = replace(table, dropped=frozenset(_place(table, column, own_first=True) for column in hidden))
    renamed = {_our_name(table.name, ours, known): _place(table, theirs) for ours, theirs in mapped.items()}
    return replace(table, renamed=table.renamed | renamed)


def _with_known(table: Table, names: Sequence[str]) -> Table:
    """With these columns in memory, and those that hold labels as codes."""
    if not table.grid.unread:
        return table
    places = {place: name for name in reversed(names) if (place := table.find(name)) is not None}
    labels = [at for at in places if not isinstance(table.declared.get(places[at]), Number | Identifier)]
    return table.fetch(places, labels)


def _empty(name: str) -> InputError:
    return InputError(f"{name} is empty: it has no rows. Give at least one row of data.")


def _without_faults(table: Table) -> Table:
    """For a check, which reads a table again after each fault. A needed column gets a stand-in."""
    if not (faults := audit.current().faults.get(table.name)):
        return table
    grid = table.grid.keep(
        np.isin(table.grid.numbers, audit.current().rows_at_fault(table.name), invert=True)
    )
    for fault in faults:
        if fault.is_local and (place := table.find(str(fault.cells_of))) is not None:
            same = np.concatenate([each.rows for each in faults if each.cells_of == fault.cells_of])
            bad = np.isin(grid.numbers, same)
            cells = grid.column(place).take(
                np.where(bad, bad.argmin() if len(bad) else 0, np.arange(len(bad)))
            )
            data = grid.data.set_column(place, grid.data.field(place).name, cells)
            grid = grid._replace(
                data=data, unread={at: grid.unread[at] for at in grid.unread.keys() - {place}}
            )
    columns = {fault.column for fault in faults if fault.column}
    dropped = table.dropped | {place for column in columns if (place := table.find(column)) is not None}
    renamed = {ours: place for ours, place in table.renamed.items() if place not in dropped}
    stand_ins = {fault.column: fault.stand_in for fault in faults if fault.column and fault.stand_in}
    for column, value in stand_ins.items():
        grid = grid._replace(data=grid.data.append_column(column, [np.full(len(grid.rows), value)]))
    return replace(table, grid=grid, renamed=renamed, dropped=dropped, own_columns=table.data.num_columns)


def headings(source: TableLike, known: Sequence[str]) -> set[str]:
    """The plain names of a table's columns, with those that it joins."""
    source = as_source(source)
    own = set(map(plain_name, _grid(source, "table", [*_USUAL, *known], True).data.column_names))
    return own.union(*(headings(join.other.source, known) for join in source.joins))


def split_options(files: Sequence[TableLike], columns: Columns, drop: Sequence[str]) -> list[tuple[Any, Any]]:
    """Share one set of options among several files: each takes those that name a column of its own.

    The first also takes any that name no file's column, and so reports them.
    """
    if len(files) == 1 or not (columns or drop):
        return [(columns, drop)] * len(files)
    found = [headings(file, [*(columns or {}).values(), *drop]) for file in files]

    def owns(place: int, column: str) -> bool:
        owners = [at for at, names in enumerate(found) if plain_name(column) in names]
        return place in (owners or [0])

    return [
        (
            {ours: theirs for ours, theirs in (columns or {}).items() if owns(place, theirs)},
            [column for column in drop if owns(place, column)],
        )
        for place in range(len(files))
    ]


def with_shared_options(tables: Sequence[TableLike], options: Mapping[str, Any]) -> list[TableLike]:
    """Several tables with options of a `Source`. One that names a column goes to those that have it."""
    if not options:
        return list(tables)
    common = {name: value for name, value in options.items() if name not in ("join", "units", "where")}
    given = as_source(with_options(None, options))
    tables = [with_options(table, common) for table in tables]

    def give(column: str, **option: Any) -> None:
        for at, (_, owned) in enumerate(split_options(tables, None, [column])):
            tables[at] = with_options(tables[at], option if owned else {})

    for entry, join in zip(given.join, given.joins, strict=True):
        give(next(iter(join.on)), join=[entry])
    for column, unit in given.units.items():
        give(column, units={column: unit})
    for condition in parse_conditions("where", given.where):
        give(condition.column, where=[condition.text])
    return tables


def _grid(source: Source, what: str, known: Sequence[str], may_wait: bool) -> Grid:
    """With `may_wait`, the columns of a large Parquet file stay unread, as a folder's always do."""
    sheet = "" if source.sheet is None else f" [{source.sheet}]"
    name, kept = f"The {what}" if source.path is None else f"{source.table}{sheet}", audit.current()
    if (key := repr((name, source.options, may_wait and is_large_parquet(source)))) in kept.grids:
        return kept.grids[key]
    if source.path is not None and (os.path.isdir(source.path) or (may_wait and is_large_parquet(source))):  # noqa: PTH112
        grid = unread_grid(name, source)
    else:
        grid = _tidied(read_grid(name, source, known))
    expected = {"period", *PERIOD_NAMES, *map(plain_name, known)}
    if not grid.header and expected.isdisjoint(map(plain_name, grid.data.column_names)):
        starts = grid.data.column(0).slice(0, 10).to_pylist() if grid.data.num_columns else []
        refuse_time_across(name, grid.data.column_names, [[str(cell)] for cell in starts])
    kept.headings[name] = grid.data.column_names
    if source.path is not None:
        rows, columns = _counted(len(grid.rows), "row"), _counted(grid.data.num_columns, "column")
        audit.note(name, f"It has {rows} and {columns}.")
    if kept.keeps and source.path is not None:
        kept.grids[key] = grid
    return grid


def _counted(size: int, noun: str) -> str:
    return f"1 {noun}" if size == 1 else f"{size:,} {noun}s"


def _tidied(grid: Grid) -> Grid:
    """Without the columns that have neither name nor content, or only number the rows."""
    names, columns = list[str](), []
    dated = {"period", *PERIOD_NAMES} & set(map(plain_name, grid.data.column_names))
    for name, column in zip(grid.data.column_names, grid.data.columns, strict=True):
        if re.fullmatch(r"\s*|Unnamed: \d+", name) and not pa.types.is_nested(column.type):
            head = as_text(column.slice(0, 100)).to_pylist()
            if not any(head) and not pc.any(pc.not_equal(as_text(column), "")).as_py():
                continue
            numbers_rows = any(head == [str(at + base) for at in range(len(head))] for base in (0, 1))
            if dated and not names and numbers_rows:
                continue
            name = "period" if not (names or dated) and all(map(is_calendar, head)) else name
        names.append(name)
        columns.append(blanked(column, grid.source.missing) if grid.source.missing else column)
    return grid._replace(data=pa.table(columns, names=names), rows=grid.rows if names else range(0))


def _our_name(table: str, name: str, known: Collection[str] | None) -> str:
    if known is None:
        return name
    for candidate in known:
        if plain_name(candidate) == plain_name(name):
            return candidate
    raise InputError(
        f"{table}: {name!r} is not a column that can be mapped. Ours comes first and yours second, "
        f"and ours are: {listing(known, 20)}.{did_you_mean(name, known)}"
    )


def _place(table: Table, column: str, *, own_first: bool = False) -> int:
    names = table.data.column_names
    found = [place for place, name in enumerate(names) if name == column]
    if not found:
        found = [place for place, name in enumerate(names) if plain_name(name) == plain_name(column)]
    found = [
        place for place in found if not (table.joined_at(place) if own_first else place in table.dropped)
    ] or found
    if len(found) > 1 and len({names[place] for place in found}) == 1:
        remedy = "Name one in drop, beside its file." if any(map(table.joined_at, found)) else "Rename one."
        raise InputError(f"{table.name} has several columns {column!r}. {remedy}")
    if len(found) != 1:
        raise InputError(
            f"{table.name} has {'several columns' if found else 'no column'} {column!r}. Name one of: "
            f"{listing(map(repr, names), 30)}.{did_you_mean(column, names)}"
        )
    return found[0]
