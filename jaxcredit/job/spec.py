"""The job file: how its sections fit together, its variants, and a message for every fault in it."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import Field, ValidationError, field_validator, model_validator

from jaxcredit.errors import InputError, check_seed
from jaxcredit.job.sections import (
    MODEL_SECTIONS,
    SOURCES,
    BookSection,
    DefaultsSection,
    FileSection,
    LgdSection,
    MacroSection,
    MigrationSection,
    ProvisionSection,
    ReportSection,
    ScenarioSection,
    ScheduleSection,
    Section,
    SectorsSection,
    SimulationSection,
    ValuationSection,
    WhatIfSection,
    WorkoutsSection,
    defaults_section,
    lgd_section,
)
from jaxcredit.job.text import read_toml
from jaxcredit.models.frailty.model import FrailtyModel
from jaxcredit.models.hazard.model import HazardModel
from jaxcredit.portfolio.options import Dependence, check_without_history
from jaxcredit.tables.book_terms import TermOptions
from jaxcredit.tables.reading.source import Source, with_options

Kind = TypeVar("Kind", bound=Section)


class Job(Section):
    """One run: the job as written, or one of its variants."""

    defaults: DefaultsSection
    sectors: SectorsSection | None = None
    macro: MacroSection | None = None
    scenario: ScenarioSection | None = None
    migration: MigrationSection | None = None
    valuation: ValuationSection | None = None
    lgd: LgdSection
    workouts: WorkoutsSection | None = None
    book: BookSection
    schedule: ScheduleSection | None = None
    what_if: WhatIfSection | None = None
    provision: ProvisionSection | None = None
    simulation: SimulationSection = SimulationSection()
    report: ReportSection = ReportSection()
    variants: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @field_validator("defaults", mode="wrap")
    @classmethod
    def _choose_default_model(cls, given: Any, usual: Any) -> Any:
        return defaults_section(given).model_validate(given) if isinstance(given, dict) else usual(given)

    @field_validator("lgd", mode="wrap")
    @classmethod
    def _choose_lgd_model(cls, given: Any, usual: Any) -> Any:
        return lgd_section(given).model_validate(given) if isinstance(given, dict) else usual(given)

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
        if not self.defaults.has_history:
            others = {f"[{name}]": getattr(self, name) for name in ("macro", "scenario")}
            check_without_history(others, self.simulation.options, self.dependence, self.lgd.value is None)
        if self.scenario:
            self.simulation.options.check_scenario()
        with within("[macro]"):
            _ = self.default_model
        return self

    @property
    def dependence(self) -> Dependence:
        """The keys that join the models."""
        defaults, lgd = self.defaults, self.lgd
        of_moves = self.migration.correlation if self.migration else None
        return Dependence(
            defaults.correlation, lgd.link, lgd.correlation, defaults.degrees_of_freedom, of_moves
        )

    @property
    def asked(self) -> TermOptions:
        """The keys that ask for further columns of the book."""
        return TermOptions(
            self.schedule.options if self.schedule else None, self.lgd.secured, short=self.book.shorts
        )

    @property
    def default_model(self) -> FrailtyModel | HazardModel:
        """The options of `[defaults]` and `[macro]` together, for whichever model the job names."""
        model, macro = self.defaults.options, self.macro
        if not isinstance(model, HazardModel):
            return self.frailty_model
        if macro is None:
            return model
        if macro.rank_drivers:
            raise InputError("rank_drivers is for the frailty model, and not the hazard model. Remove it.")
        if not (macro.factors or macro.drivers):
            raise InputError("with no factor and no driver, it has no effect on the hazard model. Remove it.")
        as_of = model.as_of if macro.as_of is None else macro.as_of
        return dataclasses.replace(
            model, macro_factors=macro.factors, series=macro.series, drivers=macro.drivers, as_of=as_of
        )

    @property
    def frailty_model(self) -> FrailtyModel:
        """The options of `[defaults]` and `[macro]` together."""
        model = self.defaults.options
        if model.replay is not None and model.replay_horizon is None:
            model = dataclasses.replace(model, replay_horizon=self.simulation.options.horizon or "1 year")
        if self.macro is None:
            return model
        as_of = model.as_of if self.macro.as_of is None else self.macro.as_of
        return dataclasses.replace(
            model,
            macro_factors=self.macro.factors,
            series=self.macro.series,
            drivers=self.macro.drivers,
            rank_drivers=self.macro.rank_drivers,
            as_of=as_of,
        )

    def settings(self) -> dict[str, Any]:
        """Every key of every section, defaults included."""
        return {name: part.settings() for name, part in self if isinstance(part, Section)}


class ProvisionJob(Job):
    """The same keys, as a provision takes them. It can do without `[defaults]`, `[lgd]` and `[provision]`."""

    defaults: DefaultsSection = DefaultsSection(correlation=0.0)
    lgd: LgdSection = LgdSection(value=1.0)
    provision: ProvisionSection = ProvisionSection()

    @property
    def asked(self) -> TermOptions:
        """It always reads the schedule's columns. Without `[lgd]`, each loan must have its own LGD."""
        schedule = (self.schedule or ScheduleSection()).options
        return TermOptions(
            schedule, self.lgd.secured, self.provision.options, "lgd" not in self.model_fields_set
        )

    @model_validator(mode="after")
    def _refuse_shorts(self) -> Self:
        if self.book.short:
            raise InputError(
                "A provision is made for loans, but [book] short names hedges among them. Leave those rows "
                "out with where, in a job without short."
            )
        return self

    def without_stand_ins(self) -> Self:
        """For the record of its settings."""
        return self.model_copy(update=dict.fromkeys({"defaults", "lgd"} - self.model_fields_set))


