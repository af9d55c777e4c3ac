"""A job's every input read and checked, with all faults at once and nothing fitted."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from jaxcredit.errors import InputError, inert, listing
from jaxcredit.job.inputs import InputReader
from jaxcredit.job.provisions import Written, plan_provision
from jaxcredit.job.sections import SECTIONS, SECTIONS_BY_MODEL, SOURCES, Section, TableSection
from jaxcredit.job.spec import Job, ProvisionJob, validate, varied, with_book_keys, within
from jaxcredit.job.text import read_toml
from jaxcredit.models.frailty.model import history_for
from jaxcredit.models.results import JSON_FORMAT, plain
from jaxcredit.portfolio.inputs import (
    Models,
    check_asked,
    check_lgd_link,
    migration_scales,
    read_future,
    read_loans,
    shared_covariates,
)
from jaxcredit.portfolio.loan_hazards import check_hazard_options
from jaxcredit.portfolio.moving_inputs import check_moving
from jaxcredit.portfolio.provisions.outlook import of_a_provision
from jaxcredit.portfolio.sectors import sector_factors
from jaxcredit.portfolio.workouts import check_workouts
from jaxcredit.tables.book import Book
from jaxcredit.tables.history import History
from jaxcredit.tables.provision_rules import ProvisionRules
from jaxcredit.tables.reading.audit import Audit, CellError, auditing
from jaxcredit.tables.reading.periods import read_periods, with_period_column
from jaxcredit.tables.reading.reader import open_table
from jaxcredit.tables.reconciliation import Reconciliation
from jaxcredit.tables.series import series_names, without_text
from jaxcredit.warning import CodedWarning, ranked

Read = TypeVar("Read")

_MOST_FAULTS = 50  # in one input
# These stand in for the sections of a job that are missing or unsound.
_STAND_INS = {"defaults": {"correlation": 0.1}, "lgd": {"value": 0.5}, "simulation": {}}


@dataclass(frozen=True, repr=False)
class CheckResult:
    """What `check` found in a job and its files.

    Attributes:
        files: For each file, sentences on how it was `read`, a map from our `columns` to its headings, and
            the headings that are `unused`.
        warnings: What is doubtful in the inputs, but would not stop a run.
        faults: What must be mended, each with its place and its remedy.
        reconciliation: The rows and exposure of the book's file: read, left out, unmatched and used. None
            if the book has a fault.
    """

    files: dict[str, dict[str, Any]]
    warnings: tuple[CodedWarning, ...]
    faults: tuple[str, ...]
    reconciliation: Reconciliation | None = None

    @property
    def ok(self) -> bool:
        """Whether there is no fault, so that the job can run."""
        return not self.faults

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns:
            The object that `--json` prints.
        """
        codes = [warning.code for warning in self.warnings]
        own = vars(self) | {"reconciliation": self.reconciliation and self.reconciliation.figures()}
        return plain({"format": JSON_FORMAT, "ok": self.ok, **own, "warning_codes": codes})

    def __repr__(self) -> str:
        lines = []
        for name, about in self.files.items():
            used = [
                ours if ours == yours else f"{ours} (from {yours!r})"
                for ours, yours in about["columns"].items()
            ]
            sentences = list(about["read"])
            if used:
                sentences.append(f"Columns used: {', '.join(used)}.")
            if about["unused"]:
                sentences.append(f"Not used: {listing(map(repr, about['unused']), 20)}.")
            lines += [name, *(f"  {sentence}" for sentence in sentences), ""]
        if self.reconciliation:
            lines += [repr(self.reconciliation), ""]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        lines += [f"Fault {number}: {fault}" for number, fault in enumerate(self.faults, 1)]
        if self.warnings or self.faults:
            lines.append("")
        count = "1 fault" if len(self.faults) == 1 else f"{len(self.faults)} faults"
        lines.append("No fault: the job can run." if self.ok else f"{count} to mend.")
        return inert("\n".join(lines))


def check(
    job: str | os.PathLike, *, book: Mapping[str, Any] | None = None, provision: bool = False
) -> CheckResult:
    """Read and check a job and its files, without fitting anything.

    Args:
        job: The path of the job file.
        book: Further keys for its [book], as `run` takes them.
        provision: Whether to check it for `provision` alone, as a job with [provision] and no [defaults] is
            anyway. Otherwise it is checked for `run`, and for its provision too if it has that section.

    Returns:
        How each file was read, and every fault and warning. Faults are listed, not raised.
    """
    path = Path(job)
    with auditing(Audit(keeps=True)) as audit:
        checker = _Checker(InputReader(path.parent), audit)
        if (written := checker.attempt(lambda: with_book_keys(read_toml(path), book))) is not None:
            is_for_provision = provision or ("provision" in written and "defaults" not in written)
            if not is_for_provision:
                checker.check_all(written, str(path))
            if is_for_provision or "provision" in written:
                checker.check_provision(Written(written, str(path), book))
    files = {
        name: {"read": notes, "columns": audit.columns.get(name, {}), "unused": _unused(audit, name)}
        for name, notes in audit.notes.items()
        if name != str(path) or name in audit.doubts
    }
    return CheckResult(
        files, ranked(checker.warnings), tuple(checker.faults.values()), checker.reconciliation
    )


