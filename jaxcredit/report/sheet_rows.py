"""The rows of a long sheet, written a column at a time.

XlsxWriter makes each cell in Python, so a book of a million loans would take minutes. Here Arrow makes the
rows' XML for whole columns, on a second thread, while the first packs it into the workbook.
"""

import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

LONGEST_TEXT = 32_767

_CELLS_AT_ONCE = 2**18
_EXACT_DIGITS = 10**15  # a spreadsheet rounds a longer whole number
_BYTES_A_CELL = 100  # at most, besides its text
_NOT_XML = r"[\x00-\x08\x0b-\x1f\x{fffe}\x{ffff}]"
_ESCAPES = (("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"))
_EPOCH_DAY = 25_569  # a spreadsheet's number for 1 January 1970


class Rows(NamedTuple):
    """What goes under a sheet's header: a table, and the number of each column's style."""

    table: pd.DataFrame
    styles: Sequence[int]


def add_rows(workbook: BinaryIO, path: Path, rows: Mapping[int, Rows]) -> None:
    """Copy a workbook to `path`, with `rows` under the header of the sheets of those numbers, from 1."""
    parts = {f"xl/worksheets/sheet{number}.xml": each for number, each in rows.items()}
    with (
        zipfile.ZipFile(workbook) as source,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        for name in source.namelist():
            added = parts.get(name)
            with target.open(name, "w", force_zip64=added is not None and _is_huge(added.table)) as part:
                for piece in _spliced(source.read(name), added) if added else [source.read(name)]:
                    part.write(piece)


def is_number(column: pd.Series) -> bool:
    """Whether a spreadsheet can hold the column as numbers, without losing the last digits of an id."""
    if pd.api.types.is_integer_dtype(column):
        return not ((column >= _EXACT_DIGITS) | (column <= -_EXACT_DIGITS)).any()
    return pd.api.types.is_float_dtype(column) or pd.api.types.is_datetime64_any_dtype(column)


def _is_huge(table: pd.DataFrame) -> bool:
    """Only then does the zip need its 64-bit form, which not every spreadsheet opens."""
    text = table.select_dtypes(exclude=["number", "bool"]).memory_usage(deep=True).sum()
    return _BYTES_A_CELL * table.size + 7 * text > zipfile.ZIP64_LIMIT


def _spliced(sheet: bytes, rows: Rows) -> Iterator[bytes | memoryview]:
    table = rows.table
    head, end, tail = sheet.partition(b"</sheetData>")
    yield re.sub(rb'<dimension ref="A1:?([A-Z]*)1?"', lambda old: _dimension(old[1], len(table) + 1), head)
    numeric = [is_number(table.iloc[:, place]) for place in range(table.shape[1])]
    size = max(_CELLS_AT_ONCE // table.shape[1], 1)
    with ThreadPoolExecutor(1) as pool:
        ready = None
        for start in range(0, len(table), size):
            following = pool.submit(_xml, table.iloc[start : start + size], start + 2, numeric, rows.styles)
            if ready:
                yield ready.result()
            ready = following
        if ready:
            yield ready.result()
    yield end + tail


def _dimension(last_column: bytes, last_row: int) -> bytes:
    return b'<dimension ref="A1:%s%d"' % (last_column or b"A", last_row)


def _xml(table: pd.DataFrame, first: int, numeric: Sequence[bool], styles: Sequence[int]) -> memoryview:
    """A cell states no place, since it follows the one before."""
    numbers = pa.array(np.arange(first, first + len(table))).cast(pa.string())
    cells = [
        _cells(table.iloc[:, at], *column) for at, column in enumerate(zip(numeric, styles, strict=True))
    ]
    rows = pc.binary_join_element_wise('<row r="', numbers, '">', *cells, "</row>", "")
    return memoryview(rows.buffers()[2])[: pc.sum(pc.binary_length(rows)).as_py()]


def _cells(column: pd.Series, is_numeric: bool, style: int) -> pa.Array:
    if pd.api.types.is_datetime64_any_dtype(column):
        column = (column.dt.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1) + _EPOCH_DAY
    if is_numeric:
        values = pa.array(column, from_pandas=True)
        text = pc.if_else(pc.is_finite(values), values, None).cast(pa.string())
        return _wrapped(f'<c s="{style}"><v>', text, "</v></c>")
    if pd.api.types.is_bool_dtype(column):
        return _wrapped('<c t="b"><v>', pa.array(column).cast(pa.int8()).cast(pa.string()), "</v></c>")
    if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) <= len(column):
        codes = column.cat.codes.to_numpy()
        labels = _cells(column.cat.categories.to_series(), False, style)
        return labels.take(pa.array(codes, mask=codes < 0)).fill_null("<c/>")
    text = pa.chunked_array(pa.table({"text": column.astype("string")})["text"]).combine_chunks()
    opening = f'<c s="{style}" t="inlineStr"><is><t xml:space="preserve">'
    return _wrapped(opening, _escaped(text.cast(pa.string())), "</t></is></c>")


def _wrapped(opening: str, text: pa.Array, closing: str) -> pa.Array:
    return pc.binary_join_element_wise(opening, text, closing, "").fill_null("<c/>")


def _escaped(text: pa.Array) -> pa.Array:
    if (pc.max(pc.binary_length(text)).as_py() or 0) > LONGEST_TEXT:
        text = pc.utf8_slice_codeunits(text, 0, LONGEST_TEXT // 2)  # Excel counts some characters twice.
    if not pc.any(pc.match_substring_regex(text, f"[&<>]|_x|{_NOT_XML}")).as_py():
        return text
    for character, entity in _ESCAPES:
        text = pc.replace_substring(text, character, entity)
    # A spreadsheet takes _x0041_ for the letter A.
    text = pc.replace_substring_regex(text, "_(x[0-9A-Fa-f]{4})", r"_x005F_\1")
    return pc.replace_substring_regex(text, _NOT_XML, "?")
