"""The layout of a book for the loss kernel. This is set-up, in NumPy: its shapes depend on data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int32
from numpy.typing import NDArray

from jaxcredit.kernels.arrays import Array

__all__ = ["Lanes", "cut_lanes"]

LANES_PER_TILE = 4

MAX_LANE_LENGTH = 2**14
"""Short enough that a float32 gap tells neighbouring obligors apart, even at a PD of 1e-7. It also
bounds the work when a cell's PD jumps far above the one that its lanes were cut for."""

_DEFAULTS_PER_LANE = 128
_FEWEST_LANES = 16


class Lanes(NamedTuple):
    """Runs of obligors, from `start` up to `end`, each within one cell."""

    start: Int32[Array, "tile lane"]
    end: Int32[Array, "tile lane"]
    cell: Int32[Array, "tile lane"]


def cut_lanes(cell_size: NDArray[np.integer], pd: NDArray[np.floating]) -> Lanes:
    """Cut obligors, sorted by cell, into lanes that expect about as many defaults each.

    `pd` is each cell's typical PD. It affects the speed and the random stream, never the law.
    """
    expected = cell_size * pd
    target = np.clip(expected.sum() / _FEWEST_LANES, 4, _DEFAULTS_PER_LANE)
    pieces = np.maximum(np.round(expected / target), np.ceil(cell_size / MAX_LANE_LENGTH))
    pieces = np.minimum(pieces, cell_size).astype(np.int64)

    cell = np.repeat(np.arange(len(cell_size)), pieces)
    piece = np.arange(len(cell)) - (np.cumsum(pieces) - pieces)[cell]
    first, size = (np.cumsum(cell_size) - cell_size)[cell], cell_size[cell]
    start, end = (first + size * (piece + edge) // pieces[cell] for edge in (0, 1))

    # A tile runs as long as its busiest lane, so like goes with like.
    order = np.argsort(-(end - start) * pd[cell], kind="stable")
    padding = (0, -len(cell) % LANES_PER_TILE)
    columns = (np.pad(column[order], padding).astype(np.int32) for column in (start, end, cell))
    return Lanes(*(column.reshape(-1, LANES_PER_TILE) for column in columns))
