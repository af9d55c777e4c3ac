"""The whole linear model: drift, changing matrices, correlated noise, diffuse starts and parallel scans."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from jaxcredit.kernels import _scans, _small_matrix, hamilton, kalman
from jaxcredit.kernels._one_kernel import one_kernel
from jaxcredit.kernels.kalman import Dynamics, collapse, collapse_correlated
from jaxcredit.kernels.steps import conditional_steps
from tests.kernels.case import KEY, stochastic

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")

study = pytest.mark.study
close = partial(assert_allclose, rtol=1e-8, atol=1e-9)
FLAGS = {"proper": [0, 0, 0], "mixed": [1, 0, 1], "diffuse": [1, 1, 1]}
SCANS = [False, pytest.param(True, marks=study)]


class Problem(NamedTuple):
    dynamics: Dynamics
    drift: np.ndarray
    observed: np.ndarray
    design: np.ndarray
    covariance: np.ndarray


def problem(seed, periods=7, states=3, series=2):
    """Everything changes, the state's noise has rank 1, and the first and the fifth period are missing."""
    random = np.random.default_rng(seed)
    start, noise = random.normal(size=(states, states)), random.normal(size=(periods, states, 1))
    transition = 0.7 * np.eye(states) + 0.2 * random.normal(size=(periods, states, states))
    dynamics = Dynamics(random.normal(size=states), start @ start.T, transition, noise @ noise.mT)
    observed, errors = random.normal(size=(periods, series)), random.normal(size=(periods, series, 4))
    observed[[0, 4]] = observed[1, 1:] = observed[5, 0] = np.nan
    drift, design = random.normal(size=(periods, states)), random.normal(size=(periods, series, states))
    return Problem(dynamics, drift, observed, design, errors @ errors.mT)


def dense(given, flags):
    """The log-likelihood, and all states' mean and covariance, by generalised least squares."""
    (mean, cov, transition, noise), drift, observed, design, covariance = given
    states, seen, proper = len(mean), ~np.isnan(observed).ravel(), 1 - np.array(flags)
    size = len(observed) * states
    spread = np.linalg.inv(np.eye(size) - np.pad(block_diag(*transition[:-1]), [(states, 0), (0, states)]))
    mean = spread @ np.concatenate([mean * proper, *drift[:-1]])
    cov = spread @ block_diag(cov * np.outer(proper, proper), *noise[:-1]) @ spread.T
    loads, free = block_diag(*design)[seen], spread[:, np.flatnonzero(flags)]
    weight = np.linalg.inv(loads @ cov @ loads.T + block_diag(*covariance)[np.ix_(seen, seen)])
    error, gain = observed.ravel()[seen] - loads @ mean, cov @ loads.T @ weight
    information = free.T @ loads.T @ weight @ loads @ free
    first = np.linalg.solve(information, free.T @ loads.T @ weight @ error)
    left, moved = error - loads @ free @ first, free - gain @ loads @ free
    determinants = np.linalg.slogdet(weight / (2 * np.pi))[1] - np.linalg.slogdet(information)[1]
    cov = cov - gain @ loads @ cov + moved @ np.linalg.solve(information, moved.T)
    return (determinants - left @ weight @ left) / 2, mean + gain @ error + moved @ first, cov


def statsmodels(given, flags):
    (mean, cov, transition, noise), drift, observed, design, covariance = given
    states, proper = len(mean), 1 - np.array(flags)
    peer = KalmanSmoother(observed.shape[1], states, tolerance=0)
    peer.bind(observed.copy())
    matrices = {"design": design, "obs_cov": covariance, "transition": transition, "state_cov": noise}
    for name, matrix in matrices.items():
        peer[name] = np.moveaxis(matrix, 0, -1) if matrix.ndim == 3 else matrix
    peer["selection"], peer["state_intercept"] = np.eye(states), drift.T
    start, known = Initialization(states), np.flatnonzero(proper)
    for state in np.flatnonzero(flags):
        start.set(int(state), "diffuse")
    if len(known):
        block = (int(known[0]), int(known[-1]) + 1)
        start.set(block, "known", constant=mean[known], stationary_cov=cov[np.ix_(known, known)])
    peer.initialize(start)
    return peer.smooth()


def call(kernel, given, flags, *more, **options):
    evidence = collapse_correlated(*given[2:])
    diffuse = None if flags is None else np.array(flags, bool)
    return kernel(given.dynamics, evidence, *more, drift=given.drift, diffuse=diffuse, **options)


