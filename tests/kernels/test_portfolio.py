import itertools
import re
from functools import partial

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg
from sklearn import covariance

import jaxcredit as jc
from jaxcredit.kernels import clustering, online, portfolio, sharpe

pytestmark = pytest.mark.usefixtures("x64")

LIVE = np.arange(14) != 3
TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
KINDS = st.sampled_from(["plain", "twins", "short", "constant"])

moments_of = jax.jit(portfolio.sample_moments)
penalised, limited = jax.jit(portfolio.penalised_portfolios), jax.jit(portfolio.limited_portfolio)
clusters, least, corn = (
    jax.jit(clustering.canonical_clusters),
    jax.jit(portfolio.min_variance),
    jax.jit(online.corn),
)


def window(seed, kind="plain"):
    """Forty periods of fourteen assets, of which one is not live. A short one repeats ten periods."""
    random = np.random.default_rng(seed)
    returns = 0.01 + (random.normal(size=(40, 14)) + random.normal(size=(40, 1))) * random.uniform(
        0.02, 0.06, 14
    )
    returns[:, 1] = {"twins": returns[:, 0], "constant": 0.003}.get(kind, returns[:, 1])
    returns[:, 3] = np.nan
    return np.tile(returns[:10], (4, 1)) if kind == "short" else returns


@given(st.integers(0, 10**6), KINDS, st.sampled_from([0.001, 0.03, 1]))
@settings(max_examples=20)
def test_each_optimised_portfolio_reaches_cvxpys_objective(seed, kind, penalty):
    returns, random = window(seed, kind), np.random.default_rng(seed)
    moments, own = moments_of(returns, LIVE), returns[:, LIVE]
    scale, held, weights = own.var(axis=0).mean(), LIVE / 13, cp.Variable(13)
    variance = cp.sum_squares((own - own.mean(axis=0)) @ weights) / 40 / scale
    costs, target = (
        penalty * np.where(random.random((2, 14)) < 0.3, 1, 1.25),
        np.quantile(own.mean(axis=0), 0.8),
    )
    mandate = portfolio.Mandate(np.array(target), 0.1 * scale, held)
    inertia, reach = 0.1 * cp.sum_squares(weights - held[LIVE]), [own.mean(axis=0) @ weights >= target]
    cases = [
        (portfolio.Portfolio(least(moments), True), variance, []),
        (limited(moments), variance, [weights >= 0]),
        (limited(moments, 1.3, mandate), variance + inertia, [cp.norm1(weights) <= 1.3, *reach]),
        (
            limited(moments, 1.3, portfolio.Mandate(np.array(-1.0), 0 * scale, held)),
            variance,
            [cp.norm1(weights) <= 1.3],
        ),
    ]
    for given_mandate, more, limits in ((portfolio.Mandate(), 0, []), (mandate, inertia, reach)):
        both = jax.device_get(penalised(moments, scale * costs, given_mandate))
        cases.append(
            (
                portfolio.Portfolio(both.weights[1], both.optimal.all()),
                variance + more + costs[1, LIVE] @ cp.abs(weights),
                limits,
            )
        )
    for found, objective, limits in cases:
        best = cp.Problem(cp.Minimize(objective), [cp.sum(weights) == 1, *limits]).solve(**TIGHT)
        weights.value = np.asarray(found.weights)[LIVE]
        assert found.optimal and abs(weights.value.sum() - 1) < 1e-12 and found.weights[3] == 0
        assert all(np.max(limit.violation()) < 1e-8 for limit in limits)
        assert_allclose(objective.value, best, rtol=1e-6, atol=1e-10)


def test_a_penalised_portfolio_has_the_least_variance_for_an_adjusted_covariance():
    """The paper's Theorem 1. The gradient of w'Σw is 2Σw, so the adjustment takes half the penalty."""
    moments = moments_of(window(0), LIVE)
    cov, costs = (
        np.asarray(moments.cov)[np.ix_(LIVE, LIVE)],
        0.1 * float(moments.scale) * (1 + np.arange(14) % 2 / 4),
    )
    weights = np.asarray(penalised(moments, np.stack([costs] * 2), portfolio.Mandate()).weights[0])[LIVE]
    costs, slope = costs[LIVE], 2 * cov @ weights
    signs = ((slope + costs * np.sign(weights))[weights != 0].mean() - slope) / costs
    assert (weights == 0).any() and (weights < 0).any() and np.abs(signs).max() < 1 + 1e-7
    assert_allclose(signs[weights != 0], np.sign(weights[weights != 0]), atol=1e-7)
    adjusted = np.linalg.solve(cov + np.add.outer(costs * signs, costs * signs) / 2, np.ones(13))
    assert_allclose(weights, adjusted / adjusted.sum(), atol=1e-8)


