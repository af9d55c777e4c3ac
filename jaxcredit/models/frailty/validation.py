"""Out-of-time validation: each period's defaults against the forecast of a fit that had not seen them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy  # Its statistics take half a second to load, and do so on first use.
from numpy.typing import NDArray
from scipy.special import expit, logit

from jaxcredit.errors import listing
from jaxcredit.inference.programs import kept_program
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import Counts
from jaxcredit.models.frailty.forecast import cycle_from, next_period_pds
from jaxcredit.models.frailty.likelihood import likelihood_of
from jaxcredit.models.frailty.state import Data, FilteredState, Layout, Observations, Parameters
from jaxcredit.tables.history import History
from jaxcredit.warning import CodedWarning

FIRST_FIT, _MOST_FORECASTS = 8, 40

_BLOCKS, _STATIC_DRAWS, _BAND = 8, 4096, (0.025, 0.975)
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
    whole: Data,
    period: int,
    data: Data,
    fitted: FilteredState,
    static: Parameters,
    noise: Array,
    seed: int,
) -> PeriodScores:
    """Score two forecasts of one period, in the cells that the earlier data have.

    The drivers' values in that period are taken as known. For rates alone, the total is the sum of the rates.

    Args:
        whole: All the data.
        period: The place in it of the period forecast.
        data: The data before that period.
        fitted: The model's fit to them.
        static: The parameters of the model with no cycle.
        noise: For the importance sampler, over at least one period more than `data`.
        seed: Of the simulated counts.

    Returns:
        The period's counts, and each forecast's figures.
    """
    history = whole.history
    places = {tuple(cell.values()): at for at, cell in enumerate(history.cell_labels)}
    known = [places[tuple(cell.values())] for cell in data.history.cell_labels]
    counts = Counts(history.defaults[period, known], history.at_risk[period, known])
    terms = _terms_at(whole, period, data)
    seen = _extended(data, counts, terms, noise.shape[2])
    random, layout = np.random.default_rng([seed, period]), data.layout()

    def scores(blocks: Iterable[NDArray], parameters: Parameters) -> tuple:
        if parameters.cell_noise is not None:
            sd = np.sqrt(parameters.cell_noise)
            blocks = (expit(logit(pd) + sd * random.standard_normal(pd.shape)) for pd in blocks)
        arguments = (parameters, layout, seen, noise)
        log_score = float(kept_program(_last_log_score, None, *arguments)(*arguments))
        return *_simulated_total(blocks, counts, history.is_counted, random), log_score

    cells = layout.cells(fitted.parameters)
    if (slopes := layout.slopes(fitted.parameters)) is not None:
        cells = cells._replace(intercept=cells.intercept + slopes @ terms)
    factors_alone = cycle_from(replace(data, drivers=None, has_noise=False), fitted)
    cycle = scores(next_period_pds(cells, factors_alone, _BLOCKS), fitted.parameters)
    static_pd = expit(layout.cells(static).intercept)
    if data.has_noise:
        without = scores([np.tile(static_pd, (_STATIC_DRAWS, 1))] * _BLOCKS, static)
    else:
        without = (*_exact_total(static_pd, counts), scipy.stats.binom.logpmf(*counts, static_pd).sum())
    return PeriodScores(counts.trials.sum(), counts.events.sum(), cycle, without)


def _terms_at(whole: Data, period: int, earlier: Data) -> NDArray:
    """The drivers' terms in a period, on the scale of the earlier data."""
    if whole.drivers is None or earlier.drivers is None:
        return np.zeros(0)
    shift = (whole.drivers.macro.centre - earlier.drivers.macro.centre)[whole.drivers.series]
    return (shift + whole.drivers.scale * whole.terms[period]) / earlier.drivers.scale


def _extended(data: Data, counts: Counts, terms: NDArray, periods: int) -> Observations:
    """The data and one period more, in which the series behind any macro factors are not yet known."""
    past = data.observations(periods - 1)
    return Observations(
        Counts(*map(np.vstack, zip(past.counts, counts, strict=True))),
        None if past.series is None else np.pad(past.series, ((0, 1), (0, 0)), constant_values=np.nan),
        None if past.terms is None else np.vstack([past.terms, terms]),
        None
        if past.rates is None
        else np.vstack([past.rates, np.where(counts.trials, counts.events, np.nan)]),
    )


def _simulated_total(
    blocks: Iterable[NDArray], counts: Counts, is_counted: bool, random: np.random.Generator
) -> tuple:
    """Of the total: its mean, its 95% band, and the chance of fewer than seen plus half that of as many."""
    defaults, at_risk = counts.events.sum(), counts.trials.astype(np.int64)

    def drawn(pd: NDArray) -> NDArray:
        return random.binomial(at_risk, pd).sum(axis=1) if is_counted else pd @ at_risk

    means, totals = np.hstack([[pd @ at_risk, drawn(pd)] for pd in blocks])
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


def _last_log_score(
    _: None, parameters: Parameters, layout: Layout, seen: Observations, noise: Array
) -> Array:
    """The log-likelihood with the last period's cells less that without them, from the same noise."""

    def loglik(last_is_hidden: Array) -> Array:
        return likelihood_of(parameters, layout, seen.without(last_is_hidden)).weighted(noise).loglik

    before, after = jax.lax.map(loglik, jnp.array([[True], [False]]))
    return after - before
