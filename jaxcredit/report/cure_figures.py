"""Pictures of cure and release curves."""

from collections.abc import Callable
from itertools import product

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator, PercentFormatter

from jaxcredit.models.cure.fit import CureFit
from jaxcredit.report.canvas import COLOURS, GREY, NAVY, TEAL, panels

_RATES = {"cure_rate": "Cure rate", "release_rate": "Release rate"}
_MOST_GROUPS = 12


def available(fit: CureFit) -> dict[str, Callable[[CureFit], Figure]]:
    return {"curves": _curves, "dependence": _dependence} | ({"groups": _groups} if fit.groups else {})


def _curves(fit: CureFit) -> Figure:
    figure, axes = panels()
    curve = fit.curve
    for each, (name, title), colour in zip(axes, _RATES.items(), (TEAL, NAVY), strict=True):
        _band(each, curve[name], curve[f"{name}_lower"], curve[f"{name}_upper"], colour)
        _finish(each, fit, f"{title} of a loan that is still open")
    return figure


def _dependence(fit: CureFit) -> Figure:
    figure, (left, right) = panels()
    curve, table, survival = fit.curve, fit.release_by_dependence, fit.kaplan_meier
    bounds = (curve[f"release_rate_peterson_{end}"] for end in ("lower", "upper"))
    left.fill_between(curve.index, *bounds, color="#e6eaee", label="Peterson bounds")
    shades = mpl.colormaps["viridis"](np.linspace(0.1, 0.85, table.shape[1]))
    for (dependence, rates), colour in zip(table.items(), shades, strict=True):
        left.plot(rates, color=colour, linewidth=1.2, label=f"p = {dependence:g}")
    left.legend(loc="best", ncols=2, fontsize=8.5, columnspacing=1, handlelength=1.3)
    _finish(left, fit, "Release rate by dependence")
    _band(right, survival["survival"], survival["lower"], survival["upper"], GREY, "post")
    _finish(right, fit, "Kaplan-Meier: not yet cured")
    return figure


def _groups(fit: CureFit) -> Figure:
    figure, axes = panels()
    largest = sorted(fit.groups, key=lambda label: -sum(fit.groups[label].outcomes.values()))[:_MOST_GROUPS]
    curves = {label: fit.groups[label].curve for label in largest}
    watched = {label: curve.where(curve["at_risk"] > 0) for label, curve in curves.items()}
    for each, (name, title) in zip(axes, _RATES.items(), strict=True):
        lines = [
            each.plot(watched[label][name], color=colour, linestyle=dashes, linewidth=1.4)[0]
            for label, (dashes, colour) in zip(largest, product(("-", "--"), COLOURS), strict=False)
        ]
        _finish(
            each, fit, title + ("" if len(largest) == len(fit.groups) else f", {len(largest)} largest groups")
        )
    axes[1].legend(lines, [label[:24] or "(none)" for label in largest], loc="best", fontsize=8.5)
    return figure


def _band(
    axes: Axes, value: pd.Series, lower: pd.Series, upper: pd.Series, colour: str, step: str | None = None
) -> None:
    axes.fill_between(value.index, lower, upper, color=colour, alpha=0.2, linewidth=0, step=step)  # type: ignore[arg-type]
    axes.plot(value, color=colour, linewidth=1.6, drawstyle=f"steps-{step}" if step else "default")


def _finish(axes: Axes, fit: CureFit, title: str) -> None:
    axes.set(title=title, xlabel="Months in default", xlim=(0, fit.horizon), ylim=(0, 1.01))
    years = MultipleLocator(12 * -(-fit.horizon // 100))
    axes.xaxis.set_major_locator(years if fit.horizon >= 36 else MaxNLocator(7, integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