@pytest.mark.parametrize("kind", ["plain", "short", "constant"])
def test_shrinkage_equals_scikit_learns(kind):
    moments, shrinkage = jax.jit(portfolio.ledoit_wolf)(window(1, kind), LIVE)
    cov, expected = covariance.ledoit_wolf(window(1, kind)[:, LIVE])
    assert_allclose(shrinkage, expected, rtol=1e-10)
    assert_allclose(np.asarray(moments.cov)[np.ix_(LIVE, LIVE)], cov, rtol=1e-10, atol=1e-18)


def test_subsets_and_tu_and_zhous_blend_equal_their_formulas():
    returns, scores = window(2), np.random.default_rng(0).random((30, 14))
    moments, own, expected = moments_of(returns, LIVE), returns[:, LIVE], np.zeros(13)
    cov, mean = np.cov(own.T, ddof=0), own.mean(axis=0)
    for row in scores[:, LIVE]:
        chosen = np.argsort(-row)[:5]
        weights = np.linalg.solve(cov[np.ix_(chosen, chosen)], np.ones(5))
        expected[chosen] += weights / weights.sum() / 30
    assert_allclose(
        jax.jit(partial(portfolio.subset_portfolio, most=6))(moments, scores, 5)[LIVE], expected, atol=1e-8
    )

    square, equal = mean @ np.linalg.solve(cov, mean), np.full(13, 1 / 13)
    beta = integrate.quad(lambda y: y**5.5 * (1 - y) ** 12.5, 0, square / (1 + square), epsabs=0)[0]
    square = (25 * square - 13) / 40 + 2 * square**6.5 * (1 + square) ** -19 / (40 * beta)
    first, inflation = equal @ cov @ equal - 2 / 3 * equal @ mean + square / 9, 38 * 25 / (26 * 23)
    share = first / (first + ((inflation - 1) * square + inflation * 13 / 40) / 9)
    blend = (1 - share) * equal + share * np.linalg.solve(40 / 25 * cov, mean) / 3
    found = jax.jit(partial(portfolio.tu_zhou, periods=40))(moments)
    assert_allclose([*found[0][LIVE], found[1]], [*(blend + (1 - blend.sum()) * equal), share], rtol=1e-7)


def plain_clusters(returns):
    centred, groups, best = (
        returns - returns.mean(axis=0),
        [[at] for at in np.flatnonzero(np.ptp(returns, axis=0) > 0)],
        (2, []),
    )
    while len(groups) > 1:
        bases = [linalg.orth(centred[:, group], 1e-6) for group in groups]
        pairs = itertools.combinations(range(len(groups)), 2)
        top, one, other = max((linalg.norm(bases[i].T @ bases[j], 2), i, j) for i, j in pairs)
        best = (top, list(groups)) if top < best[0] - 1e-8 else best
        groups[one] = groups[one] + groups.pop(other)
    labels = np.arange(returns.shape[1])
    for group in best[1]:
        labels[group] = min(group)
    return labels, best[0]


@given(st.integers(0, 10**6), KINDS, st.integers(2, 5))
@settings(max_examples=20)
def test_clustering_equals_a_plain_search(seed, kind, blocks):
    returns = np.nan_to_num(window(seed, kind))
    returns += (
        (np.ptp(returns, axis=0) > 0)
        * jc.simulate_returns(40, 14, blocks=blocks, seed=seed).to_numpy()
        * 2
        * (kind == "plain")
    )
    found, (labels, correlation) = clusters(moments_of(returns, LIVE).cov), plain_clusters(returns)
    assert_array_equal(found.labels, labels)
    assert_allclose(found.correlation, correlation, rtol=1e-7)


