"""Padding to a few sizes, so that data of a like size reuse a compiled program."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

_SMALL_PIECE, _LARGE_PIECE = 2**10, 2**15


def padded_size(size: int, smallest: int = 16) -> int:
    """`size` rounded up to one of four steps in each doubling, so by at most a quarter."""
    step = 1 << max((size - 1).bit_length() - 3, 0)
    return max(smallest, -(-size // step) * step)


def pad_rows(array: NDArray, rows: int) -> NDArray:
    """`array` with rows of zeros after its own."""
    return np.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1))


def in_pieces(function: Callable[..., Any], *columns: NDArray) -> NDArray:
    """An elementwise kernel on long columns. One program serves every length, and takes little memory."""
    found = np.empty(len(columns[0]))
    size = _LARGE_PIECE if len(found) > _SMALL_PIECE else _SMALL_PIECE
    for start in range(0, len(found), size):
        piece = found[start : start + size]
        padded = (pad_rows(column[start : start + size], size) for column in columns)
        piece[:] = np.asarray(_compiled(function)(*padded))[: len(piece)]
    return found


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function)
