"""The states given all the evidence, written as a Markov chain that runs forwards.

A path then takes one normal for each state and period, as a path of the prior does. So shocks that
drive a baseline forecast can drive a conditional one, and a sampler can move the shocks in place of
the states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit.kernels._small_matrix import invert, matmul, matvec, sandwich, square_root
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import Dynamics, Evidence

__all__ = ["Steps", "conditional_steps", "take_step"]


class Steps(NamedTuple):
    """state[t] = kept[t] · prediction + drift[t] + root[t] · shock, with `root` lower triangular.

    The prediction is transition · state[t−1], and in the first period the initial mean.
    """

    kept: Float[Array, "period state state"]
    drift: Float[Array, "period state"]
    root: Float[Array, "period state state"]


@jax.jit
def conditional_steps(
    dynamics: Dynamics, evidence: Evidence
) -> tuple[Steps, Float[Array, " state"], Float[Array, "state state"]]:
    """The steps, by a backward information filter; then the evidence about the initial mean.

    That is a shift and a precision: at an initial mean m, the log-likelihood is a constant plus
    shift·m − m·precision·m / 2.
    """
    periods, states = evidence.shift.shape
    identity, back = jnp.eye(states, dtype=evidence.shift.dtype), dynamics.transition.T
    noise = jnp.where((jnp.arange(periods) == 0)[:, None, None], dynamics.initial_cov, dynamics.noise_cov)

    def step(later: tuple[Array, Array], period: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
        noise, shift, precision = period
        shift, precision = shift + matvec(back, later[0]), precision + sandwich(back, later[1])
        kept, _ = invert(identity + matmul(noise, precision))
        return (matvec(kept.T, shift), matmul(precision, kept)), (kept, shift)

    nothing = (0 * identity[0], 0 * identity)
    (slope, curvature), (kept, shift) = lax.scan(step, nothing, (noise, *evidence[1:]), reverse=True)
    cov = matmul(kept, noise)
    return Steps(kept, matvec(cov, shift), jax.vmap(square_root)((cov + cov.mT) / 2)), slope, curvature


def take_step(
    step: Steps, prediction: Float[Array, "... state"], shock: Float[Array, "... state"]
) -> Float[Array, "... state"]:
    """The state after one period's `step`."""
    return matvec(step.kept, prediction) + step.drift + matvec(step.root, shock)
