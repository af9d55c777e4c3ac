"""The paper's simulation of the effect of α, and every strategy on the two public files."""

import numpy as np

import jaxcredit as jc
from benchmarks.allocation import DATA
from benchmarks.measure import report

ALPHAS, SAMPLES = (0.01, 0.2, 0.4, 0.6, 0.8, 1), 30
VARIANTS = {
    "5 clusters": jc.Strategy(clusters=5),
    "10 clusters": jc.Strategy(clusters=10),
    "10 clusters, a penalty for each set": jc.Strategy(clusters=10, penalty_per_set=True),
}


def effect_of_alpha(between: float) -> None:
    """Equal weights are the truly best ones. Each α has its own cross-validated penalty."""
    block = np.arange(100) // 10
    cov = np.where(block[:, None] == block, 0.9, between) + 0.1 * np.eye(100)
    samples = [jc.simulate_returns(between=between, seed=seed) for seed in range(SAMPLES)]
    for alpha in ALPHAS:
        weights = np.array([jc.allocate(returns, alpha=alpha).weights for returns in samples])
        errors = np.log(
            [np.abs(weights - 0.01).sum(axis=1), np.sum(weights @ cov * weights, axis=1) - cov.mean()]
        )
        distance, risk = (
            f"{each.mean():.2f} ({np.quantile(each, 0.1):.2f} to {np.quantile(each, 0.9):.2f})"
            for each in errors
        )
        report(
            f"ρ = {between}, α = {alpha}: log excess risk",
            risk,
            detail=f"log distance of the weights {distance}",
        )


def public(name: str, **options: object) -> None:
    found = jc.backtest(DATA / name, window=60, percent=True, **options)
    for strategy, figures in found.metrics.drop(columns=["mean_return", "final_wealth"]).iterrows():
        report(f"{name}: {strategy}", ", ".join(f"{key} {value:.3f}" for key, value in figures.items()))
    report(f"{name}: {found.periods} periods", found.status, detail=" ".join(found.warnings))


if __name__ == "__main__":
    # The first window is 1998 to 2002, so scoring starts in 2003.
    public("ff48_industry_returns_monthly.csv", start="1998-01", end="2018-06")
    public("ff48_industry_returns_monthly.csv", start="1998-01", end="2018-06", strategies=VARIANTS)
    public("ff100_size_bm_returns_monthly.csv", start="1993-01", end="2018-03", drop=["mkt_rf"])
    for correlation in (0, 0.5, 0.75, 0.8):
        effect_of_alpha(correlation)
