"""The hazard model's options, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxcredit.errors import InputError, as_label_map, as_labels, check_choice, check_flag, check_whole
from jaxcredit.tables.covariate_terms import possible_columns
from jaxcredit.tables.drivers import as_lags
from jaxcredit.tables.exclusions import as_runs
from jaxcredit.tables.loan_covariates import is_age
from jaxcredit.tables.loan_outcomes import check_outcome
from jaxcredit.tables.reading.pandas_periods import period_text
from jaxcredit.tables.reading.periods import PERIOD_MONTHS
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.series import TRANSFORMS

_MOST_FACTORS, _MOST_KNOTS = 40, 30


@dataclass(frozen=True, kw_only=True)
class HazardSettings:
    """The options of `HazardModel`, which describes them."""

    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    outcomes: Mapping[str, str] = field(default_factory=dict)
    static: bool = False
    prepayment: bool = True
    age_knots: int = 5
    macro_factors: int | None = None
    series: Mapping[str, str] = field(default_factory=dict)
    drivers: Mapping[str, Sequence[int]] = field(default_factory=dict)
    exclude: Sequence[str] = ()
    as_of: Any = None
    period_length: str | None = None
    importance_draws: int = 2000
    validate: bool = False
    holdout_from: Any = None

    def __post_init__(self) -> None:
        outcomes = as_label_map("outcomes", self.outcomes)
        settled = {
            "covariates": tuple(as_labels("covariates", self.covariates)),
            "categorical": tuple(as_labels("categorical", self.categorical)),
            "outcomes": {label: check_outcome(label, outcome) for label, outcome in outcomes.items()},
            "series": as_label_map("series", self.series),
            "drivers": as_lags(self.drivers),
            "exclude": as_runs(self.exclude),
            "as_of": None if self.as_of is None else period_text(self.as_of),
            "holdout_from": None if self.holdout_from is None else period_text(self.holdout_from),
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        for name in ("static", "prepayment", "validate"):
            check_flag(name, getattr(self, name))
        check_whole("age_knots", self.age_knots, 2, _MOST_KNOTS)
        check_whole("importance_draws", self.importance_draws, 100, 100_000)
        if self.macro_factors is not None:
            check_whole("macro_factors", self.macro_factors, 0, _MOST_FACTORS)
        for name, transform in self.series.items():
            check_choice(f"In series, the transformation of {name!r}", transform, TRANSFORMS)
        if self.period_length is not None:
            check_choice("period_length", self.period_length, PERIOD_MONTHS)
        if self.holdout_from is not None and not self.validate:
            raise InputError("holdout_from has no effect without validate. Add that, or leave it out.")
        self._check_covariates()

    def _check_covariates(self) -> None:
        if not all(entry.strip() for entry in self.covariates):
            raise InputError("One of the covariates has no name. Remove it, or any spare comma.")
        named = {plain_name(name) for name in possible_columns(self.covariates) if not is_age(name)}
        for name in self.categorical:
            if plain_name(name) not in named:
                why = "is always a spline" if is_age(name) else "is not among the covariates"
                raise InputError(f"categorical names {name!r}, which {why}. Leave it out there.")
