"""How often the default intervals hold the frailty's true loading and persistence, and the latter's bias."""

import sys

import pandas as pd

import jaxcredit as jc
from benchmarks.measure import report

LOADING = 0.5
SETTINGS = [(periods, persistence) for persistence in (0.8, 0.0, 0.5, 0.9) for periods in (20, 40)]


def outcome(periods: int, persistence: float, seed: int, at_risk: int = 1000) -> dict[str, float]:
    history = jc.simulate_defaults(
        periods, at_risk=at_risk, loading=LOADING, persistence=persistence, seed=seed
    )
    fit = jc.FrailtyModel().fit(history)
    cell, found = fit.cells.iloc[0], fit.persistence
    return {
        "loading": cell["frailty_loading_lower"] <= LOADING <= cell["frailty_loading_upper"],
        "persistence": found.lower <= persistence <= found.upper,
        "plain loading": abs(cell["frailty_loading"] - LOADING) <= 1.96 * cell["frailty_loading_se"],
        "plain persistence": abs(found - persistence) <= 1.96 * found.se,
        "error": found - persistence,
        "adjusted error": fit.adjusted_persistence - persistence,
        "upper loading": cell["frailty_loading_upper"],
        "converged": fit.status == "converged",
    }


def study(periods: int, persistence: float, histories: int, at_risk: int = 1000) -> None:
    """Every history counts, whether or not its fit converged. A missing interval is a miss."""
    first = 10_000 * (periods + round(1000 * persistence))
    outcomes = pd.DataFrame(outcome(periods, persistence, first + at, at_risk) for at in range(histories))
    mean, median = outcomes.mean(), outcomes.median()
    rms = (outcomes[["error", "adjusted error"]] ** 2).mean() ** 0.5
    title = f"Frailty, {periods} periods of {at_risk:,} a rating, persistence {persistence}"
    for name in ("loading", "persistence"):
        detail = f"{histories} histories; the estimate ± 1.96 errors covers {mean[f'plain {name}']:.1%}"
        report(
            f"{title}: {name} covered", f"{mean[name]:.1%}", "90 to 98%", 0.9 <= mean[name] <= 0.98, detail
        )
    detail = (
        f"median {median['adjusted error']:+.3f}; by maximum likelihood {mean['error']:+.3f}, median "
        f"{median['error']:+.3f}; root mean squares {rms['adjusted error']:.3f} and "
        f"{rms['error']:.3f}; {mean['converged']:.1%} converged; the loading's "
        f"median upper end is {median['upper loading']:.2f}"
    )
    report(f"{title}: bias of the adjusted persistence", f"{mean['adjusted error']:+.3f}", detail=detail)


if __name__ == "__main__":
    histories = int(sys.argv[1]) if sys.argv[1:] else 300
    for periods, persistence in SETTINGS:
        study(periods, persistence, histories)
    study(20, 0.8, histories, at_risk=100)
