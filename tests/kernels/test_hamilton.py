import itertools
from functools import partial

import jax
import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import chisquare, norm
from statsmodels.datasets import macrodata
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from jaxcredit.kernels import switching
from jaxcredit.kernels.hamilton import hamilton_ffbs, hamilton_filter, hamilton_smoother

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")

PATHS = np.array(list(itertools.product(range(3), repeat=5)))


def random_chain(seed, zeros=False, spread=1):
    random = np.random.default_rng(seed)
    weights = random.random((4, 3)) * (random.random((4, 3)) < 0.5 if zeros else 1) + np.eye(3)[[0, 1, 2, 0]]
    logs = spread * random.normal(size=(5, 3))
    logs[2], logs[3, 1] = 0, -np.inf
    return weights[3] / weights[3].sum(), weights[:3] / weights[:3].sum(axis=1, keepdims=True), logs


def path_logs(initial, transition, logs):
    with np.errstate(divide="ignore"):
        moves = np.log(initial[PATHS[:, 0]]) + np.log(transition[PATHS[:, :-1], PATHS[:, 1:]]).sum(axis=1)
    return moves + logs[range(5), PATHS].sum(axis=1)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, 30, 1e5]))
def test_filter_and_smoother_equal_the_sum_over_every_path(seed, zeros, spread):
    chain = initial, transition, logs = random_chain(seed, zeros, spread)
    each, found, smoothed = path_logs(*chain), hamilton_filter(*chain), hamilton_smoother(*chain)
    chances, visits = np.exp(each - logsumexp(each)), np.eye(3)[PATHS]
    assert_allclose([found.loglik, smoothed.loglik], logsumexp(each), rtol=1e-12)
    assert_allclose(smoothed.smoothed, np.tensordot(chances, visits, 1), atol=1e-9)
    assert_allclose(
        smoothed.moves, np.einsum("p,pti,ptj->ij", chances, visits[:, :-1], visits[:, 1:]), atol=1e-9
    )
    early = path_logs(initial, transition, np.where(np.arange(5)[:, None] < 2, logs, 0))
    assert_allclose(found.filtered[1], np.exp(early - logsumexp(early)) @ visits[:, 1], atol=1e-9)
    slopes = jax.grad(lambda logs: hamilton_filter(initial, transition, logs).loglik)(logs)
    assert_allclose(slopes, smoothed.smoothed, atol=1e-9)


@pytest.mark.parametrize("zeros", [False, True])
def test_impossible_data_give_minus_infinity(zeros):
    initial, transition, logs = random_chain(0, zeros)
    logs[1] = -np.inf
    for found in (hamilton_filter(initial, transition, logs), hamilton_smoother(initial, transition, logs)):
        assert found.loglik == -np.inf and np.isfinite(found[1]).all()


@pytest.mark.parametrize("zeros", [False, True])
def test_sampled_paths_have_their_exact_probabilities(zeros):
    chain, size = random_chain(1, zeros), 200_000
    paths = jax.vmap(lambda key: hamilton_ffbs(key, *chain))(jax.random.split(jax.random.key(0), size))
    counts, each = np.bincount(paths @ 3 ** np.arange(4, -1, -1), minlength=len(PATHS)), path_logs(*chain)
    possible = each > -np.inf
    assert not counts[~possible].any()
    assert chisquare(counts[possible], size * np.exp(each - logsumexp(each))[possible]).pvalue > 0.001


def test_a_long_series_equals_hmmlearn():
    initial, transition, _ = random_chain(2)
    peer = GaussianHMM(3)
    peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = (
        initial,
        transition,
        [[-1], [0], [2]],
        [[1], [2], [1]],
    )
    peer.n_features, values = 1, np.random.default_rng(0).normal(0, 2, (10_000, 1))
    logs = norm.logpdf(values, [-1, 0, 2], np.sqrt([1, 2, 1]))
    assert_allclose(hamilton_filter(initial, transition, logs).loglik, peer.score(values), rtol=1e-12)
    assert_allclose(
        hamilton_smoother(initial, transition, logs).smoothed, peer.predict_proba(values), atol=1e-9
    )


