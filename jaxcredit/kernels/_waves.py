"""The likelihood of dated moves between ordered classes, when one normal factor shifts each period's.

Given the factor y, the chance of class j or worse is Φ(threshold + loading · y), and the correlation is
loading² / (1 + loading²). Each period's factor is integrated out by Gauss-Hermite quadrature about its mode.

This is on NumPy arrays: a whole fit takes less time than JAX would take to compile it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded
from scipy.special import log_ndtr, ndtri

_FAR = 1e3  # stands for an infinite threshold
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_MOST_STEPS, _MOST_HALVINGS = 100, 20
_SETTLED, _CLOSE = 1e-8, 1e-2  # gains in the log-likelihood: where a search stops, and where it may stall


class SeenMoves(NamedTuple):
    """The entries of the matrix that were ever seen, row by row. Any other has a chance of 0 at the peak.

    Attributes:
        counts: [period, entry] The moves.
        seen: [class left, class] Which entries those are.
        is_worst: [entry] Whether it is the last of its row.
    """

    counts: NDArray
    seen: NDArray
    is_worst: NDArray


class Peak(NamedTuple):
    """The likeliest thresholds at one loading.

    Attributes:
        loading: That of the factor.
        loglik: The log-likelihood, without the multinomial coefficients.
        thresholds: [entry] The probit of the chance of a class worse than the entry's, at a factor of 0.
        mode: [period] The likeliest factor.
        mean: [period] The factor's mean, given the moves.
        variance: [period] Its variance.
        information: [period] How precisely the moves show a common shift of the thresholds.
        converged: Whether the search reached the peak.
    """

    loading: float
    loglik: float
    thresholds: NDArray
    mode: NDArray
    mean: NDArray
    variance: NDArray
    information: NDArray
    converged: bool = False

    @property
    def level_information(self) -> float:
        """How precisely all periods show the thresholds' long-run level, though each has its own factor."""
        return float(np.sum(self.information / (1 + self.loading**2 * self.information)))


class _Terms(NamedTuple):
    """Of one move: its log chance, and the slopes and curvatures of that by the entry's two thresholds."""

    log_chance: NDArray
    upper_slope: NDArray
    lower_slope: NDArray
    upper_bend: NDArray
    lower_bend: NDArray

    @property
    def cross_bend(self) -> NDArray:
        return self.upper_slope * self.lower_slope

    @property
    def shift_bend(self) -> NDArray:
        return np.maximum(self.upper_bend + self.lower_bend + 2 * self.cross_bend, 0)


def seen_moves(counts: NDArray) -> SeenMoves:
    """From counts as [period, class left, class], with the classes from best to worst."""
    seen = np.asarray(counts.any(axis=0))
    rows = np.nonzero(seen)[0]
    return SeenMoves(counts[:, seen], seen, np.append(rows[1:] != rows[:-1], True))


def thresholds_of(weights: NDArray) -> NDArray:
    """[..., class] The probit of the chance of a class worse than each, from chances on any scale."""
    better = np.cumsum(weights, axis=-1)
    worse = np.zeros_like(better)
    worse[..., :-1] = np.cumsum(weights[..., :0:-1], axis=-1)[..., ::-1]
    rarer = np.minimum(worse, better) / np.maximum(worse + better, np.finfo(float).tiny)
    return np.clip(np.where(worse <= better, 1, -1) * ndtri(rarer), -_FAR, _FAR)


def chances_of(moves: SeenMoves, thresholds: NDArray, shift: NDArray) -> NDArray:
    """[..., class left, class] The matrix at each shift of the thresholds. A row never seen is 0."""
    matrices = np.zeros((*shift.shape, *moves.seen.shape))
    matrices[..., moves.seen] = np.exp(_terms(moves, thresholds, shift).log_chance)
    return matrices


def likeliest(moves: SeenMoves, loading: float, near: Peak | None = None) -> Peak:
    """Maximise the likelihood over the thresholds by Newton's method, starting from a peak that is `near`."""
    mode = np.zeros(len(moves.counts))
    if near is None:
        pooled = np.zeros(moves.seen.shape)
        pooled[moves.seen] = moves.counts.sum(axis=0)
        thresholds = thresholds_of(pooled)[moves.seen] * np.hypot(1, loading)
    else:
        thresholds = near.thresholds * np.hypot(1, loading) / np.hypot(1, near.loading)
        mode = near.mode * near.loading / loading if loading else mode
    thresholds = np.where(moves.is_worst, -_FAR, thresholds)

    peak, step, gain = _evaluate(moves, loading, thresholds, mode)
    rounding = 1e-14 * abs(peak.loglik)
    for _ in range(_MOST_STEPS):
        if gain < _SETTLED + rounding:
            break
        for share in 0.5 ** np.arange(_MOST_HALVINGS if gain > _CLOSE else 2):
            thresholds = peak.thresholds + share * step
            if np.all(_uppers(moves, thresholds) > thresholds):
                trial = _evaluate(moves, loading, thresholds, peak.mode)
                if trial[0].loglik > peak.loglik:
                    break
        else:
            break
        peak, step, gain = trial
    return peak._replace(converged=bool(gain < _CLOSE + rounding))


