"""Each entry's posterior, laid out like the matrix, as in Kunovac's Figure 1."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from jaxcredit.models.migration.fit import MigrationFit, arrays_of
from jaxcredit.report.canvas import GREY, NAVY, PALE, RED, TEAL, shortened
from jaxcredit.report.migration.tables import chance

_MOST_CLASSES, _BINS = 8, 24
_SHOWN = (0.002, 0.99)  # the quantiles between which a panel runs
_FLOOR, _HEIGHT, _MARGIN = 0.76, 0.64, 0.09  # of a cell, whose y runs downwards
_RIVALS = (("OLS", RED, "x"), ("ICLS", TEAL, "o"))


def entries_figure(fit: MigrationFit) -> Figure:
    """The panels share one set of axes, since 64 of their own would take seconds to draw."""
    arrays = arrays_of(fit)
    assert fit.posterior is not None
    draws = fit.posterior.draws["matrix"].reshape(-1, *arrays.matrix.shape[1:])
    columns = np.sort(np.argsort(-arrays.sizes, kind="stable")[:_MOST_CLASSES])
    rows = [row for row in columns if np.ptp(draws[:, row], axis=0).any()] or list(columns)
    figure, axes = _frame([fit.classes[at] for at in rows], [fit.classes[at] for at in columns])
    shapes, means, ends, marks = [], [], [], [list[tuple](), list[tuple]()]
    for y, x in np.ndindex(len(rows), len(columns)):
        entry = (slice(None), rows[y], columns[x])
        low, high = np.quantile(draws[entry], _SHOWN)
        if high - low < 1e-9:
            axes.text(x + 0.5, y + 0.5, chance(arrays.matrix[entry][0]), color=GREY, ha="center", va="center")
            continue
        heights, edges = np.histogram(draws[entry], _BINS, (low, high))
        tops = y + _FLOOR - _HEIGHT * np.pad(heights.repeat(2), 1) / heights.max()
        shapes.append(np.column_stack([_across(edges, low, high, x).repeat(2), tops]))
        mean, lower, upper = (
            [(at, y + _FLOOR), (at, y + 0.1)] for at in _across(arrays.matrix[entry], low, high, x)
        )
        means.append(mean)
        ends += [lower, upper]
        ticks = np.array(MaxNLocator(3, min_n_ticks=2).tick_values(100 * low, 100 * high))
        for tick in ticks[(ticks >= 100 * low - 0.02 * (100 * (high - low))) & (ticks <= 100 * high)]:
            place = float(_across(tick / 100, low, high, x))
            axes.text(place, y + _FLOOR + 0.04, f"{tick:.7g}", fontsize=7, color=GREY, ha="center", va="top")
        if arrays.rivals is not None:
            for rival, place in enumerate(_across(arrays.rivals[entry], low, high, x)):
                marks[rival].append((place, y + 0.3 + 0.2 * rival))
    axes.add_collection(PolyCollection(shapes, color=PALE, linewidth=0))
    axes.add_collection(LineCollection(means, color=NAVY, linewidth=1.3, label="Mean"))
    axes.add_collection(LineCollection(ends, color=NAVY, linewidth=0.7, linestyle=":", label="95% interval"))
    for places, (name, colour, marker) in zip(marks, _RIVALS, strict=True):
        if places:
            label = f"{name} (at the edge if beyond it)"
            axes.plot(*np.transpose(places), marker, color=colour, markersize=4, label=label)
    figure.legend(ncols=4, loc="lower center", frameon=False)
    return figure


def _across(values: Any, low: float, high: float, column: int) -> NDArray:
    """Where values stand in a column's panel, which runs from `low` to `high`."""
    return column + np.clip(_MARGIN + (1 - 2 * _MARGIN) * (values - low) / (high - low), 0.04, 0.96)


def _frame(rows: list[str], columns: list[str]) -> tuple[Figure, Axes]:
    names = [shortened(name, 18) for name in rows]
    left, height = 0.06 + 0.0075 * max(map(len, names)), 1 + len(rows) * min(1.6, 7 / len(columns))
    figure = Figure(figsize=(10, height))
    axes = figure.add_axes((left, 0.42 / height, 0.98 - left, 1 - 1 / height))
    axes.set_xticks(np.arange(len(columns)) + 0.5, [shortened(name, 110 // len(columns)) for name in columns])
    axes.set_yticks(np.arange(len(rows)) + 0.5, names)
    axes.set(xlim=(0, len(columns)), ylim=(len(rows), 0), ylabel="From", xlabel="To, in percent")
    axes.vlines(range(1, len(columns)), 0, len(rows), color=PALE, linewidth=0.5)
    axes.hlines(range(1, len(rows)), 0, len(columns), color=PALE, linewidth=0.5)
    axes.xaxis.set_label_position("top")
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    return figure, axes
