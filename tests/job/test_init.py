import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.job.demo import write_demo
from jaxcredit.job.init.headings import rank
from jaxcredit.job.inputs import InputReader
from jaxcredit.job.spec import read_job

RATED = {"exposure": [100, 200, 300], "rating": ["A", "BBB-", "BB"]}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, table):
    pd.DataFrame(table).to_csv(name, index=False)
    return name


def job():
    return tomllib.loads(Path("job.toml").read_text("utf-8"))


def book():
    """As the job reads it."""
    return InputReader(Path()).read(read_job(Path("job.toml"))[0]).book


def fill_in(*values):
    text = Path("job.toml").read_text("utf-8")
    assert text.count('"FILL IN"') == len(values) and not jc.check("job.toml").ok
    for value in values:
        text = text.replace('"FILL IN"', json.dumps(value), 1)
    Path("job.toml").write_text(text, "utf-8")
    assert jc.check("job.toml").faults == ()


@pytest.mark.parametrize(
    ("meaning", "likely", "unlikely"),
    [
        (
            "exposure",
            "EAD;CURR_BAL;Outstanding Principal (USD);loan_amnt;Saldo",
            "Undrawn amount;Limit;value",
        ),
        ("pd", "PD_12M;pd (%);Probability of Default;TTC PD", "dpd;Origination PD;lifetime_pd"),
        ("id", "LoanID;Account No.;contract_ref", "loan_amount;exposure;Customer ID"),
        ("rating", "S&P Rating;RiskGrade;current_rating", "rating_date;Original rating"),
        ("maturity", "RemainingTermMonths;Years to maturity;MAT_DT;Fälligkeit", "Start date;Original term"),
    ],
)
def test_headings(meaning, likely, unlikely):
    assert [each for each in likely.split(";") if rank(each, meaning) is None] == []
    assert [each for each in unlikely.split(";") if rank(each, meaning) is not None] == []


def test_a_messy_tape_with_its_tables_reads_as_the_clean_book():
    Path("tape.csv").write_text(
        "Loans\nPrinted 07.01.2026\nAs of 31 Dec 2025\n\n"
        "Acct No;Cust ID;Loan Status;Orig Bal;Curr Bal (EUR);Unused;Expiry Date;LGD;Region\n"
        "001;a;Active;9;1.000,50;0;31.12.2027;40;N\n002;A ;active;9;2.000,00;500;30.06.2026;;S\n"
        "003;b;Paid Off;9;0,00;0;;;N\n004;b;Active;9;-5,00;0;;;N\n005;c;Active;9;300,00;0;;25;S\n"
        "006;z;Active;9;1,00;0;;25;S\n"
    )
    others = [
        saved("sectors.csv", {"Code": ["x1", "x2", "x3"], "Sector": ["Farms", "Shops", "Mines"]}),
        saved("scale.csv", {"Grade": ["R1", "R2"], "PD bps": [10, 250]}),
        saved(
            "who.csv",
            {"Key": list("abc"), "Grade": ["R1", "R2", "R2"], "Kind": ["x1", "x2", "x3"], "Region": 1},
        ),
        saved("staff.csv", {"Who": ["Ann", "Bo"], "Desk": ["p", "q"]}),
    ]
    result = jc.init("tape.csv", *others)
    assert result.missing == () and jc.check("job.toml").ok
    found = book()
    assert found.ids.to_pylist() == ["001", "002", "005"]
    assert found.exposure.tolist() == [1000.5, 2200, 300]
    assert found.pd.tolist() == [0.001, 0.001, 0.025]
    np.testing.assert_allclose(found.lgd, [0.4, np.nan, 0.25])
    np.testing.assert_allclose(found.maturity, [2, 0.5, np.nan], atol=0.01)
    assert set(found.categories["industry"].names) == {"Farms", "Mines"} and list(found.groups) == ["Region"]
    assert job()["report"] == {"currency": "EUR"} and job()["simulation"] == {"importance_sampling": True}
    comments = " ".join(Path("job.toml").read_text("utf-8").replace("#", "").split())
    assert all(guess in comments and guess in repr(result) for guess in result.guesses)
    assert "staff.csv is not used" in comments and "no match in who.csv for 1 of" in comments


