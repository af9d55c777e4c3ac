"""Obligors as the loss kernel takes them. Nothing else knows how segments become lanes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels._timing import Clock, Curves
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.lanes import Lanes, plan_lanes
from jaxcredit.kernels.loss import LgdMixtures, LgdTable, Obligors, Scenarios, lane_losses
from jaxcredit.kernels.thinning import Grades, LaneParts
from jaxcredit.portfolio.horizon import Horizon
from jaxcredit.portfolio.rows import Rows
from jaxcredit.portfolio.segments import PdBands, RatedCells
from jaxcredit.portfolio.simulation.layers import in_parts, lay_out


class PackedLanes(NamedTuple):
    """Obligors in lanes, their LGD distribution, and what the time of a default does to their losses."""

    obligors: Obligors
    lgd: LgdTable | LgdMixtures | None
    clock: Clock
    parts: LaneParts | None


class KernelBook(NamedTuple):
    """The loss kernel's arguments that are the same in every scenario."""

    key: Array
    obligors: Obligors
    lgd: LgdTable | LgdMixtures | None
    clock: Clock | None = None
    parts: LaneParts | None = None

    def losses(self, scenarios: Scenarios, curves: Curves | None) -> Array:
        """[scenario] Their loss; or with curves, [scenario, slot] that by the end of each slot."""
        return lane_losses(
            self.key, self.shaped(scenarios), self.obligors, self.lgd, self.clock, curves, self.parts
        )

    def shaped(self, scenarios: Scenarios) -> Scenarios:
        """With PDs as these lanes read them: plain lanes have no axis of nodes."""
        if self.obligors.grades is not None or self.parts is not None:
            return scenarios
        return scenarios._replace(pd=scenarios.pd.reshape(len(scenarios.pd), -1))


class _Arrangement(NamedTuple):
    """The rows in the kernel's order, and the fields of `Obligors` that go with that order."""

    order: NDArray
    lanes: Any
    grades: Grades | None = None
    cell: NDArray | None = None
    parts: LaneParts | None = None


def pack_lanes(rows: Rows, horizon: Horizon) -> PackedLanes:
    """Sort the obligors and cut them into lanes."""
    if isinstance(rows.segments, RatedCells):
        arranged = _arrange_cells(rows.segments, rows, horizon.periods)
    else:
        arranged = _arrange_bands(rows.segments, rows, horizon.months / 12)
    rows = rows.of(arranged.order)
    obligors = Obligors(
        lanes=arranged.lanes,
        at_stake=_padded(rows.at_stake),
        fixed=None if rows.fixed is None else _padded(rows.fixed),
        grades=arranged.grades,
        cell=None if arranged.cell is None else _padded(arranged.cell, np.int32),
    )
    size = len(obligors.at_stake)
    return PackedLanes(obligors, rows.kernel_lgd(size), rows.clock(horizon, size), arranged.parts)


def _arrange_cells(cells: RatedCells, rows: Rows, periods: int) -> _Arrangement:
    order = np.lexsort(rows.tie_breakers())
    order = order[np.argsort(cells.segment[order], kind="stable")]
    typical_pd = -np.expm1(periods * np.log1p(-np.minimum(cells.next_pd, 0.999)))
    lanes, cell = plan_lanes(np.bincount(cells.segment, minlength=len(cells)), typical_pd)
    tiles = padded_size(len(lanes.start), 8 if cell is None else 1)
    return _Arrangement(order, Lanes._make(pad_rows(column, tiles) for column in lanes), cell=cell)


def _arrange_bands(bands: PdBands, rows: Rows, years: float) -> _Arrangement:
    order, lanes, grades = lay_out(bands, rows.obligor, rows.tie_breakers(), years)
    share = None if grades.share is None else _padded(grades.share)
    lanes, parts = in_parts(lanes, bands)
    if bands.pd.shape[1] == 1 and share is None and np.array_equal(lanes.cell, lanes.later):
        return _Arrangement(order, lanes, parts=parts)  # Every hit counts.
    return _Arrangement(order, lanes, Grades(_padded(grades.position), share), parts=parts)


def _padded(column: NDArray, dtype: type = np.float32) -> NDArray:
    return pad_rows(column.astype(dtype), padded_size(len(column), smallest=8192))
