"""Provisions from Python: the figures, the stages, every source of PDs and LGDs, and the overlays."""

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from tests.portfolio.provision_ledger import constant, ledger, random_tape

MATRIX = pd.DataFrame(
    [[0.9, 0.1, 0], [0.05, 0.85, 0.1], [0, 0, 1]], pd.Index(list("ABD"), name="from"), list("ABD")
)
CURVES = {"A": [0.0, 0.01, 0.03], "B": [0.1, 0.15]}


def loans(**columns):
    size = max([1, *(len(each) for each in columns.values() if isinstance(each, list))])
    usual = {"exposure": 1000.0, "pd": 0.02, "maturity": 3.0, "interest_rate": 0.0}
    return pd.DataFrame(
        {name: each for name, each in (usual | columns).items() if each is not None}, range(size)
    )


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.fixture(scope="module")
def matrix_fit():
    return jc.MigrationModel().fit(MATRIX.reset_index())


def test_the_standards_own_example():
    result = jc.provision(loans(exposure=1e6, pd=0.005, interest_rate=None), lgd=0.25)
    assert result.ecl == pytest.approx(1250, rel=1e-12)
    assert codes(result) == {"nothing_to_stage_by", "not_discounted"}


@pytest.mark.parametrize("collateral", [None, jc.Collateral(floor=0.05)])
def test_random_tapes_match_a_plain_ledger(collateral):
    tape = random_tape(150, seed=bool(collateral))
    result = jc.provision(tape, lgd=0.45, collateral=collateral)
    prices = [1.0] if collateral else None
    rows = [ledger(loan, constant(loan["pd"]), 12, 0.45, prices, 0.05) for loan in tape.to_dict("records")]
    in_year, in_life, undrawn_in_year, undrawn_in_life = np.transpose(rows)
    has_risen = (tape["pd"] > 3 * tape["origination_pd"]) & (tape["pd"] > 0.003)
    is_later, found = has_risen | (tape["days_past_due"] > 30), result.loans
    assert list(found["stage"]) == list(1 + is_later) and 10 < is_later.sum() < 100
    np.testing.assert_allclose(found[["ecl_12m", "ecl_lifetime"]].T, [in_year, in_life], rtol=1e-9)
    np.testing.assert_allclose(found["ecl"], np.where(is_later, in_life, in_year), rtol=1e-9)
    np.testing.assert_allclose(
        found["ecl_undrawn"], np.where(is_later, undrawn_in_life, undrawn_in_year), rtol=1e-9
    )
    for row in (0, 7, 149):
        months = result.loan(f"L{row}").months
        assert [months["loss"][:12].sum(), months["loss"].sum()] == pytest.approx(rows[row][:2], rel=1e-9)


@pytest.mark.parametrize("has_history", [False, True])
def test_properties(has_history, pd_fit, lgd_fit):
    """The model's PDs are averaged over the same paths, whatever is in the book."""
    tape = random_tape(200, seed=2).assign(maturity=lambda tape: tape["maturity"].clip(upper=8))
    models = (pd_fit, lgd_fit) if has_history else (None, 0.4)
    measures = ["ecl", "ecl_12m", "ecl_lifetime"]

    def found(book):
        return jc.provision(book, *models).loans

    usual = found(tape)
    assert (usual["ecl_lifetime"] >= usual["ecl_12m"]).all() and (usual["ecl_12m"] > 0).all()
    pd.testing.assert_frame_equal(found(tape.sample(frac=1, random_state=0)).sort_index(), usual, rtol=1e-12)
    parts = [
        tape.assign(exposure=share * tape["exposure"], undrawn=share * tape["undrawn"])
        for share in (0.3, 0.7)
    ]
    np.testing.assert_allclose(
        found(pd.concat(parts))[measures].groupby(level=0).sum(), usual[measures], rtol=1e-12
    )
    assert (found(tape.assign(pd=tape["pd"] * 1.001))[measures] > usual[measures]).all(axis=None)
    short = tape[tape["life"].fillna(tape["maturity"]) < 2]
    np.testing.assert_allclose(found(short)[measures], usual[measures].loc[short.index], rtol=1e-6)


