"""One allocation: a window of returns in, weights out."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, as_label_map, check_seed, check_whole, listing
from jaxcredit.inference.devices import device_mesh
from jaxcredit.models.allocation.results import AllocationResult
from jaxcredit.models.allocation.rules import PENALTIES
from jaxcredit.models.allocation.settings import (
    Rule,
    StrategySettings,
    as_rules,
    built_in_name,
    has_penalty,
    uses_held,
)
from jaxcredit.models.allocation.stale import stale_prices
from jaxcredit.models.allocation.windows import Decider, Windows
from jaxcredit.models.results import status_of
from jaxcredit.tables.asset_clusters import read_clusters
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table, split_options
from jaxcredit.tables.reading.source import Source
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.returns import Panel, read_market_values, read_returns
from jaxcredit.warning import CodedWarning

_TABLES = (str, PathLike, Source, pd.DataFrame)


@plain_numbers
def allocate(
    returns: TableLike,
    strategy: str | Rule = "trp",
    *,
    window: int | None = None,
    percent: bool = False,
    start: Any = None,
    end: Any = None,
    period_length: str | None = None,
    market_values: TableLike = None,
    held: TableLike = None,
    path: bool = False,
    seed: int = 0,
    columns: Columns = None,
    drop: Sequence[str] = (),
    devices: int | None = None,
    **options: Any,
) -> AllocationResult:
    """Choose the weights of a portfolio for the period after the last.

    Args:
        returns: A table of simple returns with a `period` and a column for each asset, or an array of periods
            by assets. They are fractions, unless `percent`.
        strategy: A name, a `Strategy`, or your own function from a DataFrame of returns to weights.
        window: How many of the last periods to use; by default, all. An asset with a gap there is left out.
        percent: Whether the returns are in percent.
        start: The first period to read.
        end: The last period to read.
        period_length: For annual figures: "year", "half-year", "quarter", "month", "week" or "day". By
            default it follows from the periods.
        market_values: For "value", a table like that of the returns.
        held: The present weights, for `turnover_penalty` or "value": by asset, or as a table of `asset` and
            `weight`.
        path: Whether to give the weights along the grid of penalties too.
        seed: For the target sets and the subsets.
        columns: A map from our column names to yours.
        drop: Columns to ignore.
        devices: Checked, though one window takes one device.
        **options: Those of `Strategy`, for a strategy given by name.

    Returns:
        The weights, with their mean return and volatility within the window.
    """
    columns, options, of_held = share_columns(columns, options, held)
    ((label, rule),) = as_rules([strategy], options).items()
    reading = {"percent": percent, "start": start, "end": end, "period_length": period_length}
    panel, values = read_tables(returns, market_values, [rule], reading, columns, drop)
    length = len(panel.periods) if window is None else window
    check_window(length, panel, 0)
    check_seed(seed)
    windows = Windows(panel, length, np.array([len(panel.periods)]), values)
    holding = _holding(held, of_held, panel, rule)
    decider = Decider(label, rule, windows, seed, device_mesh(devices))
    weights = decider(0, holding)
    found = {name: each[0] for name, each in decider.found.items()}
    if found.get("lowered"):
        raise InputError(
            "target_return is out of reach: no such portfolio had so high a mean return. Lower it."
        )
    live, assets = windows.live[0], pd.Index(panel.assets, name="asset")
    deciders, along, clusters = [decider], None, None
    if path:
        deciders += _along_penalties(decider)
        along = pd.DataFrame(
            [each(0, holding) for each in deciders[1:]], pd.Index(PENALTIES, name="penalty"), assets
        )
    if "clusters" in found:
        numbers = pd.factorize(found["clusters"][: live.sum()])[0] + 1
        labels = numbers if decider.own_clusters is None else _as_written(decider.own_clusters[live])
        clusters = pd.Series(labels, assets[live], name="cluster")
    penalties = None
    if np.ndim(found.get("penalty", 0)):
        sets = pd.RangeIndex(1, len(found["penalty"]) + 1, name="target_set")
        penalties = pd.Series(found.pop("penalty"), sets, name="penalty")
        found["penalty"] = penalties.median()
    earned = panel.values[windows.rows(0), live] @ weights[live]
    return AllocationResult(
        status=status_of(not any(each.failures for each in deciders)),
        warnings=(
            *(text for each in deciders for text in each.warnings()),
            *stale_prices(windows, {label: rule}),
            *panel.warnings,
            *_diagnostics(rule, assets[~live], values is None and held is None),
        ),
        strategy=label,
        weights=pd.Series(weights, assets, name="weight"),
        window=(panel.periods[-length], panel.periods[-1]),
        periods=int(length),
        mean_return=float(earned.mean() * panel.per_year),
        volatility=float(earned.std() * np.sqrt(panel.per_year)),
        left_out=tuple(assets[~live]),
        chosen={name: float(found[name]) for name in ("penalty", "shrinkage", "blend") if name in found},
        clusters=clusters,
        path=along,
        penalties=penalties,
    )


def share_columns(
    columns: Columns, options: dict[str, Any], held: TableLike = None
) -> tuple[Columns, dict[str, Any], Columns]:
    """Give the tables of clusters and of weights held those of `columns` that are theirs.

    Returns:
        The columns left for the returns, the `options` with any such clusters read, and those of `held`.
    """
    given = {"clusters": options.get("clusters"), "held": held}
    tables = {name: table for name, table in given.items() if isinstance(table, _TABLES)}
    mapped = as_label_map("columns", columns)
    theirs: dict[str, str] = {
        name: mapped.pop(name) for name in ("asset", "cluster", "weight") if name in mapped
    }
    if not (tables and theirs):
        return columns, options, None
    shares = dict(zip(tables, split_options(list(tables.values()), theirs, ()), strict=True))
    if "clusters" in tables:
        options = options | {"clusters": read_clusters(tables["clusters"], shares["clusters"][0])}
    return mapped, options, shares["held"][0] if "held" in tables else None


def read_tables(
    returns: TableLike,
    market_values: TableLike,
    rules: Sequence[Rule],
    reading: Mapping[str, Any],
    columns: Columns,
    drop: Sequence[str],
) -> tuple[Panel, NDArray | None]:
    """The returns, and any market values.

    Args:
        returns: Their table.
        market_values: Their table, or None.
        rules: The strategies, one of which must use any market values.
        reading: Options of `read_returns`.
        columns: A map from our column names to those of either table.
        drop: Columns of either table to ignore.

    Returns:
        The panel of returns, and the market values by its periods and assets.
    """
    if market_values is None:
        return read_returns(returns, **reading, columns=columns, drop=drop), None
    if "value" not in map(built_in_name, rules):
        raise InputError("market_values has no effect without the strategy 'value'. Leave it out.")
    own, other = split_options([returns, market_values], columns, drop)
    panel = read_returns(returns, **reading, columns=own[0], drop=own[1])
    return panel, read_market_values(market_values, panel, *other)


def check_window(window: int, panel: Panel, after: int) -> None:
    """Refuse a window that does not fit in the panel with `after` periods following it."""
    check_whole("window", window, 2, 10**9)
    if window + after > len(panel.periods):
        scored = f", with {after} more to score," if after else ""
        raise InputError(
            f"The window of {window:,} periods{scored} is longer than the data: {panel.name} has "
            f"{len(panel.periods):,}, from {panel.periods[0]} to {panel.periods[-1]}. Shorten it."
        )


def _as_written(labels: NDArray) -> NDArray:
    """The user's labels of clusters, as numbers if they all are."""
    are_whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in labels)
    return labels.astype(np.int64) if are_whole else labels


