"""What every command does once its options are read: fit, print, and set the exit code."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import typer

from jaxcredit.cli.flags import FitFlags, RunFlags, TableFlags
from jaxcredit.cli.terminal import say, show

BAD_INPUT = 2
NOT_CONVERGED = 3


def fit_model(
    command: str,
    model: Any,
    files: list[Path],
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
    *,
    named: Mapping[str, Path] | None = None,
    fits: Mapping[str, Path] | None = None,
    also: Sequence[Path] = (),
) -> None:
    """Fit one model to its files, write any outputs, and `finish`.

    Args:
        command: The command's name, for the manifest.
        model: The model, with its settings.
        files: The tables that its `fit` takes, in that order.
        table: How to read them.
        fit: The output folder, the seed and the report's title.
        run: The devices, and what to print.
        named: Tables that its `fit` takes by name. For the flags of `table` they come after the files.
        fits: Saved fits that it takes by name.
        also: Files that the model's settings name.
    """
    from jaxcredit.job.record import recording
    from jaxcredit.job.single import fit_files

    with recording(command, run.devices, not run.quiet) as record:
        named = named or {}
        sources = table.sources([*files, *named.values()])
        by_name = dict(zip(named, sources[len(files) :], strict=True))
        result = fit_files(
            model,
            sources[: len(files)],
            record,
            **vars(fit),
            **table.columns,
            named=by_name,
            fits=fits,
            also=also,
        )
    finish(result, fit.out, run)


def finish(result: Any, out: Path | None, run: RunFlags) -> None:
    """Print a result's warnings and figures, and exit with 3 if it did not converge."""
    from jaxcredit.job.outputs import to_json
    from jaxcredit.report.views import discover, terminal_tables

    # Only the warnings that can change the headline figures stand before them.
    for warning in result.warnings:
        if warning.headline:
            say(f"Warning: {warning}", "bold yellow")
    if run.json:
        sys.stdout.write(to_json(result.to_dict()))
    else:
        discover("tables")
        for lead, grid in terminal_tables(result):
            show(lead, grid)
    sys.stdout.flush()
    for warning in result.warnings:
        if not warning.headline:
            say(f"Warning: {warning}", "yellow")
    if not run.quiet:
        say(f"The report is {out / 'report.html'}" if out else "Add --out DIR for the report and the files.")
    if result.status != "converged":
        raise typer.Exit(NOT_CONVERGED)
