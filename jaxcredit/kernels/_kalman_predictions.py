"""Predictions of the series, within the sample and beyond it. `kalman` exports them."""

from functools import partial
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._kalman_evidence import collapse, collapse_correlated, whiten
from jaxcredit.kernels._kalman_forward import run_filter
from jaxcredit.kernels._scans import each_period, in_parallel
from jaxcredit.kernels._state_space import (
    Dynamics,
    Evidence,
    assemble,
    check_parts,
    check_rank,
    is_impossible,
)
from jaxcredit.kernels.arrays import Array


class Forecast(NamedTuple):
    """The periods after the data, given all of them.

    Attributes:
        mean: [horizon, state] The state's mean.
        cov: [horizon, state, state] Its covariance.
        series_mean: [horizon, series] The series' mean, or None if no design was given.
        series_cov: [horizon, series, series] Their covariance, or None likewise.
    """

    mean: Float[Array, "horizon state"]
    cov: Float[Array, "horizon state state"]
    series_mean: Float[Array, "horizon series"] | None
    series_cov: Float[Array, "horizon series series"] | None


class Innovations(NamedTuple):
    """The errors of the forecasts one period ahead.

    Attributes:
        error: [period, series] Each observation less its mean given the periods before. NaN is missing.
        cov: [period, series, series] The errors' covariance. It is infinite for a series that depends on a
            diffuse state which the data have not yet determined.
        standardised: [period, series] The errors divided by the Cholesky factor of the observed ones'
            covariance, so independent and standard normal if the model is right. They are NaN where a value
            is missing, and throughout a period in which an observed series has an infinite variance.
    """

    error: Float[Array, "period series"]
    cov: Float[Array, "period series series"]
    standardised: Float[Array, "period series"]


@kernel(shapes={"dynamics.transition": "... state state", "dynamics.noise_cov": "... state state"})
@partial(jax.jit, static_argnames=("horizon", "parallel"))
def forecast(
    dynamics: Dynamics,
    evidence: Evidence,
    horizon: int,
    design: Float[Array, "... series state"] | None = None,
    variance: Float[Array, "*horizon #series"] | None = None,
    *,
    covariance: Float[Array, "... series series"] | None = None,
    drift: Float[Array, "... state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> Forecast:
    """Forecast the state, and the series if their design is given, for the periods after the data.

    Args:
        dynamics: The distribution of the first state, and of each step. Matrices that change over time must
            cover the forecast too, so their leading axis has period + horizon entries.
        evidence: Each period's observations, from `collapse` or `collapse_correlated`.
        horizon: The number of periods to forecast.
        design: [series, state] The series' loadings, or [horizon, series, state].
        variance: The variances of their independent noise: one, [series] or [horizon, series]. With neither
            this nor `covariance`, the forecast is of the series without their noise.
        covariance: [series, series] The covariance of correlated noise, or [horizon, series, series].
        drift: [state] The intercept of each step, or [period + horizon, state].
        diffuse: [state] A flag for each state that has no prior. Its initial moments are not used.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        The means and covariances, from one period after the data to `horizon` periods after.
    """
    check_parts("forecast", dynamics, evidence)
    if not isinstance(horizon, Integral) or horizon < 1:
        raise ValueError(f"forecast: `horizon` is {horizon}, and must be an integer, at least 1.")
    if design is None and (variance is not None or covariance is not None):
        raise ValueError("forecast: the noise of the series is given, but not their `design`.")
    periods = len(evidence.shift)
    whole, ahead = ("period + horizon", periods + horizon), ("horizon", horizon)
    _check_length("dynamics.transition", dynamics.transition, "state state", *whole)
    _check_length("dynamics.noise_cov", dynamics.noise_cov, "state state", *whole)
    _check_length("drift", drift, "state", *whole)
    _check_length("design", design, "series state", *ahead)
    _check_length("variance", variance, "series", *ahead)
    _check_length("covariance", covariance, "series series", *ahead)

    # The future is more periods in which nothing is observed.
    shift, precision = (jnp.concatenate([each, _zeros(horizon, each)]) for each in evidence[1:])
    model = assemble("forecast", dynamics, Evidence(0.0, shift, precision), drift, diffuse)
    predicted = run_filter(model, in_parallel(parallel, periods + horizon))[2]
    future = jax.tree.map(lambda each: each[periods:], predicted)
    state_mean, state_cov = future.moments()
    if design is None:
        return Forecast(state_mean, state_cov, None, None)
    mean, cov = future.moments(design)
    noise = _noise("forecast", variance, covariance, mean.shape[1])
    if jnp.ndim(noise):
        noise = noise + jnp.where(is_impossible(noise), jnp.nan, 0)
    return Forecast(state_mean, state_cov, mean, cov + noise)


@kernel
@partial(jax.jit, static_argnames="parallel")
def innovations(
    dynamics: Dynamics,
    observed: Float[Array, "period series"],
    design: Float[Array, "*period series state"],
    variance: Float[Array, "*period #series"] | None = None,
    *,
    covariance: Float[Array, "*period series series"] | None = None,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
) -> Innovations:
    """The errors of the forecasts one period ahead, which are the residuals by which to check a model.

    Args:
        dynamics: The distribution of the first state, and of each step.
        observed: [period, series] The observations, less any intercept. NaN is missing.
        design: [series, state] The loadings of the series on the state, or [period, series, state].
        variance: The variances of independent noise: one, [series] or [period, series].
        covariance: In place of `variance`, the covariance of correlated noise: [series, series] or
            [period, series, series].
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. Its initial moments are not used.
        parallel: Whether to use an associative scan. By default, the device and the length decide.

    Returns:
        The errors, their covariance, and the errors standardised.
    """
    check_parts("innovations", dynamics)
    if not len(observed):
        raise ValueError("innovations: `observed` has no periods.")
    if variance is None and covariance is None:
        raise ValueError("innovations: give the `variance` of the series' noise, or its `covariance`.")
    noise = _noise("innovations", variance, covariance, observed.shape[1])
    if covariance is None:
        evidence = collapse(observed, design, variance)
    else:
        evidence = collapse_correlated(observed, design, covariance)
    model = assemble("innovations", dynamics, evidence, drift, diffuse)
    mean, cov = run_filter(model, in_parallel(parallel, len(observed)))[2].moments(design)
    error, cov = observed - mean, cov + noise
    seen = ~jnp.isnan(observed)
    seen &= ~jnp.any(seen & jnp.isinf(jnp.diagonal(cov, axis1=1, axis2=2)), axis=1, keepdims=True)
    standardised, _ = each_period(whiten, seen, cov, error[..., None])
    return Innovations(error, cov, jnp.where(seen, standardised[..., 0], jnp.nan))


def _zeros(periods: int, like: Array) -> Array:
    return jnp.zeros((periods, *like.shape[1:]), like.dtype)


def _check_length(name: str, array: Array | None, axes: str, meaning: str, length: int) -> None:
    if array is None:
        return
    check_rank("forecast", name, array, axes)
    if jnp.ndim(array) > len(axes.split()) and len(array) not in (1, length):
        raise ValueError(
            f"forecast: `{name}` has shape {array.shape}, but its leading axis must be {meaning}, {length}."
        )


def _noise(caller: str, variance: Array | None, covariance: Array | None, series: int) -> Array:
    """The covariance of the series' noise, from whichever form of it was given."""
    if variance is None:
        return 0 if covariance is None else covariance
    if covariance is not None:
        raise ValueError(f"{caller}: give `variance` or `covariance`, and not both.")
    return jnp.where(jnp.eye(series, dtype=bool), jnp.atleast_1d(variance)[..., None], 0)
