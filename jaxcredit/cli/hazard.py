"""`jaxcredit hazard`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.flags import FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import PeriodLength, comma_list, lag_map, name_map
from jaxcredit.cli.running import fit_model
from jaxcredit.cli.startup import start_jax
from jaxcredit.errors import InputError


def hazard(
    file: Annotated[
        Path,
        Argument(
            metavar="LOANS", help="A table of id, period and default; or of start, duration and outcome."
        ),
    ],
    covariates: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="The columns that describe a loan, with any x^2, a:b or a*b. age is a spline in its age.",
        ),
    ] = None,
    categorical: Annotated[
        str | None, Option(metavar="A,B", help="Those that are categories, though written as numbers.")
    ] = None,
    outcomes: Annotated[
        list[str] | None,
        Option(
            "--outcome",
            metavar="YOURS=OURS",
            help="Read a label as default, prepaid, matured or open. * is all others. Repeatable.",
        ),
    ] = None,
    static: Annotated[bool, Option("--static", help="Leave the frailty out.")] = False,
    prepayment: Annotated[bool, Option(help="Fit the hazard of any prepayments too.")] = True,
    age_knots: Annotated[int, Option(metavar="N", help="The most knots of the spline in age.")] = 5,
    macro: Annotated[
        Path | None, Option(metavar="FILE", help="A table of macro series, for factors or drivers.")
    ] = None,
    macro_factors: Annotated[
        int | None, Option(metavar="N", help="How many factors they have. By default 1, or 0 with drivers.")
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
    exclude: Annotated[
        list[str] | None,
        Option(metavar="PERIODS", help="Leave out a period, or a run such as 2020Q2..2021Q4. Repeatable."),
    ] = None,
    as_of: Annotated[
        str | None, Option(metavar="PERIOD", help="Use data up to this period, and forecast the next.")
    ] = None,
    validate: Annotated[
        bool, Option("--validate", help="Fit the earlier periods too, and score the forecasts of the later.")
    ] = False,
    holdout_from: Annotated[
        str | None, Option(metavar="PERIOD", help="For --validate: the first period to forecast.")
    ] = None,
    predict: Annotated[
        Path | None,
        Option(metavar="FILE", help="Loans whose PDs over a year go to predictions.parquet. Needs --out."),
    ] = None,
    importance_draws: Annotated[int, Option(metavar="N", help="Draws behind the likelihood.")] = 2000,
    period_length: PeriodLength = None,
    *,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Fit each loan's PD to loan records, with the credit cycle."""
    if predict and not fit.out:
        raise InputError("--predict writes predictions.parquet, so it needs --out DIR.")
    if not macro and (macro_factors or series or drivers):
        raise InputError("--macro-factors, --series and --driver need a macro table. Give --macro FILE.")
    if macro and macro_factors == 0 and not drivers:
        raise InputError("With no macro factor and no --driver, --macro has no effect. Leave it out.")
    start_jax(run.devices)
    model = jaxcredit.HazardModel(
        covariates=comma_list(covariates),
        categorical=comma_list(categorical),
        outcomes=name_map("--outcome", "YOURS=OURS, such as charged_off=default", outcomes, blank=True),
        static=static,
        prepayment=prepayment,
        age_knots=age_knots,
        macro_factors=macro_factors if macro else 0,
        series=name_map("--series", "NAME=TRANSFORM, such as gdp=growth", series),
        drivers=lag_map(drivers),
        exclude=[run for runs in exclude or () for run in comma_list(runs)],
        as_of=as_of,
        period_length=period_length,
        importance_draws=importance_draws,
        validate=validate,
        holdout_from=holdout_from,
    )
    fit_model("hazard", model, [each for each in (file, macro, predict) if each], table, fit, run)
