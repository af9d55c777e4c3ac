"""Proposed loans as a book of their own, in which each case to be priced is one obligor.

A loan to an obligor of the book defaults with its other loans, and may raise their PD. So such a case holds
copies of those loans, and is set beside a case that holds the copies alone.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.tables.book import Book
from jaxcredit.tables.reading.identifiers import find_ids
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.text import as_text, is_missing

_COLUMNS = ("exposure", "in_default", "lgd", "design", "pd", "maturity", "basel_class")


class Cases(NamedTuple):
    """The cases, and how they belong together. A borrower is an obligor of the proposals.

    Attributes:
        book: Its obligors are the cases. The first are the borrowers, each with all its proposals.
        borrower: [case] Whose it is.
        alone: [proposal] The case in which it is the only new loan.
        before: [borrower] The case of its present loans, or −1.
        obligor: [borrower] Its obligor in the simulated book, or −1.
        ids: [borrower] Its id.
    """

    book: Book
    borrower: NDArray
    alone: NDArray
    before: NDArray
    obligor: NDArray
    ids: list[str]


def index_cases(prepared: PreparedModel, proposals: Book) -> Cases:
    """Match the proposals' obligors to the book's, and copy each loan into the cases that hold it."""
    book, count = prepared.inputs.book, len(proposals.exposure)
    own = np.arange(count) if proposals.obligor is None else proposals.obligor
    first = np.unique(own, return_index=True)[1]
    ids = proposals.owners(first)
    rows, owner = _present_loans(book, proposals, first, ids)
    obligor = np.full(len(first), -1)
    obligor[owner] = prepared.exposures.obligor[rows - np.searchsorted(np.flatnonzero(book.in_default), rows)]

    shared, known = np.flatnonzero(np.bincount(own)[own] > 1), np.flatnonzero(obligor >= 0)
    borrower = np.concatenate([np.arange(len(first)), own[shared], known])
    alone, before = own.copy(), np.full(len(first), -1)
    alone[shared] = len(first) + np.arange(len(shared))
    before[known] = len(first) + len(shared) + np.arange(len(known))

    loans = np.bincount(owner, minlength=len(first))
    copies = loans[borrower]
    copied = np.repeat(
        (np.cumsum(loans) - loans)[borrower] - (np.cumsum(copies) - copies), copies
    ) + np.arange(copies.sum())
    new = np.concatenate([np.arange(count), shared])
    case = np.concatenate([np.repeat(np.arange(len(borrower)), copies), own, alone[shared]])
    joined = _joined(book, rows[copied], proposals, new, np.argsort(case, kind="stable"))
    return Cases(replace(joined, obligor=np.sort(case)), borrower, alone, before, obligor, ids)


def _present_loans(book: Book, proposals: Book, first: NDArray, ids: list[str]) -> tuple[NDArray, NDArray]:
    """The book's performing rows whose obligors the proposals name, in order of borrower; and those."""
    if proposals.obligor_ids is None or not book.has_ids:
        return np.zeros(0, int), np.zeros(0, int)
    named = np.flatnonzero(~is_missing(as_text(proposals.obligor_ids).take(first)).to_numpy())
    rows, place = find_ids(
        book.ids if book.obligor_ids is None else book.obligor_ids, [ids[at] for at in named]
    )
    performing = np.flatnonzero(~book.in_default[rows])
    order = performing[np.argsort(place[performing], kind="stable")]
    return rows[order], named[place[order]]


def _joined(book: Book, rows: NDArray, other: Book, other_rows: NDArray, order: NDArray) -> Book:
    """Some rows of two books, in this order. It has only the columns that the loss model reads."""

    def numbers(first: Any, second: Any) -> NDArray | None:
        if first is None and second is None:
            return None
        parts = [
            np.full(len(at), np.nan) if values is None else values[..., at]
            for values, at in ((first, rows), (second, other_rows))
        ]
        return np.concatenate(parts, axis=-1)[..., order]

    def labels(first: Labels, second: Labels) -> Labels:
        names = tuple(dict.fromkeys((*first.names, *second.names)))
        return Labels(
            np.asarray(
                numbers(
                    first.codes, second.recoded([names.index(each) for each in second.names], names).codes
                )
            ),
            names,
        )

    columns: dict[str, Any] = {name: numbers(getattr(book, name), getattr(other, name)) for name in _COLUMNS}
    return replace(
        other,
        **columns,
        categories={
            name: labels(own, other.categories[name])
            for name, own in book.categories.items()
            if name in other.categories
        },
        ids=pa.chunked_array([np.arange(len(order))]),
    )
