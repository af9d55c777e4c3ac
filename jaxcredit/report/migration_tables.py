"""A migration matrix, as sentences and tables of text."""

import numpy as np
import pandas as pd

from jaxcredit.models.migration.fit import MigrationFit, arrays_of, timeline_of
from jaxcredit.report.numbers import NOTHING, Grid, count, figure, plural

_METHODS = {
    "bayes": "the posterior mean",
    "icls": "least squares within the constraints",
    "ols": "least squares without the constraints",
    "cohort": "the cohort method",
    "duration": "the duration method",
}


def headline(fit: MigrationFit) -> list[tuple[str, Grid]]:
    parts = [(lead(fit), matrix_grid(fit.matrix, fit.flags))]
    if fit.lower is not None and len(fit.classes) <= 8:
        parts.append(("The 95% intervals:", interval_grid(fit)))
    return parts + ([(outlook_lead(fit), outlook_grid(fit))] if fit.forecast is not None else [])


def lead(fit: MigrationFit) -> str:
    timeline, counts = timeline_of(fit), arrays_of(fit).counts
    if counts is None:
        source = f"the shares of {timeline.span}, with {fit.noise} noise"
    else:
        moves = "changes of rating" if fit.method == "duration" else "moves and stays"
        source = f"{count(counts.sum())} {moves}" + (f", {timeline.span}" if fit.kind == "histories" else "")
    text = (
        f"The chance in percent of moving from a row's class to a column's in a {fit.period_length}: "
        f"{_METHODS[fit.method]}, on {source}."
    )
    if fit.posterior:
        figures = fit.posterior.diagnostics
        text += f" {figures['draws']:,} draws are worth at least {figures['min_ess']:,.0f}, and R-hat is at "
        text += f"most {figures['max_rhat']:.3f}."
    return text + " A row with * is in doubt: see the warnings." * bool(fit.flags)


def matrix_grid(matrix: pd.DataFrame, flags: dict[str, str]) -> Grid:
    rows = [[name + " *" * (name in flags), *map(chance, row)] for name, *row in matrix.itertuples(name=None)]
    return Grid(["From", *matrix.columns], rows)


def interval_grid(fit: MigrationFit) -> Grid:
    _, lower, upper = arrays_of(fit).matrix
    rows = [[name, *map(span, low, high)] for name, low, high in zip(fit.classes, lower, upper, strict=True)]
    return Grid(["From", *fit.classes], rows)


def outlook_lead(fit: MigrationFit) -> str:
    times = ", and the mean time to absorption" * (fit.time_to_absorption is not None)
    return (
        f"Each class's share in percent {plural(fit.horizon, fit.period_length)} ahead{times}. Any ranges "
        "are 95%."
    )


def outlook_grid(fit: MigrationFit) -> Grid:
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
    """In percent. Only an exact 0 or 1 is written as one."""
    if value in (0, 1):
        return f"{100 * value:.0f}"
    return "<0.01" if 0 < value < 0.00005 else ">99.99" if 0.99995 <= value < 1 else f"{100 * value:.2f}"


def span(lower: float, upper: float) -> str:
    def end(value: float) -> str:
        return chance(value) if abs(min(value, 1 - value)) < 0.01 else f"{100 * value:.1f}"

    return end(lower) if lower == upper else f"{end(lower)} to {end(upper)}"


def _time(periods: float) -> str:
    return figure(periods, 3) if np.isfinite(periods) else "never"
