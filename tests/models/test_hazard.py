"""The hazard model against statsmodels, a recursion on a grid, and the frailty model on the same counts."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import expit, gammaln, logsumexp
from scipy.stats import binom, norm
from sklearn.metrics import brier_score_loss, roc_auc_score

import jaxcredit as jc
from benchmarks import hazard_coverage
from jaxcredit.models.hazard import static
from jaxcredit.report.page import render
from jaxcredit.tables import loan_covariates

TERMS = ["score", "ltv", "purpose"]
FORMULA = "score + ltv + C(purpose, Treatment('home'))"
ORDER = [0, 3, 4, 1, 2]  # of statsmodels' terms, as ours
GRID = np.linspace(-6, 6, 161)
PERIODS = pd.period_range(end="2025-12", periods=24, freq="M")


@pytest.fixture(scope="module")
def records():
    return jc.simulate_loan_records(3000, 24, loading=0.7, persistence=0.6)


@pytest.fixture(scope="module")
def fit(records):
    return jc.HazardModel(covariates=TERMS, validate=True).fit(records)


def logit_of(formula, table):
    return smf.logit(formula, table).fit(disp=False, tol=1e-12)


def assert_equals(fit, peer, order=slice(None), rtol=1e-6):
    table = fit.summary()
    assert_allclose(table["value"], peer.params.to_numpy()[order], rtol=rtol, atol=1e-7)
    assert_allclose(table["se"], peer.bse.to_numpy()[order], rtol=rtol)
    assert_allclose(fit.loglik, peer.llf, rtol=1e-9)


def design_of(table):
    purposes = [table["purpose"] == name for name in ("business", "car")]
    return np.column_stack([np.ones(len(table)), table["score"], table["ltv"], *purposes])


def on_a_grid(table, parameters):
    """The exact log-likelihood; and [period, node] the frailty's chances before and after each period."""
    *coefficients, loading, persistence = parameters
    moves = norm.pdf(GRID, persistence * GRID[:, None], np.sqrt(1 - persistence**2))
    moves /= moves.sum(axis=1, keepdims=True)
    belief, loglik, before, after = norm.pdf(GRID) / norm.pdf(GRID).sum(), 0.0, [], []
    logits, defaults = design_of(table) @ coefficients, table["default"].to_numpy()
    for rows in table.groupby("period").indices.values():
        odds = np.outer(np.exp(logits[rows]), np.exp(loading * GRID))
        own = np.log(odds[defaults[rows] == 1]).sum(axis=0) - np.log1p(odds).sum(axis=0)
        loglik += (step := logsumexp(own, b=belief))
        before.append(belief)
        after.append(belief * np.exp(own - step))
        belief = after[-1] @ moves
    return loglik, np.array([*before, belief]), np.array(after)


def test_the_static_fit_of_both_hazards_equals_statsmodels(records):
    fit = jc.HazardModel(covariates=TERMS, static=True).fit(records)
    peer = logit_of(f"default ~ {FORMULA}", records)
    assert_equals(fit, peer, ORDER)
    assert_equals(fit.prepayment, logit_of(f"prepaid ~ {FORMULA}", records[records["default"] == 0]), ORDER)
    assert_allclose(fit.predict(records[:50])["next_pd"], peer.predict(records[:50]), rtol=1e-6)
    assert_allclose(
        fit.path["fitted_rate"], peer.predict(records).groupby(records["period"]).mean(), rtol=1e-5
    )
    assert fit.status == "converged" and fit.loading is None and not fit.warnings


