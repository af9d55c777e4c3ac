"""The loans' provisions summed by stage, by reason and by group, and set beside the book's own."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.portfolio.chunks import chunks, over
from jaxcredit.portfolio.provisions.by_loan import LoanProvisions
from jaxcredit.portfolio.provisions.staging import reason_texts
from jaxcredit.tables.provision_rules import STAGES
from jaxcredit.tables.reading.labels import Labels

IN_DEFAULT = "(in default)"

_CHUNK = 2**18


def by_stage(loans: LoanProvisions) -> pd.DataFrame:
    """A row for each stage, whether or not it has loans."""
    names = ("model_ecl", "ecl_12m", "ecl_lifetime", "ecl_undrawn")
    columns = {"exposure": loans.book.exposure, "ecl": loans.ecl} | {name: loans[name] for name in names}
    table = _summed(lambda rows: loans.stage[rows] - 1, len(STAGES), columns)
    return _with_coverage(table.set_axis(pd.Index(STAGES, name="stage")))


def by_reason(loans: LoanProvisions) -> pd.DataFrame:
    """A row for each stage and reason that has loans."""
    reasons = reason_texts(loans.rules)
    index = pd.MultiIndex.from_product([STAGES, reasons], names=["stage", "reason"])

    def codes(rows: slice) -> NDArray:
        return (loans.stage[rows].astype(int) - 1) * len(reasons) + loans.reason[rows]

    table = _summed(codes, len(index), {"exposure": loans.book.exposure, "ecl": loans.ecl}).set_axis(index)
    return _with_coverage(table[table["loans"] > 0])


def by_group(loans: LoanProvisions) -> dict[str, pd.DataFrame]:
    """A table by rating, by industry and by each of the user's groups, where the book has them."""
    book, found = loans.book, {}
    for name, labels in (book.categories | book.groups).items():
        if labels.names != ("",):
            found[name] = _by_label(
                loans, name, labels, is_placed=name == "rating" and name not in book.groups
            )
    return found


def beside_book(loans: LoanProvisions) -> pd.DataFrame | None:
    """By stage, the loans for which the book has a `provision` of its own; None if it has none."""
    own = loans.book.provision
    if own is None:
        return None
    columns = {"exposure": loans.book.exposure, "book_provision": own, "ecl": loans.ecl}
    table = _summed(
        lambda rows: np.where(np.isnan(own[rows]), 0, loans.stage[rows]), 1 + len(STAGES), columns
    )
    table = table.iloc[1:].rename_axis("stage")
    return table.assign(difference=table["ecl"] - table["book_provision"])


def _by_label(loans: LoanProvisions, name: str, labels: Labels, is_placed: bool) -> pd.DataFrame:
    """Ratings that were placed among a model's mean nothing for a loan in default."""
    book, names = loans.book, [*labels.names, IN_DEFAULT]

    def codes(rows: slice) -> NDArray:
        label = np.where(book.in_default[rows] & is_placed, len(labels.names), labels.codes[rows].astype(int))
        return label * len(STAGES) + loans.stage[rows] - 1

    sums = _summed(codes, len(names) * len(STAGES), {"exposure": book.exposure, "ecl": loans.ecl})
    by_stage = {column: sums[column].to_numpy().reshape(len(names), -1) for column in sums}
    table = pd.DataFrame(
        {column: each.sum(axis=1) for column, each in by_stage.items()}, pd.Index(names, name=name)
    )
    staged = {
        f"{column}_stage_{stage}": by_stage[column][:, stage - 1]
        for column in ("exposure", "ecl")
        for stage in STAGES
    }
    return _with_coverage(table).assign(**staged)[table["loans"] > 0]


def _summed(codes: Callable[[slice], NDArray], count: int, columns: Mapping[str, NDArray]) -> pd.DataFrame:
    """The number of `loans` with each code, and their sums of the columns."""

    def of_chunk(rows: slice) -> NDArray:
        own = codes(rows).astype(np.intp)
        return np.array(
            [np.bincount(own, each, count) for each in (None, *(each[rows] for each in columns.values()))]
        )

    sums = sum(over(of_chunk, chunks(len(columns["exposure"]), _CHUNK)), np.zeros(()))
    return pd.DataFrame(sums.T, columns=["loans", *columns]).astype({"loans": int})


def _with_coverage(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    table.insert(3, "coverage", table["ecl"] / table["exposure"].where(table["exposure"] > 0))
    return table
