"""A book's ratings and other labels, placed among those of a default history."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.tables.history import POOL
from jaxcredit.tables.ratings import (
    IN_DEFAULT,
    RatingScale,
    is_agency_scale,
    is_d,
    letter_grade,
    rating_order,
)
from jaxcredit.tables.reading.labels import Labels, natural_order
from jaxcredit.tables.reading.lookalikes import lookalike_warnings
from jaxcredit.tables.reading.table import Table
from jaxcredit.warning import CodedWarning


class Rated(NamedTuple):
    """The loans' ratings, with the history's first among the names, and which loans are in default."""

    ratings: Labels
    in_default: NDArray[np.bool_]
    grades: dict[str, str]  # the history's rating for each of the book's own labels that has one
    written: Labels | None  # the book's own labels, if any was mapped or folded


def place_ratings(
    table: Table,
    history: Sequence[str] | None,
    mapped: Mapping[str, str],
    default_ratings: Sequence[str] | None,
    defaulted: NDArray[np.bool_],
    priced: NDArray[np.bool_],
    are_needed: bool = True,
) -> Rated:
    """Match a book's ratings to a history's. A loan with its own PD may have any rating, or none.

    Args:
        table: The book.
        history: The history's ratings. Without one, the book's own labels stand for them.
        mapped: The user's map from the book's ratings to the history's.
        default_ratings: The ratings that mean default. None stands for the usual spellings.
        defaulted: Which loans are in default whatever their ratings.
        priced: Which loans have their own PD.
        are_needed: Whether the others take their PDs from their ratings.
    """
    labels = Labels(np.zeros(len(table), np.intp), ("",))
    if table.has("rating"):
        labels = table.labels("rating", keep=[*mapped, *(history or ())])
    if is_pool(history):
        mapped = {**_onto_pool(table, labels, ~(priced | defaulted), default_ratings), **mapped}
    known = _own_ratings(table, labels.names, mapped, default_ratings) if history is None else history
    scale = RatingScale(known, mapped, default_ratings, labels.names)
    places = [scale.match(name).place for name in labels.names]

    by_rating = labels.rows_with([place == IN_DEFAULT for place in places]) & ~defaulted
    if (contradicted := by_rating & priced).any():
        _question_defaults(table, labels, scale, contradicted)
    needed = ~(defaulted | by_rating | priced)
    if are_needed and needed.any():
        _refuse_unrated(
            table, labels, scale, needed, has_history=history is not None, has_pds=bool(priced.any())
        )

    sizes = _sizes(labels.codes[~defaulted] if defaulted.any() else labels.codes, len(labels.names))
    in_use = [name for name, size in zip(labels.names, sizes, strict=True) if size]
    _warn_of_matches(table, scale, in_use, has_history=history is not None)
    unmatched = table.in_order("rating", (name for name in in_use if scale.match(name).place is None))
    names = (*known, *unmatched) or ("",)
    own = {name: at for at, name in enumerate(names)}
    codes = [
        own.get(name, 0) if place is None else max(place, 0)
        for name, place in zip(labels.names, places, strict=True)
    ]
    ratings = labels.recoded(codes, names)
    table.warn(*lookalike_warnings("rating", ratings))
    grades = {
        name: known[place]
        for name, place in zip(labels.names, places, strict=True)
        if place is not None and place != IN_DEFAULT
    }
    is_changed = bool(mapped) or any(name.upper() != grade.upper() for name, grade in grades.items())
    return Rated(ratings, defaulted | by_rating, grades, labels if is_changed else None)


def place_labels(table: Table, dimension: str, known: Sequence[str], needed: NDArray[np.bool_]) -> Labels:
    """A book's industries or ages as the history's `known` ones. Only the `needed` rows must match."""
    if not table.has(dimension):
        raise table.missing_column(dimension, ", which the default history has (or drop it there)")
    labels = table.labels(dimension)
    place = {name.casefold(): at for at, name in enumerate(known)}
    places = [place.get(name.casefold()) for name in labels.names]
    remedy = f"Use the history's labels ({listing(known, 30)}), or drop that column from the history."
    _refuse_unmatched(
        table, dimension, labels, labels.rows_with([at is None for at in places]) & needed, remedy
    )
    return labels.recoded([at or 0 for at in places], known)


def is_pool(history: Collection[str] | None) -> bool:
    """Whether these are the ratings of a default history that has none."""
    return list(history or ()) == [POOL]


def _onto_pool(
    table: Table, labels: Labels, unpriced: NDArray[np.bool_], default_ratings: Sequence[str] | None
) -> dict[str, str]:
    """A map that gives the pool's PD to each performing loan without its own."""
    bare = RatingScale((POOL,), {}, default_ratings, labels.names)
    sizes = _sizes(labels.codes[unpriced], len(labels.names))
    names = [name for name, size in zip(labels.names, sizes, strict=True) if size]
    pooled = [name for name in names if bare.match(name).place is None]
    if len(rated := natural_order(filter(None, pooled))) > 1:
        text = f"The default history has no ratings, so loans rated {listing(rated)} all get the same PD."
        table.warn(CodedWarning("ratings_pooled", text, headline=True))
    return dict.fromkeys(pooled, POOL)


