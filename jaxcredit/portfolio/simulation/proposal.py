"""The proposal for importance sampling: how far to shift the factors, and to raise the names' odds.

It is found by the cross-entropy method, on pilot scenarios that are no part of the simulation, and in which
all but the names are pooled. A poor proposal costs precision, and biases nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.portfolio.model import BLOCK, conditional_loss
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.segments import NodeWeights
from jaxcredit.portfolio.simulation.engine import Block, Engine, Stream
from jaxcredit.portfolio.simulation.modes import find_modes
from jaxcredit.portfolio.simulation.shifted import ShiftedSample
from jaxcredit.portfolio.strata import keys_for

# Unshifted scenarios bound every weight, and the second component serves the lower levels. The last goes as
# far as the factors must go to reach the tail alone: there the small loans lose most.
_SHARES, _STRENGTHS = np.array([0.2, 0.1, 0.35, 0.35]), np.array([0, 0.6, 1.05, 0.45])
_SCALES = np.array([1, 1, 1, 0.6])
_FIRST_SHIFT, _BEYOND, _FIRST_TAIL, _NARROWING = 2.0, 0.2, 1e-4, 100
_SUREST, _MOST_ODDS = 0.6, 1e9


class Pilot(NamedTuple):
    """The stream that was found, with the pilot's keys; and the scenarios of the last round."""

    stream: Stream
    blocks: list[Block]


def find_proposal(engine: Engine, level: float, prepared: PreparedModel) -> Pilot:
    """A proposal for the tail beyond `level`. The `engine` draws a plain sample, and has no lanes."""
    furthest = _BEYOND + max(ndtri(level), 0)
    strata = engine.stream.strata
    if engine.model.factors.copula.normals or prepared.can_gain:
        modes = find_modes(engine.model, strata, len(prepared.family.segments), max(furthest, _FIRST_SHIFT))
        strata = strata._replace(modes=modes)
    first = Stream(keys_for(0, "pilot"), strata, engine.stream.odds)
    stream = _mixture(first, _FIRST_SHIFT, furthest, first.odds[0])
    for tail in _tails(level, has_names=engine.parts.names is not None):
        engine = engine.drawing(stream)
        blocks = list(engine.blocks(0, BLOCK))
        sample = ShiftedSample.of(blocks)
        edges = sample.edges(1 - tail)
        in_tail = sample.weights * edges.contain(sample.losses)[0]
        position = np.concatenate([block.generated.draws.position[: len(block.losses)] for block in blocks])
        shift = max(np.average(position, weights=in_tail), 0)
        if not _has_cycle(engine, blocks[0]):
            shift = furthest = 0
        odds = _odds(engine, sample, 1 - tail) if engine.parts.names else stream.odds[0]
        stream = _mixture(stream, shift, furthest, odds)
    return Pilot(stream, blocks)


def _tails(level: float, has_names: bool) -> list[float]:
    """The probabilities of the rounds' tails. A name that is first seen in one round moves the next's VaR."""
    tails = [max(_FIRST_TAIL, 1 - level)]
    while tails[-1] > 1 - level or len(tails) < 2:
        tails.append(max(tails[-1] / _NARROWING, 1 - level))
    return [*tails, 1 - level] if has_names else tails


def _mixture(stream: Stream, shift: float, furthest: float, odds: NDArray) -> Stream:
    """Rounded, so that the last digits of the pilot's sums do not change the scenarios."""
    shifts = np.append(_STRENGTHS[:-1] * shift, max(shift, furthest))
    shifts, log_odds = (np.round(64 * each) / 64 for each in (shifts, np.outer(_STRENGTHS, np.log(odds))))
    strata = stream.strata._replace(
        shares=_SHARES, shifts=shifts, scales=_SCALES if furthest else np.ones(len(shifts))
    )
    return Stream(stream.keys, strata, np.exp(log_odds).astype(np.float32))


def _has_cycle(engine: Engine, block: Block) -> bool:
    generated = block.generated
    means = conditional_loss(generated.node_pd, generated.chance, engine.model.amounts)[: generated.size]
    return bool(np.ptp(means) > 1e-12 * np.abs(means).max())


def _odds(engine: Engine, sample: ShiftedSample, level: float) -> NDArray:
    """[row] What raises each name's PD in the tail to its chance of being in default there.

    A name that seldom defaults may still make much of the excess over VaR. It then goes by that share.
    """
    assert engine.parts.names is not None
    names, edges = engine.parts.names.names, sample.edges(level)
    lead = np.arange(len(names.at_stake)) if names.lead is None else names.lead
    to_rows = NodeWeights(np.asarray(names.node), np.asarray(names.weight), engine.model.amounts.shape[1])
    defaulted, own_excess, usual = np.zeros((3, len(lead)))
    for block in sample.in_blocks(engine, edges):
        pd = block.generated.node_pd
        sums = engine.collected(block.start_names(engine, pd))
        defaulted += sums.defaulted[:, 0].sum(axis=0)
        own_excess += sums.along.sum(axis=0)
        usual += to_rows.to_loans((block.weights * (block.tail.gap[0] >= -block.tail.tolerance[0])) @ pd)
    reached = sample.weights @ (sample.losses >= edges.var[0])
    excess = sample.weights @ np.maximum(sample.losses - edges.var[0], 0) / engine.parts.unit
    share_of_excess = np.bincount(lead, own_excess, len(lead)) / excess if excess else 0
    wanted = np.minimum(np.maximum(defaulted / (len(sample) * (1 - level)), share_of_excess), _SUREST)
    usual = np.clip(usual / reached, 1e-300, 1 - 1e-9)
    return np.clip(wanted / (1 - wanted) * (1 - usual) / usual, 1, _MOST_ODDS)[lead]
