"""Ten million loans from Parquet to report, by the command, beside what pyarrow takes to read and write."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from benchmarks.measure import report
from benchmarks.reading import alone, book_table

JOB = """
defaults.file = "history.csv"
lgd.file = "lgds.csv"
book.file = "book.parquet"
[simulation]
importance_sampling = true
precision = 0.003
"""


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    error: float


def write(folder: Path, loans: int) -> None:
    import jaxcredit as jc

    pyarrow.parquet.write_table(book_table(loans), folder / "book.parquet")
    jc.simulate_defaults().to_csv(folder / "history.csv", index=False)
    jc.simulate_lgds().to_csv(folder / "lgds.csv", index=False)
    (folder / "job.toml").write_text(JOB)


def by_pyarrow(folder: Path) -> float:
    """The seconds to read the book, and to write its ids with nine columns of numbers."""
    began = time.perf_counter()
    book = pyarrow.parquet.read_table(folder / "book.parquet")
    reading = time.perf_counter() - began
    random = np.random.default_rng(0)
    table = pa.table({"id": book["id"]} | {str(each): random.random(len(book)) for each in range(9)})
    began = time.perf_counter()
    pyarrow.parquet.write_table(table, folder / "peer.parquet")
    return reading + time.perf_counter() - began


def by_command(folder: Path, job: str = "job.toml") -> Run:
    command = [sys.executable, "-m", "jaxcredit", "run", job, "--out", "out", "--quiet"]
    began = time.perf_counter()
    run = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(run.pid, 0)
    seconds = time.perf_counter() - began
    assert status == 0
    es = json.loads((folder / "out/results.json").read_text())["loss"]["es"]["0.999"]
    parts = pyarrow.parquet.read_table(folder / "out/contributions.parquet", columns=["es"])["es"].to_numpy()
    np.testing.assert_allclose(parts.sum(), es["value"])
    assert parts.min() > 0
    return Run(
        seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, es["se"] / es["value"]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        alone(write, folder := Path(name), 10_000_000)
        first, *warm = (alone(by_command, folder) for _ in range(3))
        ten, peer = min(warm), min(alone(by_pyarrow, folder) for _ in range(2))
        title = "10 million loans with obligors, Parquet to report"
        detail = f"{ten.seconds:.1f} s against {peer:.1f} s; at first {first.seconds:.1f} s"
        detail += f"; ES to {ten.error:.3%}"
        is_met = ten.seconds < 5 * peer and ten.error < 0.003
        report(f"{title}, over pyarrow's read and write", f"{ten.seconds / peer:.1f}×", "5×", is_met, detail)
        report(f"{title}, peak memory", f"{ten.gigabytes:.2f} GB", "2 GB", ten.gigabytes < 2, "warm")

        alone(write, folder, 30_000_000)
        thirty = alone(by_command, folder)
        growth = thirty.seconds / ten.seconds
        detail = f"{thirty.seconds:.1f} s and {thirty.gigabytes:.2f} GB"
        report("30 million loans, over 10 million", f"{growth:.1f}×", "3×", growth <= 3, detail)
