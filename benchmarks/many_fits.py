"""1,000 fits of an AR(1) with noise, against a loop over statsmodels."""

import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

from benchmarks.measure import race, report, report_ratio
from jaxcredit.inference.devices import one_blas_thread
from jaxcredit.kernels import kalman
from jaxcredit.kernels.optimise import maximise

PERIODS, PERSISTENCE = 120, 0.8
NOISE_FLOOR = 1e-6
SAME = 1e-3  # of the log-likelihood


def simulate(count: int) -> np.ndarray:
    random = np.random.default_rng(0)
    states = random.normal(size=(PERIODS, count))
    states[0] /= np.sqrt(1 - PERSISTENCE**2)
    for now in range(1, PERIODS):
        states[now] += PERSISTENCE * states[now - 1]
    return (states + random.normal(size=states.shape)).T.copy()


def start(series: Any) -> list:
    """The persistence in atanh, and the deviations of the state and of the noise. Both sides use these."""
    return [0.5, 0.7 * series.std(), 0.7 * series.std()]


def fit(series: jax.Array) -> tuple[jax.Array, jax.Array]:
    def loglik(free: jax.Array) -> jax.Array:
        evidence = kalman.collapse(series[:, None], free[1:2, None], NOISE_FLOOR + free[2] ** 2)
        return kalman.kalman_filter(kalman.unit_autoregressions(jnp.tanh(free[:1])), evidence).loglik

    found = maximise(loglik, jnp.array(start(series)))
    return found.value, found.converged


class Peer(MLEModel):
    """Written out, it is faster than SARIMAX or UnobservedComponents."""

    def __init__(self, series: np.ndarray) -> None:
        super().__init__(series, k_states=1, initialization="stationary")
        self["selection", 0, 0] = 1

    def update(self, params: np.ndarray, **options: Any) -> None:
        free = super().update(params, **options)
        persistence = np.tanh(free[0])
        self["transition", 0, 0], self["state_cov", 0, 0] = persistence, 1 - persistence**2
        self["design", 0, 0], self["obs_cov", 0, 0] = free[1], NOISE_FLOOR + free[2] ** 2


def peer_fit(series: np.ndarray) -> float:
    """With no smoothing and no standard errors, which ours does not give either."""
    model = Peer(series)
    return model.loglike(model.fit(start(series), disp=False, return_params=True, maxiter=200))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    observed = simulate(count)
    batched = jax.jit(jax.vmap(fit))
    mapped = jax.jit(lambda observed: jax.lax.map(fit, observed))
    runners = {
        "vmap": lambda: jax.device_get(batched(observed)),
        "lax.map": lambda: jax.device_get(mapped(observed)),
        "statsmodels": lambda: np.array([peer_fit(series) for series in observed]),
    }
    with one_blas_thread():  # More threads only slow statsmodels.
        timings = race(runners, rounds=1)
    peer = timings.pop("statsmodels")
    for name, ours in timings.items():
        values, converged = ours.answer
        title, note = f"{count:,} fits of an AR(1) with noise, under {name}", f"{converged.sum()} converged"
        report_ratio(f"{title}, against statsmodels", ours, peer.seconds, 20, note, (count, "fits"))
        lower, higher = np.sum(values < peer.answer - SAME), np.sum(values > peer.answer + SAME)
        report(f"{title}: maxima below statsmodels'", str(lower), "0", lower == 0, f"{higher} are above")
