"""The figures of the tests of approved PDs."""

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from jaxcredit.models.grades.result import ValidationResult
from jaxcredit.report.canvas import COLOURS, GREY, NAVY, RED, TEAL, add_legends, panels, shortened
from jaxcredit.report.views import Plots, plots

_LIGHTS = {"green": (TEAL, "o"), "amber": (COLOURS[3], "s"), "red": (RED, "^")}
_MOST_TICKS, _MOST_NAMED = 12, 12


@plots.register
def _plots(result: ValidationResult) -> Plots:
    return {"grades": _grades} | ({} if result.periods is None else {"periods": _periods})


def _grades(result: ValidationResult) -> Figure:
    grades = result.grades
    figure, (rates, curve) = panels(widths=(1.7, 1))
    _beside_pds(rates, grades, "Default rate by grade", _MOST_TICKS)
    positive = np.concatenate([grades[name][grades[name] > 0] for name in ("pd", "observed")])
    if len(positive) and positive.max() > 30 * positive.min():
        # Straight near 0, so that a grade with no default is drawn too.
        lowest = 10 ** np.floor(np.log10(positive.min()))
        rates.set_yscale("symlog", linthresh=lowest, linscale=0.4)
        rates.set_ylim(0, 1.5 * positive.max())
        rates.yaxis.set_minor_formatter(NullFormatter())
    rates.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")

    counts = np.array([grades["at_risk"] - grades["defaults"], grades["defaults"]])[:, ::-1]
    caught = np.pad(counts.cumsum(axis=1), [(0, 0), (1, 0)]) / np.maximum(
        counts.sum(axis=1, keepdims=True), 1
    )
    curve.plot([0, 1], [0, 1], color=GREY, linewidth=0.7, linestyle=":")
    curve.plot(*caught, "o-", color=NAVY, markersize=3)
    curve.set(title="ROC curve", xlabel="Share of survivors", ylabel="Share of defaulters")
    for axis in (curve.xaxis, curve.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    add_legends(figure, rates)
    return figure


def _periods(result: ValidationResult) -> Figure:
    periods, shares = result.periods, result.shares
    assert periods is not None and shares is not None
    figure, (rates, mix) = panels()
    _beside_pds(rates, periods, "The whole book's default rate", 6)
    rates.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    colours = mpl.colormaps["viridis"](np.linspace(0.1, 0.95, shares.shape[1]))
    named = shares.columns[np.unique(np.linspace(0, shares.shape[1] - 1, _MOST_NAMED).round().astype(int))]
    labels = [shortened(name, 12) if name in named else "_" for name in shares.columns]
    mix.stackplot(np.arange(len(shares)), shares.to_numpy().T, colors=colours, labels=labels)
    mix.set(title="Shares of the grades", xlim=(0, len(shares) - 1), ylim=(0, 1))
    mix.yaxis.set_major_formatter(PercentFormatter(1))
    _name_places(mix, shares.index, 6)
    add_legends(figure, rates, mix)
    return figure


def _beside_pds(axes: Axes, pools: pd.DataFrame, title: str, ticks: int) -> None:
    places = np.arange(len(pools))
    axes.plot(places, pools["pd"], "_-", color=NAVY, linewidth=1, markersize=10, label="Approved PD")
    for light, (colour, marker) in _LIGHTS.items():
        if (own := (pools["light"] == light).to_numpy()).any():
            observed = pools["observed"][own]
            axes.plot(places[own], observed, marker, color=colour, label=light.capitalize(), clip_on=False)
    axes.set(title=title, ylim=(0, None))
    _name_places(axes, pools.index, ticks)


def _name_places(axes: Axes, names: pd.Index, most: int) -> None:
    shown = np.arange(len(names))[:: -(-len(names) // most)]
    axes.set_xticks(shown, [shortened(name, max(60 // len(shown), 8)) for name in names[shown]])
