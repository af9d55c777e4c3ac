"""Fitted cure and release curves."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.inference.shapes import pad_rows
from jaxcredit.models.cure import curves
from jaxcredit.models.cure.calendar import Calendar, Shift, ShiftedCurves, adverse_index
from jaxcredit.models.cure.curves import EVENTS, Independence, Method, Rates
from jaxcredit.models.cure.provisions import DefaultedLoss, LossRatio
from jaxcredit.models.cure.tally import Tally
from jaxcredit.models.cure.valuation import Outlook, WorkoutInputs, fit_shift, steady
from jaxcredit.models.results import IntervalEstimate, Result, Status
from jaxcredit.tables.workouts import OPEN, OUTCOMES
from jaxcredit.warning import CodedWarning

DEPENDENCES = (0.0, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0)

_PARTS = ("", "_se", "_lower", "_upper")
# The rate whose event ends each survival curve, and whether a competing event leaves a loan at risk.
_SURVIVAL_CURVES = {
    "not_cured_liquidations_censored": ("cure_rate", False),
    "not_cured_liquidations_at_risk": ("cure_rate", True),
    "not_released_losses_censored": ("release_rate", False),
    "not_released_losses_at_risk": ("release_rate", True),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CureFit(Result):
    """For a loan that is still open after some months, its chances by the horizon. Intervals are 95%.

    Attributes:
        status: Always "converged", since the estimates have a closed form.
        warnings: What to know before relying on the rates. Each has a `code`.
        as_of: The day on which the workouts were taken to end, if one was given.
        by: The column that splits the loans into groups, if one was given.
        groups: A `CureFit` for each label of that column. This fit itself pools them.
        independence_test: Kendall's `tau`, `tau_b` and `p_value`; None without default dates.
        loss_ratio: Loss over provision among liquidations with a loss: its `mean` and `sd`, and the number of
            `loans`. None unless at least ten have both.
        open_loss: The distribution of the open workouts' total loss: its `expected` value, `sd`, and `var`
            and `es` by level. None without `loss_ratio` and a provision for each, and for a group.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    as_of: str | None
    by: str | None
    groups: dict[str, "CureFit"]
    independence_test: Independence | None
    _method: Method
    _tally: Tally
    loss_ratio: LossRatio | None = None
    open_loss: DefaultedLoss | None = None
    _outlook: Outlook = Outlook()  # noqa: RUF009
    _calendar: Calendar | None = None

    @property
    def horizon(self) -> int:
        """The month since default by which a loan must end to count."""
        return self._method.horizon

    @property
    def outcomes(self) -> dict[str, float]:
        """The number of loans with each outcome, weighted."""
        return dict(zip(OUTCOMES, self._tally.recorded.sum(axis=1).tolist(), strict=True))

    def cure_rate(self, months: float = 0) -> IntervalEstimate:
        """The chance of a cure by the horizon, for a loan still open after `months`.

        Args:
            months: How long it has been in default, rounded up. From the horizon on, the rate is 0.

        Returns:
            The probability, with its standard error and 95% interval.
        """
        return self._rate("cure_rate", months)

    def release_rate(self, months: float = 0) -> IntervalEstimate:
        """The chance of an end without loss by the horizon, for a loan still open after `months`.

        Args:
            months: How long it has been in default, rounded up. From the horizon on, the rate is 0.

        Returns:
            The probability, with its standard error and 95% interval.
        """
        return self._rate("release_rate", months)

    @property
    def curve(self) -> pd.DataFrame:
        """By month: those still open and watched, and each rate with its error, interval and bounds."""
        columns = {"at_risk": pad_rows(self._tally.at_risk[: self.horizon + 1], self.horizon + 1)}
        for name, found in self._rates.items():
            parts = (found.value, found.se, *found.interval, *found.peterson)
            keys = (name + part for part in (*_PARTS, "_peterson_lower", "_peterson_upper"))
            columns |= dict(zip(keys, parts, strict=True))
        return self._by_month(columns)

    @property
    def kaplan_meier(self) -> pd.DataFrame:
        """The chance of no cure by each month, if liquidation were no more than the end of watching."""
        return self._survival("cure_rate", hold=False)

    @property
    def survival_curves(self) -> dict[str, pd.DataFrame]:
        """Four curves like `kaplan_meier`: of no cure, and of no end without loss, each in two ways.

        In `not_cured_liquidations_censored`, which is `kaplan_meier`, a liquidated loan is no longer watched.
        In `not_cured_liquidations_at_risk`, which is van Schijndel's Ŝ, it stays at risk to the horizon.
        `not_released_losses_censored` and `not_released_losses_at_risk` treat the losses in those two ways.
        """
        return {key: self._survival(name, hold) for key, (name, hold) in _SURVIVAL_CURVES.items()}

    @property
    def cumulative_incidence(self) -> pd.DataFrame:
        """The shares of all defaults that have `cured`, and are `released`, by each month, with errors."""
        columns = {}
        for key, name in (("cured", "cure_rate"), ("released", "release_rate")):
            columns[key], columns[f"{key}_se"] = curves.incidence(self._tally, self.horizon, name)
        return self._by_month(columns)

    @cached_property
    def group_test(self) -> dict[str, dict[str, float] | None] | None:
        """Gray's test that the groups have the same `cumulative_incidence`, for `cure` and for `release`.

        Each has its `statistic`, `degrees_of_freedom` and `p_value`, or is None if the weights are fractional
        or no loan had that ending. The whole is None without two groups.
        """
        if len(self.groups) < 2:
            return None
        tallies = [group._tally for group in self.groups.values()]
        return {
            key: curves.compare_groups(tallies, self.horizon, f"{key}_rate") for key in ("cure", "release")
        }

    @cached_property
    def adverse(self) -> dict[str, Any] | None:
        """With `adverse_periods`: the `shifts` of each ending's log odds in them, and their `p_value`.

        Its `rates` list both rates at the `months` of `summary`, if the future is all `normal` and if it is
        all `adverse`. A group has none of its own, since all groups share the shifts.
        """
        if self._calendar is None or (shift := self._adverse_shift) is None:
            return None
        shifted = ShiftedCurves(
            self._calendar, adverse_index(self._outlook.adverse_periods), shift, self._method
        )
        rates = []
        for month in self.summary().index:
            loan, row = np.eye(1, self.horizon, month)[0], {"months": month}
            for value, times in enumerate(("normal", "adverse")):
                row[times] = {
                    name: shifted.mean_rate(name, loan, steady(value, self.horizon), self._mean_rate)
                    for name in EVENTS
                }
            rates.append(row)
        return shift.figures() | {"rates": rates}

    @property
    def kaplan_meier_covariance(self) -> NDArray:
        """Greenwood's covariance of that curve, between the months from 0 to the horizon."""
        return curves.kaplan_meier(self._tally, self._method)[0].covariance

    @property
    def release_by_dependence(self) -> pd.DataFrame:
        """The release rate by month, with a column for each of several values of the dependence."""
        rates = curves.by_dependence(self._tally, self.horizon, "release_rate", np.array(DEPENDENCES))
        columns = dict(zip(DEPENDENCES, rates.T, strict=True))
        return self._by_month(columns).rename_axis(columns="dependence")

    @property
    def open_book(self) -> dict[str, Any] | None:
        """The open `loans` among the workouts, and their mean `cure_rate` and `release_rate`.

        If they all have one, also their `provision` and its `expected_release`. None if no loan is open.
        These allow for any `adverse_months`, except in a group.
        """
        loans = np.pad(self._tally.recorded[OPEN], (1, 0))
        provision = self._tally.open_provision
        if not loans.any():
            return None
        mean_rate = self._inputs.mean_rates[0]
        book = {"loans": float(loans.sum())} | {name: mean_rate(name, loans) for name in EVENTS}
        if provision is None or not provision.any():
            return book | {"provision": None, "expected_release": None}
        release = mean_rate("release_rate", np.pad(provision, (1, 0)))
        return book | {
            "provision": float(provision.sum()),
            "expected_release": release.times(provision.sum()),
        }

    @property
    def realised_release(self) -> dict[str, float] | None:
        """1 − loss / provision, on all `closed` loans and on the `liquidated_loss` ones, if given."""
        return dict(self._tally.realised_release) or None

    @property
    def lgd(self) -> IntervalEstimate | None:
        """(1 − the cure rate) × the mean LGD of liquidations. Its error is the cure rate's alone."""
        mean = self._tally.liquidation_lgd
        if np.isnan(mean):
            return None
        cure = self.cure_rate()
        return IntervalEstimate(1 - cure, cure.se, 1 - cure.upper, 1 - cure.lower).times(mean)

    def summary(self) -> pd.DataFrame:
        """Tabulate the two rates at up to ten evenly spaced months.

        Returns:
            By month, the loans `at_risk`, and each rate with its standard error and interval.
        """
        step = next((step for step in (1, 3, 6, 12, 24, 60) if self.horizon <= 10 * step), 120)
        return self.curve.iloc[:-1:step][["at_risk", *(name + part for name in EVENTS for part in _PARTS)]]

    @cached_property
    def _rates(self) -> dict[str, Rates]:
        return {name: curves.rates(self._tally, self._method, name) for name in EVENTS}

    def _rate(self, name: str, months: float) -> IntervalEstimate:
        if not (np.ndim(months) == 0 and isinstance(months, int | float | np.number) and months >= 0):
            raise InputError(
                f"months is {months!r}, but must be one number, 0 or more. `curve` has them all."
            )
        found = self._rates[name]
        month = int(np.ceil(min(months, self.horizon)))
        return IntervalEstimate(*(part[month] for part in (found.value, found.se, *found.interval)))

    def _by_month(self, columns: dict) -> pd.DataFrame:
        return pd.DataFrame(columns, pd.RangeIndex(self.horizon + 1, name="months"))

    def loss_inputs(self) -> WorkoutInputs:
        """Hand the loss model what it needs. `simulate_loss` calls this, and the content may change.

        Returns:
            The pooled curve and those of the groups.
        """
        return self._inputs

    @cached_property
    def _inputs(self) -> WorkoutInputs:
        fits = [self, *self.groups.values()]
        inputs = WorkoutInputs(
            by=self.by,
            outlook=self._outlook,
            calendars=self._calendars,
            groups=tuple(self.groups),
            method=self._method,
            unconditional_release=float(self.release_rate()),
            release_rates=np.stack([fit._rates["release_rate"].value[None] for fit in fits]),
            mean_rates=[fit._mean_rate for fit in fits],
            loss_ratio=self.loss_ratio,
        )
        if (months := self._outlook.adverse_months) is None:
            return inputs
        return inputs.shifted(
            adverse_index(self._outlook.adverse_periods), steady(1, months), self._adverse_shift
        )

    @property
    def _calendars(self) -> list[Calendar]:
        return [fit._calendar for fit in (self, *self.groups.values()) if fit._calendar is not None]

    @cached_property
    def _adverse_shift(self) -> Shift | None:
        periods = self._outlook.adverse_periods
        return fit_shift(self._calendars, adverse_index(periods), self.horizon) if periods else None

    def _survival(self, name: str, hold: bool) -> pd.DataFrame:
        curve, se, (lower, upper) = curves.kaplan_meier(self._tally, self._method, name, hold)
        return self._by_month({"survival": curve.value, "se": se, "lower": lower, "upper": upper})

    def _mean_rate(self, name: str, amounts: NDArray) -> IntervalEstimate:
        """A rate averaged over `amounts` by month in default, from month 0."""
        return curves.average(self._rates[name], amounts, self._method.interval)

    def _figures(self) -> dict[str, Any]:
        curve = []
        for month, at_risk in self.curve["at_risk"].items():
            rates = {name: self._rate(name, month) for name in EVENTS}
            peterson = {
                name: {"lower": found.peterson.lower[month], "upper": found.peterson.upper[month]}
                for name, found in self._rates.items()
            }
            curve.append({"months": month, "at_risk": at_risk, **rates, "peterson": peterson})
        options = asdict(self._method) | asdict(self._outlook)
        return options | {
            "as_of": self.as_of,
            "outcomes": self.outcomes,
            "curve": curve,
            "independence_test": self.independence_test and asdict(self.independence_test),
            "open_book": self.open_book,
            "realised_release": self.realised_release,
            "lgd": self.lgd,
            "kaplan_meier": self.kaplan_meier.reset_index(),
            "survival_curves": {key: table.reset_index() for key, table in self.survival_curves.items()},
            "cumulative_incidence": self.cumulative_incidence.reset_index(),
            "loss_ratio": self.loss_ratio and vars(self.loss_ratio),
            "open_loss": self.open_loss and vars(self.open_loss),
            "adverse": self.adverse,
            "group_test": self.group_test,
            "release_by_dependence": [
                {"dependence": p, "release_rate": column.to_numpy()}
                for p, column in self.release_by_dependence.items()
            ],
            "by": self.by,
            "groups": {label: group._head() | group._figures() for label, group in self.groups.items()},
        }
