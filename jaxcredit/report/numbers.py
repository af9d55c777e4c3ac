"""Numbers as a reader wants them, and tables of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

NOTHING = "–"

_UNITS = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k"))


class Grid(NamedTuple):
    """The first `labels` columns are names and the rest numbers. `bars` are drawn after each row."""

    head: list[str]
    rows: list[list[str]]
    labels: int = 1
    bars: Sequence[float] = ()


def figure(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, with no exponent unless it is tiny."""
    if not math.isfinite(value):
        return NOTHING
    if value == 0 or abs(value) < 1e-6:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def percentage(share: float, digits: int = 3) -> str:
    return f"{figure(100 * share, digits)}%" if math.isfinite(share) else NOTHING


def ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan


def with_error(value: float, se: float, decimals: int = 3) -> str:
    return f"{value:.{decimals}f}" + (f" ± {se:.{decimals}f}" if math.isfinite(se) else "")


def count(number: float) -> str:
    """A count that weights may have made fractional."""
    return f"{number:,.0f}" if number % 1 == 0 else figure(number)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True)
class Money:
    """One unit for the amounts of a table or an axis, so that they compare at a glance."""

    unit: float
    suffix: str
    decimals: int

    @classmethod
    def fitting(cls, typical: float) -> Self:
        unit, suffix = next((pair for pair in _UNITS if abs(typical) >= max(pair[0], 1e4)), (1.0, ""))
        size = math.floor(math.log10(abs(typical) / unit)) if typical else 0
        return cls(unit, suffix, max(0, 3 - size))

    def __call__(self, amount: float, se: float | None = None) -> str:
        text = f"{amount / self.unit:,.{self.decimals}f}{self.suffix}"
        return text if se is None else f"{text} ± {self.error(se)}"

    def error(self, se: float) -> str:
        """Never rounded to a zero that would claim certainty."""
        hidden = 0 < se / self.unit < 10.0**-self.decimals
        return figure(se / self.unit, 1) + self.suffix if hidden else self(se)

    def tick(self, amount: float, _position: object = None) -> str:
        return f"{amount / self.unit:,.6g}{self.suffix if amount else ''}"


def amount(value: float) -> str:
    return Money.fitting(value)(value)
