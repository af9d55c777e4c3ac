"""Workouts with known hazards: the rates' bias and coverage, the paper's estimator, and Kendall's test."""

import numpy as np

import jaxcredit as jc
from benchmarks.measure import report

SAMPLES, HORIZON, DAY = 2000, 60, "2025-12-31"
MONTHS = np.array([0, 12, 24, 36])
HAZARDS = {"cure": 0.03, "no_loss": 0.005, "loss": 0.015}
ENDED = 1 - (1 - sum(HAZARDS.values())) ** (HORIZON - MONTHS)
TRUTH = {"cure_rate": 0.03 / 0.05 * ENDED, "release_rate": 0.035 / 0.05 * ENDED}


def listed(values: np.ndarray, form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def rates(loans: int, follow_up: int) -> None:
    models = [jc.CureModel(horizon=HORIZON, estimator=estimator) for estimator in ("open", "paper")]
    tables = (
        jc.simulate_workouts(loans, **HAZARDS, follow_up=follow_up, seed=seed) for seed in range(SAMPLES)
    )
    curves, papers = zip(
        *([model.fit(table).curve.loc[MONTHS] for model in models] for table in tables), strict=True
    )
    for name, truth in TRUTH.items():
        value, lower, upper = (
            np.array([curve[name + part] for curve in curves]) for part in ("", "_lower", "_upper")
        )
        errors = (value.mean(axis=0) - truth) / (value.std(axis=0) / np.sqrt(SAMPLES))
        detail = f"truth {listed(truth, '.3f')}; off by {listed(errors, '.1f')} errors"
        title = f"{name} at months {listed(MONTHS, 'd')}: {loans:,} loans, watched up to {follow_up} months"
        report(
            f"Mean {title}", listed(value.mean(axis=0), ".3f"), "3 errors", np.all(abs(errors) < 3), detail
        )
        covered = np.mean((lower <= truth) & (truth <= upper), axis=0)
        report(
            f"Coverage of {title}", listed(covered, ".1%"), "93 to 97%", np.all(abs(covered - 0.95) <= 0.02)
        )
    report(
        "Mean cure_rate by the paper's estimator",
        listed(np.mean([each["cure_rate"] for each in papers], 0), ".3f"),
    )


def rejections() -> None:
    designs = {
        "2,000 loans": {"size": 2000},
        "100 loans": {"size": 100},
        "1,000 loans, most still open": {"size": 1000, "cure": 0.01, "no_loss": 0, "loss": 0.005},
    }
    for name, design in designs.items():
        fits = (
            jc.CureModel(as_of=DAY).fit(jc.simulate_workouts(**design, as_of=DAY, seed=seed), seed=seed)
            for seed in range(SAMPLES)
        )
        share = np.mean([fit.independence_test.p_value < 0.05 for fit in fits])
        report(
            f"Kendall's test, true nulls rejected: {name}", f"{share:.1%}", "3 to 7%", 0.03 <= share <= 0.07
        )


if __name__ == "__main__":
    for design in ((2000, 96), (20_000, 60), (5000, 60), (2000, 60)):
        rates(*design)
    rejections()