def _own_ratings(
    table: Table, labels: Sequence[str], mapped: Mapping[str, str], default_ratings: Sequence[str] | None
) -> list[str]:
    """The book's performing ratings in order, once the map has merged them."""
    sources = {name.strip().upper() for name in mapped}
    bare = RatingScale((), {}, default_ratings, labels)
    unmapped = [name for name in labels if name.upper() not in sources]
    own = {
        name.upper(): name
        for name in (*unmapped, *mapped.values())
        if name.upper() in sources or (name and bare.match(name).place != IN_DEFAULT)
    }
    if "BB" in map(letter_grade, own):
        return rating_order(own.values())
    return table.in_order("rating", own.values())


def _question_defaults(table: Table, labels: Labels, scale: RatingScale, rows: NDArray[np.bool_]) -> None:
    """The `rows` have a rating that means default, and a PD below 1."""
    if scale.default_ratings is None and not is_agency_scale(labels.names):
        mapped = {source.strip().upper() for source in scale.mapped}
        table.refuse(
            rows & labels.rows_with([is_d(name) and name.upper() not in mapped for name in labels.names]),
            "rating",
            "may mean default or be a performing grade, since the loan has a PD below 1",
            'Give default_ratings = ["D"] if it means default, or default_ratings = [] if it is a grade.',
        )
    text = (
        f"{rows.sum():,} loans with a PD below 1 are taken to be in default, for their rating. If that is a "
        "performing grade, set default_ratings = []."
    )
    table.warn(CodedWarning("default_rating_with_pd", text, headline=True))


def _refuse_unrated(
    table: Table, labels: Labels, scale: RatingScale, needed: NDArray, *, has_history: bool, has_pds: bool
) -> None:
    """The `needed` loans have no PD but the one that the history gives their rating."""
    if not has_history:
        table.refuse(needed, "pd", "is missing, and there is no default history", "Give its PD.")
    unmatched = labels.rows_with([scale.match(name).place is None for name in labels.names]) & needed
    if has_pds:
        blank = labels.rows_with([not name for name in labels.names])
        table.refuse(unmatched & blank, "pd", "is missing, and the loan has no rating", "Give its PD.")
    remedy = (
        f"Map each to one of the history's ({listing(scale.history, 30)}) with ratings = "
        f'{{ "YOURS" = "{scale.history[-1]}" }}, list it in default_ratings if it means default, or give '
        "those loans a pd."
    )
    if scale.is_foreign:
        remedy = f"They are on a lender's own scale, so they are not folded onto the history's. {remedy}"
    _refuse_unmatched(table, "rating", labels, unmatched, remedy)


def _warn_of_matches(table: Table, scale: RatingScale, labels: Sequence[str], *, has_history: bool) -> None:
    folded, namesakes = [], []
    mapped = {source.strip().upper() for source in scale.mapped}
    for name in natural_order(labels):
        place, is_folded = scale.match(name)
        if place is not None and is_folded:
            folded.append(f"{name} to {'default' if place == IN_DEFAULT else scale.history[place]}")
        elif place not in (None, IN_DEFAULT) and name.upper() not in mapped:
            namesakes.append(name)
    if folded:
        text = f"Ratings that the history lacks were folded onto their letter grades: {listing(folded, 30)}."
        table.warn(CodedWarning("folded_ratings", text))
    if namesakes and has_history and scale.is_foreign and is_agency_scale(scale.history):
        text = (
            "The book's ratings are on a lender's own scale, and the history's on an agency's, but "
            f"{listing(namesakes)} are matched by their names. Map each with ratings."
        )
        table.warn(CodedWarning("different_rating_scales", text, headline=True))


def _sizes(codes: NDArray, size: int) -> NDArray:
    """In pieces, since NumPy would widen all the codes at once."""
    return np.sum([np.bincount(piece, minlength=size) for piece in np.array_split(codes, 64)], axis=0)


def _refuse_unmatched(table: Table, column: str, labels: Labels, unmatched: NDArray, remedy: str) -> None:
    if not unmatched.any():
        return
    rows = np.flatnonzero(unmatched)
    codes, first, loans = np.unique(labels.codes[rows], return_index=True, return_counts=True)
    found = (
        f"{labels.names[code]!r} ({count:,} from {table.row(rows[at])})"
        for code, at, count in zip(codes, first, loans, strict=True)
    )
    cause = f"{table.name}, column {column!r}: no match in the default history for {listing(found, 20)}."
    raise table.fault(unmatched, column, f"{cause} {remedy}")
