"""Counts of moves between ratings."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.classes import ClassRules
from jaxcredit.tables.reading.columns import Column, Number, names_of
from jaxcredit.tables.reading.periods import PERIOD_MONTHS, Timeline, read_timeline, with_period_column
from jaxcredit.tables.reading.table import Table
from jaxcredit.warning import CodedWarning

_COUNT = Number("count", unit="count", most=1e15, remedy="Give the number of obligors.", stand_in=1)
COLUMNS = (Column("from_rating"), Column("to_rating"), _COUNT)
COUNT_COLUMNS = names_of(COLUMNS)


@dataclass(frozen=True, eq=False)
class Moves:
    """Moves between period ends, stays included; or rating changes at any time, with no stays."""

    classes: tuple[str, ...]
    timeline: Timeline
    counts: NDArray[np.float64]  # (class left, class)
    exposure: NDArray[np.float64]  # (class,): the periods spent in it
    latest: NDArray[np.float64]  # (class,): how many are in it at the end
    by_period: NDArray[np.float64] | None = None  # (period, class left, class), if it was asked for

    @property
    def varied_rows(self) -> NDArray[np.bool_]:
        """The classes whose obligors did not all end in one class."""
        return np.count_nonzero(self.counts, axis=1) > 1

    @property
    def observed_periods(self) -> NDArray[np.bool_]:
        """The periods that began with anybody in one of those classes."""
        assert self.by_period is not None
        return np.asarray(self.by_period[:, self.varied_rows].any(axis=(1, 2)))


def read_counts(
    table: Table, rules: ClassRules, period_length: str | None, dated: bool = False
) -> tuple[Moves, list[CodedWarning]]:
    """The moves in a table of counts, and any warnings. Rows with the same two ratings add up.

    If they are `dated`, each period's are kept too.
    """
    table = table.declaring(COLUMNS)
    table.require(*COUNT_COLUMNS)
    if dated:
        table = with_period_column(table, COUNT_COLUMNS)
    labels = {column: table.labels(column) for column in COUNT_COLUMNS[:2]}
    for column, (codes, names) in labels.items():
        totals = np.array([name.casefold().startswith("total") for name in names])[codes]
        table.refuse(totals, column, "is a total, not a rating", "Remove the row.")
    found, count = rules.of_ratings(table, labels), table.read(_COUNT)
    before, after = (classes.place[each.codes] for classes, each in zip(found, labels.values(), strict=True))
    size = len(found[0].names)
    whole = cross_count(before, after, size + 1, count)
    counts = whole[:size, :size]
    if not counts.any():
        raise InputError(
            f"{table.name} has no move from one rating to another, nor any stay: every count is 0."
        )
    if (gone := whole.sum() - counts.sum()) > 0:
        text = f"{gone:,.6g} moves to or from a withdrawn rating are left out."
        table.warn(CodedWarning("withdrawn_moves", text))
    if np.isin(whole.sum(axis=1), (0, 100)).all():
        text = "Each row's counts sum to 100. If they are percentages, the intervals do not hold."
        table.warn(CodedWarning("counts_look_like_percent", text))
    timeline = Timeline(0, 1, PERIOD_MONTHS[period_length or "year"], dated=False)
    moves = Moves(found[0].names, timeline, counts, counts.sum(axis=1), counts.sum(axis=0))
    if dated:
        timeline, period, warnings = read_timeline(table, period_length)
        table.warn(*warnings)
        by_period = dated_count(period, before, after, (timeline.size, size + 1), count)[:, :size, :size]
        moves = replace(moves, timeline=timeline, by_period=by_period)
    return moves, table.warnings


def cross_count(before: NDArray, after: NDArray, size: int, weights: NDArray | None = None) -> NDArray:
    """How many moves there are from each of `size` classes to each, as (class left, class)."""
    pairs = before.astype(np.int32) * size + after
    return np.bincount(pairs, weights, size**2).reshape(size, size).astype(float)


def dated_count(
    period: NDArray, before: NDArray, after: NDArray, shape: tuple[int, int], weights: NDArray | None = None
) -> NDArray:
    """`cross_count` for each period, as (period, class left, class). `shape` counts periods and classes."""
    periods, size = shape
    places = (period.astype(np.intp) * size + before) * size + after
    return np.bincount(places, weights, periods * size**2).reshape(periods, size, size).astype(float)
