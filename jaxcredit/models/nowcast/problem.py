"""The series, standardised, with their priors: every check before a fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.kernels.gp_var_steps import PriorShape, VarPrior
from jaxcredit.models.nowcast.diagnostics import data_warnings
from jaxcredit.models.nowcast.fit import NowcastFit
from jaxcredit.models.nowcast.freedom import Freedom, freedom_of
from jaxcredit.models.nowcast.priors import ROBUST_REACH, Standardised, build_prior
from jaxcredit.models.nowcast.settings import NowcastSettings, degree_limits
from jaxcredit.models.nowcast.vintages import Vintage, compare_vintages
from jaxcredit.tables.given import GivenValue, read_given
from jaxcredit.tables.mixed import MixedSeries, Series, read_mixed
from jaxcredit.tables.reading.reader import Columns, TableLike, headings
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.warning import CodedWarning

_MOST_STORED = 2e8
_FARTHEST = 5  # robust deviations, to which Student's errors cut an outlier when the series is standardised
_CRISIS = 9  # robust deviations. One such period would make any series seem closely linked.


class NowcastProblem(NamedTuple):
    """Series that have passed every check. Each is `centre + scale ×` its standardised path."""

    model: NowcastSettings
    data: MixedSeries
    centre: NDArray
    scale: NDArray
    freedoms: list[Freedom]
    start: NDArray  # (series, period): a path that meets the aggregates
    anchor: NDArray  # (series,): where its functions are 0, standardised
    prior: VarPrior
    shape: PriorShape
    prior_numbers: dict[str, float]
    warnings: list[CodedWarning]
    given: tuple[GivenValue, ...] = ()
    previous: Vintage | None = None

    @property
    def given_end(self) -> int:
        """The period after the last that a given value covers, or 0 if there is none."""
        owners = [self.data.series[each.series] for each in self.given]
        lasts = [each.first + each.count - 1 for each in self.given]
        return max(
            (own.end + own.step * last + 1 for own, last in zip(owners, lasts, strict=True)), default=0
        )

    @property
    def hidden(self) -> NDArray:
        """Which values are hidden, as (series, period)."""
        return np.array([freedom.hidden for freedom in self.freedoms])


def prepare_nowcast(
    model: NowcastSettings,
    sources: Sequence[TableLike],
    columns: Columns,
    drop: Sequence[str],
    given: TableLike | None = None,
    previous: NowcastFit | None = None,
) -> NowcastProblem:
    """Read and standardise the series, set their priors, and make every check, without fitting.

    Args:
        model: The options.
        sources: The tables or files.
        columns: A map from jaxcredit's names of columns to yours.
        drop: Your columns to ignore.
        given: A table of future values, for the forecasts to take as given.
        previous: An earlier fit, since which the change in the nowcast is to be explained.

    Returns:
        The problem, for `estimate_nowcast`.
    """
    if not sources:
        raise InputError("No table was given. Give one or more, each with a period and some series.")
    warnings: list[CodedWarning] = []
    data = read_mixed(
        sources,
        model.series,
        model.aggregate,
        yearly=model.change == "year",
        as_of=model.as_of,
        columns=columns,
        drop=drop,
        warnings=warnings,
    )
    values = () if given is None else read_given(given, data, *_shared_with(given, columns, drop), warnings)
    vintage = None if previous is None else compare_vintages(data, previous)
    functions = model.functions(data.names)
    _check_enough(model, data)
    is_student = degree_limits(model) is not None
    centre, scale, persistence = np.array([_moments(each, is_student) for each in data.series]).T
    size = data.timeline.size
    freedoms = [freedom_of(*each, size) for each in zip(data.series, centre, scale, strict=True)]
    start = np.array([_start(*each) for each in zip(data.series, centre, scale, freedoms, strict=True)])
    low, high = np.array([np.quantile(_per_period(each), [0, 1]) for each in data.series]).T
    anchor = np.where((low <= 0) & (high >= 0), -centre / scale, 0)
    if model.form == "robust":
        anchor[np.abs(anchor) > ROBUST_REACH] = 0  # Only an outlier is near 0.
    is_frequent = np.array([each.step == 1 for each in data.series])
    is_summed = np.array([each.aggregate != "point" for each in data.series])
    standardised = Standardised(
        data.names,
        scale,
        start,
        anchor,
        1 - persistence**2,
        is_frequent,
        is_summed,
        _unexplained(data, start),
    )
    prior, shape, numbers = build_prior(
        model.prior, model.form, model.lags, model.length_scale, functions, standardised
    )
    warnings += data_warnings(data, is_student)
    problem = NowcastProblem(
        model, data, centre, scale, freedoms, start, anchor, prior, shape, numbers, warnings, values, vintage
    )
    stored = model.chains * model.draws * (problem.hidden.sum() + prior.deviation.size)
    if stored > _MOST_STORED:
        raise InputError(
            f"The draws would hold {stored:,} numbers, over the limit of {_MOST_STORED:,.0f}. Keep fewer "
            "draws, and raise thin."
        )
    return problem


def _shared_with(table: TableLike, columns: Columns, drop: Sequence[str]) -> tuple[Columns, Sequence[str]]:
    """The series' options that name a column of this table too."""
    if not (columns or drop):
        return None, ()
    found = headings(table, [*(columns or {}).values(), *drop])
    own = {ours: theirs for ours, theirs in (columns or {}).items() if plain_name(theirs) in found}
    return own, [column for column in drop if plain_name(column) in found]


