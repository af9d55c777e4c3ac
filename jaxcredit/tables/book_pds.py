"""What gives a book's ratings their PDs, now and at origination, besides a default history."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.book_staging import Originations
from jaxcredit.tables.cumulative_pds import read_curves
from jaxcredit.tables.master_scale import MASTER_SCALE, ScaleName, look_up_scale, read_scale
from jaxcredit.tables.ratings import IN_DEFAULT, RatingScale, goes_past_d
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.terms import BookOptions

_OWN_CURVES = ScaleName("table of cumulative PDs", "cumulative_pds")
_MATRIX = ScaleName("transition matrix", "the matrix")


@dataclass(frozen=True)
class RatingPds:
    """The sources of PDs by rating, for one book.

    Attributes:
        table: The book.
        options: Those that may name a master scale, or cumulative PDs.
        history: The ratings of the default history, if there is one.
        classes: Without one, those of any transition matrix, each with whether it means default.
        mapped: The user's map of ratings.
        default_ratings: The ratings that mean default. None stands for the usual spellings.
    """

    table: Table
    options: BookOptions
    history: Sequence[str] | None
    classes: Mapping[str, bool] | None
    mapped: Mapping[str, str]
    default_ratings: Sequence[str] | None

    def __post_init__(self) -> None:
        if self.options.cumulative_pds is not None and self.history is not None:
            raise InputError(
                "cumulative_pds cannot go with a default history, whose cycle gives the PDs of later years. "
                "Leave out the history, or give the first year's PDs as pds."
            )
        for name in ("pds", "cumulative_pds"):
            if self.classes is not None and getattr(self.options, name) is not None:
                raise InputError(
                    f"Without a default history, both {name} and the migration matrix would give the ratings "
                    "their PDs. Keep one."
                )

    @cached_property
    def own_curves(self) -> dict[str, NDArray] | None:
        """The user's cumulative PDs by rating, as [year]."""
        return None if self.options.cumulative_pds is None else read_curves(self.options.cumulative_pds)

    def curves(self, needed: NDArray[np.bool_], column: str = "rating") -> NDArray[np.int16] | None:
        """[row] The curve of a `needed` loan's rating, as a place among their ratings; otherwise −1.

        It is None if the book follows no curves. A rating that means default, and has no curve, has −1 too.
        """
        ratings, name = (self.own_curves, _OWN_CURVES) if self.own_curves else (self.classes, _MATRIX)
        if ratings is None:
            return None
        places = {rating: float(place) for place, rating in enumerate(ratings)}
        found = look_up_scale(self.table, column, places, name, needed, self.mapped, self.default_ratings)
        return np.where(needed & ~np.isnan(found), found, -1).astype(np.int16)

    def in_default(self, curve: NDArray[np.int16]) -> NDArray[np.bool_]:
        """[row] Whether its curve is that of loans which are in default already."""
        own = self.own_curves
        flags = [pds[0] == 1 for pds in own.values()] if own else list((self.classes or {}).values())
        return np.array([*flags, False])[curve]

    def at_origination(self, needed: NDArray[np.bool_]) -> Originations:
        """What the column `origination_rating` gives these rows. One that means default gives a PD of 1."""
        table, column = self.table, "origination_rating"
        labels = table.labels(column, keep=[*self.mapped, *(self.history or ())])
        bare = RatingScale((), {}, self.default_ratings, labels.names)
        known = {name.upper() for name in (*(self.history or self.own_curves or self.classes or ()),)}
        is_grade = [name.upper() in known and goes_past_d(list(known)) for name in labels.names]
        means_default = [bare.match(name).place == IN_DEFAULT for name in labels.names]
        pd = np.where(labels.rows_with(list(np.greater(means_default, is_grade))), 1, np.nan)
        needed = needed & np.isnan(pd) & ~labels.rows_with([not name for name in labels.names])
        if (curve := self.curves(needed, column)) is not None:
            return Originations(pd, curve)

        if self.options.pds is not None:
            scale = read_scale(self.options.pds, table)
            given = (needed, self.mapped, self.default_ratings)
            found = look_up_scale(
                table, column, scale, MASTER_SCALE, *given, may_lack=self.history is not None
            )
            pd = np.where(needed, found, pd)
            needed = needed & np.isnan(pd)
        scale_of_history = RatingScale(
            self.history or (), self.mapped if self.history else {}, (), labels.names
        )
        places = [scale_of_history.match(name).place for name in labels.names]
        rating = np.array([-1 if place is None else place for place in places], np.int16)[labels.codes]
        remedy = "Give the loan an origination_pd, or give the ratings their PDs with a master scale, pds."
        if self.history:
            remedy = f"Map it to one of the default history's with ratings. Or: {remedy}"
        table.refuse(needed & (rating < 0), column, "has no PD", remedy)
        return Originations(pd, np.where(needed, rating, -1))
