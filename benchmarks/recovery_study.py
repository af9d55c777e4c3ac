"""The recovery model on simulated truth at the paper's size, and its held-out scores on public data."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxcredit as jc
from benchmarks.measure import report

DATA = Path(__file__).parent.parent.parent / "shared" / "data"
NAMES = [f"x{place + 1}" for place in range(20)]


def simulated() -> None:
    for static in (False, True):
        loans = jc.simulate_recoveries(static=static)
        fit = jc.RecoveryModel(covariates=NAMES, compare=True).fit(loans)
        value, se = fit.bayes_factor.iloc[-1]
        goal = ("below 0", value < 0) if static else ("above 0", value > 0)
        report(
            f"Log Bayes factor, {'static' if static else 'dynamic'} data",
            f"{value:.2f} ± {se:.2f}",
            *goal,
            fit.status,
        )
    right, rhats = [], []
    for seed in range(5):
        loans = jc.simulate_recoveries(seed=seed)
        fit = jc.RecoveryModel(covariates=NAMES).fit(loans)
        truth = loans.groupby("period")["true_downturn"].first().to_numpy()
        right.append(int(np.sum((fit.cycle["downturn_probability"] > 0.5) == truth)))
        rhats.append(fit.posterior.diagnostics["max_rhat"])
    report("Years classed correctly, of 29, in five samples", str(right), "27", min(right) >= 27)
    report("Largest R-hat in those", f"{max(rhats):.4f}", "1.01", max(rhats) < 1.01)


def held_out(name: str, loans: pd.DataFrame, **options: object) -> None:
    """A random fifth of the loans is held out."""
    kept = np.random.default_rng(0).random(len(loans)) < 0.8
    fits = [model.fit(loans[kept]) for model in (jc.RecoveryModel(**options), jc.RecoveryModel(static=True))]
    scores = [fit.log_score(loans[~kept]) for fit in fits]
    detail = "; ".join(f"{fit.status}, R-hat {fit.posterior.diagnostics['max_rhat']:.3f}" for fit in fits)
    figure = " against ".join(f"{score:.3f} ± {score.se:.3f}" for score in scores)
    report(f"Held-out log score, {name}, against no covariates", figure, detail=detail)
    for model, row in fits[0].score(loans[~kept]).iterrows():
        excess = f"excess MSE {row.excess_mse:.5f} ± {row.excess_mse_se:.5f}"
        report(f"Held-out RMSE, {name}, {model}", f"{row.rmse:.4f}", detail=excess)


def public() -> None:
    banks = pd.read_csv(DATA / "fdic_bank_failure_losses.csv").rename(columns={"loss_rate": "lgd"})
    banks = banks.assign(log_assets=np.log(banks["total_assets"]))
    held_out("FDIC", banks, covariates=["log_assets", "charter_class"])
    consumers = pd.read_csv(DATA / "lending_club_lgd.csv").rename(columns={"default_year": "period"})
    held_out("Lending Club", consumers, covariates=["grade", "interest_rate", "dti", "term_months", "ead"])
    houses = pd.read_csv(DATA / "housing_loan_lgd.csv")
    houses = houses.assign(
        log_ead=np.log1p(houses["ead"]), collateral_type=houses["collateral_type"].clip(upper=4)
    )
    kinds = ["collateral_type", "funding_source"]
    held_out(
        "housing",
        houses,
        covariates=["behaviour_score", "loan_term", "log_ead", *kinds],
        categorical=kinds,
        static=True,
    )


if __name__ == "__main__":
    simulated()
    public()
