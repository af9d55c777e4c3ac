"""The nowcast: series of several frequencies in, their hidden path and their future out."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_seed
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.progress import progress_bar
from jaxcredit.kernels.gp_var_steps import VarDraw
from jaxcredit.models.chains import Chains
from jaxcredit.models.nowcast import diagnostics, forecast
from jaxcredit.models.nowcast.fit import NowcastFit
from jaxcredit.models.nowcast.problem import NowcastProblem, prepare_nowcast
from jaxcredit.models.nowcast.sampler import Records, sample
from jaxcredit.models.nowcast.settings import NowcastSettings
from jaxcredit.tables.reading.frames import is_records
from jaxcredit.tables.reading.reader import Columns, TableLike, with_shared_options

Stage = Callable[[str, int | None], AbstractContextManager[Callable[[int], None]]]

_ENOUGH, _MOST_THIN, _MOST_WORK = 0.05, 10, 1e8
_KEPT_PATHS, _LONGEST_RESPONSE = 1000, 60


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class NowcastModel(NowcastSettings):
    """A VAR at the highest frequency of its series, some of whose terms are unknown functions.

    It is the mixed-frequency VAR of Wang's thesis. With x each series at each lag, and each G a Gaussian
    process,

        y[t] = intercept + Σ (slope · x, or G(x)) + normal errors

    Attributes:
        series: The series to use, each with "level", "difference" or "growth". By default all, as levels.
        aggregate: For a less frequent series, how it sees its hidden values: "point", "average", "sum" or
            "growth". In a table of its own it is by default "average", or "growth" for a change. With empty
            cells between its values it is "point", or "sum" for a change.
        change: Whether a difference or a growth is from the series' last "period", or from a "year" before.
        lags: The number of lags, up to 36.
        nonlinear: The unknown terms: "cross", "all", "none", or a list such as ["x~z", "z~x@2"], which
            names the equation, the input and perhaps one lag.
        length_scale: Of every function, in deviations of its input. By default each is learned.
        horizon: The periods to forecast. By default a year of them, or 12 if they are integers.
        as_of: The last period to use.
        proposal: For the hidden values: "bridge", or the paper's "smp".
        draws: The draws that each chain keeps.
        warmup: Each chain's steps of warm-up.
        chains: The number of chains.
        thin: One step in this many is kept. By default 1, and chains that mix slowly run on with more.
    """

    @plain_numbers
    def fit(
        self,
        *tables: TableLike,
        seed: int = 0,
        columns: Columns = None,
        drop: Sequence[str] = (),
        devices: int | None = None,
        progress: bool = False,
        **reading: Any,
    ) -> NowcastFit:
        """Sample the hidden values and the parameters, and forecast every series.

        Args:
            *tables: One or more tables or files, or a list of them, each with a `period` and a column for
                each series.
            seed: Of the random numbers. The same seed gives the same result.
            columns: A map from jaxcredit's names of columns to yours.
            drop: Your columns to ignore.
            devices: How many of JAX's devices run the chains. By default all.
            progress: Whether to show a progress bar while sampling.
            **reading: Options of `Source` for the tables, such as `where`, `join` and `units`.

        Returns:
            The posterior, with its nowcasts and forecasts.
        """
        check_seed(seed)
        listed = len(tables) == 1 and isinstance(tables[0], list | tuple) and not is_records(tables[0])
        problem = prepare_nowcast(
            self, with_shared_options(tables[0] if listed else tables, reading), columns, drop
        )
        return estimate_nowcast(problem, seed, device_mesh(devices), partial(progress_bar, shown=progress))


@double_precision
def estimate_nowcast(problem: NowcastProblem, seed: int, mesh: Mesh, stage: Stage) -> NowcastFit:
    """Run the chains, run them on with thinning if they mix slowly, and forecast.

    Args:
        problem: The series and priors, already checked.
        seed: Of the random numbers.
        mesh: The devices that run the chains.
        stage: Opens a progress bar, given its title and its number of steps.

    Returns:
        The fit.
    """
    settings = problem.model.first_run
    with stage("Sampling", settings.steps) as advance:
        records = sample(problem, settings, seed, mesh, advance)
    posterior = _posterior(problem, records)
    if (thin := _thinning(problem, posterior)) > 1:
        settings = replace(settings, thin=thin)
        with stage(f"Sampling on, thinned by {thin}", settings.steps) as advance:
            records = sample(problem, settings, seed, mesh, advance, records)
        posterior = _posterior(problem, records)
    with stage("Forecasting", None):
        return _assemble(problem, records, posterior, settings.thin, seed)


def _thinning(problem: NowcastProblem, posterior: Chains) -> int:
    """Enough for a tenth of the draws to count, if a twentieth do not, within a limit on the work."""
    figures, prior = posterior.diagnostics, problem.prior
    share = np.nan_to_num(figures["min_ess"]) / figures["draws"]
    mixes = share > _ENOUGH and posterior.status == "converged"
    if mixes or problem.model.thin or problem.model.draws < 200:
        return 1
    work = problem.start.shape[1] * len(prior.deviation) ** 2 + prior.blocks.size * prior.blocks.shape[1] ** 2
    return int(min(math.ceil(0.1 / max(share, 1e-6)) + 1, _MOST_THIN, _MOST_WORK / work))


def _linear_terms(problem: NowcastProblem) -> NDArray:
    series, terms = problem.prior.at_anchor.shape
    return np.argwhere(problem.prior.deviation[1::terms].reshape(-1, series, series).T)[:, ::-1]


def _posterior(problem: NowcastProblem, records: Records) -> Chains:
    """In the user's units."""
    names, scale, prior = problem.data.names, problem.scale, problem.prior
    series, terms = prior.at_anchor.shape
    coefficients = records["coefficients"]
    standardised = coefficients[:, :, 1::terms].reshape(*coefficients.shape[:2], -1, series, series)
    slopes = standardised * scale / scale[:, None]
    intercepts = problem.centre + scale * coefficients[:, :, 0] - problem.centre @ slopes.sum(axis=2)
    sds, pairs = np.sqrt(records["cov"].diagonal(axis1=2, axis2=3)), np.triu_indices(series, 1)
    linear, learned = _linear_terms(problem), np.diff(prior.lengths)[prior.functions[:, 1], 0] > 0

    def named(terms: NDArray) -> list[str]:
        return [f"{names[equation]}~{names[source]}@{lag + 1}" for lag, source, equation in terms]

    parts = {
        "intercept": (intercepts, names),
        "slope": (slopes[..., *linear.T], named(linear)),
        "error_sd": (sds * scale, names),
        "error_correlation": (
            (records["cov"] / sds[..., None] / sds[..., None, :])[..., *pairs],
            [f"{names[one]}, {names[other]}" for one, other in zip(*pairs, strict=True)],
        ),
        "log_amplitude": (records["log_amplitude"], named(prior.functions)),
        "length_scale": (records["length"][..., learned], named(prior.functions[learned])),
    }
    return Chains(
        {name: np.ascontiguousarray(draws) for name, (draws, labels) in parts.items() if labels},
        {name: tuple(labels) for name, (_, labels) in parts.items() if labels},
        np.zeros(sds.shape[:2], bool),
    )


