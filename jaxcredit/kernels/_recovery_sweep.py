"""The two halves of the recovery model's sweep: Gibbs draws of the regimes and priors, then an HMC move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit.kernels._small_matrix import inverse_root
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.hamilton import draw_transition, hamilton_ffbs, stationary_distribution
from jaxcredit.kernels.lasso import LassoPrior, draw_shrinkage
from jaxcredit.kernels.recovery import USUAL_PRIOR, Loans, Recovery, RecoveryPrior
from jaxcredit.kernels.recovery_steps import mass_matrix, recovery_hmc

_PATH_LENGTH, _MOST_LEAPFROGS, _ACCEPTANCE = 1.8, 32, 0.84
_GIBBS_REPEATS = 4


class Target(NamedTuple):
    """The posterior to sample, and what is known of its shape.

    Attributes:
        loans: The data.
        information: Each period's Fisher information in each regime, from which the mass matrix is built.
        observed: Which periods belong to the chain of regimes. The rest are padding.
        stretch: Widens the whitened coordinates along which the posterior is wider than `information` says.
        rough: Whether the posterior is far from normal. It then gets longer paths and some shorter steps.
        warmup: How many sweeps may adapt the step size.
        prior: That of all the parameters.
    """

    loans: Loans
    information: Array
    observed: Array
    stretch: Array
    rough: Array = np.array(False)
    warmup: Array = np.array(0)
    prior: RecoveryPrior = USUAL_PRIOR


class State(NamedTuple):
    """Where one chain stands between sweeps."""

    model: Recovery
    penalty: Array  # (regime,)
    transition: Array
    log_step: Array
    logliks: Any = None  # the model's `period_logliks`, carried so that a sweep works them out once


class Conditionals(NamedTuple):
    """What the Gibbs half draws, with the key and the uniform jitter of the HMC half."""

    key: Array
    jitter: Array
    path: Array  # (period,): the regimes
    transition: Array
    scales: Array  # (regime, slope): the slopes' prior variances
    penalty: Array


def draw_conditionals(
    key: Array,
    slopes: Array,
    penalty: Array,
    transition: Array,
    logliks: Array,
    observed: Array,
    prior: RecoveryPrior,
) -> Conditionals:
    """Draw all that needs no pass over the loans. It is cheap, so it is repeated to mix better."""
    hmc_key, jitter_key, gibbs_key = jax.random.split(key, 3)
    moves = jnp.where(np.eye(len(transition), dtype=bool), prior.stay_shape, prior.leave_shape)
    lasso = LassoPrior(prior.penalty_shape, prior.penalty_rate)

    def repeat(number: Array, drawn: tuple[Array, ...]) -> tuple[Array, ...]:
        path, transition, _, penalty = drawn
        keys = jax.random.split(jax.random.fold_in(gibbs_key, number), 3)
        if len(transition) > 1:
            path = hamilton_ffbs(keys[0], stationary_distribution(transition), transition, logliks)
            transition = draw_transition(keys[1], transition, path, moves, observed)
        return path, transition, *draw_shrinkage(keys[2], slopes, penalty, lasso)

    start = (jnp.zeros(len(logliks), int), transition, slopes, penalty)
    drawn = lax.fori_loop(0, _GIBBS_REPEATS, repeat, start)
    return Conditionals(hmc_key, jax.random.uniform(jitter_key), *drawn)


def move_parameters(target: Target, state: State, given: Conditionals, number: Array) -> tuple[State, Array]:
    """Move the model by HMC in sweep `number`, and return the next state and whether the move diverged."""
    # Just over a quarter of an oscillation takes 3 or 4 steps, unless the posterior is far from normal.
    step_size = jnp.exp(state.log_step)
    length = jnp.where(target.rough, 2, 1) * _PATH_LENGTH
    leapfrogs = jnp.clip(jnp.round(length / step_size), 3, _MOST_LEAPFROGS).astype(int)
    step_size *= jnp.where(target.rough, 1.4 * given.jitter, 0.85 + 0.3 * given.jitter)
    path, scales = given.path, given.scales
    mass = mass_matrix(target.information, jnp.where(target.observed, path, -1), scales, target.prior)
    root = inverse_root(mass).T @ target.stretch
    move = recovery_hmc(
        given.key,
        state.model,
        state.logliks,
        target.loans,
        path,
        scales,
        root,
        step_size,
        leapfrogs,
        target.prior,
    )
    rate = jnp.where(number < target.warmup, 1 / (3 + number / 5), 0)
    log_step = jnp.clip(state.log_step + rate * (move.acceptance - _ACCEPTANCE), -8, np.log(0.6))
    return State(move.model, given.penalty, given.transition, log_step, move.logliks), move.diverged
