"""The tests of approved PDs against SciPy, scikit-learn, brute force and their stated size."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import ndtr, ndtri
from sklearn.metrics import roc_auc_score

import jaxcredit as jc
from benchmarks import pd_tests_size
from jaxcredit.models.grades import chances
from jaxcredit.report.page import render

GRADES = pd.DataFrame(
    {
        "rating": ["B", "A", "CCC", "BB", "BBB"],
        "pd": [0.04, 0.001, 0.2, 0.01, 0.003],
        "at_risk": [500, 2000, 60, 800, 1500],
        "defaults": [29, 0, 22, 4, 9],
    }
)
TWO_YEARS = pd.concat([GRADES.assign(year=2024), GRADES.assign(year=2023, at_risk=[300, 2500, 40, 700, 900])])


def conditional(pd, correlation, factor):
    return ndtr((ndtri(pd) + correlation**0.5 * factor) / (1 - correlation) ** 0.5)


def distribution(at_risk, pds, correlation):
    """Of one period's total, by convolution at each value of the factor."""
    factors, total = np.linspace(-7, 7, 281), 0
    for factor in factors:
        given = np.ones(1)
        for size, own in zip(at_risk, pds, strict=True):
            given = np.convolve(
                given, stats.binom.pmf(np.arange(200), size, conditional(own, correlation, factor))
            )
        total += given[:200] * stats.norm.pdf(factor) * (factors[1] - factors[0])
    return total


def test_jeffreys_and_the_binomial_equal_scipy_and_set_the_lights():
    result = jc.validate(GRADES)
    grades = result.grades
    assert list(grades.index) == ["A", "BBB", "BB", "B", "CCC"]
    size, defaults, pds = (
        GRADES.set_index("rating")[name][grades.index] for name in ("at_risk", "defaults", "pd")
    )
    assert_allclose(
        grades["jeffreys_p"], stats.beta.cdf(pds, defaults + 0.5, size - defaults + 0.5), rtol=1e-12
    )
    assert_allclose(grades["binomial_p"], stats.binom.sf(defaults - 1, size, pds), rtol=1e-12)
    assert list(grades["light"]) == ["green", "amber", "green", "amber", "red"]
    assert result.to_dict()["grades"]["A"]["correlated_p"] is None and result.periods is None
    assert_allclose(
        result.total["binomial_p"], stats.binomtest(64, 4860, size @ pds / 4860, "greater").pvalue
    )
    (inversion,) = result.inversions.itertuples()
    assert (inversion.grade, inversion.better) == ("BB", "BBB") and not result.monotone
    assert_allclose(inversion.p, stats.fisher_exact([[4, 796], [9, 1491]], "less").pvalue)


@given(st.integers(0, 7), st.floats(0, 1), st.floats(-4, -0.2), st.floats(0.001, 0.95))
def test_the_correlated_test_equals_adaptive_quadrature(digits, share, log_pd, correlation):
    size, pd = 10**digits, 10**log_pd
    defaults = min(max(round(5 * share * pd * size), 1), size)

    def integrand(factor):
        return stats.binom.sf(defaults - 1, size, conditional(pd, correlation, factor)) * stats.norm.pdf(
            factor
        )

    step = ((1 - correlation) ** 0.5 * ndtri(defaults / (size + 1)) - ndtri(pd)) / correlation**0.5
    points = np.clip([0, *(step + np.array([-1, -0.1, -0.01, 0, 0.01, 0.1, 1]))], -9, 19)
    exact = integrate.quad(integrand, -10, 20, points=points, epsabs=1e-13, epsrel=1e-7)[0]
    assert_allclose(chances.correlated(size, defaults, pd, correlation), exact, rtol=1e-5, atol=1e-12)


def test_a_correlation_makes_the_lights_more_lenient_and_zero_is_the_binomial():
    none, basel = jc.validate(GRADES, 0, scenarios=1000), jc.validate(GRADES, "basel", scenarios=1000)
    assert_allclose(none.grades["correlated_p"], none.grades["binomial_p"])
    weight = np.expm1(-50 * basel.grades["pd"]) / np.expm1(-50)
    assert_allclose(basel.grades["correlation"], 0.12 * weight + 0.24 * (1 - weight))
    assert set(basel.grades["light"]) == {"green"} and (basel.grades["correlated_se"] == 0).all()
    by_grade = jc.validate(GRADES, basel.grades["correlation"].to_dict(), scenarios=1000)
    assert_allclose(by_grade.grades["correlated_p"], basel.grades["correlated_p"])


def test_the_whole_book_and_several_periods_equal_a_convolution():
    result = jc.validate(TWO_YEARS, 0.05, scenarios=40_000)
    years = [year for _, year in TWO_YEARS.groupby("year")]

    def chance(defaults, years):
        parts = [distribution(year["at_risk"], year["pd"], 0.05) for year in years]
        return 1 - (np.convolve(*parts) if len(parts) > 1 else parts[0])[:defaults].sum()

    pools = [
        (result.total, chance(128, years)),
        (result.periods.loc["2023"], chance(64, years[:1])),
        (result.grades.loc["B"], chance(58, [year[year["rating"] == "B"] for year in years])),
    ]
    for pool, exact in pools:
        assert_allclose(pool["correlated_p"], exact, atol=4 * pool["correlated_se"])
    before, after = (year["at_risk"] / year["at_risk"].sum() for year in years)
    assert_allclose(result.periods["psi"], [np.nan, (after - before) @ np.log(after / before)])


