"""Both forms of loan records, as the rows at risk that they stand for; and every fault by name."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxcredit as jc
from jaxcredit.models.hazard.problem import prepare_hazard
from jaxcredit.tables.loan_records import open_records, read_records
from jaxcredit.tables.loan_spells import OUTCOMES

PANEL = {
    "id": ["a", "a", "a", "b", "b", "c"],
    "period": ["2020-01", "2020-02", "2020-03", "2020-02", "2020-03", "2020-03"],
    "default": [0, 0, 1, 0, 0, 0],
}
LOANS = {"start": ["2019-12", "2020-01"], "duration": [3, 2], "outcome": ["default", "open"]}


def read(table, outcomes=None, period_length=None, columns=None, age=True):
    return read_records(open_records(table, (), columns, ()), outcomes or {}, period_length, (), age)


def rows_of(records):
    rows = records.spells.between(0, records.spells.size)
    labels = [records.timeline.label(int(period)) for period in rows.period]
    return sorted(zip(labels, rows.age.tolist(), [OUTCOMES[each] for each in rows.outcome], strict=True))


def warning(found, code):
    warnings = found.table.warnings if hasattr(found, "table") else found.warnings
    (text,) = (each for each in warnings if each.code == code)
    return text


LOAN = st.tuples(st.integers(0, 9), st.integers(0, 4), st.integers(1, 6), st.sampled_from(OUTCOMES))


@given(st.lists(LOAN, min_size=1, max_size=12), st.randoms())
def test_both_forms_give_the_rows_that_a_loop_does(loans, random):
    rows = [
        (f"L{number}", start + age, age, outcome if age == entry + length else "open")
        for number, (start, entry, length, outcome) in enumerate(loans)
        for age in range(entry + 1, entry + length + 1)
    ]
    expected = sorted((str(period), age, outcome) for _, period, age, outcome in rows)
    random.shuffle(rows)
    by_loan = pd.DataFrame(loans, columns=["start", "entry_age", "duration", "outcome"])
    by_loan["duration"] += by_loan["entry_age"]
    for table in (by_loan, pd.DataFrame(rows, columns=["id", "period", "age", "status"])):
        records = read(table, period_length="year")
        assert rows_of(records) == expected and records.loans == len(loans)
        whole, size = records.spells.between(0, len(rows)), records.timeline.size
        assert_array_equal(records.history().at_risk[:, 0], np.bincount(whole.period, minlength=size))
        first = random.randrange(len(rows))
        for part in (
            records.spells.between(first, len(rows)),
            records.spells.at(np.arange(first, len(rows))),
        ):
            assert_array_equal(part[1:], np.array(whole[1:])[:, first:])


def test_flags_statuses_and_starts_are_read_as_people_write_them():
    expected = rows_of(read(PANEL))
    bare = {name: PANEL[name] for name in ("id", "period")}
    statuses = ["0", "30 days", "Charged Off", "0", "0", "60 days"]
    assert rows_of(read(bare | {"default": ["no", "N", "Yes", "false", "0", "0.0"]})) == expected
    assert rows_of(read(bare | {"default": np.array(PANEL["default"], bool)})) == expected
    assert rows_of(read(bare | {"status": statuses}, {"charged off": "default", "*": "open"})) == expected
    starts = ["2019-12-15"] * 3 + ["2020-01-02"] * 2 + ["2020-02-28"]
    assert rows_of(read(PANEL | {"start": starts})) == expected
    assert "1 period old" in warning(read(PANEL), "age_from_first_row")
    # A default comes before a prepayment.
    assert rows_of(read(PANEL | {"prepaid": PANEL["default"]})) == expected


def test_ages_and_durations_take_their_units():
    quarterly = {"id": 1, "period": ["2020Q1", "2020Q2", "2020Q3"], "default": [0, 0, 1]}
    for ages in (
        {"age": [4, 5, 6]},
        {"age": [12, 15, 18]},
        {"age": [1, 1.25, 1.5]},
        {"age_months": [12, 15, 18]},
    ):
        assert [age for _, age, _ in rows_of(read(quarterly | ages))] == [4, 5, 6]
    in_months = {"start": ["2019Q4"], "duration_months": [7], "outcome": ["default"]}
    assert rows_of(read(in_months)) == rows_of(read(quarterly))
    # Loans of one month's issue say nothing of the periods' spacing.
    assert read(LOANS | {"start": ["2020-01"] * 2}).timeline.span == "2020-02 to 2020-04"
    assert "taken to be years" in warning(read(LOANS | {"start": [1, 2]}), "period_length_assumed")


def test_rows_after_the_end_are_left_out_and_counted_whatever_they_hold():
    later = {"id": ["a", "a", "b"], "period": ["2020-04", "2020-05", "2020-04"], "default": [1, None, 0]}
    table = pd.concat([pd.DataFrame(later), pd.DataFrame(PANEL)]).assign(x=[None, None, *range(7)])
    problem = prepare_hazard(jc.HazardModel(covariates=["x"]), table, None, ())
    assert problem.data.history.at_risk[:, 0].tolist() == [1, 2, 3, 1]
    assert problem.data.history.defaults.sum() == 1
    text = warning(problem, "rows_after_exit")
    assert "2 rows come after a loan's default" in text and "'a' for 2020-04" in text


def test_a_gap_is_named_and_is_no_time_at_risk():
    records = read(pd.DataFrame(PANEL).drop(1))
    assert "1 loan has a gap" in warning(records, "history_gaps")
    assert "'a' from 2020-02" in warning(records, "history_gaps")
    assert records.history().at_risk[:, 0].tolist() == [1, 1, 3]


def test_a_default_with_no_time_at_risk_is_not_lost_silently():
    assert "1 of them defaulted" in warning(read(LOANS | {"duration": [0, 2]}), "defaults_never_at_risk")
    assert "row 2" in warning(read(LOANS | {"duration": [3, 0]}), "loans_never_at_risk")


@pytest.mark.parametrize(
    ("table", "outcomes", "message"),
    [
        (
            PANEL | {"id": list("aaabba")},
            None,
            "row 6: the loan 'a' and the period 2020-03 are repeated from row 3",
        ),
        (PANEL | {"id": ["a", "a", "a", "b", "b", ""]}, None, "row 6, column 'id'.*missing"),
        (PANEL | {"default": [0, 0, 1, 2, 0, 0]}, None, "row 4, column 'default': '2' is not 0 or 1"),
        (PANEL | {"prepaid": [0, 0, 0, None, 0, 0]}, None, "row 4, column 'prepaid'"),
        (PANEL | {"age": [40, 40, 40, 31, 31, 55]}, None, "'age' grows by 0 from one month"),
        (PANEL | {"start": ["2020-02"] * 6}, None, "row 1, column 'start'.*after the row's period"),
        (PANEL | {"start": [1] * 6}, None, "'start'.*not of the same kind"),
        (PANEL, {"x": "default"}, "a column 'status', but there is none"),
        (LOANS | {"outcome": ["sold", "open"]}, None, "'sold' is not an outcome.*--outcome YOURS=default"),
        (LOANS, {"charged_of": "default", "*": "open"}, "maps 'charged_of', but 'outcome' has no such label"),
        (LOANS | {"duration": [3, -1]}, None, "row 2, column 'duration'.*negative"),
        (LOANS | {"duration": [0, 0]}, None, "no loan is at risk"),
        (LOANS | {"entry_age": [4, 0]}, None, "row 1, column 'entry_age'.*more than the loan's duration"),
        (LOANS | {"id": [7, 7]}, None, "row 2, column 'id'.*repeated"),
        ({"loan": [1], "default": [1]}, None, "no column 'id'.*nor 'start' and 'duration'"),
    ],
)
def test_a_fault_is_named(table, outcomes, message):
    with pytest.raises(jc.InputError, match=message):
        read(table, outcomes)


@pytest.fixture(scope="module")
def loans():
    table = jc.simulate_loan_records(3000, 24, rows="loan")
    issued = pd.PeriodIndex(table["start"], freq="M")
    return table.assign(
        twice=2 * table["score"] + 1,
        one=1,
        vintage=issued.year,
        recovered=np.where(table["outcome"] == "default", table["ltv"], 0),
        closed=np.where(table["outcome"] == "default", "collections", "other"),
        hole=table["score"].mask(table.index == 4),
        endless=table["score"].mask(table.index == 4, np.inf),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["score", "ltv", "twice"]}, "'twice' is collinear with 'score':"),
        ({"covariates": ["one"]}, "'one' is constant"),
        ({"covariates": ["outcome"]}, "'outcome' gives the outcome away"),
        ({"covariates": ["duration"]}, "'duration' gives the outcome away"),
        ({"covariates": ["scores"]}, "no column 'scores', which is a covariate of the hazard model"),
        ({"covariates": ["hole"]}, "row 5, column 'hole'.*missing"),
        ({"covariates": ["endless"]}, "row 5, column 'endless'.*not finite"),
        ({"covariates": ["age*score"]}, "is a spline already"),
        ({"covariates": ["score"], "categorical": ["ltv"]}, "'ltv', which is not among the covariates"),
        ({"outcomes": {"default": "open"}}, "no loan defaults"),
        ({"outcomes": {"x": "defualt"}}, "Did you mean 'default'"),
        ({"drivers": {"gdp": 0}}, "drivers needs a macro table"),
        ({"as_of": "2024-02"}, "only 2 periods.*static"),
        ({"holdout_from": "2025-01"}, "no effect without validate"),
        (
            {"validate": True, "holdout_from": "2030-01"},
            "Give another holdout_from within 2024-01 to 2025-12",
        ),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(loans, options, message):
    with pytest.raises(jc.InputError, match=message):
        prepare_hazard(jc.HazardModel(**options), loans, None, ())


def test_a_covariate_that_gives_the_outcome_away_is_named_in_either_form(loans):
    def doubts(table, *covariates):
        found = prepare_hazard(jc.HazardModel(covariates=covariates), table, None, ()).warnings
        return [each.split("'")[1] for each in found if each.code == "covariate_gives_outcome"]

    assert doubts(loans, "score", "recovered", "ltv", "purpose") == ["recovered"]
    assert doubts(loans, "closed") == ["closed"]
    panel = jc.simulate_loan_records(3000, 24)
    panel["ever"] = panel.groupby("id")["default"].transform("max") * panel["ltv"]
    panel["arrears"] = panel["score"] + 6 * panel["default"]
    assert doubts(panel, "ever", "purpose", "arrears") == ["ever", "arrears"]


def test_age_vintage_and_calendar_time_together_are_named(loans):
    def codes(**options):
        return [each.code for each in prepare_hazard(jc.HazardModel(**options), loans, None, ()).warnings]

    assert "age_vintage_calendar" in codes(covariates=["age", "vintage"])
    assert "age_vintage_calendar" not in codes(covariates=["age", "vintage"], static=True)
    assert "age_vintage_calendar" not in codes(covariates=["vintage"]) + codes(covariates=["age", "purpose"])
    panel = jc.simulate_loan_records(3000, 24)
    panel["date"] = pd.PeriodIndex(panel["period"], freq="M").asi8
    model = jc.HazardModel(covariates=["age", "date", "issued"], age_knots=2, static=True)
    with pytest.raises(jc.InputError, match=r"collinear with 'date', 'issued'.*Age, vintage and calendar"):
        prepare_hazard(model, panel.assign(issued=panel["date"] - panel["age"]), None, ())


def test_terms_that_differ_in_one_row_of_many_are_not_collinear():
    table = jc.simulate_loan_records(6000, 24)
    table["nearly"] = table["score"] + 0.1 * (table.index == 1234)
    problem = prepare_hazard(jc.HazardModel(covariates=["score", "nearly"]), table, None, ())
    assert 1234 not in problem.design.covariates.sample
    assert problem.design.terms.names == ["intercept", "score", "nearly"]
