"""The observation model of any log density, whose slopes come from automatic differentiation."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels._concavity import is_semidefinite, negative_part, positive_part
from jaxcredit.kernels._laplace import Gaussian, NewtonStep, mode_tolerance
from jaxcredit.kernels._small_matrix import matvec, square_root
from jaxcredit.kernels._state_prior import StatePrior
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import Evidence, Smoothed

_LEAST_DAMPING = 4.0**-4
_AVERAGING_PASSES = 3


class Progress(NamedTuple):
    """What the search remembers of its last step.

    Attributes:
        damping: How much of any negative curvature is reversed: 1 is all, ½ floors it at 0, and 0 leaves it.
        sd: [period, state] The smoothed standard deviations.
        length: The step's longest move, in those.
    """

    damping: Array
    sd: Array
    length: Array

    @classmethod
    def at_start(cls, path: Array) -> "Progress":
        """Before the first step, for paths like this one."""
        one = jnp.ones((), path.dtype)
        return cls(one, jnp.ones_like(path), one * jnp.inf)


class _Taylor(NamedTuple):
    """Each period's log density at some point, its gradient, and minus its Hessian."""

    value: Array
    slope: Array
    curvature: Array

    def as_evidence(self, point: Array) -> Evidence:
        pull = matvec(self.curvature, point)
        constant = self.value - jnp.sum(point * (self.slope + pull / 2), axis=-1)
        return Evidence(constant, self.slope + pull, self.curvature)

    def floored(self, sd: Array) -> "_Taylor":
        return self._replace(curvature=positive_part(self.curvature, sd))


