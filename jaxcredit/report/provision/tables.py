"""A provision as sentences and tables of text. Amounts are in full, to be ticked against a ledger."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit.portfolio.provisions.result import ProvisionResult
from jaxcredit.report.numbers import Grid, amount, formatted, highest, in_currency, percentage, plural, ratio
from jaxcredit.report.provenance import Provenance, setting_text
from jaxcredit.report.provision import assumptions, ledger  # noqa: F401 (the ledger is for the page)
from jaxcredit.report.provision.amounts import FullAmounts, whole
from jaxcredit.report.reconciliation import reconciliation_grid
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables
from jaxcredit.tables.provision_rules import STAGES

STANDARDS = {"ifrs9": "IFRS 9", "cecl": "CECL"}

_MOST_LOANS, _MOST_GROUPS = 12, 40
_CASE_HEAD = ["Loans in stage 2", "Their exposure", "Model's ECL", "Change"]


@terminal_tables.register
def provision_tables(result: ProvisionResult) -> Tables:
    """What a command prints of a provision."""
    lead = f"{result.title}\n{headline(result)}" if result.title else headline(result)
    found = [(lead, stage_grid(result, brief=True))]
    if len(result.scenarios) > 1:
        found.append((scenarios_lead(result), scenarios_grid(result, brief=True)))
    if len(result.overlays):
        found.append(("The overlays are added to the model's ECL.", overlays_grid(result, brief=True)))
    if result.variants:
        found.append(("These variants have other rules, or other loans.", variants_grid(result)))
    return found


@page_of.register
def _page(result: ProvisionResult) -> Page:
    title = result.title or f"Provision under {STANDARDS[result.standard]}"
    return Page(title, "provision/page.html", assumptions.assumptions(result))


def money(result: ProvisionResult) -> FullAmounts:
    """How its amounts are written."""
    return FullAmounts.fitting(result.ecl)


def headline(result: ProvisionResult) -> str:
    """The provision, and the book that it is for."""
    ecl, exposure = (in_currency(amount(each), result.currency) for each in (result.ecl, result.exposure))
    loans = plural(len(result._by_loan), "loan")
    standard = STANDARDS[result.standard]
    return f"The provision under {standard} is {ecl}, on {loans} with an exposure of {exposure}."


def stage_grid(result: ProvisionResult, *, brief: bool = False) -> Grid:
    """Totals and coverage by stage."""
    show, table = money(result), result.by_stage
    more = {"12-month ECL": "ecl_12m", "Lifetime ECL": "ecl_lifetime"}
    if table["ecl_undrawn"].any():
        more["ECL on undrawn"] = "ecl_undrawn"
    more = {} if brief else more
    rows = [
        [label, *_sizes(row, show), *(show(row[column]) for column in more.values())]
        for label, row in (
            *((f"Stage {stage}", row) for stage, row in table.iterrows()),
            ("Total", table.sum()),
        )
    ]
    return Grid(["Stage", "Loans", "Exposure", "Provision", "Coverage", *more], rows, strong=[len(STAGES)])


def reasons_grid(result: ProvisionResult) -> Grid:
    """Why the loans are in their stages."""
    show = money(result)
    rows = [
        [f"Stage {stage}", reason, *_sizes(row, show)] for (stage, reason), row in result.by_reason.iterrows()
    ]
    return Grid(["Stage", "Reason", "Loans", "Exposure", "Provision", "Coverage"], rows, labels=2)


def scenarios_lead(result: ProvisionResult) -> str:
    """How far the weighted mean lies from the base."""
    base, name = result.scenarios["ecl"].iloc[0], result.scenarios.index[0]
    if not result.scenarios["weight"].iloc[1:].any():
        return f"The variants have no weight, so the model's ECL is that of the job as written ({name})."
    size, side = abs(result.over_base), "above" if result.over_base >= 0 else "below"
    return (
        f"The weighted ECL is {in_currency(amount(size), result.currency)} "
        f"({percentage(ratio(size, base), 2)}) {side} that of the job as written ({name})."
    )


def scenarios_grid(result: ProvisionResult, *, brief: bool = False) -> Grid:
    """Each scenario's ECL, with the loans in their one stage."""
    show, table = money(result), result.scenarios
    mean = table.mul(table["weight"], axis=0).sum()
    mean["weight"], base = table["weight"].sum(), table["ecl"].iloc[0]
    stages = () if brief else STAGES
    rows = [
        [
            str(name),
            formatted("{:.1%}", row["weight"]),
            percentage(row["pd_12m"]),
            *(show(row[f"ecl_stage_{stage}"]) for stage in stages),
            show(row["ecl"]),
            formatted("{:+z.1%}", row["ecl"] / base - 1) if base else "",
        ]
        for name, row in (*table.iterrows(), ("Weighted mean", mean))
    ]
    head = ["Scenario", "Weight", "12-month PD", *(f"Stage {stage}" for stage in stages), "ECL", "Over base"]
    return Grid(head, rows, strong=[len(table)])


