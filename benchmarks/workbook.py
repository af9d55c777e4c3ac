"""The workbook's sheet of loans, beside XlsxWriter's quickest way to write the same cells."""

import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import xlsxwriter

from benchmarks.measure import duration, race, report, report_ratio, timed
from jaxcredit.report.workbook import DataSheet, write_workbook

_PEER_ROWS = 50_000


def contributions(size: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    amounts = {
        name: random.lognormal(5, 2, size) for name in ("expected_loss", "es", "expected_loss_se", "es_se")
    }
    others = {
        "exposure": random.lognormal(11, 1, size).round(2),
        "rating": pd.Categorical.from_codes(random.integers(0, 3, size), ["A", "BBB", "BB"]),
        "in_default": False,
        "defaulted_loss": 0.0,
    }
    return pd.DataFrame({"id": "L" + pd.RangeIndex(size).astype(str)} | amounts | others)


def ours(table: pd.DataFrame, path: Path) -> None:
    result = SimpleNamespace(status="converged", warnings=())
    write_workbook(path, result, "Loans", [], [DataSheet("Loans", table, "contributions.parquet", "es")])


def peer(table: pd.DataFrame, path: Path) -> None:
    with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
        sheet = book.add_worksheet("Loans")
        sheet.write_row(0, 0, list(table))
        writers = [sheet.write_string, *[sheet.write_number] * 5, sheet.write_string]
        writers += [sheet.write_boolean, sheet.write_number]
        for row, cells in enumerate(table.itertuples(index=False), 1):
            for column, (write, cell) in enumerate(zip(writers, cells, strict=True)):
                write(row, column, cell)


def main(size: int = 1_000_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table, paths = contributions(size), [Path(folder, name) for name in ("ours.xlsx", "peer.xlsx")]
        part = table[:_PEER_ROWS]
        found = race({"ours": lambda: ours(part, paths[0]), "peer": lambda: peer(part, paths[1])}, 2)
        pd.testing.assert_frame_equal(*(pd.read_excel(path, "Loans", engine="calamine") for path in paths))
        name = f"A sheet of {len(part):,} loans, beside XlsxWriter"
        report_ratio(name, found["ours"], found["peer"].seconds, None, work=(part.size, "cells"))
        seconds = timed(lambda: ours(table, paths[0]))[1]
        report(
            f"A sheet of {size:,} loans", duration(seconds), detail=f"{paths[0].stat().st_size / 1e6:.0f} MB"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
