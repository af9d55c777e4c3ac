"""Books with their own PDs, maturities and commitments, and the yardsticks beside them."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import expit, ndtr, ndtri

import jaxcredit as jc
from jaxcredit.kernels import basel
from jaxcredit.models.frailty.fit import data_of, filtered_state, validation_of
from jaxcredit.tables.book import read_book
from tests.oracles import GRID, assert_follows, assert_within_error, grid_filter

CHANCES = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def vasicek(pd, correlation, factor):
    return ndtr((ndtri(pd) + np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))


def small_book():
    """Thirty obligors with PDs from 0 to 0.9, many of which have loans that mature at different times."""
    random = np.random.default_rng(0)
    obligor = np.concatenate([np.arange(30), random.integers(12, size=15)])
    pds = np.append([0.9, 0, 1e-7], expit(random.uniform(-4.5, -0.5, 27)))[obligor] * np.repeat(
        [1, 0.5], [30, 15]
    )
    maturity = random.choice([0, 0.3, 0.75, 1, 1.4, 2, 5, np.nan], 45)
    return pd.DataFrame(
        {"obligor": obligor, "exposure": random.integers(1, 5, 45), "pd": pds, "maturity": maturity}
    )


def exact_law(book, curve_of, chances):
    """`curve_of(pd)` is the chance of default by the end of years 1 and 2, in each state of the world."""
    size = 2 * book["exposure"].sum()
    transform, expected = np.ones((len(chances), size // 2 + 1), complex), pd.Series(0.0, book.index)
    for _, loans in book.groupby("obligor"):
        first, second = curve_of(loans["pd"].max())
        loans = loans.assign(maturity=loans["maturity"].fillna(2).clip(upper=2)).sort_values(
            "maturity", ascending=False
        )
        years = loans["maturity"].to_numpy()[:, None]
        lost = np.minimum(years, 1) * first + np.maximum(years - 1, 0) * (second - first)
        expected[loans.index] = loans["exposure"] * (lost @ chances)
        amounts = np.append(0, loans["exposure"].cumsum())
        transform *= -np.diff(lost, axis=0, prepend=1, append=0).T @ np.exp(
            -2j * np.pi * np.outer(amounts, np.arange(size // 2 + 1)) / size
        )
    return np.maximum(np.fft.irfft(chances @ transform), 1e-300), expected


def assert_exact(loss, law, expected):
    assert_follows(loss.losses, law)
    assert_within_error(
        loss.contributions["expected_loss"], expected, loss.contributions["expected_loss_se"] + 1e-12
    )
    assert_allclose(loss.contributions[["expected_loss", "es"]].sum(), [loss.expected, loss.es(0.999)])


@pytest.mark.parametrize("correlation", [0.0, 0.2, 0.95, "basel"])
def test_a_small_book_with_a_correlation_follows_the_exact_convolution(correlation):
    def curve_of(pd):
        own = (
            0.24 - 0.12 * (1 - np.exp(-50 * pd)) / (1 - np.exp(-50))
            if correlation == "basel"
            else correlation
        )
        return [vasicek(1 - (1 - pd) ** years, own, GRID) for years in (1, 2)]

    loss = jc.simulate_loss(small_book(), None, 1.0, asset_correlation=correlation, horizon=2)
    law, expected = exact_law(small_book(), curve_of, CHANCES)
    assert_follows(loss.losses, law)
    assert_within_error(
        loss.contributions["expected_loss"],
        expected,
        loss.contributions["expected_loss_se"] + 1e-6 * expected + 1e-7,
    )
    assert (loss.obligors, loss.own_pds, loss.maturing) == (30, 45, np.sum(small_book()["maturity"] < 2))


def test_a_small_book_on_the_fitted_cycle_follows_the_exact_convolution(pd_fit):
    loading, persistence, grid = pd_fit.cells["frailty_loading"][0], pd_fit.persistence, GRID[::8]
    first, shock = (each.ravel() for each in np.meshgrid(grid, grid))
    chances = stats.norm.pdf(first) * stats.norm.pdf(shock)

    def curve_of(pd):
        intercept = optimize.brentq(
            lambda at: expit(at + loading * GRID) @ CHANCES - pd, -800, 20, xtol=1e-13
        )
        one, two = (
            expit(intercept + loading * each)
            for each in (first, persistence * first + np.sqrt(1 - persistence**2) * shock)
        )
        return one, one + (1 - one) * two

    loss, again = (
        jc.simulate_loss(book, pd_fit, 1.0, horizon=2, start="stationary", devices=devices)
        for book, devices in ((small_book(), 3), (small_book()[::-1], 1))
    )
    assert_exact(loss, *exact_law(small_book(), curve_of, chances / chances.sum()))
    assert_array_equal(again.losses, loss.losses)


def test_the_polynomial_gives_each_loans_own_pd_in_every_scenario():
    pds, amounts = np.geomspace(1e-6, 0.9, 200), np.geomspace(1e6, 1, 200)
    book = {"pd": pds, "exposure": amounts}
    loss, alone = (
        jc.simulate_loss(each, None, 1.0, asset_correlation=0.2, scenarios=2000)
        for each in (book, {"pd": [0.1], "exposure": 1})
    )
    factors = (np.sqrt(0.8) * ndtri(alone.conditional_means) - ndtri(0.1)) / np.sqrt(0.2)
    assert_allclose(loss.conditional_means, vasicek(pds, 0.2, factors[:, None]) @ amounts, rtol=2e-7)


def test_a_ratings_long_run_pd_as_a_loans_own_changes_nothing_even_with_migration(pd_fit):
    cells, ratings = pd_fit.summary(), list(pd_fit.summary().index)
    counts = pd.DataFrame(
        [(one, other, 1 + 6 * (one == other)) for one in ratings for other in ratings],
        columns=["from_rating", "to_rating", "count"],
    )
    options = {"horizon": 3, "migration": jc.MigrationModel().fit(counts), "scenarios": 2000}
    book = pd.DataFrame({"rating": ratings * 2, "exposure": np.arange(1.0, 11)})
    rated, priced = (
        jc.simulate_loss(each, pd_fit, 0.4, **options)
        for each in (book, book.assign(pd=[*cells["long_run_pd"], *[np.nan] * 5]))
    )
    assert_allclose(priced.conditional_means, rated.conditional_means, rtol=1e-9)
    assert priced.irb.capital == pytest.approx(rated.irb.capital)

    # With no correlation, the threshold model is a chain of the long-run PDs.
    still, alive = jc.simulate_loss(book, pd_fit, 1.0, asset_correlation=0, **options), np.eye(5)
    for _ in range(3):
        alive = alive * (1 - cells["long_run_pd"].to_numpy()) @ rated.migration_matrix.to_numpy()
    assert_allclose(
        still.contributions["expected_loss"] / book["exposure"], np.tile(1 - alive.sum(axis=1), 2)
    )


def test_with_a_history_the_threshold_models_factor_is_the_severity(pd_fit):
    book, cell = {"rating": ["B"], "exposure": 1}, pd_fit.summary().loc["B"]
    model = jc.simulate_loss(book, pd_fit, 1.0, asset_correlation={"B": 0.2}, scenarios=2000).model
    with jax.enable_x64(True):
        generated = model.engine().generate(np.arange(model.calibrated.block))
        paths = model.calibrated.factors.paths(generated.draws.draw, generated.draws.shocks)
    factors = np.asarray(paths.factors).ravel()
    usual = np.abs(factors) < 3.5
    assert_allclose(generated.node_pd[usual, 0], vasicek(cell["long_run_pd"], 0.2, factors[usual]), rtol=2e-3)


def test_a_granular_book_has_vasiceks_quantile_and_the_irb_capital():
    book = {"exposure": np.ones(50_000), "pd": 0.01}
    loss = jc.simulate_loss(book, None, 0.45, asset_correlation="basel", scenarios=200_000)
    correlation = loss.irb.by_rating["asset_correlation"].item()
    for level in (0.99, 0.999):
        assert_within_error(
            loss.var(level), 0.45 * 50_000 * vasicek(0.01, correlation, ndtri(level)), loss.var(level).se
        )
    assert_within_error(loss.capital(0.999), loss.irb.capital_without_maturity, loss.capital(0.999).se)
    assert (
        loss.irb.risk_weighted_assets / 50_000 == pytest.approx(0.9232, abs=5e-5)
        and loss.concentration.share < 0.01
    )


def test_an_obligors_largest_loan_sets_its_correlation_and_doubtful_units_are_named():
    book = {"exposure": [100, 1], "pd": 0.01, "obligor": 1, "rating": ["A", "B"]}
    mixed, plain = (
        jc.simulate_loss(book, None, 1.0, asset_correlation=each, scenarios=2000)
        for each in ({"A": 0.3, "B": 0}, 0.3)
    )
    assert_allclose(mixed.conditional_means, plain.conditional_means)
    warnings = " ".join(
        read_book({"exposure": 1, "pd": [0.05, 0.4, 1], "maturity": [0, 60, 12]}, None).warnings
    )
    assert all(text in warnings for text in ("in percent", "look like months", "maturity of 0"))


def test_a_large_name_shows_in_the_tail():
    loss = jc.simulate_loss({"exposure": [1000, *[1] * 1000], "pd": 0.01}, None, 1.0, asset_correlation=0.0)
    assert loss.concentration.granular_es == pytest.approx(20) and loss.concentration.share == pytest.approx(
        1 - 20 / loss.es(0.999)
    )
    assert loss.contributions["es"][0] == pytest.approx(1000) and 0.97 < loss.concentration.largest_share < 1


@pytest.mark.usefixtures("x64")
def test_the_risk_weights_are_the_basel_committees():
    """Annex 5 of its framework of June 2006, at an LGD of 45% and 2.5 years."""
    pds = np.array([0.0003, 0.001, 0.01, 0.05, 0.2])
    published = [
        [14.44, 29.65, 92.32, 149.86, 238.23],
        [4.15, 10.69, 56.40, 148.22, 253.12],
        [0.98, 2.71, 17.22, 54.75, 117.99],
        [4.45, 11.16, 45.77, 66.42, 100.28],
    ]
    weights = 1250 * 0.45 * np.array(basel.irb_capital(pds, np.arange(4)[:, None]))
    weights[0] *= basel.maturity_adjustment(pds, 2.5)
    assert_allclose(weights, published, atol=0.0101)
    book = {
        "exposure": 100,
        "pd": [1e-6, 0.01, 0.01, 0.01],
        "basel_class": ["", "Mortgage", "revolving", "corporate"],
        "maturity": [None, 20, 1, 1],
    }
    irb = jc.simulate_loss(book, None, 0.45, asset_correlation=0.1, pd_floor=0.0003, scenarios=2000).irb
    assert irb.risk_weighted_assets == pytest.approx(
        14.44 + 56.40 + 17.22 + 92.32 * (1 - 1.5 * 0.137486), abs=0.02
    )


def test_the_cycle_link_keeps_the_long_run_lgd_and_an_obligors_loans_share_a_draw(lgd_fit):
    book = {"exposure": [1, 1], "pd": 0.3, "obligor": "a", "maturity": [1, 0.999999]}
    apart, whole = (
        jc.simulate_loss(each, None, lgd_fit, asset_correlation=0.3, link="cycle", correlation=0.8)
        for each in (book, {"exposure": [2], "pd": 0.3, "obligor": "a"})
    )
    assert np.mean(np.abs(apart.losses - whole.losses) > 1e-6) < 1e-4
    assert whole.expected == pytest.approx(0.6 * lgd_fit.fitted_mean_lgd, rel=1e-4)
    calm = whole.conditional_means < np.median(whole.conditional_means)
    assert (
        whole.losses[calm & (whole.losses > 0)].mean() < 0.9 * whole.losses[~calm & (whole.losses > 0)].mean()
    )


def test_commitments_add_to_exposure_and_a_pd_of_one_is_default():
    book = {
        "exposure": 10,
        "pd": [0.1, 0.1, 0.1, 1],
        "undrawn": [4, 4, None, 4],
        "ccf": [0.25, None, None, None],
    }
    loss = jc.simulate_loss(book, None, 0.5, asset_correlation=0.0, ccf=0.75, scenarios=2000)
    assert list(loss.contributions["exposure"]) == [11, 13, 10, 10] and loss.expected == pytest.approx(1.7)
    assert (loss.defaulted_book.loans, loss.defaulted_book.expected_loss) == (1, 5)
    assert (
        jc.simulate_loss({"exposure": [1], "pd": 1}, None, 0.5, asset_correlation=0.1, scenarios=2000).es(
            0.999
        )
        == 0
    )


def test_the_smallest_job_and_its_report(command, tmp_path):
    small_book().assign(desk=["a", "<b>", "c"] * 15).to_csv(tmp_path / "book.csv", index=False)
    job = "[defaults]\ncorrelation = 0.2\n[lgd]\nvalue = 1\n[book]\nfile = 'book.csv'\ngroup_by = ['desk']\n"
    (tmp_path / "job.toml").write_text(
        job + "[simulation]\nhorizon = 2\n[variants.basel]\ndefaults.correlation = 'basel'"
    )
    done = command("run", "job.toml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0 and "IRB formula" in done.stdout, done.stderr
    found, page = (
        json.loads((tmp_path / "out/results.json").read_text()),
        (tmp_path / "out/report.html").read_text("utf-8"),
    )
    assert "frailty" not in found and found["variants"]["basel"]["loss"]["asset_correlation"] == "basel"
    assert sum(each["es"]["value"] for each in found["loss"]["by_group"]["desk"].values()) == pytest.approx(
        found["loss"]["es"]["0.999"]["value"]
    )
    assert all(
        text in page
        for text in ("By desk", "&lt;b&gt;", "Beside Basel", "Large names cause", "Vasicek model")
    )


@pytest.mark.parametrize(
    ("columns", "sections", "message"),
    [
        ({"pd": [0.5, 2.5]}, {}, r"row 2.*'2.5' is above 1.*percent"),
        ({"pd": [0.5, -0.1]}, {}, "row 2.*'pd'.*is negative"),
        ({"pd": [0.5, None]}, {}, "row 2.*'pd'.*no default history"),
        ({"pd": [0.5, None]}, {"defaults": "file = 'history.csv'"}, "row 2.*'pd'.*has no rating"),
        ({"pd": None}, {}, "no column 'pd' with values"),
        ({"maturity": [1, -1]}, {}, "row 2.*'maturity'.*is negative"),
        ({"maturity": [1, 360]}, {}, "row 2.*not months"),
        ({"undrawn": [0, 5]}, {}, "row 2.*'undrawn'.*has no ccf"),
        ({"undrawn": 5, "ccf": [0.5, 75]}, {}, "row 2.*'ccf'.*percent"),
        ({"basel_class": ["mortgage", "sme"]}, {}, "row 2.*'sme' is not a class"),
        ({}, {"book": "file = 'book.csv'\ngroup_by = ['desk']"}, "no column 'desk', which group_by names"),
        ({}, {"defaults": "correlation = 1.0"}, "correlation is 1.0, but must be a number from 0 to below 1"),
        ({}, {"defaults": "correlation = { A = -0.1 }"}, "correlation for 'A' is -0.1"),
        ({"rating": ["A+", "B"]}, {"defaults": "correlation = { A = 0.1 }"}, "no value for the rating 'B'"),
        ({}, {"defaults": "correlation = 0.1\nloadings = 'additive'"}, "no effect without a default history"),
        ({}, {"defaults": "seed = 1"}, "or a correlation"),
        ({}, {"macro": "file = 'macro.csv'"}, r"\[macro\] needs a default history"),
        ({}, {"lgd": "file = 'lgds.csv'\nlink = 'cycle'"}, "without its correlation needs a default history"),
    ],
)
def test_bad_terms_are_named(bank, tmp_path, columns, sections, message):
    pd.DataFrame({"exposure": [1, 2], "pd": 0.1} | columns).to_csv(tmp_path / "book.csv", index=False)
    with pytest.raises(jc.InputError, match=message):
        jc.run(bank(**{"defaults": "correlation = 0.1"} | sections))


def test_grade_d_on_an_agencys_scale_is_default_unless_the_job_says_otherwise():
    book = {"exposure": 1, "pd": 0.1, "rating": ["A", "D", "BB"]}
    assert "default_ratings = []" in read_book(book, None).warnings[0]
    for options in ({"default_ratings": []}, {"ratings": {"D": "D"}}):
        found = read_book(book, None, **options)
        assert not found.in_default.any() and found.categories["rating"].names == ("A", "BB", "D")


def test_the_lending_club_book_runs_with_its_grades_mapped(shared, pd_fit):
    file, grades = (
        shared / "data/lending_club_loans.csv",
        dict(zip("ABCDEFG", ["BB", "BB", "B", "B", "CCC", "CCC", "CCC"], strict=True)),
    )
    columns = {"exposure": "funded_amount", "rating": "grade"}
    loss = jc.simulate_loss(
        file,
        pd_fit,
        0.9,
        ratings=grades,
        columns=columns,
        group_by=["grade"],
        scenarios=2000,
        basel_class="other_retail",
    )
    assert (
        loss.defaulted_book.loans == 0
        and loss.by_group["grade"]["loans"].to_dict() == pd.read_csv(file)["grade"].value_counts().to_dict()
    )


def test_the_sp_validation_is_as_the_manual_says(shared):
    file = shared / "data/sp_defaults_by_rating.csv"
    found = jc.FrailtyModel(validate=True).fit(file, columns={"at_risk": "obligors"}).to_dict()["validation"]
    assert (len(found["path"]), found["covered"], found["static"]["covered"]) == (12, 10, 4)
    assert_allclose([found["log_score"], found["static"]["log_score"]], [-11.32, -15.08], atol=0.02)


def test_the_validation_equals_a_grid_filter_and_sees_no_future(tmp_path):
    history = jc.simulate_defaults(11, persistence=0.7, seed=3)
    fit, early = jc.FrailtyModel(validate=True).fit(history), jc.FrailtyModel(as_of=2024).fit(history)
    last, parameters = fit.validation.iloc[-1], filtered_state(early).parameters
    defaults, at_risk = (
        history.pivot(index="period", columns="rating", values=name)[list(early.summary().index)].to_numpy()
        for name in ("defaults", "at_risk")
    )
    model = (parameters.intercept, parameters.loading[:, 0], parameters.persistence[0])
    (before, today), (after, _) = (grid_filter(defaults[:stop], at_risk[:stop], *model) for stop in (10, 11))
    assert list(fit.validation.index) == ["2023", "2024", "2025"] and last["log_score"] == pytest.approx(
        after - before, abs=0.03
    )
    static = defaults[:10].sum(axis=0) / at_risk[:10].sum(axis=0)
    assert last["static_log_score"] == pytest.approx(
        stats.binom.logpmf(defaults[10], at_risk[10], static).sum(), abs=1e-3
    )

    random = np.random.default_rng(0)
    factors = random.normal(model[2] * random.choice(GRID, 200_000, p=today), np.sqrt(1 - model[2] ** 2))
    totals = random.binomial(at_risk[10].astype(int), expit(model[0] + factors[:, None] * model[1])).sum(
        axis=1
    )
    assert last["pit"] == pytest.approx(
        np.mean(totals < last["defaults"]) + np.mean(totals == last["defaults"]) / 2, abs=0.02
    )
    assert_allclose(
        last[["expected", "lower", "upper"]].astype(float),
        [totals.mean(), *np.quantile(totals, [0.025, 0.975])],
        rtol=0.04,
    )
    whole = data_of(fit).history
    assert not any("skips" in warning.code for warning in validation_of(fit).warnings(whole))
    *_, left_out = validation_of(fit).warnings(replace(whole, at_risk=2 * whole.at_risk))
    assert "In 2023, 2024, 2025" in left_out
    jc.save(fit, tmp_path / "fit.zip")
    assert jc.load(tmp_path / "fit.zip").validation.equals(fit.validation) and jc.plot(fit, "validation").axes
    with pytest.raises(jc.InputError, match="validate needs 8 periods"):
        jc.FrailtyModel(validate=True, as_of=2023).fit(history)
