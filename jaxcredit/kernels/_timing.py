"""When a default falls within the horizon, and what share of today's exposure is lost then.

The horizon is cut into slots of equal length, within each of which the cumulative PD is linear. A default's
*level* is uniform from 0 to that PD at its loan's maturity, and it falls where the PD passes its level.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.schedule import Rundown
from jaxcredit.kernels.thinning import take


class Profile(NamedTuple):
    """How some loans' losses on default change with time, for a unit of today's exposure.

    Attributes:
        schedules: Their repayments, with a balance and a commitment that sum to 1.
        cover: [loan] What its collateral would fetch today; NaN if it has none. None if no loan's counts.
        floor: The least LGD of a secured loan.
        index: [month] The price of collateral over the horizon.
    """

    schedules: Rundown
    cover: Array | None
    floor: Array
    index: Array

    def mapped(self, change: Callable[[Array], Array]) -> "Profile":
        """With a `change` to each column that has an entry for each loan."""
        columns = (self.schedules, self.cover)
        schedules, cover = jax.tree.map(lambda each: change(each) if each.ndim else each, columns)
        return self._replace(schedules=schedules, cover=cover)

    def exposure(self, month: Array) -> Array:
        """The exposure in a month, counted from 1."""
        return self.schedules.exposure(month)

    def share(self, month: Array) -> Array:
        """What multiplies the loss on default: the exposure, and for a secured loan its LGD as well."""
        if self.cover is None:
            return self.exposure(month)
        cover = jnp.nan_to_num(self.cover) * take(self.index, month.astype(jnp.int32) - 1)
        return self.exposure(month) * self.schedules.secured_lgd(month, cover, self.floor)


class Revaluation(NamedTuple):
    """What some rows lose where the slots are outcomes: defaults, and then classes to move to.

    Attributes:
        losses: [row, 1 + class] What it loses on default beside its amounts, and in each class.
        at_risk: [row] How many of the defaults come before it matures.
        defaults: How many of the outcomes are defaults.
    """

    losses: Array
    at_risk: Array
    defaults: Array

    def outcome(self, row: Array, slot: Array) -> "DefaultTime":
        """What these slots do to the rows. Past the last, nothing happens."""
        width, is_hit = self.losses.shape[1], slot < take(self.at_risk, row)
        column = jnp.maximum(slot - self.defaults + 1, 0)
        counts = is_hit | ((column > 0) & (column < width))
        extra = jnp.where(counts, take(self.losses.ravel(), row * width + column), 0)
        return DefaultTime(None, slot, is_hit.astype(extra.dtype), None, extra)


class Clock(NamedTuple):
    """What gives a default's time its effect: the months in a slot, and any `profile` of the rows."""

    slot_months: Array
    profile: Profile | Revaluation | None

    @property
    def revalues(self) -> bool:
        """Whether the slots are outcomes."""
        return isinstance(self.profile, Revaluation)


class Curves(NamedTuple):
    """Some scenarios through time. Their second axis is the number of slots that have passed, from 0.

    Attributes:
        pd: [scenario, end, segment, node] The cumulative PDs.
        recession: [scenario, end] The chance of a recession LGD in the slot that closes there; None if it is
            the same throughout.
    """

    pd: Array
    recession: Array | None


class DefaultTime(NamedTuple):
    """When some defaults fall. The arrays end in the axes [row, scenario].

    Attributes:
        is_by: [slot, ...] Whether it falls by the end of the slot; None if the slots are outcomes.
        slot: Its slot, from 0.
        share: What multiplies its loss; None without a profile.
        recession: The chance that its LGD is a recession's; None if that does not change with time.
        extra: What is lost beside that share of its amounts, if the slots are outcomes.
    """

    is_by: Array | None
    slot: Array
    share: Array | None
    recession: Array | None
    extra: Array | None = None

    def loss(self, on_default: Array) -> Array:
        """What is lost, given the loss on a default today."""
        loss = on_default if self.share is None else on_default * self.share
        return loss if self.extra is None else loss + self.extra


def default_time(clock: Clock, row: Array, level: Array, pd: Array, recession: Array | None) -> DefaultTime:
    """Find where the rows' cumulative PDs pass their levels.

    Args:
        clock: With the profile of all rows.
        row: [row, scenario or 1] The places of these among them.
        level: [row, scenario] The defaults' levels.
        pd: [end, row, scenario] The cumulative PDs, from that of 0.
        recession: [end, scenario] As in `Curves`.
    """
    if isinstance(clock.profile, Revaluation):
        return clock.profile.outcome(row, sum_slots((level >= pd[1:]).astype(jnp.int32)))
    slots, scenarios = len(pd) - 1, level.shape[-1]
    passed = (level - pd[:-1]) / jnp.maximum(pd[1:] - pd[:-1], jnp.finfo(pd.dtype).tiny)
    time = sum_slots(passed.clip(0, 1))
    slot = jnp.minimum(time.astype(jnp.int32), slots - 1)
    is_by = (level < pd[1:]) | (jnp.arange(slots) == slots - 1)[:, None, None]
    share = None
    if clock.profile is not None:
        own = clock.profile.mapped(lambda column: take(column, row))
        last = jnp.minimum(own.schedules.months, slots * clock.slot_months)  # Rounding must not pass it.
        share = own.share(jnp.minimum(jnp.floor(time * clock.slot_months) + 1, last).clip(1))
    if recession is not None:
        recession = take(recession.ravel(), (slot + 1) * scenarios + jnp.arange(scenarios, dtype=jnp.int32))
    return DefaultTime(is_by, slot, share, recession)


def sum_slots(values: Array) -> Array:
    """The sum over the first axis. XLA fuses a few additions into what makes them, but not a reduction."""
    return values.sum(axis=0) if len(values) > 16 else sum(values[1:], values[0])


def recession_by_node(pd: Array, recession: Array) -> Array:
    """The chance of a recession LGD given a default by a node's end, for NumPy's arrays or JAX's.

    Args:
        pd: [scenario, node] The cumulative PDs, in order of end.
        recession: [scenario] The chance, if it holds throughout; or as in `Curves`, with every end a node's.

    Returns:
        [scenario] or [scenario, node] likewise.
    """
    if recession.ndim == 1:
        return recession
    xp = jnp if isinstance(pd, jax.Array) or isinstance(recession, jax.Array) else pd.__array_namespace__()
    by_end, chance = pd.reshape(*recession.shape, -1), recession[..., None]
    joint = xp.cumsum(xp.diff(by_end, axis=1, prepend=0.0) * chance, axis=1)
    return xp.where(by_end > 0, joint / xp.where(by_end > 0, by_end, 1), chance).reshape(pd.shape)


@jax.jit
def by_month(profile: Profile, months: Array) -> Array:
    """[month, loan] The profile's `share`. One month at a time is the fastest."""
    return lax.map(profile.share, months)
