"""Ten million loans from Parquet to report, by the command: its peak memory, at two numbers of scenarios."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet

from benchmarks.measure import report
from benchmarks.reading import alone, book_table

JOB = """
defaults.file = "history.csv"
lgd.file = "lgds.csv"
book.file = "book.parquet"
[simulation]
"""
RUNS = {
    "10,000 scenarios": "scenarios = 10_000",
    "40,000 scenarios": "scenarios = 40_000",
    "ES 99.9% to 1%": "importance_sampling = true\nprecision = 0.01",
}


def write(folder: Path) -> None:
    import jaxcredit as jc

    pyarrow.parquet.write_table(book_table(10_000_000), folder / "book.parquet")
    jc.simulate_defaults().to_csv(folder / "history.csv", index=False)
    jc.simulate_lgds().to_csv(folder / "lgds.csv", index=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        alone(write, folder := Path(name))
        for title, settings in RUNS.items():
            (folder / "job.toml").write_text(JOB + settings)
            command = [sys.executable, "-m", "jaxcredit", "run", "job.toml", "--out", "out", "--quiet"]
            began = time.perf_counter()
            run = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            _, status, usage = os.wait4(run.pid, 0)
            seconds, peak = (
                time.perf_counter() - began,
                usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
            )
            assert status == 0
            loss = json.loads((folder / "out/results.json").read_text())["loss"]
            es, parts = loss["es"]["0.999"], (each["es"]["value"] for each in loss["by_rating"].values())
            np.testing.assert_allclose(sum(parts), es["value"])
            detail = f"{seconds:.0f} s; {loss['scenarios']:,} scenarios; ES to {es['se'] / es['value']:.2%}"
            report(
                f"10 million loans with obligors, Parquet to report, {title}",
                f"{peak:.2f} GB",
                "4 GB",
                peak < 4,
                detail,
            )
