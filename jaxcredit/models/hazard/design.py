"""The terms of the hazard, and any block of their values: covariates, then age, then macro drivers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxcredit.models.hazard.baseline import AgeBaseline
from jaxcredit.tables.covariate_encoding import Encoding
from jaxcredit.tables.covariate_terms import Term
from jaxcredit.tables.drivers import Drivers
from jaxcredit.tables.loan_covariates import LoanCovariates
from jaxcredit.tables.loan_spells import LoanPeriods, Spells


@dataclass(frozen=True, eq=False)
class Terms:
    """What each coefficient multiplies. Coefficients are held for the standardised terms."""

    encoding: Encoding
    baseline: AgeBaseline | None
    drivers: Drivers | None

    @property
    def names(self) -> list[str]:
        """From the intercept on."""
        drivers = [f"{series}_lag{lag}" for series, lag in self.drivers.terms] if self.drivers else []
        return [*self.encoding.terms, *(self.baseline.terms if self.baseline else []), *drivers]

    @property
    def of_loan(self) -> slice:
        """The places of the intercept and the covariates' terms."""
        return slice(0, len(self.encoding.terms))

    @property
    def of_age(self) -> slice:
        """The places of the baseline's."""
        return slice(self.of_loan.stop, self.of_loan.stop + len(self.baseline.terms if self.baseline else []))

    @property
    def of_drivers(self) -> slice:
        """The places of the drivers'."""
        return slice(self.of_age.stop, len(self.names))

    def to_users_units(self) -> NDArray:
        """[term, term] The matrix that gives the coefficients of the covariates and series as they are."""
        matrix = np.eye(len(self.names))
        matrix[self.of_loan, self.of_loan] = self.encoding.in_users_units(np.eye(self.of_loan.stop)).T
        if self.drivers:
            matrix[self.of_drivers] /= self.drivers.scale[:, None]
            matrix[0] -= self.drivers.macro.centre[self.drivers.series] @ matrix[self.of_drivers]
        return matrix


@dataclass(frozen=True, eq=False)
class Design:
    """The terms' values in the rows of some loan records.

    Attributes:
        terms: What they are.
        covariates: The table's columns.
        spells: When each of its rows was at risk.
        periods: The number of periods on the timeline.
        units: [term] A large change of each: from 0 to 1 for a category, and else two deviations.
    """

    terms: Terms
    covariates: LoanCovariates
    spells: Spells
    periods: int
    units: NDArray

    def fill(self, rows: LoanPeriods, out: NDArray) -> None:
        """Write these rows' standardised terms after the intercept to `out`, with the terms first."""
        encoding, baseline, shape = self.terms.encoding, self.terms.baseline, out.shape[1:]
        for place, raw in enumerate(self.covariates.raw_terms(self._factors, rows.source)):
            # In place, since a temporary array would cost as much as the sums that follow.
            np.subtract(raw.reshape(shape), encoding.centre[place], out=out[place])
            out[place] *= 1 / encoding.spread[place]
            if encoding.overlap is not None:
                for lower in np.flatnonzero(encoding.overlap[place]):
                    out[place] -= encoding.overlap[place, lower] * out[lower]
        rest = out[len(self._factors) :]
        if baseline and rows.age is not None:
            age = rows.age.astype(np.intp).reshape(shape)
            for place, weights in enumerate(baseline.basis):
                rest[place] = weights.take(age, mode="clip")
        if self.terms.drivers:
            period = rows.period.astype(np.intp).reshape(shape)
            for place, series in enumerate(self._lagged, -len(self._lagged)):
                rest[place] = series[period]

    @cached_property
    def _factors(self) -> list[Term]:
        return self.terms.encoding.factors

    @cached_property
    def _lagged(self) -> NDArray:
        """[term, period] A period that lacks a value is not used."""
        assert self.terms.drivers is not None
        return np.nan_to_num(self.terms.drivers.lagged(self.periods)).T.copy()


def term_units(terms: Terms, sample: NDArray) -> NDArray:
    """`Design.units`, from a [term, row] sample of the covariates' standardised terms."""
    least, most = sample.min(axis=1, keepdims=True), sample.max(axis=1, keepdims=True)
    is_indicator = ((sample == least) | (sample == most)).all(axis=1) & (most > least).ravel()
    units = np.ones(len(terms.names))
    units[1 : terms.of_loan.stop] = np.where(is_indicator, (most - least).ravel(), 2)
    units[terms.of_drivers] = 2
    return units