def test_obligors_give_the_grades_tests_and_delongs_error():
    rows = GRADES.loc[GRADES.index.repeat(GRADES["at_risk"])]
    rows = rows.assign(default=rows.groupby("rating").cumcount() < rows["defaults"])[
        ["rating", "pd", "default"]
    ]
    result, grades = jc.validate(rows.sample(frac=1, random_state=0)), jc.validate(GRADES)
    pd.testing.assert_frame_equal(result.grades, grades.grades)
    assert_allclose([result.auc, grades.auc], roc_auc_score(rows["default"], rows["pd"]))
    wins = np.heaviside(
        np.subtract.outer(*(rows["pd"][own].to_numpy() for own in (rows["default"], ~rows["default"]))), 0.5
    )
    variance = sum(wins.mean(axis=axis).var(ddof=1) / wins.shape[1 - axis] for axis in (0, 1))
    assert_allclose([result.auc.se, grades.auc.se], variance**0.5)
    assert list(jc.validate(rows.drop(columns="rating")).grades.index) == [
        "0.001",
        "0.003",
        "0.01",
        "0.04",
        "0.2",
    ]

    rows["pd"] *= np.random.default_rng(0).uniform(0.5, 2, len(rows))
    tenths = jc.validate(rows.drop(columns="rating"))
    assert list(tenths.grades["at_risk"]) == [486] * 10
    assert_allclose(tenths.auc, roc_auc_score(rows["default"], rows["pd"]))


def test_edges_give_answers_and_say_what_is_missing():
    table = {
        "rating": ["A", "B", "D", "E"],
        "pd": [0, 0.5, 1, 0.1],
        "at_risk": [9, 90, 4, 0],
        "defaults": [0, 0, 4, 0],
    }
    result = jc.validate(table, 0.2, scenarios=1000)
    assert list(result.grades["light"]) == ["green", "green"] and np.isnan(result.auc)
    assert {each.code for each in result.warnings} == {
        "defaulted_grade_left_out",
        "no_auc",
        "pds_far_too_high",
    }
    assert "Whole book" in render(result)
    impossible = jc.validate(table | {"defaults": [1, 0, 4, 0]}, 0.2, scenarios=1000)
    assert impossible.grades["light"]["A"] == "red"
    assert "light_without_defaults" in [each.code for each in jc.validate(table).warnings]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"pd": [4, 0.1, 20, 1, 0.3]}, {}, "row 1, column 'pd': '4' is above 1"),
        ({"defaults": [501, 0, 0, 0, 0]}, {}, "row 1, column 'defaults'.*more than at_risk"),
        ({"defaults": [0.5, 0, 0, 0, 0]}, {}, "not a whole number"),
        ({"rating": list("ABCDA")}, {}, "row 5, column 'rating'.*repeated.*'period'"),
        ({}, {"drop": ["at_risk", "defaults"]}, "no column 'at_risk' and 'defaults', nor 'default'"),
        ({}, {"correlation": 12}, "as a fraction"),
        ({}, {"correlation": 1}, "must be below"),
        ({}, {"correlation": {"A": 0.1}}, "no value for the grades 'BBB'"),
        ({}, {"basel_class": "mortgage"}, "no effect unless"),
    ],
)
def test_a_fault_is_named(change, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.validate(GRADES.assign(**change), **options)


def test_the_command_gives_the_same_and_a_report(command, tmp_path):
    TWO_YEARS.replace({"rating": {"B": "<b>"}}).to_csv(tmp_path / "grades.csv", index=False)
    flags = ["--correlation", "basel", "--scenarios", "2000"]
    done = command("validate", "grades.csv", *flags, "--json", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == jc.validate(tmp_path / "grades.csv", "basel", scenarios=2000).to_dict()
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "Period by period" in page and "&lt;b&gt;" in page
    assert "Whole book" in command("validate", "grades.csv", cwd=tmp_path).stdout


def test_the_correlated_test_of_one_period_has_its_stated_size():
    random = np.random.default_rng(0)
    defaults = random.binomial(5000, conditional(0.02, 0.12, random.standard_normal(100_000)))
    values, counts = np.unique(defaults, return_counts=True)
    p_values = np.array([chances.correlated(5000, value, 0.02, 0.12) for value in values])
    for level in (0.05, 0.01):
        assert_allclose(counts @ (p_values < level) / 1e5, level, atol=4 * (level / 1e5) ** 0.5)


@pytest.mark.study
def test_it_has_that_size_over_several_periods_and_for_the_whole_book():
    sizes = pd_tests_size.rejections(5, 600, 0.05)
    assert_allclose(sizes.loc["correlated_p"].astype(float), 0.05, atol=3.5 * (0.05 * 0.95 / 600) ** 0.5)
    assert (sizes.loc["jeffreys_p"] > 0.25).all()
