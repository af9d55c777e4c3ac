import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr
from scipy.stats import beta, gamma, invgamma, laplace, norm

from jaxcredit.kernels import recovery
from jaxcredit.kernels.recovery import Loans, Recovery, RecoveryPrior
from jaxcredit.kernels.recovery_steps import period_information
from jaxcredit.models.recovery import sampler
from jaxcredit.models.recovery.problem import in_blocks
from jaxcredit.models.recovery.starts import flatten, unflatten
from tests.oracles import assert_joint_law_is_kept

pytestmark = pytest.mark.usefixtures("x64")

MODEL = Recovery(
    np.array([[0.2, 0.5], [1, -0.3]]),
    np.array([-0.3, 0.2]),
    np.array([-2.0, 0, 1, 3]),
    np.log([0.3, 1, 0.5, 2]),
)
OWN_PRIOR = RecoveryPrior(6.0, 0.5, 0.7, 1.5, 4.0, 3.0, 2.0, 4.0, 5.0, 2.0, 4.0, 1.5)


def test_likelihoods_equal_the_formula_and_gradients_its_differences():
    random = np.random.default_rng(0)
    design, score, period = (
        np.stack([np.ones(150), random.normal(size=150)]),
        random.normal(0, 2, 150),
        np.arange(150) // 50,
    )
    loans, path = in_blocks(design, score, period), np.array([1, 0, 1, 0])

    def by_period(model):
        cuts = np.concatenate([[-np.inf, 0], np.cumsum(np.exp(model.log_gaps)), [np.inf]])
        weights = np.diff(ndtr(cuts - (model.coefficients @ design)[..., None]))
        each = np.log(
            np.sum(weights * norm.pdf(score[:, None], model.means, np.exp(model.log_variances / 2)), axis=2)
        )
        return np.transpose([np.bincount(period, row, 4) for row in each])

    def given_path(flat):
        return by_period(unflatten(MODEL, flat))[range(4), path].sum()

    assert_allclose(recovery.period_logliks(MODEL, loans, 4)[0], by_period(MODEL), rtol=1e-12)
    (loglik, gradient), flat = recovery.path_loglik(MODEL, loans, path), flatten(MODEL)
    assert_allclose(loglik, given_path(flat), rtol=1e-12)
    differences = [
        (given_path(flat + step) - given_path(flat - step)) / 2e-6 for step in 1e-6 * np.eye(len(flat))
    ]
    assert_allclose(flatten(gradient), differences, atol=1e-6)


def test_weights_are_exact_in_both_tails():
    found = recovery.component_weights(np.zeros(1), np.array([-20.0, 21]))
    assert_allclose(found, [[1, ndtr(-21)], [ndtr(-20) - ndtr(-21)] * 2, [ndtr(-21), 1]], rtol=1e-12)


@pytest.mark.study
@pytest.mark.parametrize("prior", [RecoveryPrior(), OWN_PRIOR], ids=["usual", "own"])
def test_a_whole_sweep_keeps_the_joint_law(prior):
    random, size, loans, periods = np.random.default_rng(0), 6000, 16, 4
    design, period = (
        np.stack([np.ones(loans), random.normal(size=loans)]),
        np.arange(loans, dtype=np.int32) // 4,
    )
    penalty = np.sqrt(random.gamma(prior.penalty_shape, 1 / prior.penalty_rate, (size, 2)))
    stay = random.beta(prior.stay_shape, prior.leave_shape, (size, 2))
    model = Recovery(
        np.stack(
            [
                random.normal(prior.intercept_centre, prior.intercept_sd, (size, 2)),
                random.laplace(0, 1 / penalty),
            ],
            axis=-1,
        ),
        np.log(random.gamma(prior.gap_shape, 1 / prior.gap_rate, (size, 1))),
        np.sort(random.normal(prior.mean_centre, prior.mean_sd, (size, 3))),
        -np.log(random.gamma(prior.variance_shape, 1 / prior.variance_scale, (size, 3))),
    )
    transition = np.where(np.eye(2), stay[:, :, None], 1 - stay[:, :, None])
    second, path, rows = (1 - stay[:, 0]) / (2 - stay.sum(axis=1)), [], np.arange(size)[:, None]
    for _ in range(periods):
        path.append((random.random(size) < second) * 1)
        second = transition[rows[:, 0], path[-1], 1]
    latent = random.normal(
        np.einsum("slk,kl->sl", model.coefficients[rows, np.transpose(path)[:, period]], design)
    )
    component = (latent > 0) * 1 + (latent > np.exp(model.log_gaps))
    scores = random.normal(model.means[rows, component], np.exp(model.log_variances[rows, component] / 2))

    blank = Loans(design[None], np.zeros((1, loans)), period[None], np.ones((1, loans)))
    reference = Recovery(np.zeros((2, 2)), np.zeros(1), np.array([-3.0, 0, 3]), np.zeros(3))
    # The fifth period is padding. The stretch is large for the means, so that they often bounce.
    known, stretch = period_information(reference, blank, periods + 1), np.diag([1.0] * 5 + [2] * 3 + [1] * 3)

    def step(key, state, score):
        target = sampler.Target(
            blank._replace(score=score[None]), known, np.arange(periods + 1) < periods, stretch, prior=prior
        )
        state = state._replace(logliks=recovery.period_logliks(state.model, target.loans, periods + 1))
        return sampler.sweep(target, key, state, 1)[0]._replace(logliks=None)

    def features(state, scores):
        gaps, misses = np.diff(state.model.means), np.abs(state.model.means - scores[:, :1]).min(axis=1)
        return [*state.model, np.log(state.penalty), state.transition, np.log(gaps), np.log(misses)]

    truth = sampler.State(model, penalty, transition, np.full(size, np.log(0.3)))
    assert_joint_law_is_kept(step, truth, scores, features, steps=8, batched=False)


