"""The states' distribution before any data, with all the options that the Kalman kernels take."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels._kalman_backward import backward_gains
from jaxcredit.kernels._scans import advanced, delayed, in_parallel, linear_recursion
from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels._state_space import assemble, check_parts
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import Dynamics, Evidence, Smoothed, kalman_smoother, simulation_smoother


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StatePrior:
    """Linear Gaussian states over a number of periods. Entries that mean nothing are zero."""

    dynamics: Dynamics
    drift: Array
    diffuse: Array | None
    periods: int = field(metadata={"static": True})
    parallel: bool = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        caller: str,
        dynamics: Dynamics,
        periods: int,
        drift: Array | None,
        diffuse: Array | None,
        parallel: bool | None,
    ) -> "StatePrior":
        """From a kernel's arguments. `caller` is its name, for any error."""
        check_parts(caller, dynamics)
        shape = (periods, len(dynamics.initial_mean))
        nothing = Evidence(0.0, jnp.broadcast_to(0.0, shape), jnp.broadcast_to(0.0, (*shape, shape[1])))
        model = assemble(caller, dynamics, nothing, drift, diffuse)
        dynamics = Dynamics(model.initial_mean, model.initial_cov, model.transition, model.noise_cov)
        return cls(dynamics, model.drift, diffuse, periods, in_parallel(parallel, periods))

    def steps(self) -> tuple[Array, Array, Array]:
        """The drift, the transition and the noise covariance, each with a period axis."""
        mean, _, transition, noise_cov = self.dynamics
        shape = (self.periods, len(mean), len(mean))
        drift = jnp.broadcast_to(self.drift, shape[:2])
        return drift, jnp.broadcast_to(transition, shape), jnp.broadcast_to(noise_cov, shape)

    def mean(self) -> Array:
        """[period, state] A most probable path."""
        drift, transition, _ = self.steps()
        added = delayed(drift, self.dynamics.initial_mean)
        return linear_recursion(delayed(transition, 0), added, self.parallel)

    def about(self, origin: Array) -> "StatePrior":
        """That of the states less a [period, state] path."""
        dynamics = self.dynamics._replace(initial_mean=self.dynamics.initial_mean - origin[0])
        drift = self.drift + matvec(dynamics.transition, origin) - advanced(origin)
        return replace(self, dynamics=dynamics, drift=drift)

    def smooth(self, evidence: Evidence) -> Smoothed:
        """Run the smoother. The evidence's precisions may be indefinite, if the posterior's is not."""
        return kalman_smoother(self.dynamics, evidence, **self._options)

    def draw(self, evidence: Evidence, noise: Array) -> Array:
        """Run the simulation smoother."""
        return simulation_smoother(self.dynamics, evidence, noise, **self._options)

    def step_covs(self, evidence: Evidence) -> Array:
        """[period, state, state] Each state's covariance, given the data and the state before."""
        model = assemble("step_covs", self.dynamics, evidence, self.drift, self.diffuse)
        return backward_gains(model, self.parallel).cov

    def over_periods(self, function: Callable, periods: Any) -> Any:
        """Map over the leading axis. In sequence, a gradient keeps one period's work at a time."""
        if self.parallel:
            return jax.vmap(function)(periods)
        return lax.map(jax.checkpoint(function), periods)

    @property
    def _options(self) -> dict[str, Any]:
        return {"drift": self.drift, "diffuse": self.diffuse, "parallel": self.parallel}
