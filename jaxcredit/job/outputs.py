"""The files that a run writes."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain, compress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from jaxcredit.job.folder import MANIFEST, Writer, is_among, replace_set
from jaxcredit.job.record import ALWAYS, Record
from jaxcredit.models.results import Result
from jaxcredit.portfolio.measures.tables import LoanTable
from jaxcredit.portfolio.provisions.by_loan import LoanProvisions
from jaxcredit.report.provenance import Provenance

_ROW_GROUP, _SAMPLE = 2**18, 4096
_FORMULA = re.compile(r"(?![-+]?[0-9]+$)\s*[-=+@\uff0b\uff0d\uff1d\uff20]|[\t\r\n]")


@dataclass(frozen=True, eq=False)
class TableWriter:
    """Writes a table as CSV or Parquet, whichever its file's name says, and makes it a sheet of the workbook.

    Attributes:
        table: The table, whose index is not written.
        sheet: The name of its sheet.
        largest: If it has more rows than Excel allows, the column by which the sheet keeps the largest.
    """

    table: pd.DataFrame | LoanTable | LoanProvisions
    sheet: str
    largest: str | None = None

    def __call__(self, path: Path) -> None:
        """Write it."""
        if path.suffix == ".csv":
            csv_writer(self._part(slice(None)))(path)
            return
        parts = (slice(first, first + _ROW_GROUP) for first in range(0, max(len(self.table), 1), _ROW_GROUP))
        tables = (pa.Table.from_pandas(self._part(rows), preserve_index=False, nthreads=1) for rows in parts)
        first = next(tables)
        with pyarrow.parquet.ParquetWriter(path, first.schema, **_encodings(first)) as writer:
            for table in chain([first], tables):
                writer.write_table(table)

    def _part(self, rows: slice) -> pd.DataFrame:
        return self.table.iloc[rows] if isinstance(self.table, pd.DataFrame) else self.table.take(rows)


def _encodings(table: pa.Table) -> dict[str, Any]:
    """Simulated numbers neither repeat nor compress, and trying both takes most of the time of writing."""
    names = table.column_names
    is_repeating = [len(column[:_SAMPLE].unique()) <= _SAMPLE // 4 for column in table.columns]
    is_noise = [
        pa.types.is_floating(kind) and not repeats
        for kind, repeats in zip(table.schema.types, is_repeating, strict=True)
    ]
    return {
        "use_dictionary": list(compress(names, is_repeating)),
        "compression": {
            name: "none" if noise else "snappy" for name, noise in zip(names, is_noise, strict=True)
        },
        "write_statistics": len(table) < _ROW_GROUP,
    }


def to_json(content: Any) -> str:
    """Indented, strict JSON, with a line break at the end."""
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def write_outputs(
    result: Result,
    writers: Mapping[str, Writer],
    record: Record,
    settings: dict[str, Any],
    provenance: Provenance,
    title: str | None = None,
) -> None:
    """Write the results, the report, the workbook, the manifest and `writers`, if a folder was claimed.

    Args:
        result: The fit or the job's result.
        writers: The further files, by name. Each `TableWriter` also gets a sheet.
        record: The run's record.
        settings: For the manifest.
        provenance: The inputs and settings as the report shows them.
        title: The report's, in place of the result's own.
    """
    if (folder := record.folder) is None:
        return
    from jaxcredit.report.page import compose  # Matplotlib is slow to load, and only needed here.
    from jaxcredit.report.workbook import DataSheet, write_workbook

    with record.step("Writing the report"):
        report = compose(result, provenance, title)
    # A saved fit that the job itself read stays as it is.
    files = {name: write for name, write in writers.items() if not is_among(folder / name, record.inputs)}
    manifest = record.manifest(settings, [*ALWAYS, *files])
    sheets = [
        DataSheet(each.sheet, each.table, name, each.largest)
        for name, each in writers.items()
        if isinstance(each, TableWriter)
    ]
    files["results.xlsx"] = lambda path: write_workbook(path, result, report.title, report.tables, sheets)
    texts = {
        "results.json": to_json(result.to_dict()),
        "report.html": report.text,
        MANIFEST: to_json(manifest),
    }
    replace_set(folder, files | {name: text_writer(text) for name, text in texts.items()}, record.inputs)


def text_writer(text: str) -> Writer:
    """A function that writes this text to a path, in UTF-8 and with the same bytes on every system."""
    return lambda path: path.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def csv_writer(table: pd.DataFrame) -> Writer:
    """A function that writes this table to a path, as CSV.

    Text that a spreadsheet would run as a formula gets a leading quote. Names still match with it.
    """

    def safe(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        # A spreadsheet that splits at semicolons or tabs would start a cell after one.
        parts = re.split("(?<=[;\t\r\n])", cell)
        return "".join(f"'{part}" if _FORMULA.match(part) else part for part in parts)

    texts = {name: table[name].map(safe) for name in table.select_dtypes(exclude="number")}
    return text_writer(table.assign(**texts).rename(columns=safe).to_csv(index=False, lineterminator="\n"))
