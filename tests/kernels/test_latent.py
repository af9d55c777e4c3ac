from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jaxcredit.kernels import counts, kalman, latent
from jaxcredit.kernels._concavity import negative_part
from jaxcredit.kernels.kalman import Dynamics
from tests.oracles import GRID, assert_within_error, joint_prior

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")

KEY = jax.random.key(0)
PERSISTENCE = 0.85
FACTOR = Dynamics(np.zeros(1), np.eye(1), np.array([[PERSISTENCE]]), np.array([[1 - PERSISTENCE**2]]))
STEP = GRID[1] - GRID[0]
MOVE = stats.norm.pdf(GRID, PERSISTENCE * GRID[:, None], np.sqrt(1 - PERSISTENCE**2)) * STEP

# Ours, and SciPy's distribution, given the state and an exposure.
DENSITIES = {
    "poisson": (
        lambda x, y, exposure: latent.poisson_loglik(y, 0.6 * x, exposure),
        lambda x, exposure: stats.poisson(exposure * np.exp(0.6 * x)),
    ),
    "negative_binomial": (
        lambda x, y, exposure: latent.negative_binomial_loglik(y, 0.6 * x, 3.0, exposure),
        lambda x, exposure: stats.nbinom(3, 3 / (3 + exposure * np.exp(0.6 * x))),
    ),
    "student": (
        lambda x, y, exposure: latent.student_loglik(y, x, 0.8, 3.0),
        lambda x, exposure: stats.t(3, x, 0.8),
    ),
    "stochastic_volatility": (
        lambda x, y, exposure: latent.stochastic_volatility_loglik(y, 0.8 * x - 9),
        lambda x, exposure: stats.norm(0, np.exp(0.4 * x - 4.5)),
    ),
}


def any_of_the_four(kind, state, row):
    """One function, so that they share a compiled program."""
    return jax.lax.switch(kind, [ours for ours, _ in DENSITIES.values()], state[0], *row)


def simulated(name, periods, seed=0):
    """The density, data with two missing values, and the exact log-likelihood and last mean from a grid."""
    random, distribution = np.random.default_rng(seed), DENSITIES[name][1]
    lags = abs(np.subtract.outer(range(periods), range(periods)))
    state = np.linalg.cholesky(PERSISTENCE**lags) @ random.normal(size=periods)
    exposure = random.uniform(0.5, 6, periods)
    observed = distribution(state, exposure).rvs(random_state=random).astype(float)
    observed[[0, 7]] = np.nan
    on_grid = distribution(GRID, exposure[:, None])
    density = getattr(on_grid, "pmf" if hasattr(on_grid.dist, "pmf") else "pdf")(observed[:, None])
    exact = grid_recursion(np.where(np.isnan(observed)[:, None], 1, density))
    return Partial(any_of_the_four, list(DENSITIES).index(name)), (observed, exposure), *exact


def grid_recursion(densities):
    predicted, loglik = stats.norm.pdf(GRID) * STEP, 0.0
    for density in densities:
        joint = predicted * density
        loglik += np.log(joint.sum())
        predicted = joint / joint.sum() @ MOVE
    return loglik, joint @ GRID / joint.sum()


@pytest.mark.parametrize("name", DENSITIES)
def test_each_likelihood_is_within_its_error_of_a_grid(name):
    density, data, exact, last_mean = simulated(name, 60)
    drawn = latent.importance(KEY, FACTOR, density, data, 2000)
    assert_within_error(drawn.loglik, exact, drawn.loglik_se, errors=3)
    assert drawn.loglik_se < 0.02
    errors = np.sum(drawn.weights * (drawn.paths[..., -1, 0] - last_mean), axis=0)
    assert_within_error(errors.sum(), 0, np.sqrt(np.sum(errors**2)))


@pytest.mark.study
@pytest.mark.parametrize("name", DENSITIES)
def test_the_error_is_honest_over_many_data_sets(name):
    scores = []
    for seed in range(1, 41):
        density, data, exact, _ = simulated(name, 60, seed)
        drawn = latent.importance(jax.random.key(seed), FACTOR, density, data, 2000)
        scores.append((drawn.loglik - exact) / drawn.loglik_se)
    assert abs(np.mean(scores)) < 0.6
    assert 0.6 < np.std(scores) < 1.45