def test_the_first_rule_that_applies_sets_the_stage():
    cases = [
        ({"stage": "Stage 1", "days_past_due": 120}, 1, "as given"),
        ({"stage": "3", "pd": None, "maturity": None}, 3, "as given"),
        ({"pd": 1.0, "provision": 999}, 3, "in default"),
        ({"days_past_due": 91, "pd": None}, 3, "over 90 days past due"),
        ({"days_past_due": 90}, 2, "over 30 days past due"),
        ({"days_past_due": 30}, 1, "no significant increase in PD"),
        ({"pd": 0.0331, "origination_pd": 0.011, "maturity": 0.25}, 2, "significant increase in PD"),
        ({"pd": 0.033, "origination_pd": 0.011}, 1, "no significant increase in PD"),
        ({"pd": 0.003, "origination_pd": 0.0001}, 1, "low credit risk"),
        ({"origination_pd": None}, 1, "no PD at origination"),
    ]
    usual = {"exposure": 1000, "pd": 0.02, "maturity": 3, "origination_pd": 0.02, "interest_rate": 0.05}
    result = jc.provision(pd.DataFrame([usual | case[0] for case in cases]), lgd=0.4)
    assert result.loans[["stage", "stage_reason"]].to_numpy().tolist() == [list(case[1:]) for case in cases]
    assert result.by_stage.loc[3, "ecl"] == 1200
    assert result.beside_book.loc[3].to_dict() == {
        "loans": 1,
        "exposure": 1000,
        "book_provision": 999,
        "ecl": 400,
        "difference": -599,
    }
    assert codes(result) == {"stage_below_days_past_due", "no_origination_pd"}


def test_scenarios_weight_their_losses_and_share_one_stage():
    book = loans(pd=[0.02, 0.02], bad=[0.2, 0.1], origination_pd=0.02)
    variants = {"adverse": {"columns": {"pd": "bad"}, "lgd": 0.6}, "idle": {"lgd": 0.1}}
    result = jc.provision(book, lgd=0.4, variants=variants, weights={"adverse": 0.3})
    assert list(result.loans["stage"]) == [2, 1]
    base, adverse = 400 * (1 - 0.98**3 + 0.02), 600 * (1 - 0.8**3 + 0.1)
    assert result.by_scenario == pytest.approx({"base": base, "adverse": adverse, "idle": base / 4})
    assert (result.ecl, result.over_base) == pytest.approx(
        (0.7 * base + 0.3 * adverse, 0.3 * (adverse - base))
    )


def test_each_sensitivity_is_the_provision_at_that_setting():
    tape = random_tape(300, seed=3).assign(
        bad=lambda tape: 2 * tape["pd"], days_past_due=np.arange(300) - 200.0
    )
    tape["days_past_due"] = tape["days_past_due"].clip(0)
    given = {
        "lgd": 0.4,
        "variants": {"bad": {"columns": {"pd": "bad"}, "lgd": 0.5}},
        "weights": {"bad": 0.25},
    }
    result = jc.provision(tape, **given)
    changes = [{"pd_multiple": each} for each in result.threshold_sensitivity["pd_multiple"]]
    changes += [{"weights": {"bad": weight}} for weight in (0.15, 0, 0.35, 1)]
    cases = pd.concat([result.threshold_sensitivity, result.weight_sensitivity])
    for change, case in zip(changes, cases.itertuples(), strict=True):
        other = jc.provision(tape, **given | change)
        assert (case.ecl, case.stage_2_loans) == pytest.approx((other.ecl, other.by_stage.loc[2, "loans"]))


def test_cecl_takes_lifetime_losses_without_cancellable_commitments():
    book = loans(undrawn=[500, 500], cancellable=["yes", "no"], interest_rate=0.1)
    result = jc.provision(book, lgd=0.5, ccf=0.4, standard="cecl", discount=False)
    np.testing.assert_allclose(
        result.loans[["ecl", "ecl_undrawn"]], np.array([[500, 0], [600, 100]]) * (1 - 0.98**3)
    )
    assert not result.warnings
    assert jc.provision(book, lgd=0.5, ccf=0.4).loans["ecl_undrawn"].nunique() == 1


