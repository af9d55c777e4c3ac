"""Proposed loans as a book of their own, in which each case to be priced is one obligor.

A loan to an obligor of the book defaults with its other loans, and may raise their PD. So such a case holds
copies of those loans, and is set beside a case that holds the copies alone.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.rows import runs
from jaxcredit.tables.book import Book
from jaxcredit.tables.book_terms import LoanTerms
from jaxcredit.tables.reading.identifiers import find_ids
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.text import as_text, is_missing
from jaxcredit.warning import CodedWarning

_COLUMNS = ("exposure", "in_default", "lgd", "design", "pd", "maturity", "basel_class", "curve", "loan_age")
_ASKED = ("sector_weights", "asset_correlation", "is_short", "state", "coupon", "coupons_per_year")


class Cases(NamedTuple):
    """The cases, and how they belong together. A borrower is an obligor of the proposals.

    Attributes:
        book: Its obligors are the cases. The first are the borrowers, each with all its proposals.
        borrower: [case] Whose it is.
        alone: [proposal] The case in which it is the only new loan.
        before: [borrower] The case of its present loans, or −1.
        obligor: [borrower] Its obligor in the simulated book, or −1.
        ids: [borrower] Its id.
        warnings: About the proposals' table, and about their obligors.
    """

    book: Book
    borrower: NDArray
    alone: NDArray
    before: NDArray
    obligor: NDArray
    ids: list[str]
    warnings: tuple[CodedWarning, ...]


def index_cases(prepared: PreparedModel, proposals: Book) -> Cases:
    """Match the proposals' obligors to the book's, and copy each loan into the cases that hold it."""
    book, count = prepared.inputs.book, len(proposals.exposure)
    own = np.arange(count) if proposals.obligor is None else proposals.obligor
    first = np.unique(own, return_index=True)[1]
    ids, borrowers = proposals.owners(first), len(first)
    rows, owner = _present_loans(book, proposals, first, ids)
    in_default = book.in_default[rows]
    warnings = _warnings(proposals, [ids[each] for each in np.unique(owner[in_default])])
    rows, owner = rows[~in_default], owner[~in_default]
    obligor = _obligors(prepared, rows, owner, ids)

    # The cases: each borrower; each proposal that shares its borrower; and each known borrower as it is.
    shared, known = np.flatnonzero(np.bincount(own)[own] > 1), np.flatnonzero(obligor >= 0)
    borrower = np.concatenate([np.arange(borrowers), own[shared], known])
    alone, before = own.copy(), np.full(borrowers, -1)
    alone[shared] = borrowers + np.arange(len(shared))
    before[known] = borrowers + len(shared) + np.arange(len(known))

    loans = np.bincount(owner, minlength=borrowers)
    copies = loans[borrower]
    copied = rows[runs((np.cumsum(loans) - loans)[borrower], copies)]
    new = np.concatenate([np.arange(count), shared])
    case = np.concatenate([np.repeat(np.arange(len(borrower)), copies), own, alone[shared]])
    joined = _joined(book, copied, proposals, new, np.argsort(case, kind="stable"))
    return Cases(replace(joined, obligor=np.sort(case)), borrower, alone, before, obligor, ids, warnings)


def _warnings(proposals: Book, in_default: list[str]) -> tuple[CodedWarning, ...]:
    """Unlike a book, proposals without exposure may still add to the loss, by raising an obligor's PD."""
    found = [warning for warning in proposals.warnings if warning.code != "no_performing_exposure"]
    if in_default:
        text = (
            f"The obligor {listing(map(repr, in_default))} has a loan in default in the book. Its proposals "
            "are priced as performing loans."
        )
        found.append(CodedWarning("proposal_to_defaulted_obligor", text, headline=True))
    return tuple(found)


def _obligors(prepared: PreparedModel, rows: NDArray, owner: NDArray, ids: list[str]) -> NDArray:
    """[borrower] The simulated obligor of its present `rows`, or −1. `owner` is each row's borrower."""
    in_default_before = np.searchsorted(np.flatnonzero(prepared.inputs.book.in_default), rows)
    of_rows = prepared.exposures.obligor[rows - in_default_before]
    obligor = np.full(len(ids), -1)
    obligor[owner] = of_rows
    if unclear := [repr(ids[each]) for each in np.unique(owner[obligor[owner] != of_rows])]:
        raise InputError(
            f"The proposals have the obligor {listing(unclear)}, but the book has several separate loans "
            "with that id. Give the book a column 'obligor', or ids that do not repeat."
        )
    return obligor


def _present_loans(book: Book, proposals: Book, first: NDArray, ids: list[str]) -> tuple[NDArray, NDArray]:
    """The book's rows whose obligors the proposals name, in order of borrower; and those."""
    if proposals.obligor_ids is None or not book.has_ids:
        return np.zeros(0, int), np.zeros(0, int)
    named = np.flatnonzero(~is_missing(as_text(proposals.obligor_ids).take(first)).to_numpy())
    rows, place = find_ids(
        book.ids if book.obligor_ids is None else book.obligor_ids, [ids[at] for at in named]
    )
    order = np.argsort(place, kind="stable")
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

    def term(first: NDArray, second: NDArray) -> NDArray:
        parts = np.broadcast_to(first, len(rows)), np.broadcast_to(second, len(other_rows))
        is_shared = not (first.ndim or second.ndim)
        return first if is_shared else np.concatenate(parts)[order]

    def labels(first: Labels, second: Labels) -> Labels:
        names = tuple(dict.fromkeys((*first.names, *second.names)))
        recoded = second.recoded([names.index(each) for each in second.names], names)
        return Labels(np.concatenate([first.codes[rows], recoded.codes[other_rows]])[order], names)

    columns: dict[str, Any] = {
        name: numbers(getattr(book, name), getattr(other, name)) for name in (*_COLUMNS, *_ASKED)
    }
    return replace(
        other,
        **columns,
        categories={
            name: labels(own, other.categories[name])
            for name, own in book.categories.items()
            if name in other.categories
        },
        sector=book.sector and other.sector and labels(book.sector, other.sector),
        ids=pa.chunked_array([np.arange(len(order))]),
        terms=LoanTerms(*map(term, book.terms.of(rows), other.terms.of(other_rows))),
    )
