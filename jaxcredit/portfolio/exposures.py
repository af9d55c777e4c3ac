"""The performing loans of a book, and the obligors that they belong to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxcredit.portfolio.chunks import chunks, over
from jaxcredit.portfolio.horizon import Horizon, whole_months
from jaxcredit.tables.book import Book
from jaxcredit.tables.reading.labels import look_up

Selection = NDArray | slice
"""An index into an array. It is a slice where it takes every entry, so that nothing is copied."""

EVERY = slice(None)


@dataclass(frozen=True, eq=False)
class Exposures:
    """Here and in the rest of the loss model, a loan is a performing row of the book.

    Attributes:
        rows: Selects those rows from any of the book's columns.
        amount: [loan] The exposure at default.
        obligor: [loan] Its obligor, numbered from 0 with no gap.
        obligors: How many there are.
        slots: [loan] How many slots of the horizon it is at risk for; one number if none matures.
    """

    rows: Selection
    amount: NDArray
    obligor: NDArray
    obligors: int
    slots: NDArray | int

    def __len__(self) -> int:
        return len(self.amount)

    def in_book(self, loans: NDArray) -> NDArray:
        """These loans' rows of the book."""
        return loans if isinstance(self.rows, slice) else np.flatnonzero(self.rows)[loans]

    def by_obligor(self, amounts: NDArray) -> NDArray:
        """Each obligor's sum of its loans' amounts."""
        return np.bincount(self.obligor, amounts, self.obligors)

    def highest(self, *keys: NDArray, alike: tuple[NDArray, ...]) -> Selection:
        """For each loan, its obligor's loan with the highest first key. The other keys break ties.

        Where an obligor's loans agree in all the `alike` columns, as most do, any of them will do.
        """
        if self.obligors == len(self):
            return EVERY
        chosen = np.empty(self.obligors, np.int32)
        chosen[self.obligor] = np.arange(len(self), dtype=np.int32)
        is_mixed = np.zeros(self.obligors, bool)

        def mark(loans: slice) -> None:
            obligor = self.obligor[loans]
            other = chosen[obligor]
            differs = np.any([column[loans] != column[other] for column in alike], axis=0)
            is_mixed[obligor[differs]] = True

        list(over(mark, chunks(len(self))))
        if not is_mixed.any():
            return EVERY
        tied = np.flatnonzero(is_mixed[self.obligor])
        for key in keys:
            obligor, values = self.obligor[tied], key[tied].astype(float)
            best = np.full(self.obligors, -np.inf)
            np.maximum.at(best, obligor, values)
            tied = tied[values == best[obligor]]
            chosen[self.obligor[tied]] = tied
            tied = tied[(np.bincount(self.obligor[tied], minlength=self.obligors) > 1)[self.obligor[tied]]]
        return chosen[self.obligor]


def index_exposures(book: Book, horizon: Horizon) -> Exposures:
    """The book's performing loans. Under a schedule or with collateral, they last for whole months."""
    rows = ~book.in_default if book.in_default.any() else EVERY
    amount = book.exposure[rows]
    if book.obligor is None:
        obligor, obligors = np.arange(len(amount), dtype=np.int32), len(amount)
    else:
        present, obligor = renumber(book.obligor[rows])
        obligors = len(present)
    if book.maturity is None:
        return Exposures(rows, amount, obligor, obligors, horizon.slots)
    if book.asked.schedule or book.asked.collateral:
        slots = whole_months(book.maturity[rows]) / horizon.slot_months
    else:
        slots = 12 // horizon.slot_months * book.maturity[rows]
    return Exposures(rows, amount, obligor, obligors, np.fmin(slots, horizon.slots))


def renumber(codes: NDArray) -> tuple[NDArray, NDArray]:
    """`np.unique` with its inverse, for small integers and without the sort."""
    used = np.zeros(int(codes.max(initial=-1)) + 1, bool)
    for chunk in chunks(len(codes)):
        used[codes[chunk]] = True
    if used.all() and codes.dtype == np.int32:
        return np.arange(len(used)), codes
    return np.flatnonzero(used), look_up(np.cumsum(used, dtype=np.int32) - 1, codes)
