"""The loss kernel against dense NumPy, and against a parallel Numba loop that also skips."""

import jax
import numba
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from benchmarks.measure import race, report_ratio
from jaxcredit.inference.devices import collect, device_mesh, on_each
from jaxcredit.kernels.lanes import plan_lanes
from jaxcredit.kernels.logit_normal import mean_probability
from jaxcredit.kernels.loss import LGD_SLICES, MIXTURE_STEPS, LgdMixtures, Obligors, Scenarios
from jaxcredit.models.downturn.distribution import LgdLaw, Regime, lgd_table
from jaxcredit.portfolio.model import block_size
from jaxcredit.portfolio.simulation.engine import spread_losses
from jaxcredit.portfolio.simulation.packing import KernelBook

INTERCEPTS, LOADING = np.linspace(-7.5, -2.6, 50), 0.5
LAW = LgdLaw(p0=0, p1=0, expansion=Regime(0.5, 2, 3), recession=Regime(0.5, 2, 3))
DENSE_SHARE = 32  # Dense NumPy runs one scenario in this many, and its time is scaled up.


def dense(pd: NDArray, sizes: NDArray, exposure: NDArray) -> NDArray:
    """A uniform for every loan, and a beta draw for every default."""
    random, losses = np.random.default_rng(0), np.empty(len(pd))
    for scenario, cell_pd in enumerate(pd.astype(np.float32)):
        defaulted = np.flatnonzero(random.random(len(exposure), dtype=np.float32) < cell_pd.repeat(sizes))
        losses[scenario] = random.beta(2, 3, len(defaulted)) @ exposure[defaulted]
    return losses


@numba.njit(parallel=True, fastmath=True)
def skipping(pd: NDArray, edges: NDArray, exposure: NDArray, table: NDArray) -> NDArray:
    """Geometric gaps and an LGD table, on every core. Numba has a generator for each thread."""
    losses = np.empty(len(pd))
    for scenario in numba.prange(len(pd)):
        loss = 0.0
        for cell in range(len(edges) - 1):
            scale, loan, end = 1 / np.log1p(-pd[scenario, cell]), edges[cell] - 1, edges[cell + 1]
            while True:
                loan += 1 + int(scale * np.log(1 - np.random.random()))
                if loan >= end:
                    break
                loss += exposure[loan] * table[int(LGD_SLICES * np.random.random())]
        losses[scenario] = loss
    return losses


def compare(loans: int, scenarios: int, industries: bool) -> None:
    """At a million loans with one factor, also against NumPy, and with an LGD law for each loan."""
    random, mesh, full = np.random.default_rng(0), device_mesh(), loans == 1_000_000 and not industries
    sizes = random.multinomial(loans, np.full(len(INTERCEPTS), 1 / len(INTERCEPTS)))
    exposure = random.lognormal(0, 1.2, loans).astype(np.float32)
    shocks, own = random.standard_normal((scenarios, 6)), 0.6 * industries
    factors = np.sqrt(1 - own**2) * shocks[:, :1] + own * np.tile(shocks[:, 1:], len(INTERCEPTS) // 5)
    pd, table = expit(INTERCEPTS + LOADING * factors), lgd_table(LAW)
    lanes, cell = plan_lanes(sizes, np.asarray(mean_probability(INTERCEPTS, np.array(LOADING))))
    book = on_each(mesh, KernelBook(np.array([0, 1], np.uint32), Obligors(lanes, exposure, cell=cell), table))
    block = min(block_size(jax.default_backend(), len(INTERCEPTS)), scenarios)
    numbers = np.arange(scenarios, dtype=np.uint32).reshape(-1, block)

    def ours(book: KernelBook = book) -> NDArray:
        blocks = zip(numbers, pd.reshape(len(numbers), block, -1), strict=True)
        running = [spread_losses(mesh, Scenarios(at, pds, at % 2.0), book) for at, pds in blocks]
        return np.concatenate([collect(losses, block) for losses in running])

    runners = {
        "ours": ours,
        "numba": lambda: skipping(pd, np.cumsum([0, *sizes]), exposure, table.expansion.astype(np.float32)),
    }
    if full:
        # Each loan gets its own weights, on four components that all have the one law.
        edges = np.sort(random.integers(MIXTURE_STEPS, size=(2, loans, 3), dtype=np.uint16), axis=2)
        own_laws = book._replace(lgd=on_each(mesh, LgdMixtures(edges, np.tile(table.expansion, (4, 1)))))
        runners["own laws"] = lambda: ours(own_laws)
        runners["dense"] = lambda: dense(pd[: len(pd) // DENSE_SHARE], sizes, exposure)
    times = race(runners, rounds=10 if loans < 1e5 else 4 if loans < 1e7 else 1)

    # Each one's losses, standardised by the exact conditional moments, must be standard.
    member = np.arange(len(sizes)).repeat(sizes)
    first, second = (np.bincount(member, exposure.astype(float) ** k, len(sizes)) for k in (1, 2))
    mean, variance = 0.4 * pd @ first, (0.2 * pd - (0.4 * pd) ** 2) @ second
    for name, (*_, losses) in times.items():
        scores = (losses - mean[: len(losses)]) / np.sqrt(variance[: len(losses)])
        for moment in (scores, scores**2 - 1):
            assert abs(moment.mean()) < 5 * moment.std() / len(scores) ** 0.5, f"{name} disagrees"

    title = f"Loss kernel, {loans:,} loans{' with industry factors' * industries}, against"
    note, work = f"{scenarios:,} scenarios, mean PD {pd.mean():.1%}", (scenarios, "scenarios")
    report_ratio(f"{title} Numba", times["ours"], times["numba"].seconds, 3 if full else 1.5, note, work)
    if full:
        report_ratio(
            f"{title} dense NumPy", times["ours"], times["dense"].seconds * DENSE_SHARE, 30, "", work
        )
        report_ratio(
            "The same with a law for each loan, against one for all",
            times["own laws"],
            times["ours"].seconds,
            0.5,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for power in range(2, 8):
        for with_industries in (False, True):
            compare(10**power, 65_536 if power < 5 else 8192, with_industries)
