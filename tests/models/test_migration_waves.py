import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import logsumexp, ndtr, ndtri, xlogy

import jaxcredit as jc
from benchmarks.migration_waves import CLASSES, TRUTH, Design, coverage, dated_counts
from jaxcredit.kernels.markov import conditional_matrix
from jaxcredit.models.migration.problem import prepare_migration
from jaxcredit.report.migration.tables import waves_lead

WAVES = jc.MigrationModel(waves=True, absorbing="D", horizon=2)


def codes(fit):
    return {warning.code for warning in fit.warnings}


@pytest.fixture(scope="module")
def sample():
    table, factor = dated_counts(Design(12, 3000, 0.15), 0)
    return table, factor, WAVES.fit(table)


def test_the_conditional_matrix_is_that_of_asset_values_and_its_mean_is_the_matrix():
    matrix = np.array([[0, 0.9, 0, 0.1 - 1e-13, 1e-13], [1e-12, 0.2, 0.3, 0.5 - 1e-12, 0], [0, 0, 0, 0, 1]])
    grid = np.linspace(-12, 12, 481)
    with jax.enable_x64(True):
        given = np.asarray(conditional_matrix(matrix, 0.3, grid))
        assert np.isnan(conditional_matrix(100 * matrix, 0.3, grid)).all()
        assert_allclose(conditional_matrix(matrix, 0.0, grid)[0], matrix, rtol=1e-9)
    assert_allclose(np.average(given, 0, stats.norm.pdf(grid)), matrix, rtol=1e-8)
    assert not given[:, matrix == 0].any()
    assets = np.sqrt(0.3) * grid[270] + np.sqrt(0.7) * ndtri((np.arange(20_000) + 0.5) / 20_000)
    for row, found in zip(matrix, given[270], strict=True):
        ends = np.searchsorted(row.cumsum(), ndtr(assets))
        assert_allclose(found, np.bincount(ends, minlength=5) / len(assets), atol=1e-4)


