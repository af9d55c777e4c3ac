"""A book as it is simulated: a row for each obligor, or for each time at which some of its loans mature.

Under a schedule, with collateral, or where a loss may be negative, each loan is a row.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._timing import Clock
from jaxcredit.kernels.loss import MIXTURE_STEPS, LgdMixtures, LgdTable
from jaxcredit.models.lgd_inputs import Mixture
from jaxcredit.portfolio.chunks import CHUNK, between, chunks
from jaxcredit.portfolio.exposures import EVERY, Selection
from jaxcredit.portfolio.horizon import Horizon
from jaxcredit.portfolio.lgd import draw_moments, for_rows, loss_moments
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.profiles import Profiles, Revaluations, SlotWeights, loss_weights
from jaxcredit.portfolio.segments import NodeWeights, PdBands, Segments


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows are in order of obligor, and an obligor's are the latest first.

    A row that is hit loses `fixed + at_stake × draw`. Its loans share one draw, from the mean of their
    distributions by amount, which keeps its mean loss.

    Attributes:
        segments: Each row's segment, and its place there.
        lead: [row] Whether it is its obligor's first; None if every row is.
        at_stake: [row] In multiples of `unit`.
        fixed: [row] Likewise; None if it is 0 throughout.
        lgd: What the draws come from. If None, they are 1.
        unit: A power of two, which rounds nothing and keeps any currency within the range of float32.
        profiles: What multiplies each row's loss at the time of a default, if anything does.
        exposure: [row] Where a loss may be negative, its exposure, which is so for a short position.
    """

    segments: Segments
    lead: NDArray | None
    at_stake: NDArray
    fixed: NDArray | None
    lgd: LgdTable | Mixture | None
    unit: float
    profiles: Profiles | Revaluations | None
    exposure: NDArray | None

    def __len__(self) -> int:
        return len(self.at_stake)

    def of(self, rows: Selection) -> "Rows":
        """Some whole obligors' rows."""
        lgd = self.lgd
        if isinstance(lgd, Mixture) and lgd.weights.shape[-1] > 1:
            lgd = Mixture(lgd.weights[..., rows], lgd.slices)
        optional = (self.lead, self.fixed, self.exposure)
        lead, fixed, exposure = (None if column is None else column[rows] for column in optional)
        profiles = self.profiles and self.profiles.of(rows)
        return Rows(
            self.segments.of(rows), lead, self.at_stake[rows], fixed, lgd, self.unit, profiles, exposure
        )

    def chunks(self) -> list[slice]:
        """Slices that part no obligor's rows."""
        each = self.profiles.chunk if self.profiles else CHUNK
        if self.lead is None or len(self) <= each:
            return chunks(len(self), each)
        starts = self.first[self.obligor[::each]]
        return between([*np.unique(starts), len(self)])

    @cached_property
    def obligor(self) -> NDArray:
        """[row] Its obligor's place among these."""
        return np.arange(len(self)) if self.lead is None else np.cumsum(self.lead) - 1

    @cached_property
    def first(self) -> NDArray:
        """[obligor] Its first row."""
        return np.arange(len(self)) if self.lead is None else np.flatnonzero(self.lead)

    @property
    def size(self) -> NDArray:
        """[obligor] The most that it can lose, or gain."""
        return self.by_obligor(self.most)

    @property
    def most(self) -> NDArray:
        """[row] The same."""
        if self.exposure is None:
            return self.at_stake if self.fixed is None else self.at_stake + self.fixed
        most = np.abs(self.at_stake) + (0 if self.fixed is None else np.abs(self.fixed))
        if isinstance(self.profiles, Revaluations):
            on_default, *in_classes = (np.abs(each * self.exposure) for each in self.profiles.changes)
            return reduce(np.maximum, in_classes, most + on_default)
        return most

    def extras(self) -> NDArray | None:
        """[slot, row] What it loses beside its amounts, if anything."""
        return self.profiles.extras() * self.exposure if isinstance(self.profiles, Revaluations) else None

    def clock(self, horizon: Horizon, size: int) -> Clock:
        """Its profiles as the loss kernels take them, padded to so many rows."""
        slot_months = np.float32(horizon.slot_months)
        if isinstance(self.profiles, Revaluations):
            assert self.exposure is not None
            return Clock(slot_months, self.profiles.for_kernel(self.exposure, size))
        return Clock(slot_months, None if self.profiles is None else self.profiles.for_kernel(size))

    def by_obligor(self, values: NDArray) -> NDArray:
        """[..., obligor] The sums of [..., row] values."""
        return values if self.lead is None or not len(self) else np.add.reduceat(values, self.first, axis=-1)

    def to_rows(self, values: NDArray) -> NDArray:
        """[..., row] Its obligor's value."""
        return values if self.lead is None else values[..., self.obligor]

    def running(self, values: NDArray) -> NDArray:
        """[row] The sum over the row and its obligor's later ones, which a default hits with it."""
        if self.lead is None:
            return values
        sums = np.cumsum(values)
        return sums - self.to_rows((sums - values)[self.first])

    def rows_of(self, obligors: NDArray) -> NDArray:
        """The rows of these obligors, in their order."""
        if self.lead is None:
            return obligors
        depth = np.diff(self.first, append=len(self))[obligors]
        return runs(self.first[obligors], depth)

    def means(self) -> NDArray:
        """[regime, row] Its mean loss if it is hit."""
        of_draws = for_rows(draw_moments(self.lgd), self.lgd)[:1]
        return np.broadcast_to(loss_moments(self.at_stake, self.fixed, of_draws)[0], (2, len(self)))

    def loss_weights(self) -> NodeWeights | SlotWeights:
        """What turns the nodes' PDs into each row's expected loss, for a unit of its `means`."""
        return loss_weights(self.segments, self.profiles)

    def slot_moments(self, of_draws: NDArray) -> NDArray:
        """[order, regime or 1, slot, obligor] The moments of its loss, given a default in that slot.

        It is for rows with profiles. `of_draws` is from `for_rows`.
        """
        assert self.profiles is not None
        shares, extras = self.profiles.shares(), self.extras()
        if self.lead is None and extras is None:
            powers = accumulate([shares] * len(of_draws), np.multiply)
            of_shares = np.stack([power.mean(axis=1) for power in powers])
            return loss_moments(self.at_stake, self.fixed, of_draws)[:, :, None] * of_shares[:, None]

        def of_month(share: NDArray, extra: NDArray | None) -> NDArray:
            at_stake, own = self.by_obligor(self.at_stake * share), of_draws
            fixed = None if self.fixed is None else self.fixed * share
            if of_draws.shape[-1] > 1:
                stakes = np.abs(self.at_stake) * share + 1e-300
                own = self.by_obligor(stakes * of_draws) / self.by_obligor(stakes)
                if extra is not None:
                    # Positions that offset each other leave the gap between their mean LGDs.
                    extra = extra + self.at_stake * share * (of_draws[0] - self.to_rows(own[0]))
            if extra is not None:
                fixed = extra if fixed is None else fixed + extra
            return loss_moments(at_stake, None if fixed is None else self.by_obligor(fixed), own)

        by_slot = zip(shares, [None] * len(shares) if extras is None else extras, strict=True)
        return np.stack(
            [sum(of_month(share, extra) for share in slot) / len(slot) for slot, extra in by_slot], axis=2
        )

    def tie_breakers(self) -> list[NDArray]:
        """[obligor] Keys, the weakest first, by which obligors have an order that is not the book's."""
        keys = [] if self.fixed is None else [self.fixed]
        if isinstance(self.lgd, Mixture) and self.lgd.weights.shape[-1] > 1:
            keys.append(self.at_stake * (self.lgd.slices.mean(axis=1) @ self.lgd.weights).sum(axis=0))
        if self.profiles is not None:
            keys += [
                (self.at_stake + (keys[0] if self.fixed is not None else 0)) * each
                for each in self.profiles.columns
            ]
        if isinstance(self.segments, PdBands):
            keys.append(self.at_stake * self.segments.time)
        return [self.by_obligor(key) for key in (*keys, self.at_stake)]

    def kernel_lgd(self, rows: int) -> LgdTable | LgdMixtures | None:
        """The LGD distribution as the kernels take it, padded to so many rows."""
        if not isinstance(self.lgd, Mixture):
            return self.lgd
        cumulative = np.cumsum(self.lgd.weights, axis=1)[:, :-1].swapaxes(1, 2)
        edges = np.zeros((2, 1 if cumulative.shape[1] == 1 else rows, cumulative.shape[2]), np.uint16)
        edges[:, : cumulative.shape[1]] = np.round(MIXTURE_STEPS * cumulative)
        return LgdMixtures(edges, self.lgd.slices)


