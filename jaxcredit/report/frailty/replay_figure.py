"""The picture of a replay."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcredit.models.frailty.fit import FrailtyFit, data_of
from jaxcredit.report.canvas import GREY, NAVY, PALE, RED, add_legends, panels, shortened, time_axis
from jaxcredit.report.frailty.replay import known_replay

_MOST_PANELS = 6


def replay_figure(fit: FrailtyFit) -> Figure:
    """For the ratings with the most defaults: the earlier rates, and the band around what followed."""
    replay, history = known_replay(fit), data_of(fit).history.with_excluded()
    first, size = history.timeline.labels.index(replay.periods[0]), len(replay.periods)
    start = max(first - max(2 * size, 8), 0)
    shown = replace(history.timeline, first=history.timeline.first + start, size=first + size - start)
    defaults = [-replay.total(replay.observed, at) for at in range(len(replay.ratings))]
    chosen = np.sort(np.argsort(defaults, kind="stable")[:_MOST_PANELS])
    figure, axes = panels(len(chosen), min(len(chosen), 3), height=3.4 if len(chosen) < 4 else 2.8, gap=0.3)
    ahead = first - start + np.arange(size)
    for each, at in zip(axes, chosen, strict=True):
        own = history.cells[:, 0] == history.categories["rating"].index(replay.ratings[at])
        at_risk = history.at_risk[start:first, own].sum(axis=1)
        past = history.defaults[start:first, own].sum(axis=1) / np.where(at_risk > 0, at_risk, np.nan)
        predicted, lower, upper, observed = (
            rates[:, at] for rates in (replay.predicted, replay.lower, replay.upper, replay.observed)
        )
        each.bar(ahead, upper - lower, 1, lower, color=PALE, linewidth=0, label="95% band")
        each.plot(ahead, predicted, color=NAVY, linewidth=1.6, marker="_", label="Predicted")
        each.plot([*past, *observed], color=GREY, linewidth=1, marker=".", markersize=5, label="Observed")
        is_outside = (observed < lower) | (observed > upper)
        each.scatter(ahead[is_outside], observed[is_outside], 22, RED, zorder=3, label="Outside the band")
        each.axvline(ahead[0] - 0.5, color=GREY, linewidth=0.7, linestyle=":")
        share = replay.share(replay.predicted, at)
        found = "no defaults" if math.isnan(share) else f"{share:.0%} predicted"
        each.set_title(
            f"{shortened(replay.ratings[at], 14)}: {found}", color=RED if replay.misses(at) else "black"
        )
        each.set_ylim(0, None)
        each.yaxis.set_major_locator(MaxNLocator(5))
        each.yaxis.set_major_formatter(lambda rate, _: f"{100 * rate:.3g}%")
        time_axis(each, shown, 7 if len(chosen) == 1 else 4)
    add_legends(figure, axes[0])
    return figure
