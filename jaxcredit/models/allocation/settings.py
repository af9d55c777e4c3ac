"""The eleven strategies' names and options, and the one interface that a user's own function also meets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from jaxcredit.errors import (
    InputError,
    check_between,
    check_choice,
    check_flag,
    check_whole,
    did_you_mean,
    listing,
)
from jaxcredit.tables.asset_clusters import AssetClusters, read_clusters
from jaxcredit.tables.returns import MAX_ASSETS

_MANDATE = ("target_return", "turnover_penalty")
OPTIONS: dict[str, tuple[str, ...]] = {
    "trp": ("alpha", "target_sets", "clusters", "penalty", "penalty_per_set", *_MANDATE),
    "equal": (),
    "value": (),
    "min_variance": _MANDATE,
    "long_only": _MANDATE,
    "gross_exposure": ("penalty", "limit", *_MANDATE),
    "ledoit_wolf": _MANDATE,
    "tu_zhou": ("risk_aversion",),
    "subset": ("subsets",),
    "pamr": ("epsilon",),
    "corn": ("corn_window", "rho"),
}
_RANGES = {
    "alpha": (1e-6, 1),
    "limit": (1, 1e6),
    "target_return": (-1, 0.99),
    "turnover_penalty": (0, 1e6),
    "risk_aversion": (1e-6, 1e6),
    "epsilon": (0, 10),
    "rho": (-1, 1),
}


@dataclass(frozen=True)
class StrategySettings:
    """A built-in strategy's name and options, checked. `Strategy` describes each."""

    name: str = "trp"
    _: KW_ONLY
    alpha: float = 0.8
    target_sets: int = 100
    clusters: Any = None
    penalty: float | Sequence[float] | None = None
    penalty_per_set: bool = False
    limit: float | None = None
    target_return: float | None = None
    turnover_penalty: float | None = None
    risk_aversion: float = 3.0
    subsets: int = 2000
    epsilon: float = 0.5
    corn_window: int = 5
    rho: float = 0.1

    def __post_init__(self) -> None:
        check_choice("strategy", self.name, OPTIONS)
        for option, ends in _RANGES.items():
            if not (getattr(self, option) is None and DEFAULTS[option] is None):
                check_between(option, getattr(self, option), *ends, ends=True)
        for option, most in (("target_sets", 1000), ("subsets", 100_000), ("corn_window", 100)):
            check_whole(option, getattr(self, option), 1, most)
        check_flag("penalty_per_set", self.penalty_per_set)
        _refuse_idle(_changed(vars(self)), [self.name])
        object.__setattr__(self, "clusters", _checked_clusters(self.clusters))
        object.__setattr__(self, "penalty", self._checked_penalty())
        if self.limit is not None and self.penalty is not None:
            raise InputError("limit and penalty are two ways to say one thing. Give one.")

    def _checked_penalty(self) -> float | Sequence[float] | None:
        if self.penalty is None:
            return None
        if self.penalty_per_set:
            raise InputError(
                "penalty_per_set chooses the penalties, so it takes no penalty. Give one of the two."
            )
        if np.ndim(self.penalty) == 0:
            check_between("penalty", self.penalty, 0, 1e6, ends=True)
            return self.penalty
        penalties = tuple(np.ravel(self.penalty).tolist())
        if self.name != "trp":
            raise InputError(f"{self.name!r} takes one penalty. Only 'trp' takes one for each target set.")
        if len(penalties) != self.target_sets:
            raise InputError(
                f"penalty has {len(penalties):,} values, but there are {self.target_sets:,} target sets. "
                "Give one for each, change target_sets, or give one number for all."
            )
        for each in penalties:
            check_between("One penalty", each, 0, 1e6, ends=True)
        return penalties


Rule = StrategySettings | Callable[..., Any]
"""Built in; or a function from a window's returns, and the weights `held` if it takes them, to weights."""

DEFAULTS = {field.name: field.default for field in fields(StrategySettings) if field.name != "name"}


def built_in_name(rule: Rule) -> str | None:
    """The strategy's name, or None for a user's own function."""
    return rule.name if isinstance(rule, StrategySettings) else None


def has_penalty(rule: StrategySettings) -> bool:
    """Whether a penalty on the sum of |weights| holds it back, whether given or cross-validated."""
    return "penalty" in OPTIONS[rule.name] and rule.limit is None


def uses_held(rule: Rule) -> bool:
    """Whether its weights may depend on those that are held."""
    return not isinstance(rule, StrategySettings) or bool(rule.turnover_penalty) or rule.name == "value"


def as_rules(strategies: Any, options: Mapping[str, Any]) -> dict[str, Rule]:
    """The strategies by label.

    Args:
        strategies: Names, `Strategy` objects or functions: one alone, a list, or a dict by label. Names may
            also be one text with commas.
        options: Each goes to those strategies that are given by name and have it.
    """
    if isinstance(strategies, str):
        strategies = [name.strip() for name in strategies.split(",")]
    if not (isinstance(strategies, Mapping) and strategies):
        listed = list(strategies) if isinstance(strategies, Sequence | Mapping) else [strategies]
        strategies = {_label(each): each for each in listed}
        if not listed or len(strategies) < len(listed):
            raise InputError("strategies is empty, or repeats a name. Give a dict to label each yourself.")
    options, rules = _changed(options), dict[str, Rule]()
    for label, each in strategies.items():
        if callable(each):
            rules[str(label)] = each
            continue
        check_choice("strategy", each, OPTIONS)
        own = {option: value for option, value in options.items() if option in OPTIONS[each]}
        if "limit" in own and "trp" in strategies.values():
            own.pop("penalty", None)
        rules[str(label)] = StrategySettings(each, **own)
    _refuse_idle(options, [each for each in strategies.values() if isinstance(each, str)])
    return rules


def _changed(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those options that are not at their defaults."""
    given = {option: value for option, value in options.items() if option != "name"}
    for option in given.keys() - DEFAULTS.keys():
        raise InputError(f"{option!r} is not an option.{did_you_mean(option, DEFAULTS)}")
    return {option: value for option, value in given.items() if not _is_default(value, DEFAULTS[option])}


def _is_default(value: Any, default: Any) -> bool:
    """A table or an array has no plain answer to ==."""
    return value is None if default is None else bool(np.array_equal(value, default))


def _checked_clusters(clusters: Any) -> int | AssetClusters | None:
    if clusters is None or isinstance(clusters, AssetClusters):
        return clusters
    if not isinstance(clusters, Real):
        return read_clusters(clusters)
    number: Any = int(clusters) if isinstance(clusters, float) and clusters.is_integer() else clusters
    check_whole("clusters", number, 1, MAX_ASSETS)
    return int(number)


def _label(strategy: Any) -> str:
    unnamed = "own" if callable(strategy) else strategy
    return str(getattr(strategy, "name", getattr(strategy, "__name__", unnamed)))


def _refuse_idle(options: Mapping[str, Any], names: Sequence[str]) -> None:
    for option in options:
        if not any(option in OPTIONS[name] for name in names):
            users = listing(repr(name) for name, own in OPTIONS.items() if option in own)
            raise InputError(
                f"{option} has no effect here: it is an option of {users}, given by name. Leave it out."
            )
