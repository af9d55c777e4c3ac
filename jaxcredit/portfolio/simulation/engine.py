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
from jaxcredit.kernels._names import NameBook, NameTile, name_pds, tiled, tiled_curves, untiled
from jaxcredit.kernels._pool import Pool, by_each_end, pool_losses
from jaxcredit.kernels._strata import Draws, Strata, draw_stratified
from jaxcredit.kernels._timing import Curves, recession_by_node
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import Scenarios
from jaxcredit.portfolio.lgd_error import LgdError
from jaxcredit.portfolio.model import LossModel
from jaxcredit.portfolio.simulation.names import PackedNames
from jaxcredit.portfolio.simulation.packing import KernelBook, PackedLanes
from jaxcredit.portfolio.strata import Keys


class Stream(NamedTuple):
    """How scenarios are drawn. `odds` [component, row] multiply the names' odds of default."""

    keys: Keys
    strata: Strata
    odds: NDArray


class Parts(NamedTuple):
    """A book in the three parts that are simulated in their own ways. Amounts are in multiples of `unit`.

    Attributes:
        names: The largest obligors, which are drawn one by one.
        lanes: Those whose defaults the loss kernel skips between.
        pool: Those that are one draw.
        unit: A power of two.
    """

    names: PackedNames | None
    lanes: PackedLanes | None
    pool: Pool | None
    unit: float


