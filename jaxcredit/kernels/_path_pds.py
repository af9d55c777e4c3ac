"""The default probabilities that paths of the credit cycle give. `scenarios` exports the public names."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._paths import Cycle, of_draw
from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.logit_normal import mean_probability

_BY_SCENARIO = {"cells.intercept": "*scenario cell", "cells.loading": "*scenario #cell factor"}
_SHARED = {"cells.intercept": "cell", "cells.loading": "cell factor"}


class Cells(NamedTuple):
    """Groups of obligors with one PD, which in a period is logistic(intercept + loading · factors).

    Each field may have a leading axis, with one entry for each draw or each scenario.

    Attributes:
        intercept: The logit of the PD when the factors are 0, as (cell,).
        loading: The change in that logit for a unit of each factor, as (cell, factor).
    """

    intercept: Float[Array, "*draw cell"]
    loading: Float[Array, "*draw #cell factor"]


@kernel(shapes={"cells.intercept": "*#draw cell", "cells.loading": "*#draw #cell factor"})
def of_draws(cells: Cells, draw: Int[Array, "..."]) -> Cells:
    """Give each scenario the parameters of its own draw.

    Args:
        cells: Parameters that are shared, or that have a leading axis of draws.
        draw: Each scenario's draw, from `draw_shocks`, as (scenario,).

    Returns:
        The cells with an axis of scenarios in place of that of draws. Shared parameters stay as they are.
    """
    intercept = of_draw(cells.intercept, draw) if cells.intercept.ndim > 1 else cells.intercept
    loading = of_draw(cells.loading, draw) if cells.loading.ndim > 2 else cells.loading
    return Cells(intercept, loading)


@kernel(shapes=_BY_SCENARIO)
def horizon_pd(cells: Cells, paths: Float[Array, "period scenario factor"]) -> Float[Array, "scenario cell"]:
    """Each cell's conditional PD over the whole of each path.

    It is one minus the product of the periods' survival probabilities, and is exact for tiny PDs too.

    Args:
        cells: The PD model, shared or with a leading axis of scenarios.
        paths: The factors, as (period, scenario, factor).

    Returns:
        The PDs, as (scenario, cell).
    """
    return _compound(cells, paths, lambda _: None)[0]


@kernel(shapes=_BY_SCENARIO)
def term_structure(
    cells: Cells, paths: Float[Array, "period scenario factor"]
) -> Float[Array, "period cell"]:
    """The probability of default by the end of each period, averaged over the scenarios.

    Args:
        cells: The PD model, shared or with a leading axis of scenarios.
        paths: The factors, as (period, scenario, factor).

    Returns:
        The cumulative PDs, as (period, cell).
    """
    return _compound(cells, paths, lambda pd: pd.mean(axis=0))[1]


@kernel(shapes=_BY_SCENARIO)
def migrating_pd(
    cells: Cells, paths: Float[Array, "period scenario factor"], matrix: Float[Array, "rating rating"]
) -> Float[Array, "scenario cell"]:
    """`horizon_pd` by starting cell, if survivors change rating between the periods.

    The cells come in runs that each hold every rating, in the matrix's order.

    Args:
        cells: The PD model, shared or with a leading axis of scenarios.
        paths: The factors, as (period, scenario, factor).
        matrix: The probabilities that a survivor moves from the row's rating to the column's in one period,
            as (rating, rating). Rows that are not probabilities give NaN.

    Returns:
        The PDs, as (scenario, cell).
    """

    matrix = _migration(cells, matrix)

    def back(later: Array, factors: Array) -> tuple[Array, None]:
        pd = _period_pd(cells, factors).reshape(later.shape)
        return pd + (1 - pd) * (later @ matrix.T), None

    runs = (paths.shape[1], cells.intercept.shape[-1] // len(matrix), len(matrix))
    pd = lax.scan(back, jnp.zeros(runs, paths.dtype), paths, reverse=True)[0]
    return jnp.minimum(pd, 1).reshape(len(pd), -1)


@kernel(shapes=_BY_SCENARIO)
def migrating_term_structure(
    cells: Cells, paths: Float[Array, "period scenario factor"], matrix: Float[Array, "rating rating"]
) -> Float[Array, "period cell"]:
    """`term_structure` by starting cell, if survivors change rating between the periods.

    The cells come in runs that each hold every rating, in the matrix's order.

    Args:
        cells: The PD model, shared or with a leading axis of scenarios.
        paths: The factors, as (period, scenario, factor).
        matrix: The probabilities that a survivor moves from the row's rating to the column's in one period,
            as (rating, rating). Rows that are not probabilities give NaN.

    Returns:
        The cumulative PDs, as (period, cell).
    """
    matrix = _migration(cells, matrix)
    size, scenarios = len(matrix), paths.shape[1]

    def forth(alive: Array, factors: Array) -> tuple[Array, Array]:
        defaults = alive * _period_pd(cells, factors).reshape(scenarios, -1, 1, size)
        return (alive - defaults) @ matrix, defaults.sum(axis=-1).mean(axis=0).ravel()

    shape = (scenarios, cells.intercept.shape[-1] // size, size, size)
    return lax.scan(forth, jnp.broadcast_to(jnp.eye(size, dtype=paths.dtype), shape), paths)[1].cumsum(axis=0)


@kernel(shapes=_BY_SCENARIO)
def shifted_pd(
    cells: Cells,
    paths: Float[Array, "period scenario factor"],
    shifts: Float[Array, "*scenario run shift"],
    start: Float[Array, "run rating"],
    matrix: Float[Array, "rating rating"],
) -> Float[Array, "period scenario run shift"]:
    """The conditional PD by the end of each period, for obligors whose logits are shifted from their cell's.

    The cells come in runs, as for `migrating_pd`. With no migration, a run is one cell and the matrix is 1.

    Args:
        cells: The PD model, shared or with a leading axis of scenarios.
        paths: The factors, as (period, scenario, factor).
        shifts: What to add to each run's intercepts, as (run, shift) or (scenario, run, shift).
        start: The probability that a run starts in each rating, as (run, rating).
        matrix: The probabilities that a survivor moves from the row's rating to the column's in one period,
            as (rating, rating). Rows that are not probabilities give NaN.

    Returns:
        The cumulative PDs, as (period, scenario, run, shift).
    """

    if cells.intercept.shape[-1] != start.size:
        raise ValueError(
            f"shifted_pd: `cells.intercept` has shape {cells.intercept.shape}, but `start` has shape "
            f"{start.shape}, which makes {start.size} cells."
        )
    matrix = _migration(cells, matrix)

    # The axes are (rating, run, shift, scenario), since XLA is slow along a short last axis.
    own = jnp.moveaxis(shifts.reshape(-1, *shifts.shape[-2:]), 0, -1)

    def forth(state: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], Array]:
        alive, pd = state
        logits = (cells.intercept + matvec(cells.loading, factors)).reshape(-1, len(start), 1, len(matrix))
        defaults = alive * jax.nn.sigmoid(logits.transpose(3, 1, 2, 0) + own)
        pd, alive = jnp.minimum(pd + sum(defaults[1:], defaults[0]), 1), alive - defaults
        return (alive * matrix[0, 0] if len(matrix) == 1 else jnp.tensordot(matrix.T, alive, 1), pd), pd

    shape = (*shifts.shape[-2:], paths.shape[1])
    alive = jnp.broadcast_to(start.T[..., None, None], (len(matrix), *shape))
    return jnp.moveaxis(lax.scan(forth, (alive, jnp.zeros(shape, alive.dtype)), paths)[1], -1, 1)


def _migration(cells: Cells, matrix: Array) -> Array:
    """The matrix, or NaN if its rows are not probabilities. A published row may sum to a little over 1."""
    if cells.intercept.shape[-1] % len(matrix):
        raise ValueError(
            f"`cells.intercept` has shape {cells.intercept.shape}, which is no whole number of runs of the "
            f"{len(matrix)} ratings of `matrix`."
        )
    return nan_unless((matrix.min() >= -1e-9) & (matrix.sum(axis=1).max() <= 1.01), matrix)


def _period_pd(cells: Cells, factors: Array) -> Array:
    return jax.nn.sigmoid(cells.intercept + matvec(cells.loading, factors))


def _compound(cells: Cells, paths: Array, record: Callable[[Array], Array | None]) -> tuple[Array, Array]:
    def step(pd: Array, factors: Array) -> tuple[Array, Array | None]:
        pd = pd + (1 - pd) * _period_pd(cells, factors)
        return pd, record(pd)

    return lax.scan(step, jnp.zeros((paths.shape[1], cells.intercept.shape[-1]), paths.dtype), paths)


@kernel(shapes=_SHARED | {"cycle.persistence": "*factor"})
@jax.jit
def next_pd(cells: Cells, cycle: Cycle) -> Float[Array, " cell"]:
    """Each cell's PD in the next period, averaged over the factors by quadrature.

    Args:
        cells: The PD model, shared by the draws.
        cycle: The factors, with a shared persistence and no guide.

    Returns:
        The PDs, as (cell,).
    """
    if cycle.guide is not None:
        raise ValueError("next_pd takes no `cycle.guide`. Average horizon_pd over factor_paths instead.")

    def one(cell: Cells) -> Array:
        mean = cell.intercept + cycle.today @ (cycle.persistence * cell.loading)
        sd = jnp.sqrt(cell.loading**2 @ (1 - cycle.persistence**2))
        return cycle.weights @ mean_probability(mean, sd) / cycle.weights.sum()

    return nan_unless(cycle.weights.min() >= 0, lax.map(one, cells))


@kernel
@jax.jit
def weighted_pd(
    cells: Cells, paths: Float[Array, "draw period factor"], weights: Float[Array, " draw"]
) -> Float[Array, "period cell"]:
    """Each period's own PDs, averaged over weighted draws of the factors' path.

    Args:
        cells: The PD model, shared or with a leading axis of draws.
        paths: The factors, as (draw, period, factor).
        weights: The draws' probabilities, on any scale, as (draw,).

    Returns:
        The PDs for one period, as (period, cell).
    """
    weights = nan_unless(weights.min() >= 0, weights / weights.sum())
    return lax.map(lambda factors: weights @ horizon_pd(cells, factors[None]), paths.swapaxes(0, 1))
