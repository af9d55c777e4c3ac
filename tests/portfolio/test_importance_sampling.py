from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcredit as jc
from jaxcredit.report.canvas import exceedance
from jaxcredit.report.page import render
from tests.oracles import assert_within_error

SAVED = Path(__file__).parent.parent / "job" / "saved"
BOOK = jc.simulate_book(3000, loans_per_obligor=1.3)
RANDOM = np.random.default_rng(0)
GRADED = BOOK.assign(pd=RANDOM.uniform(0.002, 0.05, 3000), maturity=RANDOM.uniform(0.3, 3, 3000))
BY_INDUSTRY = BOOK.assign(rating="B", industry=["oil", "tech"] * 1500)


def figures(loss):
    by_rating = loss.by_rating
    sums = [by_rating[[name, f"{name}_se"]].to_numpy() for name in ("expected_loss", "es")]
    granular = loss.concentration.granular_es
    return np.concatenate([loss.summary().to_numpy(), [[granular, granular.se]], *sums]).T


@pytest.mark.study
def test_the_sp_cohort_is_unbiased_and_its_errors_match_the_spread(shared):
    """The fit has a Monte Carlo error of its own, of under 0.1%."""
    fit = jc.FrailtyModel().fit(shared / "data/sp_defaults_by_rating.csv", columns={"at_risk": "obligors"})
    book = jc.read_table(shared / "jobs/sp_cohort_book.csv")
    runs = [
        jc.simulate_loss(book, fit, 1.0, scenarios=16_384, importance_sampling=True, seed=seed)
        for seed in range(60)
    ]
    values, errors = np.array(list(map(figures, runs))).swapaxes(0, 1)
    spread, exact = values.std(axis=0, ddof=1), np.array([86.055, 217, 249.71, 293, 326.26])
    at = [0, 1, 2, 4, 5]
    assert_within_error(values.mean(axis=0)[at], exact, spread[at] / 60**0.5 + 0.001 * exact / 3, errors=3)
    assert_within_error(np.sqrt(np.mean(errors**2, axis=0)) / spread, 1, 118**-0.5, errors=3.5)


def migration():
    ratings = ["A", "BBB", "BB", "B", "CCC"]
    moves = {
        "from_rating": np.repeat(ratings, 5),
        "to_rating": ratings * 5,
        "count": 5 + 80 * np.eye(5).ravel(),
    }
    return jc.MigrationModel().fit(moves)


