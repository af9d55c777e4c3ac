"""Maximum likelihood with hidden factors: tabulate the periods, climb, and repeat until the tables hold."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.curvature import Curvature, probes
from jaxcredit.inference.series import autocorrelations
from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels.counts import Counts
from jaxcredit.kernels.hazard import WeightedPaths
from jaxcredit.models.frailty.estimation import PERSISTENCE_BOUND
from jaxcredit.models.frailty.intervals import profile_ends
from jaxcredit.models.frailty.searches import Reached
from jaxcredit.models.frailty.starts import macro_start
from jaxcredit.models.frailty.state import Data
from jaxcredit.models.hazard.passes import Rows
from jaxcredit.models.hazard.searches import Likelihoods, Search, Seen, Shape
from jaxcredit.models.hazard.static import StaticFit

_LAPLACE_GAIN, _SAMPLED_GAIN, _PROFILE_GAIN = 1e-7, 5e-6, 1e-5
_ROUNDS = 12
_SETTLED_GAIN, _SETTLED_SHIFT = 1e-3, 0.05  # between two rounds; the next would change far less
_FIRST_REACH, _LEAST_REACH, _DEVIATIONS = 3.0, 0.5, 5
_LONGEST_MOVE = 2.0  # of a coefficient in one round, in logits
_FAINT = 0.02  # the curvature at which a persistence's standard error spans its whole range
_FAINTEST_START, _LARGEST_LOADING = 0.05, 100.0
_WIDEST_START, _WIDEST = 2.0, 6.0  # of the persistence, in atanh


class Peak(NamedTuple):
    """Where the rounds ended.

    Attributes:
        search: The last one, which starts at the peak.
        reached: The peak of the importance-sampling likelihood.
        is_settled: Whether the tables were made close enough to it.
    """

    search: Search
    reached: Reached
    is_settled: bool

    @property
    def draws(self) -> WeightedPaths:
        """Of the factors, over the padded periods."""
        return WeightedPaths(*self.reached.extra)


class Errors(NamedTuple):
    """What the curvature at a peak says.

    Attributes:
        covariance: [coordinate, coordinate] With zeros for what is not measured.
        held: [factor] Whether its persistence is taken as given, since it hardly matters or is at its bound.
        is_peak: Whether the likelihood falls away in every direction.
        is_stationary: Whether nothing is left to gain.
    """

    covariance: NDArray
    held: NDArray
    is_peak: bool
    is_stationary: bool


class Profile(NamedTuple):
    """The ends of the frailty's 95% intervals, and the covariance under the same likelihood."""

    loading: NDArray
    persistence: NDArray
    covariance: NDArray


def find_peak(likelihoods: Likelihoods, rows: Rows, data: Data, static: StaticFit, frailty: bool) -> Peak:
    """Each round is one pass over the rows. At the last, the tables' slopes are those of the rows themselves.

    Args:
        likelihoods: What runs the searches.
        rows: The loans.
        data: Their counts by period, and any macro series.
        static: The fit without factors, from which the search starts.
        frailty: Whether the frailty moves PDs, or only the macro factors do.
    """
    shape, terms, periods = likelihoods.shape, len(static.coefficients), likelihoods.periods
    free = np.ones(shape.size, bool)
    blocks = shape.cut(free)
    blocks.coefficients[terms:] = False
    blocks.loading[0] = blocks.persistence[0] = frailty
    position = np.where(free, _start(shape, data, static), 0)
    centre, reach = np.zeros(periods), np.full(periods, _FIRST_REACH)
    for number in range(_ROUNDS):
        seen = seen_in(rows, data, shape, position[:terms], static.precision, centre, reach)
        search = Search(seen, position, free, _LAPLACE_GAIN)
        if not number:
            likelihoods.compile(search)
        (rough,) = likelihoods.laplace([search])
        (reached,) = likelihoods.sampled([_refined(search, rough)])
        peak = Peak(search._replace(start=reached.position), reached, False)
        if not np.isfinite(reached.value):
            break
        change = shape.cut(reached.position - position).coefficients
        shift, sd = shift_moments(peak.draws, shape.cut(reached.position).loading)
        # There a period's information is about its mean over the draws.
        centre, reach = shift + sd**2 / 2, _LEAST_REACH + _DEVIATIONS * sd
        moved = (centre + seen.expanded.mean_design @ change - seen.expanded.tables.centre)[_observed(seen)]
        gain = change @ seen.expanded.within @ change / 2
        if number and gain < _SETTLED_GAIN and np.abs(moved).max() < _SETTLED_SHIFT:
            return peak._replace(is_settled=True)
        longest = np.max(np.abs(change[1:terms]) * rows.design.units[1:], initial=_LONGEST_MOVE)
        position = position + (reached.position - position) * _LONGEST_MOVE / longest
    return peak


def seen_in(
    rows: Rows,
    data: Data,
    shape: Shape,
    coefficients: NDArray,
    precision: NDArray,
    centre: NDArray,
    reach: NDArray,
) -> Seen:
    """One pass over the rows, and all that a search needs beside it."""
    found = rows.expansion(coefficients, centre, reach)

    def padded(array: NDArray, axes: int = 1) -> NDArray:
        return np.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, shape.terms - len(coefficients))] * axes)

    by_term: dict[str, Any] = {
        name: padded(getattr(found, name)) for name in ("coefficients", "event_design", "mean_design", "tilt")
    }
    expanded = found._replace(**by_term, within=padded(found.within, 2))
    observed = data.observations(len(centre))
    return Seen(expanded, padded(precision), Counts(*observed.counts), observed.series)


