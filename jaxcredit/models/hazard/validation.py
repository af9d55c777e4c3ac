"""Validation out of time: a fit to the earlier periods forecasts each later one, beside the static model."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.kernels.hazard import WeightedPaths, period_moments
from jaxcredit.models.discrimination import auc_of
from jaxcredit.models.frailty.state import Data
from jaxcredit.models.hazard import cycle
from jaxcredit.models.hazard.passes import Predictions, Rows
from jaxcredit.models.hazard.searches import Likelihoods, Seen
from jaxcredit.models.hazard.settings import HazardSettings
from jaxcredit.models.hazard.static import StaticFit, fit_static
from jaxcredit.models.hazard.terms import design_before
from jaxcredit.models.results import Estimate
from jaxcredit.tables.history import History
from jaxcredit.tables.loan_spells import chunks
from jaxcredit.tables.reading.periods import parse_period
from jaxcredit.warning import CodedWarning

_HELD_OUT = 0.3  # of the rows
_FEWEST_PERIODS, _FEWEST_DEFAULTS = 3, 10
_BAND, _TOTALS = (0.025, 0.975), 20_000
_REACH = 3.0
_NOTHING = -69.0  # the log partition of a period that is hidden
_PATH = ("expected", "lower", "upper", "pit")
_TENTH = ("at_risk", "pd", "observed")


@dataclass(frozen=True, eq=False)
class Scores:
    """One model's forecasts of the periods held out."""

    auc: Estimate
    brier: float
    tenths: NDArray  # (tenth, `_TENTH`), from the lowest PDs
    path: NDArray  # (period, `_PATH`), of the total number of defaults


@dataclass(frozen=True, eq=False)
class Validation:
    """The periods held out, and the scores of the `model` and of the `static` one."""

    periods: tuple[str, ...]
    at_risk: NDArray
    defaults: NDArray
    model: Scores
    static: Scores

    @property
    def table(self) -> pd.DataFrame:
        """A row for each period forecast."""
        columns = {"at_risk": self.at_risk, "defaults": self.defaults}
        columns |= dict(zip(_PATH, self.model.path.T, strict=True))
        columns |= {f"static_{name}": column for name, column in zip(_PATH, self.static.path.T, strict=True)}
        return pd.DataFrame(columns, pd.Index(self.periods, name="period"))

    def measures(self, scores: Scores) -> dict[str, Any]:
        """A model's figures over all the periods."""
        expected, lower, upper, _ = scores.path.T
        return {
            "auc": scores.auc,
            "brier": scores.brier,
            "expected": float(expected.sum()),
            "covered": int(np.sum((lower <= self.defaults) & (self.defaults <= upper))),
        }

    def figures(self) -> dict[str, Any]:
        """The JSON keys."""

        def of(scores: Scores) -> dict[str, Any]:
            return self.measures(scores) | {"calibration": calibration_table(scores).reset_index()}

        counts = {"periods": len(self.periods), "defaults": int(self.defaults.sum())}
        path = self.table.reset_index()
        return {
            "holdout_from": self.periods[0],
            **counts,
            **of(self.model),
            "path": path,
            "static": of(self.static),
        }


class _Forecast(NamedTuple):
    """Each held-out row's PD; and for each [period, draw], the total's moments and a weight."""

    rows: Predictions
    mean: NDArray
    variance: NDArray
    weights: NDArray


def calibration_table(scores: Scores) -> pd.DataFrame:
    """A row for each tenth of PD. Ties may leave fewer."""
    return pd.DataFrame(scores.tenths, pd.RangeIndex(1, len(scores.tenths) + 1, name="tenth"), list(_TENTH))


