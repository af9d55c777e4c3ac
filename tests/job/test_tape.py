"""A bank's tape as it is, through a job, the commands and Python."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.cli.flags import TableFlags
from jaxcredit.job.spec import read_job
from jaxcredit.tables.lgds import read_lgds

MODELS = "defaults.correlation = 0.2\nlgd.value = 0.6\nsimulation.scenarios = 2000\n"
BOOK = """[book]
file = "tape"
where = ["status = live", "EAD > 0"]
columns = { exposure = "EAD" }
join = [{ file = "issuers.csv", on = { obligor = "Name" } }]
pds = "scale.csv"
reporting_date = 2025-12-31
"""
TAPE = pd.DataFrame(
    {
        "id": list("abcdef"),
        "obligor": ["X", "Y", "Y", "gone", "new", "X"],
        "EAD": [100, 250, 80, 7, 1000, 0],
        "maturity": ["2026-03-31", "", "2028-12-31", "2001-01-01", "", ""],
        "status": ["live", "live", "live", "closed", "live", "live"],
    }
)
CLEAN = {
    "id": list("abc"),
    "obligor": ["X", "Y", "Y"],
    "exposure": [100, 250, 80],
    "rating": ["A", "B", "B"],
    "pd": [0.02, 0.1, 0.1],
    "maturity": [90 / 365.25, None, 1096 / 365.25],
}


@pytest.fixture
def job(tmp_path):
    TAPE.to_parquet(tmp_path / "tape", partition_cols=["status"])
    (tmp_path / "issuers.csv").write_text("Name;Rating\nX;A\nY;B\n")
    (tmp_path / "scale.csv").write_text("rating,pd\nA,2%\nB,10%\n")
    (tmp_path / "job.toml").write_text(MODELS + BOOK)
    return tmp_path / "job.toml"


def test_a_tape_gives_the_result_of_the_clean_book_and_is_reconciled(job):
    out = job.parent / "out"
    result = jc.run(job, out=out)
    clean = jc.simulate_loss(CLEAN, None, 0.6, asset_correlation=0.2, scenarios=2000)
    in_python = jc.simulate_loss(
        TAPE,
        None,
        0.6,
        asset_correlation=0.2,
        scenarios=2000,
        where=["status = live", "EAD > 0"],
        columns={"exposure": "EAD"},
        join=[{"file": job.parent / "issuers.csv", "on": {"obligor": "Name"}}],
        pds={"A": 0.02, "B": 0.1},
        reporting_date="2025-12-31",
    )
    assert result.to_dict()["loss"] == clean.to_dict()["loss"] == in_python.to_dict()["loss"]

    figures = json.loads((out / "results.json").read_text())["reconciliation"]
    assert figures == jc.check(job).to_dict()["reconciliation"]
    assert figures["read"] == {"rows": 6, "exposure": 1437}
    assert figures["left_out"] == [
        {"condition": "status = live", "rows": 1, "exposure": 7},
        {"condition": "EAD > 0", "rows": 1, "exposure": 0},
    ]
    assert figures["unmatched"][0]["left_out"] == {"rows": 1, "exposure": 1000}
    assert figures["used"] == {"rows": 3, "exposure": 430}
    page = (out / "report.html").read_text()
    assert "Left out by EAD &gt; 0" in page
    assert "1,437.00" in page
    assert str(job.parent) not in page

    inputs = json.loads((out / "manifest.json").read_text())["inputs"]
    digests = {each["path"].removeprefix(str(job.parent))[1:]: each["sha256"] for each in inputs}
    assert digests.keys() == {"job.toml", "tape", "issuers.csv", "scale.csv"}
    lines = "".join(
        f"{hashlib.sha256(part.read_bytes()).hexdigest()}  {part.parent.name}/{part.name}\n"
        for part in sorted((job.parent / "tape").glob("*/*"))
    )
    assert digests["tape"] == hashlib.sha256(lines.encode()).hexdigest()


def test_check_shows_the_reconciliation_and_the_columns_of_each_file(job):
    checked = jc.check(job)
    words = " ".join(repr(checked).split())
    assert "Read 6 1,437.00 Left out by status = live 1 7.00" in words
    assert "Left out, unmatched on obligor 1 1,000.00 Used 3 430.00" in words
    assert checked.files[str(job.parent / "issuers.csv")]["columns"]["rating"] == "Rating"


def test_check_lists_the_faults_of_the_rows_that_are_kept(job):
    TAPE.assign(lgd=[9, 0.1, 0.2, 9, 0.1, 0.1], ccf=[0, 0, -1, -1, 0, 0]).to_csv(job.parent / "tape.csv")
    job.write_text(MODELS + BOOK.replace('"tape"', '"tape.csv"'))
    checked = jc.check(job)
    assert [fault.split(", ")[1] for fault in checked.faults] == ["row 1 (line 2)", "row 3 (line 4)"]
    assert checked.reconciliation is None


def test_the_outputs_may_not_become_parts_of_an_input(job):
    with pytest.raises(jc.InputError, match="would be read as parts"):
        jc.run(job, out=job.parent / "tape" / "out")


def test_flags_add_to_the_book_of_a_job(job, command):
    job.write_text(MODELS + '[book]\nfile = "tape"\ncolumns = { exposure = "EAD" }\nwhere = "status = live"')
    flags = [
        "--where",
        "EAD > 0",
        "--join",
        "../issuers.csv",
        "--on",
        "obligor=Name",
        "--pds",
        "../scale.csv",
    ]
    (elsewhere := job.parent / "elsewhere").mkdir()
    done = command("check", job, *flags, "--reporting-date", "2025-12-31", "--json", cwd=elsewhere)
    job.write_text(MODELS + BOOK)
    assert json.loads(done.stdout)["reconciliation"] == jc.check(job).to_dict()["reconciliation"]


def test_a_flags_condition_holds_in_a_variant_with_its_own(job):
    job.write_text(MODELS + BOOK + '[variants.small]\nbook.where = ["EAD < 200"]\n[variants.same]\n')
    variants = read_job(job, book={"where": ["id != a"]})[1]
    assert list(variants["small"].book.where) == ["EAD < 200", "id != a"]
    assert list(variants["same"].book.where) == ["status = live", "EAD > 0", "id != a"]


def test_a_commands_files_each_take_the_options_that_name_their_columns(job):
    issuers, scale = job.parent / "issuers.csv", job.parent / "scale.csv"
    flags = TableFlags(where=["pd < 5%", "status = live"], join=[str(issuers)], on=["obligor=Name"])
    first, second = flags.sources([scale, job.parent / "tape"])
    assert (first.where, first.join, second.where) == (("pd < 5%",), (), ("status = live",))
    assert second.paths == [job.parent / "tape", issuers]


def test_a_fit_takes_the_options_for_reading_as_arguments():
    workouts = jc.simulate_workouts(200)
    both = pd.concat([workouts.assign(bank="ours"), workouts[:50].assign(bank="theirs")])
    assert jc.CureModel().fit(both, where="bank = ours").to_dict() == jc.CureModel().fit(workouts).to_dict()
    with pytest.raises(TypeError, match="Did you mean 'where'"):
        jc.CureModel().fit(both, wher="bank = ours")


def checked_book(tmp_path, book):
    (tmp_path / "job.toml").write_text(f"{MODELS}[book]\n{book}")
    checked = jc.check(tmp_path / "job.toml")
    assert checked.ok, checked
    return checked.reconciliation


def test_the_public_bond_book_is_read_with_its_issuers(shared, tmp_path):
    files = shared / "data" / "as_published"
    found = checked_book(
        tmp_path,
        f"""file = '{files}/bond_book_positions.csv'
        where = ["Instrument type (Bond or CDS) = bond"]
        join = [{{ file = '{files}/bond_book_issuers.csv', on = {{ "Issuer name" = "Name" }} }}]
        columns = {{ exposure = "Notional", obligor = "Issuer name", rating = "Simple Rating" }}
        reporting_date = 2016-01-25
        pds = {{ BBB = 0.002, BB = 0.01, B = 0.05, CCC = 0.25 }}""",
    )
    assert (found.read, found.used, found.unmatched[0].left_out) == ((48, 304), (32, 224), (0, 0))


def test_the_public_gcpm_portfolio_is_read(shared, tmp_path):
    path = shared / "data" / "as_published" / "gcpm_portfolio.csv.gz"
    frame = pd.read_csv(path, sep=";", decimal=",")
    kept = frame.query("Country in ['A', 'B'] and PD < 0.3")
    book = f"""file = '{path}'\ncolumns = {{ exposure = "EAD" }}\nwhere = ["country in a, b", "PD < 0.3"]"""
    found = checked_book(tmp_path, book)
    np.testing.assert_allclose(
        [found.read, found.used], [[len(each), each.EAD.sum()] for each in (frame, kept)]
    )


def test_the_public_charged_off_loans_are_an_lgd_table(shared):
    source = jc.Source(shared / "data" / "sba_loans.csv", where="MIS_Status = chgoff")
    lgds = read_lgds(source, {"loss": "ChgOffPrinGr", "exposure": "DisbursementGross"})
    frame = pd.read_csv(source.table).query("MIS_Status == 'CHGOFF'")
    np.testing.assert_allclose(lgds.values, (frame.ChgOffPrinGr / frame.DisbursementGross).clip(0, 1))
