"""Options for a tape in combination: what a condition or a join must not change about the rest."""

import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.tables.book import read_book
from jaxcredit.tables.terms import BookOptions

DATED = BookOptions(reporting_date="2025-12-31")
SCALE = BookOptions(pds={"A": 0.01, "B": 0.02})


def joined(book, other, on):
    return jc.Source(book, join=[{"file": pd.DataFrame(other), "on": on}])


def codes(book):
    return [warning.code for warning in book.warnings]


@pytest.mark.parametrize("heading", ["maturity", "Maturity Date"])
def test_a_maturity_has_one_century_in_the_book_a_condition_and_a_join(heading):
    loans = {"id": [1, 2, 3], "exposure": [1, 2, 3], "pd": [0.01] * 3}
    dates = {heading: ["31/12/55", "31/12/30", "31/12/20"]}
    by_join = read_book(joined(loans, {"id": [1, 2, 3], **dates}, "id"), None, options=DATED)
    assert by_join.maturity == pytest.approx([30, 5, 0], abs=0.01)
    opened = {"opened": ["31/12/98", "31/12/03", "31/12/10"]}
    source = jc.Source(loans | dates | opened, where=[f"{heading} > 2025-12-31", "opened < 2005"])
    assert read_book(source, None, options=DATED).maturity == pytest.approx([30, 5], abs=0.01)


def test_without_a_reporting_date_columns_of_maturity_dates_are_not_looked_at():
    loans = {"exposure": [1], "pd": [0.01], "maturity_date": ["2030-01-01"], "Maturity Date": ["soon"]}
    assert read_book(loans, None).maturity is None
    assert read_book(loans, None, columns={"maturity_date": "Maturity Date"}).maturity is None


def test_a_zero_among_numbered_dates_is_the_cell_at_fault():
    loans = {"exposure": [1, 2], "pd": [0.01] * 2, "maturity": [20301231, 0]}
    with pytest.raises(jc.InputError, match=r"row 2.*'0' is not a date"):
        read_book(loans, None, options=DATED)


def test_a_length_of_time_is_not_in_percent():
    source = jc.Source({"exposure": [1], "pd": [0.01], "maturity": [18]}, units={"maturity": "percent"})
    with pytest.raises(jc.InputError, match="which takes: years"):
        read_book(source, None)


def test_unused_rows_still_show_that_pds_are_in_percent():
    loans = {"exposure": [1] * 3000, "grade": ["A"] * 2000 + ["B"] * 1000, "pd": [0.05] * 2000 + [4] * 1000}
    assert codes(read_book(jc.Source(loans, where="grade = A"), None)) == ["pds_look_like_percent"]
    assert not codes(read_book(jc.Source(loans, where="grade = A", units={"pd": "fraction"}), None))
    source = joined({"exposure": [1], "grade": ["A"]}, {"grade": ["A", "B"], "pd": [0.05, 4]}, "grade")
    assert codes(read_book(source, None)) == ["pds_look_like_percent"]
    assert not codes(read_book(jc.Source({"exposure": [1, 1], "pd": [0.05, 999]}, where="pd < 1"), None))


def test_a_scales_unused_rows_show_it_too():
    scale = jc.Source({"rating": ["A", "B"], "pd": [0.05, 4]}, where="rating = A")
    book = read_book({"exposure": [1], "rating": ["A"]}, None, options=BookOptions(pds=scale))
    assert codes(book) == ["pds_look_like_percent"]


def test_a_scales_numbered_grades_may_be_floats():
    options = BookOptions(pds=pd.Series({1.0: 0.01, 2.0: 0.1}))
    assert read_book({"exposure": [1], "rating": [2]}, None, options=options).pd.tolist() == [0.1]


def test_a_databases_null_is_no_key():
    loans = {"obligor": ["NA", "NULL"], "exposure": [1, 2]}
    other = {"obligor": ["NA", "NULL", "NULL"], "rating": ["A", "B", "B"]}
    assert read_book(joined(loans, other, "obligor"), None, options=SCALE).exposure.tolist() == [1]


def test_spellings_that_a_join_takes_for_one_obligor_default_together():
    loans = {"obligor": ["Acme", "ACME", "007", "7", "Other"], "exposure": [1] * 5, "pd": [0.1] * 5}
    book = read_book(joined(loans, {"Name": ["Acme", "7"], "x": [1, 2]}, {"obligor": "Name"}), None)
    assert book.obligor.tolist() == [0, 0, 1, 1, 2]
    assert book.obligor_ids.to_pylist() == loans["obligor"]


def test_each_part_of_a_key_may_differ_in_its_zeros():
    loans = {"branch": ["01", "02", ""], "customer": ["007", "007", "007"], "exposure": [1, 2, 3]}
    other = {"branch": [2, 1], "customer": [7, 7], "rating": ["B", "A"]}
    book = read_book(joined(loans, other, ["branch", "customer"]), None, options=SCALE)
    assert book.pd.tolist() == [0.01, 0.02]


@pytest.mark.parametrize(("own", "theirs"), [("Exposure (EUR)", "exposure"), ("maturity_months", "maturity")])
def test_a_joined_column_does_not_displace_the_books_own_with_a_unit(own, theirs):
    loans = {"id": [1], "pd": [0.1], own: [6]} | ({} if theirs == "exposure" else {"exposure": [1]})
    with pytest.raises(jc.InputError, match=f"all stand for '{theirs}'"):
        read_book(joined(loans, {"id": [1], theirs: [9]}, "id"), None)


def test_a_printed_scale_may_have_rows_without_a_pd():
    options = BookOptions(pds=pd.DataFrame({"rating": ["A", "NR", "D"], "pd": ["0.1%", "n/a", ""]}))
    book = read_book({"exposure": [1, 2], "rating": ["A", "D"]}, None, options=options)
    assert (book.pd[0], book.in_default.tolist()) == (0.001, [False, True])
    with pytest.raises(jc.InputError, match="'NR' has no PD"):
        read_book({"exposure": [1], "rating": ["NR"]}, None, options=options)


def test_a_stata_float_equals_the_number_that_it_shows(tmp_path):
    pd.DataFrame({"rate": [0.01, 0.07, 0.5]}, dtype="float32").to_stata(tmp_path / "rates.dta")
    assert len(jc.read_table(tmp_path / "rates.dta", where="rate <= 0.07")) == 2
