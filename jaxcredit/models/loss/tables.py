"""The labelled tables of a loss result."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.models.loss.attribution import Attribution
from jaxcredit.models.loss.result import DefaultedBook
from jaxcredit.tables.book import Book


def defaulted_book(book: Book, mean_lgd: float) -> DefaultedBook:
    def given(column: NDArray | None, otherwise: Any) -> NDArray:
        if column is None:
            return otherwise
        return np.where(np.isnan(column[book.in_default]), otherwise, column[book.in_default])

    exposure = book.exposure[book.in_default]
    loss = given(book.provision, exposure * given(book.lgd, mean_lgd))
    return DefaultedBook(len(exposure), float(exposure.sum()), float(loss.sum()))


def contributions(book: Book, rows: NDArray, expected: tuple, shortfall: tuple) -> pd.DataFrame:
    columns = np.zeros((4, len(book.exposure)))
    columns[:, rows] = expected[0], shortfall[0], expected[1], shortfall[1]
    figures = dict(zip(("expected_loss", "es", "expected_loss_se", "es_se"), columns, strict=True))
    rating = book.categories["rating"]
    ratings = pd.Categorical.from_codes(np.where(book.in_default, -1, rating.codes), rating.names)
    described = {"exposure": book.exposure, "rating": ratings, "in_default": book.in_default}
    return pd.DataFrame({"id": book.ids.to_pandas()} | figures | described)


def by_label(
    name: str, book: Book, rows: NDArray, expected: Attribution, shortfall: Attribution
) -> pd.DataFrame | None:
    if name not in book.categories:
        return None
    codes, labels = book.categories[name].codes[rows], book.categories[name].names
    table = pd.DataFrame({"loans": np.bincount(codes, minlength=len(labels))}, pd.Index(labels, name=name))
    table["exposure"] = np.bincount(codes, book.exposure[rows], len(labels))
    table["expected_loss"], table["expected_loss_se"] = expected.by_label(codes, len(labels))
    table["es"], table["es_se"] = shortfall.by_label(codes, len(labels))
    return table[table["loans"] > 0]
