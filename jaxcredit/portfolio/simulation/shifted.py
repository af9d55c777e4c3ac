"""A sample that is shifted into the tail, and where each of its scenarios stands there."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels._name_sums import TailTile, in_tail, name_sums
from jaxcredit.kernels._names import TILE, tiled
from jaxcredit.kernels._shortfall import TIE, tie_share
from jaxcredit.kernels._strata import REPLICATES
from jaxcredit.portfolio.distribution import Measure, StratifiedDistribution
from jaxcredit.portfolio.simulation.engine import Block, Engine, Generated

_WINDOW = 0.1
_SUMS = {each: partial(name_sums, by_regime=each) for each in (False, True)}


class Edges(NamedTuple):
    """Three tails: the level's own, a wider and a narrower. Between the last two lies VaR's window.

    Attributes:
        tail: [edge] Its probability.
        var: [edge] The loss at which it starts.
        tie: [edge] The share that it takes of the losses which tie there.
    """

    tail: NDArray
    var: NDArray
    tie: NDArray

    def contain(self, losses: NDArray) -> NDArray:
        """[edge, scenario] The share of each of these losses that lies in each tail."""
        var = self.var[:, None]
        return in_tail(losses - var, TIE * abs(var), self.tie[:, None])


class TailBlock(NamedTuple):
    """A block of scenarios in whole tiles, each of which is from one replicate.

    Attributes:
        generated: The scenarios.
        replicate: [tile] Its replicate.
        weights: [scenario] Its likelihood ratio; 0 for the padding.
        tail: Where they stand, in the unit of the kernels. Its weights include their multiples.
    """

    generated: Generated
    replicate: NDArray
    weights: NDArray
    tail: TailTile

    def start_names(self, engine: Engine, pd_slopes: NDArray) -> Any:
        """Start the work that gives each tile's `NameSums`, along these [scenario, node] slopes."""
        tiles = jax.tree.map(lambda values: tiled(values.T.astype(np.float32)), self.tail)
        work = _SUMS[engine.model.lgd.moves_each_default]
        return engine.over_names(work, self.generated, tiles, engine.name_slopes(pd_slopes))

    def add(self, totals: NDArray, by_tile: NDArray) -> None:
        """Add each tile's values to its replicate's totals."""
        for replicate, values in zip(self.replicate, by_tile, strict=True):
            totals[replicate] += values


@dataclass(frozen=True, eq=False)
class ShiftedSample:
    """The first scenarios of a stream, with the fields of their `Block`s."""

    losses: NDArray
    weights: NDArray
    chances: NDArray
    recession: NDArray

    def __len__(self) -> int:
        return len(self.losses)

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> "ShiftedSample":
        """These blocks, joined."""
        return cls(*map(np.concatenate, zip(*(block[:4] for block in blocks), strict=True)))

    def head(self, size: int) -> "ShiftedSample":
        """The first so many."""
        return ShiftedSample(*(getattr(self, each.name)[:size].copy() for each in fields(self)))

    @cached_property
    def distribution(self) -> StratifiedDistribution:
        """For its VaR and ES."""
        no_mean = Measure(np.nan, np.zeros(REPLICATES))
        return StratifiedDistribution(self.losses, self.losses, self.weights, _mean=no_mean)

    def edges(self, level: float) -> Edges:
        """The tails around this level."""
        tails = edge_tails(level)
        var = np.array([self.distribution._var(tail).value for tail in tails])
        ties = [tie_share(self.losses, self.weights, *edge) for edge in zip(var, tails, strict=True)]
        return Edges(tails, var, np.array(ties))

    def in_blocks(self, engine: Engine, edges: Edges) -> Iterator[TailBlock]:
        """Generate the scenarios again, by the `engine` that drew them. No lane's default is drawn."""
        block = engine.model.block
        each = -(-len(self) // (REPLICATES * TILE)) * TILE
        numbers = np.arange(each * REPLICATES).reshape(each, REPLICATES).T.ravel()
        for number in pad_rows(numbers + 1, -(-len(numbers) // block) * block).reshape(-1, block) - 1:
            is_real = (number >= 0) & (number < len(self))
            kept = np.where(is_real, number, 0)
            generated = engine.generate(kept)
            scale, var = generated.multiples * engine.parts.unit, edges.var[:, None]
            weights = self.weights[kept] * is_real
            tail = TailTile(
                gap=(self.losses[kept] - var) / scale,
                tolerance=TIE * abs(var) / scale,
                tie=np.repeat(edges.tie[:, None], block, axis=1),
                weights=weights * generated.multiples,
                chances=self.chances[kept].T,
            )
            yield TailBlock(generated, number[::TILE] % REPLICATES, weights, tail)


def edge_tails(level: float) -> NDArray:
    """[edge] The probabilities of the three tails."""
    reach = min(_WINDOW * (1 - level), level / 2)
    return 1 - level + np.array([0, reach, -reach])