def test_the_estimate_is_the_peak_of_a_likelihood_on_a_dense_grid():
    random, grid = np.random.default_rng(1), np.linspace(-7, 7, 281)

    def chances(parameters, factor):
        correlation, first = parameters[0], parameters[1:3]
        thresholds = np.column_stack([first, first - np.exp(parameters[3:])])
        shifted = (thresholds + np.sqrt(correlation) * factor[:, None, None]) / np.sqrt(1 - correlation)
        return -np.diff(ndtr(shifted), prepend=1, append=0)

    def joint(parameters):
        return xlogy(counts[:, None], chances(parameters, grid)).sum(axis=(2, 3)) - grid**2 / 2

    def misfit(parameters):
        return -logsumexp(joint(parameters), axis=1).sum()

    truth = np.array([0.25, -0.8, 0.9, 0, 0.6])
    counts = random.multinomial(random.integers(3, 60, (10, 2)), chances(truth, random.standard_normal(10)))
    rows = itertools.product(range(10), "AB", "ABD")
    table = pd.DataFrame(rows, columns=["period", "from_rating", "to_rating"]).assign(count=counts.ravel())
    fit = jc.MigrationModel(waves=True, horizon=1).fit(table)
    best = optimize.minimize(misfit, truth, bounds=[(0.01, 0.9), *[(None, None)] * 4], tol=1e-12).x
    assert_allclose(fit.correlation, best[0], atol=2e-4)
    weights = np.exp(joint(best) - logsumexp(joint(best), axis=1, keepdims=True))
    assert_allclose(fit.factor["value"], weights @ grid, atol=2e-3)
    steps = 1e-3 * np.eye(5)
    hessian = [
        [
            misfit(best + a + b) - misfit(best + a - b) - misfit(best - a + b) + misfit(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(fit.correlation.se, np.sqrt(4e-6 * np.linalg.inv(hessian)[0, 0]), rtol=0.03)


def test_with_very_many_obligors_the_interval_is_that_of_a_normal_variance():
    table, factor = dated_counts(Design(10, 10**8, 0.2), 0)
    fit = WAVES.fit(table)
    squares = 0.25 * np.sum((factor - factor.mean()) ** 2)
    assert fit.status == "converged" and not codes(fit)
    assert_allclose(fit.correlation, squares / (10 + squares), rtol=2e-3)
    for end in (fit.correlation.lower, fit.correlation.upper):
        ratio = squares / 9 / (end / (1 - end))
        assert_allclose(9 * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1), rtol=0.02)


def test_waves_keep_the_matrix_and_widen_intervals_and_bands(sample):
    table, factor, fit = sample
    plain = jc.MigrationModel(absorbing="D", horizon=2).fit(table)
    assert plain.correlation is None and plain.factor is None and "correlation" not in plain.to_dict()
    assert_array_equal(fit.matrix, plain.matrix)
    assert (fit.lower <= plain.lower).all(axis=None) and (fit.upper >= plain.upper).all(axis=None)
    assert (fit.upper - fit.lower).loc["B", "D"] > 4 * (plain.upper - plain.lower).loc["B", "D"]
    wide, narrow = (each.forecast.loc["D"].eval("upper - lower").iloc[0] for each in (fit, plain))
    assert wide > 10 * narrow
    assert np.corrcoef(fit.factor["value"], factor)[0, 1] > 0.995
    assert fit.matrix_given(2.0).loc["B", "D"] > fit.pds["B"] > fit.matrix_given(-2.0).loc["B", "D"]


def test_labels_or_the_user_give_the_order_and_rows_never_do(sample):
    table, _, fit = sample
    shuffled = table.sample(frac=1, random_state=0)
    names = dict(zip(CLASSES, ["prime", "good", "fair", "weak", "D"], strict=True))
    own = shuffled.replace(names)
    with pytest.raises(jc.InputError, match="from best to worst"):
        WAVES.fit(own)
    ordered = pd.CategoricalDtype(list(names.values()), ordered=True)
    for data, classes in (
        (shuffled, ()),
        (shuffled, CLASSES[::-1]),
        (shuffled, ["D", *CLASSES[:-1]]),
        (own, list(names.values())),
        (own, list(names.values())[::-1]),
        (own.astype({"from_rating": ordered, "to_rating": ordered}), ()),
    ):
        other = jc.MigrationModel(waves=True, absorbing="D", horizon=2, classes=classes).fit(data)
        order = list(other.order)
        assert_allclose(other.factor, fit.factor, atol=1e-6)
        assert_allclose(other.upper.loc[order, order], fit.upper, atol=1e-6)
        assert_allclose(other.matrix_given(1.0).loc[order, order], fit.matrix_given(1.0), atol=1e-6)


def test_each_periods_moves_are_those_between_its_two_ends():
    random = np.random.default_rng(0)
    days = pd.Timestamp("2001-01-01") + pd.to_timedelta(random.choice(4300, 400, replace=False), "D")
    ratings = random.choice(["A", "B", "CCC", "NR"], 400)
    records = pd.DataFrame({"id": random.integers(60, size=400), "date": days, "rating": ratings})
    model = jc.MigrationModel(waves=True, records="actions")
    moves = prepare_migration(model, records, None, ()).data
    ends = (
        records.sort_values("date")
        .groupby([records["date"].dt.year, "id"])["rating"]
        .last()
        .unstack()
        .ffill()
    )
    assert moves.timeline.span == "2001 to 2011" and not moves.by_period[0].any()
    for year, found in zip(range(2002, 2012), moves.by_period[1:], strict=True):
        pairs = itertools.product(moves.classes, repeat=2)
        assert [sum((ends.loc[year - 1] == a) & (ends.loc[year] == b)) for a, b in pairs] == list(
            found.ravel()
        )


def test_simulated_histories_give_back_their_correlation():
    matrix = pd.DataFrame([[0.8, 0.15, 0.05], [0.2, 0.6, 0.2], [0.05, 0.25, 0.7]], columns=["A", "BB", "CCC"])
    histories = jc.simulate_histories(150, matrix=matrix, loans=200, correlation=0.2)
    found = jc.MigrationModel(waves=True, horizon=1).fit(histories).correlation
    assert abs(found - 0.2) < 3 * found.se < 0.07


def test_what_cannot_show_waves_is_refused(sample):
    table = sample[0]
    stays = table[table["from_rating"] == table["to_rating"]]
    for data, message in (
        (table[table["period"] < 1988], "moves in 7 years"),
        (table.drop(columns="period"), "period"),
        (table.assign(count=table["count"] / 7), "not whole"),
        (pd.concat([stays, table[4:5].assign(count=0)]), "move alike"),
        (sample[2].matrix, "method 'given'"),
        (sample[2].counts, "no dates"),
    ):
        with pytest.raises(jc.InputError, match=message):
            WAVES.fit(data)


def test_doubts_are_told(sample):
    table = sample[0]
    calm = WAVES.fit(table.assign(count=np.tile((1000 * TRUTH).round().ravel(), 12)))
    assert calm.correlation == 0 < calm.correlation.upper < 0.001 and codes(calm) == {"waves_not_shown"}
    assert "waves_persist" in codes(WAVES.fit(dated_counts(Design(60, 500, 0.1, 0.8), 0)[0]))
    busy = (table["period"] % 2) * (table["from_rating"] != table["to_rating"])
    churned = WAVES.fit(table.assign(count=np.tile((5000 * TRUTH).round().ravel(), 12) * (1 + 2 * busy)))
    assert "waves_unexplained" in codes(churned)
    assert (churned.upper - churned.lower).loc["BB", "BB"] > 0.08
    at_once = WAVES.fit(
        table.assign(count=500 * (table["to_rating"] == np.where(table["period"] % 2, "A", "D")))
    )
    assert at_once.status == "not_converged" and "waves_not_converged" in codes(at_once)


def test_waves_reach_the_json_the_summary_and_the_plot(sample):
    table, _, fit = sample
    stored = json.loads(json.dumps(fit.to_dict()))
    assert stored["correlation"]["upper"] == fit.correlation.upper and stored["factor"][0]["period"] == "1981"
    assert f"{fit.correlation:.3f}" in waves_lead(fit)
    gap = WAVES.fit(table[table["period"] != 1984])
    drawn = jc.plot(gap, "factor").axes[0].lines[-1].get_ydata()
    assert np.isnan(drawn[3]) and list(np.delete(drawn, 3)) == list(gap.factor["value"])


@pytest.mark.study
def test_intervals_cover_on_waves_where_the_plain_ones_do_not():
    found = coverage(Design(10, 2000, 0.1), 50)
    assert found.plain < 0.6 and 0.9 < found.waves < 0.995 and found.correlation > 0.84
