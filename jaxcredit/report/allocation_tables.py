"""An allocation and a backtest as sentences and tables of text."""

import math

from jaxcredit.models.allocation.results import AllocationResult, BacktestResult
from jaxcredit.report.numbers import NOTHING, Grid, plural

_SHOWN = 20


def headline(result: AllocationResult | BacktestResult) -> list[tuple[str, Grid]]:
    if isinstance(result, BacktestResult):
        return [(backtest_lead(result), metrics_grid(result))]
    more = f" These are the {_SHOWN} largest positions." * bool((result.weights != 0).sum() > _SHOWN)
    return [(allocation_lead(result) + more, weights_grid(result, _SHOWN))]


def allocation_lead(result: AllocationResult) -> str:
    weights, chosen = result.weights, [f"a {name} of {value:.3g}" for name, value in result.chosen.items()]
    chosen += [] if result.clusters is None else [plural(int(result.clusters.max()), "cluster")]
    return (
        f"{result.strategy} on {plural(result.periods, 'period')}, {' to '.join(result.window)}"
        f"{', with ' * bool(chosen)}{' and '.join(chosen)}. Of {plural(len(weights), 'asset')} it is long in "
        f"{(weights > 0).sum():,} and short in {(weights < 0).sum():,}, for a gross exposure of "
        f"{result.gross_exposure:.2f}. Within the window, which flatters, its volatility is "
        f"{result.volatility:.1%} a year."
    )


def weights_grid(result: AllocationResult, most: int | None = None) -> Grid:
    weights = result.weights[result.weights != 0].sort_values(key=abs, ascending=False, kind="stable")[:most]
    rows = [[name, f"{weight:.2%}"] for name, weight in weights.items()]
    if result.clusters is None:
        return Grid(["Asset", "Weight"], rows)
    return Grid(["Asset", "Weight", "Cluster"], [[*row, str(result.clusters[row[0]])] for row in rows])


def backtest_lead(result: BacktestResult) -> str:
    periods, often = (
        result.returns.index,
        "period" if result.rebalance == 1 else f"{result.rebalance} periods",
    )
    costs = f"after costs of {100 * result.cost:g}% of each trade" if result.cost else "before costs"
    return (
        f"{plural(result.periods, 'period')} out of sample, {periods[0]} to {periods[-1]}, {costs}. Each "
        f"strategy sees the last {result.window:,}, and trades every {often}. The Sharpe ratio and the "
        f"volatility are annual, at {result.periods_per_year:g} periods a year. The p-value is for the same "
        "Sharpe ratio as equal weights'."
    )


def metrics_grid(result: BacktestResult) -> Grid:
    forms = (".2f", ".1%", ".1%", ".1%", ".2f", ".3f")
    rows = [
        [
            label + " (ruined)" * bool(figures[-1]),
            *(
                format(value, form) if math.isfinite(value) else NOTHING
                for value, form in zip(figures, forms, strict=False)
            ),
        ]
        for label, *figures in result.metrics.itertuples()
    ]
    return Grid(["Strategy", "Sharpe", "Volatility", "Turnover", "Drawdown", "Gross", "p-value"], rows)
