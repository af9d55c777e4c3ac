import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

import jaxcredit as jc

OUTCOMES = np.array(["open", "cured", "liquidated_no_loss", "liquidated_loss"])
DAY = "2025-12-31"


def tied(seed, size=200):
    random = np.random.default_rng(seed)
    return pd.DataFrame({"outcome": random.choice(OUTCOMES, size), "months": random.integers(1, 15, size)})


def test_reference_values_on_bankruptcies(shared):
    cases = pd.read_csv(shared / "data/us_bankruptcy_resolutions.csv", parse_dates=[0, 1])
    day = pd.Timestamp("2009-12-31")
    cases = cases[cases["filing_date"] <= day]
    ended = cases["disposition_date"] <= day
    days = (cases["disposition_date"].where(ended, day) - cases["filing_date"]).dt.days
    model = jc.CureModel(horizon=60, outcomes={"emerged": "cured", "not_emerged": "liquidated_loss"})
    table = {"outcome": cases["outcome"].where(ended, "open"), "months": days / 30}
    fit = model.fit(table)
    assert list(fit.outcomes.values()) == [545, 0, 237, 70]
    # From R's survival package.
    rates = fit.curve.loc[[0, 12, 24, 36]]
    assert_allclose(rates["cure_rate"], [0.6676259, 0.6000261, 0.5500642, 0.4408213], atol=1e-7)
    assert_allclose(rates["cure_rate_se"], [0.0168697, 0.0232536, 0.0349076, 0.0509077], atol=1e-7)
    kaplan_meier = [
        [0.6733296, 0.01669802, 0.6393914, 0.7048413],
        [0.4127363, 0.01954056, 0.3742698, 0.4507451],
        [0.1262293, 0.01754794, 0.0943380, 0.1629419],
    ]
    assert_allclose(fit.kaplan_meier.loc[[12, 24, 60]], kaplan_meier, atol=1e-7)
    dependent = replace(model, dependence=0.25).fit(table)
    assert_allclose(dependent.cure_rate(), 0.6676259, atol=1e-7)
    assert dependent.release_rate() > 0.7


@pytest.mark.parametrize("seed", range(5))
def test_curves_equal_lifelines_and_scikit_survival(seed):
    table = tied(seed)
    fit, cured = jc.CureModel().fit(table), table["outcome"] == "cured"
    peer = KaplanMeierFitter().fit(table["months"], cured)
    ours = fit.kaplan_meier[["survival", "lower", "upper"]]
    assert_allclose(ours, np.column_stack([peer.survival_function_, peer.confidence_interval_]), atol=1e-12)
    _, survival, interval = kaplan_meier_estimator(cured, table["months"], conf_type="log-log")
    assert_allclose(ours[1:], np.column_stack([survival, *interval]), atol=1e-12)
    for start in (0, 5):
        later = table[table["months"] > start]
        kinds = pd.Categorical(later["outcome"], OUTCOMES).codes.astype(int)
        incidence = cumulative_incidence_competing_risks(kinds, later["months"])[1][:, -1]
        assert_allclose([fit.cure_rate(start), fit.release_rate(start)], [incidence[1], incidence[1:3].sum()])


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_delayed_entry_and_fractional_weights_equal_lifelines():
    random, table = np.random.default_rng(1), tied(1, 400)
    table = table.assign(entry_months=random.integers(table["months"]), weight=random.random(400))
    fit = jc.CureModel().fit(table)
    peer = KaplanMeierFitter().fit(
        table["months"], table["outcome"] == "cured", entry=table["entry_months"], weights=table["weight"]
    )
    assert_allclose(fit.kaplan_meier["survival"], peer.survival_function_.iloc[:, 0], atol=1e-12)
    assert "not whole" in fit.warnings[0]
    for scale in (1e-6, 1e6):
        scaled = jc.CureModel().fit(table.assign(weight=scale * table["weight"]))
        assert_allclose(scaled.curve["release_rate"], fit.curve["release_rate"], atol=1e-12)


