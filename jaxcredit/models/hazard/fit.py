"""A fitted hazard model."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_choice, check_whole
from jaxcredit.inference.precision import double_precision
from jaxcredit.models.frailty.forecast import cycle_from, scenario_warnings, series_of
from jaxcredit.models.frailty.state import CycleInputs, Data
from jaxcredit.models.frailty.stress import scenario_for
from jaxcredit.models.hazard.design import Terms
from jaxcredit.models.hazard.estimation import Hazard, standard_errors
from jaxcredit.models.hazard.forecast import Curves, LoanHazards, from_design, loan_hazards, logit_shifts
from jaxcredit.models.hazard.validation import Validation, calibration_table
from jaxcredit.models.results import Estimate, IntervalEstimate, Result, Status
from jaxcredit.tables.loan_records import open_new_loans
from jaxcredit.tables.loan_spells import chunks
from jaxcredit.tables.macro import NO_SCENARIO
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options
from jaxcredit.tables.reading.table import Table
from jaxcredit.warning import CodedWarning

_DEVIATIONS = float(ndtri(0.975))
_FAINT_LOADING = 1e-4  # It moves no PD.
_NUMBERS = 2**18  # of loans times periods, at a time


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HazardFit(Result):
    """A fitted hazard: each loan's PD from its covariates and its age, and the credit cycle that moves it.

    Coefficients are changes in the logit of the PD for one period. `HazardModel.fit` makes one.

    Attributes:
        status: "converged" or "not_converged".
        warnings: Sentences, each with a `code`. Those that can change the main figures come first.
        loglik: The log-likelihood of the defaults and of any macro factors' series, with its Monte Carlo
            error.
        static_loglik: That of the model with the same terms, in which no hidden factor moves defaults.
        parameters: The number of parameters estimated.
        loans: The number of loans that were at risk.
        prepayment: The hazard of prepayment, as a fit of the same kind, if the records have prepayments.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    loglik: Estimate
    static_loglik: float
    parameters: int
    loans: int
    prepayment: "HazardFit | None" = None
    _terms: Terms
    _data: Data
    _hazard: Hazard
    _validation: Validation | None = None

    @property
    def rows(self) -> int:
        """The number of rows of a loan and a period at risk."""
        return int(self._data.history.at_risk.sum())

    @property
    def events(self) -> int:
        """The number of defaults; or in `prepayment`, of prepayments."""
        return int(self._data.history.defaults.sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 × parameters − 2 × loglik. Lower is better."""
        return 2 * self.parameters - 2 * self.loglik

    @property
    def period_length(self) -> str:
        """The length of the records' periods: "year", "half-year", "quarter" or "month"."""
        return self._data.history.timeline.unit

    @property
    def next_period(self) -> str:
        """The first period that `predict` forecasts."""
        return self._data.history.timeline.label(self._data.history.timeline.size)

    @property
    def coefficients(self) -> dict[str, IntervalEstimate]:
        """Each term's effect on the logit, in its own units, with its standard error and 95% interval."""
        values = self._terms.to_users_units() @ self._hazard.coefficients
        errors, margins = (
            standard_errors(self._terms, self._hazard.covariance),
            _DEVIATIONS * self._hazard.interval_sd,
        )
        estimates = map(IntervalEstimate, values, errors, values - margins, values + margins)
        return dict(zip(self._terms.names, estimates, strict=True))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the `coefficients`."""
        matrix, names = self._terms.to_users_units(), self._terms.names
        return pd.DataFrame(matrix @ self._hazard.covariance @ matrix.T, names, names)

    @property
    def loading(self) -> IntervalEstimate | None:
        """What one deviation of the frailty adds to every logit, with a 95% interval. None if static."""
        hidden = self._hazard.hidden
        if hidden is None or not hidden.has_frailty:
            return None
        return IntervalEstimate(
            self._hazard.state.parameters.loading[0, 0], hidden.loading_se[0], *hidden.loading_ends
        )

    @property
    def persistence(self) -> IntervalEstimate | None:
        """The frailty's autocorrelation from one period to the next, with a 95% interval. None if static."""
        hidden, value = self._hazard.hidden, self._hazard.state.parameters.persistence[0]
        if hidden is None or not hidden.has_frailty:
            return None
        return IntervalEstimate(value, hidden.persistence_se[0], *hidden.persistence_ends)

    @property
    def path(self) -> pd.DataFrame:
        """For each period: the frailty's `mean` and `sd`, the counts, and the observed and fitted rates."""
        history, hazard = self._data.history, self._hazard
        at_risk, events = history.at_risk[:, 0], history.defaults[:, 0]
        share = 1 / np.where(at_risk > 0, at_risk, np.nan)
        table = pd.DataFrame({"period": history.timeline.labels})
        if hazard.hidden and hazard.hidden.has_frailty:
            table = table.assign(
                mean=hazard.hidden.mean[-len(table) :, 0], sd=hazard.hidden.sd[-len(table) :, 0]
            )
        rates = {
            "observed_rate": events,
            "fitted_rate": hazard.expected,
            "static_rate": hazard.static_expected,
        }
        return table.assign(
            at_risk=at_risk, events=events, **{name: each * share for name, each in rates.items()}
        )

    @property
    def macro_factors(self) -> dict[str, dict[str, Any]]:
        """The `loading`, `persistence`, `series_loadings` and `path` of each `macro_<number>`."""
        macro, hidden, parameters = self._data.macro, self._hazard.hidden, self._hazard.state.parameters
        if macro is None or hidden is None:
            return {}
        periods = macro.timeline.labels
        return {
            f"macro_{at}": {
                "loading": Estimate(parameters.loading[0, at], hidden.loading_se[at]),
                "persistence": Estimate(parameters.persistence[at], hidden.persistence_se[at]),
                "series_loadings": dict(
                    zip(macro.names, parameters.series_loading[:, at - 1].tolist(), strict=True)
                ),
                "path": pd.DataFrame({"period": periods, "mean": hidden.mean[:, at], "sd": hidden.sd[:, at]}),
            }
            for at in range(1, self._data.factors.size)
        }

    @property
    def baseline(self) -> pd.DataFrame | None:
        """With the term `age`: the `effect` on the logit of each `age` in periods, and its `se`."""
        baseline, places = self._terms.baseline, self._terms.of_age
        if baseline is None:
            return None
        basis = baseline.basis[:, baseline.youngest :]
        variance = np.sum(self._hazard.covariance[places, places] @ basis * basis, axis=0)
        table = {"effect": self._hazard.coefficients[places] @ basis, "se": np.sqrt(variance)}
        return pd.DataFrame(table, pd.RangeIndex(baseline.youngest, baseline.oldest + 1, name="age"))

    @property
    def validation(self) -> pd.DataFrame | None:
        """With `validate`: each held-out period's `defaults` beside its forecast.

        That has its `expected` number, its 95% band and the `pit`; then the static model's.
        """
        return self._validation.table if self._validation else None

    @property
    def validation_scores(self) -> pd.DataFrame | None:
        """With `validate`: the `auc` and its error, `brier`, and the defaults `expected` and bands `covered`.

        It has a row for the `model`, and one for the `static` one.
        """
        if (found := self._validation) is None:
            return None
        rows = {"model": found.model, "static": found.static}
        table = {name: found.measures(each) | {"auc_se": each.auc.se} for name, each in rows.items()}
        return pd.DataFrame.from_dict(table, "index")[["auc", "auc_se", "brier", "expected", "covered"]]

    @property
    def calibration(self) -> pd.DataFrame | None:
        """With `validate`: by tenth of PD, the mean `pd` and the `observed` rate; then the static model's."""
        if (found := self._validation) is None:
            return None
        return calibration_table(found.model).join(
            calibration_table(found.static).add_prefix("static_"), how="outer"
        )

    def summary(self) -> pd.DataFrame:
        """Give the coefficients, and then any frailty's loading and persistence.

        Returns:
            A row for each, with its `value`, its `se`, and the `lower` and `upper` ends of a 95% interval.
        """
        figures = list(self.coefficients.items())
        if self.loading is not None and self.persistence is not None:
            figures += [("frailty loading", self.loading), ("frailty persistence", self.persistence)]
        rows = [[each.value, each.se, each.lower, each.upper] for _, each in figures]
        return pd.DataFrame(
            rows, pd.Index([name for name, _ in figures], name="term"), ["value", "se", "lower", "upper"]
        )

    @plain_numbers
    @double_precision
    def predict(
        self,
        loans: TableLike,
        horizon: int | None = None,
        *,
        scenario: TableLike = None,
        columns: Columns = None,
        drop: Sequence[str] = (),
        **reading: Any,
    ) -> pd.DataFrame:
        """Forecast each loan's PD, from where the cycle stands today. Its covariates stay, and it ages.

        Args:
            loans: A table or file with the covariates. With the term `age`, it needs each loan's `age` today,
                which is 0 for a new one, or its `start`.
            horizon: The number of periods, up to 600. By default a year of them.
            scenario: A table or file of future levels of some macro series, on which to condition.
            columns: A map from jaxcredit's names of columns to yours.
            drop: Your columns to ignore.
            **reading: Options of `Source` for the loans, such as `where` and `units`.

        Returns:
            A row for each loan, with any `id`; `next_pd`, for `next_period`; and `pd`, over the horizon if
            the loan is not repaid. With a hazard of prepayment it also has `prepayment`, the chance of that
            if the loan does not default, and `pd_with_prepayment`, the chance that a default comes first.
        """
        table = open_new_loans(with_options(loans, reading), self._terms.encoding.names, columns, drop)
        fits = [self, self.prepayment] if self.prepayment else [self]
        parts = []
        for pds, *prepaid in self._curves(fits, table, self._periods(horizon, years=1), scenario):
            part = {"next_pd": pds[:, 0], "pd": pds[:, -1]}
            if prepaid:
                lost = np.sum(np.diff(pds) * prepaid[0][:, :-1], axis=1)
                part |= {"prepayment": prepaid[0][:, -1], "pd_with_prepayment": pds[:, -1] - lost}
            parts.append(pd.DataFrame(part))
        found = pd.concat(parts, ignore_index=True)
        if table.has("id"):
            found.insert(0, "id", table.cells("id").to_pandas())
        return _with_warnings(found, table)

    @plain_numbers
    @double_precision
    def term_structure(
        self,
        loans: TableLike,
        horizon: int | None = None,
        *,
        scenario: TableLike = None,
        columns: Columns = None,
        drop: Sequence[str] = (),
        **reading: Any,
    ) -> pd.DataFrame:
        """Forecast each loan's cumulative PD by the end of every period, if it is not repaid.

        Args:
            loans: A table or file, as for `predict`.
            horizon: The number of periods, up to 600. By default five years of them.
            scenario: A table or file of future levels of some macro series, on which to condition.
            columns: A map from jaxcredit's names of columns to yours.
            drop: Your columns to ignore.
            **reading: Options of `Source` for the loans, such as `where` and `units`.

        Returns:
            A row for each loan, and a column for each period from `next_period`.
        """
        table = open_new_loans(with_options(loans, reading), self._terms.encoding.names, columns, drop)
        timeline, periods = self._data.history.timeline, self._periods(horizon, years=5)
        curves = np.vstack([pds for (pds,) in self._curves([self], table, periods, scenario)])
        labels = pd.Index([timeline.label(timeline.size + step) for step in range(periods)], name="period")
        return _with_warnings(pd.DataFrame(curves, columns=labels), table)

    def loss_inputs(self, parameters: str = "fitted") -> CycleInputs:
        """Hand the loss model its cycle. `simulate_loss` calls this, and the content may change.

        Args:
            parameters: "fitted". The model has no posterior.

        Returns:
            That of a frailty model whose one cell is all the loans.
        """
        check_choice("For the hazard model, parameters", parameters, ["fitted"])
        hazard, state = self._hazard, self._hazard.state
        smoothed = hazard.hidden.mean if hazard.hidden else np.zeros((self._data.periods, 1))
        if not state.parameters.loading.any() and self._data.drivers is None:
            # An asset correlation takes its factor from the cycle, so there must be one.
            faint = replace(state.parameters, loading=np.full_like(state.parameters.loading, _FAINT_LOADING))
            state = replace(state, parameters=faint)
        return CycleInputs(self._data, state, state, smoothed, hazard.link_covariance)

    def _periods(self, horizon: int | None, years: int) -> int:
        horizon = years * self._data.history.timeline.per_year if horizon is None else horizon
        check_whole("horizon", horizon, 1, 600)
        return horizon

    def _curves(
        self, fits: Sequence["HazardFit"], table: Table, periods: int, scenario: TableLike
    ) -> Iterator[list[NDArray]]:
        """For each run of the table's loans, each fit's [loan, period] cumulative chances."""
        future, series = NO_SCENARIO, series_of(self._data)
        if scenario is not None and series is None:
            raise InputError("There is a scenario, but this fit has no macro series. Give fit a macro table.")
        if scenario is not None:
            future = scenario_for(self._data, scenario, horizon=periods)
        coefficients = [fit._hazard.coefficients for fit in fits]
        hazards, curves = loan_hazards(self._terms, coefficients, table, self._data.history.timeline), []
        for fit, loans in zip(fits, hazards, strict=True):
            state = fit._hazard.state
            cycle = cycle_from(fit._data, state, scenario=future.values)
            table.warn(*future.warnings, *scenario_warnings(state, cycle))
            curves.append(Curves.of(loans, logit_shifts(fit._data, state.parameters, cycle, periods)))
        for run in chunks(len(table), max(_NUMBERS // periods, 1)):
            yield [
                own.at(loans.intercept[run], loans.age[run])
                for own, loans in zip(curves, hazards, strict=True)
            ]

    def _figures(self) -> dict[str, Any]:
        coefficients, hidden, drivers = self.coefficients, self._hazard.hidden, self._data.drivers
        frailty = {"loading": self.loading, "persistence": self.persistence, "path": self.path}
        slopes = list(coefficients.values())[self._terms.of_drivers]
        figures = {
            "loglik": self.loglik.value,
            "loglik_se": self.loglik.se,
            "static_loglik": self.static_loglik,
            "parameters": self.parameters,
            "aic": self.aic,
            "loans": self.loans,
            "rows": self.rows,
            "events": self.events,
            "period_length": self.period_length,
            "next_period": self.next_period,
            "coefficients": coefficients,
            "frailty": None if self.loading is None else frailty,
            "path": self.path.drop(columns=["mean", "sd"], errors="ignore"),
            "baseline": None if self.baseline is None else self.baseline.reset_index(),
            "drivers": [
                {"series": series, "lag": lag, "slope": slope}
                for (series, lag), slope in zip(drivers.terms if drivers else (), slopes, strict=True)
            ],
            "macro_factors": self.macro_factors,
            "importance_sampling": hidden and asdict(hidden.sampling),
        }
        if self._validation:
            figures["validation"] = self._validation.figures()
        prepayment = self.prepayment
        return figures | {"prepayment": prepayment and {"status": prepayment.status} | prepayment._figures()}

    def _dates(self) -> str:
        gain = self.loglik - self.static_loglik
        over = f", {gain:.1f} above the static model's" if self._hazard.hidden and math.isfinite(gain) else ""
        return (
            f"{self.events:,} events in {self.rows:,} loan-{self.period_length}s, "
            f"{self._data.history.timeline.span}. The log-likelihood is {self.loglik:,.1f}{over}."
        )


def terms_of(fit: HazardFit) -> Terms:
    """What its coefficients multiply."""
    return fit._terms


def hazards_of(fit: HazardFit, design: NDArray, age: NDArray) -> LoanHazards:
    """What it makes of loans with this standardised [term, loan] design, and these ages today."""
    return from_design(fit._terms, fit._hazard.coefficients, design, age)


def data_of(fit: HazardFit) -> Data:
    """Its counts by period, and any macro series."""
    return fit._data


def large_changes(fit: HazardFit) -> dict[str, float]:
    """For each term of a covariate or a driver: 1 for a category, and else two standard deviations."""
    encoding, drivers, names = fit._terms.encoding, fit._terms.drivers, fit._terms.names
    levels = {name for covariate in encoding.covariates if covariate.levels for name in covariate.factors}
    changes = [
        1 if set(factors) <= levels else 2 * spread
        for factors, spread in zip(encoding.factors, encoding.spread, strict=True)
    ]
    of_drivers = zip(names[fit._terms.of_drivers], 2 * drivers.scale if drivers else (), strict=True)
    return dict(zip(encoding.terms[1:], changes, strict=True)) | dict(of_drivers)


def validation_of(fit: HazardFit) -> Validation | None:
    """The out-of-time validation, if the model asked for it."""
    return fit._validation


def _with_warnings(found: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Under any index that the loans had. The warnings are raised, and kept in `attrs`."""
    for warning in table.warnings:
        warnings.warn(warning, stacklevel=5)
    found = found if table.index is None else found.set_axis(table.index)
    found.attrs["warnings"] = list(table.warnings)
    return found
