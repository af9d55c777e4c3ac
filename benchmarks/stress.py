"""A stress test of a million amortising loans, by the command, beside the same book's one-year run."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.large_book import by_command
from benchmarks.measure import report
from benchmarks.reading import alone

LOANS = 1_000_000
ONE_YEAR = """
defaults.file = "history.csv"
macro.file = "macro.csv"
lgd.file = "lgds.csv"
book.file = "book.parquet"
schedule.prepayment = 0.1
"""
STRESS = """
simulation.horizon = "{quarters} quarters"
scenario.file = "baseline.csv"
variants.adverse.scenario.file = "adverse.csv"
variants.severe.scenario.file = "severe.csv"
"""


def write(folder: Path, loans: int) -> None:
    """Every loan has its own PD, rate and maturity."""
    import jaxcredit as jc

    random = np.random.default_rng(0)
    book = {
        "id": np.arange(loans),
        "exposure": random.lognormal(10, 1, loans),
        "pd": np.exp(random.uniform(np.log(0.001), np.log(0.1), loans)),
        "maturity": random.uniform(0.25, 30, loans),
        "repayment": pd.Categorical.from_codes(random.integers(2, size=loans), ["annuity", "linear"]),
        "interest_rate": random.uniform(0.02, 0.12, loans),
    }
    pd.DataFrame(book).to_parquet(folder / "book.parquet")
    panel = jc.simulate_panel(100, industries=1, ages=1, series=3, macro_factors=1)
    panel.history.drop(columns=["industry", "age"], errors="ignore").to_csv(
        folder / "history.csv", index=False
    )
    panel.macro.to_csv(folder / "macro.csv", index=False)
    jc.simulate_lgds().to_csv(folder / "lgds.csv", index=False)
    quarters = pd.period_range(pd.Period(panel.macro["period"].iloc[-1]) + 1, periods=13)
    for name, level in (("baseline", 0), ("adverse", 1), ("severe", 2)):
        pd.DataFrame({"period": quarters, "series_1": level}).to_csv(folder / f"{name}.csv", index=False)
    (folder / "year.toml").write_text(ONE_YEAR)
    for quarters in (9, 40):
        (folder / f"{quarters}.toml").write_text(ONE_YEAR + STRESS.format(quarters=quarters))


def first_year(folder: Path) -> float:
    """The last run's exposure at the start of its fourth quarter, which no scenario changes."""
    return json.loads((folder / "out/results.json").read_text())["loss"]["by_period"][3]["exposure"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        alone(write, folder := Path(name), LOANS)
        runs, exposures = {"year": [], "9": []}, []
        for job in [*runs] * 3:
            runs[job].append(alone(by_command, folder, f"{job}.toml"))
            exposures.append(first_year(folder))
        np.testing.assert_allclose(exposures, exposures[0])
        year, stress = (min(each[1:]) for each in runs.values())
        title, ratio = (
            "1 million amortising loans, nine quarters, three scenarios",
            stress.seconds / year.seconds,
        )
        detail = f"{stress.seconds:.1f} s against {year.seconds:.1f} s; "
        detail += f"at first {runs['9'][0].seconds:.1f} s against {runs['year'][0].seconds:.1f} s"
        report(f"{title}, over one year and one scenario", f"{ratio:.1f}×", "at most 3×", ratio <= 3, detail)
        report(f"{title}, peak memory", f"{stress.gigabytes:.2f} GB", "2 GB", stress.gigabytes < 2, "warm")

        _, longer = (alone(by_command, folder, "40.toml") for _ in range(2))
        figure, detail = f"{longer.gigabytes:.2f} GB", f"{longer.seconds:.1f} s"
        report("The same over 40 quarters, peak memory", figure, "2 GB", longer.gigabytes < 2, detail)
