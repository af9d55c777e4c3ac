"""Loans whose loss depends on the slot: on a default's time, or under valuation on the outcome.

A run takes them a chunk at a time. Only the differentiable measures hold all loans by all months.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels._timing import Profile, Revaluation, by_month
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.schedule import Schedules, rundown
from jaxcredit.portfolio.chunks import CHUNK
from jaxcredit.portfolio.exposures import Selection
from jaxcredit.portfolio.horizon import Horizon, Outcomes
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.schedules import Secured, loan_collateral, schedules_of
from jaxcredit.portfolio.segments import NodeWeights, Segments

_FEWEST = 1024

_rundown = jax.jit(rundown)


class SlotShares(NamedTuple):
    """For a unit of today's exposure, as [slot, loan].

    Attributes:
        loss: The mean of what multiplies the loss on default.
        exposure: The mean exposure.
        opening: The exposure in the slot's first month.
    """

    loss: NDArray
    exposure: NDArray
    opening: NDArray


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
    """Some loans' `schedules` and any `collateral`, for a unit of today's exposure, over the `horizon`."""

    schedules: Schedules
    collateral: Secured | None
    horizon: Horizon

    @property
    def chunk(self) -> int:
        """How many loans to take at a time, so that their months take little memory."""
        return chunk_for(self.horizon)

    @property
    def is_secured(self) -> NDArray | bool:
        """[loan] Whether its collateral sets its LGD."""
        return self.collateral is not None and ~np.isnan(self.collateral.value)

    @property
    def columns(self) -> list[NDArray]:
        """[loan] Each term in which the loans may differ."""
        terms = [*self.schedules, *(self.collateral or ())[:1]]
        return [np.nan_to_num(each, posinf=-1) for each in terms if each.ndim]

    def of(self, loans: Selection) -> "Profiles":
        """The same for some of the loans."""
        schedules = Schedules._make(column[loans] if column.ndim else column for column in self.schedules)
        collateral = self.collateral and self.collateral._replace(value=self.collateral.value[loans])
        return Profiles(schedules, collateral, self.horizon)

    def shares(self) -> NDArray:
        """[slot, month of the slot, loan] What multiplies its loss. Take a chunk of loans at a time."""
        loans, months = len(self.schedules.months), 1.0 + np.arange(self.horizon.months)
        size = _FEWEST if loans <= _FEWEST else padded_size(loans, self.chunk)
        with jax.ensure_compile_time_eval():
            found = np.asarray(by_month(self.padded(size), months))[:, :loans]
        return found.reshape(self.horizon.slots, self.horizon.slot_months, loans)

    def extras(self) -> None:
        """Nothing is lost but on default."""

    def for_kernel(self, size: int) -> Profile:
        """As the loss kernels take them: in float32, and padded to so many loans."""
        return jax.tree.map(lambda each: np.asarray(each, np.float32), self.padded(size))

    def by_slot(self) -> SlotShares:
        """Their means in each slot, likewise."""
        loss = self.shares()
        exposure = loss if self.collateral is None else replace(self, collateral=None).shares()
        return SlotShares(loss.mean(axis=1), exposure.mean(axis=1), exposure[:, 0])

    def padded(self, size: int) -> Profile:
        """As the kernels take them, for so many loans."""
        schedules = _rundown(
            Schedules._make(pad_rows(each, size) if each.ndim else each for each in self.schedules)
        )
        if self.collateral is None:
            return Profile(schedules, None, np.zeros(()), np.ones(1))
        value, floor, index = self.collateral
        return Profile(schedules, pad_rows(value, size), np.array(floor, float), index)


@dataclass(frozen=True, eq=False)
class Revaluations:
    """It stands where `Profiles` do. A loan loses its loss on default times its share, and any extra.

    Attributes:
        changes: [1 + class, loan] For a unit of exposure, its value unchanged less its face value, and then
            less its value in each class, from the worst.
        at_risk: [loan] The number of the outcomes of default that come before it matures.
        horizon: The outcomes.
        value: The value of the whole book that they came from, if no rating changes.
    """

    changes: NDArray
    at_risk: NDArray
    horizon: Outcomes
    value: float

    chunk = CHUNK // 2
    is_secured = False

    @property
    def columns(self) -> list[NDArray]:
        """[loan] Each term in which the loans may differ."""
        return [self.at_risk, *self.changes[:2]]

    def of(self, loans: Selection) -> "Revaluations":
        """The same for some of the loans."""
        return replace(self, changes=self.changes[:, loans], at_risk=self.at_risk[loans])

    def shares(self) -> NDArray:
        """[slot, 1, loan] What multiplies its loss on default: 1 for a default before it matures."""
        return (np.arange(self.horizon.slots)[:, None, None] < self.at_risk).astype(float)

    def extras(self) -> NDArray:
        """[slot, loan] What it loses beside that, for a unit of exposure."""
        on_default = self.changes[0] * self.shares()[: self.horizon.defaults, 0]
        return np.vstack([on_default, self.changes[1:]])

    def by_slot(self) -> SlotShares:
        """Its shares. Only a default counts towards a default rate."""
        shares = self.shares()[:, 0]
        return SlotShares(shares, shares, shares)

    def for_kernel(self, amounts: NDArray, size: int) -> Revaluation:
        """As the kernels take them, for loans with these exposures, padded to so many."""
        losses = pad_rows((self.changes * amounts).T.astype(np.float32), size)
        return Revaluation(
            losses, pad_rows(self.at_risk.astype(np.int32), size), np.int32(self.horizon.defaults)
        )


def chunk_for(horizon: Horizon) -> int:
    """How many loans to take at a time, where each has a number for each month."""
    return max(CHUNK >> max((horizon.months - 1).bit_length() - 3, 0), _FEWEST)


def loss_weights(segments: Segments, profiles: Profiles | Revaluations | None) -> NodeWeights | SlotWeights:
    """What turns the nodes' PDs into the expected share of each loan's loss on default that is lost."""
    if profiles is None:
        return segments.weights()
    return SlotWeights.of(segments.within(), profiles.shares().mean(axis=1))


def extra_weights(segments: Segments, profiles: Profiles | Revaluations | None) -> SlotWeights | None:
    """The same for what is lost beside that, for a unit of exposure; None if nothing is."""
    return (
        SlotWeights.of(segments.within(), profiles.extras()) if isinstance(profiles, Revaluations) else None
    )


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
    collateral = secured and secured._replace(value=np.broadcast_to(secured.value / scale, exposure.shape))
    return Profiles(jax.tree.map(np.asarray, schedules), collateral, horizon)
