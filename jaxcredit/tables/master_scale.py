"""A master scale: the PD of each rating, for the loans that have none of their own."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_between, listing
from jaxcredit.tables.ratings import IN_DEFAULT, RatingScale
from jaxcredit.tables.reading.columns import Category, Number
from jaxcredit.tables.reading.labels import look_up, natural_order
from jaxcredit.tables.reading.reader import open_table
from jaxcredit.tables.reading.source import OtherTable, as_source, other_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import tidy
from jaxcredit.warning import CodedWarning

_RATING, _PD = Category("rating"), Number("pd", unit="fraction", blank=True, most=1, small=True)
_RATING_NAMES = ("grade", "rating_grade", "rating_class", "class")


class ScaleName(NamedTuple):
    """How messages refer to something that gives ratings their PDs: by a `title`, and by its `option`."""

    title: str
    option: str


MASTER_SCALE = ScaleName("master scale", "pds")


def as_scale(pds: Any) -> dict[str, float] | OtherTable:
    """The option `pds` as PDs by rating, or as the table that has them. No file is read."""
    if isinstance(pds, pd.Series):
        pds = pds.to_dict()
    if isinstance(pds, bool | int | float) or (isinstance(pds, Mapping | list | str) and not pds):
        raise InputError(
            f"pds is {pds!r}, but must be a file, or PDs by rating such as {{ A = 0.001, B = 0.01 }}."
        )
    if isinstance(pds, Mapping) and "file" in pds:
        return other_table("pds", pds)
    if not isinstance(pds, Mapping) or (pds and all(map(np.ndim, pds.values()))):
        return OtherTable(as_source(pds), {}, [])
    scale, seen = {}, set()
    for rating, value in pds.items():
        number = value.item() if isinstance(value, np.generic) else value
        check_between(f"The PD of {rating!r} in pds", number, 0, 1, ends=True)
        label = re.sub(r"^(\d+)\.0+$", r"\1", tidy(str(rating)))  # as in the book
        if label.upper() in seen:
            raise InputError(f"pds has {label!r} twice, in different spellings. Keep one.")
        scale[label] = float(number)
        seen.add(label.upper())
    return scale


def with_scale_pds(
    table: Table,
    own: NDArray | None,
    pds: Any,
    mapped: Mapping[str, str],
    default_ratings: Sequence[str] | None,
    defaulted: NDArray[np.bool_],
    has_history: bool,
) -> NDArray[np.float64] | None:
    """Each loan's own PD, or else its rating's on the scale; NaN if it has neither.

    Args:
        table: The book.
        own: The loans' own PDs, if any has one.
        pds: The option.
        mapped: The user's map of ratings. It serves for those that the scale lacks.
        default_ratings: The ratings that mean default. None stands for the usual spellings.
        defaulted: Which loans are in default whatever their ratings, and so need no PD.
        has_history: Whether a default history can give the PDs that the scale lacks.
    """
    needed = ~defaulted if own is None else ~defaulted & np.isnan(own)
    scale = read_scale(pds, table)
    found = look_up_scale(table, "rating", scale, MASTER_SCALE, needed, mapped, default_ratings, has_history)
    found = found if own is None else np.where(np.isnan(own), found, own)
    return None if has_history and np.isnan(found).all() else found


def look_up_scale(
    table: Table,
    column: str,
    scale: Mapping[str, float],
    called: ScaleName,
    needed: NDArray[np.bool_],
    mapped: Mapping[str, str],
    default_ratings: Sequence[str] | None,
    may_lack: bool = False,
) -> NDArray[np.float64]:
    """What a scale gives the ratings in a column, for the labels that some `needed` row has; else NaN.

    A rating that means default needs no place on it, nor does any other if the scale `may_lack` some.
    """
    if not table.has(column):
        raise table.missing_column(column, f", which the {called.title} needs")
    labels = table.labels(column, keep=[*mapped, *scale])
    in_use = np.zeros(len(labels.names), bool)
    in_use[labels.codes if needed.all() else labels.codes[needed]] = True

    ratings, targets = list(scale), {source.strip().upper(): target for source, target in mapped.items()}
    matcher = RatingScale(ratings, {}, default_ratings, labels.names)
    values, folded, absent = np.full(len(labels.names), np.nan), [], []
    for at in np.flatnonzero(in_use):
        name = labels.names[at]
        place, is_folded = matcher.match(name)
        if (place is None or is_folded) and name.upper() in targets:
            place, is_folded = matcher.match(targets[name.upper()])
        if place is None:
            absent.append(name)
        elif place != IN_DEFAULT:
            values[at] = scale[ratings[place]]
            folded += [f"{name} as {ratings[place]}"] * is_folded

    if absent and not may_lack:
        own_pd = "a pd" if column == "rating" else "an origination_pd"
        remedy = (
            f"Add it to {called.option}, which has {listing(ratings, 30)}; map it with ratings; or give the "
            f"loan {own_pd}."
        )
        unrated = labels.rows_with([name in absent for name in labels.names]) & needed
        blank = unrated & labels.rows_with([not name for name in labels.names])
        advice = 'Give it a rating or a pd, or map the empty rating: ratings = { "" = "B" }.'
        table.refuse(blank, column, f"is missing, so the loan has no PD on the {called.title}", advice)
        table.refuse(unrated, column, f"has no PD on the {called.title}", remedy)
    _warn(table, called, natural_order(folded), natural_order(filter(None, absent)))
    return look_up(values, labels.codes)


def read_scale(pds: Any, book: Table) -> dict[str, float]:
    """The option `pds` as PDs by rating. Headline warnings about its file go to the book."""
    given = as_scale(pds)
    return _read_scale(given, book) if isinstance(given, OtherTable) else given


def with_rating_column(table: Table) -> Table:
    """A scale's table, in which the ratings may have another usual heading."""
    if not table.has("rating") and (named := next(filter(table.has, _RATING_NAMES), None)):
        return replace(table, renamed=table.renamed | {"rating": int(table.find(named) or 0)})
    return table


def _read_scale(given: OtherTable, book: Table) -> dict[str, float]:
    table = open_table(
        given.source, "master scale", (_RATING, _PD, *_RATING_NAMES), given.columns, given.drop
    )
    table = with_rating_column(table)
    table.require("rating", "pd")
    (codes, names), values = table.read(_RATING), table.read(_PD)
    book.warn(*(warning for warning in table.warnings if warning.headline))
    repeated = np.ones(len(codes), bool)
    repeated[np.unique(codes, return_index=True)[1]] = False
    table.refuse(repeated, "rating", "is there twice", "Give each rating one PD; where can choose the rows.")
    if np.isnan(values).all():
        table.refuse(np.isnan(values), "pd", "is missing", "Give each rating's PD.")
    # A printed scale has rows such as D and NR with no PD.
    return {names[code]: float(pd) for code, pd in zip(codes, values, strict=True) if not np.isnan(pd)}


def _warn(table: Table, called: ScaleName, folded: Sequence[str], absent: Sequence[str]) -> None:
    if folded:
        text = f"Ratings that the {called.title} lacks take the PD of another: {listing(folded, 30)}."
        table.warn(CodedWarning("folded_onto_master_scale", text))
    if absent:
        text = (
            f"The master scale has no PD for {listing(absent, 30)}, so those loans take the default "
            "history's. Add them to pds."
        )
        table.warn(CodedWarning("not_on_master_scale", text, headline=True))
