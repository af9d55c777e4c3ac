import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import expit, ndtr

import jaxcredit as jc
from jaxcredit.models.frailty.fit import filtered_state
from tests.oracles import assert_follows, assert_within_error, convolution, var_and_es

LAW = jc.LgdLaw(p0=0.1, p1=0.1, expansion=(0.6, 2, 7), recession=(0.4, 6, 2.5))
SMALL = pd.DataFrame({"rating": ["B", "CCC", "B", "BB", "CCC", "B"], "exposure": [5, 2, 9, 14, 3, 1]})
GRID = np.linspace(-6, 6, 61)


def factor_law(fit, horizon):
    """Every path of the factor on a grid, and its probability."""
    persistence, today, weights = fit.persistence, filtered_state(fit).today, filtered_state(fit).weights
    spread = np.sqrt(1 - persistence**2)
    paths = np.array(list(itertools.product(GRID, repeat=horizon)))
    first = weights @ stats.norm.pdf(GRID, persistence * today, spread)
    chance = np.repeat(first, len(GRID) ** (horizon - 1))
    chance *= stats.norm.pdf(paths[:, 1:], persistence * paths[:, :-1], spread).prod(axis=1)
    return paths, chance / chance.sum()


def pds(fit, ratings, paths):
    cells = fit.summary().loc[ratings]
    logits = cells["intercept"].to_numpy() + paths[..., None] * cells["frailty_loading"].to_numpy()
    return 1 - np.prod(1 - expit(logits), axis=1)


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_small_book_follows_convolution_and_quadrature(pd_fit, horizon):
    paths, chance = factor_law(pd_fit, horizon)
    law = chance @ [convolution(SMALL["exposure"], row) for row in pds(pd_fit, SMALL["rating"], paths)]
    loss = jc.simulate_loss(SMALL, pd_fit, 1.0, scenarios=200_000, horizon=horizon)
    assert_follows(loss.losses, law)
    assert_within_error(loss.expected, law @ np.arange(len(law)), loss.expected.se)
    assert_within_error(loss.es(0.99), var_and_es(law, 0.99)[1], loss.es(0.99).se)


def test_contributions_equal_those_from_every_default_pattern(pd_fit):
    paths, chance = factor_law(pd_fit, 1)
    pd_grid, patterns = (
        pds(pd_fit, SMALL["rating"], paths),
        np.array(list(itertools.product([0, 1], repeat=6))),
    )
    likelihood = chance @ np.where(patterns, pd_grid[:, None], 1 - pd_grid[:, None]).prod(axis=2)
    own = patterns * SMALL["exposure"].to_numpy()
    total = own.sum(axis=1)
    var, _ = var_and_es(np.bincount(total, likelihood), 0.99)
    tied = (0.01 - likelihood[total > var].sum()) / likelihood[total == var].sum()
    exact = (likelihood * ((total > var) + tied * (total == var))) @ own / 0.01

    found = jc.simulate_loss(SMALL, pd_fit, 1.0, scenarios=400_000, levels=[0.99]).contributions
    assert_within_error(found["es"], exact, found["es_se"])
    assert_within_error(found["expected_loss"], likelihood @ own, found["expected_loss_se"])


@pytest.mark.parametrize(("link", "correlation"), [("independent", None), ("downturn", None), ("cycle", 0.6)])
def test_each_link_gives_its_exact_expected_loss(pd_fit, link, correlation):
    def slump(threshold):
        return ndtr((threshold + 0.6 * GRID) / 0.8)

    market = stats.norm.pdf(GRID) * pds(pd_fit, pd_fit.cells["rating"], GRID[:, None]).mean(axis=1)
    threshold = optimize.brentq(lambda a: market @ slump(a) / market.sum() - 0.4, -5, 5)
    recession = {"independent": 0.4, "downturn": 1, "cycle": slump(threshold)}[link]
    mean_lgd = 0.1 + 0.8 * (recession * 6 / 8.5 + (1 - recession) * 2 / 9)
    paths, chance = factor_law(pd_fit, 1)
    book = jc.simulate_book(300)
    exact = chance @ (mean_lgd * (pds(pd_fit, book["rating"].astype(str), paths) @ book["exposure"]))

    loss = jc.simulate_loss(book, pd_fit, LAW, link=link, correlation=correlation, scenarios=200_000)
    assert_within_error(loss.expected, exact, loss.expected.se)
    assert_within_error(loss.losses.mean(), exact, stats.sem(loss.losses))
    worst = loss.conditional_means > np.quantile(loss.conditional_means, 0.95)
    surprise = (loss.losses - loss.conditional_means)[worst]
    assert_within_error(surprise.mean(), 0, stats.sem(surprise))


