"""Shares as a regression: its coefficients, its padded data, and its weights."""

from functools import partial

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.markov import Pattern, pattern_walls, share_regression
from jaxcredit.kernels.regression import Regression, constrained_least_squares, posterior_centre
from jaxcredit.models.migration.estimate import staying
from jaxcredit.models.migration.problem import MigrationProblem
from jaxcredit.tables.shares import Shares

ROUNDS = 40
_SETTLED = 1e-3


def move_pattern(estimated: NDArray, base: NDArray) -> Pattern:
    """A coefficient for each `estimated` entry, which takes from the one that is 1 in its row of `base`."""
    left, reached = np.nonzero(estimated & (base == 0))
    identity = np.eye(len(base))
    return Pattern(base, identity[left][:, :, None] * (identity[reached] - base[left])[:, None])


def entries_of(pattern: Pattern) -> tuple[NDArray, NDArray]:
    """Each coefficient's row and column."""
    _, left, reached = np.nonzero(pattern.moves > 0)
    return left, reached


def matrices(pattern: Pattern, coefficients: NDArray) -> NDArray:
    """The matrices at these coefficients, which lie along the last axis."""
    return pattern.base + np.tensordot(coefficients, pattern.moves, 1)


def padded_moves(shares: Shares, fewest: int) -> tuple[NDArray, NDArray]:
    """The shares before and after each move, in at least `fewest` rows."""
    rows = padded_size(len(shares.moves), fewest)
    return pad_rows(shares.values[shares.moves - 1], rows), pad_rows(shares.values[shares.moves], rows)


def noisy_regression(
    before: Array, after: Array, pattern: Pattern, centre: Array, multinomial: bool
) -> Regression:
    """`share_regression`, for shares that may never change at all, which would send the variance to 0."""
    regression = share_regression(before, after, pattern, centre, multinomial)
    return regression._replace(squares=regression.squares + 1e-20 * regression.count)


def centred_regression(problem: MigrationProblem, shares: Shares) -> tuple[Pattern, Regression]:
    """The regression about the centre of its posterior under a uniform prior, with the weights there.

    The weights cannot come from least squares: its zeros would claim that some errors are exactly 0.
    """
    pattern = move_pattern(problem.estimated, staying(problem.allowed))
    centre = 1 / problem.estimated.sum(axis=1)[entries_of(pattern)[0]]
    before, after = padded_moves(shares, 128)
    for _ in range(ROUNDS):
        regression, moved = jax.device_get(
            _round(before, after, pattern, centre, problem.model.noise == "multinomial")
        )
        if np.all(np.abs(moved - centre) <= _SETTLED * centre + 1e-12):
            break
        centre = moved
    return pattern, regression


@quick_jit
def best_fit(regression: Regression, pattern: Pattern) -> tuple:
    """The `QpSolution` of least squares among valid matrices."""
    return constrained_least_squares(regression, pattern_walls(pattern))


@partial(quick_jit, static_argnames="multinomial")
def _round(before: Array, after: Array, pattern: Pattern, centre: Array, multinomial: bool) -> tuple:
    regression = noisy_regression(before, after, pattern, centre, multinomial)
    return regression, posterior_centre(regression, pattern_walls(pattern), centre)
