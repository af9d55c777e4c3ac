import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen_der, rosen_hess

from jaxcredit import InputError
from jaxcredit.inference.curvature import curvature
from jaxcredit.inference.devices import collect, device_mesh, spread
from jaxcredit.inference.em import run_em
from jaxcredit.inference.shapes import padded_size

pytestmark = pytest.mark.usefixtures("x64")


def test_the_curvature_at_rosenbrocks_peak():
    bend = curvature(lambda x: -rosen_der(x), np.ones(3), np.array([0, 2]))
    assert_allclose(bend.covariance, np.linalg.inv(rosen_hess(np.ones(3))[::2, ::2]), rtol=1e-4)
    assert bend.is_peak and bend.is_stationary(np.zeros(2))
    assert not bend.is_stationary(-rosen_der(np.zeros(3))[::2])


def test_a_ridge_is_not_a_peak():
    bend = curvature(lambda x: np.full(2, -2 * x.sum()), np.zeros(2), np.ones(2, bool))
    assert not bend.is_peak and np.isnan(bend.covariance).all()


def test_accelerated_em_reaches_the_limit_that_plain_em_crawls_to():
    def step(x):
        return 0.999 * x + 0.002, jnp.where(x < 2.5, -((x - 2) ** 2), jnp.nan)

    result = run_em(step, jnp.array(1.0), 1e-16, 1000)
    assert result.converged and result.steps < 60
    assert_allclose(result.params, 2, atol=1e-6)
    assert not run_em(step, jnp.array(1.0), 1e-16, 3).converged
    assert not run_em(step, jnp.array(3.0), 1e-16, 1000).converged


@pytest.mark.parametrize("devices", [1, 2, 3])
def test_spread_returns_rows_in_their_order(devices):
    rows = np.arange(22.0).reshape(11, 2)
    dealt = jax.jit(lambda rows: spread(device_mesh(devices), jnp.multiply, rows, jnp.array(3.0)))(rows)
    assert len(dealt.sharding.device_set) == devices
    assert_array_equal(collect(dealt, 11), 3 * rows)


def test_more_devices_than_there_are_is_refused():
    with pytest.raises(InputError, match="JAX_NUM_CPU_DEVICES"):
        device_mesh(99)


@given(st.integers(16, 10**9))
def test_padding_adds_at_most_a_quarter(size):
    assert size <= padded_size(size) <= 1.25 * size
    assert padded_size(padded_size(size)) == padded_size(size)