@pytest.mark.parametrize("own", [0.1, 0.9, 1.0])
def test_a_loans_own_lgd_shrinks_the_draws(pd_fit, own):
    def run(law, **own):
        return jc.simulate_loss({"rating": ["CCC"], "exposure": 1, **own}, pd_fit, law, scenarios=20_000)

    defaulted, draws, shrunk = run(1.0).losses > 0, run(LAW).losses, run(LAW, lgd=own)
    expected = draws * own / LAW.mean if own < LAW.mean else 1 - (1 - draws) * (1 - own) / (1 - LAW.mean)
    assert_allclose(shrunk.losses, expected * defaulted, atol=1e-6)
    assert_allclose(shrunk.expected, run(1.0).expected * own)
    assert_allclose(run(0.45, lgd=own).losses, own * defaulted, rtol=1e-6)


def test_an_obligors_loans_default_together_at_the_highest_pd(pd_fit):
    split = {"obligor": ["x", "NA", "x", "NA"], "rating": ["A", "B", "CCC", "B"], "exposure": [6, 3, 2, 4]}
    ours = jc.simulate_loss(split, pd_fit, LAW)
    whole = jc.simulate_loss(
        {"rating": ["CCC", "B", "B"], "exposure": [8, 3, 4], "id": ["x", "2", "4"]}, pd_fit, LAW
    )
    assert_array_equal(ours.losses, whole.losses)
    assert_allclose(ours.contributions["es"][[0, 2]], whole.contributions["es"][0] * np.array([0.75, 0.25]))
    assert (ours.loans, ours.obligors) == (4, 3)


def test_contributions_add_up_and_larger_loans_weigh_more(pd_fit, lgd_fit):
    random = np.random.default_rng(0)
    book = jc.simulate_book(4000, loans_per_obligor=1.3, dispersion=0.5)
    book = book.assign(
        lgd=random.choice([np.nan, 0.1, 0.8], 4000), industry=random.choice(["a", "b", ""], 4000)
    )
    book.loc[:1, ["obligor", "rating", "exposure", "lgd"]] = [(0, "B", 2e7, 1.0), (0, "B", 2e7, 0.3)]
    book["months_in_default"] = (book.index % 50 == 7) * 3
    loss = jc.simulate_loss(book, pd_fit, lgd_fit, link="cycle", correlation=0.3)
    found, totals = loss.contributions, [loss.expected, loss.es(0.999), loss.var(0.999), loss.capital(0.999)]
    for table in (found, loss.by_rating, loss.by_industry):
        assert_allclose(table[["expected_loss", "es", "var", "capital"]].sum(), totals, rtol=1e-10)
    assert_allclose(found.groupby(book["industry"])["es"].sum(), loss.by_industry["es"])
    assert_array_equal(found["id"], book["id"])
    assert not found.loc[found["in_default"], ["expected_loss", "es"]].any(axis=None)
    multiple = (found["es"] / found["expected_loss"])[(book["rating"] == "B") & ~found["in_default"]]
    size = book.groupby("obligor")["exposure"].transform("sum")
    small = multiple[size < (loss.es(0.999) - loss.var(0.999)) / 10]
    assert len(small) > 100
    assert multiple[0] > 3 * small.median() and found["es"][0] == pytest.approx(2e7)


@pytest.mark.study
def test_errors_match_the_spread_over_seeds(pd_fit):
    book, rows = jc.simulate_book(300), []
    for seed in range(100):
        loss = jc.simulate_loss(book, pd_fit, LAW, scenarios=16_000, levels=[0.99], seed=seed)
        largest = loss.contributions.nlargest(1, "expected_loss").iloc[0]
        parts = [
            row[[name, f"{name}_se"]]
            for row in (largest, loss.by_rating.loc["BB"])
            for name in ("expected_loss", "es")
        ]
        rows.append([*loss.summary().to_numpy(), *parts])
    values, errors = np.array(rows, float).transpose(2, 0, 1)
    assert_within_error(
        np.sqrt(np.mean(errors**2, axis=0)) / values.std(axis=0, ddof=1), 1, 198**-0.5, errors=3.5
    )


def test_the_lgd_model_does_not_change_who_defaults(pd_fit):
    book = {"exposure": 1.0, "rating": "B", "lgd": [0.9, 0.1] * 500}
    narrow = jc.LgdLaw(p0=0, p1=0, expansion=(1, 4e4, 6e4), recession=(0, 1, 1))
    fixed, drawn = (jc.simulate_loss(book, pd_fit, lgd, scenarios=2000).losses for lgd in (0.4, narrow))
    assert_allclose(drawn, fixed, rtol=0.01)


