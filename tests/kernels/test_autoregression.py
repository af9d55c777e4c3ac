"""The drivers' VAR, against simulated truth and dense Gaussian conditioning."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

from jaxcredit.kernels import _autoregression as var

pytestmark = pytest.mark.usefixtures("x64")

COEFFICIENTS = np.array([[[1.2, -0.2], [0.3, 0.5]], [[-0.4, 0.1], [-0.2, 0.1]]])
SERIES, LAGS, HORIZON = np.array([0, 1, 1]), np.array([2, 0, 3]), 6


def simulated(periods, seed=0):
    values = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, -0.4], [-0.4, 0.8]], periods + 50)
    for at in range(2, len(values)):
        values[at] += COEFFICIENTS[0] @ values[at - 1] + COEFFICIENTS[1] @ values[at - 2]
    scale = values[50:].std(axis=0)
    return values[50:] / scale, scale


def companion(model):
    size = len(model.noise_cov)
    transition, noise_cov = np.eye(2 * size, k=-size), np.zeros((2 * size, 2 * size))
    transition[:size], noise_cov[:size, :size] = np.hstack(list(model.coefficients)), model.noise_cov
    return transition, solve_discrete_lyapunov(transition, noise_cov)


def test_it_recovers_the_coefficients_through_gaps():
    values, scale = simulated(20_000)
    values[np.random.default_rng(1).random(values.shape) < 0.05] = np.nan
    model = var.fit_autoregression(values)
    assert_allclose(model.coefficients, COEFFICIENTS * scale / scale[:, None], atol=0.03)


@pytest.mark.parametrize("seed", range(12))
def test_it_is_stationary_with_unit_variances_on_any_history(seed):
    random = np.random.default_rng(seed)
    periods = random.choice([3, 8, 200])
    trend = np.arange(periods) ** 2.0
    values = np.column_stack([trend, trend, random.normal(size=periods).cumsum()])
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    values[random.random(values.shape) < 0.3 * (seed % 3)] = np.nan
    transition, cov = companion(var.fit_autoregression(values))
    assert np.abs(np.linalg.eigvals(transition)).max() < 1
    assert_allclose(np.diag(cov), 1, rtol=1e-6)


def dense_terms(model, values, past):
    """The terms' mean and covariance after `past` periods, given every one of `values` that is not NaN."""
    transition, cov = companion(model)
    by_lag = [(np.linalg.matrix_power(transition, lag) @ cov)[:2, :2] for lag in range(len(values))]
    periods = range(len(values))
    joint = np.block([[by_lag[i - j] if i >= j else by_lag[j - i].T for j in periods] for i in periods])
    seen = np.flatnonzero(~np.isnan(values))
    gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[seen]).T
    wanted = (2 * (past + np.arange(HORIZON)[:, None] - LAGS) + SERIES).ravel()
    return (gain @ values.ravel()[seen])[wanted], (joint - gain @ joint[seen])[np.ix_(wanted, wanted)]


@pytest.mark.parametrize("silent", [0.0, 0.5, 0.9, None], ids=["whole", "half", "sparse", "no scenario"])
@pytest.mark.parametrize("start", ["known", "ragged", "stationary"])
def test_paths_equal_dense_conditioning(start, silent):
    model, random = var.fit_autoregression(simulated(80)[0]), np.random.default_rng(2)
    history, future = simulated(10, seed=1)[0], 2 * random.normal(size=(8, 2))
    history[-3:, 0] *= np.nan if start == "ragged" else 1
    history *= np.nan if start == "stationary" else 1
    future[random.random(future.shape) < (1 if silent is None else silent)] = np.nan
    future[4 if silent == 0 else 8 :] = np.nan  # One ends before the horizon, and the others after it.

    steps = var.stationary_steps(model, SERIES, LAGS)
    steps = steps if start == "stationary" else var.after_history(steps, history)
    steps = steps if silent is None else var.given_values(steps, future)
    shocks = np.eye(1 + 3 * HORIZON, 3 * HORIZON, k=-1).reshape(-1, HORIZON, 3).swapaxes(0, 1)
    paths = np.asarray(jax.jit(var.term_paths)(steps, shocks)).swapaxes(0, 1).reshape(-1, 3 * HORIZON)
    mean, cov = dense_terms(model, np.vstack([history, future]), len(history))
    assert_allclose(paths[0], mean, atol=1e-9)
    assert_allclose((paths[1:] - paths[0]).T @ (paths[1:] - paths[0]), cov, atol=1e-9)
    assert_allclose(var.mean_states(steps, HORIZON)[:, steps.places].ravel(), mean, atol=1e-9)
    first, root = var.next_terms(jax.device_get(steps))
    assert_allclose(root @ root.T, cov[:3, :3], atol=1e-9)
    assert_allclose(first, mean[:3], atol=1e-9)


def test_a_century_after_a_scenario_the_terms_have_their_long_run_distribution():
    stationary = var.stationary_steps(var.fit_autoregression(simulated(80)[0]), SERIES, LAGS)
    steps = var.given_values(stationary, np.full((8, 2), 3.0))
    shocks = np.random.default_rng(0).normal(size=(400, 4000, 3))
    before, last = np.asarray(jax.jit(var.term_paths)(steps, shocks))[-2:]
    expected = var.term_autocovariances(stationary, 2)
    assert_allclose([last.T @ last / 4000, last.T @ before / 4000], expected, atol=4 * np.sqrt(2 / 4000))
