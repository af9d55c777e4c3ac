"""A simulated bank: its history, its realised LGDs and workouts, its book, and a job that joins them."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxcredit.job.folder import Writer, check_folder, write_files
from jaxcredit.job.outputs import text_writer
from jaxcredit.models.cure.simulator import simulate_workouts
from jaxcredit.models.downturn.simulator import simulate_lgds
from jaxcredit.models.frailty.simulator import TYPICAL_PDS, simulate_panel
from jaxcredit.portfolio.simulator import simulate_book

_LOANS = 20_000
_AT_RISK = {"A": 500, "BBB": 900, "BB": 700, "B": 350, "CCC": 50}
_INDUSTRIES = ("Construction", "Manufacturing", "Services")

# For each of three years: the rise in unemployment, the growth of output, and the credit spread.
_SCENARIOS = {
    "baseline.csv": ((0, 0, 0), (0.02, 0.02, 0.02), (2.2, 2.2, 2.2)),
    "adverse.csv": ((2, 1.2, 0), (-0.02, -0.005, 0.015), (3.5, 3.1, 2.4)),
}

_JOB = """\
# A simulated bank. Put your own files in its place, and run: jaxcredit run job.toml --out results

[report]
title = "Demo Bank: credit loss and capital"
currency = "EUR"

[defaults]
file = "history.csv"        # period, rating, at_risk, defaults; industry is optional
industry_factors = true

[macro]                     # optional
file = "macro.csv"
factors = 1
series = { unemployment_rate = "difference", output = "growth", credit_spread = "level" }

[lgd]
file = "lgds.csv"           # lgd; or give one number: value = 0.45
link = "independent"

[workouts]                  # optional: how past defaults ended, for the loans already in default
file = "workouts.csv"       # outcome; months, or default_date and end_date
as_of = 2025-12-31
horizon = 60

[book]
file = "book.csv"           # exposure and rating; the other columns are optional

[simulation]
scenarios = 100_000
importance_sampling = true  # draws bad years more often, and weights them back: a far sharper tail
levels = [0.99, 0.999]
seed = 0

[provision]                 # IFRS 9, from the book's life, origination_rating and days_past_due
weights = { baseline = 0.3, adverse = 0.3 }  # the job as written has the rest
overlays = [{ name = "Construction", where = ["industry = Construction", "stage < 3"], multiply = 1.1 }]

[variants.baseline]         # a stress test: two macro scenarios, side by side and year by year
scenario.file = "baseline.csv"
simulation = { horizon = "3 years", scenarios = 20_000 }

[variants.adverse]          # unemployment up by over 3 points, and output down by 2.5%
scenario.file = "adverse.csv"
simulation = { horizon = "3 years", scenarios = 20_000 }

[variants.cycle]            # LGD is worse in the years with many defaults
lgd.link = "cycle"
lgd.correlation = 0.4

# [variants.uncertain]      # each scenario draws its own parameters: remove the #s, and allow a minute
# simulation.parameters = "uncertain"
"""


def write_demo(folder: Path) -> list[str]:
    """Write the bank's files. One that is already there may have been edited, so it is kept.

    Returns the names of those kept that differ from the demo's own.
    """
    panel = simulate_panel(
        40,
        pds=TYPICAL_PDS,
        industries=_INDUSTRIES,
        ages=1,
        at_risk=_AT_RISK,
        series=3,
        macro_factors=1,
        frailty_loading=0.35,
        period_length="year",
    )
    macro = _in_usual_units(panel.macro)
    tables = {
        "history.csv": panel.history,
        "macro.csv": macro,
        "lgds.csv": simulate_lgds(5000).round(6),
        "workouts.csv": _workouts(),
        "book.csv": _book(),
        **{name: _scenario(macro.iloc[-1], *moves) for name, moves in _SCENARIOS.items()},
    }
    texts = {name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
    texts["job.toml"] = _JOB
    check_folder(folder, texts, [])
    missing: dict[str, Writer] = {
        name: text_writer(text) for name, text in texts.items() if not (folder / name).exists()
    }
    write_files(folder, missing)
    return [name for name, text in texts.items() if (folder / name).read_bytes() != text.encode()]


def _in_usual_units(macro: pd.DataFrame) -> pd.DataFrame:
    """Levels whose changes are the simulated series."""
    jobless, output, spread = (macro[name] for name in macro.columns[1:])
    climb = (0.7 * (jobless - jobless.mean())).cumsum()
    return pd.DataFrame(
        {
            "period": macro["period"],
            "unemployment_rate": (3.5 + climb - climb.min()).round(1),
            "output": (100 * np.exp((0.02 - 0.015 * output).cumsum())).round(1),
            "credit_spread": (2.2 + 0.5 * spread).round(2),
        }
    )


def _scenario(last: pd.Series, rises: tuple, growth: tuple, spreads: tuple) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "period": int(last["period"]) + 1 + np.arange(len(rises)),
            "unemployment_rate": (last["unemployment_rate"] + np.cumsum(rises)).round(1),
            "output": (last["output"] * np.cumprod(np.add(1, growth))).round(1),
            "credit_spread": spreads,
        }
    )


def _workouts() -> pd.DataFrame:
    """Cures come early, and liquidations late."""
    months = np.arange(60)
    liquidation = 0.035 * (1 - np.exp(-months / 12))
    hazards = {"cure": 0.04 * np.exp(-months / 15), "no_loss": 0.15 * liquidation, "loss": 0.85 * liquidation}
    return simulate_workouts(4000, **hazards, follow_up=66, as_of="2025-12-31")


def _book() -> pd.DataFrame:
    book = simulate_book(_LOANS, loans_per_obligor=1.5, dispersion=1.7)
    random = np.random.default_rng(1)
    obligor = book["obligor"].to_numpy() - 1
    months = np.where(random.random(_LOANS) < 0.012, random.integers(1, 36, _LOANS), 0)
    book = book.assign(
        id=[f"L{number:05}" for number in book["id"]],
        obligor=[f"C{number:05}" for number in book["obligor"]],
        industry=random.choice(_INDUSTRIES, _LOANS)[obligor],
        months_in_default=months[obligor],
    )
    return _with_terms(book, obligor, random)


def _with_terms(book: pd.DataFrame, obligor: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
    """What a provision reads. Some obligors have been downgraded, and the weak are more often late."""
    grades = list(_AT_RISK)
    grade = book["rating"].map(grades.index).to_numpy(int)
    downgrades = random.choice([-1, 0, 1, 2], _LOANS, p=[0.05, 0.85, 0.08, 0.02])[obligor]
    is_late = random.random(_LOANS) < 0.004 * 2.0**grade
    return book.assign(
        life=random.integers(4, 29, _LOANS) / 4,
        repayment=random.choice(["annuity", "linear", "bullet"], _LOANS, p=[0.5, 0.2, 0.3]),
        interest_rate=(0.03 + 0.01 * grade + random.uniform(0, 0.015, _LOANS)).round(4),
        origination_rating=np.take(grades, grade - downgrades, mode="clip"),
        days_past_due=np.where(
            book["months_in_default"] > 0,
            90 + 30 * book["months_in_default"],
            is_late * random.integers(1, 91, _LOANS),
        ),
    )
