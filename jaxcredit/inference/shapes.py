"""Padding to a few sizes, so that data of a like size reuse a compiled program."""

import numpy as np
from numpy.typing import NDArray


def padded_size(size: int, smallest: int = 16) -> int:
    """`size` rounded up to one of four steps in each doubling, so by at most a quarter."""
    step = 1 << max((size - 1).bit_length() - 3, 0)
    return max(smallest, -(-size // step) * step)


def pad_rows(array: NDArray, rows: int) -> NDArray:
    """`array` with rows of zeros after its own."""
    return np.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1))
