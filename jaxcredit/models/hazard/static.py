"""The static logit by Newton's method, with a weak prior for any term that has no finite estimate."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from jaxcredit.models.hazard.passes import Rows, Totals
from jaxcredit.tables.history import History

PRIOR_SD = 2.5
"""Of a separating term's effect on the logit, for a large change of it (Gelman and others, 2008)."""

_SAMPLED_ROWS, _MANY_ROWS = 2**19, 2**21
# A last step, in logits. It leaves an error of about its square.
_EXACT_STEP, _LARGE_STEP, _SAMPLED_STEP = 1e-7, 1e-3, 0.03
_LONGEST_STEP = 5.0
_NO_GAIN, _RUNAWAY_STEP = 1e-6, 0.05
_FLAT = 1e-11
_MAX_STEPS = 100


class StaticFit(NamedTuple):
    """The static logit's maximum.

    Attributes:
        coefficients: [term] Of the standardised terms.
        covariance: [term, term] The inverse of the information, with the prior's.
        loglik: Without the prior.
        precision: [term] That of each one's prior, or 0 where it needs none.
        expected: [period] The fitted number of events.
        converged: Whether the search ended at the maximum.
    """

    coefficients: NDArray
    covariance: NDArray
    loglik: float
    precision: NDArray
    expected: NDArray
    converged: bool


def fit_static(rows: Rows, history: History) -> StaticFit:
    """Maximise the likelihood of these rows, whose counts by period are the `history`.

    With many rows, a weighted sample gives the start and the information for a first step. Two passes over
    all of them then usually do, and only the second sums the information.
    """
    units = rows.design.units
    weak = np.append(0, (units[1:] / PRIOR_SD) ** 2)
    start = np.zeros(len(units))
    start[0] = logit(history.defaults.sum() / history.at_risk.sum())
    precision = weak * _without_events(rows)
    size = rows.design.spells.size
    if size < _SAMPLED_ROWS:
        return _newton(rows.totals, start, precision, weak, units, _EXACT_STEP)
    rough = _newton(partial(rows.totals_of, rows.sample()), start, precision, weak, units, _SAMPLED_STEP)
    score = rows.totals(rough.coefficients, information=False).score - precision * rough.coefficients
    start = rough.coefficients + _shortened(rough.covariance @ score, units, 0.5)
    return _newton(
        rows.totals, start, precision, weak, units, _LARGE_STEP if size > _MANY_ROWS else _EXACT_STEP
    )


def _without_events(rows: Rows) -> NDArray[np.bool_]:
    """[term] The categories in which nothing happened. To find them by Newton steps takes many passes."""
    design, encoding = rows.design, rows.design.terms.encoding
    ended = np.flatnonzero(design.spells.outcome == rows.outcome)
    empty = set()
    for covariate in encoding.covariates:
        if covariate.levels:
            events = np.bincount(
                design.covariates.columns[covariate.name][ended], minlength=len(covariate.levels)
            )
            empty |= {name for name, count in zip(covariate.factors, events, strict=True) if not count}
    return np.array([name in empty for name in design.terms.names])


def _newton(
    totals_at: Callable[[NDArray], Totals],
    start: NDArray,
    precision: NDArray,
    weak: NDArray,
    units: NDArray,
    tolerance: float,
) -> StaticFit:
    """Under separation the steps stay long while the gain vanishes. The term that moves most gets a prior."""
    position, totals = start, totals_at(start)
    for _ in range(_MAX_STEPS):
        slope = totals.score - precision * position
        covariance, is_flat = _inverse(totals.information + np.diag(precision))
        step = covariance @ slope
        moves = np.abs(step) * units
        runs_away = slope @ step < _NO_GAIN and moves.max() > _RUNAWAY_STEP
        open_moves = np.where(precision < weak, is_flat if is_flat.any() else moves * runs_away, 0)
        if open_moves.any():
            precision = np.where(open_moves >= 0.9 * open_moves.max(), weak, precision)
            position, totals = start, totals_at(start)
            continue
        if moves.max() < tolerance or slope @ step < 1e-16:
            loglik = totals.loglik + step @ (totals.score - totals.information @ step / 2)
            return StaticFit(position + step, covariance, float(loglik), precision, totals.expected, True)
        # A step may double the way gone, since a separating number or one with an outlier has far to go.
        longest = np.max(np.abs(position - start) * units, initial=_LONGEST_STEP)
        position, totals = _uphill(totals_at, position, totals, _shortened(step, units, longest), precision)
    return StaticFit(position, covariance, float(totals.loglik), precision, totals.expected, False)


def _shortened(step: NDArray, units: NDArray, longest: float) -> NDArray:
    return step / max(1, np.max(np.abs(step) * units) / longest)


def _uphill(
    totals_at: Callable[[NDArray], Totals],
    position: NDArray,
    totals: Totals,
    step: NDArray,
    precision: NDArray,
) -> tuple[NDArray, Totals]:
    """The longest of 1, 1/2, 1/4, … of a step that loses no more than rounding can."""
    floor = totals.loglik * (1 + 1e-12) - precision @ position**2 / 2
    for halvings in range(30):
        trial = position + step / 2**halvings
        found = totals_at(trial)
        if found.loglik - precision @ trial**2 / 2 >= floor:
            return trial, found
    return position, totals


def _inverse(information: NDArray) -> tuple[NDArray, NDArray[np.bool_]]:
    """The inverse, and which terms lie along a direction about which there is no information at all."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-100))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    is_flat = np.linalg.norm(vectors[:, values < _FLAT], axis=1) > 0.1
    return (vectors / np.maximum(values, _FLAT)) @ vectors.T / np.outer(scale, scale), is_flat
