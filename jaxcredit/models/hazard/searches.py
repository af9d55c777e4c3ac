"""The hazard's two likelihoods over the tabulated periods, each compiled once inside the optimiser's loop."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.batches import batch_width, run_batches
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.shapes import padded_size
from jaxcredit.kernels._bfgs import Point, Rules, climb
from jaxcredit.kernels._restricted import restriction
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import Counts
from jaxcredit.kernels.hazard import Expansion, importance_loglik, laplace_loglik, tables_at
from jaxcredit.kernels.kalman import Dynamics, Evidence, collapse, unit_autoregressions
from jaxcredit.models.frailty.design import NOISE_FLOOR
from jaxcredit.models.frailty.searches import Reached
from jaxcredit.models.frailty.state import Data, Parameters, series_design

_MAX_STEPS = 1000  # besides those that measure the curvature


class Shape(NamedTuple):
    """The sizes of a position's parts. The terms are padded, so that like models share a program."""

    terms: int
    macros: int
    series: int

    @classmethod
    def of(cls, terms: int, data: Data) -> "Shape":
        """For a model with so many terms."""
        return cls(padded_size(terms), data.factors.macros, len(data.macro.names) if data.macro else 0)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.terms + (2 + self.series) * (1 + self.macros)

    def cut(self, position: Array) -> "Blocks":
        """A position's parts, which are views of a NumPy array."""
        factors = 1 + self.macros
        edges = np.cumsum([0, self.terms, factors, factors, self.series * self.macros, self.series])
        return Blocks._make(position[start:end] for start, end in pairwise(edges))

    def parameters(self, position: Array) -> Parameters:
        """The cycle's parameters, as those of a frailty model with one cell and an intercept of 0."""
        blocks = self.cut(position)
        return Parameters(
            jnp.zeros(1),
            blocks.loading[None],
            jnp.tanh(blocks.persistence),
            blocks.series_loading.reshape(self.series, self.macros),
            NOISE_FLOOR + blocks.noise**2,
        )


class Blocks(NamedTuple):
    """The parts of a position. `persistence` is in atanh, `noise` the root of its excess over the floor."""

    coefficients: Array
    loading: Array
    persistence: Array
    series_loading: Array
    noise: Array


class Seen(NamedTuple):
    """The data of a search, on a timeline with empty periods in front.

    Attributes:
        expanded: The loans' likelihood.
        precision: [term] That of each coefficient's prior.
        counts: [period, 1] The loans at risk and their events.
        series: [period, series] The macro factors' series, if there are any.
    """

    expanded: Expansion
    precision: NDArray
    counts: Counts
    series: NDArray | None


class Search(NamedTuple):
    """A climb from `start`, in which the `free` coordinates move. With none, it is one evaluation.

    Attributes:
        seen: The data.
        start: [coordinate] The first position.
        free: [coordinate] Whether each may move.
        tolerance: It stops when a Newton step would gain less.
        covariance: A guess at the inverse curvature. Without one that is measured, at both ends.
        restricted: Whether the Laplace likelihood allows for the estimation of the intercept.
    """

    seen: Seen
    start: NDArray
    free: NDArray
    tolerance: float
    covariance: NDArray | None = None
    restricted: bool = False

    def at(self, position: NDArray) -> "Search":
        """One evaluation there."""
        return self._replace(start=position, free=np.zeros_like(self.free))


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """Runs searches whose arrays have the same shapes."""

    shape: Shape
    noise: Array  # (pair, 2, period, factor)

    @classmethod
    def of(cls, terms: int, data: Data, draws: int, seed: int) -> "Likelihoods":
        """For these data, or any shorter history of them. The random numbers are the frailty model's."""
        size = ((draws + 1) // 2, 2, padded_size(data.periods, smallest=24), data.factors.size)
        return cls(Shape.of(terms, data), jax.device_put(np.random.default_rng(seed).standard_normal(size)))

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
        once = [example.at(example.start)]
        with ThreadPoolExecutor(1) as pool:
            later = pool.submit(double_precision(lambda: next(self.sampled(once))))
            next(self.laplace(once))
            later.result()

    def _run(self, function: Callable, searches: Iterable[Search], shared: Any) -> Iterator[Reached]:
        def as_arrays(search: Search) -> Search:
            guess = np.zeros((self.shape.size,) * 2) if search.covariance is None else search.covariance
            return jax.tree.map(np.asarray, search._replace(covariance=guess))

        rows, width = map(as_arrays, searches), batch_width(self.noise.size)
        return map(Reached._make, run_batches(function, self.shape, rows, shared, width))


def _climb(objective: Callable[[Array], tuple[Array, Any]], shape: Shape, search: Search) -> tuple:
    def with_prior(position: Array) -> tuple[Array, Any]:
        value, extra = objective(position)
        return value - search.seen.precision @ shape.cut(position).coefficients ** 2 / 2, extra

    def evaluate(position: Array) -> Point:
        (value, extra), gradient = jax.value_and_grad(with_prior, has_aux=True)(position)
        return Point(position, value, gradient, extra)

    assert search.covariance is not None
    max_steps = _MAX_STEPS + 3 * shape.size
    rules = Rules(search.free, search.tolerance, max_steps, confirm=~jnp.any(search.covariance))
    point, *outcome = climb(evaluate, search.start, rules, search.covariance)
    return (*point, *outcome)


def _climb_laplace(shape: Shape, search: Search, _: tuple) -> tuple:
    def objective(position: Array) -> tuple[Array, Array]:
        cycle = shape.parameters(position)
        tables, rest = tables_at(search.seen.expanded, shape.cut(position).coefficients)
        dynamics, gaussian = _factor_model(cycle, search.seen.series)
        loglik = rest + laplace_loglik(dynamics, tables, cycle.loading[0], gaussian).loglik
        added = restriction(
            search.seen.counts, cycle.loading[:, :1], cycle.persistence[:1], search.restricted
        )
        return loglik + added, loglik

    return _climb(objective, shape, search)


def _climb_sampled(shape: Shape, search: Search, noise: Array) -> tuple:
    def objective(position: Array) -> tuple[Array, tuple]:
        cycle = shape.parameters(position)
        tables, rest = tables_at(search.seen.expanded, shape.cut(position).coefficients)
        dynamics, gaussian = _factor_model(cycle, search.seen.series)
        weighted = importance_loglik(dynamics, tables, cycle.loading[0], noise, gaussian)
        return rest + weighted.loglik, tuple(weighted._replace(loglik=rest + weighted.loglik))

    return _climb(objective, shape, search)


def _factor_model(cycle: Parameters, series: Array | None) -> tuple[Dynamics, Evidence | None]:
    gaussian = None if series is None else collapse(series, series_design(cycle), cycle.noise)
    return unit_autoregressions(cycle.persistence), gaussian
