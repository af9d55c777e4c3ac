"""Scenarios run in blocks, on every device. Memory is the book, a block, and a few numbers a scenario."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.inference.devices import collect, on_each, spread
from jaxcredit.inference.processes import ProcessGroup
from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels import _names
from jaxcredit.kernels._names import NameBook, NameTile, name_pds, tiled, untiled
from jaxcredit.kernels._pool import Pool, pool_losses
from jaxcredit.kernels._strata import Draws, Strata, draw_stratified
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import LgdMixtures, LgdTable, Obligors, Scenarios, scenario_losses
from jaxcredit.kernels.shortfall import Names
from jaxcredit.portfolio.lgd_error import LgdError
from jaxcredit.portfolio.model import LossModel
from jaxcredit.portfolio.simulation.packing import KernelBook
from jaxcredit.portfolio.strata import Keys


class Stream(NamedTuple):
    """How scenarios are drawn. `odds` [component, row] multiply the names' odds of default."""

    keys: Keys
    strata: Strata
    odds: NDArray


class Parts(NamedTuple):
    """A book in the three parts that are simulated in their own ways. Amounts are in multiples of `unit`.

    Attributes:
        names: The largest obligors, which are drawn one by one, and their LGD distribution.
        lanes: Those whose defaults the loss kernel skips between, likewise.
        pool: Those that are one draw.
        unit: A power of two.
    """

    names: tuple[Names, LgdTable | LgdMixtures | None] | None
    lanes: tuple[Obligors, LgdTable | LgdMixtures | None] | None
    pool: Pool | None
    unit: float


class Generated(NamedTuple):
    """A whole block of scenarios before any default, of which the first `size` are wanted.

    Attributes:
        size: How many are wanted. In the others nobody defaults.
        number: [scenario] Its number.
        draws: Its random numbers.
        pd: [scenario, segment, node] The conditional PDs.
        chance: [scenario] The chance of a recession LGD, given the factors.
        recession: [scenario] The same; or 0 or 1, if a regime holds for the whole scenario.
        multiples: [scenario] What the error in the LGD model's parameters multiplies its loss by.
    """

    size: int
    number: NDArray
    draws: Draws
    pd: Array
    chance: NDArray
    recession: NDArray
    multiples: NDArray

    @property
    def node_pd(self) -> NDArray:
        """[scenario, node] The PDs, on the host."""
        return np.asarray(self.pd).reshape(len(self.number), -1)


class Block(NamedTuple):
    """Some simulated scenarios.

    Attributes:
        losses: [scenario] The book's loss.
        weights: [scenario] The likelihood ratio of its factors and its defaults.
        chances: [scenario, component] How likely each component of the proposal is to have given it.
        recession: [scenario] The chance of a recession LGD.
        generated: What it was simulated from.
    """

    losses: NDArray
    weights: NDArray
    chances: NDArray
    recession: NDArray
    generated: Generated


