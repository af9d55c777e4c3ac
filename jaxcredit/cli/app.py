"""The commands. They import JAX only once they run, so that `--help` answers at once."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.allocation import allocate, backtest
from jaxcredit.cli.cure import cure
from jaxcredit.cli.downturn import downturn
from jaxcredit.cli.frailty import frailty
from jaxcredit.cli.migration import migration
from jaxcredit.cli.nowcast import nowcast
from jaxcredit.cli.options import (
    Devices,
    JobSeed,
    Json,
    Out,
    Quiet,
)
from jaxcredit.cli.recovery import recovery
from jaxcredit.cli.running import BAD_INPUT, finish
from jaxcredit.cli.startup import start_jax
from jaxcredit.cli.terminal import say
from jaxcredit.errors import InputError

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
    finish(result, json, out, quiet)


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
    finish(jaxcredit.run(job, out=out, seed=seed, devices=devices, progress=not quiet), json, out, quiet)


for _command in (frailty, downturn, recovery, cure, migration, nowcast, allocate, backtest):
    app.command()(_command)