def _evaluate(
    moves: SeenMoves, loading: float, thresholds: NDArray, mode: NDArray
) -> tuple[Peak, NDArray, float]:
    """The likelihood at these thresholds, Newton's step from them, and the gain that it promises."""
    mode, at_mode = _modes(moves, loading, thresholds, mode)
    information = np.sum(moves.counts * at_mode.shift_bend, axis=1)
    sd = (1 + loading**2 * information) ** -0.5
    factors = mode + sd * _NODES[:, None]
    terms = _terms(moves, thresholds, loading * factors)
    logs = np.sum(moves.counts * terms.log_chance, axis=-1) + (_NODES[:, None] ** 2 - factors**2) / 2
    weights = _WEIGHTS[:, None] * np.exp(logs - logs.max(axis=0))
    loglik = np.sum(logs.max(axis=0) + np.log(sd * weights.sum(axis=0)) - _LOG_ROOT_2PI)
    weights /= weights.sum(axis=0)
    mean = np.sum(weights * factors, axis=0)
    variance = np.sum(weights * (factors - mean) ** 2, axis=0)

    slopes = (np.einsum("nt,nte->te", weights, each) for each in (terms.upper_slope, terms.lower_slope))
    gradient = _by_threshold(moves, *slopes).sum(axis=0)
    step = _newton_step(moves, loading, at_mode, sd, gradient)
    peak = Peak(loading, float(loglik), thresholds, mode, mean, variance, information)
    return peak, step, float(gradient @ step / 2)


def _newton_step(moves: SeenMoves, loading: float, terms: _Terms, sd: NDArray, gradient: NDArray) -> NDArray:
    """By the curvature in the thresholds, which is tridiagonal, less what the periods' factors take up."""
    cross = terms.cross_bend
    diagonal = _by_threshold(moves, terms.upper_bend, terms.lower_bend).sum(axis=0) + moves.is_worst
    bands = np.stack([np.sum(moves.counts * cross, axis=0), diagonal])
    with_factor = loading * _by_threshold(moves, terms.upper_bend + cross, terms.lower_bend + cross)
    solved = solveh_banded(bands, np.vstack([gradient, with_factor]).T)
    alone, through_factors = solved[:, 0], solved[:, 1:]
    remainder = np.diag(sd**-2) - with_factor @ through_factors
    return alone + through_factors @ np.linalg.solve(remainder, with_factor @ alone)


def _modes(moves: SeenMoves, loading: float, thresholds: NDArray, mode: NDArray) -> tuple[NDArray, _Terms]:
    """Each period's likeliest factor, and the terms there. Its log density is concave."""
    for _ in range(_MOST_STEPS):
        terms = _terms(moves, thresholds, loading * mode)
        slope = loading * np.sum(moves.counts * (terms.upper_slope + terms.lower_slope), axis=1) - mode
        bend = 1 + loading**2 * np.sum(moves.counts * terms.shift_bend, axis=1)
        if np.max(slope**2 / bend) < 1e-10:
            break
        longest = 1 / max(loading, 1e-3)
        mode = mode + np.clip(slope / bend, -longest, longest)
    return mode, terms


def _terms(moves: SeenMoves, thresholds: NDArray, shift: NDArray) -> _Terms:
    upper, lower = _uppers(moves, thresholds) + shift[..., None], thresholds + shift[..., None]
    # A difference of two normal chances keeps its digits only in the lower tail.
    larger, smaller = log_ndtr(np.minimum(upper, -lower)), log_ndtr(np.minimum(lower, -upper))
    log_chance = larger + np.log(-np.expm1(smaller - larger))
    upper_slope = np.exp(-(upper**2) / 2 - _LOG_ROOT_2PI - log_chance)
    lower_slope = -np.exp(-(lower**2) / 2 - _LOG_ROOT_2PI - log_chance)
    upper_bend, lower_bend = upper_slope * (upper + upper_slope), lower_slope * (lower + lower_slope)
    return _Terms(log_chance, upper_slope, lower_slope, upper_bend, lower_bend)


def _uppers(moves: SeenMoves, thresholds: NDArray) -> NDArray:
    """[entry] The probit of the chance of its own class or worse."""
    return np.roll(np.where(moves.is_worst, _FAR, thresholds), 1)


def _by_threshold(moves: SeenMoves, of_upper: NDArray, of_lower: NDArray) -> NDArray:
    """[period, entry] A threshold is the lower one of its entry, and the upper one of the next."""
    total = moves.counts * of_lower + np.roll(moves.counts * of_upper, -1, axis=1)
    return np.where(moves.is_worst, 0, total)
