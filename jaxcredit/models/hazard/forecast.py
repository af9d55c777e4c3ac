"""Looking ahead for single loans: their covariates stay as they are, and they grow older."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.calibration import through_four
from jaxcredit.kernels.hazard import cumulative_pds
from jaxcredit.kernels.scenarios import Cycle, factor_paths
from jaxcredit.models.frailty.columns import cells_ahead
from jaxcredit.models.frailty.forecast import cycle_from, stratified
from jaxcredit.models.frailty.state import CycleInputs, Data, Parameters
from jaxcredit.models.hazard.design import Terms
from jaxcredit.tables.loan_records import ages_today
from jaxcredit.tables.loan_spells import chunks
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.reading.table import Table

_SPACING = 0.25  # of the intercepts at which PDs are worked out
_EXTREMES = (-40.0, 15.0)  # of a loan's intercept
_BLOCKS, _STEADY_PATHS, _HALVINGS = 2, 512, 24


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
        """[loan, period] The cumulative PDs of some of the loans."""
        logits = self.logits_at(intercept, age)
        return -np.expm1(-np.log1p(np.exp(logits)) * np.arange(1, logits.shape[1] + 1))

    def logits_at(self, intercept: NDArray, age: NDArray, period: NDArray | slice = slice(None)) -> NDArray:
        """Their `logits` by a cubic through four nodes: in every period, or in one for each loan."""
        place = (intercept - self.lowest) / _SPACING
        node, row = place.astype(np.intp), np.searchsorted(self.ages, age)
        nodes = [self.logits[row, node + step, period].T for step in (-1, 0, 1, 2)]
        return through_four(nodes, place - node).T

    def steady(self) -> "Curves":
        """With the logit of the one rate that gives the same mean survival up to each period."""
        periods = np.arange(1, self.logits.shape[2] + 1)
        hazard = np.log1p(np.exp(self.logits))
        total = np.cumsum(np.exp(-hazard * periods), axis=2)
        low, high = (
            np.log(np.minimum.accumulate(hazard, axis=2)),
            np.log(np.maximum.accumulate(hazard, axis=2)),
        )
        for _ in range(_HALVINGS):
            rate = np.exp((low + high) / 2)
            is_too_low = -np.expm1(-rate * periods) > total * np.expm1(rate)
            low, high = (
                np.where(is_too_low, (low + high) / 2, low),
                np.where(is_too_low, high, (low + high) / 2),
            )
        return replace(self, logits=np.log(np.expm1(np.exp((low + high) / 2))))


def steady_rates(fitted: CycleInputs, loans: LoanHazards, periods: NDArray[np.integer]) -> NDArray:
    """[loan] The one rate a period at which it would last as long over its `periods`, from today's cycle."""
    cycle = cycle_from(fitted.data, fitted.fitted)
    shifts = logit_shifts(fitted.data, fitted.fitted.parameters, cycle, int(periods.max()))
    # Paths at even ranks stand for all, since the grid has many periods.
    step = -(-shifts.shape[1] // _STEADY_PATHS)
    curves = Curves.of(loans, shifts[:, np.argsort(shifts.sum(axis=0))[step // 2 :: step]]).steady()
    runs = chunks(len(periods))
    return expit(
        np.concatenate(
            [curves.logits_at(loans.intercept[run], loans.age[run], periods[run] - 1) for run in runs]
        )
    )


def from_design(terms: Terms, coefficients: NDArray, design: NDArray, age: NDArray) -> LoanHazards:
    """What standardised coefficients make of loans whose [term, loan] design and ages have been read."""
    intercept = np.zeros(design.shape[1])
    for coefficient, values in zip(coefficients[terms.of_loan], design, strict=True):
        intercept += coefficient * values
    return _hazards(terms, coefficients, intercept, age)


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
    age = ages_today(table, timeline, baseline.step) if baseline else np.zeros(len(table), np.int16)
    return [_hazards(terms, *own, age) for own in zip(coefficients, intercepts, strict=True)]


def _hazards(terms: Terms, coefficients: NDArray, intercept: NDArray, age: NDArray) -> LoanHazards:
    baseline = coefficients[terms.of_age] @ terms.baseline.basis if terms.baseline else np.zeros(1)
    return LoanHazards(intercept.clip(*_EXTREMES), age.clip(0, len(baseline) - 1).astype(np.int16), baseline)


def logit_shifts(data: Data, parameters: Parameters, cycle: Cycle, periods: int) -> NDArray:
    """[period, scenario] What the factors and drivers add to every logit, in equally likely scenarios."""
    loading = np.asarray(cells_ahead(data, parameters).loading[0])
    if not loading.any():
        return np.zeros((periods, 1))
    blocks = zip(*stratified(cycle, periods, _BLOCKS), strict=True)
    return np.hstack([np.asarray(_paths(cycle, draw, shocks)) @ loading for draw, shocks in blocks])


_paths = jax.jit(factor_paths)
