"""Provisions: the monthly sum beside NumPy and Numba, and a large book from Parquet to report.

`python -m benchmarks.provisions 0.1` runs it at a tenth of the size.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numba
import numpy as np
import pyarrow as pa
import pyarrow.parquet

from benchmarks.measure import race, report, report_ratio, timed
from benchmarks.reading import RATINGS, alone, book_table
from jaxcredit.kernels.ecl import PdCurves
from jaxcredit.kernels.schedule import Schedules
from jaxcredit.portfolio.chunks import chunks, over
from jaxcredit.portfolio.provisions.calculation import CHUNK
from jaxcredit.portfolio.provisions.losses import Arguments, by_life, kernel_pieces

MONTHS, SCENARIOS, LEDGER_BLOCK = 360, 3, 256

JOB = """
defaults.fit = "frailty.zip"
lgd.fit = "downturn.zip"
book.file = "book.parquet"
provision.weights = { adverse = 0.3, upside = 0.2 }
variants.adverse.scenario.file = "adverse.csv"
variants.upside.scenario.file = "upside.csv"
"""


class Tape(NamedTuple):
    schedules: Schedules
    lgd: np.ndarray
    rating: np.ndarray
    cumulative: np.ndarray  # [scenario, year, rating]

    @property
    def monthly(self) -> np.ndarray:
        """[rating, month, scenario] The chance of a default."""
        return np.ascontiguousarray(np.repeat(np.diff(self.cumulative, axis=1, prepend=0) / 12, 12, axis=1).T)


def random_tape(loans: int) -> Tape:
    random = np.random.default_rng(0)
    balance = random.lognormal(10, 1.2, loans)
    schedules = Schedules(
        balance,
        np.where(random.random(loans) < 0.2, 0.3 * balance, 0),
        random.integers(1, MONTHS + 1, loans).astype(float),
        random.integers(0, 3, loans).astype(np.int8),
        random.uniform(0.01, 0.12, loans),
        random.uniform(0, 0.15, loans),
    )
    hazards = np.geomspace(0.0005, 0.15, 7) * random.uniform(0.7, 1.6, (SCENARIOS, MONTHS // 12, 1))
    cumulative = 1 - np.cumprod(1 - hazards, axis=1)
    return Tape(
        schedules, random.uniform(0.1, 0.7, loans), random.integers(0, 7, loans, np.int32), cumulative
    )


def by_jaxcredit(tape: Tape) -> np.ndarray:
    """As a provision runs the kernel: on threads, in chunks that it sorts."""
    found = np.empty((2, SCENARIOS, len(tape.lgd)))

    def of_chunk(chunk: slice) -> None:
        rows = chunk.start + by_life(tape.schedules.months[chunk])
        schedules = Schedules(*(column[rows] for column in tape.schedules))
        curves = PdCurves(tape.cumulative, tape.rating[rows][:, None])
        arguments = Arguments(schedules, curves, tape.lgd[rows], schedules.rate, None)
        for piece, losses in kernel_pieces(arguments, 12, np.arange(len(rows)), measures=2):
            for measure, scenario in np.ndindex(2, SCENARIOS):
                found[measure, scenario][rows[piece]] = losses[measure][scenario]

    list(over(of_chunk, chunks(len(tape.lgd), CHUNK)))
    return found


def by_numpy(tape: Tape) -> np.ndarray:
    """Tables of loans × months that fit the cache, in order of rating and life, on a thread for each core."""
    found, monthly = np.empty((2, SCENARIOS, len(tape.lgd))), tape.monthly
    order = np.lexsort((tape.schedules.months, tape.rating))
    by_rating = np.split(order, np.flatnonzero(np.diff(tape.rating[order])) + 1)

    def of_block(rows: np.ndarray) -> None:
        balance, commitment, months, repayment, rate, prepayment = (
            each[rows, None] for each in tape.schedules
        )
        elapsed = np.arange(months.max())
        growth = np.exp(np.log1p(rate / 12) * elapsed)
        at_end = (1 + rate / 12) ** months
        share = np.where(repayment == 2, (at_end - growth) / (at_end - 1), 1 - elapsed * (repayment / months))
        exposure = balance * share * np.exp(np.log1p(-prepayment) / 12 * elapsed) + commitment
        losses = exposure / growth * (elapsed < months) * (tape.lgd[rows, None] / (1 + rate / 12))
        chances = monthly[tape.rating[rows[0]], : len(elapsed)]
        found[0][:, rows], found[1][:, rows] = (losses[:, :12] @ chances[:12]).T, (losses @ chances).T

    blocks = [
        own[first : first + LEDGER_BLOCK] for own in by_rating for first in range(0, len(own), LEDGER_BLOCK)
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(of_block, blocks))
    return found


@numba.njit(parallel=True, fastmath=True)
def _loop(schedules: tuple, lgd: np.ndarray, rating: np.ndarray, monthly: np.ndarray) -> np.ndarray:
    """Running products in place of powers, and one pass over a loan's months for all three scenarios."""
    balance, commitment, months, repayment, rate, prepayment = schedules
    found = np.empty((len(balance), 2, SCENARIOS))
    for loan in numba.prange(len(balance)):
        life, owed, chances = int(months[loan]), balance[loan], monthly[rating[loan]]
        interest = rate[loan] / 12 if repayment[loan] == 2 else 0.0
        repaid = owed * interest / ((1 + interest) ** life - 1) if interest else owed / life * repayment[loan]
        step = 1 / (1 + rate[loan] / 12)
        decay = step * (1 - prepayment[loan]) ** (1 / 12)
        weight = discount = step * lgd[loan]
        first = second = third = 0.0
        for measure, (start, stop) in enumerate(((0, min(life, 12)), (12, life))):
            for month in range(start, stop):
                loss = owed * weight + commitment[loan] * discount
                first += chances[month, 0] * loss
                second += chances[month, 1] * loss
                third += chances[month, 2] * loss
                owed, repaid, weight, discount = (
                    owed - repaid,
                    repaid * (1 + interest),
                    weight * decay,
                    discount * step,
                )
            found[loan, measure, 0], found[loan, measure, 1], found[loan, measure, 2] = first, second, third
    return found


