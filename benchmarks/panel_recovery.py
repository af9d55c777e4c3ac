"""Whether the full model recovers simulated truth: on large panels, and in the coverage of small ones."""

import jax
import numpy as np
import pandas as pd
from scipy.special import logit

import jaxcredit as jc
from benchmarks.measure import report
from jaxcredit.kernels.counts import CountModel, Counts, find_mode
from jaxcredit.kernels.kalman import collapse, unit_autoregressions
from jaxcredit.models.frailty.simulator import QUARTERLY_PDS, Panel

LARGE, SMALL = 4, 300


def ceiling(panel: Panel) -> float:
    """The correlation reached by one who knows every parameter, and the macro factors themselves."""
    history, macro = panel.history, panel.factors.filter(like="macro").to_numpy()
    counts = Counts(
        *(history[name].to_numpy(float).reshape(len(macro), -1) for name in ("defaults", "at_risk"))
    )
    rating, industry, age = np.indices((4, 7, 4)).reshape(3, -1)
    intercept = logit(list(QUARTERLY_PDS.values()))[rating] + 0.1 * industry + 0.2 * age - 0.6
    loading = np.hstack([np.tile([0.5, *0.35 / np.arange(1, 5)], (112, 1)), 0.3 * np.eye(7)[industry]])
    with jax.enable_x64(True):
        dynamics = unit_autoregressions(np.array([0.8, *np.linspace(0.85, 0.3, 4), *[0.7] * 7]))
        known = collapse(macro, np.eye(12)[1:5], np.full(4, 1e-6))
        mode, _ = find_mode(CountModel(dynamics, intercept, loading, known), counts)
        return np.corrcoef(mode[:, 0], panel.factors["frailty"])[0, 1]


def large_panels() -> None:
    for seed in range(LARGE):
        panel = jc.simulate_panel(seed=seed)
        model = jc.FrailtyModel(macro_factors=4, industry_factors=True, compare_factors=5 * (seed == 0))
        fit = model.fit(panel.history, panel.macro)
        correlation = np.corrcoef(fit.path["mean"], panel.factors["frailty"])[0, 1]
        detail = f"{fit.status}; {ceiling(panel):.3f} with all else known"
        report(
            f"Large panel {seed}: frailty's correlation with the truth",
            f"{correlation:.3f}",
            "0.9",
            correlation > 0.9,
            detail,
        )
        if fit.comparisons:
            bic = fit.compared("macro_factors")["bic"]
            report(
                f"Large panel {seed}: macro factors by BIC",
                bic.idxmin(),
                "4",
                bic.idxmin() == "4",
                str(bic.round().to_dict()),
            )


def covered(seed: int, persistence: float) -> dict[str, bool]:
    size = {"industries": 1, "ages": 1, "at_risk": 500, "series": 5, "macro_factors": 1}
    panel = jc.simulate_panel(96, **size, frailty_persistence=persistence, seed=seed)
    fit = jc.FrailtyModel(importance_draws=200).fit(panel.history, panel.macro)
    cell, macro = fit.summary().loc["B"], fit.factors["macro_1"]["persistence"]
    truths = {"intercept": logit(QUARTERLY_PDS["B"]), "macro_loading_1": 0.35}
    scores = {name: (cell[name] - truth) / cell[f"{name}_se"] for name, truth in truths.items()}
    scores["macro_persistence"] = (macro - 0.85) / macro.se
    holds = {name: abs(score) < 1.96 for name, score in scores.items()}
    holds["frailty_loading"] = cell["frailty_loading_lower"] <= 0.5 <= cell["frailty_loading_upper"]
    holds["frailty_persistence"] = fit.persistence.lower <= persistence <= fit.persistence.upper
    return {name: fit.status == "converged" and held for name, held in holds.items()}


def small_panels(persistence: float) -> None:
    coverage = pd.DataFrame([covered(seed, persistence) for seed in range(SMALL)]).mean()
    for name, share in {**coverage, "all five": coverage.mean()}.items():
        title, detail = (
            f"Coverage at persistence {persistence}: {name}",
            f"{SMALL} panels; a failed fit is a miss",
        )
        report(title, f"{share:.1%}", "90 to 98%", 0.9 <= share <= 0.98, detail)


if __name__ == "__main__":
    small_panels(0.3)
    small_panels(0.8)
    large_panels()
