"""One pass over the loans, which gathers their amounts at the nodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.portfolio.chunks import over
from jaxcredit.portfolio.exposures import Exposures
from jaxcredit.portfolio.lgd import LossOnDefault
from jaxcredit.portfolio.profiles import Profiles, Revaluations, SlotShares, by_end, gathered
from jaxcredit.portfolio.segments import PdBands, Segments


class NodeSums(NamedTuple):
    """An amount at a node is at risk from today until the node's end.

    Attributes:
        loss: [regime, node] The mean loss on default, in expansion and in recession.
        exposure: [node] The exposure at default.
        opening: [node] The same, were each slot's exposure that at its start.
    """

    loss: NDArray
    exposure: NDArray
    opening: NDArray


def slot_losses(on_default: LossOnDefault, shares: SlotShares, extras: NDArray | None) -> NDArray:
    """[regime, slot, loan] Its mean loss in each slot."""
    losses = on_default.means[:, None] * shares.loss
    return losses if extras is None else losses + extras * on_default.exposure


def sum_at_nodes(
    segments: Segments,
    profiles: Profiles | Revaluations | None,
    exposures: Exposures,
    loss_on_default: Callable[[slice], LossOnDefault],
    pieces: Sequence[slice],
) -> NodeSums:
    """Gather the loans, in these pieces."""

    def of_chunk(loans: slice) -> NDArray:
        own, on_default, exposure = segments.of(loans), loss_on_default(loans), exposures.amount[loans]
        if profiles is not None:
            shares, extras = profiles.of(loans).by_slot(), profiles.of(loans).extras()
            by_slot = [
                *slot_losses(on_default, shares, extras),
                exposure * shares.exposure,
                exposure * shares.opening,
            ]
            return gathered(own.within(), by_end(np.stack(by_slot)))
        sums = own.weights().to_nodes(np.vstack([on_default.means, exposure]))
        if isinstance(own, PdBands) and len(own.ends) > 1:
            whole_slots = replace(own, share=np.ones(len(exposure)))
            return np.vstack([sums, whole_slots.weights().to_nodes(exposure[None])])
        return np.vstack([sums, sums[-1]])

    sums = sum(over(of_chunk, pieces), np.zeros(()))
    return NodeSums(sums[:2], sums[2], sums[3])
