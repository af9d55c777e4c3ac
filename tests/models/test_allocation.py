import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.kernels.clustering import canonical_clusters
from jaxcredit.models.allocation import rules
from jaxcredit.models.allocation.settings import OPTIONS
from jaxcredit.tables.returns import read_returns

QUICK = {"window": 30, "target_sets": 8, "subsets": 20}


def market(seed=0):
    return jc.simulate_returns(56, 8, blocks=3, within=0.8, between=0.3, mean=0.01, seed=seed) * np.linspace(
        0.6, 1.5, 8
    )


@pytest.fixture(scope="module")
def result():
    return jc.backtest(market(), **QUICK)


def test_the_reference_values(shared):
    file, names = shared / "data/ff48_industry_returns_monthly.csv", ["equal", "min_variance", "long_only"]
    found = jc.backtest(file, names, window=60, percent=True, start="1993-01", end="2018-06")
    assert (found.periods, found.status, found.warnings) == (246, "converged", ())
    assert_allclose(found.metrics["sharpe"], [0.6382, -0.0244, 0.6952], atol=5e-5)
    assert_allclose(found.metrics["volatility"], [0.15938, 0.23702, 0.11632], atol=5e-6)
    assert_allclose(found.metrics["gross_exposure"], [1, 10.227, 1], atol=5e-4)


def test_the_papers_rivals_are_reproduced_when_scoring_starts_in_2003(shared):
    file = shared / "data/ff48_industry_returns_monthly.csv"
    found = jc.backtest(file, "equal,long_only", window=60, percent=True, start="1998-01", end="2018-06")
    assert found.returns.index[0] == "2003-01"
    assert_allclose(found.metrics["sharpe"], [0.77, 1.04], atol=0.01)


@pytest.mark.study
def test_changing_the_future_changes_no_earlier_weight(result):
    changed = market()
    changed.iloc[45:] = market(1).iloc[45:] * 2
    changed.iloc[47, 2] = np.nan
    other = jc.backtest(changed, **QUICK)
    assert list(result.weights) == list(OPTIONS) and result.status == other.status == "converged"
    for name, weights in result.weights.items():
        assert np.array_equal(other.weights[name][:16], weights[:16]), name
        assert (
            not np.allclose(other.weights[name][16:], weights[16:])
            and not other.weights[name].iloc[18:, 2].any()
        )
        assert_allclose(other.weights[name].sum(axis=1), 1, atol=1e-12)
    assert "while the asset is held counts as 0. Returns like that: 1." in " ".join(other.warnings)


@pytest.mark.study
@pytest.mark.parametrize("twist", ["twins", "constant", "all constant", "late", "tiny"])
def test_odd_assets_give_valid_weights(twist, result):
    returns = market()
    returns["asset_2"] = {"twins": returns["asset_1"], "constant": 0.002}.get(twist, returns["asset_2"])
    returns.iloc[:9, 1:] = np.nan if twist == "late" else returns.iloc[:9, 1:]
    returns = {"all constant": 0 * returns, "tiny": 1e-6 * returns}.get(twist, returns)
    found = jc.backtest(returns, **QUICK)
    assert found.status == "converged" and json.dumps(found.to_dict(), allow_nan=False)
    for name, weights in found.weights.items():
        assert_allclose(weights.sum(axis=1), 1, atol=1e-10)
        if twist == "tiny" and name not in ("value", "tu_zhou", "pamr", "corn"):
            assert_allclose(weights, result.weights[name], atol=1e-7)


