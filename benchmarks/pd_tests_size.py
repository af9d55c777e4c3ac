"""How often each test of approved PDs rejects PDs that are right, when defaults are correlated."""

import sys

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import jaxcredit as jc
from benchmarks.measure import report

PDS, AT_RISK, CORRELATION = np.array([0.005, 0.02, 0.08]), 5000, 0.12
TESTS = ["correlated_p", "jeffreys_p", "binomial_p"]


def p_values(periods: int, seed: int) -> pd.DataFrame:
    """Those of the middle grade and of the whole book, on one simulated history."""
    random = np.random.default_rng([seed, periods])
    factor = random.standard_normal((periods, 1))
    defaults = random.binomial(
        AT_RISK, ndtr((ndtri(PDS) + CORRELATION**0.5 * factor) / (1 - CORRELATION) ** 0.5)
    )
    period, grade = np.indices(defaults.shape).reshape(2, -1)
    table = {
        "period": period,
        "rating": grade,
        "pd": PDS[grade],
        "at_risk": AT_RISK,
        "defaults": defaults.ravel(),
    }
    result = jc.validate(table, CORRELATION, scenarios=1999, seed=seed)
    return pd.DataFrame({"a grade": result.grades.loc["1"], "the whole book": result.total}).loc[TESTS]


def rejections(periods: int, histories: int, level: float) -> pd.DataFrame:
    return sum(p_values(periods, seed) < level for seed in range(histories)) / histories


if __name__ == "__main__":
    histories = int(sys.argv[1]) if sys.argv[1:] else 1000
    for periods in (1, 5):
        for pool, (size, jeffreys, binomial) in rejections(periods, histories, 0.05).items():
            is_met = abs(size - 0.05) < 3 * (0.05 * 0.95 / histories) ** 0.5
            detail = f"{histories:,} histories; Jeffreys' is {jeffreys:.1%}, the binomial's {binomial:.1%}"
            report(
                f"Correlated test of {pool}, {periods} period(s): size", f"{size:.1%}", "5%", is_met, detail
            )
