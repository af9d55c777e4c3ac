import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtr

import jaxcredit as jc
from jaxcredit.models.frailty.model import prepare_frailty
from jaxcredit.models.nowcast import diagnostics, forecast
from jaxcredit.models.nowcast.freedom import freedom_of, plan_moves
from jaxcredit.models.nowcast.problem import prepare_nowcast
from jaxcredit.tables.macro import read_scenario
from jaxcredit.tables.mixed import AGGREGATES, Series

MODEL = jc.NowcastModel(thin=1, warmup=300, chains=3)
TABLE = jc.simulate_mixed(400)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TABLE)


def prepared(*tables, **options):
    return prepare_nowcast(jc.NowcastModel(**options), tables, None, ())


def economy():
    """Monthly levels with a ragged edge, and a quarterly one that is published late."""
    random, months = np.random.default_rng(0), pd.period_range("2010-01", periods=122, freq="M")
    common = random.normal(size=122)
    output = 100 * np.exp(np.cumsum(0.002 + 0.01 * common + 0.003 * random.normal(size=122)))
    monthly = pd.DataFrame(
        {"month": months.astype(str), "output": output, "rate": 5 + random.normal(size=122).cumsum() / 9}
    )
    monthly.loc[121, "rate"] = np.nan
    logs = np.cumsum(0.002 + 0.005 * common + 0.001 * random.normal(size=122))
    quarters = pd.period_range("2010Q1", periods=39, freq="Q").astype(str)
    return (
        monthly,
        pd.DataFrame({"quarter": quarters, "gdp": 500 * np.exp(logs[:117].reshape(-1, 3).mean(axis=1))}),
        logs,
    )


CHANGES = {"output": "growth", "rate": "difference", "gdp": "growth"}


def test_the_papers_simulation_is_recovered(fit):
    assert fit.status == "converged" and not fit.warnings
    for table, truth in ((fit.intercepts, -0.2), (fit.slopes, 0.2)):
        assert np.all(np.abs(table["mean"] - truth) < 3.5 * table["sd"])
    assert_allclose(fit.covariance, [[1, 0.2], [0.2, 1]], atol=0.3)
    for term, truth in ((("x", "z", 1), lambda z: z**2 / 2), (("z", "x", 1), lambda x: 2 * ndtr(x) - 1)):
        curve = fit.functions.loc[term].query("abs(grid) < 2")
        assert np.all(
            np.abs(curve["mean"] - truth(curve["grid"])) < 0.9 * (curve["upper"] - curve["lower"]) + 0.01
        )
    path, hidden, z = fit.path.loc["z"], TABLE["z"].isna().to_numpy(), np.array(TABLE.attrs["z"])
    assert abs(np.mean(((path["lower"] < z) & (z < path["upper"]))[hidden]) - 0.95) < 0.045
    assert_allclose(fit.path_draws("z").to_numpy()[:, ~hidden] - z[~hidden], 0, atol=1e-12)
    assert_allclose(fit.path.loc["x"], np.tile(TABLE[["x"]], 3), atol=1e-12)


def test_forecasts_and_responses_equal_simulation_from_the_truth(fit):
    random, z = np.random.default_rng(0), fit.path_draws("z").to_numpy()[:, -1].repeat(50)
    x = np.full(len(z), TABLE["x"].iloc[-1])
    for step in range(3):
        noise = random.multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]], len(z)).T
        x, z = np.array([-0.2 + 0.2 * x + z**2 / 2, -1.2 + 0.2 * z + 2 * ndtr(x)]) + noise
        for name, values in (("x", x), ("z", z)):
            assert_allclose(
                fit.forecast.loc[name].iloc[step],
                [values.mean(), *np.quantile(values, [0.025, 0.975])],
                atol=0.6,
            )
    # Either way, a shock of one deviation to z raises the mean of z²/2 by about a half, less z's mean.
    responses, mean = fit.impulse_responses.sort_index(), np.mean(TABLE.attrs["z"])
    for direction, sign in (("up", 1), ("down", -1)):
        found = responses.loc[direction, "z", "x"]
        assert found["mean"][0] == 0 and found["lower"][1] < 0.48 + sign * mean < found["upper"][1]


def test_units_the_order_of_rows_and_separate_tables_change_nothing(fit, traces):
    quarterly = TABLE.dropna()[["period", "z"]].assign(z=lambda table: 1e-6 * table["z"])
    other = jc.NowcastModel(**vars(MODEL) | {"aggregate": {"Z": "point"}}).fit(
        [TABLE[["period", "x"]][::-1] * [1, 1e6], quarterly]
    )
    units = np.array([1e6, 1e-6])
    assert_allclose(other.intercepts.T, fit.intercepts.T * units, rtol=1e-4)
    assert_allclose(other.forecast, fit.forecast * units.repeat(12)[:, None], rtol=1e-4)
    assert_allclose(other.slopes, fit.slopes, rtol=1e-4)
    assert not traces


