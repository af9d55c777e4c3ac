"""From the chains' records to a fit, in the user's units."""

import math
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels.gp_var_steps import VarDraw
from jaxcredit.models.chains import Chains
from jaxcredit.models.nowcast import diagnostics, forecast
from jaxcredit.models.nowcast.conditional import condition
from jaxcredit.models.nowcast.fit import NowcastFit
from jaxcredit.models.nowcast.news import explain_news
from jaxcredit.models.nowcast.problem import NowcastProblem
from jaxcredit.models.nowcast.sampler import Records
from jaxcredit.warning import CodedWarning

_KEPT_PATHS, _LONGEST_RESPONSE = 1000, 60


class _Outlook(NamedTuple):
    """The bands of what is not yet observed, as `NowcastFit` keeps them."""

    forecast: NDArray
    nowcast: tuple[NDArray, ...]
    levels: tuple[NDArray, ...]


def _linear_terms(problem: NowcastProblem) -> NDArray:
    """Those that are no function, whose slope counts as part of it."""
    series = len(problem.start)
    is_linear = np.ones((problem.model.lags, series, series), bool)
    is_linear[*problem.prior.functions.T] = False
    return np.argwhere(is_linear.T)[:, ::-1]


def posterior_of(problem: NowcastProblem, records: Records) -> Chains:
    """The parameters' draws, in the user's units."""
    names, scale, prior = problem.data.names, problem.scale, problem.prior
    series, terms = prior.at_anchor.shape
    coefficients = records["coefficients"]
    standardised = coefficients[:, :, 1::terms].reshape(*coefficients.shape[:2], -1, series, series)
    slopes = standardised * scale / scale[:, None]
    # A linear term is 0 where its input is, and a function at its anchor.
    lag, source, equation = prior.functions.T
    origins = np.broadcast_to(problem.centre[:, None], slopes.shape[2:]).copy()
    origins[lag, source, equation] = -(scale * problem.anchor)[source]
    intercepts = problem.centre + scale * coefficients[:, :, 0] - np.sum(origins * slopes, axis=(2, 3))
    sds, pairs = np.sqrt(records["cov"].diagonal(axis1=2, axis2=3)), np.triu_indices(series, 1)
    linear, learned = _linear_terms(problem), np.diff(prior.lengths)[prior.functions[:, 1], 0] > 0
    has_slopes = problem.model.form == "robust"
    learns_degrees = "degrees" in records and problem.model.degrees_of_freedom is None

    def named(terms: NDArray) -> list[str]:
        return [f"{names[equation]}~{names[source]}@{lag + 1}" for lag, source, equation in terms]

    parts = {
        "intercept": (intercepts, names),
        "slope": (slopes[..., *linear.T], named(linear)),
        "error_sd": (sds * scale * forecast.widening(records.get("degrees"))[..., None], names),
        "error_correlation": (
            (records["cov"] / sds[..., None] / sds[..., None, :])[..., *pairs],
            [f"{names[one]}, {names[other]}" for one, other in zip(*pairs, strict=True)],
        ),
        "function_slope": (slopes[..., lag, source, equation], named(prior.functions) * has_slopes),
        "log_amplitude": (records["log_amplitude"], named(prior.functions)),
        "length_scale": (records["length"][..., learned], named(prior.functions[learned])),
    }
    return Chains(
        {name: np.ascontiguousarray(draws) for name, (draws, labels) in parts.items() if labels}
        | ({"degrees_of_freedom": records["degrees"]} if learns_degrees else {}),
        {name: tuple(labels) for name, (_, labels) in parts.items() if labels},
        np.zeros(sds.shape[:2], bool),
    )


