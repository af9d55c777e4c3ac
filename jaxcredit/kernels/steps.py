"""The states given all the evidence, written as a Markov chain that runs forwards.

A path then takes one normal for each state and period, as a path of the prior does. So shocks that
drive a baseline forecast can drive a conditional one, and a sampler can move the shocks in place of
the states.
"""

from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import Bool, Float

from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._kalman_backward import backward_gains, backward_shifts, entering_mean
from jaxcredit.kernels._scans import in_parallel
from jaxcredit.kernels._small_matrix import matvec, square_root
from jaxcredit.kernels._state_space import Dynamics, Evidence, assemble
from jaxcredit.kernels.arrays import Array

__all__ = ["Steps", "conditional_steps", "take_step"]


class Steps(NamedTuple):
    """The chain state[t] = kept[t] · prediction + drift[t] + root[t] · shock.

    The prediction is transition · state[t−1] plus any intercept, and in the first period the initial mean.

    Attributes:
        kept: [period, state, state] The share of the prediction that is kept.
        drift: [period, state] What the evidence from that period on adds.
        root: [period, state, state] The lower triangular root of the remaining covariance.
    """

    kept: Float[Array, "period state state"]
    drift: Float[Array, "period state"]
    root: Float[Array, "period state state"]


@kernel
@partial(jax.jit, static_argnames="parallel")
def conditional_steps(
    dynamics: Dynamics,
    evidence: Evidence,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> tuple[Steps, Float[Array, " state"], Float[Array, "state state"]]:
    """Write the states given all the evidence as a chain, by a backward information filter.

    Args:
        dynamics: The distribution of the first state, and of each step.
        evidence: Each period's observations, from `collapse`.
        drift: [state] or [period, state] The state's intercept, which is then part of each prediction.
        diffuse: [state] A flag for each state that has no prior.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        The steps, and then the shift and the precision of the evidence about the initial mean. At an initial
        mean m, the log-likelihood is a constant plus shift·m − m·precision·m / 2.
    """
    model = assemble("conditional_steps", dynamics, evidence, drift, diffuse)
    parallel = in_parallel(parallel, len(model.shift))
    gains = backward_gains(model, parallel)
    shift = backward_shifts(gains, model.shift, entering_mean(model), parallel)
    roots = jax.vmap(partial(square_root, unroll=parallel))(gains.cov)
    steps = Steps(gains.kept, matvec(gains.cov, shift), roots)
    return steps, matvec(gains.kept[0].T, shift[0]), gains.precision[0]


@kernel(shapes={"step.drift": "... state", "step": "... state state"})
def take_step(
    step: Steps, prediction: Float[Array, "... state"], shock: Float[Array, "... state"]
) -> Float[Array, "... state"]:
    """Advance the chain of `conditional_steps` by one period.

    Args:
        step: One period's entry of each field of the `Steps`.
        prediction: [..., state] The transition times the last state, or in the first period the initial mean.
        shock: [..., state] Standard normal numbers.

    Returns:
        [..., state] The state.
    """
    return matvec(step.kept, prediction) + step.drift + matvec(step.root, shock)