class AnyDensity(NamedTuple):
    """Observations with the density `log_density(origin[t] + state, data[t])`.

    Attributes:
        log_density: A `jax.tree_util.Partial`, whose arguments are all that it differentiably depends on.
        data: A pytree with a leading period axis.
        origin: [period, state] The path from which the states are measured.
    """

    log_density: Callable[[Array, Any], Array]
    data: Any
    origin: Array

    @property
    def max_steps(self) -> int:
        """The number of steps after which the search has failed."""
        return 500

    def expand(self, path: Array) -> Evidence:
        """The exact second-order expansion about a path."""
        return self._taylor(path).as_evidence(path)

    def gain(self, path: Array, move: Array) -> Array:
        """How much the log density of all the data rises from `path` to `path + move`."""
        each = jax.vmap(self.log_density)
        return jnp.sum(each(self.origin + path + move, self.data) - each(self.origin + path, self.data))

    def newton_step(self, prior: StatePrior, path: Array, memory: Progress) -> NewtonStep:
        """A step with damped curvature, which ends as an exact one so that it stops at a true peak alone.

        The damping falls after each step, and rises when it leaves the posterior with no peak to aim for.
        """
        exact = self._taylor(path)
        negative = negative_part(exact.curvature, memory.sd)
        evidence = exact._replace(curvature=exact.curvature - 2 * memory.damping * negative).as_evidence(path)
        smoothed = prior.smooth(evidence)
        is_concave = jnp.all(negative == 0)
        is_usable = is_concave | (memory.damping >= 0.5) | _has_peak(prior, evidence, smoothed, memory.sd)

        sd, tolerance = _sd(smoothed), mode_tolerance(path.dtype)
        rounding = 16 * jnp.finfo(path.dtype).eps * jnp.abs(path).max(axis=0)
        length = jnp.max(jnp.maximum(jnp.abs(smoothed.mean - path) - rounding, 0) / sd)
        has_stalled = (length < tolerance**0.5) & (length >= memory.length)  # on the density's own rounding
        # A state that runs off to infinity also takes short steps, but only because its spread keeps growing.
        is_settled = jnp.all(sd < 1.1 * memory.sd)
        is_exact = is_usable & (is_concave | (memory.damping == 0))
        is_last = is_exact & is_settled & ((length <= tolerance) | has_stalled)

        less = jnp.where(memory.damping > _LEAST_DAMPING, memory.damping / 4, 0)
        more = jnp.maximum(4 * memory.damping, _LEAST_DAMPING)
        onward = Progress(less, sd, jnp.where(is_exact, length, jnp.inf))
        memory = jax.tree.map(partial(jnp.where, is_usable), onward, memory._replace(damping=more))
        return NewtonStep(evidence, smoothed.mean, tolerance**0.5 / length, is_last, is_usable, memory)

    def missed(self, proposal: Gaussian, deviations: Array, over_periods: Callable) -> Array:
        """[2, pair] The log density less the proposal's evidence, at its mean ± each deviation."""

        def in_period(period: tuple) -> Array:
            data, origin, mean, deviation, (constant, shift, precision) = period
            states = mean + jnp.concatenate([deviation, -deviation])
            exact = jax.vmap(self.log_density, (0, None))(origin + states, data)
            return exact - constant - jnp.sum(states * (shift - states @ precision / 2), axis=1)

        periods = (self.data, self.origin, proposal.mean, deviations, proposal.evidence)
        return over_periods(in_period, periods).sum(axis=0).reshape(2, -1)

    def proposal(self, prior: StatePrior, mode: Array) -> Gaussian:
        """A Gaussian model with the density's slope and curvature, averaged over its own smoothed states.

        That is the fixed point of variational inference (Opper and Archambeau, 2009). It follows a skewed or
        heavy-tailed posterior far better than the expansion at the mode, from which it is reached in a few
        passes. If those lower the variational bound, or meet a NaN, that expansion is kept.
        """
        exact = self._taylor(mode)
        at_mode = exact.floored(_sd(prior.smooth(exact.as_evidence(mode)))).as_evidence(mode)
        # The trial has no derivative, so that a NaN in it cannot reach a gradient.
        _, bounds = _averaging(*lax.stop_gradient((self, prior, at_mode)), 1.0, _AVERAGING_PASSES + 1)
        reach = (bounds[-1] > bounds[0] - 1).astype(mode.dtype)
        evidence, _ = _averaging(self, prior, at_mode, reach, _AVERAGING_PASSES)
        smoothed = prior.smooth(evidence)
        return Gaussian(smoothed.loglik, smoothed.mean, evidence)

    def _taylor(self, path: Array) -> _Taylor:
        def in_period(state: Array, data: Any) -> _Taylor:
            def slope(state: Array) -> tuple[Array, tuple[Array, Array]]:
                value, gradient = jax.value_and_grad(self.log_density)(state, data)
                return gradient, (value, gradient)

            hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(state)
            return _Taylor(value, gradient, -(hessian + hessian.T) / 2)

        return jax.vmap(in_period)(self.origin + path, self.data)

    def _averaged(self, mean: Array, cov: Array, reach: Array | float) -> _Taylor:
        """The expectation of `_taylor` by the unscented rule, which for one state is Gauss and Hermite's."""
        axes = reach * 3**0.5 * jnp.moveaxis(jax.vmap(square_root)(cov), -1, 0)
        points = mean + jnp.concatenate([0 * axes[:1], axes, -axes])
        values = jax.vmap(self._taylor)(points)
        return jax.tree.map(lambda each: each[0] + jnp.sum(each[1:] - each[0], axis=0) / 6, values)


def _averaging(
    density: AnyDensity, prior: StatePrior, evidence: Evidence, reach: Array | float, passes: int
) -> tuple[Evidence, Array]:
    """The evidence after some passes, and the variational bound before each. A `reach` of 0 keeps it."""

    def one_pass(evidence: Evidence, _: None) -> tuple[Evidence, Array]:
        smoothed = prior.smooth(evidence)
        mean, (constant, shift, precision) = smoothed.mean, evidence
        averaged = density._averaged(mean, smoothed.cov, reach)
        at_mean = constant.sum() + jnp.sum(mean * (shift - matvec(precision, mean) / 2))
        bound = smoothed.loglik + averaged.value.sum() - at_mean + jnp.sum(precision * smoothed.cov) / 2
        return averaged.floored(_sd(smoothed)).as_evidence(mean), bound

    return lax.scan(one_pass, evidence, length=passes)


def _sd(smoothed: Smoothed) -> Array:
    """Each state's standard deviation, as a unit to measure it in. It is 1 for a state that is known."""
    variance = jnp.diagonal(smoothed.cov, axis1=-2, axis2=-1)
    return jnp.sqrt(jnp.where(variance > 0, variance, 1))


def _has_peak(prior: StatePrior, evidence: Evidence, smoothed: Smoothed, sd: Array) -> Array:
    """Whether the posterior under this evidence curves down in every direction."""
    return is_semidefinite(prior.step_covs(evidence), sd).all() & jnp.isfinite(smoothed.mean).all()
