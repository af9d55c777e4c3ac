"""The performing loans of a book, and the obligors that they belong to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxcredit.tables.book import Book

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
        periods: [loan] How many periods of the horizon it is at risk for; one number if none matures.
    """

    rows: Selection
    amount: NDArray
    obligor: NDArray
    obligors: int
    periods: NDArray | int

    def __len__(self) -> int:
        return len(self.amount)

    def in_book(self, loans: NDArray) -> NDArray:
        """These loans' rows of the book."""
        return loans if isinstance(self.rows, slice) else np.flatnonzero(self.rows)[loans]

    def by_obligor(self, amounts: NDArray) -> NDArray:
        """Each obligor's sum of its loans' amounts."""
        return np.bincount(self.obligor, amounts, self.obligors)

    def highest(self, *keys: NDArray) -> Selection:
        """For each loan, its obligor's loan with the highest first key. The other keys break ties."""
        if self.obligors == len(self):
            return EVERY
        chosen = np.empty(self.obligors, np.int32)
        tied = np.arange(len(self), dtype=np.int32)
        for key in (None, *keys):
            obligor = self.obligor[tied]
            if key is not None:
                values = key[tied].astype(float)
                best = np.full(self.obligors, -np.inf)
                np.maximum.at(best, obligor, values)
                is_best = values == best[obligor]
                tied, obligor = tied[is_best], obligor[is_best]
            chosen[obligor] = tied
            has_rival = np.bincount(obligor, minlength=self.obligors) > 1
            tied = tied[has_rival[obligor]]
        return chosen[self.obligor]


def index_exposures(book: Book, horizon: int, per_year: int) -> Exposures:
    """The book's performing loans, over a `horizon` of periods of which a year has `per_year`."""
    rows = ~book.in_default if book.in_default.any() else EVERY
    amount = book.exposure[rows]
    if book.obligor is None:
        obligor, obligors = np.arange(len(amount), dtype=np.int32), len(amount)
    else:
        present, obligor = renumber(book.obligor[rows])
        obligors = len(present)
    periods = horizon if book.maturity is None else np.fmin(per_year * book.maturity[rows], horizon)
    return Exposures(rows, amount, obligor, obligors, periods)


def renumber(codes: NDArray) -> tuple[NDArray, NDArray]:
    """`np.unique` with its inverse, for small integers and without the sort."""
    used = np.bincount(codes) > 0
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[codes]
