"""The cure model beyond its pooled rates: groups, losses against provisions, the calendar, and the LGD."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy import stats
from sksurv.nonparametric import cumulative_incidence_competing_risks

import jaxcredit as jc
from benchmarks.cure_calendar import CRISIS, SLOPES, dated_workouts, exact_release, in_crisis
from jaxcredit.kernels._workout_losses import OpenLoans, Ratio, simulate_losses
from jaxcredit.portfolio.workouts import adjusted_lgd
from jaxcredit.report.page import render
from tests.oracles import assert_within_error

OUTCOMES = np.array(["open", "cured", "liquidated_loss"])


def test_grays_test_is_cmprsks():
    months = [int(digit) for digit in "1122333456" + "12224455666" + "11123344"]
    kinds = [int(digit) for digit in "1210112012" + "21202102102" + "11012110"]
    table = pd.DataFrame(
        {"months": months, "outcome": OUTCOMES[kinds], "kind": np.repeat([*"abc"], [10, 11, 8])}
    )
    # From R's cmprsk.
    for rows, expected in (
        (29, [5.30460862585, 2, 0.0704885979871]),
        (21, [1.829019213565, 1, 0.176243435019]),
    ):
        test = jc.CureModel(by="kind").fit(table[:rows]).group_test
        assert_allclose(list(test["cure"].values()), expected, rtol=1e-9)
        assert test["release"] == test["cure"]
    assert jc.CureModel(by="kind").fit(table[:10]).group_test is None
    assert jc.CureModel(by="kind").fit(table.assign(weight=0.3)).group_test["cure"] is None


def test_the_survival_curves_equal_lifelines_and_the_incidence_scikit_survivals():
    table = jc.simulate_workouts(300, follow_up=20)
    fit, outcome = jc.CureModel().fit(table), table["outcome"]
    for key, events in (
        ("cured_liquidations", ["cured"]),
        ("released_losses", ["cured", "liquidated_no_loss"]),
    ):
        happened = outcome.isin(events)
        competing = ~happened & (outcome != "open")
        for way, months in (("censored", table["months"]), ("at_risk", table["months"].mask(competing, 99))):
            peer = KaplanMeierFitter().fit(months, happened, timeline=range(21))
            ours = fit.survival_curves[f"not_{key}_{way}"][["survival", "lower", "upper"]]
            assert_allclose(ours, np.column_stack([peer.survival_function_, peer.confidence_interval_]))
        kinds = (happened + 2 * competing).to_numpy(int)
        _, peer = cumulative_incidence_competing_risks(kinds, table["months"].to_numpy())
        assert_allclose(fit.cumulative_incidence[key.split("_")[0]][1:], peer[1])
    assert_allclose(fit.cumulative_incidence["cured_se"].iloc[-1], fit.cure_rate().se)


def with_amounts(table, seed=0):
    random = np.random.default_rng(seed)
    provision = random.lognormal(3, 1, len(table))
    ratio = np.where(table["outcome"] == "liquidated_loss", random.gamma(9, 1.2 / 9, len(table)), 0)
    return table.assign(provision=provision, loss=provision * ratio)


def test_the_loss_ratio_is_recovered_with_an_honest_error():
    workouts = jc.simulate_workouts(1500, follow_up=200, cure=0.1, loss=0.3)
    closed = workouts[workouts["outcome"] != "open"]
    ratios = [jc.CureModel(horizon=24).fit(with_amounts(closed, seed)).loss_ratio for seed in range(60)]
    means, errors, sds = np.array([[each.mean, each.mean.se, each.sd] for each in ratios]).T
    assert_within_error(means.mean(), 1.2, stats.sem(means))
    assert_within_error(np.mean(sds**2), 0.4**2, stats.sem(sds**2))
    assert_allclose(errors.mean(), means.std(), rtol=0.25)
    assert jc.CureModel().fit(with_amounts(closed[:8])).loss_ratio is None


@pytest.mark.parametrize("size", [3, 400])
def test_the_loss_distribution_is_that_of_drawing_every_loan(size):
    random, draws = np.random.default_rng(0), 20_000
    chance, stake = random.uniform(0.2, 0.9, size), random.lognormal(0, 1, size)
    loans = OpenLoans(chance, stake, np.arange(size) % 3 > 0, 1.6 * stake, np.ones(size))
    room = chance * (1 - chance)
    losses, means = simulate_losses(loans, Ratio(1.2, 0.4, 0.012), 0.1 * stake @ room, seed=1)
    lost = random.random((draws, size)) < chance + random.normal(0, 0.1, (draws, 1)) * room
    ratio = random.gamma(9, 1.2 / 9, (draws, size)) * random.normal(1, 0.01, (draws, 1))
    plain = (lost * np.where(loans.is_provision, np.minimum(ratio, 1.6), 1)) @ stake
    assert stats.ks_2samp(losses.round(9), plain.round(9)).pvalue > 0.001
    assert_within_error(means.mean(), plain.mean(), stats.sem(plain))


@pytest.fixture(scope="module")
def dated():
    return with_amounts(dated_workouts(6000, in_crisis, seed=0))


@pytest.fixture(scope="module")
def crisis_fit(dated):
    return jc.CureModel(horizon=36, as_of="2020-12-31", adverse_periods=[CRISIS], adverse_months=12).fit(
        dated
    )


@pytest.mark.study
def test_the_shifts_are_those_of_a_multinomial_logit(dated):
    fit = jc.CureModel(horizon=3, as_of="2020-12-31", adverse_periods=CRISIS).fit(dated)
    start, end = (
        12 * dated[name].dt.year + dated[name].dt.month - 1 for name in ("default_date", "end_date")
    )
    rows = pd.DataFrame({"month": [1, 2, 3]}).merge(dated.assign(start=start, end=end), how="cross")
    rows["now"] = rows["start"] + rows["month"]
    rows = rows[rows["now"] <= rows["end"].fillna(12 * 2020 + 11)]
    fate = np.where(rows["now"] == rows["end"], rows["outcome"].cat.codes + 1, 0)
    peer = sm.MNLogit(fate, np.column_stack([np.eye(3)[rows["month"] - 1], in_crisis(rows["now"])])).fit(
        disp=0
    )
    # Ours has a weak prior, which draws the estimates in by their variance over its own.
    covariance = peer.cov_params()[3::4, 3::4]
    shrunk = np.linalg.solve(np.eye(3) + covariance / 2.5**2, peer.params[3])
    shifts = fit.adverse["shifts"].values()
    assert_allclose(list(shifts), shrunk, atol=2e-3)
    assert all(0.98 < ours.se / theirs < 1.4 for ours, theirs in zip(shifts, peer.bse[3], strict=True))


def test_a_crisis_moves_the_release_as_it_truly_does(dated, crisis_fit):
    for shift, truth in zip(crisis_fit.adverse["shifts"].values(), SLOPES, strict=True):
        assert_within_error(shift, truth, shift.se)
    for row in crisis_fit.adverse["rates"]:
        for times, path in (("normal", np.zeros(36)), ("adverse", np.ones(36))):
            rate = row[times]["release_rate"]
            assert_within_error(rate, exact_release(row["months"], 36, path), rate.se)
    months = 12 * 2020 + 12 - (12 * dated["default_date"].dt.year + dated["default_date"].dt.month)
    exact = [exact_release(month, 36, np.arange(36) < 12) for month in months[dated["outcome"] == "open"]]
    book = crisis_fit.open_book
    assert_within_error(book["release_rate"], np.mean(exact), book["release_rate"].se)
    expected = (book["provision"] - book["expected_release"]) * crisis_fit.loss_ratio.mean
    assert_within_error(crisis_fit.open_loss.expected, expected, crisis_fit.open_loss.expected.se)
    assert "weak_workout_shift" not in [warning.code for warning in crisis_fit.warnings]


def test_with_no_shift_the_rates_and_errors_are_the_pooled_ones(dated):
    """With late entrants, weights and a dependence."""
    months = (dated["end_date"].fillna(pd.Timestamp("2020-12-31")) - dated["default_date"]).dt.days // 31
    table = dated.assign(entry_months=(months // 2).where(dated.index % 3 == 0), weight=1 + dated.index % 2)
    fit = jc.CureModel(horizon=36, as_of="2020-12-31", cycle=True, dependence=0.5).fit(table)
    shifted = fit.loss_inputs().shifted(lambda months: 0.0 * months, np.zeros((1, 36)))
    for name in ("cure_rate", "release_rate"):
        ours, pooled = shifted.mean_rates[0](name, np.eye(36)[7]), getattr(fit, name)(7)
        assert_allclose([ours, ours.se], [pooled, pooled.se], rtol=1e-8)


@pytest.mark.study
def test_a_change_in_the_mix_of_groups_is_no_shift():
    quick, slow = (dated_workouts(4000, lambda months, x=x: x + 0 * months, seed=x) for x in (0, 2))
    slow = slow[slow["default_date"].dt.year.isin([2008, 2009]) | (slow.index % 10 == 0)]
    table = pd.concat([quick.assign(kind="quick"), slow.assign(kind="slow")])
    model = jc.CureModel(horizon=36, as_of="2020-12-31", adverse_periods=CRISIS, adverse_months=6)
    grouped = replace(model, by="kind").fit(table)
    assert model.fit(table).adverse["p_value"] < 1e-3 < grouped.adverse["p_value"]
    assert grouped.group_test["cure"]["p_value"] < 1e-9


def test_a_shifted_rate_of_one_is_not_certain(dated):
    fit = jc.CureModel(horizon=36, as_of="2020-12-31", adverse_periods=[CRISIS])
    fit = fit.fit(dated[dated["outcome"] == "cured"].assign(end_date=lambda each: each["default_date"]))
    first = fit.adverse["rates"][0]
    for rate in (first["normal"]["cure_rate"], first["adverse"]["cure_rate"]):
        assert rate == 1 and rate.lower == fit.cure_rate(0).lower < 1


def test_the_new_results_are_saved_and_shown(crisis_fit, tmp_path):
    jc.save(crisis_fit, tmp_path / "fit.zip")
    assert jc.load(tmp_path / "fit.zip").to_dict() == json.loads(json.dumps(crisis_fit.to_dict()))
    page = render(crisis_fit)
    assert all(
        words in page for words in ("out of a crisis", "adverse for 12 months", "times their provisions")
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adverse_periods": "2009..2008"}, "not a period"),
        ({"adverse_periods": 7}, "not a period"),
        ({"adverse_periods": 2031}, "No workout was open in the adverse period '2031'"),
        ({"adverse_periods": "1990..2030"}, "no normal"),
        ({"adverse_months": 3}, "needs adverse_periods"),
        ({"adverse_periods": 2009, "adverse_months": 3, "cycle": True}, "Keep one"),
        ({"estimator": "paper", "adjust_lgd": True}, "only for comparison"),
    ],
)
def test_options_that_cannot_work_are_refused(dated, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.CureModel(as_of="2020-12-31", **options).fit(dated)


def test_the_calendar_needs_dates_and_the_cycle_a_history(dated):
    with pytest.raises(jc.InputError, match=r"default_date.*which cycle needs"):
        jc.CureModel(cycle=True).fit(jc.simulate_workouts(50))
    book = {"exposure": [1.0], "pd": [0.1]}
    for option, message in (("cycle", "history with dates"), ("adjust_lgd", "has no such mass")):
        fit = jc.CureModel(as_of="2020-12-31", horizon=36, **{option: True}).fit(dated)
        with pytest.raises(jc.InputError, match=message):
            jc.simulate_loss(book, None, 0.4, asset_correlation=0.1, cure=fit)


@pytest.mark.parametrize("p0", [0.0, 0.9])
def test_the_release_rate_becomes_the_lgds_mass_at_zero(dated, p0):
    fit = jc.CureModel(as_of="2020-12-31", horizon=36, adjust_lgd=True).fit(dated)
    lgd = jc.LgdDistribution(p0=p0, p1=0.2 * (1 - p0), expansion=(0.6, 2, 6), recession=(0.4, 6, 2))
    by_hand = replace(lgd, p0=float(fit.release_rate()), p1=0.2 * (1 - fit.release_rate()))
    book = {"exposure": np.arange(1.0, 41), "pd": np.full(40, 0.1)}
    adjusted, expected = (
        jc.simulate_loss(book, None, *each[:1], asset_correlation=0.1, cure=each[1], scenarios=2000)
        for each in ((lgd, fit), (by_hand, None))
    )
    assert_allclose(adjusted.losses, expected.losses, rtol=1e-5)
    assert_allclose(list(adjusted.defaulted_book.adjusted_lgd["after"].values()), [by_hand.p0, by_hand.mean])


@pytest.mark.parametrize("before", [(0.5, 0.1), (0.95, 0.7)])
def test_period_regimes_keep_their_losses_above_zero(dated, before):
    workouts = jc.CureModel(as_of="2020-12-31", horizon=36, adjust_lgd=True).fit(dated).loss_inputs()
    saved = jc.load(Path(__file__).parents[1] / "job/saved/downturn-period-1.zip")
    laws = tuple(replace(law, p0=p0, p1=0.02) for law, p0 in zip(saved._periods.laws, before, strict=True))
    lgd = replace(saved, _periods=replace(saved._periods, laws=laws)).loss_inputs()
    old, new = (each.distributions(None, np.array([np.inf])) for each in (lgd, adjusted_lgd(lgd, workouts)))
    assert_allclose(new.lossless, workouts.unconditional_release, atol=1e-3)
    given_loss = [each.means / (1 - each.quantiles.weights[:, 0]) for each in (old, new)]
    assert_allclose(*given_loss)
    assert_allclose(new.quantiles.weights.sum(axis=1), 1)


@pytest.mark.study
def test_a_macro_scenario_moves_the_release_in_a_job(tmp_path):
    random, years = np.random.default_rng(0), np.arange(2001, 2021)
    factor = stats.zscore(random.normal(size=20))
    defaults = random.binomial(20_000, 1 / (1 + np.exp(4 - 0.5 * factor - 0.1 * random.normal(size=20))))
    series = {name: factor + 0.2 * random.normal(size=20) for name in "abc"}
    tables = {
        "history": {"period": years, "rating": "B", "at_risk": 20_000, "defaults": defaults},
        "macro": {"period": years, **series},
        "bad": {"period": [2021, 2022, 2023], **dict.fromkeys("abc", 2.0)},
        "lgds": jc.simulate_lgds(1000),
        "workouts": with_amounts(dated_workouts(20_000, lambda months: factor[months // 12 - 2001], seed=1)),
        "book": {"rating": ["B", "D"] * 50, "exposure": 100.0, "provision": 10.0, "months_in_default": 6},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "job.toml").write_text("""
        defaults.file = "history.csv"
        macro.file = "macro.csv"
        lgd.file = "lgds.csv"
        book.file = "book.csv"
        simulation = { scenarios = 2000, horizon = 3, levels = [0.99], parameters = "fitted" }
        variants.stress.scenario.file = "bad.csv"
        [workouts]
        file = "workouts.csv"
        as_of = 2020-12-31
        horizon = 36
        cycle = true
        adjust_lgd = true
    """)
    assert jc.check(tmp_path / "job.toml").ok
    result = jc.run(tmp_path / "job.toml", out=tmp_path / "out")
    usual, stressed = (each.loss.defaulted_book for each in (result, result.variants["stress"]))
    for shift, truth in zip(usual.cycle["shifts"].values(), SLOPES, strict=True):
        assert_within_error(shift, truth, shift.se)
    # The series are noisy, so the scenario puts the cycle a little short of 2.
    assert (
        exact_release(6, 36, np.full(36, 2.1))
        < stressed.release_rate
        < exact_release(6, 36, np.full(36, 1.6))
    )
    assert stressed.distribution.var["0.99"] > usual.distribution.expected
    assert_allclose(usual.distribution.expected, usual.expected_loss * result.cure.loss_ratio.mean, rtol=0.01)
    found = json.loads((tmp_path / "out/results.json").read_text())["defaulted_book"]
    assert found["adjusted_lgd"]["after"]["p0"] == pytest.approx(result.cure.release_rate())
    assert found["distribution"]["es"]["0.99"]["value"] == usual.distribution.es["0.99"]
    assert "one standard deviation worse" in (tmp_path / "out/report.html").read_text()