def overlays_grid(result: ProvisionResult, *, brief: bool = False) -> Grid:
    """From the model's ECL to the provision."""
    show = money(result)
    forms = {"stage": "Moves to stage {:.0f}", "multiply": "Multiplies by {:g}", "add": "Adds {:,.2f}"}
    rows = [["The model's ECL", "", "", "", "", show(result.model_ecl)]]
    for row in result.overlays.to_dict("records"):
        about = [forms[row["action"]].format(row["value"]), "; ".join(row["where"]) or "Every loan"]
        rows.append(
            [row["name"], *about, whole(row["loans"]), show(row["exposure"]), show.change(row["ecl"])]
        )
    rows.append(["The provision", "", "", "", "", show(result.ecl)])
    head = ["Overlay", "What it does", "Where", "Loans", "Exposure", "ECL"]
    if brief:
        return Grid([head[0], *head[3:]], [[row[0], *row[3:]] for row in rows])
    return Grid(head, rows, labels=3, strong=[0, len(rows) - 1])


def group_grids(result: ProvisionResult) -> Iterator[tuple[str, Grid]]:
    """Totals and coverage by each grouping, after its heading."""
    show = money(result)
    for name, table in result.by_group.items():
        heading, strong = f"Provision by {name}", []
        rows = [(str(label) or "(none)", row) for label, row in table.iterrows()]
        if len(table) > _MOST_GROUPS:
            order = np.argsort(-table["ecl"].to_numpy(), kind="stable")
            rest = (f"The other {len(table) - _MOST_GROUPS:,}", table.iloc[order[_MOST_GROUPS:]].sum())
            rows, strong = [*(rows[place] for place in order[:_MOST_GROUPS]), rest], [_MOST_GROUPS]
        cells = [
            [label, *_sizes(row, show), *(show(row[f"ecl_stage_{stage}"]) for stage in STAGES)]
            for label, row in rows
        ]
        head = [
            name.capitalize(),
            "Loans",
            "Exposure",
            "Provision",
            "Coverage",
            *(f"Stage {each}" for each in STAGES),
        ]
        yield heading, Grid(head, cells, strong=strong)


def threshold_grid(result: ProvisionResult) -> Grid:
    """The model's ECL at other multiples of the PD at origination. The job's own is stressed."""
    table, show = result.threshold_sensitivity, money(result)
    rows = [[f"{row.pd_multiple:g} times", *_case(result, row, show)] for row in table.itertuples()]
    own = np.flatnonzero(table["pd_multiple"] == result._inputs.rules.pd_multiple).tolist()
    return Grid(["Threshold", *_CASE_HEAD], rows, strong=own)


def weights_grid(result: ProvisionResult) -> Grid:
    """The model's ECL at other weights."""
    show, own = money(result), result.scenarios["weight"]
    rows = [
        [
            row.scenario,
            *(formatted("{:.1%}", each) for each in (own[row.scenario], row.weight)),
            *_case(result, row, show),
        ]
        for row in result.weight_sensitivity.itertuples()
    ]
    return Grid(["Scenario", "Its weight", "If it were", *_CASE_HEAD], rows)


