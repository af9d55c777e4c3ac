"""The nowcast on its paper's simulation: the functions, the bands, acceptance and inefficiency factors."""

import numpy as np
from scipy.special import ndtr

import jaxcredit as jc
from benchmarks.measure import report
from jaxcredit.inference.series import autocorrelations

SAMPLES = 20
PAPER = np.array([10.80, 9.47, 8.07, 27.34, 10.70, 21.63, 21.07, 26.04])
TRUTHS = {("x", "z", 1): lambda z: z**2 / 2, ("z", "x", 1): lambda x: 2 * ndtr(x) - 1}


def one_sample(periods: int, seed: int, form: str) -> tuple:
    table = jc.simulate_mixed(periods, seed=seed)
    fit = jc.NowcastModel(form=form, thin=1).fit(table, seed=seed)
    z, path = np.array(table.attrs["z"]), fit.path.loc["z"]
    covered = np.mean(((path["lower"] < z) & (z < path["upper"]))[table["z"].isna().to_numpy()])
    curves = [(fit.functions.loc[term].query("abs(grid) < 2"), truth) for term, truth in TRUTHS.items()]
    errors = [np.sqrt(np.mean((own["mean"] - truth(own["grid"])) ** 2)) for own, truth in curves]
    inside = [np.mean(truth(own["grid"]).between(own["lower"], own["upper"])) for own, truth in curves]
    draws = fit.posterior.draws
    cov = [
        draws["error_sd"][..., 0] ** 2,
        draws["error_sd"].prod(axis=2) * draws["error_correlation"][..., 0],
        draws["error_sd"][..., 1] ** 2,
    ]
    # Every draw of the path is kept only from a run of a thousand.
    hundredth = (
        jc.NowcastModel(form=form, thin=1, chains=1)
        .fit(table, seed=seed)
        .path_draws("z")[["100"]]
        .to_numpy()
        .T
    )
    chains = [*np.moveaxis(draws["intercept"], 2, 0), *np.moveaxis(draws["slope"], 2, 0), *cov, hundredth]
    factors = [np.mean([1 + 2 * autocorrelations(chain, 50).sum() for chain in each]) for each in chains]
    return covered, fit.acceptance, errors, inside, factors, fit.status == "converged"


def main() -> None:
    for form, periods in (("robust", 400), ("paper", 200), ("paper", 400), ("paper", 800)):
        samples = zip(*(one_sample(periods, seed, form) for seed in range(SAMPLES)), strict=True)
        covered, accepted, errors, inside, factors, converged = (np.mean(each, axis=0) for each in samples)
        paper = jc.NowcastModel(form="paper", thin=1, proposal="smp", draws=200, warmup=200).fit(
            jc.simulate_mixed(periods)
        )
        name = f"The form {form}, {periods} periods"
        report(
            f"{name}: hidden values covered",
            f"{covered:.1%}",
            "92 to 98%",
            0.92 <= covered <= 0.98,
            f"{converged:.0%} converged",
        )
        report(
            f"{name}: the two functions' errors within ±2",
            str(errors.round(3)),
            detail=f"covered {inside.round(2)}",
        )
        report(f"{name}: acceptance", f"{accepted:.1%}", detail=f"{paper.acceptance:.1%} with smp")
        goal = (f"under {PAPER / 2}", np.all(factors < PAPER / 2)) if periods == 800 else ()
        report(f"{name}: inefficiency factors", str(factors.round(1)), *goal)


if __name__ == "__main__":
    main()
