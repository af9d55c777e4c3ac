"""One pass over the loans, which gathers their amounts at the nodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.portfolio.chunks import over
from jaxcredit.portfolio.exposures import Exposures
from jaxcredit.portfolio.lgd import LossOnDefault
from jaxcredit.portfolio.profiles import Profiles, by_end, gathered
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


def sum_at_nodes(
    segments: Segments,
    profiles: Profiles | None,
    exposures: Exposures,
    loss_on_default: Callable[[slice], LossOnDefault],
    pieces: Sequence[slice],
) -> NodeSums:
    """Gather the loans, in these pieces."""

    def of_chunk(loans: slice) -> NDArray:
        own, losses, exposure = segments.of(loans), loss_on_default(loans).means, exposures.amount[loans]
        if profiles is not None:
            shares = profiles.of(loans).by_slot()
            by_slot = [*losses[:, None] * shares.loss, exposure * shares.exposure, exposure * shares.opening]
            return gathered(own.within(), by_end(np.stack(by_slot)))
        sums = own.weights().to_nodes(np.vstack([losses, exposure]))
        if isinstance(own, PdBands) and len(own.ends) > 1:
            whole_slots = replace(own, share=np.ones(len(exposure)))
            return np.vstack([sums, whole_slots.weights().to_nodes(exposure[None])])
        return np.vstack([sums, sums[-1]])

    sums = sum(over(of_chunk, pieces), np.zeros(()))
    return NodeSums(sums[:2], sums[2], sums[3])