def test_overlays_stand_apart_from_the_model():
    book = loans(exposure=[1000, 3000, 1000, 1000], kind=list("aabb"), days_past_due=[0, 0, 0, 100])
    overlays = [
        {"name": "More", "where": ["stage = 2"], "multiply": 1.5},
        jc.Overlay(name="Sum", where="kind = a", add=40),
        {"name": "Watch", "where": ["kind = b"], "stage": 2},
        {"name": "Gone", "where": ["exposure > 2000"], "stage": 3},
        {"name": "Nobody", "where": ["exposure > 9000"], "add": 5},
    ]
    result, lifetime = jc.provision(book, lgd=0.5, overlays=overlays), 500 * (1 - 0.98**3)
    np.testing.assert_allclose(result.loans["ecl"], [20, 1530, 1.5 * lifetime, 500])
    assert list(result.loans["stage_reason"])[1:] == [
        "overlay: Gone",
        "overlay: Watch",
        "over 90 days past due",
    ]
    added = dict(zip(result.overlays["name"], result.overlays["ecl"], strict=True))
    assert added == pytest.approx(
        {"Watch": lifetime - 10, "Gone": 1470, "More": lifetime / 2, "Sum": 40, "Nobody": 0}
    )
    assert result.model_ecl == pytest.approx(550) and "idle_overlay" in codes(result)


@pytest.mark.parametrize(
    "curves",
    [
        CURVES,
        {"rating": list("AAABB"), "year": [1, 2, 3, 1, 2], "pd": [0, 0.01, 0.03, 0.1, 0.15]},
        jc.Source(
            {"grade": ["A", "B"], "Y1": [0, 10], "Year 2": [1, 15], "3": [3, None]}, units={"pd": "percent"}
        ),
    ],
)
def test_the_users_cumulative_pds_carry_their_last_hazard_on(curves):
    book = loans(rating=["A", "B-", "B"], pd=[None, None, 0.02], maturity=[2.5, 4, 3], origination_rating="A")
    found = jc.provision(book, lgd=1.0, cumulative_pds=curves).loans
    expected = [0.02, 1 - 0.85 * (0.85 / 0.9) ** 2, 1 - 0.98**3]
    np.testing.assert_allclose(found["ecl_lifetime"], 1000 * np.array(expected), rtol=1e-12)
    assert list(found["stage"]) == [1, 2, 2]


def test_the_lifetime_test_sees_a_later_rise():
    book = loans(rating=["A"], pd=None, origination_pd=0.003)
    tests = {
        each: jc.provision(book, lgd=1.0, cumulative_pds=CURVES, pd_test=each).loans
        for each in ("12_month", "lifetime")
    }
    assert [each["stage"][0] for each in tests.values()] == [1, 2]
    assert tests["lifetime"]["tested_pd"][0] == pytest.approx(1 - 0.97 ** (1 / 3))


def test_a_matrix_gives_pds_by_its_powers(matrix_fit):
    found = jc.provision(loans(rating=list("ABD"), pd=None, maturity=7), lgd=1.0, migration=matrix_fit).loans
    np.testing.assert_allclose(
        found["ecl_lifetime"], 1000 * np.linalg.matrix_power(MATRIX, 7)[:, 2], rtol=1e-9
    )


@pytest.mark.parametrize("source", ["cumulative_pds", "migration"])
def test_a_simulation_follows_the_same_curves(source, matrix_fit):
    book = loans(rating=list("AABB") * 10, pd=[None, None, None, 0.02] * 10, maturity=[2.5, 4, 4, 4] * 10)
    given = {source: CURVES if source == "cumulative_pds" else matrix_fit}
    loss = jc.simulate_loss(book, None, 0.5, asset_correlation=0.1, horizon=4, scenarios=8000, **given)
    expected = jc.provision(book, lgd=0.5, **given).loans["ecl_lifetime"]
    np.testing.assert_allclose(loss.contributions["expected_loss"], expected, rtol=1e-6)
    assert loss.losses.mean() == pytest.approx(expected.sum(), abs=4 * loss.losses.std() / np.sqrt(8000))


