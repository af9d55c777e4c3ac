"""Regressions for the mean of a fraction: least squares, and Papke and Wooldridge's fractional logit.

Each is a few passes over the loans, once for a fit. So they are in NumPy, and nothing is compiled.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

_MOST_STEPS, _MOST_HALVINGS, _TOLERANCE = 25, 30, 1e-8


class MeanRegression(NamedTuple):
    """The coefficients, their sandwich covariance (HC0), and whether a finite optimum was reached."""

    coefficients: NDArray
    covariance: NDArray
    converged: bool


def least_squares(design: NDArray, response: NDArray) -> MeanRegression:
    """Fit a linear mean to a `design` of (term, case)."""
    inverse = _inverse_information(design, 1.0)
    coefficients = inverse @ (design @ response)
    return MeanRegression(coefficients, _sandwich(design, response - coefficients @ design, inverse), True)


def fractional_logit(design: NDArray, response: NDArray) -> MeanRegression:
    """Fit a logistic mean to a `design` of (term, case), by Newton's method on the quasi-likelihood."""

    def height(coefficients: NDArray) -> float:
        index = coefficients @ design
        return float(np.mean(response * index - np.logaddexp(0, index)))

    coefficients = np.zeros(len(design))
    for _ in range(_MOST_STEPS):
        mean = expit(coefficients @ design)
        inverse = _inverse_information(design, mean * (1 - mean))
        move = inverse @ (design @ (response - mean))
        if converged := bool(np.abs(move).max() < _TOLERANCE):
            break
        floor = height(coefficients) - 1e-14
        trials = (coefficients + move / 2**halvings for halvings in range(_MOST_HALVINGS))
        coefficients = next((trial for trial in trials if height(trial) >= floor), coefficients)
    return MeanRegression(coefficients, _sandwich(design, response - mean, inverse), converged)


def _inverse_information(design: NDArray, weights: NDArray | float) -> NDArray:
    """A term that does not vary among these cases leaves it singular."""
    return np.linalg.pinv(design * weights @ design.T, rcond=1e-13, hermitian=True)


def _sandwich(design: NDArray, residuals: NDArray, inverse: NDArray) -> NDArray:
    return inverse @ (design * residuals**2 @ design.T) @ inverse
