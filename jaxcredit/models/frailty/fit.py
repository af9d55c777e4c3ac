"""A fitted frailty model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_choice, check_whole
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.series import principal_components
from jaxcredit.models.chains import Chains
from jaxcredit.models.distribution import DatedDistribution
from jaxcredit.models.frailty import diagnostics, forecast, stress
from jaxcredit.models.frailty.diagnostics import Sampling
from jaxcredit.models.frailty.estimates import (
    Errors,
    Smoothed,
    cell_table,
    link_covariance,
    series_table,
    slope_table,
)
from jaxcredit.models.frailty.intervals import Intervals
from jaxcredit.models.frailty.json_keys import (
    estimate_figures,
    rolling_book_figures,
    term_structure_figures,
)
from jaxcredit.models.frailty.ranking import Ranking
from jaxcredit.models.frailty.replay import Replay
from jaxcredit.models.frailty.state import CycleInputs, Data, FilteredState
from jaxcredit.models.frailty.validation import Validation
from jaxcredit.models.results import Estimate, IntervalEstimate, Result, Status
from jaxcredit.tables.exclusions import runs_of
from jaxcredit.tables.macro import NO_SCENARIO, Macro
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.warning import CodedWarning


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrailtyFit(Result):
    """The fitted credit cycle: each cell's PD, the factors that move it, and forecasts from today.

    PDs are fractions, for one period of the history. `FrailtyModel.fit` makes one.

    Attributes:
        status: "converged" or "not_converged".
        warnings: Sentences, each with a `code`. Those that can change the main figures come first.
        loadings: "common" or "additive", as in the model.
        loglik: The log-likelihood of the counts, or of the rates' logits, and of the series behind any macro
            factors, with its Monte Carlo error.
        static_loglik: That of the model in which no factor or driver moves defaults.
        parameters: The number of parameters estimated.
        sampling: `draws`, `effective_draws` and `tail_index` of the importance weights.
        comparisons: The other fits that were asked for, by kind ("nested", "macro_factors" or
            "panels") and then by name.
        posterior: The draws of the parameters, if they were sampled.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    loadings: str
    loglik: Estimate
    static_loglik: float
    parameters: int
    sampling: Sampling
    comparisons: dict[str, dict[str, "FrailtyFit"]] = field(default_factory=dict)
    posterior: Chains | None = None
    _data: Data
    _outlook: FilteredState
    _errors: Errors
    _smoothed: Smoothed
    _uncertain: FilteredState | None = None
    _validation: Validation | None = None
    _intervals: Intervals | None = None
    _replay: Replay | None = None
    _ranking: Ranking | None = None

    @property
    def validation(self) -> pd.DataFrame | None:
        """With `validate`: each period's `defaults` beside the forecast of a fit up to the period before.

        That has its `expected` number, its 95% band, the `pit` and the `log_score`; then the static model's.
        """
        return self._validation.table if self._validation else None

    @property
    def driver_ranking(self) -> pd.DataFrame | None:
        """With `rank_drivers`: each candidate `series` and `lag`, fitted alone, with the likeliest first.

        `loglik_gain` is over the model without it, and `sign` is "plausible", "implausible" or "unknown".
        `replay` is the ratio of predicted to observed defaults out of time, and `replay_error` ranks that.
        """
        return self._ranking.table if self._ranking else None

    @property
    def replay(self) -> pd.DataFrame | None:
        """With `replay`: for each later `period` and `rating`, the `predicted` rate and the `observed` one.

        `lower` and `upper` are the ends of a 95% band. `attrs["share"]` is the predicted over the observed
        total, without any excluded periods.
        """
        if self._replay is None:
            return None
        table = self._replay.table
        table.attrs["share"] = self._replay.share(self._replay.predicted)
        return table

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 × parameters − 2 × loglik. Lower is better."""
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, parameters × log(n) − 2 × loglik. Lower is better.

        Here n is the number of counts with anybody at risk, plus that of macro values.
        """
        values = np.isfinite(self._data.macro.values).sum() if self._data.macro else 0
        observations = np.count_nonzero(self._data.history.at_risk) + values
        return self.parameters * math.log(observations) - 2 * self.loglik

    @property
    def persistence(self) -> IntervalEstimate:
        """The frailty factor's autocorrelation from one period to the next, by maximum likelihood.

        `lower` and `upper` are the ends of a 95% interval that holds on short histories too.
        """
        estimate = self._persistence(0)
        return IntervalEstimate(estimate, estimate.se, *self._known_intervals.persistence)

    @property
    def adjusted_persistence(self) -> float:
        """The frailty's persistence, less its downward bias on a short history. Forecasts do not use it."""
        return self._known_intervals.adjusted_persistence

    @property
    def period_length(self) -> str:
        """The length of the history's periods: "year", "half-year", "quarter" or "month"."""
        return self._data.history.timeline.unit

    @property
    def observations(self) -> str:
        """What the history holds: "counts", "rates", or "delinquency rates", which are no PDs."""
        return self._data.history.measure

    @property
    def next_period(self) -> str:
        """The period that `next_pd` is for."""
        return self._data.history.timeline.label(self._data.history.timeline.size)

    @property
    def path(self) -> pd.DataFrame:
        """For each period, the frailty's `mean` and `sd`, and the observed and fitted default rates.

        A history of rates alone gives its cells equal weights. Excluded periods keep their rates here.
        """
        history = self._data.history.with_excluded()
        at_risk = np.where(history.is_observed, history.at_risk.sum(axis=1), np.nan)
        observed = history.defaults.sum(axis=1)
        return self._path(0).assign(
            observed_rate=observed / at_risk, fitted_rate=self._smoothed.defaults / at_risk
        )

    @property
    def factors(self) -> dict[str, dict[str, Any]]:
        """The `persistence` and `path` of `frailty`, each `macro_<number>` and each `industry_<label>`."""
        return {
            name: {"persistence": self._persistence(at) if at else self.persistence, "path": self._path(at)}
            for at, name in enumerate(self._data.factor_names)
        }

    @property
    def cells(self) -> pd.DataFrame:
        """For each cell, its estimates, its PDs and its implied asset correlation.

        `frailty_loading_lower` and `frailty_loading_upper` are the ends of a 95% interval. `observed_pd` is
        the mean of the rates that were fitted. Any `noise_sd` is that of the cell's noise in the logit.
        """
        return self._cells.copy()

    @property
    def drivers(self) -> pd.DataFrame:
        """For each driver's `series` and `lag`, the `slope` of the logit PD, and its error `slope_se`.

        A slope is for one unit of the series, after its `transform`. `rating` is None if all cells share it.
        The error allows for that of the frailty. `slope_lower` and `slope_upper` end a 95% interval.
        """
        return slope_table(self._data, self._outlook.parameters, self._errors, self.loadings)

    @property
    def excluded(self) -> list[str]:
        """The runs of periods whose defaults were left out, by `exclude` or for lack of a driver."""
        history = self._data.history
        return runs_of(history.timeline, history.excluded.periods) if history.excluded else []

    @property
    def series(self) -> pd.DataFrame:
        """For each macro series, its noise variance, and each factor's loading and share of its variance."""
        return series_table(self._macro(), self._outlook.parameters)

    def summary(self) -> pd.DataFrame:
        """Give each cell's estimates and PDs. `next_pd` is for `next_period`.

        Returns:
            `cells`, indexed by rating, and by industry and age if the history has them.
        """
        return self.cells.set_index(list(self._data.history.categories))

    def variance_shares(self) -> pd.DataFrame:
        """Split the variance of each cell's logit PD among the factors.

        Returns:
            A row for each cell, whose shares sum to 1: any `drivers` and `macro_<number>`, `frailty`, and
            any `industry` and `noise`.
        """
        return pd.DataFrame(
            diagnostics.cell_shares(self._data, self._outlook.parameters), self.summary().index
        )

    def principal_components(self, count: int = 4) -> pd.DataFrame:
        """Find the principal components of the standardised macro series, with gaps at zero.

        Args:
            count: The most components to give.

        Returns:
            A row for each period, and a column of variance 1 for each component. `attrs["shares"]` has each
            one's share of the series' variance.
        """
        macro = self._macro()
        scores, shares = principal_components(macro.values, count)
        names = [f"component_{number + 1}" for number in range(len(shares))]
        table = pd.DataFrame(scores, pd.Index(macro.timeline.labels, name="period"), names)
        table.attrs["shares"] = shares.tolist()
        return table

    def prediction_errors(self) -> pd.DataFrame:
        """Compare each period's defaults with those expected, with the parameters held.

        Returns:
            For each `period`, observed less expected defaults in the mean cell. `error` uses the data before
            that period alone; `smoothed_error` uses all of them.
        """
        return self._prediction_errors.copy()

    def information_criteria(self) -> dict[str, float]:
        """Give the criteria by which to choose among models of the same data.

        Returns:
            `loglik`, `parameters`, `aic` and `bic`; with macro series, Bai and Ng's `ic1` to `ic3` too.
        """
        criteria = {
            "loglik": self.loglik.value,
            "parameters": self.parameters,
            "aic": self.aic,
            "bic": self.bic,
        }
        if self._data.macro is None:
            return criteria
        paths = self._smoothed.mean[:, self._data.factors.macro]
        return criteria | diagnostics.bai_ng(self._data.macro, self._outlook.parameters, paths)

    def compared(self, kind: str) -> pd.DataFrame:
        """Tabulate the fits of one comparison that the model asked for.

        Args:
            kind: "nested", "macro_factors" or "panels".

        Returns:
            A row for each fit in `comparisons[kind]`, with its information criteria and its status.
        """
        if kind not in self.comparisons:
            raise InputError(
                f"This fit has no comparison {kind!r}. Ask for it with the model's compare options."
            )
        rows = {
            name: fit.information_criteria() | {"status": fit.status}
            for name, fit in self.comparisons[kind].items()
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    @double_precision
    def term_structure(
        self,
        horizon: int | None = None,
        *,
        scenario: TableLike = None,
        columns: Columns = None,
        drop: Sequence[str] = (),
    ) -> pd.DataFrame:
        """Forecast each rating's cumulative PD, from where the cycle stands today.

        Args:
            horizon: The number of periods, up to 600. By default five years of them.
            scenario: A table or file of future levels of some macro series, on which to condition.
            columns: A map from jaxcredit's names of the scenario's columns to yours.
            drop: The scenario's columns to ignore.

        Returns:
            A row for each period from `next_period`, and a column for each rating. `attrs["warnings"]` holds
            any warnings about the scenario.
        """
        self._require_pds("term_structure")
        horizon = 5 * self._data.history.timeline.per_year if horizon is None else horizon
        check_whole("horizon", horizon, 1, 600)
        future = NO_SCENARIO
        if scenario is not None:
            future = stress.scenario_for(self._data, scenario, columns, drop, horizon)
        cycle = forecast.cycle_from(self._data, self._outlook, scenario=future.values)
        table = forecast.pd_by_rating(self._data, self._outlook.parameters, cycle, horizon)
        table.attrs["warnings"] = [
            *stress.link_warnings(self.loss_inputs(), future, horizon),
            *future.warnings,
            *forecast.scenario_warnings(self._outlook, cycle),
        ]
        return table

    @double_precision
    def rolling_book(self, start: str = "today") -> DatedDistribution:
        """Simulate a year's loss on a unit lent equally to all obligors last at risk.

        The loans are renewed each period, and a default loses 0.8.

        Args:
            start: "today", given the factors' present state, or "stationary", over the whole cycle.

        Returns:
            The losses of 20,000 scenarios, with `expected`, `var` and `es`. From today, `first_period` and
            `last_period` name the year.
        """
        self._require_pds("rolling_book")
        check_choice("start", start, forecast.STARTS)
        losses, means = forecast.rolling_book(self._data, self._outlook, start)
        if start == "stationary":
            return DatedDistribution(losses, means)
        timeline = self._data.history.timeline
        last = timeline.label(timeline.size + timeline.per_year - 1)
        return DatedDistribution(losses, means, first_period=self.next_period, last_period=last)

    def loss_inputs(self, parameters: str = "fitted") -> CycleInputs:
        """Hand the loss model what it needs. `simulate_loss` calls this, and the content may change.

        Args:
            parameters: "fitted", or "uncertain" for the posterior's draws.

        Returns:
            The data, the filtered state and the smoothed factors, as arrays.
        """
        check_choice("parameters", parameters, ("fitted", "uncertain"))
        simulated = self._outlook if parameters == "fitted" else self._uncertain
        if simulated is None:
            raise InputError("This fit has no posterior draws. Use sample_posterior first.")
        link = link_covariance(self._data, self._errors)
        return CycleInputs(self._data, self._outlook, simulated, self._smoothed.mean, link)

    def to_arviz(self) -> Any:
        """Export the posterior's draws to ArviZ. Needs a posterior, and the extra `arviz`.

        Returns:
            The groups `posterior` and `sample_stats`, as `arviz.from_dict` gives them.
        """
        if self.posterior is None:
            raise InputError(
                "This fit has no posterior draws. Fit with posterior=True, or use sample_posterior."
            )
        return self.posterior.to_arviz()

    def _dates(self) -> str:
        dates, persistence = f"next_pd is for {self.next_period}.", self.persistence
        if math.isnan(persistence.lower + persistence.upper):
            return dates
        ends = f"{persistence.lower:.2f} to {persistence.upper:.2f}"
        return f"{dates} The frailty's persistence is {persistence:.2f}, with a 95% interval of {ends}."

    def _comparison_keys(self, kind: str) -> dict[str, Any]:
        """The JSON keys of this fit as one of another's comparisons."""
        figures = {**self._status_keys(), **self.information_criteria(), "path": self.path}
        if kind == "nested" and not self._data.history.is_stock:
            figures["rolling_book"] = rolling_book_figures(self.rolling_book)
        return figures

    def _figures(self, checks: bool = True) -> dict[str, Any]:
        """`checks` adds what takes a further calculation: errors, the term structure and the rolling book."""
        figures = estimate_figures(self, self._data)
        if checks:
            errors = self.prediction_errors()
            autocorrelations = diagnostics.error_autocorrelations(errors)
            figures["prediction_errors"] = {"path": errors, "autocorrelations": autocorrelations}
        if checks and not self._data.history.is_stock:
            figures["term_structure"] = term_structure_figures(self.term_structure())
            figures["rolling_book"] = rolling_book_figures(self.rolling_book)
        if self._validation:
            figures["validation"] = self._validation.figures()
        if self._ranking:
            figures["driver_ranking"] = self._ranking.figures()
        if self._replay:
            figures |= self._replay.figures()
        if self.comparisons:
            figures["comparisons"] = {
                kind: {name: other._comparison_keys(kind) for name, other in others.items()}
                for kind, others in self.comparisons.items()
            }
        if self.posterior:
            figures |= self.posterior._figures()
        return figures

    def _figures_in_job(self) -> dict[str, Any]:
        return self._figures(checks=False)

    def _require_pds(self, method: str) -> None:
        if self._data.history.is_stock:
            raise InputError(
                f"{method} adds up PDs, but this fit is to rates of delinquency, which is a stock. Use "
                "simulate_loss with a book that has its own PDs. If they are default rates after all, fit "
                "with delinquency=False."
            )

    def _macro(self) -> Macro:
        if self._data.macro is None:
            raise InputError("This fit has no macro series. Give fit a macro table.")
        return self._data.macro

    @property
    def _known_intervals(self) -> Intervals:
        """Fits without frailty have none, nor have those that earlier versions saved."""
        return self._intervals or Intervals.missing(len(self._data.history.cells))

    def _persistence(self, factor: int) -> Estimate:
        return Estimate(self._outlook.parameters.persistence[factor], self._errors.persistence[factor])

    def _path(self, factor: int) -> pd.DataFrame:
        source = self._macro() if self._data.factors.kinds[factor] == "macro" else self._data.history
        mean, sd = (
            grid[-source.timeline.size :, factor] for grid in (self._smoothed.mean, self._smoothed.sd)
        )
        return pd.DataFrame({"period": source.timeline.labels, "mean": mean, "sd": sd})

    @cached_property
    @double_precision
    def _prediction_errors(self) -> pd.DataFrame:
        return diagnostics.prediction_errors(self._data, self._outlook.parameters, self._smoothed.defaults)

    @cached_property
    @double_precision
    def _cells(self) -> pd.DataFrame:
        return cell_table(self._data, self._outlook, self._errors, self._known_intervals)


def data_of(fit: FrailtyFit) -> Data:
    """The data that were fitted."""
    return fit._data


def filtered_state(fit: FrailtyFit) -> FilteredState:
    """The filtered state at the fitted parameters."""
    return fit._outlook


def validation_of(fit: FrailtyFit) -> Validation | None:
    """The out-of-time validation, if the model asked for it."""
    return fit._validation


def ranking_of(fit: FrailtyFit) -> Ranking | None:
    """The ranking of candidate drivers, if the model asked for it."""
    return fit._ranking


def replay_of(fit: FrailtyFit) -> Replay | None:
    """The replay, if the model asked for one."""
    return fit._replay


def smoothed_factors(fit: FrailtyFit) -> NDArray:
    """The factors' means given all the data, as (period, factor), from the first macro period."""
    return fit._smoothed.mean
