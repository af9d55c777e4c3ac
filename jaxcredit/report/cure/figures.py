"""Pictures of cure and release curves."""

from itertools import product

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator, PercentFormatter

from jaxcredit.models.cure.fit import CureFit
from jaxcredit.report.canvas import COLOURS, GREY, NAVY, RED, TEAL, add_legends, panels, shortened
from jaxcredit.report.views import Plots, plots

_RATES = {"cure_rate": "Cure rate", "release_rate": "Release rate"}
_MOST_GROUPS = 12


@plots.register
def _plots(fit: CureFit) -> Plots:
    kinds: Plots = {"curves": _curves, "dependence": _dependence, "survival": _survival}
    if fit.groups:
        kinds["groups"] = _groups
    if fit.adverse:
        kinds["adverse"] = _adverse
    return kinds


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
    _finish(left, fit, "Release rate by dependence")
    _band(right, survival["survival"], survival["lower"], survival["upper"], GREY, "post")
    _finish(right, fit, "Kaplan-Meier: not yet cured")
    add_legends(figure, left)
    return figure


def _survival(fit: CureFit) -> Figure:
    figure, axes = panels()
    curves, incidence = fit.survival_curves, fit.cumulative_incidence
    parts = (
        ("cured", "not_cured_liquidations", "Not yet cured"),
        ("released", "not_released_losses", "Not yet ended without loss"),
    )
    for each, (ending, key, title) in zip(axes, parts, strict=True):
        lines = (
            (1 - incidence[ending], NAVY, "-", "In fact"),
            (curves[f"{key}_censored"]["survival"], GREY, "--", "Other endings censored"),
            (curves[f"{key}_at_risk"]["survival"], TEAL, ":", "Other endings held at risk"),
        )
        for values, colour, dashes, label in lines:
            each.plot(values, color=colour, linestyle=dashes, drawstyle="steps-post", label=label)
        _finish(each, fit, title)
    add_legends(figure, axes[0])
    return figure


def _adverse(fit: CureFit) -> Figure:
    assert fit.adverse is not None
    figure, axes = panels()
    rows = fit.adverse["rates"]
    months = [row["months"] for row in rows]
    for each, (name, title) in zip(axes, _RATES.items(), strict=True):
        for times, colour in (("normal", NAVY), ("adverse", RED)):
            rates = [row[times][name] for row in rows]
            ends = ([rate.lower for rate in rates], [rate.upper for rate in rates])
            each.fill_between(months, *ends, color=colour, alpha=0.2, linewidth=0)
            each.plot(
                months, rates, color=colour, marker="o", markersize=3, label=f"{times.capitalize()} times"
            )
        _finish(each, fit, f"{title} of a loan that is still open")
    add_legends(figure, axes[0])
    return figure


def _groups(fit: CureFit) -> Figure:
    figure, axes = panels()
    largest = sorted(fit.groups, key=lambda label: -sum(fit.groups[label].outcomes.values()))[:_MOST_GROUPS]
    curves = {label: fit.groups[label].curve for label in largest}
    watched = {label: curve.where(curve["at_risk"] > 0) for label, curve in curves.items()}
    scope = "" if len(largest) == len(fit.groups) else f", {len(largest)} largest groups"
    for each, (name, title) in zip(axes, _RATES.items(), strict=True):
        for label, (dashes, colour) in zip(largest, product(("-", "--"), COLOURS), strict=False):
            each.plot(
                watched[label][name], color=colour, linestyle=dashes, linewidth=1.4, label=shortened(label)
            )
        _finish(each, fit, title + scope)
    add_legends(figure, axes[0])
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
