"""A prepared model that keeps its shifted sample, so that a later question needs no new simulation."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.processes import ProcessGroup
from jaxcredit.kernels._names import Names
from jaxcredit.kernels._pool import over_nodes, pool_losses
from jaxcredit.kernels._shortfall import Simulation, SmallObligors, Twist, shortfall
from jaxcredit.kernels._timing import Curves, recession_by_node
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import Scenarios
from jaxcredit.portfolio.lgd import LossOnDefault, draw_moments, for_rows, regime_probability
from jaxcredit.portfolio.parameters import LossParameters, check_parameters
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.profiles import SlotWeights
from jaxcredit.portfolio.simulation.engine import Engine, Generated, Parts, Stream
from jaxcredit.portfolio.simulation.packing import KernelBook
from jaxcredit.portfolio.simulation.sampling import Run
from jaxcredit.portfolio.simulation.shifted import ShiftedSample
from jaxcredit.portfolio.simulation.split import SplitBook, split_book


class KeptSample(NamedTuple):
    """The shifted sample, and how it was drawn.

    Attributes:
        sample: Its losses and weights.
        stream: What gives its scenarios again.
        parts: The names alone.
        names: [name] Its obligor.
        largest_pooled: The size of the largest obligor in the pool; 0 if there was none.
    """

    sample: ShiftedSample
    stream: Stream
    parts: Parts
    names: NDArray
    largest_pooled: float


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedModel(PreparedModel):
    """A book with its loss model, ready for any question. A loss result keeps it as `model`.

    Of its attributes, `parameters`, `expected_loss` and `expected_shortfall` are for users. The rest may
    change.

    Attributes:
        kept: The sample from which the contributions came.
    """

    kept: KeptSample

    def expected_shortfall(self, parameters: LossParameters | None = None) -> Array:
        """The book's ES at the highest level, as a differentiable function of the parameters.

        The defaults of the sample behind the contributions are drawn again, with the same random numbers, and
        go to the kernel `expected_shortfall`. So the value has a Monte Carlo error of its own, which grows as
        the parameters leave the model's. Derivatives need float64, and reverse mode:

            with jax.enable_x64(True):
                gradient = jax.grad(loss.model.expected_shortfall)(loss.model.parameters)

        Args:
            parameters: This model's `parameters`, or a copy with other values. By default, its own.

        Returns:
            The expected shortfall of the performing loans over the horizon, in the book's currency.
        """
        if parameters is not None:
            check_parameters(parameters, self.parameters)
        with jax.enable_x64(True):
            es = self._shortfall(parameters or self.parameters)
        return es if isinstance(es, jax.core.Tracer) else np.float64(es)

    def engine(self) -> Engine:
        """What gives the kept sample's scenarios and its names' defaults again."""
        model, kept, is_timed = self.calibrated, self.kept, self.family.inputs.is_timed
        return Engine(device_mesh(), ProcessGroup(), model, self.lgd_error, kept.parts, kept.stream, is_timed)

    def _shortfall(self, parameters: LossParameters) -> Array:
        kept, size = self.kept, len(self.kept.sample)
        with jax.ensure_compile_time_eval():
            book, engine = split_book(self), self.engine()
            is_pooled = ~book.is_name & (book.rows.size <= kept.largest_pooled)
            parts = book.parts(is_pooled, book.pool(is_pooled) if kept.largest_pooled else None)
            blocks = [
                engine.generate(np.arange(first, first + engine.model.block))
                for first in range(0, size, engine.model.block)
            ]

        def joined(name: str, axis: int = 0) -> NDArray:
            """A field of the blocks, or of their draws, for the whole sample."""
            found = [getattr(each if name in Generated._fields else each.draws, name) for each in blocks]
            return np.concatenate(found, axis).take(np.arange(size), axis)

        model, draw = self.calibrate(parameters), joined("draw")
        pd, recession = model.conditional(draw, joined("shocks", axis=1))
        weights = joined("weights") * self.reweighting(model)[draw]
        if self.whole_scenarios:
            # Each scenario keeps the regimes that it drew, and is weighted by their new chance.
            drawn = joined("recession")
            weights *= regime_probability(recession, drawn) / regime_probability(joined("chance"), drawn)
            recession = drawn
        by_node, by_end = pd.reshape(size, -1), recession if recession.ndim > 1 else None
        scenarios = Scenarios(joined("number"), by_node, jnp.asarray(recession_by_node(by_node, recession)))
        curves = (
            Curves(pd.reshape(size, len(model.ends), -1, pd.shape[-1]), by_end) if engine.is_timed else None
        )
        losses, held = (
            self.traced_losses(parameters),
            jax.lax.stop_gradient((scenarios._replace(pd=pd), curves)),
        )
        others = _simulated_others(parts, kept.stream, *held, joined("pool_score"))
        small = _small_obligors(book, losses, scenarios, others)
        names, lgd = _names(book, losses), parts.names and parts.names.lgd
        clock = parts.names.clock if parts.names and engine.is_timed else None
        odds = kept.stream.odds if parts.names else np.ones((len(kept.stream.odds), 1))
        twist = Twist(odds, joined("component"), joined("chances"))
        level, key = self.inputs.options.levels[-1], kept.stream.keys.names
        simulation = Simulation(
            key,
            scenarios,
            names,
            weights,
            lgd,
            small,
            twist,
            joined("multiples"),
            clock,
            by_end,
            _scales(book, losses),
        )
        return parts.unit * _shortfall(level, simulation)


_shortfall = jax.jit(shortfall, static_argnums=0)
_lane_losses = jax.jit(KernelBook.losses)


def keep_sample(book: SplitBook, run: Run) -> SimulatedModel:
    """The book's model, with the shifted sample of this run."""
    prepared, engine = book.prepared, run.engine
    largest = 0.0 if run.is_pooled is None else float(np.max(book.rows.size, where=run.is_pooled, initial=0))
    kept = KeptSample(
        run.shifted, engine.stream, engine.parts._replace(lanes=None, pool=None), book.names, largest
    )
    own = {each.name: getattr(prepared, each.name) for each in fields(prepared)}
    model = SimulatedModel(**own, kept=kept)
    vars(model).update(vars(prepared))
    return model


