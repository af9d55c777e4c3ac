"""Lanes for a book in bands of PD.

An obligor has a row for each time at which some of its loans mature: its layers, the latest first. Obligors
in one band whose layers fall in the same periods form a group. Each layer of a group is cut into the same
lanes, which share their random numbers, so that an obligor defaults once.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.lanes import LANES_PER_TILE, Lanes, cut_lanes
from jaxcredit.kernels.thinning import GradedLanes, Grades, LaneParts
from jaxcredit.portfolio.segments import PdBands

_PART, _FEWEST_HITS = 8, 8  # lanes in a part, and the hits a scenario that repay sorting for it
_MOVERS = 0.1  # about the share of obligors that change class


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
    group_pd = _hit_rates(bands)[bands.segment[groups.lead[groups.first]]]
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


def in_parts(lanes: GradedLanes, bands: PdBands) -> tuple[GradedLanes, LaneParts | None]:
    """The lanes in parts that each lie in one of the bands' groups, if they are busy enough to repay that."""
    in_use = lanes.end > lanes.start
    flat = GradedLanes._make(column[in_use] for column in lanes)
    segment = flat.cell % len(bands)
    if bands.group is None or jax.default_backend() != "cpu":
        return lanes, None
    group, order = bands.group[segment], np.argsort(bands.group[segment], kind="stable")
    counts = np.bincount(group)
    parts = -(-counts // _PART)
    chance = _hit_rates(bands)[segment].mean(axis=1)
    if np.sum((flat.end - flat.start) * chance) < _FEWEST_HITS * parts.sum():
        return lanes, None
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) + (_PART * _starts(parts) - _starts(counts))[group[order]]

    def placed(column: NDArray) -> NDArray:
        found = np.zeros((_PART * padded_size(int(parts.sum()), 4), *column.shape[1:]), column.dtype)
        found[place] = column
        return found

    curves = {
        name: getattr(flat, name) // len(bands) * _PART + place % _PART
        for name in ("cell", "earlier", "later")
    }
    segments = placed(segment).reshape(-1, _PART)
    tiles = segments.size // LANES_PER_TILE
    return GradedLanes._make(_in_tiles(placed(each), tiles) for each in flat._replace(**curves)), LaneParts(
        segments, bands.ends
    )


def _hit_rates(bands: PdBands) -> NDArray:
    """[band, node] About how many of its obligors default in a year, or under valuation change class."""
    return bands.pd if bands.default_end is None else np.minimum(bands.pd + _MOVERS, 1)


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
