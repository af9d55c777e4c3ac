"""The Kalman likelihood against the best methods of statsmodels, dynamax and cuthbert; and its gradient."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian.kalman import build_filter
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from dynamax.linear_gaussian_ssm.info_inference import ParamsLGSSMInfo, lgssm_info_filter
from numpy.typing import NDArray
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from benchmarks.measure import duration, race, report, report_ratio
from jaxcredit.kernels.kalman import Dynamics, collapse, kalman_filter

Runners = dict[str, Callable[[], float]]

METHODS = {
    "conventional": {},
    "univariate": {"filter_univariate": True},
    "collapsed": {"filter_collapsed": True},
    "collapsed univariate": {"filter_collapsed": True, "filter_univariate": True},
}


class Model(NamedTuple):
    """The first state is standard normal. All but the variance may have a leading period axis."""

    design: NDArray
    variance: NDArray
    transition: NDArray
    noise_cov: NDArray


def loglik(model: Model, observed: NDArray) -> jax.Array:
    states = model.design.shape[-1]
    dynamics = Dynamics(np.zeros(states), np.eye(states), model.transition, model.noise_cov)
    return kalman_filter(dynamics, collapse(observed, model.design, model.variance)).loglik


def compiled(function: Callable, *arguments: object) -> Callable[[], float]:
    function, placed = jax.jit(function), jax.device_put(arguments)
    return lambda: float(function(*placed))


def with_statsmodels(model: Model, observed: NDArray) -> Runners:
    series, states = model.design.shape[-2:]

    def runner(method: dict) -> Callable[[], float]:
        peer = KalmanFilter(series, states, obs_cov=np.diag(model.variance), selection=np.eye(states))
        peer.bind(observed.copy())
        matrices = {"design": model.design, "transition": model.transition, "state_cov": model.noise_cov}
        for name, matrix in matrices.items():
            peer[name] = np.asfortranarray(np.moveaxis(matrix, 0, -1) if matrix.ndim == 3 else matrix)
        peer.initialize_known(np.zeros(states), np.eye(states))
        peer.set_filter_method(**method)
        return peer.loglike

    return {
        name: runner(method) for name, method in METHODS.items() if series > states or "collapsed" not in name
    }


def with_dynamax(model: Model, observed: NDArray) -> Runners:
    """Its filter of moments, and that of information. Neither takes missing values."""
    design, variance, transition, noise_cov = model
    series, states = design.shape[-2:]
    if transition.ndim == 3:  # Its entry t leads into period t.
        transition, noise_cov = np.roll([transition, noise_cov], 1, axis=1)
    identity, nothing = np.eye(states), np.zeros(states)
    moments = make_lgssm_params(nothing, identity, transition, noise_cov, design, np.diag(variance))
    if series > states:  # Its form for diagonal noise pays only then.
        moments = moments._replace(emissions=moments.emissions._replace(cov=variance))
    information = ParamsLGSSMInfo(
        *(nothing, transition, design, identity, np.linalg.inv(noise_cov), np.diag(1 / variance)),
        *(np.zeros((states, 0)), nothing, np.zeros((series, 0)), np.zeros(series)),
    )
    return {
        "moments": compiled(lambda *given: lgssm_filter(*given).marginal_loglik, moments, observed),
        "information": compiled(
            lambda *given: lgssm_info_filter(*given).marginal_loglik, information, observed
        ),
    }


def with_cuthbert(model: Model, observed: NDArray) -> Runners:
    """It steps before it observes, so its first step stays put. Its associative scan is for a GPU."""
    periods, (series, states) = len(observed), model.design.shape[-2:]

    def entering(matrices: NDArray, first: NDArray) -> NDArray:
        return np.concatenate([first[None], np.broadcast_to(matrices, (periods, states, states))[:-1]])

    transitions = entering(model.transition, np.eye(states))
    roots = entering(np.linalg.cholesky(model.noise_cov), np.zeros((states, states)))
    inputs = transitions, roots, np.broadcast_to(model.design, (periods, series, states)), observed

    def run(parallel: bool, inputs: tuple, noise_root: jax.Array) -> jax.Array:
        peer = build_filter(
            np.zeros(states),
            np.eye(states),
            lambda period: (period[0], jnp.zeros(states), period[1]),
            lambda period: (period[2], jnp.zeros(series), noise_root, period[3]),
        )
        return cuthbert.filter(peer, inputs, peer.init_prepare(), parallel=parallel).log_normalizing_constant[
            -1
        ]

    scans = {"sequential": False} | ({} if jax.default_backend() == "cpu" else {"parallel": True})
    noise_root = np.diag(np.sqrt(model.variance))
    return {name: compiled(partial(run, parallel), inputs, noise_root) for name, parallel in scans.items()}


PEERS = {"statsmodels": with_statsmodels, "dynamax": with_dynamax, "cuthbert": with_cuthbert}


def simulate(periods: int, series: int, states: int, changing: bool) -> tuple[Model, NDArray]:
    """If the model is `changing`, its design, transition and noise differ in every period."""
    random, leading = np.random.default_rng(0), (periods,) if changing else ()
    persistence = random.uniform(0.3, 0.9, (*leading, states, 1))
    model = Model(
        random.normal(size=(*leading, series, states)),
        random.uniform(0.5, 2, series),
        np.eye(states) * persistence,
        np.eye(states) * (1 - persistence**2),
    )
    signal = (model.design @ random.normal(size=(periods, states, 1)))[..., 0]
    return model, signal + random.normal(size=signal.shape)


def compare(title: str, model: Model, observed: NDArray, targets: dict[str, float]) -> None:
    gradient, placed = jax.jit(jax.value_and_grad(loglik)), jax.device_put((model, observed))
    runners = {"ours": compiled(loglik, model, observed), "gradient": lambda: float(gradient(*placed)[0])}
    for library in targets:
        runners |= {f"{library}: {name}": run for name, run in PEERS[library](model, observed).items()}
    timings = race(runners, rounds=10, turn=0.05)
    ours = timings["ours"]
    for name, timing in timings.items():
        # dynamax adds 1e-9 to the diagonal of each matrix that it inverts.
        np.testing.assert_allclose(timing.answer, ours.answer, rtol=1e-7 if "dynamax" in name else 1e-9)
    for library, target in targets.items():
        best = min(
            (name for name in timings if name.startswith(library)), key=lambda name: timings[name].seconds
        )
        note = f"its best method was {best.partition(': ')[2]}"
        workload = f"Kalman likelihood, {title}, against {library}"
        report_ratio(workload, ours, timings[best].seconds, target, note, (1, "likelihoods"))
    cost = timings["gradient"].seconds / ours.seconds
    detail = f"{duration(timings['gradient'].seconds)} for the value and the gradient by every matrix"
    report(f"Kalman gradient, {title}", f"{cost:.1f}× the value's time", "at most 3×", cost <= 3, detail)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    ahead = dict.fromkeys(PEERS, 1.0)
    panel, complete = simulate(200, 130, 6, changing=False)
    gappy = np.where(np.random.default_rng(1).random(complete.shape) < 0.05, np.nan, complete)
    compare("130 series, 5% missing", panel, gappy, {"statsmodels": 19})
    compare("130 series, none missing", panel, complete, ahead | {"statsmodels": 6})
    compare("time-varying, 1 series", *simulate(1000, 1, 4, changing=True), ahead)
    compare("time-varying, 20 series", *simulate(200, 20, 6, changing=True), ahead)
