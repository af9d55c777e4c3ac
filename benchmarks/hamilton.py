"""The Hamilton filter against the compiled ones of statsmodels and hmmlearn, from the same log densities."""

import jax
import numpy as np
from hmmlearn import _hmmc
from numpy.typing import NDArray
from statsmodels.tsa.regime_switching.markov_switching import cy_hamilton_filter_log

from benchmarks.measure import race, report_ratio
from jaxcredit.kernels.hamilton import hamilton_filter, stationary_law

PERIODS, TRANSITION = 2000, np.array([[0.95, 0.05], [0.1, 0.9]])


def compare(series: int, target: float) -> None:
    logs = -(np.random.default_rng(0).normal(size=(series, PERIODS, 2)) ** 2) / 2
    initial, transposed = np.asarray(stationary_law(TRANSITION)), np.ascontiguousarray(logs.swapaxes(1, 2))
    placed = jax.device_put((initial, TRANSITION, logs if series > 1 else logs[0]))
    function = jax.jit(jax.vmap(hamilton_filter, (None, None, 0))) if series > 1 else hamilton_filter

    def statsmodels() -> list[NDArray]:
        return [
            cy_hamilton_filter_log(initial, TRANSITION.T[:, :, None].copy(), each, 0)[2].sum()
            for each in transposed
        ]

    runners = {
        "ours": lambda: jax.block_until_ready(function(*placed)).loglik,
        "statsmodels": statsmodels,
        "hmmlearn, in logs": lambda: [_hmmc.forward_log(initial, TRANSITION, each)[0] for each in logs],
        "hmmlearn, scaled": lambda: [
            _hmmc.forward_scaling(initial, TRANSITION, np.exp(each))[0] for each in logs
        ],
    }
    timings = race(runners, rounds=6, turn=0.05)
    ours = timings.pop("ours")
    for name, timing in timings.items():
        np.testing.assert_allclose(np.ravel(ours.answer), timing.answer, rtol=1e-10)
        report_ratio(
            f"Hamilton filter, {series:,} × {PERIODS:,} periods, against {name}", ours, timing.seconds, target
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare(1, 2)
    compare(1000, 5)
