"""What each of the largest obligors would add to the tail if it defaulted, or changed its rating."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels._lgd_draws import mean_draws
from jaxcredit.kernels._names import (
    Defaults,
    NameBook,
    NameTile,
    draw_defaults,
    draw_lgd,
    labels_of,
    name_bits,
    on_default,
    recession_at,
    stored,
    time_at,
)
from jaxcredit.kernels._timing import DefaultTime, Revaluation, sum_slots
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.thinning import spare_uniform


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
        extra: [edge, row] Of P(an outcome, and T) times what that loses beside the row's amounts.
        migration: [edge, row] The part of that which is no default's.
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
    extra: Array
    migration: Array
    spared: Array
    by_pd: Array
    by_recession: Array
    along: Array


def in_tail(gap: Array, tolerance: Array, tie: Array) -> Array:
    """1 above VaR, 0 below, and the `tie`'s share at it."""
    return (gap > tolerance) + tie * (abs(gap) <= tolerance)


def name_sums(
    book: NameBook, tile: NameTile, tail: TailTile, slopes: Array | None = None, by_regime: bool = True
) -> NameSums:
    """Take each name's own outcome out of the loss, and put in the probability of each possible one.

    The `slopes` are shaped as the tile's PDs, or with a clock as its curves'. By default they are those PDs.
    Without `by_regime`, the derivative by the chance of a recession is left at 0, which is quicker.
    """
    defaults, layers = draw_defaults(book, tile), _Layers(book.names.lead)
    weights = tail.weights / sum(
        chance / defaults.ratio(odds) for chance, odds in zip(tail.chances, book.odds, strict=True)
    )
    gap = tail.gap[:, None] - layers.whole(defaults.loss)
    others = _Others(book, tile, tail, gap, weights, by_regime)
    if book.clock is None or tile.curves is None:
        return _with_layers(others, defaults, slopes)
    if isinstance(book.clock.clock.profile, Revaluation):
        return _with_outcomes(others, defaults, slopes, book.clock.clock.profile)
    return _with_times(others, defaults, slopes)


class _Gains(NamedTuple):
    """What an outcome of each name adds, as [row, scenario] or, if in the tail, [edge, row, scenario].

    Attributes:
        chance: Its weighted probability, in the tail.
        drawn: That times its LGD.
        excess: The weighted rise in the excess over VaR, should it happen.
        by_recession: How much more that is in a recession, times its probability.
    """

    chance: Array
    drawn: Array
    excess: Array
    by_recession: Array


class _Others(NamedTuple):
    """The book without each name: its [edge, row, scenario] `gap` to VaR, and [row, scenario] `weights`."""

    book: NameBook
    tile: NameTile
    tail: TailTile
    gap: Array
    weights: Array
    by_regime: bool

    def in_tail(self, added: Array | float) -> Array:
        return in_tail(self.gap + added, self.tail.tolerance[:, None], self.tail.tie[:, None])

    def spared(self, chance: Array) -> Array:
        """[edge, row] The tail's weight where the name loses nothing, which has this `chance`."""
        return stored(self.weights * chance * self.in_tail(0.0), self.tile).sum(axis=-1)

    def gains(self, pd: Array, lgd: Array, when: DefaultTime | None) -> _Gains:
        """For an outcome with these chances of hitting each row, these draws of LGD, and this time."""
        book, tile, layers = self.book, self.tile, _Layers(self.book.names.lead)
        masses = self.weights * layers.steps(pd)

        def loss(lgd: Array) -> Array:
            return on_default(book.names, lgd) if when is None else when.loss(on_default(book.names, lgd))

        def tail_chance(sizes: Array) -> Array:
            return layers.remaining(masses * self.in_tail(layers.running(sizes)))

        def excess(sizes: Array) -> Array:
            after = self.gap[0] + layers.running(sizes)
            return jnp.where(sizes < 0, (sizes - after).clip(sizes, 0), after.clip(0, sizes))

        size, by_recession = loss(lgd), jnp.zeros_like(pd)
        chance, rise = stored(tail_chance(size), tile), excess(size)
        if book.lgd is None:
            return _Gains(chance, chance, self.weights * rise, by_recession)

        # The draw's deviation from its mean averages 0 against anything that does not depend on it.
        in_expansion, in_recession = mean_draws(book.lgd).astype(pd.dtype)[..., None]
        mean_lgd = in_expansion + recession_at(tile, when) * (in_recession - in_expansion)
        mean_size = loss(mean_lgd)
        drawn = lgd * chance - (lgd - mean_lgd) * tail_chance(mean_size)
        rise -= (size - mean_size) * (self.gap[0] + layers.running(mean_size) > 0)
        if self.by_regime:
            bits = name_bits(book, tile)[1]
            draws = (draw_lgd(book, tile, bits, jnp.full_like(tile.recession, each)) for each in (0, 1))
            mild, severe = (excess(loss(each)) for each in draws)
            by_recession = self.weights * pd * (severe - mild)
        return _Gains(chance, drawn, self.weights * rise, by_recession)


