"""`jaxcredit recovery`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.flags import ChainFlags, FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import PeriodLength, Thin, comma_list, number_map
from jaxcredit.cli.running import fit_model
from jaxcredit.cli.startup import start_jax
from jaxcredit.errors import InputError


def recovery(
    file: Annotated[
        Path, Argument(metavar="LOANS", help="A table of recovery or lgd, period, and covariates.")
    ],
    covariates: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="The columns that describe a loan, with any x^2, a:b or a*b. No other is used.",
        ),
    ] = None,
    categorical: Annotated[
        str | None, Option(metavar="A,B", help="Those that are categories, though written as numbers.")
    ] = None,
    components: Annotated[int, Option(metavar="J", help="The number in the mixture.")] = 4,
    static: Annotated[bool, Option("--static", help="One regime, and no cycle.")] = False,
    compare: Annotated[
        bool, Option("--compare", help="Give the Bayes factor of dynamic against static.")
    ] = False,
    rivals: Annotated[
        bool, Option("--rivals", help="Score it beside OLS and a fractional logit, on held-out loans.")
    ] = False,
    holdout_from: Annotated[
        str | None, Option(metavar="PERIOD", help="For --rivals: hold out from here on, not a random fifth.")
    ] = None,
    priors: Annotated[
        list[str] | None,
        Option("--prior", metavar="NAME=X", help="Change a prior, such as penalty_shape=30. Repeatable."),
    ] = None,
    assume: Annotated[
        list[str] | None,
        Option(metavar="COVARIATE=X", help="Its value for new loans or a book without it. Repeatable."),
    ] = None,
    predict: Annotated[
        Path | None,
        Option(metavar="FILE", help="New loans, whose distributions go to predictions.parquet. Needs --out."),
    ] = None,
    period_length: PeriodLength = None,
    thin: Thin = 1,
    *,
    sampling: ChainFlags,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Fit each loan's distribution of recovery, over the credit cycle."""
    if predict and not fit.out:
        raise InputError("--predict writes predictions.parquet, so it needs --out DIR.")
    start_jax(run.devices)
    model = jaxcredit.RecoveryModel(
        covariates=comma_list(covariates),
        categorical=comma_list(categorical),
        components=components,
        static=static,
        compare=compare,
        period_length=period_length,
        priors=number_map("--prior", "NAME=X, such as penalty_shape=30", priors),
        assume=number_map("--assume", "COVARIATE=X, such as unemployment=5", assume),
        rivals=rivals,
        holdout_from=holdout_from,
        **vars(sampling),
        thin=thin,
    )
    fit_model("recovery", model, [file, predict] if predict else [file], table, fit, run)
