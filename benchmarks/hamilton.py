"""The Hamilton filter against the models of statsmodels and hmmlearn, dynamax, and an inner loop."""

from collections.abc import Callable

import jax
import numpy as np
from dynamax.hidden_markov_model import hmm_filter
from hmmlearn import _hmmc
from hmmlearn.hmm import GaussianHMM
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from benchmarks.measure import race, report_ratio
from jaxcredit.kernels.hamilton import hamilton_filter

PERIODS, MEANS = 2000, np.array([0.0, 2.0])
INITIAL, TRANSITION = np.array([2, 1]) / 3, np.array([[0.95, 0.05], [0.1, 0.9]])


def log_densities(values: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(values[..., None], MEANS)


def logliks(
    densities: Callable, data: np.ndarray, filter: Callable = hamilton_filter, batch: int = 40
) -> Callable[[], np.ndarray]:
    """A few series at a time stay in the processor's cache."""

    def each(initial: jax.Array, transition: jax.Array, data: jax.Array) -> jax.Array:
        def one(series: jax.Array) -> jax.Array:
            return filter(initial, transition, densities(series))[0]

        return jax.lax.map(one, data, batch_size=batch) if len(data) > 1 else one(data[0])

    function, placed = jax.jit(each), jax.device_put((INITIAL, TRANSITION, data))
    return lambda: function(*placed).block_until_ready()


def dynamax(logs: np.ndarray, batch: int) -> Callable[[], float]:
    run = logliks(lambda given: given, logs, hmm_filter, batch)
    return lambda: np.asarray(run()).sum()


def hmmlearn(implementation: str) -> GaussianHMM:
    model = GaussianHMM(2, implementation=implementation)
    model.startprob_, model.transmat_, model.means_, model.covars_ = (
        INITIAL,
        TRANSITION,
        MEANS[:, None],
        [[1], [1]],
    )
    return model


def compare(series: int, target: float) -> None:
    values = np.random.default_rng(0).normal(1, 1.5, (series, PERIODS))
    logs, regressions = np.asarray(log_densities(values)), [MarkovRegression(each, 2) for each in values]
    parameters, column, lengths = np.array([0.95, 0.1, *MEANS, 1]), values.reshape(-1, 1), [PERIODS] * series
    in_logs, scaled = hmmlearn("log"), hmmlearn("scaling")
    contests = {
        "hmmlearn and statsmodels": {
            "ours": logliks(log_densities, values),
            "statsmodels": lambda: sum(each.loglike(parameters) for each in regressions),
            "hmmlearn in logs": lambda: in_logs.score(column, lengths),
            "hmmlearn, scaled": lambda: scaled.score(column, lengths),
        },
        "dynamax": {
            "ours": logliks(lambda given: given, logs),
            **{f"in batches of {size}": dynamax(logs, size) for size in {min(series, 40), series}},
        },
        "hmmlearn's private C loop": {
            "ours": logliks(lambda given: given, logs),
            "hmmlearn, scaled": lambda: sum(
                _hmmc.forward_scaling(INITIAL, TRANSITION, np.exp(each))[0] for each in logs
            ),
        },
    }
    for title, runners in contests.items():
        timings = race(runners, rounds=5, turn=0.05)
        ours = timings.pop("ours")
        np.testing.assert_allclose([each.answer for each in timings.values()], ours.answer.sum(), rtol=1e-10)
        best = min(timings, key=lambda name: timings[name].seconds)
        report_ratio(
            f"Hamilton filter, {series:,} × {PERIODS:,} periods, against {title}",
            ours,
            timings[best].seconds,
            target if title == "hmmlearn and statsmodels" else 1,
            best,
            (series, "series"),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare(1, 2)
    compare(1000, 5)
