"""What a fit knows: its data, its parameters, and draws of where the factors stand."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import CountModel, Counts
from jaxcredit.kernels.kalman import collapse, unit_autoregressions
from jaxcredit.kernels.scenarios import Cells
from jaxcredit.tables.drivers import Drivers
from jaxcredit.tables.history import History
from jaxcredit.tables.macro import Macro


@dataclass(frozen=True)
class Factors:
    """The factors stand in this order: frailty, the macro factors, then one for each industry."""

    macros: int
    industries: int

    @property
    def size(self) -> int:
        """The number of factors."""
        return 1 + self.macros + self.industries

    @property
    def macro(self) -> slice:
        """The places of the macro factors."""
        return slice(1, 1 + self.macros)

    @property
    def industry(self) -> slice:
        """The places of the industries' factors."""
        return slice(1 + self.macros, self.size)

    @property
    def kinds(self) -> NDArray:
        """Each factor's kind: "frailty", "macro" or "industry"."""
        return np.repeat(["frailty", "macro", "industry"], [1, self.macros, self.industries])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Parameters:
    """A cell's intercept, loadings and slopes are the sums of its categories'. Draws add a leading axis.

    `cell_noise` is the variance of a normal term in a cell's logit PD, drawn afresh for each cell and period.
    It is true variation of the PD, which all the cell's obligors share.
    """

    intercept: Array  # (category,)
    loading: Array  # (category, factor)
    persistence: Array  # (factor,)
    series_loading: Array  # (series, macro factor)
    noise: Array  # (series,): variances
    slope: Array | None = None  # (category, term): for a standardised unit of each of the drivers' terms
    cell_noise: Array | None = None  # (cell of the history,)


class Layout(NamedTuple):
    """The categories and the factors to which some cells belong."""

    members: NDArray  # (cell, category): 1 where the cell is in the category
    exposed: NDArray  # (cell, factor): 0 for the factors of other industries

    def cells(self, parameters: Parameters) -> Cells:
        """Each cell's intercept and loadings, with any leading axis of draws that the parameters have."""
        return Cells(parameters.intercept @ self.members.T, self.members @ parameters.loading * self.exposed)

    def slopes(self, parameters: Parameters) -> Array | None:
        """(cell, term): each cell's slopes, with any leading axis of draws. None without drivers."""
        return None if parameters.slope is None else self.members @ parameters.slope


class Observations(NamedTuple):
    """The counts and the macro series on one timeline, which may start before either."""

    counts: Counts
    series: NDArray | None
    terms: NDArray | None = None  # (period, term): the drivers' terms, with 0 where nothing is observed
    rates: Array | None = None  # (period, cell), for rates alone: NaN in gaps. `counts` are then weights.

    def without(self, marked: Array) -> "Observations":
        """With no defaults seen in the `marked` periods, whose last is the last here."""
        kept = ~jnp.pad(marked, (len(self.counts.events) - len(marked), 0))[:, None]
        rates = None if self.rates is None else jnp.where(kept, self.rates, jnp.nan)
        return self._replace(counts=Counts(*(grid * kept for grid in self.counts)), rates=rates)


