"""Conditions on rows: how they are parsed, and that they select what pandas does."""

import datetime
import operator

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit.tables.book import read_book
from jaxcredit.tables.reading.conditions import parse_conditions
from jaxcredit.tables.reading.reader import open_table
from jaxcredit.tables.reading.selection import select_rows
from jaxcredit.tables.series import series_names
from tests.tables import parsers

SIGNS = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def selected(cells, *conditions, **options):
    table = open_table(jc.Source({"n": range(len(cells)), "x": cells}, **options), "table", None)
    return np.flatnonzero(select_rows(table, "short", conditions)).tolist()


@pytest.mark.parametrize(
    ("text", "column", "sign", "values"),
    [
        ("status=live", "status", "=", ["live"]),
        ("  Balance (EUR)  >=  -1.5 ", "Balance (EUR)", ">=", ["-1.5"]),
        ("recovery != ''", "recovery", "!=", [""]),
        ("MIS_Status == P I F", "MIS_Status", "=", ["P I F"]),
        ("Type (Bond or CDS) <> CDS", "Type (Bond or CDS)", "!=", ["CDS"]),
        ("Months in default > 0", "Months in default", ">", ["0"]),
        ("Months in default IN (1,2,)", "Months in default", "=", ["1", "2"]),
        ("status in live, paid in full", "status", "=", ["live", "paid in full"]),
        ("""name not in ["A, Inc", 'O''Neil', Mc'Coy]""", "name", "!=", ["A, Inc", "O'Neil", "Mc'Coy"]),
        ("'<30' ≥ 5", "<30", ">=", ["5"]),
        ("bucket in ('<30', “>90”)", "bucket", "=", ["<30", ">90"]),
        ("sector = Oil and gas", "sector", "=", ["Oil and gas"]),
        ("x = __import__('os').getcwd()", "x", "=", ["__import__('os').getcwd()"]),
    ],
)
def test_a_condition_is_a_column_a_sign_and_values(text, column, sign, values):
    (found,) = parse_conditions("where", text)
    assert (found.column, found.sign, [value.text for value in found.values]) == (column, sign, values)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("status", "has no sign"),
        ("", "has no sign"),
        ("= live", "must start with a column"),
        ("status =", "lacks a value"),
        ("a => 1", "has the sign '=>'"),
        ("a > 0 and b = 1", "more than one comparison"),
        ("a != x or b in (1)", "more than one comparison"),
        ("a in (1) and b in (2)", "more than one comparison"),
        ("0 < a < 5", "more than one comparison"),
        ("a = 'x' y", "more than one comparison"),
        ("a = 'x", "never closes"),
        ("a in (1, 2", "must end with the bracket"),
        ("a in ()", "lacks a value"),
        ("a > ''", "orders by an empty value"),
        ({"a": 1}, "must be a list of conditions"),
        ([1], "must be a list of conditions"),
    ],
)
def test_a_malformed_condition_is_refused_before_any_file_is_read(given, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Source("absent.csv", where=given)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.text(min_size=1).filter(str.strip), st.lists(st.text(), min_size=1, max_size=3))
def test_any_name_and_values_can_be_quoted(name, values):
    def quoted(text):
        return "'" + text.replace("'", "''") + "'"

    (found,) = parse_conditions("where", f"{quoted(name)} in ({', '.join(map(quoted, values))})")
    assert (found.column, [value.text for value in found.values]) == (name, values)


def test_any_text_gives_rows_or_a_message(tmp_path):
    random = np.random.default_rng(0)
    outcomes = []
    for _ in range(300):
        pieces = [random.choice(each) for each in parsers.CONDITION_PIECES]
        pieces.insert(random.integers(4), random.choice(["", "", "", *"'\"(),=<\0é%-"]))
        (tmp_path / "input").write_text(" ".join(pieces))
        outcomes.append(parsers.conditions(tmp_path / "input"))
    assert 30 < sum(outcomes) < 270


