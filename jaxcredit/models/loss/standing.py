"""Each performing loan's long-run PD, and what it moves with. An obligor's loans take its riskiest's."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from jaxcredit.errors import InputError, listing
from jaxcredit.kernels.logit_normal import mean_probability
from jaxcredit.models.frailty.fit import FrailtyFit, data_of, outlook_of
from jaxcredit.models.loss.settings import AssetCorrelation
from jaxcredit.tables.book import Book
from jaxcredit.tables.ratings import RatingScale


class Standing(NamedTuple):
    """Arrays have an entry for each performing loan, but for those of the cells."""

    owner: NDArray
    pd: NDArray  # over one year
    own: NDArray  # whether that is the book's, and not its cell's
    rating: NDArray  # of the obligor's largest loan, which sets its correlation; as places among the book's
    basel_class: NDArray  # likewise
    cell: NDArray
    codes: NDArray  # (cell, dimension): places among the history's categories. With no history, one cell
    spread: NDArray  # (cell,): the deviation of its logit PD


def standing_of(book: Book, fit: FrailtyFit | None) -> Standing:
    rows = np.flatnonzero(~book.in_default)
    given = np.full(len(rows), np.nan) if book.pd is None else book.pd[rows]
    rating, own = book.categories["rating"].codes[rows], ~np.isnan(given)
    pd, cell, codes, spread = given, np.zeros(len(rows), np.intp), np.zeros((1, 1), int), np.zeros(1)
    if fit is not None:
        categories = data_of(fit).history.categories
        places = [
            _nearest_rating(fit, rating, given),
            *(book.categories[name].codes[rows] for name in list(categories)[1:]),
        ]
        shape = [len(labels) for labels in categories.values()]
        present, cell = renumber(np.ravel_multi_index(tuple(places), shape))
        codes = np.column_stack(np.unravel_index(present if len(rows) else [0], shape))
        yearly, spread = _long_run(fit, codes)
        pd = np.where(own, given, yearly[cell])
    kind, exposure, cell = book.basel_class[rows], book.exposure[rows], cell.astype(np.int32)
    if book.obligor is None or not len(rows):
        return Standing(np.arange(len(rows), dtype=np.int32), pd, own, rating, kind, cell, codes, spread)
    owner = renumber(book.obligor[rows])[1].astype(np.int32)
    lead, largest = _highest(owner, pd, exposure, own, cell), _highest(owner, exposure, rating, kind)
    return Standing(owner, pd[lead], own[lead], rating[largest], kind[largest], cell[lead], codes, spread)


def _highest(owner: NDArray, *keys: NDArray) -> NDArray:
    """For each loan, its owner's with the highest first key. The others break ties."""
    owners = owner.max() + 1
    chosen, tied = np.empty(owners, np.int32), np.arange(len(owner), dtype=np.int32)
    for key in (None, *keys):
        whose = owner[tied]
        if key is not None:
            values, best = key[tied].astype(float), np.full(owners, -np.inf)
            np.maximum.at(best, whose, values)
            kept = values == best[whose]
            tied, whose = tied[kept], whose[kept]
        chosen[whose] = tied
        tied = tied[(np.bincount(whose, minlength=owners) > 1)[whose]]
    return chosen[owner]


def rating_correlations(book: Book, correlation: AssetCorrelation) -> NDArray | None:
    """For each of the book's ratings; None for Basel's formula. A rating not in use may have NaN."""
    codes, names = book.categories["rating"]
    if not isinstance(correlation, Mapping):
        return None if correlation == "basel" else np.full(len(names), correlation, float)
    scale, values = RatingScale(list(correlation), {}, ()), list(correlation.values())
    found = np.array([np.nan if (place := scale.match(name)[0]) is None else values[place] for name in names])
    used = np.bincount(codes[~book.in_default], minlength=len(names)) > 0
    if lacking := [repr(names[at]) for at in np.flatnonzero(used & np.isnan(found))]:
        raise InputError(
            f"The asset correlation has no value for the rating {listing(lacking)}. Give one for each rating "
            "in the "
            'book; "" stands for none.'
        )
    return found


def renumber(codes: NDArray) -> tuple[NDArray, NDArray]:
    """`np.unique` with its inverse, for small integers and without the sort."""
    used = np.bincount(codes) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[codes]


def _long_run(fit: FrailtyFit, codes: NDArray) -> tuple[NDArray, NDArray]:
    data = data_of(fit)
    cells = data.layout(codes).cells(outlook_of(fit).parameters)
    spread = np.linalg.norm(cells.loading, axis=1)
    by_period = np.minimum(mean_probability(cells.intercept, spread), 1 - 1e-15)
    return np.minimum(
        -np.expm1(data.history.timeline.per_year * np.log1p(-np.asarray(by_period))), 1 - 1e-15
    ), spread


def _nearest_rating(fit: FrailtyFit, rating: NDArray, pd: NDArray) -> NDArray:
    """A loan whose rating the history lacks takes the loadings of the rating whose PD is nearest its own."""
    history = data_of(fit).history
    count, sizes = len(history.categories["rating"]), history.at_risk.sum(axis=0)
    if not (lacking := rating >= count).any():
        return rating
    yearly, own = _long_run(fit, history.cells)[0], history.cells[:, 0]
    usual = logit(np.bincount(own, sizes * yearly) / np.bincount(own, sizes))
    order = np.argsort(usual)
    return np.where(
        lacking, order[np.searchsorted((usual[order][1:] + usual[order][:-1]) / 2, logit(pd))], rating
    )
