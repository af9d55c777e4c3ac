import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from scipy.stats import kstest, truncnorm

from jaxcredit.kernels.regression import (
    GPrior,
    constrained_least_squares,
    sample_regression,
    summarise_regression,
)
from jaxcredit.kernels.truncated_mvn import Walls, sample_truncated_mvn
from jaxcredit.kernels.truncated_normal import truncated_normal, truncated_normal_quantile

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)
quantile, draw = jax.jit(truncated_normal_quantile), jax.jit(truncated_normal)
TRIANGLE = Walls(np.array([[-1.0, 0], [0, -1], [1, 1]]), np.array([0.0, 0, 1]))


def assert_same_moments(chain, independent, weights=None):
    """Means, squares and products, each within four errors."""

    def features(x):
        return np.column_stack([x, *(x[:, [i]] * x[:, i:] for i in range(x.shape[1]))])

    ours, theirs = features(np.asarray(chain)), features(independent)
    variance = ours.var(axis=0) * (1 / effective_sample_size(ours[None]) + (weights is None) / len(theirs))
    assert np.all(np.abs(ours.mean(axis=0) - np.average(theirs, 0, weights)) < 4 * np.sqrt(variance))


@given(st.floats(-40, 40), st.sampled_from([1e-9, 1e-3, 0.3, 5, np.inf]), st.booleans())
def test_quantiles_equal_scipys(start, width, mirrored):
    lower, upper = np.sort(np.array([start, start + width]) * (-1 if mirrored else 1))
    chances = np.array([1e-4, 0.01, 0.3, 0.5, 0.9, 1 - 1e-4])
    assert_allclose(quantile(chances, lower, upper), truncnorm.ppf(chances, lower, upper), rtol=0, atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("start", [-40, -30, -9, -2, 0, 7, 8, 9, 29.9, 40])
def test_moments_equal_scipys_out_to_forty_deviations(start, dtype):
    size = 200_000
    for lower, upper in ((start, np.inf), (-np.inf, start), (start, start + 0.05)):
        x = np.asarray(draw(KEY, np.full(size, lower, dtype), dtype(upper)), float)
        mean, variance = truncnorm.stats(lower, upper)
        assert dtype(lower) <= x.min() and x.max() <= dtype(upper) and np.isfinite(x).all()
        assert abs(x.mean() - mean) < 4 * np.sqrt(variance / size)
        assert abs(x.var() - variance) < 4 * np.std((x - mean) ** 2) / np.sqrt(size)


def test_degenerate_bounds():
    found = quantile(np.full(4, 0.3), np.array([2.0, -50, 1, -np.inf]), np.array([2.0, -50, 0, np.inf]))
    assert_allclose(found, [2, -50, np.nan, truncnorm.ppf(0.3, -np.inf, np.inf)])


@pytest.mark.parametrize("seed", range(4))
def test_the_sampler_equals_rejection_with_more_walls_than_dimensions(seed):
    random = np.random.default_rng(seed)
    root, rows, mean = random.normal(size=(3, 3)), random.normal(size=(9, 3)), random.normal(size=3)
    rows[-1], rows[-2] = 2 * rows[0], 0
    walls = Walls(rows, rows @ (mean + root @ random.normal(size=3)) + 0.3 + random.random(9))
    proposals = mean + random.normal(size=(3_000_000, 3)) @ root.T
    kept = proposals[np.all(proposals @ rows.T <= walls.bound, axis=1)]
    chain = sample_truncated_mvn(KEY, mean, root @ root.T, walls, 20_000)
    assert len(kept) > 2000 and np.all(chain @ rows.T <= walls.bound + 1e-12)
    assert_same_moments(chain, kept)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_the_sampler_reaches_a_region_forty_deviations_out(unit):
    walls = Walls(-np.eye(2), unit * np.array([-40.0, np.inf]))
    chain = (
        sample_truncated_mvn(KEY, np.zeros(2), unit**2 * np.array([[1, 0.9], [0.9, 1]]), walls, 20_000) / unit
    )
    first = truncnorm.rvs(40, np.inf, size=200_000, random_state=0)
    second = np.random.default_rng(0).normal(0.9 * first, np.sqrt(0.19))
    assert_same_moments(chain - np.array([40, 36]), np.column_stack([first - 40, second - 36]))


def test_walls_that_leave_no_room_give_nan():
    walls = Walls(np.array([[1.0, 0], [-1, 0]]), np.array([0.0, -1]))
    assert np.isnan(sample_truncated_mvn(KEY, np.zeros(2), np.eye(2), walls, 20_000)).all()


@pytest.mark.parametrize("collinear", [False, True])
def test_the_regressions_posterior_equals_quadrature(collinear):
    random = np.random.default_rng(0)
    design = random.normal(size=(12, 2))[:, [0, 0] if collinear else [0, 1]]
    response = design @ [0.9, -0.1] + 0.3 * random.normal(size=12)
    grid = (np.mgrid[:600, :600].reshape(2, -1).T + np.array([1 / 3, 1 / 6])) / 600
    grid = grid[grid.sum(axis=1) < 1]
    squares = np.sum((response - grid @ design.T) ** 2, axis=1)
    sums = summarise_regression(design, response)
    chain, variances = sample_regression(KEY, sums, TRIANGLE, 20_000)
    assert_same_moments(chain, grid, squares**-6)
    error = variances.std() / np.sqrt(effective_sample_size(np.asarray(variances)[None]))
    assert abs(variances.mean() - np.average(squares / 10, weights=squares**-6)) < 4 * error
    best = constrained_least_squares(sums, TRIANGLE).x
    assert 0 <= squares.min() - np.sum((response - design @ best) ** 2) < 0.01

    centre = np.array([0.2, 0.5])
    chain = sample_regression(KEY, sums, TRIANGLE, 20_000, prior=GPrior(centre, np.array(3.0)))[0]
    assert_same_moments(
        chain, grid, squares**-6 * np.exp(-1.5 * np.sum(((grid - centre) @ design.T) ** 2, axis=1))
    )


@pytest.mark.study
def test_the_regressions_sampler_is_calibrated():
    """Truths drawn from the prior have uniform ranks. Their noise spans eight orders, for 1/σ²."""
    random, samples = np.random.default_rng(0), 1000
    design, truth = random.normal(size=(8, 2)), random.dirichlet(np.ones(3), samples)[:, :2]
    sd = 10 ** random.uniform(-5, 3, samples)
    responses = truth @ design.T + sd[:, None] * random.normal(size=(samples, 8))
    chains, variances = jax.vmap(
        lambda key, response: sample_regression(
            key, summarise_regression(design, response), TRIANGLE, 400, 20
        )
    )(jax.random.split(KEY, samples), responses)
    below = [
        *np.sum(chains[:, ::4] < truth[:, None], axis=1).T,
        np.sum(variances[:, ::4] < sd[:, None] ** 2, axis=1),
    ]
    for ranks in below:
        assert kstest((ranks + random.random(samples)) / 101, "uniform").pvalue > 0.001
