"""The largest obligors, one by one: their defaults and their losses.

The work goes in tiles of [row, scenario]. A row's random bits depend on the key, the scenario's number and
the row's label alone, so a name keeps its defaults when the book around it changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int32, UInt32

from jaxcredit.kernels._lgd_draws import LgdMixtures, LgdTable, lookup
from jaxcredit.kernels._timing import Clock, Curves, DefaultTime, Revaluation, default_time
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import tile_for
from jaxcredit.kernels.threefry import threefry

TILE = 128


class Names(NamedTuple):
    """Obligors that are simulated one by one. One that defaults loses `fixed + at_stake × LGD`.

    An obligor has one row, or one for each time at which some of its loans mature, the latest first.

    Attributes:
        at_stake: The amount to which a drawn LGD applies, as (row,).
        fixed: The amount that a default loses for certain, as (row,), or None for 0.
        node: The columns of the PDs that each row reads, as (row, point). With None, row i reads column i.
        weight: The row's weights on those columns, as (row, point). With None they are 1.
        label: What keys each row's random bits, as (row,). An obligor's rows share one. By default it is the
            place of the obligor's first row.
        lead: The first row of each row's obligor, as (row,). With None, every row is an obligor.
    """

    at_stake: Float[Array, " row"]
    fixed: Float[Array, " row"] | None = None
    node: Int32[Array, "row point"] | None = None
    weight: Float[Array, "row point"] | None = None
    label: UInt32[Array, " row"] | None = None
    lead: Int32[Array, " row"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NameClock:
    """A `clock`, with the [row, point] `node` and `weight` by which each row reads any one of the `ends`."""

    clock: Clock
    node: Array
    weight: Array
    ends: int = field(metadata={"static": True})

    def scaled(self, scales: Array) -> "NameClock":
        """With what each row loses by its `Revaluation` multiplied."""
        values = self.clock.profile
        assert isinstance(values, Revaluation)
        profile = values._replace(losses=values.losses * scales[:, None])
        return replace(self, clock=self.clock._replace(profile=profile))

    def to_rows(self, pd: Array) -> Array:
        """From [end, node, scenario] to [end, row, scenario]. It is linear."""
        points = range(self.node.shape[1])
        return jnp.asarray(
            sum(self.weight[:, at, None].astype(pd.dtype) * pd[:, self.node[:, at]] for at in points)
        )


class NameBook(NamedTuple):
    """What is the same in every tile. `odds` [component, row] multiply the odds of default in a proposal."""

    key: Array
    names: Names
    lgd: LgdTable | LgdMixtures | None
    odds: Array
    clock: NameClock | None = None


class NameTile(NamedTuple):
    """Some scenarios, on the last axis: their numbers, [row] PDs, chance of recession and component.

    With a clock they have `curves` too, whose PDs are [end, node of one end, scenario].
    """

    number: Array
    pd: Array
    recession: Array
    component: Array
    curves: Curves | None = None


def tiled(values: Array) -> Array:
    """From [scenario, ...] to [tile, ..., scenario of the tile]."""
    shaped = values.reshape(len(values) // TILE, TILE, *values.shape[1:])
    return shaped.transpose(0, *range(2, shaped.ndim), 1)


def untiled(values: Array) -> Array:
    """The inverse of `tiled`."""
    shaped = values.transpose(0, values.ndim - 1, *range(1, values.ndim - 1))
    return shaped.reshape(len(values) * TILE, *values.shape[1:-1])


def tiled_curves(curves: Curves, dtype: Any) -> Curves:
    """As a `NameTile` has them."""
    pd, recession = curves.pd.reshape(*curves.pd.shape[:2], -1), curves.recession
    return Curves(tiled(pd.astype(dtype)), None if recession is None else tiled(recession.astype(dtype)))


def over_tiles(work: Callable[..., Any], book: NameBook, *tiles: Any) -> Any:
    """`work(book, *tile)` for each tile: one at a time on a CPU, to stay in the cache, and many on a GPU."""
    at_once = tile_for(jax.default_backend()).rows
    return lax.map(lambda tile: work(book, *tile), tiles, batch_size=at_once if at_once > 1 else None)


@partial(jax.jit, static_argnames="dtype")
def name_pds(node: Array | None, weight: Array | None, pd: Array, dtype: Any) -> Array:
    """[tile, row, scenario] The rows' PDs, from the [scenario, node] ones. It is linear in those."""
    columns = tiled(pd)
    if node is None:
        return columns.astype(dtype)
    weight = jnp.ones(node.shape, pd.dtype) if weight is None else weight
    terms = (weight[:, point, None] * columns[:, node[:, point]] for point in range(node.shape[1]))
    return jnp.asarray(sum(terms), dtype)


class Defaults(NamedTuple):
    """[row, scenario] Its loss, its draw of LGD even if it survives, and its obligor's outcome and PD."""

    loss: Array
    lgd: Array
    has_defaulted: Array
    lead_pd: Array
    when: DefaultTime | None

    def ratio(self, odds: Array) -> Array:
        """The chance of each obligor's outcome at these [row] odds, over its chance in the model."""
        return jnp.where(self.has_defaulted, odds[:, None], 1) / (1 + (odds[:, None] - 1) * self.lead_pd)


