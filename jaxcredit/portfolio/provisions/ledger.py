"""One loan's provision, month by month. It takes the formula as written, with no short cut."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit.errors import InputError
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.shapes import padded_size
from jaxcredit.kernels.schedule import exposure_in_month, secured_lgd
from jaxcredit.models.results import Result, Status
from jaxcredit.portfolio.provisions.by_loan import LoanProvisions
from jaxcredit.portfolio.provisions.losses import discount_rates, value_impaired
from jaxcredit.portfolio.provisions.outlook import Loans, Outlook
from jaxcredit.portfolio.schedules import schedules_of
from jaxcredit.tables.book import Book
from jaxcredit.tables.book_terms import REPAYMENTS
from jaxcredit.tables.reading.identifiers import find_ids
from jaxcredit.warning import CodedWarning

_COLUMNS = [
    "month",
    "cumulative_pd",
    "marginal_pd",
    "exposure",
    "lgd",
    "discount_factor",
    "loss",
    "cumulative_loss",
]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoanLedger(Result):
    """How one loan's provision is worked out.

    Attributes:
        status: That of the provision.
        warnings: Those of the provision.
        figures: Its row of the provisions by loan, and then the terms that the calculation used.
        scenarios: By scenario, its `weight`, `ecl_12m` and `ecl_lifetime`.
        months: A row for each `scenario` and `month`. Its `loss` is `marginal_pd` × `exposure` × `lgd` ×
            `discount_factor`. A loan in default has no rows.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    figures: dict[str, Any]
    scenarios: pd.DataFrame
    months: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The main figures.

        Returns:
            Its `figures`, as one column.
        """
        return pd.DataFrame({"value": self.figures})

    def _figures(self) -> dict[str, Any]:
        figures = {name: None if pd.isna(value) else value for name, value in self.figures.items()}
        return {"loan": figures | {"scenarios": self.scenarios.to_dict("index"), "by_month": self.months}}


def row_of(book: Book, wanted: object) -> int:
    """The row of the loan with this id; or in a book without ids, with this number."""
    rows, _ = find_ids(book.ids, [str(wanted).strip()])
    if len(rows) > 1:
        raise InputError(
            f"{len(rows):,} loans have the id {str(wanted)!r}. Choose one of them with a condition, as in "
            "--where 'exposure = 1000'."
        )
    if not len(rows):
        raise InputError(
            f"The book has no loan with the id {str(wanted)!r}. Its first is {str(book.ids[0].as_py())!r}. A "
            "book without ids goes by the numbers of its rows."
        )
    return int(rows[0])


@double_precision
def loan_ledger(
    whole: Result,
    loans: LoanProvisions,
    outlooks: Mapping[str, Outlook],
    weights: Mapping[str, float],
    row: int,
) -> LoanLedger:
    """That of a row of the book, in the `whole` provision."""
    book = loans.book
    (figures,) = loans.take(np.array([row])).to_dict("records")
    if book.in_default[row]:
        is_row = np.arange(len(loans)) == row
        totals = [[value_impaired(outlook, is_row).by_loan[0]] * 2 for outlook in outlooks.values()]
        months = pd.DataFrame(columns=["scenario", *_COLUMNS])
    else:
        place = int(np.count_nonzero(~book.in_default[:row]))
        loan = Loans(np.array([row]), np.array([place]))
        tables = {name: _months(outlook, loan) for name, outlook in outlooks.items()}
        totals = [[table["loss"][:12].sum(), table["loss"].sum()] for table in tables.values()]
        months = pd.concat(tables, names=["scenario"]).reset_index(level=0).reset_index(drop=True)
    scenarios = pd.DataFrame(totals, pd.Index(list(outlooks), name="scenario"), ["ecl_12m", "ecl_lifetime"])
    scenarios.insert(0, "weight", [weights.get(name, 0.0) for name in outlooks])
    return LoanLedger(
        status=whole.status,
        warnings=whole.warnings,
        figures=figures | _terms(book, row),
        scenarios=scenarios,
        months=months,
    )


def _terms(book: Book, row: int) -> dict[str, Any]:
    assert book.staging is not None
    rows, size = np.array([row]), len(book.exposure)
    known = {
        "days_past_due": book.staging.arrears.days,
        "months_in_default": book.months_in_default if book.in_default[row] else None,
        "collateral_after_haircut": book.terms.collateral,
    }
    found = {
        name: np.broadcast_to(each, size)[row].item() for name, each in known.items() if each is not None
    }
    found = {name: value for name, value in found.items() if not np.isnan(value)}
    if book.in_default[row]:
        return found
    schedule = {name: np.asarray(value).item() for name, value in schedules_of(book, rows)._asdict().items()}
    return found | {
        "balance": schedule["balance"],
        "commitment": schedule["commitment"],
        "months": int(schedule["months"]),
        "repayment": REPAYMENTS[schedule["repayment"]],
        "interest_rate": book.terms.of(rows).rate.item(),
        "prepayment": schedule["prepayment"],
        "effective_rate": np.asarray(discount_rates(book, rows)).item(),
    }


def _months(outlook: Outlook, loan: Loans) -> pd.DataFrame:
    book, schedule = outlook.book, schedules_of(outlook.book, loan.rows)
    life = int(schedule.months[0])
    month = np.arange(1, life + 1)
    padded = np.arange(1.0, padded_size(life, 512) + 1)  # so that most loans share one compiled program
    by_regime = outlook.pds_by(outlook.points(loan), np.arange(life + 1))
    marginal, lgds = np.diff(by_regime, axis=1), outlook.mean_lgds(loan.rows)
    chance = marginal.sum(axis=0)
    lgd = np.divide(np.sum(marginal * lgds, axis=0), chance, np.full(life, lgds[0, 0]), where=chance > 0)
    value = book.terms.of(loan.rows).collateral
    if book.asked.collateral and not np.isnan(value).any():
        cover = value * outlook.prices.take(np.arange(len(padded)), mode="clip")
        lgd = np.asarray(secured_lgd(schedule, padded, cover, book.asked.collateral.floor))[:life]
    exposure = np.asarray(exposure_in_month(schedule, padded))[:life]
    discount = (1 + discount_rates(book, loan.rows) / 12) ** -month.astype(float)
    loss = chance * exposure * lgd * discount
    columns = [month, by_regime.sum(axis=0)[1:], chance, exposure, lgd, discount, loss, np.cumsum(loss)]
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))
