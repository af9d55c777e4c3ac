"""Intervals for the frailty's loading and persistence, from the profile of the restricted likelihood."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.models.frailty.design import Blocks, loading_kinds
from jaxcredit.models.frailty.estimation import Optimum
from jaxcredit.models.frailty.searches import Likelihoods, Reached, Search

_DEVIATIONS = float(ndtri(0.975))
_GAIN = 1e-5
_CLOSE = 0.02  # in deviations; a last Newton step removes most of what is left
_ROUNDS = 30
_FAINTEST_START = 0.05  # A loading of zero is a stationary point, which a search could not leave.
_WIDEST_START, _WIDEST = 2.0, 6.0  # of the persistence, in atanh
_LARGEST_LOADING = 100.0


@dataclass(frozen=True, eq=False)
class Intervals:
    """The ends of the frailty's 95% intervals, and its persistence with the bias removed. NaN is none."""

    loading: NDArray  # (cell, 2)
    persistence: NDArray  # (2,)
    adjusted_persistence: float

    @classmethod
    def missing(cls, cells: int) -> "Intervals":
        """For a fit that has none."""
        return cls(np.full((cells, 2), np.nan), np.full(2, np.nan), np.nan)


class _End(NamedTuple):
    """The search for one end of an interval, which lies between `inside` and `outside`.

    Those, and the `distance` to try next, are measured from the peak in the direction of `sign`.
    """

    place: int
    sign: int
    search: Search
    distance: float
    inside: float
    outside: float
    is_bracketed: bool = False  # If not, `outside` is the parameter's limit.
    is_done: bool = False


def frailty_intervals(likelihoods: Likelihoods, search: Search, optimum: Optimum) -> Intervals:
    """Find where the restricted likelihood's profile falls by 1.92 from its peak.

    With additive loadings the profile is that of their mean. Each cell's interval scales with it, and is
    widened by the error of the cell's ratio to the mean.

    Args:
        likelihoods: What runs the searches. The four ends are one batch.
        search: The fit's first search.
        optimum: Its maximum likelihood.

    Returns:
        The intervals, which always hold the maximum-likelihood estimates.
    """
    design, factors, counts = search.design, likelihoods.factors, search.seen.counts
    places = Blocks.of(np.arange(len(search.start)), design, factors)
    own = places.loading[loading_kinds(design, factors) == "frailty"]
    by_cell = design.layout.members @ design.loading_basis[:, 0, own - places.loading[0]]
    mean = counts.events.sum(axis=0) @ by_cell / counts.events.sum()
    if mean @ optimum.position[own] < 0:  # The fit is signed likewise.
        by_cell, mean = -by_cell, -mean

    restricted, loading_place = _restricted(search, optimum, places, own, mean)
    persistence_place = int(places.persistence[0])
    (peak,) = likelihoods.laplace([restricted])
    if not peak.converged:
        return Intervals.missing(len(by_cell))
    ranges = {loading_place: (0, _LARGEST_LOADING), persistence_place: (-_WIDEST, _WIDEST)}
    if peak.position[loading_place] < 0:  # The likelihood is the same for either sign.
        ranges[loading_place] = (-_LARGEST_LOADING, 0)
    mean_ends, persistence_ends = profile_ends(likelihoods, restricted, peak, ranges)

    persistence = _holding(np.tanh(persistence_ends), np.tanh(optimum.position[persistence_place]))
    # An autoregression's estimate keeps a bias of -2 φ / periods even when its mean is known.
    periods = np.count_nonzero(counts.trials.any(axis=1))
    adjusted = np.clip(np.tanh(peak.position[persistence_place]) * (1 + 2 / periods), *persistence)
    covariance = optimum.covariance[np.ix_(own, own)]
    loading = _by_cell(np.sort(np.abs(mean_ends)), mean, by_cell, optimum.position[own], covariance)
    return Intervals(loading, persistence, float(adjusted))


def _restricted(
    search: Search, optimum: Optimum, places: Blocks, own: NDArray, mean: NDArray
) -> tuple[Search, int]:
    """The search for the restricted peak, and the place of its coordinate that is the `mean` loading."""
    place = int(own[np.argmax(np.abs(mean))])
    change = np.eye(len(search.start))
    change[place, own] = mean
    back = np.linalg.inv(change)[np.ix_(places.loading, places.loading)]
    design = search.design._replace(loading_basis=search.design.loading_basis @ back)

    start, persistence = change @ optimum.position, places.persistence[0]
    start[place] = max(start[place], _FAINTEST_START)
    start[persistence] = 0 if optimum.held[0] else np.clip(start[persistence], -_WIDEST_START, _WIDEST_START)
    free = search.free.copy()
    free[places.persistence[1:][optimum.held[1:]]] = False
    free[np.setdiff1d(places.cell_noise, optimum.measured)] = False
    scale = np.eye(len(start))
    scale[np.ix_(optimum.measured, optimum.measured)] = optimum.curvature.scale
    covariance = change @ scale @ scale.T @ change.T
    return Search(design, search.seen, start, free, _GAIN, covariance, restricted=True), place


