"""The families of PD model: how each divides a book into segments, and calibrates its conditional PDs.

`choose_family`, in `vasicek_family`, is the one place that asks which a book needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.kernels._copula import SectorLoadings
from jaxcredit.kernels.calibration import intercept_changes, tabulated_intercepts, yearly_intercepts
from jaxcredit.kernels.logit_normal import asset_correlation, intercept_for
from jaxcredit.kernels.scenarios import Cycle
from jaxcredit.models.frailty.columns import cells_ahead, logit_cycle
from jaxcredit.models.frailty.forecast import next_pds, pd_by_rating
from jaxcredit.models.frailty.state import CycleInputs, Layout
from jaxcredit.portfolio.ageing import aged_bands
from jaxcredit.portfolio.exposures import Exposures
from jaxcredit.portfolio.factors import Copula
from jaxcredit.portfolio.horizon import Horizon, Outcomes, Slots
from jaxcredit.portfolio.moving_matrix import MovingMatrix
from jaxcredit.portfolio.options import AssetCorrelation
from jaxcredit.portfolio.parameters import LossParameters, simulated_cycle
from jaxcredit.portfolio.pd import AgeingPds, LogisticPds, Pds, RatedPds
from jaxcredit.portfolio.pd_curves import RatingCurves
from jaxcredit.portfolio.segments import PdBands, RatedCells, Segments, pd_bands, rated_cells
from jaxcredit.portfolio.through_the_cycle import (
    ThroughTheCyclePds,
    cell_pds,
    through_the_cycle_pds,
)
from jaxcredit.tables.book import Book
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.warning import CodedWarning

_TERM_YEARS, _STEP = 5, 1e-6
_HAZARD_WIDTH = 3.0  # logits, since each age has bands of its own. A PD is then right to about 1 in 10,000.

Average = Callable[[Callable[[slice], NDArray]], NDArray]
"""From what gives a value for each of some loans, to its mean in each of some groups."""


@dataclass(frozen=True, eq=False)
class PdInputs:
    """What every family starts from.

    Attributes:
        book: The loan book.
        exposures: Its performing loans.
        cycle: The fitted credit cycle, if there is a history.
        migration: [rating, rating] How survivors move between periods, if they do.
        asset_correlation: As the user gave it.
        sectors: How the sector factors are drawn, if there are any.
        degrees: A t copula's degrees of freedom.
        span: The horizon.
        is_timed: Whether what a default loses depends on when it falls.
        curves: With no history, any cumulative PDs that the book's ratings follow.
        outcomes: Under valuation, those that stand for the horizon's slots.
        transitions: [class, class + 1] The matrix over the horizon that goes with them, the best class first.
        moving: The migration matrix, if it moves with the cycle over this horizon.
        is_even: Whether to spread every obligor evenly over the book's sectors, in place of its own.
    """

    book: Book
    exposures: Exposures
    cycle: CycleInputs | None
    migration: NDArray | None
    asset_correlation: AssetCorrelation
    sectors: SectorLoadings | None
    degrees: float | None
    span: Horizon
    is_timed: bool
    curves: RatingCurves | None
    outcomes: Outcomes | None
    transitions: NDArray | None
    moving: MovingMatrix | None = None
    is_even: bool = False

    @property
    def slots(self) -> Slots:
        """What the model's slots are."""
        return self.outcomes or self.span

    @property
    def copula(self) -> Copula:
        """What is drawn beside the systematic factor."""
        return Copula(self.sectors.matrix.shape[1] - 1 if self.sectors else 0, self.degrees)

    @property
    def horizon(self) -> int:
        """How many periods begin within the horizon."""
        return self.span.periods

    @property
    def per_year(self) -> int:
        """The number of periods in a year."""
        return self.span.per_year

    @property
    def years(self) -> int:
        """The number of systematic factors: one a year with a history or a moving matrix, or else one."""
        return 1 if self.cycle is None and self.moving is None else self.span.years

    @property
    def term_periods(self) -> int:
        """The number of periods in a term structure."""
        return max(self.horizon, _TERM_YEARS * self.per_year)

    @property
    def whole_years(self) -> int:
        """The number of periods that those factors cover."""
        return self.years * self.per_year if self.years > 1 else self.horizon

    def bands(self, kind: NDArray, width: float) -> PdBands:
        """The loans in bands of their obligors' PDs, of one `kind` and at most so many logits wide."""
        pds, slots, baseline = self.by_obligor, self.slots.slots, self.book.age_baseline

        def by(kind: NDArray) -> PdBands:
            if self.outcomes is None:
                return pd_bands(pds.pd, kind, width, self.exposures.slots, slots, self.is_timed)
            bands = pd_bands(pds.pd, kind, width, slots, slots, every_end=True)
            return replace(bands, default_end=self.outcomes.defaults)

        if pds.age is None or baseline is None:
            return by(kind)
        sizes = {"periods": self.whole_years, "per_year": self.per_year, "slots": slots}
        return aged_bands(by, pds.pd, kind, width, pds.age, baseline, **sizes)

    @cached_property
    def by_facility(self) -> ThroughTheCyclePds:
        """Each loan's own through-the-cycle PD."""
        return through_the_cycle_pds(self.book, self.exposures, self.cycle)

    @cached_property
    def by_obligor(self) -> ThroughTheCyclePds:
        """That of its obligor's riskiest loan."""
        facility = self.by_facility
        alike = (facility.pd, facility.own, facility.cell) if facility.own.any() else (facility.cell,)
        keys = (facility.pd, self.exposures.amount, facility.own, facility.cell)
        return facility.of(self.exposures.highest(*keys, alike=alike))

    @cached_property
    def state(self) -> NDArray:
        """[loan] Under valuation, its obligor's worst class."""
        assert self.book.state is not None
        state = self.book.state[self.exposures.rows]
        return state[self.exposures.highest(state, alike=(state,))]

    def release_memory(self) -> None:
        """Drop the loans' PDs, which are quick to work out again."""
        for name in ("by_facility", "by_obligor"):
            vars(self).pop(name, None)

    @property
    def moves(self) -> NDArray | None:
        """The migration matrix, if the horizon is long enough for it to matter."""
        return self.migration if self.horizon > 1 else None

    @property
    def fitted(self) -> CycleInputs:
        """The credit cycle, for a family that cannot do without."""
        assert self.cycle is not None
        return self.cycle

    def runs(self, bands: ThroughTheCyclePds) -> tuple[Layout, NDArray, NDArray]:
        """For each band: the cells that its loans may pass through, and which they start in; the matrix."""
        codes = bands.codes[bands.cell]
        if self.moves is None:
            return self.fitted.data.layout(codes), np.ones((len(codes), 1)), np.ones((1, 1))
        ratings = len(self.moves)
        runs = np.repeat(codes, ratings, axis=0)
        runs[:, 0] = np.tile(np.arange(ratings), len(codes))
        return self.fitted.data.layout(runs), np.eye(ratings)[codes[:, 0]], self.moves