def assemble(
    problem: NowcastProblem, records: Records, posterior: Chains, thin: int, seed: int
) -> NowcastFit:
    """Forecast from the records, whose `posterior` kept one step in `thin`, and gather the results."""
    model, data, mask, size = problem.model, problem.data, problem.hidden, problem.data.timeline.size
    flat = {name: each.reshape(model.chains * model.draws, *each.shape[2:]) for name, each in records.items()}
    parameters = VarDraw(*(flat[name] for name in VarDraw._fields))
    draws = forecast.Draws(parameters, flat.get("degrees"), flat["hidden"])
    path = np.repeat(problem.start[None], 3, axis=0)
    path[:, mask] = forecast.band(draws.hidden)

    # The forecasts run on to the end of any longer period that the horizon cuts.
    year = data.timeline.per_year if data.timeline.dated else 12
    horizon = model.horizon or max(year, problem.given_end - size)
    reach = max(horizon + max(_overhangs(problem, horizon)), problem.given_end - size)
    needed = min(each.end + each.step * (len(each.levels) - 3 * each.back - 2) for each in data.series)
    first = max(needed - model.lags, 0)
    past = forecast.latest(problem, draws.hidden, size - first)
    future = forecast.forecasts(problem, draws, past, reach, seed)
    paths = np.concatenate([past, future], axis=2)
    outlook = baseline = _outlook(problem, paths, first, horizon)

    given_warnings: list[CodedWarning] = []
    if problem.given:
        some, met, given_warnings = condition(problem, draws, paths, first, seed)
        later = forecast.forecasts(problem, some, met, reach, seed + 1)
        outlook = _outlook(problem, np.concatenate([met, later], axis=2), first, horizon)
    news = None
    if problem.previous:
        mean = jax.tree.map(lambda part: part.mean(axis=0), parameters)
        whole = np.hstack([path[0], np.median(future, axis=0)])
        news = explain_news(problem, mean, whole, [bands[0] for bands in baseline.nowcast])

    kept, owner = draws.hidden[forecast.evenly(len(draws.hidden), _KEPT_PATHS)], np.nonzero(mask)[0]
    acceptance = float(records["acceptance"].mean())
    return NowcastFit(
        status=posterior.status,
        warnings=(
            *posterior.warnings,
            *diagnostics.sampler_warnings(data, mask, records["hidden"], acceptance),
            *diagnostics.remedies(model, data, problem.prior.functions, posterior),
            *problem.warnings,
            *given_warnings,
            *diagnostics.forecast_warnings(data, path[0], future, outlook.levels),
        ),
        lags=int(model.lags),
        thin=int(thin),
        acceptance=acceptance,
        posterior=posterior,
        form=model.form,
        errors="normal" if draws.degrees is None else "student",
        degrees_of_freedom=math.nan if draws.degrees is None else float(np.median(draws.degrees)),
        prior=problem.prior_numbers,
        _data=data,
        _path=problem.centre[:, None] + problem.scale[:, None] * path,
        _forecast=outlook.forecast,
        _nowcast=outlook.nowcast,
        _levels=outlook.levels,
        _linear=_linear_terms(problem),
        _unknown=problem.prior.functions,
        _functions=forecast.functions(problem, draws, path[0]),
        _responses=forecast.responses(problem, draws, min(horizon, _LONGEST_RESPONSE) + 1, seed),
        _hidden=mask,
        _hidden_draws=problem.centre[owner] + problem.scale[owner] * kept,
        _given=problem.given,
        _baseline=baseline.nowcast if problem.given else (),
        _baseline_levels=baseline.levels if problem.given else (),
        _news=news,
    )


def _overhangs(problem: NowcastProblem, horizon: int) -> list[int]:
    """For each series, how far the own period that the horizon cuts runs past it."""
    return [(each.end + 1 - problem.data.timeline.size - horizon) % each.step for each in problem.data.series]


def _outlook(problem: NowcastProblem, paths: NDArray, first: int, horizon: int) -> _Outlook:
    """From standardised draws that start at period `first`, as (draw, series, period)."""
    paths = problem.centre[:, None] + problem.scale[:, None] * paths
    edge = problem.data.timeline.size - first
    own = [
        forecast.own_periods(each, paths[:, at, : edge + horizon + overhang], first)
        for at, (each, overhang) in enumerate(
            zip(problem.data.series, _overhangs(problem, horizon), strict=True)
        )
    ]
    nowcast, levels = zip(*own, strict=True)
    return _Outlook(forecast.band(paths[..., edge : edge + horizon]), nowcast, levels)