def profile_ends(
    likelihoods: Any, search: Any, peak: Reached, ranges: dict[int, tuple[float, float]]
) -> NDArray:
    """(coordinate, 2): the ends for each coordinate in `ranges`, by Newton steps within a bracket.

    The hazard model's likelihoods and searches serve too, since they have the same methods and fields.
    """
    ends = [
        _first_try(search, peak, place, sign, abs(limit - peak.position[place]))
        for place, limits in ranges.items()
        for sign, limit in zip((-1, 1), limits, strict=True)
    ]
    for _ in range(_ROUNDS):
        unfinished = [at for at, end in enumerate(ends) if not end.is_done]
        found = likelihoods.laplace([ends[at].search for at in unfinished])
        for at, reached in zip(unfinished, found, strict=True):
            ends[at] = _next_try(ends[at], peak, reached)
    values = [peak.position[end.place] + end.sign * end.distance if end.is_done else np.nan for end in ends]
    return np.reshape(values, (-1, 2))


def _first_try(search: Search, peak: Reached, place: int, sign: int, room: float) -> _End:
    """Halfway to the end of the usual interval, with the other coordinates at their regression on this."""
    column = peak.covariance[place]
    distance = min(_DEVIATIONS / 2 * np.sqrt(column[place]), room / 2)
    held = search._replace(
        start=peak.position + sign * distance * column / column[place],
        free=search.free & (np.arange(len(column)) != place),
        covariance=peak.covariance - np.outer(column, column) / column[place],
    )
    return _End(place, sign, held, distance, 0.0, room)


def _next_try(end: _End, peak: Reached, reached: Reached) -> _End:
    """The root of twice the fall is nearly linear in the distance, and the gradient gives its slope."""
    if not np.isfinite(reached.value):
        return end._replace(distance=np.nan, is_done=True)
    deviations = np.sqrt(2 * max(peak.value - reached.value, 0))
    if deviations > _DEVIATIONS:
        end = end._replace(outside=end.distance, is_bracketed=True)
    else:
        end = end._replace(inside=end.distance)
    descent = -end.sign * reached.gradient[end.place]
    is_falling = descent > 0 and deviations > 0
    distance = end.distance + (_DEVIATIONS - deviations) * deviations / descent if is_falling else np.inf
    is_within = end.inside <= distance <= end.outside
    if is_within and abs(deviations - _DEVIATIONS) < _CLOSE:
        return end._replace(distance=distance, is_done=True)
    if end.outside - end.inside <= 1e-3 * end.outside:
        return end._replace(distance=end.outside, is_done=True)
    if not end.is_bracketed:
        distance = min(distance, 2.5 * end.distance + _FAINTEST_START, end.outside)
    elif not is_within:
        distance = (end.inside + end.outside) / 2

    # From the last point inside, since one far outside may belong to another peak.
    search = end.search
    if deviations <= _DEVIATIONS + 1:
        search = search._replace(start=reached.position, covariance=reached.covariance)
    start = search.start.copy()
    start[end.place] = peak.position[end.place] + end.sign * distance
    return end._replace(search=search._replace(start=start), distance=distance)


def _holding(ends: NDArray, estimate: float) -> NDArray:
    return np.array([np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)])


def _by_cell(
    mean_ends: NDArray, mean: NDArray, by_cell: NDArray, coefficients: NDArray, covariance: NDArray
) -> NDArray:
    """(cell, 2): the two sources of error add in squares, on each side."""
    centre, loading = mean @ coefficients, by_cell @ coefficients
    mean_ends = _holding(mean_ends, centre)
    if len(coefficients) == 1:
        return np.tile(mean_ends, (len(by_cell), 1))
    ratio = loading / centre if centre else np.full_like(loading, np.nan)
    apart = by_cell - np.outer(ratio, mean)
    own_variance = np.abs(np.sum(apart @ covariance * apart, axis=1))
    shared = np.sort(np.outer(ratio, mean_ends - centre), axis=1)
    return loading[:, None] + [-1, 1] * np.sqrt(shared**2 + _DEVIATIONS**2 * own_variance[:, None])
