import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

from jaxcredit.kernels.counts import (
    CountModel,
    Counts,
    find_mode,
    importance_loglik,
    laplace_filter,
    laplace_loglik,
)
from jaxcredit.kernels.kalman import collapse, unit_autoregressions
from jaxcredit.kernels.weights import effective_size, tail_index
from tests.oracles import GRID, assert_within_error, grid_filter, joint_posterior

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")

INTERCEPTS = np.array([-8, -6.3, -4.8, -3.1, -1.4])


@pytest.fixture
def sp_counts(shared):
    table = pd.read_csv(shared / "data/sp_defaults_by_rating.csv").pivot(index="year", columns="rating")
    return Counts(
        *(table[name][["A", "BBB", "BB", "B", "CCC"]].to_numpy(float) for name in ("defaults", "obligors"))
    )


def noise(pairs, periods, states, seed=0):
    return np.random.default_rng(seed).standard_normal((pairs, 2, periods, states))


def mixed_problem():
    """Two factors, with an empty period and missing macro values."""
    random = np.random.default_rng(0)
    trials = random.integers(5, 60, (6, 3)).astype(float)
    trials[2] = 0
    observed = random.normal(size=(6, 2))
    observed[0, 1] = observed[4] = np.nan
    gaussian = (observed, np.array([[0.8, 0], [-0.5, 0]]), np.array([0.3, 0.6]))
    loading = random.uniform(0.3, 0.9, (3, 2))
    model = CountModel(
        unit_autoregressions(np.array([0.6, -0.2])), np.array([-3.0, -2, -1]), loading, collapse(*gaussian)
    )
    return model, Counts(random.binomial(trials.astype(int), 0.15).astype(float), trials), gaussian


def test_one_factor_reference_values(sp_counts):
    """The Laplace value is KFAS 1.6.0's."""
    model = CountModel(unit_autoregressions(np.array([0.3])), INTERCEPTS, np.full((5, 1), 0.5))
    exact, _ = grid_filter(*sp_counts, INTERCEPTS, 0.5, 0.3)
    sampled = importance_loglik(model, sp_counts, noise(4000, 20, 1))
    assert_allclose(exact, -196.537396, atol=1e-6)
    assert_allclose(laplace_loglik(model, sp_counts).loglik, -196.565158, atol=1e-6, rtol=0)
    assert_within_error(sampled.loglik, exact, sampled.loglik_se, errors=3)
    assert sampled.loglik_se < 0.005


def test_mixed_series_reference_values(sp_counts, shared):
    """The Laplace value is KFAS 1.6.0's, and the exact one is from a grid."""
    macro = pd.read_csv(shared / "data/us_macro_monthly.csv", index_col="month")
    december = macro.loc[[f"{year}-12" for year in range(1980, 2001)]]
    changes = np.diff([december["unemployment_rate"], np.log(december["industrial_production"])]).T
    gaussian = collapse(
        stats.zscore(changes, ddof=1), np.array([[0.8, 0], [-0.85, 0]]), np.array([0.3, 0.25])
    )
    model = CountModel(
        unit_autoregressions(np.array([0.2, 0.3])), INTERCEPTS, np.tile([0.2, 0.45], (5, 1)), gaussian
    )
    sampled = importance_loglik(model, sp_counts, noise(4000, 20, 2))
    assert_allclose(laplace_loglik(model, sp_counts).loglik, -238.078878, atol=1e-5, rtol=0)
    assert_within_error(sampled.loglik, -238.054731, sampled.loglik_se, errors=3)


def test_laplace_equals_a_dense_calculation():
    model, counts, gaussian = mixed_problem()
    gaussian_loglik, mean, cov = joint_posterior(model.dynamics, *gaussian)

    def log_joint(path):
        pd = jax.nn.sigmoid(model.intercept + path.reshape(6, 2) @ model.loading.T)
        return jax.scipy.stats.binom.logpmf(*counts, pd).sum() + jax.scipy.stats.multivariate_normal.logpdf(
            path, mean, cov
        )

    peak = optimize.root(jax.jit(jax.grad(log_joint)), mean, tol=1e-13).x
    volume = np.linalg.slogdet(-jax.hessian(log_joint)(peak) / (2 * np.pi))[1]
    ours = laplace_loglik(model, counts)
    assert_allclose(ours.mode.ravel(), peak, atol=1e-9)
    assert_allclose(ours.loglik, gaussian_loglik + log_joint(peak) - volume / 2, rtol=1e-10)


