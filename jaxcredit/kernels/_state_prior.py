"""The states' distribution before any data, with all the options that the Kalman kernels take."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import lax

from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import (
    Dynamics,
    Evidence,
    Filtered,
    Smoothed,
    backward_gains,
    kalman_filter,
    kalman_smoother,
    simulation_smoother,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StatePrior:
    """Linear Gaussian states over a number of periods."""

    dynamics: Dynamics
    periods: int = field(metadata={"static": True})

    def mean(self) -> Array:
        """[period, state] The most probable path."""

        def step(state: Array, _: None) -> tuple[Array, Array]:
            return matvec(self.dynamics.transition, state), state

        return lax.scan(step, self.dynamics.initial_mean, length=self.periods)[1]

    def filter(self, evidence: Evidence) -> Filtered:
        """Run the Kalman filter."""
        return kalman_filter(self.dynamics, evidence)

    def smooth(self, evidence: Evidence) -> Smoothed:
        """Run the smoother. Its precisions may be indefinite, so long as the posterior's is not."""
        return kalman_smoother(self.dynamics, evidence)

    def draw(self, evidence: Evidence, noise: Array) -> Array:
        """Run the simulation smoother."""
        return simulation_smoother(self.dynamics, evidence, noise)

    def step_covs(self, evidence: Evidence) -> Array:
        """[period − 1, state, state] Each later state's covariance, given the data and the state before."""
        return backward_gains(self.dynamics, evidence.precision).cov[1:]

    def over_periods(self, function: Callable, periods: Any) -> Any:
        """Map over the leading axis. A gradient keeps one period's work at a time, not all of it."""
        return lax.map(jax.checkpoint(function), periods)
