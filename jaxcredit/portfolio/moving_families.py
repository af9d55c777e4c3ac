"""The families of PD model, under a migration matrix that moves with the cycle."""

from dataclasses import replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from numpy.typing import NDArray

from jaxcredit.kernels._copula import inside, thresholds
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.calibration import calm_chain
from jaxcredit.kernels.scenarios import Cycle
from jaxcredit.models.frailty.columns import cells_ahead, long_run_cells
from jaxcredit.models.frailty.forecast import curves_by_rating, stratified
from jaxcredit.portfolio.factors import Copula, CycleFactors, reference_portfolio
from jaxcredit.portfolio.moving_matrix import MovingMatrix
from jaxcredit.portfolio.moving_pds import (
    MatrixPds,
    MovingLogisticPds,
    MovingRatedPds,
    MovingVasicekPds,
    Waves,
)
from jaxcredit.portfolio.parameters import LossParameters, simulated_cycle
from jaxcredit.portfolio.pd import EvenlySpread, Pds, VasicekPds
from jaxcredit.portfolio.pd_families import LogisticFamily, PdFamily, RatedFamily
from jaxcredit.portfolio.vasicek_family import VasicekFamily

_TERM_BLOCKS = 4
_ROUNDING = 1e-12


class _Moving(PdFamily):
    @property
    def matrix(self) -> MovingMatrix:
        assert self.inputs.moving is not None
        return self.inputs.moving

    def waves(self, parameters: LossParameters) -> Waves:
        assert parameters.migration_correlation is not None
        return Waves(self.matrix.ladder, parameters.migration_correlation)


class _MovingOnLoadings(_Moving):
    def term_structure(self, parameters: LossParameters, cycle: Cycle) -> pd.DataFrame:
        inputs, simulated = self.inputs, simulated_cycle(parameters)
        data, periods = inputs.fitted.data, inputs.term_periods
        if data.history.is_stock:
            return pd.DataFrame()
        reference = reference_portfolio(data, replace(inputs.fitted.simulated, parameters=simulated), 1)
        factors = CycleFactors(cycle, cycle, None, periods, 1, Copula(), reference)
        runs, place = data.with_every_rating(data.history.cells)
        pds = MovingRatedPds(cells_ahead(data, simulated, runs), None, place, waves=self.waves(parameters))
        return curves_by_rating(
            data, np.asarray(_mean_curves(pds, factors, *stratified(cycle, periods, _TERM_BLOCKS)))
        )


class MovingRatedFamily(_MovingOnLoadings, RatedFamily):
    """Every loan takes the PD of the cell that it is in."""

    def calibrate(self, parameters: LossParameters) -> Pds:
        """As for a fixed matrix."""
        return MovingRatedPds(**vars(super().calibrate(parameters)), waves=self.waves(parameters))


class MovingLogisticFamily(_MovingOnLoadings, LogisticFamily):
    """A move shifts a loan's logit PD by the difference between the two cells'."""

    def calibrate(self, parameters: LossParameters) -> Pds:
        """As for a fixed matrix."""
        return MovingLogisticPds(**vars(super().calibrate(parameters)), waves=self.waves(parameters))


class MovingVasicekFamily(_Moving, VasicekFamily):
    """An asset correlation, with a history or without."""

    def calibrate(self, parameters: LossParameters) -> Pds:
        """The correlations and the sectors' loadings are those for a fixed matrix."""
        pds = super().calibrate(parameters)
        moved = self._by_the_matrix if self.inputs.cycle is None else self._by_the_history
        if isinstance(pds, EvenlySpread):
            return replace(pds, pds=moved(pds.pds, parameters))
        assert isinstance(pds, VasicekPds)
        return moved(pds, parameters)

    def _by_the_history(self, fixed: VasicekPds, parameters: LossParameters) -> VasicekPds:
        inputs = self.inputs
        assert parameters.cycle is not None
        runs, start, _ = inputs.runs(self._examples)
        cells = long_run_cells(inputs.fitted.data, parameters.cycle, runs)
        calm, shifts = calm_chain(parameters.pd, cells, start, inputs.per_year)
        return MovingVasicekPds(
            **vars(fixed), waves=self.waves(parameters), cells=calm, shifts=shifts, start=start
        )

    def _by_the_matrix(self, fixed: VasicekPds, parameters: LossParameters) -> VasicekPds:
        """A loan with its own PD is in a further rating, which nobody enters or leaves."""
        matrix, curve = self.matrix, self._examples.cell - 1
        rating = np.where(curve >= 0, matrix.ratings.place[curve], len(matrix.pd))
        by_rating = np.append(matrix.pd, 0) if (curve < 0).any() else matrix.pd
        waves = self.waves(parameters)
        if len(by_rating) > len(matrix.pd):
            waves = waves._replace(ladder=waves.ladder.with_still_rating())
        pd = _rating_pds(parameters.pd, by_rating, rating)
        loading = np.ones((1, 1)) if fixed.loading is None else fixed.loading
        example, kind = self._factor_kinds
        return MatrixPds(
            pd,
            fixed.correlation,
            thresholds(inside(pd), fixed.degrees),
            loading,
            fixed.degrees,
            waves=waves,
            start=np.eye(len(by_rating))[rating],
            kind=kind,
            example=example,
            years=self.inputs.years,
        )

    @cached_property
    def _factor_kinds(self) -> tuple[NDArray, NDArray]:
        """One band for each different factor, and each band's place among those."""
        weights = self.kinds.weights
        by_band = np.zeros((len(self.segments), 1)) if weights is None else weights[self._band_kind]
        _, example, kind = np.unique(by_band, axis=0, return_index=True, return_inverse=True)
        return example, kind.ravel()


def with_moving_matrix(family: PdFamily) -> PdFamily:
    """The family's counterpart, if its inputs have a matrix that moves."""
    counterparts: dict[type, type] = {
        RatedFamily: MovingRatedFamily,
        LogisticFamily: MovingLogisticFamily,
        VasicekFamily: MovingVasicekFamily,
    }
    if family.inputs.moving is None or type(family) not in counterparts:
        return family
    return counterparts[type(family)](family.inputs)


@jax.jit
def _rating_pds(pd: Array, by_rating: Array, rating: Array) -> Array:
    """[rating, band, node] The matrix's PDs, plus any hazard that a node has above its first `rating`'s."""
    own = by_rating[rating][:, None]
    excess = pd - own
    excess -= lax.stop_gradient(jnp.where(jnp.abs(excess) <= _ROUNDING * own, excess, 0))
    found = by_rating[:, None, None] + (1 - by_rating[:, None, None]) * excess / jnp.where(
        own < 1, 1 - own, 1
    )
    return jnp.where(found < 0, 0, found)


@jax.jit
def _mean_curves(pds: MovingRatedPds, factors: CycleFactors, draws: Array, shocks: Array) -> Array:
    """[period, cell] The mean cumulative PDs over blocks of equally likely scenarios."""

    def of_block(block: tuple[Array, Array]) -> Array:
        return pds.conditional(factors.paths(*block), 1 + jnp.arange(factors.periods))[..., 0].mean(axis=0)

    return lax.map(of_block, (draws, shocks)).mean(axis=0)
