"""Macro drivers: the series that move PDs directly, each at some lags."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_whole, did_you_mean, listing
from jaxcredit.tables.exclusions import periods_in, runs_of
from jaxcredit.tables.history import History
from jaxcredit.tables.macro import Macro, read_macro
from jaxcredit.tables.macro_signs import usual_sign
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.series import usual_transform
from jaxcredit.warning import CodedWarning

LONGEST_LAG, MOST_TERMS = 60, 40

_SPARE_PERIODS = 3  # beyond one for each term
_COLLINEAR = 1e-6


class Term(NamedTuple):
    """A series at one lag, which counts the history's periods."""

    series: str
    lag: int


@dataclass(frozen=True, eq=False)
class Drivers:
    """The terms that have slopes, and the history of their series.

    Every series has a value in the last period, and as far back from it as the longest lag reaches.

    Attributes:
        macro: The drivers' series alone. Each has mean 0 and variance 1 over the periods whose defaults are
            fitted, and keeps its values in the others.
        series: [term] Each term's place among those series.
        lags: [term] Each term's lag.
        excluded: [period] The periods of `macro` that the user left out.
    """

    macro: Macro
    series: NDArray[np.int64]
    lags: NDArray[np.int64]
    excluded: NDArray[np.bool_]

    @property
    def terms(self) -> list[Term]:
        """The terms, in the order of the slopes."""
        return [Term(self.macro.names[at], int(lag)) for at, lag in zip(self.series, self.lags, strict=True)]

    @property
    def scale(self) -> NDArray:
        """[term] One standardised unit, in the transformed series' own units."""
        return self.macro.scale[self.series]

    def lagged(self, periods: int) -> NDArray:
        """[period, term] The standardised terms in the last `periods`, with NaN where there is no value."""
        values = self.macro.values
        rows = np.arange(len(values) - periods, len(values))[:, None] - self.lags
        return np.where(rows >= 0, values[rows.clip(0), self.series], np.nan)

    def centred_on(self, history: History) -> "Drivers":
        """Up to the end of this history, and standardised over the periods that it has observed."""
        macro = self.macro.until(history.timeline, over=history.is_observed)
        return replace(self, macro=macro, excluded=self.excluded[: macro.timeline.size])


def as_lags(value: object) -> dict[str, tuple[int, ...]]:
    """The option `drivers`, checked: each series with its lags in order. One lag may be given bare."""
    if not isinstance(value, Mapping | None):
        raise InputError(
            f"drivers is {value!r}, but must give each series its lags, as {{ unemployment = [0, 1] }} does."
        )
    drivers = {}
    for name, given in (value or {}).items():
        lags = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        for lag in lags:
            check_whole(f"In drivers, a lag of {name!r}", lag, 0, LONGEST_LAG)
        if not lags or len(set(lags)) < len(lags):
            raise InputError(f"In drivers, {name!r} has the lags {lags}. Give at least one, and none twice.")
        drivers[str(name)] = tuple(sorted(map(int, lags)))
    if (terms := sum(map(len, drivers.values()))) > MOST_TERMS:
        raise InputError(f"drivers has {terms} lags in all, over the limit of {MOST_TERMS}. Give fewer.")
    return drivers


def read_drivers(
    source: TableLike,
    history: History,
    series: Mapping[str, str],
    lags: Mapping[str, Sequence[int]],
    as_of: str | None,
    columns: Columns = None,
    drop: Sequence[str] = (),
    warnings: list[CodedWarning] | None = None,
    exclude: Sequence[str] = (),
) -> tuple[Drivers, History]:
    """Read the drivers of a history, and leave out the periods for which they have no value.

    Args:
        source: The macro table.
        history: The default history.
        series: The transformation of each series. A driver that it lacks is used as a level.
        lags: The lags of each driver, from `as_lags`.
        as_of: The last period to use, if not the history's.
        columns: A map from our column names to the user's.
        drop: Columns to ignore.
        warnings: Any are added to this list.
        exclude: The user's runs of periods, which may reach before the history.

    Returns:
        The drivers, and the history that can be fitted with them. It ends where they do.
    """
    found: list[CodedWarning] = []
    transforms = {plain_name(name): transform for name, transform in series.items()}
    chosen = {name: transforms.get(plain_name(name), "level") for name in lags}
    macro = read_macro(source, history, chosen, as_of, columns, drop, found)
    _check_names(series, macro)
    excluded = periods_in(macro.timeline, exclude)
    if history.excluded is not None:
        excluded[-history.timeline.size :] |= history.excluded.periods
    places = np.repeat(np.arange(len(lags)), [len(each) for each in lags.values()])
    drivers = Drivers(macro, places, np.concatenate(list(lags.values())).astype(np.int64), excluded)

    terms = drivers.lagged(history.timeline.size)
    history = _ended_with(drivers, history, found)
    history = _without_gaps(drivers, terms[: history.timeline.size], history, found)
    drivers = drivers.centred_on(history)
    check_terms(drivers, history)
    found += _trends(drivers.macro, history)
    if warnings is not None:
        warnings += [warning for warning in found if warning not in warnings]
    return drivers, history


