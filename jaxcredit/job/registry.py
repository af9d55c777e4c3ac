"""The one list of models. The job file, the commands and saved fits all go by it.

A model's name is also that of its command, of its file in `cli`, of its saved fit and of its JSON key. Its
code is imported only once it is needed, so that `--help` loads no JAX.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from jaxcredit.job.folder import Writer
    from jaxcredit.job.record import Record


class TableSource(NamedTuple):
    """A table, with the map from our column names to its own, and the columns to ignore."""

    source: Any
    columns: Any
    drop: Sequence[str]


def _no_outputs(_fit: Any, _tables: Sequence[TableSource]) -> dict[str, "Writer"]:
    return {}


class Driver(NamedTuple):
    """How a job or a command uses a model.

    Attributes:
        settings: The model's dataclass, whose fields are its job keys and its flags.
        fit: The type of its fit.
        prepare: From the settings and the tables to a problem. It makes every check, and fits nothing.
        estimate: From the problem, a seed and the run's record to the fit.
        check_saved: Raises ValueError if the arrays of a saved fit disagree in shape.
        outputs: From the fit and the tables to the further files that its command writes.
    """

    settings: type
    fit: type
    prepare: Callable[..., Any]
    estimate: Callable[[Any, int, "Record"], Any]
    check_saved: Callable[[Any], None]
    outputs: Callable[[Any, Sequence[TableSource]], dict[str, "Writer"]] = _no_outputs


@dataclass(frozen=True)
class ModelKind:
    """An entry of the list.

    Attributes:
        name: The model's name.
        section: The section of a job that fits it, if any. Of several there, the first is the default.
        files: The names of all that its driver's `outputs` may write.
        load: Imports the model, and gives its driver.
    """

    name: str
    section: str | None
    files: tuple[str, ...]
    load: Callable[[], Driver]

    @cached_property
    def driver(self) -> Driver:
        """The model's code."""
        return self.load()


MODELS: dict[str, ModelKind] = {}


def models_of(section: str) -> list[ModelKind]:
    """The models that a section of a job can fit."""
    return [kind for kind in MODELS.values() if kind.section == section]


def kind_of(fit: object) -> ModelKind | None:
    """The model that made this fit, or None if it is no fit."""
    return next((kind for kind in MODELS.values() if isinstance(fit, kind.driver.fit)), None)


def _register(name: str, section: str | None = None, files: tuple[str, ...] = ()) -> Callable:
    def add(load: Callable[[], Driver]) -> None:
        MODELS[name] = ModelKind(name, section, files, load)

    return add


@_register("frailty", section="defaults")
def _frailty() -> Driver:
    from jaxcredit.job.saved_shapes import check_frailty
    from jaxcredit.models.frailty.fit import FrailtyFit
    from jaxcredit.models.frailty.model import FrailtyModel, estimate_frailty, prepare_frailty
    from jaxcredit.models.frailty.posterior import estimate_posterior

    def prepare(model: FrailtyModel, tables: Sequence[TableSource]) -> Any:
        history, *macro = tables
        return prepare_frailty(model, *history, *(macro[0] if macro else ()))

    def estimate(problem: Any, seed: int, record: "Record") -> FrailtyFit:
        with record.step("Fitting the credit cycle"):
            fit = estimate_frailty(problem, seed)
        if not problem.model.posterior:
            return fit
        with record.step("Sampling the posterior", problem.model.steps) as advance:
            return estimate_posterior(fit, None, problem.model, seed, record.mesh, advance)

    return Driver(FrailtyModel, FrailtyFit, prepare, estimate, check_frailty)


@_register("hazard", section="defaults", files=("predictions.parquet",))
def _hazard() -> Driver:
    import warnings

    from jaxcredit.job.outputs import TableWriter
    from jaxcredit.job.saved_shapes import check_hazard
    from jaxcredit.models.hazard.fit import HazardFit, data_of
    from jaxcredit.models.hazard.model import HazardModel, estimate_hazard
    from jaxcredit.models.hazard.problem import check_new_loans, prepare_hazard

    def prepare(model: HazardModel, tables: Sequence[TableSource]) -> Any:
        """After the records come any macro series, unless the model wants none; and then any new loans."""
        records, *others = tables
        macro = others.pop(0) if others and (model.drivers or model.macro_factors != 0) else ()
        problem = prepare_hazard(model, *records, *macro)
        for loans in others:
            check_new_loans(problem, *loans)
        return problem

    def estimate(problem: Any, seed: int, record: "Record") -> HazardFit:
        with record.step("Fitting the loans' hazard"):
            return estimate_hazard(problem, seed, record.mesh)

    def predictions(fit: HazardFit, tables: Sequence[TableSource]) -> dict[str, "Writer"]:
        if len(tables) == 1 + bool(data_of(fit).macro or data_of(fit).drivers):
            return {}
        source, columns, drop = tables[-1]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # they are among the fit's
            table = fit.predict(source, columns=columns, drop=drop)
        return {"predictions.parquet": TableWriter(table, "Predictions")}

    return Driver(HazardModel, HazardFit, prepare, estimate, check_hazard, predictions)


