"""A job's provision: the command, its files, `run` and `check`."""

import json

import numpy as np
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import jaxcredit as jc
from tests.portfolio.provision_ledger import ledger, random_tape

JOB = """
[lgd]
value = 0.4
[book]
file = "book.csv"
group_by = ["desk"]
columns = { days_past_due = "dpd" }
[variants.adverse]
book.columns.pd = "bad"
"""
RULES = """
[variants.cecl]
provision.standard = "cecl"
[variants.part]
book.where = ["exposure > 20000"]
[provision]
weights = { adverse = 0.3 }
overlays = [{ name = "<b>Offices", where = ["desk != b"], multiply = 1.2 }]
"""
TO_RUN = "[defaults]\ncorrelation = 0.1\n[simulation]\nscenarios = 1000\nlevels = [0.9]\n"


@pytest.fixture
def job(tmp_path):
    tape = random_tape(60, 0).rename(columns={"days_past_due": "dpd"})
    tape.loc[3, "dpd"] = 200
    more = {"bad": 2 * tape["pd"], "desk": ["<i>a", "b"] * 30, "provision": 100.0}
    tape.assign(**more).to_csv(tmp_path / "book.csv", index=False)

    def write(text=JOB + RULES):
        (tmp_path / "job.toml").write_text(text, encoding="utf-8")
        return tmp_path / "job.toml"

    return write


def test_the_command_writes_what_an_auditor_needs(job, command, tmp_path):
    done = command("provision", job(), "--out", out := tmp_path / "out", "--json")
    assert done.returncode == 0, done.stderr
    results, loans = json.loads(done.stdout), pd.read_parquet(out / "provisions.parquet")
    found = results["provision"]
    assert results == json.loads((out / "results.json").read_text())
    assert list(loans)[:6] == ["id", "stage", "stage_reason", "ecl", "ecl_12m", "ecl_lifetime"]
    for stage, own in loans.groupby("stage"):
        sums = {"loans": len(own), "exposure": own["exposure"].sum(), "ecl": own["ecl"].sum()}
        assert {key: found["by_stage"][str(stage)][key] for key in sums} == pytest.approx(sums)
    weighted = 0.7 * found["by_scenario"]["base"] + 0.3 * found["by_scenario"]["adverse"]
    assert found["ecl"] == pytest.approx(weighted + found["overlays"][0]["ecl"]) == loans["ecl"].sum()
    assert found["by_group"]["desk"]["b"]["ecl"] == pytest.approx(loans["ecl"][1::2].sum())

    assert results["variants"]["cecl"]["provision"]["model_ecl"] == pytest.approx(loans["ecl_lifetime"].sum())
    part = pd.read_parquet(out / "variants/part/provisions.parquet")
    assert 0 < len(part) < 60
    np.testing.assert_allclose(part["ecl"], loans.set_index("id")["ecl"][part["id"]])

    page = (out / "report.html").read_text(encoding="utf-8")
    assert f"{found['ecl']:,.0f}" in page and "&lt;b&gt;Offices" in page and "<i>a" not in page
    assert "correlation" not in page
    workbook = CalamineWorkbook.from_path(out / "results.xlsx")
    sheets = {"The staging threshold", "The scenarios' weights", "The largest differences", "Provisions"}
    assert sheets <= set(workbook.sheet_names)
    assert workbook.get_sheet_by_name("Provision by stage").to_python()[4][3] == pytest.approx(found["ecl"])


def test_one_loan_is_printed_month_by_month(job, command, tmp_path):
    loan = pd.read_csv(tmp_path / "book.csv").iloc[0].to_dict()
    expected = ledger(loan, 1 - (1 - loan["bad"]) ** np.arange(32), lgd=0.4)[1]
    given = ("provision", job(JOB), "--weight", "adverse=1", "--loan")
    assert f"{expected:,.2f}" in command(*given, "L0").stdout.split("Scenario adverse.")[1]
    assert json.loads(command(*given, "L0", "--json").stdout)["loan"]["ecl_lifetime"] == pytest.approx(
        expected
    )
    assert "stage 3: over 90 days past due" in command(*given, "L3").stdout
    missing = command(*given, "nobody")
    assert missing.returncode == 2 and "no loan with the id 'nobody'" in missing.stderr


