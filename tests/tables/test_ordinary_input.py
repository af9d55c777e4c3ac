"""Input that is ordinary, though a strict reader would refuse it."""

import dataclasses
import uuid
from collections import namedtuple
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from jaxcredit import InputError, Source, read_table
from jaxcredit.tables.book import read_book
from jaxcredit.tables.history import read_history
from jaxcredit.tables.lgds import read_lgds
from jaxcredit.tables.macro import read_macro, read_scenario
from jaxcredit.tables.reading.limits import MAX_LINE_BYTES
from jaxcredit.tables.reading.spellings import standard

POOL = {"year": [2001, 2002, 2003, 2004], "defaults": [12, 40, 9, 2], "at_risk": [217, 230, 205, 222]}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "t"

    return write


def test_padded_quarters_and_halves():
    assert {standard(each) for each in ("2015Q01", "2015-q01", "Q01 2015", "01Q2015", "2015T01")} == {
        "2015Q1"
    }
    assert {standard(each) for each in ("2015H02", "2015-S02", "H02/2015")} == {"2015H2"}
    assert standard("2015Q05") == "2015q05"


@pytest.mark.parametrize("units", ["-,-,-,-", "–,–,–,–", "year,-,count,count", ",-,-,", "—,—,number,—"])
def test_dashes_for_units_under_a_history_s_header(units, file):
    text = f"year,rating,at_risk,defaults\n{units}\n2001,A,100,1\n2002,A,100,2\n"
    assert read_history(file(text))[0].defaults.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    "text", ["lgd\n-\n.2\n.4\n", "id,lgd\n-,-\na,.2\nb,.4\n", "id,lgd\n-,%\na,20\nb,40\n"]
)
def test_dashes_for_units_under_an_lgd_table_s_header(text, file):
    assert_allclose(read_lgds(file(text)).values, [0.2, 0.4])
    with pytest.raises(InputError, match="is missing"):
        read_lgds(file("id,lgd\nz,-\na,.2\nb,.4\n"))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("before", [0, 3, 1000])
def test_a_line_has_one_limit_wherever_it_is(before, end, file):
    def table(size):
        return file(end.join(["id,n", *["a,1"] * before, "b" * (size - 2) + ",2", "c,3"]))

    assert len(read_table(table(MAX_LINE_BYTES))) == before + 2
    with pytest.raises(InputError, match=f"line {before + 2}, has text over the limit"):
        read_table(table(MAX_LINE_BYTES + 1))


NOTES = [
    '"Figures are provisional.\nSEE THE NOTES, TERMS, AND LIMITS.\nFor internal use.",,',
    '"As of December 31, 2024, unaudited.\nRounded to 1,000, 2,000 and so on."',
    ',"Provisional,\nunaudited, internal, draft",',
]


@pytest.mark.parametrize("gap", ["", " ,,\n"])
@pytest.mark.parametrize("note", NOTES)
def test_a_closed_quote_over_several_lines_is_a_note(note, gap, file, caplog):
    text = f'Name,exposure,pd\nALPHA ONE,"1,200.50",0.01\nBETA TWO,900.00,0.02\n{gap}{note}\n'
    assert read_table(file(text))["exposure"].tolist() == [1200.5, 900]
    assert "is a note and is left out" in caplog.text


def test_a_remark_of_several_lines_stays_in_its_row_and_an_open_quote_is_refused(file):
    remark = "Late,\nthen paid, in part, by cheque\nClosed"
    assert read_table(file(f'id,n,remark\na,1,"{remark}"\nb,2,x\n'))["remark"][0] == remark
    for rest in ('"c,3,4\nd,5,6\n', '"c,3,4\nd,5,6",,\n', 'c,3,"4\nd,5,6\n'):
        with pytest.raises(InputError, match="Close or remove its quote"):
            read_table(file(f"id,n,m\na,1,2\nb,1,2\n{rest}"))


def test_a_history_without_ratings_is_one_pool_for_any_book(caplog):
    history = read_history(POOL)[0]
    assert history.categories == {"rating": ("All",)}
    assert history.defaults.ravel().tolist() == POOL["defaults"]
    assert "one pool" in caplog.text
    unrated = read_book({"exposure": [1, 2]}, history.categories)
    assert (unrated.categories["rating"].names, unrated.warnings) == (("All",), ())
    rated = read_book({"exposure": [1, 2, 3], "rating": ["A", "BB", "D"]}, history.categories)
    assert rated.in_default.tolist() == [False, False, True]
    assert [warning.code for warning in rated.warnings] == ["ratings_pooled"]
    by_industry = read_history(POOL | {"year": [2001, 2001, 2002, 2002], "industry": list("xyxy")})[0]
    assert by_industry.categories == {"rating": ("All",), "industry": ("x", "y")}
    with pytest.raises(InputError, match="no column 'rating', to tell apart its rows for 2001"):
        read_history(POOL | {"year": [2001, 2001, 2002, 2002], "grade": list("ABAB")})


