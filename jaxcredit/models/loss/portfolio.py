"""A book's performing loans, gathered into obligors and cells for the loss kernel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.lanes import Lanes, cut_lanes
from jaxcredit.kernels.loss import MIXTURE_STEPS, LgdMixtures, LgdTable, Obligors
from jaxcredit.kernels.scenarios import next_pd
from jaxcredit.models.downturn.law import LgdLaw, lgd_table
from jaxcredit.models.frailty.fit import FrailtyFit, data_of, outlook_of
from jaxcredit.models.frailty.forecast import cycle_from
from jaxcredit.models.loss.lgd import LoanLgds, Mixed
from jaxcredit.tables.book import Book


@dataclass(frozen=True, eq=False)
class Portfolio:
    """On default a loan loses `fixed + at_stake × draw`, and an obligor's loans share one draw."""

    rows: NDArray  # (loan,): the performing rows of the book
    at_stake: NDArray
    fixed: NDArray
    means: NDArray  # (2, loan): the mean loss on default, in expansion and in recession
    obligor: NDArray  # (loan,): places in the kernel's order
    obligor_cell: NDArray  # (obligor,)
    obligor_size: NDArray  # (obligor,): the most that it can lose
    cells: NDArray  # (cell, dimension): their categories
    packed: Obligors  # amounts in multiples of `unit`
    unit: float
    table: LgdTable | LgdMixtures | None


def build_portfolio(book: Book, fit: FrailtyFit, horizon: int, lgds: LoanLgds) -> Portfolio:
    rows = np.flatnonzero(~book.in_default)
    exposure = book.exposure[rows]
    lgds = lgds.of_rows(rows)
    at_stake, fixed = _loss_terms(
        exposure, None if book.lgd is None else book.lgd[rows], lgds.long_run, lgds.law is not None
    )
    means = fixed + at_stake * lgds.means
    cells, pd, loan_cell = _cells(book, rows, fit)

    # Cells are in order of PD, so an obligor's riskiest is its last.
    owner = np.arange(len(rows)) if book.obligor is None else _renumber(book.obligor[rows])[1]
    cell = np.zeros(owner.max(initial=-1) + 1, np.int16 if len(pd) < 2**15 else np.int32)
    np.maximum.at(cell, owner, loan_cell.astype(cell.dtype))

    # Ordering by amount makes the losses independent of the order of the book's rows.
    size, stake, sure = (np.bincount(owner, part).astype(float) for part in (exposure, at_stake, fixed))
    own = None if book.lgd is None else np.bincount(owner, exposure * np.nan_to_num(book.lgd[rows], nan=-1))
    if lgds.means.shape[1] > 1:
        own = np.bincount(owner, means.sum(axis=0))
    order = np.argsort(size) if own is None else np.lexsort((own, size))
    order = order[np.argsort(cell[order], kind="stable")]
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    cell, stake, sure = cell[order], stake[order], sure[order]

    # A power of two rounds nothing, and keeps any currency within the range of float32.
    unit = float(2.0 ** np.frexp((stake + sure).max(initial=0))[1])
    lanes = cut_lanes(
        np.bincount(cell, minlength=len(pd)), -np.expm1(horizon * np.log1p(-np.minimum(pd, 0.999)))
    )
    packed = Obligors(
        Lanes._make(pad_rows(column, padded_size(len(column), 8)) for column in lanes),
        _for_kernel(stake / unit),
        _for_kernel(sure / unit) if sure.any() else None,
    )
    table = _table(lgds.law, place[owner], at_stake, len(packed.at_stake))
    return Portfolio(
        rows, at_stake, fixed, means, place[owner], cell, stake + sure, cells, packed, unit, table
    )


def _table(
    law: LgdLaw | Mixed | None, obligor: NDArray, at_stake: NDArray, size: int
) -> LgdTable | LgdMixtures | None:
    """An obligor's loans share a draw, from the mean of their laws by amount. That keeps its mean loss."""
    if not isinstance(law, Mixed):
        return None if law is None else lgd_table(law)
    below = np.cumsum(law.weights, axis=1)[:, :-1]
    if below.shape[2] > 1:
        totals = np.bincount(obligor, at_stake, size)
        sums = [[np.bincount(obligor, at_stake * each, size) for each in regime] for regime in below]
        below = sums / np.where(totals > 0, totals, 1)
    edges = np.round(MIXTURE_STEPS * below).astype(np.uint16).swapaxes(1, 2)
    return LgdMixtures(
        np.ascontiguousarray(edges) if edges.size else np.zeros((2, 1, edges.shape[2]), np.uint16), law.slices
    )


def _loss_terms(
    exposure: NDArray, own: NDArray | None, mean: NDArray, has_law: bool
) -> tuple[NDArray, NDArray]:
    """A loan's own mean LGD shrinks the law's draws towards 0 or towards 1. With no law, a draw is 1."""
    nothing = np.zeros_like(exposure)
    if own is None:
        return exposure * (1 if has_law else mean), nothing
    own = np.where(np.isnan(own), mean, own)
    if not has_law:
        return exposure * own, nothing
    scale = np.ones_like(own)
    np.divide(own, mean, out=scale, where=own < mean)
    np.divide(1 - own, 1 - mean, out=scale, where=own > mean)
    return exposure * scale, np.where(own > mean, exposure * (1 - scale), 0)


def _cells(book: Book, rows: NDArray, fit: FrailtyFit) -> tuple[NDArray, NDArray, NDArray]:
    """The book's cells in order of next period's PD, those PDs, and each loan's cell."""
    categories = data_of(fit).history.categories
    shape = [len(labels) for labels in categories.values()]
    flat = np.ravel_multi_index(tuple(book.categories[name].codes[rows] for name in categories), shape)
    present, loan_cell = _renumber(flat)
    codes = np.column_stack(np.unravel_index(present if len(rows) else [0], shape))
    layout = data_of(fit).layout(codes)
    pd = np.asarray(next_pd(layout.cells(outlook_of(fit).parameters), cycle_from(outlook_of(fit))[0]))
    order = np.argsort(pd, kind="stable")
    return codes[order], pd[order], np.argsort(order)[loan_cell]


def _renumber(codes: NDArray) -> tuple[NDArray, NDArray]:
    """`np.unique` with its inverse, for small integers and without the sort."""
    used = np.bincount(codes) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[codes]


def _for_kernel(amounts: NDArray) -> NDArray:
    return pad_rows(amounts.astype(np.float32), padded_size(len(amounts), smallest=8192))
