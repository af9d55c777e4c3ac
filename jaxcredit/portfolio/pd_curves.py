"""PDs by rating and year with no default history: the user's own, or a transition matrix's powers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.kernels.arrays import Array
from jaxcredit.models.migration.estimate import valid
from jaxcredit.tables.book import Book
from jaxcredit.tables.cumulative_pds import YEARS
from jaxcredit.tables.ratings import IN_DEFAULT, RatingScale
from jaxcredit.warning import CodedWarning

_ALMOST_SURE = 1 - 1e-15


class RatingCurves(NamedTuple):
    """The cumulative PDs that a book's `curve` refers to.

    Attributes:
        cumulative: [period, curve] The chance of default by the end of each period, for 100 years.
        period_months: The length of a period.
    """

    cumulative: NDArray
    period_months: int

    @property
    def yearly(self) -> NDArray:
        """[year, curve] The same by the end of each year."""
        per_year = 12 // self.period_months
        return self.cumulative[per_year - 1 :: per_year]

    def followed_by(self, level: Array, curve: NDArray) -> Array:
        """Turn [1, year, band, node] PDs at a constant hazard into those of each band's `curve`, unless −1.

        The first year stays as it is. Later ones add what the curve's hazard has over its first year's, so
        the result is still differentiable in the PD.
        """
        hazards = -np.log1p(-np.minimum(self.yearly, _ALMOST_SURE))
        years = np.arange(1, level.shape[1] + 1)[:, None]
        beyond = np.maximum(years - len(hazards), 0) * (hazards[-1] - hazards[-2])
        extra = hazards[np.minimum(years[:, 0], len(hazards)) - 1] + beyond - years * hazards[0]
        extra = np.where(curve >= 0, extra[:, curve], 0)[..., None]
        return level - (1 - level) * np.expm1(-extra)


def matrix_classes(migration: Any, default_ratings: Sequence[str] | None) -> dict[str, bool]:
    """The classes of a migration fit or problem, each with whether it means default."""
    outline = migration.loss_inputs()
    scale = RatingScale((), {}, default_ratings, outline.classes)
    classes = {name: scale.match(name).place == IN_DEFAULT for name in outline.classes}
    if not any(classes.values()) and outline.absorbing is not None:
        classes[outline.absorbing] = True
    if not any(classes.values()):
        raise InputError(
            f"The migration matrix is to give the chances of default, but none of its classes "
            f"({listing(classes, 30)}) means default. Name that class in the book's default_ratings."
        )
    return classes


def rating_curves(book: Book, migration: Any) -> RatingCurves | None:
    """Those of a book that follows any, given the job's fitted `migration`."""
    if book.cumulative_pds is not None:
        return RatingCurves(book.cumulative_pds.T, 12)
    if book.classes is None:
        return None
    fitted = migration.loss_inputs()
    if fitted.matrix.min() < -1e-9:
        raise InputError(
            "The migration matrix has negative entries. Use the method 'bayes' or 'icls', not 'ols'."
        )
    is_default = np.array(list(book.classes.values()))
    matrix = np.where(is_default[:, None], np.eye(len(is_default)), valid(fitted.matrix))
    cumulative = [is_default.astype(float)]
    for _ in range(YEARS * fitted.timeline.per_year):
        cumulative.append(matrix @ cumulative[-1])
    return RatingCurves(np.minimum(cumulative[1:], 1), fitted.timeline.months)


def with_curve_pds(book: Book, migration: Any) -> Book:
    """The book in which a loan that follows a curve has that curve's first year as its `pd`."""
    curves = rating_curves(book, migration)
    if curves is None or book.curve is None or book.pd is None:
        return book
    return replace(book, pd=np.where(book.curve >= 0, curves.yearly[0][book.curve], book.pd))


def curve_warnings(book: Book) -> list[CodedWarning]:
    """A warning if the book has curves, and no use for them."""
    if book.curve is None or np.any(book.curve >= 0) or (book.classes and book.asked.valuation):
        return []
    source = "cumulative_pds" if book.classes is None else "The migration matrix"
    text = f"{source} gives no loan its PDs, since each has its own 'pd'. To use it, drop that column."
    return [CodedWarning("idle_pd_curves", text, headline=True)]
