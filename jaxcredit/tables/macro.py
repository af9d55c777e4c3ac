"""Macro series and scenarios, at the frequency of a default history and standardised."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.history import History
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.periods import Timeline, month_after
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.series import Monthly, SeriesTable, check_varies, read_series
from jaxcredit.warning import CodedWarning

_FEWEST_PERIODS = 3
_LONGEST_SCENARIO = 600
_EXTREME = 8


@dataclass(frozen=True, eq=False)
class Macro:
    """Macro series at the frequency of a default history. `timeline` ends with its, and starts no later."""

    timeline: Timeline
    names: tuple[str, ...]
    transforms: tuple[str, ...]
    values: NDArray[np.float64]  # (period, series): transformed and standardised, with NaN in gaps
    centre: NDArray[np.float64]
    scale: NDArray[np.float64]
    raw: Monthly  # what a scenario's changes are measured from
    spacing: int  # months between the table's rows
    unused: tuple[str, ...]  # the table's other series
    later: Monthly | None = None  # its rows after the history, which fill the months before a scenario
    others: Monthly | None = None  # the levels of the `unused` series, which a price index may follow

    def places_of(self, names: Sequence[str]) -> NDArray[np.int64]:
        """The places of some of its series."""
        own = [plain_name(name) for name in self.names]
        return np.array([own.index(plain_name(name)) for name in names], int)

    def on_scale_of(self, other: "Macro", values: Any) -> Any:
        """From [period, series] standardised values of its series, those of `other`, on that scale."""
        places = self.places_of(other.names)
        return (self.centre[places] - other.centre + self.scale[places] * values[:, places]) / other.scale

    def levels_of(self, name: str) -> NDArray:
        """[month] Any series of the table as it is written, over the timeline; NaN where it is unknown."""
        start, months = self.timeline.first * self.timeline.months, self.timeline.size * self.timeline.months
        for names, monthly in ((self.names, self.raw), (self.unused, self.others)):
            for place, own in enumerate(names):
                if monthly and plain_name(own) == plain_name(name):
                    return monthly.window(start, months)[:, place]
        return np.full(months, np.nan)

    def until(self, timeline: Timeline, over: NDArray[np.bool_] | None = None) -> "Macro":
        """Up to the end of `timeline`, and standardised afresh: over all periods, or those marked in it."""
        own = replace(self.timeline, size=timeline.first + timeline.size - self.timeline.first)
        values = (self.centre + self.scale * self.values)[: own.size]
        _, centre, scale = _standardised(values if over is None else values[-len(over) :][over])
        cut = replace(self, timeline=own, values=(values - centre) / scale, centre=centre, scale=scale)
        if own.size == self.timeline.size:
            return cut
        known = self.raw.values[: max(own.end_month - self.raw.first_month, 0)]
        return replace(cut, raw=Monthly(self.raw.first_month, known), later=None)


class Scenario(NamedTuple):
    """Future values of some macro series.

    Attributes:
        values: [period, series] On the macro panel's scale, with NaN where none is given.
        warnings: What reading it found.
        levels: For each series that a model follows, its [month] values as written, from the history's end.
        name: What messages call its table.
    """

    values: NDArray | None
    warnings: Sequence[CodedWarning]
    levels: Mapping[str, NDArray] = {}
    name: str = ""


NO_SCENARIO = Scenario(None, ())


def read_macro(
    source: TableLike,
    history: History,
    series: Mapping[str, str],
    as_of: str | None,
    columns: Columns = None,
    drop: Sequence[str] = (),
    warnings: list[CodedWarning] | None = None,
) -> Macro:
    """Read macro series, transform them, and bring them to the periods of a default history.

    Args:
        source: The table.
        history: The default history.
        series: The names to use, and their transformations. With none, all are used as levels.
        as_of: The last period to use, if not the history's.
        columns: A map from our column names to the user's.
        drop: Columns to ignore.
        warnings: Any are added to this list.
    """
    periods = history.timeline
    found = read_series(source, "macro table", periods, columns, drop, series)
    for name in series:
        found.require(name)
    chosen = dict(series) or dict.fromkeys(found.names, "level")
    names, transforms, table = tuple(chosen), tuple(chosen.values()), found.table.name

    used = found.start + found.months <= (periods.end_month if as_of is None else month_after(as_of, periods))
    apart = InputError(
        f"{table}: its values do not overlap the default history ({periods.span}) in at least "
        f"{_FEWEST_PERIODS} periods. Its rows run from {_label(periods, found.start.min())} to "
        f"{_label(periods, found.start.max())}: give values for the history's periods."
    )
    if not used.any():
        raise apart
    raw = found.monthly(names, transforms, used, "Use 'difference' for this series.")
    earlier = max(periods.first - raw.first_month // periods.months, 0)
    timeline = replace(periods, first=periods.first - earlier, size=periods.size + earlier)
    values = raw.by_period(timeline, transforms)
    if np.sum(~np.isnan(values[earlier:]).all(axis=1) & history.at_risk.any(axis=1)) < _FEWEST_PERIODS:
        raise apart
    for name, transform, column, level in zip(names, transforms, values.T, raw.values.T, strict=True):
        check_varies(
            f"{table}: the {transform} of the series {name!r}", column, 1 if transform == "growth" else level
        )

    empty = min(int(np.isnan(values).all(axis=1).argmin()), earlier)
    timeline = replace(timeline, first=timeline.first + empty, size=timeline.size - empty)
    unused = tuple(name for name in found.names if plain_name(name) not in map(plain_name, names))
    spacing = int(np.gcd.reduce(found.start - found.start[0]))
    later = None
    if as_of is None and not used.all():
        later = found.monthly(names, ["level"] * len(names), ~used, "")
    if warnings is not None:
        warnings += found.table.warnings
    others = _other_levels(found, unused, used, raw)
    standardised = _standardised(values[empty:])
    return Macro(timeline, names, transforms, *standardised, raw, spacing, unused, later, others)


def _other_levels(found: SeriesTable, names: Sequence[str], used: NDArray, raw: Monthly) -> Monthly:
    """No model is fitted to these series, so one that cannot be read is unknown, and no fault."""
    values = np.full((len(raw.values), len(names)), np.nan)
    for place, name in enumerate(names):
        with audit.auditing(audit.Audit(keeps=True)), suppress(InputError):
            values[:, place] = found.monthly([name], ["level"], used, "").values[:, 0]
    return Monthly(raw.first_month, values)


def joined_series(first: Macro, second: Macro) -> Macro:
    """The series of `first`, and then those of `second` that it lacks. Both come from one table."""
    known = set(map(plain_name, first.names))
    added = [at for at, name in enumerate(second.names) if plain_name(name) not in known]
    names = (*first.names, *(second.names[at] for at in added))
    timeline = max(first.timeline, second.timeline, key=lambda each: each.size)

    def padded(macro: Macro) -> NDArray:
        return np.pad(macro.values, [(timeline.size - len(macro.values), 0), (0, 0)], constant_values=np.nan)

    def beside(left: Monthly, right: Monthly) -> Monthly:
        return Monthly(
            left.first_month,
            np.hstack([left.values, right.window(left.first_month, len(left.values))[:, added]]),
        )

    unused = [at for at, name in enumerate(first.unused) if plain_name(name) not in map(plain_name, names)]
    return Macro(
        timeline,
        names,
        (*first.transforms, *(second.transforms[at] for at in added)),
        np.hstack([padded(first), padded(second)[:, added]]),
        np.append(first.centre, second.centre[added]),
        np.append(first.scale, second.scale[added]),
        beside(first.raw, second.raw),
        first.spacing,
        tuple(first.unused[at] for at in unused),
        first.later and second.later and beside(first.later, second.later),
        first.others and Monthly(first.others.first_month, first.others.values[:, unused]),
    )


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
    source: TableLike,
    macro: Macro | None,
    columns: Columns = None,
    drop: Sequence[str] = (),
    horizon: int | None = None,
    covariates: Sequence[str] = (),
) -> Scenario:
    """Read future values of some macro series, and put them on the scale of their history.

    Args:
        source: The table, in the macro table's units.
        macro: The series that the model was fitted to.
        columns: A map from our column names to the user's.
        drop: Columns to ignore.
        horizon: The number of periods that the scenario is to drive, some of which it must cover.
        covariates: Series that LGD follows, whether or not the default model does.
    """
    if macro is None:
        raise InputError(
            "There is a scenario, but the default model has no macro factors or drivers. Give it a macro "
            "table."
        )
    past = macro.timeline
    found = read_series(source, "scenario", past, columns, drop, macro.names)
    known, table, warnings = [plain_name(name) for name in macro.names], found.table.name, []
    for name in found.names:
        if plain_name(name) not in (*known, *map(plain_name, macro.unused)):
            raise InputError(
                f"{table}: the series {name!r} is not in the macro table.{did_you_mean(name, macro.names)} "
                f"The model's series are: {listing(macro.names, 30)}. Rename the column, or drop it."
            )
    followed = [*known, *map(plain_name, covariates)]
    if idle := [name for name in found.names if plain_name(name) not in followed]:
        verb, pronoun = ("is", "it") if len(idle) == 1 else ("are", "them")
        text = f"The scenario's {listing(idle, 4)} {verb} ignored: the model does not use {pronoun}."
        warnings.append(CodedWarning("scenario_series_ignored", text))

    used, last = found.start >= past.end_month, past.label(past.size - 1)
    size = int(found.start.max() - past.end_month) // past.months + 1
    places = [at for at, name in enumerate(macro.names) if found.table.has(name)]
    written = {}
    if 0 < size <= _LONGEST_SCENARIO:
        written = {
            name: found.monthly([name], ["level"], used, "").window(past.end_month, size * past.months)[:, 0]
            for name in found.names
            if plain_name(name) in followed
        }
    if written and not places:
        return Scenario(None, [*warnings, *found.table.warnings], written, table)
    if not (0 < size <= _LONGEST_SCENARIO and places):
        raise InputError(
            f"{table} must give some of {listing(macro.names)} for periods after {last}, where the "
            f"forecast starts, and at most {_LONGEST_SCENARIO} after. Change its periods, or as_of."
        )
    if not used.all():
        text = (
            f"The scenario's {np.sum(~used):,} rows up to {last} are ignored: the forecast starts after it. "
            f"To run it from its first row, set as_of to {_label(past, found.start.min() - past.months)}."
        )
        warnings.append(CodedWarning("scenario_rows_ignored", text))

    names, transforms = [macro.names[at] for at in places], [macro.transforms[at] for at in places]
    units = "Give levels in the macro table's units, not changes."
    future = found.monthly(names, transforms, used, units).window(past.end_month, size * past.months)
    ahead = replace(past, first=past.first + past.size, size=size)
    if horizon is not None:
        is_given = ~np.isnan(future).reshape(size, -1).all(axis=1)
        warnings += _check_coverage(table, np.flatnonzero(is_given), ahead, horizon)
    warnings += _fill_start(future, int(found.start[used].min()) - past.end_month, macro, places)
    before = macro.raw.window(past.end_month - 12, 12)[:, places]
    joined = Monthly(past.end_month - 12, np.vstack([before, future]))
    scores = (joined.by_period(ahead, transforms) - macro.centre[places]) / macro.scale[places]
    levels = joined.by_period(ahead, ["level"] * len(names))
    for name, score, level, place in zip(names, scores.T, levels.T, places, strict=True):
        _check_measured(f"{table}: the series {name!r}", score, level, ahead)
        shrunk = 0 < np.nanmin(macro.raw.values[:, place]) > 4 * np.nanmin(level) > 0
        if shrunk or np.nanmax(np.abs(score)) > max(_EXTREME, np.nanmax(np.abs(macro.values[:, place]))):
            text = f"The scenario's {name} lies far outside its history. {units}"
            warnings.append(CodedWarning("extreme_scenario", text, headline=True))
    values = np.full((size, len(macro.names)), np.nan)
    values[:, places] = scores
    return Scenario(values, [*warnings, *found.table.warnings], written, table)


def _check_coverage(table: str, given: NDArray, ahead: Timeline, horizon: int) -> list[CodedWarning]:
    """Refuse a scenario that the horizon never reaches. `given` are its periods, as places in `ahead`."""
    covered = np.sum(given < horizon)
    if covered == horizon or not len(given):
        return []
    simulated, own = _span(ahead, 0, horizon - 1), _span(ahead, given[0], given[-1])
    last = ahead.label(-1)
    origin = f"The horizon is {simulated}, since the default history, up to any as_of, ends with {last}."
    if not covered:
        raise InputError(
            f"{table} is for {own}, which the horizon never reaches, so it would stress nothing. {origin} "
            f"Bring the history and as_of up to {ahead.label(given[0] - 1)}, date the scenario from "
            f"{ahead.label(0)}, or raise horizon to {given[-1] + 1}."
        )
    text = (
        f"The scenario, for {own}, covers only {covered} of the {horizon} {ahead.unit}s ahead, and does not "
        f"set the others. {origin}"
    )
    return [CodedWarning("partial_scenario", text, headline=True)]


def _span(timeline: Timeline, first: int, last: int) -> str:
    return " to ".join(dict.fromkeys([timeline.label(first), timeline.label(last)]))


def _fill_start(future: NDArray, late: int, macro: Macro, places: list[int]) -> list[CodedWarning]:
    """A scenario that starts `late` months after the history takes those from the macro table, in place."""
    past = macro.timeline
    if late and macro.later:
        future[:late] = macro.later.window(past.end_month, late)[:, places]
    if not np.isnan(future[:late]).all():
        text = (
            f"The scenario starts {late} months after the default history ends. The macro table fills them."
        )
        return [CodedWarning("scenario_start_filled", text)]
    if late % past.months >= max(macro.spacing, 3):
        text = (
            f"The scenario starts partway through {past.label(past.size + late // past.months)}, so its "
            "values there stand for that whole period. Add the earlier months."
        )
        return [CodedWarning("scenario_starts_midperiod", text, headline=True)]
    return []


def _check_measured(subject: str, score: NDArray, level: NDArray, ahead: Timeline) -> None:
    """A value whose change cannot be measured would drop out, and take the stress with it."""
    if np.isnan(level).all():
        raise InputError(f"{subject} has no value from {ahead.label(0)}, the first period forecast. Drop it.")
    if len(lost := np.flatnonzero(np.isnan(score) & ~np.isnan(level))):
        raise InputError(
            f"{subject} has a value for {ahead.label(lost[0])}, but none for "
            f"{ahead.label(lost[0] - ahead.per_year)} to measure its change from. Fill that gap; the first "
            f"period forecast is {ahead.label(0)}."
        )


def _label(timeline: Timeline, month: int) -> str:
    return timeline.label(int(month) // timeline.months - timeline.first)


def _standardised(values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    masked = np.ma.masked_invalid(values)
    centre, scale = masked.mean(axis=0).filled(0), masked.std(axis=0, ddof=1).filled(0)
    scale = np.where(scale > 0, scale, 1)
    return (values - centre) / scale, centre, scale
