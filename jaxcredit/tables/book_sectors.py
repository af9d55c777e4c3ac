"""The columns of a book that say how its loans move together: sectors, weights and asset correlations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, as_labels, check_between, did_you_mean, listing
from jaxcredit.tables.reading.columns import Category, Column, Number
from jaxcredit.tables.reading.labels import Labels, natural_order
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.sector_matrix import MAX_SECTORS, SectorMatrix, read_sector_matrix
from jaxcredit.warning import CodedWarning

ASSET_CORRELATION = Number("asset_correlation", unit="fraction", blank=True, most=1, stand_in=0.1)

_NOT_MISSING = ("NA", "none")  # as the labels of sectors


@dataclass(frozen=True, kw_only=True, eq=False)
class Sectors:
    """Gives each sector a systematic factor of its own. Give `correlation`, and one of `by` and `weights`.

    Attributes:
        by: The book's column that holds each loan's sector, such as "industry".
        weights: The book's columns that hold each loan's weights on the factors, one for each sector. A
            loan's factor is their weighted sum, scaled to variance 1. An empty cell is 0.
        correlation: That between any two sectors' factors. Or a square matrix of them, as a frame or a file,
            with the sectors as the labels of its rows and of its columns, in any order.
    """

    by: str | None = None
    weights: Sequence[str] = ()
    correlation: Any = None

    def __post_init__(self) -> None:
        weights = tuple(as_labels("weights", () if self.weights is None else self.weights))
        object.__setattr__(self, "weights", weights)
        if (self.by is None) == (not weights):
            raise InputError(
                'Sectors need exactly one of by, a column of labels such as "industry"; and weights, a list '
                "of columns of factor weights."
            )
        if self.by is not None and not (isinstance(self.by, str) and self.by.strip()):
            raise InputError(f'by is {self.by!r}, but must name a column of the book, such as "industry".')
        if len({name.strip().casefold() for name in weights}) < len(weights):
            raise InputError(f"weights names a column twice: {listing(weights, 30)}. Name each once.")
        if self.correlation is None:
            raise InputError(
                "Sectors need their correlation: one number for any two of them, which is 0 if they are "
                "independent; or a labelled matrix."
            )
        if getattr(self.correlation, "shape", None) == ():
            object.__setattr__(self, "correlation", self.correlation.item())
        if isinstance(self.correlation, Real):
            check_between("The sectors' correlation", self.correlation, -1, 1, ends=True)


class BookSectors(NamedTuple):
    """What `read_sectors` finds. All are None without sectors.

    Attributes:
        labels: Each row's sector. The names are those of performing loans, sorted.
        weights: [sector, row] If the book gives weights.
        matrix: The user's correlations, unless they are one number.
    """

    labels: Labels | None = None
    weights: NDArray | None = None
    matrix: SectorMatrix | None = None


def sector_columns(sectors: Sectors | None) -> tuple[str | Column, ...]:
    """Those of the book that hold the sectors."""
    if sectors is None:
        return ()
    return (sectors.by,) if sectors.by else tuple(map(_weight, sectors.weights))


def read_sectors(table: Table, sectors: Sectors | None, performing: NDArray) -> BookSectors:
    """A book's sectors, checked against any matrix, whose spelling they take."""
    if sectors is None:
        return BookSectors()
    matrix = None if isinstance(sectors.correlation, Real) else read_sector_matrix(sectors.correlation)
    if sectors.by:
        return BookSectors(_labels(table, sectors.by, matrix, performing), None, matrix)
    return _weights(table, sectors.weights, matrix, performing)


def read_asset_correlations(table: Table, performing: NDArray) -> NDArray:
    """[row] Each loan's own. One in default needs none, and then has 0."""
    name = ASSET_CORRELATION.name
    if not table.has(name):
        raise table.missing_column(name, ', which the correlation "book" needs')
    values = table.read(ASSET_CORRELATION)
    remedy = "Give a number from 0 to below 1, such as 0.12."
    table.refuse(performing & np.isnan(values), name, "is missing", remedy)
    table.refuse(performing & (values == 1), name, "leaves the obligor no risk of its own", remedy)
    return np.where(performing, values, 0.0)


def _weight(name: str) -> Number:
    return Number(name, blank=True, signed=True)


def _with_column(table: Table, name: str, option: str) -> Table:
    """The table in which `name` finds its column, even if that also stands for one of ours."""
    if name in table.renamed or not table.may_locate(name):
        table.locate(name, option)
        return table
    return replace(table, renamed=table.renamed | {name: table.locate(name, option)})


def _labels(table: Table, column: str, matrix: SectorMatrix | None, performing: NDArray) -> Labels:
    table = _with_column(table, column, "the sectors' by")
    labels = table.read(Category(column, blank=True, keep=(*_NOT_MISSING, *(matrix.names if matrix else ()))))
    blank = labels.rows_with([not name for name in labels.names])
    table.refuse(performing & blank, column, "is missing, so the loan has no sector", "Give its sector.")
    in_use = np.zeros(len(labels.names), bool)
    in_use[labels.codes if performing.all() else labels.codes[performing]] = True

    spelled = list(labels.names)
    if matrix is not None:
        places = matrix.places(labels.names)
        is_lacking = [bool(used) and place is None for used, place in zip(in_use, places, strict=True)]
        if any(is_lacking):
            lacking = [name for name, lacks in zip(spelled, is_lacking, strict=True) if lacks]
            rows = performing & labels.rows_with(is_lacking)
            table.refuse(rows, column, f"is a sector that {matrix.table} lacks", _remedy(lacking, matrix))
        spelled = ["" if place is None else matrix.names[place] for place in places]
    names = natural_order({name for name, used in zip(spelled, in_use, strict=True) if used}) or [""]
    if len(names) > MAX_SECTORS:
        raise InputError(
            f"{table.name}: the column {column!r} has {len(names):,} sectors, over the limit of "
            f"{MAX_SECTORS}. Group them."
        )
    place = {name: at for at, name in enumerate(names)}
    return labels.recoded([place.get(name, 0) for name in spelled], names)


def _remedy(lacking: Sequence[str], matrix: SectorMatrix) -> str:
    hint = did_you_mean(lacking[0], matrix.names)
    return (
        f"Add {listing(map(repr, lacking), 30)} to the matrix, or use its labels: "
        f"{listing(matrix.names, 30)}.{hint}"
    )


def _weights(
    table: Table, columns: Sequence[str], matrix: SectorMatrix | None, performing: NDArray
) -> BookSectors:
    names = natural_order(columns)
    weights = np.empty((len(names), len(table)))
    largest, codes = np.zeros(len(table)), np.zeros(len(table), np.int32)
    for at, name in enumerate(names):
        weights[at] = np.nan_to_num(_with_column(table, name, "the sectors' weights").read(_weight(name)))
        size = np.abs(weights[at])
        codes[size > largest] = at
        np.maximum(largest, size, out=largest)
    if matrix is not None:
        places = matrix.places(names)
        if lacking := [name for name, place in zip(names, places, strict=True) if place is None]:
            raise InputError(
                f"{matrix.table} lacks a sector that the weights name. {_remedy(lacking, matrix)}"
            )
    if (unweighted := performing & (largest == 0)).any():
        text = (
            f"{unweighted.sum():,} of the loans have no weight on any sector, first in "
            f"{table.row(int(unweighted.argmax()))}. They have no systematic risk, and are listed under "
            f"{names[0]!r}."
        )
        table.warn(CodedWarning("no_sector_weights", text, headline=True))
    return BookSectors(Labels(codes, tuple(names)), weights, matrix)
