"""A vector autoregression whose terms are linear, or sine series.

    value[t] = intercept + Σ over lags and inputs of (slope · x + G(x)) + N(0, cov),  x = value[t−lag, input]

Paths have the period as their last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gp_basis import Basis, basis_series

__all__ = ["GpVar", "impulse_responses", "var_effects", "var_forecast"]


class GpVar(NamedTuple):
    """Each input has its own basis. A linear model may have no terms."""

    intercept: Float[Array, " equation"]
    slopes: Float[Array, "input lag equation"]
    weights: Float[Array, "input term lag equation"]
    cov: Float[Array, "equation equation"]
    basis: Basis


def var_effects(
    model: GpVar, series: Array | int, values: Float[Array, "..."]
) -> Float[Array, "lag equation ..."]:
    """What values of one series add to each equation's error: in their own period, and at each lag."""
    own = (jnp.arange(len(model.intercept)) == series).astype(values.dtype)
    slopes, weights, basis = jax.tree.map(
        lambda part: jnp.asarray(part)[series], (model.slopes, model.weights, model.basis)
    )
    # Fused into the concatenation, the series would not be vectorised.
    later = lax.optimization_barrier(-_terms(slopes, weights, basis, values))
    return jnp.concatenate([jnp.multiply.outer(own[None], values), later])


def var_forecast(
    model: GpVar, recent: Float[Array, "series lag ..."], noise: Float[Array, "period series ..."]
) -> Float[Array, "period series ..."]:
    """The periods after the `recent` ones, which are in order of time, from standard normal `noise`."""
    model = jax.tree.map(jnp.asarray, model)
    root, lags = jnp.linalg.cholesky(model.cov), jnp.arange(recent.shape[1])

    def step(recent: Array, noise: Array) -> tuple[Array, Array]:
        def at_lag(lag: Array) -> Array:
            each = jax.vmap(_terms)(
                model.slopes[:, lag], model.weights[:, :, lag], model.basis, recent[:, -1 - lag]
            )
            return each.sum(axis=0)

        value = (jax.vmap(at_lag)(lags).sum(axis=0) + jnp.tensordot(root, noise, 1)).T + model.intercept
        return jnp.concatenate([recent[:, 1:], value.T[:, None]], axis=1), value.T

    return lax.scan(step, recent, noise)[1]


def impulse_responses(
    model: GpVar,
    recent: Float[Array, "series lag case"],
    noise: Float[Array, "period series case"],
    shocks: Float[Array, "shock series"],
) -> Float[Array, "shock period series"]:
    """The mean change in the forecasts when each shock is added to the first period's noise.

    This is the generalised response of Koop, Pesaran and Potter. Shocks are ordered as in Cholesky's factor.
    """

    def mean(shock: Array) -> Array:
        return var_forecast(model, recent, jnp.asarray(noise).at[0].add(shock[:, None])).mean(axis=-1)

    means = lax.map(mean, jnp.pad(shocks, ((1, 0), (0, 0))))
    return means[1:] - means[0]


def _terms(slopes: Array, weights: Array, basis: Basis, values: Array) -> Array:
    """Of one input, with the axes of `slopes` and then those of `values`."""
    curved = basis_series(basis, weights.reshape(weights.shape + (1,) * values.ndim), values)
    return jnp.multiply.outer(slopes, values) + curved
