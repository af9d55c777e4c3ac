"""A fit's errors and smoothed factors, and its estimates as tables."""

import math
from dataclasses import dataclass

import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit

from jaxcredit.models.frailty.state import Data, Parameters

_LEARNT_FROM_PERIODS = 3


@dataclass(frozen=True, eq=False)
class Errors:
    """The standard errors of the estimates.

    `link` is the covariance of the loadings on the macro factors and then the slopes, each averaged over the
    cells last at risk.
    """

    intercept: NDArray  # (cell,)
    loading: NDArray  # (cell, factor)
    persistence: NDArray  # (factor,)
    slope: NDArray | None = None  # (cell, term), for a standardised unit
    link: NDArray | None = None


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The factors given all the data, and the number of defaults that they imply."""

    mean: NDArray  # (period, factor), from the first macro period
    sd: NDArray
    defaults: NDArray  # (period,), from the first period of the history


def slope_table(data: Data, parameters: Parameters, errors: Errors, loadings: str) -> pd.DataFrame:
    """A row for each term, or for each term and cell if slopes are "additive". They are in its own units."""
    labels: list[dict] = [{"rating": None}] if loadings == "common" else data.history.cell_labels
    columns = ["series", "lag", "transform", *labels[0], "slope", "slope_se"]
    drivers, slopes = data.drivers, data.layout().slopes(parameters)
    if drivers is None or slopes is None or errors.slope is None:
        return pd.DataFrame(columns=[*columns, "slope_lower", "slope_upper"])
    own, own_errors = slopes / drivers.scale, errors.slope / drivers.scale
    rows = [
        (*term, drivers.macro.transforms[series], *label.values(), own[cell, at], own_errors[cell, at])
        for at, (term, series) in enumerate(zip(drivers.terms, drivers.series, strict=True))
        for cell, label in enumerate(labels)
    ]
    table = pd.DataFrame(rows, columns=columns)
    # The slopes, the level, and the frailty's size and persistence are all learnt from the periods.
    periods, learnt = int(data.history.is_observed.sum()), len(drivers.lags) + _LEARNT_FROM_PERIODS
    free = max(periods - learnt, 1)
    reach = stdtrit(free, 0.975) * math.sqrt(periods / free) * table["slope_se"]
    return table.assign(slope_lower=table["slope"] - reach, slope_upper=table["slope"] + reach)
