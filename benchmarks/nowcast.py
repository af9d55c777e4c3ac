"""The nowcast's sampler on the paper's simulation: beside a dense GP and NUTS, and on a long sample."""

import time
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import NDArray
from numpyro.diagnostics import effective_sample_size

import jaxcredit as jc
from benchmarks.measure import duration, peak_gigabytes, race, report, report_draws, timed
from benchmarks.nowcast_peers import DENSE_LENGTH, dense_sweeps, nuts
from jaxcredit.inference.devices import device_mesh
from jaxcredit.models.nowcast.problem import NowcastProblem, prepare_nowcast
from jaxcredit.models.nowcast.sampler import sample

PERIODS, DRAWS, BURN_IN, NUTS_DRAWS = 800, 4000, 200, 1500
# The dense sampler is timed with one move of the path a sweep, where ours moves all of it. To mix well enough
# for its answers to be checked it needs many, which only a short sample allows.
TIMED_SWEEPS, CHECKED_PERIODS, CHECKED_SWEEPS, CHECKED_MOVES = 300, 32, 20_000, 20


def sampler(
    periods: int, draws: int, chains: int, length_scale: float | None = None
) -> tuple[NowcastProblem, Callable[[], dict]]:
    """The problem, and a function that runs our chains on it, each on a device of its own.

    The model is the default, as for NUTS; or with a length scale the paper's form, as for the dense sampler.
    """
    form = "robust" if length_scale is None else "paper"
    model = jc.NowcastModel(draws=draws, warmup=0, chains=chains, length_scale=length_scale, form=form)
    problem = prepare_nowcast(model, [jc.simulate_mixed(periods)], None, ())

    def run() -> dict:
        records = sample(problem, model.first_run, 0, device_mesh(chains), lambda _: None)
        coefficients, terms = records["coefficients"], problem.prior.at_anchor.shape[1]
        slopes = coefficients[:, :, 1::terms].diagonal(axis1=2, axis2=3)
        return records | {"intercept": coefficients[:, :, 0], "slope": slopes}

    return problem, run


def tabled(draws: dict, burn_in: int = 0) -> NDArray:
    """The quantities of the paper's Table 4.1. Its hundredth value of 800 is an eighth of the way along."""
    hidden = draws["hidden"][..., [draws["hidden"].shape[2] // 8]]
    cov = draws["cov"][..., [0, 0, 1], [0, 1, 1]]
    return np.concatenate([draws["intercept"], draws["slope"], cov, hidden], axis=2)[:, burn_in:]


def sizes(draws: NDArray) -> NDArray:
    return np.minimum(effective_sample_size(draws), draws[..., 0].size)


def check_agreement(ours: NDArray, theirs: NDArray) -> None:
    """Every posterior mean must agree within its Monte Carlo error."""
    error = ours.std(axis=(0, 1)) * np.sqrt(1 / sizes(ours) + 1 / sizes(theirs))
    distance = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / error
    assert np.all(distance < 4.5), distance


def long_sample(periods: int) -> None:
    began = time.perf_counter()
    fit = jc.NowcastModel().fit(jc.simulate_mixed(periods))
    detail = f"{time.perf_counter() - began:.0f} s with compiling; {fit.status}"
    peak = peak_gigabytes()
    report(f"Nowcast of {periods:,} periods, default settings", f"{peak:.2f} GB", "2 GB", peak < 2, detail)


def against_dense(periods: int, draws: int, checked_sweeps: int) -> None:
    """One chain against one, on the same posterior."""
    problem, ours = sampler(CHECKED_PERIODS, checked_sweeps, 1, DENSE_LENGTH)
    theirs = dense_sweeps(problem, checked_sweeps, CHECKED_MOVES)
    check_agreement(tabled(ours(), BURN_IN), tabled(theirs, BURN_IN))
    problem, ours = sampler(periods, draws, 1, DENSE_LENGTH)
    own, dense = race({"ours": ours, "dense": lambda: dense_sweeps(problem, TIMED_SWEEPS)}, rounds=2).values()
    workload = f"Nowcast, {periods} periods, one chain, against a dense GP"
    report_draws(workload, draws / own.seconds, TIMED_SWEEPS / dense.seconds, own.compiling, 40)


def against_nuts(periods: int, draws: int, nuts_draws: int) -> None:
    """A chain on every device, for both. Also how our sweep's time grows with the periods."""
    chains = device_mesh().size
    problem, ours = sampler(periods, draws, chains)
    own, long = race({"ours": ours, "long": sampler(10 * periods, draws // 4, chains)[1]}, rounds=2).values()
    ratio, detail = 4 * long.seconds / own.seconds, f"{duration(own.seconds / draws)} at {periods}"
    workload = f"A draw at {10 * periods:,} periods over one at {periods}"
    report(workload, f"{ratio:.1f}×", "at most 12×", ratio <= 12, detail)

    found, rivals = tabled(own.answer, BURN_IN), []
    for dense_mass in (False, True):
        answer, seconds, _ = timed(nuts(problem, chains, nuts_draws, dense_mass))
        check_agreement(found, tabled(answer))
        rivals.append(sizes(tabled(answer)).min() / seconds)
    speed = sizes(found).min() / (own.seconds * (1 - BURN_IN / draws))
    workload = f"Nowcast, {chains} chains, effective draws, against NUTS"
    report_draws(workload, speed, max(rivals), own.compiling, 20)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    long_sample(10 * PERIODS)
    against_dense(PERIODS, DRAWS, CHECKED_SWEEPS)
    against_nuts(PERIODS, DRAWS, NUTS_DRAWS)
