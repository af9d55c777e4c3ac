"""One pass over the shifted sample, which takes the sums behind every figure about the tail."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._name_sums import NameSums, in_tail
from jaxcredit.kernels._names import TILE, untiled
from jaxcredit.kernels._shortfall import excess_slopes
from jaxcredit.kernels._strata import REPLICATES
from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.chunks import over
from jaxcredit.portfolio.distribution import Measure
from jaxcredit.portfolio.horizon import Outcomes
from jaxcredit.portfolio.lgd import draw_moments, for_rows, loss_moments
from jaxcredit.portfolio.measures.sensitivities import Sensitivities
from jaxcredit.portfolio.measures.tail_scenario import ScenarioSums, TailScenario
from jaxcredit.portfolio.profiles import Revaluations
from jaxcredit.portfolio.rows import Rows
from jaxcredit.portfolio.simulation.sampling import Run
from jaxcredit.portfolio.simulation.shifted import Edges, TailBlock
from jaxcredit.portfolio.simulation.split import SplitBook

_SIZES = np.array([0, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
_LINEAR = 0.2  # of VaR's window: below it, a small obligor's chance in the tail is linear in its size


class NameTotals:
    """The names' sums over the scenarios.

    Attributes:
        fixed: [replicate, edge, row] Of the weighted chance that the row defaults in that tail, times the
            share of its amounts that is then lost.
        drawn: [replicate, edge, row] Of the same times its LGD.
        extra: [replicate, edge, row] The same for what the row loses beside its amounts.
        migration: [edge, row] The part of that which is no default's.
        mass: [replicate, edge, row] Of the tail's weight, with its obligor's default taken as a probability.
        per_pd: [row] Of the derivative of the excess over VaR by its through-the-cycle PD.
    """

    def __init__(self, rows: Rows, is_timed: bool) -> None:
        self._lead = rows.first[rows.obligor]
        self.migration = np.zeros((3, len(rows)))
        self.fixed, self.drawn, self.extra, self.mass = np.zeros((4, REPLICATES, 3, len(rows)))
        self.per_pd = np.zeros(len(rows))
        self._to_rows = None if is_timed else rows.segments.weights().matrix

    def add(self, block: TailBlock, sums: NameSums) -> tuple[NDArray, NDArray]:
        """Add a block. Return its derivatives by the [scenario, node] PDs and by the chances of recession."""
        rows = len(self.per_pd)
        block.add(self.fixed, sums.fixed[..., :rows])
        block.add(self.drawn, sums.drawn[..., :rows])
        block.add(self.extra, sums.extra[..., :rows])
        self.migration += sums.migration[..., :rows].sum(axis=0)
        block.add(self.mass, sums.defaulted[..., self._lead] + sums.spared[..., :rows])
        self.per_pd += sums.along[:, :rows].sum(axis=0, dtype=float)
        if self._to_rows is None:
            return untiled(sums.by_pd), untiled(sums.by_recession)
        by_pd = sums.by_pd[:, :rows].swapaxes(0, 1).reshape(rows, -1).astype(float)
        return (self._to_rows.T @ by_pd).T, untiled(sums.by_recession)


class SmallTotals:
    """The same for a small obligor, for a unit of its mean loss, by node and on a grid of its size.

    With its own default taken out, the loss is L with the chance 1 − p, and L less its size otherwise.
    If the slots are outcomes, a node stands for that of its own slot, and not for all up to its end.

    Attributes:
        sizes: [size] The grid, in the kernels' unit.
        in_tail: [edge, regime, size, node] Of the weighted chance that it defaults in that tail and regime.
        by_replicate: [replicate, edge, size, node] The same, with the regimes weighted by their mean losses.
        per_pd: [regime, size, node] Of the derivative of the excess over VaR by its through-the-cycle PD.
    """

    def __init__(self, sizes: NDArray, nodes: int, by_regime: NDArray, outcomes: Outcomes | None) -> None:
        self.sizes, self._by_regime, self._outcomes = sizes, by_regime, outcomes
        self.in_tail = np.zeros((3, 2, len(sizes), nodes))
        self.by_replicate = np.zeros((REPLICATES, 3, len(sizes), nodes))
        self.per_pd = np.zeros((2, len(sizes), nodes))

    def add(self, block: TailBlock, pd_slopes: NDArray) -> None:
        """Add a block. `pd_slopes` [scenario, node] are derivatives by the through-the-cycle PDs."""
        tail, pd, recession = block.tail, block.generated.node_pd, block.generated.node_recession
        if self._outcomes is not None:
            by_end = (each.reshape(len(pd), self._outcomes.slots + 1, -1) for each in (pd, pd_slopes))
            pd, pd_slopes = (np.diff(each, axis=1, prepend=0).reshape(len(pd), -1) for each in by_end)

        def by_regime(columns: NDArray, values: NDArray) -> NDArray:
            """[tile, ..., regime, size, node] The [..., size, scenario] columns times the nodes' values."""
            columns = (columns * tail.weights)[..., None, :, :]
            if recession.ndim == 1:
                return _by_tile(columns * np.stack([1 - recession, recession])[:, None], values)
            whole, in_recession = _by_tile(columns, values), _by_tile(columns, values * recession)
            return np.concatenate([whole - in_recession, in_recession], axis=-3)

        raised = in_tail(tail.gap[:, None] + self.sizes[:, None], tail.tolerance[:, None], tail.tie[:, None])
        now = raised[:, self.sizes == 0]
        by_tile = by_regime(raised, pd) + by_regime(now - raised, pd * pd)
        self.in_tail += by_tile.sum(axis=0)
        block.add(self.by_replicate, np.einsum("r,tergn->tegn", self._by_regime, by_tile))

        sizes = np.where(self.sizes, self.sizes, 1)[:, None]
        rising, falling = (
            np.where(self.sizes[:, None], each, now[0]) for each in excess_slopes(tail.gap[0], np.abs(sizes))
        )
        rising, falling = np.where(sizes < 0, falling, rising), np.where(sizes < 0, rising, falling)
        self.per_pd += (by_regime(rising, pd_slopes) + by_regime(falling - rising, pd * pd_slopes)).sum(
            axis=0
        )


