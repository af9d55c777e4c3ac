"""What the draws imply: forecasts, the functions, impulse responses, and each series in its own periods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from numpy.typing import NDArray
from scipy.special import chdtri

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gp_basis import Basis, basis_series
from jaxcredit.kernels.gp_var import GpVar, impulse_responses, var_forecast
from jaxcredit.kernels.gp_var_steps import VarDraw, VarPrior, as_var
from jaxcredit.models.nowcast.problem import NowcastProblem
from jaxcredit.tables.mixed import Series

_GRID, _RESPONSE_DRAWS, _CASES = 41, 300, 64


class Draws(NamedTuple):
    """The posterior, with one leading axis for all the chains' draws."""

    parameters: VarDraw
    degrees: NDArray | None  # of Student's errors
    hidden: NDArray  # (draw, hidden value)

    def some(self, places: NDArray) -> "Draws":
        """Those at the given places."""
        return jax.tree.map(lambda part: part[places], self)


def band(draws: NDArray) -> NDArray:
    """The mean and the central 95% interval, as the first axis."""
    return np.concatenate([draws.mean(axis=0)[None], np.quantile(draws, [0.025, 0.975], axis=0)])


def evenly(size: int, most: int) -> NDArray:
    """Up to `most` places, spread evenly over `size`."""
    return np.arange(min(size, most)) * size // min(size, most)


def widening(degrees: NDArray | None) -> NDArray:
    """The standard deviation of Student's distribution, which is 1 for normal errors."""
    return np.ones(()) if degrees is None else np.sqrt(degrees / (degrees - 2))


def latest(problem: NowcastProblem, hidden: NDArray, periods: int) -> NDArray:
    """Each draw's standardised path over the last periods, as (draw, series, period)."""
    mask, ends = problem.hidden, np.repeat(problem.start[None, :, -periods:], len(hidden), axis=0)
    ends[:, mask[:, -periods:]] = hidden[:, np.nonzero(mask)[1] >= mask.shape[1] - periods]
    return ends


def forecasts(problem: NowcastProblem, draws: Draws, past: NDArray, horizon: int, seed: int) -> NDArray:
    """Each draw's standardised future, after its `past`. Both are as (draw, series, period).

    Neighbouring draws have opposite noise, which steadies the mean.
    """
    count, series, _ = past.shape
    pairs = (count + 1) // 2
    noise = np.random.default_rng([seed, 1]).normal(size=(horizon, pairs, series))
    noise = np.stack([noise, -noise], axis=2).reshape(horizon, -1, series)[:, :count]
    if draws.degrees is not None:
        chances = np.random.default_rng([seed, 3]).random((horizon, pairs)).repeat(2, axis=1)[:, :count]
        noise *= np.sqrt(draws.degrees / chdtri(draws.degrees, chances))[..., None]
    given = (past[..., -problem.model.lags :], noise.swapaxes(0, 1))
    future = np.asarray(_by_draw(Partial(var_forecast), problem.prior, draws.parameters, given, ()))
    future = future.swapaxes(1, 2)
    return np.clip(np.nan_to_num(future, nan=1e100), -1e100, 1e100)


def functions(problem: NowcastProblem, draws: Draws, path: NDArray) -> NDArray:
    """The unknown functions in the user's units, as (grid and band, function, point).

    Each grid spans its input's mean `path`, which is standardised, as (series, period).
    """
    terms, grid = problem.prior.functions, np.linspace(path.min(axis=1), path.max(axis=1), _GRID, axis=1)
    if not len(terms):
        return np.zeros((4, 0, _GRID))
    source, equation = terms[:, 1:2], terms[:, 2:]
    some = draws.some(evenly(len(draws.hidden), 1000)).parameters
    values = np.asarray(
        _by_draw(Partial(_function_values), problem.prior, some, (), (terms, grid, problem.anchor))
    )
    points = problem.centre[source] + problem.scale[source] * grid[source[:, 0]]
    return np.concatenate([points[None], band(values) * problem.scale[equation]])


def responses(problem: NowcastProblem, draws: Draws, periods: int, seed: int) -> NDArray:
    """The responses to shocks of one deviation, up and down, as (band, direction, shock, series, period).

    Each draw's is the mean over starts from across its own history.
    """
    random, lags = np.random.default_rng([seed, 2]), problem.model.lags
    series, size = problem.start.shape
    some, starts = draws.some(evenly(len(draws.hidden), _RESPONSE_DRAWS)), evenly(size - lags + 1, _CASES)
    recent = latest(problem, some.hidden, size)[:, :, starts.repeat(2) + np.arange(lags)[:, None]]
    noise = random.normal(size=(len(recent), periods, series, len(starts)))
    if some.degrees is not None:
        degrees = some.degrees[:, None, None, None]
        noise *= np.sqrt(degrees / random.chisquare(degrees, noise[:, :, :1].shape))
    deviations = np.broadcast_to(widening(some.degrees), len(recent))
    shocks = deviations[:, None, None] * np.kron([[1.0], [-1.0]], np.eye(series))
    own = (recent, np.kron(noise, [1, -1]), shocks)
    found = np.asarray(_by_draw(Partial(impulse_responses), problem.prior, some.parameters, own, ()))
    return band(found * problem.scale).reshape(3, 2, series, periods, series).swapaxes(3, 4)


def own_periods(series: Series, paths: NDArray, first: int) -> tuple[NDArray, NDArray]:
    """The bands of the values after a series' last, transformed and then as levels.

    `paths` are draws in the user's units, from period `first` on. A level of a growth is the geometric mean.
    """
    values, levels = map(band, own_draws(series, paths, first))
    with np.errstate(over="ignore"):
        return values, np.exp(levels) if series.transform == "growth" else levels


def own_draws(series: Series, paths: NDArray, first: int) -> tuple[NDArray, NDArray]:
    """The draws behind `own_periods`, as (draw, value). The level of a growth is left as its log."""
    known, weights = len(series.levels), series.weights
    count = (first + paths.shape[1] - 1 - series.end) // series.step + 1
    logs = np.log(series.levels) if series.transform == "growth" else series.levels

    def value(place: int) -> NDArray:
        stop = series.end + series.step * place + 1 - first
        return (
            paths[:, stop - len(weights) : stop] @ weights if stop >= len(weights) else np.nan * paths[:, 0]
        )

    def level(place: int) -> NDArray:
        if place < known and (place < 0 or not np.isnan(logs[place])):
            return np.full(len(paths), logs[place] if place >= 0 else np.nan)
        back = place - series.back
        return value(place) + (levels[back - known] if back >= known else level(back))

    values, levels = [value(place) for place in range(known, count)], list[NDArray]()
    for place, own in enumerate(values, known):
        levels.append(own if series.transform == "level" else level(place))
    return np.reshape(values, (-1, len(paths))).T, np.reshape(levels, (-1, len(paths))).T


@quick_jit
def _by_draw(function: Callable[..., Array], prior: VarPrior, draws: VarDraw, own: Any, shared: Any) -> Array:
    return lax.map(lambda each: function(as_var(each[0], prior), *each[1], *shared), (draws, own))


def _function_values(model: GpVar, terms: Array, grid: Array, anchor: Array) -> Array:
    def values(lag: Array, source: Array, equation: Array) -> Array:
        basis = Basis(*(part[source] for part in model.basis))
        line = model.slopes[source, lag, equation] * (grid[source] - anchor[source])
        return line + basis_series(basis, model.weights[source, :, lag, equation], grid[source])

    return jax.vmap(values)(*jnp.unstack(terms, axis=1))
