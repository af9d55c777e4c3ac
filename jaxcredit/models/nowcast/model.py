"""The nowcast: series of several frequencies in, their hidden path and their future out."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_seed
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.progress import progress_bar
from jaxcredit.models.chains import Chains
from jaxcredit.models.nowcast.fit import NowcastFit
from jaxcredit.models.nowcast.outcome import assemble, posterior_of
from jaxcredit.models.nowcast.problem import NowcastProblem, prepare_nowcast
from jaxcredit.models.nowcast.sampler import sample
from jaxcredit.models.nowcast.settings import NowcastSettings
from jaxcredit.tables.reading.frames import is_records
from jaxcredit.tables.reading.reader import Columns, TableLike, with_shared_options

Stage = Callable[[str, int | None], AbstractContextManager[Callable[[int], None]]]

_ENOUGH, _MOST_THIN, _MOST_WORK = 0.05, 10, 1e8


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class NowcastModel(NowcastSettings):
    """A VAR at the highest frequency of its series, some of whose terms are unknown functions.

    It is the mixed-frequency VAR of Wang's thesis. With x each series at each lag, and each G a Gaussian
    process,

        y[t] = intercept + Σ (slope · x + G(x)) + Student's errors

    G is shrunk towards 0, so an effect is a straight line unless the data show a curve. In the paper's own
    form G stands in place of the slope, and the errors are normal.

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
        form: "robust", as above, or "paper".
        errors: "student" or "normal". By default those of the form.
        degrees_of_freedom: Of Student's errors, above 2. By default they are learned.
        prior: Numbers of the prior by name, for standardised series: "intercept_sd", "own_mean", "own_sd",
            "cross_sd", "hidden_sd", "lag_decay", "amplitude", "hidden_amplitude", "noise_scale" and
            "noise_weight". A slope, such as "gdp~jobs@1", takes a mean and an sd in the series' own units.
        horizon: The periods to forecast. By default a year of them, or 12 if they are integers, and at least
            to the last given value.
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
        given: TableLike | None = None,
        previous: NowcastFit | None = None,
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
            given: A table or file of future levels of some series, by `period`. The forecasts are then
                conditional on them. They do not change the parameters.
            previous: An earlier fit of the same series. The result's `news` then says what each value that
                was released since has changed in the nowcast.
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
        sources = with_shared_options(tables[0] if listed else tables, reading)
        problem = prepare_nowcast(self, sources, columns, drop, given, previous)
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
    posterior = posterior_of(problem, records)
    if (thin := _thinning(problem, posterior)) > 1:
        settings = replace(settings, thin=thin)
        with stage(f"Sampling on, thinned by {thin}", settings.steps) as advance:
            records = sample(problem, settings, seed, mesh, advance, records)
        posterior = posterior_of(problem, records)
    with stage("Forecasting", None):
        return assemble(problem, records, posterior, settings.thin, seed)


def _thinning(problem: NowcastProblem, posterior: Chains) -> int:
    """Enough for a tenth of the draws to count, if a twentieth do not, within a limit on the work."""
    figures, prior = posterior.diagnostics, problem.prior
    share = np.nan_to_num(figures["min_ess"]) / figures["draws"]
    mixes = share > _ENOUGH and posterior.status == "converged"
    if mixes or problem.model.thin or problem.model.draws < 200:
        return 1
    work = problem.start.shape[1] * len(prior.deviation) ** 2 + prior.blocks.size * prior.blocks.shape[1] ** 2
    return int(min(math.ceil(0.1 / max(share, 1e-6)) + 1, _MOST_THIN, _MOST_WORK / work))
