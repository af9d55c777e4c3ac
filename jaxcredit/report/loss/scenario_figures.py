"""Pictures of macro scenarios beside their history, and of losses through time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from jaxcredit.portfolio.distribution import level_key
from jaxcredit.portfolio.result import LossResult, percent
from jaxcredit.report.canvas import GREY, add_legends, panels, shortened, time_axis
from jaxcredit.report.loss.scenarios import Losses, levels_of
from jaxcredit.report.numbers import Money
from jaxcredit.tables.macro import Macro
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.series import Monthly

_MOST_SERIES, _YEARS_OF_HISTORY, _MOST_TICKS = 6, 25, 5


def series_figure(losses: Losses, colours: Mapping[str, str]) -> Figure:
    """A panel for each of the series that the scenarios move most, as the files have them."""
    given = {name: loss for name, loss in losses.items() if levels_of(loss)}
    histories = _histories(given)
    figure, axes = panels(len(histories), min(len(histories), 3), height=2.9, gap=0.3)
    for each, (series, macro) in zip(axes, histories.items(), strict=True):
        past = macro.timeline
        size = min(past.size, _YEARS_OF_HISTORY * past.per_year)
        shown = replace(past, first=past.first + past.size - size, size=size)
        _, levels = _by_period(shown, past.first * past.months, macro.levels_of(series))
        each.plot(levels[-size:], color="#9aa4ae", linewidth=1.2, label="History")
        for name, loss in given.items():
            places, ahead = _path(loss, series, shown)
            each.plot(places, ahead, color=colours[name], linewidth=1.7, label=shortened(name, 40))
            size = max(size, int(places.max(initial=0)) + 1)
        each.axvline(shown.size - 1, color=GREY, linewidth=0.7, linestyle=":")
        each.set_title(shortened(series, 96 // min(len(axes), 3) - 4))
        each.yaxis.set_major_locator(MaxNLocator(5))
        time_axis(each, replace(shown, size=size), 7 if len(axes) == 1 else 4)
    add_legends(figure, axes[0])
    return figure


def periods_figure(losses: Losses, colours: Mapping[str, str], currency: str | None) -> Figure:
    """The book's default rate in each period, and its loss so far: expected, and at the highest level."""
    figure, (rates, so_far) = panels()
    longest = max(losses.values(), key=lambda loss: (loss.model.inputs.span.months, len(loss.by_period)))
    unit, top = longest.model.inputs.span.step_months, 0.0
    for name, loss in losses.items():
        table, step, level = loss.by_period, loss.model.inputs.span.step_months, loss.levels[-1]
        ends = np.arange(len(table) + 1) * step / unit
        rate = 1 - (1 - table["default_rate"].to_numpy()) ** (unit / step)
        line: dict[str, Any] = {
            "color": colours[name],
            "linewidth": 1.7,
            "marker": "o" if len(table) < 20 else "",
            "markersize": 3.5,
        }
        rates.plot(ends[1:], rate, **line, label=shortened(name, 40))
        so_far.plot(ends, [0, *table["cumulative_expected_loss"]], **line, markevery=slice(1, None))
        var = table[f"cumulative_var_{level_key(level)}"]
        so_far.plot(ends, [0, *var], color=colours[name], linewidth=1, linestyle="--")
        top = max(top, var.abs().max(), abs(loss.expected))
    levels = " or ".join(dict.fromkeys(percent(loss.levels[-1]) for loss in losses.values()))
    so_far.plot([], color=GREY, linewidth=1.7, label="Expected")
    so_far.plot([], color=GREY, linewidth=1, linestyle="--", label=f"VaR {levels}")
    rates.set_title(f"Default rate in each {longest.period_length}")
    rates.yaxis.set_major_formatter(lambda rate, _: f"{100 * rate:.3g}%")
    so_far.set_title(f"Loss so far, in {shortened(currency)}" if currency else "Loss so far")
    so_far.yaxis.set_major_formatter(Money.fitting(top).tick)
    for axes in (rates, so_far):
        _period_axis(axes, longest)
    add_legends(figure, *((rates, so_far) if len(losses) > 1 else (so_far,)))
    return figure


def _period_axis(axes: Axes, loss: LossResult) -> None:
    labels = [label.split("..")[-1] for label in loss.by_period.index]
    places = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    axes.set_xticks([place + 1 for place in places], [labels[place] for place in places])
    # A book with no performing loan has no default rates, and so no finite limits.
    limits = 1.08 * np.nan_to_num(axes.dataLim.intervaly, posinf=0, neginf=0)
    lowest, highest = min(*limits, 0), max(*limits, 0)
    axes.set(xlim=(0, len(labels) * 1.04), ylim=(lowest, highest if highest > lowest else 1))


def _histories(losses: Losses) -> dict[str, Macro]:
    """The series that leave their last level furthest, each with a macro table that has its history."""
    found: dict[str, tuple[float, str, Macro]] = {}
    for loss in losses.values():
        macro = loss.model.inputs.models.series
        assert macro is not None
        for name, ahead in levels_of(loss).items():
            past = np.ma.masked_invalid(macro.levels_of(name)).compressed()
            moves = np.ma.masked_invalid(ahead).compressed() - (past[-1] if len(past) else 0)
            reach = np.abs(moves).max(initial=0) / (past.std() or 1) if len(past) else 0
            if reach >= found.get(plain_name(name), (0,))[0]:
                found[plain_name(name)] = reach, name, macro
    kept = sorted(found, key=lambda key: -found[key][0])[:_MOST_SERIES]
    return {name: macro for key, (_, name, macro) in found.items() if key in kept}


def _path(loss: LossResult, series: str, shown: Timeline) -> tuple[NDArray, NDArray]:
    """A scenario's series at its places on a timeline, from the history's last value. It may have none."""
    macro = loss.model.inputs.models.series
    ahead = next(
        (each for name, each in levels_of(loss).items() if plain_name(name) == plain_name(series)), None
    )
    if macro is None or ahead is None:
        return np.zeros(0), np.zeros(0)
    months = np.append(macro.levels_of(series)[-shown.months :], ahead)
    places, levels = _by_period(shown, macro.timeline.end_month - shown.months, months)
    return places[~np.isnan(levels)], levels[~np.isnan(levels)]


def _by_period(shown: Timeline, first_month: int, levels: NDArray) -> tuple[NDArray, NDArray]:
    """The places on a timeline of the periods that these monthly levels cover, and each one's mean."""
    own = replace(shown, first=first_month // shown.months, size=-(-len(levels) // shown.months))
    means = Monthly(first_month, levels[:, None]).by_period(own, ["level"])[:, 0]
    return own.first - shown.first + np.arange(own.size), means
