"""The sections of a job file: their keys, and their checks.

The manual's reference takes each key's meaning from the `Attributes` here, or from those of its model.
"""

import dataclasses
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, model_validator

from jaxcredit.errors import InputError, check_between, check_choice, check_seed, did_you_mean, listing
from jaxcredit.inference.chains import ChainSettings
from jaxcredit.job.registry import ModelKind, models_of
from jaxcredit.portfolio.options import (
    SimulationOptions,
    check_asset_correlation,
    check_degrees_of_freedom,
    check_link,
    check_moves_correlation,
)
from jaxcredit.tables.book_sectors import Sectors
from jaxcredit.tables.book_terms import Collateral, Schedule, Valuation
from jaxcredit.tables.provision_rules import ProvisionRules
from jaxcredit.tables.reading.conditions import parse_conditions
from jaxcredit.tables.reading.source import READING_OPTIONS, Source
from jaxcredit.tables.terms import BookOptions

SOURCES = ("file", "fit", "value")


class Section(BaseModel):
    """Keys beyond a section's own are the options of its model, which checks them itself."""

    model_config = ConfigDict(extra="allow", strict=True, frozen=True)
    options_of: ClassVar[Any] = None

    @classmethod
    def known_keys(cls) -> list[str]:
        """Its own keys, and then its model's."""
        options = dataclasses.fields(cls.options_of) if cls.options_of else ()
        return [*cls.model_fields, *(field.name for field in options)]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.known_keys():
                hint = did_you_mean(key, cls.known_keys())
                keys = sorted(cls.known_keys(), key=lambda known: known in FileSection.model_fields)
                raise InputError(f"unknown key {key!r}.{hint} The keys here are: {listing(keys, 50)}.")
        return given

    @property
    def options(self) -> Any:
        """The keys that are not its own, as the dataclass that takes them."""
        return self.options_of(**(self.model_extra or {}))

    def settings(self) -> dict[str, Any]:
        """Every key, defaults included."""
        return self.model_dump() | (dataclasses.asdict(self.options) if self.options_of else {})


class FileSection(Section):
    """The keys that say how a table is read. `Source` checks and describes those that are its own.

    Attributes:
        columns: A map from jaxcredit's names of columns to yours, such as `{ exposure = "EAD" }`.
        drop: Your columns to ignore.
    """

    columns: dict[str, str] = {}
    drop: list[str] = []
    sheet: Any = None
    encoding: Any = None
    separator: Any = None
    decimal: Any = None
    date_order: Any = None
    date_origin: Any = None
    time_zone: Any = None
    first_year: Any = None
    header_row: Any = None
    last_row: Any = None
    missing: Any = ()
    units: Any = None
    where: Any = ()
    join: Any = ()

    def source(self, path: Path | None) -> Source:
        """The file at this path, with these options for reading it."""
        return Source(path, **{name: getattr(self, name) for name in READING_OPTIONS})

    @model_validator(mode="after")
    def _check_reading(self) -> Self:
        if not all(isinstance(entry["file"], str) for entry in self.source(None).join):
            raise InputError('the file of a join must be a path, such as file = "issuers.csv".')
        return self


class ModelSection(FileSection):
    """A table to fit, or a saved fit. A subclass names its `kind` of model, from the registry.

    Attributes:
        fit: The path of a saved fit, to use in place of `file`.
        seed: The seed of the fit, and of any posterior. The simulation has its own.
    """

    kind: ClassVar[ModelKind]

    file: str | None = None
    fit: str | None = None
    seed: int = 0

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        cls.options_of = cls.kind.driver.settings

    def fit_types(self) -> tuple[type, ...]:
        """The types of saved fit that it can open: its `model`'s, or if it names none, any of its section."""
        kinds = [self.kind] if "model" in self.model_fields_set else models_of(str(self.kind.section))
        return tuple(kind.driver.fit for kind in kinds)

    @classmethod
    def fitting_keys(cls) -> set[str]:
        """The keys that mean something only beside `file`."""
        return set(cls.known_keys()) - {
            *SOURCES,
            "link",
            "correlation",
            "model",
            "collateral",
            "haircut",
            "floor",
        }

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        return self._with_one_source()

    def _with_one_source(self) -> Self:
        sources = [key for key in SOURCES if key in self.known_keys()]
        given = [key for key in sources if getattr(self, key) is not None]
        if len(given) != 1:
            raise InputError(f"give exactly one of {listing(sources)}.")
        if given != ["file"] and (idle := sorted(self.fitting_keys() & self.model_fields_set)):
            raise InputError(
                f"{listing(idle)} has no effect beside {given[0]!r}, since nothing is fitted. Remove it."
            )
        check_seed(self.seed)
        _ = self.options
        return self


