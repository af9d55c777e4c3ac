"""The frailty model with macro and industry factors, and what is forecast from it."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, ndtr
from statsmodels.multivariate.pca import PCA
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

import jaxcredit as jc
from jaxcredit.kernels.counts import Counts, importance_loglik, laplace_loglik
from jaxcredit.kernels.kalman import unit_autoregressions
from jaxcredit.models.frailty.diagnostics import prediction_errors
from jaxcredit.models.frailty.fit import data_of, filtered_state
from jaxcredit.models.frailty.state import Layout, Parameters, count_model
from tests.oracles import GRID, assert_within_error, grid_filter, joint_posterior

REAL_SERIES = {"unemployment_rate": "difference", "industrial_production": "growth", "payrolls": "growth"}
REAL_SERIES |= {"capacity_utilization": "difference", "baa_10y_spread": "level"}


@pytest.fixture(scope="module")
def two_macro():
    panel = jc.simulate_panel(96, industries=1, ages=1, at_risk=3000, series=8, macro_factors=2)
    return panel, jc.FrailtyModel(macro_factors=2, compare_factors=3).fit(panel.history, panel.macro)


@pytest.mark.usefixtures("x64")
def test_with_no_counts_the_likelihood_is_statsmodels():
    random = np.random.default_rng(0)
    values = np.where(random.random((60, 5)) < 0.2, np.nan, random.normal(size=(60, 5)))
    loading, noise, persistence = random.normal(size=(5, 2)), random.uniform(0.3, 1, 5), np.array([0.8, -0.3])
    parameters = Parameters(np.array([-3.0]), np.ones((1, 3)), np.array([0.5, *persistence]), loading, noise)
    model, nobody = (
        count_model(parameters, Layout(np.ones((1, 1)), np.ones((1, 3))), values),
        Counts(*np.zeros((2, 60, 1))),
    )
    # Its factors have shocks of variance 1, where ours have a variance of 1 themselves.
    theirs = [*(loading * np.sqrt(1 - persistence**2)).ravel(), *noise, *np.diag(persistence).ravel()]
    expected = DynamicFactor(values, k_factors=2, factor_order=1).loglike(np.array(theirs))
    assert_allclose(laplace_loglik(model, nobody).loglik, expected, atol=1e-8, rtol=0)
    assert_allclose(
        importance_loglik(model, nobody, random.normal(size=(5, 2, 60, 3))).loglik,
        expected,
        atol=1e-8,
        rtol=0,
    )


@pytest.mark.study
def test_the_truth_is_recovered_and_bic_counts_the_factors(two_macro):
    panel, fit = two_macro
    assert fit.status == "converged" and fit.compared("macro_factors")["bic"].idxmin() == "2"
    assert np.corrcoef(fit.path["mean"], panel.factors["frailty"])[0, 1] > 0.9
    cell = fit.summary().loc["B"]
    assert_within_error(cell[["frailty_loading"]], 0.5, cell["frailty_loading_se"])
    names = sorted(["macro_1", "macro_2"], key=lambda name: -fit.factors[name]["persistence"])
    for name, truth, persistence, loading in zip(
        names, ("macro_1", "macro_2"), (0.85, 0.3), (0.35, 0.175), strict=True
    ):
        factor, column = fit.factors[name], name.replace("_", "_loading_")
        assert np.corrcoef(factor["path"]["mean"], panel.factors[truth])[0, 1] > 0.8
        assert_within_error(factor["persistence"], persistence, factor["persistence"].se)
        assert_within_error(cell[column], loading, cell[f"{column}_se"])
    assert fit.series["loading_1"].pow(2).sum() > fit.series["loading_2"].pow(2).sum()


def test_an_intercepts_error_allows_for_the_centring_of_the_series():
    """Nearly all the error is the mean of the factors' paths, whose variance is known."""
    panel = jc.simulate_panel(96, industries=1, ages=1, at_risk=3000, series=8, macro_factors=1)
    fit = jc.FrailtyModel().fit(panel.history, panel.macro)
    cell, lags = fit.summary().loc["CCC"], np.abs(np.subtract.outer(range(96), range(96)))
    factors = {"frailty_loading": fit.persistence, "macro_loading_1": fit.factors["macro_1"]["persistence"]}
    variance = sum(cell[name] ** 2 * np.mean(persistence**lags) for name, persistence in factors.items())
    assert_allclose(cell["intercept_se"], variance**0.5, rtol=0.05)


