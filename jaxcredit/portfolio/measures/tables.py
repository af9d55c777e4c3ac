"""The contributions as labelled tables."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from jaxcredit.portfolio.chunks import chunks, over
from jaxcredit.portfolio.exposures import Exposures
from jaxcredit.portfolio.measures.contributions import Contribution, Contributions
from jaxcredit.tables.book import Book
from jaxcredit.tables.reading.labels import Labels

_MOST_DENSE = 2**16  # pairs of a label and a kind


def by_loan(book: Book, exposures: Exposures, found: Contributions, defaulted_loss: NDArray) -> pd.DataFrame:
    """A row for each row of the book, with the index of the pandas frame that it came from, if any."""

    def for_every_row(values: NDArray, rows: NDArray | slice = exposures.rows) -> NDArray:
        if len(values) == len(book.exposure):
            return values
        column = np.zeros(len(book.exposure))
        column[rows] = values
        return column

    def errors(contribution: Contribution) -> NDArray:
        se = np.zeros(len(exposures))
        if (relative := np.linalg.norm(contribution.relative, axis=1)).any():
            for chunk in chunks(len(se)):
                np.multiply(relative[found.kind[chunk]], contribution.value[chunk], out=se[chunk])
        return for_every_row(se)

    rating = book.categories["rating"]
    columns = {
        "id": book.ids.to_pandas(),
        "expected_loss": for_every_row(found.expected.value),
        "es": for_every_row(found.es.value),
        "expected_loss_se": errors(found.expected),
        "es_se": errors(found.es),
        "exposure": book.exposure.copy(),
        "rating": pd.Categorical.from_codes(np.where(book.in_default, -1, rating.codes), rating.names),
        "in_default": book.in_default.copy(),
        "defaulted_loss": for_every_row(defaulted_loss, book.in_default),
        "var": for_every_row(found.var.value),
        "var_se": errors(found.var),
        "capital": for_every_row(found.var.value - found.expected.value),
        "es_per_pd": for_every_row(found.es_per_pd),
    }
    for name, labels in book.groups.items():
        if name not in columns:
            columns[name] = pd.Categorical.from_codes(labels.codes, labels.names)
    table = pd.DataFrame(columns, copy=False)
    if book.index is not None:
        table.index = book.index
    return table


def by_label(name: str, labels: Labels, exposures: Exposures, found: Contributions) -> pd.DataFrame:
    """The contributions summed by a column of the book, for the labels that have performing loans."""
    codes, count = labels.codes[exposures.rows], len(labels.names)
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