def by_numba(tape: Tape) -> np.ndarray:
    return _loop(tuple(tape.schedules), tape.lgd, tape.rating, tape.monthly).transpose(1, 2, 0)


def monthly_sums(loans: int) -> None:
    jax.config.update("jax_enable_x64", True)
    tape, work = random_tape(loans), (loans, "loans")
    timings = race({"ours": lambda: by_jaxcredit(tape), "numba": lambda: by_numba(tape)}, rounds=5)
    ledgers = [timed(lambda: by_numpy(tape)) for _ in range(2)]
    ours, title = timings["ours"], f"ECL of {loans:,} loans of up to {MONTHS} months, {SCENARIOS} scenarios"
    for answer in (timings["numba"].answer, ledgers[0][0]):
        np.testing.assert_allclose(ours.answer, answer, rtol=1e-8)
    report_ratio(f"{title}, against a NumPy ledger", ours, min(each[1] for each in ledgers), 10, work=work)
    report_ratio(f"{title}, against a Numba loop", ours, timings["numba"].seconds, 1, work=work)


def write(folder: Path, loans: int) -> None:
    """A quarterly cycle with a macro factor, two scenarios of three years, and a book of eleven columns."""
    import jaxcredit as jc

    if not (folder / "job.toml").exists():
        pds = dict(zip(RATINGS, (0.0003, 0.001, 0.003, 0.012, 0.05), strict=True))
        panel = jc.simulate_panel(80, pds=pds, industries=1, ages=1, at_risk=5000, series=1, macro_factors=1)
        jc.save(jc.FrailtyModel().fit(panel.history, panel.macro), folder / "frailty.zip")
        jc.save(jc.DownturnModel().fit(jc.simulate_lgds()), folder / "downturn.zip")
        periods = [f"{year}Q{quarter}" for year in (2026, 2027, 2028) for quarter in (1, 2, 3, 4)]
        for name, level in (("adverse", 1.5), ("upside", -1)):
            rows = [f"period,{panel.macro.columns[1]}", *(f"{period},{level}" for period in periods)]
            (folder / f"{name}.csv").write_text("\n".join(rows))
        (folder / "job.toml").write_text(JOB)
    table, (_, _, months, repayment, rate, prepayment) = book_table(loans), random_tape(loans).schedules
    random = np.random.default_rng(1)
    columns = {
        "maturity": months / 12,
        "repayment": pa.array(["bullet", "linear", "annuity"]).take(repayment),
        "interest_rate": rate.round(4),
        "prepayment": prepayment.round(2),
        "origination_pd": np.exp(random.uniform(-6, -2, loans)).round(5),
        "days_past_due": np.where(random.random(loans) < 0.03, random.integers(1, 150, loans), 0),
    }
    pyarrow.parquet.write_table(
        pa.table(dict(zip(table.column_names, table.columns, strict=True)) | columns), folder / "book.parquet"
    )


def by_command(folder: Path) -> tuple[float, float, float]:
    """Its seconds, those of the processors, and its peak gigabytes."""
    command = [sys.executable, "-m", "jaxcredit", "provision", "job.toml", "--out", "out", "--quiet"]
    began = time.perf_counter()
    run = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(run.pid, 0)
    seconds = time.perf_counter() - began
    assert status == 0
    total = json.loads((folder / "out/results.json").read_text())["provision"]["ecl"]
    parts = pyarrow.parquet.read_table(folder / "out/provisions.parquet", columns=["ecl"])["ecl"].to_numpy()
    np.testing.assert_allclose(parts.sum(), total)
    assert parts.min() > 0
    return (
        seconds,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    )


def whole_command(loans: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        alone(write, folder := Path(name), loans // 4)
        first, quarter = (alone(by_command, folder) for _ in range(2))
        alone(write, folder, loans)
        seconds, processor, gigabytes = alone(by_command, folder)
    title = f"Provision of {loans:,} loans, Parquet to report"
    detail = f"{seconds:.1f} s, and {processor:.1f} s of processor time"
    report(f"{title}, peak memory", f"{gigabytes:.2f} GB", "2.5 GB", gigabytes < 2.5, detail)
    growth, detail = seconds / quarter[0], f"that takes {quarter[0]:.1f} s; at first {first[0]:.1f} s"
    report(f"{title}, over a quarter of the book", f"{growth:.1f}×", "4×", growth <= 4, detail)


if __name__ == "__main__":
    scale = float(sys.argv[1]) if sys.argv[1:] else 1
    monthly_sums(int(1e6 * scale))
    whole_command(int(1e7 * scale))
