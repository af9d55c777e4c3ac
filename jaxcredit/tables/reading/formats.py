"""Any source as a grid of cells. A file's format is told from its content, not its name."""

import gzip
import io
import zlib
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet

from jaxcredit.errors import InputError
from jaxcredit.tables.reading import limits
from jaxcredit.tables.reading.audit import note
from jaxcredit.tables.reading.delimited import read_delimited
from jaxcredit.tables.reading.encodings import as_utf8
from jaxcredit.tables.reading.footer import without_empty_rows, without_footer
from jaxcredit.tables.reading.frames import from_frame
from jaxcredit.tables.reading.grid import Grid
from jaxcredit.tables.reading.pandas_periods import with_period_labels
from jaxcredit.tables.reading.source import Source
from jaxcredit.tables.reading.statistical import format_of, read_statistical
from jaxcredit.tables.reading.stored_types import with_plain_types
from jaxcredit.tables.reading.zones import in_time_zone

_PIECE = 2**24
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PACKED = (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!", b"\x1f\x8b")
_MARKUP = (b"<?xml", b"<!DOCTYPE", b"<!doctype", b"<html", b"<HTML", b"<table")
_OTHERS = {
    (b"%PDF",): "a PDF",
    _PACKED: "packed, but not once by gzip",
    _MARKUP: "a web page or XML, whatever its name",
    (b'{"', b'[{"', b"{\n", b"[\n"): "JSON",
    (b"ARROW1",): "an Arrow file",
    (b"**COMPRESSED** **COMPRESSED**",): "from SAS's PROC CPORT, which only SAS reads",
    (b"$FL2@", b"$FL3@"): "an SPSS file",
}


def read_grid(name: str, source: Source, known: Collection[str]) -> Grid:
    """The cells of a file of any format, or of a frame.

    Args:
        name: How messages refer to the table.
        source: The table, with the options for reading it.
        known: The names that its columns may have, which help to find the header.
    """
    return in_time_zone(_read(name, source, known))


def _read(name: str, source: Source, known: Collection[str]) -> Grid:
    if source.path is None:
        return _of_table(name, from_frame(source.table), source)
    try:
        with source.path.open("rb") as file:
            size = source.path.stat().st_size
            limits.check_limit(name, size, limits.MAX_BYTES, "bytes", "Save it as Parquet, or split it.")
            if file.peek(4).startswith(b"PAR1") and file.seekable():
                return _of_table(name, _read_parquet(name, source.path), source)
            is_packed = file.peek(2).startswith(b"\x1f\x8b")
            data = _unpacked(name, file) if is_packed else _whole(name, file, source.path)
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file. Check its path.") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{name} cannot be read: {getattr(error, 'strerror', None) or error}. Name a file."
        ) from None
    return _read_content(name, data, source, known)


def _read_content(name: str, data: bytes, source: Source, known: Collection[str]) -> Grid:
    """The cells of a file that is in memory, and no longer packed."""
    if data.startswith(b"PAR1"):
        return _of_table(name, _read_parquet(name, pa.BufferReader(data)), source)
    if data.startswith(_WORKBOOKS):
        from jaxcredit.tables.reading.workbooks import read_workbook

        return read_workbook(name, data, source, known)
    if program := format_of(data):
        grid = _of_table(name, read_statistical(name, data, program, source.encoding), source)
        return grid._replace(date_system="sas")
    for starts, kind in _OTHERS.items():
        if data.startswith(starts):
            raise InputError(f"{name} is {kind}. Save it as CSV, Parquet or xlsx.")
    if source.sheet is not None:
        note(name, "It is no workbook, so sheet has no effect.")
    return read_delimited(name, as_utf8(name, data, source.encoding), source, known)


def _of_table(name: str, data: pa.Table, source: Source) -> Grid:
    if source.header_row:
        raise InputError(f"{name} has named columns, so header_row has no effect. Leave it out.")
    limits.check_shape(name, *data.shape)
    data = with_plain_types(name, with_period_labels(data.slice(0, source.last_row)), source.encoding)
    grid = without_empty_rows(Grid(name, source, data, range(1, data.num_rows + 1)))
    return without_footer(grid) if source.last_row is None else grid


def _whole(name: str, file: BinaryIO, path: Path) -> bytes:
    """A pipe has no size to check beforehand."""
    if path.is_file():
        return _in_pieces(path) if path.stat().st_size > _PIECE else path.read_bytes()
    if not path.is_fifo():
        raise InputError(f"{name} is a device. Name a file.")
    data = io.BytesIO()
    while data.write(file.read(_PIECE)):
        limits.check_limit(name, data.tell(), limits.MAX_BYTES, "bytes or more", "Split it.")
    return data.getvalue()


def _in_pieces(path: Path) -> bytes:
    """Filling fresh memory is most of the work, and threads share it."""
    size = path.stat().st_size
    data = io.BytesIO(bytes(size))

    def read(start: int) -> int:
        with path.open("rb") as file, data.getbuffer() as whole:
            file.seek(start)
            return file.readinto(whole[start : start + _PIECE])

    with ThreadPoolExecutor(4) as pool:
        if not sum(pool.map(read, range(0, size, _PIECE))) == size == path.stat().st_size:
            raise OSError("it changed while it was read")
    return data.getvalue()


def _unpacked(name: str, file: BinaryIO) -> bytes:
    data = io.BytesIO()
    try:
        with gzip.open(file) as packed:
            while data.write(packed.read(_PIECE)):
                packed_size = file.tell() if file.seekable() else data.tell()
                limits.check_unpacked(name, packed_size, data.tell(), limits.MAX_BYTES)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{name} is a gzip file that is cut short or damaged ({error}). Copy it again."
        ) from None
    note(name, "It is packed by gzip.")
    return data.getvalue()


def _read_parquet(name: str, where: Path | pa.BufferReader) -> pa.Table:
    try:
        # In nanoseconds, the default, an INT96 timestamp past 2262 would wrap round.
        with pyarrow.parquet.ParquetFile(
            where, page_checksum_verification=True, coerce_int96_timestamp_unit="us"
        ) as file:
            about = file.metadata
            limits.check_shape(name, about.num_rows, about.num_columns)
            size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
            limits.check_limit(
                name, size, limits.MAX_BYTES, "bytes once unpacked", "Keep only what is needed."
            )
            table = with_int96_in_utc(file.read(), about)
        table.validate(full=True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{name} cannot be read as Parquet: {str(error)[:200]!r}. It may be cut short: copy it again."
        ) from None
    note(name, "It is Parquet.")
    return table


def with_int96_in_utc(table: pa.Table, about: pyarrow.parquet.FileMetaData) -> pa.Table:
    """Spark and Hive store these timestamps in UTC, but the type has no way to say so."""
    if not (about.created_by or "").startswith("parquet-mr"):
        return table
    names = {column.path for column in about.schema if column.physical_type == "INT96"}
    in_utc = pa.timestamp("us", "UTC")
    return table.cast(
        pa.schema(each.with_type(in_utc) if each.name in names else each for each in table.schema)
    )
