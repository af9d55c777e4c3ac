"""The loans' repayment schedules and collateral, as the kernels take them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels.schedule import Schedules
from jaxcredit.portfolio.exposures import Selection
from jaxcredit.portfolio.horizon import whole_months
from jaxcredit.tables.book import Book

if TYPE_CHECKING:
    from jaxcredit.portfolio.inputs import LossInputs


class Secured(NamedTuple):
    """The collateral of some loans.

    Attributes:
        value: [loan] Its value today, after the haircut. NaN for an unsecured loan.
        floor: The least LGD of a secured loan.
        index: [month] The price of collateral, which is 1 today.
    """

    value: NDArray
    floor: float
    index: NDArray  # type: ignore[assignment]


def schedules_of(book: Book, rows: Selection) -> Schedules:
    """The schedules of some rows. Where the job has none, they are bullets with no prepayment."""
    terms, balance = book.terms.of(rows), book.exposure[rows]
    if terms.commitment.ndim:
        balance = balance - terms.commitment
    months = np.array(np.inf) if book.maturity is None else whole_months(book.maturity[rows])
    rate = np.nan_to_num(terms.rate)
    return Schedules(balance, terms.commitment, months, terms.repayment, rate, terms.prepayment)


def loan_collateral(inputs: "LossInputs", rows: Selection, months: int) -> Secured | None:
    """The collateral of some rows, with its price over so many months; None unless the job uses it."""
    collateral = inputs.book.asked.collateral
    if collateral is None:
        return None
    index = inputs.collateral_prices(months).values
    return Secured(inputs.book.terms.collateral[rows], collateral.floor, index)


def todays_lgds(book: Book, rows: Selection) -> NDArray | None:
    """What the book says of some rows' LGDs today: by collateral if the job uses it, or else their own."""
    own, collateral = None if book.lgd is None else book.lgd[rows], book.asked.collateral
    if collateral is None:
        return own
    exposure = book.exposure[rows]
    secured = np.maximum(
        collateral.floor, 1 - book.terms.collateral[rows] / np.where(exposure > 0, exposure, 1)
    )
    return secured if own is None else np.where(np.isnan(secured), own, secured)
