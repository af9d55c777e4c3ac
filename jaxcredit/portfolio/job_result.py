"""A loss distribution together with the fits behind it, and its variants."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxcredit.errors import check_choice
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.downturn.fit import DownturnFit
from jaxcredit.models.frailty.fit import FrailtyFit
from jaxcredit.models.hazard.fit import HazardFit
from jaxcredit.models.migration.fit import MigrationFit
from jaxcredit.models.recovery.fit import RecoveryFit
from jaxcredit.models.results import Result, Status
from jaxcredit.portfolio.measures.what_if import WhatIf
from jaxcredit.portfolio.provisions.result import ProvisionResult
from jaxcredit.portfolio.result import LossResult
from jaxcredit.warning import CodedWarning


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JobResult(Result):
    """The result of a job as it is written.

    Attributes:
        status: "not_converged" if any fit of the job or of a variant failed, and otherwise "converged".
        warnings: Those of its fits, its simulation and its variants. Each has a `code`.
        loss: The simulated loss.
        fits: The fits that the job made or opened, by the name of their model.
        variants: Each variant's own result, by its name.
        what_if: With `[what_if]`, what each of its `loans` adds alone, and what they add `together`.
        provision: With `[provision]`, the book's provision.
        title: The title of its report, if one was given.
        currency: What the book's amounts are in, if that was given.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    loss: LossResult
    fits: dict[str, Any]
    variants: dict[str, "JobResult"] = field(default_factory=dict)
    what_if: WhatIf | None = None
    title: str | None = None
    currency: str | None = None
    provision: ProvisionResult | None = None

    @property
    def frailty(self) -> FrailtyFit | None:
        """The fitted credit cycle, if the job has a default history."""
        return self.fits.get("frailty")

    @property
    def hazard(self) -> HazardFit | None:
        """The fitted hazard model, if that is the job's model of defaults."""
        return self.fits.get("hazard")

    @property
    def downturn(self) -> DownturnFit | None:
        """The fitted LGD distribution, if that is the job's LGD model."""
        return self.fits.get("downturn")

    @property
    def recovery(self) -> RecoveryFit | None:
        """The fitted recovery model, if that is the job's LGD model."""
        return self.fits.get("recovery")

    @property
    def cure(self) -> CureFit | None:
        """The fitted workouts, if the job has any."""
        return self.fits.get("cure")

    @property
    def migration(self) -> MigrationFit | None:
        """The fitted migration matrix, if the job has one."""
        return self.fits.get("migration")

    def change(self, variant: str) -> dict[str, Any]:
        """A variant's difference from the job. They share their random numbers, so it has its own error.

        Args:
            variant: The variant's name.

        Returns:
            An `Estimate` for `expected` and `sd`; and for `var`, `es` and `capital`, one for each of the
            variant's levels, under keys such as "0.999".
        """
        check_choice("variant", variant, tuple(self.variants))
        return self.variants[variant].loss._change_from(self.loss)

    def summary(self) -> pd.DataFrame:
        """The main figures.

        Returns:
            The `value` and `se` of each loss measure, and then a column of values for each variant.
        """
        varied = [variant.loss.summary()["value"].rename(name) for name, variant in self.variants.items()]
        return pd.concat([self.loss.summary(), *varied], axis=1)

    def _dates(self) -> str:
        return self.loss._dates()

    def _figures(self) -> dict[str, Any]:
        variants = {
            name: variant._status_keys()
            | variant._own_figures()
            | {"change": self.change(name)}
            | variant._fit_figures(self.fits)
            for name, variant in self.variants.items()
        }
        return self._own_figures() | {"variants": variants} | self._fit_figures({})

    def _own_figures(self) -> dict[str, Any]:
        figures = self.loss._figures() | ({"what_if": self.what_if.figures()} if self.what_if else {})
        return figures | ({"provision": self.provision._own_figures()} if self.provision else {})

    def _fit_figures(self, shared: dict[str, Any]) -> dict[str, Any]:
        """The JSON of each fit that is not among those `shared`."""
        own = {name: fit for name, fit in self.fits.items() if fit is not shared.get(name)}
        return {name: fit._head() | fit._figures_in_job() for name, fit in own.items()}