def test_the_densities_are_scipys():
    count, x = np.array([0.0, 1, 7, 300]), np.array([-1.0, 0.3, 2, 5])
    mean = 2.5 * np.exp(x)
    assert_allclose(latent.poisson_loglik(count, x, 2.5), stats.poisson.logpmf(count, mean), rtol=1e-12)
    assert_allclose(latent.stochastic_volatility_loglik(count, x), stats.norm.logpdf(count, 0, np.exp(x / 2)))
    for shape in (0.3, 29.0, 61.0, 5000.0):
        expected = stats.nbinom.logpmf(count, shape, shape / (shape + mean))
        assert_allclose(latent.negative_binomial_loglik(count, x, shape, 2.5), expected, rtol=1e-10)
        assert_allclose(
            latent.student_loglik(count, x, 2, shape), stats.t.logpdf(count, shape, x, 2), rtol=1e-10
        )
    # An optimiser goes this far when the data are Poisson, or normal.
    assert_allclose(latent.negative_binomial_loglik(count, x, 1e18, 2.5), stats.poisson.logpmf(count, mean))
    assert_allclose(latent.student_loglik(count, x, 2, 1e18), stats.norm.logpdf(count, x, 2))
    large = latent.poisson_loglik(np.float32(1_001_000), np.float32(0), np.float32(1e6))
    assert_allclose(large, stats.poisson.logpmf(1_001_000, 1e6), atol=5e-3)


def test_counts_at_their_edges():
    count, exposure = np.array([np.nan, 0, 2, -1, 1]), np.array([np.nan, 0, 0, 1, -1])
    for density in (latent.poisson_loglik, partial(latent.negative_binomial_loglik, size=2.0)):
        assert_allclose(density(count, 0.3, exposure=exposure), [0, 0, -np.inf, np.nan, np.nan])
    assert jax.grad(lambda x: latent.poisson_loglik(count[:2], x, exposure[:2]).sum())(0.3) == 0


def moving_volatility(x):
    """A mean and a log variance, in which the density is nowhere concave, and an outlying Student series."""
    transition = jnp.array([[x[0], 0.1], [0, 0.5]])
    dynamics = Dynamics(jnp.array([0.2, -0.1]), 0.3 * jnp.eye(2), transition, x[1] * jnp.eye(2))

    def log_density(state, row):
        noisy = latent.stochastic_volatility_loglik(row["first"] - state[0], x[2] + state[1])
        return noisy + latent.student_loglik(row["second"], state[0], x[3], 4.0)

    first, second = np.random.default_rng(0).normal(size=(2, 6))
    return dynamics, log_density, {"first": first, "second": second + np.array([0, 0, 5, 0, 0, 0])}


POSITION = np.array([0.7, 0.2, 0.1, 0.9])


@pytest.mark.study
def test_laplace_equals_a_dense_calculation_where_the_density_is_not_concave():
    dynamics, log_density, data = moving_volatility(POSITION)
    mean, cov = joint_prior(dynamics, 6)

    def log_joint(path):
        seen = jax.vmap(log_density)(path.reshape(6, 2), data).sum()
        return seen + jax.scipy.stats.multivariate_normal.logpdf(path, mean, cov)

    peak = optimize.root(jax.jit(jax.grad(log_joint)), mean, tol=1e-13).x
    volume = np.linalg.slogdet(-jax.jit(jax.hessian(log_joint))(peak) / (2 * np.pi))[1]
    ours = latent.laplace(dynamics, log_density, data)
    assert np.linalg.eigvalsh(ours.evidence.precision).min() < -0.01
    assert_allclose(ours.mode.ravel(), peak, atol=1e-10)
    assert_allclose(ours.loglik, jax.jit(log_joint)(peak) - volume / 2, rtol=1e-11)


@pytest.mark.study
def test_importance_equals_draws_from_the_prior_with_two_states():
    dynamics, log_density, data = moving_volatility(POSITION)
    paths = np.random.default_rng(0).multivariate_normal(*joint_prior(dynamics, 6), 400_000)
    each = np.exp(jax.jit(jax.vmap(jax.vmap(log_density), (0, None)))(paths.reshape(-1, 6, 2), data).sum(1))
    drawn = latent.importance(KEY, dynamics, log_density, data, 4000)
    error = np.hypot(drawn.loglik_se, stats.sem(each) / each.mean())
    assert_within_error(drawn.loglik, np.log(each.mean()), error, errors=3)
    assert error < 0.01


@pytest.mark.study
@pytest.mark.parametrize("sampled", [False, True])
def test_derivatives_reach_all_that_the_density_closes_over(sampled):
    def loglik(x):
        model = moving_volatility(x)
        return (latent.importance(KEY, *model, 20) if sampled else latent.laplace(*model)).loglik

    steps, both = 1e-5 * np.eye(4), jax.jit(jax.value_and_grad(loglik))
    slopes, bends = (
        [(both(POSITION + h)[part] - both(POSITION - h)[part]) / 2e-5 for h in steps] for part in (0, 1)
    )
    assert_allclose(both(POSITION)[1], slopes, rtol=1e-6, atol=1e-8)
    if not sampled:
        assert_allclose(jax.jit(jax.hessian(loglik))(POSITION), bends, rtol=1e-6, atol=1e-7)


