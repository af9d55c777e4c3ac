import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import kendalltau

from jaxcredit.kernels import survival
from jaxcredit.kernels.kendall import censored_kendall, kendall_test
from jaxcredit.kernels.survival import MonthlyCounts

pytestmark = pytest.mark.usefixtures("x64")

MONTHS = 6
slud_rubinstein = jax.jit(survival.slud_rubinstein)
# Small counts, so that months which are empty, or in which everyone leaves, are common.
any_counts = st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=MONTHS, max_size=MONTHS).map(
    lambda rows: MonthlyCounts(np.sum(rows, axis=1, dtype=float), *np.array(rows, float).T[:2])
)
any_dependence = st.lists(st.sampled_from([0, 0.3, 1, 7]), min_size=MONTHS, max_size=MONTHS).map(np.float64)


def forwards(counts, dependence, start):
    """The rate and the upper bound, by the recursion as it is usually written."""
    neither, competed = 1.0, 0.0
    for n, d, c, p in list(zip(*counts, dependence, strict=True))[start:]:
        if n:
            competed = competed * ((n - d) / (n + d * (p - 1)) if n + d * (p - 1) else 1) + neither * c / n
            neither *= 1 - (d + c) / n
    return 1 - neither - competed, 1 - neither


@given(any_counts, any_dependence)
def test_one_pass_equals_a_recursion_from_each_month(counts, dependence):
    rates, upper = np.transpose([forwards(counts, dependence, start) for start in range(MONTHS + 1)])
    curve, bounds = slud_rubinstein(counts, dependence), survival.peterson_bounds(counts)
    assert_allclose(curve.value, rates, atol=1e-14)
    assert_allclose(bounds.upper, upper, atol=1e-14)
    assert np.all(bounds.lower <= rates + 1e-14) and np.all(rates <= upper + 1e-14)
    for log_log in (True, False):
        lower, higher = survival.rate_intervals(counts, curve, log_log=log_log)
        assert np.all((lower >= 0) & (lower <= rates + 1e-14) & (rates <= higher + 1e-14) & (higher <= 1))


@given(any_counts)
def test_a_dependence_of_one_is_kaplan_meier_with_greenwoods_error(counts):
    curve, plain = slud_rubinstein(counts, np.ones(MONTHS)), survival.kaplan_meier(counts)
    assert_allclose(curve.value[0], 1 - plain.value[-1], atol=1e-14)
    assert_allclose(curve.covariance[0, 0], plain.covariance[-1, -1], atol=1e-14)


@pytest.mark.study
def test_covariances_equal_the_spread_over_samples():
    random, at_risk = np.random.default_rng(0), np.array([9000, 5000, 7000, 3000])
    chances = np.array([[0.1, 0.2, 0.7], [0.3, 0.1, 0.6], [0.2, 0.3, 0.5], [0.4, 0.4, 0.2]])
    draws = random.multinomial(at_risk, chances, (40_000, 4)).astype(float)
    expected, samples = (
        MonthlyCounts(each.sum(axis=-1), each[..., 0], each[..., 1])
        for each in (at_risk[:, None] * chances, draws)
    )
    for curve in (
        survival.kaplan_meier,
        lambda counts: survival.slud_rubinstein(counts, np.array([0, 3, 0.4, 2])),
    ):
        spread, covariance = np.cov(jax.vmap(curve)(samples).value.T), curve(expected).covariance
        scale = np.sqrt(np.outer(np.diag(spread), np.diag(spread)))
        assert np.all(np.abs(spread - covariance) <= 4 * np.sqrt(2 / 40_000) * scale)


def test_no_event_or_all_events_give_the_exact_binomial_bound():
    none = MonthlyCounts(np.array([20.0, 15]), np.zeros(2), np.array([5.0, 0]))
    every = MonthlyCounts(np.array([20.0, 15, 0]), np.array([5.0, 15, 0]), np.zeros(3))
    upper = survival.rate_intervals(none, survival.slud_rubinstein(none, np.zeros(()))).upper
    assert_allclose(upper, [1 - 0.025 ** (1 / 20), 1 - 0.025 ** (1 / 15), 0])
    lower, upper = survival.rate_intervals(every, survival.slud_rubinstein(every, np.zeros(())))
    assert_allclose(lower, [0.025 ** (1 / 20), 0.025 ** (1 / 15), 0, 0])
    assert_allclose(upper, [1, 1, 1, 0])


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=3, max_size=40))
def test_kendall_equals_the_sum_over_pairs_and_scipy(pairs):
    table = np.zeros((4, 5))
    np.add.at(table, tuple(np.transpose(pairs)), 1)
    signs = [np.sign(a - c) * np.sign(b - d) for (a, b), (c, d) in itertools.combinations(pairs, 2)]
    found = kendall_test(table)
    assert_allclose(found.tau, np.mean(signs), atol=1e-14)
    assert_allclose(found[1:], tuple(kendalltau(*np.transpose(pairs), method="asymptotic")), atol=1e-12)


def test_with_nothing_open_the_censored_test_is_the_plain_one():
    events, competing = np.random.default_rng(0).poisson(2, (2, 5, 4)).astype(float)
    found = censored_kendall(jax.random.key(0), events, competing, np.zeros((5, 4)))
    assert_allclose(found, kendall_test(np.column_stack([events, competing.sum(axis=1)])), rtol=1e-12)


def test_the_censored_test_holds_its_level_when_most_cases_are_open():
    """Without the allowance for the estimated hazards it rejects half as often."""
    random, samples, cases, months = np.random.default_rng(0), 3000, 500, 12
    time, watched = random.geometric(0.06, (samples, cases)), random.integers(1, months + 1, (samples, cases))
    kind = np.where(time > watched, 2, random.random(time.shape) < 0.2)
    tables = np.zeros((3, samples, months, months))
    np.add.at(tables, (kind, np.arange(samples)[:, None], watched - 1, np.minimum(time, watched) - 1), 1)
    found = jax.jit(jax.vmap(censored_kendall))(jax.random.split(jax.random.key(0), samples), *tables)
    assert abs(np.mean(found.p_value < 0.05) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / samples)