@pytest.mark.parametrize("parallel", SCANS)
@pytest.mark.parametrize("start", FLAGS)
def test_the_smoothers_equal_dense_algebra(start, parallel):
    for seed in range(10):
        given, flags = problem(seed), FLAGS[start]
        loglik, mean, cov = dense(given, flags)
        blocks = cov.reshape(7, 3, 7, 3)
        smoothed = call(kalman.kalman_smoother, given, flags, parallel=parallel)
        close(smoothed.loglik, loglik)
        close(smoothed.mean.ravel(), mean)
        close(smoothed.cov, np.einsum("titj->tij", blocks))
        lagged = call(kalman.lag_one_covariances, given, flags, parallel=parallel)
        close(lagged, np.einsum("titj->tij", blocks[1:, :, :-1]))
        # Draws are linear in the noise, so unit vectors of it give their covariance with no sampling.
        noise = np.eye(43, 42, k=-1).reshape(43, 2, 7, 3)
        draws = call(kalman.simulation_smoother, given, flags, noise, parallel=parallel).reshape(43, -1)
        close(draws[0], mean)
        close((draws[1:] - mean).T @ (draws[1:] - mean), cov)


@pytest.mark.filterwarnings("ignore:The univariate filtering approach")
@pytest.mark.parametrize("parallel", SCANS)
@pytest.mark.parametrize("start", FLAGS)
def test_the_filter_and_the_smoother_equal_statsmodels(start, parallel):
    for seed in range(5):
        given, flags = problem(seed), FLAGS[start]
        if any(flags):
            # In the diffuse periods, statsmodels' smoother departs from dense algebra if the matrix moves.
            given.dynamics.transition[:5] = given.dynamics.transition[0]
        theirs, ours = statsmodels(given, flags), call(kalman.kalman_filter, given, flags, parallel=parallel)
        close(ours.loglik, theirs.llf)
        close(ours.mean.T, theirs.filtered_state)
        close(ours.predicted_mean.T, theirs.predicted_state[:, :-1])
        infinite = theirs.predicted_diffuse_state_cov[..., :-1] if any(flags) else 0
        finite = theirs.predicted_state_cov[..., :-1]
        close(ours.predicted_cov.T, np.where(np.abs(infinite) > 1e-9, np.copysign(np.inf, infinite), finite))
        close(ours.cov[theirs.nobs_diffuse :].T, theirs.filtered_state_cov[..., theirs.nobs_diffuse :])
        smoothed = call(kalman.kalman_smoother, given, flags, parallel=parallel)
        close(smoothed.mean.T, theirs.smoothed_state)
        close(smoothed.cov.T, theirs.smoothed_state_cov)


@study
def test_forecasts_and_innovations_equal_statsmodels():
    given = problem(0, periods=10)
    given.observed[7:] = np.nan
    theirs = statsmodels(given, FLAGS["proper"])
    dynamics, drift, observed, design, covariance = given
    evidence = collapse_correlated(observed[:7], design[:7], covariance[:7])
    ours = kalman.forecast(dynamics, evidence, 3, design[7:], covariance=covariance[7:], drift=drift)
    close(ours.mean.T, theirs.predicted_state[:, 7:10])
    close(ours.cov.T, theirs.predicted_state_cov[..., 7:10])
    close(ours.series_mean.T, theirs.forecasts[:, 7:])
    close(ours.series_cov.T, theirs.forecasts_error_cov[..., 7:])
    errors = kalman.innovations(dynamics, observed, design, covariance=covariance, drift=drift)
    close(errors.error.T, theirs.forecasts_error)
    close(errors.cov.T, theirs.forecasts_error_cov)
    close(errors.standardised, np.where(np.isnan(observed), np.nan, theirs.standardized_forecasts_error.T))


@study
@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_break_in_the_nile_is_diffuse_until_it_comes(unit):
    """A level, and a dummy that is 1 until the dam: for 28 years the data determine only their sum."""
    flow = nile.load().data["volume"].to_numpy(float)[:, None]
    design = np.column_stack([np.ones(100), np.arange(100) < 28])[:, None]
    dynamics = Dynamics(np.full(2, np.nan), np.full((2, 2), np.nan), np.eye(2), np.diag([100.0, 0]))
    theirs = statsmodels(Problem(dynamics, np.zeros(2), flow, design, np.array([[15099.0]])), [1, 1])
    design, diffuse = design * [1, unit], [True, True]
    ours = kalman.kalman_filter(dynamics, collapse(flow, design, 15099), diffuse=diffuse)
    close(ours.loglik + np.log(unit), theirs.llf)
    close(ours.mean[28:] * np.array([1, unit]), theirs.filtered_state.T[28:])
    assert np.isinf(ours.cov[:28]).all() and np.isfinite(ours.cov[28:]).all()
    errors = kalman.innovations(dynamics, flow, design, 15099, diffuse=diffuse)
    assert list(np.flatnonzero(np.isnan(errors.standardised))) == [0, 28]
    usual = np.setdiff1d(range(100), [0, 28])
    close(errors.standardised[usual, 0], theirs.standardized_forecasts_error[0, usual])


