"""Whether the intervals of the cure model's shifted rates cover, and Gray's test has its size."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import jaxcredit as jc
from benchmarks.measure import report
from jaxcredit.tables.reading.dates import last_day
from jaxcredit.tables.workouts import OPEN, OUTCOMES

CRISIS = "2008..2009"
SLOPES = np.array([-0.5, -0.2, 0.3])

_FIRST, _LAST = 12 * 2001, 12 * 2020 + 11
_SAMPLES, _NULL_SAMPLES = 200, 400


def in_crisis(months: NDArray) -> NDArray:
    """1 in the calendar months of `CRISIS`, counted from year 0, and otherwise 0."""
    return np.isin(months // 12, [2008, 2009]).astype(float)


def hazards(month: int, x: NDArray) -> NDArray:
    """[..., outcome] The chances in a month of default. Cures come early."""
    odds = np.array([0.05 * np.exp(-month / 24), 0.01, 0.025, 1]) * np.exp(np.multiply.outer(x, [*SLOPES, 0]))
    return odds / odds.sum(axis=-1, keepdims=True)


def exact_release(months: int, horizon: int, path: NDArray) -> float:
    """The release rate of a loan that is open after so many months, if x follows this path."""
    released, still_open = 0.0, 1.0
    for month, x in zip(range(months + 1, horizon + 1), path, strict=False):
        cured, no_loss, _, stays = hazards(month, x)
        released, still_open = released + still_open * (cured + no_loss), still_open * stays
    return released


def dated_workouts(size: int, index: Callable[[NDArray], NDArray], seed: int) -> pd.DataFrame:
    """Defaults at month ends from 2001, watched to the end of 2020, whose hazards follow the index."""
    random = np.random.default_rng(seed)
    start = random.integers(_FIRST, _LAST, size)
    end, outcome = start.copy(), np.full(size, OPEN)
    for month in range(1, _LAST - _FIRST + 1):
        rows = np.flatnonzero((outcome == OPEN) & (end < _LAST))
        end[rows] += 1
        bounds = hazards(month, index(end[rows])).cumsum(axis=1)[:, :OPEN]
        outcome[rows] = np.sum(random.random((len(rows), 1)) > bounds, axis=1)
    return pd.DataFrame(
        {
            "outcome": pd.Categorical.from_codes(outcome, OUTCOMES),
            "default_date": last_day(start).astype("datetime64[s]"),
            "end_date": np.where(outcome == OPEN, np.datetime64("NaT", "D"), last_day(end)).astype(
                "datetime64[s]"
            ),
        }
    )


def coverage(shock: float) -> None:
    """The index also has yearly shocks of this size, which the model is not told of."""
    model = jc.CureModel(horizon=36, as_of="2020-12-31", adverse_periods=[CRISIS], adverse_months=12)
    truth = exact_release(6, 36, np.arange(36) < 12)
    covered = []
    for seed in range(_SAMPLES):
        years = np.random.default_rng([1, seed]).normal(0, shock, 2021)
        table = dated_workouts(3000, lambda months, x=years: in_crisis(months) + x[months // 12], seed)
        inputs = model.fit(table).loss_inputs()
        shift = inputs.shift.figures()["shifts"]["cured"]
        rate = inputs.mean_rates[0]("release_rate", np.eye(36)[6])
        covered.append([abs(shift - SLOPES[0]) < 1.96 * shift.se, rate.lower < truth < rate.upper])
    for name, share in zip(("the cures' shift", "a stressed rate"), np.mean(covered, axis=0), strict=True):
        report(
            f"Coverage of {name}, yearly shocks of {shock}", f"{share:.1%}", "90 to 98%", 0.9 <= share <= 0.98
        )


def rejections() -> None:
    model = jc.CureModel(horizon=36, by="kind")
    tables = (
        jc.simulate_workouts(300, seed=seed).assign(kind=[*"abc"] * 100) for seed in range(_NULL_SAMPLES)
    )
    share = np.mean([model.fit(table).group_test["cure"]["p_value"] < 0.05 for table in tables])
    report("Gray's test, true nulls rejected", f"{share:.1%}", "3 to 7%", 0.03 <= share <= 0.07)


if __name__ == "__main__":
    coverage(0.0)
    coverage(0.3)
    rejections()
