"""Choosing the hazard's terms, and the checks that they can be told apart and can be trusted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.models.discrimination import auc_of
from jaxcredit.models.frailty.state import Data
from jaxcredit.models.hazard.baseline import AgeBaseline
from jaxcredit.models.hazard.design import Design, Terms, term_units
from jaxcredit.models.hazard.settings import HazardSettings
from jaxcredit.tables.covariate_encoding import Covariate
from jaxcredit.tables.covariates import duplicates, warn_of_terms
from jaxcredit.tables.loan_covariates import is_age, read_covariates
from jaxcredit.tables.loan_records import LoanRecords
from jaxcredit.tables.loan_spells import DEFAULT, OUTCOMES, LoanPeriods, Spells, chunks
from jaxcredit.warning import CodedWarning

_BLOCK, _JUDGED = 2**15, 2**12  # rows
_FEWEST_EVENTS, _TELLING_AUC = 20, 0.98
_LOANS_FOR_A_VALUE = 5  # With fewer, any covariate would seem to follow the vintage.
_THREE_CLOCKS = "Age, vintage and calendar time are collinear, since age is the date less the vintage."


def build_design(records: LoanRecords, model: HazardSettings, data: Data) -> Design:
    """A product with a category that adds nothing, as for an empty cell, is dropped. Any other is refused."""
    entries = [entry for entry in model.covariates if not is_age(entry)]
    covariates, spells = read_covariates(records, entries, model.categorical), records.spells
    baseline = None
    if spells.age is not None:
        baseline = place_baseline(spells, spells.outcome == DEFAULT, model.age_knots, records.age_step)
        if baseline.youngest == baseline.oldest:
            raise InputError(f"{records.table.name}: the covariate 'age' is constant. Leave it out.")
    products = covariates.products
    while True:
        encoding, sample = covariates.encoding(products)
        terms = Terms(encoding, baseline, data.drivers)
        design = Design(terms, covariates, spells, records.timeline.size, term_units(terms, sample))
        dropped = _idle_products(design, data.history.is_observed, records)
        if not dropped:
            warn_of_terms(records.table, encoding, covariates.products)
            return design
        products = tuple(factors for factors in products if factors not in dropped)


def place_baseline(spells: Spells, defaulted: NDArray[np.bool_], knots: int, step: float) -> AgeBaseline:
    """Over the ages of these spells, with its knots among those of the ones that `defaulted`."""
    assert spells.age is not None
    ages = spells.last_age
    return AgeBaseline.placed(ages[defaulted], int(spells.age.min()), int(ages.max()), knots, step)


def design_before(design: Design, used: NDArray[np.bool_], knots: int) -> Design:
    """With the baseline that a fit to the first, `used` periods would have had."""
    if (baseline := design.terms.baseline) is None:
        return design
    spells, kept = design.spells.within(used)
    spells = spells.keep(kept)
    earlier = place_baseline(spells, spells.outcome == DEFAULT, knots, baseline.step)
    terms = replace(design.terms, baseline=earlier if earlier.youngest < earlier.oldest else None)
    own = [
        design.units[terms.of_loan],
        np.ones(len(terms.names))[terms.of_age],
        design.units[design.terms.of_drivers],
    ]
    return replace(design, terms=terms, units=np.concatenate(own))


def term_warnings(
    design: Design, records: LoanRecords, model: HazardSettings, outcomes: Sequence[int]
) -> Iterator[CodedWarning]:
    """Of a covariate that gives one of the outcomes away; and of age, vintage and calendar time together."""
    for outcome in outcomes:
        yield from _giveaways(design, outcome)
    vintages, calendars = _clocks(design, records.loans)
    calendars = [*map(repr, calendars), *["the frailty"] * (not model.static)]
    if vintages and calendars:
        text = (
            f"The model has age, vintage ({listing(map(repr, vintages))}) and calendar time "
            f"({listing(calendars)}). {_THREE_CLOCKS} So the data cannot say to which of them a trend "
            "belongs, and a forecast depends on that. Leave out the vintage, or check the fit out of time."
        )
        yield CodedWarning("age_vintage_calendar", text, headline=True)


def _idle_products(design: Design, used: NDArray[np.bool_], records: LoanRecords) -> list[tuple[str, ...]]:
    """Terms that differ in a sample differ in all rows, so those are read only if there is a doubt."""
    spells, encoding, names = design.spells, design.terms.encoding, design.terms.names[1:]
    if not list(duplicates(_correlations(design, [_some_rows(design)], used))):
        return []
    every = (spells.between(run.start, run.stop) for run in chunks(spells.size, _BLOCK))
    numeric = {covariate.name for covariate in encoding.covariates if not covariate.levels}
    dropped = []
    for place, others in duplicates(_correlations(design, every, used)):
        factors = encoding.factors[place] if place < len(encoding.factors) else ()
        if len(factors) > 1 and not set(factors) <= numeric:
            dropped.append(factors)
            continue
        subject = f"{records.table.name}: the term {names[place]!r}"
        if not len(others):
            raise InputError(f"{subject} is constant, or follows from its own columns. Leave it out.")
        clocks = f" {_THREE_CLOCKS}" if all(_clocks(design, records.loans)) else ""
        raise InputError(
            f"{subject} is collinear with {listing(repr(names[at]) for at in others)}: it is a linear "
            f"function of that, so their effects cannot be told apart.{clocks} Leave one out."
        )
    return dropped


def _some_rows(design: Design) -> LoanPeriods:
    """One row of each spell in the covariates' sample, so with every level and every extreme."""
    return design.spells.one_of_each(design.covariates.sample)


