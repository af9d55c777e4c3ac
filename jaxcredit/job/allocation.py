"""An allocation or a backtest on one file, with the same outputs as the main job."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxcredit.job.folder import Writer
from jaxcredit.job.outputs import TableWriter, write_outputs
from jaxcredit.job.provenance import command_provenance
from jaxcredit.job.record import Record
from jaxcredit.models.allocation.results import AllocationResult, BacktestResult
from jaxcredit.models.allocation.rolling import backtest
from jaxcredit.models.allocation.single import allocate
from jaxcredit.tables.reading.source import Source

_FILES = {"allocate": ["weights.csv"], "backtest": ["returns.csv", "weights.parquet"]}


def run_portfolio(
    record: Record,
    files: dict[str, Source],
    out: Path | None,
    settings: dict[str, Any],
    title: str | None = None,
) -> AllocationResult | BacktestResult:
    """`files` and `settings` are the arguments of `allocate` or `backtest`, whichever is the command."""
    names = _FILES[record.command]
    arguments: dict[str, Any] = settings | files
    record.claim(out, names, [path for file in files.values() for path in file.paths])
    result: AllocationResult | BacktestResult
    if record.command == "allocate":
        with record.step("Allocating"):
            result = allocate(**arguments)
    else:
        with record.timer("Backtesting"):
            result = backtest(**arguments, progress=record.progress)
    if out is not None:
        shown = command_provenance(record, settings, list(files.values()))
        settings = settings | {"reading": [file.options for file in files.values()]}
        write_outputs(result, dict(zip(names, _writers(result), strict=True)), record, settings, shown, title)
    return result


def _writers(result: AllocationResult | BacktestResult) -> list[Writer]:
    if isinstance(result, AllocationResult):
        return [TableWriter(result.summary().reset_index(), "All assets")]
    weights = pd.concat({label: table.stack() for label, table in result.weights.items()}, names=["strategy"])
    table = weights[weights != 0].rename("weight").reset_index()
    return [
        TableWriter(result.returns.reset_index(), "Returns"),
        lambda path: table.to_parquet(path, index=False),
    ]
