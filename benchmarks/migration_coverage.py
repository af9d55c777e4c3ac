"""Kunovac's simulation, repeated: each method's error, and the coverage of its 95% intervals."""

import numpy as np
import pandas as pd

import jaxcredit as jc
from benchmarks.measure import report
from jaxcredit.models.migration.simulator import PAPER_MATRIX

SAMPLES, PERIODS = 300, 100
TRUTH = np.array(PAPER_MATRIX)
MODELS = {
    f"{method}, {noise} noise": jc.MigrationModel(method=method, noise=noise, prior="uniform")
    for method in ("bayes", "icls", "ols")
    for noise in ("multinomial", "equal")
}
DEFAULT = "bayes, multinomial noise"


def one_sample(loans: int, seed: int) -> dict[str, tuple[float, float, bool]]:
    """The error's matrix 2-norm, the share of entries covered, and whether the fit converged."""
    histories = jc.simulate_histories(PERIODS, loans=loans, seed=seed)
    counts = np.bincount(3 * (histories["date"] - 1) + histories["rating"].cat.codes, minlength=3 * PERIODS)
    shares = pd.DataFrame(
        counts.reshape(-1, 3), pd.RangeIndex(PERIODS, name="period"), histories["rating"].cat.categories
    )
    fits = {"cohort": jc.MigrationModel(classes=list(shares)).fit(histories)}
    fits |= {name: model.fit(shares, seed=seed) for name, model in MODELS.items()}
    return {
        name: (
            np.linalg.norm(fit.matrix - TRUTH, 2),
            np.nan if fit.lower is None else np.mean((fit.lower <= TRUTH) & (fit.upper >= TRUTH)),
            fit.status == "converged",
        )
        for name, fit in fits.items()
    }


if __name__ == "__main__":
    for loans in (5, 10_000):
        samples = [one_sample(loans, seed) for seed in range(SAMPLES)]
        figures = {name: np.array([sample[name] for sample in samples]) for name in samples[0]}
        for name, each in figures.items():
            error, covered, converged = each.mean(axis=0)
            figure = f"error {error:.3f}" + (f", coverage {covered:.1%}" if np.isfinite(covered) else "")
            goal = ("", None)
            if name == DEFAULT:
                rival = min(
                    figures[f"icls, {noise} noise"][:, 0].mean() for noise in ("multinomial", "equal")
                )
                goal = ("90%, and no worse than icls", covered >= 0.9 and error <= rival)
            gap = each[:, 0] - figures[DEFAULT][:, 0]
            detail = (
                f"{gap.mean():+.4f} ± {gap.std() / np.sqrt(SAMPLES):.4f} on the default; {converged:.0%} "
                "converged"
            )
            report(f"{loans:,} loans: {name}", figure, *goal, detail)
