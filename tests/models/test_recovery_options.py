"""Products of covariates in a whole fit, a user's priors, the rivals, and macro covariates."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, ndtr

import jaxcredit as jc
from jaxcredit.kernels._mean_regressions import fractional_logit, least_squares
from jaxcredit.models.recovery.problem import prepare_recovery
from jaxcredit.models.recovery.rivals import fit_rivals
from jaxcredit.portfolio.macro_covariates import macro_values
from jaxcredit.tables.history import read_history
from jaxcredit.tables.macro import read_macro

TRUTH = {"intercept": 2.5, "ltv": -0.2, "unemployment": -0.2, "ltv:unemployment": -0.1}
YEARS = np.arange(2006, 2026)
RATES = np.array(
    [4.6, 4.6, 5.8, 9.3, 9.6, 8.9, 8.1, 7.4, 6.2, 5.3, 4.9, 4.4, 3.9, 3.7, 8.1, 5.4, 3.6, 3.6, 4, 4.2]
)
PRICES = 100 * np.exp(np.cumsum(0.12 - 0.015 * RATES))
MACRO = pd.DataFrame({"period": YEARS, "unemployment": RATES, "prices": PRICES})


def loans_of(size, seed=0):
    random = np.random.default_rng(seed)
    year, ltv = random.integers(20, size=size), random.normal(1, 1, size)
    terms = np.array([np.ones(size), ltv, RATES[year], ltv * RATES[year]])
    component = np.searchsorted([0, 0.7, 1.5], random.normal(list(TRUTH.values()) @ terms))
    recovery = ndtr(random.normal(np.array([-2.5, -0.5, 1, 3.5])[component], 0.4))
    return pd.DataFrame(
        {"period": YEARS[year], "ltv": ltv, "unemployment": RATES[year], "recovery": recovery}
    )


def design_of(loans):
    return np.column_stack(
        [np.ones(len(loans)), loans.ltv, loans.unemployment, loans.ltv * loans.unemployment]
    )


def peers(loans):
    models = (
        sm.OLS(loans.recovery, design_of(loans)),
        sm.GLM(loans.recovery, design_of(loans), sm.families.Binomial()),
    )
    return {
        name: model.fit(cov_type="HC0")
        for name, model in zip(("ols", "fractional_logit"), models, strict=True)
    }


def model_of(**options):
    return jc.RecoveryModel(
        **{"covariates": ["ltv*unemployment"], "static": True, "draws": 400, "warmup": 200} | options
    )


@pytest.fixture(scope="module")
def fit():
    return model_of(rivals=True, holdout_from=2021).fit(loans_of(1000))


def test_an_interaction_is_recovered_in_the_users_units_and_survives_saving(fit, tmp_path):
    table = fit.coefficients.loc["static"]
    assert (fit.status, fit.warnings, list(table.index)) == ("converged", (), list(TRUTH))
    assert np.all(np.abs(table["mean"] - list(TRUTH.values())) < 3.5 * table["sd"])
    assert table.at["ltv:unemployment", "excludes_zero"] and fit.covariates == ["ltv", "unemployment"]
    jc.save(fit, tmp_path / "fit.zip")
    loaded, new = jc.load(tmp_path / "fit.zip"), loans_of(50, 1)
    assert loaded.to_dict() == fit.to_dict() and loaded.score(new).equals(fit.score(new))
    assert_array_equal(loaded.predict(new), fit.predict(new))


def test_the_rivals_and_their_scores_equal_statsmodels(fit):
    loans, new = loans_of(1000), loans_of(250, 1)
    early, late = loans[loans.period < 2021], loans[loans.period >= 2021]
    for name, peer in peers(loans).items():
        assert_allclose(fit.rival_coefficients.loc[name].T, [peer.params, peer.bse], rtol=1e-6)
    for scores, seen, scored in ((fit.score(new), loans, new), (fit.holdout_scores, early, late)):
        for name, peer in peers(seen).items():
            errors = peer.predict(design_of(scored)) - scored.recovery
            explained = 1 - np.mean(errors**2) / np.mean((scored.recovery - seen.recovery.mean()) ** 2)
            expected = [np.sqrt(np.mean(errors**2)), errors.abs().mean(), errors.mean(), explained]
            assert_allclose(scores.loc[name, ["rmse", "mae", "bias", "r2"]], expected, rtol=1e-6)
    squares = (fit.predict(new)["recovery"] - new.recovery) ** 2
    excess = (peers(loans)["ols"].predict(design_of(new)) - new.recovery) ** 2 - squares
    assert_allclose(
        fit.score(new).loc["ols", ["excess_mse", "excess_mse_se"]], [excess.mean(), excess.sem()], atol=5e-5
    )
    assert fit.to_dict()["rivals"]["held_out"] == len(late)


@pytest.mark.study
def test_the_held_out_loans_are_not_seen(fit):
    """Turning their recoveries upside down must leave the predictions as they were."""
    loans = loans_of(1000)
    late = loans.period >= 2021
    flipped = loans.assign(recovery=loans.recovery.mask(late, 1 - loans.recovery))
    other = model_of(rivals=True, holdout_from="2021").fit(flipped)
    actual = loans.recovery[late].mean()
    predicted = fit.holdout_scores.at["mixture", "bias"] + actual
    assert_allclose(other.holdout_scores.at["mixture", "bias"] + 1 - actual, predicted, atol=0.005)
    assert other.predict(loans[late])["recovery"].mean() < predicted - 0.05


def test_a_random_fifth_is_held_out_whatever_the_order_of_the_rows():
    problems = [
        prepare_recovery(model_of(rivals=True), each, None, ())
        for each in (loans_of(300), loans_of(300)[::-1])
    ]
    first, second = (each.recovery[each.held_out(4)] for each in problems)
    assert len(first) == 60 and list(first) == list(second) != list(
        problems[0].recovery[problems[0].held_out(5)]
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_regressions_equal_statsmodels_on_fractions_with_atoms(seed):
    random = np.random.default_rng(seed)
    design = np.vstack([np.ones(120), random.standard_t(3, (1 + seed % 4, 120))])
    response = np.clip(expit(random.normal(size=len(design)) @ design) + random.normal(0, 0.4, 120), 0, 1)
    models = sm.OLS(response, design.T), sm.GLM(response, design.T, sm.families.Binomial())
    for ours, model in zip((least_squares, fractional_logit), models, strict=True):
        found, peer = ours(design, response), model.fit(cov_type="HC0")
        assert found.converged
        assert_allclose(found.coefficients, peer.params, atol=1e-6)
        assert_allclose(found.covariance, peer.cov_params(), atol=1e-6)


def test_a_separated_logit_says_so_and_still_predicts():
    secured = np.arange(100) < 20
    recovery, design = np.where(secured, 1, np.linspace(0, 0.8, 100)), np.array([np.ones(100), secured])
    rivals = fit_rivals(design, recovery)
    assert [warning.code for warning in rivals.warnings()] == ["fractional_logit_separated"]
    assert_allclose(rivals.predict(design)["fractional_logit"][[0, -1]], [1, recovery[20:].mean()], atol=1e-6)


def test_a_fit_saved_without_rivals_has_the_usual_priors_and_scores_itself():
    old = jc.load(Path(__file__).parents[1] / "job/saved/recovery-1.zip")
    loans = jc.simulate_recoveries(40, periods=1)
    known = old.to_dict()["baselines"]
    with pytest.warns(UserWarning, match="saved without OLS"):
        scores = old.score(loans.assign(**known))
    assert list(scores.index) == ["mixture", "average"] and old.priors["mean_sd"] == 10


def test_the_flags_reach_the_sampler_the_terminal_the_json_and_the_report(fit, command, tmp_path):
    """A penalty of about 100 shrinks the slopes, and the variances are held near 0.5."""
    loans_of(1000).to_csv(tmp_path / "loans.csv", index=False)
    pd.DataFrame({"ltv": [0.5, 2]}).to_csv(tmp_path / "new.csv", index=False)
    priors = {"penalty_shape": 1e4, "variance_shape": 1e4, "variance_scale": 5e3}
    flags = [part for name, value in priors.items() for part in ("--prior", f"{name}={value}")]
    flags += ["--covariates", "ltv*unemployment", "--assume", "unemployment=6", "--rivals"]
    flags += ["--static", "--draws", 400, "--warmup", 200]
    done = command("recovery", "loans.csv", *flags, "--predict", "new.csv", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    strict, page = jc.load(tmp_path / "out/recovery.zip"), (tmp_path / "out/report.html").read_text("utf-8")
    figures = json.loads((tmp_path / "out/results.json").read_text("utf-8"))
    assert priors.items() <= figures["priors"].items() and figures["rivals"]["held_out"] == 200
    assert all("Fractional logit" in text and "variance_scale" in text for text in (done.stdout, page))
    assert_allclose(strict.by_regime.loc["penalty", "mean"], 100, rtol=0.02)
    assert_allclose(strict.components["sd"] ** 2, 0.5, rtol=0.03)
    slopes = [each.coefficients.at[("static", "ltv:unemployment"), "mean"] for each in (strict, fit)]
    assert abs(slopes[0]) < 0.3 * abs(slopes[1])
    given = strict.predict({"ltv": [0.5, 2], "unemployment": 6})
    assert_allclose(pd.read_parquet(tmp_path / "out/predictions.parquet"), given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"mean_std": 1}}, "no 'mean_std'. Did you mean 'mean_sd'"),
        ({"priors": {"mean_sd": 0}}, "The prior mean_sd is 0"),
        ({"priors": [1]}, "must be a dict"),
        ({"assume": {"gdp": 1}}, "'gdp', which is not a numeric covariate"),
        ({"assume": {"ltv": np.nan}}, "assumed for 'ltv' is nan"),
        ({"holdout_from": 2020}, "no effect without rivals"),
        ({"rivals": True, "holdout_from": 2030}, "one of its periods after the first.*2006 to 2025"),
        ({"rivals": True, "holdout_from": 2025}, "loans would be held out"),
        ({"rivals": True, "holdout_from": 2007}, "that rivals holds out, has fewer loans than parameters"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        model_of(**options).fit(loans_of(100))


def value_of(column, series, scenario=None, **options):
    """That of a covariate called prices, which holds `column` in the years of default."""
    loans = loans_of(200).assign(prices=lambda loans: column[loans.period - 2006])
    encoding = prepare_recovery(model_of(covariates=["prices"]), loans, None, ()).encoding
    macro = read_macro(MACRO, read_history(jc.simulate_defaults(20), None, (), None)[0], series, None)
    (found,) = macro_values(encoding, macro, scenario and (scenario, None, ()), **options)
    return found.value, loans.prices.mean()


GROWTH = np.diff(np.log(PRICES), prepend=np.log(100))
FALL = {"period": [2026, 2027], "prices": PRICES[-1] * np.array([0.9, 0.72])}


@pytest.mark.parametrize(
    ("column", "transform", "path"),
    [
        (PRICES, "level", FALL["prices"]),
        (PRICES, "growth", FALL["prices"]),
        (GROWTH, "growth", np.log([0.9, 0.8])),
        (100 * GROWTH, "growth", 100 * np.log([0.9, 0.8])),
        (np.diff(PRICES, prepend=100), "difference", np.diff(FALL["prices"], prepend=PRICES[-1])),
    ],
)
def test_a_series_is_taken_in_the_form_that_the_loans_have_it(column, transform, path):
    series = {"prices": transform}
    assert_allclose(value_of(column, series)[0], column[-1])
    assert_allclose(*value_of(column, series, stationary=True))
    assert_allclose(value_of(column, series, FALL)[0], path[0])
    assert_allclose(value_of(column, series, FALL, horizon=3)[0], path[[0, 1, 1]].mean())


def test_a_series_that_the_default_model_does_not_use_is_followed_too():
    assert_allclose(*value_of(PRICES, {"unemployment": "level"}))
    assert_allclose(value_of(PRICES, {"unemployment": "level"}, FALL)[0], FALL["prices"][0])


@pytest.mark.study
def test_a_job_and_its_variants_follow_their_scenarios(fit, bank, tmp_path):
    book = pd.DataFrame({"rating": "B", "exposure": 1.0, "ltv": [0, 1, 2.0], "months_in_default": [0, 0, 3]})
    files = {"book": book, "held": book.assign(unemployment=5), "own": book.assign(unemployment=[5, 6, 7])}
    files |= {"macro": MACRO, "bad": pd.DataFrame({"period": [2026], "unemployment": 9.5})}
    for name, table in files.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    jc.save(fit, tmp_path / "saved.zip")
    variants = """
        [variants.bad]
        scenario.file = 'bad.csv'
        [variants.held]
        book.file = 'held.csv'
        [variants.held_bad]
        book.file = 'held.csv'
        scenario.file = 'bad.csv'
        [variants.own_bad]
        book.file = 'own.csv'
        scenario.file = 'bad.csv'
    """
    job = bank(
        variants, lgd="fit = 'saved.zip'", macro="file = 'macro.csv'\nseries = { unemployment = 'level' }"
    )
    result = jc.run(job)
    losses = {"job": result.loss} | {name: each.loss for name, each in result.variants.items()}
    losses["python"] = jc.simulate_loss(book, result.frailty, fit, scenario=files["bad"], scenarios=10_000)
    expected = {
        "job": (4.2, "every loan's unemployment is 4.2. That is the series' level in 2025"),
        "bad": (9.5, "every loan's unemployment is 9.5. That is the scenario's mean level in 2026"),
        "python": (9.5, "every loan's unemployment is 9.5"),
        "held": (5, ""),
        "held_bad": (9.5, "9.5, in place of the book's column"),
        "own_bad": ([5, 6, 7], "do not follow the scenario's unemployment"),
    }
    for name, (rate, words) in expected.items():
        lgds, text = (
            1 - fit.predict(book.assign(unemployment=rate))["recovery"],
            " ".join(losses[name].warnings),
        )
        assert_allclose(losses[name].model.parameters.lgd, lgds[:2], atol=1e-6)
        assert_allclose(losses[name].defaulted_book.expected_loss, lgds[2], atol=1e-6)
        assert words in text and "is ignored" not in text and ("unemployment" in text) == bool(words)


def test_a_random_holdout_leaves_every_category_a_loan():
    loans = jc.simulate_recoveries(200, covariates=1)
    loans["kind"] = ["a", "b", "c", *["usual"] * 197]
    model = jc.RecoveryModel(covariates=["x1", "kind"], static=True, rivals=True)
    problem = prepare_recovery(model, loans, None, ())
    for seed in range(20):
        held = problem.held_out(seed)
        assert 37 <= held.sum() <= 40 and np.ptp(problem.design[1:, ~held], axis=1).all()
