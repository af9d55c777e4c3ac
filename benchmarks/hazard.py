"""Ten million loan-months with 20 terms: the static hazard beside two logits, and the frailty beside that.

`python -m benchmarks.hazard ROWS` takes another size.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcredit as jc
from benchmarks.measure import Timing, duration, race, report, report_ratio

TERMS = [f"x{number}" for number in range(1, 21)]
SLOPES = 0.25 * np.cos(np.arange(len(TERMS)))
MONTHS, TERM = 120, 36
CYCLE = 0.4 * np.sin(np.arange(MONTHS) / 9) + np.random.default_rng(1).normal(0, 0.1, MONTHS)
SAME_MAXIMUM = 1e-3  # in the log-likelihood


def panel(rows: int, seed: int = 0) -> pd.DataFrame:
    """A row for each loan and month. Every term changes each month, and neighbours are correlated by 0.5.

    A loan that defaults is followed by a new one, so that no row is left out.
    """
    random, place = np.random.default_rng(seed), np.arange(rows)
    period = random.integers(MONTHS - TERM + 1, size=rows // TERM + 1)[place // TERM] + place % TERM
    terms, logit, values = {}, CYCLE[period] - 5.8, random.standard_normal(rows)
    for name, slope in zip(TERMS, SLOPES, strict=True):
        values = terms[name] = 0.5 * values + 0.75**0.5 * random.standard_normal(rows)
        logit += slope * values
    default = random.random(rows) < expit(logit)
    loan = seed * rows + np.cumsum(np.append(False, default[:-1]) | (place % TERM == 0))
    return pd.DataFrame(
        {"id": loan, "period": period, "default": default.astype(np.int8), **terms}, copy=False
    )


def fit(table: object, static: bool = True) -> jc.HazardFit:
    return jc.HazardModel(covariates=TERMS, static=static, period_length="month").fit(table)


def main(rows: int) -> None:
    from sklearn.linear_model import LogisticRegression
    from statsmodels.discrete.discrete_model import Logit

    table = panel(rows)
    # Ours reads and checks the table in its time. The peers get their matrix ready made.
    design, default = np.column_stack([np.ones(rows), table[TERMS]]), table["default"].to_numpy(float)
    terms = np.ascontiguousarray(design[:, 1:])
    static, frailty = race({"static": lambda: fit(table), "frailty": lambda: fit(table, False)}, 2).values()
    assert frailty.answer.status == "converged"

    def shortfall(coefficients: np.ndarray) -> float:
        logit = design @ coefficients
        return static.answer.loglik - (default @ logit - np.logaddexp(0, logit).sum())

    start = np.append(np.log(default.mean()), np.zeros(len(TERMS)))
    began = time.perf_counter()
    peer = Logit(default, design, check_rank=False).fit(start, disp=False, tol=1e-4)
    errors, seconds = peer.bse, time.perf_counter() - began
    found = static.answer.summary()
    np.testing.assert_allclose(found["value"], peer.params, atol=1e-5)
    np.testing.assert_allclose(found["se"], errors, rtol=1e-3)
    title, work = f"Static hazard, {rows:,} loan-months and 20 terms", (rows, "loan-months")
    note = "from a good start, with a loose tolerance and no check of rank"
    report_ratio(f"{title}, against statsmodels at its best", static, seconds, 5, note, work)
    began = time.perf_counter()
    np.testing.assert_allclose(found["se"], Logit(default, design).fit(disp=False).bse, rtol=1e-3)
    report_ratio(f"{title}, against statsmodels' defaults", static, time.perf_counter() - began, 5, "", work)

    def solved(solver: str) -> float:
        """The time at the loosest tolerance that reaches the maximum."""
        for tolerance in (1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                peer = LogisticRegression(C=np.inf, solver=solver, tol=tolerance).fit(terms, default)
            seconds = time.perf_counter() - began
            if shortfall(np.append(peer.intercept_, peer.coef_)) < SAME_MAXIMUM:
                return seconds
        return np.inf

    times = {solver: solved(solver) for solver in ("lbfgs", "newton-cholesky")}
    note = ", ".join(f"{solver} {duration(seconds)}" for solver, seconds in times.items())
    report_ratio(f"{title}, against scikit-learn", static, min(times.values()), 1, note, work)
    report_frailty(frailty, static)


def report_frailty(frailty: Timing, static: Timing) -> None:
    ratio = frailty.seconds / static.seconds
    detail = (
        f"{duration(frailty.seconds)} against {duration(static.seconds)}; compiling {frailty.compiling:.1f} s"
    )
    report(
        "The same with a frailty, over the static fit", f"{ratio:.1f}×", "at most 20×", ratio <= 20, detail
    )


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if sys.argv[1:] else 10_000_000)
