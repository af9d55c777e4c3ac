"""One model on its own files, with the same outputs as the main job."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jaxcredit.errors import check_seed
from jaxcredit.job.outputs import write_outputs
from jaxcredit.job.provenance import command_provenance
from jaxcredit.job.record import Record
from jaxcredit.job.registry import MODELS, TableSource
from jaxcredit.job.saved import fit_writer
from jaxcredit.models.results import Result
from jaxcredit.tables.reading.reader import Columns, split_options
from jaxcredit.tables.reading.source import Source


def fit_files(
    model: Any,
    files: Sequence[Source],
    record: Record,
    *,
    out: Path | None,
    seed: int,
    columns: Columns,
    drop: Sequence[str],
    title: str | None = None,
) -> Result:
    """Fit the model that the record's command names, and write its outputs.

    Args:
        model: Its settings.
        files: Its table, and then any macro table, new loans or further series.
        record: The run's record.
        out: The output folder, if any.
        seed: The seed of the fit.
        columns: A map from our column names to the user's. Each applies to the files that have that column.
        drop: Columns to ignore, likewise.
        title: The report's title, in place of the usual one.

    Returns:
        The fit.
    """
    check_seed(seed)
    kind = MODELS[record.command]
    saved = f"{kind.name}.zip"
    record.claim(out, [saved, *kind.files], [path for file in files for path in file.paths])
    own_options = split_options(files, columns, drop)
    tables = [TableSource(file, *options) for file, options in zip(files, own_options, strict=True)]
    fit = kind.driver.estimate(kind.driver.prepare(model, tables), seed, record)
    writers = {saved: fit_writer(fit)} | kind.driver.outputs(fit, tables)
    settings = asdict(model) | {"seed": seed, "columns": columns, "drop": drop}
    shown = command_provenance(record, settings, files)
    write_outputs(
        fit, writers, record, settings | {"reading": [file.options for file in files]}, shown, title
    )
    return fit