@dataclass(frozen=True, eq=False)
class Engine:
    """Every process generates all of a block's scenarios, and draws the lanes' defaults of its own shard."""

    mesh: Mesh
    processes: ProcessGroup
    model: LossModel
    lgd_error: LgdError | None
    parts: Parts
    stream: Stream

    @property
    def fingerprint(self) -> str:
        """A hash of all that decides the losses. The pytrees' structure holds their static fields."""
        leaves, structure = jax.tree.flatten((self.model, self.lgd_error, self.parts, self.stream))
        digest = hashlib.sha256(repr((structure, self.model.block, self.mesh.devices[0].platform)).encode())
        for leaf in leaves:
            digest.update(np.ascontiguousarray(leaf).data)
        return digest.hexdigest()

    def drawing(self, stream: Stream) -> "Engine":
        """The same book in other scenarios."""
        return replace(self, stream=stream)

    def generate(self, number: NDArray) -> Generated:
        """The scenarios with these numbers, which fill a block at most."""
        model, padded = self.model, pad_rows(number.astype(np.uint32), self.model.block)
        key, weights = self.stream.keys.paths, model.factors.cycle.weights
        draws = jax.device_get(
            draw_stratified(key, padded, weights, self.stream.strata, model.factors.periods)
        )
        pd, chance = model.conditional(draws.draw, draws.shocks, len(number))
        recession = chance = np.asarray(chance)
        if model.lgd.whole_scenarios:
            recession = (draws.regime_level < chance).astype(float)
        multiples = (
            self.lgd_error.multiples(draws.lgd_level, recession) if self.lgd_error else np.ones(len(padded))
        )
        return Generated(len(number), padded, draws, pd, chance, recession, multiples)

    def blocks(self, start: int, stop: int, known: int = 0, kept: NDArray = np.zeros(0)) -> Iterator[Block]:  # noqa: B008
        """The scenarios from `start` to `stop`. The first process has `kept` the first `known` losses."""

        def launch(first: int) -> tuple[int, Generated, Any, Array | None]:
            generated = self.generate(np.arange(first, min(first + self.model.block, stop)))
            is_known, names = first + generated.size <= known, None
            # The weight of a known loss still depends on which names defaulted, if their odds are raised.
            if self.parts.names and (not is_known or np.any(self.stream.odds != 1)):
                names = self.over_names(_names.name_losses, generated)
            if self.parts.lanes is None or is_known:
                return first, generated, names, None
            shard = self.processes.shard(Scenarios(generated.number, generated.pd, generated.recession))
            return first, generated, names, spread_losses(self.mesh, shard, self._lanes)

        for first, generated, names, lanes in _one_ahead(launch, range(start, stop, self.model.block)):
            size, draws = generated.size, generated.draws
            losses, chances = np.zeros(size), draws.chances[:size]
            if names is not None:
                own, ratios = (untiled(each)[:size] for each in self.collected(names))
                losses, chances = losses + own, chances * ratios
            if first + size <= known:
                losses = self.processes.broadcast(kept[first : first + size])
            else:
                losses = (
                    (losses + self._others(generated, lanes)) * generated.multiples[:size] * self.parts.unit
                )
            twisted = 1 / chances.sum(axis=1)
            yield Block(
                losses,
                draws.weights[:size] * twisted,
                chances * twisted[:, None],
                generated.recession[:size],
                generated,
            )

    def over_names(self, work: Callable[..., Any], generated: Generated, *more: Any) -> Any:
        """Start `work(book, tile, *more)` on the block's tiles, for the names. `more` are in tiles too."""
        assert self.parts.names is not None
        names, recession = self.parts.names[0], generated.recession.astype(np.float32)
        pd = name_pds(names.node, names.weight, generated.node_pd, np.float32)
        tiles = NameTile(tiled(generated.number), pd, tiled(recession), tiled(generated.draws.component))
        return _spread_tiles(self.mesh, work, (tiles, *more), self._names)

    def collected(self, running: Any) -> Any:
        """What `over_names` started, as [tile, ...]."""
        return collect(running, self.model.block // _names.TILE)

    def _others(self, generated: Generated, lanes: Array | None) -> NDArray:
        """The loss of the lanes and the pool."""
        size, losses = generated.size, np.zeros(generated.size)
        if lanes is not None:
            losses += self.processes.gather_shards(collect(lanes, self.processes.shard_size(size)))
        if (pool := self.parts.pool) is not None:
            score = generated.draws.pool_score
            losses += pool_losses(pool, generated.node_pd, generated.recession, score)[:size]
        return losses

    @cached_property
    def _names(self) -> NameBook:
        assert self.parts.names is not None
        names, lgd = self.parts.names
        # Without its nodes, the program does not depend on the kind of PDs.
        return on_each(
            self.mesh,
            NameBook(self.stream.keys.names, names._replace(node=None, weight=None), lgd, self.stream.odds),
        )

    @cached_property
    def _lanes(self) -> KernelBook:
        assert self.parts.lanes is not None
        return on_each(self.mesh, KernelBook(self.stream.keys.lanes, *self.parts.lanes))


@partial(jax.jit, static_argnames="mesh")
def spread_losses(mesh: Mesh, scenarios: Scenarios, book: KernelBook) -> Array:
    """`scenario_losses`, with the scenarios dealt among the devices."""

    def losses(shard: Scenarios, book: KernelBook) -> Array:
        return scenario_losses(book.key, book.shaped(shard), book.obligors, book.lgd)

    return spread(mesh, losses, scenarios, book)


@partial(jax.jit, static_argnames=("mesh", "work"))
def _spread_tiles(mesh: Mesh, work: Callable[..., Any], tiles: tuple, book: NameBook) -> Any:
    return spread(mesh, lambda shard, book: _names.over_tiles(work, book, *shard), tiles, book)


def _one_ahead(launch: Callable[[int], Any], tasks: range) -> Iterator[Any]:
    """Start each task before handing over the last, so that the devices never wait for the host."""
    running: deque = deque()
    for task in tasks:
        running.append(launch(task))
        if len(running) > 1:
            yield running.popleft()
    yield from running
