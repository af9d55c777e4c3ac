"""`plot`: the figure of any result."""

import matplotlib as mpl
from matplotlib.figure import Figure

from jaxcredit.errors import check_choice
from jaxcredit.models.results import Result
from jaxcredit.report.canvas import STYLE
from jaxcredit.report.views import discover, plots


def plot(result: Result, kind: str | None = None) -> Figure:
    """A picture of a fit, a posterior, a loss distribution or a job. It needs no display.

    The first kind of each result is its main one. A frailty fit has "cycle", "factors", "variance_shares",
    "principal_components", "prediction_errors", "smoothed_errors", "term_structure", "rolling_book",
    "drivers", "driver_ranking", "validation", "replay", and those of its comparisons: "nested",
    "macro_factors" and "panels".
    A loss or a job has "loss" and "periods"; with macro scenarios "scenarios", and with sectors "sectors". A
    job has "term_structure".
    A cure fit has "curves", "dependence", "survival", "groups" and "adverse".
    A migration fit has "matrix", "shares", "factor" (of waves), "entries" (each posterior) and "chains".
    A recovery fit has "mixture", "coefficients", "cycle", "bayes_factor"
    and "chains". A downturn fit has "distribution" (also called "law"), and with period regimes "cycle". A
    nowcast has "forecast", "path", "functions", "impulse_responses", "news" and "chains". An allocation has
    "weights" and "path", and a backtest "wealth", "drawdowns" and "weights".
    A provision has "provision".
    A hazard fit has "cycle", "coefficients", "age", "factors", "prepayment" and "validation". Tests of
    approved PDs have "grades" and "periods".

    Args:
        result: The result to draw.
        kind: Which of its pictures, if not the main one.

    Returns:
        A matplotlib figure.
    """
    discover("figures")
    kinds = plots(result)
    kind = kind or next(iter(kinds))
    check_choice("For this result, kind", kind, kinds)
    with mpl.rc_context(STYLE):
        return kinds[kind](result)
