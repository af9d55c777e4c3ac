"""The manual's commands and jobs run as written, on made-up files of the names that it uses."""

import shlex
import socket
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.job.demo import write_demo
from tests.test_docs import ROOT, blocks, with_studies

# These install the package or start the tests and benchmarks, which CI and the tests of packaging do.
SETTING_UP = ("make ", "pip ", "python3 -m venv", "python -m benchmarks")


def shares():
    names = ["current", "late_30", "late_90", "written_off"]
    matrix = [[0.9, 0.09, 0, 0.01], [0.3, 0.5, 0.19, 0.01], [0.1, 0.1, 0.7, 0.1], [0, 0, 0, 1]]
    table = jc.simulate_shares(40, matrix=np.array(matrix), start=[0.3, 0.4, 0.3, 0], loans=100_000)
    return table.set_axis(["period", *names], axis=1)


def ratings():
    table = jc.simulate_histories(loans=300).rename(columns={"id": "obligor"})
    return table.assign(rating=table["rating"].map({"class_1": "A+", "class_2": "BB", "class_3": "D"}))


def loans():
    table = jc.simulate_recoveries(500, covariates=2, periods=5).rename(
        columns={"x1": "collateral", "x2": "log_assets"}
    )
    return table.assign(seniority=["senior", "junior"] * 250)


def levels(name):
    steps = np.random.default_rng(0).normal(0, 0.01, (60, 3)) @ (np.eye(3) + 0.5)
    table = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), columns=["output", "jobs", "gdp"])
    table.index = pd.period_range("2010-01", periods=60, freq="M", name="period")
    return (table[["gdp"]].resample("Q").mean() if name == "gdp" else table[["output", "jobs"]]).reset_index()


FILES = {
    "returns.csv": lambda: (100 * jc.simulate_returns(72, 12)).reset_index(),
    "shares.csv": shares,
    "ratings.csv": ratings,
    "loans.csv": loans,
    "new.csv": loans,
    "records.csv": lambda: jc.simulate_loan_records(3000, 24),
    "open.csv": lambda: jc.simulate_loan_records(100, 1),
    "grades.csv": lambda: jc.simulate_defaults(2).assign(pd=0.05),
    "monthly.csv": lambda: levels("monthly"),
    "gdp.csv": lambda: levels("gdp"),
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_demo(tmp_path / "jaxcredit-demo")
    write_demo(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.study
@pytest.mark.parametrize("page", blocks("sh"))
def test_commands(page, folder, command, request):
    lines = "".join(blocks("sh")[page]).replace("\\\n", "").splitlines()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    if page == "how-to/scaling.md":
        request.getfixturevalue("bank")(defaults="correlation = 0.2", lgd="value = 0.5")
        jc.simulate_book(300).assign(pd=0.01).to_csv("book.csv", index=False)
    beside = []
    for line in (line for line in lines if not line.startswith(SETTING_UP)):
        program, *words = shlex.split(line.replace(":4100", f":{port}"), comments=True)
        assert program == "jaxcredit"
        for name in FILES.keys() & words:
            FILES[name]().to_csv(name, index=False)
        if "--coordinator" in words:
            beside.append(subprocess.Popen([sys.executable, "-m", program, *filter("&".__ne__, words)]))
        else:
            assert all(process.wait(200) == 0 for process in beside)
            done = command(*words)
            assert done.returncode == 0 and done.stdout, done.stderr
    targets = {line.split()[1] for line in lines if line.startswith("make ")}
    assert all(f"\n{target}:" in (ROOT / "Makefile").read_text() for target in targets)


@pytest.mark.parametrize("page", with_studies(blocks("toml")))
def test_jobs(page, folder, bank):
    """A part of a job goes with a small one of the demo's files."""
    for text in blocks("toml")[page]:
        written = tomllib.loads(text)
        sections = dict.fromkeys(written.keys() - {"variants"})
        if "scenario.file" in text:
            sections["macro"] = 'file = "macro.csv"\nseries = { unemployment_rate = "difference" }'
            (folder / "adverse.csv").write_text(blocks("csv")[page][0])
        if "uncertain" in text:
            sections["defaults"] = 'file = "history.csv"\ndraws = 300\nwarmup = 300'
        if "matrix.csv" in text:
            (folder / "matrix.csv").write_text("from,BBB,BB,B,D\nBBB,90,8,1,1\nBB,5,85,8,2\nB,1,9,85,5\n")
        if "valuation" in written:
            (folder / "curves.csv").write_text("years,BBB,BB,B\n1,0.04,0.05,0.07\n10,0.05,0.06,0.08\n")
            (folder / "bonds.csv").write_text(
                "rating,exposure,maturity,coupon\nBBB,100,5,0.05\nB,50,3,0.08\n"
            )
        job = bank(text, **sections)
        if "book" in written:
            jc.simulate_book(300).assign(pd=0.01, industry=["oil", "retail"] * 150).to_csv(
                "book.csv", index=False
            )
        result = jc.run(job)
        assert result.status == "converged" and result.variants.keys() == written.get("variants", {}).keys()
