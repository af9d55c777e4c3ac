"""The columns of a book that are read only when a job asks: how its loans repay, and what secures them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_between, check_choice, listing
from jaxcredit.tables.book_sectors import ASSET_CORRELATION, Sectors, sector_columns
from jaxcredit.tables.provision_rules import ProvisionRules
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Column, Number
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.reading.units import how_to_give_unit
from jaxcredit.warning import CodedWarning

REPAYMENTS = ("bullet", "linear", "annuity")
COUPON = Number("coupon", unit="fraction", blank=True, signed=True, stand_in=0.05)
COUPONS_PER_YEAR = Number("coupons_per_year", blank=True, most=12, remedy="Give a whole number from 1 to 12.")

_OTHER_NAMES = {"interest_only": "bullet", "straight_line": "linear", "level_payment": "annuity"}
_LOWEST_RATE, _HIGHEST_RATE, _HIGH_RATE = -0.1, 20, 0.5
_RATE = Number("interest_rate", unit="fraction", blank=True, signed=True, compared=True)
PREPAYMENT = Number("prepayment", unit="fraction", blank=True, most=1)
_VALUE = Number("collateral_value", unit="money", blank=True, most=1e100)
_VALUE_BY_SHORT_NAME = Number("collateral", unit="money", blank=True, most=1e100)
_HAIRCUT = Number("haircut", unit="fraction", blank=True, most=1)
_SCHEDULE_COLUMNS = (Column("repayment"), _RATE, PREPAYMENT)
_COLLATERAL_COLUMNS = (_VALUE, _VALUE_BY_SHORT_NAME, _HAIRCUT)

LIFE = Number("life", unit="years", blank=True, most=100, compared=True, remedy="Give it in years.")
EFFECTIVE_RATE = Number("effective_rate", unit="fraction", blank=True, signed=True)
ORIGINATION_PD = Number("origination_pd", unit="fraction", blank=True, most=1, small=True)
DAYS_PAST_DUE = Number("days_past_due", blank=True)
_PROVISION_COLUMNS = (
    *(LIFE, EFFECTIVE_RATE, ORIGINATION_PD, DAYS_PAST_DUE),
    *map(Column, ("origination_rating", "stage", "cancellable")),
)


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class Schedule:
    """Lets exposures run off, by the book's columns `repayment`, `interest_rate` and `prepayment`.

    Attributes:
        repayment: For loans without their own: "bullet", "linear" or "annuity".
        prepayment: For loans without their own, the share of the balance that is repaid early in a year.
    """

    repayment: str = "bullet"
    prepayment: float = 0.0

    def __post_init__(self) -> None:
        check_choice("repayment", self.repayment, REPAYMENTS)
        check_between("prepayment", self.prepayment, 0, 1, ends=True)


@plain_numbers
@dataclass(frozen=True)
class Collateral:
    """Takes the LGD of a secured loan from the book's columns `collateral_value` and `haircut`.

    It is max(floor, 1 − (1 − haircut) × collateral value × index / balance). A loan whose collateral value is
    empty or 0 is unsecured, and keeps its usual LGD.

    Attributes:
        series: The macro series whose index, 1 today, the collateral's price follows. None holds it level.
        haircut: For loans without their own, the share of the collateral's value that a forced sale loses.
        floor: The least LGD of a secured loan, as a fraction.
    """

    series: str | None = None
    haircut: float = 0.0
    floor: float = 0.0

    def __post_init__(self) -> None:
        if self.series is not None and not (isinstance(self.series, str) and self.series.strip()):
            raise InputError(f'collateral is {self.series!r}. Name a macro series, such as "house_prices".')
        check_between("haircut", self.haircut, 0, 1, ends=True)
        check_between("floor", self.floor, 0, 1, ends=True)


@dataclass(frozen=True, eq=False)
class Valuation:
    """Values each loan at the horizon on the curve of its rating then, so that a downgrade is a loss too.

    The book has `rating`, `maturity` and `coupon`, and optionally `coupons_per_year`. Its `exposure` is the
    face value.

    Attributes:
        curves: A file or a frame of zero rates, as fractions that compound yearly. It has the columns
            `rating`, `years` and `rate`; or `years` and one for each rating; or `rating` and one for each
            term. For percentages, give `jc.Source(curves, units={"rate": "percent"})`.
        kind: "forward" if the terms count from the horizon, or "spot" if they count from today.
    """

    curves: Any
    kind: str = "forward"

    def __post_init__(self) -> None:
        check_choice("The kind of curves", self.kind, ("forward", "spot"))


class TermOptions(NamedTuple):
    """What a job asks of a book beyond its usual columns. With `own_lgds`, every loan must have an LGD."""

    schedule: Schedule | None = None
    collateral: Collateral | None = None
    provision: ProvisionRules | None = None
    own_lgds: bool = False
    sectors: Sectors | None = None
    own_correlations: bool = False
    valuation: Valuation | None = None
    short: Sequence[str] = ()

    def check(self) -> None:
        """Refuse arguments of the wrong type."""
        kinds = {"schedule": Schedule, "collateral": Collateral, "sectors": Sectors, "valuation": Valuation}
        for name, kind in kinds.items():
            if not isinstance(given := getattr(self, name), kind | None):
                raise InputError(f"{name} is a {type(given).__name__}. Give a jc.{kind.__name__}.")

    def columns(self, mapped: Iterable[str]) -> tuple[str | Column, ...]:
        """Those to read; and any that is `mapped`, since one job serves commands that ask for others."""
        named, found = set(map(plain_name, mapped)), []
        for is_asked, columns in zip(
            self, (_SCHEDULE_COLUMNS, _COLLATERAL_COLUMNS, _PROVISION_COLUMNS), strict=False
        ):
            found += [each for each in columns if is_asked or plain_name(each.name) in named]
        found += [
            each for each in (COUPON, COUPONS_PER_YEAR) if self.valuation or plain_name(each.name) in named
        ]
        if self.own_correlations or plain_name(ASSET_CORRELATION.name) in named:
            found.append(ASSET_CORRELATION)
        return (*sector_columns(self.sectors), *found)


class LoanTerms(NamedTuple):
    """Each is an array by row of the book, or one number for all.

    Attributes:
        commitment: The part of the exposure that is not yet drawn.
        repayment: A place in `REPAYMENTS`.
        rate: The yearly interest rate; NaN where the book gives none.
        prepayment: The share of the balance that is repaid early in a year.
        collateral: Its value after the haircut; NaN for an unsecured loan.
    """

    commitment: NDArray = np.zeros(())
    repayment: NDArray = np.zeros((), np.int8)
    rate: NDArray = np.full((), np.nan)
    prepayment: NDArray = np.zeros(())
    collateral: NDArray = np.full((), np.nan)

    def of(self, rows: NDArray | slice) -> "LoanTerms":
        """Those of some rows."""
        return LoanTerms(*(column[rows] if column.ndim else column for column in self))


def read_terms(
    table: Table, asked: TermOptions, commitment: NDArray | float, years: NDArray | None, performing: NDArray
) -> LoanTerms:
    """The columns that are asked for, checked against the `years` that each loan has left."""
    if not any(asked):
        return LoanTerms()
    terms = LoanTerms(np.asarray(commitment))
    if asked.schedule:
        terms = terms._replace(
            repayment=_repayments(table, asked.schedule.repayment),
            rate=read_rates(table, _RATE),
            prepayment=filled(table.optional(PREPAYMENT), asked.schedule.prepayment),
        )
        _check_schedules(table, terms, years, performing)
    if asked.collateral:
        terms = terms._replace(collateral=_collateral(table, asked.collateral.haircut))
    return terms


def filled(values: NDArray | None, usual: NDArray | float) -> NDArray:
    """A column with `usual` in its empty cells; or `usual` itself, if the column is absent."""
    if values is None:
        return np.asarray(usual, float)
    return np.where(empty, usual, values) if (empty := np.isnan(values)).any() else values


def read_rates(table: Table, column: Number) -> NDArray:
    """Yearly rates of interest. One of 100% or more is taken for a percentage, unless its unit is stated."""
    if (rates := table.optional(column)) is None:
        return np.full((), np.nan)
    name, place = column.name, table.find(column.name)
    if place in table.in_percent or place in table.units:
        remedy = f"Give a yearly rate from {_LOWEST_RATE:.0%} to {_HIGHEST_RATE:.0%}."
        table.refuse((rates < _LOWEST_RATE) | (rates > _HIGHEST_RATE), name, "is out of range", remedy)
        return rates
    option = how_to_give_unit(table.heading(name), "percent")
    remedy = f"Write it as a fraction: 6% is 0.06. If the column is in percent, give {option}."
    table.refuse((rates >= 1) | (rates < _LOWEST_RATE), name, "looks like a percentage", remedy)
    if np.sum(rates > _HIGH_RATE) > np.sum(rates > 0) / 2:
        text = (
            f"Most of {table.heading(name)!r} is over {_HIGH_RATE:.0%} a year. If it is in percent, give "
            f"{option}. If not, give the unit fraction."
        )
        table.warn(CodedWarning("rates_look_like_percent", text, headline=True))
    return rates


def refuse_empty(table: Table, bad: NDArray, column: str, reason: str, remedy: str) -> None:
    """Raise if a `bad` row lacks a column, whether its cell is empty or the whole column is absent."""
    if table.has(column):
        table.refuse(bad, column, f"is missing, {reason}", remedy)
    elif bad.any():
        others = int(bad.sum()) - 1
        more = f" ({others:,} more {'row is' if others == 1 else 'rows are'} like it)" if others else ""
        place = f"{table.name}, {table.row(int(bad.argmax()))}"
        raise table.fault(
            bad, column, f"{place}: the book has no column {column!r}, {reason}{more}. {remedy}"
        )


def maturity_column(table: Table) -> str:
    """Our name for the column that holds a book's maturities, or would."""
    return "maturity_date" if table.has("maturity_date") and not table.has("maturity") else "maturity"


