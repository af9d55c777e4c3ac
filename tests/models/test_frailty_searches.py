"""The frailty's intervals, and its refits in batches."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxcredit as jc
from benchmarks.frailty_coverage import outcome
from jaxcredit.kernels.counts import Counts
from jaxcredit.models.frailty import intervals, searches
from jaxcredit.models.frailty.validation import _exact_total
from jaxcredit.report.frailty.tables import intervals_grid
from jaxcredit.tables.history import read_history

ENDS = ["frailty_loading_lower", "frailty_loading_upper"]
SAVED = Path(__file__).parents[1] / "job/saved"


@pytest.mark.parametrize("seed", range(2))
def test_the_intervals_are_those_of_a_gaussian_restricted_likelihood(seed):
    """With so many obligors the factor is as good as seen, and the textbook's formula holds."""
    history = jc.simulate_defaults(20, at_risk=10**9, persistence=0.6, seed=seed)
    fit = jc.FrailtyModel().fit(history)
    seen = 0.5 * history["true_frailty"].to_numpy()[::5]
    lags = np.abs(np.subtract.outer(range(20), range(20)))

    def restricted(loading, persistence):
        contrasts = np.diff(np.eye(20), axis=0)
        covariance = loading**2 * contrasts @ persistence**lags @ contrasts.T
        return stats.multivariate_normal(cov=covariance).logpdf(contrasts @ seen) - 0.025 / (
            1 - persistence**2
        )

    def peak(function, *bounds):
        return optimize.minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-7})

    def by_persistence(persistence):
        return -peak(lambda loading: restricted(loading, persistence), 0.01, 20).fun

    top = peak(by_persistence, -0.9, 0.999)
    heights = [by_persistence(end) for end in (fit.persistence.lower, fit.persistence.upper)]
    heights += [
        -peak(lambda x, end=end: restricted(end, x), -0.9, 0.9999).fun for end in fit.cells[ENDS].iloc[0]
    ]
    assert_allclose(-top.fun - np.array(heights), stats.chi2(1).ppf(0.95) / 2, atol=0.01)
    assert fit.adjusted_persistence == pytest.approx(min(1.1 * top.x, fit.persistence.upper), abs=0.005)


def test_the_intervals_reach_the_json_the_tables_and_a_saved_fit(pd_fit, tmp_path):
    figures, persistence = pd_fit.to_dict(), pd_fit.persistence
    lower, upper = pd_fit.summary()[ENDS].iloc[0]
    assert persistence.lower < persistence < pd_fit.adjusted_persistence <= persistence.upper < 1
    assert figures["frailty"]["persistence"]["lower"] == persistence.lower
    assert figures["frailty"]["adjusted_persistence"] == pd_fit.adjusted_persistence
    assert [figures["cells"][0][name] for name in ENDS] == [lower, upper]
    assert intervals_grid(pd_fit).rows[1][2] == f"{lower:.2f} to {upper:.2f}"
    assert f"{persistence.lower:.2f} to {persistence.upper:.2f}" in repr(pd_fit)
    jc.save(pd_fit, tmp_path / "fit.zip")
    assert repr(jc.load(tmp_path / "fit.zip")) == repr(pd_fit)


def test_a_fit_saved_without_intervals_has_none():
    old, new = (jc.load(SAVED / name) for name in ("frailty-1.zip", "frailty-intervals-1.zip"))
    assert np.isnan([old.persistence.lower, old.adjusted_persistence, *old.cells[ENDS[1]]]).all()
    assert new.persistence.lower < new.persistence < new.persistence.upper


def test_without_a_cycle_the_loading_may_be_zero_and_the_persistence_anything():
    fit = jc.FrailtyModel().fit(jc.simulate_defaults(20).assign(defaults=np.tile([1, 2, 9, 45, 200], 20)))
    lower, upper = fit.cells[ENDS].iloc[0]
    assert lower == 0 and 0.02 < upper < 0.2
    assert fit.persistence.lower < -0.99 and fit.persistence.upper > 0.99


def test_a_search_that_does_not_end_gives_no_number_and_a_warning(monkeypatch):
    monkeypatch.setattr(intervals, "_ROUNDS", 1)
    fit = jc.FrailtyModel().fit(jc.simulate_defaults(20))
    assert [warning.code for warning in fit.warnings] == ["no_frailty_intervals"]
    assert np.isnan(fit.persistence.upper) and fit.status == "converged"


@pytest.mark.study
def test_additive_loadings_share_the_doubt_about_their_scale():
    loadings = {"A": 0.7, "BBB": 0.6, "BB": 0.5, "B": 0.4, "CCC": -0.2}
    fit = jc.FrailtyModel(loadings="additive").fit(jc.simulate_defaults(20, at_risk=10**8, loading=loadings))
    # The factor is signed to raise the number of defaults, most of which are CCC's.
    ends = np.sort(-fit.cells[ENDS].to_numpy() / np.array([*loadings.values()])[:, None])
    assert_allclose(ends, np.tile(ends[0], (5, 1)), rtol=0.01)
    assert ends[0, 0] < 1 < ends[0, 1] and len(intervals_grid(fit).rows) == 6


@pytest.mark.study
def test_the_intervals_cover_on_a_short_and_persistent_history():
    found = pd.DataFrame(outcome(20, 0.8, seed) for seed in range(300)).mean()
    assert 0.9 <= found["loading"] <= 0.98 and 0.9 <= found["persistence"] <= 0.98
    assert found["plain loading"] < 0.8 and abs(found["adjusted error"]) < -found["error"] / 2


@pytest.mark.study
def test_searches_side_by_side_as_on_a_gpu_give_the_same_fit(monkeypatch):
    history = jc.simulate_defaults(13, persistence=0.7, seed=3)
    one_by_one = jc.FrailtyModel(validate=True).fit(history)
    monkeypatch.setattr(searches, "batch_width", lambda numbers: 3)
    batched = jc.FrailtyModel(validate=True).fit(history)
    pd.testing.assert_frame_equal(batched.cells, one_by_one.cells, rtol=1e-4)
    pd.testing.assert_frame_equal(batched.validation, one_by_one.validation, rtol=0.01)


def test_a_history_cut_short_is_the_one_read_as_of_then():
    table = jc.simulate_panel(12, industries=3, ages=2, period_length="year").history
    late = (table["industry"] == "industry_1") | ((table["rating"] == "BB") & (table["age"] == 2))
    table = table[~late | (table["period"] > "2020")]
    cut, read = read_history(table)[0].before(6), read_history(table, as_of="2019")[0]
    assert (cut.timeline, cut.categories) == (read.timeline, read.categories)
    for name in ("cells", "at_risk", "defaults"):
        assert_array_equal(getattr(cut, name), getattr(read, name))


@pytest.mark.parametrize("size", [3, 500, 10**9])
def test_the_static_forecast_of_equal_pds_is_binomial(size):
    total = stats.binom(3 * size, 0.2)
    seen = total.ppf(0.3)
    found = _exact_total(np.full(3, 0.2), Counts(np.array([seen, 0, 0]), np.array([size, 2.0 * size, 0])))
    expected = [total.mean(), *total.ppf([0.025, 0.975]), total.cdf(seen) - total.pmf(seen) / 2]
    assert_allclose(found, expected, rtol=1e-8, atol=1e-5)
