"""Passes over the rows of loan and period. Each block is made, summed on a device, and forgotten."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels.hazard import Expansion, LoanRows, expansion, logit_sums, tabulate
from jaxcredit.models.hazard.design import Design
from jaxcredit.tables.loan_spells import DEFAULT, PREPAID, LoanPeriods, chunks

_TILE, _TILES = 512, 64
_BLOCK = _TILE * _TILES
_RUN = 16 * _BLOCK  # the rows that a worker takes at a time
_SAMPLED_EVENTS, _SAMPLED_OTHERS = 2 * _BLOCK, 4 * _BLOCK

Found = TypeVar("Found")


class Totals(NamedTuple):
    """The static logit's log-likelihood, score and information; and each period's expected events."""

    loglik: float
    score: NDArray
    information: NDArray
    expected: NDArray


class Predictions(NamedTuple):
    """For each of some rows: its period, whether it had the event, and its PD with no factor."""

    period: NDArray[np.integer]
    event: NDArray[np.bool_]
    pd: NDArray


Block = tuple[LoanPeriods, LoanRows]


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows in which loans are at risk of one outcome.

    Attributes:
        design: Their terms.
        outcome: DEFAULT or PREPAID. A loan that defaults in a period is not at risk of prepaying in it.
        used: [period] Whether its rows count.
        devices: Those that share each pass.
    """

    design: Design
    outcome: int
    used: NDArray[np.bool_]
    devices: Sequence[Any]

    def totals(self, coefficients: NDArray, information: bool = True) -> Totals:
        """One pass for a Newton step of the static logit."""

        def of_run(run: slice, buffer: NDArray) -> Totals:
            return self.totals_of(self._in_order(run, buffer), coefficients, information)

        return _total(self._over_runs(of_run))

    def totals_of(self, blocks: Iterable[Block], coefficients: NDArray, information: bool = True) -> Totals:
        """The same for some blocks alone."""
        size, periods = len(coefficients), len(self.used)
        found = [Totals(0.0, np.zeros(size), np.zeros((size, size)), np.zeros(periods))]
        for rows, tiles in blocks:
            *sums, pd = map(np.asarray, logit_sums(tiles, coefficients, information))
            found.append(
                Totals._make([*sums, np.bincount(rows.period, np.ravel(pd * tiles.weight), periods)])
            )
        return _total(found)

    def predictions(self, coefficients: NDArray) -> Predictions:
        """Those of every row that counts."""

        def of_run(run: slice, buffer: NDArray) -> list[Predictions]:
            found = []
            for rows, tiles in self._in_order(run, buffer):
                pd, counts = np.ravel(logit_sums(tiles, coefficients, False).pd), np.ravel(tiles.weight > 0)
                found.append(Predictions(rows.period[counts], np.ravel(tiles.event > 0)[counts], pd[counts]))
            return found

        blocks = [block for run in self._over_runs(of_run) for block in run]
        return Predictions(*map(np.concatenate, zip(*blocks, strict=True)))

    def expansion(self, coefficients: NDArray, centre: NDArray, reach: NDArray) -> Expansion:
        """One pass that tabulates each period. `centre` and `reach` may have empty periods in front."""
        padding = len(centre) - len(self.used)

        def of_run(run: slice, buffer: NDArray) -> Any:
            return _total(
                jax.device_get(tabulate(tiles, padding + rows.period[::_TILE], coefficients, centre, reach))
                for rows, tiles in self._by_period(run, buffer)
            )

        return jax.device_get(expansion(_total(self._over_runs(of_run)), coefficients, centre, reach))

    def sample(self) -> list[Block]:
        """Many of the rows with the event and some of the others, weighted to stand for all."""
        spells, random = self.design.spells, np.random.default_rng(0)
        events = spells.ending_in(self.outcome)
        chosen = random.choice(events, min(len(events), _SAMPLED_EVENTS), replace=False)
        others = random.integers(spells.size, size=_SAMPLED_OTHERS)
        others = others[spells.at(others).outcome != self.outcome]
        rows = spells.at(np.sort(np.concatenate([chosen, others])))
        each = np.where(
            rows.outcome == self.outcome, len(events) / len(chosen), spells.size / _SAMPLED_OTHERS
        )
        return list(self._blocks(rows, self._counts(rows) * each, None))

    def _counts(self, rows: LoanPeriods) -> NDArray[np.bool_]:
        counts = np.ones(len(rows.period), bool) if self.used.all() else self.used[rows.period]
        return counts & (rows.outcome != DEFAULT) if self.outcome == PREPAID else counts

    def _in_order(self, run: slice, buffer: NDArray) -> Iterator[Block]:
        rows = self.design.spells.between(run.start, run.stop)
        counts = self._counts(rows)
        if counts.mean() < 0.75:
            rows, counts = rows.take(np.flatnonzero(counts)), counts[counts]
        return self._blocks(rows, counts, buffer)

    def _by_period(self, run: slice, buffer: NDArray) -> Iterator[Block]:
        """Each period's rows fill whole tiles. A run with none gives one empty block."""
        rows = self.design.spells.between(run.start, run.stop)
        places = np.flatnonzero(self._counts(rows))
        places = places[np.argsort(rows.period[places], kind="stable")]
        sizes = np.bincount(rows.period[places], minlength=1)
        padded = -(-sizes // _TILE) * _TILE
        slots = np.arange(len(places)) + np.repeat(np.cumsum(padded - sizes) - (padded - sizes), sizes)
        size = max(padded.sum(), 1)
        source, counts = np.zeros(size, np.intp), np.zeros(size, bool)
        source[slots], counts[slots] = places, True
        return self._blocks(rows.take(source), counts, buffer)

    def _blocks(self, rows: LoanPeriods, weight: NDArray, buffer: NDArray | None) -> Iterator[Block]:
        """With a buffer, each block is written over the last."""
        for part in chunks(len(weight), _BLOCK):
            own = rows.part(part)
            if len(own.period) < _BLOCK:
                own = own.take(pad_rows(np.arange(len(own.period)), _BLOCK))
            design = self._buffer() if buffer is None else buffer
            self.design.fill(own, design[:, 1:].swapaxes(0, 1))
            flat = own.outcome == self.outcome, pad_rows(weight[part], _BLOCK)
            yield own, LoanRows(design, *(each.astype(float).reshape(_TILES, _TILE) for each in flat))

    def _buffer(self) -> NDArray:
        """A block's design, with ones for the intercept. It is aligned, so that a CPU need not copy it."""
        shape = (_TILES, len(self.design.units), _TILE)
        memory = np.empty(math.prod(shape) + 8)
        design = memory[-memory.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)
        design[:, 0] = 1
        return design

    def _over_runs(self, function: Callable[[slice, NDArray], Found]) -> list[Found]:
        """In the runs' order, so that no sum depends on the number of devices.

        One device gets two workers, so that it need not wait while the next block is made.
        """
        runs, idle = chunks(self.design.spells.size, _RUN), SimpleQueue[tuple[Any, NDArray]]()
        workers = min(max(len(self.devices), 2), len(runs))
        for number in range(workers):
            idle.put((self.devices[number % len(self.devices)], self._buffer()))

        @double_precision
        def work(run: slice) -> Found:
            device, buffer = idle.get()
            try:
                with jax.default_device(device):
                    return function(run, buffer)
            finally:
                idle.put((device, buffer))

        with ThreadPoolExecutor(workers) as pool:
            return list(pool.map(work, runs))


def _total(parts: Iterable[Found]) -> Found:
    return reduce(lambda total, part: jax.tree.map(np.add, total, part), parts)
