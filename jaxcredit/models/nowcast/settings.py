"""The nowcast's options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, as_label_map, check_between, check_choice, check_whole
from jaxcredit.inference.chains import ChainSettings
from jaxcredit.models.nowcast.priors import TERM, read_prior
from jaxcredit.tables.mixed import AGGREGATES, find_series
from jaxcredit.tables.reading.pandas_periods import period_text
from jaxcredit.tables.series import TRANSFORMS

# With fewer degrees, the fit ignores how outliers pass between series, and nowcasts of US GDP are worse.
_LEARNED_DEGREES = (8.0, 100.0)


@dataclass(frozen=True, kw_only=True)
class NowcastSettings:
    """The options of `NowcastModel`, which describes them, with their checks."""

    series: Mapping[str, str] = field(default_factory=dict)
    aggregate: Mapping[str, str] = field(default_factory=dict)
    change: str = "period"
    lags: int = 1
    nonlinear: str | Sequence[str] = "cross"
    length_scale: float | None = None
    form: str = "robust"
    errors: str | None = None
    degrees_of_freedom: float | None = None
    prior: Mapping[str, Any] = field(default_factory=dict)
    horizon: int | None = None
    as_of: Any = None
    proposal: str = "bridge"
    draws: int = 1000
    warmup: int = 500
    chains: int = 4
    thin: int | None = None

    def __post_init__(self) -> None:
        _ = self.first_run
        for option, choices in (("series", TRANSFORMS), ("aggregate", AGGREGATES)):
            object.__setattr__(self, option, as_label_map(option, getattr(self, option)))
            for name, choice in getattr(self, option).items():
                check_choice(f"{option} for {name!r}", choice, choices)
        check_choice("change", self.change, ("period", "year"))
        check_choice("proposal", self.proposal, ("bridge", "smp"))
        check_whole("lags", self.lags, 1, 36)
        if self.horizon is not None:
            check_whole("horizon", self.horizon, 1, 600)
        if self.length_scale is not None:
            check_between("length_scale", self.length_scale, 0.1, 100, ends=True)
        if self.as_of is not None:
            object.__setattr__(self, "as_of", period_text(self.as_of))
        self._terms()
        check_choice("form", self.form, ("robust", "paper"))
        if self.errors is not None:
            check_choice("errors", self.errors, ("student", "normal"))
        if self.degrees_of_freedom is not None:
            check_between("degrees_of_freedom", self.degrees_of_freedom, 2.1, 1000, ends=True)
            if self.errors == "normal":
                raise InputError(
                    "degrees_of_freedom is for Student's errors, but errors is 'normal'. Drop one."
                )
        read_prior(self.prior, self.form, self.lags)
        object.__setattr__(self, "prior", dict(self.prior))

    @property
    def first_run(self) -> ChainSettings:
        """The sampler's settings, before any thinning that slow chains call for."""
        thin = 1 if self.thin is None else self.thin
        return ChainSettings(draws=self.draws, warmup=self.warmup, chains=self.chains, thin=thin)

    def functions(self, names: Sequence[str]) -> NDArray:
        """List the unknown terms that `nonlinear` asks for.

        Args:
            names: The series, in order.

        Returns:
            As (function, 3): each one's lag from 0, and the places of its input and its equation.
        """
        every = list(product(range(self.lags), range(len(names)), range(len(names))))
        chosen = set(every) if self.nonlinear == "all" else set()
        if self.nonlinear == "cross":
            chosen = {term for term in every if term[1] != term[2]}
        for equation, source, lag in self._terms():
            places = (find_series(source, names, "nonlinear"), find_series(equation, names, "nonlinear"))
            chosen |= {(at, *places) for at in (range(self.lags) if lag is None else [int(lag) - 1])}
        return np.array(sorted(chosen, key=lambda term: term[::-1]), np.int32).reshape(-1, 3)

    def _terms(self) -> list[tuple]:
        given = self.nonlinear
        if isinstance(given, str) and given in ("cross", "all", "none"):
            return []
        terms = []
        for text in given.split(",") if isinstance(given, str) else np.ravel(np.array(given, object)):
            if not (match := TERM.fullmatch(str(text))):
                raise InputError(
                    f"nonlinear has {text!r}, but must be 'cross', 'all', 'none', or terms such as "
                    "'EQUATION~INPUT' and 'EQUATION~INPUT@LAG'."
                )
            if match[3] is not None:
                check_whole(f"The lag of {text!r}", int(match[3]), 1, self.lags)
            terms.append(match.groups())
        return terms


def degree_limits(model: NowcastSettings) -> NDArray | None:
    """The least and the most degrees of freedom of Student's errors, or None if the errors are normal."""
    if model.degrees_of_freedom is not None:
        return np.full(2, float(model.degrees_of_freedom))
    usual = "student" if model.form == "robust" else "normal"
    return np.array(_LEARNED_DEGREES) if (model.errors or usual) == "student" else None
