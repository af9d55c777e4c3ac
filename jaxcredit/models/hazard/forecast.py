"""Looking ahead for single loans: their covariates stay as they are, and they grow older."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.hazard import cumulative_pds
from jaxcredit.kernels.scenarios import Cycle, factor_paths
from jaxcredit.models.frailty.columns import cells_ahead
from jaxcredit.models.frailty.forecast import stratified
from jaxcredit.models.frailty.state import Data, Parameters
from jaxcredit.models.hazard.design import Terms
from jaxcredit.tables.loan_records import ages_today
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.reading.table import Table

_SPACING = 0.25  # of the intercepts at which PDs are worked out
_EXTREMES = (-40.0, 15.0)  # of a loan's intercept
_BLOCKS = 2


class LoanHazards(NamedTuple):
    """What a hazard makes of some loans.

    Attributes:
        intercept: [loan] The logit that its covariates give.
        age: [loan] Its age today, in periods, and at most the oldest that the baseline has.
        baseline: [age] What each age adds to the logit. The last holds for all later ones.
    """

    intercept: NDArray
    age: NDArray[np.integer]
    baseline: NDArray

    def ahead(self, ages: NDArray, periods: int) -> NDArray:
        """[age, period] The baseline in the periods to come, for loans of these ages."""
        return self.baseline.take(ages[:, None] + np.arange(1, periods + 1), mode="clip")


@dataclass(frozen=True, eq=False)
class Curves:
    """Cumulative PDs on a grid of ages and intercepts, from which any loan's are interpolated.

    Attributes:
        ages: The ages today, in order.
        lowest: The first intercept.
        logits: [age, node, period] The logit of the one PD a period that gives each cumulative PD. It is
            almost a straight line in the intercept.
    """

    ages: NDArray[np.integer]
    lowest: float
    logits: NDArray

    @classmethod
    def of(cls, loans: LoanHazards, shifts: NDArray) -> "Curves":
        """For these loans, averaged over [period, scenario] shifts of their logits."""
        ages, periods = np.flatnonzero(np.bincount(loans.age, minlength=1)), len(shifts)
        lowest = np.floor(loans.intercept.min(initial=_EXTREMES[1]) / _SPACING - 1) * _SPACING
        nodes = padded_size(int((loans.intercept.max(initial=lowest) - lowest) / _SPACING) + 3)
        baseline = pad_rows(loans.ahead(ages, periods), padded_size(len(ages), smallest=1))
        pds = np.asarray(cumulative_pds(lowest + _SPACING * np.arange(nodes), baseline, shifts))[: len(ages)]
        hazard = -np.log1p(-pds.clip(1e-300, 1 - 1e-15)).swapaxes(1, 2) / np.arange(1, periods + 1)
        return cls(ages, float(lowest), np.log(np.expm1(hazard)))

    def at(self, intercept: NDArray, age: NDArray) -> NDArray:
        """[loan, period] The cumulative PDs of some of the loans, by a cubic through four nodes."""
        place = (intercept - self.lowest) / _SPACING
        node, row = place.astype(np.intp), np.searchsorted(self.ages, age)
        share = (place - node)[:, None]
        before, below, above, after = (self.logits[row, node + step] for step in (-1, 0, 1, 2))
        bend = (2 - share) * (before - 2 * below + above) + (1 + share) * (below - 2 * above + after)
        logits = below + share * (above - below - (1 - share) * bend / 6)
        return -np.expm1(-np.log1p(np.exp(logits)) * np.arange(1, logits.shape[1] + 1))


def loan_hazards(
    terms: Terms, coefficients: list[NDArray], table: Table, timeline: Timeline
) -> list[LoanHazards]:
    """Read a table's covariates once, and give what each set of standardised `coefficients` makes of them."""
    encoding, baseline = terms.encoding, terms.baseline
    intercepts = [np.full(len(table), own[0]) for own in coefficients]
    for place, values in enumerate(encoding.standardised_terms(encoding.raw_terms(table))):
        if warning := encoding.extrapolation(place, values):
            table.warn(warning)
        for intercept, own in zip(intercepts, coefficients, strict=True):
            intercept += own[place + 1] * values
    age, basis = np.zeros(len(table), np.int16), np.zeros((0, 1))
    if baseline:
        age, basis = (
            ages_today(table, timeline, baseline.step).clip(0, baseline.oldest).astype(np.int16),
            baseline.basis,
        )
    return [
        LoanHazards(intercept.clip(*_EXTREMES), age, own[terms.of_age] @ basis)
        for intercept, own in zip(intercepts, coefficients, strict=True)
    ]


def logit_shifts(data: Data, parameters: Parameters, cycle: Cycle, periods: int) -> NDArray:
    """[period, scenario] What the factors and drivers add to every logit, in equally likely scenarios."""
    loading = np.asarray(cells_ahead(data, parameters).loading[0])
    if not loading.any():
        return np.zeros((periods, 1))
    blocks = zip(*stratified(cycle, periods, _BLOCKS), strict=True)
    return np.hstack([np.asarray(_paths(cycle, draw, shocks)) @ loading for draw, shocks in blocks])


_paths = jax.jit(factor_paths)
