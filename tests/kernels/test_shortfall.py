"""The differentiable ES, against a sum over every pattern of defaults."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcredit.kernels.loss import LGD_SLICES, LgdTable, Scenarios
from jaxcredit.kernels.shortfall import Names, SmallObligors, Twist, expected_shortfall

pytestmark = pytest.mark.usefixtures("x64")

KEY, SIZE, LEVEL = np.array([3, 4], np.uint32), 200_000, 0.95
STATE = np.arange(SIZE) % 2
# Two equally likely states. In each, three obligors' PDs, and the chance of an LGD of 0.9 and not 0.3.
GIVEN = {
    "pd": np.array([[0.02, 0.05, 0.1], [0.1, 0.2, 0.4]]),
    "recession": np.array([0.2, 0.7]),
    "at_stake": np.array([10.0, 7.3, 3.1]),
    "fixed": np.array([1.0, 0.1, 0.45]),
    "weights": np.array([0.8, 1.2]),
    "multiples": np.array([1.0, 1.1]),
}
TABLE = LgdTable(np.array(0.0), np.array(0.0), np.full(LGD_SLICES, 0.3), np.full(LGD_SLICES, 0.9))


def enumerated(given):
    """Autodiff is right here, since the probabilities are explicit."""
    outcome = np.array(list(itertools.product(range(3), repeat=3)))
    pd, recession = given["pd"][..., None], given["recession"][:, None, None]
    each = jnp.concatenate([1 - pd, pd * (1 - recession), pd * recession], axis=2)
    chances = (each[:, np.arange(3), outcome].prod(axis=2) * given["weights"][:, None] / 2).ravel()
    own = (outcome > 0) * given["fixed"] + np.array([0, 0.3, 0.9])[outcome] * given["at_stake"]
    losses = jnp.outer(given["multiples"], own.sum(axis=1)).ravel()
    return jnp.min(losses + jnp.maximum(losses - losses[:, None], 0) @ chances / (1 - LEVEL))


def simulated(given, twist=None):
    scenarios = Scenarios(np.arange(SIZE), given["pd"][STATE], given["recession"][STATE])
    names, weights = Names(given["at_stake"], given["fixed"]), given["weights"][STATE]
    return expected_shortfall(
        KEY, scenarios, names, LEVEL, weights, TABLE, None, twist, given["multiples"][STATE]
    )


@pytest.mark.parametrize("is_twisted", [False, True])
def test_the_value_and_every_derivative_are_those_of_the_true_es(is_twisted):
    odds = np.array([[1, 1, 1], [4, 2, 1.5]])
    twist = Twist(odds, np.arange(SIZE) // 2 % 2, np.full((SIZE, 2), 0.5)) if is_twisted else None
    (value, slopes), (exact, wanted) = (
        jax.jit(jax.value_and_grad(each))(GIVEN)
        for each in (lambda given: simulated(given, twist), enumerated)
    )
    assert_allclose(value, exact, rtol=0.005)
    for name, slope in slopes.items():
        assert_allclose(slope, wanted[name], atol=0.02 * np.abs(wanted[name]).max(), err_msg=name)


def test_small_obligors_have_the_derivatives_of_a_binomial():
    from scipy.stats import binom

    def exact(pd):
        losses, chances = np.arange(401), binom.pmf(np.arange(401), 400, pd)
        return np.min(losses + np.maximum(losses - losses[:, None], 0) @ chances / (1 - LEVEL))

    def found(pd):
        losses = binom.ppf((np.arange(SIZE) + 0.5) / SIZE, 400, 0.05)
        small = SmallObligors(losses, np.full((2, 1), 400.0), np.full((2, 1), 400.0))
        scenarios = Scenarios(np.arange(SIZE), jnp.full((SIZE, 1), pd), np.zeros(1))
        return expected_shortfall(KEY, scenarios, Names(np.zeros(1)), LEVEL, small=small)

    # What is left out is of second order: the PD times the square of a loan's size over the tail's scale.
    assert_allclose(
        jax.grad(found)(0.05), (exact(0.05 + 1e-7) - exact(0.05)) / 1e-7, rtol=0.05 * (1 / 2) ** 2
    )


def test_what_has_no_answer_is_nan_or_an_error():
    scenarios = Scenarios(np.arange(4), np.full((4, 2), 0.5), np.zeros(1))
    names = Names(np.ones(2))
    assert np.isfinite(expected_shortfall(KEY, scenarios, names, 0.5))
    assert np.isnan(expected_shortfall(KEY, scenarios._replace(pd=scenarios.pd + 1), names, 0.5))
    assert np.isnan(expected_shortfall(KEY, scenarios, names._replace(node=np.array([[0], [2]])), 0.5))
    with pytest.raises(ValueError, match="2 columns for the 3 rows"):
        expected_shortfall(KEY, scenarios, Names(np.ones(3)), 0.5)
