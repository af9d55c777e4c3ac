"""`init`: a job file for a book and the files beside it, with every guess listed."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxcredit.errors import InputError, inert
from jaxcredit.job.folder import writing_to
from jaxcredit.job.init import histories, loans, markets, pds, rows
from jaxcredit.job.init.draft import FILL_IN, Draft, Section
from jaxcredit.job.init.roles import ROLES, link_to, role_of
from jaxcredit.job.init.sample import Field, Sample
from jaxcredit.tables.book import read_book
from jaxcredit.tables.book_sectors import Sectors
from jaxcredit.tables.book_terms import TermOptions
from jaxcredit.tables.history import History
from jaxcredit.tables.reading.audit import Audit, auditing
from jaxcredit.tables.reading.reader import Columns, split_options
from jaxcredit.tables.reading.source import Source, as_source
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.terms import BookOptions

FileLike = str | os.PathLike | Source

_USUAL_LGD = 0.45


@dataclass(frozen=True, repr=False)
class InitResult:
    """What `init` wrote.

    Attributes:
        path: The job file.
        guesses: What was chosen for you, in sentences. The file has each as a comment.
        missing: What you must still give or mend before the job runs. The file marks each with FILL IN.
    """

    path: Path
    guesses: tuple[str, ...]
    missing: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns:
            The object that `--json` prints.
        """
        return {"path": str(self.path), "guesses": list(self.guesses), "missing": list(self.missing)}

    def __repr__(self) -> str:
        lines = [f"Wrote {self.path}."]
        for title, sentences in (
            ("Guesses:", self.guesses),
            (f"Still to do, marked {FILL_IN}:", self.missing),
        ):
            lines += ["", title, *(f"  - {sentence}" for sentence in sentences)] if sentences else []
        return inert(
            "\n".join([*lines, "", f"{'Then' if self.missing else 'Next'}: jaxcredit check {self.path}"])
        )


