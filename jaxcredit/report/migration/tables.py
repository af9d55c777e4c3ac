"""A migration matrix, as sentences and tables of text."""

import numpy as np
import pandas as pd

from jaxcredit.models.migration.fit import MigrationFit, arrays_of, timeline_of
from jaxcredit.report.chains import tables as chains
from jaxcredit.report.numbers import NOTHING, Grid, count, figure, formatted, plural, with_error
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables

_METHODS = {
    "bayes": "the posterior mean",
    "icls": "least squares within the constraints",
    "ols": "least squares without the constraints",
    "cohort": "the cohort method",
    "duration": "the duration method",
}
_EXTREMES = 3
_PRIORS = {
    "ordered": "the prior for ordered classes",
    "uniform": "a uniform prior",
    "paper": "the paper's prior",
}


@terminal_tables.register
def _terminal(fit: MigrationFit) -> Tables:
    tables = [(lead(fit), matrix_grid(fit.matrix, fit.flags))]
    if fit.lower is not None and len(fit.classes) <= 8:
        tables.append(
            (
                "The 95% intervals, which allow for waves:"
                if fit.correlation is not None
                else "The 95% intervals:",
                interval_grid(fit),
            )
        )
    if fit.correlation is not None:
        tables.append((waves_lead(fit), waves_grid(fit)))
    if fit.comparison is not None:
        tables.append((comparison_lead(fit), comparison_grid(fit)))
    if fit.forecast is not None:
        tables.append((forecast_lead(fit), forecast_grid(fit)))
    return tables


@page_of.register
def _page(_fit: MigrationFit) -> Page:
    basis = "Borrowers move between classes by one migration matrix."
    return Page("Migration matrix", "migration/page.html", {"Ratings": basis})


def doubt_mark(name: str, flags: dict[str, str]) -> str:
    """The mark that follows the name of a class whose row is in doubt."""
    return " *" if name in flags else ""


def lead(fit: MigrationFit) -> str:
    """What the matrix means, and how it was estimated."""
    text = (
        f"The chance in percent of moving from a row's class to a column's in a {fit.period_length}: "
        f"{_source(fit)}."
    )
    if fit.posterior:
        text += f" {chains.lead(fit.posterior)}"
    if fit.flags:
        text += " A row with * is in doubt: see the warnings."
    return text


def waves_lead(fit: MigrationFit) -> str:
    """The correlation of moves, and what the table of periods holds."""
    correlation, factor = fit.correlation, fit.factor
    assert correlation is not None and factor is not None
    text = (
        f"The correlation of moves is {with_error(correlation, correlation.se)}, with a 95% interval of "
        f"{correlation.lower:.3f} to {correlation.upper:.3f}, from {plural(len(factor), fit.period_length)}."
    )
    return (
        f"{text} The worst and the best, by a standard normal factor that is higher when more are downgraded:"
    )


def waves_grid(fit: MigrationFit) -> Grid:
    """The worst and the best periods."""
    assert fit.factor is not None
    ranked = fit.factor.sort_values("value", ascending=False, kind="stable")
    shown = pd.concat([ranked.head(_EXTREMES), ranked.tail(_EXTREMES)])
    rows = [[period, with_error(value, se, 2)] for period, value, se in shown.itertuples(name=None)]
    return Grid([fit.period_length.capitalize(), "Factor"], rows)


def comparison_lead(fit: MigrationFit) -> str:
    """What the comparison holds, and how the rivals fare."""
    rivals = arrays_of(fit).rivals
    assert rivals is not None
    outside = np.sum((rivals[0] < -1e-9) | (rivals[0] > 1 + 1e-9))
    ruled_out = np.sum((rivals[1] == 0) & (arrays_of(fit).matrix[0] > 0))
    return (
        "The three estimates, in percent. Ordinary least squares (OLS) ignores the limits of 0 and 100, and "
        f"breaks them in {outside} of the entries. Least squares within them (ICLS) gives {ruled_out} of the "
        "moves no chance at all."
    )