def test_the_accounts_equal_a_ledger_of_money():
    returns = market()

    def momentum(window, held):
        assert len(window) == 30 and (held.sum() == 0 or held.sum() == pytest.approx(1))
        return {window.iloc[-6:].sum().idxmax(): 1.5, window.iloc[-6:].sum().idxmin(): -0.5}

    found = jc.backtest(returns, [momentum, "value"], window=30, rebalance=4, cost=0.01)
    money, wealth, traded = None, [1.0], 0
    for now in range(30, 56):
        if now % 4 == 2:
            weights = pd.Series(momentum(returns[now - 30 : now], np.zeros(1))).reindex(
                returns.columns, fill_value=0
            )
            trade = 0 if money is None else (weights - money / money.sum()).abs().sum()
            money, traded = weights * wealth[-1] * (1 - 0.01 * trade), traded + trade
        money = money * (1 + returns.iloc[now])
        wealth.append(money.sum())
    assert_allclose(found.wealth["momentum"], wealth[1:])
    assert_allclose(found.wealth["value"], (1 + returns[30:]).cumprod().mean(axis=1))
    drawdown = max(1 - later / peak for at, peak in enumerate(wealth) for later in wealth[at:])
    assert_allclose(
        found.metrics.loc["momentum", ["turnover", "max_drawdown"]].astype(float), [traded / 25, drawdown]
    )
    assert (
        found.drawdowns["momentum"].max() == pytest.approx(drawdown)
        and found.metrics["turnover"]["value"] < 1e-12
    )


def test_market_values_are_those_known_before_the_period():
    values = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (56, 8)), market().index, market().columns)[
        ::2
    ]
    found = jc.backtest(market(), "value", window=30, market_values=values).weights["value"]
    assert_allclose(found[:2], values.iloc[[14, 15]].apply(lambda row: row / row.sum(), axis=1))


def test_value_keeps_what_is_held():
    assert list(jc.allocate(market(), "value", held={"asset_1": 0.9, "asset_2": 0.1}).weights[:3]) == [
        0.9,
        0.1,
        0,
    ]


def test_a_strategy_that_loses_everything_is_ruined():
    returns = market()
    returns.iloc[40, :2] = -0.2, 0.5
    found = jc.backtest(
        returns, {"bold": lambda window: [3, -2, 0, 0, 0, 0, 0, 0], "equal": "equal"}, window=30
    )
    figures = found.to_dict()["strategies"]["bold"]
    assert (figures["ruined"], figures["max_drawdown"], figures["final_wealth"], figures["p_value"]) == (
        True,
        1,
        0,
        None,
    )
    assert figures["sharpe"] is not None and f"bold was ruined in {returns.index[40]}" in found.warnings[0]
    assert found.wealth["bold"].iloc[-1] == 0 and all(
        jc.plot(found, kind).axes for kind in ("wealth", "drawdowns", "weights")
    )


@pytest.mark.study
def test_trp_with_an_alpha_of_one_is_gross_exposure_and_a_limit_matches_its_penalty(result):
    window = market()[:30]
    usual, even = (jc.allocate(window, target_sets=8, alpha=alpha, path=alpha == 1) for alpha in (0.8, 1))
    assert_allclose(usual.weights, result.weights["trp"].iloc[0], atol=1e-9)
    assert_allclose(even.weights, result.weights["gross_exposure"].iloc[0], atol=1e-9)
    assert_allclose(even.path.loc[even.chosen["penalty"]], even.weights, atol=1e-9)
    weights = even.path.loc[0.005]
    assert weights.min() < 0 and even.path.iloc[-1].min() == 0
    assert jc.plot(even, "path").axes[0].get_xticklabels()[0].get_text() == "0.001"
    assert_allclose(jc.Strategy("gross_exposure", limit=weights.abs().sum())(window), weights, atol=1e-7)
    assert list(usual.clusters) == list(
        pd.factorize(np.array(canonical_clusters(window.cov().to_numpy()).labels))[0] + 1
    )

    # Exact solutions on each fold, which the tuning only approximates, choose the same.
    errors = 0
    for fold in np.arange(30).reshape(5, 6):
        rest = window.drop(window.index[fold])
        path = [jc.allocate(rest, "gross_exposure", penalty=each).weights for each in rules.PENALTIES]
        errors += np.sum(((window.iloc[fold] - rest.mean()).to_numpy() @ np.transpose(path)) ** 2, axis=0)
    assert errors[list(rules.PENALTIES).index(even.chosen["penalty"])] < 1.001 * errors.min()


