"""Pictures of a recovery fit, and of a cycle of LGD."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.special import ndtr

from jaxcredit.models.recovery.fit import (
    SCORE_EDGES,
    RecoveryFit,
    recovery_cycle,
    score_histogram,
    standardised_coefficients,
)
from jaxcredit.models.regime_cycle import RegimeCycle
from jaxcredit.report.canvas import (
    COLOURS,
    GREY,
    NAVY,
    PALE,
    RED,
    TEAL,
    add_legends,
    panels,
    shortened,
    time_axis,
)
from jaxcredit.report.chains.figures import chains_figure
from jaxcredit.report.views import Plots, plots

_COLOURS = {"downturn": RED, "upturn": TEAL, "static": NAVY}
_MOST_TERMS = 40


@plots.register
def _plots(fit: RecoveryFit) -> Plots:
    kinds: Plots = {"mixture": _mixture}
    if fit.covariates:
        kinds["coefficients"] = _coefficients
    if chain := recovery_cycle(fit):
        kinds["cycle"] = lambda _: cycle_figure(chain)
    if fit.bayes_factor is not None:
        kinds["bayes_factor"] = _bayes_factor
    return kinds | {"chains": lambda fit: chains_figure(fit.posterior)}


def cycle_figure(chain: RegimeCycle) -> Figure:
    """Each period's mean LGD, and its probability of a downturn."""
    figure, (means, chances) = panels()
    periods, seen = np.arange(chain.timeline.size), chain.loans > 0
    sizes = 8 + 70 * chain.loans / chain.loans.max()
    likely = chain.downturn > 0.5
    for name, chosen in (("downturn", seen & likely), ("upturn", seen & ~likely)):
        points = periods[chosen], chain.mean_lgd[chosen]
        means.scatter(*points, sizes[chosen], _COLOURS[name], label=f"Probably {name}", zorder=3)
    means.plot(chain.mean_lgd, color=PALE, linewidth=1.2)
    means.set_title("Mean LGD, sized by the number of loans")
    chances.bar(periods, chain.downturn, 0.85, color=[RED if each else "#e3b9b0" for each in seen])
    remark = "" if seen.all() else ", pale without defaults"
    chances.set(title=f"Probability of a downturn{remark}", ylim=(0, 1.02))
    for axes in (means, chances):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        time_axis(axes, chain.timeline, 6)
    add_legends(figure, means)
    return figure


def _mixture(fit: RecoveryFit) -> Figure:
    figure, (scores, weights) = panels(widths=(1.5, 1))
    components, centres = fit.components, (SCORE_EDGES[1:] + SCORE_EDGES[:-1]) / 2
    scores.stairs(score_histogram(fit) / fit.n, SCORE_EDGES, fill=True, color=PALE, label="Observed")
    # Probabilities by bin, not densities, so that an atom is drawn on the histogram's own scale.
    shares = [
        row.weight * np.diff(ndtr((SCORE_EDGES - row.mean) / row.sd)) for row in components.itertuples()
    ]
    for share, colour in zip(shares, cycle(COLOURS[1:])):
        scores.plot(centres, share, color=colour, linewidth=1.1, linestyle="--", zorder=3)
    scores.plot(centres, np.sum(shares, axis=0), color=NAVY, linewidth=1.6, label="Fitted")
    scores.set(title="Share of loans, with the components dashed", xlabel="Recovery, on the normal scale")
    scores.set_xticks([-5.6, -2.326, -0.674, 0.674, 2.326, 5.6], ["0", "1%", "25%", "75%", "99%", "100%"])
    table, width = fit.weights_by_regime, 0.8 / len(fit.regimes)
    for place, regime in enumerate(fit.regimes):
        places = table.index - 0.4 + width * (place + 0.5)
        weights.bar(places, table[regime], width, color=_COLOURS[regime], label=regime.capitalize())
    weights.set_xticks(table.index, [f"{each:.0%}" for each in components["mean_recovery"]])
    weights.set(title="Weights over all the loans", xlabel="Component, by its mean recovery")
    for axes in (scores, weights):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legends(figure, scores, weights)
    return figure


def _coefficients(fit: RecoveryFit) -> Figure:
    tables = standardised_coefficients(fit)
    terms = tables[fit.regimes[0]].index
    effects = {regime: table[["mean", "lower", "upper"]].to_numpy().T for regime, table in tables.items()}
    sizes = np.max([np.abs(mean) for mean, _, _ in effects.values()], axis=0)
    shown = np.sort(np.argsort(-sizes)[:_MOST_TERMS])
    names = [shortened(terms[place], 34) for place in shown]
    figure, (axes,) = panels(1, 1, height=1.3 + 0.3 * len(shown))
    left, box = 0.03 + 0.0075 * max(map(len, names)), axes.get_position()
    axes.set_position((left, box.y0, 0.98 - left, box.height))
    for place, (regime, (mean, lower, upper)) in enumerate(effects.items()):
        rows = np.arange(len(shown)) + 0.3 * (place - (len(effects) - 1) / 2)
        _intervals(axes, rows, mean[shown], lower[shown], upper[shown], regime)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(shown)), names)
    axes.set(
        ylim=(len(shown) - 0.4, -0.6),
        xlabel="Effect of one standard deviation. Filled where the 95% interval excludes 0",
    )
    axes.set_title("Coefficients" if len(shown) == len(terms) else f"The {len(shown)} largest coefficients")
    if len(effects) > 1:
        add_legends(figure, axes)
    return figure


def _intervals(
    axes: Axes, rows: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, regime: str
) -> None:
    colour = _COLOURS[regime]
    axes.hlines(rows, lower, upper, colour, linewidth=1.5, label=regime.capitalize())
    fills = [colour if clear else "white" for clear in lower * upper > 0]
    axes.scatter(mean, rows, 22, fills, edgecolors=colour, zorder=3)


def _bayes_factor(fit: RecoveryFit) -> Figure:
    figure, (axes,) = panels(1, 1, height=3.2)
    table = fit.bayes_factor
    assert table is not None
    places, step = np.arange(len(table)), -(-len(table) // 10)
    axes.fill_between(places, table["value"] - 2 * table["se"], table["value"] + 2 * table["se"], color=PALE)
    axes.plot(places, table["value"], color=NAVY, linewidth=1.6, marker=".")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_xticks(places[::step], table.index[::step])
    axes.set_title("Cumulative log predictive Bayes factor: above 0, the dynamic model has predicted better")
    return figure
