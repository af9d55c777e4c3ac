"""Every input of a job, read and checked before anything is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxcredit.errors import InputError
from jaxcredit.job.saved import load
from jaxcredit.job.spec import Job, ModelSection
from jaxcredit.models.downturn.fit import DownturnFit
from jaxcredit.models.downturn.model import DownturnProblem, prepare_downturn
from jaxcredit.models.frailty.fit import FrailtyFit, history_of
from jaxcredit.models.frailty.model import FrailtyProblem, prepare_frailty
from jaxcredit.tables.book import Book, read_book

Read = TypeVar("Read")


class Inputs(NamedTuple):
    job: Job
    defaults: FrailtyProblem | FrailtyFit
    lgd: DownturnProblem | DownturnFit | float
    book: Book


@dataclass
class InputReader:
    """Reads each input once: variants that leave a section alone get the very same object."""

    folder: Path
    files: dict[str, Path] = field(default_factory=dict)
    _known: dict[str, Any] = field(default_factory=dict)

    def read(self, job: Job) -> Inputs:
        defaults = self._model_input(job.defaults, prepare_frailty, FrailtyFit)
        given = job.lgd.value
        lgd = self._model_input(job.lgd, prepare_downturn, DownturnFit) if given is None else given
        history = history_of(defaults) if isinstance(defaults, FrailtyFit) else defaults.history
        path, options = self._path(job.book.file), job.book.model_dump(exclude={"file"})
        book = self._once(
            (path, options, history.categories), lambda: read_book(path, history.categories, **options)
        )
        return Inputs(job, defaults, lgd, book)

    def _model_input(self, section: ModelSection, prepare: Callable[..., Any], kind: type) -> Any:
        if section.file is not None:
            arguments = (section.options, self._path(section.file), section.columns, section.drop)
            return self._once(arguments, lambda: prepare(*arguments))
        path = self._path(str(section.fit))
        fit = self._once(path, lambda: load(path))
        if not isinstance(fit, kind):
            raise InputError(
                f"{path} holds a {type(fit).__name__}, but this section needs a {kind.__name__}."
            )
        return fit

    def _path(self, written: str) -> Path:
        return self.files.setdefault(written, self.folder / Path(written).expanduser())

    def _once(self, key: object, read: Callable[[], Read]) -> Read:
        if repr(key) not in self._known:
            self._known[repr(key)] = read()
        return self._known[repr(key)]
