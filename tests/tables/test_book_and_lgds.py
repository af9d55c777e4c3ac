import pytest
from numpy.testing import assert_allclose

from jaxcredit import InputError
from jaxcredit.tables.book import read_book
from jaxcredit.tables.lgds import read_lgds

GRADES = ("A", "BBB", "BB", "B", "CCC")


def matched(labels, history=GRADES, **options):
    book = read_book({"exposure": 1, "rating": labels}, {"rating": history}, **options)
    codes = book.categories["rating"].codes
    return ["default" if gone else history[code] for code, gone in zip(codes, book.in_default, strict=True)]


@pytest.mark.parametrize(
    ("labels", "history", "options", "expected"),
    [
        (
            ["bbb", "BBB-", "Baa3", "Ba1", "B2", "Caa1", "A (low)"],
            GRADES,
            {},
            ["BBB"] * 3 + ["BB", "B", "CCC", "A"],
        ),
        (["BBB+", "BB"], ("Baa", "Ba"), {}, ["Baa", "Ba"]),
        (["Baa1", "Baa2", "Baa3"], ("BBB+", "BBB"), {}, ["BBB+", "BBB", "BBB"]),
        (["AA+", None, "B"], GRADES, {"ratings": {"AA": "A", "": "B", "B": "CCC"}}, ["A", "B", "CCC"]),
        (["D", "SD", "A"], GRADES, {}, ["default", "default", "A"]),
        (["D", "D2", "SD"], ("C", "D", "E"), {}, ["D", "D", "default"]),
        (["D", "NPL"], GRADES, {"ratings": {"D": "B", "NPL": "SD"}}, ["B", "default"]),
        (["X", "CCC"], GRADES, {"default_ratings": ["X", "CCC"]}, ["default", "default"]),
        (["CCC+", "Caa1"], ("B", "CCC/C"), {}, ["CCC/C", "CCC/C"]),
        ([1, 10], ("1", "2", "10"), {}, ["1", "10"]),
    ],
)
def test_ratings_are_matched(labels, history, options, expected):
    assert matched(labels, history, **options) == expected


def test_the_book_says_what_it_folded_and_what_it_doubts():
    columns = {
        "exposure": 1,
        "rating": ["BB+", "B", "?"],
        "pd": 0.1,
        "id": [1, 1, 2],
        "obligor": ["a", "", "a"],
    }
    book = read_book(columns | {"months_in_default": [0, None, 3]}, {"rating": GRADES})
    assert list(book.in_default) == [False, False, True]
    for phrase in ("BB+ to BB", "repeat an earlier id", "another loan in default"):
        assert any(phrase in warning for warning in book.warnings)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"exposure": [1, -5]}, {}, "row 2, column 'exposure': '-5' is negative"),
        ({"exposure": [1, None]}, {}, "row 2.*is missing"),
        ({"lgd": [45, 0.3]}, {}, "row 1.*percent"),
        ({"rating": ["AAA", None]}, {}, r"'AAA' \(1 from row 1\), '' \(1 from row 2\).*ratings = "),
        ({"rating": ["D", "A"]}, {"default_ratings": []}, "no match.*'D'"),
        ({}, {"ratings": {"A": "Z"}}, "maps 'A' to 'Z'"),
        ({"industry": ["Oil", "Fish"]}, {}, "column 'industry'.*'Fish'"),
        ({}, {"drop": ["industry"]}, "no column 'industry'"),
    ],
)
def test_a_bad_book(changes, options, message):
    book = {"exposure": [1, 2], "rating": ["A", "B"], "industry": "oil"} | changes
    with pytest.raises(InputError, match=message):
        read_book(book, {"rating": GRADES, "industry": ("Oil",)}, **options)


def test_lgds_from_amounts_are_clipped_and_counted():
    amounts = {
        "loss": [30, -5, 300, 10],
        "exposure": 100,
        "interest": [15, 0, 0, None],
        "legal_costs": [5, 0, 0, 0],
    }
    lgds = read_lgds(amounts)
    assert_allclose(lgds.values, [0.25, 0, 1, 0.1])
    assert "1 below 0 and 1 above 1" in lgds.warnings[0]


def test_adverse_periods_take_in_the_dates_within_them():
    table = {"lgd": 0.5, "date": ["2008-12-31", "2009-01-01", "2010-03-31", "2010-04-01"]}
    assert list(read_lgds(table, adverse_periods=["2009", "2010Q1"]).adverse) == [False, True, True, False]


@pytest.mark.parametrize(
    ("table", "periods", "message"),
    [
        ({"lgd": [0, 0, 0, 0, 45, 100, 0.5]}, [], "in percent"),
        ({"loss": [4000, 900], "exposure": [10, 1]}, [], "different units"),
        ({"loss": [1, 0], "exposure": [2, 0]}, [], "row 2.*nothing to lose"),
        ({"loss": [1]}, [], "no column 'lgd', nor both"),
        ({"lgd": [0.5]}, ["2009"], "no column 'period'"),
        ({"lgd": [0.5], "year": 2008}, ["2009"], "no LGD is dated within"),
        ({"lgd": [0.5], "year": 2008}, ["crisis"], "not a period"),
    ],
)
def test_bad_lgds(table, periods, message):
    with pytest.raises(InputError, match=message):
        read_lgds(table, adverse_periods=periods)
