"""What each of the other files is for."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from jaxcredit.errors import InputError
from jaxcredit.job.init.headings import rank, words_of
from jaxcredit.job.init.sample import Field, Sample, is_numeric
from jaxcredit.tables.default_rates import names_default_rates
from jaxcredit.tables.ratings import is_agency_grade
from jaxcredit.tables.reading.joins import loose_keys
from jaxcredit.tables.reading.periods import read_periods, with_period_column
from jaxcredit.tables.reading.text import plain_name

ROLES = {
    "history": "the default history",
    "rates": "the default history, as rates",
    "workouts": "the history of workouts",
    "lgds": "the history of realised LGDs",
    "scale": "the master scale of PDs",
    "matrix": "a transition matrix",
    "sectors": "the matrix of the sectors' correlations",
    "curves": "the curves of rates by rating",
    "moves": "a history of ratings",
    "series": "macro series",
    "join": "a table to join",
}

_KEYS_TRIED = 5000
_OF_LOSSES = {"lgds", "loss", "losses", "recoveries", "defaults", "defaulted", "realised", "realized"}


class Link(NamedTuple):
    """A column of the book whose values are those of another table's."""

    own: Field
    theirs: Field


def role_of(other: Sample, book: Sample) -> str | None:
    """A key of ROLES, or None if it cannot be told."""
    has = other.table.has
    is_dated = last_month(other) is not None
    if other.find("defaults", is_numeric) and other.find("at_risk", is_numeric) and is_dated:
        return "history"
    if has("outcome") and (has("months") or has("default_date")):
        return "workouts"
    if has("from_rating") and has("to_rating"):
        return "moves"
    if labels := from_ratings(other):
        return "sectors" if _has_unit_diagonal(other, labels) else "matrix"
    if not is_dated and _holds_curves(other):
        return "curves"
    if is_dated and _holds_rates(other):
        return "rates"
    rating, pd = other.find("rating"), other.find("pd", is_numeric)
    if rating and pd and rating.is_unique and not (other.find("obligor") or other.find("id")):
        return "scale"
    has_amounts = other.find("loss", is_numeric) and other.find("exposure", is_numeric)
    has_losses = has_amounts or other.find("lgd", is_numeric)
    is_past = (
        has_amounts or other.find("default_date") or not _OF_LOSSES.isdisjoint(words_of(other.path.stem))
    )
    link = link_to(other, book)
    if has_amounts or (has_losses and (is_past or link is None) and not pd):
        return "lgds"
    if rating and has("id") and has("date") and not other.find("id", lambda field: field.is_unique):
        return "moves"
    if link:
        return "join"
    return "series" if is_dated and any(each.is_numeric for each in series_of(other)) else None


def link_to(other: Sample, book: Sample) -> Link | None:
    """The columns on which most of the book's values have a match, with a key that does not repeat first."""
    best, most = None, (False, 0.0, 0)
    for theirs in filter(_may_be_key, other.fields):
        keys = loose_keys(theirs.distinct)
        for own in filter(_may_be_key, book.fields):
            kinship = _kinship(own, theirs)
            # Numbers and flags match by chance.
            if not kinship and (own.is_numeric or len(theirs.distinct) < 3):
                continue
            tried = loose_keys(own.text.slice(0, _KEYS_TRIED).unique())
            share = np.mean(pc.is_in(tried, keys).filter(pc.not_equal(tried, "")).to_pylist() or [0])
            merit = (theirs.is_unique, round(float(share), 1), kinship)
            fits = share >= 0.5 and merit > most and len(theirs.distinct) > len(other.table) / 2
            if fits and not _mixes_up_obligors(Link(own, theirs), book, other):
                best, most = Link(own, theirs), merit
    return best


def from_ratings(other: Sample) -> Field | None:
    """A matrix's column of ratings, which are also most of its headings."""
    headings = {plain_name(each.heading) for each in other.fields}
    for field in (Field(other.table, place) for place in other.table.free_places[:2]):
        shared = headings & set(map(plain_name, field.labels))
        if len(shared) >= max(2, len(headings) / 2):
            return field
    return None


