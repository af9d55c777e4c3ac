"""`jaxcredit frailty`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.flags import ChainFlags, FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import PeriodLength, Thin, comma_list, lag_map, name_map, number_map
from jaxcredit.cli.running import fit_model
from jaxcredit.cli.startup import start_jax
from jaxcredit.errors import InputError


def frailty(
    file: Annotated[
        Path,
        Argument(metavar="DEFAULTS", help="A table of period, rating, at_risk and defaults; or of rates."),
    ],
    loadings: Annotated[
        str,
        Option(
            metavar="common|additive", help="One loading, or an effect for each rating, industry and age."
        ),
    ] = "common",
    at_risk: Annotated[
        str | None,
        Option(
            metavar="N", help="The obligors behind each rate, which makes it a count. Or RATING=N,RATING=N."
        ),
    ] = None,
    annualised: Annotated[
        bool | None,
        Option(
            "--annualised/--not-annualised", help="Whether rates are quoted by the year, in shorter periods."
        ),
    ] = None,
    delinquency: Annotated[
        bool | None,
        Option(
            "--delinquency/--not-delinquency", help="Whether the rates are of loans in arrears, and no PDs."
        ),
    ] = None,
    noise: Annotated[
        bool, Option("--noise", help="Give each cell noise of its own, as very large pools need.")
    ] = False,
    exclude: Annotated[
        list[str] | None,
        Option(metavar="PERIODS", help="Leave out a period, or a run such as 2020Q2..2021Q4. Repeatable."),
    ] = None,
    macro: Annotated[
        Path | None, Option(metavar="FILE", help="A table of macro series, to model with the defaults.")
    ] = None,
    macro_factors: Annotated[
        int | None, Option(metavar="N", help="How many factors they have. By default 1, or 0 with --drivers.")
    ] = None,
    series: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=TRANSFORM",
            help="Use this series as its level, difference or growth. Repeatable. By default all levels.",
        ),
    ] = None,
    drivers: Annotated[
        list[str] | None,
        Option(
            "--drivers",
            "--driver",
            metavar="NAME=LAGS",
            help="Let this series move PDs directly, at these lags, such as unemployment=0,1. Repeatable.",
        ),
    ] = None,
    rank_drivers: Annotated[
        bool, Option("--rank-drivers", help="Rank the series and their lags as drivers.")
    ] = False,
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
    replay: Annotated[
        str | None,
        Option(
            metavar="PERIOD", help="Also fit up to here, and predict what followed from the macro series."
        ),
    ] = None,
    replay_horizon: Annotated[
        str | None, Option(metavar="LENGTH", help="How far: a number of periods, or by default '9 quarters'.")
    ] = None,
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
    """Fit the credit cycle to default counts or rates, and forecast PDs."""
    start_jax(run.devices)
    model = jaxcredit.FrailtyModel(
        loadings=loadings,
        at_risk=_sizes(at_risk),
        annualised=annualised,
        delinquency=delinquency,
        noise=noise,
        exclude=[run for runs in exclude or () for run in comma_list(runs)],
        macro_factors=macro_factors,
        series=name_map("--series", "NAME=TRANSFORM, such as gdp=growth", series),
        drivers=lag_map(drivers),
        rank_drivers=rank_drivers,
        industry_factors=industry_factors,
        as_of=as_of,
        period_length=period_length,
        importance_draws=importance_draws,
        compare=compare,
        compare_factors=compare_factors,
        compare_panels=compare_panels,
        validate=validate,
        replay=replay,
        replay_horizon=int(replay_horizon)
        if replay_horizon and replay_horizon.isdecimal()
        else replay_horizon,
        posterior=posterior,
        **vars(sampling),
        thin=thin,
    )
    files = [file, macro] if macro else [file]
    fit_model("frailty", model, files, table, fit, run)


def _sizes(text: str | None) -> Any:
    if text is None or "=" in text:
        return text and number_map("--at-risk", "RATING=N, such as B=500", comma_list(text))
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--at-risk is {text!r}. Give one number, such as 500, or Ba=800,B=500.") from None