class DefaultsSection(ModelSection):
    """`[defaults]`: the default history, an asset correlation, or both.

    Give `file` or `fit` to use a history. With `correlation` alone, every loan needs its own `pd`.

    Attributes:
        file: The path of the default history, or of the loan records.
        model: The model to fit: "frailty" for counts or rates, or "hazard" for loan records.
        correlation: An asset correlation from 0 to below 1, a table of them by rating, "basel", or "book"
            for the book's column `asset_correlation`. Defaults then follow the Vasicek model in place of the
            fitted loadings, and the history is optional.
        degrees_of_freedom: Those of a t copula, such as 8, in place of the Gaussian one. It needs a
            `correlation`.
    """

    # That of the usual model. `defaults_section` gives the type of section for any other.
    kind: ClassVar[ModelKind] = models_of("defaults")[0]
    model: str = kind.name
    correlation: Any = None
    degrees_of_freedom: float | None = None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        """With a correlation, the history is optional."""
        check_choice("model", self.model, list(DEFAULTS_SECTIONS))
        check_asset_correlation("correlation", self.correlation)
        check_degrees_of_freedom(self.degrees_of_freedom, self.correlation)
        if self.has_history:
            return self._with_one_source()
        if self.correlation is None:
            raise InputError("give exactly one of file, fit; or a correlation, with the book's own PDs.")
        if idle := sorted(self.model_fields_set - {"correlation", "degrees_of_freedom"}):
            raise InputError(
                f"{listing(idle)} has no effect without a default history. Give file, or remove it."
            )
        return self

    @property
    def has_history(self) -> bool:
        """Whether it has a history to fit, or a saved fit of one."""
        return self.file is not None or self.fit is not None

    @classmethod
    def known_keys(cls) -> list[str]:
        """All but the model's options that `[macro]` sets."""
        return [
            key
            for key in super().known_keys()
            if key not in ("macro_factors", "series", "drivers", "rank_drivers")
        ]

    @classmethod
    def fitting_keys(cls) -> set[str]:
        """All but the sampler's, since a saved fit's posterior can still be sampled."""
        return super().fitting_keys() - {"seed", "posterior", "degrees_of_freedom", *vars(ChainSettings())}


class TableSection(FileSection):
    """A table that is read, and not fitted."""

    file: str


class SectorsSection(FileSection):
    """`[sectors]`: a systematic factor for each sector. It needs `[defaults] correlation`.

    Give one of `by` and `weights`, and one of `correlation` and `file`.

    Attributes:
        correlation: That between any two sectors' factors.
        file: The path of a square matrix of those correlations, with the sectors as the labels of its rows
            and of its columns, in any order.
        by: The book's column that holds each loan's sector, such as "industry".
        weights: The book's columns that hold each loan's weights on the factors, one for each sector.
    """

    by: str | None = None
    weights: list[str] = []
    correlation: float | None = None
    file: str | None = None

    def sectors(self, path: Path | None) -> Sectors:
        """These keys, with any `file` at this path."""
        matrix = {"file": self.source(path), "drop": self.drop} if self.file else self.correlation
        return Sectors(by=self.by, weights=self.weights, correlation=matrix)

    @model_validator(mode="after")
    def _check_sectors(self) -> Self:
        if self.file is not None and self.correlation is not None:
            raise InputError("give only one of correlation, file.")
        idle = self.model_fields_set & ({"columns"} if self.file else set(FileSection.model_fields))
        if idle:
            raise InputError(
                f"{listing(sorted(idle))} has no effect here. To say how the book is read, move it to [book]."
            )
        self.sectors(None)
        return self


class ScenarioSection(TableSection):
    """`[scenario]`: a macro scenario, on which the losses are conditional.

    Attributes:
        file: The path of the future values of some macro series, in the units of `[macro]`.
    """


class WhatIfSection(TableSection):
    """`[what_if]`: proposed loans, each of which is priced by what it adds to the book's loss and capital.

    Attributes:
        file: The path of the loans, with the book's columns. They are read with the book's settings.
    """


