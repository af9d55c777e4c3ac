"""The look that all figures share."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from jaxcredit.errors import inert
from jaxcredit.models.distribution import Distribution
from jaxcredit.tables.reading.periods import Timeline

NAVY, RED, TEAL, GREY, PALE = "#1f4e79", "#b5402a", "#2a8c82", "#56616d", "#b9cde0"
COLOURS = (NAVY, TEAL, RED, "#c98a1b", "#7a5aa6", GREY)

_WIDTH = 10  # inches
_LEGEND: Any = {"fontsize": 9, "columnspacing": 1.3, "handlelength": 1.7, "borderaxespad": 0.1}

STYLE: Any = {
    "font.size": 9.5,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # To place a title itself, matplotlib would measure every tick.
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e6eaee",
    "legend.frameon": False,
}


def panels(
    count: int = 2,
    columns: int = 2,
    height: float = 3.6,
    widths: Sequence[float] | None = None,
    gap: float = 0.26,
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of panels. Margins are fixed, since a layout engine would draw everything twice.

    Args:
        count: How many panels.
        columns: How many go in a row.
        height: A row's, in inches.
        widths: The columns' relative widths.
        gap: The space between columns, as a share of their mean width.

    Returns:
        The figure, and its panels row by row.
    """
    rows = -(-count // columns)
    total = rows * height
    figure = Figure(figsize=(_WIDTH, total))
    margins = {"left": 0.07, "right": 0.98, "bottom": 0.5 / total, "top": 1 - 0.36 / total}
    grid = figure.add_gridspec(
        rows, columns, width_ratios=widths, wspace=gap, hspace=0.86 / (height - 0.86), **margins
    )
    axes = [figure.add_subplot(grid[place]) for place in range(count)]
    for each in axes:
        each.yaxis.set_offset_position("right")  # The title is on the left.
    return figure, axes


def add_legends(figure: Figure, *owners: Axes) -> None:
    """Give each of these panels a legend, in a strip that is added to the figure so that none covers data.

    Call it last. A legend starts at its panel's left edge, and may reach to the next one's. The strip is
    below the panels, or above those of a tall figure.
    """
    height = figure.get_figheight()
    is_above = height > 5
    lefts = [axes.get_position().x0 for axes in owners]
    rows = 1
    for axes, left, right in zip(owners, lefts, [*lefts[1:], 1], strict=True):
        handles, labels = axes.get_legend_handles_labels()
        columns = _legend_columns(labels, (right - left) * _WIDTH)
        rows = max(rows, -(-len(labels) // columns))
        corner: Any = "upper left" if is_above else "lower left"
        figure.legend(
            handles, labels, ncols=columns, loc=corner, bbox_to_anchor=(left, int(is_above)), **_LEGEND
        )
    strip = 0.1 + 0.22 * rows
    total, lift = height + strip, 0 if is_above else strip
    for axes in figure.axes:
        box = axes.get_position()
        axes.set_position((box.x0, (box.y0 * height + lift) / total, box.width, box.height * height / total))
    figure.set_figheight(total)


def _legend_columns(labels: Sequence[str], inches: float) -> int:
    """The most that fit. Widths are estimated on the safe side, since measuring text is slow."""
    widths = np.array([0.5 + sum(map(_letter_width, label)) for label in labels])
    for columns in range(len(labels), 1, -1):
        if sum(column.max() for column in np.array_split(widths, columns)) <= inches:
            return columns
    return 1


def _is_wide(letter: str) -> bool:
    return unicodedata.east_asian_width(letter) in ("W", "F")


def _letter_width(letter: str) -> float:
    return 0.13 if letter.isupper() or letter in "mw@%" or _is_wide(letter) else 0.078


def shortened(name: str, most: int = 28) -> str:
    """A user's name for a title, a tick or a legend: on one line, and of at most so many characters."""
    text = inert(" ".join(name.split())) or "(none)"
    if any(map(_is_wide, text)):
        most = most * 2 // 3
    if len(text) > most:
        text = text[: most - 1] + "…"
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    return f" {text}" if text.startswith("_") else text


def chance_axis(axes: Axes) -> None:
    """A logarithmic scale of chances in percent, against losses from 0 unless those are few."""
    lowest, highest = axes.dataLim.intervalx
    axes.set(yscale="log", xlim=(0 if lowest >= 0 or highest > -lowest / 4 else None, None))
    axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:g}%")
    axes.yaxis.set_minor_locator(NullLocator())


def time_axis(axes: Axes, timeline: Timeline, most: int = 7) -> None:
    """Ticks on round years where the timeline is long enough."""
    steps = (1, *(timeline.per_year * years for years in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)))
    step = next(step for step in steps if timeline.size <= most * step)
    places = range(-timeline.first % step, timeline.size, step)
    axes.set_xticks(places, [timeline.label(place) for place in places])


def exceedance(loss: Distribution, rarest: float = 1e-5) -> tuple[np.ndarray, np.ndarray]:
    """Losses and the chance of exceeding each, out to the tenth worst scenario: the rest is noise."""
    beyond = np.unique(np.geomspace(min(10, loss.scenarios - 1), loss.scenarios, 300).round().astype(int))
    losses, _, weights = loss._sorted
    if weights is None:
        return losses[-beyond], beyond / loss.scenarios
    # The worst are now far rarer than any level, and would take up the whole axis.
    chances = np.minimum(np.cumsum(weights[::-1]) / loss.scenarios, 1)
    places = np.searchsorted(chances, np.geomspace(max(chances[beyond[0]], rarest), chances[-1], 300))
    places = np.unique(np.minimum(places, loss.scenarios - 1))
    return losses[::-1][places], chances[places]
