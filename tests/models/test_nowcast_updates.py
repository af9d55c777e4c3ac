"""Forecasts given future values, the news of new releases, and priors."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxcredit as jc
from jaxcredit.kernels.gp_var_steps import VarDraw
from jaxcredit.models.nowcast import conditional, forecast, news
from jaxcredit.models.nowcast.freedom import freedom_under
from jaxcredit.models.nowcast.problem import prepare_nowcast
from jaxcredit.models.nowcast.vintages import Open, Vintage
from tests.models.test_nowcast import CHANGES, MODEL, TABLE, economy

SLOPES = np.array([[0.5, 0.2, 0.3], [-0.1, 0.7, 0.0], [0.2, 0.1, -0.3]])  # (input, equation)
COV = np.array([[1, 0.3, 0.6], [0.3, 0.8, 0.1], [0.6, 0.1, 1.2]])
LINEAR = VarDraw(np.vstack([[0.1, -0.1, 0.2], SLOPES]), np.zeros(0), np.zeros(0), COV)
GROWTH = np.array([1, 2, 3, 2, 1]) / 3


def prepared(future=None, tables=None, previous=None, **options):
    model = jc.NowcastModel(**{"series": CHANGES, "nonlinear": "none"} | options)
    return prepare_nowcast(model, tables or economy()[:2], None, (), future, previous)


def observations(problem, periods):
    """Standardised, as (period, series)."""
    table = np.full((periods, 3), np.nan)
    for at, each in enumerate(problem.data.series):
        table[each.seen[0], at] = (each.seen[1] - problem.centre[at] * each.weights.sum()) / problem.scale[at]
    return table


def smoothed(table):
    """By statsmodels: the mean and deviation of each series' own values, as (period, series)."""
    design, transition = np.eye(3, 15), np.eye(15, k=-3)
    design[2, 2::3], transition[:3, :3] = GROWTH, SLOPES.T
    smoother = KalmanSmoother(3, 15, 3, design=design, selection=np.eye(15, 3), state_cov=COV)
    smoother["transition"], smoother["state_intercept"] = transition, np.pad(LINEAR.coefficients[0], (0, 12))
    smoother.bind(np.ascontiguousarray(table))
    smoother.initialize_known(np.zeros(15), 9 * np.eye(15))
    found = smoother.smooth()
    variances = np.einsum("si,ijt,sj->ts", design, found.smoothed_state_cov, design)
    return (design @ found.smoothed_state).T, np.sqrt(variances.clip(0))


def repeated(draw, count, degrees=None):
    parameters = VarDraw(*(np.broadcast_to(part, (count, *part.shape)) for part in draw))
    return forecast.Draws(parameters, degrees and np.full(count, degrees), np.zeros((count, 0)))


@pytest.mark.usefixtures("x64")
def test_the_news_is_the_change_in_the_kalman_smoother():
    problem = prepared()
    size, (output, rate, gdp) = problem.data.timeline.size, problem.data.series
    then = [each.seen[1].copy() for each in problem.data.series]
    then[0][-2:], then[1][-1], then[2][-1] = np.nan, np.nan, np.nan
    then[0][-3] += 0.01
    vintage = Vintage(then, [Open(2, 0, 0.0), Open(2, 1, 0.0), Open(1, 0, 0.0)])
    found = news.explain_news(
        problem._replace(previous=vintage), LINEAR, np.ones((3, size + 3)), np.zeros((3, 2))
    )
    assert found.targets == (("gdp", "2019Q4"), ("gdp", "2020Q1"), ("rate", "2020-02"))
    assert found.releases == (
        ("gdp", "2019Q3"),
        ("output", "2020-01"),
        ("rate", "2020-01"),
        ("output", "2020-02"),
    )
    assert found.revised == ("output",)

    def targets(table):
        last = gdp.seen[0][-1]
        return smoothed(table)[0][[last + 3, last + 6, size - 1], [2, 2, 1]] * problem.scale[[2, 2, 1]]

    new = observations(problem, size + 3)
    cells = np.array([[gdp.seen[0][-1], size - 2, rate.seen[0][-1], size - 1], [2, 0, 1, 0]])
    revised = new.copy()
    revised[*cells] = np.nan
    old = revised.copy()
    old[output.seen[0][-3], 0] += 0.01 / problem.scale[0]
    assert_allclose(found.revisions[:, 0], targets(revised) - targets(old), atol=1e-9)
    surprises = (new - smoothed(revised)[0])[*cells] * problem.scale[cells[1]]
    assert_allclose(found.observed - found.expected, surprises, atol=1e-9)
    assert_allclose(found.weights @ surprises, targets(new) - targets(revised), atol=1e-9)
    for weights, (period, series) in zip(found.weights.T, cells.T, strict=True):
        nudged = new.copy()
        nudged[period, series] += 1 / problem.scale[series]
        assert_allclose(weights, targets(nudged) - targets(new), atol=1e-7)


