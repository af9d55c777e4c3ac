"""The recovery model's covariates that are macro series, and so follow the scenario."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.tables.covariate_encoding import Encoding, SharedValue
from jaxcredit.tables.macro import Macro
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.series import Monthly, SeriesTable, read_series


class _Form(NamedTuple):
    """One way in which a column of the defaulted loans may hold a series."""

    transform: str
    factor: float
    words: str


_LEVEL = _Form("level", 1, "level")
_CHANGES = {
    "difference": [_Form("difference", 1, "change over a year")],
    "growth": [
        _Form("growth", 1, "growth over a year"),
        _Form("growth", 100, "growth over a year, in percent"),
    ],
}


def macro_covariates(encoding: Encoding | None, macro: Macro | None) -> list[str]:
    """The numeric covariates that have the name of a series in the macro table."""
    if encoding is None or macro is None:
        return []
    series = set(map(plain_name, (*macro.names, *macro.unused)))
    return [each.name for each in encoding.covariates if not each.levels and plain_name(each.name) in series]


def macro_values(
    encoding: Encoding | None,
    macro: Macro | None,
    scenario: tuple[TableLike, Columns, Sequence[str]] | None = None,
    horizon: int = 1,
    stationary: bool = False,
) -> tuple[SharedValue, ...]:
    """The value that each macro covariate takes for all the loans of a book.

    Args:
        encoding: The recovery model's covariates, if there is one.
        macro: The series behind the default model, if any.
        scenario: The table of their future values, with its `columns` and `drop`.
        horizon: The number of periods to simulate.
        stationary: Whether the simulation starts from the long run, and not from today.

    Returns:
        The scenario's mean over the horizon. For a series that it does not give, the latest value; or if
        that is unknown or unwanted, the fitted loans' average.
    """
    names = macro_covariates(encoding, macro)
    if not names or encoding is None or macro is None:
        return ()
    future = None
    if scenario is not None:
        table, columns, drop = scenario
        future = read_series(table, "scenario", macro.timeline, columns, drop)
    return tuple(_value(name, encoding, macro, future, horizon, stationary) for name in names)


def _value(
    name: str, encoding: Encoding, macro: Macro, future: SeriesTable | None, horizon: int, stationary: bool
) -> SharedValue:
    past = macro.timeline
    mean, sd = encoding.moments(name)
    history, transform = _history(macro, name)
    form = _LEVEL
    if transform in _CHANGES:
        form = min(
            [_LEVEL, *_CHANGES[transform]],
            key=lambda each: _distance(_in_form(history, past, each), mean, sd),
        )
    seen = _in_form(history, past, form)
    last = int(np.flatnonzero(~np.isnan(seen))[-1]) if not np.isnan(seen).all() else None

    ahead = replace(past, first=past.first + past.size, size=horizon)
    if future is not None and future.table.has(name) and (used := future.start >= past.end_month).any():
        path = _in_form(_joined(history, future.monthly([name], ["level"], used, ""), ahead), ahead, form)
        if not np.isnan(path).all():
            # A period that the scenario skips keeps the value before it.
            carried = pd.Series([np.nan if last is None else seen[last], *path]).ffill()[1:]
            basis = f"the scenario's mean {form.words} in {_span(ahead)}"
            return SharedValue(name, float(carried.mean()), basis, replaces=True)
    if last is None or stationary:
        return SharedValue(name, mean, "the average of the loans that were fitted")
    return SharedValue(name, float(seen[last]), f"the series' {form.words} in {past.label(last)}")


def _history(macro: Macro, name: str) -> tuple[Monthly, str]:
    """A series and its transformation. One that the default model does not use has no values."""
    for place, own in enumerate(macro.names):
        if plain_name(own) == plain_name(name):
            return Monthly(macro.raw.first_month, macro.raw.values[:, [place]]), macro.transforms[place]
    return Monthly(macro.raw.first_month, np.full((1, 1), np.nan)), "level"


def _in_form(series: Monthly, timeline: Timeline, form: _Form) -> NDArray:
    return form.factor * series.by_period(timeline, [form.transform])[:, 0]


def _distance(values: NDArray, mean: float, sd: float) -> float:
    """How unlike the covariate these values are, in their centre and in their spread."""
    centre, spread = np.nanmean(values), np.nanstd(values)
    return float(abs(centre - mean) / np.hypot(spread, sd) + abs(np.log(spread / sd)))


def _joined(history: Monthly, future: Monthly, ahead: Timeline) -> Monthly:
    """The horizon, after the year of history from which its changes are measured."""
    start = ahead.first * ahead.months
    values = [history.window(start - 12, 12), future.window(start, ahead.size * ahead.months)]
    return Monthly(start - 12, np.vstack(values))


def _span(timeline: Timeline) -> str:
    return " to ".join(dict.fromkeys([timeline.label(0), timeline.label(timeline.size - 1)]))
