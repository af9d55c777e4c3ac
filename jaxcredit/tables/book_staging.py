"""The columns of a book that a provision reads: what stages a loan, and how its losses are discounted."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.book_maturities import warn_of_months
from jaxcredit.tables.book_terms import (
    DAYS_PAST_DUE,
    EFFECTIVE_RATE,
    LIFE,
    ORIGINATION_PD,
    filled,
    maturity_column,
    read_rates,
    refuse_empty,
)
from jaxcredit.tables.provision_rules import STAGES, Overlay, ProvisionRules
from jaxcredit.tables.reading.conditions import parse_conditions
from jaxcredit.tables.reading.reader import open_table
from jaxcredit.tables.reading.selection import select_rows
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.reading.units import size_of
from jaxcredit.warning import CodedWarning

_STAGE = re.compile(r"(?i)(?:stage|stufe|s)?[ _-]?0?([123])")
_TRUTHS = dict.fromkeys(("yes", "y", "true", "t", "1"), 1) | dict.fromkeys(
    ("no", "n", "false", "f", "0", ""), 0
)


class Arrears(NamedTuple):
    """What a book says of each loan's standing. Each is an array by row, or one number for all.

    Attributes:
        stage: The stage that it gives, or 0.
        days: The days past due, or NaN.
    """

    stage: NDArray
    days: NDArray

    def is_impaired(self, rules: ProvisionRules) -> NDArray:
        """Whether either puts the loan in stage 3."""
        return (self.stage == 3) | ((self.stage == 0) & (self.days > rules.stage_3_days))

    def months_in_default(self, given: NDArray | None, rules: ProvisionRules) -> NDArray | None:
        """Where the book gives none, the months since a loan was so far past due as to be in default."""
        overdue = self.days > rules.stage_3_days
        if not overdue.any():
            return given
        months = np.where(overdue, (self.days - rules.stage_3_days) / size_of("months"), np.nan)
        return months if given is None else np.where(given > 0, given, months)


class Originations(NamedTuple):
    """The loans' PDs when they were made. Each is an array by row, or one number for all.

    Attributes:
        pd: The PD, or NaN.
        rating: For a loan without one, its rating's place among the history's or the curves'; or −1.
    """

    pd: NDArray
    rating: NDArray


class Selected(NamedTuple):
    """The `rows` that an `overlay` selects, if they are in one of the `stages`."""

    overlay: Overlay
    rows: NDArray[np.bool_]
    stages: tuple[int, ...]


class Staging(NamedTuple):
    """All that a provision reads beyond a schedule. Arrays are by row, or one number for all.

    Attributes:
        arrears: The given stages and the days past due.
        originations: The PDs at origination.
        effective_rate: The yearly rate at which losses are discounted.
        overlays: The loans of each overlay, in the order in which they apply.
    """

    arrears: Arrears
    originations: Originations
    effective_rate: NDArray
    overlays: list[Selected]


RatingLookUp = Callable[[NDArray[np.bool_]], Originations]
"""From which rows need one, to what the column `origination_rating` gives them."""


def read_arrears(table: Table) -> Arrears:
    """The columns `stage` and `days_past_due`."""
    stages = np.zeros((), np.int8)
    if table.has("stage"):
        codes, names = table.labels("stage", keep=())
        matches = [_STAGE.fullmatch(name or "") for name in names]
        known = [int(match[1]) if match else -bool(name) for name, match in zip(names, matches, strict=True)]
        stages = np.array(known, np.int8)[codes]
        remedy = (
            "Give 1, 2 or 3, or empty the cell to have it worked out. Loans that were bought credit-impaired "
            "are not covered: leave them out with where. If the column means something else, drop it."
        )
        table.refuse(stages < 0, "stage", "is not a stage", remedy)
    return Arrears(stages, filled(table.optional(DAYS_PAST_DUE), np.nan).astype(np.float32))


def read_lives(table: Table, maturity: NDArray | None, performing: NDArray) -> NDArray:
    """Each loan's `life` in years, or else its maturity."""
    if (given := table.optional(LIFE)) is not None:
        warn_of_months(table, LIFE, given, "lives")
    lives = filled(given, np.nan if maturity is None else maturity)
    column = LIFE.name if table.has(LIFE.name) and maturity is None else maturity_column(table)
    remedy = "Give each loan a 'maturity'; or if it has none, as a card does not, a 'life' in years."
    refuse_empty(table, performing & np.isnan(lives), column, "so the loan has no life", remedy)
    if (ended := performing & (lives == 0)).any():
        text = (
            f"{ended.sum():,} of the performing loans have no time left, first in "
            f"{table.row(int(ended.argmax()))}, so their ECL is 0. If they are owed, give them a 'life'."
        )
        table.warn(CodedWarning("no_life_left", text, headline=True))
    return np.broadcast_to(lives, len(table))


def committed(table: Table, undrawn: NDArray | None, rules: ProvisionRules) -> NDArray | None:
    """The undrawn amounts that count. CECL leaves out those that the lender can cancel."""
    if undrawn is None or not (rules.is_cecl and table.has("cancellable")):
        return undrawn
    codes, names = table.labels("cancellable", keep=())
    is_cancellable = np.array([_TRUTHS.get(name.casefold(), -1) for name in names], np.int8)[codes]
    table.refuse(is_cancellable < 0, "cancellable", "is neither yes nor no", "Give yes or no, or 1 or 0.")
    return np.where(is_cancellable, 0, undrawn)