@pytest.mark.parametrize(("regimes", "shared"), [(2, False), (2, True), (3, False)])
def test_switching_regression_on_us_interest_rates_equals_statsmodels(regimes, shared):
    rates = macrodata.load_pandas().data["realint"].to_numpy()[1:]
    design, response = np.column_stack([np.ones(len(rates) - 1), rates[:-1]]), rates[1:]
    fit = switching.fit_switching(
        switching.switching_start(design, response, regimes, shared), design, response
    )
    model, peer = (
        fit.model,
        MarkovRegression(response, regimes, exog=rates[:-1], switching_variance=not shared),
    )
    ours = np.concatenate([model.transition.T[:-1].ravel(), model.coefficients.T.ravel(), model.variances])
    same = peer.smooth(ours, cov_type="none")
    assert fit.converged
    assert_allclose(fit.loglik, same.llf, rtol=1e-10)
    assert_allclose(
        switching.switching_smoother(model, design, response).smoothed,
        same.smoothed_marginal_probabilities,
        atol=1e-8,
    )
    if regimes == 2:
        # There are two peaks, and statsmodels' own start leads to the lower.
        assert fit.loglik > peer.fit(cov_type="none").llf
        best = peer.fit(0.9 * ours, cov_type="none")
        assert_allclose(fit.loglik, best.llf, atol=1e-4)
        assert_allclose(np.sort(model.coefficients, axis=None), np.sort(best.params[2:6]), atol=2e-3)


def test_a_gap_in_an_autoregression_is_missing_in_the_design_too():
    rates = macrodata.load_pandas().data["realint"].to_numpy()[1:].copy()
    rates[50] = np.nan
    design, response = np.column_stack([np.ones(len(rates) - 1), rates[:-1]]), rates[1:]
    filled = np.nan_to_num(design), np.where(np.isnan(rates[:-1]), np.nan, response)
    found, expected = (
        switching.fit_switching(switching.switching_start(*data, 2), *data)
        for data in ((design, response), filled)
    )
    assert found.converged
    assert_allclose(found.model.coefficients, expected.model.coefficients, rtol=1e-10)


def test_forecasts_equal_simulation():
    model = switching.Switching(
        np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([[0.0, 1], [3, -1]]), np.array([1.0, 4])
    )
    random, design, size = np.random.default_rng(0), np.array([[1.0, 0.5], [1, -1], [1, 2]]), 400_000
    found, regime = (
        switching.switching_forecast(model, np.array([0.2, 0.8]), design),
        random.random(size) < 0.8,
    )
    for period, row in enumerate(design):
        regime = (random.random(size) < model.transition[regime * 1, 1]) * 1
        values = random.normal(model.coefficients[regime] @ row, np.sqrt(model.variances[regime]))
        squares = (values - values.mean()) ** 2
        for ours, sample in (
            (found.probabilities[period, 1], regime),
            (found.mean[period], values),
            (found.variance[period], squares),
        ):
            assert abs(ours - sample.mean()) < 4 * sample.std() / np.sqrt(size)


@pytest.mark.parametrize("spread", [1, 30, 1e5])
@pytest.mark.parametrize("zeros", [False, True])
def test_the_associative_scan_equals_the_sequential_one(zeros, spread):
    for seed in range(20):
        chain = random_chain(seed, zeros, spread)
        for kernel in (hamilton_filter, hamilton_smoother):
            for pair in zip(kernel(*chain, parallel=True), kernel(*chain), strict=True):
                assert_allclose(*pair, rtol=1e-12, atol=1e-9)


@pytest.mark.study
def test_the_associative_scan_gives_the_same_gradients_and_paths():
    @partial(jax.jit, static_argnums=2)
    def results(key, chain, parallel):
        def total(chain):
            both = hamilton_filter(*chain, parallel=parallel), hamilton_smoother(*chain, parallel=parallel)
            return sum(jax.numpy.sin(each).sum() for each in jax.tree.leaves(both))

        return *jax.grad(total)(chain), hamilton_ffbs(key, *chain, parallel=parallel)

    for seed in range(20):
        given = jax.random.key(seed), random_chain(seed, zeros=seed % 2)
        for pair in zip(results(*given, True), results(*given, False), strict=True):
            assert_allclose(*pair, rtol=1e-8, atol=1e-9, equal_nan=False)


def test_the_associative_scan_bears_impossible_data():
    initial, transition, logs = random_chain(0)
    logs[1] = -np.inf
    for pair in zip(
        *(hamilton_filter(initial, transition, logs, parallel=each) for each in (True, False)), strict=True
    ):
        assert_allclose(*pair)
    logs[1, 1] = 0
    stuck = hamilton_filter(np.eye(3)[0], np.eye(3), logs, parallel=True)
    assert stuck.loglik == -np.inf and np.isnan(stuck.filtered[2:]).all()