def test_diffuse_states_that_the_data_never_determine_have_no_likelihood():
    given = problem(0)
    given.observed[3:] = given.observed[2, 0] = np.nan
    assert np.isnan(call(kalman.kalman_filter, given, FLAGS["diffuse"], parallel=False).loglik)
    assert np.isnan(call(kalman.kalman_smoother, given, FLAGS["diffuse"], parallel=False).mean).all()


@pytest.mark.parametrize("field", ["initial_cov", "noise_cov"])
def test_a_negative_variance_has_no_likelihood(field):
    given = problem(0)
    getattr(given.dynamics, field)[..., 1, 1] = -0.1
    for kernel in (kalman.kalman_filter, kalman.kalman_smoother):
        assert np.isnan(call(kernel, given, FLAGS["mixed"], parallel=False).loglik)


@pytest.mark.parametrize("field", ["initial_cov", "noise_cov"])
@pytest.mark.parametrize(
    ("block", "is_valid"),
    [
        ([[1, 1.5], [1.5, 1]], False),
        ([[1e7, 0], [0, -5]], False),
        ([[1e12, -3e12], [-3e12, 9e12]], True),
        ([[1, 1e-6], [1e-6, -1e-6]], True),
    ],
)
def test_only_a_clearly_impossible_covariance_has_no_likelihood(field, block, is_valid):
    given = problem(0)
    getattr(given.dynamics, field)[...] = block_diag(block, 1)
    smoothed = call(kalman.kalman_smoother, given, FLAGS["proper"], parallel=False)
    assert np.isfinite(smoothed.loglik) == is_valid


def test_a_forecast_with_a_negative_variance_has_no_covariance():
    arguments = kalman.unit_autoregressions(np.zeros(1)), collapse(np.ones((1, 1)), np.ones((1, 1)), 1.0)
    variances = [kalman.forecast(*arguments, 1, np.ones((1, 1)), each).series_cov for each in (0.0, -0.5)]
    close(np.ravel(variances), [1, np.nan])


def test_an_argument_of_the_wrong_kind_is_named():
    dynamics, observed = Dynamics(np.ones(1), *np.ones((3, 1, 1))), np.ones((4, 1))
    evidence = kalman.Evidence(0.0, observed, observed[..., None])
    for kernel in (
        kalman.kalman_filter,
        partial(kalman.kalman_ffbs, KEY),
        partial(kalman.forecast, horizon=1),
    ):
        with pytest.raises(TypeError, match="`evidence` must be a result of `collapse`"):
            kernel(dynamics, observed)
        with pytest.raises(TypeError, match="`dynamics` must be"):
            kernel(tuple(dynamics), evidence)
        with pytest.raises(TypeError, match=r"`dynamics\.initial_cov` is None"):
            kernel(dynamics._replace(initial_cov=None), evidence)
    with pytest.raises(ValueError, match=r"`horizon` is 2\.0"):
        kalman.forecast(dynamics, evidence, 2.0)


@pytest.mark.parametrize("series", [2, 10])
def test_one_variance_keeps_the_precision_of_the_series(series):
    observed, design = np.ones((5, series), np.float32), np.ones((series, 2), np.float32)
    assert all(each.dtype == np.float32 for each in jax.eval_shape(collapse, observed, design, 0.5))


def test_the_variance_of_a_series_that_is_never_seen_is_not_used():
    given = settling_problem(range(120))
    variance = np.diag(given.covariance).copy()
    expected = collapse(*given[2:4], variance)
    variance[:3] = 0, -1, np.nan
    jax.tree.map(partial(close, equal_nan=False), collapse(*given[2:4], variance), expected)
    variance[9] = 0
    assert np.isnan(collapse(*given[2:4], variance).constant).all()


