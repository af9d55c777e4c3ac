"""The recovery sampler at the paper's size: the least effective draws a second, beside its two peers."""

import time

import arviz
import jax
import numpy as np
from numpy.typing import NDArray

import jaxcredit as jc
from benchmarks.measure import report_draws, timed
from benchmarks.recovery_peers import algorithm_nine, nuts
from jaxcredit.inference.devices import device_mesh
from jaxcredit.models.recovery import sampler, starts
from jaxcredit.models.recovery.model import set_up
from jaxcredit.models.recovery.problem import prepare_recovery

DRAWS, WARMUP, SWEEPS = 1500, 500, 20_000
DESIGNS = {
    "separated components": {},
    "atoms and overlap": {"means": (-7, -0.8, 0.8, 7), "sds": (0.1, 0.6, 0.6, 0.1)},
}


def sizes(draws: NDArray) -> NDArray:
    """Bulk and tail effective sizes, as (2, parameter)."""
    data = arviz.convert_to_dataset(draws)
    return np.array([arviz.ess(data, method=method).to_array().to_numpy()[0] for method in ("bulk", "tail")])


def joined(*parts: NDArray) -> NDArray:
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)


def compare(name: str, design: dict) -> None:
    jax.clear_caches()
    mesh, key, names = device_mesh(), jax.random.key(0), [f"x{place + 1}" for place in range(20)]
    model = jc.RecoveryModel(covariates=names, draws=DRAWS, warmup=WARMUP, chains=mesh.size)
    problem = prepare_recovery(model, jc.simulate_recoveries(**design), None, ())
    loans, live = problem.loans, problem.loans.weight > 0
    data = (loans.design.swapaxes(1, 2)[live], loans.score[live], loans.period[live])
    target, states = set_up(problem, 0)[2]
    static = starts.static_peak(loans, problem.periods, 4, target.prior, np.random.default_rng(0))
    peak = starts.dynamic_peak(static.model, loans, problem.periods, target.prior)

    tuned, warming, compiling = timed(lambda: sampler.tune(target, states, model, key, mesh, lambda _: None))
    records, seconds, _ = timed(lambda: sampler.sample(*tuned, key, mesh, lambda _: None))
    rest = seconds * tuned[2].warmup / tuned[2].steps
    warming, seconds = warming + rest, seconds - rest
    ours = joined(
        records["coefficients"],
        np.exp(records["log_gaps"]),
        records["means"],
        np.exp(records["log_variances"]),
        records["penalty"] ** 2,
        records["transition"].diagonal(axis1=2, axis2=3),
    )
    own, rivals = sizes(ours), []
    # With atoms, NUTS with a dense mass matrix is too slow to finish.
    for dense in (False,) if design else (False, True):
        warm, draw = nuts(data, peak.model, mesh.size, WARMUP, DRAWS, dense)
        state, its_warming, _ = timed(warm)
        found, its_seconds, _ = timed(lambda draw=draw, state=state: draw(state))
        coefficients = np.concatenate([found["intercept"][..., None], found["slopes"]], axis=-1)
        theirs = joined(
            coefficients, *(found[each] for each in ("gaps", "means", "variances", "squared_penalty", "stay"))
        )
        least = sizes(theirs)
        error = ours.std(axis=(0, 1)) * np.sqrt(1 / own[0] + 1 / least[0])
        assert np.all(np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4.5 * error)
        rivals.append([least.min(axis=1) / its_seconds, least.min(axis=1) / (its_seconds + its_warming)])
    speeds, best = [own.min(axis=1) / seconds, own.min(axis=1) / (seconds + warming)], np.max(rivals, axis=0)
    began = time.perf_counter()
    nine = algorithm_nine(*data, peak.model, peak.path, SWEEPS)
    # It runs on one core, and is credited with all.
    slow = mesh.size * sizes(nine[None, SWEEPS // 10 :]).min(axis=1) / (0.9 * (time.perf_counter() - began))
    for title, speed, peer, goal in (
        ("NUTS", speeds[0], best[0], 1.2),
        ("NUTS, warm-up counted", speeds[1], best[1], 2),
        ("Algorithm 9", speeds[0], slow, 200),
    ):
        note = f"in the tails {speed[1] / peer[1]:.1f}×"
        report_draws(f"Recovery sampler, {name}, against {title}", speed[0], peer[0], compiling, goal, note)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for each in DESIGNS.items():
        compare(*each)
