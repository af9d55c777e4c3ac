"""One model on its own files, with the same outputs as the main job."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jaxcredit.errors import check_seed
from jaxcredit.job.folder import is_among
from jaxcredit.job.outputs import write_outputs
from jaxcredit.job.provenance import command_provenance
from jaxcredit.job.record import Record
from jaxcredit.job.registry import MODELS, TableSource
from jaxcredit.job.saved import fit_writer, load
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
    named: Mapping[str, Source] | None = None,
    fits: Mapping[str, Path] | None = None,
    also: Sequence[Path] = (),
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
        named: Tables that the model takes by name, which share `columns` and `drop`.
        fits: Saved fits that it takes by name. The output may replace one.
        also: Files that its settings name. Like the tables, they are hashed, and never written over.

    Returns:
        The fit.
    """
    check_seed(seed)
    kind = MODELS[record.command]
    saved = f"{kind.name}.zip"
    named, fits = named or {}, fits or {}
    every = [*files, *named.values()]
    paths = [path for file in every for path in file.paths] + list(also)
    # An input is never written over, so a fit that the new one is to replace does not count as one.
    paths += [path for path in fits.values() if not (out and is_among(out / saved, [path]))]
    record.claim(out, [saved, *kind.files], paths)
    own_options = split_options(files, columns, drop)
    tables = [TableSource(file, *options) for file, options in zip(files, own_options, strict=True)]
    earlier = {name: load(path) for name, path in fits.items()}
    fit = kind.driver.estimate(kind.driver.prepare(model, tables, **named, **earlier), seed, record)
    writers = {saved: fit_writer(fit)} | kind.driver.outputs(fit, tables)
    settings = asdict(model) | {"seed": seed, "columns": columns, "drop": drop}
    shown = command_provenance(record, settings, every)
    write_outputs(
        fit, writers, record, settings | {"reading": [file.options for file in every]}, shown, title
    )
    return fit
