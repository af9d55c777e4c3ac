"""Who causes the loss: each loan's share of the expected loss, of VaR and of ES, from the tail's sums.

A contribution to ES is the loan's mean loss in the tail. One to VaR is its mean loss in a narrow window
around VaR, which is the difference between a wider tail and a narrower one. Both are scaled to the totals.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.portfolio.chunks import over
from jaxcredit.portfolio.distribution import Measure, StratifiedDistribution, deviations
from jaxcredit.portfolio.measures.tail import TailSums
from jaxcredit.portfolio.node_sums import slot_losses
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.profiles import SlotWeights
from jaxcredit.portfolio.segments import NodeWeights
from jaxcredit.portfolio.simulation.split import SplitBook
from jaxcredit.warning import CodedWarning

ROUGH = 0.2
"""A figure whose standard error is over this share of it is too rough to use."""

_MOST_MISMATCH, _MOST_ERRORS, _MOST_ROUGH_SHARE = 0.02, 4, 0.1
_ROUNDING, _MOST_STRAIN = 1e-6, 0.2


class Contribution(NamedTuple):
    """Each [loan]'s `value`, and the [kind, replicate] deviations of a loan of a kind, `relative` to it."""

    value: NDArray
    relative: NDArray


class Contributions(NamedTuple):
    """The loans' contributions.

    Attributes:
        kind: [loan] Loans of a kind err together: they have like PDs and sizes, or are one row of a name.
        expected: To the expected loss.
        var: To VaR.
        es: To ES.
        es_per_pd: [loan] The derivative of ES by its through-the-cycle PD.
        es_of_migration: Under valuation, the part of ES that is lost by rating changes.
        warnings: About their precision.
    """

    kind: NDArray
    expected: Contribution
    var: Contribution
    es: Contribution
    es_per_pd: NDArray
    es_of_migration: Measure | None
    warnings: list[CodedWarning]


class NamedLoans(NamedTuple):
    """The `loans` of the names, and the place of each one's `row` among theirs; with each row's `node`."""

    loans: NDArray
    row: NDArray
    node: NDArray


def named_loans(book: SplitBook) -> NamedLoans:
    """All that the contributions need of the book's rows, which can then be let go."""
    rows = book.name_rows
    loans = np.flatnonzero(book.is_name[book.prepared.exposures.obligor]) if len(rows) else rows
    order = np.argsort(rows)
    own = loans if isinstance(book.row, slice) else book.row[loans]
    return NamedLoans(
        loans, order[np.searchsorted(rows, own, sorter=order)], book.rows.segments.of(rows).defaults().nearest
    )


def attribute(
    prepared: PreparedModel, named: NamedLoans, sums: TailSums, unit: float, reported: StratifiedDistribution
) -> Contributions:
    """Share out the `reported` totals. The `sums` are in multiples of `unit`."""
    (expected, es, var, es_per_pd, *migration), kind = _of_small_obligors(prepared, sums)
    of_names, name_sums = _of_names(prepared, named, sums, unit)
    es[named.loans], var[named.loans], es_per_pd[named.loans] = of_names
    small_sums = sums.small.by_replicate.swapaxes(2, 3).reshape(*name_sums.shape[:2], -1)
    kind[named.loans] = small_sums.shape[2] + named.row
    es_relative, var_relative = _relative_deviations(np.concatenate([small_sums, name_sums], axis=2), sums)

    by_regime, (means, errors) = np.abs(prepared.calibrated.amounts.sum(axis=1)), prepared.mean_pds
    by_node = _ratio(np.einsum("r,krn->nk", by_regime, errors), (by_regime @ means)[:, None])
    expected_relative = np.vstack([np.repeat(by_node, len(sums.small.sizes), axis=0), by_node[named.node]])

    totals = reported._tail(prepared.inputs.options.levels[-1])
    if totals["var"].value and not var.any():
        var, var_relative = es.copy(), es_relative
    losses = prepared.loss_on_default(named.loans)
    most = _Limits(
        named.loans,
        np.full(len(named.loans), np.inf) if prepared.can_gain else losses.fixed + losses.at_stake,
    )
    by_kind = np.bincount(kind, es, len(es_relative))
    unscaled = Measure(by_kind.sum(), by_kind @ es_relative)
    scaled_es = _scaled(Contribution(es, es_relative), kind, most, totals["es"])
    scaled_var = _scaled(Contribution(var, var_relative), kind, most, totals["var"])
    warnings = [*_mismatch(unscaled, sums.es), *_roughness(np.abs(by_kind), scaled_es.relative)]
    es_of_migration = None
    for own in migration:
        own[named.loans] = unit * _es_and_var(sums.names.migration, sums)[0][named.row] / sums.scenarios
        of_kinds = np.bincount(kind, own, len(es_relative)) * (
            totals["es"].value / unscaled.value if unscaled.value else 1
        )
        es_of_migration = Measure(of_kinds.sum(), of_kinds @ scaled_es.relative)
    return Contributions(
        kind,
        Contribution(expected, expected_relative),
        scaled_var,
        scaled_es,
        es_per_pd,
        es_of_migration,
        warnings,
    )


