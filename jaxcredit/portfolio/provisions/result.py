"""A book's provision, with all that an auditor needs to follow it."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxcredit.models.results import Result, Status
from jaxcredit.portfolio.provisions.by_loan import LoanProvisions
from jaxcredit.portfolio.provisions.inputs import ProvisionInputs
from jaxcredit.portfolio.provisions.ledger import LoanLedger, loan_ledger, row_of
from jaxcredit.portfolio.provisions.outlook import Outlook
from jaxcredit.tables.reconciliation import Reconciliation
from jaxcredit.warning import CodedWarning


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProvisionResult(Result):
    """The expected credit loss (ECL) of a book. Amounts are in the book's currency.

    The model's ECL is that before any overlays. An exposure includes what is expected to be drawn by default.

    Attributes:
        status: "not_converged" if a fit behind it failed, and otherwise "converged".
        warnings: Those of its inputs and its fits. Each has a `code`.
        standard: "ifrs9" or "cecl".
        by_stage: For stages 1, 2 and 3: `loans`, `exposure`, `ecl`, `coverage` (the ECL over the exposure),
            `model_ecl`, `ecl_12m`, `ecl_lifetime`, and `ecl_undrawn`, the model's ECL on undrawn amounts.
        by_reason: Loans, exposure, ECL and coverage, by stage and by the reason for it.
        by_group: The same by rating, industry and each column of `group_by`, with each stage's part.
        scenarios: For each scenario its `weight`, and the model's `ecl` with the loans in their one stage.
            Also each stage's part, `ecl_12m`, `ecl_lifetime`, and `pd_12m`, the mean PD by exposure.
        overlays: For each overlay, the `loans` and `exposure` that it touches, and the `ecl` that it adds.
        threshold_sensitivity: The model's `ecl`, its `change` and stage 2, at other values of `pd_multiple`.
        weight_sensitivity: The same, if one `scenario` had this `weight` and the others gave way.
        beside_book: By stage, for the loans that have a `provision` in the book: that, the ECL and their
            `difference`. None if no loan has one.
        fits: The fits behind it, by the name of their model.
        variants: The provision of each variant that is no scenario, since it has other rules or other loans.
        title: The title of its report, if one was given.
        currency: What the book's amounts are in, if that was given.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    standard: str
    by_stage: pd.DataFrame
    by_reason: pd.DataFrame
    by_group: dict[str, pd.DataFrame]
    scenarios: pd.DataFrame
    overlays: pd.DataFrame
    threshold_sensitivity: pd.DataFrame
    weight_sensitivity: pd.DataFrame
    beside_book: pd.DataFrame | None
    fits: dict[str, Any] = field(default_factory=dict)
    variants: dict[str, "ProvisionResult"] = field(default_factory=dict)
    title: str | None = None
    currency: str | None = None
    _inputs: ProvisionInputs
    _outlooks: dict[str, Outlook]
    _by_loan: LoanProvisions

    @property
    def ecl(self) -> float:
        """The provision: the model's ECL, and the overlays."""
        return float(self.by_stage["ecl"].sum())

    @property
    def model_ecl(self) -> float:
        """The weighted mean of the scenarios' ECLs."""
        return float(self.by_stage["model_ecl"].sum())

    @property
    def exposure(self) -> float:
        """That of all the loans."""
        return float(self.by_stage["exposure"].sum())

    @property
    def coverage(self) -> float:
        """The provision over the exposure."""
        return self.ecl / self.exposure if self.exposure else float("nan")

    @property
    def by_scenario(self) -> dict[str, float]:
        """The model's ECL under each scenario. The first, "base", is the job as written."""
        return self.scenarios["ecl"].to_dict()

    @property
    def over_base(self) -> float:
        """How far the weighted mean of the scenarios' ECLs exceeds that of the job as written."""
        ecl = self.scenarios["ecl"]
        return float(self.scenarios["weight"] @ (ecl - ecl.iloc[0]))

    @property
    def loans(self) -> pd.DataFrame:
        """A row for each row of the book, as in provisions.parquet."""
        return self._by_loan.take(slice(None))

    @property
    def reconciliation(self) -> Reconciliation:
        """The rows and exposure of the book's file: read, left out, unmatched and used."""
        return self._inputs.book.reconciliation

    def loan(self, id: str | int) -> LoanLedger:
        """One loan's calculation, month by month.

        Args:
            id: Its id; or in a book without ids, the number of its row, from 1.

        Returns:
            Its `figures`, its ECL under each of the `scenarios`, and a table of its `months`.

        Raises:
            InputError: If no loan has that id, or several do.
        """
        return self._ledger(row_of(self._inputs.book, id))

    def summary(self) -> pd.DataFrame:
        """The main figures.

        Returns:
            The `loans`, `exposure`, `ecl` and `coverage` of each stage, and in total.
        """
        table = self.by_stage[["loans", "exposure", "ecl", "coverage"]].rename(index="Stage {}".format)
        total = [table["loans"].sum(), self.exposure, self.ecl, self.coverage]
        return pd.concat([table, pd.DataFrame([total], ["Total"], table.columns)])

    def _ledger(self, row: int) -> LoanLedger:
        return loan_ledger(self, self._by_loan, self._outlooks, self._inputs.weights, row)

    def _figures(self) -> dict[str, Any]:
        fits = {name: fit._head() | fit._figures_in_job() for name, fit in self.fits.items()}
        variants = {
            name: variant._status_keys() | {"provision": variant._own_figures()}
            for name, variant in self.variants.items()
        }
        return {"provision": self._own_figures(), "variants": variants} | fits

    def _own_figures(self) -> dict[str, Any]:
        """What the JSON has under `provision`."""
        sums = self.by_stage[["model_ecl", "ecl_12m", "ecl_lifetime", "ecl_undrawn"]].sum()
        return {
            "standard": self.standard,
            "ecl": self.ecl,
            "loans": len(self._by_loan),
            "exposure": self.exposure,
            "coverage": self.coverage,
            **sums.to_dict(),
            "by_stage": self.by_stage.to_dict("index"),
            "by_reason": self.by_reason.reset_index(),
            "by_group": {name: table.to_dict("index") for name, table in self.by_group.items()},
            "by_scenario": self.by_scenario,
            "over_base": self.over_base,
            "scenarios": self.scenarios.to_dict("index"),
            "overlays": self.overlays,
            "threshold_sensitivity": self.threshold_sensitivity,
            "weight_sensitivity": self.weight_sensitivity,
            "beside_book": None if self.beside_book is None else self.beside_book.to_dict("index"),
            "reconciliation": self.reconciliation.figures(),
        }