@pytest.mark.study
@pytest.mark.usefixtures("x64")
def test_linear_forecasts_given_values_are_the_kalman_smoothers():
    """From a start that is no draw of the past at all, so that the moves must do the work."""
    monthly, quarterly, _ = economy()
    future = pd.DataFrame(
        {"period": ["2020-03", "2020-04"], "output": monthly["output"][121] * np.array([0.98, 0.95])}
    )
    future["gdp"] = [quarterly["gdp"].iloc[-1] * 0.99, np.nan]
    future.loc[2] = ["2019-12", np.nan, quarterly["gdp"].iloc[-1]]
    problem = prepared(future, errors="normal")
    size, first, draws = problem.data.timeline.size, 100, repeated(LINEAR, 2000)
    noise = np.random.default_rng(0).normal(size=(size, 2000)) * (np.arange(size) > first + 5)[:, None]
    past = (problem.start + np.stack([(each.moves @ noise).T for each in problem.freedoms], axis=1))[
        ..., first:
    ]
    paths = np.concatenate([past, forecast.forecasts(problem, draws, past, 2, 0)], axis=2)
    met = conditional.condition(problem, draws, paths, first, 0)
    table = observations(problem, size + 2)
    table[-2:, 0] = (np.log([0.98, 0.95 / 0.98]) - problem.centre[0]) / problem.scale[0]
    table[[-5, -2], 2] = (np.log([1, 0.99]) - 3 * problem.centre[2]) / problem.scale[2]
    mean, sd = (part[-5:].T for part in smoothed(table))
    own = met.paths[..., -5:].copy()
    own[:, 2] = np.lib.stride_tricks.sliding_window_view(met.paths[:, 2, -9:], 5, axis=1) @ GROWTH
    assert not met.warnings
    assert np.all(np.abs(own.mean(axis=0) - mean) < 4 * sd / np.sqrt(1000) + 1e-6)
    assert_allclose(own.std(axis=0), sd, rtol=4 / np.sqrt(2000), atol=1e-6)


@pytest.mark.study
@pytest.mark.usefixtures("x64")
def test_nonlinear_forecasts_given_a_value_are_those_that_happen_to_meet_it():
    """With Student's errors and a curve, against the few of many free forecasts that pass close by."""
    future = pd.DataFrame({"period": [401], "x": [4.0]})
    problem = prepare_nowcast(jc.NowcastModel(), [TABLE[:399]], None, (), future)
    terms = problem.prior.at_anchor.shape[1]
    coefficients = np.zeros_like(problem.prior.deviation)
    coefficients[1::terms], coefficients[1 + terms + 4, 0] = 0.3 * np.eye(2), -2
    draw = VarDraw(coefficients, np.zeros(2), np.ones(2), np.array([[0.4, 0.1], [0.1, 1]]))
    draws, past = repeated(draw, 100_000, 4.0), np.tile(problem.start[:, -1:], (100_000, 1, 1))
    paths = np.concatenate([past, forecast.forecasts(problem, draws, past, 2, 0)], axis=2)
    near = np.abs(paths[:, 0, -1] - (4 - problem.centre[0]) / problem.scale[0]) < 0.08
    met = conditional.condition(problem, draws.some(np.arange(2000)), paths[:2000], 398, 0)
    assert near.sum() > 1000 and not met.warnings
    assert_allclose(problem.centre[0] + problem.scale[0] * met.paths[:, 0, -1], 4)

    def features(paths):
        free = np.tanh(paths.reshape(len(paths), -1)[:, [1, 4, 5]] / 2)
        return np.hstack([free, free**2])

    ours, theirs, free = features(met.paths), features(paths[near]), features(paths)
    error = theirs.std(axis=0) * np.sqrt(1 / len(ours) + 1 / len(theirs))
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4 * error)
    assert np.max(np.abs(free.mean(axis=0) - theirs.mean(axis=0)) / error) > 10


