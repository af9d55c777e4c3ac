"""One loan's calculation as sentences and tables of text."""

import math

import numpy as np
import pandas as pd

from jaxcredit.portfolio.provisions.ledger import LoanLedger
from jaxcredit.portfolio.provisions.result import ProvisionResult
from jaxcredit.report.numbers import Grid, formatted, percentage
from jaxcredit.report.provision.amounts import FullAmounts, whole
from jaxcredit.report.views import Tables, terminal_tables

FORMULA = "A month's loss is its chance of default × exposure × LGD × discount factor."

_AMOUNTS = {
    "balance": "Balance",
    "commitment": "Expected drawings",
    "exposure": "Exposure",
    "collateral_after_haircut": "Collateral, after its haircut",
}
_COUNTS = {
    "months": "Months of life",
    "days_past_due": "Days past due",
    "months_in_default": "Months in default",
}
_RATES = {
    "interest_rate": "Interest rate",
    "effective_rate": "Discount rate",
    "prepayment": "Prepayment a year",
    "origination_pd": "PD at origination",
    "tested_pd": "PD that is tested",
}
_RESULTS = {
    "ecl_12m": "12-month ECL",
    "ecl_lifetime": "Lifetime ECL",
    "ecl_overlay": "Overlays",
    "ecl": "Provision",
    "book_provision": "Provision in the book",
}


@terminal_tables.register
def _terminal(loan: LoanLedger) -> Tables:
    found = [(lead(loan), terms_grid(loan))]
    if len(loan.scenarios) > 1:
        found.append(("Its ECL is the weighted mean of the scenarios'.", scenarios_grid(loan)))
    for name in loan.scenarios.index[loan.scenarios["weight"] > 0] if len(loan.months) else ():
        found.append((f"Scenario {name}. {FORMULA}", months_grid(loan, name)))
    return found


def worked_example(result: ProvisionResult) -> LoanLedger | None:
    """That of the performing loan with the largest provision, if any has one."""
    loans = result._by_loan
    largest = np.max(loans.ecl, initial=0, where=~loans.book.in_default)
    return (
        result._ledger(int(np.argmax((loans.ecl == largest) & ~loans.book.in_default)))
        if largest > 0
        else None
    )


def lead(loan: LoanLedger) -> str:
    """Its stage, and why."""
    figures = loan.figures
    text = f"Loan {figures['id']} is in stage {figures['stage']}: {figures['stage_reason']}."
    if "months" in figures:
        return text
    return f"{text} It loses its exposure times its LGD, less what any workouts release."


def terms_grid(loan: LoanLedger) -> Grid:
    """What went into it, and what came out."""
    figures = loan.figures
    rows = [["Repayment", figures["repayment"]]] if "repayment" in figures else []
    show = _money(loan)
    for labels, form in ((_AMOUNTS, show), (_COUNTS, whole), (_RATES, percentage), (_RESULTS, show)):
        known = (key for key in labels if math.isfinite(figures.get(key, math.nan)))
        rows += [[labels[key], form(figures[key])] for key in known]
    return Grid(
        ["Figure", "Value"], rows, strong=[at for at, row in enumerate(rows) if row[0] == "Provision"]
    )


def scenarios_grid(loan: LoanLedger) -> Grid:
    """Its ECL under each scenario."""
    show = _money(loan)
    rows = [
        [str(name), formatted("{:.1%}", weight), show(in_year), show(in_life)]
        for name, weight, in_year, in_life in loan.scenarios.itertuples()
    ]
    return Grid(["Scenario", "Weight", "12-month ECL", "Lifetime ECL"], rows)


def months_grid(loan: LoanLedger, scenario: str, *, brief: bool = False) -> Grid:
    """Its months under one scenario. If `brief`, those after the first year are summed by year."""
    months, show = loan.months[loan.months["scenario"] == scenario], _money(loan)
    rows = [
        [
            str(row.month),
            *(formatted("{:.4%}", each) for each in (row.cumulative_pd, row.marginal_pd)),
            show(row.exposure),
            formatted("{:.2%}", row.lgd),
            formatted("{:.6f}", row.discount_factor),
            *map(show, (row.loss, row.cumulative_loss)),
        ]
        for row in (months[:12] if brief else months).itertuples()
    ]
    if brief:
        rows += [_year(months[first : first + 12], show) for first in range(12, len(months), 12)]
    head = [
        "Month",
        "Cumulative PD",
        "Chance of default",
        "Exposure",
        "LGD",
        "Discount factor",
        "Loss",
        "Sum",
    ]
    return Grid(head, rows, strong=[min(11, len(rows) - 1), len(rows) - 1])


def _year(months: pd.DataFrame, show: FullAmounts) -> list[str]:
    last = months.iloc[-1]
    pds = (formatted("{:.4%}", each) for each in (last["cumulative_pd"], months["marginal_pd"].sum()))
    label = f"{months['month'].iloc[0]} to {last['month']}"
    return [label, *pds, "", "", "", show(months["loss"].sum()), show(last["cumulative_loss"])]


def _money(loan: LoanLedger) -> FullAmounts:
    """A month's loss is about a tenth of the 12-month ECL."""
    return FullAmounts(max(FullAmounts.fitting(loan.figures["ecl_12m"]).decimals, 2))
