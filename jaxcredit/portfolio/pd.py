"""Conditional PDs: a small pytree for each way in which a scenario sets them.

Each has `conditional(paths, ends)`, which gives the cumulative PDs as [scenario, end, segment, node].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.basel import vasicek_conditional_pd
from jaxcredit.kernels.calibration import at_ends, cumulative_pds, pd_by_end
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


class _OnTheFittedCycle:
    """PDs that move by the fitted loadings, and so as those of the reference portfolio do."""

    def long_run_defaults(self, factors: Factors, losses: MeanLosses) -> tuple[Array, Array]:
        reference = factors.reference
        assert reference is not None
        return reference.scores(reference.rates), reference.rates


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
class VasicekPds:
    """Vasicek's model, which is the Gaussian copula with one factor.

    Attributes:
        pd: [year, period, segment, node] The unconditional PD from the start of each year to the end of each
            of its periods. With no history, one factor holds throughout, and all periods are one "year".
        correlation: [segment, node] The asset correlation.
    """

    pd: Array
    correlation: Array

    def conditional(self, paths: Paths, ends: Array) -> Array:
        """Within a year, Φ((Φ⁻¹(pd) + √ρ · s) / √(1 − ρ)), where s is that year's systematic factor."""
        assert paths.systematic is not None
        factor = paths.systematic[..., None, None]
        year, period = jnp.divmod(jnp.maximum(ends - 1, 0), self.pd.shape[1])
        pd = vasicek_conditional_pd(self.pd[year, period, None], self.correlation, factor[year])
        if len(self.pd) > 1:
            yearly = vasicek_conditional_pd(self.pd[:, -1, None], self.correlation, factor)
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
