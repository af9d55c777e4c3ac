"""`jaxcredit nowcast`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.flags import ChainFlags, FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import name_map, number_list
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
    form: Annotated[
        str,
        Option(
            metavar="robust|paper",
            help="robust is a slope plus a shrunk curve, with Student's errors. paper is a curve alone, with "
            "normal errors.",
        ),
    ] = "robust",
    errors: Annotated[
        str | None, Option(metavar="student|normal", help="By default those of the form.")
    ] = None,
    degrees_of_freedom: Annotated[
        float | None, Option(metavar="X", help="Of Student's errors. By default they are learned.")
    ] = None,
    prior: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="A number of the prior, such as cross_sd=0.2 or own_mean=1; or a slope's, as "
            "EQUATION~INPUT@LAG=MEAN,SD. Repeatable.",
        ),
    ] = None,
    given: Annotated[
        Path | None,
        Option(metavar="FILE", help="Future levels of some series, on which to condition the forecasts."),
    ] = None,
    previous: Annotated[
        Path | None,
        Option(metavar="ZIP", help="An earlier nowcast.zip. Shows what each release since has changed."),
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
        form=form,
        errors=errors,
        degrees_of_freedom=degrees_of_freedom,
        prior=_prior(prior),
        horizon=horizon,
        as_of=as_of,
        proposal=proposal,
        **vars(sampling),
        thin=thin,
    )
    named = {"given": given} if given else {}
    fits = {"previous": previous} if previous else {}
    fit_model("nowcast", model, files, table, fit, run, named=named, fits=fits)


def _prior(pairs: list[str] | None) -> dict[str, float | list[float]]:
    texts = name_map("--prior", "NAME=VALUE, such as cross_sd=0.2", pairs)
    numbers = {name: number_list(f"--prior {name}", text) for name, text in texts.items()}
    return {name: own[0] if len(own) == 1 else own for name, own in numbers.items()}