def test_a_weight_of_three_is_three_rows():
    random, table = np.random.default_rng(0), jc.simulate_workouts(300, as_of=DAY)
    lost = np.where(table["outcome"] == "liquidated_loss", random.integers(1, 9, 300), 0)
    table = table.assign(provision=random.integers(1, 9, 300), loss=lost, exposure=8)
    weight, model = random.integers(1, 4, 300), jc.CureModel(as_of=DAY, dependence=0.3)
    weighted, repeated = (
        model.fit(table.assign(weight=weight)),
        model.fit(table.loc[table.index.repeat(weight)]),
    )
    one, other = weighted.to_dict(), repeated.to_dict()
    for key in ("loss_ratio", "open_loss"):  # sums of fractions, which round by their order
        assert_allclose(*(pd.json_normalize(each.pop(key)) for each in (one, other)), rtol=1e-9)
    assert one == other and weighted.independence_test.loans == weight.sum()


def test_rates_are_unbiased_and_intervals_cover():
    samples, months = 600, np.array([0, 12, 24, 36])
    truth = 0.6 * (1 - 0.95 ** (60 - months))
    fits = (jc.CureModel(horizon=60).fit(jc.simulate_workouts(4000, seed=seed)) for seed in range(samples))
    value, lower, upper = np.moveaxis(
        [fit.curve.loc[months, ["cure_rate", "cure_rate_lower", "cure_rate_upper"]] for fit in fits], 2, 0
    )
    assert np.all(np.abs(value.mean(axis=0) - truth) < 3 * value.std(axis=0) / np.sqrt(samples))
    covered = np.mean((lower < truth) & (truth < upper), axis=0)
    assert np.all(np.abs(covered - 0.95) < 3 * np.sqrt(0.05 * 0.95 / samples))


def test_the_papers_estimator_is_kaplan_meier_with_liquidations_held():
    table = tied(2)
    fit = jc.CureModel(estimator="paper").fit(table)
    held = table["months"].mask(table["outcome"].str.startswith("liquidated"), 14)
    survival = KaplanMeierFitter().fit(held, table["outcome"] == "cured").survival_function_.iloc[:, 0]
    assert_allclose(fit.curve["cure_rate"], 1 - survival[14] / survival, atol=1e-12)
    assert "only to compare" in fit.warnings[0]


def test_dependence_by_month_and_over_a_range():
    table = tied(3)
    fit = jc.CureModel(dependence=[0.5] * 5 + [2]).fit(table)
    ranged = fit.release_by_dependence
    assert_allclose(fit.curve["release_rate"][5:], ranged[2][5:])
    assert ranged[0.5][0] < fit.release_rate() < ranged[2][0]
    assert_allclose(ranged[0], fit.curve["release_rate_peterson_lower"])


def test_dependence_moves_the_release_rate_alone(pd_fit):
    table = tied(3).assign(kind=["a", "b"] * 100, exposure=10.0)
    table["loss"] = np.where(table["outcome"] == "liquidated_loss", 4.0, 0.0)
    plain, moved = (jc.CureModel(by="kind", dependence=p).fit(table) for p in (0, 0.25))
    for before, after in zip([plain, *plain.groups.values()], [moved, *moved.groups.values()], strict=True):
        assert after.curve.filter(like="cure_rate").equals(before.curve.filter(like="cure_rate"))
        assert (after.lgd, after.lgd.upper) == (before.lgd, before.lgd.upper)
        assert after.open_book["cure_rate"] == before.open_book["cure_rate"]
        assert after.open_book["release_rate"] > before.open_book["release_rate"]
        assert_allclose(after.curve["release_rate"], before.release_by_dependence[0.25])
    book = {"rating": ["B", "D", "D"], "exposure": 1, "months_in_default": [0, 2, 5], "kind": ["a", "a", "b"]}
    before, after = (
        jc.simulate_loss(book, pd_fit, 0.5, cure=fit, scenarios=100).defaulted_book for fit in (plain, moved)
    )
    assert after.cure_rate == before.cure_rate and after.release_rate > before.release_rate


def test_a_group_is_its_own_table_to_the_common_horizon():
    table = tied(4).assign(kind=["b", "a10", "a2", "b"] * 50)
    fit = jc.CureModel(by="Kind").fit(table)
    assert list(fit.groups) == ["a2", "a10", "b"] and fit.curve.equals(jc.CureModel().fit(table).curve)
    for label, rows in table.groupby("kind"):
        assert fit.groups[label].curve.equals(jc.CureModel(horizon=14).fit(rows).curve)


