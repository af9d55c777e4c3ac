"""Pictures of a migration matrix, and of the shares behind it and ahead of it."""

from dataclasses import replace
from textwrap import wrap
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcredit.models.migration.fit import MigrationFit, arrays_of, timeline_of
from jaxcredit.report.canvas import GREY, NAVY, PALE, RED, add_legends, panels, shortened, time_axis
from jaxcredit.report.chains.figures import chains_figure
from jaxcredit.report.migration.entries import entries_figure
from jaxcredit.report.migration.tables import chance, doubt_mark, span
from jaxcredit.report.views import Plots, plots

_MOST_WITH_INTERVALS, _MOST_WITH_NUMBERS, _MOST_PANELS, _MOST_PERIODS = 10, 26, 24, 200


@plots.register
def _plots(fit: MigrationFit) -> Plots:
    kinds: Plots = {"matrix": _matrix}
    if arrays_of(fit).forecast is not None:
        kinds["shares"] = _shares
    if fit.correlation is not None:
        kinds["factor"] = _factor
    if posterior := fit.posterior:
        kinds["entries"] = entries_figure
        kinds["chains"] = lambda _: chains_figure(posterior)
    return kinds


def _matrix(fit: MigrationFit) -> Figure:
    matrix, lower, upper = arrays_of(fit).matrix
    names = [shortened(name, 22) for name in fit.classes]
    size, longest = len(names), max(map(len, names))
    left = 0.62 + 0.075 * longest
    letters = int((9.8 - left) / size / 0.08)
    upright = longest > letters + 1 and letters < 8
    heads = names
    if not upright:
        heads = ["\n".join(wrap(name.replace("_", "_ "), letters + 1)).replace("_ ", "_") for name in names]
    top = 0.4 + (0.075 * longest if upright else 0.16 * max(head.count("\n") + 1 for head in heads))
    height = top + 0.1 + min(0.56 * size, 7.5)
    figure = Figure(figsize=(10, height))
    axes = figure.add_axes((left / 10, 0.1 / height, 0.98 - left / 10, 1 - (top + 0.1) / height))
    edges = np.arange(size + 1) - 0.5
    # On a linear scale the diagonal would leave every other cell white.
    scale = PowerNorm(0.35, 0, 1)
    axes.pcolormesh(edges, edges, matrix.clip(0, 1), cmap="Blues", norm=scale, edgecolors="white", lw=0.8)
    small = size > _MOST_WITH_INTERVALS
    for (row, column), value in np.ndenumerate(matrix if size <= _MOST_WITH_NUMBERS else matrix[:0]):
        ink = RED if value < 0 else "black"
        style = {"ha": "center", "va": "center", "color": "white" if value > 0.25 else ink}
        ranged = not small and lower[row, column] < upper[row, column]
        if small and abs(value) >= 0.0005:
            axes.text(column, row, f"{100 * value:.1f}", style, fontsize=7)
        elif not small:
            axes.text(column, row - 0.15 if ranged else row, chance(value), style, fontweight="bold")
        if ranged:
            axes.text(column, row + 0.2, span(lower[row, column], upper[row, column]), style, fontsize=7.5)
    font: dict[str, Any] = {"fontsize": 9.5 if size <= _MOST_WITH_NUMBERS else 5}
    axes.set_xticks(range(size), heads, rotation=90 if upright else 0, **font)
    marked = [name + doubt_mark(full, fit.flags) for name, full in zip(names, fit.classes, strict=True)]
    axes.set_yticks(range(size), marked, **font)
    axes.set(ylim=(size - 0.5, -0.5), ylabel="From", xlabel=f"To, in percent over a {fit.period_length}")
    axes.xaxis.set_label_position("top")
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    return figure


def _factor(fit: MigrationFit) -> Figure:
    assert fit.factor is not None
    timeline = timeline_of(fit)
    value, se = fit.factor.reindex(timeline.labels).to_numpy().T
    figure, (axes,) = panels(1, 1)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.fill_between(
        range(timeline.size), value - 1.96 * se, value + 1.96 * se, color=PALE, label="95% band"
    )
    axes.plot(value, color=NAVY, marker="o" if timeline.size <= 60 else "", markersize=3, label="Factor")
    axes.set_title(f"Each {fit.period_length}'s factor: higher means more downgrades and defaults")
    axes.set_ylabel("Standard deviations")
    time_axis(axes, timeline)
    add_legends(figure, axes)
    return figure


def _shares(fit: MigrationFit) -> Figure:
    arrays, timeline = arrays_of(fit), timeline_of(fit)
    assert arrays.forecast is not None
    shown = np.sort(np.argsort(-arrays.sizes, kind="stable")[:_MOST_PANELS])
    columns = 3 if len(shown) <= 9 else 4
    if len(shown) in (2, 4):
        columns = 2
    figure, axes = panels(len(shown), columns, height=2.5 if columns < 4 else 2.1, gap=0.3)
    past, hidden = 0, timeline.size
    if arrays.shares is not None:
        observed = min(np.flatnonzero(~np.isnan(arrays.shares[:, 0]))[-1] + 1, timeline.size)
        past = min(observed, _MOST_PERIODS)
        hidden = observed - past
    recent, ahead = slice(hidden, hidden + past), past + np.arange(fit.horizon)
    for each, place in zip(axes, shown, strict=True):
        value, lower, upper = arrays.forecast[:, :, place]
        if arrays.shares is not None:
            fitted = np.append(np.nan, arrays.shares[:-1] @ arrays.matrix[0][:, place])
            each.plot(arrays.shares[recent, place], "o", color=GREY, markersize=2.5, label="Observed")
            each.plot(fitted[recent], color=NAVY, linewidth=1.1, label="Fitted")
        each.fill_between(ahead, lower, upper, color=PALE, linewidth=0.8)
        each.plot(
            ahead, value, color=RED, linewidth=1.4, marker="." if fit.horizon < 3 else "", label="Forecast"
        )
        each.set_title(shortened(fit.classes[place], 26))
        each.yaxis.set_major_locator(MaxNLocator(4))
        each.yaxis.set_major_formatter(PercentFormatter(1))
        time_axis(each, replace(timeline, first=timeline.first + hidden, size=past + fit.horizon), 4)
    if past:
        add_legends(figure, axes[0])
    return figure
