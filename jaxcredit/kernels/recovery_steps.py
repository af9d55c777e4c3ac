"""The recovery model's moves: Hamiltonian Monte Carlo given the regimes, and the mass matrix for it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from jaxcredit.kernels import recovery
from jaxcredit.kernels._contract import DISCRETE_DRAW, kernel, no_derivative
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.recovery import USUAL_PRIOR, Loans, Recovery, RecoveryPrior

__all__ = ["Move", "conditional_log_density", "mass_matrix", "period_information", "recovery_hmc"]

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_MOST_IN_FLOAT32 = 2**20  # with more loans, a mean may be known to more digits than float32 has


class Move(NamedTuple):
    """The result of one Hamiltonian move.

    Attributes:
        model: The parameters after it.
        logliks: Their `period_logliks`.
        acceptance: The probability with which the proposal was accepted.
        diverged: Whether the trajectory's energy rose by 1,000 or more, or became NaN.
    """

    model: Recovery
    logliks: tuple[Array, Array]
    acceptance: Float[Array, ""]
    diverged: Array


@kernel
def conditional_log_density(
    model: Recovery,
    loans: Loans,
    path: Int[Array, " period"],
    scales: Float[Array, "regime covariate-1"],
    prior: RecoveryPrior = USUAL_PRIOR,
) -> tuple[Float[Array, ""], Recovery]:
    """The log posterior given the regimes and the LASSO's scales, and its gradient.

    Args:
        model: The recovery model's parameters.
        loans: The recoveries and their covariates.
        path: Each period's regime, from 0, as (period,).
        scales: The LASSO's prior variance of each slope, as (regime, covariate − 1).
        prior: The prior of the other parameters.

    Returns:
        The log density up to a constant, and its gradient in the form of `model`.
    """
    belief = jax.value_and_grad(_prior)(model, scales, prior)
    return jax.tree.map(jnp.add, recovery.path_loglik(model, loans, path), belief)


@kernel
def period_information(model: Recovery, loans: Loans, periods: int) -> Float[Array, "period regime own own"]:
    """Fisher's information about one regime's parameters, by period and regime.

    The outer products of the loans' gradients are averaged over the scores that the model expects. At the
    observed ones, a component that sits on tied recoveries has gradients of 0, and would seem to say nothing
    of its mean.

    Args:
        model: The recovery model's parameters.
        loans: The recoveries and their covariates.
        periods: The number of periods, as a Python integer.

    Returns:
        The information, as (period, regime, own, own). `own` runs over the regime's coefficients, the log
        gaps, the means and the log variances.
    """
    components = len(model.means)
    deviations = jnp.exp(model.log_variances / 2)
    scores = (model.means[:, None] + deviations[:, None] * _NODES.astype(model.means.dtype)).ravel()
    shares = jnp.asarray(_NODE_WEIGHTS / _NODE_WEIGHTS.sum(), scores.dtype)

    def one_loan(covariates: Array, index: Array) -> Array:
        gradients = recovery.loan_gradients(model, jnp.full_like(scores, index), scores)[1]
        rows = jnp.vstack(gradients)
        chances = (recovery.component_weights(model.log_gaps, index)[:, None] * shares).ravel()
        small = rows * chances @ rows.T
        # The index's row and column spread over the coefficients.
        place = np.append(np.zeros(len(covariates), int), np.arange(1, 3 * components - 1))
        factor = jnp.pad(covariates, (0, 3 * components - 2), constant_values=1)
        return small[place][:, place] * factor[:, None] * factor

    def add(total: Array, block: Loans) -> tuple[Array, None]:
        each = jax.vmap(jax.vmap(one_loan, (None, 0)), 1)(block.design, model.coefficients @ block.design)
        return total.at[block.period].add(each * block.weight[:, None, None, None]), None

    own = model.coefficients.shape[1] + 3 * components - 2
    size = math.gcd(loans.score.shape[1], 16)
    design = loans.design.reshape(*loans.design.shape[:2], -1, size).swapaxes(1, 2)
    pieces = Loans(design.reshape(-1, *design.shape[2:]), *(part.reshape(-1, size) for part in loans[1:]))
    nothing = jnp.zeros((periods, len(model.coefficients), own, own), scores.dtype)
    return recovery.if_within(loans.period, periods, loans, lax.scan(add, nothing, pieces)[0])


@kernel
def mass_matrix(
    information: Float[Array, "period regime own own"],
    path: Int[Array, " period"],
    scales: Float[Array, "regime covariate-1"],
    prior: RecoveryPrior = USUAL_PRIOR,
) -> Float[Array, "parameter parameter"]:
    """The mass matrix of `recovery_hmc`: the periods' information plus the prior's precision.

    Args:
        information: The result of `period_information`.
        path: Each period's regime, as (period,). A period whose regime is −1 is left out.
        scales: The LASSO's prior variance of each slope, as (regime, covariate − 1).
        prior: The prior of the other parameters.

    Returns:
        The matrix, as (parameter, parameter), in the order of `Recovery`'s flattened fields.
    """
    regimes, width = len(scales), scales.shape[1] + 1
    shared = information.shape[-1] - width
    member = (path == jnp.arange(regimes)[:, None]).astype(scales.dtype)
    blocks = jnp.einsum("rt,trij->rij", member, information)
    zeros = jnp.zeros((width, width), scales.dtype)
    rows = [
        [
            *(block[:width, :width] if other == regime else zeros for other in range(regimes)),
            block[:width, width:],
        ]
        for regime, block in enumerate(blocks)
    ]
    rows.append([*blocks[:, width:, :width], blocks[:, width:, width:].sum(axis=0)])
    components = (shared + 2) // 3
    precisions = jnp.array([prior.gap_shape, prior.mean_sd**-2, prior.variance_shape], scales.dtype)
    rest = precisions[np.repeat(range(3), [components - 2, components, components])]
    slopes = jnp.pad(1 / scales, ((0, 0), (1, 0)), constant_values=prior.intercept_sd**-2)
    return jnp.block(rows) + jnp.diag(jnp.append(slopes, rest))


@kernel
def recovery_hmc(
    key: Array,
    model: Recovery,
    logliks: tuple[Array, Array],
    loans: Loans,
    path: Int[Array, " period"],
    scales: Float[Array, "regime covariate-1"],
    root: Float[Array, "parameter parameter"],
    step_size: Float[Array, ""],
    leapfrogs: Int[Array, ""],
    prior: RecoveryPrior = USUAL_PRIOR,
) -> Move:
    """One Hamiltonian move of all the parameters, given the regimes. It has no derivative.

    The integrator is written out, so that a trajectory can bounce where two means meet, and steer by
    gradients in float32. Acceptance in full precision keeps it exact.

    Args:
        key: A random key, typed or raw.
        model: The current parameters.
        logliks: Their `period_logliks`.
        loans: The recoveries and their covariates.
        path: Each period's regime, from 0, as (period,).
        scales: The LASSO's prior variance of each slope, as (regime, covariate − 1).
        root: A matrix for which `root @ root.T` is the inverse of the mass matrix, as (parameter, parameter).
            It may depend on the path and the scales, but not on `model`.
        step_size: The length of a leapfrog step.
        leapfrogs: The number of steps.
        prior: The prior of the parameters other than the slopes.

    Returns:
        The parameters after the move, and its diagnostics.
    """
    given = (model, logliks, loans, scales, root, step_size, prior)
    model, logliks, loans, scales, root, step_size, prior = no_derivative(
        given, "recovery_hmc", DISCRETE_DRAW
    )
    start, unflatten = ravel_pytree(model)
    kicking, accepting = jax.random.split(key)
    means = slice(-2 * len(model.means), -len(model.means))
    walls = jnp.diff(root[means], axis=0)
    rough = jnp.float32 if loans.score.size <= _MOST_IN_FLOAT32 else start.dtype
    quick = Loans(*(part if part is loans.period else part.astype(rough) for part in loans))

    def leap(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        position, momentum = state
        rounded = jax.tree.map(lambda part: part.astype(rough), unflatten(position))
        slopes = recovery.unchecked_path_loglik(rounded, quick, path)[1]
        pull = jax.grad(_prior)(unflatten(position), scales, prior)
        gradient = ravel_pytree(slopes)[0] + ravel_pytree(pull)[0]
        momentum += jnp.where((number == 0) | (number == leapfrogs), 0.5, 1) * step_size * gradient @ root
        time = jnp.where(number < leapfrogs, step_size, 0)
        shift, momentum = _drift(jnp.diff(position[means]), walls, momentum, time)
        return position + root @ shift, momentum

    def height(model: Recovery, logliks: tuple[Array, Array], momentum: Array) -> Array:
        loglik = jnp.take_along_axis(logliks[0], path[:, None], 1).sum()
        return loglik + _prior(model, scales, prior) - momentum @ momentum / 2

    momentum = jax.random.normal(kicking, start.shape, start.dtype)
    end, last = lax.fori_loop(0, leapfrogs + 1, leap, (start, momentum))
    proposal = unflatten(end), recovery.period_logliks(unflatten(end), loans, len(path))
    gain = height(*proposal, last) - height(model, logliks, momentum)
    acceptance = jnp.minimum(jnp.nan_to_num(jnp.exp(gain)), 1)
    taken = jax.random.uniform(accepting, dtype=start.dtype) < acceptance
    model, logliks = jax.tree.map(lambda new, old: jnp.where(taken, new, old), proposal, (model, logliks))
    return Move(model, logliks, acceptance, ~(gain > -1000))


def _prior(model: Recovery, scales: Array, prior: RecoveryPrior) -> Array:
    return recovery.recovery_log_prior(model, prior) - jnp.sum(model.coefficients[:, 1:] ** 2 / scales) / 2


def _drift(gaps: Array, walls: Array, momentum: Array, time: Array) -> tuple[Array, Array]:
    """Go straight for `time`, and bounce off any wall whose gap closes. NaN after too many bounces."""

    def hits(shift: Array, momentum: Array) -> Array:
        closing = -(walls @ momentum)
        return jnp.where(closing > 0, jnp.maximum(gaps + walls @ shift, 0) / closing, jnp.inf)

    def bounce(state: tuple[Array, ...]) -> tuple[Array, ...]:
        shift, momentum, left, times, bounces = state
        wall, shift = walls[times.argmin()], shift + times.min() * momentum
        momentum = momentum - 2 * (wall @ momentum) / (wall @ wall) * wall
        left = jnp.where(bounces < 20, left - times.min(), jnp.nan)
        return shift, momentum, left, hits(shift, momentum), bounces + 1

    start = (0 * momentum, momentum, time, hits(0 * momentum, momentum), 0)
    shift, momentum, left, *_ = lax.while_loop(lambda state: state[3].min() < state[2], bounce, start)
    return shift + left * momentum, momentum
