"""The job file: its sections, its variants, and a message for every fault in it."""

import dataclasses
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator, model_validator

from jaxcredit.errors import InputError, check_between, check_seed, did_you_mean, listing
from jaxcredit.inference.chains import ChainSettings
from jaxcredit.models.cure.model import CureModel
from jaxcredit.models.downturn.model import DownturnModel
from jaxcredit.models.frailty.model import FrailtyModel
from jaxcredit.models.loss.settings import Simulation, check_link
from jaxcredit.models.migration.model import MigrationModel
from jaxcredit.models.recovery.model import RecoveryModel

_SOURCES = ("file", "fit", "value")


class Section(BaseModel):
    """Keys beyond a section's own are the options of its model, which checks them itself."""

    model_config = ConfigDict(extra="allow", strict=True, frozen=True)
    options_of: ClassVar[Any] = None

    @classmethod
    def known_keys(cls) -> list[str]:
        options = dataclasses.fields(cls.options_of) if cls.options_of else ()
        return [*cls.model_fields, *(field.name for field in options)]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.known_keys():
                hint = did_you_mean(key, cls.known_keys())
                raise InputError(
                    f"unknown key {key!r}.{hint} The keys here are: {listing(cls.known_keys(), 30)}."
                )
        return given

    @property
    def options(self) -> Any:
        return self.options_of(**(self.model_extra or {}))

    def settings(self) -> dict[str, Any]:
        """Every key, defaults included."""
        return self.model_dump() | (dataclasses.asdict(self.options) if self.options_of else {})


class ModelSection(Section):
    """A table to fit, or a saved fit."""

    file: str | None = None
    fit: str | None = None
    columns: dict[str, str] = {}
    drop: list[str] = []
    seed: int = 0

    @classmethod
    def fitting_keys(cls) -> set[str]:
        """The keys that mean something only beside `file`."""
        return set(cls.known_keys()) - {*_SOURCES, "link", "correlation", "model"}

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        sources = [key for key in _SOURCES if key in self.known_keys()]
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
    options_of = FrailtyModel

    @classmethod
    def known_keys(cls) -> list[str]:
        return [key for key in super().known_keys() if key not in ("macro_factors", "series")]

    @classmethod
    def fitting_keys(cls) -> set[str]:
        return super().fitting_keys() - {"seed", "posterior", *vars(ChainSettings())}


class TableSection(Section):
    file: str
    columns: dict[str, str] = {}
    drop: list[str] = []


class MacroSection(TableSection):
    factors: int = 1
    series: dict[str, str] = {}
    as_of: Any = None


class LgdSection(ModelSection):
    options_of: ClassVar[Any] = DownturnModel
    value: float | None = None
    model: Literal["downturn", "recovery"] = "downturn"
    link: str = "independent"
    correlation: float | None = None

    @model_validator(mode="after")
    def _check_link(self) -> Self:
        if self.value is not None:
            check_between("value", self.value, 0, 1, ends=True)
        check_link(self.link, self.correlation, has_law=self.value is None)
        return self


class RecoverySection(LgdSection):
    options_of = RecoveryModel

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if self.value is not None:
            raise InputError("model 'recovery' has no effect beside 'value'. Remove one of the two.")
        return self


def _lgd_section(written: dict[str, Any]) -> type[LgdSection]:
    return RecoverySection if written.get("model") == "recovery" else LgdSection


class WorkoutsSection(ModelSection):
    options_of = CureModel


class MigrationSection(ModelSection):
    options_of = MigrationModel

    @classmethod
    def fitting_keys(cls) -> set[str]:
        return super().fitting_keys() - {"ratings"}


class BookSection(TableSection):
    ratings: dict[str, str] = {}
    default_ratings: list[str] | None = None


class SimulationSection(Section):
    options_of = Simulation
    importance_sampling: Literal[False] = False

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        _ = self.options
        return self


_MODEL_SECTIONS: dict[str, type[ModelSection]] = {
    "defaults": DefaultsSection,
    "lgd": LgdSection,
    "workouts": WorkoutsSection,
    "migration": MigrationSection,
}


