"""Moves that come in waves: their correlation, each period's factor, and intervals that allow for both."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._wave_errors import (
    HIGHEST_CORRELATION,
    Correlation,
    Profile,
    correlation_of,
    dispersion,
    draw_matrices,
    factor_path,
    profile_correlation,
)
from jaxcredit.kernels._waves import SeenMoves, seen_moves
from jaxcredit.models.migration.estimate import ENDS, Found, Waves, valid
from jaxcredit.models.migration.problem import MigrationProblem
from jaxcredit.tables.moves import Moves
from jaxcredit.warning import CodedWarning

_OVERDISPERSED, _FEWEST_MOVES = 3.0, 20


def with_waves(problem: MigrationProblem, moves: Moves, found: Found, random: np.random.Generator) -> Found:
    """The cohort method's matrix, with the correlation of its moves, and intervals that are no narrower."""
    assert moves.by_period is not None and problem.order is not None
    assert found.interval is not None and found.draws is not None
    order, observed = np.array(problem.order), moves.observed_periods
    seen = seen_moves(moves.by_period[np.ix_(observed, order, order)])
    profile = profile_correlation(seen)
    correlation = correlation_of(profile, ENDS[1] - ENDS[0])
    path = np.full((2, len(observed)), np.nan)
    path[:, observed] = factor_path(profile.best)

    in_order, correlations = draw_matrices(seen, profile, len(found.draws), random)
    back = np.argsort(order)
    weights = in_order[:, back][:, :, back] * moves.counts.sum(axis=1, keepdims=True)
    if problem.prior_matrix is not None:
        weights += random.standard_gamma(problem.prior_strength * problem.prior_matrix, weights.shape)
    draws = valid(np.where(weights.any(axis=-1, keepdims=True), weights, found.matrix))
    lower, upper = np.quantile(draws, ENDS, axis=0)

    converged = profile.best.converged and correlation.value < HIGHEST_CORRELATION - 1e-3
    return replace(
        found,
        interval=np.stack([np.minimum(lower, found.interval[0]), np.maximum(upper, found.interval[1])]),
        draws=draws,
        converged=converged,
        warnings=(*found.warnings, *_doubts(seen, profile, correlation, converged)),
        waves=Waves(np.array(correlation), path, profile.persistence),
        correlations=correlations,
    )


def _doubts(
    seen: SeenMoves, profile: Profile, correlation: Correlation, converged: bool
) -> Iterator[CodedWarning]:
    if not converged:
        yield CodedWarning(
            "waves_not_converged",
            f"The likelihood of the waves has no peak at a correlation below {HIGHEST_CORRELATION}, as when "
            "nearly all obligors move at once. Leave out any period in which the scale of ratings changed, "
            "merge classes, or use longer periods.",
            headline=True,
        )
    elif correlation.lower == 0:
        yield CodedWarning(
            "waves_not_shown",
            "These moves do not show that they come in waves: the correlation may be anything from 0 to "
            f"{correlation.upper:.2g}.",
        )
    if profile.persistence:
        yield CodedWarning(
            "waves_persist",
            f"Bad periods follow one another: the factor's autocorrelation is about "
            f"{profile.persistence:.2f}. So the periods count for fewer, and the intervals were widened.",
        )
    if (excess := _usual_dispersion(seen, profile)) > _OVERDISPERSED:
        yield CodedWarning(
            "waves_unexplained",
            f"The counts of moves vary {excess:.3g} times as much as one factor and chance explain. The "
            "matrix's intervals were widened for that, but the correlation describes only the waves that "
            "move all classes the same way. Check the classes' order.",
        )


def _usual_dispersion(seen: SeenMoves, profile: Profile) -> float:
    """The median over the entries with enough moves to tell."""
    common: NDArray = dispersion(seen, profile.best)[seen.seen][seen.counts.sum(axis=0) >= _FEWEST_MOVES]
    return float(np.median(common[common > 0])) if common.any() else 1.0
