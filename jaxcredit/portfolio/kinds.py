"""Kinds of obligor under an asset correlation: those that share a correlation and a systematic factor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import logit

from jaxcredit.portfolio.exposures import Exposures, Selection, renumber
from jaxcredit.portfolio.options import AssetCorrelation
from jaxcredit.portfolio.segments import BAND_NODES
from jaxcredit.portfolio.through_the_cycle import rating_correlations
from jaxcredit.tables.book import Book
from jaxcredit.warning import CodedWarning

_FEW_NODES = 4096
_STEPS = (0.002, 0.005, 0.01, 0.02)  # to which correlations may be rounded
_WEIGHT_STEP = 5  # times that, for weights


@dataclass(frozen=True, eq=False)
class Kinds:
    """An obligor is of the kind of its largest loan.

    Attributes:
        kind: [loan] Its kind.
        largest: Selects each loan's obligor's largest loan.
        correlation: [kind] The asset correlation; None for Basel's.
        basel_class: [kind] The asset class, if the correlation is Basel's.
        weights: [kind, sector] The weights on the sector factors; None without sectors.
        warnings: About any rounding.
    """

    kind: NDArray
    largest: Selection
    correlation: NDArray | None
    basel_class: NDArray | None
    weights: NDArray | None
    warnings: tuple[CodedWarning, ...]


class _Terms(NamedTuple):
    """What each loan takes from its obligor's largest: labels, and numbers that may be rounded."""

    labels: list[NDArray]
    correlation: NDArray | None
    weights: NDArray | None

    def kinds(self, step: float) -> NDArray:
        """[loan] Its kind, with the numbers rounded to this step, or not at all."""
        columns = list(self.labels)
        if self.correlation is not None:
            columns.append(np.round(self.correlation / step) if step else self.correlation)
        if self.weights is not None:
            columns += list(np.round(self.weights / (_WEIGHT_STEP * step)) if step else self.weights)
        return joint_codes(*columns)


def obligor_kinds(
    book: Book, exposures: Exposures, pds: NDArray, given: AssetCorrelation, by_sector: bool
) -> Kinds:
    """Sort the loans into kinds. `pds` are their obligors', and `given` is the job's asset correlation."""
    rows, is_own = exposures.rows, isinstance(given, str) and given == "book"
    rating, basel_class = book.categories["rating"].codes[rows], book.basel_class[rows]
    by_rating = None if is_own else rating_correlations(book, given)
    own = book.asset_correlation[rows] if is_own and book.asset_correlation is not None else None
    sector = book.sector.codes[rows] if by_sector and book.sector else None
    weights = book.sector_weights[:, rows] if by_sector and book.sector_weights is not None else None

    decisive = [rating if by_rating is not None else basel_class if own is None else own]
    decisive += [] if sector is None else [sector] if weights is None else list(weights)
    largest = exposures.highest(exposures.amount, rating, basel_class, *decisive, alike=tuple(decisive))
    labels = [] if sector is None or weights is not None else [sector[largest]]
    if by_rating is not None:
        by_rating = np.nan_to_num(by_rating)
        labels.append(np.unique(by_rating, return_inverse=True)[1].astype(np.int32)[rating[largest]])
    elif own is None:
        labels.append(basel_class[largest])
    if weights is not None:
        weights = weights[:, largest] / np.maximum(np.abs(weights[:, largest]).sum(axis=0), 1e-300)
    terms = _Terms(labels, None if own is None else own[largest], weights)
    kind = _few_kinds(terms, pds)

    example = np.empty(int(kind.max(initial=-1)) + 1, np.intp)
    example[kind] = np.arange(len(kind))
    correlation = None if by_rating is None else by_rating[rating[largest][example]]
    changes = {}
    if terms.correlation is not None:
        (correlation,), changes["an asset correlation"] = _means(
            terms.correlation[None], kind, exposures.amount
        )
    by_kind = None
    if weights is not None:
        means, changes["a sector's share of a loan's weights"] = _means(weights, kind, exposures.amount)
        by_kind = means.T
    elif sector is not None and book.sector:
        by_kind = np.eye(len(book.sector.names))[sector[largest][example]]
    classes = basel_class[largest][example] if correlation is None else None
    return Kinds(kind, largest, correlation, classes, by_kind, _rounding(changes))


def joint_codes(*columns: NDArray) -> NDArray:
    """A code for each distinct row of these columns, from 0. They follow the values, and not their order."""
    codes = np.zeros((), np.intp)
    for column in columns:
        if column.dtype.kind == "f":
            column = pd.factorize(column, sort=True)[0]
        codes = codes * (int(column.max(initial=0)) + 1) + column
        if codes.max(initial=0) > 2**24:
            codes = pd.factorize(codes, sort=True)[0]
    return renumber(codes)[1]


def with_few_nodes(kind: NDArray, pds: NDArray) -> tuple[NDArray, int]:
    """The kinds, split by PD if a node for each PD takes fewer than bands would; and about how many nodes."""
    exact = joint_codes(kind, pds)
    bands = joint_codes(kind, np.floor(logit(pds).clip(-200)))
    one_each, banded = int(exact.max(initial=0)) + 1, BAND_NODES * (int(bands.max(initial=0)) + 1)
    return (exact, one_each) if one_each <= banded else (kind, banded)


def _few_kinds(terms: _Terms, pds: NDArray) -> NDArray:
    """Round the loans' own numbers as little as leaves few nodes, and not at all if that saves little."""
    exact = terms.kinds(0)
    if terms.correlation is None and terms.weights is None:
        return exact
    most = with_few_nodes(exact, pds)[1]
    if most <= _FEW_NODES:
        return exact
    for step in _STEPS:
        nodes = with_few_nodes(rounded := terms.kinds(step), pds)[1]
        if nodes <= _FEW_NODES:
            break
    return rounded if 2 * nodes < most else exact


def _means(values: NDArray, kind: NDArray, exposure: NDArray) -> tuple[NDArray, float]:
    """Each kind's mean of [column, loan] values, by exposure; and the furthest that any lies from its own."""
    weights = exposure + 1e-12 * exposure.max() + 1e-300
    means = np.array([np.bincount(kind, weights * each) for each in values]) / np.bincount(kind, weights)
    means = np.round(means, 12)  # The order of the rows must not show.
    return means, float(np.abs(means[:, kind] - values).max())


def _rounding(changes: dict[str, float]) -> tuple[CodedWarning, ...]:
    moved = [f"{name} by {change:.2g}" for name, change in changes.items() if change > 1e-9]
    if not moved:
        return ()
    text = (
        "The book has too many different correlations or sector weights to simulate each on its own. Like "
        f"loans share their mean, which moves {' and '.join(moved)} at most. That hardly changes the totals, "
        "but can move one loan's contribution by a few percent."
    )
    return (CodedWarning("loadings_banded", text),)
