"""Results as sentences and tables of text, for the terminal and for the report alike."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxcredit.models.downturn.fit import DownturnFit
from jaxcredit.models.frailty.fit import FrailtyFit, history_of
from jaxcredit.models.loss.job_result import JobResult
from jaxcredit.models.loss.result import LossResult, percent
from jaxcredit.report.numbers import NOTHING, Money, amount, figure, percentage, plural, ratio, with_error

AS_WRITTEN = "As written"

_COMPARATORS = {
    "fed": "Federal Reserve's formula",
    "sabato_schmid": "Sabato and Schmid",
    "barco": "Barco",
    "adverse": "Mean of the adverse periods",
}


class Grid(NamedTuple):
    """The first `labels` columns are names and the rest numbers. `bars` are drawn after each row."""

    head: list[str]
    rows: list[list[str]]
    labels: int = 1
    bars: Sequence[float] = ()


def headline(result: JobResult | FrailtyFit | DownturnFit) -> tuple[str, Grid]:
    """What a command prints."""
    if isinstance(result, FrailtyFit):
        return frailty_lead(result), cells_grid(result)
    if isinstance(result, DownturnFit):
        return downturn_lead(result), downturn_grid(result)
    lead = f"{loss_lead(result.loss)} ± is one Monte Carlo standard error. {defaulted_lead(result.loss)}"
    return lead.strip(), variants_grid(result) if result.variants else measures_grid(result.loss)


def horizon_text(loss: LossResult) -> str:
    return plural(loss.horizon, loss.period_length)


def loss_money(loss: LossResult) -> Money:
    return Money.fitting(loss.var(loss.levels[-1]) or loss.expected)


def loss_lead(loss: LossResult) -> str:
    return (
        f"Loss over {horizon_text(loss)} on {plural(loss.loans, 'performing loan')} with an exposure of "
        f"{amount(loss.exposure)}, from {loss.scenarios:,} scenarios."
    )


def defaulted_lead(loss: LossResult) -> str:
    book = loss.defaulted_book
    if not book.loans:
        return ""
    return (
        f"Already in default, and not in these figures: {plural(book.loans, 'loan')} with an exposure of "
        f"{amount(book.exposure)} and an expected loss of {amount(book.expected_loss)}."
    )


def measures_grid(loss: LossResult) -> Grid:
    money = loss_money(loss)
    rows = [
        [name, money(value), f"± {money.error(se)}", percentage(ratio(value, loss.exposure))]
        for name, value, se in loss.summary().itertuples()
    ]
    return Grid(["Measure", "Amount", "Standard error", "Of exposure"], rows)


def variants_grid(result: JobResult, *, changes: bool = False) -> Grid:
    """A column for each variant; with `changes`, each is followed by its change from the job's."""
    money, base = loss_money(result.loss), result.loss.summary()
    tables = [base, *(variant.loss.summary() for variant in result.variants.values())]

    def cell(table: pd.DataFrame, name: str) -> str:
        if name not in table.index:
            return NOTHING
        value, se = table.loc[name]
        comparable = changes and table is not base and name in base.index and base.at[name, "value"] > 0
        return money(value, se) + (f" ({value / base.at[name, 'value'] - 1:+.0%})" if comparable else "")

    names = dict.fromkeys(name for table in tables for name in table.index)
    rows = [[name, *(cell(table, name) for table in tables)] for name in names]
    if changes:
        losses = [result.loss, *(variant.loss for variant in result.variants.values())]
        links = [loss.link + (f", {loss.correlation:g}" if loss.link == "cycle" else "") for loss in losses]
        rows += [["LGD link", *links], ["Horizon", *map(horizon_text, losses)]]
    return Grid(["Measure", AS_WRITTEN, *result.variants], rows)


def loans_grid(loss: LossResult, most: int = 12) -> Grid:
    largest = loss.contributions.nlargest(most, "es")
    largest = largest[largest["es"] > 0]
    labels = [[str(name), str(rating)] for name, rating in zip(largest["id"], largest["rating"], strict=True)]
    return _contributions_grid(loss, largest, ["Loan", "Rating"], labels)