def test_the_json_the_plots_and_a_saved_copy(fit, tmp_path):
    found = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert found["intercepts"]["x"].keys() == {"mean", "sd", "lower", "upper"}
    assert found["functions"][0].keys() == {"equation", "input", "lag", "grid", "mean", "lower", "upper"}
    assert [
        found["path"]["z"][-1]["period"],
        found["forecast"]["z"][0]["period"],
        found["nowcast"]["z"][0]["period"],
    ] == ["400", "401", "402"]
    jc.save(fit, tmp_path / "fit.zip")
    assert jc.load(tmp_path / "fit.zip").to_dict() == found and fit.to_arviz().posterior["slope"].shape == (
        3,
        1000,
        2,
    )
    assert all(
        jc.plot(fit, kind).axes[0].has_data()
        for kind in ("forecast", "path", "functions", "impulse_responses")
    )


@pytest.mark.study
def test_the_command_nowcasts_a_quarter_and_writes_a_scenario(command, tmp_path):
    monthly, quarterly, logs = economy()
    monthly.to_csv(tmp_path / "m.csv", index=False)
    quarterly.to_csv(tmp_path / "q.csv", index=False)
    options = [part for name, kind in CHANGES.items() for part in ("--series", f"{name}={kind}")]
    done = command(
        "nowcast",
        "m.csv",
        "q.csv",
        *options,
        "--nonlinear",
        "none",
        "--horizon",
        5,
        "--out",
        "out",
        cwd=tmp_path,
    )
    assert done.returncode == 0 and "2019Q4" in done.stdout and "thinned by" in done.stderr, done.stderr
    fit, table = (
        jc.load(tmp_path / "out/nowcast.zip"),
        pd.read_csv(tmp_path / "out/forecast.csv", index_col=0),
    )
    draws, seen = fit.path_draws("gdp").to_numpy(), np.diff(np.log(quarterly["gdp"]))
    quarters = np.lib.stride_tricks.sliding_window_view(draws, 5, axis=1)[:, ::3] @ [1, 2, 3, 2, 1] / 3
    assert_allclose(quarters[:, :38] - seen, 0, atol=1e-12)
    mean, lower, upper = fit.nowcast.loc["gdp", "2019Q4"]
    assert lower < logs[117:120].mean() - logs[114:117].mean() < upper < lower + 2 * seen.std()
    assert list(table.index[[0, -1]]) == ["2019-10", "2020-07"]
    assert list(table["gdp"].dropna().index) == ["2019-12", "2020-03", "2020-06"]
    assert_allclose(table["gdp"]["2019-12"], quarterly["gdp"].iloc[-1] * np.exp(mean))
    assert_allclose(np.diff(np.log(table["output"]))[-5:], fit.forecast.loc["output"]["mean"])
    assert_allclose(table["rate"]["2020-02"], monthly["rate"][120] + fit.path.loc["rate", "2020-02"]["mean"])
    assert "Impulse responses" in (tmp_path / "out/report.html").read_text(encoding="utf-8")

    history = jc.simulate_defaults(9).assign(period=lambda table: table["period"].astype(int) - 6)
    macro = prepare_frailty(
        jc.FrailtyModel(series={"output": "growth"}), history, None, (), monthly, None, ()
    ).data.macro
    scenario = read_scenario(tmp_path / "out/forecast.csv", macro, drop=["gdp"])
    growth = np.log(table["output"]["2020-01":].mean() / monthly["output"][108:115].mean())
    assert_allclose(scenario.values * macro.scale + macro.centre, [[growth]])


@given(
    st.sampled_from(AGGREGATES),
    st.integers(1, 6),
    st.integers(1, 3),
    st.lists(st.booleans(), min_size=2, max_size=14),
)
def test_moves_keep_the_aggregates_span_all_else_and_do_not_meet(aggregate, step, lags, known):
    levels = np.where([True, *known], np.arange(len(known) + 1.0) ** 2, np.nan)
    series, size = (
        Series("z", "level", aggregate, step, 2 * step - 2, 1, 12, levels),
        step * (len(levels) + 2),
    )
    freedom, (ends, values) = freedom_of(series, 1.0, 2.0, size), series.seen
    rows = np.array([np.pad(series.weights, (end + 1 - len(series.weights), size - end - 1)) for end in ends])
    assert_allclose(rows @ (1 + 2 * freedom.fixed), values, atol=1e-10)
    every = []
    for moves in plan_moves([freedom], lags):
        for starts, directions in zip(*moves.stretches, strict=True):
            touched = np.zeros(size + 99)
            for start, own in zip(starts, np.moveaxis(directions, 2, 0), strict=True):
                placed = np.pad(own, ((0, 0), (start, size + 99 - start - own.shape[1])))
                touched += np.convolve(placed.any(axis=0), np.ones(lags + 1))[: len(touched)] > 0
                every.extend(placed[:, :size])
            assert touched.max() == 1
    assert_allclose(np.array(every) @ rows.T, 0, atol=1e-12)
    assert np.linalg.matrix_rank(every) == size - len(ends)


