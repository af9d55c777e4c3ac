"""The figures of a hazard fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jaxcredit.models.hazard.fit import HazardFit, data_of, large_changes
from jaxcredit.report.canvas import GREY, NAVY, PALE, RED, TEAL, add_legends, panels, shortened, time_axis
from jaxcredit.report.hazard.tables import has_rival
from jaxcredit.report.views import Plots, plots

_MOST_TERMS = 25
_FEW_LOANS = 0.05  # of the most at risk: a rate among fewer does not set the axis


@plots.register
def _plots(fit: HazardFit) -> Plots:
    kinds: Plots = {"cycle": _cycle}
    if large_changes(fit):
        kinds["coefficients"] = _coefficients
    if fit.baseline is not None:
        kinds["age"] = _age
    if fit.macro_factors:
        kinds["factors"] = _factors
    if fit.prepayment:
        kinds["prepayment"] = lambda fit: _cycle(fit.prepayment, "Prepayment")
    if fit.validation is not None:
        kinds["validation"] = _validation
    return kinds


def _in_percent(share: float, _position: object = None) -> str:
    return f"{100 * share:.3g}%"


def _cycle(fit: HazardFit, event: str = "Default") -> Figure:
    path, timeline, count = fit.path, data_of(fit).history.timeline, 1 + (fit.loading is not None)
    figure, (rates, *others) = panels(count, count)
    rates.plot(path["observed_rate"], "o", color=GREY, markersize=2.5, label="Observed")
    if has_rival(fit):
        rates.plot(path["static_rate"], color=TEAL, linewidth=1.2, linestyle="--", label="Static")
    rates.plot(path["fitted_rate"], color=NAVY, linewidth=1.6, label="Fitted")
    highest = path["observed_rate"][path["at_risk"] > _FEW_LOANS * path["at_risk"].max()].max()
    top = 1.1 * max(highest, path["fitted_rate"].max())
    rates.set(title=f"{event} rate in each {fit.period_length}", ylim=(0, top if top > 0 else None))
    rates.yaxis.set_major_formatter(_in_percent)
    for factor in others:
        _band(factor, np.arange(len(path)), path["mean"], path["sd"])
        factor.set(title="Frailty factor", ylabel="Standard deviations")
    for axes in (rates, *others):
        time_axis(axes, timeline)
    add_legends(figure, rates, *others)
    return figure


def _band(axes: Axes, places: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> None:
    axes.fill_between(places, mean - 1.96 * sd, mean + 1.96 * sd, color=PALE, linewidth=0, label="95% band")
    axes.plot(places, mean, color=NAVY, linewidth=1.6, label="Estimate")
    axes.axhline(0, color=GREY, linewidth=0.7)


def _factors(fit: HazardFit) -> Figure:
    factors, macro = fit.macro_factors, data_of(fit).macro
    assert macro is not None
    figure, axes = panels(len(factors), min(len(factors), 2), height=2.8)
    for each, (name, factor) in zip(axes, factors.items(), strict=True):
        _band(each, np.arange(macro.timeline.size), factor["path"]["mean"], factor["path"]["sd"])
        each.set(
            title=f"{name.replace('_', ' factor ').capitalize()}, with a loading of {factor['loading']:.2f}"
        )
        time_axis(each, macro.timeline)
    return figure


def _age(fit: HazardFit) -> Figure:
    hazards = {"Default": fit} | ({"Prepayment": fit.prepayment} if fit.prepayment else {})
    figure, axes = panels(len(hazards), len(hazards), height=3.2)
    for each, (name, own) in zip(axes, hazards.items(), strict=True):
        baseline = own.baseline
        assert baseline is not None
        _band(each, baseline.index.to_numpy(), baseline["effect"], baseline["se"])
        each.set(title=f"{name}: what age adds to the logit", xlabel=f"Age in {fit.period_length}s")
        each.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legends(figure, axes[0])
    return figure


def _coefficients(fit: HazardFit) -> Figure:
    effects = {name: fit.coefficients[name].times(change) for name, change in large_changes(fit).items()}
    names = sorted(effects, key=lambda name: abs(effects[name]))[-_MOST_TERMS:]
    figure, (axes,) = panels(1, 1, height=1.3 + 0.24 * len(names))
    box, places = axes.get_position(), np.arange(len(names))
    axes.set_position((0.25, box.y0, box.x1 - 0.25, box.height))
    axes.hlines(
        places,
        [effects[name].lower for name in names],
        [effects[name].upper for name in names],
        PALE,
        linewidth=4,
    )
    axes.plot([effects[name] for name in names], places, "o", color=NAVY, markersize=4.5)
    axes.axvline(0, color=GREY, linewidth=0.7)
    axes.set_yticks(places, list(map(shortened, names)))
    axes.set(
        title="Change in the logit, for a category or for two standard deviations",
        ylim=(-0.7, len(names) - 0.3),
    )
    return figure


def _validation(fit: HazardFit) -> Figure:
    table, tenths = fit.validation, fit.calibration
    assert table is not None and tenths is not None
    figure, (bands, calibration) = panels(widths=(1.8, 1), gap=0.2)
    places = np.arange(len(table))
    bands.bar(places, table["upper"] - table["lower"], 0.8, table["lower"], color=PALE, label="Forecast")
    inside = table["defaults"].between(table["lower"], table["upper"])
    bands.scatter(places, table["defaults"], 14, np.where(inside, NAVY, RED), zorder=3)
    bands.set(
        title=f"Defaults in each {fit.period_length}, in their 95% bands",
        ylim=(0, 1.05 * table[["defaults", "upper", "static_upper"]].max(axis=None) + 1),
    )
    shown = places[:: -(-len(table) // 6)]
    bands.set_xticks(shown, table.index[shown])

    calibration.plot(
        tenths["pd"], tenths["observed"], "o", color=NAVY, markersize=4.5, label="Forecast", zorder=3
    )
    if has_rival(fit):
        bands.vlines(
            places, table["static_lower"], table["static_upper"], TEAL, linewidth=1.2, label="Static"
        )
        calibration.plot(tenths["static_pd"], tenths["static_observed"], "x", color=TEAL, label="Static")
    rates = tenths.filter(regex="pd|observed").to_numpy()
    ends = np.array([rates[rates > 0].min() / 1.5, rates[rates > 0].max() * 1.5])
    calibration.plot(ends, ends, color=GREY, linewidth=0.7, linestyle=":")
    calibration.set(title="Observed rate, by tenth of PD", xlabel="Mean PD", xscale="log", yscale="log")
    for axis in (calibration.xaxis, calibration.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if ends[1] < 100 * ends[0] else (1,)))
        axis.set_major_formatter(_in_percent)
        axis.set_minor_formatter(NullFormatter())
    add_legends(figure, bands, calibration)
    return figure
