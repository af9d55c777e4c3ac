"""A user's clusters of assets, such as their sectors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading.reader import Columns, open_table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.returns import Panel


@dataclass(frozen=True)
class AssetClusters:
    """Each asset's cluster. Without `assets`, the labels follow the columns of the returns."""

    name: str
    assets: tuple[str, ...] | None
    labels: tuple[str, ...]

    def of_panel(self, panel: Panel) -> NDArray:
        """The label of each of a panel's assets. Others that have a cluster do not matter."""
        if self.assets is None:
            if len(self.labels) != len(panel.assets):
                raise InputError(
                    f"clusters has {len(self.labels):,} labels, but {panel.name} has {len(panel.assets):,} "
                    "assets. Give one for each column, or a dict by asset."
                )
            return np.array(self.labels, object)
        known = dict(zip(map(plain_name, self.assets), self.labels, strict=True))
        if lacking := [repr(asset) for asset in panel.assets if plain_name(asset) not in known]:
            raise InputError(
                f"{self.name} gives no cluster for {listing(lacking)}. Give one for every asset of the "
                "returns, or drop those columns."
            )
        return np.array([known[plain_name(asset)] for asset in panel.assets], object)


def read_clusters(given: Any, columns: Columns = None) -> AssetClusters:
    """Read a table of `asset` and `cluster`, labels by asset or by column, or lists of assets."""
    table = open_table(_as_table(given), "table of clusters", ("asset", "cluster"), columns)
    table.require("cluster")
    codes, names = table.labels("cluster", keep=("NA", "none"))
    labels = np.array(names, object)[codes]
    table.refuse(labels == "", "cluster", "is missing", "Give every asset a cluster, if only one of its own.")
    if _is_list(given) and not table.has("asset"):
        return AssetClusters(table.name, None, tuple(labels))
    table.require("asset")
    codes, names = table.labels("asset")
    assets = np.array(names, object)[codes]
    first = pd.Series(labels).groupby(list(map(plain_name, assets))).transform("first").to_numpy()
    table.refuse(labels != first, "asset", "is in two clusters", "Keep one of its rows.")
    return AssetClusters(table.name, tuple(assets), tuple(labels))


def _as_table(given: Any) -> Any:
    if _is_list(given):
        if not (len(given) and all(map(_is_list, given))):
            return {"cluster": pd.Series(list(given), dtype="string")}
        given = dict(enumerate(given, 1))
    if not isinstance(given, Mapping | pd.Series):
        return given
    pairs = list(given.items())
    if all(_is_list(members) for _, members in pairs):
        if "cluster" in given:
            return given
        pairs = [(asset, label) for label, members in pairs for asset in members]
    return pd.DataFrame(pairs, columns=["asset", "cluster"], dtype=object).astype("string")


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray | pd.Index | set) and not isinstance(value, str)
