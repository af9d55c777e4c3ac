"""Which of millions of ids are equal. Sorting their hashes is far quicker than a hash table of text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.tables.reading.text import MISSING_LABELS, as_text, is_missing

_LONGEST_MISSING = max(len(label.encode()) for label in MISSING_LABELS)
_PIECE, _HASHED_BYTES = 2**15, 64
_ODD = np.uint64(0x9E3779B97F4A7C15)
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], np.uint64)


def count_repeats(cells: pa.ChunkedArray) -> tuple[pa.ChunkedArray, int]:
    """The ids, and how many repeat an earlier one."""
    ids = trimmed_ids(cells)
    return ids, len(repeated_rows(ids)[0])


def number_owners(cells: pa.ChunkedArray) -> NDArray[np.integer]:
    """A number for each name, in order of first appearance. A row with no name has one of its own."""
    names = trimmed_ids(cells)
    rows, firsts = repeated_rows(names)
    if names.type == pa.string():
        short = np.flatnonzero(pc.binary_length(names).to_numpy()[rows] <= _LONGEST_MISSING)
        if len(short):
            unnamed = short[is_missing(names.take(rows[short])).to_numpy()]
            rows, firsts = np.delete(rows, unnamed), np.delete(firsts, unnamed)
    is_first = np.ones(len(names), np.int32)
    is_first[rows] = 0
    codes = np.cumsum(is_first, out=is_first)
    codes[rows] = codes[firsts]
    codes -= 1
    return codes


def trimmed_ids(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """As whole numbers, or as text without padding in which an empty cell is ''. Most are not copied."""

    def is_bare(chunk: pa.Array) -> bool:
        return np.frombuffer(chunk.buffers()[2] or b"", np.int8).min(initial=127) > ord(" ")

    plain = pa.types.is_integer(cells.type) or (cells.type == pa.string() and all(map(is_bare, cells.chunks)))
    return cells if plain and not cells.null_count else as_text(cells)


def repeated_rows(ids: pa.ChunkedArray) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """The rows that repeat an earlier one, and the first with each one's id. `ids` are text or integers."""
    low = np.uint64(2 ** max(len(ids) - 1, 1).bit_length() - 1)
    keys = np.empty(len(ids), np.uint64)
    for start in range(0, len(ids), _PIECE):
        hashes = _hashes(ids.slice(start, _PIECE).combine_chunks())
        keys[start : start + _PIECE] = hashes & ~low | np.arange(start, start + len(hashes), dtype=np.uint64)
    keys.sort()
    steps = range(0, max(len(keys), 1), _PIECE)
    pieces = ((start, keys[start : start + _PIECE + 1]) for start in steps)
    later = np.concatenate(
        [np.flatnonzero((part[1:] ^ part[:-1]) <= low) + start + 1 for start, part in pieces]
    )
    leads = np.maximum.accumulate(np.where(np.diff(later, prepend=-1) > 1, later - 1, 0))
    # In order of row, since memory is quicker to read so.
    pairs = np.sort((keys[later] & low) << np.uint64(32) | keys[leads] & low)
    rows, firsts = (pairs >> np.uint64(32)).astype(np.int32), pairs.astype(np.int32)
    return _verified(ids, rows, firsts) if len(rows) else (rows, firsts)


def _verified(ids: pa.ChunkedArray, rows: NDArray, firsts: NDArray) -> tuple[NDArray, NDArray]:
    """Different ids may share a hash."""
    whole = (ids.cast(pa.large_string()) if ids.nbytes >= 2**31 else ids).combine_chunks()
    wrong = np.flatnonzero(pc.not_equal(whole.take(rows), whole.take(firsts)).to_numpy(zero_copy_only=False))
    codes = whole.take(rows[wrong]).dictionary_encode().indices.to_numpy()
    firsts[wrong] = rows[wrong][np.unique(codes, return_index=True)[1]][codes]
    return rows[rows != firsts], firsts[rows != firsts]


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
