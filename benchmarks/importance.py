"""The variance of the S&P cohort's 99.9% ES for equal time, with importance sampling and without."""

import time
from pathlib import Path

import numpy as np

import jaxcredit as jc
from benchmarks.measure import duration, report

DATA = Path(__file__).parent.parent.parent / "shared" / "data" / "sp_defaults_by_rating.csv"
BOOK = {"rating": np.repeat(["A", "BBB", "BB", "B", "CCC"], [1215, 1157, 887, 961, 86]), "exposure": 1}
EXACT, SEEDS, SCENARIOS = 326.26, 60, 100_000

if __name__ == "__main__":
    if not DATA.exists():
        report("Importance sampling", "skipped", detail="the S&P counts are absent")
        raise SystemExit
    fit, runs = jc.FrailtyModel().fit(DATA, columns={"at_risk": "obligors"}), []
    for seed in range(SEEDS + 1):
        for sampling in (False, True):
            began = time.perf_counter()
            es = jc.simulate_loss(
                BOOK, fit, 1.0, scenarios=SCENARIOS, importance_sampling=sampling, seed=seed
            ).es(0.999)
            runs.append((es, es.se, time.perf_counter() - began))
    value, error, seconds = np.reshape(runs, (-1, 2, 3))[1:].T
    variance, seconds = value.var(axis=1, ddof=1), np.median(seconds, axis=1)
    # The fit's own Monte Carlo error is under 0.1%.
    assert np.all(np.abs(value.mean(axis=1) - EXACT) < 4 * np.sqrt(variance / SEEDS) + 0.001 * EXACT)
    ratio = variance[0] * seconds[0] / (variance[1] * seconds[1])
    detail = (
        f"whole calls of {duration(seconds[1])} against {duration(seconds[0])}; over {SEEDS} seeds ES is "
        f"{value[1].mean():.2f} with a spread of {variance[1] ** 0.5:.3f}, and a reported error of "
        f"{error[1].mean():.3f}"
    )
    report(
        "S&P cohort: the variance of ES 99.9% for equal time, plain over weighted",
        f"{ratio:.0f}×",
        "20×",
        ratio >= 20,
        detail,
    )
