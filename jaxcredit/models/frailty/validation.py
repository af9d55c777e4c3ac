"""Out-of-time validation: each period's defaults against the forecast of a fit that had not seen them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its statistics take half a second to load, and do so on first use.
from numpy.typing import NDArray
from scipy.special import expit

from jaxcredit.errors import listing
from jaxcredit.inference.programs import kept_program
from jaxcredit.kernels._count_forecasts import last_log_score
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import Counts
from jaxcredit.models.frailty.forecast import cycle_from, next_period_pds
from jaxcredit.models.frailty.state import Data, FilteredState, Layout, Observations, Parameters, count_model
from jaxcredit.tables.history import History
from jaxcredit.warning import CodedWarning

FIRST_FIT, _MOST_FORECASTS = 8, 40

_BLOCKS, _BAND = 8, (0.025, 0.975)
_FIGURES = ("expected", "lower", "upper", "pit", "log_score")


class PeriodScores(NamedTuple):
    """One period's totals, and each model's `_FIGURES`."""

    at_risk: float
    defaults: float
    cycle: tuple[float, ...]
    static: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Validation:
    """The forecasts of the model (`cycle`) and of the `static` one, each as (period, `_FIGURES`)."""

    periods: tuple[str, ...]
    at_risk: NDArray
    defaults: NDArray
    cycle: NDArray
    static: NDArray
    converged: NDArray

    @property
    def table(self) -> pd.DataFrame:
        """A row for each period forecast."""
        columns = {"at_risk": self.at_risk, "defaults": self.defaults}
        columns |= dict(zip(_FIGURES, self.cycle.T, strict=True))
        columns |= {f"static_{name}": column for name, column in zip(_FIGURES, self.static.T, strict=True)}
        return pd.DataFrame(columns | {"converged": self.converged}, pd.Index(self.periods, name="period"))

    def scores(self, model: NDArray) -> dict[str, float]:
        """How often the bands of `cycle` or `static` cover, its mean log score, and the test of its PIT."""
        _, lower, upper, pit, log_score = model.T
        return {
            "covered": int(np.sum((lower <= self.defaults) & (self.defaults <= upper))),
            "log_score": float(log_score.mean()),
            "pit_p_value": float(scipy.stats.kstest(pit, "uniform").pvalue),
        }

    def warnings(self, history: History) -> Iterator[CodedWarning]:
        """Of the refits that failed, and of the periods and cells of `history` that are not scored."""
        if not self.converged.all():
            failed = listing(np.array(self.periods)[~self.converged])
            text = (
                f"In the validation, the fits before {failed} did not converge. They are scored as they are."
            )
            yield CodedWarning("validation_not_converged", text)
        scored = dict(zip(self.periods, self.at_risk, strict=True))
        whole = {
            history.timeline.label(at): history.at_risk[at].sum() for at in forecast_periods(history).tolist()
        }
        if skipped := [name for name in whole if name not in scored]:
            text = f"The validation skips {listing(skipped)}: the data before could not be fitted."
            yield CodedWarning("validation_skips_periods", text)
        if partial := [name for name in scored if scored[name] < whole[name]]:
            text = f"In {listing(partial)}, the validation leaves out the cells that no earlier period had."
            yield CodedWarning("validation_skips_cells", text)

    def figures(self) -> dict[str, Any]:
        """The JSON keys."""
        return {
            "path": self.table.reset_index(),
            **self.scores(self.cycle),
            "static": self.scores(self.static),
        }


def forecast_periods(history: History) -> NDArray:
    """The places of the periods to forecast: the latest with counts, after enough for a first fit."""
    return np.flatnonzero(history.at_risk.any(axis=1))[FIRST_FIT:][-_MOST_FORECASTS:]


def score_period(
    whole: History,
    period: int,
    data: Data,
    fitted: FilteredState,
    static: Parameters,
    noise: Array,
    seed: int,
) -> PeriodScores:
    """Score two forecasts of one period, in the cells that the earlier data have.

    Args:
        whole: The whole history.
        period: The place in it of the period forecast.
        data: The data before that period.
        fitted: The model's fit to them.
        static: The parameters of the model with no cycle.
        noise: For the importance sampler, over at least one period more than `data`.
        seed: Of the simulated counts.

    Returns:
        The period's counts, and each forecast's figures.
    """
    places = {tuple(cell.values()): at for at, cell in enumerate(whole.cell_labels)}
    known = [places[tuple(cell.values())] for cell in data.history.cell_labels]
    counts = Counts(whole.defaults[period, known], whole.at_risk[period, known])
    random, layout = np.random.default_rng([seed, period]), data.layout()

    pds = next_period_pds(layout.cells(fitted.parameters), cycle_from(fitted), _BLOCKS)
    cycle = (*_simulated_total(pds, counts, random), _log_score(data, fitted.parameters, counts, noise))
    static_pd = expit(layout.cells(static).intercept)
    static_total = _exact_total(static_pd, counts)
    static_score = scipy.stats.binom.logpmf(*counts, static_pd).sum()
    return PeriodScores(counts.trials.sum(), counts.events.sum(), cycle, (*static_total, static_score))


def _simulated_total(blocks: Iterable[NDArray], counts: Counts, random: np.random.Generator) -> tuple:
    """Of the total: its mean, its 95% band, and the chance of fewer than seen plus half that of as many."""
    defaults, at_risk = counts.events.sum(), counts.trials.astype(np.int64)
    means, totals = np.hstack([[pd @ at_risk, random.binomial(at_risk, pd).sum(axis=1)] for pd in blocks])
    band = np.quantile(totals, _BAND, method="inverted_cdf")
    return means.mean(), *band, np.mean(totals < defaults) + np.mean(totals == defaults) / 2


def _exact_total(pd: NDArray, counts: Counts) -> tuple:
    """The same for independent defaults, by inverting the total's characteristic function."""
    mean, variance = counts.trials @ pd, counts.trials @ (pd * (1 - pd))
    reach = int(10 * np.sqrt(variance)) + 20
    totals = max(int(mean) - reach, 0) + np.arange(2 * reach)
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(len(totals)))
    transform = np.ones_like(turns)
    for trials, chance in zip(counts.trials, pd, strict=True):
        transform *= (1 + chance * (turns - 1)) ** trials
    chances = np.fft.irfft(transform, len(totals))[totals % len(totals)].clip(0)
    band = totals[np.searchsorted(np.cumsum(chances), _BAND)]
    below = np.heaviside(counts.events.sum() - totals, 0.5)
    return mean, *band, min(chances @ below, 1)


def _log_score(data: Data, parameters: Parameters, counts: Counts, noise: Array) -> float:
    """Of all the cells' counts together, in a period added to the data."""
    past, series = data.observations(noise.shape[2] - 1)
    if series is not None:
        series = np.pad(series, ((0, 1), (0, 0)), constant_values=np.nan)
    seen = Observations(Counts(*map(np.vstack, zip(past, counts, strict=True))), series)
    arguments = (parameters, data.layout(), seen, noise)
    return float(kept_program(_last_log_score, None, *arguments)(*arguments))


def _last_log_score(
    _: None, parameters: Parameters, layout: Layout, seen: Observations, noise: Array
) -> Array:
    return last_log_score(count_model(parameters, layout, seen.series), seen.counts, noise)