def test_a_fitted_cycle_gives_the_mean_of_its_paths(pd_fit):
    """A plain simulation of the fitted model, which also shows that the mean path would not do."""
    inputs = pd_fit.loss_inputs()
    cells, state = inputs.data.layout().cells(inputs.fitted.parameters), inputs.fitted
    ratings = list(inputs.data.history.categories["rating"])
    book = loans(rating=ratings, pd=None, maturity=5.0, obligor=1, origination_rating=ratings[0])
    result = jc.provision(book, pd_fit, 1.0, start="stationary")
    random, persistence = np.random.default_rng(0), float(state.parameters.persistence[0])
    factor, survival = random.normal(size=(200_000, 1)), 1.0
    for year in range(5):
        factor = persistence * factor + np.sqrt(1 - persistence**2) * random.normal(size=factor.shape)
        survival = survival / (
            1 + np.exp(np.asarray(cells.intercept) + factor * np.asarray(cells.loading)[:, 0])
        )
        if year == 0:
            in_year = 1 - survival.mean(axis=0)
    gaps = result.loans["ecl_lifetime"] / 1000 - (1 - survival.mean(axis=0))
    assert np.abs(gaps / survival.std(axis=0) * np.sqrt(len(factor))).max() < 4
    np.testing.assert_allclose(result.loans["origination_pd"], in_year[0], rtol=0.01)
    assert 1 - (1 + np.exp(cells.intercept[0])) ** -5 < 0.97 * result.loans["ecl_lifetime"][0] / 1000


@pytest.mark.study
@pytest.mark.parametrize("has_history", [False, True])
def test_undiscounted_lifetime_loss_is_the_simulations_expected_loss(has_history, pd_fit, lgd_fit):
    """With an asset correlation, schedules, collateral, own LGDs and a link."""
    tape = random_tape(200, seed=4).drop(columns="life").assign(maturity=np.arange(200) % 48 / 12 + 1 / 12)
    given = {"asset_correlation": 0.2, "collateral": jc.Collateral()}
    given |= {"link": "cycle", "correlation": 0.6} if has_history else {"link": "downturn"}
    models = (pd_fit if has_history else None, lgd_fit)
    loss = jc.simulate_loss(tape, *models, horizon=4, schedule=jc.Schedule(), scenarios=4000, **given)
    result = jc.provision(tape, *models, discount=False, **given)
    expected = loss.contributions["expected_loss"]
    np.testing.assert_allclose(result.loans["ecl_lifetime"], expected, rtol=0.03 if has_history else 1e-5)
    assert result.loans["ecl_lifetime"].sum() == pytest.approx(
        loss.expected, abs=4 * loss.expected.se, rel=1e-5
    )
    assert result.loan("L47").months["loss"].sum() == pytest.approx(result.loans["ecl_lifetime"][47])


@pytest.mark.study
def test_stage_3_is_valued_by_the_workouts(lgd_fit):
    cure = jc.CureModel().fit(jc.simulate_workouts(500))
    book = loans(months_in_default=[3, 20, 20, 0], collateral_value=[None, None, 900, None], provision=1.0)
    given = {"cure": cure, "collateral": jc.Collateral()}
    simulated = jc.simulate_loss(
        book.drop(columns="provision"), None, lgd_fit, asset_correlation=0.1, scenarios=1000, **given
    )
    overdue = book.assign(months_in_default=[None, 20, 20, 0], days_past_due=[175, 0, 0, 0])
    found = jc.provision(overdue, lgd=lgd_fit, **given).loans["ecl"][:3]
    np.testing.assert_allclose(found, simulated.contributions["defaulted_loss"][:3], rtol=1e-12)
    assert 0 < found[2] < 100 < min(found[:2]) and found[0] != found[1]


def test_with_no_history_the_link_keeps_the_mean_lgd(lgd_fit):
    linked = jc.provision(loans(), lgd=lgd_fit, asset_correlation=0.2, link="cycle", correlation=0.6)
    assert linked.ecl == jc.provision(loans(), lgd=lgd_fit).ecl