@pytest.mark.parametrize("form", ["frame", "csv", "european", "parquet", "folder"])
def test_conditions_keep_the_rows_that_pandas_does(form, tmp_path):
    random, size = np.random.default_rng(1), 120
    frame = pd.DataFrame(
        {
            "row": np.arange(size),
            "count": random.integers(-3, 4, size),
            "amount": random.choice([-2.5, 0, 0.25, 1200.5, np.nan], size),
            "status": random.choice(["Live", "LIVE", " live", "Closed", "Écrit", None], size),
            "day": pd.Timestamp("2020-01-10") + pd.to_timedelta(random.choice([0, 5, 40, 400], size), "D"),
        }
    )
    source = frame if form == "frame" else tmp_path / "table"
    if form == "csv":
        frame.to_csv(source, index=False)
    elif form == "european":
        frame.to_csv(source, index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
    elif form != "frame":
        frame.to_parquet(source, partition_cols=["count"] if form == "folder" else None)
    status = frame["status"].str.strip().str.lower().fillna("")

    def draw():
        column, sign = random.choice(frame.columns[1:]), random.choice(list(SIGNS))
        if column == "status":
            labels = list(random.choice(["live", "closed", "écrit", ""], 2))
            listed, meets = ", ".join(repr(str(label).upper()) for label in labels), status.isin(labels)
            return (f"status in ({listed})", meets) if "<" in sign else (f"status not in ({listed})", ~meets)
        value = random.choice(frame[column].dropna())
        written = str(value)[:10]
        return f"{column} {sign} {written}", SIGNS[sign](frame[column], value)

    for _ in range(20):
        conditions, meets = zip(*(draw() for _ in range(random.integers(1, 4))), strict=True)
        expected = frame["row"][np.logical_and.reduce(meets)].tolist()
        if expected:
            assert sorted(jc.read_table(source, where=conditions)["row"]) == expected, conditions
        else:
            with pytest.raises(jc.InputError, match=r"keeps no"):
                jc.read_table(source, where=conditions)


DAYS = ["2019-12-31", "2020-01-01", "2020-03-31", "2020-04-01", "", "9999-12-31"]


@pytest.mark.parametrize(
    ("cells", "condition", "rows"),
    [
        (["0.5", "NA", "", "n/a", "unknown", "0"], "x != ''", [0, 5]),
        (["1", "1.0", "NR", "2", "01"], "x in (1, nr)", [0, 1, 2, 4]),
        (["7", "007", "7.0"], "x = 007", [1]),
        (["47.1", "47.10"], "x = '47.10'", [1]),
        ([2**62, 2**62 + 1], f"x = {2**62 + 1}", [1]),
        (pd.array([2**62, 2**62 + 1, None]), f"x = {2**62 + 1}", [1]),
        ([str(2**62), str(2**62 + 1)], f"x = {2**62 + 1}", [1]),
        (np.float32([0.1, 0.2]), "x <= 0.1", [0]),
        (["$1,200.50", "(50)", "$900"], "x > 1_000", [0]),
        (["4.5%", "7%"], "x > 5%", [1]),
        ([0.045, 0.07], "x > 5%", [1]),
        ([True, False, None], "x = yes", [0]),
        (["TRUE", "FALSE"], "x = true", [0]),
        (["yes", "no", "Y"], "x = Yes", [0, 2]),
        (["True", "False", ""], "x != 0", [0, 2]),
        ([1, 0, 1], "x != true", [1]),
        (["N", "S", "no"], "x = no", [2]),
        ([0.5, None], "x != null", [0]),
        (["0.5", "NaN", ""], "x != NA", [0]),
        (["a", ""], "x != None", [0]),
        (["a", "", "None"], "x != None", [0, 1]),
        (["DE", ""], "x != NA", [0, 1]),
        (["Oil", "Oil and gas", "gas"], "x != oil and gas", [0, 2]),
        (["a", "b"], "x != 'a, b'", [0, 1]),
        (DAYS, "x = 2020-01-01 00:00:00", [1]),
        (pd.Categorical(["a", None, "B", "b"]), "x != b", [0, 1]),
        (pd.to_timedelta([10, 100], "D"), "x > 90", [1]),
        (DAYS, "x = 2020Q1", [1, 2]),
        (DAYS, "x <= 2020Q1", [0, 1, 2]),
        (DAYS, "x > 2019", [1, 2, 3, 5]),
        (DAYS, "x != 9999-12-31", [0, 1, 2, 3, 4]),
        (["2019Q4", "Q1 2020", "2020Q2"], "x >= 2020-01-01", [1, 2]),
        ([20191231, 20200101], "x >= 2020-01-01", [1]),
        ([20191231, 20200101], "x >= 2020", [1]),
        ([43000, 44000], "x >= 2020-01-01", [1]),
        ([43000, 44000], "x >= 2020e0", [0, 1]),
        (["1,900.00", "2,000.00", "3,500.50"], "x > 1950", [1, 2]),
        ([2019, 2020], "x >= 2020", [1]),
        ([datetime.date(2019, 1, 1), datetime.date(2020, 5, 1), None], "x = May 2020", [1]),
    ],
)
def test_cells_are_compared_as_what_they_mean(cells, condition, rows):
    assert selected(cells, condition) == rows


def test_a_condition_heeds_the_options_for_reading():
    assert selected([4.5, 7], "x > 5%", units={"x": "percent"}) == [1]
    assert jc.read_table({"Coupon (%)": [4.5, 7], "n": [1, 2]}, where="coupon > 5%")["n"].tolist() == [2]
    assert selected([17000, 18000], "x > 2008-01-01", date_origin="sas") == [1]
    assert selected([5, -999], "x != ''", missing=["-999"]) == [0]
    days = {"End date": [17000, 18000], "n": [1, 2]}
    assert jc.read_table(days, where="end_date >= 2008", date_origin="sas")["n"].tolist() == [2]


@pytest.mark.parametrize(
    ("cells", "condition", "message"),
    [
        (["A", "B"], "x < B", "Text has no order"),
        (
            ["1", "2", "many"],
            "x > 1",
            r"row 3, column 'x': 'many' is not a number.*compared by short 'x > 1'",
        ),
        (["4.5%", "7%"], "x < 5", "Write 5%"),
        ([4.5, 7], "x < 5%", "may not be fractions"),
        (["a", "b"], "x != a or b", r"write not in \(a, b\)"),
        (["a", "b"], "x != (A, C)", "is one value, which no row has"),
        (["a", "b"], "x not in (a; b)", "is one value"),
        (["a", "b"], "x != ['a']", "is one value"),
        ([1, 2], "x != 1, 2", "is one value"),
        ([1, 2], "x > 1.5m", "Write the number in full"),
        (DAYS, "x > 1", "orders dates by '1'"),
        (DAYS, "x > 2020-01-01 12:00", "compared by the day"),
        ([1, 2], "x > 1,000", "may be thousands"),
        (DAYS, "x > 01/02/2020", "day or the month first"),
        ([43000, 44000], "x >= 2020", "may be a year or a number"),
        ([1], "xx > 1", "no column 'xx', which short 'xx > 1' names. Did you mean 'x'"),
    ],
)
def test_a_comparison_that_is_in_doubt_is_refused(cells, condition, message):
    with pytest.raises(jc.InputError, match=message):
        selected(cells, condition)


def test_a_cell_need_not_be_readable_if_another_condition_leaves_its_row_out():
    table = {"status": ["live", "closed", "live"], "balance": ["5", "repaid", "0"]}
    for conditions in (["balance > 0", "status = live"], ["status = live", "balance > 0"]):
        assert jc.read_table(table, where=conditions)["balance"].tolist() == ["5"]


def test_a_condition_that_keeps_nothing_shows_what_the_column_has():
    table = {"status": ["live", "closed"], "balance": [0, 5]}
    with pytest.raises(jc.InputError, match=r"'status = lvie' keeps no row. .* has 'live', 'closed'"):
        jc.read_table(table, where="status = lvie")
    with pytest.raises(
        jc.InputError, match="'balance > 0' keeps none of the rows that the conditions before"
    ):
        jc.read_table(table, where=["status = live", "balance > 0"])


def test_notes_count_the_rows_and_tell_of_a_value_that_no_row_has(caplog):
    jc.read_table({"status": ["live", "closed", "sold"]}, where=["status != sold", "status != closd"])
    assert "'status != sold' leaves out 1 row, and keeps 2." in caplog.text
    assert "No row has 'closd' for where 'status != closd'. Did you mean 'closed'?" in caplog.text


def test_a_note_counts_the_rows_that_an_order_leaves_out_for_an_empty_cell(caplog):
    jc.read_table({"balance": ["5", "", "0", "NA"], "n": range(4)}, where="balance > 0")
    assert "leaves out 3 rows (2 for an empty cell), and keeps 1." in caplog.text


def test_a_column_that_chooses_the_rows_is_no_series():
    table = {"period": [2020, 2021] * 2, "scenario": [1, 1, 2, 2], "growth": [1, 2, 3, 4]}
    assert series_names(open_table(jc.Source(table, where=["scenario = 2", "growth > 0"]), "", None)) == [
        "growth"
    ]


def test_a_column_goes_by_its_heading_or_our_name_even_if_dropped():
    table = {"EAD": [1, 2, 3], "pd": [0.1] * 3, "lgd": [9, 9, 0]}
    source = jc.Source(table, where=["exposure > 1", "ead < 9", "lgd = 9"])
    assert read_book(source, None, columns={"exposure": "EAD"}, drop=["lgd"]).exposure.tolist() == [2]


def test_an_error_after_a_condition_names_the_row_and_line_of_the_file(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text('status,note,exposure,pd\nclosed,"two\nlines",-1,0.1\nlive,a,5,0.1\nlive,b,-7,0.1\n')
    with pytest.raises(jc.InputError, match=r"row 3 \(line 5\), column 'exposure': '-7' is negative"):
        read_book(jc.Source(path, where="status = live"), None)


def test_rows_that_are_left_out_still_show_how_dates_are_written(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text("status;opened;amount\nclosed;25/03/2020;0,5\nlive;11/02/2020;1.250\n")
    assert jc.read_table(path, where="status = live").iloc[0].tolist() == ["live", "2020-02-11", 1250]


def test_results_by_loan_keep_the_index_and_the_row_numbers_of_the_file():
    frame = pd.DataFrame({"exposure": [1, 2, 3], "pd": 0.1}, index=[30, 20, 10])
    book = read_book(jc.Source(frame, where="exposure != 2"), None)
    assert (book.index.tolist(), book.ids.to_pylist()) == ([30, 10], [1, 3])


def test_a_column_of_lists_is_refused_only_if_it_is_compared():
    table = pa.table({"x": [[1], [2]], "n": [1, 2]})
    assert len(jc.read_table(table, where="n > 1")) == 1
    with pytest.raises(jc.InputError, match="holds list"):
        jc.read_table(table, where="x = 1")
