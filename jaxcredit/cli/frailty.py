"""`jaxcredit frailty`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.flags import ChainFlags, FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import PeriodLength, Thin, name_map
from jaxcredit.cli.running import fit_model
from jaxcredit.cli.startup import start_jax


def frailty(
    file: Annotated[
        Path, Argument(metavar="DEFAULTS", help="A table of period, rating, at_risk and defaults.")
    ],
    loadings: Annotated[
        str,
        Option(
            metavar="common|additive", help="One loading, or an effect for each rating, industry and age."
        ),
    ] = "common",
    macro: Annotated[
        Path | None, Option(metavar="FILE", help="A table of macro series, to model with the counts.")
    ] = None,
    macro_factors: Annotated[
        int | None, Option(metavar="N", help="How many factors they have. By default 1.")
    ] = None,
    series: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=TRANSFORM",
            help="Use this series as its level, difference or growth. Repeatable. By default all levels.",
        ),
    ] = None,
    industry_factors: Annotated[
        bool, Option("--industry-factors", help="Give each industry a factor.")
    ] = False,
    as_of: Annotated[
        str | None, Option(metavar="PERIOD", help="Use data up to this period, and forecast the next.")
    ] = None,
    compare: Annotated[
        bool, Option("--compare", help="Compare the nested models, from static to this one.")
    ] = False,
    compare_factors: Annotated[int, Option(metavar="N", help="Compare 1 to N macro factors.")] = 0,
    compare_panels: Annotated[
        bool, Option("--compare-panels", help="Compare the frailty under other timings of the macro series.")
    ] = False,
    validate: Annotated[
        bool, Option("--validate", help="Refit up to each period, and score the forecast of the next.")
    ] = False,
    posterior: Annotated[bool, Option("--posterior", help="Sample the posterior too.")] = False,
    thin: Thin = 1,
    importance_draws: Annotated[int, Option(metavar="N", help="Draws behind the likelihood.")] = 2000,
    period_length: PeriodLength = None,
    *,
    sampling: ChainFlags,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Fit the credit cycle to default counts, and forecast PDs."""
    start_jax(run.devices)
    model = jaxcredit.FrailtyModel(
        loadings=loadings,
        macro_factors=macro_factors,
        series=name_map("--series", "NAME=TRANSFORM, such as gdp=growth", series),
        industry_factors=industry_factors,
        as_of=as_of,
        period_length=period_length,
        importance_draws=importance_draws,
        compare=compare,
        compare_factors=compare_factors,
        compare_panels=compare_panels,
        validate=validate,
        posterior=posterior,
        **vars(sampling),
        thin=thin,
    )
    files = [file, macro] if macro else [file]
    fit_model("frailty", model, files, table, fit, run)
