"""Maximum likelihood for the frailty model: Laplace first, then importance sampling."""

from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.curvature import Curvature, probes
from jaxcredit.inference.shapes import padded_size
from jaxcredit.kernels.counts import WeightedPaths
from jaxcredit.models.frailty.design import Blocks, Design, loading_kinds
from jaxcredit.models.frailty.searches import Likelihoods, Reached, Search
from jaxcredit.models.frailty.starts import starting_position
from jaxcredit.models.frailty.state import Data, Factors

KINDS = ("drivers", "macro", "frailty", "industry")
PERSISTENCE_BOUND = 0.999

_EXACT_GAIN = 1e-9
_SAMPLED_GAIN = 5e-6  # far below the Monte Carlo error of the likelihood
_FAINT = 0.02  # the curvature at which a persistence's standard error spans its whole range
_STATIC_NOISE = 0.3  # where the search starts, once the noise must stand in for the cycle


class Optimum(NamedTuple):
    """The maximum that was found, and the draws of the factors there.

    `curvature` covers the `measured` coordinates: those that are `free`, less any persistence that is `held`,
    and any noise that the data do not determine.
    `static_position` is the maximum of the model in which no factor moves defaults.
    """

    position: NDArray
    free: NDArray
    measured: NDArray
    held: NDArray  # (factor,)
    curvature: Curvature
    is_stationary: bool
    draws: WeightedPaths
    static_position: NDArray
    static_loglik: float

    @property
    def covariance(self) -> NDArray:
        """Of the whole position, with zeros for what is not measured."""
        whole = np.zeros((len(self.position),) * 2)
        whole[np.ix_(self.measured, self.measured)] = self.curvature.covariance
        return whole


def likelihoods_for(data: Data, draws: int, seed: int) -> Likelihoods:
    """The likelihoods of these data, and of any shorter history of them."""
    periods = padded_size(data.periods, smallest=24)
    return Likelihoods.of(data.factors, periods, len(data.history.cells), draws, seed)


def first_search(
    likelihoods: Likelihoods, data: Data, design: Design, driving: Collection[str] = KINDS
) -> Search:
    """From the starting values, for the model in which the `driving` kinds of factor move defaults."""
    start = starting_position(data, design)
    free = _free(start, design, data.factors, driving)
    return Search(design, data.observations(likelihoods.periods), np.where(free, start, 0), free, _EXACT_GAIN)


def find_optima(likelihoods: Likelihoods, searches: Sequence[Search], errors: bool = True) -> list[Optimum]:
    """Maximise the Laplace likelihood, and from there the importance-sampling one.

    Args:
        likelihoods: What runs the searches. Each stage is one batch.
        searches: From `first_search`, all of one shape.
        errors: Whether standard errors are wanted. If not, the curvature that the optimiser measured at a
            peak of the Laplace likelihood will do to judge convergence.

    Returns:
        Each one's optimum, whether or not it is a proper one. The draws cover the padded periods.
    """
    factors = likelihoods.factors
    approximate = list(likelihoods.laplace(searches))
    peaks = list(likelihoods.sampled(map(_refined, searches, approximate)))
    ends = [search._replace(start=peak.position) for search, peak in zip(searches, peaks, strict=True)]
    statics = likelihoods.laplace([_without_cycle(end, factors) for end in ends])
    will_do = [reached.converged and not errors for reached in approximate]
    probed = _hessians(likelihoods, [end for end, known in zip(ends, will_do, strict=True) if not known])
    hessians = [
        np.linalg.pinv(reached.covariance, hermitian=True) if known else next(probed)
        for reached, known in zip(approximate, will_do, strict=True)
    ]
    parts = zip(ends, peaks, hessians, statics, strict=True)
    return [_optimum(factors, *each) for each in parts]


def _free(position: NDArray, design: Design, factors: Factors, driving: Collection[str]) -> NDArray:
    """The coordinates to estimate. The macro series keep their factors even where defaults ignore them."""
    free = np.ones(len(position), bool)
    blocks = Blocks.of(free, design, factors)
    blocks.loading[:] = np.isin(loading_kinds(design, factors), list(driving))
    blocks.slope[:] = "drivers" in driving
    blocks.persistence[:] = np.isin(factors.kinds, ["macro", *driving])
    return free


def _refined(search: Search, reached: Reached) -> Search:
    """From where it ended. Along a flat direction the first step is kept short."""
    variances, axes = np.linalg.eigh(np.nan_to_num(reached.covariance))
    covariance = (axes * np.clip(variances, 1e-12, 1)) @ axes.T
    return search._replace(start=reached.position, covariance=covariance, tolerance=_SAMPLED_GAIN)


def _without_cycle(search: Search, factors: Factors) -> Search:
    free = _free(search.start, search.design, factors, ())
    start = np.where(free, search.start, 0)
    noise = Blocks.of(start, search.design, factors).cell_noise
    noise[:] = np.hypot(noise, _STATIC_NOISE)
    return search._replace(start=start, free=free)


def _hessians(likelihoods: Likelihoods, searches: Sequence[Search]) -> Iterator[NDArray]:
    """The Laplace likelihood's negative Hessian at each start, with zeros for what is not free."""
    points = [
        search._replace(start=probe, free=np.zeros_like(search.free))
        for search in searches
        for probe in probes(search.start, search.free)
    ]
    gradients = (reached.gradient for reached in likelihoods.laplace(points))
    for search in searches:
        own = np.array(list(islice(gradients, 2 * search.free.sum())))[:, search.free]
        hessian = np.zeros((len(search.free),) * 2)
        hessian[np.ix_(search.free, search.free)] = Curvature.from_probes(own).matrix
        yield hessian


def _optimum(factors: Factors, search: Search, peak: Reached, hessian: NDArray, static: Reached) -> Optimum:
    position, free = peak.position, search.free
    # A factor that barely loads says nothing of its persistence, and a bound has no curvature.
    blocks = Blocks.of(np.arange(len(position)), search.design, factors)
    places = blocks.persistence
    is_faint = hessian[places, places] < _FAINT
    at_bound = abs(np.tanh(position[places])) > PERSISTENCE_BOUND
    held = free[places] & (is_faint | at_bound)
    measured = np.setdiff1d(np.flatnonzero(free), places[held])
    bend = Curvature.of(hessian[np.ix_(measured, measured)])
    if not bend.is_peak and len(blocks.cell_noise):
        # The likelihood is flat where noise and a frailty without memory can stand in for each other.
        measured = np.setdiff1d(measured, blocks.cell_noise)
        bend = Curvature.of(hessian[np.ix_(measured, measured)])
    is_stationary, draws = bend.is_stationary(peak.gradient[measured]), WeightedPaths(*peak.extra)
    return Optimum(
        position, free, measured, held, bend, is_stationary, draws, static.position, float(static.extra)
    )