def test_changes_from_a_year_before_are_undone_across_a_gap():
    monthly, quarterly, _ = economy()
    quarterly.loc[35, "gdp"] = np.nan
    gdp = prepared(monthly, quarterly, series=CHANGES, change="year").data.series[2]
    assert (gdp.aggregate, gdp.back) == ("average", 4)
    assert_allclose(gdp.seen[1][0], np.log(quarterly["gdp"][4] / quarterly["gdp"][0]))
    values, levels = forecast.own_periods(gdp, np.full((2, gdp.end + 3 * 40 + 1), 0.1), 0)
    assert_allclose(values, 0.1)
    assert_allclose(levels[0], quarterly["gdp"][[31, 36]] * np.exp([0.2, 0.1]))


@pytest.mark.parametrize("place", [0, 2])
def test_quarters_as_dates_or_among_the_months_are_the_same_quarters(place):
    monthly, quarterly, _ = economy()
    usual = prepared(monthly, quarterly, series=CHANGES)
    dates = [f"{month}-01" for month in monthly["month"][place:117:3]]
    merged = monthly.assign(gdp=pd.Series(quarterly["gdp"].to_numpy(), range(place, 117, 3)))
    for tables in ((monthly, quarterly.assign(quarter=dates)), (merged,)):
        found = prepared(*tables, series=CHANGES, aggregate={"gdp": "growth"})
        assert_allclose(found.start, usual.start)
        assert ("start at its row" in " ".join(found.warnings)) == (place == 0 and len(tables) == 1)
    assert ("for a snapshot" in " ".join(prepared(merged, series=CHANGES).warnings)) == (place == 0)
    early = prepared(monthly, quarterly, series=CHANGES, as_of="2015-05").data
    assert [each.label(early.timeline, each.seen[0][-1]) for each in early.series] == [
        "2015-05",
        "2015-05",
        "2015Q1",
    ]


def test_fiscal_periods_end_at_their_dates():
    monthly, quarterly, _ = economy()
    for dates in (pd.date_range("2010-04-30", periods=39, freq="3ME"), monthly["month"][1:117:3]):
        data = prepared(monthly, quarterly.assign(quarter=list(dates))).data
        gdp = data.series[2]
        assert (gdp.aggregate, gdp.label(data.timeline, gdp.end)) == ("average", str(next(iter(dates)))[:7])


def test_the_macro_table_fills_the_months_before_a_scenario():
    monthly = economy()[0]
    history = jc.simulate_defaults(8).assign(period=lambda table: table["period"].astype(int) - 7)

    def read(known, first):
        model = jc.FrailtyModel(series={"output": "growth"})
        macro = prepare_frailty(model, history, None, (), monthly[:known], None, ()).data.macro
        return read_scenario(monthly[["month", "output"]][first:], macro)

    whole, late = read(117, 108), read(117, 117)
    assert_allclose(late.values, whole.values)
    assert not whole.warnings and "macro table fills them" in late.warnings[0]
    assert "partway through 2019" in read(108, 117).warnings[0]


