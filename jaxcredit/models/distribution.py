"""Simulated losses, and the measures of their risk."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import check_between
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.risk import TailRisk, tail_risk
from jaxcredit.models.results import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """Each scenario's loss, and its mean given the scenario's factors."""

    losses: NDArray
    conditional_means: NDArray

    def __post_init__(self) -> None:
        self.losses.flags.writeable = self.conditional_means.flags.writeable = False

    @property
    def scenarios(self) -> int:
        return len(self.losses)

    @property
    def expected(self) -> Estimate:
        """The expected loss: the mean of the conditional means, which is sharper than that of the losses."""
        means = self.conditional_means
        return Estimate(means.mean(), means.std(ddof=1) / len(means) ** 0.5)

    def var(self, level: float) -> Estimate:
        """Value at risk: the smallest loss whose CDF reaches `level`."""
        risk = self._risk(level)
        return Estimate(risk.var, risk.var_se)

    def es(self, level: float) -> Estimate:
        """Expected shortfall: the mean loss in the worst 1 − `level` of probability."""
        risk = self._risk(level)
        return Estimate(risk.es, risk.es_se)

    def capital(self, level: float) -> Estimate:
        """Economic capital: VaR less the expected loss."""
        risk = self._risk(level)
        return Estimate(risk.var - self.expected, risk.capital_se)

    @double_precision
    def _risk(self, level: float) -> TailRisk:
        check_between("A level", level, 0, 1, ends=False)
        return jax.device_get(tail_risk(*self._sorted, float(level)))

    @cached_property
    def _sorted(self) -> tuple[NDArray, NDArray]:
        order = np.argsort(self.losses, kind="stable")
        return self.losses[order], self.conditional_means[order]