class RaisedPds(NamedTuple):
    """Conditional `pds` for a finite difference, with each [node]'s through-the-cycle `pd` and its `step`."""

    pds: Pds
    pd: NDArray
    step: NDArray


@dataclass(frozen=True, eq=False)
class PdFamily(ABC):
    """A way to turn a book and its parameters into conditional PDs."""

    inputs: PdInputs

    uses_systematic_factor = False

    @cached_property
    @abstractmethod
    def segments(self) -> Segments:
        """The book, divided."""

    @property
    def warnings(self) -> tuple[CodedWarning, ...]:
        """What dividing the book found."""
        return ()

    @property
    def sector(self) -> Labels | None:
        """[loan] Its obligor's sector, if there are any."""
        return None

    def own_parameters(self) -> dict[str, NDArray]:
        """The fields of `LossParameters` that this family adds."""
        return {}

    @abstractmethod
    def calibrate(self, parameters: LossParameters) -> Pds:
        """The conditional PDs, as a differentiable function of the parameters."""

    def raised(self, parameters: LossParameters) -> RaisedPds:
        """Every node's through-the-cycle PD, raised a little. At 0 the step gives a slope for tiny PDs."""
        assert parameters.pd is not None and isinstance(self.segments, PdBands)
        pd = np.asarray(parameters.pd)
        step = np.where(pd > 0, _STEP * pd * (1 - pd), 1e-9)
        pds, ends = self.calibrate(replace(parameters, pd=pd + step)), len(self.segments.ends)
        return RaisedPds(pds, np.tile(pd.ravel(), ends), np.tile(step.ravel(), ends))

    @abstractmethod
    def mean_correlation(self, average: Average) -> NDArray:
        """The asset correlation of each group of loans, to set beside Basel's."""

    def term_structure(self, parameters: LossParameters, cycle: Cycle) -> pd.DataFrame:
        """The cumulative PDs of the history's ratings by period; empty if the simulation uses others."""
        return pd.DataFrame()


