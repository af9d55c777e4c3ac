"""How often the hazard model's 95% intervals hold the truth, on simulated panels with a macro driver."""

import sys

import numpy as np
import pandas as pd

import jaxcredit as jc
from benchmarks.measure import report

LOANS, MONTHS = 4000, 96
TRUTH = {"frailty loading": 0.3, "frailty persistence": 0.8, "unemployment_lag0": 0.15}


def outcome(seed: int) -> dict[tuple[str, str], bool]:
    """For each parameter: whether its interval covers, and whether the estimate ± 1.96 errors does."""
    random, unemployment = np.random.default_rng([seed, 1]), np.zeros(MONTHS)
    for month in range(1, MONTHS):
        unemployment[month] = 0.9 * unemployment[month - 1] + random.normal(0, 0.5)
    periods = pd.period_range(end="2025-12", periods=MONTHS, freq="M")
    macro = pd.DataFrame({"period": periods, "unemployment": unemployment})
    shifts = TRUTH["unemployment_lag0"] * unemployment
    records = jc.simulate_loan_records(LOANS, MONTHS, seasoning=0, shifts=shifts, seed=seed)
    model = jc.HazardModel(
        covariates=["score", "ltv", "purpose"], drivers={"unemployment": 0}, prepayment=False
    )
    fit = model.fit(records, macro, seed=seed)
    table = fit.summary().assign(truth=pd.Series(records.attrs["coefficients"] | TRUTH))
    covers = table["truth"].between(table["lower"], table["upper"])
    plain = (table["value"] - table["truth"]).abs() <= 1.96 * table["se"]
    found = pd.concat({"interval": covers, "plain": plain}).to_dict()
    return found | {("fit", "converged"): fit.status == "converged"}


def study(panels: int) -> pd.Series:
    """Every panel counts, whether or not its fit converged. A missing interval is a miss."""
    return pd.DataFrame([pd.Series(outcome(seed)) for seed in range(panels)]).mean()


if __name__ == "__main__":
    panels = int(sys.argv[1]) if sys.argv[1:] else 200
    shares = study(panels)
    for term, share in shares["interval"].items():
        detail = (
            f"{panels} panels, {shares['fit', 'converged']:.1%} converged; the estimate ± 1.96 errors covers "
            f"{shares['plain', term]:.1%}"
        )
        title = f"Hazard, {LOANS:,} loans over {MONTHS} months: {term} covered"
        report(title, f"{share:.1%}", "90 to 99%", 0.9 <= share <= 0.99, detail)
