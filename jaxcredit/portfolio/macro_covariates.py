"""The macro series that LGD follows through a scenario: a recovery model's covariates, and collateral."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.covariate_encoding import Encoding, SharedValue
from jaxcredit.tables.macro import Macro, Scenario
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.series import Monthly, SeriesTable, read_series
from jaxcredit.warning import CodedWarning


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


class PriceIndex(NamedTuple):
    """A price in each [month] ahead, over today's; and the rule for any months that no scenario gives."""

    values: NDArray
    warnings: tuple[CodedWarning, ...] = ()


def price_index(name: str | None, macro: Macro | None, scenario: Scenario, months: int) -> PriceIndex:
    """A series of the scenario as an index: its levels over the last level in the macro table.

    A month takes the value of the scenario's period in which it lies. A month that the scenario lacks keeps
    the value before it, so with no scenario the index is 1.

    Args:
        name: The series, which need not move defaults. None holds the price level.
        macro: The default model's series, from `series_of`.
        scenario: One that was read with `name` among its covariates.
        months: The number of months.
    """
    level = np.ones(months)
    if name is None:
        return PriceIndex(level)
    known = (*macro.names, *macro.unused) if macro else ()
    if known and plain_name(name) not in map(plain_name, known):
        raise InputError(
            f"collateral is {name!r}, which is not in the macro table.{did_you_mean(name, known)} Its series "
            f"are: {listing(known, 30)}."
        )
    given = next((each for own, each in scenario.levels.items() if plain_name(own) == plain_name(name)), None)
    if macro is None or given is None or np.isnan(given).all():
        return PriceIndex(level, (_held_level(name, scenario),))
    if np.nanmin(given) <= 0:
        raise InputError(
            f"{scenario.name}: collateral follows {name!r}, which falls to {np.nanmin(given):g}. Name a "
            "series of price levels, not of changes."
        )
    today, warnings = _last_price(name, macro)
    ahead = np.pad(given, (0, max(months - len(given), 0)), constant_values=np.nan)[:months]
    index = pd.Series(ahead / today).ffill().fillna(1).to_numpy()
    if held := np.isnan(ahead).sum():
        text = (
            f"The scenario has no {name} for {held:,} of the {months:,} months ahead. In those, collateral "
            "keeps the value that it last had."
        )
        warnings.append(CodedWarning("collateral_held", text))
    return PriceIndex(index, tuple(warnings))


def _held_level(name: str, scenario: Scenario) -> CodedWarning:
    if not scenario.levels:
        return CodedWarning("collateral_held", "There is no scenario, so collateral keeps today's value.")
    text = f"The scenario has no {name}, so collateral keeps today's value. Add its column to stress LGD."
    return CodedWarning("scenario_lacks_collateral", text, headline=True)


def _last_price(name: str, macro: Macro) -> tuple[float, list[CodedWarning]]:
    past, levels = macro.timeline, macro.levels_of(name)
    seen, end = np.flatnonzero(~np.isnan(levels)), past.label(past.size - 1)
    if not len(seen) or levels[seen[-1]] <= 0:
        raise InputError(
            f"collateral follows {name!r}, but the fit has no price for it up to {end} to measure the "
            "scenario from. Give its levels in the macro table, and fit again."
        )
    price, period = float(levels[seen[-1]]), past.label(int(seen[-1]) // past.months)
    if period == end:
        return price, []
    text = f"The macro table's last {name} is for {period}. It stands for the price of collateral in {end}."
    return price, [CodedWarning("stale_collateral_price", text, headline=True)]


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