class Job(Section):
    """One run: the job as written, or one of its variants."""

    defaults: DefaultsSection
    macro: MacroSection | None = None
    scenario: TableSection | None = None
    migration: MigrationSection | None = None
    lgd: LgdSection
    workouts: WorkoutsSection | None = None
    book: BookSection
    simulation: SimulationSection = SimulationSection()
    variants: dict[str, dict[str, Any]] = {}

    @field_validator("lgd", mode="wrap")
    @classmethod
    def _choose_lgd_model(cls, given: Any, usual: Any) -> Any:
        return _lgd_section(given).model_validate(given) if isinstance(given, dict) else usual(given)

    @model_validator(mode="before")
    @classmethod
    def _refuse_idle_macro(cls, given: Any) -> Any:
        if "macro" in given and isinstance(given.get("defaults"), dict) and "fit" in given["defaults"]:
            raise InputError(
                "[macro] has no effect beside a saved fit, which holds its own series. Remove it."
            )
        return given

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.macro and self.macro.as_of is not None and self.defaults.options.as_of is not None:
            raise InputError("as_of is in both [defaults] and [macro]. Keep one.")
        if self.scenario:
            self.simulation.options.check_scenario()
        with within("[macro]"):
            _ = self.frailty_model
        return self

    @property
    def frailty_model(self) -> FrailtyModel:
        model = self.defaults.options
        if self.macro is None:
            return model
        as_of = model.as_of if self.macro.as_of is None else self.macro.as_of
        return dataclasses.replace(
            model, macro_factors=self.macro.factors, series=self.macro.series, as_of=as_of
        )

    def settings(self) -> dict[str, Any]:
        return {name: part.settings() for name, part in self if isinstance(part, Section)}


def read_job(path: Path, seed: int | None = None) -> tuple[Job, dict[str, Job]]:
    """The job as written, and its variants. `seed` replaces that of its [simulation]."""
    written = _read_toml(path)
    if seed is not None:
        check_seed(seed)
        _validate(written, str(path))
        written = _merge(written, {"simulation": {"seed": seed}})
    job = _validate(written, str(path))
    written.pop("variants", None)
    variants = {}
    for name, changes in job.variants.items():
        if "variants" in changes:
            raise InputError(f"{path}, variant {name!r}: a variant cannot have variants of its own.")
        variants[name] = _validate(_vary(written, changes), f"{path}, variant {name!r}")
    return job, variants


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the job an input error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Name a job file; `jaxcredit demo` writes an example."
        ) from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text. A job is a TOML file, saved as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and a path forward slashes."
        ) from None


def _validate(written: dict[str, Any], place: str) -> Job:
    try:
        return Job.model_validate(written)
    except ValidationError as error:
        raise InputError("\n".join(_explain(fault, place) for fault in error.errors())) from None


def _explain(fault: Any, place: str) -> str:
    section, *keys = [*map(str, fault["loc"])] or [""]
    where, key = f"{place}, [{section}]" if section else place, ".".join(keys)
    if fault["type"] == "value_error":
        return f"{where}: {fault['ctx']['error']}"
    if fault["type"] == "missing":
        return f"{where}: {f'the key {key!r}' if key else 'the section'} is missing. Add it."
    if fault["type"] in ("model_type", "dict_type"):
        return f"{where}: {key or section} is {fault['input']!r}, but must be a table of keys and values."
    return f"{where}: {key} is {fault['input']!r}. {fault['msg'].replace('Input', 'It')}."


def _vary(written: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A variant that names another kind of source replaces the job's, and what went with it."""
    kept, lgd = dict(written), changes.get("lgd")
    if isinstance(lgd, dict) and ("model" in lgd or lgd.keys() & {"fit", "value"}):
        # The options of another model go too.
        known = set(_lgd_section(lgd).known_keys()) - {"model"}
        kept["lgd"] = {key: value for key, value in written["lgd"].items() if key in known}
    for name, section in _MODEL_SECTIONS.items():
        change = changes.get(name)
        if isinstance(change, dict) and (source := change.keys() & _SOURCES):
            stale = set(_SOURCES) | (set() if "file" in source else section.fitting_keys())
            stale |= {"link", "correlation"} if "value" in source else set()
            kept[name] = {key: value for key, value in kept.get(name, {}).items() if key not in stale}
    if isinstance(changes.get("defaults"), dict) and "fit" in changes["defaults"]:
        kept.pop("macro", None)
    return _merge(kept, changes)


def _merge(written: dict[str, Any], changes: dict[str, Any], within_section: bool = False) -> dict[str, Any]:
    """Tables merge key by key. Within a section, an empty one clears."""
    merged = dict(written)
    for key, change in changes.items():
        nested = isinstance(change, dict) and isinstance(written.get(key), dict)
        cleared = within_section and not change
        merged[key] = _merge(written[key], change, True) if nested and not cleared else change
    return merged
