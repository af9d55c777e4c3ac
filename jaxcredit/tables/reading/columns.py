"""How a kind of table declares its columns. `Table.read` reads a column by its declaration."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Column:
    """A column that a kind of table may have. Dates and ratings, which have their own readers, are just this.

    Attributes:
        name: Our name for it, which `columns` can map to the user's heading.
        stand_in: The value that a check gives every row if the column is unusable, so as to go on.
        first_year: If it holds dates, the earliest year that two digits mean, unless the user gives one.
    """

    name: str
    _: KW_ONLY
    stand_in: object = None
    first_year: int | None = None


@dataclass(frozen=True, kw_only=True)
class Number(Column):
    """A column of finite numbers.

    Attributes:
        unit: The unit that it is read in, whichever the heading states. A table's amounts of money are all
            read on the scale of the first one that it declares. None is for a number without a unit.
        blank: Whether a cell may be empty. It is then NaN.
        signed: Whether a number may be negative.
        most: The largest number allowed, in `unit`.
        remedy: What a message advises for a larger one.
        small: Whether it is usual for a fraction to be under 1%, so that size cannot tell percent apart.
        compared: Whether it is checked against other cells of its row. A check then leaves out the whole of
            a row in which it is at fault.
    """

    unit: Literal["money", "fraction", "years", "months", "count"] | None = None
    blank: bool = False
    signed: bool = False
    most: float = math.inf
    remedy: str = "Correct it."
    small: bool = False
    compared: bool = False


@dataclass(frozen=True, kw_only=True)
class Category(Column):
    """A column of labels, which are read in order: an ordered categorical's own, or else the natural one.

    Attributes:
        blank: Whether a cell may be empty.
        keep: If given, spellings of a missing value, such as "N/A", count as empty, except for these.
        rank: A key that sorts the labels further, for those that have an order of their own.
    """

    blank: bool = False
    keep: Sequence[str] | None = None
    rank: Callable[[str], Any] | None = None


@dataclass(frozen=True)
class Identifier(Column):
    """A column of ids, which are compared as they are written, and so must have all their digits."""


def names_of(columns: Iterable[str | Column]) -> tuple[str, ...]:
    """The names of some columns, of which any may be given by its name alone."""
    return tuple(column if isinstance(column, str) else column.name for column in columns)
