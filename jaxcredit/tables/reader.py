"""The one way in for tables: any source, with the user's column names mapped to ours."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcredit.errors import InputError, as_label_map, as_labels, did_you_mean, listing
from jaxcredit.tables.formats import from_frame, read_file
from jaxcredit.tables.table import NUMBER, Table, as_text, plain_name

TableLike = Any
"""A path to a CSV or Parquet file, a pandas or Polars frame, an Arrow table, or a dict of columns."""

Columns = Mapping[str, str] | None


def read_table(source: TableLike, *, columns: Columns = None, drop: Sequence[str] = ()) -> pd.DataFrame:
    """Read a CSV or Parquet file as a DataFrame.

    `columns` renames, from our name to yours: `{"at_risk": "obligors"}`. `drop` leaves columns out.
    A CSV column becomes numbers only if nothing is lost, so ids keep their leading zeros.
    """
    table = open_table(source, "table", None, columns, drop)
    names = table.data.column_names
    shadowed = {plain_name(name) for name in table.renamed}
    kept = [(names[at], at) for at in table.free_places if plain_name(names[at]) not in shadowed]
    kept = sorted([*kept, *table.renamed.items()], key=lambda pair: pair[1])
    cells = [table.data.column(place) for _, place in kept]
    if table.is_text:
        cells = [_natural_type(column) for column in cells]
    return pa.table(cells, names=[name for name, _ in kept]).to_pandas()


def open_table(
    source: TableLike,
    what: str,
    known: Collection[str] | None,
    columns: Columns = None,
    drop: Sequence[str] = (),
) -> Table:
    """`what` names a table that has no file. `known` lists the names that `columns` may map."""
    if isinstance(source, str | os.PathLike):
        name, (data, is_text) = str(source), read_file(source)
    else:
        name, data, is_text = f"The {what}", from_frame(source), False
    rows: np.ndarray | range = range(1, data.num_rows + 1)
    if is_text and (filled := _filled_rows(data)) is not None:
        data, rows = data.filter(filled), np.flatnonzero(filled) + 1
    if not data.num_rows:
        raise InputError(f"{name} is empty: it has no rows. Give at least one row of data.")
    renamed = {
        _our_name(name, ours, known): _place(name, data, theirs)
        for ours, theirs in as_label_map("columns", columns).items()
    }
    places = frozenset(_place(name, data, column) for column in as_labels("drop", drop))
    return Table(name, data, rows, is_text, renamed, places)


def split_options(files: Sequence[TableLike], columns: Columns, drop: Sequence[str]) -> list[tuple[Any, Any]]:
    """Share one set of options among several files: each takes those that name a column of its own.

    The first also takes any that name no file's column, and so reports them.
    """
    if len(files) == 1:
        return [(columns, drop)]
    tables = (
        read_file(file)[0] if isinstance(file, str | os.PathLike) else from_frame(file) for file in files
    )
    headings = [set(map(plain_name, table.column_names)) for table in tables]

    def owns(place: int, column: str) -> bool:
        owners = [at for at, names in enumerate(headings) if plain_name(column) in names]
        return place in (owners or [0])

    return [
        (
            {ours: theirs for ours, theirs in (columns or {}).items() if owns(place, theirs)},
            [column for column in drop if owns(place, column)],
        )
        for place in range(len(files))
    ]


def _filled_rows(data: pa.Table) -> np.ndarray | None:
    """Which rows hold anything, or None if all do."""
    filled = np.zeros(data.num_rows, bool)
    for column in data.columns:
        filled |= pc.not_equal(as_text(column), "").to_numpy()
        if filled.all():
            return None
    return filled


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


def _place(table: str, data: pa.Table, column: str) -> int:
    names = data.column_names
    found = [place for place, name in enumerate(names) if name == column] or [
        place for place, name in enumerate(names) if plain_name(name) == plain_name(column)
    ]
    if len(found) != 1:
        raise InputError(
            f"{table} has {'several columns' if found else 'no column'} {column!r}. Name one of: "
            f"{listing(map(repr, names), 30)}.{did_you_mean(column, names)}"
        )
    return found[0]


def _natural_type(column: pa.ChunkedArray) -> pa.ChunkedArray:
    text = as_text(column)
    text = pc.if_else(pc.equal(text, ""), None, text)

    def each(pattern: str) -> bool:
        return bool(pc.all(pc.match_substring_regex(text, pattern)).as_py())

    if not each(NUMBER) or pc.any(pc.match_substring_regex(text, r"^0\d|^\d{16,}$")).as_py():
        return text
    return text.cast(pa.int64() if each(r"^-?\d{1,15}$") else pa.float64())
