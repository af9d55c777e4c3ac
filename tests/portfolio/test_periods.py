"""Losses by period, against a month-by-month ledger and a dense simulation of default times."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, ndtr

import jaxcredit as jc
from jaxcredit.models.frailty.fit import filtered_state
from jaxcredit.portfolio.horizon import horizon_of
from jaxcredit.portfolio.inputs import read_proposals
from jaxcredit.portfolio.job_result import JobResult
from jaxcredit.portfolio.measures.periods import group_tables
from jaxcredit.report.loss.assumptions import assumptions
from jaxcredit.tables.reading.periods import Timeline
from tests.oracles import assert_within_error
from tests.portfolio.ledger import dense_losses, ledger, measures, random_tape, vasicek

LEVEL, RHO = 0.95, 0.15
LGDS = jc.LgdDistribution(p0=0.1, p1=0.05, expansion=(0.6, 2, 8), recession=(0.4, 8, 2))
TERMS = {"schedule": jc.Schedule(), "collateral": jc.Collateral(haircut=0.2, floor=0.1)}
TAPE = random_tape(400, obligors=300)


def simulated(tape=TAPE, fit=None, lgd=0.45, **options):
    usual = {"scenarios": 16_384, "levels": [LEVEL], "asset_correlation": RHO, "horizon": "9 quarters"}
    return jc.simulate_loss(tape, fit, lgd, **usual | options)


def secured_ledger(tape, months):
    return ledger(tape, months, np.ones(months), haircut=0.2, floor=0.1)


def by_step(by_month, months=3):
    return by_month.reshape(-1, months).sum(axis=1)


def monthly_pds(tape, months):
    """[loan, month] The chance of a default in each month, which is level within a year."""
    pd = tape[["pd"]].to_numpy()
    return pd * (1 - pd) ** (np.arange(months) // 12) / 12


def assert_is_the_dense_simulation(loss, batches, step_months):
    wanted, errors = measures(batches, step_months, LEVEL)
    for name, exact, se in zip(("expected_loss", f"var_{LEVEL}", f"es_{LEVEL}"), wanted, errors, strict=True):
        found, own_se = (loss.by_period[f"cumulative_{name}{end}"] for end in ("", "_se"))
        assert_within_error(found, exact, np.hypot(own_se, se))
        assert np.all(np.hypot(own_se, se) < 0.03 * exact)
    assert loss.by_period[f"cumulative_es_{LEVEL}"].iloc[-1] == loss.es(LEVEL)


def one_factor(tape, book, random, scenarios=2048):
    pds = tape.groupby(tape["obligor"].astype(int))["pd"].first().to_numpy()
    cumulative = 1 - (1 - pds[:, None]) ** np.arange(1, 4)
    for _ in range(16):
        conditional = vasicek(cumulative, RHO, random.normal(size=(scenarios, 1, 1)))
        yield dense_losses(tape, book, conditional, 12, lambda *_: 0.45, random)


def factor_paths(fit, periods, scenarios, random):
    state = filtered_state(fit)
    (persistence,), path = (
        state.parameters.persistence,
        [random.choice(state.today[:, 0], scenarios, p=state.weights)],
    )
    for _ in range(periods):
        path.append(persistence * path[-1] + np.sqrt(1 - persistence**2) * random.normal(size=scenarios))
    return np.column_stack(path[1:])


@pytest.fixture(scope="module")
def amortising():
    return simulated(group_by=["desk"], **TERMS)


def test_expected_losses_exposures_and_default_rates_are_the_ledgers(amortising):
    book, pds, table = secured_ledger(TAPE, 27), monthly_pds(TAPE, 27), amortising.by_period
    losses = pds * book.exposure * np.where(np.isnan(book.lgd), 0.45, book.lgd)
    assert list(table.index) == [f"quarter {number}" for number in range(1, 10)]
    assert_allclose(table["expected_loss"], by_step(losses.sum(axis=0)), rtol=1e-6)
    assert_allclose(amortising.contributions["expected_loss"], losses.sum(axis=1), rtol=1e-6, atol=1e-12)
    assert amortising.expected == pytest.approx(losses.sum(), rel=1e-6) == amortising.model.expected_loss()

    groups = amortising.by_period_and_group["desk"]
    for found, rows in [
        (table, slice(None)),
        *((groups.loc[at], TAPE["desk"] == at) for at in ("east", "west")),
    ]:
        surviving = (book.exposure * (1 + pds - pds.cumsum(axis=1)))[rows].sum(axis=0)[::3]
        assert_allclose(found["exposure"], book.exposure[rows].sum(axis=0)[::3], rtol=1e-9)
        assert_allclose(found["expected_loss"], by_step(losses[rows].sum(axis=0)), rtol=1e-6)
        assert_allclose(
            found["default_rate"], by_step((pds * book.exposure)[rows].sum(axis=0)) / surviving, rtol=1e-6
        )


def test_the_cumulative_quantiles_are_those_of_a_dense_simulation(amortising):
    assert amortising.method == "exact"
    batches = one_factor(TAPE, secured_ledger(TAPE, 27), np.random.default_rng(0))
    assert_is_the_dense_simulation(amortising, batches, 3)


def test_the_json_has_each_period(amortising):
    first, *_, last = amortising.to_dict()["loss"]["by_period"]
    whole = amortising.to_dict()["loss"]
    assert (whole["horizon"], whole["period_length"], first["period"]) == (9, "quarter", "quarter 1")
    assert first["exposure"] == pytest.approx(whole["exposure"])
    assert first["expected"] == first["cumulative"]["expected"]
    assert last["cumulative"] == {name: whole[name] for name in ("expected", "var", "es")}


def test_the_reports_assumptions_have_the_schedule_and_the_collateral(amortising):
    texts = assumptions(JobResult(status="converged", warnings=(), loss=amortising, fits={}))
    secured = np.sum(TAPE["collateral_value"] > 0)
    assert texts["Exposures"].startswith("They run off")
    assert f"Collateral sets the LGD of {secured} loans, and its price stays as it is." in texts["LGD"]


def test_the_order_of_the_rows_changes_nothing(amortising):
    shuffled = simulated(TAPE.sample(frac=1, random_state=0), **TERMS)
    assert_allclose(shuffled.by_period, amortising.by_period, rtol=1e-5)


@settings(max_examples=5)
@given(st.integers(0, 2**16), st.floats(0.05, 10))
def test_any_tape_has_the_ledgers_expected_losses(amortising, seed, stretch):
    tape = random_tape(40, obligors=30, seed=seed).assign(maturity=lambda tape: tape["maturity"] * stretch)
    book, inputs = secured_ledger(tape, 27), amortising.model.inputs
    wanted = np.sum(book.exposure * np.nan_to_num(book.lgd, nan=0.45) * monthly_pds(tape, 27), axis=0)
    loans = read_proposals(
        inputs.book_source.for_proposals(tape, None, ()), inputs.models, inputs.dependence, ()
    )
    with jax.enable_x64(True):
        found = group_tables(amortising.model.for_book(loans))["rating"]["expected_loss"]
    assert_allclose(found, by_step(wanted), rtol=1e-6, atol=1e-12)


@pytest.mark.study
def test_a_pool_has_the_quantiles_of_a_dense_simulation():
    tape = random_tape(6000, obligors=5000).assign(maturity=lambda tape: 2 * tape["maturity"])
    loss = simulated(tape, scenarios=4096, **TERMS)
    assert loss.method == "pooled"
    batches = one_factor(tape, secured_ledger(tape, 27), np.random.default_rng(0), 1024)
    assert_is_the_dense_simulation(loss, batches, 3)


@pytest.mark.study
@pytest.mark.parametrize("size", [300, 6000])
def test_a_rated_book_with_no_schedule_has_its_defaults_times(pd_fit, size):
    """A small book's lanes pool its cells, and a large book's do not."""
    parameters, random = filtered_state(pd_fit).parameters, np.random.default_rng(0)
    cell = random.integers(len(parameters.intercept), size=size)
    tape = random_tape(size).assign(maturity=9.0, repayment="bullet", prepayment=0.0, undrawn=0)
    tape = tape.assign(rating=pd_fit.summary().index[cell]).drop(columns="pd")
    loss = simulated(tape, pd_fit, asset_correlation=None, horizon="5 half-years", method="exact")
    assert loss.dates == "5 half-years (2026H1 to 2028H1)"

    def batch():
        factor = factor_paths(pd_fit, 3, 2**21 // size, random)[:, None]
        yearly = expit(parameters.intercept[:, None] + parameters.loading * factor)
        cumulative = 1 - np.cumprod(1 - yearly, axis=-1)
        return dense_losses(tape, book, cumulative[:, cell], 12, lambda *_: 0.45, random)

    book = ledger(tape, 30)
    assert_is_the_dense_simulation(loss, [batch() for _ in range(48)], 6)


@pytest.mark.study
def test_each_year_has_its_own_factor_and_its_own_chance_of_a_recession_lgd(pd_fit):
    """With one factor and a yearly history, the systematic factor is that factor."""
    options = {"link": "cycle", "correlation": 0.8, "horizon": "3 years", "importance_sampling": True}
    loss, random = simulated(TAPE, pd_fit, LGDS, **options | TERMS), np.random.default_rng(0)
    (threshold,), book = np.asarray(loss.model.calibrated.lgd.threshold), secured_ledger(TAPE, 36)

    def batch():
        factor = factor_paths(pd_fit, 3, 4096, random)

        def lgd(scenario, month):
            is_bad = random.random(len(month)) < ndtr((threshold + 0.8 * factor[scenario, month // 12]) / 0.6)
            atom, between = (
                random.random(len(month)),
                random.beta(np.where(is_bad, 8, 2), np.where(is_bad, 2, 8)),
            )
            return np.select([atom < 0.1, atom < 0.15], [0, 1], between)

        yearly = vasicek(TAPE[["pd"]].to_numpy()[:300], RHO, factor[:, None])
        return dense_losses(TAPE, book, 1 - np.cumprod(1 - yearly, axis=-1), 12, lgd, random)

    assert_is_the_dense_simulation(loss, [batch() for _ in range(16)], 12)


@pytest.mark.study
def test_stressed_loans_lose_the_same_however_far_the_horizon_runs_past_them(shared):
    job = jc.run(shared / "faults" / "horizon.toml")
    one, ten = job.loss, job.variants["ten_years"].loss
    assert one.expected == pytest.approx(244.4, rel=0.01)
    assert_within_error(ten.expected, one.expected, np.hypot(one.expected.se, ten.expected.se))
    assert_within_error(ten.es(0.99), one.es(0.99), np.hypot(one.es(0.99).se, ten.es(0.99).se))
    assert_array_equal(ten.by_period["expected_loss"].iloc[1:], 0)


@pytest.mark.parametrize(
    ("horizon", "steps"),
    [
        ("3 years", ["2025Q3..2026Q2", "2026Q3..2027Q2", "2027Q3..2028Q2"]),
        (" 2 Half years", ["2025H2", "2026H1"]),
        ("1 quarter", ["2025Q3"]),
        ("2months", ["2025-07", "2025-08"]),
        (2, ["2025Q3", "2025Q4"]),
    ],
)
def test_a_horizon_names_its_steps(horizon, steps):
    to_june = Timeline(first=4 * 2020, size=22, months=3, dated=True)
    assert horizon_of(horizon, to_june).labels(to_june) == steps


@pytest.mark.parametrize(
    "horizon", ["9", "nine quarters", "1.5 years", "0 months", "51 years", "9 weeks", ""]
)
def test_a_horizon_that_is_no_length_is_refused(horizon):
    with pytest.raises(jc.InputError, match=r'horizon is .*such as "9 quarters"'):
        simulated(horizon=horizon)


def test_a_book_with_no_performing_loan_has_empty_periods():
    loss = simulated(TAPE[:3].assign(pd=1.0), scenarios=128, **TERMS)
    assert_array_equal(loss.by_period.drop(columns="default_rate"), 0)
    assert loss.by_period_and_group["rating"].empty