def _by_tile(columns: NDArray, values: NDArray) -> NDArray:
    """[tile, ..., node] The products of [..., scenario] columns and [scenario, node] values, in each tile."""
    tiles = len(values) // TILE
    found = columns.reshape(-1, tiles, TILE).swapaxes(0, 1) @ values.reshape(tiles, TILE, -1)
    return found.reshape(tiles, *columns.shape[:-1], -1)


class TailSums(NamedTuple):
    """What the pass found.

    Attributes:
        edges: The three tails.
        scenarios: How many there are in the shifted sample.
        mass: [replicate, edge] The sum of the weights in each tail.
        es: The shifted sample's own ES.
        recession: The chance of a recession LGD in the tail.
        size: [outcome or 1, obligor] Its mean squared loss on default over its mean loss, there. It is 0 for
            a name.
        names: The names' sums.
        small: The small obligors'.
        sensitivities: The derivatives of ES, by name.
        scenario: The tail's mean scenario.
    """

    edges: Edges
    scenarios: int
    mass: NDArray
    es: Measure
    recession: float
    size: NDArray
    names: NameTotals
    small: SmallTotals
    sensitivities: dict[str, Estimate]
    scenario: TailScenario


def sum_tail(book: SplitBook, run: Run) -> TailSums:
    """Go through the shifted sample, at the highest level."""
    prepared, engine, sample = book.prepared, run.engine, run.shifted
    level, model = prepared.inputs.options.levels[-1], prepared.calibrated
    edges = sample.edges(level)
    in_tails = sample.weights * edges.contain(sample.losses)
    replicate = np.arange(len(sample)) % REPLICATES
    mass = np.column_stack([np.bincount(replicate, each, REPLICATES) for each in in_tails])
    recession = float(np.average(sample.recession, weights=in_tails[0]))

    size = _sizes(book, recession)
    grid = _grid(size.ravel(), (edges.var[2] - edges.var[1]) / book.rows.unit)
    small = SmallTotals(
        grid, book.rows.segments.nodes, np.abs(book.small.mean.sum(axis=1)), prepared.family.inputs.outcomes
    )
    names = NameTotals(book.rows.of(book.name_rows), engine.is_timed)
    sensitivities, scenario = Sensitivities(book), ScenarioSums(prepared)
    raised = prepared.family.raised(prepared.parameters)
    for block in sample.in_blocks(engine, edges):
        draws = block.generated.draws
        higher = np.asarray(model.with_pds(raised.pds).conditional(draws.draw, draws.shocks).pd)
        pd_slopes = (higher.reshape(len(higher), -1) - block.generated.node_pd) / raised.step
        running = block.start_names(engine, pd_slopes) if len(book.names) else None
        small.add(block, pd_slopes)
        scenario.add(block)
        by_pd = by_recession = np.zeros(())
        if running is not None:
            by_pd, by_recession = names.add(block, engine.collected(running))
        sensitivities.add(block, by_pd, by_recession, pd_slopes * raised.pd)

    es = sample.distribution._tail(level)["es"]
    found = sensitivities.estimates(len(sample), mass[:, 0], edges.var[0] / (es.value or 1))
    return TailSums(
        edges, len(sample), mass, es, recession, size, names, small, found, scenario.means(len(sample))
    )


