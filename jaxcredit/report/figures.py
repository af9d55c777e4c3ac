"""A figure for each kind of result."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from jaxcredit.errors import InputError
from jaxcredit.models.downturn.fit import DownturnFit, histogram_of
from jaxcredit.models.downturn.law import regime_cdf
from jaxcredit.models.frailty.fit import FrailtyFit, history_of
from jaxcredit.models.loss.job_result import JobResult
from jaxcredit.models.loss.result import LossResult, percent
from jaxcredit.report.numbers import Money
from jaxcredit.report.tables import AS_WRITTEN
from jaxcredit.tables.periods import Timeline

NAVY, RED, TEAL, GREY, PALE = "#1f4e79", "#b5402a", "#2a8c82", "#56616d", "#b9cde0"

STYLE: Any = {
    "font.size": 9.5,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e6eaee",
    "legend.frameon": False,
}


def plot(result: FrailtyFit | DownturnFit | LossResult | JobResult) -> Figure:
    """The main picture of a fit, a loss distribution or a job. It needs no display."""
    with mpl.rc_context(STYLE):
        if isinstance(result, FrailtyFit):
            return _cycle(result)
        if isinstance(result, DownturnFit):
            return _lgd(result)
        if isinstance(result, LossResult):
            return _loss(result, {})
        if isinstance(result, JobResult):
            return _loss(result.loss, {name: variant.loss for name, variant in result.variants.items()})
    raise InputError(
        f"A {type(result).__name__} has no plot. Give a fit, or the result of a simulation or a job."
    )


def _panels(widths: Sequence[float] = (1, 1)) -> tuple[Figure, Axes, Axes]:
    """Margins are fixed, because a layout engine would draw everything twice."""
    figure = Figure(figsize=(10, 3.6))
    margins = {"left": 0.07, "right": 0.98, "bottom": 0.14, "top": 0.9, "wspace": 0.24}
    left, right = figure.subplots(1, 2, width_ratios=widths, gridspec_kw=margins)
    return figure, left, right


def _loss(loss: LossResult, variants: Mapping[str, LossResult]) -> Figure:
    figure, body, tail = _panels()
    _loss_histogram(body, loss)
    curves = [(AS_WRITTEN, loss), *variants.items()]
    colours = cycle((NAVY, TEAL, RED, "#c98a1b", "#7a5aa6", GREY))
    lines = [tail.plot(*_exceedance(each), color=next(colours), linewidth=1.6)[0] for _, each in curves]
    for level in loss.levels:
        tail.axhline(1 - level, color=GREY, linewidth=0.7, linestyle=":")
    tail.set(title="Chance of a larger loss", xlabel="Loss", yscale="log", xlim=(0, None))
    tail.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:g}%")
    tail.yaxis.set_minor_locator(NullLocator())
    if variants:
        tail.legend(lines, [name for name, _ in curves], loc="upper right")
    for axes in (body, tail):
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.xaxis.set_major_formatter(Money.fitting(axes.get_xlim()[1]).tick)
    return figure


def _loss_histogram(axes: Axes, loss: LossResult) -> None:
    level = loss.levels[-1]
    marks = {
        "Expected loss": loss.expected,
        f"VaR {percent(level)}": loss.var(level),
        f"ES {percent(level)}": loss.es(level),
    }
    top = 1.15 * max(marks.values()) or 1
    edges = np.linspace(0, top, 81)
    # Equal loans give losses on a lattice, which bins of any other width would turn into a comb.
    gaps = np.diff(np.unique(loss.losses[:20_000]))
    if len(gaps) and (step := np.median(gaps)) > top / 2000 and np.mean(np.abs(gaps / step - 1) < 0.01) > 0.5:
        width = step * np.ceil(top / 80 / step)
        edges = np.arange(-step / 2, top + width, width)
    axes.stairs(np.histogram(loss.losses, edges)[0] / loss.scenarios, edges, fill=True, color=PALE)
    for (name, value), (colour, dashes) in zip(
        marks.items(), ((NAVY, "-"), (RED, "--"), (RED, "-")), strict=True
    ):
        axes.axvline(value, color=colour, linestyle=dashes, linewidth=1.3, label=name)
    axes.set(title="Share of scenarios", xlabel="Loss", xlim=(edges[0], top))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="upper center", frameon=True, edgecolor="none", framealpha=0.9)


def _exceedance(loss: LossResult) -> tuple[np.ndarray, np.ndarray]:
    """Out to the tenth worst scenario: past it the curve is noise."""
    beyond = np.unique(np.geomspace(min(10, loss.scenarios - 1), loss.scenarios, 300).round().astype(int))
    return np.sort(loss.losses)[-beyond], beyond / loss.scenarios


def _cycle(fit: FrailtyFit) -> Figure:
    figure, rates, factor = _panels()
    path = fit.path
    time = np.arange(len(path))
    rates.bar(time, path["observed_rate"].fillna(0), color=PALE, label="Observed")
    rates.plot(time, path["fitted_rate"], color=NAVY, linewidth=1.6, marker=".", markersize=4, label="Fitted")
    rates.set(title=f"Default rate in each {fit.period_length}", ylim=(0, 1.2 * path["observed_rate"].max()))
    rates.yaxis.set_major_formatter(PercentFormatter(1))
    rates.legend(loc="upper left", ncols=2)

    band = 1.96 * path["sd"]
    factor.fill_between(
        time, path["mean"] - band, path["mean"] + band, color=PALE, linewidth=0, label="95% band"
    )
    factor.plot(time, path["mean"], color=NAVY, linewidth=1.6, label="Mean")
    factor.axhline(0, color=GREY, linewidth=0.7)
    factor.set(title="Frailty factor", ylabel="Standard deviations", ymargin=0.18)
    factor.legend(loc="upper left", ncols=2)
    for axes in (rates, factor):
        _time_axis(axes, history_of(fit).timeline)
    return figure


def _time_axis(axes: Axes, timeline: Timeline) -> None:
    """At most seven ticks, on round years where the timeline is long enough."""
    steps = (1, *(timeline.per_year * years for years in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)))
    step = next(step for step in steps if timeline.size <= 7 * step)
    places = range(-timeline.first % step, timeline.size, step)
    axes.set_xticks(places, [timeline.label(place) for place in places])


def _lgd(fit: DownturnFit) -> Figure:
    figure, density, cumulative = _panels((1.35, 1))
    law, counts = fit.law, histogram_of(fit)
    edges = np.linspace(0, 1, len(counts) + 1)
    density.stairs(counts / fit.n, edges, fill=True, color=PALE, label="Observed")
    # Probabilities by bin, not densities, so that a spike is drawn on the histogram's own scale.
    centres, total = (edges[1:] + edges[:-1]) / 2, np.zeros(len(counts))
    for name, regime, colour in (("Expansion", law.expansion, TEAL), ("Recession", law.recession, RED)):
        shares = (1 - law.p0 - law.p1) * regime.weight * np.diff(regime_cdf(regime, edges))
        density.plot(centres, shares, color=colour, linewidth=1.3, linestyle="--", label=name, zorder=3)
        total += shares
    density.plot(centres, total, color=NAVY, linewidth=1.8, label="Both")
    density.set(title="Share of defaults, between 0 and 1", xlabel="LGD", xlim=(0, 1))
    density.set_ylim(0, 1.22 * max(total.max(), counts.max() / fit.n))
    density.legend(loc="upper center", ncols=4, columnspacing=1.2, handlelength=1.6)

    grid = np.concatenate([[-1e-9], np.linspace(0, 1 - 1e-9, 401), [1]])
    observed = fit.p0 + np.concatenate([[0], np.cumsum(counts)]) / fit.n
    cumulative.plot(edges, observed, "o", color=PALE, markersize=5, label="Observed")
    cumulative.plot(grid, law.cdf(grid), color=NAVY, linewidth=1.6, label="Fitted")
    cumulative.plot(grid, law.downturn.cdf(grid), color=RED, linewidth=1.6, label="Downturn")
    cumulative.set(title="Cumulative share, with 0 and 1", xlabel="LGD", ylim=(0, 1.02))
    cumulative.legend(loc="best")
    for axes in (density, cumulative):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
