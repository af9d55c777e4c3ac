"""A book's performing loans, gathered into obligors and cells for the loss kernel."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.lanes import Lanes, plan_lanes
from jaxcredit.kernels.loss import MIXTURE_STEPS, LgdMixtures, LgdTable, Obligors
from jaxcredit.kernels.scenarios import next_pd
from jaxcredit.kernels.thinning import Grades
from jaxcredit.models.downturn.law import LgdLaw, lgd_table
from jaxcredit.models.frailty.fit import FrailtyFit, data_of, outlook_of
from jaxcredit.models.frailty.forecast import cycle_from
from jaxcredit.models.loss.bands import Bands
from jaxcredit.models.loss.layers import lay_out
from jaxcredit.models.loss.lgd import LoanLgds, Mixed
from jaxcredit.models.loss.standing import renumber
from jaxcredit.tables.book import Book


@dataclass(frozen=True, eq=False)
class Portfolio:
    """On default a loan loses `fixed + at_stake × draw`, and an obligor's loans share one draw."""

    rows: NDArray  # (loan,): the performing rows of the book
    at_stake: NDArray
    fixed: NDArray
    means: NDArray  # (2, loan): the mean loss on default, in expansion and in recession
    obligor: NDArray  # (loan,): places in the kernel's order. Each maturity of an obligor has its own
    obligor_cell: NDArray  # (obligor,)
    obligor_size: NDArray  # (obligor,): the most that it can lose
    cells: NDArray  # (cell, dimension): their categories; or, with bands, (band, point): their PDs
    packed: Obligors  # amounts in multiples of `unit`
    unit: float
    table: LgdTable | LgdMixtures | None
    weights: sparse.csr_array | None = None  # with bands: from a scenario's curves to each loan's PD


def build_portfolio(book: Book, fit: FrailtyFit | None, horizon: int, lgds: LoanLgds) -> Portfolio:
    """For a book whose loans take their cells' PDs, for the whole horizon. An empty one needs no fit."""
    loans = _Loans.of(book, lgds)
    cells, pd, loan_cell = (
        _cells(book, loans.rows, fit) if fit else (np.zeros((1, 1)), np.zeros(1), loans.rows)
    )

    # Cells are in order of PD, so an obligor's riskiest is its last.
    owner = np.arange(len(loans.rows)) if book.obligor is None else renumber(book.obligor[loans.rows])[1]
    cell = np.zeros(owner.max(initial=-1) + 1, np.int16 if len(pd) < 2**15 else np.int32)
    np.maximum.at(cell, owner, loan_cell.astype(cell.dtype))
    order = np.lexsort(loans.ties(book, owner))
    order = order[np.argsort(cell[order], kind="stable")]
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    lanes, pooled = plan_lanes(
        np.bincount(cell, minlength=len(pd)), -np.expm1(horizon * np.log1p(-np.minimum(pd, 0.999)))
    )
    padded = Lanes._make(
        pad_rows(column, padded_size(len(column), 8 if pooled is None else 1)) for column in lanes
    )
    portfolio = loans.packed(place[owner], cell[order], cells, padded, None)
    if pooled is None:
        return portfolio
    return replace(
        portfolio, packed=portfolio.packed._replace(cell=pad_rows(pooled, len(portfolio.packed.at_stake)))
    )


def banded_portfolio(book: Book, owner: NDArray, bands: Bands, years: float, lgds: LoanLgds) -> Portfolio:
    loans = _Loans.of(book, lgds)
    ties = (np.bincount(owner, loans.at_stake * (bands.later + bands.share)), *loans.ties(book, owner))
    row, lanes, grades = lay_out(bands, owner, ties, years)
    band = np.zeros(len(grades.position), np.int32)
    band[row] = bands.band
    padded = Grades(*(None if each is None else _for_kernel(each) for each in grades))
    return replace(loans.packed(row, band, bands.pd, lanes, padded), weights=bands.weights())


class _Loans(NamedTuple):
    rows: NDArray
    at_stake: NDArray
    fixed: NDArray
    means: NDArray
    lgds: LoanLgds

    @classmethod
    def of(cls, book: Book, lgds: LoanLgds) -> "_Loans":
        rows = np.flatnonzero(~book.in_default)
        lgds, own = lgds.of_rows(rows), None if book.lgd is None else book.lgd[rows]
        at_stake, fixed = _loss_terms(book.exposure[rows], own, lgds.long_run, lgds.law is not None)
        return cls(rows, at_stake, fixed, fixed + at_stake * lgds.means, lgds)

    def ties(self, book: Book, owner: NDArray) -> tuple[NDArray, ...]:
        """Ordering the obligors by these makes the losses independent of the order of the book's rows."""
        exposure, own = book.exposure[self.rows], []
        if self.lgds.means.shape[1] > 1:
            own = [self.means.sum(axis=0)]
        elif book.lgd is not None:
            own = [exposure * np.nan_to_num(book.lgd[self.rows], nan=-1)]
        return tuple(np.bincount(owner, each) for each in (*own, exposure))

    def packed(
        self, place: NDArray, cell: NDArray, cells: NDArray, lanes: Any, grades: Grades | None
    ) -> Portfolio:
        stake, sure = (np.bincount(place, part).astype(float) for part in (self.at_stake, self.fixed))
        # A power of two rounds nothing, and keeps any currency within the range of float32.
        unit = float(2.0 ** np.frexp((stake + sure).max(initial=0))[1])
        packed = Obligors(
            lanes, _for_kernel(stake / unit), _for_kernel(sure / unit) if sure.any() else None, grades
        )
        table = _table(self.lgds.law, place, self.at_stake, len(packed.at_stake))
        return Portfolio(*self[:4], place, cell, stake + sure, cells, packed, unit, table)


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
    present, loan_cell = renumber(flat)
    codes = np.column_stack(np.unravel_index(present if len(rows) else [0], shape))
    layout = data_of(fit).layout(codes)
    pd = np.asarray(next_pd(layout.cells(outlook_of(fit).parameters), cycle_from(outlook_of(fit))[0]))
    order = np.argsort(pd, kind="stable")
    return codes[order], pd[order], np.argsort(order)[loan_cell]


def _for_kernel(amounts: NDArray) -> NDArray:
    return pad_rows(amounts.astype(np.float32), padded_size(len(amounts), smallest=8192))