class _FittedLoadings(PdFamily):
    """PDs that move by the loadings of the fitted cycle."""

    def mean_correlation(self, average: Average) -> NDArray:
        """That at which two loans of the group's mean PD and loading default together as often."""
        pds = self.inputs.by_obligor
        period_pd = -np.expm1(np.log1p(-average(lambda loans: pds.pd[loans])) / self.inputs.per_year)
        logit_sd = average(lambda loans: pds.logit_sd[pds.cell[loans]])
        implied = asset_correlation(intercept_for(period_pd, logit_sd), logit_sd)
        return np.where(period_pd > 0, implied, np.nan)

    def term_structure(self, parameters: LossParameters, cycle: Cycle) -> pd.DataFrame:
        inputs = self.inputs
        if inputs.fitted.data.history.is_stock:
            return pd.DataFrame()
        periods = inputs.term_periods
        return pd_by_rating(inputs.fitted.data, simulated_cycle(parameters), cycle, periods, inputs.migration)


class HazardFamily(_FittedLoadings):
    """A hazard model gives each loan its own intercept, and a baseline that moves with its age."""

    @cached_property
    def segments(self) -> PdBands:
        """Bands of PD, and so of the intercept, within each age."""
        return self.inputs.bands(np.zeros(len(self.inputs.exposures), np.intp), _HAZARD_WIDTH)

    def own_parameters(self) -> dict[str, NDArray]:
        """The PDs at the nodes."""
        return {"pd": self.segments.pd}

    def calibrate(self, parameters: LossParameters) -> Pds:
        """The intercepts at which a year of the stationary cycle gives the nodes' PDs."""
        data, cycle, ageing = self.inputs.fitted.data, simulated_cycle(parameters), self.segments.ageing
        assert parameters.pd is not None and ageing is not None
        intercepts = tabulated_intercepts(parameters.pd, logit_cycle(data, cycle, data.layout()))
        return AgeingPds(intercepts, ageing.logits, cells_ahead(data, cycle).loading[0])

    def term_structure(self, parameters: LossParameters, cycle: Cycle) -> pd.DataFrame:
        """It has no ratings."""
        return pd.DataFrame()


