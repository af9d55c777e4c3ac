"""A book divided by size: the names, which are drawn one by one, and the small obligors.

The small ones are drawn exactly by the loss kernel, or as one pool, or the larger of them by the kernel and
the others as a pool.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._pool import Pool, cumulants
from jaxcredit.kernels._timing import recession_by_node
from jaxcredit.portfolio.exposures import Selection
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.rows import Rows, index_rows
from jaxcredit.portfolio.simulation.engine import Parts
from jaxcredit.portfolio.simulation.moments import as_pool, sum_moments
from jaxcredit.portfolio.simulation.names import (
    larger_than_the_rest,
    largest_obligors,
    name_labels,
    pack_names,
)
from jaxcredit.portfolio.simulation.packing import pack_lanes

_TINY = 0.01  # of the small obligors' standard deviation: an obligor below it need not be a name
_IN_LANES = (0, 4096, 65536)


@dataclass(frozen=True, eq=False)
class SplitBook:
    """A book's rows, and which are the names'.

    Attributes:
        prepared: The model.
        rows: The rows.
        row: [loan] Its row.
        names: [name] Its obligor, the largest first.
        small: The sums of all the other obligors.
    """

    prepared: PreparedModel
    rows: Rows
    row: Selection
    names: NDArray
    small: Pool

    @cached_property
    def name_rows(self) -> NDArray:
        """The names' rows, in the kernel's order."""
        return self.rows.rows_of(self.names)

    @cached_property
    def is_name(self) -> NDArray:
        """[obligor] Whether it is a name."""
        return _marked(self.names, self.prepared.exposures.obligors)

    @cached_property
    def all_pooled(self) -> Parts:
        """The parts with every small obligor in the pool, however poor an approximation that is."""
        names = None
        if len(self.names):
            labels = name_labels(self.prepared, self.names)
            names = pack_names(self.rows.of(self.name_rows), labels, self.prepared.inputs.span)
        return Parts(names, None, self.small if self.small.most.any() else None, self.rows.unit)

    def pools(self) -> Iterator[NDArray]:
        """[obligor] Who is in the pool, for ever smaller pools. Each leaves the largest to the lanes."""
        size = self.rows.size
        is_small = ~self.is_name & (size > 0)
        count = np.count_nonzero(is_small)
        for most in _IN_LANES:
            if count > 4 * most:
                yield (
                    is_small & ~_marked(larger_than_the_rest(size, most + len(self.names)), len(size))
                    if most
                    else is_small
                )

    def pool(self, is_pooled: NDArray) -> Pool:
        """The sums of these obligors."""
        if np.count_nonzero(is_pooled) == round(self.small.count[0].sum()) == np.count_nonzero(~self.is_name):
            return self.small
        return as_pool(sum_moments(self.rows, ~is_pooled))

    def parts(self, is_pooled: NDArray | None, pool: Pool | None) -> Parts:
        """With these obligors in this pool, and the other small ones in lanes."""
        in_lanes = ~self.is_name & (self.rows.size > 0)
        if is_pooled is not None:
            in_lanes &= ~is_pooled
        lanes = None
        if in_lanes.any():
            lanes = pack_lanes(self.rows.of(self.rows.to_rows(in_lanes)), self.prepared.inputs.span)
        return self.all_pooled._replace(lanes=lanes, pool=pool)


def split_book(prepared: PreparedModel) -> SplitBook:
    """Choose the names, and sum the moments of the others."""
    rows, row = index_rows(prepared)
    largest = largest_obligors(rows)
    sums = sum_moments(rows, _marked(largest, prepared.exposures.obligors))
    is_name = rows.of(rows.rows_of(largest)).size > _TINY * _standard_deviation(prepared, Pool(*sums))
    sums = sums + sum_moments(rows.of(rows.rows_of(largest[~is_name])))
    return SplitBook(prepared, rows, row, largest[is_name], as_pool(sums))


def _standard_deviation(prepared: PreparedModel, pool: Pool) -> float:
    """Of these obligors' loss, roughly."""
    model, points = prepared.calibrated, prepared.points
    chosen = np.arange(model.block) * len(points.draw) // model.block
    pd, recession = map(np.asarray, model.conditional(points.draw[chosen], points.shocks[:, chosen]))
    pd = pd.reshape(model.block, -1)
    mean, variance, _ = cumulants(pool, pd, recession_by_node(pd, recession))
    weights = points.weights[chosen]
    return float(
        np.sqrt(np.average(variance + (mean - np.average(mean, weights=weights)) ** 2, weights=weights))
    )


def _marked(places: NDArray, size: int) -> NDArray:
    marks = np.zeros(size, bool)
    marks[places] = True
    return marks