def test_entries_that_are_not_used_may_hold_anything():
    given, flags = problem(0), FLAGS["mixed"]
    expected = call(kalman.kalman_filter, given, flags, parallel=False)
    mean, cov, transition, noise = given.dynamics
    mean[0] = cov[0] = transition[-1] = noise[-1] = given.drift[-1] = np.nan
    given.design[5, 0] = given.covariance[5, 0] = np.nan
    jax.tree.map(close, call(kalman.kalman_filter, given, flags, parallel=False), expected)


def direction_like(given, seed):
    """A random change that keeps covariances symmetric. The dense algebra bears a slightly indefinite one."""
    random = np.random.default_rng(seed)
    change = jax.tree.map(lambda array: random.normal(size=array.shape), given)
    mean, cov, transition, noise = change.dynamics
    dynamics = Dynamics(mean, cov + cov.T, transition, noise + noise.mT)
    return change._replace(dynamics=dynamics, covariance=change.covariance + change.covariance.mT)


def moved(given, change, size):
    return jax.tree.map(lambda array, step: array + size * step, given, change)


@pytest.mark.parametrize("flags", [None, pytest.param(FLAGS["mixed"], marks=study)])
def test_the_score_equals_differences_of_dense_algebra(flags):
    given = problem(1)
    score = jax.jit(jax.grad(lambda given: call(kalman.kalman_filter, given, flags).loglik))(given)
    for change in map(partial(direction_like, given), range(5)):
        up, down = (dense(moved(given, change, size), flags or [0, 0, 0])[0] for size in (1e-6, -1e-6))
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, score, change)))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6)


@study
def test_second_derivatives_are_right_in_either_mode():
    given, flags = problem(1), FLAGS["mixed"]
    change = direction_like(given, 0)

    def loglik(size):
        return call(kalman.kalman_filter, moved(given, change, size), flags).loglik

    values = [dense(moved(given, change, size), flags)[0] for size in np.arange(-2, 3) * 1e-3]
    expected = np.dot(values, [-1, 16, -30, 16, -1]) / 12e-6
    for mode in (jax.jacfwd, jax.grad):
        assert jax.jit(mode(mode(loglik)))(0.0) == pytest.approx(expected, rel=1e-5)


@study
def test_parallel_gradients_equal_sequential_ones():
    given = problem(2, periods=6, states=2)
    evidence, noise = collapse_correlated(*given[2:]), np.random.default_rng(0).normal(size=(1, 2, 6, 2))

    def total(parallel, dynamics, evidence, drift):
        options = {"drift": drift, "parallel": parallel}
        results = (
            kalman.kalman_filter(dynamics, evidence, **options),
            kalman.kalman_smoother(dynamics, evidence, **options),
            kalman.simulation_smoother(dynamics, evidence, noise, **options),
        )
        return sum(jnp.sin(each).sum() for each in jax.tree.leaves(results))

    both = jax.jit(jax.value_and_grad(total, (1, 2, 3)), static_argnums=0)
    parallel, sequential = (both(scan, given.dynamics, evidence, given.drift) for scan in (True, False))
    jax.tree.map(partial(close, equal_nan=False), parallel, sequential)


def settling_problem(gaps):
    """Ten series, whose covariance settles in each stretch between the `gaps`."""
    random = np.random.default_rng(0)
    observed, design = random.normal(size=(120, 10)), random.normal(size=(10, 2))
    observed[gaps, :7] = np.nan
    dynamics = Dynamics(np.ones(2), np.eye(2), np.array([[0.9, 0.1], [0, 0.5]]), np.diag([1, 0.5]))
    return Problem(dynamics, np.array([0.3, -1]), observed, design, np.diag(random.uniform(0.5, 2, 10)))


@pytest.mark.parametrize("gaps", [[], [0], [60], [119], range(40, 80)])
def test_a_settled_covariance_moves_again_when_the_data_do(gaps):
    given = settling_problem(gaps)
    theirs, evidence = statsmodels(given, [0, 0]), collapse(*given[2:4], np.diag(given.covariance))
    jax.tree.map(close, collapse_correlated(*given[2:]), evidence)
    filtered = kalman.kalman_filter(given.dynamics, evidence, drift=given.drift)
    smoothed = kalman.kalman_smoother(given.dynamics, evidence, drift=given.drift)
    assert_allclose([filtered.loglik, smoothed.loglik], theirs.llf, rtol=1e-12)
    assert_allclose(filtered.cov.T, theirs.filtered_state_cov, atol=1e-13)
    assert_allclose(smoothed.cov.T, theirs.smoothed_state_cov, atol=1e-13)
    close(smoothed.mean.T, theirs.smoothed_state)