def weekly():
    return pd.DataFrame(
        {"date": pd.date_range("2010-01-01", periods=300, freq="W"), "claims": np.arange(300) % 7}
    )


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        (lambda m, q: (weekly(), q), {}, "days or weeks apart.*do not nest"),
        (lambda m, q: (m[::2], q), {}, "do not nest.*every 2 months.*every 3 months"),
        (lambda m, q: (TABLE, q), {}, "do not nest"),
        (lambda m, q: (m[:40], q[20:]), {}, "do not overlap: 'output'.*2013-04.*'gdp'.*2015-01"),
        (lambda m, q: (m.assign(rate=3), q), {}, "'rate' is constant"),
        (
            lambda m, q: (m, q.assign(gdp=2.0**q.index)),
            {"series": CHANGES},
            "growth of the series 'gdp' is constant",
        ),
        (lambda m, q: (m, q[:6]), {}, "'gdp' has too few observations: 6"),
        (lambda m, q: (m, q.assign(gdp=np.nan)), {}, "'gdp' has only 0 values"),
        (
            lambda m, q: (m.assign(rate=m["rate"] - 5), q),
            {"series": CHANGES | {"rate": "growth"}},
            "is not positive",
        ),
        (lambda m, q: (m, pd.concat([q, q[-1:]])), {}, "row 40.*repeats a period"),
        (lambda m, q: (m, q.rename(columns={"gdp": "Rate"})), {}, "'rate' is in several"),
        (
            lambda m, q: (m.assign(z=m["rate"].where((m.index % 3 == 2) | (m.index == 9))),),
            {},
            "row 10.*out of step",
        ),
        (None, {"as_of": "1990"}, "no value up to as_of"),
        (lambda m, q: (), {}, "No table"),
        (None, {"series": {"gpd": "level"}}, "series names the unknown series 'gpd'. Did you mean 'gdp'"),
        (None, {"aggregate": {"cpi": "sum"}}, "aggregate names the unknown series 'cpi'"),
        (None, {"nonlinear": "gdp~cpi"}, "nonlinear names the unknown series 'cpi'"),
        (None, {"nonlinear": "some"}, "nonlinear has 'some'"),
        (None, {"nonlinear": ["gdp~rate@2"]}, "The lag of 'gdp~rate@2' is 2"),
        (None, {"aggregate": {"gdp": "mean"}}, "aggregate for 'gdp' is 'mean'"),
        (None, {"series": {"rate": "level"}}, "none of its series is used"),
        (None, {"as_of": "7"}, "as_of is '7'"),
        (None, {"length_scale": 0.1}, "too short"),
        (None, {"draws": 10**6}, "over the limit"),
    ],
)
def test_bad_input_is_named(tables, options, message):
    both = economy()[:2]
    with pytest.raises(jc.InputError, match=message):
        jc.NowcastModel(**options).fit(*(tables(*both) if tables else both))


def test_the_errors_prior_spares_a_close_link_but_not_one_that_a_crisis_feigns():
    def weight(monthly, quarterly):
        return prepared(monthly, quarterly, series=CHANGES).prior_numbers["noise_weight"]

    monthly, quarterly, _ = economy()
    assert weight(monthly, quarterly) < 0.1 * len(quarterly)
    quarterly["gdp"] = np.exp(np.random.default_rng(1).normal(0, 0.01, len(quarterly)).cumsum())
    unrelated = weight(monthly, quarterly)
    monthly.loc[60:, "output"] *= 0.5
    quarterly.loc[20:, "gdp"] *= 0.5
    assert unrelated > len(quarterly) and weight(monthly, quarterly) == pytest.approx(unrelated, rel=0.1)


def test_trends_and_explosive_forecasts_are_warned_of():
    monthly, quarterly, _ = economy()
    rising = monthly.assign(output=monthly["output"] * 1.01**monthly.index)
    assert "output=growth" in " ".join(prepared(rising, quarterly).warnings)
    problem = prepared(rising, quarterly, series=CHANGES)
    future = np.ones((10, 3, 1)) * np.array([1, 1.5, 0.5])[:, None] ** np.arange(12)
    (warning,) = diagnostics.forecast_warnings(problem.data, problem.start, future, [np.ones(1)] * 3)
    assert not problem.warnings and "forecasts of rate are explosive" in warning


@pytest.mark.study
def test_the_outliers_of_2020_give_a_warning_and_no_nan(shared):
    files = [shared / "data" / name for name in ("us_macro_monthly.csv", "us_real_gdp_quarterly.csv")]
    model = jc.NowcastModel(
        series={"payrolls": "growth", "real_gdp": "growth"}, as_of="2020-04", draws=100, warmup=100
    )
    fit = model.fit(*files)
    assert "extreme outliers: payrolls in 2020-04" in " ".join(fit.warnings)
    assert "real_gdp in 2020Q2" in prepared(files[1], series={"real_gdp": "growth"}).warnings[0]
    assert all(
        np.isfinite(table).all(axis=None)
        for table in (fit.path, fit.forecast, fit.levels, fit.impulse_responses)
    )
    assert fit.forecast.abs().max(axis=None) < 0.5 or "explosive" in " ".join(fit.warnings)


@pytest.mark.study
def test_fiscal_quarters_are_nowcast_at_their_true_dates():
    inputs = Path(__file__).parents[1] / "tables/inputs"
    quarterly = pd.read_csv(inputs / "fiscal_quarterly.csv", parse_dates=["period"])
    quarterly["period"] = quarterly["period"].dt.to_period("Q-MAR")
    nowcast = jc.NowcastModel(chains=1, thin=1).fit(inputs / "fiscal_monthly.csv", quarterly).nowcast
    assert nowcast.loc[("g", "2021Q4"), "mean"] == pytest.approx(0.89, abs=0.05)