class MacroSection(TableSection):
    """`[macro]`: the macro series, which move PDs as drivers or through factors.

    Attributes:
        file: The path of the macro series.
        factors: The number of macro factors. By default one, or none beside `drivers` or `rank_drivers`.
        series: The series to use, each as its "level", "difference" or "growth", such as
            `{ unemployment_rate = "difference", output = "growth" }`. By default all, as levels.
        drivers: The series that move PDs directly, each with its lags in the history's periods, such as
            `{ unemployment_rate = [0], output = [1, 2] }`. One that `series` lacks is used as a level.
        rank_drivers: Whether to rank the series and their lags as drivers, by likelihood and by replay.
        as_of: The last period whose data are used. Give it here or in `[defaults]`, but not in both.
    """

    factors: int = 1
    series: dict[str, str] = {}
    drivers: dict[str, Any] = {}
    rank_drivers: bool = False
    as_of: Any = None

    @model_validator(mode="before")
    @classmethod
    def _without_factors_beside_drivers(cls, given: Any) -> Any:
        has_drivers = isinstance(given, dict) and (given.get("drivers") or given.get("rank_drivers"))
        return {"factors": 0} | given if has_drivers else given


class LgdSection(ModelSection):
    """`[lgd]`: the share of its exposure that a defaulted loan loses.

    Give exactly one of `file`, `fit` and `value`.

    Attributes:
        file: The path of the realised LGDs.
        value: One LGD, as a fraction, for every loan without its own.
        model: The model to fit: "downturn", or "recovery" for an LGD that depends on the loan.
        link: How LGD moves with defaults: "independent", "downturn" or "cycle".
        correlation: For the link "cycle", that of the LGD regime with the systematic factor. By default it
            is estimated from dated LGDs.
        collateral: Takes the LGD of secured loans from the book's `collateral_value`. Name the macro series
            that its price follows, such as "house_prices", or give `true` to hold the price level.
        haircut: With `collateral`, the share of its value that a forced sale loses, for loans without their
            own.
        floor: With `collateral`, the least LGD of a secured loan.
    """

    # That of the usual model. `lgd_section` gives the type of section for any other.
    kind: ClassVar[ModelKind] = models_of("lgd")[0]
    value: float | None = None
    model: str = kind.name
    link: str = "independent"
    correlation: float | None = None
    collateral: str | bool = False
    haircut: float = 0.0
    floor: float = 0.0

    @property
    def secured(self) -> Collateral | None:
        """The keys on collateral, if it is used."""
        if self.collateral is False:
            return None
        return Collateral(None if self.collateral is True else self.collateral, self.haircut, self.floor)

    @model_validator(mode="after")
    def _check_collateral(self) -> Self:
        given = self.model_fields_set
        if not self.secured and "collateral" not in given and (idle := sorted(given & {"haircut", "floor"})):
            raise InputError(f"{listing(idle)} has no effect without 'collateral'. Give that, or remove it.")
        return self

    @model_validator(mode="after")
    def _check_link(self) -> Self:
        check_choice("model", self.model, list(LGD_SECTIONS))
        if self.value is not None:
            check_between("value", self.value, 0, 1, ends=True)
            if self.kind is not LgdSection.kind:
                raise InputError(f"model {self.model!r} has no effect beside 'value'. Remove one of the two.")
        check_link(self.link, self.correlation, has_distribution=self.value is None)
        return self


def _by_model(usual: Any) -> dict[str, Any]:
    """A type of section for each model that this one can fit."""
    return {usual.kind.name: usual} | {
        kind.name: type(usual.__name__, (usual,), {"kind": kind, "__module__": __name__})
        for kind in models_of(usual.kind.section)[1:]
    }


DEFAULTS_SECTIONS: dict[str, type[DefaultsSection]] = _by_model(DefaultsSection)
LGD_SECTIONS: dict[str, type[LgdSection]] = _by_model(LgdSection)
SECTIONS_BY_MODEL: dict[str, dict[str, Any]] = {"defaults": DEFAULTS_SECTIONS, "lgd": LGD_SECTIONS}


def defaults_section(written: dict[str, Any]) -> type[DefaultsSection]:
    """The type of section that has the options of the `model` written there."""
    return DEFAULTS_SECTIONS.get(str(written.get("model")), DefaultsSection)


def lgd_section(written: dict[str, Any]) -> type[LgdSection]:
    """The type of section that has the options of the `model` written there."""
    return LGD_SECTIONS.get(str(written.get("model")), LgdSection)


class WorkoutsSection(ModelSection):
    """`[workouts]`: how past defaults ended, which values the loans that are already in default.

    Give `file` or `fit`.

    Attributes:
        file: The path of the workouts, closed and open.
    """

    kind = models_of("workouts")[0]