def _sizes(book: SplitBook, recession: float) -> NDArray:
    """E[X · f(X)] is E[X] · f(that size), if X is certain or f is a line."""
    of_draws, chances = draw_moments(book.rows.lgd)[:2], np.array([1 - recession, recession])

    def of_chunk(chunk: slice) -> NDArray:
        rows = book.rows.of(chunk)
        own = for_rows(of_draws, rows.lgd)
        if rows.profiles is not None:
            moments = np.sum(rows.slot_moments(own) * chances[:, None, None], axis=1)
            return _ratio(
                rows,
                *(moments if isinstance(rows.profiles, Revaluations) else moments.sum(axis=1, keepdims=True)),
            )
        own = np.sum(own * chances[:, None], axis=1, keepdims=True)
        own = own if rows.lead is None or own.shape[-1] == 1 else own[..., rows.first]
        fixed = None if rows.fixed is None else rows.by_obligor(rows.fixed)
        mean, square = loss_moments(rows.by_obligor(rows.at_stake), fixed, own)[:, 0]
        return _ratio(rows, mean[None], square[None])

    size = np.hstack(list(over(of_chunk, book.rows.chunks())))
    size[:, book.names] = 0
    return size


def _ratio(rows: Rows, mean: NDArray, square: NDArray) -> NDArray:
    """Where an obligor's positions offset each other, its mean may be near 0."""
    ratio = square / (mean + 1e-300)
    return (ratio if rows.exposure is None else ratio.clip(-rows.size, rows.size)).astype(np.float32)


def _grid(size: NDArray, window: float) -> NDArray:
    """The sizes themselves if there are few, since the loss may then lie on their lattice."""
    least, largest = float(size.min(initial=0)), float(size.max(initial=0)) or 1.0
    distinct = np.unique(np.append(size[:: len(size) // 4096 + 1], [least, 0, largest]))
    if len(distinct) <= len(_SIZES):
        return distinct.astype(float)
    sides = (end * (_SIZES[[0, -1]] if abs(end) < _LINEAR * window else _SIZES) for end in (least, largest))
    return np.unique(np.concatenate(list(sides)))
