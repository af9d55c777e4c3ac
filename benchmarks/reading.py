"""A clean CSV book, read and checked, against pyarrow's reader alone."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.measure import duration, peak_gigabytes, race, report
from jaxcredit.tables.book import read_book

RATINGS = ("A", "BBB", "BB", "B", "CCC")


def named(letter: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(letter, pc.utf8_lpad(pa.array(numbers).cast("string"), 9, "0"), "")


def book_table(loans: int) -> pa.Table:
    """Ids and obligors are text, in no order, as is slowest to check."""
    random = np.random.default_rng(0)
    obligor = random.integers(0, loans, loans)
    columns = {
        "id": named("L", random.permutation(loans)),
        "obligor": named("C", obligor),
        "rating": pa.array(RATINGS).take(random.choice(5, loans, p=[0.28, 0.27, 0.21, 0.22, 0.02])[obligor]),
        "industry": pa.array(["Construction", "Manufacturing", "Services"]).take(obligor % 3),
        "exposure": random.lognormal(10, 1.2, loans).round(2),
    }
    return pa.table(columns)


def write(path: Path, loans: int, columns: list[str]) -> None:
    options = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
    pyarrow.csv.write_csv(book_table(loans).select(columns), path, options)


def measure(path: Path) -> tuple[float, ...]:
    idle = peak_gigabytes()
    runners = {
        "ours": lambda: read_book(path, {"rating": RATINGS}).exposure.sum(),
        "pyarrow": lambda: pc.sum(pyarrow.csv.read_csv(path)["exposure"]).as_py(),
    }
    runners["ours"]()
    peak = peak_gigabytes()
    times = race(runners, 8)
    np.testing.assert_allclose(times["ours"].answer, times["pyarrow"].answer, rtol=1e-12)
    return times["ours"].seconds, times["pyarrow"].seconds, peak, peak - idle


def alone(work: Any, *arguments: Any) -> Any:
    """In a process of its own, whose peak memory is that of the work."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


if __name__ == "__main__":
    for columns in (
        ["id", "rating", "industry", "exposure"],
        ["id", "obligor", "rating", "industry", "exposure"],
    ):
        found, kind = {}, "with obligors" if "obligor" in columns else "with ids"
        for loans in (1_000_000, 3_000_000, 10_000_000):
            with tempfile.TemporaryDirectory() as folder:
                alone(write, path := Path(folder, "book.csv"), loans, columns)
                found[loans] = alone(measure, path)
        ours, peer, peak, _ = found[10_000_000]
        detail = f"{duration(ours)} against {duration(peer)}"
        name = f"A CSV book of 10 million rows {kind}"
        report(f"{name}, over pyarrow's time", f"{ours / peer:.1f}×", "at most 3×", ours <= 3 * peer, detail)
        each = "; ".join(
            f"{row[0] / loans * 1e6:.2f} s and {row[3] / loans * 1e9:.0f} MB" for loans, row in found.items()
        )
        report(
            f"{name}, memory", f"{peak:.2f} GB", "3 GB", peak < 3, f"a million rows, at 1, 3 and 10: {each}"
        )
