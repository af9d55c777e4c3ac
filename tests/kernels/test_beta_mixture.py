import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import betaln, digamma

from jaxcredit.kernels.beta_mixture import MAX_CONCENTRATION, BetaMixture, beta_sample, em_step, fit_beta

shapes = st.floats(-2, 4).map(lambda power: 10.0**power)
fit = jax.jit(fit_beta)


@pytest.fixture(autouse=True, scope="module")
def _x64():
    with jax.enable_x64(True):
        yield


def statistics(a, b):
    return digamma(a) - digamma(a + b), digamma(b) - digamma(a + b)


@given(shapes, shapes)
def test_free_shapes_invert_the_exact_statistics(a, b):
    assert_allclose(fit(*statistics(a, b), False), [a, b], rtol=1e-6)


@given(shapes, shapes)
def test_bounded_shapes_are_as_good_as_a_general_optimiser_finds(a, b):
    def misfit(x):
        return betaln(*x) - (np.asarray(x) - 1) @ statistics(a, b)

    ours = np.array(fit(*statistics(a, b), True))
    theirs = optimize.minimize(misfit, np.maximum([a, b], 1), bounds=[(1, None)] * 2)
    assert ours.min() >= 1 and misfit(ours) <= theirs.fun + 1e-9


@pytest.mark.parametrize("value", [1e-3, 0.45, 0.999])
def test_tied_values_stop_at_the_cap(value):
    a, b = fit(np.log(value), np.log1p(-value), True)
    assert_allclose([a + b, a / (a + b)], [MAX_CONCENTRATION, value], rtol=0.01)


@given(st.integers(0, 2**32), st.booleans())
def test_em_reports_scipys_likelihood_and_never_lowers_it(seed, bounded):
    random = np.random.default_rng(seed)
    x = random.beta(*random.uniform(0.5, 5, 2), 200)
    mixture, last = BetaMixture(np.array([0.3, 0.7]), *random.uniform(1, 6, (2, 2))), -np.inf
    for _ in range(10):
        exact = np.log(stats.beta.pdf(x[:, None], mixture.a, mixture.b) @ mixture.weight).sum()
        mixture, loglik = em_step(mixture, beta_sample(x), bounded)
        assert_allclose(loglik, exact, rtol=1e-10, atol=1e-9)
        assert loglik >= last - 1e-9
        last = loglik


def test_repeats_count_as_rows_and_invalid_shapes_give_nan():
    x, repeats = np.array([0.1, 0.3, 0.5, 0.8, 0.9]), np.array([3, 1, 0, 2, 4])
    mixture = BetaMixture(np.array([0.5, 0.5]), np.array([2.0, 5]), np.array([5.0, 2]))
    weighted, loglik = em_step(mixture, beta_sample(x, repeats.astype(float)))
    repeated, same = em_step(mixture, beta_sample(x.repeat(repeats)))
    assert_allclose(weighted, repeated)
    assert_allclose(loglik, same)
    assert np.isnan(em_step(mixture._replace(a=np.array([-0.5, 5])), beta_sample(x))[1])
