"""Loans whose loss on default changes with its time. No table of all loans by all months is ever held."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import padded_size
from jaxcredit.kernels._timing import Clock, Profile, SlotShares, slot_moments, slot_shares
from jaxcredit.kernels.arrays import Array
from jaxcredit.portfolio.chunks import CHUNK
from jaxcredit.portfolio.exposures import Selection
from jaxcredit.portfolio.horizon import Horizon
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.schedules import loan_collateral, schedules_of
from jaxcredit.portfolio.segments import NodeWeights, Segments

_FEWEST = 1024


class SlotWeights(NamedTuple):
    """The same linear map as `NodeWeights`, for loans that have a weight on every end.

    Attributes:
        within: The loans' weights on the nodes of any one end.
        by_end: [end, loan] Their weights on the ends.
    """

    within: NodeWeights
    by_end: NDArray

    @classmethod
    def of(cls, within: NodeWeights, shares: NDArray) -> "SlotWeights":
        """For [slot, loan] `shares` of each slot's PD, which is that by its end less that by its start."""
        return cls(within, by_end(shares))

    def refined(self, part: NDArray, weight: NDArray, parts: int) -> "SlotWeights":
        """As for `NodeWeights`."""
        return self._replace(within=self.within.refined(part, weight, parts))

    def to_loans(self, values: NDArray) -> NDArray:
        """From [node, ...] values to the loans'."""
        ends, loans = self.by_end.shape
        columns = values.reshape(ends, self.within.nodes, -1).swapaxes(0, 1).reshape(self.within.nodes, -1)
        at_ends = self.within.to_loans(columns).reshape(loans, ends, -1)
        return np.einsum("en,nec->nc", self.by_end, at_ends).reshape(loans, *values.shape[1:])

    def to_nodes(self, amounts: Array) -> Array:
        """From [term, loan] amounts to their weighted sums at each node. It is differentiable."""
        if isinstance(amounts, jax.Array):
            return jnp.hstack([self.within.to_nodes(amounts * each) for each in self.by_end])
        return gathered(self.within, amounts[:, None] * self.by_end)


def by_end(by_slot: NDArray) -> NDArray:
    """[..., end, loan] Amounts on the cumulative PDs, that come to these [..., slot, loan] on the slots'."""
    found = np.zeros((*by_slot.shape[:-2], by_slot.shape[-2] + 1, by_slot.shape[-1]))
    found[..., 1:, :] = by_slot
    found[..., 1:-1, :] -= by_slot[..., 1:, :]
    return found


def gathered(within: NodeWeights, amounts: NDArray) -> NDArray:
    """[term, node] The sums of [term, end, loan] amounts."""
    return within.to_nodes(amounts.reshape(-1, amounts.shape[-1])).reshape(len(amounts), -1)


@dataclass(frozen=True, eq=False)
class Profiles:
    """The `profile` of some loans over the `horizon`."""

    profile: Profile
    horizon: Horizon

    @property
    def chunk(self) -> int:
        """How many loans to take at a time, so that their slots take little memory."""
        return chunk_for(self.horizon.slots)

    @property
    def is_secured(self) -> NDArray | bool:
        """[loan] Whether its collateral sets its LGD."""
        return self.profile.cover is not None and ~np.isnan(self.profile.cover)

    @property
    def columns(self) -> list[NDArray]:
        """[loan] Each term in which the loans may differ."""
        terms = jax.tree.leaves((self.profile.schedules, self.profile.cover))
        return [np.nan_to_num(each, posinf=-1) for each in terms if each.ndim]

    def of(self, loans: Selection) -> "Profiles":
        """The same for some of the loans."""
        return replace(self, profile=self.profile.mapped(lambda column: column[loans]))

    def shares(self) -> SlotShares:
        """Their means in each slot. Take a chunk of loans at a time."""
        size = len(self.profile.schedules.months)
        found = slot_shares(self._padded(self._size(size)), self._months)
        return SlotShares._make(np.asarray(each)[:, :size] for each in found)

    def moments(self, amounts: NDArray, of_draws: NDArray, obligor: NDArray | None) -> NDArray:
        """`slot_moments` as [order, regime or 1, slot, obligor], likewise."""
        loans = amounts.shape[1]
        size = self._size(loans)
        spare = [(0, 0), (0, size - loans)]
        found = slot_moments(
            self._padded(size),
            self._months,
            np.pad(amounts, spare),
            np.pad(of_draws, [(0, 0), *spare]) if of_draws.shape[-1] > 1 else of_draws,
            None if obligor is None else np.pad(obligor, spare[1], "edge"),
        )
        return np.moveaxis(np.asarray(found), 0, 2)[..., : loans if obligor is None else obligor[-1] + 1]

    def monthly(self) -> "Profiles":
        """The same, with a slot for each month."""
        return replace(self, horizon=replace(self.horizon, steps=self.horizon.months, step_months=1))

    def _size(self, loans: int) -> int:
        return _FEWEST if loans <= _FEWEST else padded_size(loans, self.chunk)

    def _padded(self, size: int) -> Profile:
        return self.profile.mapped(lambda column: np.pad(column, (0, size - len(column))))

    @property
    def _months(self) -> NDArray:
        return 1.0 + np.arange(self.horizon.months).reshape(self.horizon.slots, -1)


def chunk_for(slots: int) -> int:
    """How many loans to take at a time, where each has a few numbers for each of so many slots."""
    return max(CHUNK >> max((slots - 1).bit_length() - 2, 0), _FEWEST)


def loss_weights(segments: Segments, profiles: Profiles | None) -> NodeWeights | SlotWeights:
    """What turns the nodes' PDs into the expected share of each loan's loss on default that is lost."""
    if profiles is None:
        return segments.weights()
    return SlotWeights.of(segments.within(), profiles.shares().loss)


def kernel_clock(horizon: Horizon, profiles: Profiles | None, rows: int) -> Clock:
    """The profiles as the loss kernels take them: in float32, and padded to so many rows."""
    slot_months = np.float32(horizon.slot_months)
    if profiles is None:
        return Clock(slot_months, None)
    narrow = jax.tree.map(
        lambda each: each.astype(np.float32) if each.dtype.kind == "f" else each, profiles._padded(rows)
    )
    return Clock(slot_months, narrow)


def loan_profiles(inputs: LossInputs, rows: Selection) -> Profiles | None:
    """Those of some rows of the book; None unless the job has a schedule or collateral."""
    book, horizon = inputs.book, inputs.span
    if not (book.asked.schedule or book.asked.collateral):
        return None
    exposure = book.exposure[rows]
    scale = np.where(exposure > 0, exposure, 1)
    schedules, secured = schedules_of(book, rows), loan_collateral(inputs, rows, horizon.months)
    commitment = schedules.commitment / scale if schedules.commitment.ndim else np.zeros(())
    schedules = schedules._replace(
        balance=np.asarray(1 - commitment),
        commitment=commitment,
        months=np.broadcast_to(schedules.months, exposure.shape),
    )
    schedules = jax.tree.map(np.asarray, schedules)
    if secured is None:
        return Profiles(Profile(schedules, None, np.zeros(()), np.ones(1)), horizon)
    cover = np.broadcast_to(secured.value / scale, exposure.shape)
    return Profiles(Profile(schedules, cover, np.array(secured.floor, float), secured.index), horizon)
