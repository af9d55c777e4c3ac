"""Conditional PDs: a small pytree for each way in which a scenario sets them.

Each has `conditional(paths, ends)`, which gives the cumulative PDs as [scenario, end, segment, node].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels._copula import copula_pd, mixing_scale
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.basel import vasicek_conditional_pd
from jaxcredit.kernels.calibration import at_ends, cumulative_pds, pd_by_end
from jaxcredit.kernels.hazard import aged_pds
from jaxcredit.kernels.scenarios import Cells, horizon_pd, migrating_pd, of_draws
from jaxcredit.portfolio.factors import NORMAL_SCORES, Factors, Paths

MeanLosses = Callable[[Array], Array]
"""From values of the systematic factor to the book's mean loss at each, over a year at most."""


class Pds(Protocol):
    """What the rest of the loss model knows of any kind of PDs."""

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """The PDs by the `ends`, which are numbers of periods from 0, given the factors."""

    def long_run_defaults(self, factors: Factors, losses: MeanLosses) -> tuple[Array, Array]:
        """Values of the systematic factor, and the relative weight of the defaults that fall at each."""

    def width(self, periods: int) -> int:
        """About how many numbers it takes to work out one scenario."""

    def given_cycle(self) -> "Pds":
        """The mean PDs over what the sector factors add to the systematic one."""