def test_the_floor_has_two_derivatives_at_repeated_eigenvalues():
    change = np.random.default_rng(0).normal(size=(4, 4))
    along = lambda t: np.diag([-1.0, -1, 2, 2]) + t * (change + change.T)  # noqa: E731

    def exact(t):
        values, vectors = np.linalg.eigh(along(t))
        return vectors * np.minimum(values, 0) @ vectors.T

    slope = jax.jacfwd(lambda t: negative_part(along(t)[None], jnp.ones((1, 4)))[0])
    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    assert_allclose(first, (exact(1e-5) - exact(-1e-5)) / 2e-5, atol=1e-7)
    assert_allclose(second, (exact(1e-4) - 2 * exact(0) + exact(-1e-4)) / 1e-8, atol=1e-5)


def test_the_counts_are_one_such_model():
    random = np.random.default_rng(0)
    seen = counts.Counts(random.binomial(50, 0.1, (8, 3)), np.full((8, 3), 50))
    model = counts.CountModel(FACTOR, np.array([-3.0, -2, -1]), np.array([[0.3], [0.5], [0.9]]))

    def log_density(state, row):
        return counts.binomial_loglik(row, model.intercept + model.loading @ state).sum()

    ours, theirs = latent.laplace(FACTOR, log_density, seen), counts.laplace_loglik(model, seen)
    jax.tree.map(partial(assert_allclose, rtol=1e-9), ours, theirs)


def changing_model():
    """Two states, of which one is diffuse, with a drift and a transition that change over time."""
    random = np.random.default_rng(0)
    transition = np.diag([1, 0.5]) + 0.1 * random.normal(size=(9, 2, 2))
    dynamics = Dynamics(np.array([np.nan, 0.2]), np.eye(2), transition, np.diag([0, 0.3]))
    return dynamics, {"drift": 0.2 * random.normal(size=(9, 2)), "diffuse": np.array([True, False])}


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.study
def test_normal_noise_gives_the_kalman_answer_with_every_option(parallel):
    dynamics, options = changing_model()
    observed = np.random.default_rng(1).normal(size=9)
    exact = kalman.kalman_smoother(dynamics, kalman.collapse(observed[:, None], [[1, 1]], 0.25), **options)

    def log_density(state, value):
        return jax.scipy.stats.norm.logpdf(value, state.sum(), 0.5)

    drawn = latent.importance(KEY, dynamics, log_density, observed, 3, **options, parallel=parallel)
    assert_allclose(drawn.loglik, exact.loglik, rtol=1e-10)
    assert_allclose(drawn.weights, 1 / 6, rtol=1e-10)
    assert_allclose(drawn.paths.mean(axis=(0, 1)), exact.mean, atol=1e-10)


@pytest.mark.study
def test_the_counts_take_every_option():
    dynamics, options = changing_model()
    dynamics = dynamics._replace(initial_mean=np.array([0, 0.2]))
    seen = counts.Counts(np.random.default_rng(1).binomial(50, 0.2, (9, 2)), np.full((9, 2), 50))
    model = counts.CountModel(dynamics, np.array([-2.0, -1]), np.array([[1, 0.3], [1, 0.8]]))
    exact = counts.laplace_loglik(model, seen, **options, parallel=True)
    wide = model._replace(dynamics=dynamics._replace(initial_cov=np.diag([1e9, 1])))
    near = counts.laplace_loglik(wide, seen, drift=options["drift"])
    assert_allclose(exact.loglik, near.loglik + np.log(1e9) / 2, atol=1e-6)
    assert_allclose(exact.mode, near.mode, atol=1e-7)
    # With no noise and a known start, the filter follows the drift and the transition alone.
    fixed = model._replace(
        dynamics=dynamics._replace(initial_cov=np.zeros((2, 2)), noise_cov=np.zeros((2, 2)))
    )
    path = [dynamics.initial_mean]
    for drift, transition in zip(options["drift"][:-1], dynamics.transition, strict=False):
        path.append(drift + transition @ path[-1])
    assert_allclose(counts.laplace_filter(fixed, seen, drift=options["drift"]).mean, path)


