"""A chain of good and bad periods for LGD, as the recovery model and the period regimes find it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxcredit.tables.reading.periods import Period, Timeline


@dataclass(frozen=True, eq=False)
class DatedLgds:
    """By period, the LGDs between 0 and 1 in bins of their evidence for recession; see `link_loglik`."""

    periods: tuple[Period, ...]
    undated: str  # why there are none
    evidence: NDArray  # (period, bin)
    repeats: NDArray


@dataclass(frozen=True, eq=False)
class RegimeCycle:
    """A Markov chain of downturns and upturns. The downturn is the first regime.

    A fit that is not sampled has one draw.
    """

    timeline: Timeline
    loans: NDArray  # (period,)
    mean_lgd: NDArray  # (period,): NaN without loans
    downturn: NDArray  # (period,): its probability, given all the data
    last: NDArray  # (draw,): that of the last period
    stay: NDArray  # (draw, regime)

    def ahead(self, steps: Any) -> NDArray:
        """Each draw's probability of a downturn, averaged over these numbers of periods ahead."""
        leave = np.maximum(1 - self.stay, 1e-300)
        long_run = leave[:, 1] / leave.sum(axis=1)
        persistence = 1 - leave.sum(axis=1)
        remaining = [0 * long_run if step == np.inf else persistence**step for step in np.ravel(steps)]
        memory = np.mean(remaining, axis=0)
        return np.clip(long_run + (self.last - long_run) * memory, 0, 1)

    def of_draws(self, draws: ArrayLike) -> "RegimeCycle":
        """The same chain, with only these of its draws."""
        chosen = np.asarray(draws)
        return replace(self, last=self.last[chosen], stay=self.stay[chosen])

    def steps_to(self, history: Timeline, horizon: int) -> NDArray:
        """For each month of a horizon that follows `history`, how many periods ahead of this chain it lies.

        If the chain runs past the history, or only one of the two is dated, the horizon follows the chain.
        """
        gap = 0
        if history.dated and self.timeline.dated:
            gap = max(history.end_month - self.timeline.end_month, 0)
        return (gap + np.arange(horizon * history.months)) // self.timeline.months + 1

    @property
    def table(self) -> pd.DataFrame:
        """By period: the `downturn_probability`, the number of `loans` and their `mean_lgd`."""
        columns = {"downturn_probability": self.downturn, "loans": self.loans, "mean_lgd": self.mean_lgd}
        return pd.DataFrame(columns, pd.Index(self.timeline.labels, name="period"))

    @property
    def dated(self) -> DatedLgds:
        """Each period with loans as one case. Its evidence is its odds of a downturn over the usual odds."""
        seen = np.flatnonzero(self.loans)
        chance = np.clip(self.downturn[seen], 0.001, 0.999)
        odds = chance / (1 - chance) * (1 - chance.mean()) / chance.mean()
        evidence = (odds / (1 + odds))[:, None]
        return DatedLgds(periods_of(self.timeline, seen), "", evidence, np.ones_like(evidence))

    def figures(self) -> dict[str, Any]:
        """The JSON keys that describe the chain."""
        return {
            "cycle": self.table.reset_index(),
            "period_length": self.timeline.unit,
            "next_period": self.timeline.label(self.timeline.size),
            "next_downturn_probability": self.ahead(1).mean(),
            "long_run_downturn_probability": self.ahead(np.inf).mean(),
        }


def periods_of(timeline: Timeline, places: NDArray) -> tuple[Period, ...]:
    """The distinct periods at these places."""
    kind, months = (timeline.unit, timeline.months) if timeline.dated else ("integer", 1)
    return tuple(Period(kind, int(timeline.first + place) * months, months) for place in np.unique(places))


def by_period(period: NDArray, lgd: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """Each period's number of loans, and their mean LGD."""
    loans = np.bincount(period, minlength=size)
    return loans, np.bincount(period, lgd, size) / np.where(loans > 0, loans, np.nan)
