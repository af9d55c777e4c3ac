import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from jaxcredit.kernels import markov, scenarios

pytestmark = pytest.mark.usefixtures("x64")

MATRIX = np.array([[0.8, 0.15, 0.05], [0.2, 0.4, 0.4], [0, 0.1, 0.9]])
SHARES = np.array([0.5, 0.3, 0.2])


def test_the_covariance_and_the_paths_are_those_of_loans_that_move_independently():
    random, loans, size = np.random.default_rng(0), 1000, 100_000
    moved = random.multinomial((loans * SHARES).astype(int), MATRIX, (size, 3)).sum(axis=1) / loans
    shocks = random.normal(0, loans**-0.5, (size, 1, 3, 3))
    paths = jax.vmap(lambda shock: markov.share_path(SHARES, MATRIX, shock, True))(shocks)[:, 0]
    expected = markov.share_covariance(SHARES, MATRIX) / loans
    for sample in (moved, paths):
        assert_allclose(np.cov(sample.T), expected, atol=4 * np.sqrt(2 / size) * expected.max())


def test_weighted_sums_equal_generalised_least_squares_without_the_last_class():
    random = np.random.default_rng(0)
    before, after = random.dirichlet(np.ones(3), (2, 6))
    moves = random.normal(size=(4, 3, 3))
    pattern = markov.Pattern(MATRIX, moves - moves.mean(axis=2, keepdims=True))
    found = markov.share_regression(
        *np.pad([before, after], [(0, 0), (0, 3), (0, 0)]), pattern, np.zeros(4), True
    )
    total = np.zeros((5, 5))
    for old, new in zip(before, after, strict=True):
        covariance = sum(
            share * (np.diag(row) - np.outer(row, row)) for share, row in zip(old, MATRIX, strict=True)
        )
        columns = np.vstack([old @ pattern.moves, new - old @ MATRIX])[:, :2]
        total += columns @ np.linalg.inv(covariance[:2, :2]) @ columns.T
    for ours, theirs in zip(found[1:], (total[:4, :4], total[4, :4], total[4, 4], 12), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10)


def test_absorption_times_equal_the_fundamental_matrix_or_are_infinite():
    ends = np.array([False, False, True])
    expected = np.linalg.solve(np.eye(2) - MATRIX[:2, :2], np.ones(2))
    assert_allclose(markov.absorption_times(MATRIX, ends), [*expected, 0], rtol=1e-12)
    trap = np.array([[0.5, 0.25, 0.25], [0, 1, 0], [0, 0, 1]])
    assert_allclose(markov.absorption_times(trap, ends), [np.inf, np.inf, 0])


def test_migrating_pds_equal_the_sum_over_every_path_of_ratings():
    random = np.random.default_rng(0)
    cells, paths = (
        scenarios.Cells(random.normal(-2, 1, 6), random.normal(size=(6, 2))),
        random.normal(size=(4, 5, 2)),
    )
    survival = 1 - expit(cells.intercept + paths @ cells.loading.T).reshape(4, 5, 2, 3)
    exact = np.ones((4, 5, 2, 3))
    for length in range(1, 5):
        for ratings in itertools.product(range(3), repeat=length):
            chance = np.prod([MATRIX[pair] for pair in itertools.pairwise(ratings)])
            exact[length - 1, :, :, ratings[0]] -= chance * survival[range(length), :, :, ratings].prod(
                axis=0
            )
    assert_allclose(scenarios.migrating_pd(cells, paths, MATRIX), exact[-1].reshape(5, 6), rtol=1e-12)
    assert_allclose(
        scenarios.migrating_term_structure(cells, paths, MATRIX), exact.mean(axis=1).reshape(4, 6), rtol=1e-12
    )
