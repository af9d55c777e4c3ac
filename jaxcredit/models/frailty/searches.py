"""The frailty model's two likelihoods, each compiled once inside the optimiser's loop.

Every search of a fit is a call of one of the two programs: the maximum, the static model, a probe of the
curvature, a point of a profile, and each refit of a validation.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.batches import batch_width, run_batches
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels._bfgs import Point, Rules, climb
from jaxcredit.kernels._restricted import restriction
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import Counts, binomial_loglik
from jaxcredit.models.frailty.design import Design, parameters_at
from jaxcredit.models.frailty.likelihood import information, likelihood_of
from jaxcredit.models.frailty.state import Factors, Observations, Parameters

_MAX_STEPS = 1000  # besides those that measure the curvature


class Search(NamedTuple):
    """A climb from `start`, in which the `free` coordinates move. With none, it is one evaluation.

    Attributes:
        design: How a position gives each cell its intercept and loadings.
        seen: The data.
        start: [coordinate] The first position.
        free: [coordinate] Whether each may move.
        tolerance: It stops when a Newton step would gain less.
        covariance: A guess at the inverse curvature. Without one that is measured, at both ends.
        restricted: Whether the Laplace likelihood allows for the estimation of the intercepts.
    """

    design: Design
    seen: Observations
    start: NDArray
    free: NDArray
    tolerance: float
    covariance: NDArray | None = None
    restricted: bool = False


class Reached(NamedTuple):
    """Where a search ended. `value` includes any prior, and `extra` is what else the likelihood gave."""

    position: NDArray
    value: float
    gradient: NDArray
    extra: Any
    covariance: NDArray
    converged: bool
    steps: int


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """Runs searches whose arrays have the same shapes, `width` at a time."""

    factors: Factors
    noise: Array  # (pair, 2, period, factor)
    width: int

    @classmethod
    def of(cls, factors: Factors, periods: int, cells: int, draws: int, seed: int) -> "Likelihoods":
        """With the importance sampler's random numbers, which every search then shares."""
        noise = np.random.default_rng(seed).standard_normal(((draws + 1) // 2, 2, periods, factors.size))
        return cls(factors, jax.device_put(noise), batch_width(max(noise.size, draws * cells)))

    @property
    def periods(self) -> int:
        """The length to which the data are padded."""
        return self.noise.shape[2]

    def laplace(self, searches: Iterable[Search]) -> Iterator[Reached]:
        """Climb the Laplace likelihood. `extra` is that likelihood without the prior."""
        return self._run(_climb_laplace, searches, ())

    def sampled(self, searches: Iterable[Search]) -> Iterator[Reached]:
        """Climb the importance-sampling likelihood. `extra` has the fields of `WeightedPaths`."""
        return self._run(_climb_sampled, searches, self.noise)

    def compile(self, example: Search) -> None:
        """Have the two programs compile side by side."""
        once = [example._replace(free=np.zeros_like(example.free))]
        with ThreadPoolExecutor(1) as pool:
            later = pool.submit(double_precision(lambda: next(self.sampled(once))))
            next(self.laplace(once))
            later.result()

    def _run(self, function: Callable, searches: Iterable[Search], shared: Any) -> Iterator[Reached]:
        rows = map(_as_arrays, searches)
        return map(Reached._make, run_batches(function, self.factors, rows, shared, self.width))


def _as_arrays(search: Search) -> Search:
    guess = np.zeros((len(search.start),) * 2) if search.covariance is None else search.covariance
    return jax.tree.map(np.asarray, search._replace(covariance=guess))


def _climb(objective: Callable[[Array], tuple[Array, Any]], search: Search) -> tuple:
    def evaluate(position: Array) -> Point:
        (value, extra), gradient = jax.value_and_grad(objective, has_aux=True)(position)
        return Point(position, value, gradient, extra)

    max_steps = _MAX_STEPS + 3 * len(search.start)
    assert search.covariance is not None
    rules = Rules(search.free, search.tolerance, max_steps, confirm=~jnp.any(search.covariance))
    point, *outcome = climb(evaluate, search.start, rules, search.covariance)
    return (*point, *outcome)


def _climb_laplace(factors: Factors, search: Search, _: tuple) -> tuple:
    def objective(position: Array) -> tuple[Array, Array]:
        parameters = parameters_at(position, search.design, factors)
        likelihood = likelihood_of(parameters, search.design.layout, search.seen)
        loglik = likelihood.loglik()
        hidden = factors.kinds != "macro"  # The series show the macro factors' levels.
        shown = search.seen.counts._replace(events=information(parameters, search.seen))
        loading, persistence = likelihood.model.loading[:, hidden], parameters.persistence[hidden]
        added = restriction(shown, loading, persistence, search.restricted)
        return loglik + _log_prior(parameters, search.design) + added, loglik

    return _climb(objective, search)


def _climb_sampled(factors: Factors, search: Search, noise: Array) -> tuple:
    def objective(position: Array) -> tuple[Array, tuple]:
        parameters = parameters_at(position, search.design, factors)
        weighted = likelihood_of(parameters, search.design.layout, search.seen).weighted(noise)
        return weighted.loglik + _log_prior(parameters, search.design), tuple(weighted)

    return _climb(objective, search)


def _log_prior(parameters: Parameters, design: Design) -> Array:
    prior = Counts(jnp.asarray(design.prior_defaults), jnp.asarray(design.prior_at_risk))
    return binomial_loglik(prior, design.prior_cells @ design.layout.cells(parameters).intercept).sum()