def test_run_gives_the_same_provision_and_keeps_its_losses(job, tmp_path):
    without = jc.run(job(JOB.partition("[variants")[0] + TO_RUN))
    rules = "[provision]\npd_multiple = 2\n[variants.cecl]\nprovision.standard = 'cecl'\n"
    path = job(JOB.partition("[variants")[0] + TO_RUN + rules)
    result, alone = jc.run(path, out=tmp_path / "out"), jc.provision(path)
    assert without.provision is None and "provision" not in without.to_dict()
    np.testing.assert_array_equal(result.loss.losses, without.loss.losses)
    assert result.to_dict()["provision"] == alone.to_dict()["provision"]
    assert result.variants["cecl"].provision.ecl == alone.variants["cecl"].ecl > alone.ecl
    assert pd.read_parquet(tmp_path / "out/provisions.parquet")["ecl"].sum() == pytest.approx(alone.ecl)
    assert 'id="provision"' in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_job_that_does_not_ask_reads_none_of_the_columns(job, tmp_path):
    book = pd.read_csv(tmp_path / "book.csv")
    nonsense = dict.fromkeys(("repayment", "interest_rate", "stage", "life", "collateral_value", "dpd"), "?!")
    book.assign(**nonsense).to_csv(tmp_path / "book.csv", index=False)
    assert jc.check(job(JOB + TO_RUN)).ok
    assert not jc.check(job(JOB + TO_RUN + "[schedule]")).ok


def test_check_lists_every_fault_of_a_provision(job, tmp_path):
    assert jc.check(job()).ok and jc.check(job(JOB), provision=True).ok and not jc.check(job(JOB)).ok
    book = pd.read_csv(tmp_path / "book.csv").assign(stage=None)
    book.loc[5, "stage"], book.loc[8, "interest_rate"], book.loc[9, ["maturity", "life"]] = "7", 5, None
    book.to_csv(tmp_path / "book.csv", index=False)
    faults = jc.check(job(JOB + "[provision]\nweights = { upside = 0.1 }")).faults
    assert len(faults) == 4
    for cause in ("not a stage", "looks like a percentage", "no life", "'upside', which is no variant"):
        assert cause in "".join(faults)


def test_a_weighted_variant_keeps_the_rules(job):
    with pytest.raises(jc.InputError, match="'cecl' has a weight, so it cannot change"):
        jc.provision(job(), weights={"cecl": 0.5})


@pytest.mark.study
def test_a_macro_scenario_moves_pds_and_collateral(tmp_path):
    random, quarters = np.random.default_rng(0), pd.period_range("2006Q1", periods=80, freq="Q").astype(str)
    jobless = 6 + 2 * np.sin(np.arange(80) / 5) + random.normal(0, 0.2, 80)
    defaults = random.binomial(20_000, 0.005 * np.exp(0.2 * (jobless - 6) + random.normal(0, 0.05, 80)))
    tables = {
        "history": {"period": quarters, "rating": "B", "at_risk": 20_000, "defaults": defaults},
        "macro": {"period": quarters, "jobless": jobless, "houses": np.linspace(60, 100, 80)},
        "adverse": {"period": ["2026Q1", "2026Q2"], "jobless": [8, 9], "houses": [90, 70]},
        "book": {"id": [1, 2], "exposure": 100, "rating": "B", "maturity": 2, "collateral": [80, None]},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "job.toml").write_text(
        "defaults.file = 'history.csv'\nbook.file = 'book.csv'\n"
        "macro = { file = 'macro.csv', drivers = { jobless = [0] } }\n"
        "lgd = { value = 0.5, collateral = 'houses' }\nvariants.adverse.scenario.file = 'adverse.csv'\n"
    )
    result = jc.provision(tmp_path / "job.toml", weights={"adverse": 0.5}, out=tmp_path / "out")
    months = result.loan(1).months.set_index(["scenario", "month"])
    np.testing.assert_allclose(months["lgd"]["adverse"], [0.28] * 3 + [0.44] * 21)
    np.testing.assert_allclose(months["lgd"]["base"], 0.2)
    assert months["marginal_pd"]["adverse", 4] * 3 == pytest.approx(0.005 * np.exp(0.6), rel=0.1)
    assert months["loss"].sum() / 2 == pytest.approx(result.loans["ecl_lifetime"][0])
    assert "partial_scenario" not in result.to_dict()["warning_codes"]
