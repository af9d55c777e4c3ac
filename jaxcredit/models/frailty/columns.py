"""The columns of a path into the future: the factors, then the cells' noise, and last the drivers' terms.

A cell's logit PD is its intercept plus its loadings times all of them, so whatever takes paths and `Cells`
need not know which is which.
"""

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._autoregression import (
    DriverSteps,
    after_history,
    fit_autoregression,
    stationary_steps,
    term_autocovariances,
)
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.calibration import LogitCycle, safe_root
from jaxcredit.kernels.scenarios import Cells
from jaxcredit.models.frailty.state import CycleInputs, Data, Layout, Parameters
from jaxcredit.tables.drivers import Drivers

_MOST_NOISE_COLUMNS = 32


def noise_columns(data: Data) -> int:
    """One for each of the history's cells, up to a limit that bounds the size of a path."""
    return min(len(data.history.cells), _MOST_NOISE_COLUMNS) if data.has_noise else 0


def term_columns(data: Data) -> slice:
    """The places of the drivers' terms. Its `stop` is the number of all the columns."""
    first = data.factors.size + noise_columns(data)
    return slice(first, first + (len(data.drivers.lags) if data.drivers else 0))


def cells_ahead(data: Data, parameters: Parameters, layout: Layout | None = None) -> Cells:
    """The history's cells, or those of a `layout`, with a loading on every column.

    It is differentiable in the parameters, and keeps any leading axis of draws that they have.
    """
    layout = layout or data.layout()
    cells, slopes = layout.cells(parameters), layout.slopes(parameters)
    loadings = [cells.loading]
    if data.has_noise:
        loadings.append(_noise_loadings(data, parameters, layout))
    if slopes is not None:
        loadings.append(slopes)
    if len(loadings) == 1:
        return cells
    xp = np if all(isinstance(each, np.ndarray) for each in loadings) else jnp
    return cells._replace(loading=xp.concatenate(loadings, axis=-1))


def long_run_cells(data: Data, parameters: Parameters, layout: Layout | None = None) -> Cells:
    """The same on columns that are independent in the long run: a loading's norm is the logit's deviation."""
    cells = cells_ahead(data, parameters, layout)
    if data.drivers is None:
        return cells
    terms = term_columns(data)
    root = np.eye(terms.stop)
    root[terms, terms] = np.linalg.cholesky(term_autocovariances(driver_steps(data, "stationary"), 1)[0])
    return cells._replace(loading=cells.loading @ root)


def logit_cycle(data: Data, parameters: Parameters, layout: Layout) -> LogitCycle:
    """How the logit PDs of these cells vary within a year, in the long run."""
    loading, slopes = layout.cells(parameters).loading, layout.slopes(parameters)
    per_year = data.history.timeline.per_year
    others: Array = np.zeros((*loading.shape[:-1], per_year))
    if data.has_noise:
        variance = (_noise_loadings(data, parameters, layout) ** 2).sum(axis=-1, keepdims=True)
        others = others + variance * (np.arange(per_year) == 0)
    if slopes is not None:
        by_lag = term_autocovariances(driver_steps(data, "stationary"), per_year)
        others = others + jnp.einsum("...i,lij,...j->...l", slopes, by_lag, slopes)
    return LogitCycle(loading, parameters.persistence, others)


def past_columns(cycle: CycleInputs) -> NDArray:
    """[period, column] The columns in the history's periods. Noise, and a term with no value, count as 0."""
    data = cycle.data
    periods, terms = data.history.timeline.size, term_columns(data)
    past = np.pad(cycle.smoothed[-periods:], [(0, 0), (0, terms.stop - data.factors.size)])
    if data.drivers:
        past[:, terms] = np.nan_to_num(data.drivers.lagged(periods))
    return past


def driver_steps(data: Data, start: str = "today") -> DriverSteps:
    """The drivers' free chain, from "today" or from the "stationary" distribution."""
    assert data.drivers is not None
    return steps_of(data.drivers, data.history.is_observed, start)


def steps_of(drivers: Drivers, is_observed: NDArray, start: str) -> DriverSteps:
    """The same, given which of the default history's periods are observed.

    The VAR is fitted from the first of those on, so that its long run is that of the fitted PDs.
    """
    span = len(is_observed) - int(np.argmax(is_observed))
    values = drivers.macro.values
    model = fit_autoregression(np.where(drivers.excluded[:, None], np.nan, values)[-span:])
    stationary = stationary_steps(model, drivers.series, drivers.lags)
    return stationary if start == "stationary" else after_history(stationary, values)


def _noise_loadings(data: Data, parameters: Parameters, layout: Layout) -> Array:
    """[cell, noise column] A cell that the history lacks shares the noise of its rating's cells."""
    assert parameters.cell_noise is not None
    history, own = data.history, data.layout().members
    ratings = len(history.categories["rating"])
    is_same = layout.members @ own.T == len(history.categories)
    sources = np.where(
        is_same.any(axis=1, keepdims=True), is_same, layout.members[:, :ratings] @ own[:, :ratings].T
    )
    directions = sources @ _directions(len(own), noise_columns(data))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    variance = parameters.cell_noise @ (sources / sources.sum(axis=1, keepdims=True)).T
    sd = np.sqrt(variance) if isinstance(variance, np.ndarray) else safe_root(variance)
    return sd[..., None] * directions


def _directions(cells: int, columns: int) -> NDArray:
    """[cell, column] Orthogonal rows; or with too few columns for that, rows that are so on average."""
    if cells == columns:
        return np.eye(cells)
    return np.linalg.qr(np.random.default_rng(0).standard_normal((cells, columns)))[0]
