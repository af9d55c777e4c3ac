"""The baseline in a loan's age: a natural cubic spline, whose coefficients are its heights at the knots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # Its interpolation loads on first use.
from numpy.typing import NDArray

_OUTER_SHARE = 0.05  # of the defaults, beyond each of the outer knots


@dataclass(frozen=True, eq=False)
class AgeBaseline:
    """It is 0 at the middle knot, a straight line beyond the outer ones, and flat beyond the ages seen.

    Attributes:
        knots: Ages in periods, in order.
        youngest: The least age in fitting.
        oldest: The greatest.
        step: How much a column `age` that names no unit grows in a period.
    """

    knots: tuple[int, ...]
    youngest: int
    oldest: int
    step: float

    @classmethod
    def placed(
        cls, default_ages: NDArray, youngest: int, oldest: int, knots: int, step: float
    ) -> "AgeBaseline":
        """With up to so many knots, between which the defaults fall evenly."""
        levels = np.linspace(_OUTER_SHARE, 1 - _OUTER_SHARE, knots)
        ages = np.unique(np.quantile(default_ages, levels, method="inverted_cdf")).tolist()
        return cls(tuple(ages) if len(ages) > 1 else (youngest, oldest), youngest, oldest, step)

    @property
    def reference(self) -> int:
        """The age at which it is 0."""
        return self.knots[(len(self.knots) - 1) // 2]

    @property
    def terms(self) -> list[str]:
        """The names of its coefficients."""
        return [f"age={knot}" for knot in self.knots if knot != self.reference]

    @cached_property
    def basis(self) -> NDArray:
        """[term, age] The weight of each coefficient at every age from 0 to the oldest."""
        knots = np.array(self.knots)
        heights = np.eye(len(knots))[knots != self.reference]
        spline = scipy.interpolate.CubicSpline(knots, heights, axis=1, bc_type="natural")
        ages = np.maximum(np.arange(self.oldest + 1), self.youngest)
        inside = ages.clip(knots[0], knots[-1])
        return np.ascontiguousarray(spline(inside) + spline(inside, 1) * (ages - inside))
