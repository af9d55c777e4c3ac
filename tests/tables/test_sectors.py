"""Sectors, their matrix and each loan's asset correlation, as the loss model is handed them."""

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.job.inputs import InputReader
from jaxcredit.job.spec import read_job
from jaxcredit.portfolio.inputs import BookSource, Models, read_inputs
from jaxcredit.portfolio.options import Dependence, SimulationOptions
from jaxcredit.tables.book_terms import TermOptions
from jaxcredit.tables.sector_matrix import nearest_correlation, read_sector_matrix
from jaxcredit.tables.terms import BookOptions

NAMES = ["Autos", "Banks", "Mining", "Retail"]
MATRIX = pd.DataFrame(
    [[1, 0.1, 0.2, 0.3], [0.1, 1, 0.4, 0.5], [0.2, 0.4, 1, -0.15], [0.3, 0.5, -0.15, 1]], NAMES, NAMES
)
BOOK = pd.DataFrame(
    {
        "exposure": [1.0, 2, 3, 4],
        "pd": [0.01, 0.02, 0.03, 1],
        "trade": ["retail", "Autos", "MINING", "Unheard of"],
        "asset_correlation": [0.1, 0.2, 0.3, None],
        "Retail": [1, 0.2, 0, 0],
        "Autos": [None, -0.7, 0, 1],
    }
)


def read(book=BOOK, rho=0.2, **sectors):
    asked = TermOptions(sectors=jc.Sectors(**sectors) if sectors else None)
    source = BookSource(book, None, (), None, None, BookOptions(), asked)
    return read_inputs(
        Models(lgd=0.5), Dependence(rho, "independent", None), SimulationOptions(), source, None
    )


def labelled(given):
    matrix = read_sector_matrix(given)
    return pd.DataFrame(matrix.values, matrix.names, matrix.names).sort_index().sort_index(axis=1)


@pytest.mark.parametrize("seed", range(4))
def test_labels_decide_and_not_the_order_of_rows_or_columns(seed):
    rng = np.random.default_rng(seed)
    book = BOOK.iloc[rng.permutation(4)]
    inputs = read(book, by="trade", correlation=MATRIX.iloc[rng.permutation(4), rng.permutation(4)])
    used = ["Autos", "Mining", "Retail"]
    assert list(inputs.sectors.names) == used == list(inputs.book.sector.names)
    np.testing.assert_array_equal(inputs.sectors.correlation, MATRIX.loc[used, used])
    performing = book.pd < 1
    assert list(np.array(used)[inputs.book.sector.codes[performing]]) == list(
        book.trade[performing].str.title()
    )
    assert not inputs.sectors.warnings


@pytest.mark.parametrize(
    "text",
    [
        MATRIX.to_csv(),
        MATRIX.to_csv(index_label="sector"),
        MATRIX.to_csv(index=False),
        MATRIX.assign(Remarks="checked").to_csv(),
        MATRIX.iloc[::-1].to_csv(sep=";", decimal=","),
        "Correlations of equity indices\n\n" + MATRIX.to_csv(),
        MATRIX.where(np.tri(4) > 0).to_csv(),
        MATRIX.where(np.tri(4) == 0).to_csv(),
        MATRIX.map("{:.0%}".format).to_csv(),
        MATRIX.iloc[::-1].assign(name=NAMES[::-1]).to_csv(index=False),
    ],
)
def test_a_matrix_is_read_as_it_is_printed(text, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    pd.testing.assert_frame_equal(labelled(tmp_path / "m.csv"), MATRIX)


@pytest.mark.parametrize("codes", [[0, 1, 2, 3], [1, 2, 3, 4], [10, 15, 20, 25], [1010, 1510, 2010, 2510]])
def test_sectors_may_be_numbered(codes, tmp_path):
    matrix = pd.DataFrame(MATRIX.to_numpy(), codes, codes).iloc[[2, 0, 3, 1]]
    matrix.to_csv(tmp_path / "m.csv")
    for given in (matrix, tmp_path / "m.csv", matrix.to_dict()):
        inputs = read(BOOK.assign(trade=np.array(codes[::-1], float)), by="trade", correlation=given)
        np.testing.assert_array_equal(inputs.sectors.correlation, MATRIX.iloc[1:, 1:])


def changed(*cells):
    matrix = MATRIX.copy()
    for row, column, value in cells:
        matrix.iloc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (MATRIX.drop(index="Mining", columns="Mining"), "'MINING' is a sector that The matrix .* lacks"),
        (MATRIX.drop(index="Banks"), "column 'Banks', but no row"),
        (MATRIX.drop(columns="Banks"), "'Banks' has no column"),
        (100 * MATRIX, "seems to be in percent"),
        (0.04 * MATRIX, "'Autos' with itself is 0.04, but must be 1"),
        (changed((0, 1, 0.3)), "'Autos' with 'Banks' is 0.3, but 0.1 the other way round"),
        (changed((0, 1, 1.3), (1, 0, 1.3)), "is 1.3, but must be from -1 to 1"),
        (changed((0, 1, np.nan), (1, 0, np.nan)), "'Autos' with 'Banks' is missing"),
        (changed((2, 3, -0.95), (3, 2, -0.95)), "far from a correlation matrix"),
        (MATRIX.to_numpy(), "have no labels"),
        (-0.6, "3 sectors cannot all be correlated below -0.5"),
        (50, "not in percent"),
        (None, "need their correlation"),
    ],
)
def test_what_is_no_correlation_matrix_is_refused(correlation, message):
    with pytest.raises(jc.InputError, match=message):
        read(by="trade", correlation=correlation)


