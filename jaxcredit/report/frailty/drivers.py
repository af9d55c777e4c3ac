"""The drivers of a frailty fit, and the ranking of candidates, as sentences and tables."""

import math
from typing import Any

from jaxcredit.models.frailty.fit import FrailtyFit, ranking_of
from jaxcredit.report.numbers import NOTHING, Grid, figure, formatted, plural, with_error
from jaxcredit.tables.history import DIMENSIONS

SHOWN_CANDIDATES = 15


def drivers_lead(fit: FrailtyFit) -> str:
    """How to read the slopes."""
    return (
        "The drivers. A slope is the change in the logit of a PD for one unit of the series: 0.1 raises a "
        f"small PD by about 10%. Lags count {fit.period_length}s."
    )


def drivers_grid(fit: FrailtyFit) -> Grid:
    """Each slope, with its 95% interval."""
    table = fit.drivers
    dimensions = [] if fit.loadings == "common" else [name for name in DIMENSIONS if name in table]
    rows = [
        [
            _named(row["series"], row["transform"]),
            *(row[name] for name in dimensions),
            formatted("{:d}", row["lag"]),
            _slope(row["slope"], row["slope_se"]),
            formatted("{} to {}", figure(row["slope_lower"], 3), figure(row["slope_upper"], 3)),
        ]
        for row in table.to_dict("records")
    ]
    head = ["Series", *map(str.capitalize, dimensions), "Lag", "Slope", "95% interval"]
    return Grid(head, rows, 1 + len(dimensions))


def ranking_lead(fit: FrailtyFit) -> str:
    """What was ranked, and how to read it."""
    ranking = ranking_of(fit)
    assert ranking is not None
    text = (
        f"{plural(len(ranking.series), 'candidate driver')}, each fitted alone to the same "
        f"{plural(ranking.periods, fit.period_length)}. The gain is in log-likelihood; among so many, one "
        "under 5 may be chance."
    )
    if not math.isfinite(ranking.plain_replay):
        return f"{text} The history is too short for a replay."
    first, last = ranking.replayed
    return (
        f"{text} The replay is of {first} to {last}, from a fit to the periods before: predicted over "
        f"observed defaults, which is {ranking.plain_replay:.2f} without a driver. Its rank goes by the "
        "misses in each period."
    )


def ranking_grid(fit: FrailtyFit, whole: bool = False) -> Grid:
    """The candidates, the likeliest first. Unless `whole`, only the best by likelihood and by replay."""
    table: Any = fit.driver_ranking
    if not whole:
        is_best_replay = (table["replay_rank"] <= SHOWN_CANDIDATES // 3) & table["replay"].notna()
        table = table[(table["likelihood_rank"] <= SHOWN_CANDIDATES) | is_best_replay]
    rows = [
        [
            _named(row["series"], row["transform"]) + ("" if row["converged"] else " (not converged)"),
            row["sign"] if row["sign"] != "implausible" else "IMPLAUSIBLE",
            formatted("{:d}", row["lag"]),
            _slope(row["slope"], row["slope_se"]),
            formatted("{:.1f}", row["loglik_gain"]),
            formatted("{:.2f}", row["replay"]) if math.isfinite(row["replay"]) else NOTHING,
            formatted("{:d}", row["replay_rank"]) if math.isfinite(row["replay"]) else NOTHING,
        ]
        for row in table.to_dict("records")
    ]
    return Grid(["Series", "Sign", "Lag", "Slope", "Gain", "Replay", "Its rank"], rows, 2)


def _named(series: str, transform: str) -> str:
    return series if transform == "level" else f"{series} ({transform})"


def _slope(value: float, se: float) -> str:
    """With two digits of its error, since a series may be in any unit."""
    if not 0 < se < math.inf:
        return figure(value, 3)
    return with_error(value, se, max(1 - math.floor(math.log10(se)), 0))
