"""A finished variant's arrays, moved out of memory into a file that has no name.

A result holds several numbers for each loan, so a large book's variants would fill the memory. Mapped from a
file, the arrays are the same to their users, but the system reads them in only while they are used.
"""

import io
import mmap
import pickle
import tempfile
import types
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

Held = TypeVar("Held")

LEAST_BYTES = 2**25  # Less than this is not worth a file.

_ALIGNMENT = 64


class Spilled(NamedTuple, Generic[Held]):
    """A value, and the mapped file that holds its arrays, if one does."""

    value: Held
    mapped: mmap.mmap | None = None

    def release(self) -> None:
        """Give back the memory that reading the arrays took. Any change to them would be lost."""
        if self.mapped is not None and hasattr(mmap, "MADV_DONTNEED"):
            self.mapped.madvise(mmap.MADV_DONTNEED)


def spill(value: Held, shared_with: object, folder: Path | None) -> Spilled[Held]:
    """A copy of the value whose arrays are in a file; or itself, if it is small or the disk is full.

    Args:
        value: What is to leave memory.
        shared_with: What stays there. An array that both hold is not copied.
        folder: Where to make the file; by default, among the system's temporary ones.
    """
    parts = _Parts(value)
    staying = set(map(_extent, _Parts(shared_with).buffers))
    moving = {_extent(buffer): buffer for buffer in parts.buffers if _extent(buffer) not in staying}
    if sum(size for _, size in moving) < LEAST_BYTES:
        return Spilled(value)
    with suppress(OSError), tempfile.TemporaryFile(prefix=".jaxcredit-", dir=folder) as file:
        places = {}
        for extent, buffer in moving.items():
            start = file.tell()
            places[extent] = slice(start, start + file.write(buffer.raw()))
            file.write(bytes(-file.tell() % _ALIGNMENT))
        file.flush()
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        views = {extent: memoryview(mapped)[place] for extent, place in places.items()}
        return Spilled(parts.rebuilt([views.get(_extent(each), each) for each in parts.buffers]), mapped)
    return Spilled(value)


class _Parts(pickle.Pickler):
    """An object taken apart into its arrays' buffers, what cannot be copied, and the rest."""

    def __init__(self, value: object) -> None:
        self.buffers: list[pickle.PickleBuffer] = []
        self._kept: list[object] = []
        self._rest = io.BytesIO()
        super().__init__(self._rest, 5, buffer_callback=self.buffers.append)
        self.dump(value)
        self.clear_memo()

    def persistent_id(self, value: Any) -> int | None:
        is_code = isinstance(value, types.FunctionType | types.MappingProxyType | jax.tree_util.Partial)
        if not (is_code or isinstance(value, jax.Array | jax.Device | jax.sharding.Mesh)):
            return None
        self._kept.append(value)
        return len(self._kept) - 1

    def rebuilt(self, buffers: list[Any]) -> Any:
        kept = self._kept

        class Reader(pickle.Unpickler):
            def persistent_load(self, place: int) -> object:
                return kept[place]

        return Reader(io.BytesIO(self._rest.getvalue()), buffers=buffers).load()


def _extent(buffer: pickle.PickleBuffer) -> tuple[int, int]:
    """Its address and its size."""
    return np.frombuffer(buffer.raw(), np.uint8).ctypes.data, buffer.raw().nbytes
