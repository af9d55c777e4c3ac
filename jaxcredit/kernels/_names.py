"""The largest obligors, one by one: their defaults, and what each would add to the tail if it defaulted.

The work goes in tiles of [row, scenario]. A row's random bits depend on the key, the scenario's number and
the row's label alone, so a name keeps its defaults when the book around it changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int32, UInt32

from jaxcredit.kernels._lgd_draws import LgdMixtures, LgdTable, lookup, mean_draws
from jaxcredit.kernels._timing import Clock, Curves, DefaultTime, default_time, sum_slots
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import tile_for
from jaxcredit.kernels.thinning import spare_uniform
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


class TailTile(NamedTuple):
    """Where the same scenarios stand in the tail.

    Attributes:
        gap: [edge, scenario] The book's loss less the VaR at each edge. The first edge is the level's own.
        tolerance: [edge, scenario] A gap within this is a tie.
        tie: [edge, scenario] The share of a tie that lies in the tail.
        weights: [scenario] Its likelihood ratio.
        chances: [component, scenario] How likely each component is to have given it, defaults included.
    """

    gap: Array
    tolerance: Array
    tie: Array
    weights: Array
    chances: Array


class NameSums(NamedTuple):
    """Weighted sums over a tile. T is 1 in the tail and 0 outside it.

    Attributes:
        defaulted: [edge, row] Of P(the row defaults, and T).
        fixed: [edge, row] Of the same times the share of its amounts that is lost at the default's time.
        drawn: [edge, row] Of that times its LGD.
        spared: [edge, row] Of P(its obligor does not default, and T).
        by_pd: [row, scenario] The derivative of the weighted excess over VaR by the row's PD. With a clock
            it is by the curves' PDs, as [node, scenario].
        by_recession: [scenario] Its derivative by the chance of a recession LGD; or by the curves', as [end,
            scenario].
        along: [row] Its derivative along some slopes of the PDs.
    """

    defaulted: Array
    fixed: Array
    drawn: Array
    spared: Array
    by_pd: Array
    by_recession: Array
    along: Array


def in_tail(gap: Array, tolerance: Array, tie: Array) -> Array:
    """1 above VaR, 0 below, and the `tie`'s share at it."""
    return (gap > tolerance) + tie * (abs(gap) <= tolerance)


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


class _Defaults(NamedTuple):
    """[row, scenario] Its loss, its draw of LGD even if it survives, and its obligor's outcome and PD."""

    loss: Array
    lgd: Array
    has_defaulted: Array
    lead_pd: Array
    when: DefaultTime | None

    def ratio(self, odds: Array) -> Array:
        """The chance of each obligor's outcome at these [row] odds, over its chance in the model."""
        return jnp.where(self.has_defaulted, odds[:, None], 1) / (1 + (odds[:, None] - 1) * self.lead_pd)


def _defaults(book: NameBook, tile: NameTile) -> _Defaults:
    names, pd = book.names, tile.pd.clip(0, 1)
    bits, lgd_bits = _bits(book, tile)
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
    has_defaulted, is_hit = _stored((has_defaulted, is_hit), tile)
    when = _when(book, tile, level)
    lgd = _lgd(book, tile, lgd_bits, _recession(tile, when))
    loss = _on_default(names, lgd) * (1 if when is None or when.share is None else when.share)
    return _Defaults(jnp.where(is_hit, loss, 0), lgd, has_defaulted, lead_pd, when)


def _when(book: NameBook, tile: NameTile, level: Array) -> DefaultTime | None:
    if book.clock is None or tile.curves is None:
        return None
    pd, row = book.clock.to_rows(tile.curves.pd), jnp.arange(len(level))[:, None]
    return default_time(book.clock.clock, row, _stored(level, tile), pd, tile.curves.recession)


def _recession(tile: NameTile, when: DefaultTime | None) -> Array:
    return tile.recession if when is None or when.recession is None else when.recession


class _Supposed(NamedTuple):
    """[row, scenario] A default that each name might have had.

    Without a clock, each row has its own PD and loses its whole amounts. With one, the default's time is
    drawn, as its LGD is. Every row then has its obligor's PD, and loses a `share` of its amounts.
    """

    pd: Array
    share: Array | float
    lgd: Array
    when: DefaultTime | None


