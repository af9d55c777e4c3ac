"""`jaxcredit nowcast`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.flags import ChainFlags, FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import name_map
from jaxcredit.cli.running import fit_model
from jaxcredit.cli.startup import start_jax


def nowcast(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="Tables of a period and then a column for each series.")
    ],
    series: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=TRANSFORM",
            help="Use this series as its level, difference or growth. Repeatable. By default all levels.",
        ),
    ] = None,
    aggregate: Annotated[
        list[str] | None,
        Option(
            metavar="SERIES=KIND",
            help="What its values are of the hidden ones: point, average, sum or growth. Repeatable.",
        ),
    ] = None,
    change: Annotated[
        str, Option(metavar="period|year", help="Measure a difference or a growth over this.")
    ] = "period",
    lags: Annotated[int, Option(metavar="P", help="The number of lags.")] = 1,
    nonlinear: Annotated[
        str,
        Option(
            metavar="cross|all|none",
            help="The unknown terms. Or list them: EQUATION~INPUT,EQUATION~INPUT@LAG.",
        ),
    ] = "cross",
    length_scale: Annotated[
        float | None, Option(metavar="X", help="Of the functions, in deviations. By default it is learned.")
    ] = None,
    horizon: Annotated[
        int | None, Option(metavar="H", help="The periods to forecast. By default a year of them.")
    ] = None,
    as_of: Annotated[str | None, Option(metavar="PERIOD", help="Use data up to this period.")] = None,
    proposal: Annotated[
        str, Option(metavar="bridge|smp", help="How hidden values move. smp is the paper's, and slower.")
    ] = "bridge",
    thin: Annotated[
        int | None,
        Option(metavar="N", help="Keep one step in N. By default 1, or more if the chains need it."),
    ] = None,
    *,
    sampling: ChainFlags,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Nowcast and forecast series of several frequencies."""
    start_jax(run.devices)
    model = jaxcredit.NowcastModel(
        series=name_map("--series", "NAME=TRANSFORM, such as gdp=growth", series),
        aggregate=name_map("--aggregate", "SERIES=KIND, such as gdp=average", aggregate),
        change=change,
        lags=lags,
        nonlinear=nonlinear,
        length_scale=length_scale,
        horizon=horizon,
        as_of=as_of,
        proposal=proposal,
        **vars(sampling),
        thin=thin,
    )
    fit_model("nowcast", model, files, table, fit, run)