@study
def test_a_batch_may_settle_in_some_members_and_not_in_others():
    def loglik(given):
        evidence = collapse(*given[2:4], jnp.diag(given.covariance))
        return kalman.kalman_filter(given.dynamics, evidence, drift=given.drift).loglik

    members = [settling_problem(gaps) for gaps in ([], [60], range(100, 120))]
    values, scores = jax.jit(jax.vmap(jax.value_and_grad(loglik)))(
        jax.tree.map(lambda *each: np.stack(each), *members)
    )
    for index, given in enumerate(members):
        change = direction_like(given, 0)._replace(covariance=np.eye(10))
        down, value, up = (statsmodels(moved(given, change, size), [0, 0]).llf for size in (-1e-6, 0, 1e-6))
        slope = sum(
            np.vdot(each[index], step)
            for each, step in zip(*map(jax.tree.leaves, (scores, change)), strict=True)
        )
        close(values[index], value)
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6)


@study
def test_a_gradient_passes_through_batches_of_batches():
    given = problem(0, states=2)
    evidence = collapse_correlated(*given[2:])

    def total(scale, shift):
        dynamics = given.dynamics._replace(transition=scale * given.dynamics.transition)
        smoothed = kalman.kalman_smoother(dynamics, evidence._replace(shift=shift))
        return jnp.sin(smoothed.mean).sum() + jnp.sin(smoothed.cov).sum()

    scales, shifts = np.linspace(0.5, 1, 7), np.stack([evidence.shift, -(evidence.shift**2)])
    batched = jax.vmap(jax.vmap(total, (None, 0)), (0, None))
    slopes = jax.jit(jax.grad(lambda scales: batched(scales, shifts).sum()))(scales)
    up, down = (jax.jit(batched)(scales + size, shifts).sum(axis=1) for size in (1e-6, -1e-6))
    assert_allclose(slopes, (up - down) / 2e-6, rtol=1e-6)


def test_settled_periods_are_skipped():
    def step(before, added):
        return before / 1000 + added[:2], added[2, 0]

    # The last row tells the periods apart, which the loop is not told.
    added = np.where(np.arange(200) < 100, 1.0, 2)[:, None, None] * np.eye(3, 2)
    added[:, 2] = np.arange(200)[:, None]
    repeats = ~np.isin(np.arange(200), [99, 199])
    taken = np.unique(jax.jit(partial(_scans._skipping_scan, step))(np.eye(2), (added,), repeats))
    assert list(taken) == [*range(5), *range(100, 106)]


@study
@pytest.mark.parametrize("setting", ["constants", "loop", "one kernel", "sharded", "shard_map"])
def test_the_loops_compile_within_a_callers_program(setting):
    """On a CPU each loop is one piece of machine code, which the compiler must not prune or split badly."""
    given = problem(0)
    evidence, mesh = collapse_correlated(*given[2:]), jax.sharding.Mesh(jax.devices(), "batch")

    def loglik(scale):
        dynamics = given.dynamics._replace(initial_cov=scale * given.dynamics.initial_cov)
        return kalman.kalman_filter(dynamics, evidence, drift=given.drift).loglik

    scales, spec = jnp.ones(mesh.size), jax.sharding.PartitionSpec("batch")
    spread = jax.device_put(scales, jax.sharding.NamedSharding(mesh, spec))
    runs = {
        "constants": lambda: jax.jit(lambda: loglik(1.0))(),
        "loop": lambda: jax.lax.map(loglik, scales),
        "one kernel": lambda: jax.jit(one_kernel(loglik))(1.0),
        "sharded": lambda: jax.jit(lambda scales: loglik(scales.mean()))(spread),
        "shard_map": lambda: jax.jit(
            jax.shard_map(
                lambda scale: loglik(scale[0])[None],
                mesh=mesh,
                in_specs=spec,
                out_specs=spec,
                check_vma=False,
            )
        )(spread),
    }
    close(runs[setting](), dense(given, FLAGS["proper"])[0])


@study
@pytest.mark.parametrize("parallel", [False, True])
def test_a_very_wide_prior_tends_to_the_diffuse_start(parallel):
    given = problem(3)
    wide = given._replace(dynamics=given.dynamics._replace(initial_cov=1e14 * np.eye(3)))
    loglik, mean, cov = dense(given, FLAGS["diffuse"])
    smoothed = call(kalman.kalman_smoother, wide, FLAGS["proper"], parallel=parallel)
    close(smoothed.loglik + 1.5 * np.log(1e14), loglik)
    close(smoothed.mean.ravel(), mean)
    close(smoothed.cov, np.einsum("titj->tij", cov.reshape(7, 3, 7, 3)))


