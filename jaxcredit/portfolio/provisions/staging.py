"""Each loan's stage, and the rule that put it there."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from jaxcredit.portfolio.pd_curves import rating_curves
from jaxcredit.portfolio.provisions.inputs import ProvisionInputs
from jaxcredit.portfolio.provisions.losses import Expected
from jaxcredit.portfolio.through_the_cycle import cell_pds
from jaxcredit.tables.book_staging import Arrears
from jaxcredit.tables.provision_rules import ProvisionRules

_TIE = 1 + 1e-9  # A PD of exactly the multiple is not over it, however the product rounds.


class Reason(IntEnum):
    """Why a loan is in its stage. The overlays that move loans are numbered after these."""

    NO_INCREASE = 0
    LOW_RISK = 1
    UNTESTED = 2
    PD_INCREASE = 3
    PAST_DUE = 4
    LONG_PAST_DUE = 5
    IN_DEFAULT = 6
    GIVEN = 7


def reason_texts(rules: ProvisionRules) -> list[str]:
    """The words for each `Reason`, and then for each overlay."""
    return [
        "no significant increase in PD",
        "low credit risk",
        "no PD at origination",
        "significant increase in PD",
        f"over {rules.stage_2_days} days past due",
        f"over {rules.stage_3_days} days past due",
        "in default",
        "as given",
        *(f"overlay: {overlay.name}" for overlay in rules.adjustments),
    ]


def by_standing(arrears: Arrears, in_default: NDArray, rules: ProvisionRules) -> tuple[NDArray, NDArray]:
    """[row] The stage and its reason, by the rules that need no PD. The stage is 0 where none applies."""
    rules_in_order = [
        (arrears.stage > 0, arrears.stage, Reason.GIVEN),
        (arrears.days > rules.stage_3_days, 3, Reason.LONG_PAST_DUE),
        (in_default, 3, Reason.IN_DEFAULT),
        (arrears.days > rules.stage_2_days, 2, Reason.PAST_DUE),
    ]
    stage, reason = np.zeros(len(in_default), np.int8), np.zeros(len(in_default), np.int16)
    for applies, its_stage, its_reason in reversed(rules_in_order):
        np.copyto(stage, its_stage, where=applies)
        np.copyto(reason, int(its_reason), where=applies)
    return stage, reason


@dataclass(frozen=True, eq=False)
class PdTest:
    """The test for a significant increase in credit risk, on some performing loans.

    Attributes:
        rules: Its thresholds.
        fixed: [loan] The stage that another rule has set, or 0.
        origination: [loan] The PD at origination, or NaN.
        months: [loan] Its life.
        expected: Its PDs under each scenario.
    """

    rules: ProvisionRules
    fixed: NDArray
    origination: NDArray
    months: NDArray
    expected: Expected

    def tested_pds(self, weights: NDArray) -> NDArray:
        """[loan] The next year's PD; or the yearly one that gives the same PD over its life."""
        in_year = weights @ self.expected.pd_12m
        if self.expected.pd_lifetime is None:
            return in_year
        in_life = np.minimum(weights @ self.expected.pd_lifetime, 1 - 1e-15)
        yearly = -np.expm1(np.log1p(-in_life) * 12 / np.maximum(self.months, 1))
        return np.where(self.months > 0, yearly, in_year)

    def in_stage_2(self, pds: NDArray, multiple: float) -> NDArray:
        """[loan] Whether it is in stage 2, at these tested PDs and this multiple."""
        has_risen = (pds > _TIE * multiple * self.origination) & (pds > _TIE * self.rules.low_risk_pd)
        return (self.fixed == 2) | ((self.fixed == 0) & has_risen)

    def reasons(self, pds: NDArray) -> NDArray:
        """[loan] What the test makes of these PDs, whether or not it decides the stage."""
        has_risen = pds > _TIE * self.rules.pd_multiple * self.origination
        if_risen = np.where(pds > _TIE * self.rules.low_risk_pd, Reason.PD_INCREASE, Reason.LOW_RISK)
        return np.where(has_risen, if_risen, np.where(np.isnan(self.origination), Reason.UNTESTED, 0))


def origination_pds(inputs: ProvisionInputs) -> NDArray:
    """[row] The PD at origination, or NaN. A rating has its curve's first year, or its long-run PD."""
    book, models = inputs.book, inputs.base.models
    given, rating = inputs.staging.originations
    found = np.broadcast_to(given, len(book.exposure))
    if not len(rows := np.flatnonzero(np.broadcast_to(rating >= 0, len(found)))):
        return found
    found = found.copy()
    if curves := rating_curves(book, models.migration):
        found[rows] = curves.yearly[0][rating[rows]]
        return found
    cycle = models.defaults.loss_inputs()
    categories = cycle.data.history.categories
    shape = [len(labels) for labels in categories.values()]
    others = [book.categories[name].codes[rows] for name in list(categories)[1:]]
    every_cell = np.column_stack(np.unravel_index(np.arange(np.prod(shape)), shape))
    found[rows] = cell_pds(cycle, every_cell)[0].reshape(shape)[rating[rows], *others]
    return found
