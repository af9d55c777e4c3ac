"""The rules of a provision: the standard, the staging tests, the scenarios' weights and the overlays."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import (
    InputError,
    check_between,
    check_choice,
    check_flag,
    check_whole,
    did_you_mean,
    listing,
)
from jaxcredit.tables.reading.conditions import parse_conditions

STAGES = (1, 2, 3)

_ROUNDING = 1e-9


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class Overlay:
    """A named adjustment to the model's provision. Give exactly one of `multiply`, `add` and `stage`.

    Attributes:
        name: What the report calls it.
        where: The conditions that a loan must meet, such as "industry = offices"; by default, none. One on
            `stage` tests the stage that was worked out.
        multiply: A factor on each loan's ECL.
        add: An amount for all the loans together, which they share by exposure. A negative one is a release,
            which they share by ECL.
        stage: The stage to move them to. A loan in stage 3 stays there.
    """

    name: str
    where: Sequence[str] | str = ()
    multiply: float | None = None
    add: float | None = None
    stage: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(f'An overlay\'s name is {self.name!r}. Give it one, such as name = "Offices".')
        subject = f"The overlay {self.name!r}"
        conditions = parse_conditions(f"{subject}: where", self.where)
        object.__setattr__(self, "where", tuple(condition.text for condition in conditions))
        if [self.multiply, self.add, self.stage].count(None) != 2:
            raise InputError(f"{subject} must have exactly one of multiply, add and stage.")
        if self.multiply is not None:
            check_between(f"{subject}: multiply", self.multiply, 0, 1000, ends=True)
        if self.add is not None and not (_is_number(self.add) and math.isfinite(self.add)):
            raise InputError(f"{subject}: add is {self.add!r}, but must be an amount.")
        if self.stage is not None:
            check_whole(f"{subject}: stage", self.stage, 1, 3)


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class ProvisionRules:
    """A job's `[provision]`, and the arguments of `provision` of the same names."""

    standard: str = "ifrs9"
    weights: Mapping[str, float] = field(default_factory=dict)
    pd_multiple: float = 3.0
    low_risk_pd: float = 0.003
    pd_test: str = "12_month"
    stage_2_days: int = 30
    stage_3_days: int = 90
    discount: bool = True
    overlays: Sequence[dict] = ()

    def __post_init__(self) -> None:
        check_choice("standard", self.standard, ("ifrs9", "cecl"))
        check_between("pd_multiple", self.pd_multiple, 1, 1e9, ends=True)
        check_between("low_risk_pd", self.low_risk_pd, 0, 1, ends=True)
        check_choice("pd_test", self.pd_test, ("12_month", "lifetime"))
        check_whole("stage_3_days", self.stage_3_days, 0, 3650)
        check_whole("stage_2_days", self.stage_2_days, 0, self.stage_3_days)
        check_flag("discount", self.discount)
        _check_weights(self.weights)
        object.__setattr__(self, "overlays", tuple(map(vars, as_overlays(self.overlays))))

    @property
    def is_cecl(self) -> bool:
        """Whether every performing loan takes its lifetime loss."""
        return self.standard == "cecl"

    @property
    def adjustments(self) -> list[Overlay]:
        """The overlays in the order in which they apply: those that move stages, and then the others."""
        return sorted(as_overlays(self.overlays), key=lambda overlay: overlay.stage is None)

    def scenario_weights(self, variants: Collection[str]) -> dict[str, float]:
        """The weight of the job as written, under `base_name`, and then of each variant that has one."""
        base = base_name(variants)
        for name in self.weights:
            if name not in (base, *variants):
                known = f"Its variants are: {listing(variants, 20)}." if variants else "It has no variants."
                raise InputError(
                    f"weights names {name!r}, which is no variant of the job.{did_you_mean(name, variants)} "
                    f"{known}"
                )
        total = math.fsum(self.weights.values())
        if base in self.weights and abs(total - 1) > _ROUNDING:
            raise InputError(
                f"The weights ({_written(self.weights)}) sum to {total:g}, and not to 1. Correct them, or "
                f"leave out {base!r}, which then has the rest."
            )
        rest = round(1 - total, 15) if 1 - total > _ROUNDING else 0.0
        return {base: rest} | {name: float(weight) for name, weight in self.weights.items()}


def base_name(variants: Collection[str]) -> str:
    """What the job as written is called among the scenarios: "base", unless a variant has that name."""
    name = "as_written" if "base" in variants else "base"
    while name in variants:
        name += "_"
    return name


def _check_weights(weights: object) -> None:
    if not isinstance(weights, Mapping):
        raise InputError(f"weights is {weights!r}, but must be a table such as {{ adverse = 0.3 }}.")
    for name, weight in weights.items():
        if not (_is_number(weight) and 0 <= weight <= 1):
            raise InputError(f"The weight of {name!r} is {weight!r}, but must be from 0 to 1: 30% is 0.3.")
    if (total := math.fsum(weights.values())) > 1 + _ROUNDING:
        raise InputError(
            f"The weights ({_written(weights)}) sum to {total:g}, which is over 1. Lower them: the job as "
            "written has what they leave."
        )


def as_overlays(given: Any) -> list[Overlay]:
    """The option `overlays`, checked. Each may be an `Overlay`, or a table of its keys."""
    entries = [given] if isinstance(given, Mapping | Overlay) else given
    if not (
        isinstance(entries, list | tuple) and all(isinstance(each, Mapping | Overlay) for each in entries)
    ):
        example = '[{ name = "Offices", where = ["industry = offices"], multiply = 1.2 }]'
        raise InputError(f"overlays is {given!r}, but must be a list such as {example}.")
    keys = [each.name for each in fields(Overlay)]
    for key in (key for entry in entries if isinstance(entry, Mapping) for key in entry if key not in keys):
        hint = did_you_mean(key, keys)
        raise InputError(f"An overlay has the unknown key {key!r}.{hint} Its keys are: {listing(keys)}.")
    overlays = [each if isinstance(each, Overlay) else Overlay(**{"name": "", **each}) for each in entries]
    names = [overlay.name for overlay in overlays]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"Two overlays are called {name!r}. Give each a name of its own.")
    return overlays


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _written(weights: Mapping[str, float]) -> str:
    return listing((f"{name} = {weight:g}" for name, weight in weights.items()), 20)
