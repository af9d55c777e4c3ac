import json
import re
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import jaxcredit as jc
from jaxcredit.report import sheet_rows, workbook
from jaxcredit.report.cells import Number, parts_of
from jaxcredit.report.numbers import Grid, Money, formatted, interval, percentage, with_error
from jaxcredit.report.page_tables import PageTable
from jaxcredit.report.workbook import DataSheet, write_workbook

TEXTS = [
    "=1+1",
    "{=SUM(A1)}",
    "@A1",
    "https://example.com",
    "007",
    "1e5",
    "12%",
    "TRUE",
    "#N/A",
    "<r><t>x</t></r>",
    'a & <b> "c"',
    " padded ",
    "two\nlines",
    "_x0041_",
    "製造業 😀",
]


def written(tmp_path, tables=(), data=()):
    result = SimpleNamespace(status="converged", warnings=())
    write_workbook(tmp_path / "t.xlsx", result, "=Title", tables, data)
    return tmp_path / "t.xlsx"


def rows(path, sheet):
    return CalamineWorkbook.from_path(path).get_sheet_by_name(sheet).to_python()


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (
            Money.fitting(5e7)(12345678.9, 1234.5),
            {"value": (12345678.9, "#,##0"), "error": (1234.5, "#,##0")},
        ),
        (percentage(0.0123456), {"value": (0.0123456, "0.00%")}),
        (with_error(-1.23456, np.nan), {"value": (-1.23456, "#,##0.000")}),
        (
            interval(0.12345, 0.10111, 0.14999),
            {"value": (0.12345, "0.0%"), "lower": (0.10111, "0.0%"), "upper": (0.14999, "0.0%")},
        ),
        ("2.5k" + formatted(" ({:+.0%})", 0.051), {"value": (2500, "#,##0"), "change": (0.05, "+0%;-0%;0%")}),
        (formatted("{:.1f}%", 12.34), {"value": (0.123, "0.0%")}),
        ("1,200 to 1,500 *", {"lower": (1200, "#,##0"), "upper": (1500, "#,##0"), "remark": "*"}),
        ("± 3.2e-07", {"error": (3.2e-7, "0.00E+00")}),
        (formatted("<0.01", 0.002), {"value": (0.002, "#,##0.00")}),
        ("–", {}),
        *((text, {"value": text}) for text in ("2026", "2026 to 2028", "2009Q1", "007", "<0.01", "1 year")),
    ],
)
def test_a_cell_s_numbers(cell, expected):
    assert parts_of(cell) == {
        role: Number(*each) if type(each) is tuple else each for role, each in expected.items()
    }


def test_users_text_stays_text(tmp_path):
    grid = Grid(["=Head", "n"], [[text, "1"] for text in TEXTS])
    table = pd.DataFrame(
        {"=id": TEXTS, "group": pd.Categorical(TEXTS), "long": 10**16 + np.arange(len(TEXTS))}
    )
    path = written(tmp_path, [PageTable("Grid", "=h", "=a", grid)], [DataSheet("Data", table, "t")])
    assert rows(path, "Grid") == [["=Head", "n"], *([text, 1] for text in TEXTS)]
    assert rows(path, "Data")[1:] == [[text, text, str(10**16 + at)] for at, text in enumerate(TEXTS)]
    for sheet in openpyxl.load_workbook(path):
        for cell in (cell for row in sheet.iter_rows() for cell in row if cell.value not in (None, 1)):
            assert (cell.data_type, cell.hyperlink, cell.quotePrefix) == ("s", None, True)


def test_sheets_get_safe_and_distinct_names(tmp_path):
    titles = ["a/b\\c[d]:*?", "'quoted'", "History", "contents", "x" * 40, "X" * 41, "", "😀" * 31, "\0"]
    path = written(tmp_path, [PageTable(title, title, "", Grid(["a"], [["b"]])) for title in titles])
    names = openpyxl.load_workbook(path).sheetnames
    assert names[:5] == ["Contents", "a b c d", "quoted", "History 2", "contents 2"]
    assert len({name.casefold() for name in names}) == len(titles) + 1
    assert all(0 < len(name.encode("utf-16-le")) <= 62 for name in names)