def init(
    book: FileLike,
    *others: FileLike,
    out: str | os.PathLike = "job.toml",
    columns: Columns = None,
    drop: Sequence[str] = (),
) -> InitResult:
    """Write a commented job file for a book, from what its headings and values suggest.

    Args:
        book: The path of the loan tape, or a `Source` of it with any options that it needs.
        *others: Those of further files, in any order: tables to join, a master scale, a default history,
            realised LGDs, workouts, a transition matrix, curves of rates by rating, a matrix of the sectors'
            correlations, macro series and scenarios.
        out: The job file to write, or a folder for job.toml. It is never overwritten.
        columns: From our names to your headings, in place of any guess.
        drop: Columns to ignore.

    Returns:
        The file's path, the guesses, and what is left for you to fill in.

    Raises:
        InputError: If the job file exists, or a file cannot be read at all.
    """
    path = Path(out)
    if path.is_dir() or not (path.suffix or os.path.lexists(path)):
        path /= "job.toml"
    exists = InputError(f"{path} exists, and init never overwrites a file. Name another with --out.")
    if os.path.lexists(path):
        raise exists
    sources = [as_source(file) for file in (book, *others)]
    if any(source.path is None for source in sources):
        raise InputError(
            "A job names its files, so init takes paths. Save the table as CSV or Parquet first."
        )
    draft = Draft(path.parent)
    with auditing(Audit(keeps=True)):
        own = split_options(sources, columns, drop)
        samples = [Sample(source, each[0] or {}, each[1]) for source, each in zip(sources, own, strict=True)]
        _write_draft(draft, samples[0], samples[1:])
    text = draft.text(path.name)
    with writing_to(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with path.open("x", encoding="utf-8", newline="\n") as file:
                file.write(text)
        except FileExistsError:
            raise exists from None
    return InitResult(path, tuple(draft.guesses), tuple(draft.missing))


def _write_draft(draft: Draft, book: Sample, others: Sequence[Sample]) -> None:
    section = draft.section("book")
    book.describe(section)
    book, files = _sorted_out(book, others, section)
    role = next(filter(files.get, ("matrix", "moves")), None)
    is_valued = bool(files["curves"] and role)
    if files["curves"] and not role:
        section.remark(f"{files['curves'][0].path.name} is not used, since it needs a transition matrix too.")
    book = rows.choose_rows(book, section, keeps_hedges=is_valued)
    found = loans.map_columns(book, section)
    if "exposure" in found:
        loans.name_currency(book, found["exposure"], draft.section("report"))
    _count_unmatched(book, section)

    history = _use_defaults(draft, files, is_valued)
    if not (files["history"] or markets.use_own_correlations(draft, book)):
        reason = "With no default history, the asset correlation is Basel's."
        draft.section("defaults").guess("correlation", "basel", reason)
    sectors = markets.use_sectors(draft, book, found, next(iter(files["sectors"]), None))
    if is_valued and role:
        markets.use_curves(draft, book, files["curves"][0], files[role][0], role)
    known = list(history.categories["rating"]) if history else []
    if files["scale"]:
        known += pds.use_scale(files["scale"][0], section)
    elif is_valued and not files["history"]:
        known += [label for each in files["matrix"][:1] for label in pds.matrix_ratings(each)]
    elif files["matrix"] and not files["history"]:
        known += pds.use_default_column(files["matrix"][0], section)
    is_readable = bool(history) or not (files["history"] or (is_valued and not known))
    if is_readable:
        pds.settle_ratings(book, found, list(dict.fromkeys(known)), section)
    _use_lgd(draft, book, found, files)
    draft.section("simulation").set(
        "importance_sampling", True, "Bad years are drawn more often and weighted back, for a sharper tail."
    )
    has_pds = not is_valued or files["scale"] or history  # The matrix's are not known until it is fitted.
    if is_readable and has_pds and not any(text.startswith("[book]") for text in draft.missing):
        histories.attempt(section, lambda: _read_as_drafted(book, section, history, sectors))


def _sorted_out(book: Sample, others: Sequence[Sample], section: Section) -> tuple[Sample, dict[str, list]]:
    """The book with its joins, and the other files by their roles. One table may join through another."""
    files: dict[str, list[Sample]] = {role: [] for role in ROLES}
    waiting, tried = list(others), 0
    while tried < len(waiting):
        if (role := role_of(waiting[tried], book)) is None:
            tried += 1
            continue
        other, tried = waiting.pop(tried), 0
        if role == "join":
            book = _joined(book, other, section)
        elif files[role] and role not in ("series", "rates"):
            section.remark(f"{other.path.name} is not used: {files[role][0].path.name} is {ROLES[role]} too.")
        else:
            files[role].append(other)
    for other in waiting:
        section.remark(
            f"{other.path.name} is not used: no key joins it to the book, and it is no known history."
        )
    return book, files


def _joined(book: Sample, other: Sample, section: Section) -> Sample:
    link = link_to(other, book)
    assert link is not None
    own = {plain_name(each.heading) for each in book.fields}
    twins = [
        each.heading for each in other.fields if each is not link.theirs and plain_name(each.heading) in own
    ]
    entry = other.entry() | {"on": {link.own.heading: link.theirs.heading}}
    reason = (
        f"{other.path.name} is joined to the book, where its {link.theirs.heading!r} is {link.own.heading!r}."
    )
    if twins:
        entry["drop"] = [*other.drop, *twins]
        reason += f" Both have {', '.join(map(repr, twins))}, and the book's own is used."
    joined = book.given(join=[entry])
    section.guess("join", list(joined.source.join), reason)
    return joined if histories.attempt(section, lambda: joined.table) else book


def _count_unmatched(book: Sample, section: Section) -> None:
    for joined in book.table.joins:
        if count := np.sum(joined.lacks(book.table.grid.rows)):
            section.remark(
                f"The book has no match in {Path(joined.table.name).name} for {count:,} of its rows. They "
                "are left out if nothing else gives them a PD."
            )


def _use_defaults(draft: Draft, files: dict[str, list[Sample]], is_valued: bool) -> History | None:
    if files["history"]:
        history = histories.use_history(draft, files["history"][0])
    elif files["rates"]:
        files["history"].append(files["rates"].pop(0))
        history = histories.use_rates(draft, files["history"][0])
    else:
        section = draft.section("defaults")
        for sample in (*([] if is_valued else files["moves"]), *files["series"]):
            section.remark(f"{sample.path.name} is not used, since it needs a default history beside it.")
        return None
    if series := files["series"] + files["rates"]:
        histories.use_series(draft, series, history)
    if role := next(filter(files.get, ("matrix", "moves")), None):
        section = histories.start(draft, "migration", files[role][0], role)
        if history and not is_valued:
            pds.settle_classes(files[role][0], history.categories["rating"], section)
    return history


def _use_lgd(draft: Draft, book: Sample, found: dict[str, Field], files: dict[str, list[Sample]]) -> None:
    section = draft.section("lgd")
    if files["workouts"]:
        histories.use_workouts(draft, files["workouts"][0])
    if files["lgds"]:
        histories.use_lgds(draft, files["lgds"][0])
    elif "lgd" in found and not found["lgd"].rows_with([""]).any():
        section.set("value", _USUAL_LGD, "Only for a loan without its own LGD. At present, all have one.")
    else:
        whose = "A loan without its own has an LGD" if "lgd" in found else "Every loan has an LGD"
        reason = f"{whose} of {_USUAL_LGD:.0%}, as in Basel's foundation approach."
        if recovery := book.find("recovery"):
            reason += f" To use {recovery.heading!r}, add a column lgd of 1 − recovery."
        section.guess("value", _USUAL_LGD, reason)


def _read_as_drafted(
    book: Sample, section: Section, history: History | None, sectors: Sectors | None
) -> None:
    source, columns, drop = book.as_drafted(section)
    options = BookOptions(
        ccf=section.get("ccf"),
        group_by=section.get("group_by", ()),
        reporting_date=section.get("reporting_date"),
        pds=section.get("pds"),
    )
    categories = history.categories if history else None
    ratings, asked = section.get("ratings"), TermOptions(sectors=sectors)
    read_book(source, categories, columns=columns, drop=drop, ratings=ratings, options=options, asked=asked)