class Generated(NamedTuple):
    """A whole block of scenarios before any default, of which the first `size` are wanted.

    Attributes:
        size: How many are wanted. In the others nobody defaults.
        number: [scenario] Its number.
        draws: Its random numbers.
        pd: [scenario, end × segment, node] The conditional PDs.
        chance: The chance of a recession LGD given the factors, as a `Conditional` has it.
        recession: The same; or 0 or 1, if a regime holds for all the defaults of a year.
        node_recession: The same for each node's defaults, as [scenario] or [scenario, node].
        multiples: [scenario] What the error in the LGD model's parameters multiplies its loss by.
        curves: The PDs by the end of every slot, if the defaults need their times.
    """

    size: int
    number: NDArray
    draws: Draws
    pd: Array
    chance: NDArray
    recession: NDArray
    node_recession: NDArray
    multiples: NDArray
    curves: Curves | None

    @property
    def mean_recession(self) -> NDArray:
        """[scenario] The `recession`, averaged over the horizon."""
        return _over_horizon(self.recession)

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
        by_step: [scenario, step] The loss by the end of each of the engine's steps. The last is `losses`.
    """

    losses: NDArray
    weights: NDArray
    chances: NDArray
    recession: NDArray
    generated: Generated
    by_step: NDArray


@dataclass(frozen=True, eq=False)
class Engine:
    """Every process generates all of a block's scenarios, and draws the lanes' defaults of its own shard.

    Attributes:
        is_timed: Whether what a default loses depends on when it falls. The model then has every end.
        by_step: Whether to give the loss by the end of each step of the horizon, or only by the last.
    """

    mesh: Mesh
    processes: ProcessGroup
    model: LossModel
    lgd_error: LgdError | None
    parts: Parts
    stream: Stream
    is_timed: bool
    by_step: bool = False

    @property
    def ends(self) -> NDArray:
        """[step] The numbers of slots by which it gives losses."""
        return self.model.horizon.step_ends[0 if self.by_step else -1 :]

    @property
    def fingerprint(self) -> str:
        """A hash of all that decides the losses. The pytrees' structure holds their static fields."""
        leaves, structure = jax.tree.flatten((self.model, self.lgd_error, self.parts, self.stream, self.ends))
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
        return self.conditional(model, len(number), padded, draws)

    def conditional(self, model: LossModel, size: int, number: NDArray, draws: Draws) -> Generated:
        """What these draws hold for a `model`, which is its own or that of other loans under its factors."""
        pd, chance = (model.by_slot() if self._needs_times else model).conditional(
            draws.draw, draws.shocks, size
        )
        recession = chance = np.asarray(chance)
        if model.lgd.whole_scenarios:
            recession = (draws.regime_level < chance.T).T.astype(float)
        curves = None
        if self._needs_times:
            by_end = np.asarray(pd).reshape(len(number), model.horizon.slots + 1, -1, pd.shape[-1])
            curves = Curves(by_end, recession if recession.ndim > 1 else None)
            pd = pd if self.is_timed else by_end[:, model.ends].reshape(len(number), -1, pd.shape[-1])
        by_node = recession_by_node(np.asarray(pd).reshape(len(number), -1), recession)
        multiples = np.ones(len(number))
        if self.lgd_error:
            multiples = self.lgd_error.multiples(draws.lgd_level, _over_horizon(recession))
        return Generated(size, number, draws, pd, chance, recession, by_node, multiples, curves)

    def blocks(self, start: int, stop: int, known: int = 0, kept: NDArray = np.zeros(0)) -> Iterator[Block]:  # noqa: B008
        """The scenarios from `start` to `stop`. Process 0 has `kept` the first `known` of `by_step`."""

        def launch(first: int) -> tuple[int, Generated, Any, Array | None]:
            generated = self.generate(np.arange(first, min(first + self.model.block, stop)))
            is_known, names = first + generated.size <= known, None
            # The weight of a known loss still depends on which names defaulted, if their odds are raised.
            if self.parts.names and (not is_known or np.any(self.stream.odds != 1)):
                names = self.over_names(_names.name_losses, generated)
            if self.parts.lanes is None or is_known:
                return first, generated, names, None
            scenarios = Scenarios(generated.number, generated.pd, generated.mean_recession)
            shard, curves = self.processes.shard((scenarios, generated.curves))
            return first, generated, names, spread_losses(self.mesh, shard, self._lanes, curves)

        for first, generated, names, lanes in _one_ahead(launch, range(start, stop, self.model.block)):
            size, draws = generated.size, generated.draws
            losses, chances = np.zeros((size, len(self.ends))), draws.chances[:size]
            if names is not None:
                own, ratios = (untiled(each)[:size] for each in self.collected(names))
                losses, chances = losses + self._at_steps(own), chances * ratios
            if first + size <= known:
                losses = self.processes.broadcast(kept[first : first + size]).reshape(size, -1)
            else:
                losses = (
                    (losses + self._others(generated, lanes))
                    * generated.multiples[:size, None]
                    * self.parts.unit
                )
            twisted = 1 / chances.sum(axis=1)
            yield Block(
                losses[:, -1].copy(),
                draws.weights[:size] * twisted,
                chances * twisted[:, None],
                generated.mean_recession[:size],
                generated,
                losses,
            )

    def over_names(self, work: Callable[..., Any], generated: Generated, *more: Any) -> Any:
        """Start `work(book, tile, *more)` on the block's tiles, for the names. `more` are in tiles too."""
        recession, component = generated.mean_recession.astype(np.float32), generated.draws.component
        curves = generated.curves and _tiled_curves(generated.curves, np.float32)
        pd = self._for_rows(generated.node_pd)
        tiles = NameTile(tiled(generated.number), pd, tiled(recession), tiled(component), curves)
        return _spread_tiles(self.mesh, work, (tiles, *more), self._names)

    def name_slopes(self, slopes: NDArray) -> Array:
        """[scenario, node] Slopes of the PDs, in tiles as `name_sums` takes them."""
        if not self.is_timed:
            return self._for_rows(slopes)
        return _tiled_curves(
            Curves(slopes.reshape(len(slopes), len(self.model.ends), -1), None), np.float32
        ).pd

    def collected(self, running: Any) -> Any:
        """What `over_names` started, as [tile, ...]."""
        return collect(running, self.model.block // _names.TILE)

    @property
    def _needs_times(self) -> bool:
        return self.is_timed or len(self.ends) > 1

    def _for_rows(self, by_node: NDArray) -> Array:
        assert self.parts.names is not None
        names = self.parts.names.names
        return name_pds(names.node, names.weight, by_node, np.float32)

    def _at_steps(self, losses: NDArray) -> NDArray:
        """[scenario, step] From a kernel's losses, which are by slot if it had curves."""
        return losses[:, self.ends - 1] if losses.ndim > 1 else losses[:, None]

    def _others(self, generated: Generated, lanes: Array | None) -> NDArray:
        """[scenario, step] The loss of the lanes and the pool. One score serves the pool in every step."""
        size, score = generated.size, generated.draws.pool_score
        losses = np.zeros((size, len(self.ends)))
        if lanes is not None:
            own = self._at_steps(collect(lanes, self.processes.shard_size(size)))
            losses += self.processes.gather_shards(own)
        if self.parts.pool is None:
            return losses
        if generated.curves is None or len(self.ends) == 1:
            return (
                losses
                + pool_losses(self.parts.pool, generated.node_pd, generated.node_recession, score)[
                    :size, None
                ]
            )
        pd, total = generated.curves.pd.reshape(len(score), -1), by_each_end(self.model.horizon.slots + 1)
        return (
            losses
            + pool_losses(self._pool_by_slot, pd, generated.node_recession, score, total)[self.ends, :size].T
        )

    @cached_property
    def _pool_by_slot(self) -> Pool:
        """The pool's sums on nodes at every end."""
        sums = np.array(self.parts.pool)
        by_end = sums.reshape(*sums.shape[:2], len(self.model.ends), -1)
        spread = np.zeros((*sums.shape[:2], self.model.horizon.slots + 1, by_end.shape[-1]))
        spread[:, :, self.model.ends] = by_end
        return Pool(*spread.reshape(*sums.shape[:2], -1))

    @cached_property
    def _names(self) -> NameBook:
        assert self.parts.names is not None
        names, lgd, clock = self.parts.names
        # Without its nodes, the program does not depend on the kind of PDs.
        plain = names._replace(node=None, weight=None)
        return on_each(
            self.mesh,
            NameBook(
                self.stream.keys.names, plain, lgd, self.stream.odds, clock if self._needs_times else None
            ),
        )

    @cached_property
    def _lanes(self) -> KernelBook:
        assert self.parts.lanes is not None
        return on_each(self.mesh, KernelBook(self.stream.keys.lanes, *self.parts.lanes))


def _over_horizon(recession: NDArray) -> NDArray:
    return recession if recession.ndim == 1 else recession[:, 1:].mean(axis=1)


_tiled_curves = jax.jit(tiled_curves, static_argnames="dtype")


@partial(jax.jit, static_argnames="mesh")
def spread_losses(mesh: Mesh, scenarios: Scenarios, book: KernelBook, curves: Curves | None = None) -> Array:
    """The book's `losses`, with the scenarios dealt among the devices."""
    return spread(mesh, lambda shard, book: book.losses(*shard), (scenarios, curves), book)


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
