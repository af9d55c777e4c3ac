import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcredit.kernels.qp import QuadraticProgram, solve_qp

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")

solve = jax.jit(solve_qp)


def random_problem(seed, rank=8, condition=1.0):
    """Eight variables in a box, with an equality, one-sided rows, a repeated row and penalties."""
    random = np.random.default_rng(seed)
    root = (
        np.linalg.qr(random.normal(size=(8, 8)))[0][:rank] * np.geomspace(1, condition**-0.5, 8)[:rank, None]
    )
    rows = np.vstack([np.eye(8), random.normal(size=(7, 8))])
    rows[-1] = 3 * rows[-2]
    inside = rows @ random.normal(size=8)
    lower, upper = inside - random.random(15), inside + random.random(15)
    lower[8], upper[8], lower[9:12] = inside[8], inside[8], -np.inf
    penalty = random.random(15) * (random.random(15) < 0.4)
    return QuadraticProgram(root.T @ root, random.normal(size=8), rows, lower, upper, penalty), root


@given(st.integers(0, 10**6), st.sampled_from([8, 3, 1]), st.sampled_from([1, 1e4, 1e10]))
def test_the_minimum_equals_cvxpys(seed, rank, condition):
    problem, root = random_problem(seed, rank, condition)
    x, bounded = cp.Variable(8), np.isfinite(problem.lower)
    forms = problem.rows @ x
    objective = cp.sum_squares(root @ x) / 2 + problem.linear @ x + problem.penalty @ cp.abs(forms)
    limits = [forms <= problem.upper, forms[bounded] >= problem.lower[bounded]]
    best = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    found = solve(problem)
    x.value = np.asarray(found.x)
    assert found.converged and max(limit.violation().max() for limit in limits) < 1e-9
    assert_allclose(objective.value, best, rtol=1e-7, atol=1e-7)
    assert_allclose(
        problem.quadratic @ found.x + problem.linear, -found.multipliers @ problem.rows, atol=1e-6
    )


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    problem, unit = random_problem(0)[0], scale ** np.linspace(0, 1, 8)
    quadratic, linear, rows, lower, upper, penalty = problem
    scaled = QuadraticProgram(
        scale * np.outer(unit, unit) * quadratic,
        scale * unit * linear,
        rows * unit / scale,
        lower / scale,
        upper / scale,
        penalty * scale**2,
    )
    assert_allclose(solve(scaled).x * unit, solve(problem).x, atol=1e-9)


def test_a_batch_of_penalties_shares_its_factorisation_and_equals_each_alone():
    problem, penalties = random_problem(1)[0], np.random.default_rng(0).random((5, 15))

    def batch(newton_steps):
        return jax.vmap(lambda penalty: solve_qp(problem._replace(penalty=penalty), 100, newton_steps).x)

    assert_allclose(
        batch(500)(penalties), [solve(problem._replace(penalty=each)).x for each in penalties], atol=1e-9
    )
    factors = [line for line in str(jax.make_jaxpr(batch(0))(penalties)).splitlines() if "= cholesky" in line]
    assert any("f64[8,8]" in line for line in factors)


@pytest.mark.parametrize(
    "problem",
    [
        QuadraticProgram(np.eye(1), np.zeros(1), np.ones((2, 1)), np.array([1.0, -9]), np.array([9.0, 0])),
        QuadraticProgram(np.eye(1), np.zeros(1), np.ones((2, 1)), np.ones(2), np.zeros(2)),
        QuadraticProgram(np.zeros((1, 1)), -np.ones(1), np.ones((2, 1)), np.zeros(2), np.full(2, np.inf)),
    ],
    ids=["infeasible", "crossed", "unbounded"],
)
def test_no_minimum_is_a_failure(problem):
    assert not solve(problem).converged