@dataclass
class _Checker:
    reader: InputReader
    audit: Audit
    warnings: list[CodedWarning] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)  # by their cause, so that none is told twice
    reconciliation: Reconciliation | None = None
    _lead: str = ""
    _type: type[Job] = Job

    def check_provision(self, written: Written) -> None:
        """The same steps, with the book read as a provision reads it; and then its scenarios together."""
        self._type, self._lead, earlier = ProvisionJob, "", len(self.warnings)
        self.check_all({key: part for key, part in written.keys.items() if key != "what_if"}, written.place)
        self.warnings[earlier:] = of_a_provision(self.warnings[earlier:])
        if self.faults:
            self._weights(written)
        else:
            self._lead = ""
            self.attempt(lambda: plan_provision(written, self.reader))

    def _weights(self, written: Written) -> None:
        """As far as other faults allow."""
        rules, variants, self._lead = written.keys.get("provision"), written.keys.get("variants", {}), ""
        if isinstance(rules, dict) and isinstance(variants, dict):
            try:
                with within(f"{written.place}, [provision]"):
                    ProvisionRules(weights=rules.get("weights", {})).scenario_weights(variants)
            except InputError as error:
                self._add(str(error))

    def check_all(self, written: dict[str, Any], place: str) -> None:
        job, sound = self._job(written, place)
        self._inputs(job, sound.keys())
        variants = written.get("variants", {})
        if not (isinstance(variants, dict) and all(isinstance(each, dict) for each in variants.values())):
            self._add(f"{place}: each variant must be a table of its own, such as [variants.adverse].")
            return
        for name in variants:
            self._lead = f"Variant {name!r}: "
            try:
                changed = varied(_STAND_INS | sound | {"variants": variants}, name, place)
            except InputError as error:
                self._add(str(error))
                continue
            lacking = _STAND_INS.keys() - sound.keys() - variants[name].keys()
            job, own = self._job(
                {key: part for key, part in changed.items() if key not in lacking}, place, True
            )
            self._inputs(job, own.keys())

    def attempt(self, read: Callable[[], Read]) -> Read | None:
        """After a fault in some rows or a column, the table is read again without them."""
        for _ in range(_MOST_FAULTS):
            try:
                found = read()
            except InputError as error:
                if not self._goes_on(error):
                    return None
            else:
                parts = (found, getattr(found, "lgds", None))
                if not self.audit.faults:
                    self.warnings += [text for part in parts for text in getattr(part, "warnings", ())]
                return found
        return None

    def _goes_on(self, error: InputError) -> bool:
        message = str(error)
        earlier = [fault for name, each in self.audit.faults.items() if name in message for fault in each]
        if isinstance(error, CellError):
            if any(str(fault) == message or fault.column == (error.column or "") for fault in earlier):
                return False
            self._add(message, "".join(f"\n  Also {other}" for other in error.others))
            self.audit.faults.setdefault(error.table, []).append(error)
            return True
        if not earlier:
            self._add(message)
        elif " is empty" not in message and not any(fault.column for fault in earlier):
            self._add(message, " This may only follow from leaving out the rows above.")
        return False

    def _add(self, cause: str, more: str = "") -> None:
        self.faults.setdefault(cause, self._lead + cause + more)

    def _job(
        self, written: dict[str, Any], place: str, is_variant: bool = False
    ) -> tuple[Job, dict[str, Any]]:
        """The job without its faulty keys, and the keys of the sections that stand."""
        for key in written.keys() - {*SECTIONS, "variants"}:
            self.attempt(lambda key=key: validate(Job, {key: {}}, place))  # type: ignore[misc]
        required = [name for name, key in self._type.model_fields.items() if key.is_required()]
        for name in required:
            if name not in written and not is_variant:
                self._add(f"{place}, [{name}]: the section is missing. Add it.")
        kept = {name: self._sound_keys(name, written[name], place) for name in SECTIONS if name in written}
        sound = {name: keys for name, keys in kept.items() if keys is not None}
        if sound.keys() >= set(required) and (
            job := self.attempt(lambda: validate(self._type, sound, place))
        ):
            return job, sound
        parts = {name: _kind(name, keys).model_validate(keys) for name, keys in (_STAND_INS | sound).items()}
        return self._type.model_construct(None, **parts), sound

    def _sound_keys(self, name: str, written: Any, place: str) -> dict[str, Any] | None:
        """A section's checks stop at the first fault, so its keys are tried one by one."""

        def fault(keys: Any) -> str | None:
            try:
                validate(_kind(name, keys), keys, place, name)
            except InputError as error:
                return str(error)
            return None

        if (whole := fault(written)) is None:
            return written
        if not isinstance(written, dict):
            self._add(whole)
            return None
        first = {*SOURCES, "model"} & written.keys() or {"correlation"}
        if name == "sectors":
            first |= {"by", "weights"}
        kept = {
            key: value
            for key, value in written.items()
            if key in first & {*_kind(name, written).known_keys()}
        }
        if lacking := fault(kept):
            self._add(whole)
            self._add(lacking)
            return None
        for key in [*written, *written]:  # Twice, since a key may need a later one.
            kept |= {} if fault(kept | {key: written[key]}) else {key: written[key]}
        for key in (key for key in written if key not in kept):
            self._add(fault(kept | {key: written[key]}) or whole)
        return kept

    def _inputs(self, job: Job, present: Collection[str]) -> None:
        """The steps of `read_inputs`, each as far as the faults of the others allow."""
        reader, attempt, options = self.reader, self.attempt, job.simulation.options
        models = Models(**{name: attempt(partial(reader.model, job, name)) for name in Models._fields})
        history = models.history
        if models.defaults is None:
            history = self._without_defaults(job)
        future = attempt(lambda: read_future(reader.scenario(job), models, options, job.asked))
        shared = attempt(lambda: shared_covariates(models, future and reader.scenario(job), options)) or ()
        if models.lgd is not None:
            attempt(lambda: check_lgd_link(models, job.dependence, options, history))
        if models.workouts is not None and (history is not None or not job.defaults.has_history):
            attempt(lambda: check_workouts(models.workouts.loss_inputs(), history))
        attempt(lambda: check_hazard_options(models.defaults, parameters=options.parameters))
        # Which columns the book needs depends on the loan records.
        if "book" not in present or (job.defaults.model == "hazard" and models.defaults is None):
            return
        book = reader.book(job)
        if "defaults" in present:
            timeline = history.timeline if history else models.timeline
            is_timed = history is not None or not job.defaults.has_history
            span = options if is_timed else replace(options, horizon=None)
            attempt(
                lambda: check_asked(book.asked, job.dependence, span, timeline, job.migration is not None)
            )
        scales = attempt(lambda: migration_scales(models, history, book, reader.migration_ratings(job)))

        def read() -> Book:
            source, categories = book, history.categories if history else None
            if history is None and (job.defaults.has_history or self._lacks_defaults(job, present)):
                source, categories = book._replace(ratings={}), self._own_ratings(job)
            return read_loans(source, categories, models, job.dependence, reader.once, shared)

        loans = attempt(read)
        proposals = None
        if models.defaults is not None or not job.defaults.has_history:
            proposals = attempt(lambda: reader.proposals(job, models, shared))
        if loans:
            attempt(lambda: sector_factors(loans, proposals))
        if loans and models.migration is not None and not book.asked.valuation:
            attempt(lambda: check_moving(job.dependence, models.migration, scales or (), loans.classes))
        # After a fault, the book is read without some rows.
        if (
            loans
            and not self._lead
            and not any(name.startswith(str(book.table.table)) for name in self.audit.faults)
        ):
            self.reconciliation = loans.reconciliation

    def _lacks_defaults(self, job: Job, present: Collection[str]) -> bool:
        """Whether the section is at fault. A provision can do without it, so there it may just be absent."""
        return "defaults" not in present and (self._type is Job or "defaults" in job.model_fields_set)

    def _without_defaults(self, job: Job) -> History | None:
        """If the credit cycle cannot be prepared: its history alone, and its series as far as they go."""
        history = None
        if job.defaults.file and job.defaults.model == "frailty":
            table, model = self.reader.table(job.defaults), replace(job.defaults.options, as_of=None)
            history = self.attempt(lambda: history_for(model, *table)[0])
        for section in filter(None, (job.macro, job.scenario)):
            self._series(section)
        return history

    def _series(self, section: TableSection) -> None:
        """As far as they can be checked without the history."""

        def read() -> None:
            table = open_table(
                self.reader.table(section).source, "table", None, section.columns, section.drop
            )
            read_periods(table := with_period_column(table, ()))
            for name in getattr(section, "series", None) or series_names(without_text(table)):
                table.numbers(name, blank=True)

        self.attempt(read)

    def _own_ratings(self, job: Job) -> dict[str, tuple[str, ...]] | None:
        """They stand in for those of a history that cannot be read."""
        source, columns, drop = self.reader.table(job.book)
        table = open_table(source, "loan book", None, columns, drop, only_known=True)
        names = tuple(filter(None, table.labels("rating").names)) if table.has("rating") else ()
        return {"rating": names} if names else None


def _unused(audit: Audit, name: str) -> list[str]:
    used = set(audit.columns.get(name, {}).values())
    return [] if name in audit.faults else [each for each in audit.headings.get(name, ()) if each not in used]


def _kind(name: str, written: Any) -> type[Section]:
    model = str(written.get("model")) if isinstance(written, dict) else ""
    return SECTIONS_BY_MODEL.get(name, {}).get(model, SECTIONS[name])
