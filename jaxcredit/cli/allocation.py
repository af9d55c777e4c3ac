"""`jaxcredit allocate` and `jaxcredit backtest`."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxcredit.cli.flags import FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import number_list
from jaxcredit.cli.running import finish
from jaxcredit.cli.startup import start_jax

_NAMES = (
    "trp, equal, value, min_variance, long_only, gross_exposure, ledoit_wolf, tu_zhou, subset, pamr, corn"
)

Returns = Annotated[
    Path, Argument(metavar="RETURNS", help="A table of a period and then a column for each asset.")
]


@dataclass(frozen=True)
class StrategyFlags:
    """The options of a `Strategy`, which `allocate` and `backtest` share."""

    percent: Annotated[bool, Option("--percent", help="The returns are in percent.")] = False
    start: Annotated[str | None, Option(metavar="PERIOD", help="The first period to read.")] = None
    end: Annotated[str | None, Option(metavar="PERIOD", help="The last period to read.")] = None
    period_length: Annotated[
        str | None,
        Option(metavar="LENGTH", help="year, half-year, quarter, month, week or day, for annual figures."),
    ] = None
    market_values: Annotated[
        Path | None, Option(metavar="FILE", help="For value: a table of the assets' market values.")
    ] = None
    alpha: Annotated[
        float, Option(metavar="X", help="For trp: other assets' penalty is the targets' over this.")
    ] = 0.8
    target_sets: Annotated[int, Option(metavar="N", help="For trp: the number of target sets.")] = 100
    clusters: Annotated[
        str | None,
        Option(metavar="N|FILE", help="For trp: how many to find, or a table of asset and cluster."),
    ] = None
    penalty: Annotated[
        str | None,
        Option(
            metavar="X",
            help="For trp and gross_exposure, in mean variances. By default it is tuned. trp also takes one "
            "for each target set, with commas between.",
        ),
    ] = None
    penalty_per_set: Annotated[
        bool, Option("--penalty-per-set", help="For trp: tune a penalty for each target set. It is slower.")
    ] = False
    limit: Annotated[
        float | None, Option(metavar="C", help="For gross_exposure: a limit on it, in place of a penalty.")
    ] = None
    target_return: Annotated[
        float | None, Option(metavar="R", help="The least mean return, as a fraction for one period.")
    ] = None
    turnover_penalty: Annotated[
        float | None, Option(metavar="X", help="A penalty on squared trades, in mean variances.")
    ] = None
    risk_aversion: Annotated[float, Option(metavar="X", help="For tu_zhou.")] = 3.0
    subsets: Annotated[int, Option(metavar="N", help="For subset: their number.")] = 2000
    epsilon: Annotated[
        float, Option(metavar="X", help="For pamr: the gross return above which it trades.")
    ] = 0.5
    corn_window: Annotated[int, Option(metavar="N", help="For corn: the periods that it compares.")] = 5
    rho: Annotated[
        float, Option(metavar="X", help="For corn: the least correlation that counts as similar.")
    ] = 0.1


def allocate(
    file: Returns,
    strategy: Annotated[str, Option(metavar="NAME", help=f"One of: {_NAMES}.")] = "trp",
    window: Annotated[int | None, Option(metavar="N", help="Use the last N periods. By default all.")] = None,
    held: Annotated[
        Path | None, Option(metavar="FILE", help="The present weights: a table of asset and weight.")
    ] = None,
    path: Annotated[bool, Option("--path", help="Give the weights along the grid of penalties too.")] = False,
    *,
    rule: StrategyFlags,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Choose a portfolio's weights from past returns."""
    _run(
        "allocate",
        {"returns": file, "held": held},
        {"strategy": strategy, "window": window, "path": path},
        rule,
        table,
        fit,
        run,
    )


def backtest(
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
    *,
    rule: StrategyFlags,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Compare portfolio strategies on a rolling window."""
    own = {"strategies": strategies, "window": window, "rebalance": rebalance, "cost": cost}
    _run("backtest", {"returns": file}, own, rule, table, fit, run)


def _run(
    command: str,
    files: dict[str, Any],
    own: dict[str, Any],
    rule: StrategyFlags,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Every flag but those of output is an argument of the function with the command's name."""
    start_jax(run.devices)
    from jaxcredit.job.allocation import run_portfolio
    from jaxcredit.job.record import recording

    settings = own | vars(rule) | table.columns | {"seed": fit.seed, "devices": run.devices}
    penalties = number_list("--penalty", rule.penalty)
    settings["penalty"] = penalties[0] if len(penalties) == 1 else penalties or None
    if rule.clusters is not None and re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", rule.clusters):
        number = float(rule.clusters)
        settings["clusters"] = int(number) if number.is_integer() else number
    elif rule.clusters is not None:
        files = files | {"clusters": Path(rule.clusters)}
        del settings["clusters"]
    files = {
        name: file
        for name, file in (files | {"market_values": settings.pop("market_values")}).items()
        if file
    }
    with recording(command, run.devices, not run.quiet) as record:
        sources = dict(zip(files, table.sources(list(files.values())), strict=True))
        result = run_portfolio(record, sources, fit.out, settings, fit.title)
    finish(result, fit.out, run)
