"""Each loan's provision, as arrays and as a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.portfolio.exposures import Selection
from jaxcredit.portfolio.provisions.staging import reason_texts
from jaxcredit.tables.book import Book
from jaxcredit.tables.provision_rules import ProvisionRules
from jaxcredit.tables.reading.identifiers import take_rows


@dataclass(frozen=True, eq=False)
class LoanProvisions:
    """An entry for each row of a book. A large book is written in parts, and is never one frame.

    Attributes:
        book: The book.
        rules: The provision's rules.
        stage: The stage, after any overlays.
        reason: A place in `reason_texts`.
        ecl: The provision, after any overlays.
        model_ecl: That before them.
        ecl_12m: The weighted 12-month ECL. For a loan in default, it and the next are its expected loss.
        ecl_lifetime: The weighted lifetime ECL.
        ecl_undrawn: The part of `model_ecl` that is lost on the commitment.
        tested_pd: The weighted PD that staging tests; 1 for a loan in default.
        origination_pd: What it is tested against, or NaN.
    """

    book: Book
    rules: ProvisionRules
    stage: NDArray
    reason: NDArray
    ecl: NDArray
    model_ecl: NDArray
    ecl_12m: NDArray
    ecl_lifetime: NDArray
    ecl_undrawn: NDArray
    tested_pd: NDArray
    origination_pd: NDArray

    def __len__(self) -> int:
        return len(self.ecl)

    def __getitem__(self, column: str) -> NDArray:
        return getattr(self, column)

    def take(self, rows: Selection) -> pd.DataFrame:
        """These rows, with the index of the pandas frame that they came from, if any."""
        book, rating = self.book, self.book.categories["rating"]
        columns = {
            "id": (book.ids[rows] if isinstance(rows, slice) else take_rows(book.ids, rows)).to_pandas(),
            "stage": self.stage[rows].astype(np.int64),
            "stage_reason": pd.Categorical.from_codes(self.reason[rows], reason_texts(self.rules)),
            **{name: self[name][rows] for name in ("ecl", "ecl_12m", "ecl_lifetime", "ecl_undrawn")},
            "ecl_overlay": self.ecl[rows] - self.model_ecl[rows],
            "exposure": book.exposure[rows],
            **{name: self[name][rows] for name in ("tested_pd", "origination_pd")},
            "rating": pd.Categorical.from_codes(
                np.where(book.in_default[rows], -1, rating.codes[rows]), rating.names
            ),
        }
        if book.provision is not None:
            columns["book_provision"] = book.provision[rows]
        for name, labels in book.groups.items():
            if name not in columns:
                columns[name] = pd.Categorical.from_codes(labels.codes[rows], labels.names)
        table = pd.DataFrame(columns)
        if book.index is not None:
            table.index = book.index[rows]
        return table