def _of_small_obligors(prepared: PreparedModel, sums: TailSums) -> tuple[list[NDArray], NDArray]:
    """[loan] Its parts of the expected loss, ES and VaR, its derivative and its kind, were it no name.

    Under valuation the last of the columns is the part of its ES that is lost by rating changes.
    """
    small, exposures, segments = sums.small, prepared.exposures, prepared.family.segments
    sizes, in_tails = small.sizes, small.in_tail / sums.scenarios
    outcomes = prepared.family.inputs.outcomes if len(exposures) else None
    mean_pds = prepared.mean_pds.value
    if outcomes is not None:
        mean_pds = np.diff(mean_pds.reshape(2, outcomes.slots + 1, -1), axis=1, prepend=0).reshape(2, -1)
    expected = np.broadcast_to(mean_pds[:, None], small.per_pd.shape)
    per_pd = small.per_pd / sums.scenarios / sums.edges.tail[0]
    columns = np.stack([expected, *_es_and_var(in_tails, sums), per_pd], axis=-1)
    table = np.ascontiguousarray(columns.transpose(2, 1, 0, 3)).reshape(-1, columns.shape[-1])
    found = [np.empty(len(exposures)) for _ in range(table.shape[1] + (outcomes is not None))]
    kind = np.empty(len(exposures), np.int32)

    def read(table: NDArray, weights: NodeWeights | SlotWeights, means: NDArray, place: NDArray) -> NDArray:
        """[column, loan] For these [regime, loan] mean losses, at these places on the grid of sizes."""
        below = np.minimum(place.astype(np.int32), len(sizes) - 2)
        above = means * (place - below)
        shares = np.stack([*(means - above), *above], axis=1)
        parts = 2 * below[:, None] + np.arange(4, dtype=np.int32)
        return weights.refined(parts, shares, 2 * len(sizes)).to_loans(table).T

    def of_chunk(loans: slice) -> None:
        own, losses = segments.of(loans), prepared.loss_on_default(loans)
        places = np.interp(sums.size[:, exposures.obligor[loans]], sizes, np.arange(len(sizes)))
        if outcomes is None or prepared.profiles is None:
            values = list(read(table, prepared.loss_weights(loans), losses.means, places[0]))
        else:
            profiles, within = prepared.profiles.of(loans), own.within()
            means = slot_losses(losses, profiles.by_slot(), profiles.extras()).swapaxes(0, 1)
            tables = np.split(table, outcomes.slots + 1)[1:]
            by_outcome = np.array(
                [read(each, within, *rest) for each, *rest in zip(tables, means, places, strict=True)]
            )
            values = [*by_outcome.sum(axis=0), by_outcome[outcomes.defaults :, 1].sum(axis=0)]
        for column, value in zip(found, values, strict=True):
            np.maximum(value, -np.inf if prepared.can_gain else 0, out=column[loans])
        kind[loans] = own.defaults().nearest.astype(np.int32) * len(sizes) + np.rint(places[0]).astype(
            np.int32
        )

    list(over(of_chunk, prepared.chunks()))
    return found, kind


def _of_names(
    prepared: PreparedModel, named: NamedLoans, sums: TailSums, unit: float
) -> tuple[NDArray, NDArray]:
    """[3, loan] Its parts of ES and VaR, and its derivative; and the rows' [replicate, edge, row] sums."""
    losses, totals, rows = prepared.loss_on_default(named.loans), sums.names, len(named.node)
    drawn = losses.at_stake * ([1 - sums.recession, sums.recession] @ losses.mean_draws)

    def shares(claims: NDArray) -> NDArray:
        return _ratio(claims, np.bincount(named.row, claims, rows)[named.row])

    extra_sums = unit * _normalised(totals.extra, sums)
    fixed_sums = _normalised(totals.fixed, sums) * np.bincount(named.row, losses.fixed, rows)
    drawn_sums = _normalised(totals.drawn, sums) * np.bincount(named.row, losses.at_stake, rows)
    by_loan = shares(losses.fixed) * fixed_sums.sum(axis=0)[:, named.row]
    by_loan += shares(drawn) * drawn_sums.sum(axis=0)[:, named.row]
    by_loan += extra_sums.sum(axis=0)[:, named.row]  # Only a row that is one loan has any.
    per_pd = shares(losses.fixed + drawn) * unit * totals.per_pd[named.row] / sums.edges.tail[0]
    found = np.stack([*_es_and_var(by_loan, sums), per_pd]) / sums.scenarios
    return found if prepared.can_gain else found.clip(0), fixed_sums + drawn_sums + extra_sums