def test_a_macro_table_s_text_is_left_out_but_no_faulty_series(caplog):
    history, clean = read_history(POOL)[0], {"year": POOL["year"], "jobless": [4.0, 7, 6, 5]}
    macro = read_macro(
        {"Scenario Name": ["2024 Actual"] * 4, **clean, "flag": list("  pp")}, history, {}, None
    )
    assert_array_equal(macro.values, read_macro(clean, history, {}, None).values)
    assert "'Scenario Name' holds text, not a series, and is left out" in caplog.text
    for cells in (["1.5m"] * 4, ["a", "b", "c", "4"], ["#REF!"] * 4):
        with pytest.raises(InputError, match="is not a number"):
            read_macro(clean | {"gdp": cells}, history, {}, None)
    with pytest.raises(InputError, match="'high' is not a number"):
        read_scenario({"year": [2005], "jobless": ["high"]}, macro)
    with pytest.raises(InputError, match=r'where = \["case = base"\]'):
        read_scenario({"case": ["base", "severe"], "year": [2005, 2005], "jobless": [5, 9]}, macro)


def test_the_fed_s_files_are_read_as_published(shared):
    history = read_history({"year": range(1990, 2024), "at_risk": 100, "defaults": 1})[0]
    historic, *scenarios = (
        shared / f"data/as_published/fed_2024_{name}.csv"
        for name in ("historic", "baseline", "severely_adverse")
    )
    macro = read_macro(historic, history, {}, None)
    assert macro.names == tuple(pd.read_csv(historic).columns[2:])
    at = macro.names.index("Unemployment rate")
    for path in scenarios:
        first_year = read_scenario(path, macro).values[0, at] * macro.scale[at] + macro.centre[at]
        assert first_year == pytest.approx(pd.read_csv(path)["Unemployment rate"][:4].mean())


def test_parquet_s_types_read_as_their_text_does(tmp_path):
    ids = [uuid.UUID(int=2**127 + 12345), None, uuid.UUID(int=65)]
    stored = pa.array([each and each.bytes for each in ids], pa.binary(16))
    words = ["Bâtiment", None, "Commerce"]
    columns = {
        "bare": stored,
        "id": pa.ExtensionArray.from_storage(pa.uuid(), stored) if hasattr(pa, "uuid") else stored,
        "bytes": pa.array([each and each.encode() for each in words]),
        "latin": pa.array([each and each.encode("cp1252") for each in words]).dictionary_encode(),
        "code": pa.array([b"AB", b"CD", b"EF"], pa.binary(2)),
        "picture": pa.array([bytes(range(256))] * 3),
    }
    pq.write_table(pa.table(columns), tmp_path / "t", row_group_size=2)
    found = pa.table(read_table(tmp_path / "t")).to_pydict()
    assert found["id"] == found["bare"] == [each and str(each) for each in ids]
    assert found["bytes"] == found["latin"] == words
    assert (found["code"], found["picture"][0]) == (["AB", "CD", "EF"], bytes(range(256)))
    assert read_table(pa.concat_tables([pa.table(columns)] * 2).slice(2))["id"][0] == str(ids[2])


@pytest.mark.parametrize("frequency", ["Y", "Q", "M"])
def test_periods_in_parquet(frequency, tmp_path):
    periods = pd.period_range("2001", periods=4, freq=frequency)
    pd.DataFrame(POOL).drop(columns="year").assign(period=periods).to_parquet(tmp_path / "t")
    assert read_history(tmp_path / "t")[0].timeline.labels == list(map(str, periods))


@pytest.mark.parametrize("scale", [2, 10])
def test_decimal_ratings_match_a_history_s(scale, tmp_path):
    def decimals(*texts):
        return pa.array(map(Decimal, texts), pa.decimal128(20, scale))

    book = {"rating": decimals("1", "0", "10", "2.5"), "exposure": decimals("0.07", "0", "10", "1.15")}
    pq.write_table(pa.table(book), tmp_path / "t")
    found = read_book(tmp_path / "t", {"rating": ("0", "1", "2.5", "10")})
    assert found.categories["rating"].codes.tolist() == [1, 0, 3, 2]
    assert found.exposure.tolist() == [0.07, 0, 10, 1.15]
    as_text = read_book({"rating": ["1.00", "10.00"], "exposure": [1, 1]}, {"rating": ("1", "10")})
    assert as_text.categories["rating"].codes.tolist() == [0, 1]


