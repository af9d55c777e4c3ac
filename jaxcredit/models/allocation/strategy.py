"""The eleven strategies' names and options, and the one interface that a user's own function also meets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import pandas as pd

from jaxcredit.errors import InputError, check_between, check_choice, check_whole, did_you_mean, listing

_MANDATE = ("target_return", "turnover_penalty")
OPTIONS: dict[str, tuple[str, ...]] = {
    "trp": ("alpha", "target_sets", "penalty", *_MANDATE),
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
    "penalty": (0, 1e6),
    "limit": (1, 1e6),
    "target_return": (-1, 0.99),
    "turnover_penalty": (0, 1e6),
    "risk_aversion": (1e-6, 1e6),
    "epsilon": (0, 10),
    "rho": (-1, 1),
}

Rule = Callable[..., Any]
"""From a window's returns, and the weights `held` if it has that parameter, to new weights."""


@dataclass(frozen=True)
class Strategy:
    """A built-in strategy with its options. Like a user's own, it is a function from returns to weights.

    Attributes:
        name: "trp", "equal", "value", "min_variance", "long_only", "gross_exposure", "ledoit_wolf",
            "tu_zhou", "subset", "pamr" or "corn".
        alpha, target_sets: For "trp": other assets' penalty is the targets' over `alpha`.
        penalty: On the sum of |weights|, in units of the assets' mean variance. By default cross-validated.
        limit: For "gross_exposure", the most that sum may be, in place of a penalty.
        target_return: The least mean return, as a fraction for one period.
        turnover_penalty: On the squared distance from the weights held, in units of the mean variance.
        risk_aversion: For "tu_zhou".
        subsets: For "subset".
        epsilon: For "pamr".
        corn_window, rho: For "corn".
    """

    name: str = "trp"
    _: KW_ONLY
    alpha: float = 0.8
    target_sets: int = 100
    penalty: float | None = None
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
        _refuse_idle(changed(vars(self)), [self.name])
        if self.limit is not None and self.penalty is not None:
            raise InputError("limit and penalty are two ways to say one thing. Give one.")

    def __call__(self, returns: pd.DataFrame, held: pd.Series | None = None) -> pd.Series:
        from jaxcredit.models.allocation.single import weights_of

        return weights_of(self, returns, held)


DEFAULTS = {field.name: field.default for field in fields(Strategy) if field.name != "name"}


def changed(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are not at their defaults."""
    for option in options.keys() - {"name", *DEFAULTS}:
        raise InputError(f"{option!r} is not an option.{did_you_mean(option, DEFAULTS)}")
    return {
        option: value for option, value in options.items() if option != "name" and value != DEFAULTS[option]
    }


def as_rules(strategies: Any, options: Mapping[str, Any]) -> dict[str, Rule]:
    """By label. Each option goes to those given by name that have it."""
    if isinstance(strategies, str):
        strategies = [name.strip() for name in strategies.split(",")]
    if not (isinstance(strategies, Mapping) and strategies):
        listed = list(strategies) if isinstance(strategies, Sequence | Mapping) else [strategies]
        strategies = {_label(each): each for each in listed}
        if not listed or len(strategies) < len(listed):
            raise InputError("strategies is empty, or repeats a name. Give a dict to label each yourself.")
    options, rules = changed(options), dict[str, Rule]()
    for label, each in strategies.items():
        if not callable(each):
            check_choice("strategy", each, OPTIONS)
            own = {option: value for option, value in options.items() if option in OPTIONS[each]}
            if "limit" in own and "trp" in strategies.values():
                own.pop("penalty", None)
        rules[str(label)] = each if callable(each) else Strategy(each, **own)
    _refuse_idle(options, [each for each in strategies.values() if isinstance(each, str)])
    return rules


def _label(strategy: Any) -> str:
    return str(
        getattr(strategy, "name", getattr(strategy, "__name__", "own" if callable(strategy) else strategy))
    )


def _refuse_idle(options: Mapping[str, Any], names: Sequence[str]) -> None:
    for option in options:
        if not any(option in OPTIONS[name] for name in names):
            users = listing(repr(name) for name, own in OPTIONS.items() if option in own)
            raise InputError(
                f"{option} has no effect here: it is an option of {users}, given by name. Leave it out."
            )