@dataclass(frozen=True, eq=False)
class Data:
    """What a model is fitted to, and how many factors it has."""

    history: History
    macro: Macro | None
    factors: Factors
    drivers: Drivers | None = None
    has_noise: bool = False  # Rates alone always have it.

    @property
    def periods(self) -> int:
        """The number of periods, from the macro table's first if there is one."""
        return (self.macro or self.history).timeline.size

    @property
    def terms(self) -> NDArray:
        """(period of the history, term): the drivers' standardised terms, with 0 where one has no value."""
        periods = self.history.timeline.size
        return np.nan_to_num(self.drivers.lagged(periods)) if self.drivers else np.zeros((periods, 0))

    @property
    def factor_names(self) -> list[str]:
        """The factors' names, in their order."""
        names = ["frailty", *(f"macro_{number + 1}" for number in range(self.factors.macros))]
        if self.factors.industries:
            names += [f"industry_{name}" for name in self.history.categories["industry"]]
        return names

    def layout(self, codes: NDArray | None = None) -> Layout:
        """The layout of the history's cells, or of those whose categories are `codes` (cell, dimension)."""
        codes = self.history.cells if codes is None else codes
        sizes = map(len, self.history.categories.values())
        blocks = [np.eye(size)[codes[:, axis]] for axis, size in enumerate(sizes)]
        exposed = np.ones((len(codes), 1 + self.factors.macros))
        if self.factors.industries:
            exposed = np.hstack([exposed, blocks[1]])
        return Layout(np.hstack(blocks), exposed)

    def noise_variance(self, parameters: Parameters, codes: NDArray | None = None) -> Array | None:
        """(cell,): of the history's cells, or of those whose categories are `codes`. None without noise.

        A cell that the history lacks takes the mean of its rating's cells. Draws add a leading axis.
        """
        if parameters.cell_noise is None or codes is None:
            return parameters.cell_noise
        alike = codes[:, None] == self.history.cells
        is_own = alike.all(axis=2)
        sources = np.where(is_own.any(axis=1, keepdims=True), is_own, alike[:, :, 0])
        return parameters.cell_noise @ (sources / sources.sum(axis=1, keepdims=True)).T

    def before(self, period: int) -> "Data":
        """What was known before this place in the history. The series are standardised afresh."""
        history = self.history.before(period)
        industries = len(history.categories["industry"]) if self.factors.industries else 0
        return replace(
            self,
            history=history,
            macro=self.macro and self.macro.until(history.timeline),
            factors=replace(self.factors, industries=industries),
            drivers=self.drivers and self.drivers.centred_on(history),
        )

    def with_every_rating(self, codes: NDArray) -> tuple[Layout, NDArray]:
        """A run of all the ratings for each industry and age among these cells, and each cell's place."""
        ratings = len(self.history.categories["rating"])
        kinds, kind = np.unique(codes * (np.arange(codes.shape[1]) > 0), axis=0, return_inverse=True)
        runs = np.repeat(kinds, ratings, axis=0)
        runs[:, 0] = np.tile(np.arange(ratings), len(kinds))
        return self.layout(runs), kind.ravel() * ratings + codes[:, 0]

    def observations(self, periods: int | None = None) -> Observations:
        """The data on a timeline of `periods`, by default their own.

        Empty periods in front make up the number: before a stationary process they change nothing.
        """

        def padded(grid: NDArray, blank: float) -> NDArray:
            return np.pad(grid, [((periods or self.periods) - len(grid), 0), (0, 0)], constant_values=blank)

        counts = Counts(padded(self.history.defaults, 0), padded(self.history.at_risk, 0))
        series = None if self.macro is None else padded(self.macro.values, np.nan)
        terms = None if self.drivers is None else padded(self.terms, 0)
        rates = None if self.history.is_counted else np.where(counts.trials > 0, counts.events, np.nan)
        return Observations(counts, series, terms, rates)


@dataclass(frozen=True, eq=False)
class FilteredState:
    """Weighted draws of the last period's factors, with one set of parameters or a set for each."""

    parameters: Parameters
    today: NDArray  # (draw, factor)
    weights: NDArray


class CycleInputs(NamedTuple):
    """What a fitted credit cycle hands to the loss model.

    Attributes:
        data: The history and the macro series.
        fitted: The filtered state at the fitted parameters.
        simulated: The same; or, if the parameters are uncertain, with a set of them for each draw.
        smoothed: [period, factor] The factors' means given all the data, from the first macro period.
        link_covariance: That of the estimates of the loadings on the macro factors and then of the slopes,
            each averaged over the cells last at risk. None if it is unknown.
    """

    data: Data
    fitted: FilteredState
    simulated: FilteredState
    smoothed: NDArray
    link_covariance: NDArray | None = None


def series_design(parameters: Parameters) -> Array:
    """(series, factor): the series load on the macro factors alone."""
    macros, size = parameters.series_loading.shape[1], len(parameters.persistence)
    return jnp.pad(parameters.series_loading, [(0, 0), (1, size - macros - 1)])


def count_model(parameters: Parameters, layout: Layout, series: Array | None) -> CountModel:
    """The model as the kernels take it, with the evidence of any macro `series` (period, series)."""
    gaussian = None if series is None else collapse(series, series_design(parameters), parameters.noise)
    return CountModel(unit_autoregressions(parameters.persistence), *layout.cells(parameters), gaussian)
