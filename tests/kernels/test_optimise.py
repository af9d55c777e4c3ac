import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jaxcredit.kernels import kalman
from jaxcredit.kernels.optimise import maximise

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


def valley(x):
    return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


PEAKS = {
    "rosenbrock": (valley, [-1.2, 1], [1, 1]),
    "at the start": (valley, [1, 1], [1, 1]),
    "past a NaN": (lambda x: jnp.log(x[0]) - 50 * x[0] - (x[1] - 1) ** 2, [1, 3], [0.02, 1]),
    "from a convex tail": (lambda x: -jnp.log1p(jnp.sum((x - 2) ** 2)), [300, -50], [2, 2]),
    "from a straight slope": (lambda x: -jnp.logaddexp(x - 1, 1 - x).sum(), [900, -70], [1, 1]),
    "from a huge value": (lambda x: jnp.sum(jnp.e * x - jnp.exp(x)), [60, -20], [1, 1]),
    "nearly collinear": (lambda x: -((x.sum() - 3) ** 2) - 1e-7 * (x[0] - 1) ** 2, [0, 0], [1, 2]),
}
NO_PEAKS = {
    "NaN": (lambda x: jnp.nan * x.sum(), [1, 1]),
    "NaN start": (valley, [np.nan, 1]),
    "minus infinity": (lambda x: jnp.where(x[0] > 5, valley(x), -jnp.inf), [1, 1]),
    "NaN gradient": (lambda x: -jnp.sqrt(x @ x), [0, 0]),
    "plane": (jnp.sum, [0, 0]),
    "faint slope": (lambda x: 1e-12 * x[0] - x[1] ** 2 - 100, [0, 1]),
    "rising ridge": (lambda x: x[0] - x[1] ** 2, [0, 1]),
    "logarithm": (lambda x: jnp.log(x).sum(), [1, 2]),
    "pole": (lambda x: -jnp.log(x @ x), [1, 2]),
    "vanishing variance": (lambda x: -x[0] - (x[1] - 1) ** 2 * jnp.exp(-x[0]), [0, 0]),
    "bowl": (lambda x: x @ x, [1, 2]),
    "bottom of a bowl": (lambda x: x @ x, [0, 0]),
    "saddle": (lambda x: x[0] ** 2 - x[1] ** 2, [0, 1]),
    "flat ridge": (lambda x: -((x[0] + 0.3 * x[1] - 1) ** 2), [2, 1]),
    "flat but for rounding": (lambda x: jnp.sum(jnp.log(jnp.exp(x) / 3) - x), [0.3, 0.7]),
    "constant": (lambda x: 0 * x.sum(), [2, 1]),
    "edge": (lambda x: jnp.where(x[0] < 1, -((x[0] - 2) ** 2) - x[1] ** 2, jnp.nan), [0, 1]),
}


def each_of(problems):
    """One program for all the problems, with a result for each name."""
    functions, starts, *_ = zip(*problems.values(), strict=True)
    search = jax.jit(lambda at, start: maximise(lambda x: jax.lax.switch(at, functions, x), start))
    return {name: search(at, np.array(starts[at], float)) for at, name in enumerate(problems)}


def test_known_peaks_are_found():
    for name, found in each_of(PEAKS).items():
        assert found.converged and found.steps < 200, name
        assert_allclose(found.position, PEAKS[name][2], rtol=1e-4, err_msg=name)
        assert found.value == pytest.approx(float(PEAKS[name][0](found.position)), abs=1e-12)


@pytest.mark.parametrize("double", [True, False])
def test_where_there_is_no_peak_it_has_not_converged(double):
    with jax.enable_x64(double):
        assert [name for name, found in each_of(NO_PEAKS).items() if found.converged] == []


def test_a_ridge_that_turns_is_no_peak_from_either_side():
    """As when the data give only the product of a loading and its factor's deviation."""

    def search(start, pull):
        return maximise(lambda x: -3000 - (x[0] * x[1] - 2) ** 2 - pull * (x[0] - 1) ** 2, start).converged

    starts = np.random.default_rng(0).uniform(0.2, 2.5, (50, 2))
    searches = jax.jit(jax.vmap(search, (0, None)))
    assert not searches(starts, 0.0).any()
    assert searches(starts, 1e-4).all()


def test_a_pole_seldom_passes_for_a_peak_in_float32():
    starts = np.random.default_rng(0).uniform(0.2, 3, (300, 2)).astype(np.float32)
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(lambda start: maximise(NO_PEAKS["pole"][0], start)))(starts)
        assert found.converged.sum() < 15


