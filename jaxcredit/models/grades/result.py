"""The result of testing approved PDs."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxcredit.models.results import Estimate, Result, Status
from jaxcredit.warning import CodedWarning

AMBER, RED = 0.05, 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ValidationResult(Result):
    """Approved PDs, tested against the defaults that followed. `validate` makes one.

    A p-value is small if there were more defaults than the PD allows. A `light` is "amber" under 5% and "red"
    under 1%, by `correlated_p` if there is a correlation, and else by `jeffreys_p`.

    Attributes:
        status: Always "converged".
        warnings: Sentences, each with a `code`. Those that can change the main figures come first.
        grades: A row for each grade, from the lowest PD: `at_risk`, `defaults`, the mean `pd`, the `observed`
            rate, `jeffreys_p`, `binomial_p`, `correlated_p`, `correlation` and `light`. `correlated_se` is
            the Monte Carlo error of `correlated_p`, which is 0 for one period.
        total: The same figures for the whole book.
        periods: The same for the whole book in each period; None with only one. `psi` is the population
            stability index of the grades' shares against the period before, and `psi_from_first` against
            the first.
        shares: Each grade's share of the obligors, with a row for each period; None with only one.
        auc: The chance that a defaulter had a higher PD than a survivor, with its standard error. A tie
            counts a half. It is NaN without both.
        inversions: A row for each `grade` that defaulted less often than the `better` one before it, with
            the one-sided `p` of Fisher's exact test.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    grades: pd.DataFrame
    total: dict[str, Any]
    periods: pd.DataFrame | None
    shares: pd.DataFrame | None
    auc: Estimate
    inversions: pd.DataFrame

    @property
    def monotone(self) -> bool:
        """Whether the observed default rate never falls from one grade to the next worse."""
        return self.inversions.empty

    @property
    def light_test(self) -> str:
        """The test by which the lights go: "correlated" or "jeffreys"."""
        return "jeffreys" if self.grades["correlation"].isna().all() else "correlated"

    def summary(self) -> pd.DataFrame:
        """Give each grade's counts, tests and light.

        Returns:
            `grades`, without the correlation and the Monte Carlo error, or any test that was not made.
        """
        return self.grades.drop(columns=["correlation", "correlated_se"]).dropna(axis=1, how="all")

    def _figures(self) -> dict[str, Any]:
        return {
            "auc": self.auc,
            "light_test": self.light_test,
            "grades": self.grades.to_dict("index"),
            "total": self.total,
            "monotone": self.monotone,
            "inversions": self.inversions,
            "periods": None if self.periods is None else self.periods.to_dict("index"),
            "shares": None if self.shares is None else self.shares.to_dict("index"),
        }

    def _dates(self) -> str:
        return (
            f"The whole book's light is {self.total['light']}. The AUC is {self.auc:.3f} ± {self.auc.se:.3f}."
        )
