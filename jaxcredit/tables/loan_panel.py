"""A row for each loan and period: whose it is, whether it repeats, and whether the loan was still open.

The rows may be in any order, and are never sorted. Each check keeps one number for a loan.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.tables.loan_spells import DEFAULT, OPEN, chunks
from jaxcredit.tables.reading.columns import Identifier
from jaxcredit.tables.reading.identifiers import number_owners, trimmed_ids
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text
from jaxcredit.warning import CodedWarning

ID = Identifier("id")

_NEVER = np.iinfo(np.int16).max
_NAMED = 3  # the loans that a warning names


class Panel(NamedTuple):
    """The rows of a table by their loans.

    Attributes:
        loan: [row] The number of its loan.
        period: [row] Its place on the timeline.
        first: [loan] The place of the loan's first period.
        last: [loan] That of its last.
    """

    loan: NDArray[np.integer]
    period: NDArray[np.int16]
    first: NDArray[np.int16]
    last: NDArray[np.int16]

    @classmethod
    def of(cls, loan: NDArray[np.integer], period: NDArray) -> "Panel":
        """From each row's loan and period. Every number up to the largest is some row's."""
        first, last = np.full(loan.max() + 1, _NEVER, np.int16), np.zeros(loan.max() + 1, np.int16)
        for rows in chunks(len(loan)):
            own = loan[rows].astype(np.intp)
            np.minimum.at(first, own, period[rows])
            np.maximum.at(last, own, period[rows])
        return cls(loan, period, first, last)

    @property
    def spans(self) -> NDArray[np.int64]:
        """[loan] The number of periods from its first to its last."""
        return self.last.astype(np.int64) - self.first + 1


def number_loans(table: Table) -> NDArray[np.integer]:
    """A number for each row's id, in order of first appearance."""
    ids = trimmed_ids(table.read(ID))
    if not pa.types.is_integer(ids.type):
        table.refuse(pc.equal(ids, "").to_numpy(), "id", "is missing", "Give the loan's id in every row.")
    # A loan's rows usually follow each other, and then one of them will do.
    is_new = np.concatenate([[True], pc.not_equal(ids[1:], ids[:-1]).to_numpy()])
    starts = np.flatnonzero(is_new) if 2 * np.count_nonzero(is_new) < len(ids) else None
    if starts is None:
        return number_owners(ids)
    return np.repeat(number_owners(ids.filter(is_new)), np.diff(starts, append=len(ids)))


def refuse_repeats(table: Table, timeline: Timeline, panel: Panel) -> None:
    """Raise if a loan has two rows for one period."""
    spans = panel.spans
    origin = np.cumsum(spans) - spans - panel.first
    is_seen = np.zeros(spans.sum(), bool)
    for rows in chunks(len(panel.loan)):
        is_seen[origin[panel.loan[rows]] + panel.period[rows]] = True
    if np.count_nonzero(is_seen) == len(panel.loan):
        return
    slots = origin[panel.loan] + panel.period
    is_repeat = np.ones(len(slots), bool)
    is_repeat[np.unique(slots, return_index=True)[1]] = False
    row, others = int(is_repeat.argmax()), np.count_nonzero(is_repeat) - 1
    more = f" ({others:,} more {'row repeats' if others == 1 else 'rows repeat'} too)" if others else ""
    raise table.fault(
        is_repeat,
        "id",
        f"{table.name}, {table.row(row)}: the loan {_id(table, row)} and the period "
        f"{timeline.label(int(panel.period[row]))} are repeated from "
        f"{table.row(int(np.argmax(slots == slots[row])))}{more}. Keep one row for each loan and "
        f"{timeline.unit}.",
    )


def rows_at_risk(table: Table, timeline: Timeline, panel: Panel, outcome: NDArray) -> NDArray | None:
    """Which rows come no later than their loan's first default, prepayment or maturity; None if all do."""
    ends = np.flatnonzero(outcome > OPEN)
    end = panel.last.copy()
    np.minimum.at(end, panel.loan[ends], panel.period[ends])
    if (end == panel.last).all():
        return None
    kept = np.concatenate([panel.period[rows] <= end[panel.loan[rows]] for rows in chunks(len(outcome))])
    has_defaulted = np.zeros(len(end), bool)
    has_defaulted[panel.loan[kept & (outcome == DEFAULT)]] = True
    later = np.flatnonzero(~kept)
    after_default = has_defaulted[panel.loan[later]]
    for rows, event in ((later[after_default], "default"), (later[~after_default], "prepayment or maturity")):
        if len(rows):
            row = int(rows[0])
            text = (
                f"{len(rows):,} {'row comes' if len(rows) == 1 else 'rows come'} after a loan's {event}, "
                f"and {'is' if len(rows) == 1 else 'are'} left out. The first is that of the loan "
                f"{_id(table, row)} for {timeline.label(int(panel.period[row]))}."
            )
            table.warn(CodedWarning("rows_after_exit", text))
    return kept


def warn_of_gaps(table: Table, timeline: Timeline, panel: Panel) -> None:
    """Name the loans that lack a row for some period between their first and their last."""
    missing = int(panel.spans.sum()) - len(panel.loan)
    if not missing:
        return
    gapped = np.flatnonzero(np.bincount(panel.loan) < panel.spans)
    named = []
    for loan in gapped[:_NAMED]:
        rows = np.flatnonzero(panel.loan == loan)
        absent = np.setdiff1d(np.arange(panel.first[loan], panel.last[loan]), panel.period[rows])
        named.append(f"{_id(table, int(rows[0]))} from {timeline.label(int(absent[0]))}")
    text = (
        f"{len(gapped):,} {'loan has a gap in its' if len(gapped) == 1 else 'loans have gaps in their'} "
        f"history, of {missing:,} {timeline.unit}{'s' * (missing > 1)} in all: {listing(named)}"
        f"{', and others' * (len(gapped) > _NAMED)}. A loan is not counted as at risk in a gap. If it was "
        "open then, add the rows, or the PDs will be too high."
    )
    table.warn(CodedWarning("history_gaps", text))


def age_step(panel: Panel, age: NDArray) -> float:
    """How much the column `age` grows in a period, from each loan's first row to its last. NaN if unknown."""
    ends = np.zeros((2, len(panel.first)))
    for rows in chunks(len(age)):
        loan, period = panel.loan[rows], panel.period[rows]
        for found, place in zip(ends, (panel.first, panel.last), strict=True):
            is_end = period == place[loan]
            found[loan[is_end]] = age[rows][is_end]
    periods = np.sum(panel.spans - 1)
    return float(np.sum(ends[1] - ends[0]) / periods) if periods else np.nan


def _id(table: Table, row: int) -> str:
    return repr(as_text(table.cells("id").slice(row, 1))[0].as_py())
