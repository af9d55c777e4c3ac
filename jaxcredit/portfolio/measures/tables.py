"""The contributions as labelled tables."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from jaxcredit.portfolio.chunks import chunks, over
from jaxcredit.portfolio.exposures import Exposures, Selection
from jaxcredit.portfolio.measures.contributions import Contribution, Contributions
from jaxcredit.tables.book import Book
from jaxcredit.tables.reading.identifiers import take_rows
from jaxcredit.tables.reading.labels import Labels

_MOST_DENSE = 2**16  # pairs of a label and a kind


@dataclass(frozen=True, eq=False)
class LoanTable:
    """The contributions of each row of a book. A large book is written in parts, and is never one frame.

    Attributes:
        book: The book.
        found: The contributions, with an entry for each of its rows.
        defaulted_loss: [row in default] Its expected loss.
    """

    book: Book
    found: Contributions
    defaulted_loss: NDArray

    def __len__(self) -> int:
        return len(self.book.exposure)

    def __getitem__(self, measure: str) -> NDArray:
        return getattr(self.found, measure).value

    def take(self, rows: Selection) -> pd.DataFrame:
        """These rows, with the index of the pandas frame that they came from, if any."""
        book, found = self.book, self.found
        kind, in_default = found.kind[rows], book.in_default[rows].copy()
        expected, es, var = (each.value[rows] for each in (found.expected, found.es, found.var))

        def errors(contribution: Contribution) -> NDArray:
            return np.linalg.norm(contribution.relative, axis=1)[kind] * np.abs(contribution.value[rows])

        places = np.flatnonzero(in_default)
        places = places + (rows.start or 0) if isinstance(rows, slice) else rows[places]
        defaulted_loss = np.zeros(len(kind))
        defaulted_loss[in_default] = self.defaulted_loss[np.searchsorted(self._in_default, places)]
        rating = book.categories["rating"]
        columns = {
            "id": (book.ids[rows] if isinstance(rows, slice) else take_rows(book.ids, rows)).to_pandas(),
            "expected_loss": expected,
            "es": es,
            "expected_loss_se": errors(found.expected),
            "es_se": errors(found.es),
            "exposure": book.exposure[rows].copy(),
            "rating": pd.Categorical.from_codes(np.where(in_default, -1, rating.codes[rows]), rating.names),
            "in_default": in_default,
            "defaulted_loss": defaulted_loss,
            "var": var,
            "var_se": errors(found.var),
            "capital": var - expected,
            "es_per_pd": found.es_per_pd[rows],
        }
        for name, labels in book.groups.items():
            if name not in columns:
                columns[name] = pd.Categorical.from_codes(labels.codes[rows], labels.names)
        table = pd.DataFrame(columns, copy=False)
        if book.index is not None:
            table.index = book.index[rows]
        return table

    @cached_property
    def _in_default(self) -> NDArray:
        return np.flatnonzero(self.book.in_default)


def by_loan(book: Book, exposures: Exposures, found: Contributions, defaulted_loss: NDArray) -> LoanTable:
    """A row for each row of the book. A loan in default contributes nothing."""

    def for_every_row(values: NDArray) -> NDArray:
        if len(values) == len(book.exposure):
            return values
        column = np.zeros(len(book.exposure), values.dtype)
        column[exposures.rows] = values
        return column

    measures = {name: getattr(found, name) for name in ("expected", "var", "es")}
    found = found._replace(
        kind=for_every_row(found.kind),
        es_per_pd=for_every_row(found.es_per_pd),
        **{name: each._replace(value=for_every_row(each.value)) for name, each in measures.items()},
    )
    return LoanTable(book, found, defaulted_loss)


def by_label(name: str, labels: Labels, exposures: Exposures, found: Contributions) -> pd.DataFrame:
    """The contributions summed by the performing loans' `labels`, for those that any has."""
    codes, count = labels.codes, len(labels.names)
    measures = (found.expected, found.es, found.var)
    columns = [np.broadcast_to(1.0, len(codes)), exposures.amount, *(each.value for each in measures)]
    matrices = _by_kind(codes, count, found.kind, len(found.es.relative), columns)
    loans, exposure, expected, es, var = (matrix.sum(axis=1) for matrix in matrices)

    def errors(rows: slice) -> NDArray:
        of_expected, of_es, of_var = (
            matrix[rows] @ each.relative for matrix, each in zip(matrices[2:], measures, strict=True)
        )
        return np.linalg.norm([of_expected, of_es, of_var, of_var - of_expected], axis=2)

    expected_se, es_se, var_se, capital_se = np.hstack([errors(rows) for rows in chunks(count)])
    table = {
        "loans": loans.astype(int),
        "exposure": exposure,
        "expected_loss": expected,
        "expected_loss_se": expected_se,
        "es": es,
        "es_se": es_se,
        "var": var,
        "var_se": var_se,
        "capital": var - expected,
        "capital_se": capital_se,
    }
    return pd.DataFrame(table, pd.Index(labels.names, name=name))[loans > 0]


def _by_kind(label: NDArray, labels: int, kind: NDArray, kinds: int, columns: list[NDArray]) -> list[Any]:
    """Each column's sums as a [label, kind] matrix, which is sparse if there are many labels."""
    if labels * kinds > _MOST_DENSE:
        return [
            sparse.coo_array((np.array(each), (label, kind)), (labels, kinds)).tocsr() for each in columns
        ]

    def of_chunk(loans: slice) -> NDArray:
        pair = label[loans].astype(np.intp) * kinds + kind[loans]
        return np.array([np.bincount(pair, each[loans], labels * kinds) for each in columns])

    return list(sum(over(of_chunk, chunks(len(label))), np.zeros(())).reshape(len(columns), labels, kinds))