class _OnTheFittedCycle:
    """PDs that move by the fitted loadings, and so as those of the reference portfolio do."""

    def long_run_defaults(self, factors: Factors, losses: MeanLosses) -> tuple[Array, Array]:
        reference = factors.reference
        assert reference is not None
        return reference.scores(reference.rates), reference.rates

    def given_cycle(self) -> Self:
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RatedPds(_OnTheFittedCycle):
    """The PDs of the fitted cycle's own cells.

    Attributes:
        cells: The book's cells; with migration, runs of cells that each hold every rating.
        migration: [rating, rating] How survivors move between the periods, if they do.
        place: [segment] With migration, where each of the book's cells is among the runs.
    """

    cells: Cells
    migration: Array | None = None
    place: Array | None = None

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """One minus the product of the periods' survival probabilities. A single end is the horizon's."""
        cells = of_draws(self.cells, paths.draw)
        if len(ends) > 1:
            pd = at_ends(cumulative_pds(cells, paths.factors, self.migration), ends)
        elif self.migration is None:
            pd = horizon_pd(cells, paths.factors)[:, None]
        else:
            pd = migrating_pd(cells, paths.factors, self.migration)[:, None]
        return (pd if self.place is None else pd[..., self.place])[..., None]

    def width(self, periods: int) -> int:
        """Each cell's PD by every period."""
        return self.cells.intercept.shape[-1] * periods


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LogisticPds(_OnTheFittedCycle):
    """The fitted cycle's PDs, with their logits shifted to the book's own through-the-cycle PDs.

    Attributes:
        cells: A run of cells for each band: every rating with migration, and otherwise its own alone.
        shifts: [band, node] What is added to the intercepts; with a leading axis if each draw has its own.
        start: [band, rating] 1 for the rating in which the band's loans start.
        migration: [rating, rating] How survivors move. With no migration it is 1.
    """

    cells: Cells
    shifts: Array
    start: Array
    migration: Array

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """The cumulative PDs by each end."""
        shifts = self.shifts[paths.draw] if self.shifts.ndim == 3 else self.shifts
        cells = of_draws(self.cells, paths.draw)
        return pd_by_end(cells, paths.factors, shifts, self.start, self.migration, ends)

    def width(self, periods: int) -> int:
        """Each node's PD by every period, or in every rating."""
        return math.prod(self.shifts.shape[-2:]) * max(periods, len(self.migration))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class AgeingPds(_OnTheFittedCycle):
    """A hazard model's PDs: all logits move alike with the cycle, and each band's with its loans' age.

    Attributes:
        intercept: [band, node] The logit at the first year's mean baseline, when the cycle is at 0.
        ageing: [band, period] What growing older adds to that.
        loading: [column] What a unit of each of a path's columns adds.
    """

    intercept: Array
    ageing: Array
    loading: Array

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """The cumulative PDs by each end."""
        ageing = self.ageing[:, : len(paths.factors)]
        return at_ends(aged_pds(self.intercept, ageing, paths.factors @ self.loading), ends)

    def width(self, periods: int) -> int:
        """Each node's PD by every period."""
        return self.intercept.size * periods


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class VasicekPds:
    """Vasicek's model, which is the Gaussian copula with one factor; or with sectors, or a t copula.

    Attributes:
        pd: [year, period, segment, node] The unconditional PD from the start of each year to the end of each
            of its periods. With no history, one factor holds throughout, and all periods are one "year".
        correlation: [segment, node] The asset correlation.
        threshold: The `thresholds` of `pd`, for sectors or a t copula.
        loading: [segment, normal] With those, the segment's factor as a sum of the systematic one and of the
            sectors' own normals.
        degrees: A t copula's degrees of freedom.
    """

    pd: Array
    correlation: Array
    threshold: Array | None = None
    loading: Array | None = None
    degrees: float | None = field(default=None, metadata={"static": True})

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """Within a year, Φ((Φ⁻¹(pd) + √ρ · s) / √(1 − ρ)), where s is that year's systematic factor."""
        year, period = jnp.divmod(jnp.maximum(ends - 1, 0), self.pd.shape[1])
        pd = self._within(paths, year, period)
        if len(self.pd) > 1:
            yearly = self._within(paths, jnp.arange(len(self.pd)), -1)
            _, before = lax.scan(lambda by, own: (by + (1 - by) * own, by), jnp.zeros_like(yearly[0]), yearly)
            pd = before[year] + (1 - before[year]) * pd
        return jnp.where(ends[:, None, None, None] > 0, pd, 0).swapaxes(0, 1)

    def long_run_defaults(self, factors: Factors, losses: MeanLosses) -> tuple[Array, Array]:
        """The factor is standard normal, and defaults count by what this book loses on them."""
        found = losses(NORMAL_SCORES)
        return NORMAL_SCORES, jnp.where(found.sum() > 0, found, 1)

    def width(self, periods: int) -> int:
        """Each node's PD by every period."""
        return self.pd.size

    def given_cycle(self) -> Self:
        """The sectors' own normals join each obligor's own risk."""
        return self if self.loading is None else replace(self, loading=self.loading[:, :1])

    def _within(self, paths: Paths, year: Array, period: Array | int) -> Array:
        """[end, scenario, segment, node] The conditional PDs from the start of these years."""
        assert paths.systematic is not None
        pd, normals = self.pd[year, period, None], paths.systematic[..., None]
        if self.threshold is None or self.loading is None:
            return vasicek_conditional_pd(pd, self.correlation, normals[year, ..., None])
        threshold = self.threshold[year, period, None]
        if paths.copula is not None:
            normals = jnp.concatenate([normals, paths.copula], axis=-1)
        if self.degrees is not None:
            threshold *= mixing_scale(normals[..., -1], self.degrees)[year, :, None, None]
        factor = (normals[..., : self.loading.shape[1]] @ self.loading.T)[year, ..., None]
        conditional = copula_pd(
            threshold, self.correlation, factor, jnp.sum(self.loading**2, axis=1)[:, None]
        )
        return jnp.where((pd > 0) & (pd < 1), conditional, pd)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OutcomePds:
    """The cumulative chances of the `Outcomes`, where one asset value decides both default and migration.

    Attributes:
        or_worse: Its "periods" are a default, and then each class from the worst. Its "PDs" are the chances
            of that or worse.
        own: [segment] The place of the segment's class among those.
        edges: The shares of the horizon by which a default is told apart.
        classes: The number of classes.
    """

    or_worse: "Pds"
    own: Array
    edges: Array
    classes: int = field(metadata={"static": True})

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """The chance of keeping one's class is left out."""
        place = jnp.arange(self.classes + 1)
        or_worse = self.or_worse.conditional(paths, place + 1)
        steps = jnp.diff(or_worse, axis=1, prepend=0.0)
        kept = jnp.sum(steps * (place[:, None] == self.own)[..., None], axis=1, keepdims=True)
        moves = or_worse - kept * (place[:, None] >= self.own)[..., None]
        defaults = or_worse[:, :1] * jnp.append(0, self.edges)[:, None, None]
        return jnp.concatenate([defaults, moves[:, 1:]], axis=1)[:, ends]

    def long_run_defaults(self, factors: Factors, losses: MeanLosses) -> tuple[Array, Array]:
        """As for defaults alone."""
        return self.or_worse.long_run_defaults(factors, losses)

    def width(self, periods: int) -> int:
        """Each node's chance of every outcome."""
        return self.or_worse.width(periods) * (self.classes + len(self.edges)) // (self.classes + 1)

    def given_cycle(self) -> Self:
        """As for defaults alone."""
        return replace(self, or_worse=self.or_worse.given_cycle())


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class EvenlySpread:
    """The PDs of obligors that are as likely to be in one sector as in another.

    Attributes:
        pds: Theirs in any one sector.
        sectors: [sector, normal] The sectors' loadings.
    """

    pds: VasicekPds
    sectors: Array

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """The mean over the sectors."""

        def add(total: Array, loading: Array) -> tuple[Array, None]:
            return total + replace(self.pds, loading=loading[None]).conditional(paths, ends), None

        start = jnp.zeros_like(self.pds.conditional(paths, ends))
        return lax.scan(add, start, self.sectors)[0] / len(self.sectors)

    def long_run_defaults(self, factors: Factors, losses: MeanLosses) -> tuple[Array, Array]:
        """As for any one sector."""
        return self.pds.long_run_defaults(factors, losses)

    def width(self, periods: int) -> int:
        """One sector is worked out at a time."""
        return self.pds.width(periods)

    def given_cycle(self) -> "EvenlySpread":
        """As for any one sector."""
        return EvenlySpread(self.pds.given_cycle(), self.sectors[:, :1])