class MigrationSection(ModelSection):
    """`[migration]`: how ratings move between the periods of the horizon.

    Give `file` or `fit`.

    Attributes:
        file: The path of a transition matrix, or of shares, rating histories or counts of moves.
        ratings: A map from its labels to the ratings of the default history. It serves for a saved fit too.
        correlation: That of the moves, from 0 to below 1, for a matrix that moves with the cycle. Or
            "estimate", to take it from dated histories or counts, which turns on `waves`.
    """

    kind = models_of("migration")[0]
    correlation: Any = None

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        check_moves_correlation("correlation", self.correlation)
        return self

    @property
    def options(self) -> Any:
        """The model's, with `waves` if the correlation is to be estimated."""
        implied = {"waves": True} if self.correlation == "estimate" else {}
        return self.options_of(**implied | (self.model_extra or {}))

    @classmethod
    def fitting_keys(cls) -> set[str]:
        """All but `ratings`, which also maps the classes of a saved fit."""
        return super().fitting_keys() - {"ratings"}


class ValuationSection(TableSection):
    """`[valuation]`: losses from rating changes too, by the book's `coupon` and `coupons_per_year`.

    It needs `[migration]`, `[defaults] correlation`, and a horizon of one year, half-year, quarter or month.

    Attributes:
        file: The path of the zero rates by rating: the columns `rating`, `years` and `rate`; or `years` and
            one for each rating; or `rating` and one for each term. `units = { rate = "percent" }` holds for
            all of them.
        curves: "forward" if the terms count from the horizon, or "spot" if they count from today.
    """

    curves: str = "forward"

    def valuation(self, path: Path | None) -> Valuation:
        """These keys, with the `file` at this path."""
        return Valuation({"file": self.source(path), "columns": self.columns, "drop": self.drop}, self.curves)

    @model_validator(mode="after")
    def _check_curves(self) -> Self:
        self.valuation(None)
        return self


class BookSection(TableSection):
    """`[book]`: the loans.

    Attributes:
        file: The path of the loan book.
        ratings: A map from the book's ratings to the history's. "" stands for an empty cell.
        default_ratings: The ratings that mean default. By default they are the agencies', such as D and SD.
        short: Conditions, as for `where`, that select the short positions and bought protection, such as
            `["type = CDS"]`. Each has the opposite loss. They need `[defaults] correlation`, and a horizon
            of at most a year.
    """

    options_of = BookOptions
    ratings: dict[str, str] = {}
    default_ratings: list[str] | None = None
    short: list[str] | str = []

    @property
    def shorts(self) -> tuple[str, ...]:
        """The conditions of `short`, checked."""
        return tuple(condition.text for condition in parse_conditions("short", self.short))

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        _ = self.options, self.shorts
        return self


class ScheduleSection(Section):
    """`[schedule]`: exposures that run off, by the book's `repayment`, `interest_rate` and `prepayment`.

    Those columns are used only if the section is there. It may be empty.
    """

    options_of = Schedule

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        _ = self.options
        return self


class ProvisionSection(Section):
    """`[provision]`: the rules of a provision under IFRS 9 or CECL.

    With it, `run` gives the provision too. `jaxcredit provision` can do without it; and without `[defaults]`
    if the book has PDs, and `[lgd]` if every loan has an LGD.
    """

    options_of = ProvisionRules

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        _ = self.options
        return self


class SimulationSection(Section):
    """`[simulation]`: what to simulate.

    Attributes:
        scenarios: How many to simulate: by default 100,000, or as many as `precision` needs. Aim for at
            least 100 beyond the highest level.
        seed: The seed of the simulation. The fits do not depend on it.
    """

    options_of = SimulationOptions

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        _ = self.options
        return self


class ReportSection(Section):
    """`[report]`: what the report is called, and what its amounts are in.

    Attributes:
        title: The report's title, of up to 200 characters.
        currency: What the book's amounts are in, such as "EUR", in up to 24 characters. It labels the
            amounts, and converts nothing.
    """

    title: str | None = None
    currency: str | None = None

    @model_validator(mode="after")
    def _check_texts(self) -> Self:
        for key, longest in (("title", 200), ("currency", 24)):
            text = getattr(self, key)
            if text is not None and not 0 < len(text.strip()) <= longest:
                raise InputError(f"{key} is {text!r}, but must be text of 1 to {longest} characters.")
        return self


MODEL_SECTIONS: dict[str, type[ModelSection]] = {
    "defaults": DefaultsSection,
    "lgd": LgdSection,
    "workouts": WorkoutsSection,
    "migration": MigrationSection,
}

SECTIONS: dict[str, type[Section]] = {
    **MODEL_SECTIONS,
    "sectors": SectorsSection,
    "macro": MacroSection,
    "scenario": ScenarioSection,
    "valuation": ValuationSection,
    "book": BookSection,
    "schedule": ScheduleSection,
    "what_if": WhatIfSection,
    "provision": ProvisionSection,
    "simulation": SimulationSection,
    "report": ReportSection,
}
