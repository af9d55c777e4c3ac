"""Moves in waves, simulated: how often the 95% intervals cover, with and without `waves`."""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import jaxcredit as jc
from benchmarks.measure import report

CLASSES = ["A", "BBB", "BB", "B", "D"]
TRUTH = np.array(
    [
        [0.920, 0.065, 0.010, 0.004, 0.001],
        [0.050, 0.880, 0.055, 0.011, 0.004],
        [0.005, 0.075, 0.820, 0.085, 0.015],
        [0.002, 0.008, 0.090, 0.830, 0.070],
    ]
)


class Design(NamedTuple):
    """A kind of history. `obligors` start each period in each class, on average."""

    periods: int
    obligors: int
    correlation: float
    persistence: float = 0.0


class Coverage(NamedTuple):
    """The shares of intervals that hold the truth, and the mean estimate of the correlation."""

    plain: float
    waves: float
    correlation: float
    estimate: float


DESIGNS = (
    Design(8, 2000, 0.1),
    Design(25, 2000, 0.1),
    Design(25, 100, 0.1),
    Design(25, 2000, 0.0),
    Design(40, 2000, 0.1, 0.6),
)


def dated_counts(design: Design, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A table of counts, and the factor behind each of its periods."""
    random, (periods, obligors, correlation, persistence) = np.random.default_rng(seed), design
    factor = random.standard_normal(periods)
    for period in range(1, periods):
        factor[period] = persistence * factor[period - 1] + np.sqrt(1 - persistence**2) * factor[period]
    thresholds = ndtri(1 - TRUTH.cumsum(axis=1)[:, :-1])
    worse = ndtr((thresholds + np.sqrt(correlation) * factor[:, None, None]) / np.sqrt(1 - correlation))
    sizes = random.integers(obligors // 2, 3 * obligors // 2, (periods, len(TRUTH)))
    counts = random.multinomial(sizes, -np.diff(worse, prepend=1, append=0))
    rows = pd.MultiIndex.from_product(
        [range(1981, 1981 + periods), CLASSES[:-1], CLASSES], names=["period", "from_rating", "to_rating"]
    )
    return pd.DataFrame({"count": counts.ravel()}, rows).reset_index(), factor


def coverage(design: Design, samples: int) -> Coverage:
    """Over so many simulated histories, and all entries of the matrix."""

    def covered(fit: jc.MigrationFit) -> float:
        return np.mean((fit.lower[:-1] <= TRUTH) & (fit.upper[:-1] >= TRUTH))

    found = []
    for seed in range(samples):
        table, _ = dated_counts(design, seed)
        plain, fit = (
            jc.MigrationModel(waves=each, absorbing="D", horizon=1).fit(table) for each in (False, True)
        )
        holds = fit.correlation.lower <= design.correlation <= fit.correlation.upper
        found.append((covered(plain), covered(fit), holds, fit.correlation))
    return Coverage(*np.mean(found, axis=0))


if __name__ == "__main__":
    for design in DESIGNS:
        found = coverage(design, int(sys.argv[1]) if len(sys.argv) > 1 else 100)
        report(
            "{} periods, {:,} obligors a class, correlation {}, persistence {}".format(*design),
            f"entries {found.waves:.1%}, correlation {found.correlation:.0%}",
            "90%",
            found.waves >= 0.9,
            f"without waves {found.plain:.1%}; mean estimate {found.estimate:.3f}",
        )
