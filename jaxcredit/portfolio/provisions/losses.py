"""The ECL of some loans under every scenario: by the kernel if they perform, and else as loans in default."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels.ecl import CreditLosses, PdCurves, Security, expected_credit_loss
from jaxcredit.kernels.schedule import Schedules
from jaxcredit.portfolio.exposures import Selection
from jaxcredit.portfolio.measures.defaulted import Valuation, value_in_default
from jaxcredit.portfolio.provisions.outlook import Loans, Outlook, Points
from jaxcredit.portfolio.schedules import schedules_of
from jaxcredit.tables.book import Book

_SMALL_PIECE, _LARGE_PIECE = 2**11, 2**14


class Expected(NamedTuple):
    """What each scenario expects of some performing loans.

    Attributes:
        losses: Their ECLs, each as [scenario, loan].
        pd_12m: [scenario, loan] The chance of default within a year, however soon the loan matures.
        pd_lifetime: [scenario, loan] That within its life, if it was asked for.
    """

    losses: CreditLosses
    pd_12m: NDArray
    pd_lifetime: NDArray | None


def expect(outlooks: Sequence[Outlook], loans: Loans, *, lifetime_pds: bool) -> Expected:
    """Scenarios that share their loans' terms and curves go through the kernel together."""
    shape = (len(outlooks), len(loans.rows))
    losses, pd_12m = np.zeros((len(CreditLosses._fields), *shape)), np.empty(shape)
    pd_lifetime = np.empty(shape) if lifetime_pds else None
    for places in _batches(outlooks):
        batch = [outlooks[place] for place in places]
        schedules, points = schedules_of(batch[0].book, loans.rows), batch[0].points(loans)
        owners = np.repeat(places, [len(outlook.cumulative) for outlook in batch])
        by_regime = _batch_losses(batch, loans.rows, schedules, points)
        for column, owner in enumerate(owners):
            losses[: len(by_regime), owner] += by_regime[:, column]
        for place, outlook in zip(places, batch, strict=True):
            pd_12m[place] = outlook.pds_by(points, 12).sum(axis=0)
            if pd_lifetime is not None:
                pd_lifetime[place] = outlook.pds_by(points, schedules.months).sum(axis=0)
    return Expected(CreditLosses(*losses), pd_12m, pd_lifetime)


def discount_rates(book: Book, rows: NDArray) -> NDArray:
    """The effective rates of some rows, or one for all. A loan that has none is not discounted."""
    assert book.staging is not None
    rates = book.staging.effective_rate
    return np.nan_to_num(rates[rows] if rates.ndim else rates)


def by_life(months: NDArray) -> NDArray:
    """The order of some loans in which the kernel is quickest."""
    return np.argsort(months.astype(np.int16), kind="stable")


class Arguments(NamedTuple):
    """Those of `expected_credit_loss`, as NumPy's arrays."""

    schedules: Schedules
    pds: PdCurves | NDArray | None
    lgd: NDArray
    effective_rate: NDArray
    security: Security | None

    def of(self, loans: Selection, count: int) -> "Arguments":
        """Those of so many of the loans. One number for all is repeated, so that books share a program."""

        def taken(column: NDArray) -> NDArray:
            return column[..., loans] if np.ndim(column) else np.full(count, column)

        pds, security = self.pds, self.security
        if isinstance(pds, PdCurves):
            pds = PdCurves(pds.cumulative, *jax.tree.map(lambda points: points[loans], pds[1:]))
        else:
            pds = jax.tree.map(taken, pds)
        return Arguments(
            jax.tree.map(taken, self.schedules),
            pds,
            taken(self.lgd),
            taken(self.effective_rate),
            security and security._replace(value=taken(security.value)),
        )


def kernel_pieces(
    arguments: Arguments, period_months: int, chosen: NDArray, measures: int
) -> Iterator[tuple[Selection, list[NDArray]]]:
    """The first so many `measures` of the `chosen` loans, in pieces of one size, which compiles once."""
    size = _LARGE_PIECE if arguments.lgd.shape[-1] > _LARGE_PIECE else _SMALL_PIECE
    for first in range(0, len(chosen), size):
        own = chosen[first : first + size]
        count, piece = len(own), _as_slice(own)
        # The first loan fills up the last piece, since the shortest costs least.
        padded = piece if count == size else np.append(own, np.full(size - count, chosen[0]))
        found = _first_measures(arguments.of(padded, size), period_months, measures)
        yield piece, [np.asarray(each)[:, :count] for each in found]


def _as_slice(places: NDArray) -> Selection:
    """Rising places as a slice if they have no gap, so that nothing is copied."""
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] == len(places) - 1 else places


@partial(jax.jit, static_argnums=(1, 2))
def _first_measures(arguments: Arguments, period_months: int, measures: int) -> tuple:
    return expected_credit_loss(*arguments, period_months=period_months)[:measures]


def value_impaired(outlook: Outlook, rows: NDArray[np.bool_]) -> Valuation:
    """Value these rows as loans in default. The book's own provisions have no part in that."""
    book, inputs = outlook.book, outlook.inputs
    design = None if book.design is None else book.design[:, rows]
    lgds = outlook.lgds.of_rows(rows)
    if rows.any() and np.isfinite(outlook.steps_ahead).any():
        lgds = inputs.models.lgd_inputs().distributions(design, outlook.steps_ahead)
    impaired = replace(book, in_default=rows, provision=None)
    return value_in_default(replace(inputs, book=impaired), lgds, outlook.cycle, with_distribution=False)


def _batches(outlooks: Sequence[Outlook]) -> list[list[int]]:
    found: dict[tuple, list[int]] = {}
    for place, each in enumerate(outlooks):
        key = (
            id(each.book),
            id(each.segments),
            each.cumulative.shape[1:],
            each.period_months,
            len(each.prices),
        )
        found.setdefault(key, []).append(place)
    return list(found.values())


def _batch_losses(batch: Sequence[Outlook], rows: NDArray, schedules: Schedules, points: Points) -> NDArray:
    """[measure, column, loan], with a column for each regime of each scenario.

    Loans with no commitment need only the first two measures.
    """
    first = batch[0]
    measures = len(CreditLosses._fields) if np.any(schedules.commitment) else 2
    lgd = np.concatenate([outlook.mean_lgds(rows) for outlook in batch])
    curves = PdCurves(
        np.concatenate([outlook.cumulative for outlook in batch]),
        points.curve.astype(np.int32),
        points.weight,
    )
    rate, found = discount_rates(first.book, rows), np.empty((measures, *lgd.shape))
    sources = [(~points.is_own, curves, first.period_months), (points.is_own, points.pd, 12)]
    for is_alike, security in _by_security(batch, rows):
        for follows, pds, months in sources:
            chosen = np.flatnonzero(is_alike & follows)
            for piece, losses in kernel_pieces(
                Arguments(schedules, pds, lgd, rate, security), months, chosen, measures
            ):
                for into, measure in zip(found, losses, strict=True):
                    into[:, piece] = measure
    return found


def _by_security(batch: Sequence[Outlook], rows: NDArray) -> Iterator[tuple[NDArray, Security | None]]:
    """The unsecured loans, and then the secured, whose every month the kernel must visit."""
    book = batch[0].book
    value = book.terms.of(rows).collateral
    yield np.isnan(value), None
    if book.asked.collateral is not None:
        index = np.array([outlook.prices for outlook in batch for _ in outlook.cumulative])
        yield ~np.isnan(value), Security(value, np.float64(book.asked.collateral.floor), index)