def _repayments(table: Table, usual: str) -> NDArray:
    if not table.has("repayment"):
        return np.array(REPAYMENTS.index(usual), np.int8)
    codes, names = table.labels("repayment", keep=())
    spellings = {name: name for name in REPAYMENTS} | _OTHER_NAMES
    known = {plain_name(spelling): REPAYMENTS.index(name) for spelling, name in spellings.items()}
    places = np.array([known.get(plain_name(name or usual), -1) for name in names], np.int8)[codes]
    table.refuse(places < 0, "repayment", "is not a way to repay", f"Use one of: {listing(REPAYMENTS)}.")
    return places


def _check_schedules(table: Table, terms: LoanTerms, years: NDArray | None, performing: NDArray) -> None:
    is_annuity = performing & (terms.repayment == REPAYMENTS.index("annuity"))
    remedy = 'Give its yearly rate, or make its repayment "linear".'
    refuse_empty(table, is_annuity & np.isnan(terms.rate), _RATE.name, "but the loan is an annuity", remedy)
    repays = performing & (terms.repayment != REPAYMENTS.index("bullet"))
    endless = repays if years is None else repays & np.isnan(years)
    remedy = 'Give the years that it has left, or make its repayment "bullet".'
    refuse_empty(table, endless, maturity_column(table), "but the loan is repaid over time", remedy)


def _collateral(table: Table, usual_haircut: float) -> NDArray:
    column = next((each for each in (_VALUE, _VALUE_BY_SHORT_NAME) if table.has(each.name)), None)
    if column is None:
        raise table.missing_column(_VALUE.name, ", which an LGD from collateral needs")
    values = table.read(column)
    if zeros := np.count_nonzero(values == 0):
        heading = table.heading(column.name)
        audit.note(table.name, f"{heading!r} is 0 in {zeros:,} of the rows, which are taken as unsecured.")
    return np.where(values > 0, values, np.nan) * (1 - filled(table.optional(_HAIRCUT), usual_haircut))