def _with_layers(others: _Others, defaults: Defaults, slopes: Array | None) -> NameSums:
    """Each row has its own PD, and loses its whole amounts."""
    pd = others.tile.pd.clip(0, 1)
    gains = others.gains(pd, defaults.lgd, None)
    chance = gains.chance.sum(axis=-1)
    return NameSums(
        defaulted=chance,
        fixed=chance,
        drawn=gains.drawn.sum(axis=-1),
        extra=jnp.zeros_like(chance),
        migration=jnp.zeros_like(chance),
        spared=others.spared(1 - defaults.lead_pd),
        by_pd=gains.excess,
        by_recession=gains.by_recession.sum(axis=0),
        along=jnp.sum(gains.excess * (pd if slopes is None else slopes), axis=-1),
    )


def _with_times(others: _Others, defaults: Defaults, slopes: Array | None) -> NameSums:
    """The default's time is drawn, as its LGD is. The mean excess then grows as its slot's PD does."""
    book, tile, pd = others.book, others.tile, defaults.lead_pd
    assert book.clock is not None and tile.curves is not None
    level = spare_uniform(book.key, tile.number, labels_of(book.names)[:, None]) * pd
    when = time_at(book, tile, level)
    assert when is not None
    share = (level < tile.pd) * (jnp.ones_like(pd) if when.share is None else when.share)
    when = stored(when._replace(is_by=None, share=share), tile)
    gains = others.gains(pd, draw_lgd(book, tile, name_bits(book, tile)[1], recession_at(tile, when)), when)

    is_in_slot = jnp.arange(len(tile.curves.pd) - 1)[:, None, None] == when.slot
    slot_pd = sum_slots(is_in_slot * jnp.diff(book.clock.to_rows(tile.curves.pd), axis=0))
    by_slot_pd = is_in_slot * stored(jnp.where(slot_pd > 0, gains.excess * pd / slot_pd, 0), tile)
    by_recession = gains.by_recession.sum(axis=0)
    if tile.curves.recession is not None:
        by_recession = jnp.pad(jnp.sum(is_in_slot * gains.by_recession, axis=1), [(1, 0), (0, 0)])
    by_pd, along = _by_curves(others, by_slot_pd, slopes)
    chance = gains.chance.sum(axis=-1)
    return NameSums(
        defaulted=chance,
        fixed=jnp.sum(gains.chance * when.share, axis=-1),
        drawn=jnp.sum(gains.drawn * when.share, axis=-1),
        extra=jnp.zeros_like(chance),
        migration=jnp.zeros_like(chance),
        spared=others.spared(1 - pd),
        by_pd=by_pd,
        by_recession=by_recession,
        along=along,
    )


def _with_outcomes(
    others: _Others, defaults: Defaults, slopes: Array | None, values: Revaluation
) -> NameSums:
    """Every outcome is summed over."""
    book, tile = others.book, others.tile
    assert book.clock is not None and tile.curves is not None
    cumulative = book.clock.to_rows(tile.curves.pd)
    row = jnp.arange(len(defaults.lgd))[:, None]

    def of_outcome(outcome: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        slot, pd = outcome
        when = values.outcome(row, jnp.full_like(row, slot))
        assert when.share is not None and when.extra is not None
        gains, is_default = others.gains(pd, defaults.lgd, when), slot < values.defaults
        chance, share, extra = gains.chance.sum(axis=-1), when.share[:, 0], when.extra[:, 0]
        drawn, moved = gains.drawn.sum(axis=-1), chance * ~is_default
        sums = (chance * is_default, chance * share, drawn * share, chance * extra, moved * extra, moved)
        return jnp.stack(sums), gains.excess, gains.by_recession.sum(axis=0)

    outcomes = (jnp.arange(len(cumulative) - 1, dtype=row.dtype), jnp.diff(cumulative, axis=0).clip(0))
    sums, by_slot_pd, by_recession = lax.map(of_outcome, outcomes)
    defaulted, fixed, drawn, extra, migration, moved = sums.sum(axis=0)
    by_pd, along = _by_curves(others, by_slot_pd, slopes)
    spared = moved + others.spared(1 - cumulative[-1])
    return NameSums(defaulted, fixed, drawn, extra, migration, spared, by_pd, by_recession.sum(axis=0), along)


def _by_curves(others: _Others, by_slot_pd: Array, slopes: Array | None) -> tuple[Array, Array]:
    """`by_pd` and `along`, from the [slot, row, scenario] derivatives by the PD of each slot."""
    clock, curves = others.book.clock, others.tile.curves
    assert clock is not None and curves is not None

    def in_slots(cumulative: Array) -> Array:
        return jnp.diff(clock.to_rows(cumulative), axis=0)

    (by_pd,) = jax.linear_transpose(in_slots, curves.pd)(by_slot_pd)
    along = sum_slots(by_slot_pd * in_slots(curves.pd if slopes is None else slopes))
    return by_pd.reshape(-1, by_pd.shape[-1]), along.sum(axis=-1)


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
