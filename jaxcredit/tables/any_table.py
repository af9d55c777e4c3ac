"""A table of any kind, as a DataFrame."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcredit.errors import check_choice
from jaxcredit.tables import book, history, lgds, moves, recoveries, workouts
from jaxcredit.tables.reading.columns import Identifier, Number
from jaxcredit.tables.reading.dates import counted_days
from jaxcredit.tables.reading.header import PERIOD_NAMES, is_value
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.source import READING_OPTIONS, as_source
from jaxcredit.tables.reading.spellings import is_calendar
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import MISSING_NUMBERS, as_text, is_missing, is_text, plain_name

_KINDS = (book, history, lgds, moves, recoveries, workouts)
_DECLARED = {plain_name(column.name): column for kind in _KINDS for column in kind.COLUMNS}


def read_table(
    source: TableLike, *, columns: Columns = None, drop: Sequence[str] = (), **options: Any
) -> pd.DataFrame:
    """Read a file as a DataFrame, in the way that the models do.

    Text becomes numbers only if nothing is lost, so ids keep their leading zeros. A column that is renamed
    to one of ours is converted from its heading's unit to ours.

    Args:
        source: A path, a frame, a dict of columns, or a `Source` of one.
        columns: Columns to rename, from our name to yours: `{"at_risk": "obligors"}`.
        drop: Columns to leave out.
        **options: Those of `Source`, such as `sheet`, `decimal`, `where` and `join`.

    Returns:
        The rows of data, without titles, totals or notes. Dates are text, such as 2009-03-31.
    """
    for name in options:
        check_choice("An option of read_table", name, READING_OPTIONS)
    table = open_table(replace(as_source(source), **options), "table", None, columns, drop)
    table = table.declaring(_DECLARED.values())
    headings = table.data.column_names
    shadowed = {plain_name(name) for name in table.renamed}
    kept = [(headings[at], at) for at in table.free_places if plain_name(headings[at]) not in shadowed]
    kept = sorted([*kept, *table.renamed.items()], key=lambda pair: pair[1])
    cells = []
    for name, place in kept:
        try:
            cells.append(_natural_type(table, name, place))
        except UnreadError as error:
            replace(table, renamed={name: place}).refuse(error.bad, name, error.problem, error.remedy)
    return pa.table(cells, names=[name for name, _ in kept]).to_pandas()


def _natural_type(table: Table, name: str, place: int) -> pa.ChunkedArray:
    """Numbers, dates as 2009-03-31, or else trimmed text."""
    origin, own_place = table.origin(place)
    origin.grid.check_calculated(own_place)
    if (days := counted_days(table, name, place)) is not None:
        return days
    cells, declared = table.data.column(place), _DECLARED.get(plain_name(name))
    number = replace(declared, name=name) if isinstance(declared, Number) else Number(name)
    if number.unit == "money" and place not in table.units and name not in table.renamed:
        number = Number(name)  # Its heading stays, and with it its scale.
    is_typed = not (origin.grid.header or origin.grid.source.options.keys() - {"where", "join"})
    if is_typed or not is_text(cells):
        loses_unit = name in table.renamed and table.unit_of(number) not in (None, number.unit)
        has_unit = place in table.units or loses_unit
        return pa.chunked_array([table.numbers_at(place, number)]) if has_unit else cells
    text = as_text(cells)
    given = text.filter(pc.invert(is_missing(text, MISSING_NUMBERS)))

    def some(pattern: str) -> bool:
        return bool(pc.any(pc.match_substring_regex(given, pattern)).as_py())

    head, whole = given.slice(0, 20).to_pylist(), not some(r"[^-0-9]|.-|^-$")
    is_id, is_period = isinstance(declared, Identifier), plain_name(name) in ("period", *PERIOD_NAMES)
    if head and all(map(is_value, head)) and not some(r"^0\d|^\d{16,}$"):
        if whole or not (is_period or is_id):
            try:
                values = table.numbers_at(place, number)
                exact = whole and place not in table.in_percent and np.all(values % 1 == 0)
                return pa.chunked_array([values.astype(np.int64) if exact else values])
            except UnreadError as error:
                if error.ambiguous:
                    raise
        if all(map(is_calendar, head)) and not is_id:
            labels = given.unique()
            # If they are ambiguous, the model that needs them will ask.
            with suppress(UnreadError):
                spelled = table.respelled(place, labels.to_pylist(), False)
                if all(map(is_calendar, spelled)):
                    return pa.array(spelled).take(pc.index_in(text, labels))
    return pc.if_else(pc.equal(text, ""), None, text)
