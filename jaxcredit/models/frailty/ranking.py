"""Candidate drivers and lags, each fitted alone beside the frailty, ranked by likelihood and by replay."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.inference.batches import run_batches
from jaxcredit.kernels.arrays import Array
from jaxcredit.models.frailty.design import Blocks, build_design, mean_slopes, parameters_at
from jaxcredit.models.frailty.estimation import first_search, likelihoods_for
from jaxcredit.models.frailty.likelihood import predicted_pds
from jaxcredit.models.frailty.searches import Likelihoods, Reached, Search
from jaxcredit.models.frailty.state import Data, Factors
from jaxcredit.tables.drivers import Drivers
from jaxcredit.tables.history import History
from jaxcredit.tables.macro import Macro
from jaxcredit.tables.macro_signs import usual_sign
from jaxcredit.warning import CodedWarning

_LAG_MONTHS = (0, 1, 3, 6, 9, 12)
_SHARED = 2 / 3  # of the periods that the longest candidate has, which all must have
_REPLAY_MONTHS = 27
_FIRST_FIT = 8
_FRAILTY_ALONE = Factors(0, 0)


@dataclass(frozen=True, eq=False)
class Ranking:
    """The fits of the candidates, all to the same periods. Arrays have an entry for each.

    Attributes:
        series: Each one's series.
        transforms: Its transformation.
        lag: Its lag.
        slope: For one of the series' own units, averaged over the cells.
        slope_se: Its standard error.
        gain: The log-likelihood less that without a driver.
        converged: Whether the fit to all the periods did.
        replay: The defaults that it predicts in the replay, over those seen. NaN if there is none.
        replay_error: The root mean square of the replay's misses in each period, over the mean rate seen.
        periods: How many were fitted.
        replayed: The first and the last period of the replay; or none, if the history is too short.
        plain_replay: `replay` for the model without a driver.
    """

    series: tuple[str, ...]
    transforms: tuple[str, ...]
    lag: NDArray
    slope: NDArray
    slope_se: NDArray
    gain: NDArray
    converged: NDArray
    replay: NDArray
    replay_error: NDArray
    periods: int
    replayed: tuple[str, ...]
    plain_replay: float

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate, the likeliest first."""
        signs = np.array([usual_sign(name) for name in self.series])
        table = pd.DataFrame(
            {
                "series": self.series,
                "transform": self.transforms,
                "lag": self.lag,
                "slope": self.slope,
                "slope_se": self.slope_se,
                "sign": np.select(
                    [signs == 0, signs * self.slope > 0], ["unknown", "plausible"], "implausible"
                ),
                "loglik_gain": self.gain,
                "replay": self.replay,
                "replay_error": self.replay_error,
                "converged": self.converged,
            }
        )
        for name, merit in (
            ("likelihood_rank", -table["loglik_gain"]),
            ("replay_rank", table["replay_error"]),
        ):
            table[name] = merit.rank(method="first", na_option="bottom").astype(int)
        return table.sort_values("likelihood_rank", ignore_index=True)

    def figures(self) -> dict[str, Any]:
        """The JSON keys."""
        first, last = self.replayed or (None, None)
        replay = {"first_period": first, "last_period": last, "without_drivers": self.plain_replay}
        return {"periods": self.periods, "replay": replay, "candidates": self.table}


class Candidates(NamedTuple):
    """The history, cut to the periods that every candidate has, and a driver for each."""

    history: History
    drivers: list[Drivers]


