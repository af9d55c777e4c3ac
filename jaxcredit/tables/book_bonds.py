"""What a valuation by rating needs of a book: each loan's class and coupons. And its short positions."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.tables.book_terms import (
    COUPON,
    COUPONS_PER_YEAR,
    Valuation,
    filled,
    maturity_column,
    read_rates,
    refuse_empty,
)
from jaxcredit.tables.ratings import IN_DEFAULT, RatingScale, is_same_rating
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.labels import look_up, natural_order
from jaxcredit.tables.reading.selection import select_rows
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.yield_curves import YieldCurves, read_yield_curves
from jaxcredit.warning import CodedWarning


class Bonds(NamedTuple):
    """The rows of a book as bonds. For a loan in default these mean nothing.

    Attributes:
        state: [row] Its place among the classes of the `yield_curves`.
        coupon: [row] The coupons of a year, as a fraction of the face.
        coupons_per_year: [row] How many payments those are.
        yield_curves: One for each class of the migration matrix that is not default, best first.
    """

    state: NDArray[np.int16]
    coupon: NDArray[np.float64]
    coupons_per_year: NDArray[np.int8]
    yield_curves: YieldCurves


def read_bonds(
    table: Table,
    valuation: Valuation,
    classes: Sequence[str],
    mapped: Mapping[str, str],
    maturity: NDArray | None,
    performing: NDArray,
) -> Bonds:
    """Read and check the columns of a valuation, and its curves.

    Args:
        table: The book.
        valuation: It names the curves.
        classes: Those of the migration matrix that are not default, best first.
        mapped: The user's map of ratings. It serves for those that the matrix lacks.
        maturity: The years that each loan has left.
        performing: Which loans are not in default.
    """
    curves = read_yield_curves(valuation.curves, classes)
    table.warn(*curves.warnings)
    state = _states(table, classes, mapped, performing)

    reason = "which a valuation needs"
    endless = performing if maturity is None else performing & np.isnan(maturity)
    remedy = "Give the years that it has left, or its date with reporting_date; 100 years for a perpetual."
    refuse_empty(table, endless, maturity_column(table), reason, remedy)
    coupon = np.broadcast_to(read_rates(table, COUPON), len(table))
    remedy = "Give the coupons of a year as a fraction of the face, or 0 if it pays none."
    refuse_empty(table, performing & np.isnan(coupon), COUPON.name, reason, remedy)
    coupon = np.nan_to_num(coupon)

    per_year = np.broadcast_to(filled(table.optional(COUPONS_PER_YEAR), 1), len(table))
    is_odd = performing & (coupon != 0) & ((per_year < 1) | (per_year % 1 > 0))
    table.refuse(is_odd, COUPONS_PER_YEAR.name, "is no number of coupons", COUPONS_PER_YEAR.remedy)
    return Bonds(state, coupon, np.maximum(per_year, 1).astype(np.int8), curves)


def read_shorts(table: Table, conditions: Sequence[str], performing: NDArray) -> NDArray[np.bool_] | None:
    """[row] Which meet all the conditions; None if there are none."""
    if not conditions:
        return None
    is_short = select_rows(table, "short", conditions)
    remedy = "Its payment is no longer a risk. Leave the row out with where."
    table.refuse(is_short & ~performing, "exposure", "is short, on an obligor already in default", remedy)
    audit.note(table.name, f"{is_short.sum():,} of its rows are short positions or bought protection.")
    if not is_short.any():
        text = f"No row of the book meets short ({'; '.join(conditions)}), so every position is long."
        table.warn(CodedWarning("no_short_positions", text, headline=True))
    return is_short


def _states(table: Table, classes: Sequence[str], mapped: Mapping[str, str], performing: NDArray) -> NDArray:
    """By the rating as it is written, since the matrix may be finer than a default history."""
    if not table.has("rating"):
        raise table.missing_column("rating", ", which a valuation needs")
    labels = table.labels("rating", keep=[*mapped, *classes])
    in_use = np.zeros(len(labels.names), bool)
    in_use[labels.codes if performing.all() else labels.codes[performing]] = True
    scale = RatingScale(classes, {}, (), labels.names)
    targets = {source.strip().upper(): target for source, target in mapped.items()}

    states, lacking, folded = np.zeros(len(labels.names), np.int16), [], []
    for at in np.flatnonzero(in_use):
        name = labels.names[at]
        place, is_folded = scale.match(name)
        if (place is None or is_folded) and name.upper() in targets:
            place, is_folded = scale.match(targets[name.upper()])
        if place is None or place == IN_DEFAULT:
            lacking.append(name)
            continue
        states[at] = place
        folded += [f"{name} as {classes[place]}"] * (is_folded and not is_same_rating(name, classes[place]))

    unplaced = performing & labels.rows_with([name in lacking for name in labels.names])
    remedy = (
        f'Use its ratings ({listing(classes, 30)}), or map yours: ratings = {{ "YOURS" = "{classes[-1]}" }}.'
    )
    blank = unplaced & labels.rows_with([not name for name in labels.names])
    table.refuse(blank, "rating", "is missing, so the loan has no row in the migration matrix", remedy)
    if lacking:
        all_of_them = f"It has no {listing(map(repr, natural_order(lacking)), 30)}. {remedy}"
        table.refuse(unplaced, "rating", "is a rating that the migration matrix lacks", all_of_them)
    if folded:
        text = (
            f"Ratings that the migration matrix lacks move and are valued as another: {listing(folded, 30)}."
        )
        table.warn(CodedWarning("folded_onto_matrix", text))
    return look_up(states, labels.codes)
