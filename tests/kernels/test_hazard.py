"""The tabulated likelihood against sums over the rows themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from jaxcredit.kernels import hazard, kalman, latent

pytestmark = pytest.mark.usefixtures("x64")

PERIOD = np.array([0, 0, 1, 3, 3, 4])  # nobody is at risk in period 2


def tabulated(level):
    random = np.random.default_rng(0)
    design = random.normal(size=(6, 3, 200))
    design[:, 0] = 1
    coefficients = np.array([level, 0.8, -0.5])
    event = random.random((6, 200)) < expit(coefficients @ design)
    rows = hazard.LoanRows(design, event * 1.0, random.integers(3, size=(6, 200)) * 1.0)
    around = coefficients, np.linspace(-0.3, 0.3, 5), np.full(5, 2.0)
    return rows, hazard.expansion(hazard.tabulate(rows, PERIOD, *around), *around)


def by_rows(rows, coefficients, shift):
    logit = coefficients @ rows.design + shift[PERIOD, None]
    return jnp.sum(rows.weight * (rows.event * logit - jnp.logaddexp(0, logit)))


def by_tables(expanded, coefficients, shift):
    tables, rest = hazard.tables_at(expanded, coefficients)
    return rest + hazard.period_loglik(tables, shift).sum()


@pytest.mark.parametrize("level", [-6.0, -2.0, 0.5])
def test_value_and_gradient_are_exact_at_any_shift_and_the_hessian_at_the_centre(level):
    rows, expanded = tabulated(level)
    at, centre = expanded.coefficients, expanded.tables.centre
    for shift in (centre, centre + np.array([1.9, -1.2, 0, 0.4, -1.7])):
        ours, exact = (
            jax.jit(jax.value_and_grad(function, (1, 2)))(data, at, shift)
            for function, data in ((by_tables, expanded), (by_rows, rows))
        )
        for found, expected in zip(*map(jax.tree.leaves, (ours, exact)), strict=True):
            assert_allclose(found, expected, rtol=1e-6, atol=1e-4)
    ours = jax.jit(jax.hessian(by_tables, 1))(expanded, at, centre)
    assert_allclose(ours, jax.jit(jax.hessian(by_rows, 1))(rows, at, centre), rtol=1e-5, atol=1e-5)


def test_moments_are_the_rows_own_and_stay_close_beyond_the_reach():
    rows, expanded = tabulated(-6.0)
    for shift, tolerance in ((0.7, 1e-7), (-6.0, 2e-3), (3.0, 0.05)):
        pd = expit(expanded.coefficients @ rows.design + shift)
        exact = [np.bincount(PERIOD, np.sum(rows.weight * each, axis=1)) for each in (pd, pd * (1 - pd))]
        found = hazard.period_moments(expanded.tables, np.full(5, shift))
        assert_allclose(found[0], exact[0], rtol=tolerance, atol=1e-20)
        assert_allclose(found[1], exact[1], rtol=10 * tolerance, atol=1e-20)


def test_static_sums_are_the_derivatives_of_the_likelihood_even_at_extreme_logits():
    rows, _ = tabulated(-2.0)
    for coefficients in (np.array([-2, 1, 0.3]), np.array([0.0, 400, 0])):
        found, none = hazard.logit_sums(rows, coefficients), np.zeros(5)
        assert_allclose(found.loglik, by_rows(rows, coefficients, none))
        assert_allclose(found.score, jax.jit(jax.grad(by_rows, 1))(rows, coefficients, none))
        assert_allclose(-found.information, jax.jit(jax.hessian(by_rows, 1))(rows, coefficients, none))


@pytest.mark.study
def test_the_tables_are_a_density_for_the_general_kernel():
    tables, dynamics = tabulated(-2.0)[1].tables, kalman.unit_autoregressions(np.array([0.7, 0.2]))
    loading = np.array([0.5, -0.3])
    general = latent.laplace(
        dynamics, lambda state, table: hazard.period_loglik(table, loading @ state), tables
    )
    own = hazard.laplace_loglik(dynamics, tables, loading)
    assert_allclose(own.loglik, general.loglik)
    assert_allclose(own.mode, general.mode, atol=1e-7)


def test_cumulative_pds_compound_each_scenario_and_keep_tiny_ones():
    random = np.random.default_rng(1)
    intercept, baseline, shifts = (
        np.array([-35, -3.0, 12]),
        random.normal(size=(2, 70)),
        random.normal(size=(70, 9)),
    )
    logit = intercept[:, None] + baseline[:, :, None, None] + shifts[:, None]
    exact = -np.expm1(-np.logaddexp(0, logit).cumsum(axis=1)).mean(axis=-1)
    assert_allclose(hazard.cumulative_pds(intercept, baseline, shifts), exact, rtol=1e-12)
