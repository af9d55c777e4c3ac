"""A stationary vector autoregression (VAR) of standardised series, and its paths given some future values.

The state is the series in one period and in those just before it, newest first. A term is one place in that
state, and so a series at a lag. What no derivative passes through is in NumPy, which needs no compiling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int
from numpy.typing import NDArray

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import Dynamics, Evidence
from jaxcredit.kernels.steps import conditional_steps

ORDER = 2

_PRIOR_PERIODS = 10


class Autoregression(NamedTuple):
    """series[t] = Σ coefficients[k] · series[t − 1 − k] + N(0, noise_cov)

    Attributes:
        coefficients: [order, series, series] A matrix for each lag.
        noise_cov: [series, series] The covariance of a period's noise.
        autocovariances: [order + 1, series, series] The long-run mean of series[t] · series[t − k]'.
    """

    coefficients: NDArray
    noise_cov: NDArray
    autocovariances: NDArray


class DriverSteps(NamedTuple):
    """The chain state[t] = transition[t] · state[t − 1] + drift[t] + N(0, noise_cov[t]), from today's state.

    Its last step is free of any given value, and is repeated for ever.

    Attributes:
        mean: [state] The mean of today's state.
        cov: [state, state] Its covariance, which is 0 if the history is known to its end.
        transition: [step, state, state] Each step's matrix.
        drift: [step, state] What the given values add.
        noise_cov: [step, state, state] The covariance that they leave.
        places: [term] Each term's place in the state.
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    transition: Float[Array, "step state state"]
    drift: Float[Array, "step state"]
    noise_cov: Float[Array, "step state state"]
    places: Int[Array, " term"]


def fit_autoregression(values: NDArray, order: int = ORDER) -> Autoregression:
    """Fit a VAR to [period, series] values of mean 0 and variance 1, with NaN in gaps.

    It estimates the partial autocorrelations one lag at a time, by Burg's method in the form of Morf, Vieira,
    Lee and Kailath (1978). Unlike least squares, that is always stationary, and keeps the series' long-run
    variance. All but each series' own first autocorrelation are shrunk, as by ten periods of zeros.
    """
    size = values.shape[1]
    identity, whole = np.eye(size), values[~np.isnan(values).any(axis=1)]
    moments = whole.T @ whole + identity
    scale = np.sqrt(np.diag(moments))
    autocovariances = [moments / np.outer(scale, scale)]
    forward_cov = backward_cov = autocovariances[0]
    forward = backward = np.zeros((0, size, size))
    forward_errors = backward_errors = values
    for lag in range(order):
        later, earlier = forward_errors[1:], backward_errors[:-1]
        roots = _power(forward_cov, 0.5), _power(backward_cov, 0.5)
        correlation = _partial_autocorrelation(later, earlier, forward_cov, backward_cov, is_first=lag == 0)
        shared = roots[0] @ correlation @ roots[1]
        autocovariances.append(shared + _predicted(forward, autocovariances))

        # Whittle's (1963) recursion, for the regressions on the past and on the future.
        on_past, on_future = np.linalg.solve(backward_cov, shared.T).T, np.linalg.solve(forward_cov, shared).T
        forward, backward = (
            np.concatenate([forward - on_past @ backward[::-1], on_past[None]]),
            np.concatenate([backward - on_future @ forward[::-1], on_future[None]]),
        )
        forward_cov, backward_cov = forward_cov - on_past @ shared.T, backward_cov - on_future @ shared
        forward_errors, backward_errors = later - earlier @ on_past.T, earlier - later @ on_future.T
    return Autoregression(forward, (forward_cov + forward_cov.T) / 2, np.array(autocovariances))


def _partial_autocorrelation(
    later: NDArray, earlier: NDArray, later_cov: NDArray, earlier_cov: NDArray, is_first: bool
) -> NDArray:
    """The shrunk correlation of two [period, series] errors. Its singular values are below 1."""
    paired = ~np.isnan(later + earlier).any(axis=1)
    later, earlier, pairs = later[paired], earlier[paired], paired.sum()
    # The model's own covariances count for one period, so that few pairs cannot give a unit root.
    left, right = _power(later.T @ later + later_cov, -0.5), _power(earlier.T @ earlier + earlier_cov, -0.5)
    correlation = left @ later.T @ earlier @ right
    target = np.diag(np.diag(correlation)) * is_first
    return target + (correlation - target) * pairs / (pairs + _PRIOR_PERIODS)