def read_candidates(
    source: TableLike,
    history: History,
    series: Mapping[str, str],
    drivers: Iterable[str],
    as_of: str | None,
    columns: Columns = None,
    drop: Sequence[str] = (),
) -> Macro:
    """The series among which drivers are ranked, with arguments as `read_drivers` takes them.

    They are those of `series` and the drivers. Without `series` they are all the table's, and any that has a
    trend, and is no driver, is taken as its change.
    """
    own = set(map(plain_name, drivers))
    chosen = dict(series)
    if not chosen:
        levels = read_macro(source, history, {}, as_of, columns, drop)
        for name, values in zip(levels.names, levels.raw.values.T, strict=True):
            chosen[name] = "level" if plain_name(name) in own else _transform_for(name, values)
    chosen |= {name: "level" for name in drivers if plain_name(name) not in map(plain_name, chosen)}
    return read_macro(source, history, chosen, as_of, columns, drop)


def check_terms(drivers: Drivers, history: History) -> None:
    """Refuse terms whose slopes the observed periods of this history cannot tell apart."""
    values, names = drivers.lagged(history.timeline.size)[history.is_observed], drivers.terms
    if len(values) < len(names) + _SPARE_PERIODS:
        raise InputError(
            f"Only {len(values)} periods have both defaults and every driver at every lag, which is too few "
            f"for {len(names)} slopes. Give fewer or shorter lags, or longer series."
        )
    own = np.abs(np.diagonal(np.linalg.qr(values - values.mean(axis=0), mode="r")))
    if len(idle := np.flatnonzero(own < _COLLINEAR * np.sqrt(len(values)))):
        series, lag = names[idle[0]]
        raise InputError(
            f"Over the periods fitted, the driver {series!r} at lag {lag} is constant, or follows from the "
            "other drivers and lags, so it has no slope of its own. Leave it out."
        )


def _check_names(series: Iterable[str], macro: Macro) -> None:
    """A misspelt name would leave its driver as a level."""
    known = (*macro.names, *macro.unused)
    for name in series:
        if plain_name(name) not in map(plain_name, known):
            raise InputError(
                f"series names {name!r}, which the macro table lacks.{did_you_mean(name, known)} Its series "
                f"are: {listing(known, 30)}."
            )


def _transform_for(name: str, levels: NDArray) -> str:
    """Unemployment and its like swing back, even if they only fell in the years at hand."""
    words = re.findall(r"[^\W\d_]+|%", name.casefold())
    return "level" if usual_sign(name) > 0 else usual_transform(words, levels)


def _trends(macro: Macro, history: History) -> Iterator[CodedWarning]:
    values = (macro.centre + macro.scale * macro.values)[-history.timeline.size :]
    for name, transform, levels in zip(macro.names, macro.transforms, values.T, strict=True):
        if transform == "level" and (better := _transform_for(name, levels)) != "level":
            yield CodedWarning(
                "driver_has_trend",
                f"The driver {name!r} is used as a level, but has a trend. Its slope may then be spurious, "
                f'and forecasts pull it back to its past mean. In series, give it as "{better}".',
            )


def _ended_with(drivers: Drivers, history: History, warnings: list[CodedWarning]) -> History:
    """A forecast needs the drivers' latest values, as far back as the longest lag reaches."""
    macro, timeline, reach = drivers.macro, history.timeline, max(int(drivers.lags.max()), 1)
    complete = ~np.isnan(macro.values).any(axis=1)
    can_end = (np.convolve(complete, np.ones(reach))[: macro.timeline.size] == reach)[-timeline.size :]
    if can_end[-1]:
        return history
    lacking = listing(map(repr, np.array(macro.names)[np.isnan(macro.values[-reach:]).any(axis=0)].tolist()))
    size = int(np.flatnonzero(can_end).max(initial=-1)) + 1
    if not history.is_observed[:size].any():
        raise InputError(
            f"In no period of the default history ({timeline.span}) do all the drivers have values as far "
            f"back as their longest lag, {drivers.lags.max()}. Give longer series, or shorter lags."
        )
    last = timeline.label(size - 1)
    text = (
        f"The macro table lacks values of {lacking} after {last}, so the history is used only up to then, "
        f"and the forecast starts with {timeline.label(size)}. Its later periods, to "
        f'{timeline.label(timeline.size - 1)}, are ignored. Extend the table, or give as_of = "{last}".'
    )
    warnings.append(CodedWarning("drivers_end_early", text, headline=True))
    return history.before(size)


def _without_gaps(
    drivers: Drivers, terms: NDArray, history: History, warnings: list[CodedWarning]
) -> History:
    gaps = np.isnan(terms) & history.is_observed[:, None]
    lacking = gaps.any(axis=1)
    if not lacking.any():
        return history
    names = [
        f"{term.series!r} at lag {term.lag}"
        for term, gap in zip(drivers.terms, gaps.T, strict=True)
        if gap.any()
    ]
    periods = listing(runs_of(history.timeline, lacking))
    if lacking.sum() == history.is_observed.sum():
        raise InputError(
            f"There is no value of {listing(names)} for {periods}. Give longer series, or shorter lags."
        )
    text = (
        f"The defaults of {periods} are left out, since the macro table has no value of {listing(names)} for "
        "them. A difference or a growth also needs the year before. To use them, extend the table."
    )
    warnings.append(CodedWarning("periods_without_drivers", text))
    return history.without(lacking)