def read_staging(
    table: Table,
    rules: ProvisionRules,
    arrears: Arrears,
    interest_rate: NDArray,
    performing: NDArray,
    by_rating: RatingLookUp,
) -> Staging:
    """The rest of the columns, and the warnings on all of them."""
    is_open = performing & (arrears.stage == 0)
    originations = _originations(table, is_open, by_rating)
    rates = _effective_rates(table, interest_rate, performing) if rules.discount else np.zeros(())
    _warn_of_given_stages(table, rules, arrears, performing)
    if not rules.is_cecl:
        _warn_of_untested(table, arrears, originations, is_open)
    return Staging(arrears, originations, rates, [_selected(table, each) for each in rules.adjustments])


def _originations(table: Table, is_open: NDArray, by_rating: RatingLookUp) -> Originations:
    found = Originations(filled(table.optional(ORIGINATION_PD), np.nan), np.full((), -1, np.int16))
    if np.sum(found.pd > 0.3) > np.sum(found.pd >= 0) / 2:
        text = "Most PDs at origination are over 30%. If they are in percent, say so with units."
        table.warn(CodedWarning("pds_look_like_percent", text, headline=True))
    needed = is_open & np.isnan(found.pd)
    if table.has("origination_rating") and needed.any():
        rated = by_rating(needed)
        found = Originations(np.where(needed, rated.pd, found.pd), np.where(needed, rated.rating, -1))
    if (bought := is_open & (found.pd == 1)).any():
        text = (
            f"{bought.sum():,} of the performing loans were in default at origination, first in "
            f"{table.row(int(bought.argmax()))}. The rules for loans bought credit-impaired are not covered, "
            "so they are treated as any other. Leave them out with where, or give their stage."
        )
        table.warn(CodedWarning("impaired_at_origination", text, headline=True))
    return found


def _effective_rates(table: Table, interest_rate: NDArray, performing: NDArray) -> NDArray:
    own = read_rates(table, EFFECTIVE_RATE)
    rates = filled(own, interest_rate) if own.ndim else interest_rate
    if (lacking := performing & np.isnan(rates)).any():
        text = (
            f"{lacking.sum():,} of the performing loans have no 'interest_rate' or 'effective_rate', first "
            f"in {table.row(int(lacking.argmax()))}, so their losses are not discounted. Give a rate, or "
            "set discount = false."
        )
        table.warn(CodedWarning("not_discounted", text, headline=True))
    return rates


def _warn_of_given_stages(table: Table, rules: ProvisionRules, arrears: Arrears, performing: NDArray) -> None:
    if (defaulted := ~performing & (arrears.stage > 0) & (arrears.stage < 3)).any():
        text = (
            f"The book puts {defaulted.sum():,} loans that are in default in stage 1 or 2, first in "
            f"{table.row(int(defaulted.argmax()))}. They keep that stage, but are valued as loans in "
            "default. Correct their stage, or what marks them as in default."
        )
        table.warn(CodedWarning("defaulted_outside_stage_3", text, headline=True))
    by_days = 1 + np.int8(arrears.days > rules.stage_2_days) + np.int8(arrears.days > rules.stage_3_days)
    if (lenient := performing & (arrears.stage > 0) & (arrears.stage < by_days)).any():
        text = (
            f"The book gives {lenient.sum():,} loans a lower stage than their days past due would, first in "
            f"{table.row(int(lenient.argmax()))}. Its stage is used."
        )
        table.warn(CodedWarning("stage_below_days_past_due", text))


def _warn_of_untested(table: Table, arrears: Arrears, originations: Originations, is_open: NDArray) -> None:
    untested = is_open & np.isnan(originations.pd) & (originations.rating < 0)
    if not untested.any():
        return
    remedy = "Give a column 'origination_pd' or 'origination_rating'"
    if np.array_equal(untested, is_open) and np.isnan(arrears.days).all() and not arrears.stage.any():
        text = (
            "The book has nothing by which to stage, so every performing loan is in stage 1. "
            f"{remedy}, 'days_past_due' or 'stage'."
        )
        table.warn(CodedWarning("nothing_to_stage_by", text, headline=True))
    else:
        text = (
            f"{untested.sum():,} of the performing loans have no PD at origination, first in "
            f"{table.row(int(untested.argmax()))}, so a rise in their PD cannot move them to stage 2. "
            f"{remedy}."
        )
        table.warn(CodedWarning("no_origination_pd", text, headline=True))


def _selected(table: Table, overlay: Overlay) -> Selected:
    option = f"the overlay {overlay.name!r}"
    conditions = parse_conditions(option, overlay.where)
    on_stage = [each.text for each in conditions if plain_name(each.column) == "stage"]
    on_book = [each.text for each in conditions if each.text not in on_stage]
    stages = np.array(STAGES)
    if on_stage:
        stages = stages[select_rows(open_table({"stage": stages}, "stages", None), option, on_stage)]
        if not len(stages):
            raise InputError(f"No stage meets the conditions of {option}. The stages are 1, 2 and 3.")
    return Selected(overlay, select_rows(table, option, on_book), tuple(stages.tolist()))
