"""A job's loss as sentences and tables of text."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd
from numpy.typing import NDArray

from jaxcredit.portfolio.job_result import JobResult
from jaxcredit.portfolio.measures.contributions import ROUGH
from jaxcredit.portfolio.result import LossResult, percent
from jaxcredit.report.cure.tables import defaulted_lead
from jaxcredit.report.frailty.replay import replay_grid, replay_lead
from jaxcredit.report.loss import (
    assumptions,
    irb_and_concentration,
    scenarios,
    sectors_and_causes,
    tail,
    variants,
)
from jaxcredit.report.numbers import (
    Grid,
    Money,
    amount,
    formatted,
    highest,
    in_currency,
    percentage,
    plural,
    ratio,
)
from jaxcredit.report.provision.tables import provision_tables
from jaxcredit.report.reconciliation import reconciliation_grid  # noqa: F401 (for the page)
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables

_MOST_LOANS, _MOST_GROUPS, _MOST_PERIODS = 12, 25, 20


@terminal_tables.register
def _terminal(job: JobResult) -> Tables:
    loss = job.loss
    sentences = [
        f"Loss over {loss.dates} on {book_text(job)}, from {loss.scenarios:,} "
        f"{'weighted scenarios' if loss.importance_sampling else 'scenarios'}.",
        "± is one Monte Carlo standard error.",
        sectors_and_causes.sector_lead(loss),
        irb_and_concentration.irb_lead(loss),
        defaulted_lead(loss.defaulted_book),
        tail.proposals_lead(job) if job.what_if else "",
    ]
    lead = " ".join(filter(None, sentences))
    grid = variants.side_by_side(job, loss_money(loss)) if job.variants else measures_grid(loss)
    tables = [(f"{job.title}\n{lead}" if job.title else lead, grid)]
    if loss.by_cause is not None:
        tables.append(
            (sectors_and_causes.cause_lead(loss, job.currency), sectors_and_causes.cause_grid(loss))
        )
    if losses := scenarios.scenario_losses(job):
        tables.append((scenarios.lead(job), scenarios.summary_grid(job)))
        if 1 < max(len(each.by_period) for each in losses.values()) <= _MOST_PERIODS:
            tables += [("The expected loss so far:", each) for each in scenarios.cumulative_grids(losses)]
    if job.frailty and job.frailty.replay is not None:
        tables.append((replay_lead(job.frailty), replay_grid(job.frailty)))
    if job.provision:
        tables += provision_tables(replace(job.provision, title=None))
    return tables


@page_of.register
def _page(job: JobResult) -> Page:
    return Page(job.title or "Credit loss report", "loss/page.html", assumptions.assumptions(job))


def loss_money(loss: LossResult) -> Money:
    """The unit for the measures of this loss."""
    return Money.fitting(max(abs(loss.var(loss.levels[-1])), abs(loss.expected)))


def book_text(job: JobResult) -> str:
    """The size of the performing book."""
    exposure = in_currency(amount(job.loss.exposure), job.currency)
    text = f"{plural(job.loss.loans, 'performing loan')} with an exposure of {exposure}"
    return f"{text}, counting {shorts}" if (shorts := sectors_and_causes.shorts(job.loss)) else text


def measures_grid(loss: LossResult) -> Grid:
    """Each measure, with its error and its share of the exposure."""
    money = loss_money(loss)
    rows = [
        [name, money(value), "± " + money.error(se), percentage(ratio(value, loss.exposure))]
        for name, value, se in loss.summary().itertuples()
    ]
    return Grid(["Measure", "Amount", "Standard error", "Of exposure"], rows)


def loans_grid(loss: LossResult) -> Grid:
    """The loans that contribute most to ES."""
    return _loans_grid(loss, loss._by_loan["es"])


def offsets_grid(loss: LossResult) -> Grid | None:
    """The positions that take most off ES, if any does."""
    es = loss._by_loan["es"]
    return _loans_grid(loss, -es) if es.min(initial=0) < 0 else None


def _loans_grid(loss: LossResult, sizes: NDArray) -> Grid:
    rows = highest(sizes, _MOST_LOANS)
    largest = loss._by_loan.take(rows[sizes[rows] > 0])
    labels = [[str(name), str(rating)] for name, rating in zip(largest["id"], largest["rating"], strict=True)]
    return _contributions_grid(loss, largest, ["Loan", "Rating"], labels)


def group_grids(loss: LossResult) -> Iterator[tuple[str, Grid]]:
    """The contributions by rating, by industry and by each of the user's groups, each after its heading."""
    groupings = {"rating": loss.by_rating, "industry": loss.by_industry} | loss.by_group
    for name, table in groupings.items():
        is_shown = name == "industry" and sectors_and_causes.are_the_sectors(loss, table)
        if not (table is None or list(table.index) == [""] or is_shown):
            yield group_grid(loss, name, table)


def group_grid(loss: LossResult, name: str, table: pd.DataFrame) -> tuple[str, Grid]:
    """A heading, and the contributions by the labels of one column."""
    heading = f"By {name}"
    if len(table) > _MOST_GROUPS:
        table = table.loc[table["es"].abs().nlargest(_MOST_GROUPS).index]
        heading = f"{heading}: the {_MOST_GROUPS} largest"
    labels = [[label or "(none)", f"{loans:,}"] for label, loans in table["loans"].items()]
    return heading, _contributions_grid(loss, table, [name.capitalize(), "Loans"], labels)._replace(labels=1)


def _contributions_grid(
    loss: LossResult, table: pd.DataFrame, head: list[str], labels: list[list[str]]
) -> Grid:
    level, total = loss.levels[-1], loss.es(loss.levels[-1])
    exposure, expected, money = (
        Money.fitting(table[name].abs().max() if len(table) else 0)
        for name in ("exposure", "expected_loss", "es")
    )
    rows = [
        [
            *label,
            exposure(row.exposure),
            expected(row.expected_loss),
            money(row.capital),
            money(row.es, row.es_se),
            tail.TOO_ROUGH
            if row.es_se > ROUGH * abs(row.es)
            else formatted("{:z.1%}", row.es / (total or 1)),
        ]
        for label, row in zip(labels, table.itertuples(), strict=True)
    ]
    head = [*head, "Exposure", "Expected loss", "Capital", f"ES {percent(level)}", "Share of ES"]
    return Grid(head, rows, 2, list(table["es"] / (table["es"].abs().max() or 1)))


def term_grid(result: JobResult) -> Grid:
    """Each rating's PD over the job's horizon, for the job and each variant whose PDs differ."""
    curves = term_structures(result)
    horizon = min(result.loss.model.inputs.horizon, *map(len, curves.values()))
    table = pd.DataFrame({name: curve.iloc[horizon - 1] for name, curve in curves.items()})
    return Grid(["Rating", *curves], [[rating, *map(percentage, row)] for rating, *row in table.itertuples()])


def term_structures(result: JobResult) -> dict[str, pd.DataFrame]:
    """The cumulative PDs of the job, and of each variant whose PDs differ, by their readable names."""
    own = result.loss.term_structure
    curves = {name: loss.term_structure for name, loss in variants.named_losses(result).items()}
    distinct = {name: curve for name, curve in curves.items() if not curve.equals(own)}
    return {name: curve for name, curve in ({variants.AS_WRITTEN: own} | distinct).items() if not curve.empty}
