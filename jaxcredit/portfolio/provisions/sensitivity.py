"""The model's provision under other weights and another staging threshold. Each stages the loans afresh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.portfolio.provisions.staging import PdTest
from jaxcredit.tables.provision_rules import ProvisionRules

_MULTIPLES = (1.5, 2.0, 2.5, 3.0, 4.0, 5.0)
_SHIFT = 0.1


@dataclass(frozen=True, eq=False)
class Cases:
    """The cases that are tried beside the provision itself.

    Attributes:
        rules: The provision's rules.
        names: Its scenarios.
        shares: [scenario] Their weights.
    """

    rules: ProvisionRules
    names: list[str]
    shares: NDArray

    @cached_property
    def multiples(self) -> list[float]:
        """The staging thresholds. Under CECL there are none."""
        return [] if self.rules.is_cecl else sorted({*_MULTIPLES, float(self.rules.pd_multiple)})

    @cached_property
    def weightings(self) -> list[tuple[int, NDArray]]:
        """Each scenario with ten points more, and with all the weight. The others give way in proportion."""
        found = []
        for place, share in enumerate(self.shares):
            for raised in sorted({min(round(share + _SHIFT, 12), 1), 1}) if share < 1 else ():
                weights = self.shares * (1 - raised) / (1 - share)
                weights[place] = raised
                found.append((place, weights))
        return found

    def sums(self, test: PdTest, exposure: NDArray) -> NDArray:
        """[case, 3] The number and the exposure of these loans that are in stage 2, and the ECL of all."""
        losses, pds = test.expected.losses, test.tested_pds(self.shares)
        in_year, later = losses.twelve_month.sum(axis=1), losses.lifetime - losses.twelve_month

        def of_case(weights: NDArray, pds: NDArray, multiple: float) -> list[float]:
            in_stage_2 = np.flatnonzero(test.in_stage_2(pds, multiple))
            beyond_a_year = later if self.rules.is_cecl else later.take(in_stage_2, axis=1)
            return [
                len(in_stage_2),
                exposure[in_stage_2].sum(),
                weights @ (in_year + beyond_a_year.sum(axis=1)),
            ]

        found = [of_case(self.shares, pds, multiple) for multiple in self.multiples]
        found += [of_case(each, test.tested_pds(each), self.rules.pd_multiple) for _, each in self.weightings]
        return np.reshape(found, (-1, 3))

    def tables(
        self, sums: NDArray, in_default: NDArray, model_ecl: float
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The cases by threshold and by weight, given the [scenario] ECL of the loans `in_default`."""
        weights = [self.shares] * len(self.multiples) + [each for _, each in self.weightings]
        ecl = sums[:, 2] + np.reshape(weights, (-1, len(self.shares))) @ in_default
        columns = {"stage_2_loans": sums[:, 0].astype(int), "stage_2_exposure": sums[:, 1], "ecl": ecl}
        table, split = pd.DataFrame(columns | {"change": ecl - model_ecl}), len(self.multiples)
        by_multiple, by_weight = table[:split].copy(), table[split:].reset_index(drop=True)
        by_multiple.insert(0, "pd_multiple", self.multiples)
        by_weight.insert(0, "scenario", [self.names[place] for place, _ in self.weightings])
        by_weight.insert(1, "weight", [each[place] for place, each in self.weightings])
        return by_multiple, by_weight