def test_shares_components_and_criteria_follow_their_definitions(two_macro):
    panel, fit = two_macro
    values = panel.macro.set_index("period").pipe(lambda table: (table - table.mean()) / table.std())
    scores = PCA(values, ncomp=4).factors
    assert_allclose(np.abs(np.diag(fit.principal_components().to_numpy().T @ scores)), 96**0.5)
    assert_allclose(fit.variance_shares().sum(axis=1), 1)

    paths = np.column_stack([fit.factors[f"macro_{number}"]["path"]["mean"] for number in (1, 2)])
    residuals = values - paths @ fit.series[["loading_1", "loading_2"]].to_numpy().T
    assert_allclose(fit.series[["share_1", "share_2"]].sum(axis=1), 1 - residuals.var(), atol=0.1)
    prices = 2 * np.array([104 / 768 * np.log(768 / 104), 104 / 768 * np.log(8), np.log(8) / 8])
    found = fit.information_criteria()
    assert_allclose([found["ic1"], found["ic2"], found["ic3"]], np.log(np.mean(residuals**2)) + prices)
    assert_allclose(found["bic"], (4 + 3 + 3 + 16 + 8) * np.log(96 * 12) - 2 * fit.loglik)


def test_each_nested_model_adds_to_the_likelihood(full_fit, panel):
    table, nested = full_fit.compared("nested"), full_fit.comparisons["nested"]
    assert list(table.index) == ["static", "macro", "frailty", "industry"] and set(table["status"]) == {
        "converged"
    }
    assert table["loglik"].is_monotonic_increasing and list(table["parameters"].diff()[1:]) == [1, 2, 4]
    assert_allclose(table["loglik"]["static"], full_fit.static_loglik, atol=1e-5)
    alone = jc.FrailtyModel().fit(panel.history, panel.macro)
    assert_within_error(
        nested["frailty"].loglik, alone.loglik, np.hypot(alone.loglik.se, nested["frailty"].loglik.se)
    )
    assert nested["static"].path["fitted_rate"].std() < 1e-12
    assert nested["static"].rolling_book().var(0.99) < full_fit.rolling_book("stationary").var(0.99)


@pytest.mark.parametrize("loadings", ["common", "additive"])
@pytest.mark.study
def test_an_industry_factor_moves_its_own_cells(loadings):
    panel = jc.simulate_panel(
        64, industries=["oil", "tech", "food", "cars"], ages=1, at_risk=2000, series=4, macro_factors=1
    )
    fit = jc.FrailtyModel(industry_factors=True, loadings=loadings).fit(panel.history, panel.macro)
    found = fit.factors["industry_oil"]["path"]["mean"] - fit.factors["industry_tech"]["path"]["mean"]
    assert fit.status == "converged"
    assert np.corrcoef(found, panel.factors["oil"] - panel.factors["tech"])[0, 1] > 0.85
    assert_within_error(fit.cells["industry_loading"], 0.3, fit.cells["industry_loading_se"])


def test_a_macro_factor_that_follows_the_defaults_is_warned_of():
    options = {"industries": 3, "ages": 1, "at_risk": 20_000, "series": 4, "macro_factors": 1}
    panel = jc.simulate_panel(48, **options, industry_loading=0.6)
    fit = jc.FrailtyModel(loadings="additive", as_of="2026Q2").fit(panel.history, panel.macro)
    assert "following the defaults" in fit.warnings[0]
    assert any("no data after 2025Q4" in warning for warning in fit.warnings)


def test_an_idle_industry_factor_and_a_copied_series_are_warned_of(panel):
    twin = panel.history[panel.history["industry"] == "oil"]
    history = pd.concat([twin, twin.assign(industry="tech")])
    fit = jc.FrailtyModel(industry_factors=True).fit(
        history, panel.macro.assign(series_2=panel.macro["series_1"])
    )
    assert fit.status == "converged" and np.isnan(fit.factors["industry_oil"]["persistence"].se)
    assert (
        "not determined: oil, tech" in fit.warnings[0]
        and "series_1, series_2 is at its floor" in fit.warnings[1]
    )


@pytest.mark.usefixtures("x64")
def test_prediction_errors_ignore_later_data(full_fit):
    data, parameters = data_of(full_fit), filtered_state(full_fit).parameters
    later = (np.arange(48) >= 30)[:, None]
    history = dataclasses.replace(
        data.history, defaults=data.history.defaults + 40 * (np.arange(48) > 30)[:, None]
    )
    changed = dataclasses.replace(
        data, history=history, macro=dataclasses.replace(data.macro, values=data.macro.values + 3 * later)
    )
    ours, others = (
        full_fit.prediction_errors()["error"],
        prediction_errors(changed, parameters, np.zeros(48))["error"],
    )
    assert_array_equal(others[:31], ours[:31])
    assert np.all(others[31:] != ours[31:])


