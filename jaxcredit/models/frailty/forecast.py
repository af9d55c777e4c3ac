"""Looking ahead: factors and drivers with or without a scenario, PD term structures, and the rolling book."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.kernels._autoregression import DriverSteps, given_values, mean_states, next_terms
from jaxcredit.kernels._paths import Guides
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
from jaxcredit.models.frailty.columns import cells_ahead, driver_steps, term_columns
from jaxcredit.models.frailty.state import Data, FilteredState, Layout, Parameters, series_design
from jaxcredit.tables.macro import Macro, joined_series
from jaxcredit.warning import CodedWarning

STARTS = ("today", "stationary")
ROLLING_LGD, ROLLING_SCENARIOS = 0.8, 20_000

_BLOCK = 4096
_FEWEST_EFFECTIVE = 50
_STEPS_AT_A_TIME = 16  # Scenarios of about the same length then share their compiled programs.


def series_of(data: Data) -> Macro | None:
    """The series that a scenario may set: those behind the macro factors, and then the other drivers."""
    if data.drivers is None:
        return data.macro
    return joined_series(data.macro, data.drivers.macro) if data.macro else data.drivers.macro


def cycle_from(
    data: Data, state: FilteredState, start: str = "today", scenario: Array | None = None
) -> Cycle:
    """The distribution of the columns to come. It is differentiable in the parameters and the scenario.

    Args:
        data: What the model was fitted to.
        state: The parameters, and draws of today's factors.
        start: "today", or "stationary" to forget where the factors and the drivers stand.
        scenario: [period, series] Future values of `series_of(data)`, as `read_scenario` gives them.

    Returns:
        The cycle, whose paths go with `cells_ahead`.
    """
    of_factors = None if scenario is None or data.macro is None else scenario[:, : len(data.macro.names)]
    factors = _factors_from(state, start, of_factors)
    if term_columns(data).stop == data.factors.size:
        return factors
    assert not isinstance(factors.guide, Guides)
    drivers = drivers_from(data, start, scenario) if data.drivers else None
    return _widened(data, factors)._replace(guide=Guides(factors.guide, drivers))


def drivers_from(data: Data, start: str = "today", scenario: Array | None = None) -> DriverSteps:
    """The steps of the drivers' series, given any `scenario` as `cycle_from` takes it."""
    free, series = driver_steps(data, start), series_of(data)
    assert data.drivers is not None and series is not None
    if scenario is None or start == "stationary":
        steps = {name: getattr(free, name) for name in ("transition", "drift", "noise_cov")}
        return free._replace(**{name: each.repeat(_STEPS_AT_A_TIME + 1, 0) for name, each in steps.items()})
    return conditioned_drivers(free, series.on_scale_of(data.drivers.macro, scenario))


def conditioned_drivers(free: DriverSteps, values: Array) -> DriverSteps:
    """The drivers' steps, given these [period, series] values of their own series."""
    xp, silent = np if isinstance(values, np.ndarray) else jnp, -len(values) % _STEPS_AT_A_TIME
    return given_values(free, xp.pad(values, [(0, silent), (0, 0)], constant_values=np.nan))


def _widened(data: Data, factors: Cycle) -> Cycle:
    """With white noise in the columns after the factors."""

    def wide(values: Array) -> Array:
        widths = [(0, 0)] * (values.ndim - 1) + [(0, term_columns(data).stop - data.factors.size)]
        return (np if isinstance(values, np.ndarray) else jnp).pad(values, widths)

    return factors._replace(persistence=wide(factors.persistence), today=wide(factors.today))


def _factors_from(state: FilteredState, start: str, scenario: Array | None) -> Cycle:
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


def mean_columns(cycle: Cycle, periods: int) -> NDArray:
    """[period, column] The mean path of a cycle whose draws share their parameters."""
    steps, drivers = cycle.guide if isinstance(cycle.guide, Guides) else (cycle.guide, None)
    kept, drift, _ = ((), (), ()) if steps is None else map(np.asarray, steps)
    mean, means = np.average(cycle.today, axis=0, weights=np.asarray(cycle.weights)), []
    for period in range(periods):
        mean = np.asarray(cycle.persistence) * mean
        if period < len(drift):
            size = len(drift[period])
            mean[:size] = kept[period] @ mean[:size] + drift[period]
        means.append(mean)
    path = np.array(means)
    if drivers is not None:
        path[:, -len(drivers.places) :] = mean_states(drivers, periods)[:, np.asarray(drivers.places)]
    return path