def test_percent_may_be_stated():
    given = jc.Source(100 * MATRIX, units={"correlation": "percent"})
    pd.testing.assert_frame_equal(labelled(given), MATRIX)


def test_a_rounded_matrix_is_repaired_and_a_singular_one_is_kept():
    names = [f"s{at}" for at in range(12)]
    singular = pd.DataFrame(np.corrcoef(np.random.default_rng(0).normal(size=(12, 5))), names, names)
    book = pd.DataFrame({"exposure": 1.0, "pd": 0.01, "trade": names})
    kept = read(book, by="trade", correlation=singular).sectors
    np.testing.assert_allclose(kept.correlation, singular, atol=1e-15)
    assert not kept.warnings
    repaired = read(book, by="trade", correlation=singular.round(2)).sectors
    assert (
        np.linalg.eigvalsh(singular.round(2))[0]
        < -1e-3
        < -1e-12
        < np.linalg.eigvalsh(repaired.correlation)[0]
    )
    change = np.abs(repaired.correlation - singular.round(2).to_numpy()).max()
    assert f"The largest change is {change:.2g}," in repaired.warnings[0]


def test_the_repair_gives_highams_example():
    found = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    np.testing.assert_allclose(found[0], [1, 0.7607, 0.1573], atol=5e-5)


def test_weights_are_kept_as_given():
    inputs = read(weights=["Retail", "Autos"], correlation=MATRIX)
    assert inputs.sectors.names == inputs.book.sector.names == ("Autos", "Retail")
    np.testing.assert_array_equal(inputs.book.sector_weights, [[0, -0.7, 0, 1], [1, 0.2, 0, 0]])
    assert list(inputs.book.sector.codes[:2]) == [1, 0]
    assert inputs.sectors.correlation[0, 1] == 0.3
    assert [warning.code for warning in inputs.book.warnings] == ["no_sector_weights"]
    with pytest.raises(jc.InputError, match=r"lacks a sector that the weights name. Add 'Autos'"):
        read(weights=["Retail", "Autos"], correlation=MATRIX.iloc[1:, 1:])
    with pytest.raises(jc.InputError, match="no column 'Auto', which the sectors' weights names"):
        read(weights=["Retail", "Auto"], correlation=0)


def test_a_loans_own_correlation_is_read_only_if_asked():
    np.testing.assert_array_equal(read(rho="book").book.asset_correlation, [0.1, 0.2, 0.3, 0])
    assert read(BOOK.assign(asset_correlation="text")).book.asset_correlation is None
    for value, message in ((None, "is missing"), (1, "no risk of its own"), (20, "is above 1")):
        with pytest.raises(jc.InputError, match=message):
            read(BOOK.assign(asset_correlation=[0.1, value, 0.1, 0.1]), rho="book")


def test_sectors_and_a_t_copula_need_an_asset_correlation():
    assert Dependence(None, "independent", None, np.inf).degrees_of_freedom is None
    with pytest.raises(jc.InputError, match=r"t copula .* needs an asset correlation"):
        Dependence(None, "independent", None, 8)
    with pytest.raises(jc.InputError, match="each sector needs an asset correlation"):
        read(rho=None, by="trade", correlation=0.5)
    for wrong in (0, np.nan, "8", True):
        with pytest.raises(jc.InputError, match="must be a number of at least 1"):
            Dependence(0.1, "independent", None, wrong)


JOB = """
[defaults]
correlation = "book"
degrees_of_freedom = 8
[sectors]
by = "trade"
file = "matrix.csv"
[lgd]
value = 0.5
[book]
file = "book.csv"
[what_if]
file = "new.csv"
[variants.common.sectors]
correlation = 0.25
[variants.weighted.sectors]
weights = ["Retail", "Autos"]
"""


@pytest.fixture
def job(tmp_path):
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    BOOK[:1].assign(trade="banks").to_csv(tmp_path / "new.csv", index=False)
    MATRIX.to_csv(tmp_path / "matrix.csv")
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def test_a_jobs_proposals_may_bring_a_sector_and_its_variants_other_keys(job):
    written, variants = read_job(job)
    reader = InputReader(job.parent)
    inputs = reader.read(written)
    assert inputs.book.sector.names == inputs.proposals.sector.names == tuple(NAMES)
    assert (list(inputs.book.sector.codes[:3]), list(inputs.proposals.sector.codes)) == ([3, 0, 2], [1])
    assert inputs.dependence.degrees_of_freedom == 8
    assert reader.read(variants["common"]).sectors.correlation[0, 1] == 0.25
    assert reader.read(variants["weighted"]).sectors.correlation[0, 1] == 0.3
    assert "matrix.csv" in reader.files


def test_check_finds_a_sector_that_the_matrix_lacks(job):
    assert jc.check(job).ok
    MATRIX.drop(index="Mining", columns="Mining").to_csv(job.parent / "matrix.csv")
    (fault,) = jc.check(job).faults
    assert "book.csv" in fault
    assert "'MINING' is a sector that" in fault