def _normalised(by_replicate: NDArray, sums: TailSums) -> NDArray:
    """A name's [replicate, edge, row] sums, as shares of its own estimate of each tail's weight.

    A name that is in default throughout the tail then has a chance of exactly 1 there.
    """
    own, mass = (_es_and_var(each.sum(axis=0), sums) for each in (by_replicate, sums.names.mass))
    in_tail, in_window = map(_ratio, own, mass)
    return by_replicate - np.stack([in_tail, in_window, in_window]) * (sums.names.mass - sums.mass[..., None])


def _es_and_var(in_tails: NDArray, sums: TailSums) -> tuple[NDArray, NDArray]:
    """From a loss's mean times being in each [edge]'s tail, to its mean in the tail and in VaR's window."""
    tail, wider, narrower = sums.edges.tail
    return in_tails[0] / tail, (in_tails[1] - in_tails[2]) / (wider - narrower)


def _relative_deviations(by_replicate: NDArray, sums: TailSums) -> tuple[NDArray, NDArray]:
    """[kind, replicate] For ES and for VaR, from [replicate, edge, kind] sums.

    A replicate with too much weight in a tail moves its edge, which takes out scenarios like those there.
    """
    own, wider, narrower = by_replicate.sum(axis=0) / sums.scenarios
    reach = sums.edges.tail[1] - sums.edges.tail[0]
    at_var, slope = (wider - narrower) / (2 * reach), (wider + narrower - 2 * own) / reach
    at_edges = np.stack([at_var, at_var + slope, at_var - slope])
    at_edges = np.where(own < 0, at_edges.clip(None, 0), at_edges.clip(0))
    errors = deviations(by_replicate - sums.mass[..., None] * at_edges, sums.scenarios)
    return _ratio(errors[:, 0], own).T, _ratio(errors[:, 1] - errors[:, 2], wider - narrower).T


class _Limits(NamedTuple):
    """Some `loans`, and the `most` that each can lose."""

    loans: NDArray
    most: NDArray


def _scaled(found: Contribution, kind: NDArray, limits: _Limits, total: Measure) -> Contribution:
    """Scale the values, in place. A share errs by its own error less their sum's, and the total adds its own.

    A loan that would lose its all, or more, is held at that, if the others can well take up the difference.
    """
    (value, relative), (loans, most) = found, limits
    whole = value.sum()
    if value.min(initial=0) < 0 or total.value < 0:
        return _shifted(found, kind, total)
    if not (whole and total.value):
        return Contribution(0 * value, 0 * relative)
    is_held = value[loans] * max(total.value / whole, 1) >= most * (1 - _ROUNDING)
    left, others = total.value - most[is_held].sum(), whole - value[loans[is_held]].sum()
    if not abs(left / total.value - others / whole) < _MOST_STRAIN * others / whole:
        is_held, left, others = np.zeros_like(is_held), total.value, whole
    value[loans[is_held]] = 0
    by_kind = np.bincount(kind, value, len(relative))
    value *= left / others
    value[loans[is_held]] = most[is_held]
    relative = relative - by_kind @ relative / others + total.deviations / left
    return Contribution(value, relative * (by_kind > 0)[:, None])


def _shifted(found: Contribution, kind: NDArray, total: Measure) -> Contribution:
    """The same for values of either sign, whose sum may be near 0. Each takes up the gap by its own size."""
    (value, relative), gross = found, np.abs(found.value).sum() or 1
    by_kind = np.bincount(kind, value, len(relative))
    value += np.abs(value) * ((total.value - by_kind.sum()) / gross)
    gap = (total.deviations - by_kind @ relative) / gross
    return Contribution(value, (relative + np.sign(by_kind)[:, None] * gap) * (by_kind != 0)[:, None])


def _mismatch(found: Measure, es: Measure) -> list[CodedWarning]:
    gap = found.less(es).estimate
    if abs(gap) <= _MOST_MISMATCH * abs(es.value) + _MOST_ERRORS * gap.se or not es.value:
        return []
    text = (
        f"The contributions came to {found.value / es.value:.0%} of ES before they were scaled to it, which "
        "is further off than their errors allow. Treat them as rough, and raise scenarios."
    )
    return [CodedWarning("contributions_rescaled", text)]


def _roughness(by_kind: NDArray, relative: NDArray) -> list[CodedWarning]:
    rough = by_kind[np.linalg.norm(relative, axis=1) > ROUGH].sum()
    if rough <= _MOST_ROUGH_SHARE * by_kind.sum():
        return []
    text = (
        f"Loans that make up {rough / by_kind.sum():.0%} of ES have contributions with errors of over "
        f"{ROUGH:.0%}, which is too rough to use. Set importance_sampling, or raise scenarios."
    )
    return [CodedWarning("rough_contributions", text)]


def _ratio(part: NDArray, whole: NDArray) -> NDArray:
    return np.divide(part, whole, out=np.zeros(np.broadcast(part, whole).shape), where=whole != 0)
