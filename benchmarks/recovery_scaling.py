"""The recovery model on many loans: the time of a sweep, and the memory of a whole fit."""

import time

import jax
import numpy as np

import jaxcredit as jc
from benchmarks.measure import peak_gigabytes, race, report
from jaxcredit.inference.chains import ChainSettings
from jaxcredit.inference.devices import device_mesh
from jaxcredit.models.recovery import sampler
from jaxcredit.models.recovery.model import set_up
from jaxcredit.models.recovery.problem import prepare_recovery

MODEL = jc.RecoveryModel(covariates=[f"x{place + 1}" for place in range(20)])


def sweep_seconds(loans: int) -> float:
    mesh = device_mesh()
    target, states = set_up(prepare_recovery(MODEL, jc.simulate_recoveries(loans), None, ()), 0)[2]
    states = jax.tree.map(lambda part: part[: mesh.size], states._replace(log_step=np.full(4, np.log(0.5))))
    settings = ChainSettings(draws=20, warmup=0, chains=mesh.size)
    run = {"": lambda: sampler.sample(target, states, settings, jax.random.key(0), mesh, lambda _: None)}
    return race(run, rounds=2)[""].seconds / settings.draws


if __name__ == "__main__":
    began = time.perf_counter()
    fit = MODEL.fit(jc.simulate_recoveries(150_000))
    peak, detail = peak_gigabytes(), f"{time.perf_counter() - began:.0f} s; {fit.status}"
    report("Recovery fit of 150,000 loans, default settings", f"{peak:.2f} GB", "2 GB", peak < 2, detail)
    with jax.enable_x64(True):
        times = ", ".join(f"{1000 * sweep_seconds(loans):.1f} ms" for loans in (15_000, 150_000))
    report("A sweep on 15,000 and on 150,000 loans", times, "linear")
