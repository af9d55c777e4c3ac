"""Maximum likelihood for the frailty model: Laplace first, then importance sampling."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.optimise import Curvature, Objective, Point, curvature, maximise
from jaxcredit.inference.shapes import padded_size
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import (
    CountModel,
    Counts,
    WeightedPaths,
    binomial_loglik,
    importance_loglik,
    laplace_loglik,
)
from jaxcredit.kernels.kalman import unit_autoregressions
from jaxcredit.models.frailty.design import Design, starting_values
from jaxcredit.tables.history import History


class Optimum(NamedTuple):
    """The position holds the intercepts' parameters, the loadings', and atanh of the persistence."""

    point: Point
    curvature: Curvature
    draws: WeightedPaths
    static_loglik: float


def split(position: Any, design: Design) -> tuple[Any, Any, Any]:
    """The three parts of a position, along its first axis."""
    intercepts = design.intercept_basis.shape[1]
    return position[:intercepts], position[intercepts:-1], position[-1:]


def find_optimum(history: History, design: Design, draws: int, seed: int) -> Optimum:
    # Empty periods before a stationary process change nothing, and let histories share a program.
    periods = history.timeline.size
    padding = [(padded_size(periods, smallest=24) - periods, 0), (0, 0)]
    counts = Counts(*(jnp.asarray(np.pad(grid, padding)) for grid in (history.defaults, history.at_risk)))
    noise = np.random.default_rng(seed).standard_normal((-(-draws // 2), 2, len(counts.events), 1))
    data = (jax.device_put(design), counts)
    laplace, sampled = _objective(_laplace, *data), _objective(_sampled, *data, jnp.asarray(noise))

    start = starting_values(history, design)
    rough = maximise(laplace, start, curvature(laplace, start).scale)
    point = maximise(sampled, rough.position, curvature(laplace, rough.position).scale)
    (_, weighted), _ = jax.device_get(_sampled(point.position, *data, jnp.asarray(noise)))
    weighted = weighted._replace(paths=weighted.paths[:, :, -periods:])

    static = _static_position(laplace, start, history, design)
    (_, static_loglik), _ = _laplace(static, *data)
    return Optimum(point, curvature(laplace, point.position), weighted, float(static_loglik))


def _static_position(laplace: Objective, start: NDArray, history: History, design: Design) -> NDArray:
    """The best intercepts when every loading is zero."""
    intercepts, *_ = split(np.eye(len(start)), design)
    rows = design.members @ design.intercept_basis
    information = rows.T @ (rows * (history.defaults.sum(axis=0) + 0.5)[:, None])
    axes = intercepts.T @ Curvature(*np.linalg.eigh(information)).scale
    return maximise(laplace, intercepts.T @ intercepts @ start, axes).position


def _objective(function: Callable, *data: Any) -> Objective:
    def objective(position: NDArray) -> tuple[float, NDArray]:
        (value, _), gradient = function(position, *data)
        return float(value), np.asarray(gradient)

    return objective


def _model(position: Array, design: Design) -> CountModel:
    intercepts, loadings, persistence = split(position, design)
    return CountModel(
        unit_autoregressions(jnp.tanh(persistence)),
        design.members @ (design.intercept_basis @ intercepts),
        design.members @ (design.loading_basis @ loadings)[:, None],
    )


def _log_prior(model: CountModel, design: Design) -> Array:
    prior = Counts(jnp.asarray(design.prior_defaults), jnp.asarray(design.prior_at_risk))
    return binomial_loglik(prior, design.prior_cells @ model.intercept).sum()


@jax.jit
@partial(jax.value_and_grad, has_aux=True)
def _laplace(position: Array, design: Design, counts: Counts) -> tuple[Array, Array]:
    model = _model(position, design)
    loglik = laplace_loglik(model, counts, derivatives=1).loglik
    return loglik + _log_prior(model, design), loglik


@jax.jit
@partial(jax.value_and_grad, has_aux=True)
def _sampled(position: Array, design: Design, counts: Counts, noise: Array) -> tuple[Array, WeightedPaths]:
    model = _model(position, design)
    weighted = importance_loglik(model, counts, noise, derivatives=1)
    return weighted.loglik + _log_prior(model, design), weighted
