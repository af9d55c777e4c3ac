"""A loan book, with each performing loan placed in the categories of a default history."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, as_label_map, as_labels, listing
from jaxcredit.tables.covariates import Encoding
from jaxcredit.tables.ratings import IN_DEFAULT, RatingScale, natural_order
from jaxcredit.tables.reader import Columns, TableLike, open_table
from jaxcredit.tables.table import Labels, Table, as_text, is_missing

_UNUSED = ("pd", "maturity", "undrawn", "ccf")
_COLUMNS = ("exposure", "rating", "id", "obligor", "industry", "age", "lgd", "months_in_default", "provision")


@dataclass(frozen=True, eq=False)
class Book:
    """One entry for each row. An optional number is NaN where its cell is empty."""

    ids: pa.ChunkedArray
    exposure: NDArray[np.float64]
    in_default: NDArray[np.bool_]
    categories: dict[str, Labels]  # the history's dimensions, and the book's industries in any case
    obligor: NDArray[np.integer] | None
    lgd: NDArray[np.float64] | None
    provision: NDArray[np.float64] | None
    months_in_default: NDArray[np.float64] | None
    workout_group: Labels | None
    design: NDArray | None  # (term, loan), for a recovery model with covariates
    warnings: tuple[str, ...]


def read_book(
    source: TableLike,
    categories: Mapping[str, Sequence[str]],
    *,
    columns: Columns = None,
    drop: Sequence[str] = (),
    ratings: Mapping[str, str] | None = None,
    default_ratings: Sequence[str] | None = None,
    by: str | None = None,
    encoding: Encoding | None = None,
) -> Book:
    """`categories` are the history's, `by` splits the workouts, and `encoding` is the recovery model's.

    The category codes of a loan in default mean nothing.
    """
    covariates = encoding.names if encoding else []
    table = open_table(source, "loan book", (*_COLUMNS, *([by] if by else ()), *covariates), columns, drop)
    table.require("exposure", "rating")
    exposure = table.amounts("exposure")
    table.refuse(exposure > 1e100, "exposure", "is too large", "Correct the amount.")
    lgd, provision, months = (_optional(table, name) for name in ("lgd", "provision", "months_in_default"))
    if lgd is not None:
        table.refuse(lgd > 1, "lgd", "is above 1", "Write it as a fraction, not in percent: 45% is 0.45.")

    warnings: list[str] = []
    aged = np.zeros(len(table), bool) if months is None else months > 0
    listed = None if default_ratings is None else as_labels("default_ratings", default_ratings)
    scale = RatingScale(categories["rating"], as_label_map("ratings", ratings), listed)
    rating = _match_ratings(table, scale, ~aged, warnings)
    in_default = aged | (rating == IN_DEFAULT)
    placed = {"rating": Labels(np.maximum(rating, 0), tuple(categories["rating"]))}
    for dimension in list(categories)[1:]:
        placed[dimension] = _match_labels(table, dimension, categories[dimension], ~in_default)
    if "industry" not in placed and table.has("industry"):
        placed["industry"] = _in_order(table.labels("industry"))

    obligor = _obligors(table) if table.has("obligor") else None
    if obligor is not None and (kin := np.isin(obligor[~in_default], obligor[in_default]).sum()):
        warnings.append(
            f"{kin:,} performing loans belong to obligors with another loan in default. They are "
            "simulated at their own ratings."
        )
    if unused := [name for name in _UNUSED if table.has(name)]:
        warnings.append(
            f"The book's {listing(map(repr, unused))} is not used: each loan takes its rating's PD, "
            "and its exposure is at risk for the whole horizon."
        )
    if provision is not None and (excessive := np.sum(in_default & (provision > exposure))):
        warnings.append(f"{excessive:,} loans in default have a provision above their exposure. It is used.")
    if not exposure[~in_default].any():
        warnings.append("The book has no performing exposure, so its loss is zero.")
    design = None
    if encoding and covariates:
        own = _given(lgd, len(table)) | (in_default & _given(provision, len(table)))
        design = _design(table, encoding, scale, in_default, own, warnings)
    ids, group = _ids(table, warnings), table.labels(by) if by and table.has(by) else None
    return Book(
        ids, exposure, in_default, placed, obligor, lgd, provision, months, group, design, tuple(warnings)
    )


def _optional(table: Table, column: str) -> NDArray[np.float64] | None:
    return table.amounts(column, blank=True) if table.has(column) else None


def _given(column: NDArray | None, size: int) -> NDArray:
    return np.zeros(size, bool) if column is None else ~np.isnan(column)


def _design(
    table: Table,
    encoding: Encoding,
    scale: RatingScale,
    in_default: NDArray,
    own: NDArray,
    warnings: list[str],
) -> NDArray:
    """A loan in default, or with its `own` loss, may lack a covariate. It then takes the average."""
    places = {name: scale.match(name)[0] for name in table.labels("rating").names}
    grades = {name: scale.history[at] for name, at in places.items() if at not in (None, IN_DEFAULT)}
    design = encoding.design(table, np.float32, in_default | own, grades)
    if averaged := np.sum(np.isnan(design).any(axis=0) & ~own):
        warnings.append(
            f"{averaged:,} loans in default lack a covariate of the recovery model, or have a category that "
            "it has not seen. They take the fitted loans' average for it."
        )
    np.nan_to_num(design, copy=False)
    warnings += encoding.extrapolations(design)
    return design


def _ids(table: Table, warnings: list[str]) -> pa.ChunkedArray:
    if not table.has("id"):
        return pa.chunked_array(
            [np.arange(1, len(table) + 1) if isinstance(table.rows, range) else table.rows]
        )
    ids = table.cells("id")
    if pa.types.is_string_view(ids.type) or pa.types.is_null(ids.type):
        ids = ids.cast(pa.string())
    if repeats := len(ids) - pc.count_distinct(ids, mode="all").as_py():
        warnings.append(
            f"{repeats:,} rows of the book repeat an earlier id. Each row is a loan of its own; "
            "loans default together only if they share an 'obligor'."
        )
    return ids


def _obligors(table: Table) -> NDArray[np.integer]:
    """A number for each obligor. A loan that names none is its own."""
    names = as_text(table.cells("obligor")).combine_chunks()
    codes = names.dictionary_encode().indices.to_numpy().astype(np.int64)
    unnamed = is_missing(names).to_numpy(zero_copy_only=False)
    codes[unnamed] = codes.max() + 1 + np.arange(unnamed.sum())
    return codes


def _match_ratings(table: Table, scale: RatingScale, needed: NDArray, warnings: list[str]) -> NDArray:
    labels = table.labels("rating")
    loans = np.bincount(labels.codes[needed], minlength=len(labels.names))
    matches = [scale.match(name) for name in labels.names]
    example = f'ratings = {{ "YOURS" = "{scale.history[-1]}" }}'
    remedy = f"Map each to one of the history's ({listing(scale.history, 30)}) with {example}"
    remedy += ", or list it in default_ratings if it means default."
    _refuse_unmatched(table, "rating", labels, [place for place, _ in matches], needed, remedy)
    folded = {
        name: "default" if place == IN_DEFAULT else scale.history[place]
        for name, count, (place, was_folded) in zip(labels.names, loans, matches, strict=True)
        if was_folded and count and place is not None
    }
    if folded:
        pairs = listing((f"{name} to {folded[name]}" for name in natural_order(folded)), 30)
        warnings.append(f"Ratings that the history lacks were folded onto their letter grades: {pairs}.")
    return np.array([place or 0 for place, _ in matches])[labels.codes]


def _match_labels(table: Table, dimension: str, known: Sequence[str], needed: NDArray) -> Labels:
    if not table.has(dimension):
        raise table.missing_column(dimension, ", which the default history has (or drop it there)")
    labels = table.labels(dimension)
    place = {name.casefold(): at for at, name in enumerate(known)}
    places = [place.get(name.casefold()) for name in labels.names]
    remedy = f"Use the history's labels ({listing(known, 30)}), or drop that column from the history."
    _refuse_unmatched(table, dimension, labels, places, needed, remedy)
    return Labels(np.array([at or 0 for at in places])[labels.codes], tuple(known))


def _refuse_unmatched(
    table: Table, column: str, labels: Labels, places: list[int | None], needed: NDArray, remedy: str
) -> None:
    rows = np.flatnonzero(np.array([place is None for place in places])[labels.codes] & needed)
    if not len(rows):
        return
    codes, first, loans = np.unique(labels.codes[rows], return_index=True, return_counts=True)
    found = (
        f"{labels.names[code]!r} ({count:,} from {table.row(rows[at])})"
        for code, at, count in zip(codes, first, loans, strict=True)
    )
    raise InputError(
        f"{table.name}, column {column!r}: no match in the default history for {listing(found, 20)}. {remedy}"
    )


def _in_order(labels: Labels) -> Labels:
    order = natural_order(labels.names)
    place = {name: at for at, name in enumerate(order)}
    return Labels(np.array([place[name] for name in labels.names])[labels.codes], tuple(order))
