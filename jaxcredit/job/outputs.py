"""The output folder. Every file is finished aside before any earlier one is touched."""

import json
import os
import re
import tempfile
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcredit.errors import InputError
from jaxcredit.job.record import Record
from jaxcredit.models.results import Result

Writer = Callable[[Path], object]

_ALWAYS = ("results.json", "report.html", "manifest.json")


def to_json(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def check_folder(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    """Refuse, before any work is done, a folder that cannot take the outputs."""
    existing = next(part for part in (folder, *folder.absolute().parents) if os.path.lexists(part))
    if not existing.is_dir():
        raise InputError(f"The output folder {folder} cannot be made: {existing} is a file. Name a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"The output folder {folder} cannot be written to. Name another.")
    for target in (folder / name for name in (*_ALWAYS, *names)):
        if target.is_dir() or _is_among(target, inputs):
            what = "a folder" if target.is_dir() else "an input"
            raise InputError(f"The output {target} would replace {what}. Name another output folder.")


def write_outputs(
    folder: Path, result: Result, writers: Mapping[str, Writer], record: Record, settings: dict[str, Any]
) -> None:
    """Write the results, the report, the manifest and the files of `writers`."""
    from jaxcredit.report.page import render  # Matplotlib is slow to load, and only needed here.

    with record.step("Writing the report"):
        page = render(result, {file.name: digest for file, digest in record.inputs.items()})
    # A saved fit that the job itself read stays as it is.
    files = {name: write for name, write in writers.items() if not _is_among(folder / name, record.inputs)}
    manifest = record.manifest(settings, [*_ALWAYS, *files])
    texts = zip(_ALWAYS, (to_json(result.to_dict()), page, to_json(manifest)), strict=True)
    write_files(folder, files | {name: text_writer(text) for name, text in texts})


def text_writer(text: str) -> Writer:
    return lambda path: path.write_text(text, encoding="utf-8", newline="\n")


def csv_writer(table: pd.DataFrame) -> Writer:
    """Text that a spreadsheet would run as a formula gets a leading quote. Names still match with it."""

    def safe(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"[=+@\t\r]|-(?!\d+$)", cell) else cell

    texts = {name: table[name].map(safe) for name in table.select_dtypes(exclude="number")}
    return text_writer(table.assign(**texts).rename(columns=safe).to_csv(index=False, lineterminator="\n"))


def write_files(folder: Path, writers: Mapping[str, Writer]) -> None:
    """Write all the files under temporary names, and only then rename them."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as aside:
            for name, write in writers.items():
                write(Path(aside, name))
                with Path(aside, name).open("r+b") as written:
                    os.fsync(written.fileno())
            for name in writers:
                Path(aside, name).replace(folder / name)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Free some space, or name another place."
        ) from None


def _is_among(target: Path, files: Iterable[Path]) -> bool:
    return target.exists() and any(file.exists() and target.samefile(file) for file in files)