def test_products_age_and_lagged_drivers_equal_statsmodels(records):
    macro = pd.DataFrame({"period": PERIODS, "rate": 5 + np.sin(np.arange(24.0))})
    options = {"drivers": {"rate": [1]}, "exclude": ["2024-05..2024-06"], "as_of": "2025-10", "age_knots": 3}
    model = jc.HazardModel(covariates=["score*ltv", "age"], static=True, prepayment=False, **options)
    fit = model.fit(records, macro)
    table = records[~records["period"].isin(["2024-01", "2024-05", "2024-06", "2025-11", "2025-12"])].copy()
    table["lagged"] = table["period"].map(dict(zip(PERIODS.astype(str)[1:], macro["rate"][:-1], strict=True)))
    knots = np.quantile(table["age"][table["default"] == 1], [0.05, 0.5, 0.95], method="inverted_cdf")
    spline, inside = CubicSpline(knots, np.eye(3), bc_type="natural"), table["age"].clip(*knots[::2])
    table[["young", "_", "old"]] = (
        spline(inside) + spline(inside, 1) * (table["age"] - inside).to_numpy()[:, None]
    )
    assert_equals(fit, logit_of("default ~ score*ltv + young + old + lagged", table))
    assert fit.next_period == "2025-11" and "periods_without_drivers" in [each.code for each in fit.warnings]

    # Under a scenario nothing is random, so a loan's PD is a product, in which it grows older.
    found, ahead = fit.coefficients, np.array([macro["rate"][21], 7, 8, 9])
    scenario = {"period": ["2025-11", "2025-12", "2026-01", "2026-02"], "rate": [7, 8, 9, 9]}
    loans = pd.DataFrame({"score": [-1, 0.37], "ltv": [0.9, 0.5], "age": [0, 46]})
    own = found["intercept"] + loans.assign(both=loans["score"] * loans["ltv"])[["score", "ltv", "both"]] @ [
        found[name] for name in ("score", "ltv", "score:ltv")
    ]
    aged = fit.baseline["effect"].to_numpy()[[[0, 1, 2, 3], [46, 47, 47, 47]]]
    exact = 1 - np.cumprod(expit(-own.to_numpy()[:, None] - aged - found["rate_lag1"] * ahead), axis=1)
    assert_allclose(fit.term_structure(loans, 4, scenario=scenario), exact, rtol=1e-4)
    by_start = loans.drop(columns="age").assign(start=["2025-10", "2021-12"])
    assert_allclose(fit.predict(by_start, 4, scenario=scenario)["pd"], exact[:, -1], rtol=1e-4)


def test_the_two_forms_any_order_any_units_and_any_devices_give_one_fit():
    loans = jc.simulate_loan_records(3000, 24, rows="loan")
    panel = loans.loc[loans.index.repeat(loans["duration"] - loans["entry_age"])].drop(columns="duration")
    panel["age"] = panel["entry_age"] + panel.groupby("id").cumcount() + 1
    panel["period"] = pd.PeriodIndex(panel["start"], freq="M") + panel["age"].to_numpy()
    panel["outcome"] = panel["outcome"].mask(panel["id"].duplicated(keep="last"), "open")
    model = jc.HazardModel(covariates=[*TERMS, "age"], static=True)
    first = model.fit(loans)
    second = model.fit(
        panel.sample(frac=1, random_state=0).assign(ltv=lambda table: table["ltv"] * 1e6), devices=1
    )
    scale = np.where(first.summary().index == "ltv", 1e6, 1)[:, None]
    assert_allclose(second.summary() * scale, first.summary(), rtol=1e-6)
    assert_allclose(second.prepayment.loglik, first.prepayment.loglik)


def test_many_rows_in_many_runs_and_single_precision_reach_the_same_maximum(records, monkeypatch, tmp_path):
    whole = pd.concat([records.assign(id=records["id"] + 10**4 * copy) for copy in range(25)])
    assert len(whole) > 2**19
    whole.assign(ltv=whole["ltv"].astype(str)).to_parquet(tmp_path / "records.parquet")
    monkeypatch.setattr(static, "_MANY_ROWS", 0)
    monkeypatch.setattr(loan_covariates, "_MOST_BYTES", 0)
    model = jc.HazardModel(covariates=TERMS, static=True, prepayment=False)
    large, small = model.fit(tmp_path / "records.parquet"), model.fit(records)
    assert_allclose(large.summary()["value"], small.summary()["value"], atol=1e-5)
    assert_allclose(5 * large.summary()["se"], small.summary()["se"], rtol=1e-3)
    assert_allclose(large.loglik, 25 * small.loglik, rtol=1e-8)