def test_it_stops_when_the_steps_run_out_or_the_gain_is_small_enough():
    search = jax.jit(lambda **limits: maximise(valley, np.array([-1.2, 1]), **limits))
    whole, short, rough = (
        search(max_steps=steps, tolerance=gain) for steps, gain in [(999, 0.0), (10, 0.0), (999, 1e-3)]
    )
    assert short.steps == 10 and not short.converged and short.value > valley(np.array([-1.2, 1]))
    assert rough.converged and rough.steps < whole.steps and rough.value > -3e-3


def test_the_units_of_the_position_and_of_the_value_do_not_matter():
    def search(units):
        return maximise(lambda x: units[2] * (valley(x / units[:2]) - 3), units[:2] * np.array([-1.2, 0]))

    units = np.array(np.meshgrid(*[[1e-6, 1, 1e6]] * 3)).reshape(3, -1).T
    found = jax.jit(jax.vmap(search))(units)
    assert found.converged.all()
    assert_allclose(found.position / units[:, :2], 1, atol=1e-4)


def test_a_batch_of_logistic_regressions_agrees_with_statsmodels():
    random = np.random.default_rng(0)
    designs = random.normal(size=(20, 200, 3)) * random.lognormal(0, 2, (20, 1, 3))
    outcomes = random.random((20, 200)) < 0.3
    designs[7, 0, 0] = np.nan

    def fit(design, outcome):
        def loglik(parameters):
            logit = parameters["intercept"] + design @ parameters["slopes"]
            return jnp.sum(outcome * logit - jnp.logaddexp(0, logit))

        return maximise(loglik, {"intercept": 0, "slopes": np.zeros(3)})

    found = jax.jit(jax.vmap(fit))(designs, outcomes)
    assert np.flatnonzero(~found.converged).tolist() == [7]
    for at in np.flatnonzero(found.converged):
        peer = sm.Logit(outcomes[at], sm.add_constant(designs[at])).fit(disp=False)
        position = np.append(found.position["intercept"][at], found.position["slopes"][at])
        assert_allclose((position - peer.params) / peer.bse, 0, atol=1e-4)
        assert found.value[at] == pytest.approx(peer.llf, abs=1e-9)


@pytest.mark.study
def test_a_log_variance_that_falls_without_end_stops_before_the_likelihood_loses_its_digits():
    random = np.random.default_rng(0)
    observed = lfilter([1], [1, -0.8], random.normal(size=(200, 120))) + 0.2 * random.normal(size=(200, 120))

    @jax.jit
    def fit(series, floor):
        def loglik(free):
            evidence = kalman.collapse(series[:, None], free[1:2, None], floor + jnp.exp(free[2]))
            return kalman.kalman_filter(kalman.unit_autoregressions(jnp.tanh(free[:1])), evidence).loglik

        return maximise(loglik, np.array([0.5, 1, 0]))

    free, floored = ([fit(series, floor) for series in observed] for floor in (0.0, 1e-5))
    assert sum(found.position[2] < -10 for found in free) > 20
    assert np.mean([found.converged for found in free]) > 0.97
    assert_allclose([found.value for found in free], [found.value for found in floored], rtol=0, atol=2e-3)


@pytest.mark.newest
def test_the_peak_moves_with_what_the_function_closes_over():
    def peak(rate):
        found = maximise(lambda x: jnp.log(x) - rate * x, 1.0)
        return jnp.stack([found.position, found.value])

    slopes = jax.jit(jax.vmap(jax.jacrev(peak)))(np.array([4.0, -1]))
    assert_allclose(slopes[0], [-1 / 16, -1 / 4], rtol=1e-5)
    assert np.isnan(slopes[1]).all()


def test_traced_integers_and_keys_may_be_closed_over():
    def peak(key, count, shift):
        return maximise(lambda x: -count * (x - shift - jax.random.normal(key)) ** 2, 0.0).position

    key = jax.random.key(0)
    position, slope = jax.value_and_grad(jax.jit(peak), 2)(key, 3, 1.0)
    assert_allclose([position, slope], [1 + jax.random.normal(key), 1], rtol=1e-6)


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match=r"`function` must return one number, but its shape is \(2,\)"):
        maximise(lambda x: -(x**2), np.ones(2))
    with pytest.raises(ValueError, match="`start` holds no numbers"):
        maximise(lambda x: 0.0, {})
    with pytest.raises(TypeError, match="`start` holds text"):
        maximise(lambda x: 0.0, {"kind": "level"})
    with pytest.raises(TypeError, match="`function` must be a function"):
        maximise(np.ones(2), valley)
    with pytest.raises(ValueError, match="`tolerance` has shape"):
        maximise(valley, np.ones(2), tolerance=np.ones(2))