@pytest.mark.parametrize(
    ("columns", "years", "pd"),
    [
        ({"Term": [12, 60], "PD": [0.5, 4]}, [1, 5], [0.005, 0.04]),
        ({"remaining_m": [6, 18], "PD": ["0.5%", "4%"]}, [0.5, 1.5], [0.005, 0.04]),
        ({"Residual maturity": [730.5, 1461], "PD (%)": [0.5, 1.2]}, [2, 4], [0.005, 0.012]),
        ({"maturity": [1.5, 30], "pd": [0.005, 1]}, [1.5, 30], [0.005, 1]),
        ({"MAT_DT": [20271231, 20291231], "AsOfDate": 20251231, "pd": 0.01}, [2, 4], [0.01, 0.01]),
    ],
)
def test_units(columns, years, pd):
    assert jc.init(saved("t.csv", {"EAD": [1, 2]} | columns)).missing == ()
    np.testing.assert_allclose([book().maturity, book().pd], [years, pd], rtol=2e-3)


def test_only_the_latest_snapshot_s_performing_loans_are_kept():
    tape = {
        "loan_id": [1, 2, 3] * 2,
        "Snapshot_Date": ["2025-09-30"] * 3 + ["2025-12-31"] * 3,
        "balance": [9, 9, 9, 1, 2, 3],
        "pd": 0.01,
        "default_flag": ["N"] * 5 + ["Y"],
        "maturity_date": "2026-12-31",
    }
    pd.DataFrame(tape).to_stata("t.dta", write_index=False)
    assert jc.init("t.dta").missing == ()
    assert book().exposure.tolist() == [1, 2] and str(job()["book"]["reporting_date"]) == "2025-12-31"


@pytest.mark.parametrize("name", ["t_2025-12-31.csv", "t20251231.csv", "t 2025Q4.csv", "t_2025_12.csv"])
def test_the_file_s_name_may_give_its_date(name):
    jc.init(saved(name, {"exposure": [1], "pd": 0.01, "maturity": "2030-06-30"}))
    assert str(job()["book"]["reporting_date"]) == "2025-12-31"


def test_a_workbook_s_sheets_and_a_folder_of_parts():
    loans = pd.DataFrame({"EAD": [1, 2, 3], "client": ["a", "b", "a"], "region": ["N", "S", "N"]})
    with pd.ExcelWriter("t.xlsx") as sheets:
        loans.to_excel(sheets, sheet_name="Loans", index=False)
        pd.DataFrame({"name": ["a", "b"], "pd": [0.1, 0.2]}).to_excel(
            sheets, sheet_name="Clients", index=False
        )
    loans.to_parquet("parts", partition_cols=["region"])
    for source in (jc.Source("t.xlsx", sheet="Loans"), "parts"):
        jc.init(source, jc.Source("t.xlsx", sheet="Clients"))
        assert dict(zip(book().exposure, book().pd, strict=True)) == {1: 0.1, 2: 0.2, 3: 0.1}
        Path("job.toml").unlink()


def test_a_default_that_the_rating_shows_stays_in_the_book():
    jc.init(
        saved("t.csv", {"EAD": [1, 2], "pd": [0.1, None], "rating": ["BB", "D"], "status": ["ok", "Default"]})
    )
    assert book().in_default.tolist() == [False, True]


@pytest.mark.parametrize(
    ("tape", "values"),
    [
        (RATED, (0.001, 0.002, 0.01)),
        ({"exposure": [1, 2], "rating": ["A", None], "pd": [0.01, None]}, None),
        ({"x": [1, 2], "pd": 0.01}, ("x",)),
        ({"exposure": [1, 2], "risk": 0.01}, ("risk",)),
        ({"exposure": [1, 2], "PD (%)": [0.2, 0.5]}, ("percent",)),
        ({"exposure": [1, 2], "pd": 0.01, "Maturity": "2030-06-30"}, ("2025-12-31",)),
    ],
)
def test_what_is_marked_is_all_that_is_missing(tape, values):
    result = jc.init(saved("t.csv", tape))
    assert len(result.missing) == 1
    if values:
        fill_in(*values)
    else:
        assert "'pd'" in result.missing[0] and not jc.check("job.toml").ok


def test_a_faulty_cell_is_marked_and_users_text_cannot_break_the_file():
    heading = 'Type "x"\n[lgd] # \\ \x7f'
    tape = {"exposure": [1, "two", 3, 4], "pd": 0.01, heading: ["Bond", "Bond", "CDS", "Bond"]}
    result = jc.init(saved("t 2025Q4.csv", tape))
    assert len(result.missing) == 1 and "'two' is not a number" in result.missing[0]
    saved("t 2025Q4.csv", tape | {"exposure": [1, 2, 3, 4]})
    assert book().exposure.tolist() == [1, 2, 4]


