"""Matrices from aggregate shares, by least squares with and without the constraints."""

import jax
import numpy as np
from scipy.special import stdtrit

from jaxcredit.models.migration.design import best_fit, centred_regression, matrices
from jaxcredit.models.migration.estimate import ENDS, Found, valid
from jaxcredit.models.migration.problem import MigrationProblem
from jaxcredit.tables.shares import Shares
from jaxcredit.warning import CodedWarning


def icls(problem: MigrationProblem, shares: Shares) -> Found:
    """Least squares among valid matrices, under inequality constraints. It has no intervals."""
    pattern, regression = centred_regression(problem, shares)
    found = jax.device_get(best_fit(regression, pattern))
    matrix = matrices(pattern, found.x)
    matrix = valid(np.where(matrix < 1e-10, 0, matrix))
    if found.converged:
        return Found(matrix=matrix)
    text = "The least-squares solver did not converge. Merge classes, or fix some moves at 0."
    warning = CodedWarning("migration_not_converged", text, headline=True)
    return Found(matrix=matrix, converged=False, warnings=(warning,))


def ols(problem: MigrationProblem, shares: Shares) -> Found:
    """Least squares with rows that sum to 1, and Student's intervals. Entries may leave [0, 1]."""
    pattern, regression = centred_regression(problem, shares)
    size = np.sqrt(np.diag(regression.gram))
    unit = 1 / np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(unit[:, None] * regression.gram * unit)
    kept = values > 1e-13 * values.max()
    root = unit[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    explained = regression.cross @ root
    matrix = matrices(pattern, regression.origin + root @ explained)
    interval, freedom = None, regression.count - len(unit)
    if kept.all() and freedom > 0:
        variance = max(regression.squares - explained @ explained, 0) / freedom
        se = np.sqrt(variance * np.sum(np.tensordot(root.T, pattern.moves, 1) ** 2, axis=0))
        interval = matrix + stdtrit(freedom, ENDS)[:, None, None] * se
    outside = np.sum((matrix < -1e-9) | (matrix > 1 + 1e-9))
    if not outside:
        return Found(matrix=matrix, interval=interval)
    text = (
        f"{outside} entries are outside [0, 1], so this is no migration matrix. Use the method 'bayes' or "
        "'icls'."
    )
    return Found(
        matrix=matrix, interval=interval, warnings=(CodedWarning("invalid_matrix", text, headline=True),)
    )