def _power(matrix: NDArray, exponent: float) -> NDArray:
    """Of a positive definite matrix. Unlike Cholesky's root, it does not depend on the series' order."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def _predicted(coefficients: NDArray, autocovariances: list[NDArray]) -> NDArray:
    """The next autocovariance, by the equations of Yule and Walker."""
    terms = (each @ autocovariances[-1 - lag] for lag, each in enumerate(coefficients))
    return sum(terms, np.zeros_like(autocovariances[0]))


def stationary_steps(model: Autoregression, series: NDArray, lags: NDArray) -> DriverSteps:
    """The free chain from the long run, with a state that holds these terms: each a series and a lag."""
    order, size = model.coefficients.shape[:2]
    depth = max(order, lags.max() + 1)
    states = depth * size
    transition, noise_cov = np.eye(states, k=-size), np.zeros((states, states))
    transition[:size, : order * size] = np.hstack(list(model.coefficients))
    noise_cov[:size, :size] = model.noise_cov
    by_lag = list(model.autocovariances)
    while len(by_lag) < depth:
        by_lag.append(_predicted(model.coefficients, by_lag))
    cov = np.block(
        [[by_lag[j - i] if j >= i else by_lag[i - j].T for j in range(depth)] for i in range(depth)]
    )
    drift = np.zeros((1, states))
    return DriverSteps(drift[0], cov, transition[None], drift, noise_cov[None], lags * size + series)


def after_history(stationary: DriverSteps, values: NDArray) -> DriverSteps:
    """The same chain from the end of these [period, series] values. Any that are NaN stay uncertain."""
    transition, noise_cov = stationary.transition[-1], stationary.noise_cov[-1]
    mean, cov = stationary.mean, stationary.cov
    depth = len(mean) // values.shape[1]
    has_gap = np.isnan(values[-depth:]).any()
    for row in values if has_gap else values[-depth:]:
        mean, cov = transition @ mean, transition @ cov @ transition.T + noise_cov
        seen = np.flatnonzero(~np.isnan(row))
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
        mean, cov = mean + gain @ (row[seen] - mean[seen]), cov - gain @ cov[seen]
        cov[seen], cov[:, seen] = 0, 0
    return stationary._replace(mean=mean, cov=cov)


@jax.jit
def given_values(free: DriverSteps, values: Float[Array, "period series"]) -> DriverSteps:
    """A free chain, conditioned exactly on the series' future values. It is differentiable in those.

    A given value fixes part of its period's noise, and is evidence of finite precision about the state
    before. So the usual backward filter serves, at a cost in proportion to the periods.

    Args:
        free: The chain with no value given.
        values: The series from the period after today, with NaN where they are silent.

    Returns:
        A chain with one step for each period, and then the free one.
    """
    size, transition, noise_cov = values.shape[1], free.transition[-1], free.noise_cov[-1]
    states = len(transition)

    def with_values(row: Array) -> tuple[Array, ...]:
        is_given = ~jnp.isnan(row)
        row, both = jnp.where(is_given, row, 0), jnp.outer(is_given, is_given)
        precision = both * jnp.linalg.inv(jnp.where(both, noise_cov[:size, :size], jnp.eye(size)))
        is_free = ~jnp.pad(is_given, (0, states - size))
        gain = jnp.where(is_free[:, None], noise_cov[:, :size] @ precision, jnp.eye(states, size))
        left = (noise_cov - gain @ noise_cov[:size]) * jnp.outer(is_free, is_free)
        pull = transition[:size].T @ precision
        return transition - gain @ transition[:size], gain @ row, left, pull @ row, pull @ transition[:size]

    rows = jnp.pad(values, [(0, 2), (0, 0)], constant_values=jnp.nan)
    transitions, drifts, noise_covs, shift, precision = lax.map(with_values, rows)
    dynamics = Dynamics(free.mean, free.cov, transitions, noise_covs)
    kept, learned, _ = conditional_steps(dynamics, Evidence(0.0, shift, precision), drift=drifts)[0]
    return free._replace(
        mean=kept[0] @ free.mean + learned[0],
        cov=kept[0] @ free.cov,
        transition=kept[1:] @ transitions[:-1],
        drift=jnp.matvec(kept[1:], drifts[:-1]) + learned[1:],
        noise_cov=kept[1:] @ noise_covs[:-1],
    )


def term_paths(steps: DriverSteps, shocks: Array) -> Array:
    """The [period, scenario, term] terms that follow from standard normal shocks of that shape.

    Each shock is a term's surprise, given all the terms before it. So a state that is uncertain today needs
    no random numbers of its own, and a longer horizon extends the same paths.
    """
    transitions, drifts, noise_covs = map(jnp.asarray, (steps.transition, steps.drift, steps.noise_cov))
    negligible = jnp.finfo(shocks.dtype).eps ** 0.75

    def reveal(cov: Array, place: Array) -> tuple[Array, Array]:
        variance = cov[place, place]
        is_unknown = variance > negligible
        gain = jnp.where(is_unknown, cov[:, place] * lax.rsqrt(jnp.where(is_unknown, variance, 1)), 0)
        return cov - jnp.outer(gain, gain), gain

    def step(before: tuple[Array, Array], period: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (mean, cov), (at, shock) = before, period
        transition = transitions[at]
        cov, gains = lax.scan(reveal, transition @ cov @ transition.T + noise_covs[at], steps.places)
        mean = mean @ transition.T + drifts[at] + shock @ gains
        return (mean, cov), mean[..., steps.places]

    today = jnp.broadcast_to(steps.mean, (*shocks.shape[1:-1], len(steps.mean)))
    places = jnp.minimum(jnp.arange(len(shocks)), len(drifts) - 1)
    return lax.scan(step, (today, jnp.asarray(steps.cov)), (places, shocks))[1]


def mean_states(steps: DriverSteps, periods: int) -> NDArray:
    """[period, state] The state's mean in each period after today."""
    mean, transitions, drifts = map(np.asarray, (steps.mean, steps.transition, steps.drift))
    means = []
    for at in np.minimum(np.arange(periods), len(drifts) - 1):
        mean = transitions[at] @ mean + drifts[at]
        means.append(mean)
    return np.array(means)


def next_terms(steps: DriverSteps) -> tuple[NDArray, NDArray]:
    """The [term] mean of the terms in the period after today, and a [term, term] root of their covariance."""
    transition = steps.transition[0]
    cov = transition @ steps.cov @ transition.T + steps.noise_cov[0]
    values, vectors = np.linalg.eigh(cov[np.ix_(steps.places, steps.places)])
    return mean_states(steps, 1)[0, steps.places], vectors * np.sqrt(values.clip(0))


def term_autocovariances(stationary: DriverSteps, lags: int) -> NDArray:
    """[lag, term, term] The long-run mean of terms[t] · terms[t − lag]', for so many lags from 0."""
    transition, among = stationary.transition[-1], np.ix_(stationary.places, stationary.places)
    return np.array(
        [(np.linalg.matrix_power(transition, lag) @ stationary.cov)[among] for lag in range(lags)]
    )
