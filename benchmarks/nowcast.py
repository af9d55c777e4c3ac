"""The nowcast's sampler on the paper's simulation: beside a dense GP and NUTS, and on a long sample."""

import time
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import NDArray
from numpyro.diagnostics import effective_sample_size

import jaxcredit as jc
from benchmarks.measure import duration, peak_gigabytes, race, report, report_draws, timed
from benchmarks.nowcast_peers import dense_sweeps, nuts
from jaxcredit.inference.devices import device_mesh
from jaxcredit.models.nowcast.problem import NowcastProblem, prepare_nowcast
from jaxcredit.models.nowcast.sampler import sample

DRAWS, SWEEPS = 4000, 300


def sampler(periods: int, draws: int) -> tuple[NowcastProblem, Callable[[], dict]]:
    model = jc.NowcastModel(draws=draws, warmup=0, chains=device_mesh().size)
    problem = prepare_nowcast(model, [jc.simulate_mixed(periods)], None, ())
    return problem, lambda: sample(problem, model.first_run, 0, device_mesh(), lambda _: None)


def tabled(intercept: NDArray, slope: NDArray, cov: NDArray, hidden: NDArray) -> NDArray:
    """The quantities of the paper's Table 4.1. The hundredth value is the 67th hidden one."""
    return np.concatenate([intercept, slope, cov[..., [0, 0, 1], [0, 1, 1]], hidden[..., 66:67]], axis=2)


def main() -> None:
    began, long = time.perf_counter(), jc.NowcastModel().fit(jc.simulate_mixed(8000))
    detail = f"{time.perf_counter() - began:.0f} s with compiling; {long.status}"
    report(
        "Nowcast of 8,000 periods, default settings",
        f"{peak_gigabytes():.2f} GB",
        "2 GB",
        peak_gigabytes() < 2,
        detail,
    )

    (problem, ours), table, chains = sampler(800, DRAWS), jc.simulate_mixed(800), device_mesh().size
    runners = {
        "ours": ours,
        "long": sampler(8000, DRAWS // 4)[1],
        "dense": lambda: dense_sweeps(table["x"].to_numpy(), np.array(table.attrs["z"]), SWEEPS),
    }
    own, long, dense = race(runners, rounds=2).values()
    ratio = 4 * long.seconds / own.seconds
    report(
        "A draw at 8,000 periods over one at 800",
        f"{ratio:.1f}×",
        "at most 12×",
        ratio <= 12,
        duration(own.seconds / DRAWS) + " at 800",
    )
    found, terms = (
        {name: draws[:, 200:] for name, draws in own.answer.items()},
        problem.prior.at_anchor.shape[1],
    )
    slopes = found["coefficients"][:, :, 1::terms].diagonal(axis1=2, axis2=3)
    assert np.all(
        np.abs(dense.answer[100:, 2:].mean(axis=0) - slopes.mean(axis=(0, 1))) < 3 * slopes.std(axis=(0, 1))
    )
    speed, slow = chains * DRAWS / own.seconds, SWEEPS / dense.seconds
    report_draws("Nowcast, 800 periods, against a dense GP", speed, slow, own.compiling, 40)

    draws = tabled(found["coefficients"][:, :, 0], slopes, found["cov"], found["hidden"])
    sizes, rivals = effective_sample_size(draws), []
    for dense_mass in (False, True):
        answer, seconds, _ = timed(nuts(problem, chains, 1500, dense_mass))
        theirs = tabled(*(answer[name] for name in ("intercept", "slope", "cov", "hidden")))
        least = np.minimum(effective_sample_size(theirs), theirs[..., 0].size)
        error = draws.std(axis=(0, 1)) * np.sqrt(1 / sizes + 1 / least)
        assert np.all(np.abs(draws.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4.5 * error)
        rivals.append(least.min() / seconds)
    speed = sizes.min() / (own.seconds * (1 - 200 / DRAWS))
    report_draws("Nowcast, effective draws, against NUTS", speed, max(rivals), own.compiling, 20)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