def test_prediction_errors_are_near_those_of_the_exact_filter(pd_fit):
    history, cells, persistence = data_of(pd_fit).history, pd_fit.cells, pd_fit.persistence
    intercept, loading = cells["intercept"].to_numpy(), cells["frailty_loading"][0]
    shocks, weights = np.polynomial.hermite_e.hermegauss(30)
    pds = expit(
        intercept[:, None, None]
        + loading * (persistence * GRID[:, None] + (1 - persistence**2) ** 0.5 * shocks)
    )
    for period in (3, 12, 19):
        _, law = grid_filter(
            history.defaults[:period], history.at_risk[:period], intercept, loading, persistence
        )
        expected = history.at_risk[period] @ (pds @ weights / weights.sum() @ law)
        assert_allclose(
            history.defaults[period].sum() - 5 * pd_fit.prediction_errors()["error"][period],
            expected,
            rtol=0.005,
        )


def test_a_scenario_gives_the_pds_of_the_conditional_normal(two_macro):
    """Each draw of today's factors is conditioned on the scenario by dense algebra."""
    panel, fit = two_macro
    scenario = pd.DataFrame(
        {"period": ["2026Q1", "2026Q3"], "series_1": [1.5, 2.5], "series_2": [np.nan, -1]}
    )
    state, given = filtered_state(fit), panel.macro[["series_1", "series_2"]]
    scores = ((scenario[["series_1", "series_2"]] - given.mean()) / given.std()).to_numpy()
    observed, prior = (
        np.insert(scores, 1, np.nan, axis=0),
        unit_autoregressions(state.parameters.persistence),
    )
    design, noise = (
        np.pad(state.parameters.series_loading[:2], [(0, 0), (1, 0)]),
        state.parameters.noise[:2],
    )
    cell = fit.summary().loc["B"]
    loading = cell[["frailty_loading", "macro_loading_1", "macro_loading_2"]].to_numpy(float)
    shocks, weights = np.polynomial.hermite_e.hermegauss(20)
    logliks, pds = [], []
    for today in state.today:
        start = prior._replace(initial_mean=state.parameters.persistence * today, initial_cov=prior.noise_cov)
        loglik, mean, cov = joint_posterior(start, observed, design, noise)
        logit = cell["intercept"] + loading @ mean[:3] + np.sqrt(loading @ cov[:3, :3] @ loading) * shocks
        logliks.append(loglik)
        pds.append(expit(logit) @ weights / weights.sum())
    exact = np.average(pds, weights=state.weights * np.exp(logliks))

    loss = jc.simulate_loss({"rating": ["B"], "exposure": 1}, fit, 1.0, scenario=scenario, horizon=1)
    assert_within_error(loss.expected, exact, loss.expected.se)
    assert_allclose(fit.term_structure(scenario=scenario)["B"]["2026Q1"], exact, rtol=0.005)
    assert abs(exact - cell["next_pd"]) > 20 * loss.expected.se


def test_term_structures_and_the_rolling_book_agree_with_the_pds(two_macro):
    _, fit = two_macro
    cells, curves = fit.summary(), fit.term_structure()
    assert_allclose(curves.iloc[0], cells["next_pd"], rtol=0.002)
    loss = jc.simulate_loss({"rating": ["B"], "exposure": 1}, fit, 1.0, horizon=8)
    assert_within_error(loss.expected, curves["B"]["2027Q4"], loss.expected.se)
    whole = fit.rolling_book("stationary")
    assert_within_error(whole.expected, 4 * 0.8 * cells["long_run_pd"].mean(), whole.expected.se)
    through = jc.simulate_loss({"rating": ["B"], "exposure": 1}, fit, 1.0, horizon=1, start="stationary")
    assert_within_error(through.expected, cells["long_run_pd"]["B"], through.expected.se)


