"""A strategy's weights at the ends of rolling windows. It is shown those windows, and nothing later."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.inference.devices import collect, mesh_for, one_blas_thread
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.shapes import padded_size
from jaxcredit.kernels._ward import ward_clusters
from jaxcredit.models.allocation.rules import FOLDS, Form, Given, Window, decide_all
from jaxcredit.models.allocation.settings import Rule, StrategySettings, built_in_name, has_penalty
from jaxcredit.tables.asset_clusters import AssetClusters
from jaxcredit.tables.returns import Panel
from jaxcredit.warning import CodedWarning

_ONE_AT_A_TIME = ("trp", "subset")
_BATCH_CELLS, _LARGEST_BATCH = 200_000, 64


@dataclass(frozen=True, eq=False)
class Windows:
    """Rolling windows of a panel. Each has `length` periods, and stops before one of `stops`."""

    panel: Panel
    length: int
    stops: NDArray
    market_values: NDArray | None = None

    @cached_property
    def live(self) -> NDArray:
        """As (window, asset): those with no gap."""
        gaps = np.pad(np.isnan(self.panel.values).cumsum(axis=0), ((1, 0), (0, 0)))
        live = gaps[self.stops] == gaps[self.stops - self.length]
        if not live.any(axis=1).all():
            raise InputError(
                f"{self.panel.name}: every asset has a gap in the {self.length} periods up to "
                f"{self.last(int(live.any(axis=1).argmin()))}. Shorten the window, or change start and end."
            )
        return live

    def last(self, window: int) -> str:
        """The label of a window's last period."""
        return self.panel.periods[self.stops[window] - 1]

    def rows(self, window: int) -> slice:
        """A window's rows of the panel."""
        return slice(self.stops[window] - self.length, self.stops[window])


