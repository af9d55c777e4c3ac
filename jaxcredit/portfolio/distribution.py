"""The measures of a stratified sample, with errors from the spread of its independent replicates."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from jaxcredit.errors import check_between
from jaxcredit.kernels._strata import REPLICATES
from jaxcredit.kernels.risk import TailRisk
from jaxcredit.models.distribution import Distribution
from jaxcredit.models.results import Estimate


class Measure(NamedTuple):
    """A simulated figure, and each replicate's part in its error.

    Replicates of the same number share their random numbers across simulations of one seed. So the
    deviations of a difference are the difference of the deviations, whatever changed between the two.
    """

    value: float
    deviations: NDArray

    def less(self, other: "Measure") -> "Measure":
        """The difference of two figures."""
        return Measure(self.value - other.value, self.deviations - other.deviations)

    @property
    def estimate(self) -> Estimate:
        """The figure with its standard error, which is 0 if it is only rounding."""
        se = np.linalg.norm(self.deviations)
        return Estimate(self.value, 0 if se < 1e-13 * abs(self.value) else se)


def deviations(sums: NDArray, scenarios: int) -> NDArray:
    """From each [replicate]'s sums to its part in the error of their mean over so many scenarios."""
    sizes = np.bincount(np.arange(scenarios % REPLICATES), minlength=REPLICATES) + scenarios // REPLICATES
    used = min(scenarios, REPLICATES)
    centred = sums - np.multiply.outer(sizes, sums.sum(axis=0) / scenarios)
    return centred * (np.sqrt(used / (used - 1)) / scenarios)


def level_key(level: float) -> str:
    """A level as a JSON key: "0.999"."""
    return np.format_float_positional(level)


def mean_of(values: NDArray) -> Measure:
    """The mean of a value for each scenario, in order of their numbers."""
    sums = np.bincount(np.arange(len(values)) % REPLICATES, values, REPLICATES)
    return Measure(sums.sum() / len(values), deviations(sums, len(values)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StratifiedDistribution(Distribution):
    """Losses in order of their scenarios' numbers. `_mean` is their expectation, found without them."""

    _mean: Measure

    @property
    def expected(self) -> Estimate:
        """The expected loss. No default is drawn for it, and it is exact if one normal factor is all."""
        return self._mean.estimate

    @property
    def sd(self) -> Estimate:
        """The standard deviation of the loss, with its Monte Carlo error."""
        return self._sd.estimate

    @cached_property
    def _sd(self) -> Measure:
        scale = np.abs(self.losses).max() or 1
        variance = mean_of(self._ratios * ((self.losses - self._mean.value) / scale) ** 2)
        sd = np.sqrt(variance.value)
        return Measure(scale * sd, scale * variance.deviations / (2 * sd or 1))

    def _risk(self, level: float) -> TailRisk:
        var, es, capital = (each.estimate for each in self._tail(level).values())
        return TailRisk(var.value, var.se, es.value, es.se, capital.value, capital.se)

    def _tail(self, level: float) -> dict[str, Measure]:
        """VaR, ES and capital, as `tail_risk` defines them."""
        check_between("A level", level, 0, 1, ends=False)
        if level not in self._known:
            var = self._var(1 - level)
            excess = mean_of(self._ratios * np.maximum(self.losses - var.value, 0) / (1 - level))
            es = excess._replace(value=var.value + excess.value)
            self._known[level] = {"var": var, "es": es, "capital": var.less(self._mean)}
        return self._known[level]

    def _var(self, tail: float) -> Measure:
        """In a new sample the probability beyond each loss would differ by a normal error."""
        order, beyond = self._ranked
        place = int(np.sum(beyond > tail * (1 + 1e-10)))
        worse = order[place:]
        counts = deviations(np.bincount(worse % REPLICATES, self._ratios[worse], REPLICATES), self.scenarios)
        found = np.linalg.norm(counts)
        spread = max(found, self._ratios[worse[:REPLICATES]].mean() / self.scenarios / 2)
        near = np.flatnonzero(np.abs(beyond - beyond[place]) < 8 * spread)
        near = np.arange(near[0], min(near[-1] + 2, len(beyond)))
        below = ndtr((tail - beyond[near]) / spread)
        chance = np.diff(below, prepend=0) / below[-1]
        var = self.losses[order[place]]
        others = self.losses[order[near]] - var
        se = np.sqrt(chance @ (others - chance @ others) ** 2)
        pattern = counts / found if found else np.resize([1, -1], REPLICATES) / np.sqrt(REPLICATES)
        return Measure(float(var), se * pattern)

    def _tail_size(self, level: float) -> float:
        if self.weights is None:
            return self.scenarios * (1 - level)
        order, beyond = self._ranked
        in_tail = np.minimum(self.weights[order] / self.scenarios, 1 - level - beyond).clip(0)
        return float(in_tail.sum() ** 2 / (in_tail @ in_tail))

    @cached_property
    def _ranked(self) -> tuple[NDArray, NDArray]:
        """The scenarios in order of loss, and the probability beyond each."""
        order = np.argsort(self.losses)
        return order, np.append(np.cumsum(self._ratios[order[:0:-1]])[::-1], 0) / self.scenarios

    @cached_property
    def _known(self) -> dict[float, dict[str, Measure]]:
        return {}

    @property
    def _ratios(self) -> NDArray:
        return np.broadcast_to(1.0, self.losses.shape) if self.weights is None else self.weights
