"""Matrices from the moves of single obligors: the cohort and the duration methods, or as given."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from jaxcredit.kernels._transition_counts import generator_of, jeffreys_interval, unseen_move_bound
from jaxcredit.models.migration.estimate import ENDS, Found, staying, valid
from jaxcredit.models.migration.problem import NEVER_LEFT, MigrationProblem
from jaxcredit.tables.moves import Moves
from jaxcredit.warning import CodedWarning

_DRAWS = 2000


def given(problem: MigrationProblem, moves: Moves, _random: np.random.Generator) -> Found:
    """The user's own matrix. A class without a row stays put."""
    has_row = moves.counts.any(axis=1, keepdims=True)
    return Found(matrix=valid(np.where(has_row, moves.counts, staying(problem.allowed))))


def cohort(problem: MigrationProblem, moves: Moves, random: np.random.Generator) -> Found:
    """The shares of each class's obligors, with Jeffreys' intervals. A prior matrix adds obligors to each."""
    counts = moves.counts
    if problem.prior_matrix is not None:
        counts = counts + problem.prior_strength * problem.prior_matrix
    totals = counts.sum(axis=1, keepdims=True)
    matrix = valid(np.where(totals > 0, counts, staying(problem.allowed)))
    flags = _never_left(problem, replace(moves, counts=counts))
    if np.any(moves.counts % 1):
        text = "The counts are not whole, so they are taken for amounts or shares. These give no intervals."
        warning = CodedWarning("counts_not_whole", text)
        return Found(matrix=matrix, flags=flags, warnings=(warning,))
    interval = jeffreys_interval(counts, ENDS)
    weights = random.standard_gamma(counts, (_DRAWS, *counts.shape))
    draws = valid(np.where(totals > 0, weights, matrix))
    return Found(matrix=matrix, interval=interval, draws=draws, noise_sd=_noise_sd(moves), flags=flags)


def duration(problem: MigrationProblem, moves: Moves, random: np.random.Generator) -> Found:
    """The exponential of the generator. Its rates are drawn from their gamma posteriors for the intervals."""
    generator = generator_of(moves.counts, moves.exposure)
    changes = random.standard_gamma(moves.counts, (_DRAWS, *moves.counts.shape))
    matrix, draws = valid(expm(generator)), valid(expm(generator_of(changes, moves.exposure)))
    lower, upper = np.quantile(draws, ENDS, axis=0)
    # A move never seen is drawn as impossible, which its interval must not claim.
    unseen, diagonal = unseen_move_bound(moves.exposure, ENDS[1]), np.eye(len(matrix), dtype=bool)
    upper = np.where(problem.estimated & ~diagonal, np.maximum(upper, unseen), upper)
    lower = np.where(problem.estimated & diagonal, np.minimum(lower, 1 - unseen), lower)
    return Found(
        matrix=matrix,
        interval=np.stack([np.minimum(lower, matrix), np.maximum(upper, matrix)]),
        draws=draws,
        noise_sd=_noise_sd(moves),
        generator=generator,
        flags=_never_left(problem, moves),
    )


def _never_left(problem: MigrationProblem, moves: Moves) -> dict[int, str]:
    left = (moves.counts * ~np.eye(len(moves.counts), dtype=bool)).any(axis=1)
    met = problem.seen | moves.counts.any(axis=0)
    return {int(row): NEVER_LEFT for row in np.flatnonzero(met & ~left & problem.has_choice)}


def _noise_sd(moves: Moves) -> NDArray:
    """That of the shares of those last seen, if they move independently."""
    return np.full(_DRAWS, max(moves.latest.sum(), 1) ** -0.5)
