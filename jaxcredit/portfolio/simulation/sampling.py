"""The run of scenarios: how the book is drawn, who shares the work, and what is kept of it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.inference.processes import ProcessGroup
from jaxcredit.portfolio.distribution import Measure, StratifiedDistribution
from jaxcredit.portfolio.model import BLOCK, conditional_loss
from jaxcredit.portfolio.simulation import stopping
from jaxcredit.portfolio.simulation.engine import Block, Engine, Parts, Stream
from jaxcredit.portfolio.simulation.pooling import Pooling, error_bounds, lattice_step
from jaxcredit.portfolio.simulation.proposal import Pilot, find_proposal
from jaxcredit.portfolio.simulation.shifted import ShiftedSample
from jaxcredit.portfolio.simulation.split import SplitBook
from jaxcredit.portfolio.strata import keys_for
from jaxcredit.warning import CodedWarning

_SEEN_DEFAULTS = 30
_LUMPY_ODDS = 10  # where the tail raises a name's odds so far, the others' shares need twice the scenarios
_FEWEST_SHIFTED, _USUAL_SHIFTED, _MOST_SHIFTED = 2048, 16_384, 2**18
_MOST_PDS, _FREE_DEFAULTS = 2**24, 5e7  # in the shifted sample
_MOST_EARLIER = 2**24  # losses by the end of a step


class Checkpoint(Protocol):
    """Keeps the losses as they come, so that a later run need not simulate them."""

    def begin(self, fingerprint: str, steps: int) -> NDArray:
        """The [scenario, step] losses that are kept already, of the simulation that now begins."""

    def add(self, first: int, losses: NDArray) -> None:
        """Keep the [scenario, step] losses of the scenarios from the number `first`."""


@dataclass(frozen=True)
class Resources:
    """What a simulation runs on, and reports its progress to. None of it changes a loss."""

    mesh: Mesh
    advance: Callable[[int], None]
    processes: ProcessGroup = field(default_factory=ProcessGroup)
    checkpoint: Checkpoint | None = None


class Sample(NamedTuple):
    """What is kept of a run.

    Attributes:
        distribution: The losses.
        factor_weights: [scenario] With importance sampling, the likelihood ratios of the factors alone.
        first: The first scenarios, with all that the tail's sums need.
        earlier: [scenario, step] The loss by the end of each step but the last. A very long run keeps it for
            its first scenarios alone.
        warnings: About the precision of the measures.
    """

    distribution: StratifiedDistribution
    factor_weights: NDArray | None
    first: ShiftedSample
    earlier: NDArray
    warnings: list[CodedWarning]


class Run(NamedTuple):
    """A finished simulation.

    Attributes:
        sample: The scenarios that are reported.
        pooling: What was pooled, if anything.
        is_pooled: [obligor] Who was.
        engine: What draws scenarios that are shifted into the tail.
        shifted: Those scenarios. With importance sampling, they begin as the reported ones do.
    """

    sample: Sample
    pooling: Pooling | None
    is_pooled: NDArray | None
    engine: Engine
    shifted: ShiftedSample


def run_simulation(book: SplitBook, resources: Resources) -> Run:
    """Simulate with the largest pool whose bound holds. If the errors come out too small, try again."""
    options = book.prepared.inputs.options
    plain = plain_engine(book, resources)
    pilot = find_proposal(plain, options.levels[-1], book.prepared)
    purpose = "losses" if options.importance_sampling else "tail"
    shifted = pilot.stream._replace(keys=keys_for(options.seed, purpose))
    stream = shifted if options.importance_sampling else plain.stream
    for parts, pooling, is_pooled in _ways_to_draw(book, pilot):  # noqa: B007
        engine = replace(plain, parts=parts, stream=stream)
        sample = run_scenarios(replace(engine, by_step=True), book, resources)
        if pooling is None or pooling.holds_for(sample.distribution):
            break
        resources.advance(-sample.distribution.scenarios)

    engine, size = (
        engine.drawing(shifted),
        _shifted_size(book, pilot, is_pooled, sample.distribution.scenarios),
    )
    if options.importance_sampling and size <= len(sample.first):
        return Run(sample, pooling, is_pooled, engine, sample.first.head(size))
    known = sample.first.losses[:, None] if options.importance_sampling else np.zeros(0)
    return Run(
        sample, pooling, is_pooled, engine, ShiftedSample.of(engine.blocks(0, size, len(known), known))
    )


def rough_es(book: SplitBook, resources: Resources) -> Measure:
    """The ES at the highest level, from a small shifted sample with all but the names pooled."""
    options, plain = book.prepared.inputs.options, plain_engine(book, resources)
    stream = find_proposal(plain, options.levels[-1], book.prepared).stream
    engine = plain.drawing(stream._replace(keys=keys_for(options.seed, "tail")))
    return ShiftedSample.of(engine.blocks(0, _USUAL_SHIFTED)).distribution._tail(options.levels[-1])["es"]


def plain_engine(book: SplitBook, resources: Resources) -> Engine:
    """An engine that shifts nothing, with every small obligor in the pool."""
    prepared, parts = book.prepared, book.all_pooled
    odds = np.ones(
        (len(prepared.strata.shares), len(parts.names.names.at_stake) if parts.names else 0), np.float32
    )
    stream = Stream(keys_for(prepared.inputs.options.seed, "losses"), prepared.strata, odds)
    model, is_timed = prepared.calibrated, prepared.family.inputs.is_timed
    return Engine(resources.mesh, resources.processes, model, prepared.lgd_error, parts, stream, is_timed)


def run_scenarios(engine: Engine, book: SplitBook, resources: Resources) -> Sample:
    """Simulate as many scenarios as the options ask for, or as their precision needs."""
    options, processes, checkpoint = book.prepared.inputs.options, resources.processes, resources.checkpoint
    fingerprint = engine.fingerprint if checkpoint or processes.size > 1 else ""
    remedy = "Machines of different kinds round differently: fit once, and name the saved fits in the job."
    processes.agree({"their fitted models": fingerprint}, remedy)
    kept = checkpoint.begin(fingerprint, len(engine.ends)) if checkpoint else np.zeros(0)
    known = int(processes.broadcast(np.array([len(kept)]))[0])

    tally = _Tally(book)
    done, goal = 0, stopping.first_size(options)
    while done < goal:
        for block in engine.blocks(done, goal, known, kept):
            if checkpoint:
                checkpoint.add(done, block.by_step)
            tally.add(block, done)
            done += len(block.losses)
            resources.advance(len(block.losses))
        distribution = tally.distribution()
        unseen_error = _unseen_error(book, distribution)
        goal = stopping.next_size(distribution, options, unseen_error)
    factor_weights = np.concatenate(tally.factor_weights) if options.importance_sampling else None
    first = ShiftedSample(*map(np.concatenate, zip(*tally.first, strict=True)))
    return Sample(
        distribution,
        factor_weights,
        first,
        np.concatenate(tally.earlier),
        list(stopping.precision_warnings(distribution, options, unseen_error)),
    )


def _ways_to_draw(book: SplitBook, pilot: Pilot) -> Iterator[tuple[Parts, Pooling | None, NDArray | None]]:
    """The pools that may serve, the largest first, each with who is in it; and last, no pool."""
    options, rows = book.prepared.inputs.options, book.rows
    es = ShiftedSample.of(pilot.blocks).distribution.es(options.levels[-1])
    for is_pooled in book.pools() if options.method == "auto" else ():
        pool, size = book.pool(is_pooled), rows.size
        step = lattice_step(size[is_pooled]) if rows.lgd is None and rows.profiles is None else 0.0
        bounds = error_bounds(
            pool, rows.unit, step, pilot.blocks, options.levels, book.prepared.inputs.span.steps
        )
        pooling = Pooling(int(np.count_nonzero(is_pooled)), float(pool.most[0].sum() / size.sum()), bounds)
        if pooling.may_hold(options, es):
            yield book.parts(is_pooled, pool), pooling, is_pooled
    yield book.parts(None, None), None, None


def _shifted_size(book: SplitBook, pilot: Pilot, is_pooled: NDArray | None, scenarios: int) -> int:
    """It grows with the run, but costs the lanes at most a quarter more, and is small for a wide model."""
    prepared = book.prepared
    is_reused = prepared.inputs.options.importance_sampling
    is_lumpy = pilot.stream.odds.max(initial=1) > _LUMPY_ODDS
    wanted = scenarios * (2 if is_lumpy else 1) // (1 if is_reused else 2)
    wanted = np.clip(
        wanted if wanted == scenarios and is_reused else wanted // BLOCK * BLOCK,
        _USUAL_SHIFTED,
        _MOST_SHIFTED,
    )
    wanted = min(wanted, max(_MOST_PDS // prepared.calibrated.width // BLOCK * BLOCK, _USUAL_SHIFTED))
    small = book.small.count[0]
    in_lanes = 1.0 if is_pooled is None else 1 - np.count_nonzero(is_pooled) / max(small.sum(), 1)
    generated = pilot.blocks[0].generated
    shifted = in_lanes * np.mean(generated.node_pd[: generated.size] @ small)
    usual = in_lanes * prepared.mean_pds.value.sum(axis=0) @ small
    affordable = max(_FREE_DEFAULTS, scenarios * usual / 4) / max(shifted, 1)
    return int(
        min(
            wanted,
            max(affordable // _FEWEST_SHIFTED * _FEWEST_SHIFTED, _FEWEST_SHIFTED, scenarios * is_reused),
        )
    )


class _Tally:
    """What is kept of each block."""

    def __init__(self, book: SplitBook) -> None:
        self.prepared = book.prepared
        self.is_weighted = book.prepared.inputs.options.importance_sampling
        self.losses, self.means, self.weights, self.factor_weights = (list[NDArray]() for _ in range(4))
        self.first: list[tuple] = []
        self.earlier: list[NDArray] = []

    def add(self, block: Block, first: int) -> None:
        generated, amounts = block.generated, self.prepared.calibrated.amounts
        means = conditional_loss(generated.node_pd, generated.recession, amounts) * generated.multiples
        self.losses.append(block.losses)
        self.means.append(means[: generated.size])
        if self.is_weighted:
            self.weights.append(block.weights)
            self.factor_weights.append(generated.draws.weights[: generated.size])
        if first < _MOST_SHIFTED:
            self.first.append(block[:4])
        if first * block.by_step.shape[1] < _MOST_EARLIER:
            self.earlier.append(block.by_step[:, :-1].copy())

    def distribution(self) -> StratifiedDistribution:
        losses, means = np.concatenate(self.losses), np.concatenate(self.means)
        weights = np.concatenate(self.weights) if self.is_weighted else None
        return StratifiedDistribution(losses, means, weights, _mean=self.prepared.mean)


def _unseen_error(book: SplitBook, distribution: StratifiedDistribution) -> float:
    """The error that ES must have from obligors that seldom default, and alone pass VaR when they do.

    It comes from their PDs, since the losses show nothing of an obligor that has not defaulted. Importance
    sampling makes the names default, so they do not count then.
    """
    prepared, scenarios = book.prepared, distribution.scenarios
    level, unit = prepared.inputs.options.levels[-1], book.rows.unit
    var, es = distribution.var(level), distribution.es(level)
    headroom = max(var - distribution.expected, 0) / unit
    large = np.flatnonzero(book.rows.size > headroom)
    if distribution.weights is not None:
        large = large[~book.is_name[large]]
    rows = book.rows.of(book.rows.rows_of(large))
    pd = rows.segments.defaults().weights().to_loans(prepared.mean_pds.value.sum(axis=0))
    amount = rows.means().min(axis=0)
    if rows.profiles is not None and len(rows):
        amount = amount * rows.profiles.shares().max(axis=(0, 1))
    whole = rows.to_rows(rows.by_obligor(amount)).clip(0)
    # The expected loss, which stands for the others' loss, has this obligor's own in it.
    squared_excess = amount / np.where(whole > 0, whole, 1) * np.maximum(whole * (1 - pd) - headroom, 0) ** 2
    second_moment = np.sum(pd * squared_excess, where=pd * scenarios <= _SEEN_DEFAULTS) / (1 - level) ** 2
    return unit * math.sqrt(max(second_moment - ((es - var) / unit) ** 2, 0) / scenarios)