def _supposed(book: NameBook, tile: NameTile, defaults: _Defaults) -> _Supposed:
    pd = tile.pd.clip(0, 1)
    level = spare_uniform(book.key, tile.number, _labels(book.names)[:, None]) * defaults.lead_pd
    if (when := _when(book, tile, level)) is None:
        return _Supposed(pd, 1.0, defaults.lgd, None)
    share = (level < pd) * (jnp.ones_like(pd) if when.share is None else when.share)
    lgd = _lgd(book, tile, _bits(book, tile)[1], _recession(tile, when))
    return _Supposed(defaults.lead_pd, *_stored((share, lgd, when._replace(is_by=None)), tile))


def row_losses(book: NameBook, tile: NameTile) -> Array:
    """[row, scenario] Each row's loss."""
    return _defaults(book, tile).loss


def name_losses(book: NameBook, tile: NameTile) -> tuple[Array, Array]:
    """[scenario] The names' loss; and [component, scenario] the ratios of all their outcomes together.

    With a clock, the loss is that by the end of each slot, as [slot, scenario].
    """
    defaults, lead = _defaults(book, tile), book.names.lead
    odds = book.odds if lead is None else jnp.where(lead == jnp.arange(len(lead)), book.odds, 1)
    ratios = [_folded(defaults.ratio(each), jnp.multiply, 1).astype(float).prod(axis=0) for each in odds]
    loss = defaults.loss
    if defaults.when is not None:
        loss = jnp.where(defaults.when.is_by, _stored(loss, tile), 0).swapaxes(0, 1)
    return _folded(loss, jnp.add, 0).astype(float).sum(axis=0), jnp.stack(ratios)


def name_sums(
    book: NameBook, tile: NameTile, tail: TailTile, slopes: Array | None = None, by_regime: bool = True
) -> NameSums:
    """Take each name's own default out of the loss, and put its probability in.

    The `slopes` are shaped as the tile's PDs, or with a clock as its curves'. By default they are those PDs.
    Without `by_regime`, the derivative by the chance of a recession is left at 0, which is quicker.
    """
    names, defaults = book.names, _defaults(book, tile)
    pd, share, lgd, when = _supposed(book, tile, defaults)
    layers = _Layers(names.lead)
    own = layers.whole(defaults.loss)
    weights = tail.weights / sum(
        chance / defaults.ratio(odds) for chance, odds in zip(tail.chances, book.odds, strict=True)
    )
    masses = weights * layers.steps(pd)

    def on_default(lgd: Array) -> Array:
        return _on_default(names, lgd) * share

    def tail_chance(sizes: Array) -> Array:
        gaps = tail.gap[:, None] + (layers.running(sizes) - own)
        return layers.remaining(masses * in_tail(gaps, tail.tolerance[:, None], tail.tie[:, None]))

    def excess(sizes: Array) -> Array:
        return (tail.gap[0] - own + layers.running(sizes)).clip(0, sizes)

    size, by_recession = on_default(lgd), jnp.zeros_like(pd)
    chance, by_pd = _stored(tail_chance(size), tile), excess(size)
    without = in_tail(tail.gap[:, None] - own, tail.tolerance[:, None], tail.tie[:, None])
    spared = _stored(weights * (1 - defaults.lead_pd) * without, tile).sum(axis=-1)
    drawn = chance
    if book.lgd is not None:
        # The draw's deviation from its mean averages 0 against anything that does not depend on it.
        in_expansion, in_recession = mean_draws(book.lgd).astype(pd.dtype)[..., None]
        mean_lgd = in_expansion + _recession(tile, when) * (in_recession - in_expansion)
        mean_size = on_default(mean_lgd)
        drawn = lgd * chance - (lgd - mean_lgd) * tail_chance(mean_size)
        by_pd -= (size - mean_size) * (tail.gap[0] - own + layers.running(mean_size) > 0)
    if book.lgd is not None and by_regime:
        draws = (
            _lgd(book, tile, _bits(book, tile)[1], jnp.full_like(tile.recession, each)) for each in (0, 1)
        )
        mild, severe = (excess(on_default(each)) for each in draws)
        by_recession = weights * pd * (severe - mild)

    in_tails = (each.sum(axis=-1) for each in (chance, chance * share, drawn * share))
    if when is None:
        along = jnp.sum(weights * by_pd * (pd if slopes is None else slopes), axis=-1)
        return NameSums(*in_tails, spared, weights * by_pd, by_recession.sum(axis=0), along)
    return NameSums(
        *in_tails, spared, *_by_curves(book, tile, when, weights * by_pd * pd, by_recession, slopes)
    )