def test_the_likelihood_its_peak_and_the_forecast_equal_a_recursion_on_a_grid(records, fit):
    found, errors = fit.summary()["value"].to_numpy(), fit.summary()["se"].to_numpy()
    loglik, before, after = on_a_grid(records, found)
    assert fit.status == "converged" and 0 < fit.loglik.se < 0.05
    assert_allclose(fit.loglik, loglik, atol=4 * fit.loglik.se)
    for step in np.diag(errors / 10):
        slope = (on_a_grid(records, found + step)[0] - on_a_grid(records, found - step)[0]) / 0.2
        assert abs(slope) < 0.1  # for one standard error
    assert_allclose(fit.path["mean"].iloc[-1], after[-1] @ GRID, atol=0.03)
    loans = records[:20]
    exact = expit((design_of(loans) @ found[:-2])[:, None] + fit.loading * GRID) @ before[-1]
    assert_allclose(fit.predict(loans)["next_pd"], exact, rtol=0.015)


def expanded(history, frequency="Y"):
    """A loan of one period for each obligor."""
    counts = history.assign(open=history["at_risk"] - history["defaults"]).rename(
        columns={"defaults": "default"}
    )
    counts = counts.melt(["period", "rating"], ["open", "default"], "outcome")
    counts["start"] = pd.PeriodIndex(counts.pop("period"), freq=frequency) - 1
    return counts.loc[counts.index.repeat(counts["value"])].assign(duration=1)


def log_binomial_coefficients(history):
    trials, events = history["at_risk"], history["defaults"]
    return np.sum(gammaln(trials + 1) - gammaln(events + 1) - gammaln(trials - events + 1))


def test_with_categories_alone_it_is_the_frailty_model_on_the_counts(pd_fit):
    history = jc.simulate_defaults(20, persistence=0.7, seed=3)
    fit, cells = jc.HazardModel(covariates=["rating"]).fit(expanded(history)), pd_fit.summary()
    assert_allclose(fit.loglik + log_binomial_coefficients(history), pd_fit.loglik, atol=1e-3)
    assert_allclose(fit.static_loglik + log_binomial_coefficients(history), pd_fit.static_loglik, atol=1e-6)
    intercepts = [
        fit.coefficients["intercept"] + fit.coefficients.get(f"rating={name}", 0) for name in cells.index
    ]
    assert_allclose(intercepts, cells["intercept"], atol=2e-3)
    loading = cells.iloc[0][[f"frailty_loading{end}" for end in ("", "_se", "_lower", "_upper")]]
    assert_allclose(fit.summary().loc["frailty loading"], loading.astype(float), rtol=0.01)
    ours, theirs = ([each, each.se, each.lower, each.upper] for each in (fit.persistence, pd_fit.persistence))
    assert_allclose(ours, theirs, rtol=0.01)
    assert_allclose(fit.path[["mean", "sd"]], pd_fit.path[["mean", "sd"]], atol=5e-3)
    assert_allclose(fit.term_structure({"rating": cells.index}).T, pd_fit.term_structure(), rtol=0.01)


@pytest.mark.study
def test_with_a_macro_factor_too_it_is_the_frailty_model():
    panel = jc.simulate_panel(24, industries=["oil"], ages=1, at_risk=1500, series=3, macro_factors=1)
    history = panel.history
    counts = jc.FrailtyModel().fit(history, panel.macro)
    fit = jc.HazardModel(covariates=["rating"], validate=True).fit(expanded(history, "Q"), panel.macro)
    assert_allclose(fit.loglik + log_binomial_coefficients(history), counts.loglik, atol=0.01)
    assert_allclose(fit.static_loglik + log_binomial_coefficients(history), counts.static_loglik, atol=1e-3)
    factor = fit.macro_factors["macro_1"]
    assert_allclose(factor["loading"], counts.cells["macro_loading_1"][0], atol=5e-3)
    assert_allclose(factor["path"]["mean"], counts.factors["macro_1"]["path"]["mean"], atol=0.01)
    scenario, ratings = {"period": ["2026Q1"], "series_1": [2]}, {"rating": counts.cells["rating"]}
    ours, theirs = (
        fit.term_structure(ratings, 1, scenario=scenario),
        counts.term_structure(1, scenario=scenario),
    )
    assert_allclose(ours.T, theirs, rtol=0.01)
    assert "macro_1 loading" in render(fit)


