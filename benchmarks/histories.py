"""Rating histories of up to ten million rows, from a CSV file in no order: time and memory."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

import jaxcredit as jc
from benchmarks.measure import peak_gigabytes, race, report

ACTIONS = 10


def write(path: Path, rows: int) -> None:
    """Text ids, and actions on any day."""
    random, table = np.random.default_rng(0), jc.simulate_histories(ACTIONS, loans=rows // ACTIONS)
    days = np.datetime64("2010-01-01") + 365 * table["date"].to_numpy() + random.integers(365, size=rows)
    ids = pc.binary_join_element_wise("C", pa.array(table["id"]).cast(pa.string()), "")
    columns = {"id": ids, "date": days, "rating": pa.array(table["rating"]).cast(pa.string())}
    pyarrow.csv.write_csv(pa.table(columns).take(random.permutation(rows)), path)


def measure(path: str) -> None:
    fits = {
        method: lambda method=method: jc.MigrationModel(method=method).fit(path)
        for method in ("cohort", "duration")
    }
    seconds = {method: timing.seconds for method, timing in race(fits, rounds=1).items()}
    print(json.dumps(seconds | {"peak": peak_gigabytes()}))


def apart(*arguments: object) -> str:
    line = [sys.executable, "-m", "benchmarks.histories", *map(str, arguments)]
    return subprocess.run(line, stdout=subprocess.PIPE, text=True, check=True).stdout


if __name__ == "__main__":
    if len(sys.argv) == 3:
        write(Path(sys.argv[1]), int(sys.argv[2]))
    elif len(sys.argv) == 2:
        measure(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as folder:
            found = []
            for rows in (1_000_000, 5_000_000, 10_000_000):
                apart(Path(folder, "histories.csv"), rows)
                found.append(json.loads(apart(Path(folder, "histories.csv"))))
        large = found[-1]
        for method in ("cohort", "duration"):
            times = ", ".join(f"{each[method]:.2f} s" for each in found)
            report(f"Histories by {method}: 1, 5 and 10 million rows", times, "linear")
        report("Histories of 10 million rows", f"{large['peak']:.2f} GB", "3 GB", large["peak"] < 3)
