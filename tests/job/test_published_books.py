"""The GCPM portfolio and a bond book with hedges, from the files as they are published to the report."""

import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.job.fitting import Fitter
from jaxcredit.job.inputs import InputReader
from jaxcredit.job.record import recording
from jaxcredit.job.spec import read_job
from jaxcredit.portfolio.valuation import horizon_matrix

GCPM = """
[book]
file = '{folder}/gcpm_portfolio.csv.gz'
columns = {{ exposure = "EAD", id = "Number", industry = "Business" }}
[defaults]
correlation = 0.2
[sectors]
weights = ["A", "B", "C"]
correlation = 0.3
[lgd]
value = 0.45
[simulation]
scenarios = 20000
"""

BONDS = """
[book]
file = '{folder}/bond_book_positions.csv'
join = [{{ file = '{folder}/bond_book_issuers.csv', on = {{ "Issuer name" = "Name" }} }}]
columns = {{ exposure = "Notional", obligor = "Issuer name", rating = "Simple Rating" }}
reporting_date = 2016-01-25
short = ["Instrument type (Bond or CDS) = CDS"]
[defaults]
correlation = 0.36
[sectors]
by = "Industry"
correlation = 0.5
[migration]
file = '{folder}/bond_book_matrix.csv'
[valuation]
file = '{folder}/bond_book_curves.csv'
curves = "spot"
units = {{ rate = "percent" }}
[lgd]
value = 0.6
[simulation]
scenarios = 20000
"""


@pytest.fixture
def folder(shared):
    return shared / "data/as_published"


def run(job, folder, tmp_path):
    (tmp_path / "job.toml").write_text(job.format(folder=folder))
    result = jc.run(tmp_path / "job.toml", out=tmp_path / "out")
    page = re.sub(r"\s+", " ", (tmp_path / "out/report.html").read_text("utf-8"))
    return result.loss, json.loads((tmp_path / "out/results.json").read_text())["loss"], page


@pytest.mark.study
def test_the_gcpm_portfolio_runs_on_its_sector_weights(folder, tmp_path):
    loss, figures, page = run(GCPM, folder, tmp_path)
    book = pd.read_csv(folder / "gcpm_portfolio.csv.gz", sep=";", decimal=",")
    expected = (book.EAD * book.PD * book.LGD).groupby(book[["A", "B", "C"]].idxmax(axis=1)).sum()
    by_sector = {name: each["expected_loss"]["value"] for name, each in figures["by_sector"].items()}
    assert by_sector == pytest.approx(expected.to_dict(), rel=1e-3)
    assert loss.by_sector["es"].sum() == pytest.approx(loss.es(0.999))
    assert "weighted sum of 3 sector factors" in page and 'id="sectors"' in page


def by_hand(folder):
    """Each position's value with its rating unchanged and its expected loss, by a sum over its coupons."""
    issuers = pd.read_csv(folder / "bond_book_issuers.csv")
    ratings = dict(zip(issuers["Name"].str.strip(), issuers["Simple Rating"], strict=True))
    curves = pd.read_csv(folder / "bond_book_curves.csv", index_col=0).drop(columns="Govt") / 100
    matrix = pd.read_csv(folder / "bond_book_matrix.csv", skiprows=3, header=None).iloc[:, 2:]
    matrix = matrix.map(lambda cell: float(cell.strip("%"))).set_axis(curves.columns)
    for _, (issuer, kind, _, face, end, coupon, *_) in pd.read_csv(
        folder / "bond_book_positions.csv"
    ).iterrows():
        years, rating = (
            (pd.Timestamp(end) - pd.Timestamp("2016-01-25")).days / 365.25,
            ratings[issuer.strip()],
        )
        dates = np.r_[1, np.arange(max(years, 1), 1 - 3 / 365.25, -0.5).clip(1)]
        growth = np.array([(1 + np.interp(dates, curves.index, curves[name])) ** dates for name in curves])
        worth = growth[:, :1] / growth[:, 1:]
        values = worth[:, 0] + float(coupon.strip("%")) / 200 * worth.sum(axis=1)
        unchanged, chances = values[list(curves).index(rating)], matrix.loc[rating].to_numpy()
        chances = chances / chances.sum()
        if years < 1:
            chances = np.r_[np.zeros(7), chances[-1] * np.ceil(12 * years) / 12]
        sign = -face if kind == "CDS" else face
        yield sign * unchanged, sign * chances @ (unchanged - np.r_[values, 0.4])


@pytest.mark.study
def test_the_bond_book_runs_with_its_hedges(folder, tmp_path):
    loss, figures, page = run(BONDS, folder, tmp_path)
    value, expected = np.array(list(by_hand(folder))).T
    assert figures["value_unchanged"] == pytest.approx(value.sum())
    np.testing.assert_allclose(loss.contributions["expected_loss"], expected, rtol=2e-3, atol=1e-6)
    assert sum(each["expected_loss"]["value"] for each in figures["by_cause"].values()) == pytest.approx(
        loss.expected
    )
    assert loss.irb.by_rating["exposure"].sum() == 7 * np.sum(value > 0)
    for words in (
        "16 short positions totalling 80",
        "Largest offsets",
        'class="gain"',
        "Defaults and rating changes",
    ):
        assert words in page
    assert "width: -" not in page and "By industry" not in page
    assert jc.plot(loss).axes[0].get_xlim()[0] < 0
    sheets = openpyxl.load_workbook(tmp_path / "out/results.xlsx", read_only=True)
    assert any("Rating changes" in row for sheet in sheets for row in sheet.values)


@pytest.mark.study
def test_a_matrix_may_be_finer_than_the_history_that_gives_the_pds(folder, tmp_path):
    history = f"[defaults]\nfile = '{folder.parent}/sp_defaults_by_rating.csv'\ncolumns.at_risk = 'obligors'"
    (tmp_path / "job.toml").write_text(BONDS.format(folder=folder).replace("[defaults]", history))
    job, _ = read_job(tmp_path / "job.toml")
    with recording("run", None, False) as record:
        inputs = Fitter(record).fitted(job, InputReader(tmp_path).read(job))
    assert "AAA" not in inputs.book.categories["rating"].names
    assert horizon_matrix(inputs).shape == (7, 8) and inputs.book.curve is None


def test_init_drafts_the_sectors_and_the_valuation(folder, tmp_path):
    files = [folder / f"bond_book_{name}.csv" for name in ("positions", "issuers", "matrix", "curves")]
    names = pd.read_csv(files[1])["Industry"].unique()
    pd.DataFrame(40 + 60 * np.eye(len(names)), names, names).to_csv(tmp_path / "sectors.csv")
    path = jc.init(*files, tmp_path / "sectors.csv", out=tmp_path).path
    path.write_text(text := path.read_text().replace('"FILL IN"', "2016-01-25"))
    for key in ('by = "Industry"', 'units.correlation = "percent"', 'units.rate = "percent"', "\nshort = ["):
        assert key in text
    checked = jc.check(path)
    assert checked.ok and checked.reconciliation.used.rows == 48
    assert "hedges among them" in jc.check(path, provision=True).faults[0]
    gcpm = jc.init(folder / "gcpm_portfolio.csv.gz", out=tmp_path / "gcpm").path
    assert 'weights = ["A", "B", "C"]' in gcpm.read_text()