@pytest.mark.study
def test_the_sp_counts_fit_the_real_macro_file_and_feel_a_recession(shared):
    def fit(macro, as_of=None):
        model = jc.FrailtyModel(series=REAL_SERIES, as_of=as_of)
        return model.fit(shared / "data/sp_defaults_by_rating.csv", macro, columns={"at_risk": "obligors"})

    macro = jc.read_table(shared / "data/us_macro_monthly.csv")
    usual, later = fit(macro), fit(macro, as_of=2001)
    assert (usual.status, usual.warnings) == ("converged", ())
    assert usual.series["loading_1"]["unemployment_rate"] > 0 > usual.series["loading_1"]["payrolls"]
    assert fit(macro[macro["month"] <= "2000-12"]).loglik == usual.loglik
    assert later.next_period == "2002" and later.factors["macro_1"]["path"]["mean"].iloc[-1] > 1

    adverse, book = {"period": [2001], "unemployment_rate": 7.0}, shared / "jobs/sp_cohort_book.csv"
    calm, stressed = (jc.simulate_loss(book, usual, 1.0, scenario=each) for each in (None, adverse))
    assert (stressed.term_structure > calm.term_structure).all(axis=None)
    assert stressed.expected > 2 * calm.expected and stressed.es(0.999) > calm.es(0.999)


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_the_cycle_correlation_is_estimated_from_dated_lgds(correlation):
    random, history = np.random.default_rng(0), jc.simulate_defaults(24, at_risk=20_000)
    frailty = history.groupby("period")["true_frailty"].first()
    fit, rows = jc.FrailtyModel().fit(history), frailty.sample(8000, replace=True, random_state=0)
    # The fit can only know the factor on the scale of its own sample.
    severity = (rows - frailty.mean()) / frailty.std(ddof=0) * fit.path["mean"].std(ddof=0) + fit.path[
        "mean"
    ].mean()
    slump = random.random(8000) < ndtr((-0.3 + correlation * severity) / (1 - correlation**2) ** 0.5)
    lgds = pd.DataFrame(
        {"date": rows.index + "-06-15", "lgd": random.beta(np.where(slump, 6, 2), np.where(slump, 2.5, 7))}
    )
    lgds.loc[:50, "date"] = "1950-01-01"
    loss = jc.simulate_loss(jc.simulate_book(100), fit, jc.DownturnModel(bootstrap=0).fit(lgds), link="cycle")
    assert_within_error(loss.correlation, correlation, loss.correlation.se)
    assert loss.correlation.se < 0.03 and any("not clearly above" in text for text in loss.warnings) == (
        not correlation
    )
    with pytest.raises(jc.InputError, match="fall in 0 of the default history's horizons"):
        jc.simulate_loss(
            jc.simulate_book(100), fit, jc.DownturnModel(bootstrap=0).fit(lgds[:50]), link="cycle"
        )


@pytest.mark.parametrize(
    ("options", "with_macro", "message"),
    [
        ({"macro_factors": 5}, True, "5 macro factors are more than 4 series"),
        ({"compare_factors": 5}, True, "5 macro factors are more than 4 series"),
        ({"macro_factors": 1}, False, "macro_factors needs a macro table"),
        ({"series": {"x": "level"}}, False, "series needs a macro table"),
        ({"industry_factors": True}, False, "need a column 'industry'"),
    ],
)
def test_options_that_the_data_cannot_meet(panel, options, with_macro, message):
    history = panel.history[panel.history["industry"] == "oil"]
    with pytest.raises(jc.InputError, match=message):
        jc.FrailtyModel(**options).fit(history, panel.macro if with_macro else None)


@pytest.mark.study
def test_each_of_many_distinct_pds_is_the_loans_default_rate_over_the_cycle(full_fit):
    """A quarterly history with four factors. A loan's exposure tells which tenth of the PDs it is in."""
    pds = np.geomspace(0.002, 0.6, 300)
    book = pd.DataFrame(
        {"pd": pds, "industry": ["oil", "tech"] * 150, "exposure": 1, "tenth": np.arange(300) // 30}
    )
    for parameters in ("fitted", "uncertain"):
        loss = jc.simulate_loss(
            book, full_fit, 1.0, start="stationary", parameters=parameters, group_by="tenth"
        )
        assert_within_error(loss.contributions["expected_loss"], pds, loss.contributions["expected_loss_se"])
        assert_within_error(loss.losses.mean(), pds.sum(), loss.losses.std() / np.sqrt(loss.scenarios))
    sums = loss.contributions.groupby("tenth", observed=True)[["expected_loss", "es"]].sum()
    assert_allclose(loss.by_group["tenth"][["expected_loss", "es"]], sums)
    assert_allclose(loss.by_rating["expected_loss_se"], loss.expected.se, rtol=0.1)
