"""A dense simulation of every obligor's asset value, with sector factors and a t copula."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tests.oracles import assert_within_error

SECTORS = ["oil", "banks", "retail"]
MATRIX = pd.DataFrame([[1, 0.1, 0.55], [0.1, 1, -0.2], [0.55, -0.2, 1]], SECTORS, SECTORS)


def asset_values(weights, correlation, degrees, scenarios, random, systematic=None):
    """[scenario, obligor] Its asset value, of which the lowest default.

    `weights` are [obligor, sector]. If the sum of the sectors is given, as a normal score, they follow it.
    """
    matrix = MATRIX.to_numpy()
    sectors = random.multivariate_normal(np.zeros(len(matrix)), matrix, scenarios)
    if systematic is not None:
        gap = systematic * np.sqrt(matrix.sum()) - sectors.sum(axis=1)
        sectors += np.outer(gap, matrix.sum(axis=1) / matrix.sum())
    factor = sectors @ weights.T / np.sqrt(np.einsum("ok,kl,ol->o", weights, matrix, weights))
    value = np.sqrt(1 - correlation) * random.normal(size=factor.shape) - np.sqrt(correlation) * factor
    return value if degrees is None else value / np.sqrt(random.chisquare(degrees, (scenarios, 1)) / degrees)


def thresholds(chances, degrees):
    return stats.norm.ppf(chances) if degrees is None else stats.t.ppf(chances, degrees)


class Dense(NamedTuple):
    """Each is a value and its error. `parts` are the contributions of the columns to ES."""

    expected: tuple
    var: tuple
    es: tuple
    parts: tuple


def dense_measures(batches, level):
    """From batches of [scenario, column] losses, whose rows sum to the book's."""

    def of(parts):
        losses = parts.sum(axis=1)
        worst = np.argsort(losses)[-round(len(losses) * (1 - level)) :]
        return [losses.mean(), losses[worst[0]], losses[worst].mean(), *parts[worst].mean(axis=0)]

    batches = list(batches)
    values = np.array(of(np.vstack(batches)))
    errors = np.std([of(each) for each in batches], axis=0, ddof=1) / np.sqrt(len(batches))
    return Dense(*zip(values[:3], errors[:3], strict=True), (values[3:], errors[3:]))


def assert_is_dense(loss, dense, parts):
    """`parts` is a table of the result's, in the order of the dense simulation's columns."""
    level = loss.levels[-1]
    for found, (wanted, se) in zip((loss.expected, loss.var(level), loss.es(level)), dense, strict=False):
        assert_within_error(found, wanted, np.hypot(found.se, se))
        assert np.hypot(found.se, se) < 0.02 * abs(dense.es[0])
    assert_within_error(parts["es"], dense.parts[0], np.hypot(parts["es_se"], dense.parts[1]))