def test_records_with_no_cycle_give_the_static_fit_and_say_so(records):
    first = records[records["period"] == "2024-01"]
    same = pd.concat(
        [first.assign(period=period, id=first["id"] + 10**4 * at) for at, period in enumerate(PERIODS)]
    )
    fit = jc.HazardModel(covariates=TERMS[:2], prepayment=False).fit(same)
    assert fit.status == "converged" and fit.loading < 0.01
    assert_allclose(fit.loglik, fit.static_loglik, atol=1e-3)
    assert "weak_default_cycle" in [each.code for each in fit.warnings if each.headline]


@pytest.mark.parametrize(
    ("change", "term"),
    [
        (
            lambda table: {
                "purpose": table["purpose"].mask(table["default"] & (table["purpose"] == "car"), "home")
            },
            "purpose=car",
        ),
        (
            lambda table: {
                "purpose": table["purpose"].mask(table["default"] & (table["purpose"] == "home"), "car")
            },
            "purpose=home",
        ),
        (lambda table: {"ltv": (table["ltv"] > 0.9) * (1 - table["default"]) * table["ltv"]}, "ltv"),
        (lambda table: {"ltv": table["ltv"] + table["default"]}, "ltv"),
        (lambda table: {"ltv": table["default"] * table["score"] ** 2}, "ltv"),  # as an amount recovered
    ],
)
def test_separation_gets_a_weak_prior_and_names_its_term_alone(records, change, term):
    table = records.assign(**change(records))
    fit = jc.HazardModel(covariates=TERMS, static=True, prepayment=False).fit(table)
    (warning,) = (each for each in fit.warnings if each.code == "separation")
    assert f"separation by {term!r}:" in warning and fit.status == "converged"
    assert np.isfinite(fit.summary()).all(axis=None)
    if term == "purpose=car":
        design = design_of(table)

        def loss(coefficients):
            logit = design @ coefficients
            return np.logaddexp(0, logit).sum() - table["default"] @ logit + (coefficients[-1] / 2.5) ** 2 / 2

        assert_allclose(fit.summary()["value"], minimize(loss, [-5, 0, 0, 0, 0]).x, atol=2e-3)


def test_an_outlier_that_cannot_default_leaves_the_maximum_of_the_other_rows(records):
    outlier = records.index == records["default"].idxmin()
    exact = logit_of("default ~ ltv", records[~outlier])
    table = records.assign(ltv=records["ltv"].mask(outlier, -1e5 * np.sign(exact.params["ltv"])))
    fit = jc.HazardModel(covariates=["ltv"], static=True, prepayment=False).fit(table)
    assert fit.status == "converged"
    assert_allclose(fit.summary()["value"], exact.params, rtol=1e-5)


def test_the_validation_scores_forecasts_that_never_saw_their_period(records, fit):
    table, scores = fit.validation, fit.validation_scores
    early, late = records[records["period"] < table.index[0]], records[records["period"] >= table.index[0]]
    assert 0.2 < len(late) / len(records) < 0.31
    pds = logit_of(f"default ~ {FORMULA}", early).predict(late)
    assert_allclose(scores.loc["static", "auc"], roc_auc_score(late["default"], pds), atol=1e-5)
    assert_allclose(scores.loc["static", "brier"], brier_score_loss(late["default"], pds))
    assert_allclose(table["static_expected"], pds.groupby(late["period"]).sum(), rtol=1e-6)
    assert_allclose(
        table["static_upper"],
        binom.ppf(0.975, table["at_risk"], table["static_expected"] / table["at_risk"]),
        atol=1,
    )
    tenths = late["default"].groupby(pd.qcut(pds, 10, labels=False)).mean()
    assert_allclose(fit.calibration["static_observed"], tenths, atol=1e-4)

    earlier = jc.HazardModel(covariates=TERMS, prepayment=False).fit(early).summary()["value"].to_numpy()
    before = on_a_grid(records, earlier)[1][-len(table) - 1 : -1]
    given = expit((design_of(late) @ earlier[:-2])[:, None] + earlier[-2] * GRID)
    exact = np.sum(given * before[pd.factorize(late["period"], sort=True)[0]], axis=1)
    assert_allclose(table["expected"], pd.Series(exact).groupby(late["period"].to_numpy()).sum(), rtol=0.05)
    assert_allclose(scores.loc["model", "auc"], roc_auc_score(late["default"], exact), atol=3e-3)
    means = pd.DataFrame(given).groupby(late["period"].to_numpy()).mean().to_numpy()
    below = (
        binom.cdf(table["defaults"].to_numpy()[:, None] - less, table["at_risk"].to_numpy()[:, None], means)
        for less in (0, 1)
    )
    assert_allclose(table["pit"], np.sum(before * sum(below), axis=1) / 2, atol=0.04)


