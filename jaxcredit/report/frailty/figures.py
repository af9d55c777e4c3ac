"""The figures of a frailty fit."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import cycle

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.special import ndtri

from jaxcredit.models.frailty.diagnostics import error_autocorrelations
from jaxcredit.models.frailty.fit import FrailtyFit, data_of
from jaxcredit.models.frailty.forecast import STARTS
from jaxcredit.report.canvas import (
    COLOURS,
    GREY,
    NAVY,
    PALE,
    RED,
    add_legends,
    chance_axis,
    exceedance,
    panels,
    shortened,
    time_axis,
)
from jaxcredit.report.frailty.driver_figures import drivers_figure, ranking_figure, shade_excluded
from jaxcredit.report.frailty.replay_figure import replay_figure
from jaxcredit.report.frailty.tables import nested_title, title
from jaxcredit.report.frailty.validation import validation_figure
from jaxcredit.report.views import Plots, plots

_MOST_BARS = 30


@plots.register
def _plots(fit: FrailtyFit) -> Plots:
    compared = {"nested": _nested, "macro_factors": _criteria, "panels": _panels_compared}
    ahead: Plots = {
        "term_structure": lambda fit: term_figure({"Today": fit.term_structure()}),
        "rolling_book": _rolling,
    }
    return {
        "cycle": _cycle,
        "factors": _factors,
        **({"drivers": drivers_figure} if data_of(fit).drivers else {}),
        **({} if fit.driver_ranking is None else {"driver_ranking": ranking_figure}),
        "variance_shares": _shares,
        **({"principal_components": _components} if data_of(fit).macro else {}),
        "prediction_errors": partial(_errors, column="error"),
        "smoothed_errors": partial(_errors, column="smoothed_error"),
        **({} if data_of(fit).history.is_stock else ahead),
        **({} if fit.validation is None else {"validation": validation_figure}),
        **({} if fit.replay is None else {"replay": replay_figure}),
        **{kind: compared[kind] for kind in fit.comparisons},
    }


def term_figure(curves: Mapping[str, pd.DataFrame], palette: Sequence[str] = ()) -> Figure:
    """A panel for each of up to six ratings, and a line for each set of cumulative PDs."""
    first = next(iter(curves.values()))
    ratings = first.columns[np.unique(np.linspace(0, first.shape[1] - 1, 6).round().astype(int))]
    figure, axes = panels(len(ratings), columns=max(len(ratings), 3), height=2.7, gap=0.45)
    for each, rating in zip(axes, ratings, strict=True):
        for (name, curve), colour in zip(curves.items(), cycle(palette or COLOURS)):
            if rating in curve:
                each.plot([0, *curve[rating]], color=colour, linewidth=1.6, label=shortened(name, 40))
        each.set(title=shortened(rating, 14), xlabel="Periods ahead", xlim=(0, None), ylim=(0, None))
        each.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        each.yaxis.set_major_locator(MaxNLocator(4))
        each.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    if len(curves) > 1:
        add_legends(figure, axes[0])
    return figure


def _cycle(fit: FrailtyFit) -> Figure:
    figure, (rates, factor) = panels()
    kind = "Delinquency" if data_of(fit).history.is_stock else "Default"
    _rates(rates, fit, f"{kind} rate in each {fit.period_length}")
    _band(factor, fit.path, "Frailty factor")
    factor.set(ylabel="Standard deviations")
    time_axis(factor, data_of(fit).history.timeline)
    add_legends(figure, rates, factor)
    return figure


def _rates(axes: Axes, fit: FrailtyFit, heading: str) -> None:
    path = fit.path
    edges = np.arange(len(path) + 1) - 0.5
    axes.stairs(path["observed_rate"].fillna(0), edges, fill=True, color=PALE, label="Observed")
    axes.plot(path["fitted_rate"], color=NAVY, linewidth=1.4, marker=".", markersize=3, label="Fitted")
    shade_excluded(axes, data_of(fit).history)
    axes.set(title=heading, ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    time_axis(axes, data_of(fit).history.timeline)


def _band(axes: Axes, path: pd.DataFrame, heading: str) -> None:
    lower, upper = (path["mean"] + sign * 1.96 * path["sd"] for sign in (-1, 1))
    axes.fill_between(path.index, lower, upper, color=PALE, linewidth=0, label="95% band")
    axes.plot(path["mean"], color=NAVY, linewidth=1.4, label="Mean")
    axes.axhline(0, color=GREY, linewidth=0.7)
    axes.set_title(heading)


def _factors(fit: FrailtyFit) -> Figure:
    """Those besides frailty, if there are any."""
    data = data_of(fit)
    factors = dict(list(fit.factors.items())[1:]) or fit.factors
    figure, axes = panels(len(factors), columns=min(len(factors), 4), height=2.5)
    for each, (name, factor) in zip(axes, factors.items(), strict=True):
        _band(each, factor["path"], shortened(title(name), 22))
        source = data.macro if data.macro and name.startswith("macro_") else data.history
        time_axis(each, source.timeline, most=7 if len(factors) < 3 else 4)
    return figure


def _shares(fit: FrailtyFit) -> Figure:
    by_rating = fit.variance_shares().groupby("rating", sort=False).mean()
    tables = {"Variance of logit PD, by rating": by_rating}
    if data_of(fit).macro:
        shares = fit.series.filter(like="share_")
        tables["Variance of each macro series"] = shares.rename(
            columns=lambda name: name.replace("share", "macro")
        )
    bars = min(max(map(len, tables.values())), _MOST_BARS)
    figure, axes = panels(len(tables), height=1.7 + 0.24 * bars, gap=0.6)
    palette = (*COLOURS, *mpl.color_sequences["Set2"])
    colours = dict(zip(by_rating.columns, cycle(palette)))
    for each, (heading, table) in zip(axes, tables.items(), strict=True):
        table = table.head(_MOST_BARS).fillna(0)
        starts = table.cumsum(axis=1) - table
        for name, shares in table.items():
            label = shortened(title(name))
            each.barh(range(len(table)), shares, left=starts[name], color=colours[name], label=label)
        each.set_yticks(range(len(table)), [shortened(label, 24) for label in table.index])
        each.set(title=heading, xlim=(0, 1), ylim=(len(table) - 0.4, -0.6))
        each.xaxis.set_major_formatter(PercentFormatter(1))
        each.grid(False)
    add_legends(figure, axes[0])
    return figure


def _components(fit: FrailtyFit) -> Figure:
    table, macro = fit.principal_components(), data_of(fit).macro
    figure, axes = panels(table.shape[1], columns=max(table.shape[1], 2), height=2.5)
    for each, name, share in zip(axes, table, table.attrs["shares"], strict=True):
        each.plot(table[name].to_numpy(), color=NAVY, linewidth=1.2)
        each.set_title(f"{title(name)}: {share:.0%}")
        time_axis(each, (macro or data_of(fit).history).timeline, most=4)
    return figure


def _errors(fit: FrailtyFit, column: str) -> Figure:
    figure, (series, squares, quantiles, histogram, *memories) = panels(6, columns=3, height=2.6)
    table = fit.prediction_errors()
    errors, seen = table[column], table[column].dropna()
    for each, values, heading in ((series, errors, "Errors"), (squares, errors**2, "Squared errors")):
        each.plot(values, color=NAVY, linewidth=1.1, marker=".", markersize=3)
        each.set_title(heading)
        time_axis(each, data_of(fit).history.timeline, most=5)

    scores = np.sort((seen - seen.mean()) / (seen.std() or 1))
    normal = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    quantiles.plot(normal, normal, color=RED, linewidth=1)
    quantiles.plot(normal, scores, ".", color=NAVY)
    quantiles.set_title("Quantiles against the normal's")
    grid = np.linspace(min(scores[0], -3), max(scores[-1], 3), 100)
    histogram.stairs(*np.histogram(scores, "sqrt", density=True), fill=True, color=PALE)
    histogram.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=RED, linewidth=1)
    histogram.set_title("Standardised, with the normal")

    correlations = error_autocorrelations(table)
    for each, name, heading in zip(
        memories, (column, f"{column}_squared"), ("errors", "squares"), strict=True
    ):
        each.axhspan(-1.96 / len(seen) ** 0.5, 1.96 / len(seen) ** 0.5, color=PALE, alpha=0.5, linewidth=0)
        each.vlines(correlations["lag"], 0, correlations[name], color=NAVY, linewidth=3)
        each.set(title=f"Autocorrelation of the {heading}", xlabel="Lag", ylim=(-1, 1))
        each.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def _rolling(fit: FrailtyFit) -> Figure:
    figure, axes = panels(height=3.2)
    models = fit.comparisons.get("nested", {"this model": fit})
    for each, start, heading in zip(
        axes, STARTS, ("given today's factors", "over the whole cycle"), strict=True
    ):
        for (name, model), colour in zip(models.items(), cycle(COLOURS)):
            curve = exceedance(model.rolling_book(start))
            each.plot(*curve, color=colour, linewidth=1.5, label=nested_title(name))
        each.set(title=f"Chance of a larger loss, {heading}", xlabel="Loss in a year")
        each.xaxis.set_major_formatter(PercentFormatter(1))
        chance_axis(each)
    add_legends(figure, axes[0])
    return figure


def _nested(fit: FrailtyFit) -> Figure:
    models = fit.comparisons["nested"]
    figure, axes = panels(len(models), height=2.7)
    for each, (name, model) in zip(axes, models.items(), strict=True):
        _rates(each, model, nested_title(name))
    add_legends(figure, axes[0])
    return figure


def _criteria(fit: FrailtyFit) -> Figure:
    figure, axes = panels(height=2.8)
    table = fit.compared("macro_factors")
    groups = {"The whole model": ("aic", "bic"), "The macro panel (Bai and Ng)": ("ic1", "ic2", "ic3")}
    for each, (heading, names) in zip(axes, groups.items(), strict=True):
        for name, colour in zip(names, COLOURS, strict=False):
            each.plot(table.index, table[name], marker="o", color=colour, label=name.upper())
        each.set(title=heading, xlabel="Macro factors")
    add_legends(figure, *axes)
    return figure


def _panels_compared(fit: FrailtyFit) -> Figure:
    figure, (axes,) = panels(1, columns=1, height=3)
    for (name, model), colour in zip(fit.comparisons["panels"].items(), cycle(COLOURS)):
        axes.plot(model.path["mean"], color=colour, linewidth=1.4, label=title(name))
    axes.set_title("Frailty factor")
    time_axis(axes, data_of(fit).history.timeline)
    add_legends(figure, axes)
    return figure
