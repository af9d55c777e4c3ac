"""Spells: the runs of periods in which loans were at risk, and the rows of loan and period that they make."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

OUTCOMES = ("open", "default", "prepaid", "matured")
OPEN, DEFAULT, PREPAID, MATURED = range(4)

CHUNK = 2**20
"""The rows that go through NumPy at once, so that no temporary array is as long as a table."""


class LoanPeriods(NamedTuple):
    """Some rows of a loan and a period.

    Attributes:
        source: The table's row for each.
        period: Its place on the timeline.
        age: The loan's age then, in periods, if that is known.
        outcome: How the period ended, as a place in `OUTCOMES`.
    """

    source: NDArray[np.integer] | slice
    period: NDArray[np.integer]
    age: NDArray[np.integer] | None
    outcome: NDArray[np.int8]

    def part(self, run: slice) -> "LoanPeriods":
        """A run of them, uncopied."""
        if isinstance(self.source, slice):
            source: NDArray | slice = slice(self.source.start + run.start, self.source.start + run.stop)
        else:
            source = self.source[run]
        return LoanPeriods(
            source, self.period[run], None if self.age is None else self.age[run], self.outcome[run]
        )

    def take(self, places: NDArray[np.integer]) -> "LoanPeriods":
        """The rows at these places."""
        source = self.source.start + places if isinstance(self.source, slice) else self.source[places]
        age = None if self.age is None else self.age[places]
        return LoanPeriods(source, self.period[places], age, self.outcome[places])


@dataclass(frozen=True, eq=False)
class Spells:
    """A spell for each row of a table. Its periods are numbered through, and are never all made at once.

    Attributes:
        first: The place of its first period at risk.
        length: How many periods it has. None is one each, as in a table with a row for each period.
        outcome: How its last period ended.
        age: The loan's age in its first period, in periods, if that is known.
    """

    first: NDArray[np.int16]
    length: NDArray[np.int16] | None
    outcome: NDArray[np.int8]
    age: NDArray[np.int16] | None

    @property
    def size(self) -> int:
        """The number of rows of a loan and a period."""
        return len(self.first) if self.length is None else int(self._ends[-1])

    @property
    def last(self) -> NDArray[np.int16]:
        """The place of each spell's last period."""
        return self.first if self.length is None else self.first + self.length - 1

    @property
    def last_age(self) -> NDArray[np.int16]:
        """The loan's age then."""
        assert self.age is not None
        return self.age if self.length is None else self.age + self.length - 1

    def between(self, start: int, stop: int) -> LoanPeriods:
        """The rows with the numbers from `start` up to `stop`."""
        if self.length is None:
            rows = slice(start, stop)
            return LoanPeriods(rows, self.first[rows], self._ages(rows), self.outcome[rows])
        first, last = np.searchsorted(self._ends, [start, stop - 1], "right")
        counts = np.diff(np.minimum(self._ends[first : last + 1], stop), prepend=start)
        return self._expanded(np.repeat(np.arange(first, last + 1), counts), np.arange(start, stop))

    def at(self, numbers: NDArray[np.integer]) -> LoanPeriods:
        """The rows with these numbers."""
        if self.length is None:
            return LoanPeriods(numbers, self.first[numbers], self._ages(numbers), self.outcome[numbers])
        return self._expanded(np.searchsorted(self._ends, numbers, "right"), numbers)

    def one_of_each(self, spells: NDArray[np.integer]) -> LoanPeriods:
        """A row of each of these spells, at random but always the same."""
        if self.length is None:
            return self.at(spells)
        return self._expanded(
            spells, self._ends[spells] - 1 - np.random.default_rng(0).integers(self.length[spells])
        )

    def ending_in(self, outcome: int) -> NDArray[np.intp]:
        """The numbers of the rows with this outcome."""
        spells = np.flatnonzero(self.outcome == outcome)
        return spells if self.length is None else self._ends[spells] - 1

    def at_risk(self, periods: int) -> NDArray[np.int64]:
        """[period] How many loans were at risk."""
        entries = _counted(self.first, periods)
        if self.length is None:
            return entries
        exits = _counted(self.last, periods)
        return np.cumsum(entries - exits) + exits

    def exits(self, outcome: int, periods: int) -> NDArray[np.int64]:
        """[period] How many ended so."""
        return _counted(self.last[self.outcome == outcome], periods)

    def within(self, used: NDArray[np.bool_]) -> tuple["Spells", NDArray[np.bool_]]:
        """As far as the `used` periods show them; and which spells have any of those periods."""
        if self.length is None:
            return self, np.append(used, False).take(self.first, mode="clip")
        last = np.minimum(self.last, len(used) - 1)
        before = np.concatenate([[0], np.cumsum(used)])
        outcome = np.where((last == self.last) & used[last], self.outcome, np.int8(OPEN))
        has_any = before[last + 1] > before[np.minimum(self.first, len(used))]
        return replace(self, length=last - self.first + 1, outcome=outcome), has_any

    def keep(self, kept: NDArray[np.bool_]) -> "Spells":
        """Only the spells that are flagged."""
        length = None if self.length is None else self.length[kept]
        return Spells(self.first[kept], length, self.outcome[kept], self._ages(kept))

    @cached_property
    def _ends(self) -> NDArray[np.int64]:
        assert self.length is not None
        return np.cumsum(self.length, dtype=np.int64)

    def _ages(self, rows: NDArray | slice) -> NDArray[np.int16] | None:
        return None if self.age is None else self.age[rows]

    def _expanded(self, source: NDArray[np.integer], numbers: NDArray[np.integer]) -> LoanPeriods:
        assert self.length is not None
        remaining = (self._ends[source] - numbers).astype(np.int16)
        elapsed = self.length[source] - remaining
        age = None if self.age is None else self.age[source] + elapsed
        return LoanPeriods(source, self.first[source] + elapsed, age, self.outcome[source] * (remaining == 1))


def chunks(size: int, step: int = CHUNK) -> list[slice]:
    """So many rows, cut into runs."""
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def _counted(places: NDArray[np.integer], size: int) -> NDArray[np.int64]:
    parts = (np.bincount(places[rows], minlength=size) for rows in chunks(len(places)))
    return sum(parts, np.zeros(size, np.int64))
