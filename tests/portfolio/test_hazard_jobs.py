"""A hazard model in the loss model, against the loans' own forecasts and a plain ledger."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import jaxcredit as jc
from jaxcredit.portfolio import segments

COVARIATES = ["score", "ltv", "purpose", "age"]
MACRO = pd.DataFrame(
    {"period": pd.period_range(end="2025-12", periods=24, freq="M"), "rate": 5 + np.sin(np.arange(24.0))}
)
SCENARIO = {"period": pd.period_range("2026-01", periods=18, freq="M"), "rate": 7.0}


@pytest.fixture(scope="module")
def records():
    return jc.simulate_loan_records(3000, 24, loading=0.5, shifts=0.4 * (MACRO["rate"] - 5))


@pytest.fixture(scope="module")
def fit(records):
    return jc.HazardModel(covariates=COVARIATES, drivers={"rate": 0}).fit(records, MACRO)


@pytest.fixture(scope="module")
def static(records):
    return jc.HazardModel(covariates=COVARIATES, static=True).fit(records)


@pytest.fixture(scope="module")
def book(records):
    loans = records.drop_duplicates("id")[["score", "ltv", "purpose"]][:60].reset_index(drop=True)
    return loans.assign(
        age=[0, 3, 20, 70] * 15, exposure=np.linspace(50, 150, 60), maturity=[1.5, 0.5, 1] * 20
    )


def monthly_hazards(fit, book, months):
    """[loan, month] Of a static fit, from its coefficients."""
    found, curve = fit.coefficients, fit.baseline["effect"]
    own = found["intercept"] + found["score"] * book["score"] + found["ltv"] * book["ltv"]
    own += [found.get(f"purpose={name}", 0) for name in book["purpose"]]
    ages = np.minimum(book["age"].to_numpy()[:, None] + np.arange(1, months + 1), curve.index[-1])
    return expit(own.to_numpy()[:, None] + curve.to_numpy()[ages - curve.index[0]])


def test_each_loans_expected_loss_is_its_own_forecast_under_a_scenario(fit, book):
    loss = jc.simulate_loss(book, fit, 0.5, horizon=18, scenario=SCENARIO, scenarios=4000, levels=[0.9])
    curves = fit.term_structure(book, 18, scenario=SCENARIO).to_numpy()
    exact = 0.5 * book["exposure"] * curves[np.arange(60), (12 * book["maturity"]).astype(int) - 1]
    assert_allclose(loss.contributions["expected_loss"], exact, rtol=0.01)
    assert_allclose(loss.losses.mean(), exact.sum(), atol=4 * loss.losses.std() / 4000**0.5)
    assert loss.own_pds == 0 and "prepayment_unused" in [each.code for each in loss.warnings]


def test_the_provision_equals_a_ledger_in_which_loans_age_and_prepay(static, book):
    book = book.assign(prepayment=[0.3] + [np.nan] * 59, origination_pd=0.02)
    found = jc.provision(book, static, 0.5, discount=False, schedule=jc.Schedule(repayment="linear"))
    cumulative = 1 - np.cumprod(1 - monthly_hazards(static, book, 18), axis=1)
    staying = np.cumprod(1 - monthly_hazards(static.prepayment, book, 18), axis=1)
    exact = []
    for loan, life in enumerate((12 * book["maturity"]).astype(int)):
        month = np.arange(life)
        kept = (
            brentq(lambda kept, m=month, s=staying[loan]: np.sum(kept ** (m + 1) - s[m]), 0, 1)
            if loan
            else 0.7 ** (1 / 12)
        )
        owed = book["exposure"][loan] * (1 - month / life) * kept**month
        exact.append(0.5 * np.diff(cumulative[loan, :life], prepend=0) @ owed)
    assert_allclose(found.loans["ecl_lifetime"], exact, rtol=1e-3)
    assert "hazard_without_frailty" not in [each.code for each in found.warnings]


def test_ages_are_joined_only_to_fit_and_within_the_error_that_is_stated(static, book, monkeypatch):
    book = book.assign(age=np.arange(60) % 30, maturity=1.5)
    exact = book["exposure"] * (1 - np.prod(1 - monthly_hazards(static, book, 18), axis=1))
    monkeypatch.setattr(segments, "_MOST_NODES", 20 * 7 * 24)
    found = jc.provision(book, static, 1.0, discount=False, schedule=jc.Schedule(prepayment=1e-12))
    (warning,) = (each for each in found.warnings if each.code == "ages_grouped")
    stated = float(warning.split("up to ")[1].split("%")[0]) / 100
    assert 1e-3 < np.abs(found.loans["ecl_lifetime"] / exact - 1).max() < stated


@pytest.mark.study
def test_under_an_asset_correlation_loans_age_too_and_a_static_fit_gets_a_tail(static, book):
    book = book.drop(columns="maturity")
    exact = book["exposure"] * (1 - np.prod(1 - monthly_hazards(static, book, 18), axis=1))
    options = {"horizon": 18, "scenarios": 8000, "levels": [0.99]}
    alone, together = (
        jc.simulate_loss(book, static, 1.0, asset_correlation=each, **options) for each in (None, 0.3)
    )
    assert_allclose(alone.contributions["expected_loss"], exact, rtol=1e-3)
    assert_allclose(together.contributions["expected_loss"], exact, rtol=0.02)
    assert together.var(0.99) > 1.5 * alone.var(0.99)
    assert [
        "hazard_without_frailty" in [each.code for each in loss.warnings] for loss in (alone, together)
    ] == [True, False]


@pytest.mark.study
def test_own_pds_defaults_obligors_proposals_and_derivatives(fit, book):
    book = book.drop(columns="maturity").assign(pd=np.nan, rating="B", obligor=[*range(59), 58])
    book.loc[0, ["pd", "score", "age"]] = 0.05, np.nan, np.nan
    book.loc[1, ["rating", "purpose"]] = "D", "boat"
    loss = jc.simulate_loss(book, fit, 1.0, horizon=12, start="stationary", scenarios=8000, levels=[0.9])
    shares = loss.contributions["expected_loss"] / book["exposure"]
    assert loss.own_pds == 1 and loss.defaulted_book.loans == 1
    assert_allclose(shares[0], 0.05, rtol=0.02)
    assert_allclose(shares[58], shares[59])
    added = loss.what_if(book[2:6].drop(columns="obligor"))
    assert_allclose(added["expected_loss"], loss.contributions["expected_loss"][2:6], rtol=1e-3)
    with jax.enable_x64(True):
        slopes = jax.grad(loss.model.expected_loss)(loss.model.parameters)
    assert_allclose(np.vdot(slopes.pd, loss.model.parameters.pd), loss.expected, rtol=0.03)


def test_what_cannot_go_with_it_is_refused(fit, book):
    with pytest.raises(jc.InputError, match="no posterior"):
        jc.simulate_loss(book, fit, 0.5, parameters="uncertain")
    with pytest.raises(
        jc.InputError, match="row 2, column 'purpose': 'boat' is a category that was not seen"
    ):
        jc.simulate_loss(book.assign(purpose=["car", "boat"] * 30), fit, 0.5)
    with pytest.raises(jc.InputError, match="no column 'age', nor 'start'"):
        jc.simulate_loss(book.drop(columns="age"), fit, 0.5)


def test_a_job_checks_fits_and_reuses_it(records, fit, book, tmp_path):
    for name, table in {
        "records": records,
        "macro": MACRO,
        "book": book,
        "stress": pd.DataFrame(SCENARIO),
    }.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    rest = '[lgd]\nvalue = 0.5\n[book]\nfile = "book.csv"\n[scenario]\nfile = "stress.csv"\n'
    rest += "[simulation]\nhorizon = 18\nscenarios = 4000\nlevels = [0.9]\n"
    fitted = f'[defaults]\nmodel = "hazard"\nfile = "records.csv"\ncovariates = {COVARIATES}\n'
    fitted += '[macro]\nfile = "macro.csv"\ndrivers = { rate = [0] }\n'
    job = tmp_path / "job.toml"
    job.write_text(fitted + rest)
    assert jc.check(job).ok
    result = jc.run(job, out=tmp_path / "out")
    assert_allclose(result.hazard.summary(), fit.summary(), rtol=1e-6)
    assert "coefficients" in result.to_dict()["hazard"] and result.frailty is None
    assert "What moves a loan" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    job.write_text('[defaults]\nfit = "out/hazard.zip"\n' + rest)
    assert_allclose(jc.run(job).loss.losses, result.loss.losses)

    book.drop(columns="ltv").to_csv(tmp_path / "book.csv", index=False)
    job.write_text(fitted + rest)
    assert "no column 'ltv', which is a covariate of the hazard model" in repr(jc.check(job))
    job.write_text(fitted.replace('model = "hazard"\n', "") + rest)
    with pytest.raises(jc.InputError, match="unknown key 'covariates'"):
        jc.run(job)