def beside_grid(result: ProvisionResult) -> Grid:
    """The book's own provisions beside these, by stage."""
    show, table = money(result), result.beside_book
    assert table is not None
    rows = [
        [
            label,
            whole(row["loans"]),
            *map(show, row[["exposure", "book_provision", "ecl"]]),
            show.change(row["difference"]),
        ]
        for label, row in (
            *((f"Stage {stage}", row) for stage, row in table.iterrows()),
            ("Total", table.sum()),
        )
    ]
    return Grid(
        ["Stage", "Loans", "Exposure", "In the book", "Here", "Difference"], rows, strong=[len(STAGES)]
    )


def differences_grid(result: ProvisionResult) -> Grid:
    """The loans whose provisions differ most from the book's own."""
    loans, show = result._by_loan, money(result)
    assert loans.book.provision is not None
    table = loans.take(highest(np.abs(loans.ecl - loans.book.provision), _MOST_LOANS)).dropna(
        subset="book_provision"
    )
    rows = [
        [
            *_named(row),
            *map(show, (row.exposure, row.book_provision, row.ecl)),
            show.change(row.ecl - row.book_provision),
        ]
        for row in table.itertuples()
    ]
    return Grid(["Loan", "Stage", "Reason", "Exposure", "In the book", "Here", "Difference"], rows, labels=3)


def largest_grid(result: ProvisionResult) -> Grid:
    """The loans with the largest provisions."""
    loans, show = result._by_loan, money(result)
    rows = [
        [*_named(row), show(row.exposure), show(row.ecl), percentage(ratio(row.ecl, row.exposure))]
        for row in loans.take(highest(loans.ecl, _MOST_LOANS)).itertuples()
    ]
    return Grid(["Loan", "Stage", "Reason", "Exposure", "Provision", "Coverage"], rows, labels=3)


def variants_grid(result: ProvisionResult) -> Grid:
    """The job's provision, and each variant's own."""
    show = money(result)
    rows = [
        [
            name,
            STANDARDS[each.standard],
            *_sizes(each.by_stage.sum(), show),
            show.change(each.ecl - result.ecl),
        ]
        for name, each in (("As written", result), *result.variants.items())
    ]
    return Grid(
        ["Variant", "Standard", "Loans", "Exposure", "Provision", "Coverage", "Change"], rows, labels=2
    )


def file_grid(result: ProvisionResult) -> Grid:
    """From the file's rows to the exposure that is provided for."""
    grid = reconciliation_grid(result.reconciliation)
    rows = [row for row in grid.rows if row[0] != "Simulated"]
    rows.append(["Provided for", f"{len(result._by_loan):,}", formatted("{:,.2f}", result.exposure), ""])
    return grid._replace(rows=rows, strong=[*(at for at in grid.strong if at < len(rows) - 1), len(rows) - 1])


def changes_grid(provenance: Provenance) -> Grid:
    """Every key that each variant sets."""
    rows = [
        [name, setting, setting_text(setting, value) or "none"]
        for name in provenance.variants
        for setting, value in provenance.changes(name)
    ]
    return Grid(["Variant", "Setting", "Value"], rows, labels=3)


def _case(result: ProvisionResult, row: Any, show: FullAmounts) -> list[str]:
    share = formatted(" ({:+z.1%})", row.change / result.model_ecl) if result.model_ecl else ""
    return [
        whole(row.stage_2_loans),
        show(row.stage_2_exposure),
        show(row.ecl),
        show.change(row.change) + share,
    ]


def _sizes(row: pd.Series, show: FullAmounts) -> list[str]:
    return [
        whole(row["loans"]),
        show(row["exposure"]),
        show(row["ecl"]),
        percentage(ratio(row["ecl"], row["exposure"])),
    ]


def _named(row: Any) -> list[str]:
    return [str(row.id), f"Stage {row.stage}", str(row.stage_reason)]
