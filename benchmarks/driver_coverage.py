"""How often a driver's interval holds its true slope, and how often the fit's warnings are false alarms."""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcredit as jc
from benchmarks.measure import report

SLOPE, LOADING, PERSISTENCE = 0.2, 0.3, 0.8
INTERCEPTS = {"BB": -4.5, "B": -3.5, "CCC": -2.0}
ALARMS = ("link_undone", "counts_overdispersed", "long_run_pd_missed")


class Setting(NamedTuple):
    title: str
    periods: int
    ratings: int
    noise: float
    at_risk: int | None = None


SETTINGS = (
    Setting("One series of rates, 120 periods", 120, 1, 0.05),
    Setting("Three series of rates, 30 periods", 30, 3, 0.15),
    Setting("Counts of 1,000 a rating, 40 periods", 40, 3, 0.0, 1000),
    Setting("Counts of a million a rating with noise, 40 periods", 40, 3, 0.15, 10**6),
)


def autoregression(random: np.random.Generator, periods: int, persistence: float) -> np.ndarray:
    path = random.normal(size=periods)
    for period in range(1, periods):
        path[period] = persistence * path[period - 1] + np.sqrt(1 - persistence**2) * path[period]
    return path


def outcome(setting: Setting, seed: int) -> dict[str, float]:
    random, periods = np.random.default_rng([setting.periods, setting.ratings, seed]), setting.periods
    unemployment = 6 + 1.5 * autoregression(random, periods + 1, 0.9)
    cycle = SLOPE * (unemployment[:-1] - 6) + LOADING * autoregression(random, periods, PERSISTENCE)
    logits = cycle[:, None] + list(INTERCEPTS.values())[: setting.ratings]
    pds = expit(logits + setting.noise * random.normal(size=logits.shape)).ravel()
    cells = pd.MultiIndex.from_product([range(1, periods + 1), list(INTERCEPTS)[: setting.ratings]])
    history = cells.to_frame(index=False, name=["period", "rating"])
    if setting.at_risk:
        history = history.assign(at_risk=setting.at_risk, defaults=random.binomial(setting.at_risk, pds))
    else:
        history = history.assign(rate=pds)
    model = jc.FrailtyModel(drivers={"unemployment": [1]}, noise=setting.noise > 0, importance_draws=200)
    fit = model.fit(history, {"period": range(periods + 1), "unemployment": unemployment})
    found, codes = fit.drivers.iloc[0], {warning.code for warning in fit.warnings}
    return {
        "covered": found["slope_lower"] <= SLOPE <= found["slope_upper"],
        "score": (found["slope"] - SLOPE) / found["slope_se"],
        "converged": fit.status == "converged",
        **{code: code in codes for code in ALARMS},
    }


def study(setting: Setting, histories: int) -> None:
    """Every history counts, whether or not its fit converged. A missing interval is a miss."""
    outcomes = pd.DataFrame(outcome(setting, seed) for seed in range(histories))
    mean = outcomes.mean()
    alarms = ", ".join(f"{code} {mean[code]:.1%}" for code in ALARMS)
    detail = (
        f"{histories} histories; misses have a deviation of {outcomes['score'].std():.2f} standard errors; "
        f"{mean['converged']:.1%} converged; false alarms: {alarms}"
    )
    covered = mean["covered"]
    report(f"{setting.title}: slope covered", f"{covered:.1%}", "90 to 98%", 0.9 <= covered <= 0.98, detail)


if __name__ == "__main__":
    for each in SETTINGS:
        study(each, int(sys.argv[1]) if sys.argv[1:] else 200)
