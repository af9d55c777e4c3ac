"""The Gibbs sampler of a migration matrix, against the same sweeps in NumPy from the same whitening."""

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import NDArray
from numpyro.diagnostics import effective_sample_size
from scipy.special import log_ndtr, ndtri_exp

import jaxcredit as jc
from benchmarks.measure import race, report_draws
from jaxcredit.inference.chains import ChainSettings, run_chains
from jaxcredit.inference.devices import device_mesh
from jaxcredit.kernels.regression import GPrior, RegressionPosterior
from jaxcredit.models.migration import design, uniform
from jaxcredit.models.migration.problem import prepare_migration

SETTINGS = ChainSettings(draws=4000, warmup=500)


def numpy_gibbs(posterior: RegressionPosterior, settings: ChainSettings) -> NDArray:
    """Written for speed: the chains are one vector, and all that does not change is worked out before."""
    law, random, size = posterior.law, np.random.default_rng(0), len(posterior.law.origin)
    # Upper walls come first, so that one `reduceat` finds the room on both sides.
    sides = [np.concatenate([np.flatnonzero(row > 0), np.flatnonzero(row < 0)]) for row in law.approach]
    reach = [1 / np.abs(row[side, None]) for row, side in zip(law.approach, sides, strict=True)]
    splits = [np.array([0, np.sum(row > 0)]) for row in law.approach]
    change, walls = np.hstack([law.approach, law.precision])[:, :, None], len(law.slack)
    unit, flip = np.diag(law.precision) ** -0.5, np.array([[1.0], [-1.0]])
    position, kept = np.zeros((size, settings.chains)), []
    for _ in range(settings.steps):
        state = np.append(law.slack, law.slope)[:, None] - change[:, :, 0].T @ position
        squares = posterior.count - np.sum(position * (law.slope[:, None] + state[walls:]), axis=0)
        weight = random.chisquare(posterior.count, settings.chains) / squares
        sd, chances = unit[:, None] / np.sqrt(weight), random.random((size, settings.chains))
        pull, logs = sd * weight, np.log(np.stack([chances, 1 - chances], axis=1))
        for index in range(size):
            room = np.minimum.reduceat(state[sides[index]] * reach[index], splits[index])
            peak = state[walls + index] * pull[index]
            ends = room * flip / sd[index] - peak
            side = np.copysign(1, -(ends[0] + ends[1]))
            mixed = log_ndtr(ends * side) + logs[index]
            move = (peak + side * ndtri_exp(np.logaddexp(mixed[0], mixed[1]))) * sd[index]
            state -= change[index] * move
            position[index] += move
        kept.append(position.T.copy())
    return np.stack(kept[settings.warmup :], axis=1)


def compare(classes: int, settings: ChainSettings, target: float | None) -> None:
    random = np.random.default_rng(classes)
    matrix = 0.85 * np.eye(classes) + 0.15 * random.dirichlet(np.ones(classes), classes)
    shares = jc.simulate_shares(100, matrix=matrix, loans=1000, start=random.dirichlet(np.ones(classes)))
    problem = prepare_migration(jc.MigrationModel(prior="uniform"), shares, None, ())
    pattern, regression = design.centred_regression(problem, problem.data)
    posterior = jax.device_get(uniform.whitened(regression, pattern, GPrior(regression.origin, np.zeros(()))))
    starts = np.zeros((settings.chains, len(regression.origin)))

    def ours(devices: int | None) -> NDArray:
        step, mesh = Partial(uniform.step, posterior), device_mesh(devices)
        return run_chains(step, starts, jax.random.key(0), settings, mesh, lambda _: None, light=True)[
            "position"
        ]

    runners = {
        "all": lambda: ours(None),
        "one": lambda: ours(1),
        "numpy": lambda: numpy_gibbs(posterior, settings),
    }
    timings = race(runners, rounds=3)
    entries = np.tensordot(posterior.law.basis, pattern.moves, 1).reshape(len(starts.T), -1)
    draws = {name: timing.answer @ entries for name, timing in timings.items()}
    sizes = {name: effective_sample_size(each) for name, each in draws.items()}
    error = draws["all"].std(axis=(0, 1)) * np.sqrt(1 / sizes["all"] + 1 / sizes["numpy"])
    assert np.all(np.abs(draws["all"].mean(axis=(0, 1)) - draws["numpy"].mean(axis=(0, 1))) < 4.5 * error)
    speed = {name: sizes[name].min() / timing.seconds for name, timing in timings.items()}
    workload = (
        f"Migration sampler, {classes} classes, {settings.chains} chains, effective draws, against NumPy"
    )
    note = f"on one device {speed['one'] / speed['numpy']:.1f}×"
    report_draws(workload, speed["all"], speed["numpy"], timings["all"].compiling, target, note)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for size in (4, 8):
        compare(size, SETTINGS, 30)
    compare(8, ChainSettings(draws=500, warmup=100, chains=64), None)
