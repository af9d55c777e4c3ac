"""The workbook's sheet of loans, beside XlsxWriter's quickest way to write the same cells."""

import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import xlsxwriter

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
        seconds = {}
        for write, rows in ((ours, _PEER_ROWS), (peer, _PEER_ROWS), (ours, size)):
            table, path = contributions(rows), Path(folder, f"{write.__name__}{rows}.xlsx")
            wall, cpu = time.perf_counter(), time.process_time()
            write(table, path)
            wall, seconds[write, rows] = time.perf_counter() - wall, time.process_time() - cpu
            print(
                f"{write.__name__}, {rows:,} loans: {wall:.2f} s, {seconds[write, rows]:.2f} s of CPU, "
                f"{path.stat().st_size / 1e6:.0f} MB"
            )
        both = (Path(folder, f"{name}{_PEER_ROWS}.xlsx") for name in ("ours", "peer"))
        pd.testing.assert_frame_equal(*(pd.read_excel(path, "Loans", engine="calamine") for path in both))
        print(f"The same cells, {seconds[peer, _PEER_ROWS] / seconds[ours, _PEER_ROWS]:.0f} times as fast.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
