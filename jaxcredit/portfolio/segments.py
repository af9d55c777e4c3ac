"""Segments of the book: loans whose PDs a scenario gives together, at a few nodes.

A rated cell is a segment with one node. A band of PDs has up to seven, through which a polynomial gives each
loan's PD. A band has its nodes once for each *end*: a number of the horizon's slots by which PDs are needed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit, logit

from jaxcredit.errors import InputError
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.thinning import chebyshev_points, to_powers
from jaxcredit.portfolio.exposures import Exposures, Selection, renumber

BAND_NODES = 7  # on a band one logit wide, they give a PD to about one part in ten million
_LOGIT_OF_ZERO, _MOST_NODES, _ROUNDING = -200.0, 200_000, 1e-9


class NodeWeights(NamedTuple):
    """A linear map between loans and the nodes of all segments, flattened.

    Attributes:
        node: [loan, point] The nodes that give each loan's PD.
        weight: [loan, point] Its weights on them, which sum to 1.
        nodes: How many nodes there are.
    """

    node: NDArray
    weight: NDArray
    nodes: int

    @property
    def matrix(self) -> sparse.csr_array:
        """The same as a [loan, node] matrix."""
        loans, points = self.node.shape
        starts = np.arange(0, (loans + 1) * points, points, dtype=self.node.dtype)
        return sparse.csr_array((self.weight.ravel(), self.node.ravel(), starts), (loans, self.nodes))

    def refined(self, part: NDArray, weight: NDArray, parts: int) -> "NodeWeights":
        """With each node in so many parts, of which a loan reads some by [loan, part] weights."""
        node = (parts * self.node[..., None] + part[:, None]).reshape(
            len(part), self.node.shape[1] * part.shape[1]
        )
        return NodeWeights(
            node, (self.weight[..., None] * weight[:, None]).reshape(node.shape), parts * self.nodes
        )

    def to_loans(self, values: NDArray) -> NDArray:
        """From [node, ...] values, such as PDs, to the loans'."""
        return self.matrix @ values

    def to_nodes(self, amounts: Array) -> Array:
        """From [term, loan] amounts to their weighted sums at each node. It is differentiable."""
        if isinstance(amounts, jax.Array):
            return (
                jnp.zeros((len(amounts), self.nodes)).at[:, self.node].add(amounts[..., None] * self.weight)
            )
        if self.node.shape[1] > 1:
            return amounts @ self.matrix
        node = self.node[:, 0].astype(np.intp)
        return np.stack([np.bincount(node, each, self.nodes) for each in amounts])


@dataclass(frozen=True, eq=False)
class RatedCells:
    """Loans that take their cells' PDs, for the whole horizon.

    Attributes:
        segment: [loan] The cell of its obligor's loan with the highest PD for the next period.
        codes: [cell, dimension] Each cell's categories. The cells are in order of that PD.
        next_pd: [cell] That PD.
        ends: The one end, which is the horizon's.
    """

    segment: NDArray
    codes: NDArray
    next_pd: NDArray
    ends: NDArray

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def nodes(self) -> int:
        """The number of nodes in all."""
        return len(self)

    @property
    def nearest(self) -> NDArray:
        """[loan] Its node."""
        return self.segment

    @property
    def order_keys(self) -> tuple[NDArray, ...]:
        """[loan] Keys that tell apart loans with different PDs."""
        return (self.segment,)

    def of(self, loans: Selection) -> "RatedCells":
        """The same cells, with these loans alone."""
        return replace(self, segment=self.segment[loans])

    def weights(self) -> NodeWeights:
        """Each loan's weights on the nodes."""
        return NodeWeights(
            self.segment.astype(np.int32)[:, None], np.ones((len(self.segment), 1)), self.nodes
        )

    within = weights

    def defaults(self) -> "RatedCells":
        """The same, since a default is the only outcome."""
        return self


class Ageing(NamedTuple):
    """How the PDs of a hazard model's bands change as their loans grow older.

    Attributes:
        logits: [band, period] What is added to the logit. Over the first year, that leaves the PD as it is.
        error: The largest relative error of a cumulative PD that comes of joining ages.
    """

    logits: NDArray
    error: float