@given(st.integers(0, 10**6), st.integers(1, 9))
def test_the_moves_under_any_equations_keep_them_and_span_all_else(seed, count):
    equations = np.random.default_rng(seed).integers(-1, 3, (count, 8)).clip(0) / 3
    freedom = freedom_under(equations)
    moves = freedom.moves.toarray()
    assert_allclose(equations @ moves, 0, atol=1e-9)
    assert np.linalg.matrix_rank(moves) == freedom.free.sum() == 8 - np.linalg.matrix_rank(equations)


def test_a_given_row_covers_the_periods_that_its_label_names():
    def read(**columns):
        problem = prepared(pd.DataFrame(columns))
        return [(each.series, each.period, each.count) for each in problem.given], problem.warnings

    assert read(period=["2020Q2"], Rate=[5], gdp=[600])[0] == [(1, "2020Q2", 3), (2, "2020Q2", 1)]
    months = read(period=["2020-04", "2020-07"], rate=[5, 6], gdp=[600, None])[0]
    assert months == [(1, "2020-04", 1), (1, "2020-07", 1), (2, "2020Q2", 1)]
    found, warnings = read(period=["2019-01", "2020-04"], rate=[50, 6], cpi=[1, 2])
    assert found == [(1, "2020-04", 1)]
    assert [each.code for each in warnings] == ["given_columns_unused", "given_values_past"]
    assert not read(period=["2020-01", "2020-02"], rate=[economy()[0]["rate"][120], 6])[1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"period": [130], "rate": [5]}, "not of the kind"),
        ({"period": ["2020-04"], "cpi": [5]}, "none of its columns"),
        ({"period": ["2019-04"], "rate": [5]}, "no value that comes after"),
        ({"period": ["2020-04"], "output": [-0.01]}, "not positive.*Give the level"),
        ({"period": ["2120-04"], "rate": [5]}, "over 600 periods ahead"),
        ({"period": ["2020-04", "2020-05"], "gdp": [600, 601]}, "row 2.*a second value for 2020Q2"),
    ],
)
def test_bad_given_values_are_named(columns, message):
    with pytest.raises(jc.InputError, match=message):
        prepared(pd.DataFrame(columns))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"cros_sd": 1}}, "Did you mean 'cross_sd'"),
        ({"prior": {"cross_sd": 0}}, "The prior cross_sd is 0"),
        ({"prior": {"gdp~rate": 0.3}}, "a mean and then a standard deviation"),
        ({"prior": {"gdp~rate@2": (0, 1)}}, "The lag of the prior"),
        ({"prior": {"gdp~cpi": (0, 1)}}, "prior names the unknown series 'cpi'"),
        ({"prior": {"gdp~rate": (0, 1)}, "form": "paper", "nonlinear": "cross"}, "a function with no slope"),
        ({"prior": "tight"}, "must map names to numbers"),
        ({"form": "papers"}, "Did you mean 'paper'"),
        ({"degrees_of_freedom": 2}, "degrees_of_freedom is 2"),
        ({"degrees_of_freedom": 5, "errors": "normal"}, "Drop one"),
        ({"previous": "nowcast.zip"}, "previous is a str"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        prepared(**options)


def test_tight_priors_are_met_in_the_series_own_units():
    prior = {"own_mean": 0.6, "own_sd": 1e-3, "x~z": (0.02, 1e-5), "noise_weight": 1e4, "noise_scale": 4}
    model = jc.NowcastModel(**vars(MODEL) | {"prior": prior, "draws": 100, "warmup": 100})
    fit = model.fit(TABLE * [1, 1, 100])
    assert_allclose(fit.slopes["mean"], 0.6, atol=0.005)
    assert fit.posterior.summary()["mean"]["function_slope[x~z@1]"] == pytest.approx(0.02, abs=1e-4)
    assert 3 < fit.posterior.summary()["mean"]["error_sd[x]"] ** 2 / TABLE["x"].var() < 6
    assert fit.to_dict()["prior"].items() >= {"own_mean": 0.6, "cross_sd": 0.5, "mean[x~z@1]": 0.02}.items()


@pytest.mark.study
def test_the_command_explains_a_new_month_and_meets_a_scenario(command, tmp_path):
    monthly, quarterly, _ = economy()
    model = jc.NowcastModel(series=CHANGES, nonlinear="none", chains=2, thin=1, as_of="2019-11")
    earlier = model.fit(monthly, quarterly)
    jc.save(earlier, tmp_path / "out/nowcast.zip")
    with pytest.raises(jc.InputError, match="Give the earlier of the two"):
        prepared(previous=earlier, as_of="2019-10")
    with pytest.raises(jc.InputError, match="read 'rate' in another way"):
        prepared(previous=earlier, series=CHANGES | {"rate": "level"})
    monthly.loc[118, "output"] *= 1.01
    monthly.loc[119:, "output"] *= 0.97
    future = pd.DataFrame({"quarter": ["2020Q2", "2021Q2"], "rate": [5.5, 6], "output": [None, 100]})
    for name, table in (("m", monthly), ("q", quarterly), ("future", future)):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = [part for name, kind in CHANGES.items() for part in ("--series", f"{name}={kind}")]
    flags += ["--nonlinear", "none", "--chains", 2, "--prior", "gdp~rate=0,0.01"]
    flags += ["--given", "future.csv", "--previous", "out/nowcast.zip", "--out", "out"]
    done = command("nowcast", "m.csv", "q.csv", *flags, cwd=tmp_path)
    assert done.returncode == 0 and "Revisions of output" in done.stdout, done.stderr

    fit, scenario = (
        jc.load(tmp_path / "out/nowcast.zip"),
        pd.read_csv(tmp_path / "out/forecast.csv", index_col=0),
    )
    assert scenario.index[-1] == "2021-06"
    assert_allclose([scenario["rate"]["2020-04":"2020-06"].mean(), scenario["rate"][-3:].mean()], [5.5, 6])
    assert_allclose(np.log(scenario["output"][-3:]).mean(), np.log(100))
    assert (scenario["gdp"].iloc[-1] < fit.baseline_levels.loc["gdp"]["mean"].iloc[-1]) == (
        fit.baseline_levels.loc["output"]["mean"].iloc[-2] > 100
    )
    change, causes = fit.changes.loc[("gdp", "2019Q4"), :], fit.news[fit.news.index.isin([("gdp", "2019Q4")])]
    assert change["previous"] == earlier.nowcast["mean"]["gdp", "2019Q4"]
    assert causes["impact"].sum() == pytest.approx(fit.baseline["mean"]["gdp", "2019Q4"] - change["previous"])
    assert list(causes.iloc[causes["impact"].argmin()][["source", "source_period"]]) == ["output", "2019-12"]
    assert abs(change["refit"]) < 0.3 * abs(change["releases"])
    results = json.loads((tmp_path / "out/results.json").read_text(encoding="utf-8"))
    assert "source_period" in str(results) and len(fit.to_dict()["news"]) == len(fit.news)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "What the new data changed" in page and "What the given values change" in page