@dataclass(eq=False)
class Decider:
    """One strategy on the windows. `found` gathers what it chose besides the weights, by window."""

    label: str
    rule: Rule
    windows: Windows
    seed: int
    mesh: Mesh
    found: dict[str, dict[int, Any]] = field(default_factory=dict)
    own_clusters: NDArray | None = field(default=None, init=False)  # the user's label for each asset
    _ready: dict[int, NDArray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        rule, needed = self.rule, 2
        if isinstance(rule, StrategySettings) and rule.name == "corn":
            needed = rule.corn_window + 1
        elif isinstance(rule, StrategySettings) and has_penalty(rule) and rule.penalty is None:
            needed = 2 * FOLDS
        if self.windows.length < needed:
            raise InputError(
                f"The window is {self.windows.length}, but {self.label!r} needs at least {needed} periods."
            )
        clusters, panel = getattr(rule, "clusters", None), self.windows.panel
        if isinstance(clusters, AssetClusters):
            self.own_clusters = clusters.of_panel(panel)
        elif isinstance(rule, StrategySettings) and (clusters or 0) > len(panel.assets):
            raise InputError(
                f"clusters is {clusters:,}, but {panel.name} has only {len(panel.assets):,} assets. Ask for "
                "fewer."
            )

    def __call__(self, window: int, held: NDArray) -> NDArray:
        """The weights of all the assets after a window. `held` is all zeros before the first trade."""
        rule, live = self.rule, self.windows.live[window]
        if not isinstance(rule, StrategySettings):
            return self._by_function(rule, window, held)
        if rule.name == "equal":
            return live / live.sum()
        if rule.name == "value":
            return self._by_value(window, held)
        if window not in self._ready:
            self._solve(rule, window, held)
        return self._ready.pop(window)

    @property
    def failures(self) -> int:
        """How many of the problems so far were not solved to optimality."""
        return int(sum(self.found.get("failed", {}).values()))

    def warnings(self) -> Iterator[CodedWarning]:
        """What there is to say of the windows that have been solved."""

        def where(name: str) -> str:
            return listing(
                (self.windows.last(at) for at, flag in self.found.get(name, {}).items() if flag), 3
            )

        if self.failures:
            text = (
                f"{self.failures:,} of its problems were not solved to optimality, in the windows to "
                f"{where('failed')}."
            )
            yield CodedWarning("allocation_not_optimal", text, headline=True).about(self.label)
        if places := where("lowered"):
            text = f"target_return is out of reach, and was lowered, in the windows to {places}."
            yield CodedWarning("target_return_lowered", text).about(self.label)
        excess_assets = self.windows.live.sum(axis=1).max() - self.windows.length
        if "blend" in self.found and excess_assets >= -4:
            text = "it takes equal weights where the periods do not exceed the assets by 5."
            yield CodedWarning("blend_is_equal_weights", text).about(self.label)
        if built_in_name(self.rule) == "min_variance" and excess_assets >= 0:
            text = (
                "with no more periods than assets, many portfolios have no variance in the window. It takes "
                "the nearest to equal weights, whose true risk may be large."
            )
            yield CodedWarning("singular_covariance", text, headline=True).about(self.label)

    @cached_property
    def _width(self) -> int:
        most = int(self.windows.live.sum(axis=1).max())
        return most if most > 128 else padded_size(most, 8)

    @cached_property
    def _given(self) -> Given:
        rule: Any = self.rule
        draws = {"trp": rule.target_sets, "subset": rule.subsets}.get(rule.name, 1)
        # By asset first, so that an asset which enters later changes no earlier draw.
        scores = np.random.default_rng(self.seed).random((self._width, draws)).T
        numbers = (getattr(rule, name) for name in Given._fields[1:])
        return Given(scores, *(None if each is None else np.array(each, float) for each in numbers))

    @double_precision
    def _solve(self, rule: StrategySettings, first: int, held: NDArray) -> None:
        """This window and, unless each must wait for the weights of the last, a batch of the next."""
        windows, width, mesh = self.windows, self._width, self.mesh
        each = 2 if rule.name in _ONE_AT_A_TIME else np.clip(_BATCH_CELLS // width**2, 1, _LARGEST_BATCH)
        if rule.turnover_penalty or len(windows.stops) == 1:
            each, mesh = 1, mesh_for(mesh, 1)
        mesh = mesh_for(mesh, -(-len(windows.stops) // int(each)))
        chosen = np.minimum(first + np.arange(each * mesh.size), len(windows.stops) - 1)
        # Each window's live assets, first to last, and then padding.
        absent = ~np.pad(windows.live[chosen], ((0, 0), (0, width)))
        order = np.argsort(absent, axis=1, kind="stable")[:, :width]
        live = np.arange(width) < windows.live[chosen].sum(axis=1, keepdims=True)
        order = np.where(live, order, order[:, :1])
        rows = windows.stops[chosen, None] + np.arange(-windows.length, 0)
        returns = windows.panel.values[rows[..., None], order[:, None]] * live[:, None]
        batch = Window(returns, live, held[order] * live)
        if rule.clusters is not None:
            labels = [self._clusters(rule, *each) for each in zip(returns, order, live, strict=True)]
            batch = batch._replace(clusters=np.array(labels))
        form = Form(rule.name, rule.corn_window, rule.penalty_per_set)
        together = each > 1 and rule.name not in _ONE_AT_A_TIME
        with one_blas_thread():
            shards = decide_all(mesh, form, together, batch, self._given)
            found = collect(shards, len(chosen))
        for at, window in enumerate(np.unique(chosen).tolist()):
            self._ready[window] = np.bincount(order[at], found["weights"][at] * live[at], len(held))
            for name in found.keys() - {"weights"}:
                self.found.setdefault(name, {})[window] = found[name][at]

    def _clusters(self, rule: StrategySettings, returns: NDArray, order: NDArray, live: NDArray) -> NDArray:
        """A window's clusters, each named by the place of its first member. Padding stands alone."""
        if self.own_clusters is None:
            labels = ward_clusters(returns[:, live], rule.clusters)
        else:
            labels = self.own_clusters[order[live]]
        _, first, cluster = np.unique(labels, return_index=True, return_inverse=True)
        return np.append(first[cluster], np.flatnonzero(~live)).astype(np.int32)

    def _by_value(self, window: int, held: NDArray) -> NDArray:
        """Without market values it holds, and an asset that enters gets an equal share."""
        windows, live = self.windows, self.windows.live[window]
        if windows.market_values is None:
            kept = live * held
            new = live & ~(windows.live[max(window - 1, 0)] & kept.any())
            return kept / (kept.sum() or 1) * (1 - new.sum() / live.sum()) + new / live.sum()
        values = np.where(live, windows.market_values[windows.stops[window] - 1], 0)
        if not values.sum() > 0:
            lacking = (repr(windows.panel.assets[at]) for at in np.flatnonzero(live & ~(values > 0)))
            raise InputError(
                f"There is no market value by {windows.last(window)} for {listing(lacking)}. Give one."
            )
        return values / values.sum()

    def _by_function(self, rule: Callable[..., Any], window: int, held: NDArray) -> NDArray:
        places = np.flatnonzero(self.windows.live[window])
        returns = self.windows.panel.frame(self.windows.rows(window), places)
        if "held" in inspect.signature(rule).parameters:
            answer = rule(returns, held=pd.Series(held[places], returns.columns))
        else:
            answer = rule(returns)
        names = [self.windows.panel.assets[at] for at in places]
        subject = f"The strategy {self.label!r}, on the window to {self.windows.last(window)},"
        if isinstance(answer, dict | pd.Series):
            answer = {str(name): weight for name, weight in answer.items()}
            if unknown := [repr(name) for name in answer if name not in names]:
                raise InputError(
                    f"{subject} gave weights to {listing(unknown)}, which are not among its columns."
                )
            answer = [answer.get(name, 0) for name in names]
        try:
            weights = np.ravel(np.array(answer, float))
        except (TypeError, ValueError):
            weights = np.array(np.nan)
        if weights.shape != places.shape or not abs(weights.sum() - 1) < 1e-5:
            raise InputError(
                f"{subject} gave {weights.size} weights that sum to {weights.sum():.6g}. It must give one "
                f"for each of its {len(places)} columns, with a sum of 1."
            )
        return np.bincount(places, weights / weights.sum(), len(held))