def _by_curves(
    book: NameBook,
    tile: NameTile,
    when: DefaultTime,
    excess: Array,
    by_recession: Array,
    slopes: Array | None,
) -> tuple[Array, Array, Array]:
    """The derivatives of `NameSums`, from each row's mean `excess`, which grows as its slot's PD does."""
    assert book.clock is not None and tile.curves is not None
    curves, to_rows = tile.curves, book.clock.to_rows
    after = jnp.arange(len(curves.pd))[:, None, None] - when.slot
    signs = (after == 1).astype(excess.dtype) - (after == 0)

    def in_slot(values: Array) -> Array:
        return sum_slots(signs * to_rows(values))

    slot_pd = in_slot(curves.pd)
    by_slot_pd = _stored(jnp.where(slot_pd > 0, excess / slot_pd, 0), tile)
    (by_pd,) = jax.linear_transpose(to_rows, curves.pd)(signs * by_slot_pd)
    along = excess if slopes is None else by_slot_pd * in_slot(slopes)
    if curves.recession is not None:
        by_recession = (after == 1) * by_recession
    return by_pd.reshape(-1, by_pd.shape[-1]), by_recession.sum(axis=-2), along.sum(axis=-1)


class _Layers(NamedTuple):
    """Sums along the rows of each obligor, in arrays of [..., row, scenario]."""

    lead: Array | None

    def whole(self, values: Array) -> Array:
        """Over all its rows."""
        return values if self.lead is None else self.remaining(values)[self.lead]

    def running(self, values: Array) -> Array:
        """Over this row and those that mature later, which a default hits with it."""
        return values if self.lead is None else _restarting_sums(values, self._is_first, reverse=False)

    def remaining(self, values: Array) -> Array:
        """Over this row and those that mature sooner."""
        return values if self.lead is None else _restarting_sums(values, self._is_last, reverse=True)

    def steps(self, pd: Array) -> Array:
        """The chance that a default hits this row, and not the next."""
        return pd if self.lead is None else pd - jnp.where(self._is_last[:, None], 0, jnp.roll(pd, -1, 0))

    @property
    def _is_first(self) -> Array:
        assert self.lead is not None
        return self.lead == jnp.arange(len(self.lead))

    @property
    def _is_last(self) -> Array:
        return jnp.roll(self._is_first, -1)


def _restarting_sums(values: Array, restarts: Array, reverse: bool) -> Array:
    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(row[1], 0, total) + row[0]
        return total, total

    by_row = jnp.moveaxis(values, -2, 0)
    sums = lax.scan(add, jnp.zeros_like(by_row[0]), (by_row, restarts), reverse=reverse)[1]
    return jnp.moveaxis(sums, 0, -2)


def _folded(values: Array, join: Callable[[Array, Array], Array], nothing: float) -> Array:
    """A quarter as many rows. XLA fuses this into what makes them, as it does not a reduction."""
    padded = jnp.pad(values, [(0, -len(values) % 4)] + [(0, 0)] * (values.ndim - 1), constant_values=nothing)
    first, second, third, fourth = jnp.split(padded, 4)
    return join(join(first, second), join(third, fourth))


def _stored(values: Any, tile: NameTile) -> Any:
    """The same values. Across a branch, XLA cannot work them out again in each place that uses them."""
    return lax.cond(tile.component[0] >= 0, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))


def _bits(book: NameBook, tile: NameTile) -> tuple[Array, Array]:
    return threefry(book.key, tile.number, _labels(book.names)[:, None])


def _labels(names: Names) -> Array:
    if names.label is not None:
        return names.label
    return (jnp.arange(len(names.at_stake)) if names.lead is None else names.lead).astype(np.uint32)


def _lgd(book: NameBook, tile: NameTile, bits: Array, recession: Array) -> Array:
    pick, value = lookup(book.lgd, tile.number, recession)
    return value(_stored(pick(bits), tile), jnp.arange(len(bits))[:, None], _labels(book.names)[:, None])


def _on_default(names: Names, lgd: Array) -> Array:
    drawn = names.at_stake[:, None] * lgd
    return drawn if names.fixed is None else drawn + names.fixed[:, None]
