"""The likelihood and hidden states of a state-space model with any observation density.

    state[t+1] = drift + transition · state[t] + N(0, noise_cov)
    data[t] has the log density log_density(state[t], data[t])

`laplace` expands the density about the most probable path, and `importance` removes the error of doing so.
Write `log_density` in JAX, from the four densities here, `counts.binomial_loglik`, or anything else. Both
kernels are differentiable in the dynamics, the data and all that the function closes over.

Call them inside `jax.jit`, or else they compile at each call, since what the function closes over may have
changed. A `jax.tree_util.Partial` is taken to depend on its arguments alone, and compiles once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from jaxcredit.kernels._any_density import AnyDensity, Progress
from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._densities import (
    negative_binomial_loglik,
    poisson_loglik,
    stochastic_volatility_loglik,
    student_loglik,
)
from jaxcredit.kernels._implicit import with_explicit_data
from jaxcredit.kernels._laplace import Laplace, WeightedPaths, search_mode, weighted_paths
from jaxcredit.kernels._state_prior import StatePrior
from jaxcredit.kernels._state_space import check_parts, check_rank
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import Dynamics

__all__ = [
    "Laplace",
    "WeightedPaths",
    "importance",
    "laplace",
    "negative_binomial_loglik",
    "poisson_loglik",
    "stochastic_volatility_loglik",
    "student_loglik",
]

LogDensity = Callable[[Array, Any], Array]


@kernel
def laplace(
    dynamics: Dynamics,
    log_density: LogDensity,
    data: Any,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
    start: Float[Array, "*period state"] | None = None,
) -> Laplace:
    """The Laplace approximation to the log-likelihood, and the most probable path of the states.

    The density need not be concave in the state. If it is not, there may be several modes, of which this
    finds and describes one: check the result with `importance`.

    Args:
        dynamics: The distribution of the first state, and of each step.
        log_density: `log_density(state, data[t])` is the log density of one period's data, as one number.
            It must be twice differentiable in `state`, which is [state].
        data: An array, or a pytree of arrays such as a tuple or a dict, each with a leading period axis.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. The data must determine it.
        parallel: Whether to use associative scans. By default, the device and the length decide.
        start: [period, state] or [state] Where the search for the mode begins. By default it is the prior
            mean, which will not do if the density is undefined there, or has a trough or a saddle.

    Returns:
        The log-likelihood, with the mode and the evidence there. All are NaN if no peak was found.
    """
    data, periods = _checked_data("laplace", data, dynamics, drift, start)
    prior = StatePrior.of("laplace", dynamics, periods, drift, diffuse, parallel)
    return _run(_laplace, log_density, prior, data, start)


@kernel
def importance(
    key: Array,
    dynamics: Dynamics,
    log_density: LogDensity,
    data: Any,
    pairs: int,
    *,
    drift: Float[Array, "*period state"] | None = None,
    diffuse: Bool[Array, " state"] | None = None,
    parallel: bool | None = None,
    start: Float[Array, "*period state"] | None = None,
) -> WeightedPaths:
    """The log-likelihood by importance sampling, with weighted draws of the states given the data.

    The proposal is a linear Gaussian model with the density's slope and curvature, averaged about the mode,
    and the curvature floored at zero. The weights make the answer exact as the draws grow. They become uneven
    on a long series with skewed or heavy-tailed noise: do not trust a `loglik_se` above about 0.1.

    Args:
        key: A random key. With it held, the results are smooth in the parameters.
        dynamics: The distribution of the first state, and of each step.
        log_density: `log_density(state, data[t])` is the log density of one period's data, as one number.
            It must be twice differentiable in `state`, which is [state]. It is −∞ for an impossible state.
        data: An array, or a pytree of arrays such as a tuple or a dict, each with a leading period axis.
        pairs: The number of antithetic pairs of paths, 2 or more. It is a plain integer, and not traced.
        drift: [state] The intercept of each step, or [period, state], whose last entry is unused.
        diffuse: [state] A flag for each state that has no prior. The data must determine it.
        parallel: Whether to use associative scans. By default, the device and the length decide.
        start: [period, state] or [state] Where the search for the mode begins. By default it is the prior
            mean, which will not do if the density is undefined there, or has a trough or a saddle.

    Returns:
        The estimate, its error and the weighted paths. All are NaN if no peak was found.
    """
    if not isinstance(pairs, int | np.integer) or pairs < 2:
        raise ValueError(f"importance: `pairs` must be a plain integer, 2 or more, but is {pairs!r}.")
    data, periods = _checked_data("importance", data, dynamics, drift, start)
    prior = StatePrior.of("importance", dynamics, periods, drift, diffuse, parallel)
    return _run(_importance, log_density, prior, data, start, key, pairs=int(pairs))


def _run(function: Callable, log_density: LogDensity, *arguments: Any, **static: int) -> Any:
    """Run as one program, which is kept only for a density that declares all that it depends on."""
    if not callable(log_density):
        name = function.__name__.removeprefix("_")
        raise TypeError(f"{name}: `log_density` must be a function, but is a {type(log_density).__name__}.")
    if isinstance(log_density, Partial):
        return jax.jit(function, static_argnames=tuple(static))(log_density, *arguments, **static)
    return jax.jit(partial(function, log_density, **static))(*arguments)


def _laplace(log_density: LogDensity, prior: StatePrior, data: Any, start: Array | None) -> Laplace:
    prior, density = _model("laplace", log_density, prior, data)
    mode, found = _mode(prior, density, start)
    near_prior, near_density, offset = _centred(prior, density, mode)
    loglik = near_prior.smooth(near_density.expand(offset)).loglik
    return jax.tree.map(partial(nan_unless, found), Laplace(loglik, mode, density.expand(mode)))


def _importance(
    log_density: LogDensity, prior: StatePrior, data: Any, start: Array | None, key: Array, *, pairs: int
) -> WeightedPaths:
    prior, density = _model("importance", log_density, prior, data)
    mode, found = _mode(prior, density, start)
    noise = jax.random.normal(key, (pairs, 2, *mode.shape), mode.dtype)
    prior, density, offset = _centred(prior, density, mode)
    drawn = weighted_paths(prior, density, density.proposal(prior, offset), noise)
    return jax.tree.map(partial(nan_unless, found), drawn._replace(paths=density.origin + drawn.paths))


def _centred(prior: StatePrior, density: AnyDensity, mode: Array) -> tuple[StatePrior, AnyDensity, Array]:
    """The same model and mode, measured from the mode. A state that is far from zero then costs no digits."""
    origin = lax.stop_gradient(mode)
    return prior.about(origin), density._replace(origin=origin), mode - origin


def _mode(prior: StatePrior, density: AnyDensity, start: Array | None) -> tuple[Array, Array]:
    if start is not None:
        start = jnp.broadcast_to(start, density.origin.shape).astype(density.origin.dtype)
    return search_mode(prior, density, start, Progress.at_start(density.origin))


def _model(name: str, log_density: LogDensity, prior: StatePrior, data: Any) -> tuple[StatePrior, AnyDensity]:
    """In the widest precision that any part has, and with all that the density closes over made explicit."""

    def first_period(dtype: Any) -> tuple[Array, Any]:
        state = jnp.zeros(prior.dynamics.initial_mean.shape, dtype)
        return state, jax.tree.map(lambda part: part[0], _in_precision(data, dtype))

    dtype = jnp.result_type(*(part for part in jax.tree.leaves((prior, data)) if _is_float(part)))
    value = jax.eval_shape(lambda *period: log_density(*period), *first_period(dtype))
    if getattr(value, "shape", None) != ():
        raise ValueError(
            f"{name}: `log_density` must return one number for a period, but its shape is "
            f"{jax.tree.map(jnp.shape, value)}. Index the state, as in state[0], and sum over any series."
        )
    dtype = jnp.result_type(dtype, value)
    state, row = first_period(dtype)
    explicit, closure = with_explicit_data(
        lambda period: jnp.asarray(log_density(*period), dtype), (state, row)
    )
    density = Partial(lambda closure, *period: explicit(period, closure), closure)
    origin = jnp.zeros((prior.periods, len(state)), dtype)
    return _in_precision(prior, dtype), AnyDensity(density, _in_precision(data, dtype), origin)


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _in_precision(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda part: part.astype(dtype) if _is_float(part) else part, tree)


def _checked_data(
    name: str, data: Any, dynamics: Dynamics, drift: Array | None, start: Array | None
) -> tuple[Any, int]:
    """The data as a pytree of arrays, and the number of periods, on which all the arguments must agree."""

    def is_column(part: Any) -> bool:
        return isinstance(part, list) and all(isinstance(each, list) or np.isscalar(each) for each in part)

    def as_array(path: tuple, part: Any) -> Array:
        subject = f"data{jax.tree_util.keystr(path)}"
        array = part if isinstance(part, jax.Array) else np.asarray(part)
        if array.dtype.kind not in "biuf" and not _is_float(array):
            raise TypeError(f"{name}: `{subject}` must hold real numbers, but its dtype is {array.dtype}.")
        if not array.ndim or not len(array):
            raise ValueError(
                f"{name}: `{subject}` has shape {array.shape}, not (period, ...). Let `log_density` close "
                "over whatever is the same in every period."
            )
        shapes[subject] = array.shape
        return array

    check_parts(name, dynamics)
    shapes: dict[str, tuple[int, ...]] = {}
    data = jax.tree.map_with_path(as_array, data, is_leaf=is_column)
    if not shapes:
        raise ValueError(f"{name}: `data` holds no array.")
    first, (periods, *_) = next(iter(shapes.items()))
    for subject, array, axes in (
        ("dynamics.transition", dynamics.transition, "state state"),
        ("dynamics.noise_cov", dynamics.noise_cov, "state state"),
        ("drift", drift, "state"),
        ("start", start, "state"),
    ):
        if array is not None and array.ndim > len(axes.split()):
            check_rank(name, subject, array, axes)
            shapes |= {subject: array.shape} if len(array) != 1 else {}
    for subject, shape in shapes.items():
        if shape[0] != periods:
            raise ValueError(
                f"{name}: `{subject}` has shape {shape}, not (period, ...): `{first}` has shape "
                f"{shapes[first]}, which makes period {periods}."
            )
    return data, periods