def test_weighted_paths_have_the_exact_last_law_and_an_honest_error():
    counts = Counts(np.array([[0.0], [3], [0], [1]]), np.full((4, 1), 20.0))
    model = CountModel(unit_autoregressions(np.array([0.7])), np.array([-3.0]), np.array([[1.2]]))
    exact, filtered = grid_filter(*counts, -3, 1.2, 0.7)
    runs = jax.vmap(lambda z: importance_loglik(model, counts, z))(
        noise(200 * 500, 4, 1).reshape(200, 500, 2, 4, 1)
    )
    means = jnp.sum(runs.weights * runs.paths[..., -1, 0], axis=(1, 2))
    assert_within_error(runs.loglik.mean(), exact, runs.loglik.std() / 200**0.5)
    assert_within_error(means.mean(), filtered @ GRID, means.std() / 200**0.5)
    assert_allclose(np.sqrt(np.mean(runs.loglik_se**2)), runs.loglik.std(), rtol=0.2)


@pytest.mark.parametrize("sampled", [False, True])
def test_derivatives_follow_the_moving_mode(sampled):
    model, counts, (observed, design, variance) = mixed_problem()

    def loglik(x, derivatives):
        gaussian = collapse(observed, design * x[3], variance)
        varied = CountModel(
            unit_autoregressions(x[:2]), model.intercept + x[4], model.loading * x[2], gaussian
        )
        if sampled:
            return importance_loglik(varied, counts, noise(20, 6, 2), derivatives).loglik
        return laplace_loglik(varied, counts, derivatives).loglik

    x, steps = np.array([0.6, -0.2, 1, 1, 0]), 1e-5 * np.eye(5)
    both = jax.jit(jax.value_and_grad(lambda x: loglik(x, 1)))
    slopes, bends = ([(both(x + h)[part] - both(x - h)[part]) / 2e-5 for h in steps] for part in (0, 1))
    assert_allclose(both(x)[1], slopes, rtol=1e-6, atol=1e-8)
    if not sampled:
        assert_allclose(jax.jit(jax.hessian(lambda x: loglik(x, 2)))(x), bends, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("intercept", "events"), [(-15, 9e5), (-30, 10), (10, 0), (0, 1e6)])
def test_the_mode_is_found_where_plain_newton_overshoots(intercept, events):
    counts = Counts(np.array([[events]], float), np.array([[1e6]]))
    model = CountModel(unit_autoregressions(np.zeros(1)), np.array([float(intercept)]), np.array([[2.0]]))
    mode, found = find_mode(model, counts)
    exact = optimize.brentq(lambda x: 2 * (events - 1e6 * expit(intercept + 2 * x)) - x, -50, 50)
    assert found
    assert_allclose(mode, [[exact]], rtol=1e-7)


def test_the_laplace_filter_is_near_the_exact_one(sp_counts):
    model = CountModel(unit_autoregressions(np.array([0.6])), INTERCEPTS, np.full((5, 1), 0.5))
    filtered = laplace_filter(model, sp_counts)
    for periods in (5, 11, 20):
        _, law = grid_filter(*(grid[:periods] for grid in sp_counts), INTERCEPTS, 0.5, 0.6)
        mean = law @ GRID
        sd = np.sqrt(law @ (GRID - mean) ** 2)
        assert_within_error(filtered.mean[periods - 1, 0], mean, sd, errors=0.15)
        assert_allclose(filtered.cov[periods - 1, 0, 0] ** 0.5, sd, rtol=0.03)
    assert_allclose(filtered.predicted_mean[1:], 0.6 * filtered.mean[:-1])


def test_failure_comes_back_as_nan():
    model, counts, _ = mixed_problem()
    broken = model._replace(intercept=np.array([np.nan, 0, 0]))
    assert not find_mode(broken, counts)[1]
    assert np.isnan(laplace_loglik(broken, counts).loglik)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_tail_index_recovers_a_pareto_shape(shape):
    weights = stats.genpareto.rvs(shape, size=100_000, random_state=0)
    assert_within_error(tail_index(weights), shape, (1 + shape) / 949**0.5)


def test_equal_weights_are_perfect():
    assert tail_index(np.ones(100)) == -np.inf
    assert_allclose([effective_size(np.ones(100)), effective_size(np.array([3.0, 1, 0]))], [100, 1.6])
