"""How a series' hidden values may move while every observed aggregate holds.

Each aggregate has a pivot: a period that is in no other, and whose value follows from the rest.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxcredit.inference.shapes import padded_size
from jaxcredit.kernels._gp_var_sweep import StretchMoves
from jaxcredit.kernels.stretches import Stretches
from jaxcredit.tables.mixed import Series

_DIRECTIONS = 3
_ROUNDING = 1e-7
_SMALL = 64  # values in a set, up to which padding costs nothing


class Freedom(NamedTuple):
    """A path meets the aggregates if it equals `fixed + moves @ path`."""

    fixed: NDArray  # (period,)
    moves: sparse.csc_array  # (period, period): a pivot's column is empty
    free: NDArray  # (period,)

    @property
    def hidden(self) -> NDArray:
        """Which values can move, as (period,)."""
        return abs(self.moves).sum(axis=1) > 0

    def band(self, reach: int) -> NDArray:
        """The diagonals of `moves` up to `reach` from the main one, as `smp_step` takes them."""
        band, cells = np.zeros((len(self.free), 2 * reach + 1)), self.moves.tocoo()
        band[cells.row, cells.col - cells.row + reach] = cells.data
        return band


def freedom_of(series: Series, centre: float, scale: float, size: int) -> Freedom:
    """The freedom of a series over `size` periods, once it is standardised by `centre` and `scale`."""
    ends, values = series.seen
    weights = series.weights
    pivot = int(weights.argmax())
    periods = ends[:, None] + np.arange(1 - len(weights), 1)
    fixed, free = np.zeros(size), np.ones(size, bool)
    fixed[periods[:, pivot]] = (values - centre * weights.sum()) / scale / weights[pivot]
    free[periods[:, pivot]] = False
    others, own = np.delete(periods, pivot, axis=1), np.flatnonzero(free)
    rows = np.concatenate([own, periods[:, pivot].repeat(others.shape[1])])
    entries = np.concatenate(
        [np.ones(len(own)), np.tile(-np.delete(weights, pivot) / weights[pivot], len(ends))]
    )
    moves = sparse.csc_array((entries, (rows, np.concatenate([own, others.ravel()]))), (size, size))
    return Freedom(fixed, moves, free)


def freedom_under(equations: NDArray) -> Freedom:
    """The freedom of a short path that must keep any weighted sums, whose weights are the rows.

    Gauss-Jordan elimination finds the pivots. `fixed` is left at 0, since only the moves are known.
    """
    size = equations.shape[1]
    solved = np.zeros((size, size))  # in a pivot's row, its equation without the other pivots
    for equation in equations:
        rest = equation - equation @ solved
        pivot = np.abs(rest).round(9).argmax()
        if abs(rest[pivot]) > _ROUNDING:
            rest /= rest[pivot]
            solved -= np.outer(solved[:, pivot], rest)
            solved[pivot] = rest
    moves = np.eye(size) - solved
    moves[np.abs(moves) < _ROUNDING] = 0
    return Freedom(np.zeros(size), sparse.csc_array(moves), solved.diagonal() == 0)


def plan_moves(freedoms: Sequence[Freedom], lags: int) -> tuple[StretchMoves, ...]:
    """Cut every series' free values into stretches, in sets that can move side by side.

    Each shape is compiled apart, so a set joins a larger one where that wastes little.
    """
    sets = [(at, each) for at, freedom in enumerate(freedoms) for each in _apart(_stretches(freedom), lags)]
    periods = padded_periods(len(freedoms[0].free))
    groups: list[tuple[NDArray, list]] = []
    for item in sorted(sets, key=lambda item: -_cost(_shape(item[1], periods))):
        shape = _shape(item[1], periods)
        for known, items in groups:
            if _cost(np.maximum(known, shape)) <= max(2 * _cost(shape), _SMALL):
                np.maximum(known, shape, out=known)
                items.append(item)
                break
        else:
            groups.append((shape, [item]))
    return tuple(_packed(items, shape) for shape, items in groups)


def padded_periods(size: int) -> int:
    """The number of periods that the sampler is compiled for."""
    return padded_size(size, 64)


def _stretches(freedom: Freedom) -> Iterator[tuple[int, int, NDArray]]:
    """Each one's coarseness, start and directions.

    A run of free values is cut into threes. A long one also moves in ever wider tents, since a persistent
    series would otherwise take many sweeps to bend.
    """
    edges = np.flatnonzero(np.diff(freedom.free, prepend=False, append=False)).reshape(-1, 2)
    moves = freedom.moves
    for first, stop in edges:
        gap = 1
        while gap == 1 or 1.5 * gap < stop - first:
            knots = np.arange(first + gap // 2, stop + gap // 2, gap).clip(max=stop - 1)
            for at in range(0, len(knots), _DIRECTIONS):
                own = knots[at : at + _DIRECTIONS]
                low, high = max(own[0] - gap + 1, first), min(own[-1] + gap, stop)
                tents = np.maximum(1 - np.abs(np.arange(low, high) - own[:, None]) / gap, 0)
                cells = slice(moves.indptr[low], moves.indptr[high])
                rows = moves.indices[cells]
                block = np.zeros((high - low, np.ptp(rows) + 1))
                columns = np.repeat(np.arange(high - low), np.diff(moves.indptr[low : high + 1]))
                block[columns, rows - rows.min()] = moves.data[cells]
                yield gap, int(rows.min()), tents @ block
            gap *= 4


def _apart(stretches: Iterator[tuple[int, int, NDArray]], lags: int) -> list[list[tuple[int, NDArray]]]:
    """Sets within which no two stretches change the same period's error."""
    sets: dict[int, list[list]] = defaultdict(list)
    for gap, start, directions in sorted(stretches, key=lambda each: each[:2]):
        room = next((each for each in sets[gap] if each[-1][0] + each[-1][1].shape[1] + lags <= start), None)
        if room is None:
            room = []
            sets[gap].append(room)
        room.append((start, directions))
    return [each for group in sets.values() for each in group]


def _shape(stretches: list[tuple[int, NDArray]], periods: int) -> NDArray:
    """The directions, the width and the padded count. A regular set is padded as if it filled the periods."""
    directions, width = np.max([each.shape for _, each in stretches], axis=0).tolist()
    count = len(stretches)
    if count < 3:
        return np.array([directions, width, count])
    filled = periods // int(np.median(np.diff([start for start, _ in stretches]))) + 1
    padded = 8 * -(-filled // 8) if count <= filled <= 1.5 * count else padded_size(count, 8)
    return np.array([directions, width, padded])


def _cost(shape: NDArray) -> int:
    return shape[1] * shape[2]


def _packed(sets: list[tuple[int, list]], shape: NDArray) -> StretchMoves:
    starts, directions = np.zeros((len(sets), shape[2]), np.int32), np.zeros((len(sets), *shape))
    for at, (_, stretches) in enumerate(sets):
        for place, (start, own) in enumerate(stretches):
            starts[at, place], directions[at, : len(own), : own.shape[1], place] = start, own
    return StretchMoves(np.array([series for series, _ in sets], np.int32), Stretches(starts, directions))