@pytest.mark.parametrize("periods", [120, 80])
def test_clustering_finds_planted_blocks_and_targets_are_drawn_evenly(periods):
    random = np.random.default_rng(0)
    order = random.permutation(100)
    labels = np.asarray(clusters(jc.simulate_returns(periods).iloc[:, order].cov().to_numpy()).labels)
    assert_array_equal(labels[:, None] == labels, order[:, None] // 10 == order // 10)
    targets = np.asarray(clustering.draw_targets(labels, random.random((4000, 100))))
    assert (
        np.all(targets @ (labels[:, None] == labels).astype(int) == 1)
        and np.abs(targets.mean(axis=0) - 0.1).max() < 0.02
    )


def test_pamr_equals_its_recursion():
    returns = window(3)
    for threshold in (0.5, 1.0):
        weights = np.full(13, 1 / 13)
        for gross in 1 + returns[:, LIVE]:
            moved = weights - max(weights @ gross - threshold, 0) / (13 * gross.var()) * (
                gross - gross.mean()
            )
            weights = np.maximum(moved - np.max((np.cumsum(np.sort(moved)[::-1]) - 1) / np.arange(1, 14)), 0)
        assert_allclose(jax.jit(online.pamr)(returns, LIVE, threshold)[LIVE], weights, atol=1e-10)


@given(st.integers(0, 10**6), KINDS, st.sampled_from([-0.1, 0.1, 0.9]), st.booleans())
@settings(max_examples=20)
def test_corn_is_log_optimal_on_the_similar_periods(seed, kind, threshold, crash):
    returns = window(seed, kind)
    returns[::7, 5] = -1 if crash else returns[::7, 5]
    found, own, weights = (
        corn(returns, LIVE, threshold=threshold),
        returns[:, LIVE],
        cp.Variable(13, nonneg=True),
    )
    similar = [
        at
        for at in range(5, 40)
        if np.corrcoef(own[at - 5 : at].ravel(), own[-5:].ravel())[0, 1] >= threshold
    ]
    assert found.optimal and found.weights.min() >= 0
    if similar:
        best = cp.Problem(
            cp.Maximize(cp.sum(cp.log(1 + own[similar] @ weights))), [cp.sum(weights) == 1]
        ).solve(cp.CLARABEL)
        assert_allclose(
            np.log1p(own[similar] @ np.asarray(found.weights)[LIVE]).sum(), best, rtol=1e-6, atol=1e-7
        )
    else:
        assert_allclose(found.weights, LIVE / 13)


def test_the_bootstrap_rejects_true_nulls_at_its_level_and_false_ones_mostly():
    """Heavy tails, clustered volatility and serial correlation, at the length of the paper's backtest."""
    random, size = np.random.default_rng(0), 1000
    noise = random.standard_t(6, (3, size, 247)) * np.exp(
        0.3 * random.normal(size=(size, 19)).repeat(13, axis=1)
    )
    pairs = 0.2 + (noise[:2] + noise[2])[..., 1:] + 0.2 * (noise[:2] + noise[2])[..., :-1]
    keys = jax.random.split(jax.random.key(0), size)
    test = jax.jit(lambda *given: jax.lax.map(lambda each: sharpe.sharpe_test(*each, draws=299), given))
    found = test(keys, pairs[0], 3 * pairs[1])
    assert 0.03 <= np.mean(found.p_value <= 0.05) <= 0.08
    assert_allclose(np.sqrt(np.mean(found.se**2)), np.std(found.difference), rtol=0.1)
    assert np.mean(test(keys, pairs[0] + 0.6, pairs[1]).p_value <= 0.05) > 0.9


def test_no_batch_of_matrices_goes_to_lapack_at_once():
    """With two devices, that can wait for ever."""

    def everything(returns):
        moments = portfolio.sample_moments(returns, LIVE)
        solved = (
            portfolio.penalised_portfolios(moments, returns),
            portfolio.subset_portfolio(moments, returns, 5, 5),
        )
        return solved, portfolio.min_variance(moments), online.corn(returns, LIVE)

    text = jax.jit(jax.vmap(everything)).lower(np.zeros((3, 40, 14))).as_text()
    shapes = re.findall(r"@lapack_.*: \(tensor<([\dx]+)f64>", text)
    assert shapes and all(shape.count("x") <= 2 for shape in shapes)
