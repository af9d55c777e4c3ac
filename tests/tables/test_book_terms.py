"""A book's maturity dates, durations and master scale."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.tables.book import read_book
from jaxcredit.tables.terms import BookOptions

ENDS = pd.to_datetime(["2026-03-25", "2055-02-01", None])
YEARS = [84 / 365.25, 10624 / 365.25, np.nan]
SCALE = {"A": 0.001, "BBB": 0.01}
HISTORY = {"rating": ["A", "BBB", "BB"]}


def maturities(cells, heading="maturity", **options):
    loans = {"exposure": [1] * len(cells), "pd": [0.1] * len(cells), heading: cells}
    return read_book(loans, None, options=BookOptions(**options))


def priced(ratings, pds=SCALE, history=None, mapped=None, **columns):
    loans = {"exposure": [1] * len(ratings), "rating": ratings, **columns}
    return read_book(loans, history, ratings=mapped, options=BookOptions(pds=pds))


@pytest.mark.parametrize(
    "cells",
    [
        ENDS,
        ENDS.tz_localize("Asia/Tokyo"),
        *(ENDS.strftime(form) for form in ("%Y-%m-%d", "%b %d, %Y", "%d/%m/%Y", "%m/%d/%y", "%d%b%Y")),
        [20260325, 20550201, None],
        (ENDS - pd.Timestamp("1899-12-30")).days,
    ],
)
@pytest.mark.parametrize("heading", ["maturity", "Maturity Date"])
def test_a_maturity_date_is_the_years_from_the_reporting_date(cells, heading):
    book = maturities(cells, heading, reporting_date=datetime.date(2025, 12, 31))
    np.testing.assert_allclose(book.maturity, YEARS, rtol=1e-14)


def test_dates_need_a_reporting_date_and_years_do_not_change_with_one():
    with pytest.raises(jc.InputError, match=r"'Feb 01, 2046' is a date.*reporting_date"):
        maturities(["Feb 01, 2046"])
    assert maturities(ENDS, "maturity_date").maturity is None
    assert maturities([0.5, 30], reporting_date="2025-12-31").maturity.tolist() == [0.5, 30]
    assert maturities([3652.5], "maturity_days", reporting_date="2025-12-31").maturity.tolist() == [10]
    with pytest.raises(jc.InputError, match=r"row 3.*'soon' is not a date"):
        maturities(["2026-01-01", "2027-01-01", "soon"], reporting_date="2025-12-31")
    with pytest.raises(jc.InputError, match="reporting_date is 'today'"):
        BookOptions(reporting_date="today")


def test_a_past_date_is_a_headline_and_one_that_never_comes_is_far_off():
    book = maturities(["9999-12-31", "2025-06-30"], reporting_date="2025Q4")
    assert book.maturity.tolist() == [100, 0]
    assert any(each.code == "past_maturity" and each.headline and "row 2" in each for each in book.warnings)


def test_durations_are_read_as_they_are_stored_and_as_pandas_saves_them(tmp_path):
    left = ENDS - pd.Timestamp("2025-12-31")
    for cells in (left, left.as_unit("s"), left.astype(str), [*left[:2].to_pytimedelta(), None]):
        np.testing.assert_allclose(maturities(cells).maturity, YEARS, rtol=1e-14)
    loans = {"exposure": [1], "pd": [0.1], "months_in_default": pd.to_timedelta([365.25], "D")}
    assert read_book(loans, None).months_in_default.tolist() == [12]


def test_a_master_scale_prices_the_loans_that_have_a_rating_and_no_pd():
    book = priced(
        ["a", "BBB", "Baa3", "x", "D", "mine"], pd=[None, 0.5, None, 0.2, None, None], mapped={"mine": "A"}
    )
    np.testing.assert_array_equal(book.pd, [0.001, 0.5, 0.01, 0.2, np.nan, 0.001])
    assert book.in_default.tolist() == [False] * 4 + [True, False]
    assert any(each.code == "folded_onto_master_scale" and "Baa3 as BBB" in each for each in book.warnings)


def test_the_scale_goes_by_the_rating_as_written_before_any_map_to_the_history():
    book = priced([1, 2], {1: 0.001, 2: 0.002}, HISTORY, {"1": "A", "2": "A"})
    assert book.pd.tolist() == [0.001, 0.002]


def test_a_rating_that_the_scale_lacks_takes_the_history_or_is_refused():
    book = priced(["A", "BB"], history=HISTORY)
    np.testing.assert_array_equal(book.pd, [0.001, np.nan])
    assert [each.code for each in book.warnings] == ["not_on_master_scale"]
    with pytest.raises(jc.InputError, match="row 2, column 'rating': 'BB' has no PD on the master scale"):
        priced(["A", "BB"])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("rating,pd\nA,0.001\nBBB,0.01\n", {}),
        ("Master scale\n\nGrade;PD;Name\nA;0,1%;good\nBBB;1%;fair\n", {}),
        ("Stufe,PD (%)\nA,0.1\nBBB,1\n", {"columns": {"rating": "Stufe"}, "units": {"pd": "percent"}}),
    ],
)
def test_a_master_scale_may_be_a_file(text, options, tmp_path):
    (path := tmp_path / "scale.csv").write_text(text)
    assert priced(["BBB", "A"], {"file": path, **options} if options else path).pd.tolist() == [0.01, 0.001]


@pytest.mark.parametrize(
    ("pds", "message"),
    [
        ({"A": 2}, "The PD of 'A' in pds is 2.*not in percent"),
        ({"A": "0.1"}, "must be a number"),
        ({"A": 0.1, "a": 0.2}, "twice"),
        ({}, "must be a file, or PDs by rating"),
        (0.1, "must be a file, or PDs by rating"),
        ({"rating": ["A", "a"], "pd": [0.1, 0.2]}, "row 2.*is there twice"),
    ],
)
def test_a_faulty_master_scale_is_refused(pds, message):
    with pytest.raises(jc.InputError, match=message):
        priced(["A"], pds)