@study
def test_conditional_steps_follow_the_whole_model():
    given, flags = problem(4), FLAGS["mixed"]
    steps, state = call(conditional_steps, given, flags)[0], given.dynamics.initial_mean
    for period, mean in enumerate(dense(given, flags)[1].reshape(7, 3)):
        close(steps.kept[period] @ state + steps.drift[period], mean)
        state = given.dynamics.transition[period] @ mean + given.drift[period]


@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=study)])
def test_only_the_sequential_kernels_lower_for_cuda_with_a_loop(parallel):
    given, flags = problem(0), FLAGS["mixed"]
    chain = (stochastic(3), stochastic(3, 3), given.drift)

    def of_states(given):
        loglik = jax.grad(lambda given: call(kalman.kalman_filter, given, flags, parallel=parallel).loglik)
        filtered = call(kalman.kalman_filter, given, flags, parallel=parallel)
        return (
            loglik(given),
            filtered,
            call(partial(kalman.kalman_ffbs, KEY), given, flags, parallel=parallel),
        )

    def of_regimes(chain):
        kernels = (hamilton.hamilton_filter, hamilton.hamilton_smoother, partial(hamilton.hamilton_ffbs, KEY))
        return [kernel(*chain, parallel=parallel) for kernel in kernels]

    for function, argument in [(of_states, given), (of_regimes, chain)]:
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(argument).mlir_module()
        assert ("stablehlo.while" in text) != parallel


def test_the_inverse_for_a_gpu_equals_that_for_a_cpu():
    given = problem(0)
    matrices = np.eye(3) + given.dynamics.initial_cov @ given.design.mT @ given.design
    for invert in (_small_matrix._lapack, _small_matrix._invert_on_cpu):
        inverse, pivots = jax.jit(jax.vmap(invert))(matrices)
        close(inverse, np.linalg.inv(matrices))
        close(np.abs(pivots).prod(axis=1), np.linalg.det(matrices))


def test_by_default_only_a_long_series_off_the_cpu_is_parallel(monkeypatch):
    assert not _scans.in_parallel(None, 10_000) and _scans.in_parallel(True, 2)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert [_scans.in_parallel(None, 8), _scans.in_parallel(None, 500)] == [False, True]
    assert not _scans.in_parallel(False, 500)
    with jax.default_device(jax.devices("cpu")[0]):
        assert not _scans.in_parallel(None, 500)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("dynamics.transition", (6, 3, 3)),
        ("dynamics.transition", (7, 7, 3, 3)),
        ("dynamics.noise_cov", (3, 3, 7)),
        ("dynamics.noise_cov", (3,)),
        ("drift", (7,)),
        ("drift", (6, 3)),
        ("drift", (1, 7, 3)),
        ("diffuse", (2,)),
        ("design", (6, 2, 3)),
        ("design", (1, 7, 2, 3)),
        ("variance", (7,)),
        ("variance", (2, 2)),
        ("covariance", (2,)),
        ("covariance", (6, 2, 2)),
    ],
)
def test_a_wrong_shape_names_its_argument(name, shape):
    def run(arrays):
        dynamics = Dynamics(
            np.ones(3), np.eye(3), arrays["dynamics.transition"], arrays["dynamics.noise_cov"]
        )
        collapse(np.ones((7, 2)), arrays["design"], arrays["variance"])
        evidence = collapse_correlated(np.ones((7, 2)), arrays["design"], arrays["covariance"])
        return kalman.kalman_smoother(dynamics, evidence, drift=arrays["drift"], diffuse=arrays["diffuse"])

    shapes = {"dynamics.transition": (3, 3), "dynamics.noise_cov": (3, 3), "drift": (3,), "diffuse": (3,)}
    shapes |= {"design": (2, 3), "variance": (2,), "covariance": (2, 2), name: shape}
    with pytest.raises(ValueError, match=f"`{name}` has shape"):
        jax.eval_shape(run, {path: np.ones(each) for path, each in shapes.items()})


def test_a_forecast_needs_matrices_that_reach_its_horizon():
    with pytest.raises(ValueError, match=r"`dynamics.transition` .* period \+ horizon, 10"):
        call(kalman.forecast, problem(0), None, 3)
