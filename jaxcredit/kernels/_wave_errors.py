"""The correlation of moves by maximum likelihood, and how uncertain it and the matrix are."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.optimize import minimize_scalar
from scipy.special import ndtr, ndtri

from jaxcredit.kernels._waves import Peak, SeenMoves, chances_of, likeliest, thresholds_of

HIGHEST_CORRELATION = 0.95

_HIGHEST_VARIANCE = HIGHEST_CORRELATION / (1 - HIGHEST_CORRELATION)
_NEGLIGIBLE = 7.0  # a fall in the log-likelihood, beyond which the profile is not followed
_GRID = 2001
_GOLDEN = (np.sqrt(5) - 1) / 2
_MOST_PERSISTENT = 0.95


class Profile(NamedTuple):
    """The likelihood along the correlation, on a scale where it is nearly a parabola.

    A place on that scale is log(1 + loading² / `unit`).

    Attributes:
        best: The maximum.
        peaks: The likeliest thresholds at each of the `places`.
        places: [peak] In rising order.
        unit: The variance of the error in the best-observed period's shift.
        persistence: The factor's autocorrelation from one period to the next, or 0 if none shows.
    """

    best: Peak
    peaks: list[Peak]
    places: NDArray
    unit: float
    persistence: float


class Correlation(NamedTuple):
    """The estimate, its standard error, and the ends of its interval."""

    value: float
    se: float
    lower: float
    upper: float


def profile_correlation(moves: SeenMoves) -> Profile:
    """Find the likeliest correlation, and follow the likelihood down on both sides of it."""
    independent = likeliest(moves, 0.0)
    unit, found = 1 / float(independent.information.max()), {0.0: independent}
    last = float(np.log1p(_HIGHEST_VARIANCE / unit))

    def at(place: float) -> Peak:
        if place not in found:
            nearest = min(found, key=lambda other: abs(other - place))
            found[place] = likeliest(moves, float(np.sqrt(unit * np.expm1(place))), found[nearest])
        return found[place]

    minimize_scalar(lambda place: -at(place).loglik, bounds=(0, last), options={"xatol": 1e-4})
    top = max(found, key=lambda place: found[place].loglik)
    persistence = _persistence(found[top])
    floor = _restricted(found[top]) - _NEGLIGIBLE / _share_for_variance(persistence)

    places = [top]
    for direction, end in ((-1, 0.0), (1, last)):
        place, step = top, min(np.sqrt(2 / len(moves.counts)), last / 8)
        while abs(end - place) > 1e-3 and _restricted(at(place)) > floor:
            place = end if abs(end - place) < 1.5 * step else place + direction * step
            places.append(place)
            step *= 1.15
    places.sort()
    return Profile(found[top], [at(place) for place in places], np.array(places), unit, persistence)


def correlation_of(profile: Profile, level: float) -> Correlation:
    """The error is from the curvature, and is NaN at either limit. The interval is by likelihood ratio."""
    variance = profile.best.loading**2
    value, place, se = variance / (1 + variance), np.log1p(variance / profile.unit), np.nan
    bend = -CubicSpline(profile.places, [peak.loglik for peak in profile.peaks])(place, 2)
    if profile.peaks[0] is not profile.best and profile.peaks[-1] is not profile.best and bend > 0:
        slope = (profile.unit + variance) / (1 + variance) ** 2
        se = slope / np.sqrt(bend * _share_for_variance(profile.persistence))
    places, heights = _on_a_grid(profile)
    within = profile.unit * np.expm1(places[heights >= -(ndtri((1 + level) / 2) ** 2) / 2])
    lower, upper = (within / (1 + within))[[0, -1]]
    return Correlation(value, float(se), min(lower, value), max(upper, value))


def factor_path(peak: Peak) -> NDArray:
    """[2, period] The factor's mean and its standard error, which counts that of the long-run level."""
    by_level = peak.loading * peak.information / (1 + peak.loading**2 * peak.information)
    return np.stack([peak.mean, np.sqrt(peak.variance + by_level**2 / peak.level_information)])


