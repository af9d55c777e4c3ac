"""Amounts with all their whole digits."""

import math
from dataclasses import dataclass
from typing import Self

from jaxcredit.report.numbers import formatted


@dataclass(frozen=True)
class FullAmounts:
    """Writes amounts with no unit, and with so many `decimals`."""

    decimals: int

    @classmethod
    def fitting(cls, typical: float) -> Self:
        """With enough decimals that a typical amount has five digits, as one in millions needs."""
        return cls(min(max(4 - math.floor(math.log10(abs(typical))), 0), 8) if typical else 0)

    def __call__(self, amount: float) -> str:
        """An amount."""
        return formatted(f"{{:z,.{self.decimals}f}}", amount)

    def change(self, amount: float) -> str:
        """An amount with its sign."""
        return formatted(f"{{:+z,.{self.decimals}f}}", amount)


def whole(count: float) -> str:
    """A count."""
    return formatted("{:,.0f}", count)
