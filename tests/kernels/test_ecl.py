"""Schedules and expected credit loss, against known values and a plain ledger."""

import jax
import numpy as np
import pytest

from jaxcredit.kernels.ecl import PdCurves, Security, expected_credit_loss
from jaxcredit.kernels.schedule import Schedules, exposure_in_month, secured_lgd
from tests.portfolio.provision_ledger import constant, ledger, random_tape

KINDS = ["bullet", "linear", "annuity"]


def schedules_of(tape):
    months = np.ceil(12 * tape["life"].fillna(tape["maturity"]) - 1e-6)
    commitment, kinds = (tape["undrawn"] * tape["ccf"]).fillna(0), tape["repayment"].map(KINDS.index)
    columns = (
        tape["exposure"],
        commitment,
        months,
        kinds,
        tape["interest_rate"],
        tape["prepayment"].fillna(0),
    )
    return Schedules(*map(np.asarray, columns))


@pytest.mark.parametrize("rate", [0, 1e-7, -1e-7, -0.02, 0.06, 3])
def test_an_annuity_is_accurate_in_single_precision(rate):
    """What is owed is the value of the payments that are left."""
    values = np.cumsum((1 + rate / 12) ** -np.arange(1.0, 361))[::-1]
    found = exposure_in_month(Schedules(1, 0, 360, 2, rate, 0), np.arange(1, 362, dtype=np.float32))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [*values / values[0], 0], rtol=3e-6)


def test_the_edges_of_a_schedule():
    loans = Schedules(
        100, 10, np.array([np.inf, 0, 4, 4]), np.array([2, 1, 1, 0]), 0.05, np.array([0, 0, 0, 1])
    )
    months = np.array([[1], [2], [5]])
    expected = [[110, 0, 110, 110], [110, 0, 85, 10], [110, 0, 0, 0]]
    np.testing.assert_allclose(exposure_in_month(loans, months), expected, rtol=1e-6)
    expected = [[0.5, 0.1, 0.5, 0.5], [0.5, 0.1, 30 / 85, 0.5], [0.5, 0.1, 0.1, 0.1]]
    np.testing.assert_allclose(secured_lgd(loans, months, 55, 0.1), expected, rtol=1e-6)


def test_the_reference_values(x64):
    loans = Schedules(1e5, 0, 54, np.tile(np.arange(3), 2), 0.06, np.repeat([0, 0.1], 3))
    found = expected_credit_loss(loans, 0.02, 0.4, 0.06)
    in_year = [774.5955, 696.5540, 705.2795, 738.8032, 665.7984, 673.9711]
    in_life = [3044.1996, 1641.0675, 1708.8433, 2469.2853, 1426.7674, 1480.8840]
    np.testing.assert_allclose(found[:2], [[in_year], [in_life]], rtol=1e-7)


@pytest.mark.parametrize(("period_months", "is_secured"), [(1, False), (3, True)])
def test_curves_under_several_scenarios_match_a_ledger(x64, period_months, is_secured):
    """Past one block of loans, with each loan between two curves."""
    random, tape = np.random.default_rng(0), random_tape(2100, 1)
    cumulative = 1 - np.cumprod(
        1 - random.uniform(0, 0.002 * period_months, (2, 360 // period_months, 5)), axis=1
    )
    curves = PdCurves(cumulative, random.integers(0, 5, (len(tape), 2)), random.dirichlet([1, 1], len(tape)))
    prices = random.uniform(0.5, 1.2, (2, 40))
    value = (tape["collateral_value"] * (1 - tape["haircut"].fillna(0))).to_numpy()
    rate, lgd = (
        tape["effective_rate"].fillna(tape["interest_rate"]).to_numpy(),
        tape["lgd"].fillna(0.4).to_numpy(),
    )
    security = Security(value, 0.1, prices) if is_secured else None
    found = np.array(
        expected_credit_loss(schedules_of(tape), curves, lgd, rate, security, period_months=period_months)
    )
    for row in [*range(0, len(tape), 45), len(tape) - 1]:
        for scenario in range(2):
            own = [0, *cumulative[scenario][:, curves.curve[row]] @ curves.weight[row]]
            index = prices[scenario] if is_secured else None
            expected = ledger(tape.iloc[row].to_dict(), own, period_months, 0.4, index, 0.1)
            np.testing.assert_allclose(found[:, scenario, row], expected, rtol=1e-9)


def test_a_loan_that_outlives_its_curve_has_no_lifetime_loss(x64):
    loans = Schedules(1, 0, np.array([24, 25, np.inf]), 0, 0, 0)
    found = expected_credit_loss(loans, PdCurves(constant(0.1)[None, 1:3, None], np.zeros((3, 1), int)), 1, 0)
    np.testing.assert_allclose(found[:2], [[[0.1] * 3], [[0.19, np.nan, np.nan]]])


def test_the_gradient_holds_at_a_rate_of_zero(x64):
    def lifetime(rate):
        return expected_credit_loss(Schedules(1e5, 0, 54, 2, rate, 0), 0.02, 0.4, 0).lifetime.sum()

    loan = {"exposure": 1e5, "maturity": 4.5, "repayment": "annuity", "effective_rate": 0, "lgd": 0.4}
    up, down = (ledger(loan | {"interest_rate": rate}, constant(0.02))[1] for rate in (1e-3, -1e-3))
    assert jax.grad(lifetime)(0.0) == pytest.approx((up - down) / 2e-3, rel=1e-5)
