"""Inputs on which a loss could look right and be wrong."""

import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc

RELEASE = Path(__file__).parent.parent / "release/167f36a"
QUICK = {"scenarios": 2000, "levels": [0.9]}
RATED = {"rating": ["B"], "exposure": 100}


@pytest.fixture(scope="module")
def macro_fit():
    """Yearly, up to 2025."""
    return jc.load(RELEASE / "results/frailty.zip")


def own_pds(book, **options):
    return jc.simulate_loss(book, None, 0.45, asset_correlation=0.15, **QUICK | options)


@pytest.mark.parametrize(
    "scenario",
    [
        {"period": [2029, 2030], "series_1": [3, 3]},
        {"period": ["2029Q1", "2029Q2"], "series_1": [3, 3]},
        {"period": [2026, 2027, 2028, 2029], "series_1": [None, None, None, 3]},
    ],
)
def test_a_scenario_that_the_horizon_never_reaches_is_refused(macro_fit, scenario):
    message = r"is for 2029.*never reaches.*horizon is 2026 to 2028.*as_of.*ends with 2025"
    with pytest.raises(jc.InputError, match=message):
        jc.simulate_loss(RATED, macro_fit, 0.45, horizon=3, scenario=scenario)
    with pytest.raises(jc.InputError, match=message):
        macro_fit.term_structure(3, scenario=scenario)


def test_a_job_and_its_check_refuse_it_before_any_fit(tmp_path):
    (tmp_path / "late.csv").write_text("period,series_1\n2026,3\n")
    files = {name: (RELEASE / f"job/{name}.csv").as_posix() for name in ("history", "macro", "book")}
    (tmp_path / "job.toml").write_text(
        f"defaults = {{ file = '{files['history']}', as_of = 2020 }}\nmacro.file = '{files['macro']}'\n"
        f"lgd.value = 0.45\nbook = {{ file = '{files['book']}', ccf = 0.5 }}\nsimulation.horizon = 3\n"
        "variants.severe.scenario.file = 'late.csv'"
    )
    with pytest.raises(jc.InputError, match=r"'severe'.*is for 2026.*horizon is 2021 to 2023"):
        jc.run(tmp_path / "job.toml")
    assert "never reaches" in jc.check(tmp_path / "job.toml").faults[0]


@pytest.mark.parametrize(("years", "covered"), [([2027, 2028], 1), ([2026], 1), ([2026, 2027, 2028], 2)])
def test_a_scenario_that_covers_part_of_the_horizon_leads_the_warnings(macro_fit, years, covered):
    scenario = {"period": [2025, *years], "series_1": 1}
    loss = jc.simulate_loss(RATED, macro_fit, 0.45, horizon=2, scenario=scenario, **QUICK)
    found = loss.to_dict()
    assert found["loss"]["periods"] == ["2026", "2027"] and "2 years (2026 to 2027)" in repr(loss)
    assert found["warning_codes"] == ["partial_scenario"] * (covered < 2) + ["scenario_rows_ignored"]
    assert found["headline_warnings"] == found["warnings"][:-1]
    assert all("only 1 of the 2 years" in text for text in found["headline_warnings"])


def test_a_headline_warning_stands_before_the_figures_and_the_others_after(command, tmp_path):
    (tmp_path / "book.csv").write_text("id,exposure,pd\n1,10,0.0001\n1,20,0.02\n")
    job = "defaults.correlation = 0.15\nlgd.value = 0.45\nbook.file = 'book.csv'\nsimulation.scenarios = 2000"
    (tmp_path / "job.toml").write_text(job)
    done = command("run", "job.toml", "--out", "out", "--quiet", cwd=tmp_path)
    assert done.stderr.index("cannot support") < done.stderr.index("repeat an earlier id")
    found, page = (
        json.loads((tmp_path / "out/results.json").read_text()),
        (tmp_path / "out/report.html").read_text("utf-8"),
    )
    assert found["warning_codes"][0] == "few_tail_scenarios" and found["loss"]["periods"] == []
    assert page.index("cannot support") < page.index('class="cards"') < page.index("repeat an earlier id")
    for text in (" ".join(done.stdout.split()), page):
        assert "1 year from the date of the book" in text and "The PD floor is off" in text


@pytest.mark.parametrize(
    "change",
    [
        lambda book: book.sort_values("exposure"),
        lambda book: book[book["exposure"] > 1],
        lambda book: book.set_index("name").iloc[::-1],
        lambda book: book.set_index(["name", "id"]).iloc[::-1],
        lambda book: book.reindex([3, 7, 1, 0]),
        lambda book: pd.concat([book, book]),
    ],
)
def test_contributions_keep_the_frames_index(change):
    book = change(pd.DataFrame({"id": range(4), "name": list("abcd"), "exposure": [4, 1, 3, 2], "pd": 0.1}))
    for given in (book, jc.Source(book), {"exposure": book["exposure"], "pd": book["pd"]}):
        loss = own_pds(given)
        placed = book.assign(expected=loss.contributions["expected_loss"])
        assert_allclose(placed["expected"], book["exposure"] * loss.expected / loss.exposure)


def test_basel_rates_retail_loans_by_facility_and_corporate_ones_by_obligor():
    book = pd.DataFrame(
        {"exposure": [300_000, 2000], "pd": [0.002, 0.05], "basel_class": ["mortgage", "revolving"]}
    )
    together = own_pds(book.assign(obligor=1))
    assert together.irb.capital == pytest.approx(own_pds(book).irb.capital)
    assert together.irb.capital == pytest.approx(4421.45, abs=0.01)
    assert together.expected == pytest.approx(302_000 * 0.05 * 0.45, rel=0.1)  # They still default together.

    mixed = pd.DataFrame(
        {"exposure": 100, "pd": [0.001, 0.01, 0.2], "basel_class": ["corporate", "corporate", "other_retail"]}
    )
    as_rated = own_pds(mixed.assign(pd=[0.01, 0.01, 0.2])).irb
    found = own_pds(mixed.assign(obligor="a")).irb
    assert (found.capital, found.expected_loss) == pytest.approx((as_rated.capital, as_rated.expected_loss))


@pytest.mark.parametrize("floor", [0, 0.0003])
def test_the_irb_capital_is_also_given_at_basels_floor(floor):
    book = {"exposure": [5, 7, 11], "pd": [0, 0.0004, 0.01], "maturity": [1, 4, 2]}
    low, floored = (own_pds(book, pd_floor=each).irb for each in (floor, 0.0005))
    assert (low.loans_below_basel_floor, floored.loans_below_basel_floor) == (2, 0)
    assert low.capital < low.capital_at_basel_floor == pytest.approx(floored.capital)


def test_a_checkpoints_fingerprint_sees_the_models_static_fields():
    prepared = own_pds({"exposure": [1], "pd": 0.1}).model
    other = replace(prepared.calibrated, lgd=replace(prepared.calibrated.lgd, whole_scenarios=True))
    first, again, second = (
        replace(prepared.engine(), model=model).fingerprint
        for model in (prepared.calibrated, replace(prepared.calibrated), other)
    )
    assert first == again != second


def test_an_own_pd_counts_even_if_no_obligors_riskiest_loan_has_one(macro_fit):
    """The first loan's rating is the worse, but its approved PD is the better."""
    book = pd.DataFrame({"obligor": 1, "rating": ["B", "BBB"], "pd": [1e-5, None], "exposure": 100})
    found, as_bbb = (
        jc.simulate_loss(each, macro_fit, 0.45, **QUICK)
        for each in (book, {"rating": ["BBB"], "exposure": 200})
    )
    assert found.expected == pytest.approx(as_bbb.expected)