def last_month(other: Sample) -> int | None:
    """The month in which the table's last period ends, counted from year 0. None if it has no periods."""
    with suppress(InputError):
        periods = read_periods(with_period_column(other.table, ("at_risk", "defaults")))[1]
        is_named = periods[0].kind != "integer" or other.find("default_date") is not None
        return max(period.start + period.months for period in periods) if is_named else None
    return None


def series_of(other: Sample) -> list[Field]:
    """The columns of numbers beside its periods."""
    dated = with_period_column(other.table, ())
    taken = {dated.find("period"), *dated.dropped}
    return [each for each in other.fields if each.place not in taken and each.is_numeric]


def _has_unit_diagonal(other: Sample, labels: Field) -> bool:
    """Whether it holds correlations. A transition matrix with that diagonal would have nothing else."""
    columns = {plain_name(each.heading): each.numbers for each in other.fields}
    rows = [plain_name(label) for label in labels.text.to_pylist()]
    diagonal = {columns[name][at] for at, name in enumerate(rows) if name in columns}
    return diagonal in ({1}, {100})


def _holds_curves(other: Sample) -> bool:
    """Whether it has rates by term: in a column for each of some ratings, or beside a column of them."""
    grades = [each for each in other.fields if is_agency_grade(each.heading) and each.is_numeric]
    is_long = other.table.has("rating") and other.table.has("rate")
    is_of_pds = names_default_rates(other.path.stem) or "pd" in words_of(other.path.stem)
    return bool(other.find("curve_term")) and (len(grades) > 1 or is_long) and not is_of_pds


def _holds_rates(other: Sample) -> bool:
    """Whether all its numbers are rates of default. Macro series may have one such among them."""
    fields = [each for each in series_of(other) if each.place != other.table.find("rating")]
    fields = [each for each in fields if rank(each.heading, "at_risk") is None]
    if "rate" in other.table.renamed:
        return True
    if not any(np.any(np.nan_to_num(each.numbers) % 1) for each in fields):
        return False
    is_named_so = names_default_rates(other.path.stem) or other.table.has("rating") or len(fields) == 1
    return all(
        names_default_rates(each.heading)
        or (is_agency_grade(each.heading.strip()) and "yield" not in words_of(other.path.stem))
        or (is_named_so and plain_name(each.heading) == "rate")
        for each in fields
    )


def _mixes_up_obligors(link: Link, book: Sample, other: Sample) -> bool:
    """Whether both tables name the same obligors, but not in the rows that it links: each numbers its own."""
    own, theirs = book.find("obligor"), other.find("obligor")
    if own is None or theirs is None:
        return False
    own_keys, own_names = (loose_keys(each.text[:_KEYS_TRIED].combine_chunks()) for each in (link.own, own))
    keys, names = (loose_keys(each.text.combine_chunks()) for each in (link.theirs, theirs))
    agreeing = pc.equal(own_names, names.take(pc.index_in(own_keys, keys))).drop_null()
    return bool(np.mean(pc.is_in(own_names, names)) >= 0.5 and np.mean(agreeing.to_pylist() or [1]) < 0.5)


def _may_be_key(field: Field) -> bool:
    is_amount = field.is_numeric and not all(label.removesuffix(".0").isdigit() for label in field.labels)
    is_measure = any(rank(field.heading, meaning) is not None for meaning in ("exposure", "default_date"))
    return bool(field.labels) and not (field.is_dates or is_amount or is_measure)


def _kinship(own: Field, theirs: Field) -> int:
    """2 if they have the same name, and 1 if their names are of one kind."""
    if plain_name(own.heading) == plain_name(theirs.heading):
        return 2
    kinds = [
        {meaning for meaning in ("id", "obligor", "industry") if rank(each.heading, meaning) is not None}
        for each in (own, theirs)
    ]
    return int(bool(kinds[0] & kinds[1]) or (bool(kinds[0]) and plain_name(theirs.heading) == "id"))
