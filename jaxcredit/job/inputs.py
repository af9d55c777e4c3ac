"""Every input of a job, read and checked before anything is fitted."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from jaxcredit.errors import InputError
from jaxcredit.inference.chains import ChainSettings
from jaxcredit.job.registry import TableSource
from jaxcredit.job.saved import load
from jaxcredit.job.sections import ModelSection, TableSection
from jaxcredit.job.shared_columns import sharing_columns
from jaxcredit.job.spec import Job, within
from jaxcredit.portfolio.inputs import (
    BookSource,
    LossInputs,
    Models,
    ScenarioSource,
    read_inputs,
    read_proposals,
)
from jaxcredit.tables.book import Book
from jaxcredit.tables.book_terms import TermOptions
from jaxcredit.tables.covariate_encoding import SharedValue

Read = TypeVar("Read")


@dataclass
class InputReader:
    """Reads each input once: variants that leave a section alone get the very same object.

    Attributes:
        folder: That of the job file, to which its paths are relative.
        files: Each path that the job has named so far, as written and as resolved.
    """

    folder: Path
    files: dict[str, Path] = field(default_factory=dict)
    _known: dict[str, Any] = field(default_factory=dict)

    def read(self, job: Job) -> LossInputs:
        """All of a job's inputs, with its models as problems or as saved fits."""
        models = Models(**{name: self.model(job, name) for name in Models._fields})
        inputs = read_inputs(
            models,
            job.dependence,
            job.simulation.options,
            self.book(job),
            self.scenario(job),
            self.migration_ratings(job),
            self._book_once,
        )
        return inputs.with_proposals(self.proposals(job, models, inputs.shared))

    def proposals(self, job: Job, models: Models, shared: Sequence[SharedValue]) -> Book | None:
        """The loans of its `[what_if]`, read and checked."""
        if job.what_if is None:
            return None
        with within("[what_if]"):
            source = self.book(job).for_proposals(*self.table(job.what_if))
            return read_proposals(source, models, job.dependence, shared, self.once)

    def model(self, job: Job, name: str) -> Any:
        """A section's table, checked and ready to fit; or its saved fit, its one value, or None."""
        section: ModelSection | None = getattr(job, name)
        if section is None:
            return None
        if section.fit is not None:
            return self._saved(section.fit, section.fit_types())
        if section.file is None:
            return getattr(section, "value", None)
        driver, settings, tables = section.kind.driver, section.options, [self.table(section)]
        if section is job.defaults:
            # The posterior is sampled afterwards, so a variant that changes its settings reuses the fit.
            settings = job.default_model
            if isinstance(settings, ChainSettings):
                settings = replace(settings, posterior=False, **vars(ChainSettings()))
            if job.macro:
                tables.append(self.table(job.macro))
        if section is job.migration and isinstance(settings.prior_matrix, str):
            settings = replace(settings, prior_matrix=self._path(settings.prior_matrix))
        return self.once((settings, tables), lambda: driver.prepare(settings, tables))

    def table(self, section: ModelSection | TableSection) -> TableSource:
        """A section's file, and how to read it."""
        source = section.source(self._path(str(section.file)))
        source = replace(source, join=[self._with_path(entry) for entry in source.join])
        return TableSource(source, section.columns, section.drop)

    def book(self, job: Job) -> BookSource:
        """The job's book, not yet read."""
        table, options = self.table(job.book), job.book.options
        for key in ("pds", "cumulative_pds"):
            given = getattr(options, key)
            scale = {"file": given} if isinstance(given, str) else given
            if isinstance(scale, Mapping) and "file" in scale:
                options = replace(options, **{key: self._with_path(scale)})
        return BookSource(*table, job.book.ratings, job.book.default_ratings, options, self.asked(job))

    def asked(self, job: Job) -> TermOptions:
        """What it asks of its book, with the keys that may name further files."""
        asked = job.asked
        if asked.provision:  # It is a mean, of losses from defaults.
            return asked
        if job.valuation:
            asked = asked._replace(valuation=job.valuation.valuation(self._path(job.valuation.file)))
        if job.sectors:
            path = self._path(job.sectors.file) if job.sectors.file else None
            asked = asked._replace(sectors=job.sectors.sectors(path))
        return asked

    def scenario(self, job: Job) -> ScenarioSource | None:
        """Its macro scenario, not yet read."""
        return ScenarioSource(*self.table(job.scenario)) if job.scenario else None

    def migration_ratings(self, job: Job) -> Mapping[str, str] | None:
        """The map for a saved migration's classes. A table's are mapped as it is read."""
        return job.migration.options.ratings if job.migration and job.migration.fit else None

    def once(self, key: object, read: Callable[[], Read]) -> Read:
        """What `read` gives, or what it gave for the same key."""
        if repr(key) not in self._known:
            self._known[repr(key)] = read()
        return self._known[repr(key)]

    def _book_once(self, key: object, read: Callable[[], Book]) -> Book:
        """A variant or a provision may read the book again, and most of its columns are then the same."""
        first = next((each for each in self._known.values() if isinstance(each, Book)), None)
        return self.once(key, lambda: sharing_columns(read(), first) if first else read())

    def _saved(self, written: str, types: tuple[type, ...]) -> Any:
        path = self._path(written)
        fit = self.once(path, lambda: load(path))
        if not isinstance(fit, types):
            raise InputError(
                f"{path} holds a {type(fit).__name__}, but this section needs a {types[0].__name__}."
            )
        return fit

    def _with_path(self, entry: Mapping[str, Any]) -> dict[str, Any]:
        return {**entry, "file": str(self._path(str(entry["file"])))}

    def _path(self, written: str) -> Path:
        path = self.folder / os.path.expanduser(written)  # noqa: PTH111
        if "\\" in written and not os.path.lexists(path):
            path = self.folder / written.replace("\\", "/")
        return self.files.setdefault(written, path)
