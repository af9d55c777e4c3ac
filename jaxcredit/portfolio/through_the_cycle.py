"""Each loan's through-the-cycle PD, and the cell of the default history that it moves with."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from jaxcredit.errors import InputError, listing
from jaxcredit.kernels.logit_normal import mean_probability
from jaxcredit.models.frailty.columns import long_run_cells
from jaxcredit.models.frailty.state import CycleInputs
from jaxcredit.portfolio.exposures import Exposures, Selection, renumber
from jaxcredit.portfolio.options import AssetCorrelation
from jaxcredit.tables.book import Book
from jaxcredit.tables.ratings import RatingScale
from jaxcredit.tables.reading.labels import look_up

_ALMOST_SURE = 1 - 1e-15


class ThroughTheCyclePds(NamedTuple):
    """Long-run one-year PDs.

    Attributes:
        pd: [loan] The PD.
        own: [loan] Whether it is the book's, and not that of the loan's cell.
        cell: [loan] Its cell. With no history it is 0, or 1 more than the place of a curve that it follows.
        codes: [cell, dimension] Each cell's places among the history's ratings, industries and ages.
        logit_sd: [cell] The standard deviation of the cell's logit PD over the cycle.
        age: [loan] Under a hazard model, its age in periods; −1 if the book itself gives its PD.
    """

    pd: NDArray
    own: NDArray
    cell: NDArray
    codes: NDArray
    logit_sd: NDArray
    age: NDArray | None = None

    @property
    def given(self) -> NDArray:
        """[loan] Whether the user gave its PD."""
        return self.own if self.age is None else self.age < 0

    def of(self, loans: Selection) -> "ThroughTheCyclePds":
        """The same for these loans."""
        age = None if self.age is None else self.age[loans]
        return self._replace(pd=self.pd[loans], own=self.own[loans], cell=self.cell[loans], age=age)


def through_the_cycle_pds(book: Book, exposures: Exposures, cycle: CycleInputs | None) -> ThroughTheCyclePds:
    """Each loan's own PD if the book gives one, and otherwise that of its cell in the fitted `cycle`."""
    given = np.broadcast_to(np.nan, len(exposures)) if book.pd is None else book.pd[exposures.rows]
    own = ~np.isnan(given)
    if cycle is None:
        cell = np.zeros(len(own), np.int32) + (0 if book.curve is None else book.curve[exposures.rows] + 1)
        return ThroughTheCyclePds(given, own, cell, np.zeros((1, 1), int), np.zeros(1))

    categories = cycle.data.history.categories
    rating, *others = (book.categories[name].codes[exposures.rows] for name in categories)
    shape = [len(labels) for labels in categories.values()]
    code = _nearest_rating(cycle, rating, given)
    for other, size in zip(others, shape[1:], strict=True):
        code = code.astype(np.int32) * size + other
    present, cell = renumber(code)
    codes = np.column_stack(np.unravel_index(present if len(present) else [0], shape))
    cell_pd, logit_sd = cell_pds(cycle, codes)
    pd = look_up(cell_pd, cell)
    if own.any():
        pd = np.where(own, given, pd)
    age = None if book.loan_age is None else book.loan_age[exposures.rows]
    return ThroughTheCyclePds(pd, own, cell, codes, logit_sd, age)


def rating_correlations(book: Book, correlation: AssetCorrelation) -> NDArray | None:
    """Each rating's asset correlation, which may be NaN if it is not in use; None for "basel" or "book"."""
    codes, names = book.categories["rating"]
    if not isinstance(correlation, Mapping):
        return None if isinstance(correlation, str) else np.full(len(names), correlation, float)
    scale = RatingScale(list(correlation), {}, ())
    values = list(correlation.values())
    places = (scale.match(name)[0] for name in names)
    found = np.array([np.nan if place is None else values[place] for place in places])
    used = np.bincount(codes[~book.in_default], minlength=len(names)) > 0
    if lacking := [repr(names[at]) for at in np.flatnonzero(used & np.isnan(found))]:
        raise InputError(
            f"The asset correlation has no value for the rating {listing(lacking)}. Give one for each rating "
            'in the book; "" stands for none.'
        )
    return found


def cell_pds(cycle: CycleInputs, codes: NDArray, shift: float = 0) -> tuple[NDArray, NDArray]:
    """These cells' long-run one-year PDs, with any `shift` of their logits; and those logits' deviations."""
    cells = long_run_cells(cycle.data, cycle.fitted.parameters, cycle.data.layout(codes))
    logit_sd = np.linalg.norm(cells.loading, axis=1)
    period_pd = np.minimum(mean_probability(cells.intercept + shift, logit_sd), _ALMOST_SURE)
    yearly = -np.expm1(cycle.data.history.timeline.per_year * np.log1p(-period_pd))
    return np.minimum(yearly, _ALMOST_SURE), logit_sd


def _nearest_rating(cycle: CycleInputs, rating: NDArray, pd: NDArray) -> NDArray:
    """A loan whose rating the history lacks takes the loadings of the rating whose PD is nearest its own."""
    history = cycle.data.history
    lacking = rating >= len(history.categories["rating"])
    if not lacking.any():
        return rating
    cell_pd, _ = cell_pds(cycle, history.cells)
    cell_rating, sizes = history.cells[:, 0], history.at_risk.sum(axis=0)
    logits = logit(np.bincount(cell_rating, sizes * cell_pd) / np.bincount(cell_rating, sizes))
    order = np.argsort(logits)
    midpoints = (logits[order][1:] + logits[order][:-1]) / 2
    return np.where(lacking, order[np.searchsorted(midpoints, logit(pd))], rating)