def shift_moments(draws: WeightedPaths, loading: NDArray) -> tuple[NDArray, NDArray]:
    """[period] The mean and the standard deviation of what the factors add to the logits."""
    shifts = np.asarray(draws.paths) @ loading
    mean = np.tensordot(draws.weights, shifts, 2)
    return mean, np.sqrt(np.tensordot(draws.weights, (shifts - mean) ** 2, 2))


def errors_at(likelihoods: Likelihoods, peak: Peak) -> Errors:
    """From the curvature of the Laplace likelihood."""
    search, shape = peak.search, likelihoods.shape
    position, free = search.start, search.free
    probed = likelihoods.laplace(map(search.at, probes(position, free)))
    hessian = np.zeros((shape.size,) * 2)
    hessian[np.ix_(free, free)] = Curvature.from_probes(
        np.array([each.gradient[free] for each in probed])
    ).matrix
    places = shape.cut(np.arange(shape.size)).persistence
    at_bound = abs(np.tanh(position[places])) > PERSISTENCE_BOUND
    held = free[places] & ((hessian[places, places] < _FAINT) | at_bound)
    measured = np.setdiff1d(np.flatnonzero(free), places[held])
    bend = Curvature.of(hessian[np.ix_(measured, measured)])
    covariance = np.zeros_like(hessian)
    covariance[np.ix_(measured, measured)] = bend.covariance
    return Errors(covariance, held, bend.is_peak, bend.is_stationary(peak.reached.gradient[measured]))


def profile_at(likelihoods: Likelihoods, peak: Peak, errors: Errors) -> Profile:
    """The frailty model's intervals: where the restricted likelihood's profile falls by 1.92. NaN is none."""
    places = likelihoods.shape.cut(np.arange(likelihoods.shape.size))
    loading, persistence = int(places.loading[0]), int(places.persistence[0])
    estimate, start, free = peak.search.start, peak.search.start.copy(), peak.search.free.copy()
    start[loading] = max(abs(start[loading]), _FAINTEST_START)
    start[persistence] = 0 if errors.held[0] else np.clip(start[persistence], -_WIDEST_START, _WIDEST_START)
    free[places.persistence[1:][errors.held[1:]]] = False
    search = Search(peak.search.seen, start, free, _PROFILE_GAIN, restricted=True)
    (top,) = likelihoods.laplace([search])
    if not top.converged:
        return Profile(np.full(2, np.nan), np.full(2, np.nan), np.zeros_like(top.covariance))
    side = (-_LARGEST_LOADING, 0.0) if top.position[loading] < 0 else (0.0, _LARGEST_LOADING)
    ends = profile_ends(likelihoods, search, top, {loading: side, persistence: (-_WIDEST, _WIDEST)})
    return Profile(
        _holding(np.sort(np.abs(ends[0])), abs(estimate[loading])),
        np.tanh(_holding(ends[1], estimate[persistence])),
        top.covariance,
    )


def series_loglik(likelihoods: Likelihoods, peak: Peak) -> float:
    """The macro series' own maximum, where their factors move no PD."""
    shape, search = likelihoods.shape, peak.search
    start, free = search.start.copy(), search.free.copy()
    blocks = shape.cut(free)
    blocks.coefficients[:] = blocks.loading[:] = blocks.persistence[0] = False
    shape.cut(start).loading[:] = 0
    with_series = search._replace(start=start, free=free)
    assert search.seen.series is not None
    unseen = search.seen._replace(series=np.full_like(search.seen.series, np.nan))
    without = with_series.at(start)._replace(seen=unseen)
    both, loans_alone = likelihoods.laplace([with_series, without])
    return float(both.extra - loans_alone.extra)


def _observed(seen: Seen) -> NDArray[np.bool_]:
    return seen.counts.trials[:, 0] > 0


def _holding(ends: NDArray, estimate: float) -> NDArray:
    return np.array([np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)])


def _refined(search: Search, reached: Reached) -> Search:
    """From where it ended. Along a flat direction the first step is kept short."""
    variances, axes = np.linalg.eigh(np.nan_to_num(reached.covariance))
    covariance = (axes * np.clip(variances, 1e-14, 1)) @ axes.T
    return search._replace(start=reached.position, covariance=covariance, tolerance=_SAMPLED_GAIN)


def _start(shape: Shape, data: Data, static: StaticFit) -> NDArray:
    """Each period's excess of events is regressed on the macro factors, and what is left is the frailty."""
    excess = np.log((data.history.defaults[:, 0] + 0.5) / (static.expected + 0.5))
    counted = static.expected > 0
    macro, series_loading, noise = macro_start(data)
    regressors = np.column_stack([np.ones(len(excess)), macro[-len(excess) :]])
    slopes = np.linalg.lstsq(regressors[counted], excess[counted])[0]
    frailty = np.where(counted, excess - regressors @ slopes, np.nan)
    persistence = np.nan_to_num([autocorrelations(path, 1)[0] for path in (frailty, *macro.T)])
    parts: list[NDArray] = [
        pad_rows(static.coefficients, shape.terms),
        np.array([max(np.nanstd(frailty), 0.1), *slopes[1:]]),
        np.arctanh(persistence.clip(-0.5, 0.95)),
        series_loading.ravel(),
        noise,
    ]
    return np.concatenate(parts)
