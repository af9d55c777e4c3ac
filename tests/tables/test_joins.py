"""Columns from other tables, and the account of the rows that have no match."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxcredit as jc
from jaxcredit.tables.book import read_book
from jaxcredit.tables.reading import identifiers

LOANS = {"id": ["a", "b", "c", "d"], "issuer": ["X", "Y", "X", "Z"], "exposure": [1.0, 20, 300, 4000]}
ISSUERS = {"Name": ["X", "Y", "Z"], "pd": [0.01, 0.02, 0.03], "country": ["DE", "FR", "DE"]}


def book(loans=LOANS, issuers=ISSUERS, where=(), drop=(), **join):
    join = {"file": issuers, "on": {"issuer": "Name"}} | join
    return read_book(jc.Source(loans, join=[join], where=where), None, drop=drop)


def codes(loans):
    return {warning.code: warning for warning in loans.warnings}


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("key", [["number"], ["name"], ["number", "desk"]])
def test_a_join_is_the_left_merge_of_pandas(form, key, tmp_path):
    random = np.random.default_rng(0)

    def keys(numbers):
        return {
            "number": numbers,
            "name": [f"n {n}" for n in numbers],
            "desk": random.choice(["a", "b"], len(numbers)),
        }

    left = pd.DataFrame(keys(random.integers(0, 40, 200)))[key].assign(row=np.arange(200))
    right = pd.DataFrame(keys(random.permutation(50)[:35]))[key].assign(value=random.random(35))
    sources = [left, right]
    if form != "frame":
        sources = [tmp_path / "left", tmp_path / "right"]
        getattr(left, f"to_{form}")(sources[0], index=False)
        getattr(right, f"to_{form}")(sources[1], index=False)
    for unmatched, how in ((None, "left"), ("drop", "inner")):
        found = jc.read_table(sources[0], join={"file": sources[1], "on": key, "unmatched": unmatched})
        pd.testing.assert_frame_equal(found, left.merge(right, how, on=key), check_dtype=False)


@pytest.mark.parametrize(
    ("own", "theirs"),
    [
        ([7, 12], ["12", "7"]),
        ([7.0, 12.0], [12, 7]),
        (["007", "012"], [12, 7]),
        (["7.0", "12.0"], ["12", "7"]),
        ([" Acme  Ltd", "ÉTOILE"], ["étoile", "ACME LTD "]),
        (["a1", "A1"], ["A1", "a1"]),
        (["NA", "ZA"], ["ZA", "NA"]),
        (pd.Categorical(["x", "y"]), ["y", "x"]),
        (["31/12/2020", "30/06/2021"], pd.to_datetime(["2021-06-30", "2020-12-31"])),
    ],
)
def test_keys_match_however_they_are_stored(own, theirs):
    found = jc.read_table({"key": own}, join={"file": {"key": theirs, "value": [1, 2]}, "on": "key"})
    assert found["value"].tolist() == [2, 1]


def test_empty_keys_and_doubtful_ones_match_nothing():
    other = {"key": ["", None, "ab", "AB", "c"], "value": [1, 2, 3, 4, 5]}
    found = jc.read_table({"key": ["", None, "Ab", "c"], "n": range(4)}, join={"file": other, "on": "key"})
    np.testing.assert_array_equal(found["value"], [np.nan, np.nan, np.nan, 5])


def test_a_key_that_would_multiply_rows_is_refused():
    issuers = {"Name": ["X", "Y", "Z", "Y "], "pd": [0.1, 0.2, 0.3, 0.4], "agency": list("SSSM")}
    with pytest.raises(jc.InputError, match=r"row 4: 'Name' has 'Y', as row 2 does. The join would multiply"):
        book(issuers=issuers)
    join = {"file": issuers, "on": {"issuer": "Name"}, "where": "agency = S"}
    assert read_book(jc.Source(LOANS, join=join), None).pd.tolist() == [0.1, 0.2, 0.1, 0.3]


@pytest.mark.parametrize(
    ("join", "message"),
    [
        ({"on": {"isuer": "Name"}}, "no column 'isuer'.*Did you mean 'issuer'"),
        ({"on": {"issuer": "Nam"}}, "joined table has no column 'Nam'"),
        ({"on": {"Name": "issuer"}}, 'comes first: on = { "issuer" = "Name" }'),
        ({"on": {"id": "Name"}}, "no row has a match.*'a', 'b', 'c'.*'X', 'Y', 'Z'"),
        ({"on": None}, "join needs its key"),
        ({"file": None}, "needs the path"),
        ({"shet": 1}, "Did you mean 'sheet'"),
        ({"unmatched": "skip"}, "must be one of"),
        ({"file": {"Name": ["X"], "pd": [0.1]}, "unmatched": "refuse"}, "2 rows: 'Y' in row 2, 'Z' in row 4"),
    ],
)
def test_a_faulty_join_is_named(join, message):
    with pytest.raises(jc.InputError, match=message):
        book(**join)


def test_a_loan_with_no_match_is_used_if_it_can_be_and_else_left_out_aloud():
    loans = book(LOANS | {"rating": [""] * 4}, {"Name": ["X"], "pd": [0.1]})
    assert loans.ids.to_pylist() == ["a", "c"]
    warning = codes(loans)["unmatched_rows_left_out"]
    assert warning.headline
    assert "2 rows with an exposure of 4,020.00" in warning
    assert "'Y' in row 2, 'Z' in row 4" in warning

    loans = book(LOANS | {"pd": [0.1] * 4}, {"Name": ["X", "Y"], "lgd": [0.3, 0.4]})
    np.testing.assert_array_equal(loans.lgd, [0.3, 0.4, 0.3, np.nan])
    assert "'Z' in row 4" in codes(loans)["unmatched_rows"]
    assert loans.reconciliation.unmatched[0][1:] == ((0, 0), (1, 4000))


def test_the_reconciliation_accounts_for_every_row_and_all_exposure():
    loans = {
        "issuer": ["X", "gone", "Y", "W", "Z", "X", "X"],
        "status": ["live", "closed", "live", "live", "live", "closed", "live"],
        "exposure": ["1", "20", "300", "4000", "50000", "repaid", "-6"],
    }
    issuers = ISSUERS | {"pd": [0.01, 0.02, 1]}
    found = book(loans, issuers, ["country = DE", "status = live", "exposure > 0"]).reconciliation
    assert found.summary().to_dict("index") == {
        "Read": {"rows": 7, "exposure": 54315},
        "Left out by status = live": {"rows": 2, "exposure": 20},
        "Left out by exposure > 0": {"rows": 1, "exposure": -6},
        "Left out by country = DE": {"rows": 1, "exposure": 300},
        "Left out, unmatched on issuer": {"rows": 1, "exposure": 4000},
        "Used": {"rows": 2, "exposure": 50001},
        "Of those, in default": {"rows": 1, "exposure": 50000},
    }


def test_a_joined_file_is_read_in_its_own_way_and_named_in_errors(tmp_path):
    loans, issuers = tmp_path / "loans.csv", tmp_path / "issuers.csv"
    loans.write_text("issuer,exposure\nY,1.5\nX,2.5\n")
    issuers.write_text("Issuers\n\nName;Risk (%);lgd\nX;1,500;0,5\nY;2,250;0,25\n")
    found = book(loans, issuers, columns={"pd": "Risk (%)"})
    assert (found.pd.tolist(), found.lgd.tolist()) == ([0.0225, 0.015], [0.25, 0.5])
    issuers.write_text("Name,pd\nX,0.1\nY,high\n")
    with pytest.raises(
        jc.InputError, match=r"row 1 \(line 2\), column 'pd', from .*issuers.csv, row 2 \(line 3"
    ):
        book(loans, issuers)


def test_a_column_in_both_tables_is_refused_only_if_it_is_used():
    assert len(book(LOANS | {"country": ["US"] * 4}).ids) == 4
    loans = LOANS | {"pd": [0.5] * 4}
    with pytest.raises(jc.InputError, match="'pd' of The loan book, 'pd' of The joined table"):
        book(loans)
    assert book(loans, drop=["pd"]).pd[0] == 0.01
    assert (
        read_book(jc.Source(loans, join={"file": ISSUERS, "on": {"issuer": "Name"}, "drop": "pd"}), None).pd[
            0
        ]
        == 0.5
    )


def test_a_join_may_use_the_columns_of_an_earlier_one():
    joins = [
        {"file": ISSUERS, "on": {"issuer": "Name"}},
        {"file": {"country": ["FR", "DE"], "lgd": [0.6, 0.4]}, "on": "country"},
    ]
    assert read_book(jc.Source(LOANS, join=joins, where="lgd < 0.5"), None).ids.to_pylist() == ["a", "c", "d"]


@pytest.mark.parametrize("few", [0, 10**6])
@pytest.mark.parametrize("prefix", [None, "", "x" * 70])
def test_obligors_are_numbered_as_pandas_does_across_pieces_and_shared_hashes(prefix, few, monkeypatch):
    monkeypatch.setattr(identifiers, "_PIECE", 16)
    monkeypatch.setattr(identifiers, "_FEW", few)
    numbers = np.random.default_rng(0).geometric(0.05, 300)
    names = numbers if prefix is None else np.array([f"{prefix}{n}" if n % 7 else "NA" for n in numbers])
    cells = pa.chunked_array([names[:100], names[100:]])
    distinct = [f"row {at}" if name == "NA" else str(name) for at, name in enumerate(names.tolist())]
    np.testing.assert_array_equal(identifiers.number_owners(cells), pd.factorize(np.array(distinct))[0])
    assert identifiers.count_repeats(cells)[1] == 300 - len(set(names))