@dataclass(frozen=True, eq=False)
class PdBands:
    """Loans in bands of like PD. The nodes are in order of end, then of band, then of PD.

    Attributes:
        segment: [loan] Its band.
        position: [loan] Where its PD lies in the band, from −1 to 1.
        later: [loan] The first of the `ends` at or after its maturity, as a place among them.
        share: [loan] The share of the slot before that end for which it is at risk.
        example: [band] One of its loans.
        pd: [band, node] The through-the-cycle PD at each node.
        ends: The numbers of slots by which PDs are needed, perhaps from 0.
        ageing: That of the bands, under a hazard model.
        default_end: If the slots are outcomes, the end of those that are defaults.
        group: [band] With sectors, a number that the bands of one factor share.
    """

    segment: NDArray
    position: NDArray
    later: NDArray
    share: NDArray
    example: NDArray
    pd: NDArray
    ends: NDArray
    default_end: int | None = None
    group: NDArray | None = None
    ageing: Ageing | None = None

    def __len__(self) -> int:
        return len(self.pd)

    @property
    def earlier(self) -> NDArray:
        """[loan] The last of the ends at or before its maturity."""
        return self.later - (self.share < 1)

    @property
    def time(self) -> NDArray:
        """[loan] A number that rises with its time at risk."""
        return self.later + self.share

    @property
    def nodes(self) -> int:
        """The number of nodes in all."""
        return len(self.ends) * self.pd.size

    @property
    def nearest(self) -> NDArray:
        """[loan] A node near its PD, at its later end."""
        points = self.pd.shape[1]
        return self._first_node(self.later) + np.rint((self.position + 1) * (points - 1) / 2).astype(np.int32)

    @property
    def order_keys(self) -> tuple[NDArray, ...]:
        """[loan] Keys that tell apart loans with different PDs."""
        return (self.time, self.position, self.segment)

    def of(self, loans: Selection) -> "PdBands":
        """The same bands, with these loans alone. The examples stay those of the whole book."""
        return replace(
            self, **{name: getattr(self, name)[loans] for name in ("segment", "position", "later", "share")}
        )

    def defaults(self) -> "PdBands":
        """The same, with weights that give the chance of a default, and not of any outcome."""
        return (
            self
            if self.default_end is None
            else replace(self, later=np.minimum(self.later, self.default_end))
        )

    def within(self) -> NodeWeights:
        """Each loan's weights on the nodes of any one end: a polynomial in PD."""
        points = self.pd.shape[1]
        powers = np.ones((points, len(self.position)))
        for place in range(points - 2, -1, -1):
            np.multiply(powers[place + 1], self.position, out=powers[place])
        node = self._first_node(np.zeros((), int))[:, None] + np.arange(points, dtype=np.int32)
        return NodeWeights(node, powers.T @ to_powers(points), self.pd.size)

    def weights(self) -> NodeWeights:
        """The same on all the nodes, for its PD by its maturity: a line between two ends."""
        node, weight, each = self.within()
        if len(self.ends) > 1:
            node = np.hstack(
                [node + each * end.astype(np.int32)[:, None] for end in (self.later, self.earlier)]
            )
            weight = np.hstack([weight * self.share[:, None], weight * (1 - self.share[:, None])])
        return NodeWeights(node, weight, self.nodes)

    def _first_node(self, end: NDArray) -> NDArray:
        return (end.astype(np.int32) * len(self) + self.segment) * self.pd.shape[1]


Segments = RatedCells | PdBands


def rated_cells(
    exposures: Exposures, cell: NDArray, codes: NDArray, next_pd: NDArray, slots: int
) -> RatedCells:
    """Put the cells in order of `next_pd`, and each obligor in the last `cell` that it has a loan in."""
    order = np.argsort(next_pd, kind="stable")
    rank = np.argsort(order).astype(np.int16 if len(order) < 2**15 else np.int32)
    riskiest = np.zeros(exposures.obligors, rank.dtype)
    np.maximum.at(riskiest, exposures.obligor, rank[cell])
    return RatedCells(riskiest[exposures.obligor], codes[order], next_pd[order], np.array([slots]))


def band_slots(pd: NDArray, width: float) -> NDArray:
    """[loan] The step, of so many logits and counted from 0, in which its PD lies."""
    return _steps(np.maximum(logit(pd), _LOGIT_OF_ZERO), width)


def _steps(logits: NDArray, width: float) -> NDArray:
    slot = ((logits - _LOGIT_OF_ZERO) / width).astype(np.int64)
    slot -= slot.min()
    return slot


def most_bands(slots: int) -> int:
    """How many bands a horizon of so many slots allows."""
    return _MOST_NODES // (slots * BAND_NODES)


def pd_bands(
    pd: NDArray, kind: NDArray, width: float, at_risk: NDArray | int, slots: int, every_end: bool
) -> PdBands:
    """Band the loans.

    Args:
        pd: [loan] The through-the-cycle PD.
        kind: [loan] Loans of different kinds never share a band.
        width: The most that a band may span, in logits.
        at_risk: For how many slots each loan is at risk.
        slots: The number of slots in the horizon.
        every_end: Whether PDs are needed by the end of every slot, and not only where loans mature.
    """
    logits = np.maximum(logit(pd), _LOGIT_OF_ZERO)
    slot = _steps(logits, width)
    present, band = renumber(kind * (slot.max() + 1) + slot)
    del slot
    example = np.empty(len(present), np.intp)
    example[band[::-1]] = np.arange(len(band))[::-1]
    low, high = np.full(len(example), np.inf), np.full(len(example), -np.inf)
    np.minimum.at(low, band, logits)
    np.maximum.at(high, band, logits)
    middle, half_width = (low + high) / 2, (high - low) / 2
    position = np.clip((logits - middle[band]) / np.where(half_width > 0, half_width, 1)[band], -1, 1)
    nodes = middle[:, None] + half_width[:, None] * chebyshev_points(BAND_NODES if half_width.any() else 1)
    if nodes.size * slots > _MOST_NODES:
        raise InputError(
            f"The book's PDs need {nodes.size:,} points for each of {slots} periods or outcomes, over the "
            f"limit of {_MOST_NODES:,} in all. Round the PDs to a master scale, shorten the horizon, or use "
            "fewer different sectors, weights or asset correlations."
        )

    time = np.atleast_1d(at_risk)
    last_slot = np.ceil(time - _ROUNDING).astype(np.intp)
    share = np.where(last_slot - time < _ROUNDING, 1, time - last_slot + 1)
    ends = np.flatnonzero(np.bincount(np.concatenate([last_slot, last_slot[share < 1] - 1])))
    if every_end:
        ends = np.arange(slots + 1)
    node_pd = np.where(nodes > _LOGIT_OF_ZERO, expit(nodes), 0)
    later = np.searchsorted(ends, last_slot).astype(np.int16)
    later, share = (np.broadcast_to(each, len(band)) for each in (later, share))
    return PdBands(band, position, later, share, example, node_pd, ends)
