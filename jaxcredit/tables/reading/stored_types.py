"""The types that Parquet and Arrow store text in, as plain text: bytes, UUIDs and views."""

from contextlib import suppress

import numpy as np
import pyarrow as pa

from jaxcredit.errors import InputError
from jaxcredit.tables.reading.encodings import recoded

_HEX = np.frombuffer(bytes(range(256)).hex().encode(), np.uint16)  # the two digits of each byte
_UUID_BYTES, _UUID_DASHES = 16, (8, 12, 16, 20)


def with_plain_types(name: str, table: pa.Table, encoding: str | None) -> pa.Table:
    """The table with text for each column that holds some. Other bytes stay, and are refused if used."""
    for place, field in enumerate(table.schema):
        cells = table.column(place)
        if (plain := _plain(name, cells, _is_uuid(field), encoding)) is not cells:
            table = table.set_column(place, field.name, plain)
    return table


def _is_uuid(field: pa.Field) -> bool:
    stated = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return getattr(field.type, "extension_name", stated) == "arrow.uuid"


def _plain(name: str, cells: pa.ChunkedArray, is_uuid: bool, encoding: str | None) -> pa.ChunkedArray:
    if isinstance(cells.type, pa.BaseExtensionType) and (is_uuid or _is_bytes(cells.type.storage_type)):
        cells = pa.chunked_array([chunk.storage for chunk in cells.chunks], cells.type.storage_type)
    if cells.type == pa.string_view():
        return cells.cast(pa.large_string())
    if pa.types.is_dictionary(cells.type) and _is_bytes(cells.type.value_type):
        cells = cells.cast(cells.type.value_type)
    if not _is_bytes(cells.type):
        return cells
    stored = cells.cast(pa.large_binary())
    if not is_uuid and encoding is None:
        with suppress(pa.ArrowInvalid):
            return stored.cast(pa.large_string())
    if is_uuid or (cells.type == pa.binary(_UUID_BYTES) and encoding is None):
        return pa.chunked_array(map(_uuid_text, cells.chunks), pa.string())
    with suppress(InputError):
        return recoded(name, [stored], encoding)[0]
    return cells


def _is_bytes(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind)


def _uuid_text(ids: pa.Array) -> pa.Array:
    """As they are written in a text file, such as 123e4567-e89b-12d3-a456-426614174000."""
    ids = pa.concat_arrays([ids])  # A slice then starts its own buffers.
    stored = np.frombuffer(ids.buffers()[1], np.uint8, _UUID_BYTES * len(ids)).reshape(-1, _UUID_BYTES)
    text = np.ascontiguousarray(np.insert(_HEX[stored].view(np.uint8), _UUID_DASHES, ord("-"), axis=1))
    buffers = [ids.buffers()[0], pa.py_buffer(text)]
    return pa.Array.from_buffers(pa.binary(text.shape[1]), len(ids), buffers).cast(pa.string())