def test_a_long_sheet_holds_every_value_as_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet_rows, "_CELLS_AT_ONCE", 50)
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": random.normal(size=40) * 10.0 ** random.integers(-30, 30, 40),
            "gaps": [1.5, np.nan, np.inf, 0] * 10,
            "n": np.arange(40),
            "flag": [True, False] * 20,
            "rating": pd.Categorical(["A", None] * 20),
            "note": ["a\x01b", None, "c" * 40_000, "d"] * 10,
            "day": pd.date_range("2020-01-01", periods=40),
        }
    )
    path = written(tmp_path, data=[DataSheet("Data", table, "t"), DataSheet("Empty", table[:0], "t")])
    for engine in ("openpyxl", "calamine"):
        found = pd.read_excel(path, "Data", engine=engine)
        assert found["x"].tolist() == pytest.approx(table["x"].tolist(), rel=1e-15, abs=0)
        assert found["gaps"].fillna(-1).tolist() == [1.5, -1, -1, 0] * 10
        assert all((found[name] == table[name]).all() for name in ("n", "flag", "day"))
        assert found["rating"].fillna("").tolist() == ["A", ""] * 20
        assert found["note"][0] == "a?b" and 0 < len(found["note"][2]) <= 32_767
    assert openpyxl.load_workbook(path, read_only=True)["Data"].calculate_dimension() == "A1:G41"
    assert rows(path, "Empty") == [list(table)]


@pytest.mark.parametrize("size", [30, 31])
def test_past_the_limit_it_holds_the_largest_and_says_so(size, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 30)
    monkeypatch.setattr(workbook, "ROWS_OF_AN_EXCERPT", 5)
    table = pd.DataFrame({"id": range(size), "es": np.arange(size) * 7 % 11 - 2.0})
    path = written(tmp_path, data=[DataSheet("Loans", table, "c.parquet", "es")])
    name, _, about = rows(path, "Contents")[-1]
    expected = table if size == 30 else table.nlargest(5, "es")
    assert rows(path, name)[1:] == expected.to_numpy().tolist()
    assert ("largest" in name) == ("5 largest contributors" in about) == (size > 30)


def test_a_job_s_workbook_has_the_report_s_tables_and_the_json_s_numbers(bank, tmp_path):
    variants = "".join(f"[variants.v{at}]\nlgd.value = 0.{at}\n" for at in range(1, 5))
    path = bank(variants + '[report]\ntitle = "=Bank"\ncurrency = "EUR"\n', lgd="value = 0.45")
    result = jc.run(path, out=tmp_path / "out")
    sheets = pd.read_excel(tmp_path / "out/results.xlsx", None, engine="openpyxl")
    page = (tmp_path / "out/report.html").read_text("utf-8")
    listed = sheets["Contents"].iloc[:, 0].tolist()
    assert listed[listed.index("Sheet") + 1 :] == list(sheets)[1:]
    assert sheets["Contents"].columns[0] == "=Bank" and "Amounts are in EUR." in listed
    # The variants' table is in two pieces there.
    assert len(sheets.keys() - {"Contents", "Loans", "Warnings"}) == page.count("<table") - 1
    measures, summary = sheets["The loss distribution"], result.loss.summary()
    assert measures["Amount"].tolist() == pytest.approx(summary["value"].tolist(), rel=1e-14)
    assert measures["Standard error"].tolist() == pytest.approx(summary["se"].tolist(), rel=1e-14)
    assert sheets["Variants"]["V4"][0] == pytest.approx(result.variants["v4"].loss.expected, rel=1e-14)
    assert sheets["Loans"]["es"].tolist() == pytest.approx(
        result.loss.contributions["es"].tolist(), rel=1e-14
    )
    assert "results.xlsx" in json.loads((tmp_path / "out/manifest.json").read_text())["outputs"]
    with zipfile.ZipFile(tmp_path / "out/results.xlsx") as book:
        assert not any(re.search(rb"<f[ >]|<hyperlink", book.read(name)) for name in book.namelist())
