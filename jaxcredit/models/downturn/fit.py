"""A fitted downturn LGD model."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from jaxcredit.models.downturn.law import LgdLaw
from jaxcredit.models.results import Estimate, Result, Status, estimates_table
from jaxcredit.tables.periods import Period

HISTOGRAM_BINS = 40


@dataclass(frozen=True, eq=False)
class DatedLgds:
    """By period, the LGDs between 0 and 1 in bins of their evidence for recession; see `link_loglik`."""

    periods: tuple[Period, ...]
    undated: str  # why there are none
    evidence: NDArray  # (period, bin)
    repeats: NDArray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DownturnFit(Result):
    """The fitted law of LGD.

    Attributes:
        n: The number of LGDs.
        law: The law, with `cdf`, `quantile` and `sample`. `law.downturn` is the downturn law.
        mean_lgd: The sample's mean, after clipping.
        downturn_lgd: The mean of the downturn law, with its bootstrap standard error.
        interior_loglik: The mixture's log-likelihood on the values strictly between 0 and 1.
        comparators: Downturn LGDs by other methods.
    """

    status: Status
    warnings: tuple[str, ...]
    shapes: str
    n: int
    law: LgdLaw
    mean_lgd: float
    downturn_lgd: Estimate
    interior_loglik: float
    comparators: dict[str, float]
    _histogram: NDArray
    _dated: DatedLgds

    @property
    def p0(self) -> float:
        return self.law.p0

    @property
    def p1(self) -> float:
        return self.law.p1

    @property
    def fitted_mean_lgd(self) -> float:
        return self.law.mean

    def summary(self) -> pd.DataFrame:
        """The downturn LGD, its comparators, the means and the atoms."""
        names = ("mean_lgd", "fitted_mean_lgd", "p0", "p1")
        rest = {name: getattr(self, name) for name in names}
        return estimates_table({"downturn_lgd": self.downturn_lgd} | self.comparators | rest)

    def _figures(self) -> dict[str, Any]:
        names = ("shapes", "n", "p0", "p1", "mean_lgd", "fitted_mean_lgd", "downturn_lgd", "interior_loglik")
        keys = ("weight", "a", "b", "mode", "dispersion", "mean")
        regimes = {
            name: {key: getattr(getattr(self.law, name), key) for key in keys}
            for name in ("expansion", "recession")
        }
        figures = {name: getattr(self, name) for name in names}
        return figures | {"regimes": regimes, "comparators": self.comparators}


def dated_lgds(fit: DownturnFit) -> DatedLgds:
    return fit._dated


def histogram_of(fit: DownturnFit) -> NDArray:
    """The counts of the values strictly between 0 and 1, in bins of equal width."""
    return fit._histogram
