"""Lanes for a book in bands of PD.

An obligor has a row for each time at which some of its loans mature: its layers, the latest first. Obligors
in one band whose layers fall in the same periods form a group. Each layer of a group is cut into the same
lanes, which share their random numbers, so that an obligor defaults once.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.lanes import LANES_PER_TILE, Lanes, cut_lanes
from jaxcredit.kernels.thinning import GradedLanes, Grades
from jaxcredit.portfolio.segments import PdBands


class Layers(NamedTuple):
    """The layers in the kernel's order, the lanes, and each one's place in its band, not yet padded."""

    order: NDArray
    lanes: GradedLanes
    grades: Grades


class _Groups(NamedTuple):
    """The obligors in sorted order, and the groups that they form."""

    lead: NDArray  # [obligor] its latest layer
    first: NDArray  # [group] its first obligor
    size: NDArray  # [group] its number of obligors
    depth: NDArray  # [group] the number of layers that each has

    @property
    def first_row(self) -> NDArray:
        return _starts(self.size * self.depth)


def lay_out(bands: PdBands, obligor: NDArray, ties: list[NDArray], years: float) -> Layers:
    """Put the layers in order, and cut them into lanes.

    Args:
        bands: The layers' bands and maturities, by obligor and then the latest first.
        obligor: [layer] Its obligor.
        ties: [obligor] Keys that order the obligors of equal PD, the weakest first.
        years: The length of the horizon.
    """
    depth = np.bincount(obligor)
    lead = _starts(depth)

    # The sum of random words tells one set of periods from another.
    words = np.random.default_rng(0).integers(2**64, size=2 * len(bands.ends), dtype=np.uint64)
    pattern = np.add.reduceat(words[bands.later + bands.earlier], lead)
    order = np.lexsort((*ties, bands.position[lead], pattern, bands.segment[lead]))
    first = np.flatnonzero(_is_new(bands.segment[lead[order]], pattern[order]))
    groups = _Groups(lead[order], first, np.diff(first, append=len(order)), depth[order[first]])

    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    rank = rank[obligor]
    group = np.repeat(np.arange(len(first)), groups.size)[rank]
    level = np.arange(len(obligor)) - lead[obligor]
    layer_row = groups.first_row[group] + level * groups.size[group] + rank - first[group]
    row_layer = np.empty_like(layer_row)
    row_layer[layer_row] = np.arange(len(obligor))

    share = bands.share[row_layer] if np.any(bands.share < 1) else None
    grades = Grades(bands.position[row_layer], share)
    return Layers(row_layer, _lanes(bands, groups, row_layer, years), grades)


def _lanes(bands: PdBands, groups: _Groups, row_layer: NDArray, years: float) -> GradedLanes:
    """Cut each group's obligors into runs, and repeat each run in every layer."""
    position = bands.position[groups.lead]
    group_pd = bands.pd[bands.segment[groups.lead[groups.first]]]
    typical_pd = -np.expm1(years * np.log1p(-np.minimum(group_pd.mean(axis=1), 0.999)))
    runs = _by_expected_hits(cut_lanes(groups.size, typical_pd), position, group_pd)
    repeats = groups.depth[runs.cell]
    first, stop, group = (column.repeat(repeats) for column in runs)
    level = np.arange(len(group)) - _starts(repeats).repeat(repeats)
    start = groups.first_row[group] + level * groups.size[group] + first - groups.first[group]

    def curve(end: NDArray, layers: NDArray) -> NDArray:
        return end[layers].astype(np.int32) * len(bands) + bands.segment[layers]

    lanes = GradedLanes(
        start=start,
        end=start + stop - first,
        cell=curve(bands.later, groups.lead[first]),
        stream=first,
        earlier=curve(bands.earlier, row_layer[start]),
        later=curve(bands.later, row_layer[start]),
        span=np.column_stack([position[first], position[stop - 1]]),
    )
    tiles = padded_size(-(-len(start) // LANES_PER_TILE), 8)
    return GradedLanes._make(_in_tiles(column, tiles) for column in lanes)


def _by_expected_hits(lanes: Lanes, position: NDArray, pd: NDArray) -> Lanes:
    """The lanes in use, busiest first. A tile runs as long as its busiest, and a band's PD still varies."""
    in_use = lanes.end > lanes.start
    start, end, group = (column[in_use] for column in lanes)
    along = (position[end - 1] + 1) / 2
    hits = (end - start) * pd[group, 0] ** (1 - along) * pd[group, -1] ** along
    order = np.argsort(-hits, kind="stable")
    return Lanes(start[order], end[order], group[order])


def _in_tiles(column: NDArray, tiles: int) -> NDArray:
    narrow = column.astype(np.float32 if column.dtype.kind == "f" else np.int32)
    return pad_rows(narrow, tiles * LANES_PER_TILE).reshape(tiles, LANES_PER_TILE, *column.shape[1:])


def _is_new(first: NDArray, second: NDArray) -> NDArray:
    """Where either of two sorted keys differs from the one before."""
    return np.append(True, (first[1:] != first[:-1]) | (second[1:] != second[:-1]))


def _starts(sizes: NDArray) -> NDArray:
    return np.cumsum(sizes) - sizes
