"""A fit's errors and smoothed factors, and its estimates as tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.logit_normal import asset_correlation, mean_probability
from jaxcredit.models.frailty.columns import long_run_cells
from jaxcredit.models.frailty.diagnostics import series_shares
from jaxcredit.models.frailty.forecast import next_pds
from jaxcredit.models.frailty.intervals import Intervals
from jaxcredit.models.frailty.state import Data, FilteredState, Parameters
from jaxcredit.tables.macro import Macro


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


def link_covariance(data: Data, errors: Errors) -> NDArray:
    """`errors.link`. A fit that an earlier version saved knows only the error of each cell's loadings."""
    if errors.link is not None:
        return errors.link
    at_risk = data.history.last_at_risk
    return np.diag((at_risk @ errors.loading[:, data.factors.macro] / at_risk.sum()) ** 2)


def long_run_logits(data: Data, parameters: Parameters) -> tuple[Array, NDArray]:
    """(cell,): the mean and the standard deviation of each logit PD over the cycle."""
    cells = long_run_cells(data, parameters)
    return cells.intercept, np.linalg.norm(cells.loading, axis=1)


def cell_table(data: Data, state: FilteredState, errors: Errors, intervals: Intervals) -> pd.DataFrame:
    """A row for each cell, as `FrailtyFit.cells` has it."""
    cells, kinds = data.layout().cells(state.parameters), data.factors.kinds
    groups = {"frailty_loading": kinds == "frailty"}
    groups |= {f"macro_loading_{at}": np.arange(len(kinds)) == at for at in np.flatnonzero(kinds == "macro")}
    if data.factors.industries:
        groups["industry_loading"] = kinds == "industry"
    table = {"intercept": cells.intercept, "intercept_se": errors.intercept}
    for name, group in groups.items():
        table |= {name: cells.loading @ group, f"{name}_se": errors.loading[:, group].sum(axis=1)}
        if name == "frailty_loading":
            lower, upper = intervals.loading.T
            table |= {f"{name}_lower": lower, f"{name}_upper": upper}
    if (noise := state.parameters.cell_noise) is not None:
        table["noise_sd"] = np.sqrt(noise)
    long_run = long_run_logits(data, state.parameters)
    return pd.DataFrame(data.history.cell_labels).assign(
        **table,
        next_pd=next_pds(data, state),
        long_run_pd=np.asarray(mean_probability(*long_run)),
        asset_correlation=np.asarray(asset_correlation(*long_run)),
        observed_pd=data.history.mean_rates,
    )


def series_table(macro: Macro, parameters: Parameters) -> pd.DataFrame:
    """A row for each series behind the macro factors."""
    table = {"transform": macro.transforms, "noise_variance": parameters.noise}
    for name, grid in (("loading", parameters.series_loading), ("share", series_shares(parameters))):
        table |= {f"{name}_{number + 1}": column for number, column in enumerate(grid.T)}
    return pd.DataFrame(table, pd.Index(macro.names, name="series"))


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
    reach = ndtri(0.975) * table["slope_se"]
    return table.assign(slope_lower=table["slope"] - reach, slope_upper=table["slope"] + reach)