class RatedFamily(_FittedLoadings):
    """Every loan takes the PD of its cell in the default history, for the whole horizon."""

    @cached_property
    def segments(self) -> RatedCells:
        """The book's cells."""
        cycle, pds = self.inputs.fitted, self.inputs.by_facility
        next_pd = next_pds(cycle.data, cycle.fitted, cycle.data.layout(pds.codes))
        return rated_cells(self.inputs.exposures, pds.cell, pds.codes, next_pd, self.inputs.span.slots)

    def calibrate(self, parameters: LossParameters) -> Pds:
        """There is nothing to solve: the cells' intercepts are the fitted ones."""
        data, codes, cycle = self.inputs.fitted.data, self.segments.codes, simulated_cycle(parameters)
        if self.inputs.moves is None:
            return RatedPds(cells_ahead(data, cycle, data.layout(codes)))
        runs, place = data.with_every_rating(codes)
        return RatedPds(cells_ahead(data, cycle, runs), self.inputs.moves, place)

    def raised(self, parameters: LossParameters) -> RaisedPds:
        """A cell's PD rises with its intercept."""
        pds = self.calibrate(parameters)
        assert isinstance(pds, RatedPds)
        cells = pds.cells._replace(intercept=pds.cells.intercept + _STEP)
        return RaisedPds(replace(pds, cells=cells), *_cell_steps(self.inputs.fitted, self.segments.codes))


class LogisticFamily(_FittedLoadings):
    """Some loans have their own PDs or mature within the horizon, or a default's time matters."""

    @cached_property
    def segments(self) -> PdBands:
        """Loans with their own PDs share bands across the cells that move alike."""
        inputs, pds = self.inputs, self.inputs.by_obligor
        data = inputs.fitted.data
        loadings = cells_ahead(data, inputs.fitted.fitted.parameters, data.layout(pds.codes)).loading
        rating = np.zeros(len(loadings)) if inputs.moves is None else pds.codes[:, 0]
        _, alike = np.unique(np.column_stack([loadings, rating]), axis=0, return_inverse=True)
        kind = np.where(pds.own, len(loadings) + alike.ravel()[pds.cell], pds.cell)
        return inputs.bands(kind, 1.0)

    def own_parameters(self) -> dict[str, NDArray]:
        """The PDs at the nodes."""
        return {"pd": self.segments.pd}

    def calibrate(self, parameters: LossParameters) -> Pds:
        """Shift each intercept until a year of the stationary cycle gives the node's PD."""
        inputs, bands = self.inputs, self._examples
        fitted, simulated = parameters.cycle, simulated_cycle(parameters)
        assert fitted is not None
        data = inputs.fitted.data
        layout = data.layout(bands.codes[bands.cell])
        at_fit, cells = logit_cycle(data, fitted, layout), layout.cells(simulated)

        intercepts = yearly_intercepts(parameters.pd, at_fit)
        if parameters.posterior is not None:
            intercepts += intercept_changes(
                parameters.pd, intercepts, at_fit, logit_cycle(data, simulated, layout)
            )
        shifts = bands.own[:, None] * (intercepts - cells.intercept[..., None])
        runs, start, migration = inputs.runs(bands)
        return LogisticPds(cells_ahead(data, simulated, runs), shifts, start, migration)

    def raised(self, parameters: LossParameters) -> RaisedPds:
        """A band that goes by its rating has no PD of its own to raise. It rises with its intercept."""
        (pds, pd, step), bands = super().raised(parameters), self._examples
        assert isinstance(pds, LogisticPds)
        _, cell_step = _cell_steps(self.inputs.fitted, bands.codes)
        by_band = step.reshape(-1, *self.segments.pd.shape)
        step = np.where(bands.own[:, None], by_band, cell_step[bands.cell, None]).ravel()
        return RaisedPds(replace(pds, shifts=pds.shifts + _STEP * ~bands.own[:, None]), pd, step)

    @cached_property
    def _examples(self) -> ThroughTheCyclePds:
        """One loan of each band."""
        return self.inputs.by_obligor.of(self.segments.example)


def _cell_steps(cycle: CycleInputs, codes: NDArray) -> tuple[NDArray, NDArray]:
    """[cell] Its through-the-cycle PD, and how far a step in its intercept raises that."""
    pd, higher = (cell_pds(cycle, codes, shift)[0] for shift in (0, _STEP))
    return pd, np.maximum(higher - pd, 1e-300)