def _simulated_others(
    parts: Parts, stream: Stream, scenarios: Scenarios, curves: Curves | None, pool_score: NDArray
) -> Array:
    """[scenario] The loss of the lanes and the pool, at their own amounts."""
    losses = jnp.zeros(len(pool_score))
    if parts.lanes is not None:
        own = scenarios._replace(recession=scenarios.recession.reshape(len(losses), -1)[:, -1])
        found = _lane_losses(KernelBook(stream.keys.lanes, *parts.lanes), own, curves)
        losses += found.reshape(len(found), -1)[:, -1]
    if parts.pool is not None:
        pd = scenarios.pd.reshape(len(losses), -1)
        losses += pool_losses(jax.tree.map(jnp.asarray, parts.pool), pd, scenarios.recession, pool_score)
    return losses


def _names(book: SplitBook, losses: LossOnDefault) -> Names:
    """With differentiable amounts. A book without names gets one that cannot default."""
    if book.all_pooled.names is None:
        return Names(jnp.zeros(1), node=np.zeros((1, 1), np.int32), weight=np.zeros((1, 1)))
    names = book.all_pooled.names.names

    def summed(amounts: Array) -> Array:
        own = _by_row(book, amounts)[book.name_rows]
        return jnp.pad(own, (0, len(names.at_stake) - len(own)))

    return names._replace(at_stake=summed(losses.at_stake), fixed=summed(losses.fixed))


def _scales(book: SplitBook, losses: LossOnDefault) -> Array | None:
    """[row] Under valuation, each of the names' exposures over its own."""
    if book.all_pooled.names is None or not book.all_pooled.names.clock.clock.revalues:
        return None
    assert book.rows.exposure is not None
    own = book.rows.exposure[book.name_rows]
    scales = _by_row(book, losses.exposure)[book.name_rows] / np.where(own, own, 1)
    return jnp.pad(scales, (0, len(book.all_pooled.names.names.at_stake) - len(scales)))


def _small_obligors(
    book: SplitBook, losses: LossOnDefault, scenarios: Scenarios, simulated: Array
) -> SmallObligors:
    """Their sums, differentiable in the amounts; and their loss, moved to the mean and variance of those."""
    rows, squares = book.rows, _squares(book, losses)
    if rows.profiles is None:
        squares = rows.segments.weights().to_nodes(squares)
    else:
        # An obligor's loans may run off unevenly, so this is near enough only for the change.
        own = SlotWeights.of(rows.segments.within(), np.mean(rows.profiles.shares() ** 2, axis=1))
        change = squares - _squares(book, book.prepared.loss_on_default())
        squares = book.small.square + own.to_nodes(change)
    means = book.prepared.mean_amounts(losses, ~book.is_name[book.prepared.exposures.obligor]) / rows.unit

    pd, recession = scenarios.pd, scenarios.recession
    old_mean, mean = (over_nodes(pd, recession, jnp.asarray(each)) for each in (book.small.mean, means))
    old, new = (
        over_nodes(pd * (1 - pd), recession, jnp.asarray(each)) for each in (book.small.square, squares)
    )
    moved = mean + (simulated - old_mean) * jnp.sqrt(jnp.where(old > 0, new / old, 1).clip(0))
    return SmallObligors(jax.lax.stop_gradient(moved), means, squares)


def _squares(book: SplitBook, losses: LossOnDefault) -> Array:
    """[regime, row] What it adds to the mean squared loss of its obligor's later rows; 0 for a name."""
    rows, is_small = book.rows, ~book.rows.to_rows(book.is_name)
    first, second = for_rows(draw_moments(rows.lgd)[:2], rows.lgd)
    at_stake, fixed = (_by_row(book, each) * is_small for each in (losses.at_stake, losses.fixed))

    def later(amounts: Array) -> Array:
        before = jnp.cumsum(amounts) - amounts
        return 0 * amounts if rows.lead is None else before - before[rows.first[rows.obligor]]

    def square(at_stake: Array, fixed: Array) -> Array:
        return fixed**2 + 2 * fixed * at_stake * first + at_stake**2 * second

    squares = square(later(at_stake) + at_stake, later(fixed) + fixed) - square(later(at_stake), later(fixed))
    return jnp.broadcast_to(squares, (2, len(rows)))


def _by_row(book: SplitBook, amounts: Array) -> Array:
    amounts = jnp.asarray(amounts) / book.rows.unit
    return amounts if isinstance(book.row, slice) else jnp.zeros(len(book.rows)).at[book.row].add(amounts)