def test_kendall_finds_that_recent_defaults_cure_more_slowly():
    old = jc.simulate_workouts(1500, as_of=DAY)
    recent = jc.simulate_workouts(800, cure=0.01, follow_up=24, as_of=DAY, seed=1)
    model = jc.CureModel(as_of=DAY)
    mixed = model.fit(pd.concat([old, recent]))
    assert mixed.independence_test.tau < 0 and mixed.independence_test.p_value < 1e-4
    assert any("cure later or less" in warning for warning in mixed.warnings)
    assert jc.CureModel().fit(tied(0)).to_dict()["independence_test"] is None


def test_open_book_realised_release_and_lgd_by_hand():
    nan = np.nan
    fit = jc.CureModel().fit(
        {
            "outcome": ["cured", "open", "liquidated_no_loss", "liquidated_loss", "liquidated_loss", "open"],
            "months": [1, 1, 2, 2, 3, 3],
            "loss": [nan, nan, 0, 30, nan, nan],
            "provision": [10, 8, 10, 20, 5, 4],
            "exposure": 100,
        }
    )
    assert_allclose(
        [fit.cure_rate(), fit.release_rate(), fit.release_rate(0.5)], [1 / 6, 1 / 6 + 5 / 24, 1 / 4]
    )
    book = fit.open_book
    assert_allclose([book[name] for name in ("loans", "release_rate", "expected_release")], [2, 1 / 8, 2])
    assert_allclose(book["expected_release"].se, 8 * np.sqrt(1 / 4 * 3 / 4 / 4))
    assert fit.realised_release == {"closed": 0.25, "liquidated_loss": -0.5}
    assert_allclose(fit.lgd, 5 / 6 * 0.2)


@pytest.mark.parametrize(
    ("table", "horizon", "rate", "phrase"),
    [
        ({"outcome": "open", "months": [3, 4, 5]}, None, 0, "all are open"),
        ({"outcome": "liquidated_loss", "months": [3, 4, 5]}, None, 0, "No loan cured"),
        ({"outcome": "cured", "months": [0]}, None, 1, "only 1 in all"),
        ({"outcome": ["cured", "open"], "months": 2}, 9, 0.5, "Nobody was at risk in months 3 to 9"),
        ({"outcome": ["open", "cured"], "months": [1, 4], "entry_months": [0, 3]}, None, 1, "months 2 to 3"),
        (
            {
                "outcome": ["liquidated_loss", "cured"],
                "months": [1, 4],
                "entry_months": [0, 1],
                "weight": [0.1, 0.2],
            },
            None,
            0,
            "before later ones entered",
        ),
        ({"outcome": "cured", "default_date": ["2020-01-05"], "end_date": "2020-01-05"}, None, 1, "only 1"),
    ],
)
@pytest.mark.parametrize("dependence", [0, 1])
def test_thin_data_give_defined_answers_and_say_so(table, horizon, rate, phrase, dependence):
    fit = jc.CureModel(horizon=horizon, dependence=dependence).fit(table)
    assert any(phrase in warning for warning in fit.warnings)
    assert fit.cure_rate() == rate
    assert np.isfinite(pd.concat([fit.curve, fit.kaplan_meier, fit.release_by_dependence], axis=1)).all(
        axis=None
    )
    assert fit.cure_rate().upper - fit.cure_rate().lower > 0.5
    assert json.dumps(fit.to_dict(), allow_nan=False) and jc.plot(fit).axes


