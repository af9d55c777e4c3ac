"""Simulated losses, and the measures of their risk."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_between
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.risk import TailRisk, tail_risk, tail_weights
from jaxcredit.models.results import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """Simulated losses, from which the measures of risk are read.

    Attributes:
        losses: Each scenario's loss, as (scenario,), in the units of the exposures.
        conditional_means: Its expected loss given the scenario's factors, likewise.
        weights: With importance sampling, each scenario's probability times the number of scenarios.
            Otherwise None.
    """

    losses: NDArray
    conditional_means: NDArray
    weights: NDArray | None = None

    def __post_init__(self) -> None:
        for column in (self.losses, self.conditional_means, self.weights):
            if column is not None:
                column.flags.writeable = False

    @property
    def scenarios(self) -> int:
        """The number of scenarios simulated."""
        return len(self.losses)

    @property
    def expected(self) -> Estimate:
        """The expected loss: the mean of the conditional means, which is sharper than that of the losses."""
        means = self.conditional_means
        mean = np.average(means, weights=self.weights)
        influence = means if self.weights is None else self.weights * (means - mean) / self.weights.mean()
        return Estimate(mean, influence.std(ddof=1) / len(means) ** 0.5)

    @plain_numbers
    def var(self, level: float) -> Estimate:
        """Value at risk: the smallest loss whose CDF reaches `level`.

        Args:
            level: A probability strictly between 0 and 1, such as 0.999.

        Returns:
            The loss, with its Monte Carlo error as `se`.
        """
        risk = self._risk(level)
        return Estimate(risk.var, risk.var_se)

    @plain_numbers
    def es(self, level: float) -> Estimate:
        """Expected shortfall: the mean loss in the worst 1 − `level` of probability.

        Args:
            level: A probability strictly between 0 and 1, such as 0.999.

        Returns:
            The loss, with its Monte Carlo error as `se`.
        """
        risk = self._risk(level)
        return Estimate(risk.es, risk.es_se)

    @plain_numbers
    def capital(self, level: float) -> Estimate:
        """Economic capital: VaR less the expected loss.

        Args:
            level: A probability strictly between 0 and 1, such as 0.999.

        Returns:
            The amount, with its Monte Carlo error as `se`.
        """
        risk = self._risk(level)
        return Estimate(risk.var - self.expected, risk.capital_se)

    @double_precision
    def _risk(self, level: float) -> TailRisk:
        check_between("A level", level, 0, 1, ends=False)
        losses, means, weights = self._sorted
        return jax.device_get(tail_risk(losses, means, float(level), weights))

    @double_precision
    def _tail_weights(self, level: float) -> NDArray:
        return np.asarray(tail_weights(self.losses, self._risk(level).var, level, self.weights))

    def _tail_size(self, level: float) -> float:
        """How many scenarios lie beyond the level; with weights, as many equal ones as they are worth."""
        if self.weights is None:
            return self.scenarios * (1 - level)
        return float(1 / np.sum(self._tail_weights(level) ** 2))

    @cached_property
    def _sorted(self) -> tuple[NDArray, NDArray, NDArray | None]:
        order = np.argsort(self.losses, kind="stable")
        return (
            self.losses[order],
            self.conditional_means[order],
            None if self.weights is None else self.weights[order],
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DatedDistribution(Distribution):
    """Simulated losses that name the periods which they cover.

    Attributes:
        first_period: The first period simulated; None if the losses are those of any time in the cycle.
        last_period: The last one, likewise.
    """

    first_period: str | None = None
    last_period: str | None = None