def _correlations(
    design: Design, blocks: Iterator[LoanPeriods] | list[LoanPeriods], used: NDArray
) -> NDArray:
    """Of the terms after the intercept. A constant one has a row of zeros."""
    moments = np.zeros((len(design.units),) * 2)
    for rows in blocks:
        values = np.ones((len(moments), len(rows.period)))
        design.fill(rows, values[1:])
        values *= used[rows.period]
        moments += values @ values.T
    moments /= max(moments[0, 0], 1)
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    varies = np.diag(covariance) > 1e-12 * np.maximum(np.diag(moments)[1:], 1e-6)
    scale = varies / np.sqrt(np.where(varies, np.diag(covariance), 1))
    return covariance * np.outer(scale, scale)


def _giveaways(design: Design, outcome: int) -> Iterator[CodedWarning]:
    """Judged on the table's own rows, in which a fact that is known only afterwards stands out."""
    ended, sample = np.flatnonzero(design.spells.outcome == outcome), design.covariates.sample
    ended, others = ended[:: len(ended) // _JUDGED + 1], sample[design.spells.outcome[sample] != outcome]
    others = others[:: len(others) // _JUDGED + 1]
    if min(len(ended), len(others)) < _FEWEST_EVENTS:
        return
    event = "default" if outcome == DEFAULT else "prepayment"
    for covariate in design.terms.encoding.covariates:
        column = design.covariates.columns[covariate.name]
        if evidence := _telling(covariate, column[ended], column[others], event):
            text = (
                f"The covariate {covariate.name!r} may give the outcome away: {evidence}. If it is known "
                f"only once a loan has {OUTCOMES[outcome].replace('default', 'defaulted')}, the PDs are "
                "worthless. Leave it out, or give its value at the start of each period."
            )
            yield CodedWarning("covariate_gives_outcome", text, headline=True)


def _telling(covariate: Covariate, ended: NDArray, others: NDArray, event: str) -> str | None:
    """What shows that a covariate all but gives the event, from its values with and without that."""
    others = np.sort(others)
    usual = others[len(others) // 2]
    if np.mean(others == usual) > 0.5 and not np.any(ended == usual):
        value = repr(covariate.levels[usual]) if covariate.levels else f"{usual:g}"
        return f"it is {value} in most rows, and in none with a {event}"
    score, is_event = np.concatenate([ended, others]), np.arange(len(ended) + len(others)) < len(ended)
    if covariate.levels:
        score = (np.bincount(score, is_event) / np.maximum(np.bincount(score), 1))[score]
    auc = auc_of(score, is_event, ~is_event)
    if max(auc, 1 - auc) > _TELLING_AUC:
        return f"alone, it tells {event}s from the other rows with an AUC of {max(auc, 1 - auc):.3f}"
    return None


def _clocks(design: Design, loans: int) -> tuple[list[str], list[str]]:
    """In a model with age: the covariates that follow from the vintage, and those that do from the date."""
    if design.terms.baseline is None or not design.covariates.columns:
        return [], []
    rows = _some_rows(design)
    assert rows.age is not None

    def following(clock: NDArray) -> list[str]:
        order = np.argsort(clock)
        is_same = np.diff(clock[order]) == 0
        if min(loans, len(order)) < _LOANS_FOR_A_VALUE * np.count_nonzero(~is_same):
            return []
        values = {name: column[rows.source][order] for name, column in design.covariates.columns.items()}
        return [name for name, own in values.items() if not np.any((own[1:] != own[:-1]) & is_same)]

    return following(rows.period - rows.age), following(rows.period)
