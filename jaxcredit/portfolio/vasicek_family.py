"""The family of PDs under an asset correlation, with any sectors and t copula."""

from dataclasses import replace
from functools import cached_property
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.inference.shapes import in_pieces
from jaxcredit.kernels._copula import inside, thresholds
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.basel import basel_correlation
from jaxcredit.kernels.calibration import vasicek_nodes
from jaxcredit.models.frailty.columns import long_run_cells
from jaxcredit.portfolio.ageing import aged_years
from jaxcredit.portfolio.exposures import EVERY, renumber
from jaxcredit.portfolio.kinds import Kinds, joint_codes, obligor_kinds, with_few_nodes
from jaxcredit.portfolio.parameters import LossParameters
from jaxcredit.portfolio.pd import EvenlySpread, OutcomePds, Pds, VasicekPds
from jaxcredit.portfolio.pd_families import (
    Average,
    HazardFamily,
    LogisticFamily,
    PdFamily,
    PdInputs,
    RaisedPds,
    RatedFamily,
)
from jaxcredit.portfolio.segments import PdBands, Segments
from jaxcredit.portfolio.through_the_cycle import (
    ThroughTheCyclePds,
)
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.warning import CodedWarning


class VasicekFamily(PdFamily):
    """An asset correlation takes the place of any fitted loadings."""

    uses_systematic_factor = True

    @cached_property
    def segments(self) -> Segments:
        """Bands of PD, within each kind of obligor."""
        return self._bands

    def own_parameters(self) -> dict[str, NDArray]:
        """The PDs at the nodes, and the asset correlation unless it is Basel's."""
        found = {"pd": self._bands.pd}
        if (correlation := self.kinds.correlation) is not None:
            by_band = correlation[self._band_kind]
            is_one = isinstance(self.inputs.asset_correlation, Real)
            found["asset_correlation"] = np.array(by_band[0]) if is_one else by_band
        return found

    def calibrate(self, parameters: LossParameters) -> Pds:
        """Carry each node's PD to each period, through any migration between the history's ratings."""
        inputs = self.inputs
        chain = None
        if inputs.moves is not None and parameters.cycle is not None:
            runs, start, migration = inputs.runs(self._examples)
            chain = (long_run_cells(inputs.fitted.data, parameters.cycle, runs), start, migration)
        basel_class = None if self.kinds.basel_class is None else self.kinds.basel_class[self._band_kind]
        pd, correlation = vasicek_nodes(
            parameters.pd,
            parameters.asset_correlation,
            basel_class,
            chain,
            per_year=inputs.per_year,
            periods=inputs.whole_years,
            years=inputs.years,
        )
        if (ageing := self._bands.ageing) is not None:
            pd = aged_years(pd, ageing)
        if inputs.curves is not None:
            pd = inputs.curves.followed_by(pd, self._examples.cell - 1)
        if inputs.outcomes is None or inputs.transitions is None:
            return self._with_copula(VasicekPds(pd, correlation))
        state, classes = inputs.state[self._bands.example], inputs.outcomes.classes
        part = inputs.span.months / (12 * inputs.horizon / inputs.per_year)
        or_worse = _or_worse(pd, part, inputs.transitions[state, :-1])
        pds = self._with_copula(VasicekPds(or_worse, correlation))
        return OutcomePds(pds, classes - state, np.array(inputs.outcomes.edges), classes)

    def mean_correlation(self, average: Average) -> NDArray:
        """The mean of those simulated."""
        kinds, pd = self.kinds, self.inputs.by_obligor.pd
        if (classes := kinds.basel_class) is not None:
            return average(lambda loans: in_pieces(basel_correlation, pd[loans], classes[kinds.kind[loans]]))
        correlation = kinds.correlation
        assert correlation is not None
        return average(lambda loans: correlation[kinds.kind[loans]])

    @property
    def warnings(self) -> tuple[CodedWarning, ...]:
        """About rounded loadings, and sectors that do not move with a fitted cycle."""
        inputs, found = self.inputs, self.kinds.warnings
        if inputs.cycle is None or inputs.sectors is None or inputs.book.sector is None:
            return found
        if against := [
            repr(inputs.book.sector.names[at]) for at in np.flatnonzero(inputs.sectors.matrix[:, 0] <= 0)
        ]:
            text = (
                f"The sector {listing(against)} has no positive correlation with the sum of the sectors, "
                "which stands for the credit cycle. A bad year or a stress does not raise its defaults. "
                "Check the sectors' correlations."
            )
            return (*found, CodedWarning("sector_against_cycle", text, headline=True))
        return found

    @cached_property
    def kinds(self) -> Kinds:
        """The loans, by their obligors' correlations and sectors."""
        inputs = self.inputs
        by_sector = inputs.sectors is not None and not inputs.is_even
        return obligor_kinds(
            inputs.book, inputs.exposures, inputs.by_obligor.pd, inputs.asset_correlation, by_sector
        )

    @property
    def sector(self) -> Labels | None:
        """[loan] Its obligor's sector."""
        sector, rows = self.inputs.book.sector, self.inputs.exposures.rows
        return sector and Labels(sector.codes[rows][self.kinds.largest], sector.names)

    def _with_copula(self, pds: VasicekPds) -> Pds:
        inputs, weights = self.inputs, self.kinds.weights
        is_one_factor = inputs.sectors is None or np.all(inputs.sectors.matrix[:, 0] > 0)
        if is_one_factor and not inputs.copula.normals and inputs.book.sector_weights is None:
            return pds
        loading = np.ones((1, 1))
        if inputs.sectors is not None and weights is not None:
            loading = inputs.sectors.weighted(weights)[self._band_kind]
        threshold = thresholds(inside(pds.pd), inputs.degrees)
        pds = replace(pds, threshold=threshold, loading=loading, degrees=inputs.degrees)
        if inputs.is_even and inputs.sectors and (sector := self.sector):
            return EvenlySpread(pds, inputs.sectors.matrix[renumber(sector.codes)[0]])
        return pds

    @cached_property
    def _band_kind(self) -> NDArray:
        return self.kinds.kind[self._bands.example]

    @cached_property
    def _examples(self) -> ThroughTheCyclePds:
        """One loan of each band."""
        return self.inputs.by_obligor.of(self._bands.example)

    @cached_property
    def _bands(self) -> PdBands:
        inputs, pds = self.inputs, self.inputs.by_obligor
        kind, width = self.kinds.kind, 1.0
        if self.kinds.correlation is not None:
            # A high correlation makes the conditional PD steep in the logit, so the bands must be narrow.
            width = min(1.0, 1.15 * np.sqrt(1 - self.kinds.correlation.max()))
        if inputs.moves is not None or inputs.curves is not None:
            kind = joint_codes(pds.cell, kind)
        if inputs.outcomes is not None:
            kind = joint_codes(inputs.state, kind)
        if inputs.copula.residuals or inputs.outcomes or inputs.asset_correlation == "book":
            kind, _ = with_few_nodes(kind, pds.pd)
        bands = inputs.bands(kind.astype(np.intp), width)
        if self.kinds.weights is None or not inputs.copula.residuals:
            return bands
        return replace(bands, group=self.kinds.weights.argmax(axis=1)[self.kinds.kind[bands.example]])


