"""The Kalman likelihood against the fastest methods of statsmodels and of dynamax."""

from collections.abc import Callable

import jax
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from dynamax.linear_gaussian_ssm.info_inference import ParamsLGSSMInfo, lgssm_info_filter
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


def dynamax(
    observed: NDArray, design: NDArray, variance: NDArray, persistence: NDArray
) -> dict[str, Callable]:
    """Its filter of moments, and that of information. Neither takes missing values."""
    noise, identity, nothing = 1 - persistence**2, np.eye(STATES), np.zeros(STATES)
    moments = make_lgssm_params(
        nothing, identity, np.diag(persistence), np.diag(noise), design, np.diag(variance)
    )
    moments = moments._replace(emissions=moments.emissions._replace(cov=variance))
    information = ParamsLGSSMInfo(
        *(nothing, np.diag(persistence), design, identity, np.diag(1 / noise), np.diag(1 / variance)),
        *(np.zeros((STATES, 0)), nothing, np.zeros((SERIES, 0)), np.zeros(SERIES)),
    )

    def runner(filter: Callable, parameters: tuple) -> Callable[[], float]:
        function, placed = (
            jax.jit(lambda *given: filter(*given).marginal_loglik),
            jax.device_put((parameters, observed)),
        )
        return lambda: float(function(*placed))

    return {"moments": runner(lgssm_filter, moments), "information": runner(lgssm_info_filter, information)}


def compare(missing: float, title: str) -> None:
    random = np.random.default_rng(0)
    design, variance = random.normal(size=(SERIES, STATES)), random.uniform(0.5, 2, SERIES)
    observed = random.normal(size=(PERIODS, STATES)) @ design.T + random.normal(size=(PERIODS, SERIES))
    observed[random.random(observed.shape) < missing] = np.nan
    problem = (observed, design, variance, random.uniform(0.3, 0.9, STATES))
    on_device = jax.device_put(problem)

    contests = {"statsmodels": {name: peer(*problem, method).loglike for name, method in METHODS.items()}}
    contests |= {} if missing else {"dynamax": dynamax(*problem)}
    for library, runners in contests.items():
        peers = race({"ours": lambda: float(loglik(*on_device))} | runners, rounds=10, turn=0.1)
        ours = peers.pop("ours")
        for timing in peers.values():
            # dynamax adds 1e-9 to the diagonal of each matrix that it inverts.
            np.testing.assert_allclose(
                ours.answer, timing.answer, rtol=1e-7 if library == "dynamax" else 1e-9
            )
        best = min(peers, key=lambda name: peers[name].seconds)
        workload = f"Kalman likelihood, {SERIES} series, {title}, against {library}"
        target = 15 if library == "statsmodels" else 1
        report_ratio(
            workload, ours, peers[best].seconds, target, f"its best method was {best}", (1, "likelihoods")
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare(0.05, "5% missing")
    compare(0, "none missing")
