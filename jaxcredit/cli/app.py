"""The commands. They import JAX only once they run, so that `--help` answers at once."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.options import (
    Chains,
    Column,
    Devices,
    Draws,
    Drop,
    JobSeed,
    Json,
    Out,
    Quiet,
    Seed,
    Thin,
    Warmup,
    comma_list,
    name_map,
    number_list,
)
from jaxcredit.cli.startup import start_jax
from jaxcredit.cli.terminal import say, show
from jaxcredit.errors import InputError

BAD_INPUT, NOT_CONVERGED = 2, 3

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A terminal without "±" must still show the answer.
    try:
        app(prog_name="jaxcredit")
    except InputError as error:
        say(f"Error: {error}", "red")
        sys.exit(BAD_INPUT)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxcredit {jaxcredit.__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A loan book's loss distribution, how sure it is, and which loans cause it.

    Start with `jaxcredit demo`. Exit codes: 0 done, 2 bad input, 3 a fit did not converge.
    """


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the bank and its results.")] = Path(
        "jaxcredit-demo"
    ),
    seed: JobSeed = None,
    json: Json = False,
    devices: Devices = None,
    quiet: Quiet = False,
) -> None:
    """Write a simulated bank's files and job.toml, then run that job."""
    start_jax(devices)
    from jaxcredit.job.demo import write_demo

    for name in write_demo(out):
        say(f"Warning: {out / name} differs from the demo's own file. It is kept, and used.", "yellow")
    result = jaxcredit.run(out / "job.toml", out=out, seed=seed, devices=devices, progress=not quiet)
    _finish(result, json, out, quiet)


@app.command()
def run(
    job: Annotated[Path, Argument(metavar="JOB.toml", help="The job file.")],
    out: Out = None,
    seed: JobSeed = None,
    json: Json = False,
    devices: Devices = None,
    quiet: Quiet = False,
) -> None:
    """The main job: fit the models, and simulate the book's loss."""
    start_jax(devices)
    _finish(jaxcredit.run(job, out=out, seed=seed, devices=devices, progress=not quiet), json, out, quiet)


@app.command()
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
    posterior: Annotated[bool, Option("--posterior", help="Sample the posterior too.")] = False,
    draws: Draws = 1000,
    warmup: Warmup = 500,
    chains: Chains = 4,
    thin: Thin = 1,
    importance_draws: Annotated[int, Option(metavar="N", help="Draws behind the likelihood.")] = 2000,
    period_length: Annotated[
        str | None,
        Option(metavar="LENGTH", help="year, half-year, quarter or month, where the periods do not tell."),
    ] = None,
    column: Column = None,
    drop: Drop = None,
    out: Out = None,
    seed: Seed = 0,
    json: Json = False,
    devices: Devices = None,
    quiet: Quiet = False,
) -> None:
    """Fit the credit cycle to default counts, and forecast PDs."""
    start_jax(devices)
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
        posterior=posterior,
        draws=draws,
        warmup=warmup,
        chains=chains,
        thin=thin,
    )
    files = [file, macro] if macro else [file]
    _finish(_fit("frailty", model, files, column, drop, out, seed, devices, quiet), json, out, quiet)


def _comparator(help: str, metavar: str = "X") -> Any:
    return Option(metavar=metavar, help=f"Comparator {help}")


@app.command()
def downturn(
    file: Annotated[Path, Argument(metavar="LGDS", help="A table with lgd, or with loss and exposure.")],
    shapes: Annotated[
        str, Option(metavar="bounded|free", help="Whether the beta laws' shapes must be at least 1.")
    ] = "bounded",
    regimes: Annotated[str, Option(metavar="loan", help="What belongs to a regime.")] = "loan",
    starts: Annotated[int, Option(metavar="N", help="Starting points for EM.")] = 32,
    bootstrap: Annotated[int, Option(metavar="N", help="Resamples for the standard error.")] = 192,
    stress_factor: Annotated[float | None, _comparator("sabato_schmid: the stress factor.")] = None,
    default_rates: Annotated[
        str | None, _comparator("sabato_schmid: default rates, for the factor.", "A,B")
    ] = None,
    pd: Annotated[float | None, _comparator("barco: the PD. Shown only if this is given.")] = None,
    asset_correlation: Annotated[float, _comparator("barco: between two obligors, as in Basel.")] = 0.15,
    collateral_correlation: Annotated[float, _comparator("barco: of collateral with the cycle.")] = 0.5,
    collateral_volatility: Annotated[float, _comparator("barco: of log collateral.")] = 0.2,
    adverse_periods: Annotated[
        str | None, _comparator("adverse: the periods, such as 2008,2009.", "A,B")
    ] = None,
    column: Column = None,
    drop: Drop = None,
    out: Out = None,
    seed: Seed = 0,
    json: Json = False,
    devices: Devices = None,
    quiet: Quiet = False,
) -> None:
    """Fit the law of realised LGDs, and give the downturn LGD."""
    start_jax(devices)
    model = jaxcredit.DownturnModel(
        shapes=shapes,
        regimes=regimes,
        starts=starts,
        bootstrap=bootstrap,
        stress_factor=stress_factor,
        default_rates=number_list("--default-rates", default_rates),
        pd=pd,
        asset_correlation=asset_correlation,
        collateral_correlation=collateral_correlation,
        collateral_volatility=collateral_volatility,
        adverse_periods=comma_list(adverse_periods),
    )
    _finish(_fit("downturn", model, [file], column, drop, out, seed, devices, quiet), json, out, quiet)


def _fit(
    command: str,
    model: Any,
    files: list[Path],
    column: Column,
    drop: Drop,
    out: Out,
    seed: int,
    devices: Devices,
    quiet: bool,
) -> Any:
    from jaxcredit.job.record import Record
    from jaxcredit.job.single import fit_files

    record = Record.start(command, devices, not quiet)
    return fit_files(
        model,
        files,
        record,
        out=out,
        seed=seed,
        columns=name_map("--column", "NAME=YOURS, such as at_risk=obligors", column),
        drop=drop or (),
    )


def _finish(result: Any, json: bool, out: Path | None, quiet: bool) -> None:
    from jaxcredit.job.outputs import to_json
    from jaxcredit.report.tables import headline

    for warning in result.warnings:
        say(f"Warning: {warning}", "yellow")
    if json:
        sys.stdout.write(to_json(result.to_dict()))
    else:
        for lead, grid in headline(result):
            show(lead, grid)
    if not quiet:
        say(f"The report is {out / 'report.html'}" if out else "Add --out DIR for the report and the files.")
    if result.status != "converged":
        raise typer.Exit(NOT_CONVERGED)
