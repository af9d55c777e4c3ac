"""The options of the migration model."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxcredit.errors import (
    InputError,
    as_label_map,
    as_labels,
    check_between,
    check_choice,
    check_flag,
    check_whole,
)
from jaxcredit.inference.chains import ChainSettings
from jaxcredit.tables.rating_histories import RECORDS
from jaxcredit.tables.ratings import WITHDRAWN
from jaxcredit.tables.reading.pandas_periods import period_text
from jaxcredit.tables.reading.periods import PERIOD_MONTHS

METHODS = {
    "shares": ("bayes", "icls", "ols"),
    "histories": ("cohort", "duration"),
    "counts": ("cohort",),
    "matrix": ("given",),
}
PRIORS = ("ordered", "uniform", "paper")


@dataclass(frozen=True, kw_only=True)
class MigrationSettings(ChainSettings):
    """The options of `MigrationModel`, which describes them, with their checks."""

    method: str | None = None
    noise: str | None = None
    prior: str | None = None
    prior_matrix: Any = None
    prior_strength: float | None = None
    compare: bool = False
    waves: bool = False
    absorbing: str | int | None = None
    zeros: Sequence[Sequence[str]] = ()
    classes: Sequence[str] = ()
    ratings: Mapping[str, str] = field(default_factory=dict)
    fold: bool = False
    withdrawn: Sequence[str] = WITHDRAWN
    records: str = "auto"
    as_of: str | int | datetime.date | None = None
    period_length: str | None = None
    horizon: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        optional = {
            "method": dict.fromkeys(method for methods in METHODS.values() for method in methods),
            "noise": ("multinomial", "equal"),
            "prior": PRIORS,
            "period_length": PERIOD_MONTHS,
        }
        for name, choices in optional.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        self._check_prior()
        check_flag("compare", self.compare)
        check_flag("waves", self.waves)
        check_choice("records", self.records, RECORDS)
        check_flag("fold", self.fold)
        check_whole("horizon", self.horizon, 1, 600)
        tidy = {
            "classes": tuple(as_labels("classes", self.classes)),
            "withdrawn": tuple(as_labels("withdrawn", self.withdrawn)),
            "ratings": as_label_map("ratings", self.ratings),
            "zeros": _pairs(self.zeros),
            "absorbing": None if self.absorbing is None else str(self.absorbing),
            "as_of": None if self.as_of is None else period_text(self.as_of),
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        if len({name.casefold() for name in self.classes}) < len(self.classes):
            raise InputError(f"classes names a class twice: {', '.join(self.classes)}. Keep one.")

    def _check_prior(self) -> None:
        if self.prior_matrix is not None and self.prior is not None:
            raise InputError(f"prior is {self.prior!r}, but prior_matrix is given too. Keep one.")
        if self.prior_strength is not None:
            if self.prior_matrix is None:
                raise InputError(
                    "prior_strength has no effect without prior_matrix. Give one, or leave it out."
                )
            check_between("prior_strength", self.prior_strength, 1, 1e9, ends=True)


def _pairs(zeros: object) -> tuple[tuple[str, ...], ...]:
    pairs = (
        [tuple(as_labels("Each of zeros", pair)) for pair in zeros] if isinstance(zeros, Iterable) else [()]
    )
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f'zeros is {zeros!r}, but must list pairs of classes, such as [["A", "C"]].')
    return tuple(pairs)
