"""The run of periods that undoes the link between a driver and defaults.

Every run of up to three years is screened by generalised least squares, in which the change of a slope when
some periods are left out has a closed form. The run that stands out is then left out of a real fit.
"""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.models.frailty.design import Design, mean_slopes
from jaxcredit.models.frailty.estimation import first_search, likelihoods_for
from jaxcredit.models.frailty.pooled import pooled_history
from jaxcredit.models.frailty.state import Data, Parameters
from jaxcredit.tables.exclusions import runs_of
from jaxcredit.tables.macro_signs import usual_sign
from jaxcredit.warning import CodedWarning

_LONGEST_YEARS, _LONGEST_SHARE = 3, 0.25
_DEVIATIONS = 3.5  # of the change in a slope. It is high because a thousand runs may be tried.
_WEAKENED = 2 / 3  # The slope with the run is at most this share of the slope without it.
_ENOUGH = 0.95  # of the largest change. The shortest run that gives so much is the one named.
_CLEAR = 3  # errors, by which the slope without the run must stand apart from 0


class _Run(NamedTuple):
    """Places in the history, and what leaving them out does to a series' slope, summed over its lags."""

    first: int
    last: int
    series: int
    change: float
    deviations: float


def undone_links(
    data: Data, design: Design, parameters: Parameters, smoothed: NDArray
) -> Iterator[CodedWarning]:
    """A warning that names a run of periods without which a driver's slope is far steeper, if there is one.

    Args:
        data: What was fitted.
        design: That of the fit.
        parameters: Its estimates.
        smoothed: [period, factor] Its factors' means.
    """
    if data.drivers is None or (run := _chosen(_screened(data, parameters, smoothed))) is None:
        return
    history, drivers, likelihoods = data.history, data.drivers, likelihoods_for(data, 2, 0)
    places = np.arange(history.timeline.size)
    marked = (places >= run.first) & (places <= run.last)
    search = first_search(likelihoods, data, design)
    (refit,) = likelihoods.laplace([search._replace(seen=search.seen.without(marked))])

    own, scale = drivers.series == run.series, drivers.macro.scale[run.series]
    weights = own @ mean_slopes(design, data.factors, len(search.start), history.last_at_risk) / scale
    before = np.average(design.layout.slopes(parameters) @ own, weights=history.last_at_risk) / scale
    after, variance = weights @ refit.position, weights @ refit.covariance @ weights
    if not (after**2 > _CLEAR**2 * variance > 0 and before / after < _WEAKENED):
        return
    (named,) = runs_of(history.timeline, marked)
    line = json.dumps(runs_of(history.timeline, marked | drivers.excluded[-len(marked) :]))
    summed = ", summed over its lags," if own.sum() > 1 else ""
    text = (
        f"The defaults of {named.replace('..', ' to ')} undo their link to "
        f"{drivers.macro.names[run.series]!r}. Its slope{summed} is {before:.3g} with them, and {after:.3g} "
        f"± {np.sqrt(variance):.2g} without, so a stress may be far too mild. If they were exceptional, "
        f"leave them out: exclude = {line} in [defaults], or --exclude {named}."
    )
    yield CodedWarning("link_undone", text, headline=True)


def _chosen(runs: Sequence[_Run]) -> _Run | None:
    """Of the runs that move a slope as the most telling one does, the shortest that moves it nearly most."""
    telling = max(runs, key=lambda run: run.deviations, default=None)
    if telling is None or telling.deviations < _DEVIATIONS:
        return None
    alike = [run for run in runs if run.series == telling.series and run.change * telling.change > 0]
    enough = _ENOUGH * max(abs(run.change) for run in alike)
    strong = (run for run in alike if abs(run.change) >= enough)
    return min(strong, key=lambda run: (run.last - run.first, -abs(run.change)))


def _screened(data: Data, parameters: Parameters, smoothed: NDArray) -> list[_Run]:
    """The runs whose absence makes a series' slope much steeper, with a sign that its name allows."""
    assert data.drivers is not None
    pooled = pooled_history(data, parameters, smoothed)
    periods, values, regressors = pooled.periods, pooled.logits, pooled.regressors
    precision = np.linalg.inv(pooled.covariance(parameters.persistence[0]))
    weighted = regressors.T @ precision
    estimator = np.linalg.solve(weighted @ regressors, weighted)  # (coefficient, period)
    residual_precision = precision - weighted.T @ estimator
    totals = np.eye(len(data.drivers.macro.names))[data.drivers.series].T @ estimator[1:]  # (series, period)
    slopes, pulls = totals @ values, residual_precision @ values

    runs, signs = [], np.array([usual_sign(name) for name in data.drivers.macro.names])
    spare = len(periods) - regressors.shape[1] - 2
    longest = min(_LONGEST_YEARS * data.history.timeline.per_year, _LONGEST_SHARE * len(periods), spare)
    for length in range(1, int(longest) + 1):
        rows = np.arange(len(periods) - length + 1)[:, None] + np.arange(length)
        inverse = np.linalg.pinv(residual_precision[rows[:, :, None], rows[:, None]], 1e-10, hermitian=True)
        own = totals[:, rows]  # (series, run, period)
        levers = np.einsum("srp,rpq->srq", own, inverse)
        change = -np.sum(levers * pulls[rows], axis=2)
        deviations = np.abs(change) / np.sqrt(np.sum(levers * own, axis=2).clip(1e-300))
        without = slopes[:, None] + change
        is_steeper = (slopes[:, None] * without < _WEAKENED * without**2) & (signs[:, None] * without >= 0)
        runs += [
            _Run(
                int(periods[at]),
                int(periods[at + length - 1]),
                series,
                change[series, at],
                deviations[series, at],
            )
            for series, at in np.argwhere(is_steeper & (deviations > _DEVIATIONS / 2)).tolist()
        ]
    return runs
