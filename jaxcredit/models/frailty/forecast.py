"""Looking ahead: the factors with or without a scenario, PD term structures, and the rolling book."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import collapse, unit_autoregressions
from jaxcredit.kernels.scenarios import (
    Cells,
    Cycle,
    factor_paths,
    horizon_pd,
    migrating_term_structure,
    next_pd,
    of_draws,
    term_structure,
)
from jaxcredit.kernels.steps import Steps, conditional_steps
from jaxcredit.models.frailty.state import Data, FilteredState, Parameters, series_design
from jaxcredit.warning import CodedWarning

STARTS = ("today", "stationary")
ROLLING_LGD, ROLLING_SCENARIOS = 0.8, 20_000

_BLOCK = 4096
_FEWEST_EFFECTIVE = 50


def cycle_from(state: FilteredState, start: str = "today", scenario: Array | None = None) -> Cycle:
    """The distribution of the factors to come. It is differentiable in the parameters and the scenario.

    Args:
        state: The parameters, and draws of today's factors.
        start: "today", or "stationary" to forget where the factors stand.
        scenario: [period, series] Future macro values, as `read_scenario` gives them.
    """
    persistence = state.parameters.persistence
    cycle = Cycle(persistence, state.today, state.weights)
    if start == "stationary":
        identity = np.eye(persistence.shape[-1])[None]
        return cycle._replace(guide=Steps(0 * identity, 0 * identity[:, 0], identity))
    if scenario is None:
        return cycle
    if persistence.ndim == 2:
        # A scenario is a supposition, so it must not teach the model which parameters are right.
        return cycle._replace(guide=_guides(state.parameters, scenario))
    guide, weights = _conditioned(state.parameters, state.today, state.weights, scenario)
    return cycle._replace(weights=weights, guide=guide)


def scenario_warnings(state: FilteredState, cycle: Cycle) -> list[CodedWarning]:
    """A warning if a scenario has left this `cycle` with few of the state's draws."""
    effective, before = (1 / np.sum(np.asarray(each) ** 2) for each in (cycle.weights, state.weights))
    if effective >= min(_FEWEST_EFFECTIVE, before / 2):
        return []
    text = (
        f"The scenario is so far from today's factors that only {effective:.0f} of their draws carry weight. "
        "Raise importance_draws, or check the scenario."
    )
    return [CodedWarning("strained_scenario", text, headline=True)]


def stratified(cycle: Cycle, horizon: int, blocks: int) -> tuple[NDArray, NDArray]:
    """A Latin hypercube, the same for every seed: [block, scenario] draws, and the shocks of each block."""
    random, factors = np.random.default_rng(0), cycle.today.shape[1]
    levels = (np.arange(blocks * _BLOCK) + 0.5) / (blocks * _BLOCK)
    draw = random.permutation(np.searchsorted(np.cumsum(np.asarray(cycle.weights)), levels))
    shocks = random.permuted(np.broadcast_to(ndtri(levels), (horizon, factors, len(levels))), axis=2)
    by_block = shocks.reshape(horizon, factors, blocks, _BLOCK).transpose(2, 0, 3, 1)
    return draw.reshape(blocks, _BLOCK), by_block


def pd_by_rating(
    data: Data, parameters: Parameters, cycle: Cycle, horizon: int, migration: NDArray | None = None
) -> pd.DataFrame:
    """Cumulative PDs by period, with each rating's cells weighted as they last stood."""
    history, layout = data.history, data.layout()
    blocks = zip(*stratified(cycle, horizon, 4), strict=True)
    runs, place = (layout, slice(None)) if migration is None else data.with_every_rating(history.cells)
    cells = runs.cells(parameters)
    curves = np.mean([_term_structure(cells, cycle, *block, migration) for block in blocks], axis=0)[:, place]
    ratings, timeline = history.categories["rating"], history.timeline
    has_rating = layout.members[:, : len(ratings)]
    last = has_rating * history.last_at_risk[:, None]
    ever = has_rating * history.at_risk.sum(axis=0)[:, None]
    mix = np.where(last.any(axis=0), last, ever)
    periods = pd.Index([timeline.label(timeline.size + step) for step in range(horizon)], name="period")
    return pd.DataFrame(curves @ mix / mix.sum(axis=0), periods, list(ratings))


def next_pds(data: Data, state: FilteredState) -> NDArray:
    """Each cell's PD in the period after the history."""
    return np.asarray(next_pd(data.layout().cells(state.parameters), cycle_from(state)))


def next_period_pds(cells: Cells, cycle: Cycle, blocks: int) -> Iterator[NDArray]:
    """Blocks of equally likely scenarios, each as (scenario, cell)."""
    for draw, shocks in zip(*stratified(cycle, 1, blocks), strict=True):
        yield np.asarray(_horizon_pd(cells, _paths(cycle, draw, shocks)))


def rolling_book(data: Data, state: FilteredState, start: str) -> tuple[NDArray, NDArray]:
    """A year's losses, and their conditional means, on a unit lent equally to all obligors last at risk.

    The loans are renewed each period, so defaulters are replaced.
    """
    random, cycle = np.random.default_rng(0), cycle_from(state, start)
    at_risk, cells = data.history.last_at_risk, data.layout().cells(state.parameters)
    draw = random.choice(len(cycle.weights), ROLLING_SCENARIOS, p=cycle.weights)
    shocks = random.standard_normal((data.history.timeline.per_year, ROLLING_SCENARIOS, data.factors.size))
    defaults, expected = np.zeros((2, ROLLING_SCENARIOS))
    for factors in np.asarray(_paths(cycle, draw, shocks)):
        pd = np.asarray(_horizon_pd(cells, factors[None]))
        defaults += random.binomial(at_risk.astype(np.int64), pd).sum(axis=1)
        expected += pd @ at_risk
    return ROLLING_LGD * defaults / math.fsum(at_risk), ROLLING_LGD * expected / math.fsum(at_risk)


_paths, _horizon_pd = jax.jit(factor_paths), jax.jit(horizon_pd)


@jax.jit
def _term_structure(cells: Cells, cycle: Cycle, draw: Array, shocks: Array, migration: Array | None) -> Array:
    own, paths = of_draws(cells, draw), factor_paths(cycle, draw, shocks)
    if migration is None:
        return term_structure(own, paths)
    return migrating_term_structure(own, paths, migration)


@jax.jit
def _conditioned(
    parameters: Parameters, today: Array, weights: Array, scenario: Array
) -> tuple[Steps, Array]:
    """The steps given the scenario; and today's draws, reweighted by how well they lead to it."""
    guide, shift, precision = _guide(parameters, scenario)
    prediction = parameters.persistence * today
    loglik = jnp.sum(prediction * (shift - prediction @ precision / 2), axis=1)
    return guide, jax.nn.softmax(loglik + jnp.log(jnp.maximum(weights, 1e-300)))


def _guide(parameters: Parameters, scenario: Array) -> tuple[Steps, Array, Array]:
    dynamics = unit_autoregressions(parameters.persistence)
    evidence = collapse(scenario, series_design(parameters), parameters.noise)
    return conditional_steps(dynamics._replace(initial_cov=dynamics.noise_cov), evidence)


@jax.jit
def _guides(draws: Parameters, scenario: Array) -> Steps:
    return lax.map(lambda parameters: _guide(parameters, scenario)[0], draws)