class EmptyFamily(VasicekFamily):
    """An asset correlation, but no performing loan: one segment with nobody in it."""

    @cached_property
    def segments(self) -> Segments:
        """That segment."""
        nobody, slots = np.zeros(0, np.int16), self.inputs.slots.slots
        ends = np.arange(slots + 1) if self.inputs.is_timed else np.array([slots])
        return PdBands(nobody, nobody, nobody, nobody, nobody, np.zeros((1, 1)), ends)

    @property
    def warnings(self) -> tuple[CodedWarning, ...]:
        """None."""
        return ()

    @cached_property
    def kinds(self) -> Kinds:
        """None."""
        return Kinds(np.zeros(0, np.intp), EVERY, np.zeros(0), None, None, ())

    def own_parameters(self) -> dict[str, NDArray]:
        """None."""
        return {}

    def calibrate(self, parameters: LossParameters) -> Pds:
        """A PD of 0."""
        return VasicekPds(
            np.zeros((1, max(self.inputs.whole_years, self.inputs.slots.slots), 1, 1)), np.zeros((1, 1))
        )

    def raised(self, parameters: LossParameters) -> RaisedPds:
        """Nothing changes."""
        return RaisedPds(self.calibrate(parameters), np.zeros(1), np.ones(1))


@jax.jit
def _or_worse(pd: Array, part: float, rows: Array) -> Array:
    """[1, 1 + class, band, node] The chance of a default, and of each class or worse, from the worst.

    Args:
        pd: As `VasicekPds` has it. The horizon is this `part` of the last period's time.
        part: That share.
        rows: [band, class] The matrix's chances of each class, from the best. They share what the PD leaves.
    """
    default, from_worst = part * pd[0, -1], jnp.cumsum(rows[:, ::-1], axis=1).T
    better = 1 - from_worst / jnp.where(from_worst[-1] > 0, from_worst[-1], 1)
    return jnp.vstack([default[None], 1 - (1 - default) * better.at[-1].set(0)[..., None]])[None]


def choose_family(inputs: PdInputs) -> PdFamily:
    """The simplest family that can hold this book."""
    if inputs.asset_correlation is not None:
        return VasicekFamily(inputs) if len(inputs.exposures) else EmptyFamily(inputs)
    if inputs.book.loan_age is not None and len(inputs.exposures):
        return HazardFamily(inputs)
    matures = np.any(inputs.exposures.slots < inputs.span.slots)
    if inputs.is_timed or matures or inputs.by_facility.own.any():
        return LogisticFamily(inputs)
    return RatedFamily(inputs)
