"""What every command does once its options are read: fit, print, and set the exit code."""

import sys
from pathlib import Path
from typing import Any

import typer

from jaxcredit.cli.options import (
    Column,
    Devices,
    Drop,
    Out,
    name_map,
)
from jaxcredit.cli.terminal import say, show

BAD_INPUT, NOT_CONVERGED = 2, 3


def fit_model(
    command: str,
    model: Any,
    files: list[Path],
    column: Column,
    drop: Drop,
    out: Out,
    seed: int,
    devices: Devices,
    quiet: bool,
    json: bool,
) -> None:
    from jaxcredit.job.record import Record
    from jaxcredit.job.single import fit_files

    record = Record.start(command, devices, not quiet)
    fit = fit_files(
        model,
        files,
        record,
        out=out,
        seed=seed,
        columns=name_map("--column", "NAME=YOURS, such as at_risk=obligors", column),
        drop=drop or (),
    )
    finish(fit, json, out, quiet)


def finish(result: Any, json: bool, out: Path | None, quiet: bool) -> None:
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