def test_a_target_return_binds_and_a_turnover_penalty_slows_trading(result):
    found = jc.backtest(market(), "long_only", window=30, turnover_penalty=1, target_return=-1)
    assert found.metrics["turnover"].item() < 0.7 * result.metrics["turnover"]["long_only"]
    assert_allclose(found.weights["long_only"].iloc[0], result.weights["long_only"].iloc[0], atol=1e-8)
    window, options = market()[:30], {"turnover_penalty": 1, "held": {"asset_1": 1}}
    target = window.mean().max() - 0.001
    assert jc.allocate(window, "long_only", target_return=target, **options).mean_return == pytest.approx(
        12 * target
    )
    with pytest.raises(jc.InputError, match="target_return is out of reach"):
        jc.allocate(window, "long_only", target_return=0.2, **options)
    greedy = jc.backtest(market(), "long_only", window=30, turnover_penalty=1, target_return=0.2)
    assert greedy.status == "converged" and "was lowered" in greedy.warnings[0]


def test_dates_percentages_coded_gaps_and_any_order_are_read_alike():
    returns = market()
    returns.iloc[3, 1] = np.nan
    usual, days = read_returns(returns), pd.date_range(end="2025-12-31", periods=56, freq="ME")
    other = read_returns((100 * returns).fillna(-99.99).set_axis(days)[::-1].astype("float32"), percent=True)
    assert_allclose(other.values, usual.values, rtol=2**-23)
    assert usual.per_year == other.per_year == 12 and "mean a missing value" in other.warnings[0]
    for frequency, per_year in (
        ("B", 252),
        ("D", 365),
        ("W", 52),
        ("QE", 4),
        ("4W", 13),
        ("SME", 24),
        ("3D", 122),
    ):
        found = read_returns(returns.set_axis(pd.date_range("2001-01-01", periods=56, freq=frequency)))
        assert (found.per_year, found.warnings) == (per_year, ())
    daily = read_returns(
        returns.set_axis(pd.bdate_range("2001-01-01", periods=56)), start="2001-02", end="2001-03-02"
    )
    assert daily.periods[::21] == ("2001-02-01", "2001-03-02")
    changes = read_returns((1 + market()).cumprod().pct_change())
    assert_allclose(changes.values, market()[1:])
    assert "no return at all are left out: 2021-05" in changes.warnings[0]
    bonds = (market() * 3).set_axis(pd.bdate_range("2001-01-01", periods=56))
    assert "give --percent" in read_returns(bonds).warnings[0]
    assert not read_returns(np.abs(market()) + 0.1, percent=True).values.min() < 0
    assert read_returns(returns.assign(**{"": np.nan})).assets == usual.assets
    assert "plain integers" in read_returns(returns.to_numpy()).warnings[0]
    assert "missing in 1 places" in read_returns(returns.drop(returns.index[9])).warnings[0]


