"""From the rows of a book's file to the loans that are used: what was read, left out and unmatched."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.tables.reading.table import Table


class Tally(NamedTuple):
    """A number of rows, and their exposure as the file has it."""

    rows: int
    exposure: float

    def plus(self, other: "Tally") -> "Tally":
        """Both together."""
        return Tally(self.rows + other.rows, self.exposure + other.exposure)


class Unmatched(NamedTuple):
    """The rows with no match in a join `on` some columns: those `left_out`, and those `used` without one."""

    on: tuple[str, ...]
    left_out: Tally
    used: Tally


@dataclass(frozen=True, repr=False)
class Reconciliation:
    """The rows and exposure of a book's file, and what became of them. Titles, totals and notes are no rows.

    Attributes:
        left_out: By condition, the rows that fail it and no earlier one.
        unmatched: For each join, the rows that have no match.
        used: The rows of the book.
        in_default: Those of them that are in default, and so are not simulated.
        expected_drawings: What performing loans are expected to draw before they default: ccf × undrawn.
    """

    left_out: dict[str, Tally]
    unmatched: tuple[Unmatched, ...]
    used: Tally
    in_default: Tally
    expected_drawings: float

    @property
    def read(self) -> Tally:
        """The rows of the file."""
        total = self.used
        for part in (*self.left_out.values(), *(join.left_out for join in self.unmatched)):
            total = total.plus(part)
        return total

    def lines(self) -> list[tuple[str, Tally]]:
        """From the rows read to those used, each with its label."""
        lines = [("Read", self.read)]
        lines += [(f"Left out by {condition}", tally) for condition, tally in self.left_out.items()]
        lines += [(f"Left out, unmatched on {listing(join.on)}", join.left_out) for join in self.unmatched]
        lines.append(("Used", self.used))
        kept = (join for join in self.unmatched if join.used.rows)
        lines += [(f"Of those, unmatched on {listing(join.on)}", join.used) for join in kept]
        return [*lines, ("Of those, in default", self.in_default)] if self.in_default.rows else lines

    def summary(self) -> pd.DataFrame:
        """The reconciliation as a table.

        Returns:
            The `rows` and `exposure` read, left out by each condition, unmatched, and used.
        """
        labels, tallies = zip(*self.lines(), strict=True)
        return pd.DataFrame(list(tallies), index=list(labels))

    def __repr__(self) -> str:
        lines = [(f"  {label}", f"{rows:,}", f"{exposure:,.2f}") for label, (rows, exposure) in self.lines()]
        lines.insert(0, ("The book", "Rows", "Exposure"))
        left, middle, right = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            f"{label:{left}}  {rows:>{middle}}  {amount:>{right}}" for label, rows, amount in lines
        )

    def figures(self) -> dict[str, Any]:
        """As the JSON has it."""
        return {
            "read": self.read._asdict(),
            "left_out": [{"condition": text, **tally._asdict()} for text, tally in self.left_out.items()],
            "unmatched": [
                {"on": list(join.on), "left_out": join.left_out._asdict(), "used": join.used._asdict()}
                for join in self.unmatched
            ],
            "used": self.used._asdict(),
            "in_default": self.in_default._asdict(),
            "expected_drawings": self.expected_drawings,
        }


def reconcile(table: Table, exposure: NDArray, in_default: NDArray, drawings: float) -> Reconciliation:
    """That of a book's table, whose rows have this `exposure` before any drawings."""

    def tally(rows: NDArray[np.bool_]) -> Tally:
        return Tally(int(np.count_nonzero(rows)), float(exposure[rows].sum()))

    unmatched = []
    for number, joined in enumerate(table.joins):
        gone = [each for each in table.left_out if each.join == number]
        left_out = Tally(sum(each.rows for each in gone), float(sum(each.amount for each in gone)))
        unmatched.append(Unmatched(tuple(joined.join.on), left_out, tally(joined.lacks(table.grid.rows))))
    return Reconciliation(
        left_out={each.condition: Tally(each.rows, each.amount) for each in table.left_out if each.condition},
        unmatched=tuple(unmatched),
        used=Tally(len(table), float(exposure.sum())),
        in_default=tally(in_default),
        expected_drawings=drawings,
    )
