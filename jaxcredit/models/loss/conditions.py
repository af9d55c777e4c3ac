"""What each scenario holds for the book: its cells' PDs, and the chance of a recession LGD."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from numpy.typing import NDArray

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import Scenarios
from jaxcredit.kernels.scenarios import (
    Cells,
    Cycle,
    Tilt,
    draw_regimes,
    draw_shocks,
    draw_tilted,
    factor_paths,
    horizon_pd,
    migrating_pd,
    of_draws,
)
from jaxcredit.kernels.severity import CycleLink, calibrate_link, match_link, recession_probability, severity
from jaxcredit.models.frailty.forecast import cycle_from, stratified
from jaxcredit.models.frailty.state import Data, Outlook
from jaxcredit.models.loss.curves import Gaussian, Logistic, gaussian_curves, logistic_curves

_STATIONARY_BLOCKS = 16


class Market(NamedTuple):
    """The history's last mix of cells, whose default rate measures a scenario's severity."""

    cells: Cells
    shares: NDArray
    link: CycleLink


class Migrating(NamedTuple):
    """The economy's cells then hold every rating, and `place` finds the book's among them."""

    matrix: NDArray
    place: NDArray


class Threshold(NamedTuple):
    """The Gaussian model, whose factor is the `market`'s severity, or with none the first shock.

    A default is in recession with the probability Φ(probit[0] + probit[1] · severity).
    """

    curves: Gaussian
    market: Market | None
    probit: NDArray | None


class Economy(NamedTuple):
    """`recession` is one probability for all scenarios, or the market that sets it in each.

    With `whole_scenarios`, each scenario then draws one regime for all its defaults.
    """

    cycle: Cycle
    cells: Cells | Logistic | Threshold
    recession: NDArray | Market
    migrating: Migrating | None = None
    whole_scenarios: bool = False

    def width(self, horizon: int) -> int:
        """About how many numbers a scenario takes to draw."""
        shocks = horizon * self.cycle.today.shape[1]
        if isinstance(self.cells, Logistic):
            return max(shocks, math.prod(self.cells.shifts.shape[-2:]) * max(horizon, len(self.cells.matrix)))
        return max(
            shocks,
            self.cells.curves.pd.size
            if isinstance(self.cells, Threshold)
            else self.cells.intercept.shape[-1],
        )


def build_market(data: Data, outlook: Outlook, horizon: int, share: float, correlation: float) -> Market:
    """With one factor, one period and fitted parameters, the stratified paths are an exact grid."""
    last, (cycle, _) = data.history.last_at_risk, cycle_from(outlook, "stationary")
    cells, shares = data.layout().cells(outlook.parameters), last / last.sum()
    rates = _market_rates(cells, shares, cycle, horizon)
    return Market(cells, shares, calibrate_link(rates, np.array(share), np.array(correlation, float)))


def with_chance(market: Market, cycle: Cycle, horizon: int, chance: float) -> Market:
    """The market in which the scenarios of this `cycle` are recessions with this chance, on average."""
    rates = _market_rates(market.cells, market.shares, cycle, horizon)
    return market._replace(link=match_link(market.link, rates, np.array(chance)))


def _market_rates(cells: Cells, shares: NDArray, cycle: Cycle, horizon: int) -> NDArray:
    blocks = zip(*stratified(cycle, horizon, _STATIONARY_BLOCKS), strict=True)
    placed = jax.device_put((cells, shares, cycle))
    return np.concatenate([_market_rate(*placed, *block) for block in blocks])


def draw_scenarios(
    key: Array, number: Array, live: int, economy: Economy, horizon: int, tilt: Tilt | None = None
) -> tuple[Scenarios, Array | None]:
    """The numbered scenarios, and their weights. In those after the first `live`, nobody defaults.

    It is in several programs, so that variants compile only the part in which they differ.
    """
    cycle, weights = economy.cycle, None
    if tilt is None:
        draw, shocks = draw_shocks(key, number, cycle.weights, horizon, cycle.today.shape[1])
    else:
        draw, shocks, weights = draw_tilted(key, number, cycle.weights, tilt)
    pd, recession = conditions_of(economy, draw, shocks, live)
    regimes = draw_regimes(key, number, recession) if economy.whole_scenarios else recession
    return Scenarios(number, pd, regimes), weights


def conditions_of(economy: Economy, draw: Array, shocks: Array, live: int) -> tuple[Array, Array]:
    """Each scenario's PDs, and its chance of a recession."""
    cycle, cells, market = economy[:3]
    recession = (
        _recession(market, cycle, draw, shocks) if isinstance(market, Market) else np.full(len(draw), market)
    )
    if isinstance(cells, Threshold):
        scores, linked = _severities(cells.market, cells.probit, cycle, draw, shocks)
        pd, recession = gaussian_curves(cells.curves, scores, live), recession if linked is None else linked
    elif isinstance(cells, Logistic):
        pd = logistic_curves(cells, cycle, draw, shocks, live)
    else:
        pd = _live_pd(cells, cycle, draw, shocks, live, economy.migrating)
    return pd, recession


def market_severities(market: Market, cycle: Cycle, horizon: int) -> NDArray:
    """Those of equally likely scenarios of this `cycle`."""
    return np.asarray(severity(market.link.knots, _market_rates(market.cells, market.shares, cycle, horizon)))


@jax.jit
def _severities(
    market: Market | None, probit: Array | None, cycle: Cycle, draw: Array, shocks: Array
) -> tuple[Array, Array | None]:
    scores = shocks[0, :, 0]
    if market is not None:
        scores = severity(market.link.knots, _market_rate(market.cells, market.shares, cycle, draw, shocks))
    return scores, None if probit is None else ndtr(probit[0] + probit[1] * scores)


@jax.jit
def _live_pd(
    cells: Cells, cycle: Cycle, draw: Array, shocks: Array, live: int, migrating: Migrating | None
) -> Array:
    own, paths = of_draws(cells, draw), factor_paths(cycle, draw, shocks)
    pd = (
        horizon_pd(own, paths)
        if migrating is None
        else migrating_pd(own, paths, migrating.matrix)[:, migrating.place]
    )
    return jnp.where(jnp.arange(len(draw))[:, None] < live, pd, 0)


@jax.jit
def _market_rate(cells: Cells, shares: Array, cycle: Cycle, draw: Array, shocks: Array) -> Array:
    return horizon_pd(of_draws(cells, draw), factor_paths(cycle, draw, shocks)) @ shares


@jax.jit
def _recession(market: Market, cycle: Cycle, draw: Array, shocks: Array) -> Array:
    return recession_probability(market.link, _market_rate(market.cells, market.shares, cycle, draw, shocks))