def test_the_demo_s_files_find_their_sections(tmp_path):
    write_demo(tmp_path / "bank")
    names = ["book", "adverse", "workouts", "macro", "lgds", "history"]
    assert jc.init(*(f"bank/{name}.csv" for name in names)).missing == ()
    files = {name: part["file"] for name, part in job().items() if "file" in part}
    sections = {
        "book": "book",
        "defaults": "history",
        "macro": "macro",
        "lgd": "lgds",
        "workouts": "workouts",
    }
    assert files == {section: f"bank/{name}.csv" for section, name in sections.items()}
    assert job()["variants"] == {"adverse": {"scenario": {"file": "bank/adverse.csv"}}}
    assert jc.check("job.toml").faults == ()


def test_the_command_takes_options_overwrites_nothing_and_needs_no_jax(command):
    saved("t.csv", {"EAD": [1, 2], "Limit": [5, 6], "pd": [0.01, -9], "rating": "B", "Ends": 1})
    saved("scale.csv", {"rating": ["B"], "pd": [0.05]})
    flags = ["--column", "exposure=Limit", "--missing=-9", "--out", "jobs/a", "--json"]
    code = (
        "import sys, atexit; atexit.register(lambda: print('jax' in sys.modules)); import jaxcredit.__main__"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, "init", "t.csv", "scale.csv", *flags], capture_output=True
    )
    assert done.returncode == 0 and done.stdout.strip().endswith(b"False")
    assert json.loads(done.stdout.strip().removesuffix(b"False"))["missing"] == []
    assert jc.check("jobs/a/job.toml").reconciliation.used.exposure == 11
    Path("job.toml").write_text("mine")
    Path("link.toml").symlink_to("nowhere")
    for out in ("job.toml", ".", "t.csv", "link.toml"):
        done = command("init", "t.csv", "--out", out)
        assert done.returncode == 2 and "never overwrites" in done.stderr
    assert Path("job.toml").read_text() == "mine" and not Path("nowhere").exists()


def test_the_gcpm_portfolio_passes_check(shared):
    assert jc.init(shared / "data/as_published/gcpm_portfolio.csv.gz").missing == ()
    assert jc.check("job.toml").ok
    table = pd.read_csv(shared / "data/as_published/gcpm_portfolio.csv.gz", sep=";", decimal=",")
    np.testing.assert_allclose([book().exposure, book().pd, book().lgd], table[["EAD", "PD", "LGD"]].T)


@pytest.mark.parametrize(
    ("files", "values"),
    [
        (["ibrd_loan_book"], (0.001, 0.002, 0.01, 0.04, 0.2, 0.3, "B")),
        (["ibrd_loan_book", "sp_defaults_by_rating", "sba_loans", "sp_transition_counts_2000"], ("B",)),
        (["ibrd_loan_book", "sp_defaults_by_rating", "as_published/bond_book_matrix"], ("B",)),
        (["ibrd_loan_book", "sp_defaults_by_rating", "sp_sovereign_rating_histories"], ("B",)),
        ([f"as_published/bond_book_{name}" for name in ("positions", "issuers", "matrix")], ("2016-01-25",)),
    ],
)
def test_public_books_lack_only_what_is_marked(files, values, shared):
    jc.init(*(shared / f"data/{name}.csv" for name in files))
    fill_in(*values)


def drafted_book(folder, **files):
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    path = jc.init(*(folder / f"{name}.csv" for name in files), out=folder).path
    return tomllib.loads(path.read_text())["book"]


@pytest.mark.parametrize(
    "customers",
    ["id,customer,pd\n1,9,0.01\n2,8,0.02\n3,7,0.03\n4,6,0.1\n", "customer,pd\n7,0.1\n8,0.1\n9,0.1\n"],
)
def test_the_key_is_the_obligor_whatever_its_zeros_and_however_the_rows_are_numbered(customers, tmp_path):
    book = drafted_book(tmp_path, loans="id,customer,balance\n1,007,1\n2,008,2\n3,009,3\n", other=customers)
    assert book["join"][0]["on"] == {"customer": "customer"}


def test_a_tape_in_several_currencies_whose_closed_loans_show_the_unit(tmp_path):
    rows = "900,6,JPY,0.04,Closed-end\n9,9,EUR,0.1,Live\n5,5,EUR,12,Closed\n"
    book = drafted_book(tmp_path, loans="EAD,EAD EUR,Currency,PD,Status\n" + rows)
    assert book["columns"]["exposure"] == "EAD EUR"
    assert (book["where"], book["units"]) == (["Status != Closed"], {"pd": "percent"})
