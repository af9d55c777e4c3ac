"""Where a loan's rating may be at the horizon, and what the loan is then worth in each."""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels.bonds import SAME_DAY, discount_factor
from jaxcredit.portfolio.chunks import chunks
from jaxcredit.portfolio.exposures import Selection
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.migration import over_one_period
from jaxcredit.tables.book_maturities import MATURITY
from jaxcredit.tables.class_order import best_first
from jaxcredit.tables.ratings import is_agency_grade
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.yield_curves import YieldCurves

_NODES_A_YEAR = 1024  # Between them, a straight line misses a value by about 1e-8 of the face.
_PIECE = 2**14


def horizon_matrix(inputs: LossInputs) -> NDArray:
    """[class, class + 1] The chances of each move over the horizon, with default last. Each row sums to 1."""
    fitted, curves = inputs.models.migration.loss_inputs(), _curves(inputs)
    is_default = ~np.isin(fitted.classes, curves.classes)
    moves, _ = over_one_period(fitted, is_default, Timeline(0, 1, inputs.span.months, dated=False))
    rows = moves[~is_default]
    matrix = np.column_stack([rows[:, ~is_default], rows[:, is_default].sum(axis=1)])
    _check_order(curves, matrix[:, -1])
    return matrix / matrix.sum(axis=1, keepdims=True)


def face_values(inputs: LossInputs, rows: Selection) -> NDArray:
    """[loan] The exposure of these rows of the book, without what is not yet drawn."""
    book = inputs.book
    return np.maximum(book.exposure[rows] - book.terms.of(rows).commitment, 0)


def horizon_values(inputs: LossInputs, rows: Selection) -> NDArray:
    """[class, loan] What these rows are worth at the horizon in each class. A short one has no sign here.

    It is `bond_value`, from tables that take the same time for a bond of any length.
    """
    book, horizon = inputs.book, inputs.span.months / 12
    assert book.asked.valuation and book.maturity is not None
    assert book.coupon is not None and book.coupons_per_year is not None
    curves, start = _curves(inputs), horizon * (book.asked.valuation.kind == "spot")
    maturity, coupon, per_year = book.maturity[rows], book.coupon[rows], book.coupons_per_year[rows]
    face = face_values(inputs, rows)
    values = np.empty((len(curves.classes), len(face)))
    for chunk in chunks(len(face), _PIECE):
        left = np.fmax(maturity[chunk] - horizon, 0)
        for count in np.flatnonzero(np.bincount(per_year[chunk])):
            own = np.flatnonzero(per_year[chunk] == count)
            worth = _unit_values(curves, start, int(count)).of(left[own], coupon[chunk][own])
            values[:, chunk][:, own] = worth.T * face[chunk][own]
    return values


def _curves(inputs: LossInputs) -> YieldCurves:
    assert inputs.book.yield_curves is not None
    return inputs.book.yield_curves


def _check_order(curves: YieldCurves, pds: NDArray) -> None:
    """Labels of the user's own show no order, so the matrix's columns gave it. They may be shuffled."""
    classes = curves.classes
    if all(map(is_agency_grade, classes)) and list(classes) == best_first(classes):
        return
    for better, worse in np.argwhere(curves.inversions & (pds[:, None] > pds))[:1]:
        raise InputError(
            f"The migration's classes are taken in the order {listing(classes, 30)}, but {classes[worse]!r} "
            f"has both a lower PD and lower rates than {classes[better]!r}. List them from best to worst in "
            "the migration's classes, with default last."
        )


class _UnitValues(NamedTuple):
    """What payments of 1 are worth, by the coupon periods that are left: some whole ones, and a part.

    Attributes:
        per_year: The coupons in a year.
        parts: [node] From 0 to 1. They include each part at which a payment meets a corner of the curves.
        face: [whole, node, class] The last payment.
        coupons: [whole, node, class] It, and one a period earlier, and so on back to the horizon.
    """

    per_year: int
    parts: NDArray
    face: NDArray
    coupons: NDArray

    def of(self, left: NDArray, coupon: NDArray) -> NDArray:
        """[loan, class] The value for a face of 1, with so many years left."""
        whole, part = np.divmod(left * self.per_year, 1)
        node = np.searchsorted(self.parts, part, side="right") - 1
        share = ((part - self.parts[node]) / np.diff(self.parts)[node])[:, None]
        place = whole.astype(np.intp) * len(self.parts) + node

        def between(table: NDArray) -> NDArray:
            flat = table.reshape(-1, table.shape[-1])
            low = flat.take(place, axis=0)
            return low + share * (flat.take(place + 1, axis=0) - low)

        just_paid = np.floor((left + SAME_DAY) * self.per_year) - whole
        coupons = between(self.coupons) + just_paid[:, None]
        return between(self.face) + (coupon / self.per_year)[:, None] * coupons


_discount_factors = jax.jit(jax.vmap(discount_factor, (None, None, 0, None), 1))


@lru_cache(maxsize=6)
@double_precision
def _unit_values(curves: YieldCurves, start: float, per_year: int) -> _UnitValues:
    corners = (curves.years - start) * per_year % 1
    parts = np.unique(np.concatenate([np.linspace(0, 1, _NODES_A_YEAR // per_year + 1), corners]))
    times = (np.arange(int(MATURITY.most) * per_year + 1)[:, None] + parts) / per_year
    pieces = [
        _discount_factors(pad_rows(times.ravel()[piece], _PIECE), curves.years, curves.rates, start)
        for piece in chunks(times.size, _PIECE)
    ]
    face = np.concatenate(pieces)[: times.size].reshape(*times.shape, -1)
    return _UnitValues(per_year, parts, face, face.cumsum(axis=0))
