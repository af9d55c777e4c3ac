"""Plots of a credit cycle's drivers, and of the candidates for them."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcredit.models.frailty.fit import FrailtyFit, data_of
from jaxcredit.report.canvas import COLOURS, GREY, NAVY, RED, add_legends, panels, shortened, time_axis
from jaxcredit.report.frailty.drivers import SHOWN_CANDIDATES
from jaxcredit.tables.history import History

_SHOWN_SERIES = 6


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
    table = whole.head(SHOWN_CANDIDATES)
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
