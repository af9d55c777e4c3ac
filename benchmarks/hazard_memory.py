"""The memory and the time of a hazard fit with a frailty, on 10 and 50 million loan-months with 20 terms.

Each fit reads Parquet in a process of its own. The largest file takes 8 GB of disk.
`python -m benchmarks.hazard_memory ROWS` takes another size for the larger.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import expit

from benchmarks.hazard import CYCLE, MONTHS, SLOPES, TERM, TERMS, fit, panel
from benchmarks.measure import peak_gigabytes, report, timed

PIECE = 1_000_000


def loans(rows: int, seed: int) -> pd.DataFrame:
    """A row for each loan, with about so many months at risk."""
    random, size = np.random.default_rng(seed), rows // 33
    terms, start = random.standard_normal((size, len(TERMS))), random.integers(-1, MONTHS - TERM, size=size)
    logits = (terms @ SLOPES - 5.8)[:, None] + CYCLE[start[:, None] + np.arange(1, TERM + 1)]
    defaults = random.random(logits.shape) < expit(logits)
    duration = np.where(defaults.any(axis=1), defaults.argmax(axis=1) + 1, TERM)
    outcome = np.where(defaults.any(axis=1), "default", "matured")
    return pd.DataFrame(terms, columns=TERMS).assign(start=start, duration=duration, outcome=outcome)


def measure(path: str) -> None:
    """The first fit compiles, and sets the peak. The second is timed."""
    fit(path, static=False)
    peak = peak_gigabytes()
    found, seconds, _ = timed(lambda: fit(path, static=False))
    assert found.status == "converged"
    print(json.dumps({"rows": found.rows, "seconds": seconds, "gigabytes": peak}))


def run(make: Callable[[int, int], pd.DataFrame], rows: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "records.parquet"
        schema = pa.Schema.from_pandas(make(1000, 0))
        with pq.ParquetWriter(path, schema, compression="none", use_dictionary=False) as writer:
            for seed in range(max(rows // PIECE, 1)):
                writer.write_table(pa.Table.from_pandas(make(PIECE, seed), schema))
        command = [sys.executable, "-m", "benchmarks.hazard_memory", "--measure", str(path)]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main(rows: int) -> None:
    for form, make in (("a row for each loan", loans), ("a row for each month", panel)):
        small, large = run(make, rows // 5), run(make, rows)
        title, peak = f"Hazard with a frailty, {large['rows']:,} loan-months, {form}", large["gigabytes"]
        report(title, f"{peak:.2f} GB", "6 GB", peak < 6, f"{small['gigabytes']:.2f} GB for a fifth of them")
        growth = large["seconds"] / large["rows"] / (small["seconds"] / small["rows"])
        detail = f"{large['seconds']:.1f} s, and {small['seconds']:.1f} s for a fifth"
        report(
            f"{title}: time for a row, over a fifth's",
            f"{growth:.2f}×",
            "at most 1.25×",
            growth <= 1.25,
            detail,
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2])
    else:
        main(int(float(sys.argv[1])) if sys.argv[1:] else 50_000_000)