def as_provision(written: dict[str, Any], place: str) -> ProvisionJob:
    """A job's keys, less the proposals, which have no part in a provision."""
    return validate(ProvisionJob, {key: part for key, part in written.items() if key != "what_if"}, place)


def read_written(
    path: Path, seed: int | None = None, book: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The keys of a job file, unchecked. `seed` replaces its simulation's, and `book` adds keys."""
    written = with_book_keys(read_toml(path), book)
    if seed is None:
        return written
    check_seed(seed)
    return (
        _merge(written, {"simulation": {"seed": seed}})
        if isinstance(written.get("simulation", {}), dict)
        else written
    )


def read_job(
    path: Path, seed: int | None = None, book: Mapping[str, Any] | None = None
) -> tuple[Job, dict[str, Job]]:
    """The job of a file as it is written, and its variants."""
    return jobs_of(read_written(path, seed, book), str(path), book)


def jobs_of(
    written: dict[str, Any], place: str, book: Mapping[str, Any] | None = None
) -> tuple[Job, dict[str, Job]]:
    """The job as `read_written` gave it, and its variants."""
    job = validate(Job, written, place)
    variants = variants_of(written, place, book)
    return job, {name: validate(Job, keys, f"{place}, variant {name!r}") for name, keys in variants.items()}


def variants_of(
    written: dict[str, Any], place: str, book: Mapping[str, Any] | None
) -> dict[str, dict[str, Any]]:
    """The keys of each variant of a sound job, to whose book the command has added some."""
    found = {}
    for name, changes in written.get("variants", {}).items():
        changed, own = varied(written, name, f"{place}, variant {name!r}"), changes.get("book")
        # A variant's lists replace the job's, but not what the command adds to them.
        replaced = {"where", "join"} & set(own) if isinstance(own, dict) else set()
        added = {key: value for key, value in (book or {}).items() if key in replaced}
        found[name] = with_book_keys(changed, added)
    return found


def with_book_keys(written: dict[str, Any], keys: Mapping[str, Any] | None) -> dict[str, Any]:
    """The job with further keys in its [book]. Conditions, joins and units add to its own."""
    if not keys or not isinstance(own := written.get("book", {}), dict):
        return written
    adding = [name for name in ("where", "join", "units") if name in keys]
    source = Source(None, **{name: own[name] for name in adding if name in own})
    source = with_options(source, {name: keys[name] for name in adding})
    return written | {"book": own | dict(keys) | {name: getattr(source, name) for name in adding}}


def report_options(written: ReportSection, **given: str | None) -> ReportSection:
    """A job's `[report]`, with the arguments that are not None in place of its keys."""
    keys = written.model_dump(exclude_unset=True)
    keys |= {key: text for key, text in given.items() if text is not None}
    return validate(ReportSection, keys, "The arguments", "report")


def varied(written: dict[str, Any], name: str, place: str) -> dict[str, Any]:
    """The job as its variant `name` has it."""
    changes = written["variants"][name]
    if "variants" in changes:
        raise InputError(f"{place}: a variant cannot have variants of its own.")
    if "report" in changes:
        raise InputError(f"{place}: a job has one report, so a variant cannot change it. Use [report].")
    return _vary({key: part for key, part in written.items() if key != "variants"}, changes)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the job an input error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def validate(kind: type[Kind], written: Any, place: str, *within: str) -> Kind:
    """`within` names the section, if that is all that is given."""
    try:
        return kind.model_validate(written)
    except ValidationError as error:
        raise InputError("\n".join(_explain(fault, place, within) for fault in error.errors())) from None


def _explain(fault: Any, place: str, within: tuple[str, ...]) -> str:
    section, *keys = [*within, *map(str, fault["loc"])] or [""]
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
        known = set(lgd_section(lgd).known_keys()) - {"model"}
        if lgd_section(lgd) is not lgd_section(written.get("lgd", {})) and lgd_section(lgd) is LgdSection:
            known -= set() if lgd.get("regimes") == "period" else {"period_length"}
        kept["lgd"] = {key: value for key, value in written.get("lgd", {}).items() if key in known}
    defaults, before = changes.get("defaults"), written.get("defaults", {})
    if isinstance(defaults, dict) and ("model" in defaults or "fit" in defaults):
        known = set(defaults_section(defaults).known_keys()) - {"model"}
        kept["defaults"] = {key: value for key, value in before.items() if key in known}
    for name, section in MODEL_SECTIONS.items():
        change = changes.get(name)
        if isinstance(change, dict) and (source := change.keys() & SOURCES):
            stale = set(SOURCES) | (set() if "file" in source else section.fitting_keys())
            stale |= {"link", "correlation"} if "value" in source else set()
            kept[name] = {key: value for key, value in kept.get(name, {}).items() if key not in stale}
    if isinstance(sectors := changes.get("sectors"), dict) and isinstance(kept.get("sectors"), dict):
        rivals = ({"by", "weights"}, {"correlation", "file"})
        stale = {key for pair in rivals if pair & sectors.keys() for key in pair}
        stale |= set(FileSection.model_fields) if "correlation" in sectors else set()
        kept["sectors"] = {key: value for key, value in kept["sectors"].items() if key not in stale}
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