@pytest.mark.parametrize(("method", "loans"), [("exact", 2000), ("auto", 40_000)])
def test_devices_row_order_and_later_scenarios_change_nothing(pd_fit, method, loans):
    book = jc.simulate_book(loans, loans_per_obligor=1.4)
    options = {"scenarios": 20_000, "levels": [0.99], "link": "cycle", "correlation": 0.3, "horizon": 2}
    options |= {"method": method, "importance_sampling": method == "auto"}
    usual = jc.simulate_loss(book, pd_fit, LAW, **options)
    assert (usual.method == "pooled") == (method == "auto")
    for devices in (1, 2):
        other = jc.simulate_loss(book, pd_fit, LAW, devices=devices, **options)
        assert_array_equal(other.losses, usual.losses)
        assert other.to_dict() == usual.to_dict()
    assert_array_equal(
        jc.simulate_loss(book, pd_fit, LAW, **options | {"scenarios": 777}).losses, usual.losses[:777]
    )
    assert_allclose(jc.simulate_loss(book[::-1], pd_fit, LAW, **options).losses, usual.losses, rtol=1e-6)
    assert not np.array_equal(jc.simulate_loss(book, pd_fit, LAW, seed=2**40, **options).losses, usual.losses)


@pytest.mark.parametrize("unit", [1e-6, 2.0**20, 1e40])
def test_the_currency_does_not_matter(pd_fit, unit):
    book = jc.simulate_book(300)
    usual, scaled = (
        jc.simulate_loss(book.assign(exposure=book["exposure"] * k), pd_fit, LAW) for k in (1, unit)
    )
    assert_allclose(scaled.summary() / unit, usual.summary(), rtol=1e-3)
    # Rounding to float32 may carry one scenario over VaR for a loan. A power of two rounds nothing.
    gap = scaled.contributions["es"] / unit - usual.contributions["es"]
    assert (gap.abs() <= (1e-9 if unit == 2**20 else 0.02) * usual.contributions["es_se"]).all()


def test_the_default_horizon_is_a_year_of_periods():
    fit = jc.FrailtyModel().fit(jc.simulate_defaults(20, period_length="quarter"))
    loss = jc.simulate_loss(SMALL, fit, 1.0)
    assert (loss.horizon, loss.period_length, fit.next_period) == (4, "quarter", "2026Q1")


def test_loans_in_default_are_priced_apart(pd_fit, lgd_fit):
    book = {"rating": ["D", "SD", "B"], "exposure": [100, 10, 1], "months_in_default": [0, 0, 5]}
    loss = jc.simulate_loss(book | {"provision": [30, None, None], "lgd": [0.9, 0.2, None]}, pd_fit, lgd_fit)
    totals = loss.defaulted_book
    assert_allclose([totals.loans, totals.exposure, totals.expected_loss], [3, 111, 32 + lgd_fit.mean_lgd])
    assert_allclose(loss.contributions["defaulted_loss"], [30, 2, lgd_fit.mean_lgd])
    assert not loss.summary().any(axis=None) and "no performing exposure" in loss.warnings[0]


def test_a_var_of_zero_leaves_es_its_share(pd_fit):
    loss = jc.simulate_loss({"rating": ["A"], "exposure": [7]}, pd_fit, 1.0, levels=[0.99])
    assert loss.var(0.99) == 0 < loss.es(0.99)
    assert_allclose(
        loss.contributions.loc[0, ["es", "es_se"]].to_list(),
        [loss.losses.mean() / 0.01, loss.es(0.99).se],
        rtol=1e-3,
    )


def test_a_level_beyond_the_scenarios_is_warned_of(pd_fit):
    (warning,) = jc.simulate_loss(SMALL, pd_fit, 1.0, scenarios=10_000).warnings
    assert "level 0.999" in warning and "100,000" in warning


def test_a_like_book_compiles_nothing_and_progress_is_shown(pd_fit, traces, capsys):
    jc.simulate_loss(jc.simulate_book(300), pd_fit, LAW, scenarios=10_000)
    traces.clear()
    jc.simulate_loss(
        jc.simulate_book(310, seed=1), pd_fit, LAW, scenarios=10_000, seed=4, link="downturn", progress=True
    )
    assert not traces and "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("lgd", "options", "message"),
    [
        (45, {}, "not in percent"),
        (0.4, {"link": "downturn"}, "needs an LGD distribution"),
        (LAW, {"link": "cycle"}, "needs a correlation"),
        (LAW, {"link": "cycle", "correlation": 1}, "correlation is 1"),
        (LAW, {"correlation": 0.3}, "no effect"),
        (LAW, {"levels": [99.9]}, "not in percent"),
        (LAW, {"scenarios": 0}, "scenarios is 0"),
        (LAW, {"horizon": 1.5}, "whole number"),
        (LAW, {"ratings": ["A"]}, "must be a dict"),
        (LAW, {"default_ratings": 5}, "must be a list"),
        (LAW, {"seed": -1}, "seed is -1"),
    ],
)
def test_bad_options(pd_fit, lgd, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate_loss(SMALL, pd_fit, lgd, **options)
