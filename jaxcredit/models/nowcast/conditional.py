"""Forecasts that take some future values as given. The parameters stay those that the data gave.

Each draw's latest periods and its future are first shifted to meet the values, by the regression among the
draws. That is about right for a linear model with normal errors. The sampler's own moves then correct it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.kernels._gp_var_sweep import Target, redraw_paths
from jaxcredit.models.nowcast.forecast import Draws, evenly, own_draws
from jaxcredit.models.nowcast.freedom import freedom_under, plan_moves
from jaxcredit.models.nowcast.problem import NowcastProblem
from jaxcredit.tables.given import GivenValue
from jaxcredit.warning import CodedWarning

_DRAWS = 1000
_SWEEPS = (10, 10, 20, 40, 80)  # each run doubles the sweeps so far
_DRIFT = 4.5  # standard errors
_WILDEST = 1e3  # deviations, to which a start is cut
_IMPLAUSIBLE = 8  # deviations of the forecast

_redraw = quick_jit(redraw_paths)


class Conditioned(NamedTuple):
    """Draws that meet the given values."""

    draws: Draws
    paths: NDArray  # (draw, series, period): standardised, up to the last given value
    warnings: list[CodedWarning]


def condition(problem: NowcastProblem, draws: Draws, paths: NDArray, first: int, seed: int) -> Conditioned:
    """Draw the latest periods and the future again, given the problem's future values.

    Args:
        problem: The series, with those values.
        draws: The posterior.
        paths: Each draw's standardised past and forecast, as (draw, series, period).
        first: The period at which they start. Their first lags are held.
        seed: Of the random numbers.
    """
    lags, (_, series, _) = problem.model.lags, paths.shape
    periods = max(problem.given_end, problem.data.timeline.size) - first
    paths = paths[..., :periods].clip(-_WILDEST, _WILDEST)
    rows, wanted = (np.array(part) for part in zip(*_equations(problem, first, periods), strict=True))
    found = paths.reshape(len(paths), -1) @ rows.reshape(len(rows), -1).T
    warnings = list(_implausible(problem, found, wanted))

    # An even number of places would pick only one of each pair of opposite forecasts.
    chosen = evenly(len(paths), _DRAWS)
    chosen = np.minimum(chosen + np.arange(len(chosen)) % 2 * (len(paths) >= 2 * _DRAWS), len(paths) - 1)
    flat = paths.reshape(len(paths), -1)
    gain = np.linalg.lstsq(found - found.mean(axis=0), flat - flat.mean(axis=0), rcond=1e-8)[0]
    shifts = ((wanted - found[chosen]) @ gain).reshape(-1, series, periods)
    shifts[..., :lags] = 0
    freedoms = []
    for at in range(series):
        own = np.array([each.series == at for each in problem.given])
        observed = _observed(problem, at, first, periods)
        equations = np.vstack([observed, rows[own, at]]) * (np.arange(periods) >= lags)
        gaps = np.pad(wanted[own] - found[chosen][:, own], ((0, 0), (len(observed), 0)))
        shifts[:, at] += (gaps - shifts[:, at] @ equations.T) @ np.linalg.pinv(equations).T
        freedoms.append(freedom_under(np.vstack([np.eye(lags, periods), equations])))
    draws, paths = draws.some(chosen), paths[chosen] + shifts
    if not any(each.free.any() for each in freedoms):
        return Conditioned(draws, paths, warnings)

    live = (np.arange(periods) >= lags).astype(float)
    target = Target(problem.prior, live, np.zeros(periods), plan_moves(freedoms, lags), np.zeros(0, int))
    for run, sweeps in enumerate(_SWEEPS):
        key = jax.random.fold_in(jax.random.key(seed), 2 + run)
        before, paths = (
            paths,
            np.asarray(_redraw(key, target, draws.parameters, draws.degrees, paths, sweeps)),
        )
        if run and _has_settled(before, paths):
            break
    else:
        text = (
            "The forecasts were still moving towards the given values when their sampler stopped, so they "
            "are rough. Give values that are nearer to the model's own forecast, or use nonlinear 'none'."
        )
        warnings.append(CodedWarning("given_not_settled", text, headline=True))
    return Conditioned(draws, paths, warnings)


def _equations(problem: NowcastProblem, first: int, periods: int) -> Iterator[tuple[NDArray, float]]:
    """For each given value, the weights on a standardised path, as (series, period), and their sum."""
    for at in sorted({each.series for each in problem.given}):
        series, values = problem.data.series[at], [each for each in problem.given if each.series == at]
        # A level, or its log, is linear in the path: so its weights are its answers to unit paths.
        units = problem.centre[at] + problem.scale[at] * np.eye(periods + 1, periods, -1)
        ahead, known = own_draws(series, units, first)[1], series.levels
        is_growth = series.transform == "growth"
        levels = np.hstack([np.tile(np.log(known) if is_growth else known, (periods + 1, 1)), ahead])
        for value in values:
            mean = levels[:, value.first : value.first + value.count].mean(axis=1) / problem.scale[at]
            if not np.isfinite(mean).all():
                raise InputError(
                    f"The given {series.name} of {value.period} cannot be used, since an earlier level that "
                    "it needs is missing from the data. Fill that gap, or empty the given cell."
                )
            row = np.zeros((len(problem.start), periods))
            row[at] = (mean[1:] - mean[0]).round(9)
            yield row, (np.log(value.level) if is_growth else value.level) / problem.scale[at] - mean[0]


def _observed(problem: NowcastProblem, at: int, first: int, periods: int) -> NDArray:
    """The weights of the series' observations on those periods, as (observation, period)."""
    series = problem.data.series[at]
    ends, weights = series.seen[0] - first, series.weights
    back = ends[ends >= 0, None] - np.arange(periods)
    return np.where((back >= 0) & (back < len(weights)), weights[::-1][back.clip(0, len(weights) - 1)], 0)


def _has_settled(before: NDArray, after: NDArray) -> bool:
    """Whether no value's mean or spread has moved by more than chance would."""
    centre = np.median(after, axis=0)
    changes = np.hstack([after - before, np.abs(after - centre) - np.abs(before - centre)])
    return bool(
        np.all(np.abs(changes.mean(axis=0)) <= _DRIFT * changes.std(axis=0) / len(after) ** 0.5 + 1e-6)
    )


def _implausible(problem: NowcastProblem, found: NDArray, wanted: NDArray) -> Iterator[CodedWarning]:
    low, middle, high = np.quantile(found, [0.16, 0.5, 0.84], axis=0)
    distances = np.abs(wanted - middle) / ((high - low) / 2)
    far: Sequence[GivenValue] = [problem.given[at] for at in np.flatnonzero(distances > _IMPLAUSIBLE)]
    if far:
        cells = listing((f"{problem.data.names[each.series]} in {each.period}" for each in far), 4)
        yield CodedWarning(
            "given_far_from_forecast",
            f"Some given values lie up to {distances.max():,.0f} deviations from the model's own forecast: "
            f"{cells}. The other series' answer is then an extrapolation. Check that they are levels, in "
            "the units of the data.",
            headline=True,
        )
