"""Which rows of a tape are its book: the latest snapshot's live loans. And the date of that snapshot."""

import datetime
import re
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.job.init.draft import Section
from jaxcredit.job.init.sample import Field, Sample, condition, is_numeric
from jaxcredit.tables.ratings import means_default
from jaxcredit.tables.reading.dates import parse_day
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.spans import column_spans
from jaxcredit.tables.reading.text import plain_name

WRITTEN_OFF = re.compile("(written|write|charged?|chg)off|wo")
DEFAULTED = re.compile("(in)?default(ed)?|npl|npe|nonperforming|nonaccrual|ausgefallen")

_CLOSED = re.compile(
    f"{WRITTEN_OFF.pattern}|closed(?!end).*|(fully)?(re|pre)?paid(off|infull|out|up)?|pif|matured|cancell?ed|settled|"
    "terminated|sold|redeemed|expired|inactive|declined|rejected|liquidated|getilgt|geschlossen|beendet"
)
_PROTECTION = re.compile("cds|creditdefaultswap|short|hedge")
_YES, _NO = {"1", "y", "yes", "true", "j", "ja"}, {"0", "n", "no", "false", "nein"}
_MOST_STATUSES = 40
_DATE = re.compile(
    r"(?<!\d)(?:\d{4}[-_./]?\d\d[-_./]?\d\d|\d\d?[-./]\d\d?[-./]\d{4}|\d\d?\.? [^\W\d]{3,9}\.? \d{4}"
    r"|[^\W\d]{3,9} \d\d?, \d{4}|\d{4}[-_ ]?[Qq][1-4]|[Qq][1-4][-_ ]?\d{4}|\d{4}[-_]\d\d)(?!\d)"
)
_AS_OF = re.compile(r"(?i)as (of|at)|reporting|cut.?off|position|snapshot|stichtag|\bper\b|\bau\b")
_PRINTED = re.compile(r"(?i)(generated|exported|printed|created|run|extracted)\b[^,;]*")


def choose_rows(book: Sample, section: Section, keeps_hedges: bool = False) -> Sample:
    """Write the conditions of `where`, and give the book as they leave it. Hedges that stay are `short`."""
    for rule in (_earlier_snapshots, _closed, _flagged, _protection, _unmarked_defaults, _negative):
        if rule is _protection and keeps_hedges:
            _name_shorts(book, section)
            continue
        if not (found := rule(book)):
            continue
        text, rows, what = found
        if rows.all():
            section.remark(f"Every row of {book.path.name} is used, though all are {what}.")
        elif rows.any():
            book = book.given(where=[text])
            count = "1 row is" if rows.sum() == 1 else f"{rows.sum():,} rows are"
            section.guess("where", list(book.source.where), f"{count} left out as {what}: {text}.")
    return book


def reporting_date(book: Sample) -> tuple[datetime.date, str] | None:
    """The date of the book and where it stands, if a column, a title or the file's name gives just one."""
    for field in book.candidates("reporting_date", lambda field: len(field.distinct) == 1):
        if (days := days_of(field)) is not None:
            return _as_date(np.nanmax(days)), f"the column {field.heading!r}"
    titles = [_PRINTED.sub("", title) for title in book.table.grid.titles]
    places = (
        ("the title", " ".join(filter(_AS_OF.search, titles))),
        ("the title", " ".join(titles)),
        ("the file's name", book.path.name),
    )
    for place, text in places:
        parsed = (parse_day(written.replace("_", "-")) for written in _DATE.findall(text))
        if len(named := {day for day in parsed if not np.isnat(day)}) == 1:
            return _as_date(named.pop()), place
    return None


def _as_date(day: np.datetime64) -> datetime.date:
    return datetime.date.fromisoformat(str(day))


def days_of(field: Field) -> NDArray[np.datetime64] | None:
    """Each row's date, or its period's last day. None if they are no dates."""
    with suppress(UnreadError, InputError):
        days = column_spans(field.table, field.place).last
        return None if np.isnat(days).all() else days
    return None


def labels_like(field: Field, meaning: re.Pattern) -> list[str]:
    """The labels of a column of few, such as statuses, that have a meaning."""
    labels = field.labels if len(field.labels) <= _MOST_STATUSES else []
    return [label for label in labels if meaning.fullmatch(plain_name(label))]


_Rule = (
    tuple[str, NDArray[np.bool_], str] | None
)  # a condition, the rows that it leaves out, and what they are


def _earlier_snapshots(book: Sample) -> _Rule:
    ids = book.find("id") or book.find("obligor")
    if ids is None or ids.is_unique:
        return None
    for field in book.candidates("reporting_date", lambda field: len(field.distinct) > 1):
        if (days := days_of(field)) is None:
            continue
        earlier, latest = days != np.nanmax(days), np.nanmax(days)
        # In a book of loans that are dated otherwise, the last date has few.
        if np.mean(~earlier) > 0.5 / len(field.distinct) and len(ids.distinct) < 2 * np.sum(~earlier):
            return condition(field, "=", str(latest)), earlier, "earlier snapshots"
    return None


def _with_labels(book: Sample, meaning: str, pattern: re.Pattern, what: str) -> _Rule:
    for field in book.candidates(meaning):
        if labels := labels_like(field, pattern):
            once = {label.casefold(): label for label in reversed(labels)}
            return condition(field, "!=", *sorted(once.values())), field.rows_with(labels), what
    return None


def _closed(book: Sample) -> _Rule:
    return _with_labels(book, "status", _CLOSED, "closed loans")


def _protection(book: Sample) -> _Rule:
    return _with_labels(book, "instrument", _PROTECTION, "hedges, not loans")


def _name_shorts(book: Sample, section: Section) -> None:
    for field in book.candidates("instrument"):
        if labels := labels_like(field, _PROTECTION):
            text = condition(field, "=", *sorted({label.casefold(): label for label in labels}.values()))
            section.guess("short", [text], f"These rows are short positions or bought protection: {text}.")
            return


def _flagged(book: Sample) -> _Rule:
    return _with_flag(book, "closed_flag", _YES, "closed loans") or _with_flag(
        book, "live_flag", _NO, "closed loans"
    )


def _with_flag(book: Sample, meaning: str, values: set[str], what: str) -> _Rule:
    for field in book.candidates(meaning, lambda field: {*map(str.lower, field.labels)} <= _YES | _NO):
        if labels := [label for label in field.labels if label.lower() in values]:
            return condition(field, "!=", *labels), field.rows_with(labels), what
    return None


def _unmarked_defaults(book: Sample) -> _Rule:
    """A loan whose rating, PD or months in default show its default stays, and is reported apart."""
    what = "in default, which neither their rating nor their PD shows"
    found = _with_labels(book, "status", DEFAULTED, what) or _with_flag(book, "default_flag", _YES, what)
    if found is None:
        return None
    marked = np.zeros(len(book.table), bool)
    if rating := book.find("rating"):
        marked |= rating.rows_with([label for label in rating.labels if means_default(label)])
    if pd := book.find("pd", is_numeric):
        marked |= (pd.numbers == np.fmax.reduce(pd.numbers)) & np.isin(pd.numbers, (1, 100, 10_000))
    if months := book.find("months_in_default", lambda field: field.unit("months")):
        marked |= months.numbers > 0
    return None if marked[found[1]].all() else found


def _negative(book: Sample) -> _Rule:
    field = book.find("exposure", is_numeric)
    if field is None or not (field.numbers < 0).any():
        return None
    what = "negative or empty balances" if np.isnan(field.numbers).any() else "negative balances"
    return condition(field, ">=", "0"), ~(field.numbers >= 0), what