def worst(returns):
    return returns.assign(asset_3=returns["asset_3"].mask(returns.index == "2022-01", -1.2))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda returns: 50 * (1 + returns).cumprod(), {}, "'asset_1'.* look like prices"),
        (lambda returns: 20 * (1 + returns).cumprod(), {"percent": True}, "look like prices"),
        (lambda returns: 1 + returns, {}, "or gross returns"),
        (lambda returns: 100 * returns, {}, "too large for fractions.*--percent"),
        (lambda returns: returns.assign(row=range(56)), {"percent": True}, "'row' look like prices"),
        (lambda returns: returns.assign(asset_2=100 * returns["asset_2"]), {}, "of 'asset_2' are too large"),
        (None, {"strategies": "value", "market_values": market()[:9] + 1}, "ends in 2022-01, long before"),
        (lambda returns: returns.set_axis(43861 + np.arange(56)), {}, "a spreadsheet's number for a day"),
        (worst, {}, "row 9, column 'asset_3': '-1.2' is a loss of over 100%"),
        (lambda returns: pd.concat([returns, returns[-1:]]), {}, "row 57.*'2025-12' is a repeated date"),
        (lambda returns: returns.mask(np.eye(56, 8, -20) > 0), {"window": 30}, "every asset has a gap"),
        (None, {"window": 55}, "window of 55 periods.*longer than the data.* has 56"),
        (None, {"window": 6, "strategies": "trp"}, "'trp' needs at least 10"),
        (None, {"start": "2030"}, "has 0 periods to use"),
        (None, {"strategies": "longonly"}, "Did you mean 'long_only'"),
        (None, {"strategies": ["equal", "equal"]}, "repeats a name"),
        (None, {"alpha": 0.5}, "alpha has no effect here"),
        (None, {"alfa": 0.5}, "Did you mean 'alpha'"),
        (None, {"cost": 10}, "cost is 10"),
        (None, {"strategies": lambda window: np.ones(8)}, "gave 8 weights that sum to 8"),
        (None, {"strategies": lambda window: {"gold": 1}}, "'gold', which are not among"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.backtest(change(market()) if change else market(), **{"strategies": "equal"} | options)


def test_the_commands(command, tmp_path, result):
    (100 * market()).rename(columns={"asset_1": "=1+1"}).to_csv(tmp_path / "returns.csv")
    done = command(
        "backtest",
        "returns.csv",
        "--percent",
        "--window",
        30,
        "--strategies",
        "equal,min_variance",
        "--out",
        "out",
        cwd=tmp_path,
    )
    assert done.returncode == 0 and "Sharpe" in done.stdout and "min_variance" in done.stderr, done.stderr
    found = json.loads((tmp_path / "out/results.json").read_text())
    assert found["periods"] == 26 and found["strategies"]["min_variance"] == pytest.approx(
        result.to_dict()["strategies"]["min_variance"]
    )
    assert len(pd.read_parquet(tmp_path / "out/weights.parquet")) == 2 * 26 * 8
    done = command(
        "allocate",
        "returns.csv",
        "--percent",
        "--window",
        30,
        "--strategy",
        "min_variance",
        "--json",
        "--out",
        "one",
        cwd=tmp_path,
    )
    weights = np.linalg.solve(market()[-30:].cov(), np.ones(8))
    assert_allclose(list(json.loads(done.stdout)["weights"].values()), weights / weights.sum())
    assert pd.read_csv(tmp_path / "one/weights.csv")["asset"][0] == "'=1+1"
    assert command("allocate", "returns.csv", cwd=tmp_path).returncode == 2


@pytest.mark.parametrize(
    ("rows", "value"),
    [(slice(None), 0), (slice(None), 0.002), (slice(-9, None), 0), (np.arange(56) % 3 > 0, 0)],
    ids=["never priced", "filled", "suspended", "priced each quarter"],
)
def test_a_stale_price_is_named(rows, value):
    returns = market()
    returns.iloc[rows, 2] = value
    for found in (jc.allocate(returns, "long_only", window=30), jc.backtest(returns, "long_only", window=30)):
        warning = found.warnings[0]
        assert (warning.code, warning.headline) == ("stale_price", True) and "'asset_3' looks" in warning
    assert not jc.allocate(returns, "equal").warnings


def test_holidays_and_prices_outside_the_window_are_not_stale():
    returns = market()
    returns.iloc[:26, 2] = returns.iloc[40:48] = 0
    assert not jc.allocate(returns, "long_only", window=30).warnings


def test_a_week_of_six_days_is_annualised_at_313():
    found = jc.backtest(Path(__file__).parents[1] / "tables/inputs/six_day_week.csv", "equal", window=20)
    assert found.periods_per_year == 313
    assert found.metrics["sharpe"].item() == pytest.approx(1.76, abs=0.005)