def draw_defaults(book: NameBook, tile: NameTile) -> Defaults:
    """Draw each name's outcome, at the odds of its scenario's component."""
    names, pd = book.names, tile.pd.clip(0, 1)
    bits, lgd_bits = name_bits(book, tile)
    uniform = jnp.minimum((bits.astype(pd.dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(pd.dtype).epsneg)
    lead_pd = pd if names.lead is None else pd[names.lead]
    odds = book.odds[0][:, None]
    for component in range(1, len(book.odds)):
        odds = jnp.where(tile.component == component, book.odds[component][:, None], odds)
    total = 1 - lead_pd + odds * lead_pd
    has_defaulted = uniform * total < odds * lead_pd
    # The uniform as it would be with no twist, which tells when the obligor defaults.
    level = jnp.where(has_defaulted, uniform * total / odds, uniform * total - (odds - 1) * lead_pd)
    is_hit = has_defaulted if names.lead is None else jnp.where(pd == lead_pd, has_defaulted, level < pd)
    has_defaulted, is_hit = stored((has_defaulted, is_hit), tile)
    when = time_at(book, tile, level)
    lgd = draw_lgd(book, tile, lgd_bits, recession_at(tile, when))
    loss = on_default(names, lgd) if when is None else when.loss(on_default(names, lgd))
    if when is None or when.extra is None:  # With outcomes, the row's PD is only that of the twist.
        loss = jnp.where(is_hit, loss, 0)
    return Defaults(loss, lgd, has_defaulted, lead_pd, when)


def time_at(book: NameBook, tile: NameTile, level: Array) -> DefaultTime | None:
    """When defaults with these levels fall; None without a clock."""
    if book.clock is None or tile.curves is None:
        return None
    pd, row = book.clock.to_rows(tile.curves.pd), jnp.arange(len(level))[:, None]
    return default_time(book.clock.clock, row, stored(level, tile), pd, tile.curves.recession)


def recession_at(tile: NameTile, when: DefaultTime | None) -> Array:
    """The chance of a recession LGD at that time."""
    return tile.recession if when is None or when.recession is None else when.recession


def row_losses(book: NameBook, tile: NameTile) -> Array:
    """[row, scenario] Each row's loss."""
    return draw_defaults(book, tile).loss


def name_losses(book: NameBook, tile: NameTile) -> tuple[Array, Array]:
    """[scenario] The names' loss; and [component, scenario] the ratios of all their outcomes together.

    With a clock, the loss is that by the end of each slot, as [slot, scenario].
    """
    defaults, lead = draw_defaults(book, tile), book.names.lead
    odds = book.odds if lead is None else jnp.where(lead == jnp.arange(len(lead)), book.odds, 1)
    ratios = [_folded(defaults.ratio(each), jnp.multiply, 1).astype(float).prod(axis=0) for each in odds]
    loss = defaults.loss
    if defaults.when is not None and defaults.when.is_by is not None:
        loss = jnp.where(defaults.when.is_by, stored(loss, tile), 0).swapaxes(0, 1)
    return _folded(loss, jnp.add, 0).astype(float).sum(axis=0), jnp.stack(ratios)


def _folded(values: Array, join: Callable[[Array, Array], Array], nothing: float) -> Array:
    """A quarter as many rows. XLA fuses this into what makes them, as it does not a reduction."""
    padded = jnp.pad(values, [(0, -len(values) % 4)] + [(0, 0)] * (values.ndim - 1), constant_values=nothing)
    first, second, third, fourth = jnp.split(padded, 4)
    return join(join(first, second), join(third, fourth))


def stored(values: Any, tile: NameTile) -> Any:
    """The same values. Across a branch, XLA cannot work them out again in each place that uses them."""
    return lax.cond(tile.component[0] >= 0, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))


def name_bits(book: NameBook, tile: NameTile) -> tuple[Array, Array]:
    """[row, scenario] The random bits of its default, and of its LGD."""
    return threefry(book.key, tile.number, labels_of(book.names)[:, None])


def labels_of(names: Names) -> Array:
    """[row] What keys its bits."""
    if names.label is not None:
        return names.label
    return (jnp.arange(len(names.at_stake)) if names.lead is None else names.lead).astype(np.uint32)


def draw_lgd(book: NameBook, tile: NameTile, bits: Array, recession: Array) -> Array:
    """[row, scenario] The LGDs that these bits give."""
    pick, value = lookup(book.lgd, tile.number, recession)
    return value(stored(pick(bits), tile), jnp.arange(len(bits))[:, None], labels_of(book.names)[:, None])


def on_default(names: Names, lgd: Array) -> Array:
    """[row, scenario] The loss on a default today, at these LGDs."""
    drawn = names.at_stake[:, None] * lgd
    return drawn if names.fixed is None else drawn + names.fixed[:, None]