def dispersion(moves: SeenMoves, peak: Peak) -> NDArray:
    """[class left, class] Each count's variance about its period's matrix, over that by chance."""
    counts = np.zeros((len(moves.counts), *moves.seen.shape))
    counts[:, moves.seen] = moves.counts
    chances = chances_of(moves, peak.thresholds, peak.loading * peak.mode)
    expected = counts.sum(axis=2, keepdims=True) * chances
    by_chance = np.sum(expected * (1 - chances), axis=0) * (1 - 1 / len(counts))
    return np.sum((counts - expected) ** 2, axis=0) / np.where(by_chance > 0, by_chance, np.inf)


def draw_matrices(
    moves: SeenMoves, profile: Profile, draws: int, random: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Long-run matrices that the moves leave possible, as [draw, class left, class]; and their correlations.

    Three things are unknown: the correlation, the luck of single obligors, and how far the mean factor of
    these few periods lies from 0. A row that was never seen is 0.
    """
    grid, heights = _on_a_grid(profile)
    # The correlation and the level are drawn on a lattice, which steadies the ends of intervals.
    steps, below = np.arange(draws) + 0.5, np.cumsum(np.exp(heights))
    places = np.interp(steps / draws, below / below[-1], grid)
    variance = profile.unit * np.expm1(places)

    def at_places(values: list) -> NDArray:
        return make_interp_spline(profile.places, np.array(values), k=1)(places)

    totals = np.zeros(moves.seen.shape)
    totals[moves.seen] = moves.counts.sum(axis=0)
    sizes = totals.sum(axis=1, keepdims=True)
    means = sizes * at_places([_long_run(moves, peak) for peak in profile.peaks])
    # Where an entry varies by more than the model allows, its moves count for fewer.
    lumps = np.clip(dispersion(moves, profile.best), 1, np.maximum(totals, 1))
    thresholds = thresholds_of(lumps * random.standard_gamma(means / lumps))

    unseen = at_places([1 / peak.level_information - 1 / peak.information.sum() for peak in profile.peaks])
    level_variance = np.maximum(unseen, 0) * _inflation_of_mean(profile.persistence, len(moves.counts))
    level = np.sqrt(level_variance / (1 + variance)) * ndtri(steps * _GOLDEN % 1)
    matrices = -np.diff(ndtr(thresholds + level[:, None, None]), axis=-1, prepend=1)
    return np.where(moves.seen, matrices, 0), variance / (1 + variance)


def _long_run(moves: SeenMoves, peak: Peak) -> NDArray:
    """The mean matrix over the factor."""
    return chances_of(moves, peak.thresholds / np.hypot(1, peak.loading), np.zeros(()))


def _restricted(peak: Peak) -> float:
    """The log-likelihood with the thresholds' level integrated out, which costs one period, as in REML."""
    return peak.loglik - np.log(peak.level_information) / 2


def _on_a_grid(profile: Profile) -> tuple[NDArray, NDArray]:
    """Even places, and the restricted log-likelihood at each, less its highest."""
    places = np.linspace(profile.places[0], profile.places[-1], _GRID)
    heights = CubicSpline(profile.places, [_restricted(peak) for peak in profile.peaks])(places)
    return places, (heights - heights.max()) * _share_for_variance(profile.persistence)


def _persistence(peak: Peak) -> float:
    """The path's first autocorrelation if it is significant at 5%, less its biases from length and noise."""
    path, periods = peak.mean - peak.mean.mean(), len(peak.mean)
    if not path.any():
        return 0.0
    found = path[1:] @ path[:-1] / (path @ path)
    if found + 1 / periods < ndtri(0.95) / np.sqrt(periods):
        return 0.0
    signal = np.mean(path**2) / np.mean(path**2 + peak.variance)
    return float(min((found + (1 + 3 * found) / periods) / max(signal, 0.5), _MOST_PERSISTENT))


def _share_for_variance(persistence: float) -> float:
    """What a period is worth, beside an independent one, in estimating the factor's variance."""
    return (1 - persistence**2) / (1 + persistence**2)


def _inflation_of_mean(persistence: float, periods: int) -> float:
    """By how much persistence raises the variance of a mean, for a given spread within the sample."""
    lags = np.arange(1, periods)
    inflation = 1 + 2 * np.sum((1 - lags / periods) * persistence**lags)
    return inflation * (periods - 1) / (periods - inflation)
