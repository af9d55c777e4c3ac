"""Conditional PDs under a migration matrix that moves with the cycle.

With a history, each type widens that of a fixed matrix, and follows the `period_scores` of the paths.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit.kernels._copula import mixing_scale
from jaxcredit.kernels._moving_ratings import (
    Ladder,
    chance_given,
    moving_shifted_pd,
    scenario_thresholds,
    survivors_moves,
    through_ratings,
)
from jaxcredit.kernels._quadrature import normal_grid
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.calibration import at_ends, by_year
from jaxcredit.kernels.scenarios import Cells, of_draws
from jaxcredit.portfolio.factors import Paths
from jaxcredit.portfolio.pd import LogisticPds, RatedPds, VasicekPds

_FACTOR_POINTS, _MIXING_POINTS = 181, 73


class Waves(NamedTuple):
    """A long-run matrix, and the correlation of its moves."""

    ladder: Ladder
    correlation: Array

    def shifted_pd(self, cells: Cells, factors: Array, shifts: Array, start: Array, paths: Paths) -> Array:
        """As the kernel of that name, with each period's own matrix."""
        assert paths.period_scores is not None
        return moving_shifted_pd(cells, factors, shifts, start, *self, paths.period_scores)

    def width(self, nodes: int) -> int:
        """The numbers in a scenario's matrix, or in so many nodes' ratings."""
        return len(self.ladder.rank) * max(len(self.ladder.rank), nodes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class MovingRatedPds(RatedPds):
    """`RatedPds`, whose survivors move by these `waves`."""

    waves: Waves

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """Each of the book's cells passes through its own run."""
        assert self.place is not None
        ratings = jnp.arange(len(self.waves.ladder.rank))
        run, rating = jnp.divmod(self.place[:, None], len(ratings))
        passed, cells = (run * len(ratings) + ratings).ravel(), of_draws(self.cells, paths.draw)
        cells = Cells(cells.intercept[..., passed], cells.loading[..., passed, :])
        start = (rating == ratings).astype(float)
        return at_ends(self.waves.shifted_pd(cells, paths.factors, jnp.zeros(run.shape), start, paths), ends)

    def width(self, periods: int) -> int:
        """With the ratings that each cell may be in."""
        assert self.place is not None
        return max(super().width(periods), self.waves.width(len(self.place)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class MovingLogisticPds(LogisticPds):
    """`LogisticPds`, whose survivors move by these `waves`."""

    waves: Waves

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """The cumulative PDs by each end."""
        shifts = self.shifts[paths.draw] if self.shifts.ndim == 3 else self.shifts
        cells = of_draws(self.cells, paths.draw)
        return at_ends(self.waves.shifted_pd(cells, paths.factors, shifts, self.start, paths), ends)

    def width(self, periods: int) -> int:
        """With the matrix."""
        return max(super().width(periods), self.waves.width(1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class MovingVasicekPds(VasicekPds):
    """`VasicekPds` with a history, where each scenario's moves give it a `pd` of its own.

    Attributes:
        waves: How survivors move.
        cells: Each band's run of ratings, at their long-run PDs.
        shifts: [band, node] What takes those logits to the node's.
        start: [band, rating] 1 for the rating in which the band's loans start.
    """

    waves: Waves
    cells: Cells
    shifts: Array
    start: Array

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """Paths that hold nothing but the systematic factor, as the LGD link's do, get the mean matrix."""
        fixed = VasicekPds(self.pd, self.correlation, self.threshold, self.loading, self.degrees)
        if paths.period_scores is None:
            return fixed.conditional(paths, ends)
        calm = jnp.zeros((len(paths.period_scores), 1, 1))
        cumulative = self.waves.shifted_pd(self.cells, calm, self.shifts, self.start, paths)
        cumulative -= (self.pd[0, -1] == 0) * lax.stop_gradient(cumulative)

        def of_scenario(pd: Array, path: Paths) -> Array:
            threshold = None if self.threshold is None else scenario_thresholds(pd, self.degrees)
            return replace(fixed, pd=pd, threshold=threshold).conditional(path, ends)[0]

        return jax.vmap(of_scenario, (2, 0))(by_year(cumulative, len(self.pd)), paths.in_tiles(1))

    def width(self, periods: int) -> int:
        """With the ratings that each node may be in."""
        return max(super().width(periods), self.waves.width(self.shifts.size))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixPds(VasicekPds):
    """With no history: each year's own factor sets every rating's PD, and then moves the survivors.

    Its `pd` and `threshold` are [rating, band, node], for one year in that rating.

    Attributes:
        waves: How survivors move.
        start: [band, rating] 1 for the rating in which the band's loans start.
        kind: [band] Bands of one kind share their `loading`, and so their matrix.
        example: [kind] One of its bands.
        years: The number of years.
        mean_alive: [year, rating, band, node] If only means are wanted, the chance of starting each year in
            each rating. The years are independent, so each one's defaults can then be averaged on their own.
    """

    waves: Waves
    start: Array
    kind: Array
    example: Array
    years: int = field(metadata={"static": True})
    mean_alive: Array | None = None

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """The cumulative PDs by each end."""
        assert paths.systematic is not None and self.loading is not None
        normals, scale = paths.systematic[..., None], jnp.ones_like(paths.systematic)
        if paths.copula is not None:
            normals = jnp.concatenate([normals, paths.copula], axis=-1)
        if self.degrees is not None:
            scale = mixing_scale(normals[..., -1], self.degrees)
        factor = self.loading @ normals[..., : self.loading.shape[1]].swapaxes(1, 2)
        variance = jnp.sum(self.loading**2, axis=1, keepdims=True)

        if self.mean_alive is not None:

            def defaults(year: tuple[Array, Array, Array]) -> Array:
                alive, own_factor, own_scale = year
                return jnp.sum(alive[..., None] * self._pds(own_factor, own_scale, variance), axis=0)

            by_now = lax.map(defaults, (self.mean_alive, factor, scale)).cumsum(axis=0)
            return at_ends(jnp.moveaxis(by_now, -1, 1), ends)

        def of_year(year: tuple[Array, Array]) -> tuple[Array, Array]:
            return self._pds(*year, variance), self._moves(*year, variance)

        alive = jnp.broadcast_to(self.start.T[..., None, None], (*self.pd.shape, len(paths.draw)))
        return at_ends(through_ratings(alive, of_year, (factor, scale)), ends)

    def width(self, periods: int) -> int:
        """Each node's PD by every year, or in every rating; or each band's matrix."""
        matrices = len(self.start) if len(self.example) > 1 else 1
        return max(self.pd[0].size * periods, self.pd.size, matrices * len(self.pd) ** 2)

    def given_cycle(self) -> Self:
        """The means of each year's defaults, given its own systematic factor alone."""
        assert self.loading is not None
        if self.mean_alive is not None:
            return self
        return replace(self, loading=self.loading[:, :1], mean_alive=_mean_alive(self))

    def _pds(self, factor: Array, scale: Array, variance: Array) -> Array:
        """[rating, band, node, scenario] From a [band or 1, scenario] factor, and its variance."""
        assert self.threshold is not None
        threshold, correlation = self.threshold[..., None] * scale, self.correlation[..., None]
        return chance_given(self.pd[..., None], threshold, correlation, factor[:, None], variance[:, None])

    def _moves(self, factor: Array, scale: Array, variance: Array) -> Array:
        """[rating left, rating, band or 1, scenario] Likewise."""
        if len(factor) == 1:
            return survivors_moves(*self.waves, factor, scale, variance)
        by_kind = survivors_moves(*self.waves, factor[self.example], scale, variance[self.example])
        return by_kind[:, :, self.kind]


@jax.jit
def _mean_alive(pds: MatrixPds) -> Array:
    """By quadrature over each band's own factor, and over a t copula's mixing variable."""
    assert pds.loading is not None
    factor, weights = normal_grid(_FACTOR_POINTS, float)
    scales, shares = jnp.ones(1), jnp.ones(1)
    if pds.degrees is not None:
        scores, shares = normal_grid(_MIXING_POINTS, float)
        scales = mixing_scale(scores, pds.degrees)

    def mean_matrix(variance: Array) -> Array:
        """[rating left, rating, band, node] The chance of surviving a year, and of ending it there."""
        own, variance = jnp.sqrt(variance) * factor[None], jnp.full((1, 1), variance)

        def add(total: Array, mixing: tuple[Array, Array]) -> tuple[Array, None]:
            scale, share = mixing
            surviving, moves = 1 - pds._pds(own, scale, variance), pds._moves(own, scale, variance)[:, :, 0]
            return total + share * jnp.einsum("ibns,ijs->ijbn", surviving, weights * moves), None

        return lax.scan(jax.checkpoint(add), jnp.zeros((len(pds.pd), *pds.pd.shape)), (scales, shares))[0]

    # A loan with no weight on any sector has no factor.
    without_factor, with_factor = lax.map(mean_matrix, np.array([0.0, 1.0]))
    matrix = jnp.where(pds.loading.any(axis=1, keepdims=True), with_factor, without_factor)

    def forth(alive: Array, _: None) -> tuple[Array, Array]:
        return jnp.sum(alive[:, None] * matrix, axis=0), alive

    return lax.scan(forth, jnp.broadcast_to(pds.start.T[..., None], pds.pd.shape), length=pds.years)[1]