def test_the_marginal_density_without_loans_integrates_to_one():
    """So each factor of the prior has its constant."""
    random, size = np.random.default_rng(0), 200_000
    nobody = Loans(np.zeros((1, 2, 16)), np.zeros((1, 16)), np.zeros((1, 16), int), np.zeros((1, 16)))
    centre, scale = (
        np.array([0, 0, 0, 0, 0.4, -8.5, 0, 8.5, -1, -1, -1, 0.5, 0.5, 0, 0]),
        np.array([3, 0.5, 3, 0.5, 0.5, 4.5, 4, 4.5, 0.4, 0.4, 0.4, 0.2, 0.2, 2, 2]),
    )
    noise = random.logistic(size=(size, 15))
    points, like = centre + scale * noise, Recovery(np.zeros((2, 2)), np.zeros(1), np.zeros(3), np.zeros(3))
    densities = jax.jit(jax.vmap(lambda *parts: recovery.marginal_log_density(*parts, nobody, 2)))(
        unflatten(like, points[:, :11]), points[:, 11:13], points[:, 13:]
    )
    weights = np.exp(densities + np.sum(np.log(scale) + noise + 2 * np.logaddexp(0, -noise), axis=1))
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(size) < 0.05


def test_a_users_prior_has_scipys_densities():
    nobody = Loans(np.zeros((1, 2, 16)), np.zeros((1, 16)), np.zeros((1, 16), int), np.zeros((1, 16)))
    penalty, stay = np.array([1.5, 4.0]), np.array([0.6, 0.9])
    gaps, variances = np.exp(MODEL.log_gaps), np.exp(MODEL.log_variances)
    parts = [
        gamma.pdf(penalty**2, 6, scale=2) * 2 * penalty**2,
        laplace.pdf(MODEL.coefficients[:, 1], scale=1 / penalty),
        norm.pdf(MODEL.coefficients[:, 0], 0.7, 1.5),
        gamma.pdf(gaps, 4, scale=1 / 3) * gaps,
        norm.pdf(MODEL.means, 2, 4),
        invgamma.pdf(variances, 5, scale=2) * variances,
        beta.pdf(stay, 4, 1.5) * stay * (1 - stay),
        [24],  # the orders of four means
    ]
    found = recovery.marginal_log_density(
        MODEL, np.log(penalty), np.log(stay / (1 - stay)), nobody, 2, OWN_PRIOR
    )
    assert_allclose(found, np.log(np.concatenate(parts)).sum())


def test_a_weights_slope_is_right_at_a_cut_point():
    slopes = jax.jacfwd(recovery.component_weights, 1)(np.zeros(1), 0.0)
    assert_allclose(slopes, [-norm.pdf(0), norm.pdf(0) - norm.pdf(1), norm.pdf(1)])


def test_padding_may_lie_anywhere_but_a_loan_needs_its_period():
    score, weight = np.linspace(-1, 2, 8).reshape(2, 4), np.array([[0.0, 1, 1, 1], [1, 1, 0, 1]])
    loans, path = Loans(np.ones((2, 2, 4)), score, np.arange(8).reshape(2, 4) // 3, weight), np.zeros(3, int)
    each = recovery.loan_gradients(MODEL, np.full(8, MODEL.coefficients[0].sum()), score.ravel())[0]
    assert_allclose(recovery.path_loglik(MODEL, loans, path)[0], each @ weight.ravel())
    assert np.isnan(recovery.path_loglik(MODEL, loans, path[:2])[0])
    assert np.isnan(recovery.period_logliks(MODEL, loans, 2)[0]).all()
