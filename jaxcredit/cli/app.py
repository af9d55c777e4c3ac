"""The commands. They import JAX only once they run, so that `--help` answers at once."""

import logging
import sys
from collections.abc import Callable
from importlib import import_module
from json import dumps
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxcredit
from jaxcredit.cli import cluster
from jaxcredit.cli.allocation import allocate, backtest
from jaxcredit.cli.flags import (
    BookFlags,
    Currency,
    JobFile,
    Json,
    Out,
    RunFlags,
    TableFlags,
    Title,
    with_groups,
)
from jaxcredit.cli.provision import provision
from jaxcredit.cli.running import BAD_INPUT, NOT_CONVERGED, finish
from jaxcredit.cli.startup import start_jax
from jaxcredit.cli.streams import checked_streams
from jaxcredit.cli.terminal import Notes, say, tell
from jaxcredit.cli.validate import validate
from jaxcredit.errors import InputError
from jaxcredit.job.registry import MODELS

JobSeed = Annotated[
    int | None, Option("--seed", metavar="N", help="The seed of the simulation, in place of the job's.")
]

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def main() -> None:
    """Run the command line. Bad input, or output that cannot be written, gives a message and exit code 2."""
    logging.getLogger("jaxcredit").addHandler(Notes())
    logging.getLogger("jaxcredit").propagate = False
    with checked_streams():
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

    Start with `jaxcredit demo`, or with `jaxcredit init BOOK` for your own loans. Exit codes: 0 done, 2 bad
    input, 3 a fit did not converge, 4 a process was lost.
    """


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the bank and its results.")] = Path(
        "jaxcredit-demo"
    ),
    seed: JobSeed = None,
    *,
    flags: RunFlags,
) -> None:
    """Write a simulated bank's files and job.toml, then run that job."""
    start_jax(flags.devices)
    from jaxcredit.job.demo import write_demo

    for name in write_demo(out):
        say(f"Warning: {out / name} differs from the demo's own file. It is kept, and used.", "yellow")
    result = jaxcredit.run(
        out / "job.toml", out=out, seed=seed, devices=flags.devices, progress=not flags.quiet
    )
    finish(result, out, flags)


def init(
    book: Annotated[Path, Argument(metavar="BOOK", help="The loan tape.")],
    others: Annotated[
        list[Path] | None,
        Argument(
            metavar="[OTHER FILES]",
            help="In any order: tables to join, a master scale, histories of defaults, LGDs or workouts, a "
            "transition matrix, macro series and scenarios.",
        ),
    ] = None,
    out: Annotated[
        Path, Option(metavar="FILE", help="The job file to write, or a folder for job.toml.")
    ] = Path("job.toml"),
    json: Json = False,
    *,
    table: TableFlags,
) -> None:
    """Write a job file for a loan tape, and list the guesses in it. Overwrite nothing."""
    result = jaxcredit.init(*table.sources([book, *(others or ())]), out=out, **table.columns)
    tell(dumps(result.to_dict(), indent=2) if json else repr(result))


def run(
    job: JobFile,
    out: Out = None,
    seed: JobSeed = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on from the checkpoint in the output folder.")
    ] = False,
    title: Title = None,
    currency: Currency = None,
    *,
    book: BookFlags,
    flags: RunFlags,
    launch: cluster.ClusterFlags,
) -> None:
    """The main job: fit the models, and simulate the book's loss."""
    if launch.asked:
        launch.check()
        cluster.watch()
    start_jax(flags.devices)
    from jaxcredit.inference.processes import LostProcessError

    first = not (launch.asked and cluster.join(launch))
    shown = first and not flags.quiet
    try:
        result = jaxcredit.run(
            job,
            out=out,
            seed=seed,
            devices=flags.devices,
            progress=shown,
            resume=resume,
            distributed=launch.asked,
            title=title,
            currency=currency,
            book=book.keys,
        )
    except LostProcessError as error:
        cluster.stop(str(error))
    if first:
        finish(result, out, flags)
    elif result.status != "converged":
        raise typer.Exit(NOT_CONVERGED)


def check(
    job: JobFile,
    json: Json = False,
    for_provision: Annotated[
        bool, Option("--provision", help="Check it for jaxcredit provision, and not for run.")
    ] = False,
    *,
    book: BookFlags,
) -> None:
    """Read a job's files, show how, and list every fault. Fit nothing."""
    start_jax(None)
    from jaxcredit.job.outputs import to_json

    result = jaxcredit.check(job, book=book.keys, provision=for_provision)
    if json:
        sys.stdout.write(to_json(result.to_dict()))
    else:
        tell(repr(result))
    if not result.ok:
        raise typer.Exit(BAD_INPUT)


_MODEL_COMMANDS = [getattr(import_module(f"jaxcredit.cli.{name}"), name) for name in MODELS]
_COMMANDS: list[Callable[..., None]] = [
    demo,
    init,
    run,
    provision,
    check,
    *_MODEL_COMMANDS,
    validate,
    allocate,
    backtest,
]

for _command in _COMMANDS:
    app.command()(with_groups(_command))
