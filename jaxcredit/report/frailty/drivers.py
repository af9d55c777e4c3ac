"""The drivers of a frailty fit, and the ranking of candidates, as sentences, tables and figures."""

import math
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcredit.models.frailty.fit import FrailtyFit, data_of, ranking_of
from jaxcredit.report.canvas import COLOURS, GREY, NAVY, RED, add_legends, panels, shortened, time_axis
from jaxcredit.report.numbers import NOTHING, Grid, figure, formatted, plural, with_error
from jaxcredit.tables.history import DIMENSIONS, History

_SHOWN_CANDIDATES = 15
_SHOWN_SERIES = 6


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
        is_best_replay = (table["replay_rank"] <= _SHOWN_CANDIDATES // 3) & table["replay"].notna()
        table = table[(table["likelihood_rank"] <= _SHOWN_CANDIDATES) | is_best_replay]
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


def drivers_figure(fit: FrailtyFit) -> Figure:
    """What each driver, and the frailty, add to the mean cell's logit PD."""
    data, cycle_inputs = data_of(fit), fit.loss_inputs()
    history, drivers, parameters = data.history, data.drivers, cycle_inputs.fitted.parameters
    assert drivers is not None
    layout, shares = data.layout(), history.last_at_risk / history.last_at_risk.sum()
    effects = drivers.lagged(history.timeline.size) * (shares @ layout.slopes(parameters))
    figure, (axes,) = panels(1, columns=1, height=3)
    for (series, name), colour in zip(enumerate(drivers.macro.names[:_SHOWN_SERIES]), cycle(COLOURS)):
        own = effects[:, drivers.series == series].sum(axis=1)
        axes.plot(own, color=colour, linewidth=1.5, label=shortened(name, 40))
    frailty = fit.path["mean"] * (shares @ layout.cells(parameters).loading[:, 0])
    axes.plot(frailty, color=GREY, linewidth=1.2, linestyle="--", label="Frailty")
    axes.axhline(0, color=GREY, linewidth=0.7)
    shade_excluded(axes, history)
    axes.set_title("What each adds to the logit of the PD")
    time_axis(axes, history.timeline)
    add_legends(figure, axes)
    return figure


def ranking_figure(fit: FrailtyFit) -> Figure:
    """The likeliest candidates' gains in likelihood, and their replays."""
    whole: Any = fit.driver_ranking
    table = whole.head(_SHOWN_CANDIDATES)
    figure, (names, gains, replays) = panels(3, 3, 1.2 + 0.24 * len(table), widths=(0.6, 1, 1), gap=0.1)
    names.set_visible(False)  # It holds the room for the labels.
    places, is_odd = np.arange(len(table)), (table["sign"] == "implausible").to_numpy()
    for axes, column, heading in (
        (gains, "loglik_gain", "Gain in log-likelihood"),
        (replays, "replay", "Replay: predicted over observed"),
    ):
        for rows, colour, label in (
            (~is_odd, NAVY, "Plausible or unknown sign"),
            (is_odd, RED, "Implausible"),
        ):
            if rows.any():
                axes.barh(places[rows], table[column][rows].fillna(0), color=colour, label=label)
        axes.set(title=heading, ylim=(len(table) - 0.4, -0.6), yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(6))
    labels = [
        f"{shortened(name, 32)}, lag {lag}" for name, lag in zip(table["series"], table["lag"], strict=True)
    ]
    gains.set_yticks(places, labels)
    gains.grid(False)
    replays.axvline(1, color=GREY, linewidth=1)
    add_legends(figure, gains)
    return figure


def shade_excluded(axes: Axes, history: History) -> None:
    """Hatch the periods that were left out of the fit."""
    if history.excluded is None:
        return
    edges = np.flatnonzero(np.diff(history.excluded.periods, prepend=False, append=False)) - 0.5
    for at, (start, end) in enumerate(edges.reshape(-1, 2)):
        style: Any = {"facecolor": "none", "edgecolor": GREY, "hatch": "////", "linewidth": 0, "alpha": 0.45}
        axes.axvspan(start, end, label=None if at else "Left out", **style)


def _named(series: str, transform: str) -> str:
    return series if transform == "level" else f"{series} ({transform})"


def _slope(value: float, se: float) -> str:
    """With two digits of its error, since a series may be in any unit."""
    if not 0 < se < math.inf:
        return figure(value, 3)
    return with_error(value, se, max(1 - math.floor(math.log10(se)), 0))
