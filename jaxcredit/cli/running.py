"""What every command does once its options are read: fit, print, and set the exit code."""

import sys
from pathlib import Path
from typing import Any

import typer

from jaxcredit.cli.flags import FitFlags, RunFlags, TableFlags
from jaxcredit.cli.terminal import say, show

BAD_INPUT, NOT_CONVERGED = 2, 3


def fit_model(
    command: str, model: Any, files: list[Path], table: TableFlags, fit: FitFlags, run: RunFlags
) -> None:
    from jaxcredit.job.record import recording
    from jaxcredit.job.single import fit_files

    with recording(command, run.devices, not run.quiet) as record:
        result = fit_files(model, table.sources(files), record, **vars(fit), **table.columns)
    finish(result, fit.out, run)


def finish(result: Any, out: Path | None, run: RunFlags) -> None:
    from jaxcredit.job.outputs import to_json
    from jaxcredit.report.tables import headline

    for warning in result.warnings:
        say(f"Warning: {warning}", "yellow")
    if run.json:
        sys.stdout.write(to_json(result.to_dict()))
    else:
        for lead, grid in headline(result):
            show(lead, grid)
    if not run.quiet:
        say(f"The report is {out / 'report.html'}" if out else "Add --out DIR for the report and the files.")
    if result.status != "converged":
        raise typer.Exit(NOT_CONVERGED)
