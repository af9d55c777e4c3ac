import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxcredit.kernels._lognormal_centre import Centre, LognormalModel, lognormal_posterior, lognormal_prior
from jaxcredit.kernels._lognormal_regression import (
    LOG_FACTOR_SD,
    LognormalState,
    Proportional,
    lognormal_step,
)
from jaxcredit.kernels._share_moments import share_moments
from jaxcredit.kernels.markov import share_covariance, share_regression
from jaxcredit.kernels.regression import Regression
from jaxcredit.kernels.truncated_mvn import Walls, whiten
from jaxcredit.models.migration.design import matrices, move_pattern
from tests.oracles import assert_joint_law_is_kept


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_the_sampler_keeps_the_joint_distribution():
    """The prior 1/σ² is improper. So σ is drawn over a wide range, and cases near its ends are left out."""
    random, size, count, cases = np.random.default_rng(0), 5, 12, 60_000
    prior = lognormal_prior(
        np.full(size, -2.0), random.normal(0, 0.5, (size, 2)), np.linspace(0.7, 1.3, size), 0.7, 0.4
    )
    walls = Walls(np.ones((1, size)), np.ones(1))
    design, extra = (
        random.normal(size=(count, size)) * [3, 3, 1, 0.3, 0.3],
        random.uniform(0, 1, (4, 1 + size)) ** 3,
    )
    parameters = random.normal([0, 0, prior.spread_mean], [1, 1, prior.spread_sd], (cases, 3))
    deviations = np.exp(parameters[:, -1:]) * prior.scale * random.normal(size=(cases, size))
    x = np.exp(prior.offset + parameters[:, :-1] @ prior.design.T + deviations)
    errors = np.exp(random.uniform(-4.5, 3, (cases, 1))) * random.normal(size=(cases, count))
    response, log_factor = x @ design.T + errors, random.normal(0, LOG_FACTOR_SD, cases)
    further = np.exp(log_factor)[:, None] * (extra[:, 0] + x @ extra[:, 1:].T) + random.normal(
        size=(cases, 4)
    )
    left_over = np.linalg.norm(errors - errors @ design @ np.linalg.pinv(design), axis=1)
    kept = (x.sum(axis=1) < 1) & (np.abs(np.log(left_over)) < 2)

    # One plan serves all cases, since it changes only how the chain mixes.
    centre = np.exp(prior.offset)
    typical = Regression(centre, design.T @ design, 0 * centre, np.float64(0.1 * count), np.float64(count))
    exact = Proportional(extra.T @ extra @ np.append(1, centre), extra.T @ extra)
    model = LognormalModel(typical, exact, walls, prior)
    plan = lognormal_posterior(
        model, Centre(centre, 0.7), lambda *given: jax.device_get(jax.jit(whiten)(*given))
    )
    basis = plan.law.basis
    extended = np.block([[np.ones((1, 1)), centre[None]], [np.zeros((size, 1)), basis]])
    assert 0 < plan.loose.sum() < size

    def step(key, state, data):
        residual, observed = data
        variance = residual @ residual / count
        law = plan.law._replace(
            precision=plan.law.precision * plan.variance / variance,
            slope=basis @ design.T @ residual / variance,
        )
        proportional = plan.proportional._replace(cross=extended @ extra.T @ observed)
        posterior = plan._replace(law=law, variance=variance, proportional=proportional)
        return lognormal_step(key, jax.tree.map(jnp.asarray, posterior), state)[0]

    def features(state, data):
        x = centre + state.position @ basis
        misfit = np.log(np.sum((data[0] - (x - centre) @ design.T) ** 2, axis=1))
        return (
            np.log(x),
            x.sum(axis=1),
            state.parameters,
            state.log_factor,
            misfit,
            np.log(x) * state.parameters[:, -1:],
        )

    truth = LognormalState((x[kept] - centre) @ np.linalg.inv(basis), parameters[kept], log_factor[kept])
    data = (response[kept] - design @ centre, further[kept])
    assert_joint_law_is_kept(step, truth, data, features, steps=4)


def test_the_errors_sizes_complete_the_slope_of_the_normal_likelihood():
    random = np.random.default_rng(1)
    pattern, origin = move_pattern(np.ones((3, 3), bool), np.eye(3)), random.uniform(0.05, 0.2, 6)
    before, noise = random.dirichlet(np.ones(3), 9), random.normal(0, 0.01, (9, 3))
    after, variance = before @ matrices(pattern, origin) + noise - noise.mean(axis=1, keepdims=True), 1e-3

    def loglik(x):
        matrix = matrices(pattern, x)
        return sum(
            stats.multivariate_normal.logpdf(
                end[:2], (start @ matrix)[:2], variance * share_covariance(start, matrix)[:2, :2]
            )
            for start, end in zip(before, after, strict=True)
        )

    cross, gram = jax.jit(share_moments)(before, after, pattern, origin, variance)
    means = jax.jit(share_regression, static_argnums=4)(before, after, pattern, origin, True)
    slope = means.cross / variance + (cross - gram @ np.append(1, origin))[1:]
    assert_allclose(
        slope, [(loglik(origin + h) - loglik(origin - h)) / 2e-6 for h in 1e-6 * np.eye(6)], rtol=1e-5
    )
