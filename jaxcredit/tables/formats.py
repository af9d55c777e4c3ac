"""Files and frames as Arrow tables. A CSV's cells stay text, so that no value is guessed at."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from jaxcredit.errors import InputError

_UNREAD = {b"PK\x03\x04": "a zip file or workbook", b"\xd0\xcf\x11\xe0": "a workbook"}
_REMEDY = "Save it as a comma-separated UTF-8 file with one header row, or as Parquet."


def read_file(path: str | os.PathLike) -> tuple[pa.Table, bool]:
    """The file's table, and whether it was text. The format is told from the content."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(2**16)
        if head.startswith(b"PAR1"):
            return pyarrow.parquet.ParquetFile(path).read(), False
        _check_text(path, head)
        return _read_csv(path), True
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check its path.") from None
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"{path} cannot be read: {str(error)[:200]!r}. {_REMEDY}") from None
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{path} cannot be read: {reason}. Name a CSV or Parquet file.") from None


def from_frame(frame: Any) -> pa.Table:
    """A pandas or Polars frame, an Arrow table, or a dict of columns."""
    if isinstance(frame, Mapping):
        try:
            frame = pd.DataFrame(dict(frame))
        except ValueError as error:
            raise InputError(f"The dict is not a table of equal columns: {error}.") from None
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if isinstance(frame, pd.DataFrame):
        named = [name for name in frame.index.names if name not in (None, *frame.columns)]
        frame = frame.reset_index(level=named) if named else frame
        columns = [_from_series(frame.iloc[:, place]) for place in range(frame.shape[1])]
        return pa.table(columns, names=[str(name) for name in frame.columns])
    if hasattr(frame, "to_arrow"):
        return frame.to_arrow()
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return pa.table(frame)
    raise InputError(
        f"A table cannot be made from a {type(frame).__name__}. Give a path, a pandas or Polars "
        "frame, an Arrow table, or a dict of columns."
    )


def _from_series(series: pd.Series) -> pa.Array:
    if not isinstance(series.dtype, pd.PeriodDtype):
        try:
            if isinstance(series.dtype, pd.CategoricalDtype) and not series.hasnans:
                # Arrow's own conversion checks every code again.
                names = _from_series(series.cat.categories.to_series())
                return pa.DictionaryArray.from_arrays(series.array.codes, names, safe=False)
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            pass  # Mixed types: as text, each cell is checked on its own.
    return pa.array(series.astype(str).astype(object), pa.string(), mask=series.isna().to_numpy())


def _check_text(path: str | os.PathLike, head: bytes) -> None:
    if not head.removeprefix(b"\xef\xbb\xbf").strip():
        raise InputError(f"{path} is empty. It needs a header row and at least one row of data.")
    if head[:4] in _UNREAD:
        raise InputError(f"{path} is {_UNREAD[head[:4]]}. {_REMEDY}")
    if b"\0" in head:
        raise InputError(f"{path} is not UTF-8 text: it may be UTF-16, or compressed. {_REMEDY}")
    header = head.splitlines()[0]
    for separator, name in ((b";", "semicolons"), (b"\t", "tabs"), (b"|", "bars")):
        if header.count(separator) > header.count(b","):
            raise InputError(f"{path} has {name} between its columns. {_REMEDY}")


def _read_csv(path: str | os.PathLike) -> pa.Table:
    ragged: list[Any] = []

    def on_ragged(row: Any) -> str:
        if not row.text.strip(" \t,"):
            return "skip"
        ragged.append(row)
        return "error"

    parse = pyarrow.csv.ParseOptions(
        ignore_empty_lines=False, newlines_in_values=True, invalid_row_handler=on_ragged
    )

    def read(options: pyarrow.csv.ReadOptions) -> pa.Table:
        with pyarrow.csv.open_csv(path, options, parse) as reader:
            types = dict.fromkeys(reader.schema.names, pa.string())
        return pyarrow.csv.read_csv(path, options, parse, pyarrow.csv.ConvertOptions(column_types=types))

    try:
        # On one thread the parser knows the line of a ragged row.
        return read(pyarrow.csv.ReadOptions(use_threads=False))
    except pa.ArrowInvalid:
        if not ragged:
            raise
    row = ragged[0]
    raise InputError(
        f"{path}, line {row.number}: {row.actual_columns} cells where the header has "
        f"{row.expected_columns}: {row.text[:80]!r}. Put the header on the first line, remove any "
        "notes, and put quotes round a value that holds a comma."
    )
