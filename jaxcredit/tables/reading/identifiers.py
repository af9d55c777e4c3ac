"""Which of millions of ids are equal. Sorting their hashes is far quicker than a hash table of text."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.tables.reading.text import MISSING_LABELS, as_text, is_missing

_LONGEST_MISSING = max(len(label.encode()) for label in MISSING_LABELS)
_PIECE, _HASHED_BYTES = 2**15, 64
_FEW = 2000
_ODD = np.uint64(0x9E3779B97F4A7C15)
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], np.uint64)


def count_repeats(cells: pa.ChunkedArray) -> tuple[pa.ChunkedArray, int]:
    """The ids, and how many repeat an earlier one."""
    ids = trimmed_ids(cells)
    return ids, int(np.count_nonzero(earlier_rows(ids)))


def number_owners(cells: pa.ChunkedArray) -> NDArray[np.integer]:
    """A number for each name, in order of first appearance. A row with no name has one of its own."""
    names = trimmed_ids(cells)
    codes, count = earlier_rows(names), 0
    # In place: the rows that a piece refers to have their numbers by then.
    for start in range(0, len(names), _PIECE):
        piece, text = codes[start : start + _PIECE], names.slice(start, _PIECE)
        if names.type == pa.string() and pc.min(pc.binary_length(text)).as_py() <= _LONGEST_MISSING:
            piece[_are_missing(text)] = 0
        later, firsts = np.flatnonzero(piece), np.flatnonzero(piece == 0)
        earlier = piece[later] - 1
        piece[firsts] = np.arange(count, count + len(firsts))
        piece[later] = codes[earlier]
        count += len(firsts)
    return codes


def take_rows(cells: pa.ChunkedArray, rows: NDArray) -> pa.ChunkedArray:
    """A few of the cells. Arrow's own `take` would first join all the chunks."""
    starts = np.cumsum([0, *map(len, cells.chunks)])
    order = np.argsort(rows, kind="stable")
    parts = np.split(rows[order], np.searchsorted(rows[order], starts[1:-1]))
    taken = [
        chunk.take(part - start) for chunk, part, start in zip(cells.chunks, parts, starts, strict=False)
    ]
    return pa.chunked_array(taken, cells.type).take(np.argsort(order))


def find_ids(cells: pa.ChunkedArray, wanted: list[str]) -> tuple[NDArray, NDArray]:
    """The rows that hold one of the `wanted` ids, and the place of each row's id among them."""
    places = pc.index_in(trimmed_ids(cells).cast(pa.string()), pa.array(wanted, pa.string()))
    return np.flatnonzero(places.is_valid().to_numpy()), places.drop_null().to_numpy()


def trimmed_ids(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """As whole numbers, or as text without padding in which an empty cell is ''. Most are not copied."""

    def is_bare(chunk: pa.Array) -> bool:
        return np.frombuffer(chunk.buffers()[2] or b"", np.int8).min(initial=127) > ord(" ")

    plain = pa.types.is_integer(cells.type) or (cells.type == pa.string() and all(map(is_bare, cells.chunks)))
    return cells if plain and not cells.null_count else as_text(cells)


def earlier_rows(ids: pa.ChunkedArray) -> NDArray[np.int32]:
    """For each row, the number from 1 of the first with its id; or 0 if it is that row itself.

    `ids` are text or integers. The work goes in pieces, which stay in the cache and take no new memory.
    """
    low = np.uint64(2 ** max(len(ids) - 1, 1).bit_length() - 1)
    keys = np.empty(len(ids), np.uint64)  # the top of a row's hash, and then its place
    for start in range(0, len(ids), _PIECE):
        hashes = _hashes(ids.slice(start, _PIECE).combine_chunks())
        keys[start : start + _PIECE] = hashes & ~low | np.arange(start, start + len(hashes), dtype=np.uint64)
    keys.sort()
    earlier = np.zeros(len(ids), np.int32)
    for start in range(0, len(ids), _PIECE):
        piece = keys[start : start + _PIECE + 1]
        later = np.flatnonzero((piece[1:] ^ piece[:-1]) <= low) + 1
        leads = np.maximum.accumulate(np.where(np.diff(later, prepend=-1) > 1, later - 1, 0))
        firsts = (piece[leads] & low).astype(np.int32) + 1
        # The piece's first row was the last of the piece before, and may repeat one there.
        if carried := earlier[piece[0] & low]:
            firsts[leads == 0] = carried
        earlier[(piece[later] & low).view(np.int64)] = firsts
    keys = piece = np.empty(0, np.uint64)
    return _verified(ids, earlier) if earlier.any() else earlier


def _verified(ids: pa.ChunkedArray, earlier: NDArray[np.int32]) -> NDArray[np.int32]:
    """Different ids may share a hash."""
    wrong, pick = [], _picker(ids, int(np.count_nonzero(earlier)))
    for start in range(0, len(ids), _PIECE):
        rows = np.flatnonzero(earlier[start : start + _PIECE]) + start
        if len(rows):
            differ = pc.not_equal(pick(rows), pick(earlier[rows] - 1))
            wrong.append(rows[differ.to_numpy(zero_copy_only=False)])
    if len(rows := np.concatenate(wrong)):
        codes = pick(rows).dictionary_encode().indices.to_numpy()
        firsts = rows[np.unique(codes, return_index=True)[1]][codes]
        earlier[rows] = np.where(firsts == rows, 0, firsts + 1)
    return earlier


def _picker(ids: pa.ChunkedArray, count: int) -> Callable[[NDArray], pa.Array]:
    """A function that takes rows. The chunks are joined once for it, unless only a few are wanted."""
    if count > _FEW:
        return (ids.cast(pa.large_string()) if ids.nbytes >= 2**31 else ids).combine_chunks().take
    return lambda rows: pa.array([ids[row] for row in rows.tolist()], ids.type)


def _are_missing(names: pa.ChunkedArray) -> NDArray[np.intp]:
    """The places of the names that stand for none. Only short ones can."""
    short = np.flatnonzero(pc.less_equal(pc.binary_length(names), _LONGEST_MISSING))
    return short[is_missing(names.take(short)).to_numpy()]


def _hashes(ids: pa.Array) -> NDArray[np.uint64]:
    if pa.types.is_integer(ids.type):
        return ids.to_numpy().astype(np.uint64) * _ODD
    _, offsets, data = ids.buffers()
    ends = np.frombuffer(offsets, np.int32)[ids.offset : ids.offset + len(ids) + 1].astype(np.intp)
    text = np.concatenate([np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]], np.zeros(8, np.uint8)])
    words = np.ndarray(len(text) - 7, np.uint64, text, strides=(1,))
    starts, sizes = ends[:-1] - ends[0], np.diff(ends)
    hashes, even = np.zeros(len(ids), np.uint64), sizes.min() == sizes.max()
    for done in range(0, min(sizes.max(), _HASHED_BYTES), 8):
        if even:
            word = words[done :: sizes[0]][: len(ids)] & _MASKS[min(sizes[0] - done, 8)]
        else:
            word = words[np.minimum(starts + done, len(words) - 1)] & _MASKS[np.clip(sizes - done, 0, 8)]
        word *= _ODD
        hashes += (word ^ word >> np.uint64(32)) * (_ODD + np.uint64(2 * done))
    return hashes
