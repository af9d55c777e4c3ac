"""Pictures of a nowcast."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcredit.models.nowcast.fit import NowcastFit, series_of
from jaxcredit.report.canvas import GREY, NAVY, RED, TEAL, add_legends, panels, shortened, time_axis
from jaxcredit.report.chains.figures import chains_figure
from jaxcredit.report.nowcast.tables import causes, main_target
from jaxcredit.report.views import Plots, plots
from jaxcredit.tables.mixed import Series

_MOST_SERIES, _MOST_FUNCTIONS, _MOST_SHOCKS = 12, 18, 4
_MOST_CAUSES = 16


@plots.register
def _plots(fit: NowcastFit) -> Plots:
    kinds: Plots = {"forecast": partial(_paths, whole=False), "path": partial(_paths, whole=True)}
    if len(fit.functions):
        kinds["functions"] = _functions
    if len(fit.changes):
        kinds["news"] = _news
    return kinds | {"impulse_responses": _responses, "chains": lambda fit: chains_figure(fit.posterior)}


def _paths(fit: NowcastFit, whole: bool) -> Figure:
    """The least frequent series come first, since they have the most to show."""
    data, path, forecast = series_of(fit), fit.path, fit.forecast
    shown = sorted(data.series, key=lambda each: -each.step)[:_MOST_SERIES]
    horizon = len(forecast) // len(data.series)
    first = 0 if whole else max(data.timeline.size - max(3 * horizon, 24), 0)
    figure, axes = panels(
        len(shown), columns=1 if whole or len(shown) == 1 else 2, height=2.6 if whole else 3
    )
    for each, own in zip(shown, axes, strict=True):
        past = path.xs(each.name).iloc[first:]
        _band(own, np.arange(len(past)), past, NAVY, "Path", 0.7 if whole else 1.4)
        if not whole:
            ahead = pd.concat([past.iloc[-1:], forecast.xs(each.name)])
            _band(own, len(past) - 1 + np.arange(len(ahead)), ahead, RED, "Forecast")
            if len(fit.given):
                _baseline(own, fit, each, first)
        ends, values = each.seen
        if each.step > 1:
            middles = ends - (len(each.weights) - 1) / 2 - first
            total, seen = each.weights.sum(), middles >= 0
            label = "Observed, per period" if total > 1.01 else "Observed"
            own.plot(middles[seen], values[seen] / total, "o", color=TEAL, ms=2 if whole else 4, label=label)
        name = shortened(each.name, 40)
        own.set_title(name if each.transform == "level" else f"{name}, {each.transform}")
        if each.transform == "growth":
            own.yaxis.set_major_formatter(PercentFormatter(1))
        size = len(past) if whole else len(past) + horizon
        time_axis(
            own, replace(data.timeline, first=data.timeline.first + first, size=size), 8 if whole else 5
        )
    add_legends(figure, axes[0])
    return figure


def _baseline(axes: Axes, fit: NowcastFit, series: Series, first: int) -> None:
    """The forecast with nothing given, for each of the series' own periods, at its middle."""
    means = fit.baseline["mean"].xs(series.name).to_numpy() / series.weights.sum()
    ends = series.end + series.step * (len(series.levels) + np.arange(len(means)))
    middles = ends - (len(series.weights) - 1) / 2 - first
    axes.plot(middles, means, "--", color=GREY, linewidth=1.2, label="Baseline")


def _news(fit: NowcastFit) -> Figure:
    name, period = target = main_target(fit)
    impacts = causes(fit, target, _MOST_CAUSES)["impact"]
    figure, (axes,) = panels(1, columns=1, height=1.2 + 0.28 * len(impacts))
    _, bottom, _, height = axes.get_position().bounds
    axes.set_position((0.3, bottom, 0.67, height))
    places = np.arange(len(impacts))
    axes.barh(places, impacts, color=[TEAL if impact >= 0 else RED for impact in impacts])
    axes.set_yticks(places, [shortened(label, 44) for label in impacts.index])
    axes.invert_yaxis()
    axes.axvline(0, color=GREY, linewidth=0.6)
    axes.set_title(f"Impact on {shortened(name, 40)} in {period}")
    if fit.series["transform"][name] == "growth":
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _functions(fit: NowcastFit) -> Figure:
    curves = list(fit.functions.groupby(["equation", "input", "lag"], sort=False))
    spread = {name: rows["mean"].std() for name, rows in fit.path.groupby("series")}
    strengths = np.array([curve["mean"].std() / spread[equation] for (equation, _, _), curve in curves])
    strongest = np.argsort(-strengths, kind="stable")
    shown = [curves[at] for at in sorted(strongest[:_MOST_FUNCTIONS])]
    figure, axes = panels(len(shown), columns=min(len(shown), 3), height=2.9, gap=0.3)
    for ((equation, source, lag), curve), own in zip(shown, axes, strict=True):
        _band(own, curve["grid"], curve, NAVY)
        own.axhline(0, color=GREY, linewidth=0.6)
        own.set_title(f"Effect on {shortened(equation, 24)}", fontsize=9.5)
        own.set_xlabel(f"{shortened(source)}, lag {lag}")
        own.xaxis.set_major_locator(MaxNLocator(4))
    return figure


def _responses(fit: NowcastFit) -> Figure:
    names, curves = list(fit.series.index[:_MOST_SHOCKS]), fit.impulse_responses.sort_index()
    figure, axes = panels(len(names) ** 2, columns=len(names), height=2.6, gap=0.36)
    for place, own in enumerate(axes):
        response, shock = (names[at] for at in divmod(place, len(names)))
        up, down = (curves.loc[direction, shock, response] for direction in ("up", "down"))
        _band(own, up.index, up, NAVY, "Shock up")
        own.plot(-down["mean"], color=RED, linestyle="--", linewidth=1.2, label="Down, mirrored")
        own.axhline(0, color=GREY, linewidth=0.6)
        own.set_title(shortened(response, 24), fontsize=9.5)
        own.set_xlabel(f"after a shock to {shortened(shock, 22)}", fontsize=8.5)
        own.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    add_legends(figure, axes[0])
    return figure


def _band(
    axes: Axes, places: object, table: pd.DataFrame, colour: str, label: str = "", width: float = 1.4
) -> None:
    points = np.asarray(places)
    axes.fill_between(points, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    axes.plot(points, table["mean"].to_numpy(), color=colour, linewidth=width, label=label)