def test_prepayment_competes_with_default_in_a_forecast(records):
    fit = jc.HazardModel(covariates=TERMS, static=True).fit(records)
    loans = records[:5].set_axis(list("vwxyz"))
    found = fit.predict(loans, 30)
    default, prepay = (expit(design_of(loans) @ each.summary()["value"]) for each in (fit, fit.prepayment))
    stays = (1 - default) * (1 - prepay)
    assert_allclose(found["prepayment"], 1 - (1 - prepay) ** 30)
    assert_allclose(found["pd_with_prepayment"], default * (1 - stays**30) / (1 - stays))
    assert found.index.equals(loans.index) and found["id"].equals(loans["id"])


def test_new_loans_are_checked(fit):
    loan = {"score": [0], "ltv": [0.5], "purpose": ["car"]}
    with pytest.raises(jc.InputError, match=r"'boat' is a category that was not seen in fitting.*'business'"):
        fit.predict(loan | {"purpose": ["boat"]})
    with pytest.raises(jc.InputError, match="no macro series"):
        fit.predict(loan, scenario={"period": ["2026-01"], "gdp": [1]})
    with pytest.warns(UserWarning, match="ltv far outside the range that the hazard model"):
        assert fit.predict(loan | {"ltv": [80]})["pd"][0] <= 1


def test_a_second_fit_compiles_nothing(fit, traces):
    jc.HazardModel(covariates=TERMS).fit(jc.simulate_loan_records(2000, 22, seed=1))
    assert traces == []


def test_the_command_writes_the_fit_its_report_and_predictions(records, command, tmp_path):
    records.rename(columns={"id": "Loan"}).to_csv(tmp_path / "records.csv", index=False)
    records[:3].drop(columns=["id", "default"]).to_csv(tmp_path / "new.csv", index=False)
    flags = ["--column", "id=Loan", "--covariates", "score,purpose,age", "--validate", "--predict", "new.csv"]
    done = command("hazard", "records.csv", *flags, "--out", "out", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found, saved = json.loads(done.stdout), jc.load(tmp_path / "out/hazard.zip")
    assert found == saved.to_dict() and set(found["coefficients"]["intercept"]) >= {"value", "se"}
    for part in (found, found["prepayment"]):
        assert set(part["frailty"]) == {"loading", "persistence", "path"} and part["loglik"] < 0
    assert_allclose(
        pd.read_parquet(tmp_path / "out/predictions.parquet"), saved.predict(tmp_path / "new.csv")
    )
    assert "Validation out of time" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_the_lending_club_loans_give_the_reference_values(shared):
    model = jc.HazardModel(
        covariates=["interest_rate", "dti"], outcomes={"charged_off": "default"}, static=True
    )
    fit = model.fit(shared / "data/lending_club_loans.csv", columns={"start": "issue_month"})
    assert (fit.rows, fit.events, fit.prepayment.events) == (593_291, 3134, 9797)
    assert_allclose(fit.loglik, -19287.5018, atol=1e-4)
    assert_allclose(fit.summary()["value"], [-6.915859, 13.03529, 0.00055074], rtol=1e-5)
    assert_allclose(fit.summary()["se"], [0.082489, 0.56936, 0.0027151], rtol=3e-5)


@pytest.mark.study
def test_intervals_cover_on_simulated_panels():
    shares = hazard_coverage.study(30)["interval"]
    assert shares.min() >= binom.ppf(0.001, 30, 0.93) / 30
    assert 0.9 < shares.mean() < 0.99
