"""The Kalman likelihood against the fastest of statsmodels' filter methods."""

import jax
import numpy as np
from numpy.typing import NDArray
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from benchmarks.measure import race, report_ratio
from jaxcredit.kernels.kalman import collapse, kalman_filter, unit_autoregressions

PERIODS, SERIES, STATES = 200, 130, 6
METHODS = {
    "conventional": {},
    "univariate": {"filter_univariate": True},
    "collapsed": {"filter_collapsed": True},
    "collapsed univariate": {"filter_collapsed": True, "filter_univariate": True},
}


@jax.jit
def loglik(observed: NDArray, design: NDArray, variance: NDArray, persistence: NDArray) -> jax.Array:
    return kalman_filter(unit_autoregressions(persistence), collapse(observed, design, variance)).loglik


def peer(
    observed: NDArray, design: NDArray, variance: NDArray, persistence: NDArray, method: dict
) -> KalmanFilter:
    dynamics = {"transition": np.diag(persistence), "state_cov": np.diag(1 - persistence**2)}
    model = KalmanFilter(
        SERIES, STATES, design=design, obs_cov=np.diag(variance), selection=np.eye(STATES), **dynamics
    )
    model.bind(observed.copy())
    model.initialize_known(np.zeros(STATES), np.eye(STATES))
    model.set_filter_method(**method)
    return model


def compare(missing: float, title: str) -> None:
    random = np.random.default_rng(0)
    design, variance = random.normal(size=(SERIES, STATES)), random.uniform(0.5, 2, SERIES)
    observed = random.normal(size=(PERIODS, STATES)) @ design.T + random.normal(size=(PERIODS, SERIES))
    observed[random.random(observed.shape) < missing] = np.nan
    problem = (observed, design, variance, random.uniform(0.3, 0.9, STATES))
    on_device = jax.device_put(problem)
    jax.clear_caches()

    runners = {name: peer(*problem, method).loglike for name, method in METHODS.items()}
    peers = race({"ours": lambda: float(loglik(*on_device))} | runners, rounds=20, turn=0.2)
    ours = peers.pop("ours")
    for timing in peers.values():
        np.testing.assert_allclose(ours.answer, timing.answer, rtol=1e-9)
    best = min(peers, key=lambda name: peers[name].seconds)
    workload = f"Kalman likelihood, {SERIES} series, {STATES} states, {title}, against statsmodels"
    report_ratio(workload, ours, peers[best].seconds, 15, f"its best method was {best}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare(0.05, "5% missing")
    compare(0, "none missing")