def candidates_of(history: History, macro: Macro, warnings: list[CodedWarning]) -> Candidates:
    """Each series at lags of up to a year. One that would cost the others too many periods is left out."""
    timeline = history.timeline
    lags = [months // timeline.months for months in _LAG_MONTHS if months % timeline.months == 0]
    none_excluded = np.zeros(macro.timeline.size, bool)
    drivers = [
        Drivers(macro, np.array([series]), np.array([lag]), none_excluded)
        for series in range(len(macro.names))
        for lag in lags
    ]
    known = np.array([history.is_observed & ~np.isnan(each.lagged(timeline.size)[:, 0]) for each in drivers])
    shared, is_kept = history.is_observed, np.zeros(len(drivers), bool)
    for at in np.argsort(-known.sum(axis=1), kind="stable"):
        if np.sum(shared & known[at]) >= max(_SHARED * known.sum(axis=1).max(), _FIRST_FIT):
            shared, is_kept[at] = shared & known[at], True
    if not is_kept.any():
        raise InputError(
            f"rank_drivers needs a series with values in at least {_FIRST_FIT} periods of the history "
            f"({timeline.span}). Give longer ones, or leave it out."
        )
    if short := [
        f"{each.terms[0].series!r} at lag {each.lags[0]}"
        for each, kept in zip(drivers, is_kept, strict=True)
        if not kept
    ]:
        text = f"The ranking of drivers leaves out {listing(short, 6)}, for lack of values in many periods."
        warnings.append(CodedWarning("candidates_too_short", text))
    kept_drivers = [each for each, kept in zip(drivers, is_kept, strict=True) if kept]
    return Candidates(history.without(history.is_observed & ~shared), kept_drivers)


def rank_drivers(
    candidates: Candidates, has_noise: bool, loadings: str, replay_from: int | None = None
) -> Ranking:
    """Fit each candidate by Laplace's method: to all the periods, and to those before a replay.

    Args:
        candidates: From `candidates_of`.
        has_noise: Whether the cells have noise of their own.
        loadings: "common" or "additive".
        replay_from: The place of the replay's first period. By default, that of the history's worst rise.

    Returns:
        The ranking. Macro and industry factors have no part in it.
    """
    history, timeline = candidates.history, candidates.history.timeline
    whole = Data(history, None, _FRAILTY_ALONE, None, has_noise)
    likelihoods = likelihoods_for(whole, 2, 0)
    searches = _searches(likelihoods, whole, candidates.drivers, loadings)
    *found, plain = likelihoods.laplace([*searches.values(), _without_driver(searches)])
    drivers = [candidates.drivers[at] for at in searches]
    slopes = np.array(
        [_slope(search, each, history) for search, each in zip(searches.values(), found, strict=True)]
    )
    slopes /= np.array([each.scale for each in drivers])

    ahead = _replayed_periods(history, replay_from)
    replays = _replays(likelihoods, whole, drivers, loadings, ahead)
    return Ranking(
        series=tuple(each.terms[0].series for each in drivers),
        transforms=tuple(each.macro.transforms[each.series[0]] for each in drivers),
        lag=np.concatenate([each.lags for each in drivers]),
        slope=slopes[:, 0],
        slope_se=slopes[:, 1],
        gain=np.array([each.extra - plain.extra for each in found]),
        converged=np.array([each.converged for each in found]),
        replay=replays[:-1, 0],
        replay_error=replays[:-1, 1],
        periods=int(history.is_observed.sum()),
        replayed=tuple(timeline.label(int(at)) for at in (*ahead[:1], *ahead[-1:])),
        plain_replay=float(replays[-1, 0]),
    )


def _searches(
    likelihoods: Likelihoods, data: Data, drivers: Sequence[Drivers], loadings: str
) -> dict[int, Search]:
    """By the candidate's place. One that is constant over these periods has none."""
    searches = {}
    for at, each in enumerate(drivers):
        with suppress(InputError):
            own = replace(data, drivers=each)
            searches[at] = first_search(likelihoods, own, build_design(own, "", loadings)[0])
    return searches


def _without_driver(searches: Mapping[int, Search]) -> Search:
    if not searches:
        raise InputError("rank_drivers finds no series that varies over the periods fitted. Give others.")
    search = next(iter(searches.values()))
    free = search.free.copy()
    Blocks.of(free, search.design, _FRAILTY_ALONE).slope[:] = False
    return search._replace(start=np.where(free, search.start, 0), free=free)


def _slope(search: Search, reached: Reached, history: History) -> tuple[float, float]:
    (weights,) = mean_slopes(search.design, _FRAILTY_ALONE, len(search.start), history.last_at_risk)
    variance = weights @ reached.covariance @ weights
    return weights @ reached.position, math.sqrt(variance) if reached.converged else math.nan


def _replayed_periods(history: History, first: int | None) -> NDArray:
    """The observed ones among nine quarters: from `first`, or else where the rate rose most."""
    length, observed = (
        math.ceil(_REPLAY_MONTHS / history.timeline.months),
        np.flatnonzero(history.is_observed),
    )
    rates = history.defaults.sum(axis=1) / history.at_risk.sum(axis=1).clip(1)

    def stretch(start: int) -> NDArray:
        return observed[(observed >= start) & (observed < start + length)]

    def rise(at: int) -> float:
        return np.sum(rates[stretch(observed[at])] - rates[observed[at - 1]])

    if first is not None:
        return stretch(first)
    starts = range(max(_FIRST_FIT, len(observed) // 3), len(observed))
    return stretch(observed[max(starts, key=rise)]) if starts else observed[:0]


def _replays(
    likelihoods: Likelihoods, whole: Data, drivers: Sequence[Drivers], loadings: str, ahead: NDArray
) -> NDArray:
    """(candidate, 2): the ratio and the error of each one's replay, and last those without a driver."""
    scores, periods = np.full((len(drivers) + 1, 2), np.nan), whole.history.timeline.size
    if not len(ahead) or not whole.history.is_observed[: ahead[0]].any():
        return scores
    early = whole.history.without(np.arange(periods) >= ahead[0])
    searches = _searches(likelihoods, replace(whole, history=early), drivers, loadings)
    later = early.with_excluded()
    at_risk, defaults = later.at_risk[ahead], later.defaults[ahead]
    if not (searches and defaults.any()):
        return scores
    searches[len(drivers)] = _without_driver(searches)
    sizes = at_risk.sum(axis=1).clip(1)
    for at, pds in zip(searches, _forecasts(likelihoods, list(searches.values())), strict=True):
        expected = np.sum(at_risk * pds[-periods:][ahead], axis=1)
        misses, seen = (expected - defaults.sum(axis=1)) / sizes, defaults.sum(axis=1) / sizes
        scores[at] = expected.sum() / defaults.sum(), np.sqrt(np.mean(misses**2)) / seen.mean()
    return scores


def _forecasts(likelihoods: Likelihoods, searches: Sequence[Search]) -> Iterator[NDArray]:
    """Each fit's (period, cell) PDs. After its last data they are forecasts, given the drivers."""
    rows = (
        jax.tree.map(np.asarray, search._replace(start=reached.position))
        for search, reached in zip(searches, likelihoods.laplace(searches), strict=True)
    )
    return (pds for (pds,) in run_batches(_predicted, _FRAILTY_ALONE, rows, (), likelihoods.width))


def _predicted(factors: Factors, search: Search, _: tuple) -> tuple[Array]:
    parameters = parameters_at(search.start, search.design, factors)
    return (predicted_pds(parameters, search.design.layout, search.seen),)
