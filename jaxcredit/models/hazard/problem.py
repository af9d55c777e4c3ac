"""Loan records and macro series, read and checked before anything is fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcredit.errors import InputError
from jaxcredit.models.frailty.state import Data, Factors
from jaxcredit.models.hazard.design import Design
from jaxcredit.models.hazard.forecast import loan_hazards
from jaxcredit.models.hazard.settings import HazardSettings
from jaxcredit.models.hazard.terms import build_design, term_warnings
from jaxcredit.models.hazard.validation import first_held_out
from jaxcredit.tables.covariate_terms import possible_columns
from jaxcredit.tables.drivers import read_drivers
from jaxcredit.tables.history import History, excluding
from jaxcredit.tables.loan_covariates import is_age
from jaxcredit.tables.loan_records import LoanRecords, open_new_loans, open_records, read_records
from jaxcredit.tables.loan_spells import DEFAULT, PREPAID
from jaxcredit.tables.macro import read_macro
from jaxcredit.tables.reading.periods import month_after
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.warning import CodedWarning

_FEWEST_PERIODS, _SHORT_HISTORY_YEARS = 3, 10
_FEWEST_PREPAYMENTS = 5


class HazardProblem(NamedTuple):
    """Data that have passed every check, and are ready to fit.

    Attributes:
        model: The options.
        design: The rows, and their terms.
        data: The defaults by period, as a frailty model's one cell; and any macro series.
        prepayments: The same counts of prepayments, if that hazard is to be fitted.
        loans: The number of loans.
        held_out: For validation, the place of the first period that is forecast.
        warnings: Those about the data.
    """

    model: HazardSettings
    design: Design
    data: Data
    prepayments: History | None
    loans: int
    held_out: int | None
    warnings: list[CodedWarning]

    def loss_inputs(self) -> "HazardProblem":
        """What a job can check before the fit, which is the `data`."""
        return self


def prepare_hazard(
    model: HazardSettings,
    table: TableLike,
    columns: Columns,
    drop: Sequence[str],
    macro_table: TableLike = None,
    macro_columns: Columns = None,
    macro_drop: Sequence[str] = (),
) -> HazardProblem:
    """Read the tables and make every check, without fitting.

    Args:
        model: The options.
        table: The loan records.
        columns: A map from jaxcredit's names of columns to yours.
        drop: Your columns to ignore.
        macro_table: The macro series, if there are any.
        macro_columns: As `columns`, for the macro table.
        macro_drop: As `drop`, for the macro table.

    Returns:
        The problem, for `estimate_hazard`.
    """
    opened = open_records(table, model.covariates, columns, drop)
    others, needs_age = possible_columns(model.covariates), any(map(is_age, model.covariates))
    records = read_records(opened, model.outcomes, model.period_length, others, needs_age)
    warnings, name = records.table.warnings, records.table.name
    history = excluding(_until(records.history(), model.as_of, name), model.exclude, warnings)
    data = _with_macro(model, history, macro_table, macro_columns, macro_drop, warnings)
    records = records.within(data.history)
    _check_history(data.history, name, has_factors=not model.static or data.macro is not None)
    warnings += _short_history(data.history, model)

    prepayments = _prepayments(records, data.history, warnings) if model.prepayment else None
    design = build_design(records, model, data)
    warnings += term_warnings(design, records, model, [DEFAULT, PREPAID] if prepayments else [DEFAULT])
    held_out = first_held_out(data.history, model.holdout_from, name) if model.validate else None
    return HazardProblem(model, design, data, prepayments, records.loans, held_out, list(warnings))


def check_new_loans(problem: HazardProblem, table: TableLike, columns: Columns, drop: Sequence[str]) -> None:
    """Read loans that the fit is to forecast, and add their warnings to the problem's."""
    terms = problem.design.terms
    loans = open_new_loans(table, terms.encoding.names, columns, drop)
    loan_hazards(terms, [], loans, problem.data.history.timeline)
    problem.warnings.extend(loans.warnings)


def _until(history: History, as_of: str | None, name: str) -> History:
    """Up to the last period that has ended by then. After the records' end, nobody is at risk."""
    if as_of is None:
        return history
    timeline = history.timeline
    size = month_after(as_of, timeline) // timeline.months - timeline.first
    if not history.is_observed[:size].any():
        raise InputError(
            f"{name}: no period of {timeline.span} has ended by as_of, {as_of}. Give a later one."
        )
    later = [(0, max(size - timeline.size, 0)), (0, 0)]
    at_risk, defaults = (np.pad(counts[:size], later) for counts in (history.at_risk, history.defaults))
    return replace(history, timeline=replace(timeline, size=size), at_risk=at_risk, defaults=defaults)


def _with_macro(
    model: HazardSettings,
    history: History,
    table: TableLike,
    columns: Columns,
    drop: Sequence[str],
    warnings: list[CodedWarning],
) -> Data:
    if table is None:
        if asked := [name for name in ("macro_factors", "drivers", "series") if getattr(model, name)]:
            raise InputError(f"{asked[0]} needs a macro table. Give one, or leave it out.")
        return Data(history, None, Factors(0, 0))
    drivers = None
    if model.drivers:
        drivers, history = read_drivers(
            table, history, model.series, model.drivers, model.as_of, columns, drop, warnings, model.exclude
        )
    count = int(not model.drivers) if model.macro_factors is None else model.macro_factors
    macro = read_macro(table, history, model.series, None, columns, drop, warnings) if count else None
    if macro and count > min(len(macro.names), macro.timeline.size - 2):
        raise InputError(
            f"{count} macro factors are more than {len(macro.names)} series over {macro.timeline.size} "
            "periods can support. Ask for no more factors than series, or add series."
        )
    return Data(history, macro, Factors(count, 0), drivers)


def _check_history(history: History, name: str, has_factors: bool) -> None:
    at_risk, defaults, periods = history.at_risk.sum(), history.defaults.sum(), history.is_observed.sum()
    if not 0 < defaults < at_risk:
        raise InputError(
            f"{name}: {'every' if defaults else 'no'} loan defaults in its {at_risk:,.0f} periods at risk, "
            "so there is no PD to estimate. Check which column gives the outcome, and how it is mapped."
        )
    if has_factors and periods < _FEWEST_PERIODS:
        raise InputError(
            f"{name} has loans at risk in only {periods} {'periods' if periods > 1 else 'period'}. A cycle "
            f"needs at least {_FEWEST_PERIODS}, and many more to be reliable: give longer records, or fit "
            "the static model (--static)."
        )


def _short_history(history: History, model: HazardSettings) -> list[CodedWarning]:
    years = history.is_observed.sum() / history.timeline.per_year
    if model.static or years >= _SHORT_HISTORY_YEARS:
        return []
    text = f"The records cover only {years:.3g} years. If they hold no recession, the tail is understated."
    return [CodedWarning("short_history", text, headline=True)]


def _prepayments(records: LoanRecords, defaults: History, warnings: list[CodedWarning]) -> History | None:
    history, used = records.history(PREPAID), defaults.is_observed[:, None]
    history = replace(
        defaults, at_risk=history.at_risk * used, defaults=history.defaults * used, excluded=None
    )
    count = int(history.defaults.sum())
    if _FEWEST_PREPAYMENTS <= count < history.at_risk.sum():
        return history
    if count:
        text = (
            f"With {count:,} prepaid in {history.at_risk.sum():,.0f} periods at risk, no hazard of "
            "prepayment can be fitted. Those loans count as at risk of default until they prepaid."
        )
        warnings.append(CodedWarning("prepayment_not_fitted", text))
    return None
