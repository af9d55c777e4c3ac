"""Ten million rows with a condition and a join to a million obligors, against the same in pyarrow."""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from benchmarks.measure import duration, peak_gigabytes, race, report
from benchmarks.reading import RATINGS, alone, named
from jaxcredit.tables.book import read_book
from jaxcredit.tables.reading.source import Source

FORMS = {"Parquet": "loans.parquet", "a folder of Parquet": "loans", "CSV": "loans.csv"}


def write(folder: Path, loans: int) -> None:
    """The keys are text, in no order. A tenth of the loans are closed."""
    random, obligors = np.random.default_rng(0), loans // 10
    tape = {
        "id": named("L", random.permutation(loans)),
        "obligor": named("C", random.integers(0, obligors, loans)),
        "status": pa.array(["live", "closed"]).take((random.random(loans) < 0.1).astype(np.int8)),
        "exposure": random.lognormal(10, 1.2, loans).round(2),
    }
    names = {
        "obligor": named("C", random.permutation(obligors)),
        "rating": pa.array(RATINGS).take(random.integers(0, 5, obligors)),
        "industry": pa.array(["Construction", "Manufacturing", "Services"]).take(np.arange(obligors) % 3),
    }
    for name, columns in (("loans", tape), ("obligors", names)):
        pyarrow.parquet.write_table(pa.table(columns), folder / f"{name}.parquet")
        options = pyarrow.csv.WriteOptions(quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), folder / f"{name}.csv", options)
    pyarrow.parquet.write_to_dataset(pa.table(tape), folder / "loans", ["status"], min_rows_per_group=2**19)


def ours(path: Path) -> float:
    """The exposure of the live loans that are rated BB."""
    join = {"file": path.with_name(f"obligors{path.suffix or '.parquet'}"), "on": "obligor"}
    book = read_book(Source(path, where=["status = live"], join=[join]), {"rating": RATINGS})
    return book.exposure[book.categories["rating"].codes == RATINGS.index("BB")].sum()


def peer(path: Path, by_lookup: bool) -> float:
    """The same, by pyarrow's join or by its lookup of keys. Either may be the faster."""
    is_live = pc.field("status") == "live"
    if path.suffix == ".csv":
        loans = pyarrow.csv.read_csv(path).filter(is_live)
        names = pyarrow.csv.read_csv(path.with_name("obligors.csv"))
    else:
        loans = pyarrow.parquet.read_table(path, filters=is_live)
        names = pyarrow.parquet.read_table(path.with_name("obligors.parquet"))
    if by_lookup:
        added = names.drop_columns("obligor").take(pc.index_in(loans["obligor"], names["obligor"]))
    else:
        loans = added = loans.join(names, "obligor")
    return pc.sum(loans["exposure"].filter(pc.equal(added["rating"], "BB"))).as_py()


def measure(path: Path) -> tuple[float, float, float]:
    logging.disable(logging.WARNING)
    ours(path)
    peak = peak_gigabytes()
    runners = {
        "ours": lambda: ours(path),
        "join": lambda: peer(path, False),
        "lookup": lambda: peer(path, True),
    }
    own, *peers = race(runners, 2).values()
    np.testing.assert_allclose([each.answer for each in peers], own.answer, rtol=1e-10)
    return own.seconds, min(each.seconds for each in peers), peak


if __name__ == "__main__":
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
    with tempfile.TemporaryDirectory() as folder:
        alone(write, Path(folder), rows)
        for form, file in FORMS.items():
            seconds, peer_seconds, peak = alone(measure, Path(folder, file))
            name = f"{rows:,} rows of {form} with a condition and a join"
            ratio, detail = seconds / peer_seconds, f"{duration(seconds)} against {duration(peer_seconds)}"
            report(f"{name}, over pyarrow's time", f"{ratio:.1f}×", "at most 3×", ratio <= 3, detail)
            report(f"{name}, memory", f"{peak:.2f} GB", "2.5 GB", peak < 2.5)
