"""A book with its own PDs or maturities, laid out for the loss kernel.

An obligor has a row for each time at which some of its loans mature, the latest first. Obligors in one band
whose rows fall in the same periods form a group, and each layer of its rows is cut into the same lanes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.lanes import LANES_PER_TILE, cut_lanes
from jaxcredit.kernels.thinning import GradedLanes, Grades
from jaxcredit.models.loss.bands import Bands


class Layers(NamedTuple):
    row: NDArray  # (loan,)
    lanes: GradedLanes
    grades: Grades  # not yet padded


def lay_out(bands: Bands, owner: NDArray, ties: tuple[NDArray, ...], years: float) -> Layers:
    """`ties` order the obligors of equal PD. The horizon is `years` long."""
    first, loan_tier = _tiers(bands, owner)
    tier_owner, counts = owner[first], np.bincount(owner[first])
    top = np.cumsum(counts) - counts
    layer, lead = np.arange(len(first)) - top[tier_owner], first[top]
    # The sum of random words tells one set of periods from another.
    words = np.random.default_rng(0).integers(2**64, size=2 * len(bands.ends), dtype=np.uint64)
    pattern = np.add.reduceat(words[(bands.later + bands.earlier)[first]], top)
    order = np.lexsort((*ties, bands.position[lead], pattern, bands.band[lead]))
    band, pattern, position = bands.band[lead[order]], pattern[order], bands.position[lead[order]]
    edges = np.flatnonzero(np.append(True, (band[1:] != band[:-1]) | (pattern[1:] != pattern[:-1])))
    sizes, depths = np.diff(edges, append=len(order)), counts[order[edges]]
    offsets = np.cumsum(sizes * depths) - sizes * depths

    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    group = np.repeat(np.arange(len(edges)), sizes)[place[tier_owner]]
    tier_row = offsets[group] + layer * sizes[group] + place[tier_owner] - edges[group]
    row_loan = np.empty_like(first)
    row_loan[tier_row] = first

    typical = -np.expm1(years * np.log1p(-np.minimum(bands.pd[band[edges]].mean(axis=1), 0.999)))
    cut = _by_expected_hits(cut_lanes(sizes, typical), position, bands.pd[band[edges]])
    begin, stop, own = (column.repeat(depths[cut[2]]) for column in cut)
    depth = np.arange(len(own)) - (np.cumsum(depths[cut[2]]) - depths[cut[2]]).repeat(depths[cut[2]])
    start = offsets[own] + depth * sizes[own] + begin - edges[own]

    def curve(ends: NDArray, loans: NDArray) -> NDArray:
        return ends[loans] * len(bands.pd) + bands.band[loans]

    curves = (curve(bands.earlier, row_loan[start]), curve(bands.later, row_loan[start]))
    columns = (start, start + stop - begin, curve(bands.later, lead[order[begin]]), begin, *curves)
    span = np.column_stack([position[begin], position[stop - 1]]).astype(np.float32)
    tiles = padded_size(-(-len(start) // LANES_PER_TILE), 8)
    lanes = GradedLanes._make(
        pad_rows(column, tiles * LANES_PER_TILE).reshape(tiles, LANES_PER_TILE, *column.shape[1:])
        for column in (*(column.astype(np.int32) for column in columns), span)
    )
    share = bands.share[row_loan] if np.any(bands.share < 1) else None
    return Layers(tier_row[loan_tier], lanes, Grades(bands.position[row_loan], share))


def _tiers(bands: Bands, owner: NDArray) -> tuple[NDArray, NDArray]:
    """A loan for each obligor and time, by obligor and then the latest first; and each loan's place."""
    time = bands.later + bands.share
    order = np.lexsort((-time, owner))
    new = np.append(True, (np.diff(owner[order]) != 0) | (np.diff(time[order]) != 0))
    tier = np.empty_like(order)
    tier[order] = np.cumsum(new) - 1
    return order[new], tier


def _by_expected_hits(lanes: tuple, position: NDArray, pd: NDArray) -> list[NDArray]:
    """A tile runs as long as its busiest lane, and within a band the PD still varies."""
    start, end, group = (column.ravel()[lanes[1].ravel() > lanes[0].ravel()] for column in lanes)
    along = (position[end - 1] + 1) / 2
    order = np.argsort(-(end - start) * pd[group, 0] ** (1 - along) * pd[group, -1] ** along, kind="stable")
    return [start[order], end[order], group[order]]