def runs(starts: NDArray, lengths: NDArray) -> NDArray:
    """So many consecutive numbers from each start, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def index_rows(prepared: PreparedModel) -> tuple[Rows, Selection]:
    """The book's rows, and each loan's row."""
    exposures, losses = prepared.exposures, prepared.loss_on_default()
    row, loan, lead = _layers(prepared)
    size = len(exposures) if isinstance(loan, slice) else len(loan)

    def summed(amounts: NDArray) -> NDArray:
        return amounts if isinstance(row, slice) else np.bincount(row, amounts, size)

    at_stake = summed(losses.at_stake)
    lgd = prepared.performing_lgds.quantiles
    if isinstance(lgd, Mixture) and lgd.weights.shape[-1] > 1 and not isinstance(row, slice):
        stakes = np.abs(losses.at_stake)
        sums, whole = (
            np.array([[summed(stakes * each) for each in regime] for regime in lgd.weights]),
            summed(stakes),
        )
        lgd = Mixture(sums / np.where(whole > 0, whole, 1), lgd.slices)
    unit = float(2.0 ** np.frexp(exposures.amount.max(initial=0))[1])
    fixed = summed(losses.fixed) / unit if losses.fixed.any() else None
    exposure = summed(losses.exposure) / unit if prepared.can_gain else None
    profiles = prepared.profiles and prepared.profiles.of(loan)
    return Rows(
        prepared.family.segments.of(loan), lead, at_stake / unit, fixed, lgd, unit, profiles, exposure
    ), row


def _layers(prepared: PreparedModel) -> tuple[Selection, Selection, NDArray | None]:
    """Each loan's row, a loan of each row, and which rows lead their obligors."""
    exposures, segments = prepared.exposures, prepared.family.segments
    if exposures.obligors == len(exposures):
        return EVERY, EVERY, None
    if isinstance(segments, PdBands) and (prepared.profiles is not None or prepared.can_gain):
        loan = np.lexsort((exposures.amount, -segments.time, exposures.obligor)).astype(np.int32)
        row: NDArray = np.empty_like(loan)
        row[loan] = np.arange(len(loan), dtype=np.int32)
        return row, loan, np.diff(exposures.obligor[loan], prepend=-1) > 0
    if isinstance(segments, PdBands) and np.any(exposures.slots < prepared.inputs.span.slots):
        times, time = np.unique(-segments.time, return_inverse=True)
        keys, row = np.unique(exposures.obligor.astype(np.int64) * len(times) + time, return_inverse=True)
        lead = np.diff(keys // len(times), prepend=-1) > 0
    else:
        row, lead = exposures.obligor, np.ones(exposures.obligors, bool)
    loan = np.empty(len(lead), np.int32)
    loan[row] = np.arange(len(row), dtype=np.int32)
    return row, loan, None if lead.all() else lead