CYCLE = {"link": "cycle", "correlation": 0.5}
MODELS = {
    "cycle link over two years": lambda pd_fit, lgd: (BOOK, pd_fit, lgd, CYCLE | {"horizon": 2}),
    "migration, stationary": lambda pd_fit, lgd: (
        BOOK,
        pd_fit,
        lgd,
        {"horizon": 2, "migration": migration(), "start": "stationary"},
    ),
    "own PDs and maturities": lambda pd_fit, lgd: (GRADED, pd_fit, lgd, {"horizon": 2}),
    "no history": lambda _, lgd: (GRADED, None, lgd, CYCLE | {"asset_correlation": "basel"}),
    "threshold on the cycle": lambda pd_fit, _: (BOOK, pd_fit, 0.5, {"asset_correlation": 0.2}),
    "period regimes": lambda pd_fit, _: (BOOK, pd_fit, jc.load(SAVED / "downturn-period-1.zip"), CYCLE),
    "industries, a scenario, uncertain": lambda _, lgd: (
        BY_INDUSTRY,
        jc.load(SAVED / "frailty-full-1.zip"),
        lgd,
        {"parameters": "uncertain", "scenario": {"period": [2026], "series_1": [2.0]}},
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.study
def test_each_model_agrees_with_plain_sampling_and_is_sharper(name, pd_fit, lgd_fit):
    *given, options = MODELS[name](pd_fit, lgd_fit)
    plain = jc.simulate_loss(*given, **options, scenarios=20 * 16_384, seed=1)
    sharp = jc.simulate_loss(*given, **options, scenarios=2 * 16_384, importance_sampling=True)
    (value, error), (expected, spread) = figures(sharp), figures(plain)
    assert_within_error(value, expected, np.hypot(error, spread))
    assert sharp.es(0.999).se < plain.es(0.999).se and not any("support" in text for text in sharp.warnings)
    assert_within_error(sharp.weights.mean(), 1, stats.sem(sharp.weights))
    assert_allclose(
        sharp.contributions[["expected_loss", "es"]].sum(), [sharp.expected, sharp.es(0.999)], rtol=1e-9
    )


def test_a_tail_that_the_cycle_does_not_cause_is_still_right():
    """One name of 1,000, with a PD of 0.2%, is all of the worst 0.1%."""
    book = {"exposure": [1000] + [1] * 100, "pd": [0.002] + [0.01] * 100}
    loss = jc.simulate_loss(book, None, 1.0, asset_correlation=0, importance_sampling=True, precision=0.01)
    chances = stats.binom.pmf(np.arange(101), 100, 0.01)
    beyond = np.clip(np.cumsum(chances) - 0.5, 0, chances)
    assert_within_error(loss.es(0.999), 1000 + 2 * beyond @ np.arange(101), loss.es(0.999).se)
    assert (
        loss.es(0.999).se < 0.1 and not loss.warnings and loss.contributions["es"][0] == pytest.approx(1000)
    )


@pytest.mark.parametrize("chance", [0.002, 0.05, 0.5])
def test_a_large_name_that_defaults_often_enough_gets_no_warning(chance):
    book = {"exposure": [1000] + [1] * 100, "pd": [chance] + [0.01] * 100}
    assert not jc.simulate_loss(book, None, 1.0, asset_correlation=0, levels=[0.999]).warnings


@pytest.mark.study
def test_a_large_name_that_has_not_yet_defaulted_is_not_overlooked():
    """By quadrature, ES is 139.65. Without the large name it is 95."""
    book = {"exposure": [1.0] * 1000 + [500], "pd": [0.02] * 1000 + [1e-4]}
    options = {"asset_correlation": 0.05}
    short = [jc.simulate_loss(book, None, 1.0, scenarios=8192, seed=seed, **options) for seed in range(12)]
    missed = [loss for loss in short if loss.es(0.999) + 5 * loss.es(0.999).se < 139.65]
    assert missed and all("seldom defaults" in " ".join(loss.warnings) for loss in missed)
    for sampling in (False, True):
        rerun = {"precision": 0.05, "seed": missed[0].seed, "importance_sampling": sampling}
        es = jc.simulate_loss(book, None, 1.0, **rerun, **options).es(0.999)
        assert_within_error(es, 139.65, es.se)
    one = jc.simulate_loss({"exposure": [1], "pd": [5e-5]}, None, 1.0, precision=0.2, seed=1, **options)
    assert_within_error(one.es(0.999), 0.05, one.es(0.999).se)


@pytest.mark.parametrize("sampling", [False, True])
def test_precision_is_reached_by_the_same_scenarios(pd_fit, sampling):
    options, aim = (
        {"importance_sampling": sampling, "levels": [0.99], "method": "exact"},
        0.001 if sampling else 0.003,
    )
    rough, fine = (jc.simulate_loss(BOOK, pd_fit, 0.5, precision=each, **options) for each in (0.05, aim))
    assert aim / 2 < fine.es(0.99).se / fine.es(0.99) <= aim and rough.scenarios <= 16_384 < fine.scenarios
    assert jc.simulate_loss(BOOK, pd_fit, 0.5, scenarios=fine.scenarios, **options).es(0.99) == fine.es(0.99)
    assert_array_equal(fine.losses[: rough.scenarios], rough.losses)
    capped = jc.simulate_loss(BOOK, pd_fit, 0.5, precision=1e-4, max_scenarios=20_000, **options)
    assert capped.scenarios == 20_000 and "precision 0.0001 was not reached" in capped.warnings[-1]


def test_a_job_keeps_the_weights_and_its_plots_use_them(bank, tmp_path):
    job = jc.run(bank(simulation="importance_sampling = true\nprecision = 0.002"), out=tmp_path / "out")
    kept, loss = pd.read_parquet(tmp_path / "out/losses.parquet"), job.loss
    assert_within_error(
        np.mean(kept["weight"] * kept["loss"]), loss.expected, stats.sem(kept["weight"] * kept["loss"])
    )
    assert_allclose(np.interp(loss.var(0.999), *(each[::-1] for each in exceedance(loss))), 0.001, rtol=0.05)
    bars, edges, _ = jc.plot(loss).axes[0].patches[0].get_data()
    assert_allclose(bars[edges[:-1] > loss.var(0.99)].sum(), 0.01, rtol=0.2)
    assert "importance sampling" in render(job) and job.to_dict()["loss"]["precision"] == 0.002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": 1}, "precision is 1"),
        ({"importance_sampling": "yes"}, "true or false"),
        ({"max_scenarios": 9}, "no effect"),
    ],
)
def test_bad_options(pd_fit, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate_loss(BOOK, pd_fit, 0.5, **options)
