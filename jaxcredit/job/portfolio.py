"""An allocation or a backtest on one file, with the same outputs as the main job."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxcredit.job.outputs import Writer, check_folder, csv_writer, write_outputs
from jaxcredit.job.record import Record
from jaxcredit.models.allocation.results import AllocationResult, BacktestResult
from jaxcredit.models.allocation.rolling import backtest
from jaxcredit.models.allocation.single import allocate

_FILES = {"allocate": ["weights.csv"], "backtest": ["returns.csv", "weights.parquet"]}


def run_portfolio(
    record: Record, file: Path, out: Path | None, settings: dict[str, Any]
) -> AllocationResult | BacktestResult:
    """`settings` are the arguments of `allocate` or `backtest`, whichever is the record's command."""
    tables = {name: str(settings[name]) for name in ("market_values", "held") if settings.get(name)}
    inputs, names, settings = [file, *map(Path, tables.values())], _FILES[record.command], settings | tables
    if out is not None:
        check_folder(out, names, inputs)
    result: AllocationResult | BacktestResult
    if record.command == "allocate":
        with record.step("Allocating"):
            result = allocate(file, **settings)
    else:
        with record.timer("Backtesting"):
            result = backtest(file, **settings, progress=record.progress)
    if out is not None:
        record.note_inputs(inputs)
        write_outputs(out, result, dict(zip(names, _writers(result), strict=True)), record, settings)
    return result


def _writers(result: AllocationResult | BacktestResult) -> list[Writer]:
    if isinstance(result, AllocationResult):
        return [csv_writer(result.summary().reset_index())]
    weights = pd.concat({label: table.stack() for label, table in result.weights.items()}, names=["strategy"])
    table = weights[weights != 0].rename("weight").reset_index()
    return [csv_writer(result.returns.reset_index()), lambda path: table.to_parquet(path, index=False)]