def _assemble(
    problem: NowcastProblem, records: Records, posterior: Chains, thin: int, seed: int
) -> NowcastFit:
    model, data, mask, size = problem.model, problem.data, problem.hidden, problem.data.timeline.size
    flat = {name: each.reshape(model.chains * model.draws, *each.shape[2:]) for name, each in records.items()}
    draws, hidden = VarDraw(*(flat[name] for name in VarDraw._fields)), flat["hidden"]
    centre, scale, owner = problem.centre[:, None], problem.scale[:, None], np.nonzero(mask)[0]
    path = np.repeat(problem.start[None], 3, axis=0)
    path[:, mask] = forecast.band(hidden)

    # The forecasts run on to the end of any longer period that the horizon cuts.
    horizon = model.horizon or (data.timeline.per_year if data.timeline.dated else 12)
    overhangs = [(each.end + 1 - size - horizon) % each.step for each in data.series]
    future = forecast.forecasts(problem, draws, hidden, horizon + max(overhangs), seed)
    first = max(min(each.end + each.step * (len(each.levels) - 3 * each.back - 2) for each in data.series), 0)
    paths = centre + scale * np.concatenate([forecast.latest(problem, hidden, size - first), future], axis=2)
    own = [
        forecast.own_periods(each, paths[:, at, : size - first + horizon + overhang], first)
        for at, (each, overhang) in enumerate(zip(data.series, overhangs, strict=True))
    ]
    kept = hidden[forecast.evenly(len(hidden), _KEPT_PATHS)]
    acceptance = float(records["acceptance"].mean())
    return NowcastFit(
        status=posterior.status,
        warnings=(
            *posterior.warnings,
            *diagnostics.sampler_warnings(data, mask, records["hidden"], acceptance),
            *diagnostics.several_modes(data, problem.prior.functions, posterior.status),
            *problem.warnings,
            *diagnostics.forecast_warnings(data, path[0], future, [levels for _, levels in own]),
        ),
        lags=int(model.lags),
        thin=int(thin),
        acceptance=acceptance,
        posterior=posterior,
        _data=data,
        _path=centre + scale * path,
        _forecast=forecast.band(centre + scale * future[..., :horizon]),
        _nowcast=tuple(values for values, _ in own),
        _levels=tuple(levels for _, levels in own),
        _linear=_linear_terms(problem),
        _unknown=problem.prior.functions,
        _functions=forecast.functions(problem, draws, path[0]),
        _responses=forecast.responses(problem, draws, hidden, min(horizon, _LONGEST_RESPONSE) + 1, seed),
        _hidden=mask,
        _hidden_draws=problem.centre[owner] + problem.scale[owner] * kept,
    )
