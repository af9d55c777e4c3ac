"""The factors that move all PDs together, and the systematic factor that sums up each year of them."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from scipy.special import ndtri

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.scenarios import Cells, Cycle, factor_paths, horizon_pd, of_draws
from jaxcredit.kernels.systematic import factor_knots, moved_knots, systematic_factor
from jaxcredit.models.frailty.columns import cells_ahead
from jaxcredit.models.frailty.forecast import cycle_from, stratified
from jaxcredit.models.frailty.state import Data, FilteredState

STRATIFIED_BLOCKS = 16

NORMAL_SCORES = ndtri((np.arange(1024) + 0.5) / 1024)
"""Equally likely values of a standard normal factor."""


@dataclass(frozen=True)
class Copula:
    """What moves defaults beside the systematic factor, under an asset correlation.

    Attributes:
        residuals: How many standard normals give the sector factors, once their sum is known.
        degrees: A t copula's degrees of freedom; None for the Gaussian copula.
    """

    residuals: int = 0
    degrees: float | None = None

    @property
    def normals(self) -> int:
        """How many standard normals it needs in a year. The last gives a t copula's mixing variable."""
        return self.residuals + (self.degrees is not None)


class Paths(NamedTuple):
    """Some scenarios of the factors.

    Attributes:
        draw: [scenario] Its draw of today's factors, and of the parameters if they are uncertain.
        factors: [period, scenario, factor] The factors over the horizon.
        systematic: [year, scenario] The systematic factor, standard normal in the long run; None if unused.
            With no history, one stands for all the years.
        copula: [year, scenario, normal] The `Copula`'s standard normals; None if it has none.
        period_scores: [period, scenario] Each period's own systematic factor, if the matrix follows it.
    """

    draw: Array
    factors: Array
    systematic: Array | None
    copula: Array | None = None
    period_scores: Array | None = None

    def in_tiles(self, size: int) -> "Paths":
        """With a leading axis of tiles, each of so many scenarios."""

        def tiled(values: Array) -> Array:
            return values.reshape(len(values), -1, size, *values.shape[2:]).swapaxes(0, 1)

        return Paths(self.draw.reshape(-1, size), *jax.tree.map(tiled, self[1:]))


class IntegrationPoints(NamedTuple):
    """Draws and shocks as `paths` takes them, and each scenario's weight in a mean, up to a constant."""

    draw: Array
    shocks: Array
    weights: Array