@pytest.mark.parametrize(
    "options",
    [
        {"horizon": 0},
        {"dependence": -1},
        {"dependence": []},
        {"dependence": 1, "estimator": "paper"},
        {"as_of": "01/12/2020"},
        {"outcomes": {"a": "healed"}},
        {"interval": "wide"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(jc.InputError, match=next(iter(options))):
        jc.CureModel(**options)


def test_a_second_fit_compiles_nothing(traces):
    model = jc.CureModel(as_of=DAY)
    model.fit(jc.simulate_workouts(500, as_of=DAY)).to_dict()
    traces.clear()
    model.fit(jc.simulate_workouts(900, follow_up=50, as_of=DAY), seed=4).to_dict()
    assert not traces


def in_default(pd_fit, lgd, cure, /, **columns):
    book = {"exposure": 100, "rating": ["B", "D", "D", "B", "B"], "months_in_default": [0, None, 2.5, 6, 14]}
    return jc.simulate_loss(book | columns, pd_fit, lgd, cure=cure, scenarios=100)


def test_a_defaulted_loans_loss_follows_its_months(pd_fit, lgd_fit):
    cure = jc.CureModel().fit(tied(5))
    loss = in_default(
        pd_fit, lgd_fit, cure, provision=[9, None, None, 30, 20], lgd=[None, None, 0.2, None, None]
    )
    lgds = jc.simulate_lgds(2000)["lgd"]
    at_stake = np.array([100 * lgds[lgds > 0].mean(), 20 / np.mean(lgds > 0), 30, 20])
    released = at_stake * cure.curve["release_rate"][[0, 3, 6, 14]]
    assert_allclose(loss.contributions["defaulted_loss"], [0, *(at_stake - released)])
    book = loss.defaulted_book
    assert_allclose([book.expected_loss, book.expected_release], [sum(at_stake - released), sum(released)])
    assert book.expected_release.lower < book.expected_release < book.expected_release.upper
    assert_allclose(book.by_months.sum(), [4, 400, at_stake.sum(), book.expected_loss])
    assert any("1 loans have been in default for the workouts' horizon" in text for text in loss.warnings)


@pytest.mark.study
def test_the_error_of_the_release_is_its_spread_over_samples(pd_fit):
    from dataclasses import replace

    from jaxcredit.portfolio.measures.defaulted import value_defaulted

    loans = {"exposure": 1, "rating": "D", "months_in_default": [1, 5, 9, 2, 7], "kind": list("aaabb")}
    model = jc.CureModel(horizon=12, by="kind")
    fits = [model.fit(tied(seed, 600).assign(kind=["a", "b"] * 300)) for seed in range(400)]
    prepared = jc.simulate_loss(loans, pd_fit, 1.0, cure=fits[0], scenarios=100).model
    inputs = (replace(prepared.inputs, models=prepared.inputs.models._replace(workouts=fit)) for fit in fits)
    releases = [value_defaulted(replace(prepared, inputs=each))[0].expected_release for each in inputs]
    assert_allclose(np.mean([each.se for each in releases]), np.std(releases), rtol=3 / np.sqrt(2 * 400))


def test_defaulted_loans_take_their_groups_curve_or_the_pooled_one(pd_fit):
    cure = jc.CureModel(by="kind").fit(tied(6).assign(kind=["a", "b"] * 100))
    loss = in_default(pd_fit, 0.5, cure, kind=["z", "A", "b", "c", "a"])
    rates = [1, cure.groups["a"].release_rate(0), cure.groups["b"].release_rate(3), cure.release_rate(6), 0]
    assert_allclose(loss.contributions["defaulted_loss"], 50 * (1 - np.array(rates)))
    assert any("No workout has the kind 'c'," in text for text in loss.warnings)
    assert any("no column 'kind'" in text for text in in_default(pd_fit, 0.5, cure).warnings)


def test_unfinished_months_are_doubted_and_can_be_left_out():
    random, size, day = np.random.default_rng(0), 200_000, np.datetime64(DAY)
    start = day - random.integers(730, size=size)
    end = start + np.ceil(random.exponential(365.25 / 12 / 0.1, size)).astype(int)
    table = {
        "outcome": np.where(random.random(size) < 0.6, "cured", "liquidated_loss"),
        "default_date": start,
        "end_date": end,
    }
    usual, complete = (
        jc.CureModel(as_of=DAY, horizon=12, complete_months=each).fit(table) for each in (False, True)
    )
    truth = 0.6 * (1 - np.exp(-1.2))
    assert abs(complete.cure_rate() - truth) < 3 * complete.cure_rate().se < truth - usual.cure_rate()
    assert "Give complete_months" in " ".join(usual.warnings) and complete.outcomes == usual.outcomes
    assert usual.independence_test.p_value > 0.001


def test_an_absurd_lgd_is_clipped():
    fit = jc.CureModel().fit(
        {"outcome": "liquidated_loss", "months": 1, "loss": [400, 50], "exposure": [0.01, 100]}
    )
    assert fit.lgd == 0.75 and "were clipped" in fit.warnings[0]
