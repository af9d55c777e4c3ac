"""The rolling backtest: each strategy trades on its window, and is scored on the periods after."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_between, check_seed, check_whole, listing
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.progress import progress_bar
from jaxcredit.kernels.sharpe import sharpe_test
from jaxcredit.models.allocation.results import BacktestResult
from jaxcredit.models.allocation.settings import OPTIONS, Rule, StrategySettings, as_rules
from jaxcredit.models.allocation.single import check_window, read_tables, share_columns
from jaxcredit.models.allocation.stale import stale_prices
from jaxcredit.models.allocation.windows import Decider, Windows
from jaxcredit.models.results import status_of
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.returns import Panel
from jaxcredit.warning import CodedWarning

_FEWEST_TO_TEST = 20

_test = quick_jit(sharpe_test)


class Account(NamedTuple):
    """What a strategy held, earned and traded in each period, up to any ruin."""

    weights: NDArray  # (period, asset): at the period's start
    returns: NDArray
    traded: NDArray


@plain_numbers
def backtest(
    returns: TableLike,
    strategies: Sequence[str | Rule] | Mapping[str, str | Rule] | str | Rule | None = None,
    *,
    window: int | None = None,
    rebalance: int = 1,
    cost: float = 0.0,
    percent: bool = False,
    start: Any = None,
    end: Any = None,
    period_length: str | None = None,
    market_values: TableLike = None,
    seed: int = 0,
    columns: Columns = None,
    drop: Sequence[str] = (),
    devices: int | None = None,
    progress: bool = False,
    **options: Any,
) -> BacktestResult:
    """Compare strategies out of sample: each trades on a rolling window, and is scored on the periods after.

    Args:
        returns: A table of simple returns with a `period` and a column for each asset, or an array of periods
            by assets. They are fractions, unless `percent`.
        strategies: Names, `Strategy` objects or your own functions, as a list or as a dict by label. By
            default, all eleven.
        window: The periods that a strategy sees. By default five years of them, or two of days, and at most
            half the table. The first window begins at `start`.
        rebalance: The periods between trades. Weights drift meanwhile.
        cost: The share of each amount traded that is lost. The first purchase is free.
        percent: Whether the returns are in percent.
        start: The first period to read.
        end: The last period to read.
        period_length: For annual figures: "year", "half-year", "quarter", "month", "week" or "day". By
            default it follows from the periods.
        market_values: For "value", a table like that of the returns.
        seed: For the target sets, the subsets and the bootstrap of the p-values.
        columns: A map from our column names to yours.
        drop: Columns to ignore.
        devices: How many devices share the windows. By default, all.
        progress: Whether to show progress bars.
        **options: Those of `Strategy`. Each goes to the strategies given by name that have it.

    Returns:
        Each strategy's metrics, and its returns and weights by period.
    """
    columns, options, _ = share_columns(columns, options)
    rules = as_rules(list(OPTIONS) if strategies is None else strategies, options)
    check_whole("rebalance", rebalance, 1, 10**9)
    check_between("cost", cost, 0, 0.1, ends=True)
    check_seed(seed)
    reading = {"percent": percent, "start": start, "end": end, "period_length": period_length}
    panel, values = read_tables(returns, market_values, list(rules.values()), reading, columns, drop)
    if window is None:
        window = _usual_window(panel)
    check_window(window, panel, 2)
    windows = Windows(panel, window, np.arange(window, len(panel.periods), rebalance), values)
    mesh = device_mesh(devices)
    deciders = {label: Decider(label, rule, windows, seed, mesh) for label, rule in rules.items()}
    accounts = {}
    for label, decider in deciders.items():
        with progress_bar(label, len(windows.stops), progress) as advance:
            accounts[label] = _trade(decider, cost, advance)
    equal = _trade(Decider("equal", StrategySettings("equal"), windows, seed, mesh), cost, lambda _: None)
    periods, assets = pd.Index(panel.periods[window:], name="period"), pd.Index(panel.assets, name="asset")
    metrics = {
        label: _metrics(account, equal, periods, panel.per_year, seed) for label, account in accounts.items()
    }
    earned = {
        label: np.pad(each.returns, (0, len(periods) - len(each.returns))) for label, each in accounts.items()
    }
    return BacktestResult(
        status=status_of(not any(decider.failures for decider in deciders.values())),
        warnings=(
            *(text for decider in deciders.values() for text in decider.warnings()),
            *stale_prices(windows, rules),
            *_diagnostics(windows, accounts, periods),
            *panel.warnings,
        ),
        window=int(window),
        rebalance=int(rebalance),
        cost=float(cost),
        periods_per_year=float(panel.per_year),
        metrics=pd.DataFrame.from_dict(metrics, "index").rename_axis("strategy"),
        returns=pd.DataFrame(earned, periods),
        weights={
            label: pd.DataFrame(each.weights, periods[: len(each.weights)], assets)
            for label, each in accounts.items()
        },
    )


def _usual_window(panel: Panel) -> int:
    years = 2 if panel.per_year > 52 else 5
    usual = max(round(years * panel.per_year), 20) if panel.dated else 60
    return max(min(usual, len(panel.periods) // 2), 2)


def _trade(decider: Decider, cost: float, advance: Callable[[int], None]) -> Account:
    windows = decider.windows
    trades = {stop: window for window, stop in enumerate(windows.stops.tolist())}
    earned = np.nan_to_num(windows.panel.values)
    held, rows = np.zeros(earned.shape[1]), list[tuple]()
    for period in range(windows.length, len(earned)):
        weights = held
        if period in trades:
            weights = decider(trades[period], held)
            advance(1)
        traded = np.abs(weights - held).sum() if rows else 0.0
        gross = 1 + weights @ earned[period]
        kept = max(1 - cost * traded, 0) * gross
        rows.append((weights, kept - 1 if kept > 1e-12 else -1.0, traded))
        if kept <= 1e-12:
            break
        held = weights * (1 + earned[period]) / gross
    return Account(*map(np.array, zip(*rows, strict=True)))


@double_precision
def _metrics(
    account: Account, equal: Account, periods: pd.Index, per_year: float, seed: int
) -> dict[str, Any]:
    weights, returns, traded = account
    wealth = np.cumprod(np.append(1, 1 + returns))
    spread = returns.std()
    ruined = returns[-1] == -1
    varies = spread > 1e-12 * np.abs(returns).max() + 1e-15
    p_value = np.nan
    if varies and len(returns) == len(equal.returns) >= _FEWEST_TO_TEST and not ruined:
        p_value = float(_test(jax.random.key(seed), returns, equal.returns).p_value)
    return {
        "sharpe": np.sqrt(per_year) * returns.mean() / spread if varies else np.nan,
        "volatility": np.sqrt(per_year) * spread,
        "turnover": traded.sum() / max(len(traded) - 1, 1),
        "max_drawdown": np.max(1 - wealth / np.maximum.accumulate(wealth)),
        "gross_exposure": np.abs(weights).sum(axis=1).mean(),
        "p_value": p_value,
        "mean_return": per_year * returns.mean(),
        "final_wealth": wealth[-1],
        "ruined": bool(ruined),
    }


def _diagnostics(
    windows: Windows, accounts: Mapping[str, Account], periods: pd.Index
) -> Iterator[CodedWarning]:
    for label, account in accounts.items():
        if account.returns[-1] == -1:
            text = (
                f"{label} was ruined in {periods[len(account.returns) - 1]}: it lost everything. Its figures "
                "end there, with a return of −100%, and it has no p-value."
            )
            yield CodedWarning("strategy_ruined", text, headline=True)
    if still := [label for label, account in accounts.items() if np.ptp(account.returns) < 1e-14]:
        text = f"The returns of {listing(still)} do not vary, so there is no Sharpe ratio."
        yield CodedWarning("no_sharpe_ratio", text)
    if partial := int(np.sum(~windows.live.all(axis=0))):
        text = f"An asset is left out of the windows in which it has a gap. Assets like that: {partial:,}."
        yield CodedWarning("assets_left_out", text)
    gaps = np.isnan(windows.panel.values[windows.length :])
    held = np.zeros_like(gaps)
    for account in accounts.values():
        held[: len(account.weights)] |= account.weights != 0
    if count := int(np.sum(held & gaps)):
        text = f"A return that is missing while the asset is held counts as 0. Returns like that: {count:,}."
        yield CodedWarning("held_return_missing", text)
    if len(periods) < _FEWEST_TO_TEST:
        text = f"Only {len(periods)} periods are scored: under {_FEWEST_TO_TEST} give no p-value."
        yield CodedWarning("too_few_for_p_value", text)