def _check_enough(model: NowcastSettings, data: MixedSeries) -> None:
    needed = max(len(data.series) * model.lags + model.lags + 3, 8)
    for each in data.series:
        if (seen := len(each.seen[0])) < needed:
            raise InputError(
                f"The series {each.name!r} has too few observations: {seen}, where {len(data.series)} series "
                f"with lags {model.lags} need {needed}. Give more, or use fewer series or lags."
            )


def _per_period(series: Series) -> NDArray:
    return series.seen[1] / series.weights.sum()


def _moments(series: Series, is_student: bool) -> tuple[float, float, float]:
    """The mean, deviation and persistence of an autoregression whose aggregates are like the series."""
    weights, values = series.weights, series.seen[1]
    median = np.median(values)
    if is_student and (usual := np.quantile(np.abs(values - median), 0.9) / 1.645) > 1e-3 * values.std():
        values = values.clip(median - _FARTHEST * usual, median + _FARTHEST * usual)
    persistence, apart = 1 - np.geomspace(1, 1e-10, 500), np.arange(1 - len(weights), len(weights))
    variance, covariance = (
        persistence[:, None] ** np.abs(apart + shift) @ np.convolve(weights, weights)
        for shift in (0, series.step)
    )
    best = np.abs(2 * (1 - covariance / variance) - np.mean(np.diff(values) ** 2) / values.var()).argmin()
    return values.mean() / weights.sum(), values.std() / np.sqrt(variance[best]), persistence[best]


def _unexplained(data: MixedSeries, start: NDArray) -> float:
    """The least share of a series' variance that the others leave, over the periods of the widest sum."""
    widest = max(data.series, key=lambda each: len(each.weights))
    sums = np.array([np.convolve(path, widest.weights)[widest.seen[0]] for path in start])
    distance = np.abs(sums - np.median(sums, axis=1, keepdims=True))
    usual = np.quantile(distance, 0.9, axis=1, keepdims=True) / 1.645
    is_crisis = np.any((distance > _CRISIS * usual) & (usual > 0), axis=0)
    cov = np.atleast_2d(np.cov(sums[:, ~is_crisis])) + 1e-9 * np.eye(len(sums))
    return float(np.min(1 / (cov.diagonal() * np.linalg.inv(cov).diagonal())))


def _start(series: Series, centre: float, scale: float, freedom: Freedom) -> NDArray:
    middles = series.seen[0] - (len(series.weights) - 1) / 2
    line = np.interp(np.arange(len(freedom.free)), middles, (_per_period(series) - centre) / scale)
    return freedom.fixed + freedom.moves @ line