def test_a_large_book_is_the_same_in_pieces():
    tape = random_tape(50, seed=5).assign(pd=lambda tape: tape["pd"].where(tape.index % 7 > 0, 1))
    small = jc.provision(tape, lgd=0.4)
    large = jc.provision(tape.iloc[np.arange(70_000) % 50].drop(columns="id"), lgd=0.4)
    np.testing.assert_allclose(large.loans["ecl"], np.tile(small.loans["ecl"], 1400), rtol=1e-12)
    assert large.by_scenario["base"] == pytest.approx(1400 * small.ecl)


def test_a_book_that_is_all_in_default_needs_no_lives():
    result = jc.provision(loans(pd=[1, 1], maturity=None, lgd=[0.2, 0.5]))
    assert result.ecl == 700 and result.loan(2).scenarios["ecl_lifetime"].item() == 500


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"maturity": [3, None]}, {}, "row 2, column 'maturity': .*no life"),
        ({"maturity": None}, {}, "row 1: the book has no column 'maturity', so the loan has no life"),
        ({"interest_rate": [0.05, 6]}, {}, "row 2.*'6' looks like a percentage"),
        ({"effective_rate": [4.5]}, {}, "row 1, column 'effective_rate'.*looks like a percentage"),
        ({"stage": ["1", "4", "POCI"]}, {}, r"row 2.*'4' is not a stage \(1 more row"),
        ({"repayment": ["annuity"], "interest_rate": None}, {}, "row 1.*'interest_rate'.*an annuity"),
        ({"repayment": ["balloon"]}, {}, "row 1.*not a way to repay"),
        ({"origination_rating": ["A"]}, {}, "row 1, column 'origination_rating'.*has no PD"),
        ({"undrawn": [1], "ccf": 1, "cancellable": "maybe"}, {"standard": "cecl"}, "neither yes nor no"),
        ({"lgd": [0.3, None]}, {"lgd": None}, "row 2, column 'lgd'.*no other LGD"),
        (
            {"rating": ["C"], "pd": None},
            {"cumulative_pds": CURVES},
            "row 1.*no PD on the table of cumulative",
        ),
        ({}, {"cumulative_pds": {"A": [0.02, 0.01]}}, "falls from 0.02 in year 1"),
        ({}, {"cumulative_pds": {"rating": ["A"], "1": [0.1], "5+": [0.2]}}, r"'5\+' is not a whole year"),
        ({}, {"collateral": jc.Collateral()}, "no column 'collateral_value'"),
        ({}, {"weights": {"a": 0.7, "b": 0.6}}, r"\(a = 0.7, b = 0.6\) sum to 1.3"),
        ({}, {"weights": {"base": 0.5, "a": 0.3}, "variants": {"a": {}}}, "sum to 0.8, and not to 1"),
        ({}, {"weights": {"advers": 0.3}, "variants": {"adverse": {}}}, "Did you mean 'adverse'"),
        (
            {"pd": [0.1, 0.2]},
            {"variants": {"a": {"where": "pd < 0.15"}}},
            "its rows number 1, and the job's 2",
        ),
        ({}, {"overlays": [{"name": "x", "add": 1, "stage": 2}]}, "exactly one of"),
        ({}, {"overlays": [{"name": "x", "add": -100}]}, "releases 100.00, but"),
        ({}, {"overlays": [{"name": "x", "where": "colour = red", "add": 1}]}, "no column 'colour'"),
        ({}, {"cff": 0.5}, "no argument 'cff'. Did you mean 'ccf'"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.provision(loans(**columns), **{"lgd": 0.4} | options)


def test_lives_that_look_like_months_are_questioned():
    book = loans(life=[36, 60, None], stage=2)
    (warning,) = jc.provision(book, lgd=0.5).warnings
    assert warning.code == "maturities_look_like_months" and "life=months" in warning
    stated = jc.provision(book, lgd=0.5, units={"life": "months"})
    assert not stated.warnings
    np.testing.assert_allclose(stated.loans["ecl"], 500 * (1 - 0.98 ** np.array([3, 5, 3])))


def test_rates_over_100_percent_pass_once_their_unit_is_stated():
    found = jc.provision(loans(interest_rate=[400]), lgd=0.4, units={"interest_rate": "percent"})
    assert found.ecl == pytest.approx(
        ledger(loans(interest_rate=4).iloc[0].to_dict(), constant(0.02), lgd=0.4)[0]
    )
