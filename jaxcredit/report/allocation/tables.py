"""An allocation and a backtest as sentences and tables of text."""

import math

from jaxcredit.models.allocation.results import AllocationResult, BacktestResult
from jaxcredit.report.numbers import NOTHING, Grid, formatted, plural
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables

_SHOWN = 20


@terminal_tables.register
def _allocation_terminal(result: AllocationResult) -> Tables:
    lead = allocation_lead(result)
    if (result.weights != 0).sum() > _SHOWN:
        lead += f" These are the {_SHOWN} largest positions."
    return [(lead, weights_grid(result, _SHOWN))]


@terminal_tables.register
def _backtest_terminal(result: BacktestResult) -> Tables:
    return [(backtest_lead(result), metrics_grid(result))]


@page_of.register
def _allocation_page(_result: AllocationResult) -> Page:
    basis = "Those in the window are taken as a guide to the next period's."
    return Page("Portfolio weights", "allocation/page.html", {"Returns": basis})


@page_of.register
def _backtest_page(_result: BacktestResult) -> Page:
    basis = "No strategy sees the period that it trades for. No riskless rate is subtracted."
    return Page("Backtest", "allocation/backtest.html", {"Returns": basis})


def allocation_lead(result: AllocationResult) -> str:
    """The strategy, its window, and the positions that it takes."""
    weights = result.weights
    chosen = [f"a {name} of {value:.3g}" for name, value in result.chosen.items()]
    if (each := result.penalties) is not None:
        chosen = [
            f"a penalty for each set ({each.min():.3g} to {each.max():.3g}, median {each.median():.3g})"
        ]
    if result.clusters is not None:
        chosen.append(plural(result.clusters.nunique(), "cluster"))
    settings = f", with {' and '.join(chosen)}" if chosen else ""
    return (
        f"{result.strategy} on {plural(result.periods, 'period')}, {' to '.join(result.window)}{settings}. "
        f"Of {plural(len(weights), 'asset')} it is long in {(weights > 0).sum():,} and short in "
        f"{(weights < 0).sum():,}, for a gross exposure of {result.gross_exposure:.2f}. Within the window, "
        f"which flatters, its volatility is {result.volatility:.1%} a year."
    )


def weights_grid(result: AllocationResult, most: int | None = None) -> Grid:
    """The positions, largest first: all, or at `most` so many."""
    weights = result.weights[result.weights != 0].sort_values(key=abs, ascending=False, kind="stable")[:most]
    rows = [[name, formatted("{:.2%}", weight)] for name, weight in weights.items()]
    if result.clusters is None:
        return Grid(["Asset", "Weight"], rows)
    return Grid(["Asset", "Weight", "Cluster"], [[*row, str(result.clusters[row[0]])] for row in rows])


def backtest_lead(result: BacktestResult) -> str:
    """The periods tested, and the rules of the test."""
    periods = result.returns.index
    often = "period" if result.rebalance == 1 else f"{result.rebalance} periods"
    costs = f"after costs of {100 * result.cost:g}% of each trade" if result.cost else "before costs"
    return (
        f"{plural(result.periods, 'period')} out of sample, {periods[0]} to {periods[-1]}, {costs}. Each "
        f"strategy sees the last {result.window:,}, and trades every {often}. The Sharpe ratio and the "
        f"volatility are annual, at {result.periods_per_year:g} periods a year. The p-value is for the same "
        "Sharpe ratio as equal weights'."
    )


def metrics_grid(result: BacktestResult) -> Grid:
    """How each strategy did."""
    forms = (".2f", ".1%", ".1%", ".1%", ".2f", ".3f")
    rows = []
    for label, *figures, is_ruined in result.metrics.itertuples():
        cells = [
            formatted(f"{{:{form}}}", value) if math.isfinite(value) else NOTHING
            for value, form in zip(figures, forms, strict=False)
        ]
        rows.append([f"{label} (ruined)" if is_ruined else label, *cells])
    return Grid(["Strategy", "Sharpe", "Volatility", "Turnover", "Drawdown", "Gross", "p-value"], rows)
