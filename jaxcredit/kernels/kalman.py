"""The Kalman filter, smoother and simulation smoother, on collapsed observations.

    state[t+1]  = transition · state[t] + N(0, noise_cov)
    observed[t] = design · state[t] + N(0, diag(variance))

`collapse` first reduces each period's series to a quadratic in the state, for all periods at once.
The recursions then never see the number of series, and a missing value is a weight of zero. No
covariance is inverted, so any of them may be singular.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit.kernels._small_matrix import invert, matmul, one_by_one, sandwich, square_root
from jaxcredit.kernels.arrays import Array

__all__ = [
    "Dynamics",
    "Evidence",
    "Filtered",
    "Smoothed",
    "collapse",
    "kalman_ffbs",
    "kalman_filter",
    "kalman_smoother",
    "simulation_smoother",
    "unit_autoregressions",
]


class Dynamics(NamedTuple):
    """The law of the first period's state, and of each step from there."""

    initial_mean: Float[Array, " state"]
    initial_cov: Float[Array, "state state"]
    transition: Float[Array, "state state"]
    noise_cov: Float[Array, "state state"]


class Evidence(NamedTuple):
    """Each period's log density given its state x: constant + shift·x − x·precision·x / 2."""

    constant: Float[Array, " period"]
    shift: Float[Array, "period state"]
    precision: Float[Array, "period state state"]


class Filtered(NamedTuple):
    """Each state's law given the data up to its period, and (`predicted_`) up to the one before."""

    loglik: Float[Array, ""]
    mean: Float[Array, "period state"]
    cov: Float[Array, "period state state"]
    predicted_mean: Float[Array, "period state"]
    predicted_cov: Float[Array, "period state state"]


class Smoothed(NamedTuple):
    """Each state's law given all the data."""

    loglik: Float[Array, ""]
    mean: Float[Array, "period state"]
    cov: Float[Array, "period state state"]


class _Gains(NamedTuple):
    """The half of the filter that does not depend on the observed values."""

    predicted_cov: Float[Array, "period state state"]
    cov: Float[Array, "period state state"]
    kept: Float[Array, "period state state"]  # the share of the prediction that an update keeps
    log_determinant: Float[Array, " period"]


def unit_autoregressions(persistence: Float[Array, " state"]) -> Dynamics:
    """Independent, stationary AR(1) factors of mean 0 and variance 1."""
    ones = jnp.ones_like(persistence)
    return Dynamics(0 * ones, jnp.diag(ones), jnp.diag(persistence), jnp.diag(1 - persistence**2))


def project(
    design: Float[Array, "*period series state"],
    constant: Float[Array, "period series"],
    slope: Float[Array, "period series"],
    curvature: Float[Array, "period series"],
) -> Evidence:
    """Sum the series' quadratics, constant + slope·s − curvature·s²/2, at s = design · state."""
    pairs = design[..., :, None] * design[..., None, :]
    return Evidence(
        constant.sum(axis=1),
        jnp.einsum("...j,...ja->...a", slope, design),
        jnp.einsum("...j,...jab->...ab", curvature, pairs),
    )


def collapse(
    observed: Float[Array, "period series"],
    design: Float[Array, "*period series state"],
    variance: Float[Array, "*period series"],
) -> Evidence:
    """The evidence in Gaussian series with independent noise of positive variance. NaN is missing."""
    seen = ~jnp.isnan(observed)
    value = jnp.where(seen, observed, 0)
    weight = jnp.where(seen, 1 / variance, 0)
    log_scale = jnp.where(seen, jnp.log(2 * math.pi * variance), 0)
    return project(design, -(log_scale + weight * value**2) / 2, weight * value, weight)


@jax.jit
def kalman_filter(dynamics: Dynamics, evidence: Evidence) -> Filtered:
    """The log-likelihood, and the states given the data so far."""
    return _filter(dynamics, evidence, _gains(dynamics, evidence.precision))


