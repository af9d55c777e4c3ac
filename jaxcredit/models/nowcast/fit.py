"""A fitted mixed-frequency VAR."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.models.chains import Chains
from jaxcredit.models.results import Result, Status
from jaxcredit.tables.given import GivenValue
from jaxcredit.tables.mixed import MixedSeries, find_series
from jaxcredit.warning import CodedWarning

_BAND, _POSTERIOR = ["mean", "lower", "upper"], ["mean", "sd", "lower", "upper"]


@dataclass(frozen=True, eq=False, kw_only=True)
class News:
    """The causes of the change in some nowcasts since an earlier fit. A label is a series and a period."""

    targets: tuple[tuple[str, ...], ...]
    releases: tuple[tuple[str, ...], ...]
    revised: tuple[str, ...]  # the series with an earlier value that has changed
    previous: NDArray  # (target,)
    present: NDArray  # (target,)
    observed: NDArray  # (release,)
    expected: NDArray  # (release,)
    weights: NDArray  # (target, release)
    revisions: NDArray  # (target, revised series)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NowcastFit(Result):
    """The posterior of the mixed-frequency VAR. Each band is the central 95% interval.

    Figures are those of the transformed series, at the highest frequency, unless they say otherwise.

    Attributes:
        status: "converged" or "not_converged".
        warnings: Sentences, each with a `code`. Those that can change the main figures come first.
        lags: The number of lags.
        thin: One step in this many was kept.
        acceptance: The share of the proposals for hidden values that were accepted; NaN if none is hidden.
        posterior: The draws of the intercepts, slopes, errors, amplitudes and length scales.
        form: "robust", or "paper".
        errors: "student", or "normal".
        degrees_of_freedom: Of Student's errors: the number that was set, or else the posterior median. NaN
            for normal errors.
        prior: The numbers of the prior by name, with a mean and an sd for each slope that was given one.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    lags: int
    thin: int
    acceptance: float
    posterior: Chains
    _data: MixedSeries
    _path: NDArray  # (band, series, period)
    _forecast: NDArray  # likewise
    _nowcast: tuple[NDArray, ...]  # (band, period) for each series, from the one after its last value
    _levels: tuple[NDArray, ...]  # likewise
    _linear: NDArray  # (term, 3): the lag from 0, the input and the equation of each slope
    _unknown: NDArray  # likewise, of each function
    _functions: NDArray  # (grid and band, function, point)
    _responses: NDArray  # (band, direction, shock, series, period)
    _hidden: NDArray  # (series, period)
    _hidden_draws: NDArray  # (draw, hidden value)
    # The defaults describe the fits of the first release.
    form: str = "paper"
    errors: str = "normal"
    degrees_of_freedom: float = math.nan
    prior: dict[str, float] = field(default_factory=dict)
    _given: tuple[GivenValue, ...] = ()
    _baseline: tuple[NDArray, ...] = ()  # `_nowcast` without the given values, if there are any
    _baseline_levels: tuple[NDArray, ...] = ()
    _news: News | None = None

    @property
    def series(self) -> pd.DataFrame:
        """How each was read: its `transform`, its `aggregate` of `every` so many periods, and its span."""
        rows = [
            (
                each.transform,
                each.aggregate,
                each.step,
                len(each.seen[0]),
                *(each.label(self._data.timeline, end) for end in each.seen[0][[0, -1]]),
            )
            for each in self._data.series
        ]
        columns = ["transform", "aggregate", "every", "observations", "first", "last"]
        return pd.DataFrame(rows, pd.Index(self._data.names, name="series"), columns)

    @property
    def path(self) -> pd.DataFrame:
        """Each series' `mean`, `lower` and `upper` by past period, which are equal where it was seen."""
        return self._by_period(self._path, 0)

    @property
    def forecast(self) -> pd.DataFrame:
        """The periods after the last in which anything was observed, by series and period."""
        return self._by_period(self._forecast, self._data.timeline.size)

    @property
    def nowcast(self) -> pd.DataFrame:
        """Each series in its own periods, such as quarters, from the first that was not observed."""
        return self._in_own_periods(self._nowcast)

    @property
    def levels(self) -> pd.DataFrame:
        """As `nowcast`, with the transformations undone."""
        return self._in_own_periods(self._levels)

    @property
    def given(self) -> pd.DataFrame:
        """The future values that the forecasts take as given: each one's `level`, by series and period."""
        rows = [(self._data.names[each.series], each.period, each.level) for each in self._given]
        return pd.DataFrame(rows, columns=["series", "period", "level"]).set_index(["series", "period"])

    @property
    def baseline(self) -> pd.DataFrame:
        """As `nowcast`, but with no future value taken as given."""
        return self._in_own_periods(baseline_of(self))

    @property
    def baseline_levels(self) -> pd.DataFrame:
        """As `levels`, but with no future value taken as given."""
        return self._in_own_periods(self._baseline_levels or self._levels)

    @property
    def changes(self) -> pd.DataFrame:
        """How each open value's baseline moved from the `previous` fit's to the `present`, by cause.

        The causes are `releases`, `revisions` and `refit`. It is empty unless the fit had a previous one.
        """
        rows = []
        if news := self._news:
            released = news.weights @ (news.observed - news.expected)
            revised = news.revisions.sum(axis=1)
            refit = news.present - news.previous - released - revised
            figures = np.column_stack([news.previous, released, revised, refit, news.present])
            rows = [(*target, *own) for target, own in zip(news.targets, figures, strict=True)]
        columns = ["series", "period", "previous", "releases", "revisions", "refit", "present"]
        return pd.DataFrame(rows, columns=columns).set_index(["series", "period"])

    @property
    def news(self) -> pd.DataFrame:
        """The `impact` of each single cause on each of `changes`, to whose change they add up.

        The `cause` is a "release" of the series `source` for `source_period`, a "revision" of that series'
        earlier values, or the "refit". A release's impact is `weight` × (`observed` − `expected`).
        """
        rows: list[tuple] = []
        if news := self._news:
            blank, refits = [math.nan] * 3, self.changes["refit"].to_numpy()
            for at, target in enumerate(news.targets):
                releases = zip(news.releases, news.observed, news.expected, news.weights[at], strict=True)
                for release, observed, expected, weight in releases:
                    impact = weight * (observed - expected)
                    rows.append((*target, "release", *release, observed, expected, weight, impact))
                for name, impact in zip(news.revised, news.revisions[at], strict=True):
                    rows.append((*target, "revision", name, "", *blank, impact))
                rows.append((*target, "refit", "", "", *blank, refits[at]))
        columns = ["cause", "source", "source_period", "observed", "expected", "weight", "impact"]
        return pd.DataFrame(rows, columns=["series", "period", *columns]).set_index(["series", "period"])

    @property
    def scenario(self) -> pd.DataFrame:
        """The content of `forecast.csv`: observed and mean levels from the ragged edge on, as a scenario."""
        timeline, columns = self._data.timeline, {}
        for each, ahead in zip(self._data.series, self._levels, strict=True):
            levels = np.concatenate([each.levels, ahead[0]])
            columns[each.name] = pd.Series(levels, each.end + each.step * np.arange(len(levels)))
        first = min(each.end + each.step * (len(each.levels) - 1) for each in self._data.series) + 1
        table = pd.DataFrame(columns).reindex(range(first, timeline.size + self._forecast.shape[2]))
        table.insert(0, "period", [timeline.label(place) for place in table.index])
        return table.reset_index(drop=True).replace([np.inf, -np.inf], np.nan)

    @property
    def intercepts(self) -> pd.DataFrame:
        """Each equation's intercept: its `mean`, `sd`, `lower` and `upper`."""
        return self._posterior_of("intercept").set_axis(pd.Index(self._data.names, name="series"))

    @property
    def slopes(self) -> pd.DataFrame:
        """The terms that are linear and no more, by equation, input and lag."""
        return self._posterior_of("slope").set_axis(self._terms(self._linear))

    @property
    def covariance(self) -> pd.DataFrame:
        """The posterior mean of the errors' covariance, with a row and a column for each series."""
        sds, size = self.posterior.draws["error_sd"], len(self._data.names)
        half = np.zeros((*sds.shape, size)) + np.eye(size) / 2
        half[..., *np.triu_indices(size, 1)] = self.posterior.draws.get("error_correlation", 0)
        half = np.mean(half * sds[..., None] * sds[..., None, :], axis=(0, 1))
        return pd.DataFrame(half + half.T, self._data.names, self._data.names)

    @property
    def functions(self) -> pd.DataFrame:
        """The unknown terms, slope and all, by equation, input and lag, on a `grid` of the input."""
        index = self._terms(self._unknown).repeat(self._functions.shape[2])
        return pd.DataFrame(self._functions.reshape(4, len(index)).T, index, ["grid", *_BAND])

    @property
    def impulse_responses(self) -> pd.DataFrame:
        """To a shock of one deviation: by its direction and series, the response, and periods after."""
        names, periods = self._data.names, range(self._responses.shape[-1])
        index = pd.MultiIndex.from_product(
            [["up", "down"], names, names, periods], names=["direction", "shock", "response", "after"]
        )
        return pd.DataFrame(self._responses.reshape(3, -1).T, index, _BAND)

    def path_draws(self, series: str) -> pd.DataFrame:
        """Give up to 1,000 draws of one series' whole path, from which to work out other figures.

        Args:
            series: Its name.

        Returns:
            The transformed series, with a row for each draw and a column for each period.
        """
        at = find_series(series, self._data.names, "series")
        draws = np.tile(self._path[0, at], (len(self._hidden_draws), 1))
        draws[:, self._hidden[at]] = self._hidden_draws[:, np.nonzero(self._hidden)[0] == at]
        return pd.DataFrame(draws, columns=self._data.timeline.labels)

    def summary(self) -> pd.DataFrame:
        """Give the nowcast of each series' first value that was not observed.

        Returns:
            Its `mean`, `lower` and `upper`, indexed by the series and by its own period.
        """
        return self.nowcast.groupby("series", sort=False).head(1)

    def to_arviz(self) -> Any:
        """Export the parameters' draws to ArviZ. Needs the extra `arviz`.

        Returns:
            The groups `posterior` and `sample_stats`, as `arviz.from_dict` gives them.
        """
        return self.posterior.to_arviz()

    def _by_period(self, bands: NDArray, first: int) -> pd.DataFrame:
        labels = [self._data.timeline.label(first + place) for place in range(bands.shape[2])]
        index = pd.MultiIndex.from_product([self._data.names, labels], names=["series", "period"])
        return pd.DataFrame(bands.reshape(3, -1).T, index, _BAND)

    def _in_own_periods(self, bands: tuple[NDArray, ...]) -> pd.DataFrame:
        labels = [
            (each.name, each.label(self._data.timeline, each.end + each.step * (len(each.levels) + ahead)))
            for each, own in zip(self._data.series, bands, strict=True)
            for ahead in range(own.shape[1])
        ]
        return pd.DataFrame(
            np.hstack(bands).T, pd.MultiIndex.from_tuples(labels, names=["series", "period"]), _BAND
        )

    def _terms(self, terms: NDArray) -> pd.MultiIndex:
        names = np.array(self._data.names, object)
        return pd.MultiIndex.from_arrays(
            [names[terms[:, 2]], names[terms[:, 1]], terms[:, 0] + 1], names=["equation", "input", "lag"]
        )

    def _posterior_of(self, name: str) -> pd.DataFrame:
        table = self.posterior.summary()
        return table.loc[table.index.str.startswith(f"{name}["), _POSTERIOR]

    def _figures(self) -> dict[str, Any]:
        def by_series(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
            return {
                name: rows.droplevel(0).reset_index() for name, rows in table.groupby("series", sort=False)
            }

        def curves(table: pd.DataFrame, keys: list[str]) -> list[dict]:
            groups = table.groupby(keys, sort=False)
            return [dict(zip(keys, key, strict=True)) | rows.to_dict("list") for key, rows in groups]

        return {
            "period_length": self._data.timeline.unit if self._data.timeline.dated else None,
            "series": self.series.to_dict("index"),
            "lags": self.lags,
            "form": self.form,
            "errors": self.errors,
            "degrees_of_freedom": self.degrees_of_freedom,
            "prior": self.prior,
            "intercepts": self.intercepts.to_dict("index"),
            "slopes": self.slopes.reset_index(),
            "covariance": self.covariance.to_dict("index"),
            "functions": curves(self.functions, ["equation", "input", "lag"]),
            **{name: by_series(getattr(self, name)) for name in ("path", "forecast", "nowcast", "levels")},
            **{name: by_series(getattr(self, name)) for name in ("given", "baseline", "baseline_levels")},
            "changes": self.changes.reset_index(),
            "news": self.news.reset_index(),
            "impulse_responses": curves(self.impulse_responses, ["direction", "shock", "response"]),
            "diagnostics": self.posterior.diagnostics | {"acceptance": self.acceptance, "thin": self.thin},
            "posterior": self.posterior._figures()["posterior"],
        }


def series_of(fit: NowcastFit) -> MixedSeries:
    """The series that were fitted."""
    return fit._data


def baseline_of(fit: NowcastFit) -> tuple[NDArray, ...]:
    """Each series' bands after its last value, with nothing taken as given, as (band, period)."""
    return fit._baseline or fit._nowcast