class ReferencePortfolio(NamedTuple):
    """The history's last mix of cells. Its default rate, as a normal score, is the systematic factor.

    Attributes:
        cells: The history's cells.
        shares: [cell] Their shares of the obligors last at risk.
        rates: Its default rate over a year, or a shorter horizon, in equally likely scenarios of the
            stationary cycle.
        knots: The quantiles of those, which turn a rate into a normal score.
    """

    cells: Cells
    shares: Array
    rates: Array
    knots: Array

    def systematic(self, draw: Array, factors: Array, years: int = 1) -> Array:
        """[year, scenario] The systematic factor of paths that last so many years."""
        return _systematic(self.cells, self.shares, self.knots, draw, factors, years)

    def scores(self, rates: Array) -> Array:
        """The systematic factor at these default rates."""
        return _normal_scores(self.knots, rates)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CycleFactors:
    """The factors of a fitted credit cycle.

    Attributes:
        cycle: Their dynamics and today's draws, given any macro scenario.
        unconditional: The same without the scenario.
        reference: What defines the systematic factor, if anything needs that.
        periods: The number of periods in a path. Beyond one year, a systematic factor needs whole years.
        years: The number of systematic factors in a path.
        copula: What else is drawn for each of them.
        period_reference: The `reference` over a single period, if a migration matrix moves with the cycle.
    """

    cycle: Cycle
    unconditional: Cycle
    reference: ReferencePortfolio | None
    periods: int = field(metadata={"static": True})
    years: int = field(metadata={"static": True})
    copula: Copula = field(metadata={"static": True})
    period_reference: ReferencePortfolio | None = None

    @property
    def shocks(self) -> int:
        """The number of shocks in a period: the cycle's, and then its part of those of the year's copula."""
        return self.cycle.today.shape[1] + math.ceil(self.copula.normals * self.years / self.periods)

    def paths(self, draw: Array, shocks: Array) -> Paths:
        """The paths that follow from these draws and [period, scenario, factor] normal shocks."""
        columns, normals = self.cycle.today.shape[1], None
        factors = _factor_paths(self.cycle, draw, shocks[..., :columns])
        if self.copula.normals:
            by_year = shocks[..., columns:].reshape(self.years, self.periods // self.years, len(draw), -1)
            normals = by_year.swapaxes(1, 2).reshape(self.years, len(draw), -1)[..., : self.copula.normals]
        systematic = self.reference and self.reference.systematic(draw, factors, self.years)
        by_period = self.period_reference and self.period_reference.systematic(draw, factors, self.periods)
        return Paths(draw, factors, systematic, normals, by_period)

    def unconditional_scores(self) -> Array:
        """[year, scenario] The systematic factor in equally likely scenarios, with no macro scenario."""
        assert self.reference is not None
        cells, shares = self.reference.cells, self.reference.shares
        return self.reference.scores(
            _default_rates(cells, shares, self.unconditional, self.periods, self.years)
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NormalFactor:
    """With no default history: one standard normal factor and any `copula`, for the whole horizon."""

    copula: Copula = field(metadata={"static": True})
    years: int = field(default=1, metadata={"static": True})

    cycle = Cycle(persistence=np.zeros(1), today=np.zeros((1, 1)), weights=np.ones(1))
    reference = period_reference = None

    @property
    def periods(self) -> int:
        """Where a migration matrix moves with the cycle, each of the `years` draws its own factors."""
        return self.years

    @property
    def shocks(self) -> int:
        """The number of shocks."""
        return 1 + self.copula.normals

    def paths(self, draw: Array, shocks: Array) -> Paths:
        """The factor is the first shock."""
        return Paths(draw, shocks[..., :1], shocks[..., 0], shocks[..., 1:] if self.copula.normals else None)

    def unconditional_scores(self) -> Array:
        """The factor in equally likely scenarios."""
        return NORMAL_SCORES[None]


Factors = CycleFactors | NormalFactor


def reference_portfolio(
    data: Data, state: FilteredState, periods: int, prepared: ReferencePortfolio | None = None
) -> ReferencePortfolio:
    """The reference portfolio of a history, over so many periods.

    Given the one that was `prepared` at other parameters, its knots are a smooth function of the change.
    """
    at_risk = data.history.last_at_risk
    cells, shares = cells_ahead(data, state.parameters), at_risk / at_risk.sum()
    rates = _default_rates(cells, shares, cycle_from(data, state, "stationary"), periods, 1)[0]
    knots = factor_knots(rates) if prepared is None else moved_knots(prepared.knots, prepared.rates, rates)
    return ReferencePortfolio(cells, shares, rates, knots)


def _default_rates(cells: Cells, shares: Array, cycle: Cycle, periods: int, years: int) -> Array:
    """On stratified paths. With one factor, one period and fitted parameters, those are an exact grid."""
    return _rates_by_block(cells, shares, cycle, *stratified(cycle, periods, STRATIFIED_BLOCKS), years)


def _yearly_rates(cells: Cells, shares: Array, draw: Array, factors: Array, years: int) -> Array:
    own = of_draws(cells, draw)
    return lax.map(
        lambda year: horizon_pd(own, year) @ shares, factors.reshape(years, -1, *factors.shape[1:])
    )


@partial(jax.jit, static_argnames="years")
def _rates_by_block(
    cells: Cells, shares: Array, cycle: Cycle, draws: Array, shocks: Array, years: int
) -> Array:
    def of_block(block: tuple[Array, Array]) -> Array:
        return _yearly_rates(cells, shares, block[0], factor_paths(cycle, *block), years)

    return lax.map(jax.checkpoint(of_block), (draws, shocks)).swapaxes(0, 1).reshape(years, -1)


@partial(jax.jit, static_argnames="years")
def _systematic(cells: Cells, shares: Array, knots: Array, draw: Array, factors: Array, years: int) -> Array:
    return systematic_factor(knots, _yearly_rates(cells, shares, draw, factors, years))


_factor_paths = jax.jit(factor_paths)
_normal_scores = jax.jit(systematic_factor)