@jax.jit
def kalman_smoother(dynamics: Dynamics, evidence: Evidence) -> Smoothed:
    """The log-likelihood, and the states given all the data."""
    gains = _gains(dynamics, evidence.precision)

    def step(later: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, precision = period
        now = matmul(precision, kept) + sandwich(kept.T, later)
        return sandwich(dynamics.transition.T, now), later

    nothing = jnp.zeros_like(dynamics.transition)
    _, future = lax.scan(step, nothing, (gains.kept, evidence.precision), reverse=True)
    return Smoothed(
        _filter(dynamics, evidence, gains).loglik,
        _smoothed_mean(dynamics, evidence, gains),
        gains.cov - sandwich(gains.cov, future),
    )


@jax.jit
def simulation_smoother(
    dynamics: Dynamics, evidence: Evidence, noise: Float[Array, "draw 2 period state"]
) -> Float[Array, "draw period state"]:
    """Paths of the state given all the data, from standard normal `noise` (Durbin and Koopman).

    Each draw simulates states and evidence from the model, and adds the smoother's error on those
    to the smoothed mean of the real data. So `-noise` gives the antithetic paths, and with the
    noise held the paths are smooth in the parameters.
    """
    gains = _gains(dynamics, evidence.precision)
    evidence_roots = jax.vmap(square_root)(evidence.precision)

    def draw(noise: Array) -> Array:
        path = _centred_path(dynamics, noise[0])
        shift = jnp.matvec(evidence.precision, path) + jnp.matvec(evidence_roots, noise[1])
        return path + _smoothed_mean(dynamics, evidence._replace(shift=evidence.shift - shift), gains)

    return jax.vmap(draw)(noise)


def kalman_ffbs(key: Array, dynamics: Dynamics, evidence: Evidence) -> Float[Array, "period state"]:
    """One path of the state given all the data: forward filtering, backward sampling (Carter and Kohn).

    For many paths, `simulation_smoother` is faster.
    """
    found = kalman_filter(dynamics, evidence)
    # A prediction's covariance may be singular. In correlations, the rank does not depend on the units.
    size = jnp.sqrt(jnp.diagonal(found.predicted_cov[1:], axis1=1, axis2=2))
    unit = jnp.where(size > 0, 1 / size, 0)
    units = unit[:, :, None] * unit[:, None]
    pseudo_inverse = partial(jnp.linalg.pinv, hermitian=True, rtol=jnp.finfo(unit.dtype).eps ** 0.75)
    inverse = units * jax.vmap(one_by_one(pseudo_inverse))(units * found.predicted_cov[1:])
    gain = jnp.pad(found.cov[:-1] @ dynamics.transition.T @ inverse, ((0, 1), (0, 0), (0, 0)))
    # The error that the next state leaves, as a sum of two independent parts: no covariance is subtracted.
    own, shock = jax.random.normal(key, (2, *found.mean.shape), found.mean.dtype)
    drawn = found.mean + jnp.matvec(jax.vmap(square_root)(found.cov), own)
    following = drawn @ dynamics.transition.T + shock @ square_root(dynamics.noise_cov).T

    def step(later: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        state = period[0] + period[1] @ (later - period[2])
        return state, state

    return lax.scan(step, drawn[-1], (drawn, gain, following), reverse=True)[1]


def _gains(dynamics: Dynamics, precision: Array) -> _Gains:
    identity = jnp.eye(precision.shape[-1], dtype=precision.dtype)

    def step(predicted: Array, precision: Array) -> tuple[Array, _Gains]:
        kept, log_determinant = invert(identity + matmul(predicted, precision))
        cov = matmul(kept, predicted)
        following = sandwich(dynamics.transition, cov) + dynamics.noise_cov
        return following, _Gains(predicted, cov, kept, log_determinant)

    _, gains = lax.scan(step, dynamics.initial_cov, precision)
    return gains._replace(cov=(gains.cov + gains.cov.mT) / 2)


# From here on, products are true ones and not elementwise: under `vmap` over draws they become one
# product of matrices, and a gradient then stores no array of draws × states × states.


def _means(dynamics: Dynamics, evidence: Evidence, gains: _Gains) -> tuple[Array, Array, Array]:
    """The predicted and filtered means, and the slope of the evidence at the predicted one."""

    def step(predicted: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.matvec(period[0], predicted) + period[1], predicted

    carried = matmul(dynamics.transition, gains.kept)
    learned = jnp.matvec(dynamics.transition, jnp.matvec(gains.cov, evidence.shift))
    _, predicted = lax.scan(step, dynamics.initial_mean, (carried, learned))
    surprise = evidence.shift - jnp.matvec(evidence.precision, predicted)
    return predicted, predicted + jnp.matvec(gains.cov, surprise), surprise


def _filter(dynamics: Dynamics, evidence: Evidence, gains: _Gains) -> Filtered:
    predicted, mean, surprise = _means(dynamics, evidence, gains)
    quadratic = jnp.sum(evidence.shift * predicted + surprise * mean, axis=1)
    loglik = jnp.sum(evidence.constant + (quadratic - gains.log_determinant) / 2)
    return Filtered(loglik, mean, gains.cov, predicted, gains.predicted_cov)


def _smoothed_mean(dynamics: Dynamics, evidence: Evidence, gains: _Gains) -> Array:
    _, mean, surprise = _means(dynamics, evidence, gains)

    def step(later: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.matvec(period[0].T, period[1] + later), later

    carried = matmul(gains.kept, dynamics.transition)
    nothing = jnp.zeros_like(dynamics.initial_mean)
    _, future = lax.scan(step, nothing, (carried, surprise), reverse=True)
    return mean + jnp.matvec(gains.cov, future)


def _centred_path(dynamics: Dynamics, noise: Array) -> Array:
    """A path from the prior, less its mean."""
    first = jnp.matvec(square_root(dynamics.initial_cov), noise[:1])
    shocks = jnp.concatenate([first, jnp.matvec(square_root(dynamics.noise_cov), noise[1:])])

    def step(state: Array, shock: Array) -> tuple[Array, Array]:
        state = jnp.matvec(dynamics.transition, state) + shock
        return state, state

    return lax.scan(step, jnp.zeros_like(dynamics.initial_mean), shocks)[1]
