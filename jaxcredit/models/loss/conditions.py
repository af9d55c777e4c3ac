"""What each scenario holds for the book: its cells' PDs, and the chance of a recession LGD."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import Scenarios
from jaxcredit.kernels.scenarios import Cells, Cycle, draw_paths, factor_paths, horizon_pd
from jaxcredit.kernels.severity import CycleLink, calibrate_link, recession_probability
from jaxcredit.models.downturn.law import LgdLaw
from jaxcredit.models.frailty.fit import FrailtyFit, cells_of, cycle_of, history_of

_STATIONARY_BLOCKS = (16, 4096)


class Market(NamedTuple):
    """The history's last mix of cells, whose default rate measures a scenario's severity."""

    cells: Cells
    shares: NDArray
    link: CycleLink


class Economy(NamedTuple):
    """`recession` is one probability for all scenarios, or the market that sets it in each."""

    cycle: Cycle
    cells: Cells
    recession: NDArray | Market


def build_economy(
    fit: FrailtyFit, cells: Cells, horizon: int, law: LgdLaw | None, link: str, correlation: float | None
) -> Economy:
    share = np.array(0.0 if law is None else 1.0 if link == "downturn" else law.recession.weight)
    recession = _market(fit, horizon, share, np.array(correlation, float)) if link == "cycle" else share
    return Economy(cycle_of(fit), cells, recession)


@partial(jax.jit, static_argnames="horizon")
def draw_scenarios(key: Array, number: Array, live: int, economy: Economy, horizon: int) -> Scenarios:
    """The numbered scenarios. Those after the first `live` are padding, in which nobody defaults."""
    paths = draw_paths(key, number, economy.cycle, horizon)
    pd = jnp.where(jnp.arange(len(number))[:, None] < live, horizon_pd(economy.cells, paths), 0)
    if isinstance(market := economy.recession, Market):
        rate = horizon_pd(market.cells, paths) @ market.shares
        return Scenarios(number, pd, recession_probability(market.link, rate))
    return Scenarios(number, pd, jnp.full(len(number), market))


def _market(fit: FrailtyFit, horizon: int, share: NDArray, correlation: NDArray) -> Market:
    history, persistence = history_of(fit), cycle_of(fit).persistence
    last = history.at_risk[history.at_risk.sum(axis=1) > 0][-1]
    cells, shares = cells_of(fit, history.cells), last / last.sum()

    # A Latin hypercube, the same for every seed. With one factor and one period it is an exact grid.
    random, size = np.random.default_rng(0), math.prod(_STATIONARY_BLOCKS)
    grid = ndtri((np.arange(size) + 0.5) / size)
    shocks = random.permuted(np.broadcast_to(grid, (horizon, len(persistence), size)), axis=2)
    blocks = shocks.reshape(horizon, len(persistence), *_STATIONARY_BLOCKS).transpose(2, 0, 3, 1)
    rates = _stationary_rates(persistence, cells, shares, blocks)
    return Market(cells, shares, calibrate_link(rates, share, correlation))


@jax.jit
def _stationary_rates(persistence: Array, cells: Cells, shares: Array, blocks: Array) -> Array:
    def rates(shocks: Array) -> Array:
        paths = jnp.concatenate([shocks[:1], factor_paths(persistence, shocks[0], shocks[1:])])
        return horizon_pd(cells, paths) @ shares

    return lax.map(rates, blocks).ravel()
