import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxcredit import InputError, read_table
from jaxcredit.tables.reading.reader import open_table

FRAME = pd.DataFrame({"Loan ID": ["007", "8"], " At-Risk ": [1.5, 20], "rating": ["NA", "B"]})


def opened(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_table(tmp_path / "t.csv", "table", ["at_risk", "rating"], **options)


def sources(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    FRAME.to_csv(tmp_path / "windows.txt", index=False, encoding="utf-8-sig", lineterminator="\r\n")
    FRAME.astype({"rating": "category"}).to_parquet(tmp_path / "t.data")
    files = [tmp_path / "t.csv", str(tmp_path / "windows.txt"), tmp_path / "t.data"]
    polars = pl.from_pandas(FRAME).with_columns(pl.col("rating").cast(pl.Categorical))
    mixed = FRAME.assign(**{" At-Risk ": ["1.5", 20]})
    return [*files, FRAME, FRAME.set_index("Loan ID"), polars, pa.table(FRAME), FRAME.to_dict("list"), mixed]


def test_every_kind_of_source_reads_alike(tmp_path):
    for source in sources(tmp_path):
        table = open_table(source, "table", ["id"], {"id": "loan_id"})
        assert_array_equal(table.numbers("at_risk"), [1.5, 20])
        for column, cells in (("id", ["007", "8"]), ("rating", ["NA", "B"])):
            codes, names = table.labels(column)
            assert [names[code] for code in codes] == cells


def test_read_table_types_columns_without_losing_anything(tmp_path):
    (tmp_path / "t.csv").write_text("id,long,n,x,old,junk\n007,12345678901234567,1,0.5,A,z\n8,1,2,,,z\n")
    frame = read_table(tmp_path / "t.csv", columns={"rating": "OLD"}, drop=["junk"])
    expected = {
        "id": ["007", "8"],
        "long": ["12345678901234567", "1"],
        "n": [1, 2],
        "x": [0.5, np.nan],
        "rating": ["A", None],
    }
    pd.testing.assert_frame_equal(frame, pa.table(expected).to_pandas())


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_numbers_written_as_text_come_back_exactly(values):
    assert_array_equal(
        open_table({"x": [f" {value!r} " for value in values]}, "table", []).numbers("x"), values
    )


def test_a_mapped_column_wins_and_a_dropped_one_is_gone(tmp_path):
    table = opened(tmp_path, "at_risk,n,rating\n1,2,A\n", columns={"At Risk": "n"}, drop=["rating"])
    assert table.numbers("at_risk") == [2] and not table.has("rating")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "t.csv is empty"),
        ("at_risk,rating\n", "t.csv is empty"),
        ("at_risk,rating\n,\n\n", "t.csv is empty"),
        ("n,rating\n1,A\n", "t.csv has no column 'at_risk'.*'n', 'rating'.*--column at_risk=YOURS"),
        (
            "at_risk,rating\n1,A\n\n12x,B\n1 2,B\n",
            r"t.csv, row 3 \(line 4\), column 'at_risk': '12x' is not a number \(1 more",
        ),
        ("at_risk,rating\n1,A\nN/A,B\n", "row 2.*is missing"),
        ("at_risk,rating\ninf,A\n", "not finite"),
        ("at_risk,rating\n1,A\n1,234,B\n", r"line 3\): 3 cells where the header has 2"),
        ("at_risk,AT RISK\n1,2\n", "all stand for 'at_risk'"),
        (b"PK\x03\x04", "workbook"),
        (b"PAR1 cut short", "cannot be read"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, content).numbers("at_risk")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"at_risk": "obligor"}}, "no column 'obligor'.*Did you mean 'obligors'"),
        ({"columns": {"obligors": "at_risk"}}, "Ours comes first"),
        ({"drop": ["x"]}, "no column 'x'"),
    ],
)
def test_a_bad_column_option(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, "obligors\n1\n", **options)


def test_what_is_not_a_table(tmp_path):
    for source, message in [
        (tmp_path / "no.csv", "no such file"),
        (tmp_path, "folder with no Parquet"),
        ([1], "from a list"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(source)
    with pytest.raises(InputError, match="'true' is not a number"):
        open_table({"x": [True]}, "table", []).numbers("x")


def test_a_large_file_is_read_in_pieces_and_a_late_label_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcredit.tables.reading.formats._PIECE", 1000)
    rows = [f"{row},{'AB'[row % 2] if row < 69_999 else 'C'}" for row in range(70_000)]
    (tmp_path / "book.csv").write_text("\n".join(["exposure,rating", *rows]))
    table = open_table(tmp_path / "book.csv", "book", ["exposure", "rating"])
    codes, names = table.labels("rating")
    assert table.numbers("exposure").tolist() == list(range(70_000))
    assert names == ("A", "B", "C") and codes[-3:].tolist() == [1, 0, 2]
