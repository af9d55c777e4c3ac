"""A run's inputs, settings and mappings, gathered for its report. No path of the machine is among them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxcredit.job.record import Record
from jaxcredit.job.sections import ModelSection, Section
from jaxcredit.job.spec import Job
from jaxcredit.report.provenance import Provenance, RatingMatch
from jaxcredit.tables.book import Book
from jaxcredit.tables.book_ratings import is_pool
from jaxcredit.tables.ratings import rating_rank
from jaxcredit.tables.reading.source import READING_OPTIONS, Source


def job_provenance(record: Record, job: Job, ratings: Sequence[RatingMatch]) -> Provenance:
    """That of a job as it is written, with the book's `ratings` from `rating_matches`."""
    sections = {name: part for name, part in job if isinstance(part, Section)}
    return replace(
        _files(record),
        settings={name: _keys_in_use(section) for name, section in sections.items()},
        given={(name, key) for name, section in sections.items() for key in section.model_fields_set},
        variants=job.variants,
        ratings=ratings,
    )


def command_provenance(record: Record, settings: Mapping[str, Any], files: Sequence[Source]) -> Provenance:
    """That of a command which takes these `settings`, and reads these `files`."""
    sections = {record.command: settings}
    for number, file in enumerate(files, 1):
        options = {name: getattr(file, name) for name in READING_OPTIONS}
        sections[f"file {number}"] = {"file": str(file.table)} | options
    return replace(_files(record), settings=sections)


def rating_matches(book: Book, mapped: Mapping[str, str]) -> list[RatingMatch]:
    """The loans and exposure of each rating that was taken as another, if any was mapped or folded."""
    if book.written_ratings is None:
        return []
    codes, labels = book.written_ratings
    matched = book.categories["rating"]
    # Each label has two groups: its performing loans, and then those in default.
    groups = 2 * codes + book.in_default
    loans = np.bincount(groups)
    exposures = np.bincount(groups, book.exposure)
    places = np.zeros(len(loans), int)
    places[groups] = matched.codes
    sources, known = {name.strip().upper() for name in mapped}, {name.upper() for name in matched.names}
    matches = []
    for group in np.flatnonzero(loans):
        label = labels[group // 2]
        rating = None if group % 2 else matched.names[places[group]]
        is_itself = label.upper() in known if rating is None else label.upper() == rating.upper()
        is_pooled = rating is not None and is_pool(matched.names) and label.upper() not in sources
        if not (is_itself or is_pooled):
            matches.append(
                RatingMatch(label, rating, label.upper() in sources, int(loans[group]), exposures[group])
            )
    return sorted(matches, key=lambda match: (match.rating is None, rating_rank(match.label)))


def _keys_in_use(section: Section) -> dict[str, Any]:
    """A section that fits nothing has no use for its model's options."""
    keys = set(section.known_keys())
    if isinstance(section, ModelSection) and section.file is None:
        keys -= section.fitting_keys() | ({"model"} - section.model_fields_set)
        if section.fit is None:
            keys &= section.model_fields_set | {"link"}
    settings = section.settings()
    in_order = sorted(settings, key=lambda key: key not in section.model_fields_set)
    return {key: settings[key] for key in in_order if key in keys}


def _files(record: Record) -> Provenance:
    audit, reading = record.audit, []
    for table, notes in audit.notes.items():
        columns = audit.columns.get(table, {})
        used = [ours if ours == yours else f"{ours} (from “{yours}”)" for ours, yours in columns.items()]
        sentences = [*notes, f"Columns used: {', '.join(used)}."] if used else notes
        reading.append((Path(table).name, " ".join(sentences)))
    return Provenance(
        inputs=[(file.name, digest) for file, digest in record.inputs.items()],
        guesses=[f"{Path(table).name}: {text}" for table, texts in audit.doubts.items() for text in texts],
        reading=reading,
    )