def implied_series(
    data: Data, parameters: Parameters, path: NDArray, scenario: NDArray | None, start: str = "today"
) -> NDArray:
    """[period, series] The mean of `series_of(data)`, given a [period, column] path and any scenario."""
    series, periods = series_of(data), len(path)
    assert series is not None
    given = np.full((periods, len(series.names)), np.nan)
    if scenario is not None:
        given = np.vstack([scenario, given[len(scenario) :]])
    values = np.zeros((periods, len(series.names)))
    if data.macro:
        values[:, : len(data.macro.names)] = (
            path[:, data.factors.macro] @ np.asarray(parameters.series_loading).T
        )
    if drivers := data.drivers:
        known = series.on_scale_of(drivers.macro, given)
        for term, place, lag in zip(path[:, term_columns(data)].T, drivers.series, drivers.lags, strict=True):
            known[: len(term[lag:]), place] = term[lag:]
        if np.isnan(known[:periods]).any():
            known = mean_states(conditioned_drivers(driver_steps(data, start), known), periods)
        places = series.places_of(drivers.macro.names)
        own = drivers.macro.centre + drivers.macro.scale * known[:periods, : len(places)]
        values[:, places] = (own - series.centre[places]) / series.scale[places]
    return np.where(np.isnan(given[:periods]), values, given[:periods])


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
    cells = cells_ahead(data, parameters, runs)
    curves = np.mean([_term_structure(cells, cycle, *block, migration) for block in blocks], axis=0)[:, place]
    return curves_by_rating(data, curves)


def curves_by_rating(data: Data, curves: NDArray) -> pd.DataFrame:
    """From the [period, cell] curves of the history's cells."""
    history, layout, horizon = data.history, data.layout(), len(curves)
    ratings, timeline = history.categories["rating"], history.timeline
    has_rating = layout.members[:, : len(ratings)]
    last = has_rating * history.last_at_risk[:, None]
    ever = has_rating * history.at_risk.sum(axis=0)[:, None]
    mix = np.where(last.any(axis=0), last, ever)
    periods = pd.Index([timeline.label(timeline.size + step) for step in range(horizon)], name="period")
    return pd.DataFrame(curves @ mix / mix.sum(axis=0), periods, list(ratings))


def next_pds(data: Data, state: FilteredState, layout: Layout | None = None) -> NDArray:
    """The PD in the period after the history, of each of its cells or of those of a `layout`."""
    intercept, loading = map(np.array, cells_ahead(data, state.parameters, layout))
    if data.drivers:
        terms, (mean, root) = term_columns(data), next_terms(driver_steps(data))
        intercept += loading[:, terms] @ mean
        loading[:, terms] = loading[:, terms] @ root
    return np.asarray(next_pd(Cells(intercept, loading), _widened(data, _factors_from(state, "today", None))))


def next_period_pds(cells: Cells, cycle: Cycle, blocks: int) -> Iterator[NDArray]:
    """Blocks of equally likely scenarios, each as (scenario, cell)."""
    for draw, shocks in zip(*stratified(cycle, 1, blocks), strict=True):
        yield np.asarray(_horizon_pd(cells, _paths(cycle, draw, shocks)))


def period_pds(cells: Cells, cycle: Cycle, horizon: int, blocks: int) -> Iterator[NDArray]:
    """For each period ahead, its own PDs in equally likely scenarios, as (scenario, cell)."""
    paths = [
        np.asarray(_paths(cycle, *block)) for block in zip(*stratified(cycle, horizon, blocks), strict=True)
    ]
    for period in range(horizon):
        yield np.vstack([_horizon_pd(cells, block[period][None]) for block in paths])


def rolling_book(data: Data, state: FilteredState, start: str) -> tuple[NDArray, NDArray]:
    """A year's losses, and their conditional means, on a unit lent equally to all obligors last at risk.

    The loans are renewed each period, so defaulters are replaced. A history of rates alone has no
    numbers of obligors, and its book is infinitely fine.
    """
    random, cycle = np.random.default_rng(0), cycle_from(data, state, start)
    at_risk, cells = data.history.last_at_risk, cells_ahead(data, state.parameters)
    draw = random.choice(len(cycle.weights), ROLLING_SCENARIOS, p=cycle.weights)
    shocks = random.standard_normal((data.history.timeline.per_year, ROLLING_SCENARIOS, cycle.today.shape[1]))
    defaults, expected = np.zeros((2, ROLLING_SCENARIOS))
    for factors in np.asarray(_paths(cycle, draw, shocks)):
        pd = np.asarray(_horizon_pd(cells, factors[None]))
        counts = random.binomial(at_risk.astype(np.int64), pd) if data.history.is_counted else pd * at_risk
        defaults += counts.sum(axis=1)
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
