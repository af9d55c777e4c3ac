"""A fitted migration matrix."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_between, check_whole, listing
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.markov import conditional_matrix
from jaxcredit.models.chains import Chains
from jaxcredit.models.migration.diagnostics import condition_number
from jaxcredit.models.migration.estimate import Waves
from jaxcredit.models.results import IntervalEstimate, Result, Status
from jaxcredit.tables.class_order import ORDER_REMEDY, default_classes, order_by_labels
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.shares import Shares
from jaxcredit.warning import CodedWarning

_PARTS = ("value", "lower", "upper")
_COMPARED = ("ols", "icls", "bayes", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Arrays:
    """A fit's numbers. An axis of 3 holds a value and the ends of its interval, which are NaN without one."""

    matrix: NDArray  # (3, class left, class)
    sizes: NDArray  # (class,): how much of the data is in each
    forecast: NDArray | None  # (3, period, class)
    absorption: NDArray | None  # (3, class)
    shares: NDArray | None  # (period, class)
    counts: NDArray | None
    generator: NDArray | None
    rivals: NDArray | None = None  # (2, class left, class): the matrices of OLS and ICLS


class MigrationInputs(NamedTuple):
    """What a fitted migration hands to the loss model.

    Attributes:
        classes: The labels of the classes.
        absorbing: The one that is never left, if any.
        matrix: [class left, class] The chances of each move in a period of the `timeline`.
        generator: The rates behind it, if they were estimated.
        sizes: [class] How much of the data is in each.
        timeline: The periods that were fitted.
        order: The classes from best to worst, if that is known.
        correlation: That of the moves, if it was estimated.
    """

    classes: tuple[str, ...]
    absorbing: str | None
    matrix: NDArray
    generator: NDArray | None
    sizes: NDArray
    timeline: Timeline
    order: tuple[str, ...] | None = None
    correlation: float | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MigrationFit(Result):
    """The chances of moving between classes in one period. Rows are the class left. Intervals are 95%.

    Attributes:
        status: "converged" or "not_converged".
        warnings: Sentences, each with a `code`. Those that can change the main figures come first.
        kind: What the table held: "shares", "histories", "counts", or a "matrix" of chances.
        method: The one used: "bayes", "icls", "ols", "cohort", "duration", or "given" for a matrix.
        noise: That of the shares, "multinomial" or "equal"; None for the other kinds.
        prior: The one used: "ordered", "uniform", "paper" or "matrix". It is None without one, and in a fit
            that the first release saved.
        prior_strength: How many obligors each row of a prior matrix was worth.
        classes: Their names, in the matrix's order.
        order: The classes from best to worst, as you listed them or as their labels show. It is None if
            neither tells, and in a fit that the first release saved.
        absorbing: The class that was named as never left, or else a matrix's class of default.
        flags: The classes whose rows are uncertain: "never_visited", "never_left" or "near_prior".
        horizon: The number of periods forecast.
        posterior: The draws of the method "bayes".
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    kind: str
    method: str
    noise: str | None
    prior: str | None = None
    prior_strength: float | None = None
    classes: tuple[str, ...]
    order: tuple[str, ...] | None = None
    absorbing: str | None
    flags: dict[str, str]
    horizon: int
    posterior: Chains | None
    _timeline: Timeline
    _arrays: Arrays
    _waves: Waves | None = None

    @property
    def period_length(self) -> str:
        """The period that the matrix is for: "year", "half-year", "quarter" or "month"."""
        return self._timeline.unit

    @property
    def matrix(self) -> pd.DataFrame:
        """The chance of moving from each row's class to each column's in one period. Rows sum to 1."""
        return self._square(self._arrays.matrix[0])

    @property
    def lower(self) -> pd.DataFrame | None:
        """The lower end of each entry's interval; None if the method has no intervals."""
        return self._square(self._arrays.matrix[1])

    @property
    def upper(self) -> pd.DataFrame | None:
        """The upper end of each entry's interval; None if the method has no intervals."""
        return self._square(self._arrays.matrix[2])

    @property
    def counts(self) -> pd.DataFrame | None:
        """The moves seen; for "duration", the changes of rating. None for shares or chances."""
        return self._square(self._arrays.counts)

    @property
    def generator(self) -> pd.DataFrame | None:
        """The rates per period, for the method "duration"."""
        return self._square(self._arrays.generator)

    @property
    def pds(self) -> pd.Series | None:
        """Each other class's chance of default within a period; None if no class means default.

        The classes of default are those such as D, SD and Default; or if there are none, the absorbing one.
        """
        in_default = default_classes(self.classes)
        if not in_default.any():
            in_default = np.array(self.classes) == self.absorbing
        if not in_default.any():
            return None
        return self.matrix.loc[~in_default, in_default].sum(axis=1).rename("pd").rename_axis("class")

    @property
    def comparison(self) -> pd.DataFrame | None:
        """With `compare`: each entry by `ols`, `icls` and `bayes`, and the last one's `lower` and `upper`."""
        if self._arrays.rivals is None:
            return None
        entries = np.concatenate([self._arrays.rivals, self._arrays.matrix]).reshape(len(_COMPARED), -1)
        index = pd.MultiIndex.from_product([self.classes] * 2, names=["from", "to"])
        return pd.DataFrame(entries.T, index, _COMPARED)

    @property
    def correlation(self) -> IntervalEstimate | None:
        """With `waves`: the correlation of any two obligors' asset values in a period, with its interval."""
        return None if self._waves is None else IntervalEstimate(*self._waves.correlation)

    @property
    def factor(self) -> pd.DataFrame | None:
        """With `waves`: each period's standard normal factor, as `value` and `se`. Higher is worse."""
        if self._waves is None:
            return None
        index = pd.Index(self._timeline.labels, name="period")
        return pd.DataFrame(self._waves.factor.T, index, ["value", "se"], copy=True).dropna()

    @double_precision
    def matrix_given(self, factor: float, correlation: float | None = None) -> pd.DataFrame:
        """Give the chances of moving in a good or a bad period.

        Args:
            factor: The period's standard normal factor. Higher is worse: 2.33 is one period in 100.
            correlation: That of the moves, from 0 to below 1. By default the one that `waves` estimated.

        Returns:
            The conditional matrix, whose mean over the factor is `matrix`.
        """
        correlation = self.correlation if correlation is None else correlation
        if correlation is None:
            raise InputError("This fit has no correlation of moves. Give one, or fit with waves=True.")
        check_between("factor", factor, -40, 40, ends=True)
        check_migration_correlation("correlation", correlation)
        if (order := self._best_first) is None:
            raise InputError(f"The labels {listing(self.classes, 30)} show no order. {ORDER_REMEDY}")
        if self._arrays.matrix[0].min() < -1e-9:
            raise InputError("The matrix has negative entries. Use the method 'bayes' or 'icls', not 'ols'.")
        places = np.array([self.classes.index(name) for name in order])
        matrix = self._arrays.matrix[0][np.ix_(places, places)]
        given, back = conditional_matrix(matrix, float(correlation), float(factor)), np.argsort(places)
        return self._square(np.asarray(given)[np.ix_(back, back)])

    def matrix_over(self, periods: int) -> pd.DataFrame:
        """Give the chances of moving over several periods.

        Args:
            periods: A whole number of the fit's periods, from 0.

        Returns:
            The matrix raised to that power.
        """
        check_whole("periods", periods, 0, 1_000_000)
        return self._square(np.linalg.matrix_power(self._arrays.matrix[0], periods))

    @property
    def forecast(self) -> pd.DataFrame | None:
        """Each class's share in the periods to come: `value`, `lower` and `upper`, by class and period."""
        if self._arrays.forecast is None:
            return None
        periods = [self._timeline.label(self._last + step + 1) for step in range(self.horizon)]
        index = pd.MultiIndex.from_product([self.classes, periods], names=["class", "period"])
        return pd.DataFrame(self._arrays.forecast.T.reshape(-1, 3), index, _PARTS)

    @property
    def time_to_absorption(self) -> pd.DataFrame | None:
        """The mean periods to the absorbing class, or else to a default class that is never left."""
        times = self._arrays.absorption
        return None if times is None else pd.DataFrame(times.T, pd.Index(self.classes, name="class"), _PARTS)

    @property
    def observed(self) -> pd.DataFrame | None:
        """The shares, by period."""
        shares = self._arrays.shares
        index = pd.Index(self._timeline.labels, name="period")
        return None if shares is None else pd.DataFrame(shares, index, list(self.classes), copy=True)

    @property
    def fitted(self) -> pd.DataFrame | None:
        """Each period's shares, as expected from those of the one before."""
        observed = self.observed
        return None if observed is None else observed.shift() @ self.matrix.rename_axis(columns=None)

    @property
    def sum_of_squares(self) -> float | None:
        """That of observed less fitted shares, unweighted and over all classes. None without shares."""
        return None if self.observed is None else float(np.nansum((self.observed - self.fitted) ** 2))

    def summary(self) -> pd.DataFrame:
        """Give the main result.

        Returns:
            `matrix`, with a row for each class left.
        """
        return self.matrix

    def to_arviz(self) -> Any:
        """Export the draws of `matrix` and `noise_sd` to ArviZ. Needs "bayes", and the extra `arviz`.

        Returns:
            The groups `posterior` and `sample_stats`, as `arviz.from_dict` gives them.
        """
        if self.posterior is None:
            raise InputError(f"The method {self.method!r} has no draws. They come from 'bayes', on shares.")
        return self.posterior.to_arviz()

    @property
    def _last(self) -> int:
        """The period from which the forecast starts."""
        shares = self._arrays.shares
        return self._timeline.size - 1 if shares is None else int(np.flatnonzero(~np.isnan(shares[:, 0]))[-1])

    @property
    def _best_first(self) -> tuple[str, ...] | None:
        return self.order or tuple(order_by_labels(self.classes) or ()) or None

    def _square(self, values: NDArray | None) -> Any:
        if values is None or np.isnan(values).all():
            return None
        return pd.DataFrame(
            values, pd.Index(self.classes, name="from"), pd.Index(self.classes, name="to"), copy=True
        )

    def loss_inputs(self) -> MigrationInputs:
        """Hand the loss model what it needs. `simulate_loss` calls this, and the content may change.

        Returns:
            The classes and the matrix, as arrays.
        """
        arrays = self._arrays
        correlation = None if self.correlation is None else float(self.correlation)
        return MigrationInputs(
            self.classes,
            self.absorbing,
            arrays.matrix[0],
            arrays.generator,
            arrays.sizes,
            self._timeline,
            self._best_first,
            correlation,
        )

    def _figures(self) -> dict[str, Any]:
        names = ("kind", "method", "noise", "period_length", "classes", "absorbing", "flags", "horizon")
        arrays, forecast, times = self._arrays, self.forecast, self.time_to_absorption
        figures = {name: getattr(self, name) for name in names} | {"matrix": arrays.matrix[0]}
        figures |= {"prior": self.prior, "prior_strength": self.prior_strength}
        figures["pds"] = None if self.pds is None else self.pds.to_dict()
        if self._waves is not None and self.factor is not None:
            figures |= {"order": self.order, "correlation": self.correlation}
            figures |= {"factor": self.factor.reset_index(), "persistence": self._waves.persistence}
        if arrays.rivals is not None:
            figures["comparison"] = dict(zip(_COMPARED, [*arrays.rivals, arrays.matrix[0]], strict=False))
        if self.lower is not None:
            figures |= {"lower": arrays.matrix[1], "upper": arrays.matrix[2]}
        figures["horizon_matrix"] = self.matrix_over(self.horizon).to_numpy()
        figures["forecast"] = None
        if forecast is not None:
            figures["forecast"] = {name: forecast.loc[name].reset_index() for name in self.classes}
        figures["time_to_absorption"] = None if times is None else times.to_dict("index")
        if arrays.shares is None:
            figures |= {"counts": arrays.counts, "exposure": arrays.sizes, "generator": arrays.generator}
            if self.kind == "matrix":
                figures["exposure"] = None
        else:
            condition = condition_number(Shares(self.classes, self._timeline, arrays.shares))
            paths = pd.concat({"observed": self.observed, "fitted": self.fitted}, axis=1).swaplevel(axis=1)
            figures |= {"sum_of_squares": self.sum_of_squares, "condition_number": condition}
            figures["shares"] = {name: paths[name].reset_index() for name in self.classes}
        return figures | (self.posterior._figures() if self.posterior else {})


def check_migration_correlation(name: str, correlation: Any) -> None:
    """Raise unless it is a number from 0 to below 1."""
    if isinstance(correlation, bool) or not isinstance(correlation, Real) or not 0 <= float(correlation) < 1:
        raise InputError(f"{name} is {correlation!r}, but must be a number from 0 to below 1, such as 0.1.")


def arrays_of(fit: MigrationFit) -> Arrays:
    """The fit's numbers, without labels."""
    return fit._arrays


def timeline_of(fit: MigrationFit) -> Timeline:
    """The periods that were fitted."""
    return fit._timeline
