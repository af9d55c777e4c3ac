import datetime
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxcredit import InputError, Source, read_table
from jaxcredit.tables.history import read_history
from jaxcredit.tables.reading.dates import read_days
from jaxcredit.tables.reading.reader import open_table

INPUTS = Path(__file__).parent / "inputs"
DAY = datetime.date(2009, 3, 31)
LOANS = pd.DataFrame({"id": [7.0, 8, 9], "town": ["Zürich", "", "Köln"], "exposure": [0, 1.25, np.nan]})


def cells(source):
    return open_table(source, "table", None).data.to_pydict()


@pytest.mark.parametrize("name", ["loans.sas7bdat", "loans_compressed.sas7bdat"])
def test_a_sas_data_set_has_its_dates_ids_text_and_missing_codes(name, tmp_path):
    days = [DAY, datetime.date(1959, 12, 31), None]
    expected = {
        "id": [100000000000001, 100000000000002, 100000000000003],
        "branch": ["Zürich", "Genève", ""],
        "exposure": [1200.5, 0, 900],
        "opened": days,
        "booked": days,
        "lgd": [0.4, None, None],  # .A and .
    }
    assert cells(INPUTS / name) == expected
    (tmp_path / "packed").write_bytes(gzip.compress((INPUTS / name).read_bytes()))
    assert cells(tmp_path / "packed") == expected


def test_an_encoding_that_a_data_set_states_wrongly_can_be_given(tmp_path):
    data = (INPUTS / "loans.sas7bdat").read_bytes()
    for town, other in (("Zürich", "Łódź..."), ("Genève", "Poznań.")):
        data = data.replace(town.encode(), other.encode("cp1250"))
    (tmp_path / "t").write_bytes(data)
    with pytest.raises(InputError, match="Give --encoding"):
        cells(tmp_path / "t")
    assert cells(Source(tmp_path / "t", encoding="cp1250"))["branch"] == ["Łódź...", "Poznań.", ""]


WRITERS = {
    "xport 5": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "xport 8": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=8),
    **{
        f"stata {number}": lambda frame, path, number=number: frame.to_stata(
            path, version=number, write_index=False
        )
        for number in (114, 117, 118, 119)
    },
    "big-endian": lambda frame, path: frame.to_stata(path, byteorder=">", write_index=False),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_each_version_reads_as_its_frame_and_is_refused_if_cut_short(write, tmp_path):
    write(LOANS, path := tmp_path / "t")
    assert cells(path) == {"id": [7, 8, 9], "town": ["Zürich", "", "Köln"], "exposure": [0, 1.25, None]}
    write(pd.concat([LOANS] * 50), path)
    data = path.read_bytes()
    for size in (100, len(data) // 2 + 1, len(data) - 333):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match="cut short"):
            cells(path)


def test_a_transport_file_of_several_data_sets_is_refused(tmp_path):
    pyreadstat.write_xport(LOANS, path := tmp_path / "t", file_format_version=5)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(InputError, match="holds 2 data sets"):
        cells(path)


@pytest.mark.parametrize("shown_as", ["DATE9.", "YYMMDD10.", "DDMMYYP10.", "MONYY7.", "YYQ6.", "E8601DA10."])
def test_sas_formats_of_dates(shown_as, tmp_path):
    frame = pd.DataFrame({"day": [17987.0], "amount": [17987.0]})
    pyreadstat.write_xport(frame, tmp_path / "t", variable_format={"day": shown_as, "amount": "DOLLAR12.2"})
    assert cells(tmp_path / "t") == {"day": [DAY], "amount": [17987]}


def test_days_without_a_format_count_from_1960(tmp_path, caplog):
    pyreadstat.write_xport(pd.DataFrame({"date": [17987.0, 18000]}), tmp_path / "t")
    assert str(read_days(open_table(tmp_path / "t", "table", None), "date")[0]) == "2009-03-31"
    assert "SAS's and Stata's numbers for days" in caplog.text
    assert read_table(tmp_path / "t")["date"][0] == "2009-03-31"


def test_stata_dates_and_periods(tmp_path):
    kinds = ["tc", "td", "tw", "tm", "tq", "th", "ty"]
    frame = pd.DataFrame({kind: pd.to_datetime(["2009-03-31", "1959-12-31", None]) for kind in kinds})
    frame.assign(n=1).to_stata(tmp_path / "t", convert_dates=dict(zip(kinds, kinds, strict=True)))
    found = cells(tmp_path / "t")
    assert found["tc"] == found["td"] == [DAY, datetime.date(1959, 12, 31), None]
    assert found["tw"][0] == datetime.date(2009, 3, 26)
    assert [found[kind][:2] for kind in kinds[3:]] == [
        ["2009-03", "1959-12"],
        ["2009Q1", "1959Q4"],
        ["2009H1", "1959H2"],
        [2009, 1959],
    ]
    assert found["tq"][2] is None


def test_value_labels_are_read_in_the_order_of_their_codes(tmp_path, caplog):
    history = pd.DataFrame({"year": [2001] * 3, "rating": [3, 1, 2], "at_risk": [50, 60, 9], "defaults": 1})
    labels = {"rating": {1: "Sûr", 2: "Moyen", 3: "Faible"}, "at_risk": {9: "unknown"}}
    history.to_stata(tmp_path / "t", value_labels=labels, write_index=False)
    found = read_history(tmp_path / "t")[0]
    assert found.categories == {"rating": ("Sûr", "Moyen", "Faible")}
    assert found.at_risk.tolist() == [[60, 9, 50]]
    assert "'at_risk' is read as numbers, though 9 is 'unknown'" in caplog.text


def test_stata_s_lettered_missing_codes_are_empty(tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "lgd": pd.Series([0.5, "a"], dtype=object)})
    pyreadstat.write_dta(frame, tmp_path / "t", missing_user_values={"lgd": ["a"]})
    assert cells(tmp_path / "t")["lgd"] == [0.5, None]


def test_an_old_stata_file_s_code_page_is_worked_out(tmp_path):
    names = ["Строительство", "Торговля", None]
    raw = [name.encode("cp1251").decode("latin-1") if name else "" for name in names]
    pd.DataFrame({"industry": raw, "n": 1}).to_stata(tmp_path / "t", version=114, write_index=False)
    assert cells(tmp_path / "t")["industry"] == [*names[:2], ""]
