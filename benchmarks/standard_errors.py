"""Reported standard errors against the spread that they claim to describe."""

import numpy as np
import pandas as pd

import jaxcredit as jc
from benchmarks.measure import report

REPEATS = 200


def compare(title: str, repeats: list[dict[str, jc.Estimate]]) -> None:
    values = pd.DataFrame(repeats, dtype=float)
    errors = pd.DataFrame([{name: estimate.se for name, estimate in row.items()} for row in repeats])
    for name, ratio in (np.sqrt((errors**2).mean()) / values.std()).items():
        detail = f"reported error over the spread of {len(repeats)} repeats"
        report(f"{title}: {name}", f"{ratio:.2f}", "0.8 to 1.25", 0.8 < ratio < 1.25, detail)


def loss_estimates(loss: jc.LossResult) -> dict[str, jc.Estimate]:
    rows = {"the largest loan's ES": loss.contributions.nlargest(1, "exposure").iloc[0]}
    rows |= {f"ES of rating {rating}": loss.by_rating.loc[rating] for rating in ("BBB", "B")}
    measures = {name: jc.Estimate(value, se) for name, value, se in loss.summary().itertuples()}
    return measures | {name: jc.Estimate(row["es"], row["es_se"]) for name, row in rows.items()}


def frailty_estimates(fit: jc.FrailtyFit) -> dict[str, jc.Estimate]:
    cell = fit.summary().loc["B"]
    estimates = {
        name: jc.Estimate(cell[name], cell[f"{name}_se"]) for name in ("intercept", "frailty_loading")
    }
    return estimates | {"persistence": fit.persistence}


if __name__ == "__main__":
    seeds = range(REPEATS)
    history, book = jc.simulate_defaults(), jc.simulate_book(2000)
    pd_fit, lgd_fit = jc.FrailtyModel().fit(history), jc.DownturnModel().fit(jc.simulate_lgds())
    losses = (
        jc.simulate_loss(book, pd_fit, lgd_fit, link="cycle", correlation=0.4, seed=seed) for seed in seeds
    )
    compare("Loss over seeds", [loss_estimates(loss) for loss in losses])
    compare(
        "Frailty over seeds", [{"loglik": jc.FrailtyModel().fit(history, seed=seed).loglik} for seed in seeds]
    )
    fits = (jc.FrailtyModel(importance_draws=200).fit(jc.simulate_defaults(80, seed=seed)) for seed in seeds)
    compare("Frailty over histories of 80 periods", [frailty_estimates(fit) for fit in fits])
    lgds = (jc.DownturnModel(bootstrap=48).fit(jc.simulate_lgds(seed=seed)) for seed in seeds)
    compare("Downturn over samples of 5,000", [{"downturn LGD": fit.downturn_lgd} for fit in lgds])