def _along_penalties(decider: Decider) -> list[Decider]:
    rule = decider.rule
    if not (isinstance(rule, StrategySettings) and has_penalty(rule)):
        raise InputError("path needs the strategy 'trp', or 'gross_exposure' with no limit.")
    shared = (decider.windows, decider.seed, decider.mesh)
    return [
        Decider(f"{decider.label} at {each:g}", replace(rule, penalty=each, penalty_per_set=False), *shared)
        for each in PENALTIES
    ]


def _holding(held: TableLike, columns: Columns, panel: Panel, rule: Rule) -> NDArray:
    if held is None:
        if getattr(rule, "turnover_penalty", None):
            raise InputError("turnover_penalty needs the present weights. Give held (--held FILE).")
        return np.zeros(len(panel.assets))
    if not uses_held(rule):
        raise InputError("held has no effect without turnover_penalty or the strategy 'value'. Leave it out.")
    if isinstance(held, pd.Series) or (isinstance(held, Mapping) and np.ndim(held.get("asset", 0)) == 0):
        held = {"asset": list(dict(held)), "weight": list(dict(held).values())}
    table = open_table(held, "table of weights held", ("asset", "weight"), columns)
    codes, names = table.labels("asset")
    known = {plain_name(name): at for at, name in enumerate(panel.assets)}
    places = np.array([known.get(plain_name(name), -1) for name in names])[codes]
    table.refuse(places < 0, "asset", "has no returns", "Name a column of the returns.")
    weights = np.bincount(places, table.numbers("weight"), len(panel.assets))
    if weights.any() and abs(weights.sum() - 1) > 0.5:
        raise InputError(
            f"{table.name}: the weights sum to {weights.sum():.4g}. Give fractions that sum to 1."
        )
    return weights


def _diagnostics(rule: Rule, left_out: pd.Index, bare: bool) -> Iterator[CodedWarning]:
    if len(left_out):
        text = (
            f"These have a gap in the window, and are left out: {listing(left_out)}. A shorter one may keep "
            "them."
        )
        yield CodedWarning("assets_left_out", text)
    if bare and built_in_name(rule) == "value":
        text = "With no market_values and nothing held, 'value' starts from equal weights."
        yield CodedWarning("value_starts_equal", text)