def first_held_out(history: History, holdout_from: str | None, name: str) -> int:
    """The place of the first period to forecast. By default, those from there hold about 30% of the rows."""
    timeline, at_risk, defaults = history.timeline, history.at_risk[:, 0], history.defaults[:, 0]
    first = min(
        int(np.searchsorted(np.cumsum(at_risk), (1 - _HELD_OUT) * at_risk.sum())) + 1, len(at_risk) - 1
    )
    if holdout_from is not None:
        period = parse_period(holdout_from)
        months = timeline.months_of(period) if period else None
        if months is None:
            raise InputError(f"holdout_from is {holdout_from!r}, but must be a period of {timeline.span}.")
        first = int(np.clip(months[0] // timeline.months - timeline.first, 0, timeline.size))
    fitted, earlier, later = np.count_nonzero(at_risk[:first]), defaults[:first].sum(), defaults[first:].sum()
    if fitted < _FEWEST_PERIODS or earlier < _FEWEST_DEFAULTS or not later:
        raise InputError(
            f"{name}: validate needs {_FEWEST_PERIODS} periods and {_FEWEST_DEFAULTS} defaults to fit, and a "
            f"default after them. Before {timeline.label(first)} there are {fitted} and {earlier:,.0f}, and "
            f"from then {later:,.0f}. Give another holdout_from within {timeline.span}, or do not validate."
        )
    return first


def validate(
    rows: Rows, data: Data, first: int, model: HazardSettings, seed: int
) -> tuple[Validation, list[CodedWarning]]:
    """Fit to the periods before `first`. The parameters then stay, and the factors are brought up to date.

    Args:
        rows: All of them.
        data: Their counts by period, and any macro series.
        first: The place of the first period held out.
        model: The options.
        seed: Of the importance sampler, and of the simulated totals.
    """
    is_early = np.arange(len(rows.used)) < first
    rows = replace(rows, design=design_before(rows.design, rows.used[:first], model.age_knots))
    early, late = replace(rows, used=rows.used & is_early), replace(rows, used=rows.used & ~is_early)
    places, data = np.flatnonzero(late.used), _standardised_on(data, is_early)
    static = fit_static(early, _only(data, is_early).history)
    converged, defaults = static.converged, data.history.defaults[places, 0]
    scores = static_scores = _scored(
        _static_forecast(late.predictions(static.coefficients), places), defaults, seed
    )
    if not model.static or data.macro:
        likelihoods = Likelihoods.of(len(static.coefficients), data, model.importance_draws, seed)
        peak = cycle.find_peak(likelihoods, early, _only(data, is_early), static, frailty=not model.static)
        converged = peak.is_settled
        scores = _scored(_cycle_forecast(likelihoods, peak, rows, late, data, static), defaults, seed)
    labels = tuple(data.history.timeline.label(place) for place in places.tolist())
    text = f"In the validation, the fit before {labels[0]} did not converge. It is scored as it is."
    warnings = [] if converged else [CodedWarning("validation_not_converged", text)]
    return Validation(labels, data.history.at_risk[places, 0], defaults, scores, static_scores), warnings


def _standardised_on(data: Data, is_early: NDArray[np.bool_]) -> Data:
    """So that the macro series' later values do not show in their centres."""
    if data.macro is None:
        return data
    values = data.macro.values
    known = np.ma.masked_invalid(values[: len(values) - np.count_nonzero(~is_early)])
    spread = known.std(axis=0, ddof=1).filled(0)
    values = (values - known.mean(axis=0).filled(0)) / np.where(spread > 0, spread, 1)
    return replace(data, macro=replace(data.macro, values=values))


def _only(data: Data, is_early: NDArray[np.bool_]) -> Data:
    """On the same timeline, so that nothing compiles again."""
    history, macro = data.history, data.macro
    counts = {name: getattr(history, name) * is_early[:, None] for name in ("at_risk", "defaults")}
    if macro is not None:
        is_known = np.pad(is_early, (len(macro.values) - len(is_early), 0), constant_values=True)
        macro = replace(macro, values=np.where(is_known[:, None], macro.values, np.nan))
    return replace(data, history=replace(history, **counts), macro=macro)


def _static_forecast(rows: Predictions, places: NDArray) -> _Forecast:
    mean, variance = (
        np.bincount(rows.period, each)[places, None] for each in (rows.pd, rows.pd * (1 - rows.pd))
    )
    return _Forecast(rows, mean, variance, np.ones_like(mean))


def _cycle_forecast(
    likelihoods: Likelihoods, peak: cycle.Peak, rows: Rows, late: Rows, data: Data, static: StaticFit
) -> _Forecast:
    """With a period and all after it hidden, the draws of its factors are their forecast."""
    position, padding = peak.search.start, likelihoods.periods - len(rows.used)
    coefficients, loading = position[: len(static.coefficients)], likelihoods.shape.cut(position).loading
    excess = np.log((data.history.defaults[:, 0] + 0.5) / (rows.totals(coefficients, False).expected + 0.5))
    centre, reach = np.pad(excess, (padding, 0)), np.full(likelihoods.periods, _REACH)
    seen = cycle.seen_in(rows, data, likelihoods.shape, coefficients, static.precision, centre, reach)
    places = padding + np.flatnonzero(late.used)
    searches = (peak.search.at(position)._replace(seen=_before(seen, place)) for place in places.tolist())
    draws = (WeightedPaths(*reached.extra) for reached in likelihoods.sampled(searches))
    found = [
        ((each.paths[:, :, at] @ loading).ravel(), each.weights.ravel())
        for each, at in zip(draws, places, strict=True)
    ]
    shifts, weights = np.array(found).swapaxes(0, 1)
    tables = jax.tree.map(lambda part: part[places], seen.expanded.tables)
    mean, variance = (np.asarray(moment).T for moment in period_moments(tables, shifts.T))

    centres, spreads = np.zeros((2, len(rows.used)))
    centres[late.used] = np.sum(weights * shifts, axis=1)
    spreads[late.used] = np.sqrt(np.sum(weights * (shifts - centres[late.used, None]) ** 2, axis=1))
    return _Forecast(_averaged(late.predictions(coefficients), centres, spreads), mean, variance, weights)


def _before(seen: Seen, place: int) -> Seen:
    is_known, tables = np.arange(len(seen.counts.events)) < place, seen.expanded.tables
    log_partition = np.where(is_known[:, None], tables.log_partition, _NOTHING)
    tables = tables._replace(events=tables.events * is_known, log_partition=log_partition)
    series = None if seen.series is None else np.where(is_known[:, None], seen.series, np.nan)
    return seen._replace(expanded=seen.expanded._replace(tables=tables), series=series)


def _averaged(rows: Predictions, mean: NDArray, sd: NDArray) -> Predictions:
    """The PDs, in place, averaged over a normal shift of each period's logits."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    multiples = np.exp(mean + sd * nodes[:, None])
    for run in chunks(len(rows.pd), 2**15):
        raised = rows.pd[run] * multiples[:, rows.period[run]]
        rows.pd[run] = weights @ (raised / (raised + 1 - rows.pd[run])) / weights.sum()
    return rows


def _scored(forecast: _Forecast, defaults: NDArray, seed: int) -> Scores:
    _, event, pds = forecast.rows
    tenth = np.searchsorted(np.unique(np.quantile(pds, np.arange(1, 10) / 10, method="inverted_cdf")), pds)
    sizes, predicted, observed = (np.bincount(tenth, each) for each in (None, pds, event))
    tenths = np.column_stack([sizes, predicted / sizes, observed / sizes])
    random = np.random.default_rng(seed)
    path = [_total(*period, random) for period in zip(*forecast[1:], defaults, strict=True)]
    return Scores(auc_of(pds, event, ~event), float(np.mean((pds - event) ** 2)), tenths, np.array(path))


def _total(
    mean: NDArray, variance: NDArray, weights: NDArray, seen: float, random: np.random.Generator
) -> tuple[float, ...]:
    """`_PATH` for one period. Given a draw, the total is a binomial with its mean and its variance."""
    draw = random.choice(len(weights), _TOTALS, p=weights / weights.sum())
    trials = np.ceil(mean / np.clip(1 - variance / np.maximum(mean, 1e-300), 1e-9, 1) - 1e-6).clip(1)
    totals = random.binomial(trials[draw].astype(np.int64), np.minimum(mean / trials, 1)[draw])
    band = np.quantile(totals, _BAND, method="inverted_cdf")
    return weights @ mean, *band, np.mean(totals < seen) + np.mean(totals == seen) / 2
