"""Macro series and scenarios, at the frequency of a default history and standardised."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.history import History
from jaxcredit.tables.periods import Timeline, month_after
from jaxcredit.tables.reader import Columns, TableLike
from jaxcredit.tables.series import Monthly, read_series
from jaxcredit.tables.table import plain_name

_FEWEST_PERIODS = 3
_LONGEST_SCENARIO = 600
_EXTREME = 8


@dataclass(frozen=True, eq=False)
class Macro:
    """`timeline` ends with the history's, and starts no later."""

    timeline: Timeline
    names: tuple[str, ...]
    transforms: tuple[str, ...]
    values: NDArray[np.float64]  # (period, series): transformed and standardised, with NaN in gaps
    centre: NDArray[np.float64]
    scale: NDArray[np.float64]
    raw: Monthly  # what a scenario's changes are measured from
    spacing: int  # months between the table's rows
    unused: tuple[str, ...]  # the table's other series


class Scenario(NamedTuple):
    """Future values on the macro panel's scale, as (period, series) with NaN where none is given."""

    values: NDArray | None
    warnings: Sequence[str]


NO_SCENARIO = Scenario(None, ())


def read_macro(
    source: TableLike,
    history: History,
    series: Mapping[str, str],
    as_of: str | None,
    columns: Columns = None,
    drop: Sequence[str] = (),
) -> Macro:
    """`series` maps the names to use to their transformations. With none, all are used as levels."""
    periods = history.timeline
    found = read_series(source, "macro table", periods, columns, drop)
    for name in series:
        found.require(name)
    chosen = dict(series) or dict.fromkeys(found.names, "level")
    names, transforms, table = tuple(chosen), tuple(chosen.values()), found.table.name

    used = found.start + found.months <= (periods.end_month if as_of is None else month_after(as_of, periods))
    counted = periods.first + np.flatnonzero(history.at_risk.sum(axis=1))
    if len(np.intersect1d(found.start[used] // periods.months, counted)) < _FEWEST_PERIODS:
        ends = (
            periods.label(month // periods.months - periods.first) for month in np.sort(found.start)[[0, -1]]
        )
        raise InputError(
            f"{table}: its periods ({' to '.join(ends)}) do not overlap the default history's "
            f"({periods.span}) in at least {_FEWEST_PERIODS}. Give macro data for the same periods."
        )
    raw = found.monthly(names, transforms, used)
    earlier = max(periods.first - raw.first_month // periods.months, 0)
    timeline = replace(periods, first=periods.first - earlier, size=periods.size + earlier)
    values = raw.by_period(timeline, transforms)
    for name, transform, column, level in zip(names, transforms, values.T, raw.values.T, strict=True):
        _check_varies(
            f"{table}: the {transform} of the series {name!r}", column, 1 if transform == "growth" else level
        )

    empty = min(int(np.isnan(values).all(axis=1).argmin()), earlier)
    timeline = replace(timeline, first=timeline.first + empty, size=timeline.size - empty)
    unused = tuple(name for name in found.names if plain_name(name) not in map(plain_name, names))
    spacing = int(np.gcd.reduce(found.start - found.start[0]))
    return Macro(timeline, names, transforms, *_standardised(values[empty:]), raw, spacing, unused)


def other_panels(macro: Macro) -> dict[str, Macro]:
    """The same series timed differently: beside their lags, and with quarterly changes if they allow it."""
    lag = 6 if macro.timeline.dated and macro.spacing <= 6 else macro.timeline.months
    lagged = macro.raw.by_period(macro.timeline, macro.transforms, lag=lag)
    names = (*macro.names, *(f"{name}, lagged" for name in macro.names))
    panels = {"lags_stacked": (names, np.hstack([macro.values, lagged]))}
    if macro.spacing <= 3 and set(macro.transforms) != {"level"}:
        panels["quarterly_changes"] = (
            macro.names,
            macro.raw.by_period(macro.timeline, macro.transforms, change=3),
        )

    def panel(names: tuple[str, ...], values: NDArray) -> Macro:
        values, centre, scale = _standardised(values)
        transforms = macro.transforms * (len(names) // len(macro.names))
        return replace(macro, names=names, transforms=transforms, values=values, centre=centre, scale=scale)

    return {name: panel(*parts) for name, parts in panels.items()}


def read_scenario(
    source: TableLike, macro: Macro | None, columns: Columns = None, drop: Sequence[str] = ()
) -> Scenario:
    if macro is None:
        raise InputError(
            "A scenario gives future macro values, but the default model has no macro series. Add them."
        )
    past = macro.timeline
    found = read_series(source, "scenario", past, columns, drop)
    known, table, warnings = [plain_name(name) for name in macro.names], found.table.name, []
    for name in found.names:
        if plain_name(name) not in (*known, *map(plain_name, macro.unused)):
            raise InputError(
                f"{table}: the series {name!r} is not in the macro table.{did_you_mean(name, macro.names)} "
                f"The model's series are: {listing(macro.names, 30)}. Rename the column, or drop it."
            )
    if idle := [name for name in found.names if plain_name(name) not in known]:
        warnings.append(f"The scenario's {listing(idle)} is ignored: the model does not use it.")

    used, last = found.start >= past.end_month, past.label(past.size - 1)
    size = int(found.start.max() - past.end_month) // past.months + 1
    places = [at for at, name in enumerate(macro.names) if found.table.has(name)]
    if not (0 < size <= _LONGEST_SCENARIO and places):
        raise InputError(
            f"{table} must give some of {listing(macro.names)} for periods after {last}, where the "
            f"forecast starts, and at most {_LONGEST_SCENARIO} after. Change its periods, or as_of."
        )
    if not used.all():
        warnings.append(
            f"The scenario's {np.sum(~used):,} rows up to {last} are ignored: the forecast starts after it."
        )

    names, transforms = [macro.names[at] for at in places], [macro.transforms[at] for at in places]
    future = found.monthly(names, transforms, used).window(past.end_month, size * past.months)
    joined = Monthly(
        past.end_month - 12, np.vstack([macro.raw.window(past.end_month - 12, 12)[:, places], future])
    )
    given = joined.by_period(replace(past, first=past.first + past.size, size=size), transforms)
    scores = (given - macro.centre[places]) / macro.scale[places]
    for name, column in zip(names, scores.T, strict=True):
        if np.isnan(column).all():
            raise InputError(
                f"{table}: the series {name!r} has no future value, or none a year after a known one to "
                "measure its change from. Fill the gap, or drop the series."
            )
        if (furthest := np.nanmax(np.abs(column))) > _EXTREME:
            warnings.append(
                f"The scenario's {name} lies {furthest:.0f} standard deviations from its mean. Check that it "
                "is in the macro table's units, before any transformation."
            )
    values = np.full((size, len(macro.names)), np.nan)
    values[:, places] = scores
    return Scenario(values, warnings)


def _check_varies(subject: str, values: NDArray, size: NDArray | float) -> None:
    seen = values[~np.isnan(values)]
    if len(seen) < _FEWEST_PERIODS:
        raise InputError(f"{subject} has only {len(seen)} values up to the forecast's start. Leave it out.")
    if seen.std() <= 1e-10 * np.nanmax(np.abs(size)):
        raise InputError(f"{subject} is constant, so it says nothing of the cycle. Leave it out.")


def _standardised(values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    masked = np.ma.masked_invalid(values)
    centre, scale = masked.mean(axis=0).filled(0), masked.std(axis=0, ddof=1).filled(0)
    scale = np.where(scale > 0, scale, 1)
    return (values - centre) / scale, centre, scale
