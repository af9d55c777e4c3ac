"""Macro drivers: the series that move PDs directly, each at some lags."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.tables.history import History
from jaxcredit.tables.macro import Macro


class Term(NamedTuple):
    """A series at one lag, which counts the history's periods."""

    series: str
    lag: int


@dataclass(frozen=True, eq=False)
class Drivers:
    """The terms that have slopes, and the history of their series.

    Every series has a value in the last period, and as far back from it as the longest lag reaches.

    Attributes:
        macro: The drivers' series alone. Each has mean 0 and variance 1 over the periods whose defaults are
            fitted, and keeps its values in the others.
        series: [term] Each term's place among those series.
        lags: [term] Each term's lag.
        excluded: [period] The periods of `macro` that the user left out.
    """

    macro: Macro
    series: NDArray[np.int64]
    lags: NDArray[np.int64]
    excluded: NDArray[np.bool_]

    @property
    def terms(self) -> list[Term]:
        """The terms, in the order of the slopes."""
        return [Term(self.macro.names[at], int(lag)) for at, lag in zip(self.series, self.lags, strict=True)]

    @property
    def scale(self) -> NDArray:
        """[term] One standardised unit, in the transformed series' own units."""
        return self.macro.scale[self.series]

    def lagged(self, periods: int) -> NDArray:
        """[period, term] The standardised terms in the last `periods`, with NaN where there is no value."""
        values = self.macro.values
        rows = np.arange(len(values) - periods, len(values))[:, None] - self.lags
        return np.where(rows >= 0, values[rows.clip(0), self.series], np.nan)

    def centred_on(self, history: History) -> "Drivers":
        """Up to the end of this history, and standardised over the periods that it has observed."""
        macro = self.macro.until(history.timeline, over=history.is_observed)
        return replace(self, macro=macro, excluded=self.excluded[: macro.timeline.size])