def comparison_grid(fit: MigrationFit) -> Grid:
    """Each row of the matrix by each method, as in the paper's Table 2."""
    arrays = arrays_of(fit)
    assert arrays.rivals is not None
    estimates = {"OLS": arrays.rivals[0], "ICLS": arrays.rivals[1], "Bayes": arrays.matrix[0]}
    rows = [
        [name, method, *map(chance, matrix[row])]
        for row, name in enumerate(fit.classes)
        for method, matrix in estimates.items()
    ]
    return Grid(["From", "Method", *fit.classes], rows, labels=2)


def matrix_grid(matrix: pd.DataFrame, flags: dict[str, str]) -> Grid:
    """A matrix in percent, with a mark on the rows that are in `flags`."""
    rows = [
        [name + doubt_mark(name, flags), *map(chance, row)] for name, *row in matrix.itertuples(name=None)
    ]
    return Grid(["From", *matrix.columns], rows)


def interval_grid(fit: MigrationFit) -> Grid:
    """The 95% interval of each entry."""
    _, lower, upper = arrays_of(fit).matrix
    rows = [[name, *map(span, low, high)] for name, low, high in zip(fit.classes, lower, upper, strict=True)]
    return Grid(["From", *fit.classes], rows)


def forecast_lead(fit: MigrationFit) -> str:
    """What the table of forecasts holds."""
    times = "" if fit.time_to_absorption is None else ", and the mean time to absorption"
    return (
        f"Each class's share in percent {plural(fit.horizon, fit.period_length)} ahead{times}. Any ranges "
        "are 95%."
    )


def forecast_grid(fit: MigrationFit) -> Grid:
    """Each class's share at the horizon, and its time to absorption if there is one."""
    arrays = arrays_of(fit)
    assert arrays.forecast is not None
    rows = [
        [name, chance(value) + (f" ({span(lower, upper)})" if np.isfinite(lower) else "")]
        for name, value, lower, upper in zip(fit.classes, *arrays.forecast[:, -1], strict=True)
    ]
    if arrays.absorption is None:
        return Grid(["Class", "Share"], rows)
    for row, (value, lower, upper) in zip(rows, arrays.absorption.T, strict=True):
        interval = f" ({_time(lower)} to {_time(upper)})" if lower < upper else ""
        row.append(_time(value) + interval if value else NOTHING)
    return Grid(["Class", "Share", f"{fit.period_length.capitalize()}s to absorption"], rows)


def chance(value: float) -> str:
    """A chance in percent. Only an exact 0 or 1 is written as one."""
    if value in (0, 1):
        return formatted("{:.0f}", 100 * value)
    if 0 < value < 0.00005:
        return formatted("<0.01", 100 * value)
    return formatted(">99.99" if 0.99995 <= value < 1 else "{:.2f}", 100 * value)


def span(lower: float, upper: float) -> str:
    """An interval of chances in percent, with more digits near 0 and 1."""

    def end(value: float) -> str:
        return chance(value) if abs(min(value, 1 - value)) < 0.01 else formatted("{:.1f}", 100 * value)

    return end(lower) if lower == upper else formatted("{} to {}", end(lower), end(upper))


def _source(fit: MigrationFit) -> str:
    if fit.kind == "matrix":
        return "the matrix as given, with each row scaled to sum to 100"
    timeline, counts = timeline_of(fit), arrays_of(fit).counts
    if counts is None:
        source = f"the shares of {timeline.span}, with {fit.noise} noise"
    else:
        moves = "changes of rating" if fit.method == "duration" else "moves and stays"
        source = f"{count(counts.sum())} {moves}" + (f", {timeline.span}" if fit.kind == "histories" else "")
    if fit.prior_strength is not None:
        source += f", and a prior matrix worth {count(fit.prior_strength)} obligors a row"
    elif fit.prior in _PRIORS:
        source += f" and {_PRIORS[fit.prior]}"
    return f"{_METHODS[fit.method]}, on {source}"


def _time(periods: float) -> str:
    return figure(periods, 3) if np.isfinite(periods) else "never"
