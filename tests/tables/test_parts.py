"""Folders of Parquet parts, and large files, of which only the columns and rows that are needed are read."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxcredit as jc
from jaxcredit.tables.book import read_book
from jaxcredit.tables.reading import parts

BOOK = pd.DataFrame(
    {
        "id": [f"L{at}" for at in range(12)],
        "rating": ["A", "B", None] * 4,
        "exposure": np.arange(1.0, 13),
        "pd": 0.01,
        "remark": "unused",
        "year": np.repeat([9, 10], 6),
        "branch": np.tile(np.repeat(["007", "a/b c"], 3), 2),
    }
)


@pytest.fixture
def folder(tmp_path):
    BOOK.to_parquet(tmp_path / "book", partition_cols=["year", "branch"])
    (tmp_path / "book" / "_SUCCESS").touch()
    return tmp_path / "book"


@pytest.fixture
def reads(monkeypatch):
    """The column and the number of rows of each row group that is read."""
    found, read = [], pq.ParquetFile.read_row_group

    def spy(file, at, columns, **options):
        found.append((*columns, file.metadata.row_group(at).num_rows))
        return read(file, at, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "read_row_group", spy)
    return found


def test_a_folder_is_one_table_with_its_partitions_as_columns(folder):
    pd.testing.assert_frame_equal(jc.read_table(folder), BOOK, check_dtype=False)


def test_only_the_columns_and_parts_that_are_needed_are_read(folder, reads):
    book = read_book(jc.Source(folder, where=["year = 10", "branch = 007"]), None)
    assert book.ids.to_pylist() == ["L6", "L7", "L8"]
    assert book.reconciliation.read == (12, 78)
    assert sorted(reads) == [*[("exposure", 3)] * 4, ("id", 3), ("pd", 3), ("rating", 3)]


def test_an_error_names_the_part_and_its_row(tmp_path):
    BOOK.assign(exposure=np.where(BOOK.index == 8, -1, 1)).to_parquet(
        tmp_path, partition_cols=["year"], basename_template="part-{i}.parquet"
    )
    with pytest.raises(jc.InputError, match=r"row 3 of year=10/part-0.parquet, column 'exposure'"):
        read_book(jc.Source(tmp_path, where="id != L7"), None)


def test_parts_may_differ_in_their_types_and_columns(tmp_path, caplog):
    pq.write_table(pa.table({"exposure": [1], "pd": [None], "id": [5]}), tmp_path / "part-2.parquet")
    pq.write_table(
        pa.table({"id": ["x"], "pd": [0.5], "exposure": [2.5], "lgd": [0.1]}), tmp_path / "part-10"
    )
    pq.write_table(pa.table({"id": pa.array([], pa.string())}), tmp_path / "part-3.parquet")
    (tmp_path / "README.txt").write_text("About")
    expected = pd.DataFrame({"exposure": [1, 2.5], "pd": [None, 0.5], "id": ["5", "x"], "lgd": [None, 0.1]})
    pd.testing.assert_frame_equal(jc.read_table(tmp_path), expected, check_dtype=False)
    assert "no column 'lgd', so it is empty there: part-2.parquet" in caplog.text
    assert "left out: README.txt" in caplog.text


def test_a_folder_that_is_no_sound_data_set_is_refused(folder, tmp_path):
    (tmp_path / "empty").mkdir()
    with pytest.raises(jc.InputError, match="no Parquet in it"):
        jc.read_table(tmp_path / "empty")
    (folder / "late.parquet").write_bytes(b"PAR1 cut short")
    with pytest.raises(jc.InputError, match=r"late.parquet cannot be read as Parquet"):
        jc.read_table(folder)
    (folder / "_delta_log").mkdir()
    with pytest.raises(jc.InputError, match="Delta's format"):
        jc.read_table(folder)


def test_a_large_file_gives_the_same_book_from_fewer_columns(tmp_path, monkeypatch, reads):
    BOOK.to_parquet(path := tmp_path / "book.parquet", row_group_size=5)
    whole = read_book(path, None)
    monkeypatch.setattr(parts, "LARGE", 0)
    lean = read_book(path, None)
    assert {column for column, _ in reads} == {"id", "rating", "exposure", "pd"}
    assert lean.ids.equals(whole.ids)
    np.testing.assert_equal(lean.categories, whole.categories)
    np.testing.assert_equal(lean.exposure, whole.exposure)


@pytest.mark.parametrize("label", ["id", "rating", "remark"])
def test_a_large_file_still_loses_its_total(label, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "LARGE", 0)
    pd.concat([BOOK, pd.DataFrame({label: ["Total"], "exposure": 78.0})]).to_parquet(tmp_path / "book")
    assert read_book(tmp_path / "book", None).exposure.sum() == 78
