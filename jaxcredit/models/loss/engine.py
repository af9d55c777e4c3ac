"""Scenarios run in blocks, on every device. Memory is the book, a block, and two numbers a scenario."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.inference.devices import collect, on_each, spread
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import Scenarios, group_losses, scenario_losses
from jaxcredit.models.loss.conditions import Economy, draw_scenarios
from jaxcredit.models.loss.portfolio import Portfolio

BLOCK = 8192
_REPLAY_BLOCK, _BLOCK_NUMBERS = 1024, 2**22


class Block(NamedTuple):
    """`recession` is the probability of that regime for a default."""

    losses: NDArray  # (scenario,)
    pd: NDArray  # (scenario, cell), or the curves flattened
    recession: NDArray  # (scenario,)


@dataclass(frozen=True, eq=False)
class Engine:
    mesh: Mesh
    path_key: NDArray
    economy: Economy
    horizon: int
    book: tuple  # the kernel's key, obligors and LGD table, on every device
    unit: float
    block: int  # scenarios at a time, which changes no loss

    def blocks(self, scenarios: int) -> Iterator[Block]:
        """The first `scenarios` scenarios."""

        def launch(first: int) -> tuple[int, Scenarios, Array]:
            number = np.arange(first, min(first + self.block, scenarios))
            drawn = self._draw(number)
            return len(number), drawn, spread_losses(self.mesh, drawn, self.book)

        for size, drawn, losses in _one_ahead(launch, range(0, scenarios, self.block)):
            pd, recession = np.asarray(drawn.pd)[:size].reshape(size, -1), np.asarray(drawn.recession)[:size]
            yield Block(collect(losses, size) * self.unit, pd, recession)

    def replay(self, numbers: NDArray, group: NDArray, groups: int) -> Iterator[NDArray]:
        """The losses of these scenarios, in blocks of (scenario, drawn or fixed part, group)."""
        group = on_each(self.mesh, pad_rows(group.astype(np.int32), len(self.book[1].at_stake)))
        width = 1 << (max(groups, 128) - 1).bit_length()
        rows = min(_REPLAY_BLOCK, self.block, padded_size(len(numbers), 128))
        for first in range(0, len(numbers), rows):
            number = numbers[first : first + rows]
            # Drawn by the same program as before, so that no PD differs in its last bit.
            drawn = Scenarios(*(np.asarray(column)[:rows] for column in self._draw(number)))
            losses = _spread_groups(self.mesh, drawn, (*self.book, group), width)
            yield collect(losses, len(number))[:, :, :groups] * self.unit

    def weighted_pd(self, weights: NDArray) -> NDArray:
        """The sum over the scenarios of their flattened PDs, each times its weight."""
        numbers = np.flatnonzero(weights)
        parts = np.split(numbers, range(self.block, len(numbers), self.block))
        return np.sum(
            [
                np.tensordot(weights[each], np.asarray(self._draw(each).pd)[: len(each)], 1).ravel()
                for each in parts
            ],
            axis=0,
        )

    def _draw(self, number: NDArray) -> Scenarios:
        padded = pad_rows(number.astype(np.uint32), self.block)
        return draw_scenarios(self.path_key, padded, len(number), self.economy, self.horizon)


def build_engine(mesh: Mesh, portfolio: Portfolio, economy: Economy, horizon: int, seed: int) -> Engine:
    path_key, default_key = np.random.SeedSequence(seed).generate_state(4).reshape(2, 2)
    book = on_each(mesh, (default_key, portfolio.packed, portfolio.table))
    block = int(np.clip(_BLOCK_NUMBERS >> (economy.width(horizon) - 1).bit_length(), 256, BLOCK))
    return Engine(mesh, path_key, jax.device_put(economy), horizon, book, portfolio.unit, block)


@partial(jax.jit, static_argnames="mesh")
def spread_losses(mesh: Mesh, scenarios: Scenarios, book: tuple) -> Array:
    return spread(mesh, lambda hand, book: scenario_losses(book[0], hand, *book[1:]), scenarios, book)


@partial(jax.jit, static_argnames=("mesh", "groups"))
def _spread_groups(mesh: Mesh, scenarios: Scenarios, book: tuple, groups: int) -> Array:
    def play(hand: Scenarios, book: tuple) -> Array:
        key, obligors, lgd, group = book
        return group_losses(key, hand, obligors, lgd, group, groups)

    return spread(mesh, play, scenarios, book)


def _one_ahead(launch: Callable[[int], Any], tasks: range) -> Iterator[Any]:
    """Start each task before handing over the last, so that the devices never wait for the host."""
    running: deque = deque()
    for task in tasks:
        running.append(launch(task))
        if len(running) > 1:
            yield running.popleft()
    yield from running