RUSSIAN = ["Строительство,Торговля,Транспорт", "банки,связь,энергетика", "СТРОИТЕЛЬСТВО,ТОРГОВЛЯ", "Москва"]
JAPANESE = ["製造業,建設業,小売業", "サービス,エネルギー", "東京,大阪", "不動産業", "ﾄｳｷｮｳ,ｵｵｻｶ"]
LABELS = {
    **dict.fromkeys(("cp1251", "koi8-r", "cp866"), RUSSIAN),
    "cp932": JAPANESE,
    "euc_jp": JAPANESE[1:2],
    "gb18030": ["制造业,建筑业,零售业", "北京,上海,深圳", "房地产,金融服务"],
    "cp950": ["製造業,營造業,零售業", "台北,高雄", "金融保險業"],
    "cp949": ["제조업,건설업,소매업", "서울,부산,인천", "부동산,금융"],
    "cp874": ["การผลิต,การก่อสร้าง", "กรุงเทพ,เชียงใหม่"],
    "cp1253": ["Κατασκευές,Εμπόριο", "Αθήνα,Πάτρα", "ΤΟΥΡΙΣΜΟΣ,ΕΝΕΡΓΕΙΑ"],
    "cp1255": ["תעשייה,בנייה,מסחר", "ירושלים,חיפה"],
    "cp1256": ["الصناعة,البناء,التجارة", "الرياض,القاهرة"],
    "cp1252": ["Bâtiment,Énergie", "Müller,Größe,Straße", "Construção,Serviços", "créée", "€,£"],
}


def test_the_code_page_of_a_few_labels_is_right_or_asked_for(file):
    asked = []
    for page, texts in LABELS.items():
        for labels in (text.split(",") for text in texts):
            path = file("".join(["industry,n\n", *(f"{label},1\n" for label in labels)]).encode(page))
            try:
                assert read_table(path)["industry"].tolist() == labels, page
            except InputError as error:
                assert repr(labels[0]) in str(error)
                assert read_table(Source(path, encoding=page))["industry"].tolist() == labels
                asked.append(labels[0])
    assert len(asked) <= 4, asked
    assert {"製造業", "Строительство"}.isdisjoint(asked)


def test_hidden_rows_are_read_with_a_note(tmp_path, caplog):
    rows = [["Loans"], ["id", "exposure"], ["a", 1], ["b", 2], ["c", 3]]
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    old.add_sheet("Read me").write(0, 0, "About")
    sheet = old.add_sheet("Data")
    for at, row in enumerate(rows):
        new.active.append(row)
        for place, cell in enumerate(row):
            sheet.write(at, place, cell)
    for hidden in (False, True):
        new.active.row_dimensions[1].hidden = sheet.row(0).hidden = True
        new.active.row_dimensions[4].hidden = sheet.row(3).hidden = hidden
        for book in (new, old):
            caplog.clear()
            book.save(tmp_path / "t.xlsx")
            assert read_table(tmp_path / "t.xlsx")["exposure"].tolist() == [1, 2, 3]
            assert (
                ("hides or filters out 1 of its 3 rows (4)" in caplog.text)
                == ("hides" in caplog.text)
                == hidden
            )


def test_bare_numbers_are_lgds():
    values = [0.25, 0.5, 0.75]
    for given in (values, np.array(values), np.array(values)[:, None], jnp.array(values), pd.Series(values)):
        assert read_lgds(given).values.tolist() == values
    assert read_lgds(Source([25, 50, 75], units={"lgd": "percent"})).values.tolist() == values
    with pytest.raises(InputError, match=r"shape \(3, 2\)"):
        read_lgds(np.ones((3, 2)))


def test_a_list_of_records_is_a_table():
    frame = pd.DataFrame({"id": ["a", "b"], "lgd": [0.25, 0.5]})
    makers = namedtuple("Loan", frame.columns), dataclasses.make_dataclass("Loan", list(frame.columns))
    lists = ([make(*row) for row in frame.to_numpy()] for make in makers)
    for given in (frame.to_dict("records"), frame.to_records(index=False), *lists):
        pd.testing.assert_frame_equal(read_table(given), read_table(frame))
        assert read_lgds(given).values.tolist() == [0.25, 0.5]
