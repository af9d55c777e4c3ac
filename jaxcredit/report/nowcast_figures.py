"""Pictures of a nowcast."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcredit.models.nowcast.fit import NowcastFit, series_of
from jaxcredit.report.canvas import GREY, NAVY, RED, TEAL, panels, time_axis
from jaxcredit.report.chain_figures import chains_figure

MOST_SERIES, MOST_FUNCTIONS, MOST_SHOCKS = 12, 18, 4


def available(fit: NowcastFit) -> dict[str, Callable[[NowcastFit], Figure]]:
    kinds: dict[str, Callable[[NowcastFit], Figure]] = {"forecast": partial(_paths, whole=False)}
    kinds["path"] = partial(_paths, whole=True)
    if len(fit.functions):
        kinds["functions"] = _functions
    return kinds | {"impulse_responses": _responses, "chains": lambda fit: chains_figure(fit.posterior)}


def _paths(fit: NowcastFit, whole: bool) -> Figure:
    """The least frequent series come first, since they have the most to show."""
    data, path, forecast = series_of(fit), fit.path, fit.forecast
    shown, size = sorted(data.series, key=lambda each: -each.step)[:MOST_SERIES], data.timeline.size
    horizon = len(forecast) // len(data.series)
    first = 0 if whole else max(size - max(3 * horizon, 24), 0)
    figure, axes = panels(
        len(shown), columns=1 if whole or len(shown) == 1 else 2, height=2.6 if whole else 3
    )
    for each, own in zip(shown, axes, strict=True):
        past = path.xs(each.name).iloc[first:]
        _band(own, np.arange(len(past)), past, NAVY, "Path", 0.7 if whole else 1.4)
        if not whole:
            ahead = pd.concat([past.iloc[-1:], forecast.xs(each.name)])
            _band(own, len(past) - 1 + np.arange(len(ahead)), ahead, RED, "Forecast")
        ends, values = each.seen
        if each.step > 1:
            middles = ends - (len(each.weights) - 1) / 2 - first
            label = "Observed" + ", per period" * bool(each.weights.sum() > 1.01)
            seen = middles >= 0
            own.plot(
                middles[seen],
                values[seen] / each.weights.sum(),
                "o",
                color=TEAL,
                ms=2 if whole else 4,
                label=label,
            )
        own.set_title(each.name[:40] + f", {each.transform}" * (each.transform != "level"))
        if each.transform == "growth":
            own.yaxis.set_major_formatter(PercentFormatter(1))
        span = replace(
            data.timeline, first=data.timeline.first + first, size=len(past) + horizon * (not whole)
        )
        time_axis(own, span, 8 if whole else 5)
    axes[0].margins(y=0.2)
    axes[0].legend(loc="upper left", ncols=3, fontsize=8.5, borderaxespad=0)
    return figure


def _functions(fit: NowcastFit) -> Figure:
    curves = list(fit.functions.groupby(["equation", "input", "lag"], sort=False))
    spread = {name: rows["mean"].std() for name, rows in fit.path.groupby("series")}
    strongest = sorted(
        range(len(curves)), key=lambda at: -curves[at][1]["mean"].std() / spread[curves[at][0][0]]
    )
    shown = [curves[at] for at in sorted(strongest[:MOST_FUNCTIONS])]
    figure, axes = panels(len(shown), columns=min(len(shown), 3), height=2.9, gap=0.3)
    for ((equation, source, lag), curve), own in zip(shown, axes, strict=True):
        _band(own, curve["grid"], curve, NAVY)
        own.axhline(0, color=GREY, linewidth=0.6)
        own.set_title(f"Effect on {equation[:24]}", fontsize=9.5)
        own.set_xlabel(f"{source[:28]}, lag {lag}")
        own.xaxis.set_major_locator(MaxNLocator(4))
    return figure


def _responses(fit: NowcastFit) -> Figure:
    names, curves = list(fit.series.index[:MOST_SHOCKS]), fit.impulse_responses.sort_index()
    figure, axes = panels(len(names) ** 2, columns=len(names), height=2.6, gap=0.36)
    for place, own in enumerate(axes):
        response, shock = (names[at] for at in divmod(place, len(names)))
        up, down = (curves.loc[direction, shock, response] for direction in ("up", "down"))
        _band(own, up.index, up, NAVY, "Shock up")
        own.plot(-down["mean"], color=RED, linestyle="--", linewidth=1.2, label="Down, mirrored")
        own.axhline(0, color=GREY, linewidth=0.6)
        own.set_title(response[:24], fontsize=9.5)
        own.set_xlabel(f"after a shock to {shock[:22]}", fontsize=8.5)
        own.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes[0].legend(fontsize=8.5)
    return figure


def _band(
    axes: Axes, places: object, table: pd.DataFrame, colour: str, label: str = "", width: float = 1.4
) -> None:
    points = np.asarray(places)
    axes.fill_between(points, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    axes.plot(points, table["mean"].to_numpy(), color=colour, linewidth=width, label=label)
