"""The tests of approved PDs on one file, with the same outputs as the main job."""

from pathlib import Path
from typing import Any

from jaxcredit.job.outputs import write_outputs
from jaxcredit.job.provenance import command_provenance
from jaxcredit.job.record import Record
from jaxcredit.models.grades.backtest import validate
from jaxcredit.models.grades.result import ValidationResult
from jaxcredit.tables.reading.source import Source


def run_validation(
    record: Record, file: Source, out: Path | None, settings: dict[str, Any], title: str | None = None
) -> ValidationResult:
    """`settings` are the other arguments of `validate`."""
    record.claim(out, [], file.paths)
    with record.step("Testing the PDs"):
        result = validate(file, **settings)
    shown = command_provenance(record, settings, [file])
    write_outputs(result, {}, record, settings | {"reading": [file.options]}, shown, title)
    return result
