"""The sectors that a simulation draws, and the correlations of their factors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.book import Book
from jaxcredit.tables.reading.labels import natural_order
from jaxcredit.tables.sector_matrix import largest_change, nearest_correlation
from jaxcredit.warning import CodedWarning

_UNCHANGED = 1e-8


class SectorFactors(NamedTuple):
    """The sectors in use.

    Attributes:
        names: Their labels, sorted.
        correlation: [sector, sector] That of their factors. It is positive semidefinite, and may be singular.
        warnings: About any repair of it.
    """

    names: tuple[str, ...]
    correlation: NDArray
    warnings: tuple[CodedWarning, ...] = ()


def sector_factors(book: Book, proposals: Book | None = None) -> SectorFactors | None:
    """Those that a book, or a job's proposals, use. None without sectors."""
    asked, matrix = book.asked.sectors, book.sector_matrix
    if asked is None:
        return None
    labels = [name for each in (proposals, book) if each and each.sector for name in each.sector.names]
    # A book that is all in default has the one label "".
    names = tuple(natural_order({name.casefold(): name for name in labels if name}.values())) or ("",)
    if names == ("",):
        return SectorFactors(names, np.ones((1, 1)))
    if matrix is None:
        return SectorFactors(names, _common(float(asked.correlation), len(names)))
    places = np.array(matrix.places(names))
    written = matrix.values[np.ix_(places, places)]
    correlation = nearest_correlation(written)
    change, words = largest_change(written, correlation, names)
    if change <= _UNCHANGED:
        return SectorFactors(names, correlation)
    text = (
        "The sectors' matrix is not quite a correlation matrix, as happens after rounding, so the nearest "
        f"one is used. The largest change is {words}."
    )
    return SectorFactors(names, correlation, (CodedWarning("sector_matrix_repaired", text),))


def in_sectors(book: Book, sectors: SectorFactors | None) -> Book:
    """The book with its sectors numbered as these are."""
    if sectors is None or book.sector is None:
        return book
    place = {name.casefold(): at for at, name in enumerate(sectors.names)}
    if lacking := [repr(name) for name in book.sector.names if name and name.casefold() not in place]:
        raise InputError(
            f"The sector {listing(lacking)} was not simulated, since the book has no loan in it. Its sectors "
            f"are: {listing(sectors.names, 30)}. Simulate it with a loan of no exposure in that sector, or "
            "give the proposals in a job's [what_if]."
        )
    places = [place.get(name.casefold(), 0) for name in book.sector.names]
    return replace(book, sector=book.sector.recoded(places, sectors.names))


def _common(correlation: float, size: int) -> NDArray:
    if size > 1 and correlation < -1 / (size - 1) - _UNCHANGED:
        raise InputError(
            f"The sectors' correlation is {correlation:g}, but {size} sectors cannot all be correlated below "
            f"{-1 / (size - 1):.4g}. Give a higher one, or a matrix."
        )
    return np.where(np.eye(size, dtype=bool), 1.0, correlation)
