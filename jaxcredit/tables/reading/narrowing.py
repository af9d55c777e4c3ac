"""A source's `where` and `join` applied to its table, with an account of every row that is left out."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Number
from jaxcredit.tables.reading.conditions import Condition
from jaxcredit.tables.reading.joins import keys_named, matched
from jaxcredit.tables.reading.named import LeftOut
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.selection import Rows, count_empty, place_of, rows_meeting, what_it_holds
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, shown
from jaxcredit.warning import CodedWarning

_KINDS_OF_FAULT = 6  # that a column of numbers can have


class Ledger(NamedTuple):
    """How a book accounts for its rows.

    Attributes:
        summed: The amount that is summed over those that are left out.
        unusable: From some rows with no match, and the places of the columns that they therefore lack, those
            that cannot be used. They are left out with a warning, unless the join says otherwise.
    """

    summed: Number
    unusable: Callable[[Table, Collection[int]], Rows]


def narrowed(table: Table, conditions: Sequence[Condition], ledger: Ledger | None) -> Table:
    """The rows that meet the conditions, with their joined columns.

    Conditions on the table's own columns come first, so that a row which they leave out needs no match.
    """
    summed = ledger.summed if ledger else None
    places = {condition: place_of(table, "where", condition) for condition in conditions}
    amount = table.find(summed.name) if summed else None
    can_sum = amount is None or not table.joined_at(amount)
    early = [each for each in conditions if can_sum and not table.joined_at(places[each])]
    table = _filtered(table, early, summed)
    for number in range(len(table.joins)):
        table = matched(table, number)
    table = _filtered(table, [each for each in conditions if each not in early], summed, are_matched=True)
    for number in range(len(table.joins)):
        table = _without_unmatched(table, number, ledger)
    for joined in table.joins:
        if (lacking := joined.lacks(table.grid.rows)).any():
            text = (
                f"The join on {listing(map(repr, joined.join.on))} has no match for {_rows(lacking.sum())}, "
                f"kept with the joined columns empty: {keys_named(table, joined, lacking)}."
            )
            audit.note(table.name, text, doubt=ledger is None)
            table.warn(CodedWarning("unmatched_rows", text))
    return table


def amounts_of(table: Table, summed: Number | None) -> NDArray[np.float64] | None:
    """The column unchecked, with NaN for a cell that is no number: a row that is left out may have none."""
    place = table.find(summed.name) if summed else None
    if summed is None or place is None:
        return None
    cells = table.cells_at(place)
    with audit.auditing(audit.Audit(keeps=True)):  # Its notes are made when it is read for use.
        for _ in range(_KINDS_OF_FAULT):
            try:
                return table.parsed(cells, place).values
            except UnreadError as error:
                cells = pc.if_else(pa.array(error.bad), "", as_text(cells))
    return np.full(len(table), np.nan)


def _filtered(
    table: Table, conditions: Sequence[Condition], summed: Number | None, are_matched: bool = False
) -> Table:
    if not conditions:
        return table
    places = [place_of(table, "where", condition) for condition in conditions]
    amount = table.find(summed.name) if summed else None
    labels = [place for place in places if place != amount and not _is_id(table, place)]
    table = table.fetch([*places, *(() if amount is None else (amount,))], labels)
    amounts, kept, left_out = amounts_of(table, summed), np.ones(len(table), bool), []
    for condition, place, meets in zip(
        conditions, places, rows_meeting(table, "where", conditions), strict=True
    ):
        failing = kept & ~meets
        kept &= meets
        if not kept.any():
            raise _keeps_nothing(table, condition, place, is_alone=not meets.any())
        for number, joined in enumerate(table.joins if are_matched else ()):
            if place in joined.places and (lacking := failing & joined.lacks(table.grid.rows)).any():
                reason = f"since they cannot meet {shown(condition.text, 100)}"
                left_out.append(_unmatched(table, number, lacking, amounts, reason))
                failing &= ~lacking
        left_out.append(LeftOut(condition.text, None, int(failing.sum()), _total(amounts, failing)))
        text = f"The condition {shown(condition.text, 100)} leaves out {_rows(left_out[-1].rows)}"
        if condition.is_ordering and (empty := count_empty(table, place, failing)):
            text += f" ({empty:,} for an empty cell)"
        audit.note(table.name, f"{text}, and keeps {kept.sum():,}.", doubt=True)
    choosers = {place for place, condition in zip(places, conditions, strict=True) if condition.sign == "="}
    table = table if kept.all() else table.keep(kept)
    return replace(table, left_out=(*table.left_out, *left_out), choosers=table.choosers | choosers)


def _is_id(table: Table, place: int) -> bool:
    return any(table.find(name) == place for name in ("id", "obligor") if name in table.declared)


def _keeps_nothing(table: Table, condition: Condition, place: int, *, is_alone: bool) -> InputError:
    rows = "no row" if is_alone else "none of the rows that the conditions before it keep"
    return InputError(
        f"{table.name}: the condition {shown(condition.text, 100)} keeps {rows}. "
        f"{what_it_holds(table, place)} Correct the condition, or remove it from where."
    )


def _without_unmatched(table: Table, number: int, ledger: Ledger | None) -> Table:
    joined = table.joins[number]
    lacking, wish = joined.lacks(table.grid.rows), joined.join.unmatched
    if wish == "refuse" and lacking.any():
        raise InputError(
            f"{table.name}: {joined.table.name} has no match for {_rows(lacking.sum())}: "
            f'{keys_named(table, joined, lacking)}. Add them there, or give the join unmatched = "drop".'
        )
    reason = "as the join asks"
    if wish is None and ledger and lacking.any():
        lacking[lacking] = ledger.unusable(table.keep(lacking), joined.places)
        reason = "for lack of a PD or an exposure"
    elif wish != "drop":
        return table
    if not lacking.any():
        return table
    if lacking.all():
        raise InputError(f"{table.name}: no row is left that has a match in {joined.table.name}.")
    left_out = _unmatched(
        table, number, lacking, amounts_of(table, ledger.summed if ledger else None), reason
    )
    return replace(table.keep(~lacking), left_out=(*table.left_out, left_out))


def _unmatched(table: Table, number: int, rows: Rows, amounts: NDArray | None, reason: str) -> LeftOut:
    """With a warning, which is a headline unless the user asked that they go."""
    joined, total = table.joins[number], _total(amounts, rows)
    size = _rows(rows.sum()) + ("" if amounts is None else f" with an exposure of {total:,.2f}")
    text = (
        f"The join on {listing(map(repr, joined.join.on))} has no match for {size}, left out {reason}: "
        f"{keys_named(table, joined, rows)}."
    )
    audit.note(table.name, text, doubt=amounts is None)
    if joined.join.unmatched == "drop":
        table.warn(CodedWarning("unmatched_rows_dropped", text))
    else:
        remedy = 'Add them to the joined table, or give the join unmatched = "drop".'
        table.warn(CodedWarning("unmatched_rows_left_out", f"{text} {remedy}", headline=True))
    return LeftOut(None, number, int(rows.sum()), total)


def _total(amounts: NDArray | None, rows: Rows) -> float:
    if amounts is None:
        return np.nan
    chosen = amounts[rows]
    return float(chosen[np.isfinite(chosen)].sum())


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
