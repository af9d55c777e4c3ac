"""Pictures of a loss distribution and of a job."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcredit.portfolio.job_result import JobResult
from jaxcredit.portfolio.result import LossResult, percent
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
)
from jaxcredit.report.frailty.figures import term_figure
from jaxcredit.report.loss.scenario_figures import periods_figure, series_figure
from jaxcredit.report.loss.scenarios import levels_of, scenario_losses, through_time
from jaxcredit.report.loss.sector_figure import sectors_figure
from jaxcredit.report.loss.tables import term_structures
from jaxcredit.report.loss.variants import AS_WRITTEN, named_losses
from jaxcredit.report.numbers import Money
from jaxcredit.report.views import Plots, plots


@plots.register
def _loss_plots(loss: LossResult) -> Plots:
    kinds: Plots = {
        "loss": lambda loss: _distribution({AS_WRITTEN: loss}, None),
        "periods": lambda loss: periods_figure({AS_WRITTEN: loss}, {AS_WRITTEN: NAVY}, None),
    }
    if levels_of(loss):
        kinds["scenarios"] = lambda loss: series_figure({"Scenario": loss}, {"Scenario": NAVY})
    if loss.by_sector is not None:
        kinds["sectors"] = sectors_figure
    return kinds


@plots.register
def _job_plots(job: JobResult) -> Plots:
    kinds: Plots = {"loss": lambda job: _distribution(named_losses(job), job.currency)}
    if job.loss.by_sector is not None:
        kinds["sectors"] = lambda job: sectors_figure(job.loss)
    if term_structures(job):
        kinds["term_structure"] = _terms
    if through_time(job):
        kinds["periods"] = lambda job: periods_figure(through_time(job), _colours(job), job.currency)
    if scenario_losses(job):
        kinds["scenarios"] = lambda job: series_figure(scenario_losses(job), _colours(job))
    return kinds


def _colours(job: JobResult) -> dict[str, str]:
    """Each variant keeps the colour that it has in the loss figure."""
    return dict(zip(named_losses(job), cycle(COLOURS)))


def _terms(job: JobResult) -> Figure:
    curves, colours = term_structures(job), _colours(job)
    return term_figure(curves, [colours[name] for name in curves])


def _distribution(losses: Mapping[str, LossResult], currency: str | None) -> Figure:
    figure, (body, tail) = panels()
    own = losses[AS_WRITTEN]
    _histogram(body, own)
    rarest = (1 - own.levels[-1]) / 30
    for place, ((name, loss), colour) in enumerate(zip(losses.items(), cycle(COLOURS))):
        dashes = "-" if place < len(COLOURS) else "--"
        tail.plot(
            *exceedance(loss, rarest),
            color=colour,
            linestyle=dashes,
            linewidth=1.6,
            label=shortened(name, 40),
        )
    for level in own.levels:
        tail.axhline(1 - level, color=GREY, linewidth=0.7, linestyle=":")
    tail.set_title("Chance of a larger loss")
    chance_axis(tail)
    for axes in (body, tail):
        axes.set_xlabel(f"Loss in {shortened(currency)}" if currency else "Loss")
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.xaxis.set_major_formatter(Money.fitting(np.abs(axes.get_xlim()).max()).tick)
    add_legends(figure, *((body, tail) if len(losses) > 1 else (body,)))
    return figure


def _histogram(axes: Axes, loss: LossResult) -> None:
    level = loss.levels[-1]
    marks = [
        ("Expected loss", loss.expected, NAVY, "-"),
        (f"VaR {percent(level)}", loss.var(level), RED, "--"),
        (f"ES {percent(level)}", loss.es(level), RED, "-"),
    ]
    bottom, highest = _largest_gain(loss), max(value for _, value, _, _ in marks)
    top = highest + 0.15 * (highest - bottom) if highest > bottom else bottom + 1
    edges = _bin_edges(loss.losses, bottom, top)
    counts, _ = np.histogram(loss.losses, edges, weights=loss.weights)
    axes.stairs(counts / loss.scenarios, edges, fill=True, color=PALE)
    for name, value, colour, dashes in marks:
        axes.axvline(value, color=colour, linestyle=dashes, linewidth=1.3, label=name)
    axes.set(title="Probability", xlim=(edges[0], top))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _largest_gain(loss: LossResult) -> float:
    """Where the histogram starts: at 0, or at a negative loss that only one outcome in 500 is below."""
    losses, _, weights = loss._sorted
    if losses[0] >= 0:
        return 0.0
    chances = np.arange(1, len(losses) + 1) if weights is None else np.cumsum(weights)
    return min(float(losses[np.searchsorted(chances, chances[-1] / 500)]), float(loss.expected), 0.0)


def _bin_edges(losses: np.ndarray, bottom: float, top: float) -> np.ndarray:
    """Equal loans give losses on a lattice, which bins of any other width would turn into a comb."""
    gaps = np.diff(np.unique(losses[:20_000]))
    step = np.median(gaps) if len(gaps) else 0
    if step > (top - bottom) / 2000 and np.mean(np.abs(gaps / step - 1) < 0.01) > 0.5:
        width = step * np.ceil((top - bottom) / 80 / step)
        return np.arange(bottom - step / 2, top + width, width)
    return np.linspace(bottom, top, 81)
