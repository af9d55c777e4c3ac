"""Numbers as a reader wants them, and tables of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

NOTHING = "–"

UNITS = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k"))


class Shown(str):
    """Text that remembers the numbers that it shows, so that the workbook can have all their digits.

    It keeps them under `+` and `formatted`, and loses them in an f-string.
    """

    exact: tuple[float, ...] = ()

    def __add__(self, other: str) -> "Shown":
        return formatted("{}{}", self, other) if type(other) in (str, Shown) else NotImplemented

    def __radd__(self, other: str) -> "Shown":
        return formatted("{}{}", other, self)


def formatted(template: str, *parts: Any) -> Shown:
    """`template.format(*parts)` for a table's cell, from numbers and from text that is `Shown`."""
    return _showing(template.format(*parts), *parts)


def _showing(text: str, *parts: Any) -> Shown:
    shown = Shown(text)
    for part in parts:
        shown.exact += getattr(part, "exact", ()) if isinstance(part, str) else (float(part),)
    return shown


class Grid(NamedTuple):
    """A table of text, for the terminal, the report and the workbook alike.

    Make its numbers with this module's functions, or with `formatted`.

    Attributes:
        head: The columns' titles.
        rows: The cells.
        labels: How many of the first columns are words. The rest are numbers.
        bars: For each row, the length of a bar after it, from −1 to 1. A negative one is hollow.
        strong: The places of the rows to stress.
    """

    head: list[str]
    rows: list[list[str]]
    labels: int = 1
    bars: Sequence[float] = ()
    strong: Sequence[int] = ()

    @property
    def width(self) -> int:
        """About how many characters wide it must be. Titles and words can wrap, and numbers cannot."""
        longest = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        words = [min(size, 20) for size in longest[: self.labels]]
        return sum(max(size, 4) + 2 for size in (*words, *longest[self.labels :]))


def figure(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, with no exponent unless it is tiny."""
    if not math.isfinite(value):
        return NOTHING
    if value == 0 or abs(value) < 1e-6:
        return _showing(f"{value:.{digits}g}", value)
    return _showing(f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}", value)


def percentage(share: float, digits: int = 3) -> str:
    """A share in percent, to at least `digits` significant digits."""
    return _showing(f"{figure(100 * share, digits)}%", share) if math.isfinite(share) else NOTHING


def ratio(part: float, whole: float) -> float:
    """The quotient, or NaN if the whole is 0."""
    return part / whole if whole else math.nan


def with_error(value: float, se: float, decimals: int = 3) -> str:
    """A value, with its standard error if it has one."""
    form = f"{{:.{decimals}f}}"
    return formatted(f"{form} ± {form}", value, se) if math.isfinite(se) else formatted(form, value)


def count(number: float) -> str:
    """A count that weights may have made fractional."""
    return formatted("{:,.0f}", number) if number % 1 == 0 else figure(number)


def highest(values: NDArray, most: int) -> NDArray:
    """The places of so many of the highest values, in falling order. Of millions, it sorts only a few."""
    sample = np.nan_to_num(values[:: len(values) // max(100 * most, 10**5) + 1], nan=-np.inf)
    least = np.sort(sample)[-most] if len(sample) > most else -np.inf
    places = np.flatnonzero(~(values < least))
    return places[np.argsort(-values[places], kind="stable")[:most]]


def plural(count: int, noun: str) -> str:
    """A count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True)
class Money:
    """One unit for the amounts of a table or an axis, so that they compare at a glance."""

    unit: float
    suffix: str
    decimals: int

    @classmethod
    def fitting(cls, typical: float) -> Self:
        """The unit in which a typical amount has about four digits."""
        unit, suffix = next((pair for pair in UNITS if abs(typical) >= max(pair[0], 1e4)), (1.0, ""))
        size = math.floor(math.log10(abs(typical) / unit)) if typical else 0
        return cls(unit, suffix, max(0, 3 - size))

    def __call__(self, amount: float, se: float | None = None) -> str:
        """An amount, with its standard error if that is given."""
        text = _showing(f"{amount / self.unit:z,.{self.decimals}f}{self.suffix}", amount)
        return text if se is None else formatted("{} ± {}", text, self.error(se))

    def error(self, se: float) -> str:
        """Never rounded to a zero that would claim certainty."""
        hidden = 0 < se / self.unit < 10.0**-self.decimals
        return _showing(figure(se / self.unit, 1) + self.suffix, se) if hidden else self(se)

    def tick(self, amount: float, _position: object = None) -> str:
        """An axis's label for an amount."""
        return f"{amount / self.unit:,.6g}{self.suffix if amount else ''}"


def amount(value: float) -> str:
    """An amount in the unit that suits it alone."""
    return Money.fitting(value)(value)


def in_currency(number: str, currency: str | None) -> str:
    """An amount with its currency: "EUR 5m", "$5m", or "5m Swiss francs"."""
    if not currency:
        return number
    if number.startswith("-") and not currency[-1].isalnum():
        return "-" + in_currency(number[1:], currency)
    if " " in currency or currency.islower():
        return f"{number} {currency}"
    return f"{currency}\u00a0{number}" if currency[-1].isalnum() else currency + number


def interval(rate: float, lower: float, upper: float) -> str:
    """A rate in percent, with the ends of its interval."""
    return _showing(f"{rate:.1%} ({100 * lower:.1f} to {100 * upper:.1f})", rate, lower, upper)
