"""Replays of 2008 on US banks' rates, and the Fed's 2024 scenarios on their card charge-offs."""

from pathlib import Path
from typing import Any

import pandas as pd

import jaxcredit as jc
from benchmarks.measure import report

DATA = Path(__file__).parent.parent.parent / "shared" / "data"
FED = DATA / "as_published"
CARDS, UNEMPLOYMENT, HOUSES = "charge_off_credit_card", "Unemployment rate", "House Price Index (Level)"
DRIVERS = {
    "unemployment": {"drivers": {UNEMPLOYMENT: [0]}},
    "unemployment and house prices": {
        "drivers": {UNEMPLOYMENT: [0], HOUSES: [0]},
        "series": {HOUSES: "growth"},
    },
}
TARGET = 0.8


def fitted(rates: pd.DataFrame, column: str, **options: Any) -> jc.FrailtyFit:
    history = pd.DataFrame(
        {"period": rates["quarter"], "rating": "all", "rate": rates[column] / 100}
    ).dropna()
    is_stock = column != CARDS
    model = jc.FrailtyModel(annualised=not is_stock, delinquency=is_stock, as_of="2023Q4", **options)
    return model.fit(history, FED / "fed_2024_historic.csv")


def replays(rates: pd.DataFrame) -> None:
    for name, options in DRIVERS.items():
        for column in rates.columns[1:]:
            figures = fitted(rates, column, replay="2007Q4", **options).to_dict()
            summary, rows = figures["replay_summary"], figures["replay"]
            inside = sum(row["lower"] <= row["observed"] <= row["upper"] for row in rows)
            detail = f"held flat {summary['share_held_flat']:.2f}; {inside} of {len(rows)} in the band"
            detail += "" if summary["converged"] else "; not converged"
            goal = (f"at least {TARGET}", summary["share"] >= TARGET) if column == CARDS else ("", None)
            report(f"Replay of {column} from 2007Q4, by {name}", f"{summary['share']:.2f}", *goal, detail)


def scenarios(rates: pd.DataFrame) -> None:
    book = pd.DataFrame({"rating": ["all"] * 1000, "exposure": 1.0})
    for exclude in ([], ["2020Q2..2021Q4"]):
        fit = fitted(rates, CARDS, exclude=exclude, **DRIVERS["unemployment"])
        baseline, severe = (
            jc.simulate_loss(
                book, fit, 1.0, scenario=file, horizon="9 quarters", scenarios=10_000, levels=[0.99]
            )
            for file in (FED / "fed_2024_baseline.csv", FED / "fed_2024_severely_adverse.csv")
        )
        multiple = severe.expected / baseline.expected
        headlines = sorted(
            {warning.code for warning in (*fit.warnings, *severe.warnings) if warning.headline}
        )
        goal = ("about 2", 1.8 <= multiple <= 2.2) if exclude else ("", None)
        title = f"Severely adverse over baseline loss on cards, excluding {exclude or 'nothing'}"
        report(title, f"{multiple:.2f}×", *goal, f"headline warnings: {', '.join(headlines) or 'none'}")


if __name__ == "__main__":
    table = pd.read_csv(DATA / "us_bank_delinquency_quarterly.csv")
    replays(table)
    scenarios(table)