def groups_grid(loss: LossResult, table: pd.DataFrame, most: int = 25) -> Grid:
    table = table.nlargest(most, "es") if len(table) > most else table
    labels = [[name or "(none)", f"{loans:,}"] for name, loans in table["loans"].items()]
    return _contributions_grid(loss, table, [str(table.index.name).capitalize(), "Loans"], labels)._replace(
        labels=1
    )


def _contributions_grid(
    loss: LossResult, table: pd.DataFrame, head: list[str], labels: list[list[str]]
) -> Grid:
    level, total = loss.levels[-1], loss.es(loss.levels[-1])
    exposure, expected, tail = (
        Money.fitting(table[name].max() if len(table) else 0) for name in ("exposure", "expected_loss", "es")
    )
    rows = [
        [
            *label,
            exposure(row.exposure),
            expected(row.expected_loss),
            tail(row.es, row.es_se),
            f"{row.es / (total or 1):.1%}",
        ]
        for label, row in zip(labels, table.itertuples(), strict=True)
    ]
    head = [*head, "Exposure", "Expected loss", f"ES {percent(level)}", "Share of ES"]
    return Grid(head, rows, 2, list(table["es"] / (table["es"].max() or 1)))


def frailty_lead(fit: FrailtyFit) -> str:
    last, timeline = fit.path.iloc[-1], history_of(fit).timeline
    return (
        f"Fitted to {plural(timeline.size, timeline.unit)}, {timeline.label(0)} to {last['period']}. The "
        f"cycle last stood at {last['mean']:+.2f} ± {last['sd']:.2f} standard deviations (higher means more "
        f"defaults), and its persistence is {with_error(fit.persistence, fit.persistence.se, 2)}. The "
        f"log-likelihood is {fit.loglik:.3f}, against {fit.static_loglik:.3f} without a cycle."
    )


def cells_grid(fit: FrailtyFit) -> Grid:
    dimensions = list(history_of(fit).categories)
    rows = [
        [
            *(cell[name] for name in dimensions),
            percentage(cell["next_pd"]),
            percentage(cell["long_run_pd"]),
            with_error(cell["intercept"], cell["intercept_se"], 2),
            with_error(cell["frailty_loading"], cell["frailty_loading_se"], 2),
            f"{cell['asset_correlation']:.1%}",
        ]
        for cell in fit.cells.to_dict("records")
    ]
    head = [f"PD {fit.next_period}", "Long-run PD", "Intercept", "Loading", "Asset corr."]
    return Grid([*map(str.capitalize, dimensions), *head], rows, len(dimensions))


def downturn_lead(fit: DownturnFit) -> str:
    expansion, recession = (
        f"{name} ({regime.weight:.0%} of them) has a mean of {regime.mean:.3f}"
        for name, regime in (("expansion", fit.law.expansion), ("recession", fit.law.recession))
    )
    return (
        f"Of {fit.n:,} realised LGDs, {fit.p0:.1%} are 0 and {fit.p1:.1%} are 1. Among the rest, {expansion} "
        f"and {recession}. Their log-likelihood is {fit.interior_loglik:.3f}."
    )


def downturn_grid(fit: DownturnFit) -> Grid:
    rows = [
        ["Downturn LGD", with_error(fit.downturn_lgd, fit.downturn_lgd.se, 4)],
        *([f"Comparator: {_COMPARATORS[name]}", f"{value:.4f}"] for name, value in fit.comparators.items()),
        ["Mean of the sample", f"{fit.mean_lgd:.4f}"],
        ["Mean of the fitted law", f"{fit.fitted_mean_lgd:.4f}"],
    ]
    return Grid(["Measure", "LGD"], rows)


def regimes_grid(fit: DownturnFit) -> Grid:
    rows = [
        [name, f"{regime.weight:.1%}", f"{regime.mean:.3f}", figure(regime.a), figure(regime.b)]
        for name, regime in (("Expansion", fit.law.expansion), ("Recession", fit.law.recession))
    ]
    return Grid(["Regime", "Weight", "Mean", "a", "b"], rows)
