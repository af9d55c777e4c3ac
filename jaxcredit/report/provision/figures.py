"""Pictures of a provision."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcredit.portfolio.provisions.result import ProvisionResult
from jaxcredit.report.canvas import NAVY, PALE, RED, add_legends, panels, shortened
from jaxcredit.report.numbers import Money
from jaxcredit.report.views import Plots, plots
from jaxcredit.tables.provision_rules import STAGES

_COLOURS = (PALE, NAVY, RED)
_MOST_SCENARIOS = 8


@plots.register
def _plots(_result: ProvisionResult) -> Plots:
    return {"provision": _provision}


def _provision(result: ProvisionResult) -> Figure:
    figure, (shares, scenarios) = panels(height=3.2)
    _shares(shares, result)
    _scenarios(scenarios, result)
    add_legends(figure, shares)
    return figure


def _shares(axes: Axes, result: ProvisionResult) -> None:
    table = result.by_stage[["loans", "exposure", "ecl"]]
    _stacked(axes, ["Loans", "Exposure", "Provision"], (table / table.sum().replace(0, 1)).to_numpy())
    axes.set(title="Each stage's share", ylim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _scenarios(axes: Axes, result: ProvisionResult) -> None:
    table = result.scenarios
    kept = np.sort(np.argsort(-table["weight"].to_numpy(), kind="stable")[:_MOST_SCENARIOS])
    shown = table.iloc[kept]
    room = 56 // max(len(shown), 2)
    labels = [f"{shortened(str(name), room)}\n{weight:.0%}" for name, weight in shown["weight"].items()]
    _stacked(axes, labels, shown[[f"ecl_stage_{stage}" for stage in STAGES]].to_numpy().T)
    unit = f", in {shortened(result.currency)}" if result.currency else ""
    axes.set(title=f"The model's ECL by scenario{unit}", xlim=(-1, len(shown)) if len(shown) < 3 else None)
    axes.yaxis.set_major_locator(MaxNLocator(6))
    axes.yaxis.set_major_formatter(Money.fitting(shown["ecl"].max()).tick)


def _stacked(axes: Axes, labels: list[str], heights: np.ndarray) -> None:
    """`heights` are [stage, bar]."""
    places, bottoms = np.arange(len(labels)), np.cumsum(heights, axis=0) - heights
    for stage, own, bottom, colour in zip(STAGES, heights, bottoms, _COLOURS, strict=True):
        bars = axes.bar(places, own, 0.6, bottom, color=colour, label=f"Stage {stage}")
        for bar in bars:
            bar.sticky_edges.y[:] = [0]  # An empty stage would else leave no margin above the bars.
    axes.set_xticks(places, labels)