@_register("downturn", section="lgd")
def _downturn() -> Driver:
    from jaxcredit.job.saved_shapes import check_downturn
    from jaxcredit.models.downturn.fit import DownturnFit
    from jaxcredit.models.downturn.model import DownturnModel, estimate_downturn, prepare_downturn

    def estimate(problem: Any, seed: int, record: "Record") -> DownturnFit:
        with record.step("Fitting the LGD distribution"):
            return estimate_downturn(problem, seed)

    return Driver(DownturnModel, DownturnFit, _of_one_table(prepare_downturn), estimate, check_downturn)


@_register("recovery", section="lgd", files=("predictions.parquet",))
def _recovery() -> Driver:
    import warnings

    from jaxcredit.job.outputs import TableWriter
    from jaxcredit.job.saved_shapes import check_recovery
    from jaxcredit.models.recovery.fit import RecoveryFit
    from jaxcredit.models.recovery.model import RecoveryModel, estimate_recovery, recovery_steps
    from jaxcredit.models.recovery.problem import prepare_recovery
    from jaxcredit.tables.recoveries import open_loans

    def prepare(model: RecoveryModel, tables: Sequence[TableSource]) -> Any:
        """Any new loans are checked before the fit, which is slow."""
        problem = prepare_recovery(model, *tables[0])
        for source, columns, drop in tables[1:]:
            design = problem.encoding.design(open_loans(source, problem.encoding.names, columns, drop))
            problem.warnings.extend(problem.encoding.extrapolations(design))
        return problem

    def estimate(problem: Any, seed: int, record: "Record") -> RecoveryFit:
        with record.step("Sampling the recovery model", recovery_steps(problem)) as advance:
            return estimate_recovery(problem, seed, record.mesh, advance)

    def predictions(fit: RecoveryFit, tables: Sequence[TableSource]) -> dict[str, "Writer"]:
        if len(tables) == 1:
            return {}
        source, columns, drop = tables[1]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # they are among the fit's
            table = fit.predict(source, columns=columns, drop=drop)
        return {"predictions.parquet": TableWriter(table, "Predictions")}

    return Driver(RecoveryModel, RecoveryFit, prepare, estimate, check_recovery, predictions)


@_register("cure", section="workouts")
def _cure() -> Driver:
    from jaxcredit.job.saved_shapes import check_cure
    from jaxcredit.models.cure.fit import CureFit
    from jaxcredit.models.cure.model import CureModel, estimate_cure, prepare_cure

    def estimate(problem: Any, seed: int, record: "Record") -> CureFit:
        with record.step("Fitting the workouts"):
            return estimate_cure(problem, seed)

    return Driver(CureModel, CureFit, _of_one_table(prepare_cure), estimate, check_cure)


@_register("migration", section="migration")
def _migration() -> Driver:
    from jaxcredit.job.saved_shapes import check_migration
    from jaxcredit.models.migration.fit import MigrationFit
    from jaxcredit.models.migration.model import MigrationModel, estimate_migration, sampler_steps
    from jaxcredit.models.migration.problem import prepare_migration

    def estimate(problem: Any, seed: int, record: "Record") -> MigrationFit:
        with record.step("Fitting the migration", sampler_steps(problem)) as advance:
            return estimate_migration(problem, seed, record.mesh, advance)

    return Driver(MigrationModel, MigrationFit, _of_one_table(prepare_migration), estimate, check_migration)


@_register("nowcast", files=("forecast.csv",))
def _nowcast() -> Driver:
    from jaxcredit.job.outputs import TableWriter
    from jaxcredit.job.saved_shapes import check_nowcast
    from jaxcredit.models.nowcast.fit import NowcastFit
    from jaxcredit.models.nowcast.model import NowcastModel, estimate_nowcast
    from jaxcredit.models.nowcast.problem import prepare_nowcast

    def prepare(model: NowcastModel, tables: Sequence[TableSource], **named: Any) -> Any:
        columns = {ours: theirs for table in tables for ours, theirs in (table.columns or {}).items()}
        drop = list(dict.fromkeys(column for table in tables for column in table.drop))
        return prepare_nowcast(model, [table.source for table in tables], columns, drop, **named)

    def estimate(problem: Any, seed: int, record: "Record") -> NowcastFit:
        return estimate_nowcast(problem, seed, record.mesh, record.step)

    def forecast(fit: NowcastFit, _tables: Sequence[TableSource]) -> dict[str, "Writer"]:
        return {"forecast.csv": TableWriter(fit.scenario, "Scenario")}

    return Driver(NowcastModel, NowcastFit, prepare, estimate, check_nowcast, forecast)


def _of_one_table(prepare: Callable[..., Any]) -> Callable[[Any, Sequence[TableSource]], Any]:
    return lambda model, tables: prepare(model, *tables[0])
