"""The Kalman filter, smoother and simulation smoother, on collapsed observations.

    state[t+1]  = drift[t] + transition[t] · state[t] + N(0, noise_cov[t])
    observed[t] = design[t] · state[t] + N(0, covariance[t])

`collapse` first reduces each period's series to a quadratic in the state, for all periods at once.
The recursions then never see the number of series, and a missing value is a weight of zero. No covariance
of the states is inverted, so any of them may be singular. A covariance that has settled is not updated until
the model or the pattern of missing values changes. The likelihood's gradient comes from the smoother.

The smoothers run an information filter backwards, and then the states forwards. No variance is subtracted
from another, and the first state's variance enters only at the last moment, so it may be as vague as you
like. The price is that a state which explodes with no noise at all, by more than about a million times over
the sample, costs them and the gradient digits.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._kalman_backward import sample, smooth, with_score
from jaxcredit.kernels._kalman_evidence import collapse, collapse_correlated
from jaxcredit.kernels._kalman_evidence import project as project
from jaxcredit.kernels._kalman_forward import run_filter
from jaxcredit.kernels._kalman_predictions import Forecast, Innovations, forecast, innovations
from jaxcredit.kernels._scans import in_parallel
from jaxcredit.kernels._state_space import Dynamics, Evidence, Filtered, Smoothed, assemble, check_parts
from jaxcredit.kernels.arrays import Array

__all__ = [
    "Dynamics",
    "Evidence",
    "Filtered",
    "Forecast",
    "Innovations",
    "Smoothed",
    "collapse",
    "collapse_correlated",
    "forecast",
    "innovations",
    "kalman_ffbs",
    "kalman_filter",
    "kalman_smoother",
    "lag_one_covariances",
    "simulation_smoother",
    "unit_autoregressions",
]


@kernel
def unit_autoregressions(persistence: Float[Array, " state"]) -> Dynamics:
    """Independent, stationary AR(1) factors of mean 0 and variance 1.

    Args:
        persistence: [state] Each factor's autocorrelation over one period, in [−1, 1].

    Returns:
        Their dynamics. The noise variance of a factor whose persistence is outside that range is NaN.
    """
    ones = jnp.ones_like(persistence)
    noise = jnp.where(jnp.abs(persistence) <= 1, 1 - persistence**2, jnp.nan)
    return Dynamics(0 * ones, jnp.diag(ones), jnp.diag(persistence), jnp.diag(noise))


@kernel
@partial(jax.jit, static_argnames="parallel")
def kalman_filter(
    dynamics: Dynamics,
    evidence: Evidence,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> Filtered:
    """The likelihood of a linear Gaussian model, and its states given the data so far.

    With `diffuse` states the likelihood is the exact diffuse one of Durbin and Koopman (2012, section 7.2.2).
    A variance is infinite until the data determine its state, and the likelihood is NaN if they never do.

    Args:
        dynamics: The distribution of the first state, and of each step.
        evidence: Each period's observations, from `collapse` or `collapse_correlated`.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. Its initial moments are not used.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        The log-likelihood, with the filtered and predicted moments. A negative variance, or a correlation
        outside [−1, 1], makes them NaN.
    """
    model = assemble("kalman_filter", dynamics, evidence, drift, diffuse)
    loglik, filtered, predicted = run_filter(model, in_parallel(parallel, len(model.shift)))
    return Filtered(loglik, *filtered.moments(), *predicted.moments())


@kernel
@partial(jax.jit, static_argnames="parallel")
def kalman_smoother(
    dynamics: Dynamics,
    evidence: Evidence,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> Smoothed:
    """The likelihood of a linear Gaussian model, and its states given all the data.

    Args:
        dynamics: The distribution of the first state, and of each step.
        evidence: Each period's observations, from `collapse` or `collapse_correlated`.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. Its initial moments are not used.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        The log-likelihood, with the smoothed moments. All are NaN if the data do not determine the diffuse
        states.
    """
    model = assemble("kalman_smoother", dynamics, evidence, drift, diffuse)
    parallel = in_parallel(parallel, len(model.shift))
    posterior = smooth(model, parallel)
    return Smoothed(with_score(parallel, posterior.loglik, model), posterior.mean, posterior.cov)


@kernel
@partial(jax.jit, static_argnames="parallel")
def lag_one_covariances(
    dynamics: Dynamics,
    evidence: Evidence,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> Float[Array, "period-1 state state"]:
    """The covariance of each state with the one before, given all the data, which EM needs.

    Args:
        dynamics: The distribution of the first state, and of each step.
        evidence: Each period's observations, from `collapse` or `collapse_correlated`.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. Its initial moments are not used.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        [period − 1, state, state] Entry t has state t + 1 in its rows, and state t in its columns.
    """
    model = assemble("lag_one_covariances", dynamics, evidence, drift, diffuse)
    return smooth(model, in_parallel(parallel, len(model.shift))).lag_cov[1:]


@kernel
@partial(jax.jit, static_argnames="parallel")
def simulation_smoother(
    dynamics: Dynamics,
    evidence: Evidence,
    noise: Float[Array, "draw 2 period state"],
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> Float[Array, "draw period state"]:
    """Paths of the state given all the data, by the method of Durbin and Koopman (2002).

    Each draw perturbs the state's steps and the evidence by their own noise, and smooths the result. So
    `-noise` gives the antithetic paths, and with the noise held the paths are smooth in the parameters.

    Args:
        dynamics: The distribution of the first state, and of each step.
        evidence: Each period's observations, from `collapse` or `collapse_correlated`.
        noise: [draw, 2, period, state] Standard normal numbers, for the steps and for the evidence.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. Its initial moments are not used.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        [draw, period, state] The paths.
    """
    model = assemble("simulation_smoother", dynamics, evidence, drift, diffuse)
    return sample(model, noise, in_parallel(parallel, len(model.shift)))


@kernel
def kalman_ffbs(
    key: Array,
    dynamics: Dynamics,
    evidence: Evidence,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> Float[Array, "period state"]:
    """One path of the state given all the data, for a Gibbs sampler.

    It has the distribution of forward filtering and backward sampling (Carter and Kohn, 1994). It is drawn by
    `simulation_smoother`, which inverts no covariance, and is faster still for many paths at once.

    Args:
        key: A random key.
        dynamics: The distribution of the first state, and of each step.
        evidence: Each period's observations, from `collapse` or `collapse_correlated`.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. Its initial moments are not used.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        [period, state] The path. With the key held, it is smooth in the parameters.
    """
    check_parts("kalman_ffbs", dynamics, evidence)
    noise = jax.random.normal(key, (1, 2, *evidence.shift.shape), evidence.shift.dtype)
    return simulation_smoother(dynamics, evidence, noise, drift=drift, diffuse=diffuse, parallel=parallel)[0]
