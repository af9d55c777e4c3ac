"""`jaxcredit allocate` and `jaxcredit backtest`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from jaxcredit.cli.options import Column, Devices, Drop, Json, Out, Quiet, Seed, name_map
from jaxcredit.cli.running import finish
from jaxcredit.cli.startup import start_jax

_NAMES = (
    "trp, equal, value, min_variance, long_only, gross_exposure, ledoit_wolf, tu_zhou, subset, pamr, corn"
)

Returns = Annotated[
    Path, Argument(metavar="RETURNS", help="A table of a period and then a column for each asset.")
]
Percent = Annotated[bool, Option("--percent", help="The returns are in percent.")]
Start = Annotated[str | None, Option(metavar="PERIOD", help="The first period to read.")]
End = Annotated[str | None, Option(metavar="PERIOD", help="The last period to read.")]
Length = Annotated[
    str | None,
    Option(metavar="LENGTH", help="year, half-year, quarter, month, week or day, for annual figures."),
]
Values = Annotated[
    Path | None, Option(metavar="FILE", help="For value: a table of the assets' market values.")
]
Alpha = Annotated[
    float, Option(metavar="X", help="For trp: other assets' penalty is the targets' over this.")
]
Sets = Annotated[int, Option(metavar="N", help="For trp: the number of target sets.")]
Penalty = Annotated[
    float | None,
    Option(metavar="X", help="For trp and gross_exposure, in mean variances. By default it is tuned."),
]
Limit = Annotated[
    float | None, Option(metavar="C", help="For gross_exposure: a limit on it, in place of a penalty.")
]
Target = Annotated[
    float | None, Option(metavar="R", help="The least mean return, as a fraction for one period.")
]
Inertia = Annotated[float | None, Option(metavar="X", help="A penalty on squared trades, in mean variances.")]
Aversion = Annotated[float, Option(metavar="X", help="For tu_zhou.")]
Subsets = Annotated[int, Option(metavar="N", help="For subset: their number.")]
Epsilon = Annotated[float, Option(metavar="X", help="For pamr: the gross return above which it trades.")]
Span = Annotated[int, Option(metavar="N", help="For corn: the periods that it compares.")]
Rho = Annotated[float, Option(metavar="X", help="For corn: the least correlation that counts as similar.")]


def allocate(
    context: Context,
    file: Returns,
    strategy: Annotated[str, Option(metavar="NAME", help=f"One of: {_NAMES}.")] = "trp",
    window: Annotated[int | None, Option(metavar="N", help="Use the last N periods. By default all.")] = None,
    held: Annotated[
        Path | None, Option(metavar="FILE", help="The present weights: a table of asset and weight.")
    ] = None,
    path: Annotated[bool, Option("--path", help="Give the weights along the grid of penalties too.")] = False,
    percent: Percent = False,
    start: Start = None,
    end: End = None,
    period_length: Length = None,
    market_values: Values = None,
    alpha: Alpha = 0.8,
    target_sets: Sets = 100,
    penalty: Penalty = None,
    limit: Limit = None,
    target_return: Target = None,
    turnover_penalty: Inertia = None,
    risk_aversion: Aversion = 3.0,
    subsets: Subsets = 2000,
    epsilon: Epsilon = 0.5,
    corn_window: Span = 5,
    rho: Rho = 0.1,
    column: Column = None,
    drop: Drop = None,
    out: Out = None,
    seed: Seed = 0,
    json: Json = False,
    devices: Devices = None,
    quiet: Quiet = False,
) -> None:
    """Choose a portfolio's weights from past returns."""
    _run("allocate", context.params)


def backtest(
    context: Context,
    file: Returns,
    strategies: Annotated[str | None, Option(metavar="A,B", help=f"By default all: {_NAMES}.")] = None,
    window: Annotated[
        int | None,
        Option(metavar="N", help="The periods that a strategy sees. By default five years, or two of days."),
    ] = None,
    rebalance: Annotated[int, Option(metavar="N", help="The periods between trades.")] = 1,
    cost: Annotated[
        float, Option(metavar="X", help="The share of each trade that is lost, such as 0.001.")
    ] = 0.0,
    percent: Percent = False,
    start: Start = None,
    end: End = None,
    period_length: Length = None,
    market_values: Values = None,
    alpha: Alpha = 0.8,
    target_sets: Sets = 100,
    penalty: Penalty = None,
    limit: Limit = None,
    target_return: Target = None,
    turnover_penalty: Inertia = None,
    risk_aversion: Aversion = 3.0,
    subsets: Subsets = 2000,
    epsilon: Epsilon = 0.5,
    corn_window: Span = 5,
    rho: Rho = 0.1,
    column: Column = None,
    drop: Drop = None,
    out: Out = None,
    seed: Seed = 0,
    json: Json = False,
    devices: Devices = None,
    quiet: Quiet = False,
) -> None:
    """Compare portfolio strategies on a rolling window."""
    _run("backtest", context.params)


def _run(command: str, given: dict[str, Any]) -> None:
    """Every flag but those of output is an argument of the function with the command's name."""
    start_jax(given["devices"])
    from jaxcredit.job.portfolio import run_portfolio
    from jaxcredit.job.record import Record

    settings = dict(given)
    file, out, json, quiet, column = (
        settings.pop(name) for name in ("file", "out", "json", "quiet", "column")
    )
    settings |= {
        "columns": name_map("--column", "NAME=YOURS, such as period=date", column),
        "drop": given["drop"] or (),
    }
    out = Path(out) if out else None
    finish(
        run_portfolio(Record.start(command, given["devices"], not quiet), Path(file), out, settings),
        json,
        out,
        quiet,
    )
