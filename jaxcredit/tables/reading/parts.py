"""A folder of Parquet parts, or a large file, read a column at a time and only where rows are wanted.

pyarrow.dataset cannot tell which file and row a cell came from, and takes every part's types from the first.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading import audit, limits
from jaxcredit.tables.reading.footer import without_empty_rows, without_footer
from jaxcredit.tables.reading.formats import with_int96_in_utc
from jaxcredit.tables.reading.grid import Grid
from jaxcredit.tables.reading.labels import natural_order
from jaxcredit.tables.reading.pandas_periods import with_period_labels
from jaxcredit.tables.reading.source import Source
from jaxcredit.tables.reading.stored_types import with_plain_types
from jaxcredit.tables.reading.text import as_text, blanked
from jaxcredit.tables.reading.zones import in_time_zone

LARGE = 2**22  # bytes; a smaller file is read whole
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


class _Part(NamedTuple):
    path: Path
    name: str  # for messages
    about: pyarrow.parquet.FileMetaData
    columns: list[str]
    partitions: dict[str, str | None]
    before: int  # the rows of the parts before it


def is_large_parquet(source: Source) -> bool:
    """Whether it is a Parquet file whose columns are worth reading one by one."""
    with suppress(OSError, ValueError):
        if source.path and source.path.is_file() and source.path.stat().st_size > LARGE:
            return _is_parquet(source.path) and not (source.last_row or source.header_row)
    return False


def files_in(folder: Path) -> list[Path]:
    """The files of a data set, in order: all but hidden ones, and markers such as _SUCCESS."""
    found, seen = [], set()
    for root, folders, files in os.walk(folder, followlinks=True, onerror=_raise):
        seen.add(os.path.realpath(root))
        shown = (name for name in folders if name[0] != "." and (name[0] != "_" or "=" in name))
        folders[:] = [name for name in sorted(shown) if os.path.realpath(Path(root, name)) not in seen]
        found += [Path(root, name).relative_to(folder).as_posix() for name in files if name[0] not in "._"]
    return [folder / name for name in natural_order(found)]


def unread_grid(name: str, source: Source) -> Grid:
    """The headings and the number of rows of a folder or a file. Every column is still to be read."""
    path = Path(str(source.path))
    if path.is_dir() and (source.header_row or source.last_row):
        raise InputError(f"{name} is a folder, so header_row and last_row have no effect. Leave them out.")
    parts = _parts(name, path)
    stored = (column for part in parts for column in part.columns)
    headings = list(dict.fromkeys([*stored, *(key for part in parts for key in part.partitions)]))
    rows = sum(part.about.num_rows for part in parts)
    limits.check_shape(name, rows, len(headings))
    reader = _Reader(name, source, parts)
    if path.is_dir():
        keys = list(dict.fromkeys(key for part in parts for key in part.partitions))
        by = f", partitioned by {listing(map(repr, keys))}" if keys else ""
        audit.note(name, f"It is a folder of Parquet, in {len(parts):,} part{'s' * (len(parts) > 1)}{by}.")
    else:
        audit.note(name, "It is Parquet.")
    return Grid(
        name,
        source,
        pa.table([pa.nulls(rows)] * len(headings), names=headings),
        range(1, rows + 1),
        unread={place: partial(reader.read, heading) for place, heading in enumerate(headings)},
        parts=[(part.before, part.name) for part in parts if part.about.num_rows] if path.is_dir() else (),
    )


def has_rows_to_skip(grid: Grid, own_columns: int) -> bool:
    """Whether the columns read so far suggest empty rows, totals or notes. Only all can settle that."""
    read = grid.data.select([place for place in range(own_columns) if place not in grid.unread])
    for cells in read.columns:
        if pa.types.is_dictionary(cells.type):
            labels = (as_text(chunk.dictionary) for chunk in cells.chunks)
            if any(
                pc.any(pc.match_substring_regex(each, r"(?i)total|\bsum\b|summe|gesamt")).as_py()
                for each in labels
            ):
                return True
    narrow = grid._replace(data=read, unread={})
    with audit.auditing(audit.Audit(keeps=True)) as trial, suppress(InputError):
        if read.num_columns and len(without_footer(without_empty_rows(narrow)).rows) == len(grid.rows):
            return bool(trial.notes)
    return True


def _raise(error: OSError) -> None:
    raise error


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{name} cannot be read as Parquet: {str(error)[:200]!r}. It may be cut short: copy it again."
        ) from None


def _parts(name: str, path: Path) -> list[_Part]:
    parts, rows = list[_Part](), 0
    for file in _parquet_in(name, path) if path.is_dir() else [path]:
        within = file.relative_to(path)
        with _reading(str(file)):
            about = pyarrow.parquet.read_metadata(file)
            columns = about.schema.to_arrow_schema().names
        if twice := [column for column in set(columns) if columns.count(column) > 1]:
            raise InputError(f"{file} has several columns {min(twice)!r}. Keep one.")
        pairs = (map(unquote, each.split("=", 1)) for each in within.parent.parts if "=" in each)
        partitions = {key: None if value == _NO_VALUE else value for key, value in pairs}
        parts.append(_Part(file, within.as_posix(), about, columns, partitions, rows))
        rows += about.num_rows
    return parts


def _parquet_in(name: str, folder: Path) -> list[Path]:
    for pattern, kind in _LOGS.items():
        if any(folder.glob(pattern)):
            raise InputError(
                f"{name} is a table in {kind}'s format, whose files may hold rows that were since deleted. "
                "Export it as plain Parquet."
            )
    with _reading(name):
        files = files_in(folder)
        parts = [
            file
            for file in files
            if file.suffix in (".parquet", ".parq") or (file.is_file() and _is_parquet(file))
        ]
    if not parts:
        raise InputError(
            f"{name} is a folder with no Parquet in it. Name a file, or a folder of Parquet parts."
        )
    if others := sorted(file.relative_to(folder).as_posix() for file in {*files} - {*parts}):
        audit.note(name, f"These files are not Parquet, and are left out: {listing(others, 5)}.", doubt=True)
    return parts


@dataclass(frozen=True)
class _Reader:
    name: str
    source: Source
    parts: Sequence[_Part]

    def read(self, heading: str, numbers: NDArray[np.integer] | range, is_coded: bool) -> pa.ChunkedArray:
        """A column's cells in the rows of these numbers, which rise."""
        is_coded = is_coded and not (self.source.missing or self.source.time_zone)
        pieces, lacking, size = list[pa.ChunkedArray](), [], 0
        for part in self.parts:
            rows = _within(numbers, part.before + 1, part.about.num_rows)
            if not len(rows):
                continue
            if heading in part.columns:
                pieces.append(self._stored(part, heading, rows, is_coded))
            elif heading in part.partitions:
                pieces.append(self._partition(part.partitions[heading], heading, len(rows), is_coded))
            else:
                pieces.append(pa.chunked_array([pa.nulls(len(rows))]))
                lacking.append(part.name)
            size += pieces[-1].nbytes
            limits.check_limit(self.name, size, limits.MAX_BYTES, "bytes or more in one column", "Split it.")
        if lacking:
            text = f"These parts have no column {heading!r}, so it is empty there: {listing(lacking, 5)}."
            audit.note(self.name, text, doubt=True)
        cells = self._of_one_type(pieces, heading)
        grid = in_time_zone(Grid(self.name, self.source, pa.table([cells], names=[heading]), numbers))
        return (
            blanked(grid.data.column(0), self.source.missing) if self.source.missing else grid.data.column(0)
        )

    def _stored(self, part: _Part, heading: str, rows: NDArray | range, is_coded: bool) -> pa.ChunkedArray:
        """Row group by row group, so that rows which are not wanted are never all in memory."""
        stored = part.about.schema.to_arrow_schema().field(heading).type
        is_text_column = stored in (pa.string(), pa.large_string())
        pieces, first = [], 0
        # In nanoseconds, the default, an INT96 timestamp past 2262 would wrap round.
        with (
            _reading(str(part.path)),
            pyarrow.parquet.ParquetFile(
                part.path,
                metadata=part.about,
                read_dictionary=[heading] if is_coded and is_text_column else None,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit="us",
            ) as file,
        ):
            for at in range(part.about.num_row_groups):
                group = part.about.row_group(at)
                limits.check_limit(
                    part.path, group.total_byte_size, limits.MAX_BYTES, "bytes in a row group", "Split it."
                )
                wanted = _within(rows, first, group.num_rows)
                first += group.num_rows
                if len(wanted):
                    piece = file.read_row_group(at, [heading], use_threads=False).select([heading])
                    piece.validate(full=True)
                    piece = with_period_labels(with_int96_in_utc(piece, part.about))
                    pieces.append(piece if len(wanted) == len(piece) else _taken(piece, wanted))
            table = pa.concat_tables(pieces)
        return with_plain_types(self.name, table, self.source.encoding).column(0)

    def _partition(self, value: str | None, heading: str, rows: int, is_coded: bool) -> pa.ChunkedArray:
        """Whole numbers if every folder's is one, and loses nothing by it."""
        if value is None:
            return pa.chunked_array([pa.nulls(rows)])
        values = {part.partitions.get(heading) or "0" for part in self.parts}
        if value and all(re.fullmatch("0|-?[1-9][0-9]{0,17}", each) for each in values):
            return pa.chunked_array([np.full(rows, int(value))])
        cells = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), [value], safe=False)
        return pa.chunked_array([cells if is_coded else cells.cast(pa.string())])

    def _of_one_type(self, pieces: list[pa.ChunkedArray], heading: str) -> pa.ChunkedArray:
        """Parts may differ, as when one has no decimals or only empty cells. Text can hold them all."""
        kinds = {piece.type for piece in pieces if piece.null_count < len(piece)} or {pa.null()}
        if len(kinds) > 1:
            kinds = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds}
        try:
            schemas = [pa.schema([(heading, kind)]) for kind in kinds]
            kind = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
            return _as_one(pieces, kind)
        except pa.ArrowException:
            with suppress(pa.ArrowException):
                return _as_one(pieces, pa.string())
        raise InputError(
            f"{self.name}: its parts hold {heading!r} as {listing(sorted(map(str, kinds)))}. Give one type."
        )


def _as_one(pieces: list[pa.ChunkedArray], kind: pa.DataType) -> pa.ChunkedArray:
    chunks = list[pa.Array]()
    for piece in pieces:
        chunks += piece.cast(kind).chunks if piece.null_count < len(piece) else [pa.nulls(len(piece), kind)]
    return pa.chunked_array(chunks, kind)


def _taken(piece: pa.Table, rows: NDArray | range) -> pa.Table:
    if piece.schema.field(0).type == pa.string_view():
        piece = piece.cast(pa.schema([(piece.column_names[0], pa.large_string())]))
    return piece.slice(rows.start, len(rows)) if isinstance(rows, range) else piece.take(rows)


def _within(numbers: NDArray | range, first: int, size: int) -> NDArray | range:
    """Those of some rising numbers that are among the `size` from `first`, counted from there."""
    if isinstance(numbers, range):
        return range(max(numbers.start - first, 0), min(numbers.stop - first, size))
    start, stop = np.searchsorted(numbers, np.array([first, first + size], numbers.dtype))
    return numbers[start:stop] - first