@pytest.mark.study
def test_a_diffuse_level_is_found_far_from_zero_and_one_with_no_peak_is_not():
    walk = Dynamics(np.zeros(1), np.eye(1), np.eye(1), 0.1 * np.eye(1))
    observed = np.random.default_rng(0).standard_t(3, 30)
    near, far = (
        latent.laplace(walk, Partial(heavy_tailed, 1.0), observed + level, diffuse=[True])
        for level in (0, 1e7)
    )
    assert_allclose(far.loglik, near.loglik, atol=1e-6, rtol=0, equal_nan=False)
    assert np.isnan(latent.laplace(walk, Partial(poisson), np.zeros(30), diffuse=[True]).loglik)


def heavy_tailed(scale, state, observed):
    return latent.student_loglik(observed, state[0], scale, 3.0)


def test_a_long_series_of_outliers_has_the_same_peak_in_any_units():
    random = np.random.default_rng(0)
    observed = np.cumsum(random.normal(size=2000)) + random.standard_t(2, 2000)
    found = {}
    for unit in (1, 1e-6, 1e6):
        walk = Dynamics(np.zeros(1), [[100.0 * unit**2]], np.eye(1), [[1.0 * unit**2]])
        result = latent.laplace(walk, Partial(heavy_tailed, 0.5 * unit), observed * unit)
        found[unit] = np.append(result.mode / unit, result.loglik + 2000 * np.log(unit))
        assert_allclose(found[unit], found[1], atol=1e-6)
    path = found[1][:-1]
    prior_slope = np.diff(np.diff(path), prepend=path[0] / 100, append=0)
    assert_allclose(prior_slope + 4 * (observed - path) / (0.75 + (observed - path) ** 2), 0, atol=1e-8)


@pytest.mark.parametrize(("count", "variance"), [(1e7, 1.0), (0.0, 1e4), (3.0, 1e8)])
def test_the_mode_is_found_where_plain_newton_overshoots(count, variance):
    dynamics = Dynamics(np.zeros(1), [[variance]], np.eye(1), np.eye(1))
    found = latent.laplace(dynamics, Partial(poisson), np.array([count]))
    exact = optimize.brentq(lambda x: count - np.exp(x) - x / variance, -50, 50, xtol=1e-14)
    assert_allclose(found.mode, [[exact]], rtol=1e-10)


def poisson(state, count):
    return latent.poisson_loglik(count, state[0])


def squared(state, observed):
    return -((observed - state[0] ** 2) ** 2)


def test_a_trough_or_bad_data_gives_nan_and_a_start_leaves_the_trough():
    run = partial(latent.laplace, FACTOR, Partial(squared))
    for data, start in (([2.0], 0.0), ([np.nan], 1.0)):
        assert all(np.isnan(part).all() for part in jax.tree.leaves(run(data, start=[start])))
    assert_allclose(run([2.0], start=[-1.0]).mode, [[-np.sqrt(1.75)]])


def test_a_plain_function_sees_what_it_closes_over_now():
    def log_density(state, observed):
        return -((observed - level - state[0]) ** 2) / 2

    for level in (0.0, 1.0):
        assert_allclose(latent.laplace(FACTOR, log_density, pd.Series([3.0])).mode, [[(3 - level) / 2]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"a": np.ones(5), "b": np.ones((4, 2))}}, r"`data\['b'\]` has shape \(4, 2\).*period 5"),
        ({"data": (np.ones(5), 2.0)}, r"`data\[1\]` has shape \(\)"),
        ({"data": ()}, "`data` holds no array"),
        ({"data": np.array(["a"])}, "`data` must hold real numbers"),
        ({"log_density": lambda state, row: state * row}, r"`log_density` must return one number.*\(1,\)"),
        ({"log_density": np.ones(5)}, "`log_density` must be a function"),
        ({"dynamics": FACTOR._replace(noise_cov=np.eye(2))}, "`dynamics.noise_cov`"),
        ({"start": np.ones((4, 1))}, r"`start` has shape \(4, 1\)"),
        ({"drift": np.ones((4, 1))}, r"`drift` has shape \(4, 1\)"),
        ({"dynamics": FACTOR._replace(transition=np.ones((4, 1, 1)))}, "`dynamics.transition`.*period 5"),
        ({"diffuse": [True, False]}, "`diffuse`"),
        ({"dynamics": tuple(FACTOR)}, "`dynamics` must be"),
        ({"pairs": 1}, "`pairs`"),
    ],
)
def test_a_wrong_argument_is_named(changes, message):
    arguments = {"dynamics": FACTOR, "log_density": poisson, "data": np.ones(5), "pairs": 10} | changes
    with pytest.raises((TypeError, ValueError), match=f"importance: .*{message}"):
        jax.eval_shape(lambda: latent.importance(KEY, **arguments))
