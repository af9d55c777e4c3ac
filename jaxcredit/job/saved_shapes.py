"""The shape of every array of a saved fit, so that a damaged one is refused when it is opened.

Each axis is held to the fit's labels and timelines, or to another array. Only shapes and the ranges of
indices are read, so this takes no time to speak of. A fault is a ValueError that names the array.
"""

import math
from typing import Any

import numpy as np

from jaxcredit.tables.drivers import LONGEST_LAG
from jaxcredit.tables.loan_records import MAX_AGE

# Sizes that the format fixes.
_BAND = 3  # an estimate, and the ends of its interval
_REGIMES = 2
_OUTCOMES = 4
_LONGEST_WORKOUT = 1200
_LAST_MONTH = 12 * 2400
_LGD_BINS = 40
_SCORE_BINS = 60
_RIVALS, _MEASURES = 2, 6
_GRID_POINTS = 41
_LONGEST_RESPONSE = 60
_MOST_PATHS = 1000

_FRAILTY_SCALARS = ("frailty_loading", "frailty_persistence", "macro_loading")


def check_frailty(fit: Any) -> None:
    """Check the arrays of a frailty fit, and of the fits that it was compared with."""
    data = fit._data
    history = data.history
    factors = 1 + data.factors.macros + data.factors.industries
    sizes = [len(labels) for labels in history.categories.values()]
    cells, _ = _expect(history, "cells", None, len(sizes))
    _expect_indices(history, "cells", sizes)
    _expect(history, "at_risk defaults", history.timeline.size, cells)
    if data.macro is not None:
        _check_macro(data.macro)
    terms = _check_drivers(data)
    if (excluded := history.excluded) is not None:
        _expect(excluded, "periods", history.timeline.size)
        _expect(excluded, "at_risk defaults", history.timeline.size, cells)
    _expect(fit._errors, "intercept", cells)
    _expect(fit._errors, "slope", cells, terms)
    _expect(fit._errors, "link", *[data.factors.macros + terms] * 2)
    _expect(fit._errors, "loading", cells, factors)
    _expect(fit._errors, "persistence", factors)
    if fit._intervals is not None:
        _expect(fit._intervals, "loading", cells, 2)
        _expect(fit._intervals, "persistence", 2)
    _expect(fit._smoothed, "mean sd", (data.macro or history).timeline.size, factors)
    _expect(fit._smoothed, "defaults", history.timeline.size)

    def check_state(state: Any, *draws: int) -> None:
        series = len(data.macro.names) if data.macro else 0
        _expect(state.parameters, "intercept", *draws, sum(sizes))
        _expect(state.parameters, "loading", *draws, sum(sizes), factors)
        _expect(state.parameters, "persistence", *draws, factors)
        _expect(state.parameters, "series_loading", *draws, series, data.factors.macros)
        _expect(state.parameters, "noise", *draws, series)
        _expect(state.parameters, "slope", *draws, sum(sizes), terms)
        _expect(state.parameters, "cell_noise", *draws, cells)
        if (state.parameters.slope is None) == bool(terms) or (
            state.parameters.cell_noise is None
        ) == data.has_noise:
            raise ValueError("its parameters are not those of its drivers and its noise")
        (weights,) = _expect(state, "weights", draws[0] if draws else None)
        _expect(state, "today", weights, factors)

    check_state(fit._outlook)
    if fit.posterior is not None:
        # The sites of a user's own model have no labels, and may be of any shape.
        users_own = fit.posterior.draws.keys() - fit.posterior.labels.keys() - set(_FRAILTY_SCALARS)
        draws = _check_chains(fit.posterior, free=users_own)
        if fit._uncertain is not None:
            check_state(fit._uncertain, draws)
    if (validation := fit._validation) is not None:
        _expect(validation, "at_risk defaults converged", len(validation.periods))
        _expect(validation, "cycle static", len(validation.periods), 5)
    if (ranking := fit._ranking) is not None:
        _expect(ranking, "lag slope slope_se gain converged replay replay_error", len(ranking.series))
        _expect_length(ranking, "transforms", len(ranking.series))
        _expect_length(ranking, "replayed", 2 if ranking.replayed else 0)
    if (replay := fit._replay) is not None:
        _expect(replay, "predicted lower upper observed weights", len(replay.periods), len(replay.ratings))
        _expect(replay, "last", len(replay.ratings))
    for compared in fit.comparisons.values():
        for other in compared.values():
            check_frailty(other)


def check_hazard(fit: Any) -> None:
    """Check the arrays of a hazard fit, and of its hazard of prepayment."""
    data, hazard, baseline = fit._data, fit._hazard, fit._terms.baseline
    history, factors, periods = data.history, data.factors.size, data.history.timeline.size
    _check_encoding(fit._terms.encoding)
    if baseline is not None:
        ages = [0, baseline.youngest, *baseline.knots, baseline.oldest, MAX_AGE]
        if ages != sorted(ages) or len(set(baseline.knots)) < max(len(baseline.knots), 2):
            raise ValueError("its knots are not in order, within its ages")
    _expect(history, "cells", 1, 1)
    _expect(history, "at_risk defaults", periods, 1)
    if data.macro is not None:
        _check_macro(data.macro)
    slopes, terms = _check_drivers(data), len(fit._terms.names)
    if _check_drivers(fit._terms) != slopes or (hazard.state.parameters.slope is None) == bool(slopes):
        raise ValueError("its terms are not those of its drivers")
    _expect(hazard, "coefficients interval_sd", terms)
    _expect(hazard, "covariance", terms, terms)
    _expect(hazard, "link_covariance", *[data.factors.macros + slopes] * 2)
    _expect(hazard, "expected static_expected", periods)
    series, parameters = len(data.macro.names) if data.macro else 0, hazard.state.parameters
    _expect(parameters, "intercept", 1)
    _expect(parameters, "loading", 1, factors)
    _expect(parameters, "slope", 1, slopes)
    _expect(parameters, "persistence", factors)
    _expect(parameters, "series_loading", series, data.factors.macros)
    _expect(parameters, "noise", series)
    _expect(hazard.state, "today", *_expect(hazard.state, "weights", None), factors)
    if hazard.hidden is not None:
        _expect(hazard.hidden, "loading_se persistence_se", factors)
        _expect(hazard.hidden, "loading_ends persistence_ends", 2)
        _expect(hazard.hidden, "mean sd", (data.macro or history).timeline.size, factors)
    if (validation := fit._validation) is not None:
        _expect(validation, "at_risk defaults", len(validation.periods))
        for scores in (validation.model, validation.static):
            _expect(scores, "tenths", None, 3)
            _expect(scores, "path", len(validation.periods), 4)
            if not scores.tenths[:, 0].all() or scores.tenths[:, 0].sum() != validation.at_risk.sum():
                raise ValueError("its tenths do not hold the loans that were validated")
    if fit.prepayment is not None:
        check_hazard(fit.prepayment)
        if fit.prepayment._terms.names != fit._terms.names:
            raise ValueError("its two hazards have different terms")


def check_downturn(fit: Any) -> None:
    """Check the arrays of a downturn fit."""
    _expect(fit, "_histogram", _LGD_BINS)
    shape = _expect(fit._dated, "evidence", len(fit._dated.periods), None)
    _expect(fit._dated, "repeats", *shape)
    if fit._periods is not None:
        _check_cycle(fit._periods.cycle, 1)
        _expect_length(fit._periods, "laws outlines", _REGIMES)
    if fit._resamples is not None:
        laws = 1 if fit._periods is None else _REGIMES
        resamples, *_ = _expect(fit._resamples, "atoms", None, laws, 2)
        _expect(fit._resamples, "betas", resamples, laws, 3, 2)


def check_cure(fit: Any) -> None:
    """Check the arrays of a cure fit, and of its groups."""
    (months,) = _expect(fit._tally, "at_risk", None)
    _expect(fit._tally, "exits recorded", _OUTCOMES, months)
    _expect(fit._tally, "open_provision", months)
    if (calendar := fit._calendar) is not None:
        (cells,) = _expect(calendar, "month", None)
        _expect(calendar, "calendar_month", cells)
        _expect(calendar, "fates", cells, _OUTCOMES)
        _expect_indices(calendar, "month", [fit.horizon])
        _expect_indices(calendar, "calendar_month", [_LAST_MONTH])
    is_dated = bool(fit._outlook.adverse_periods or fit._outlook.cycle)
    if is_dated and any(each._calendar is None for each in (fit, *fit.groups.values())):
        raise ValueError("its options need counts by calendar month, which it lacks")
    if fit._outlook.adverse_months not in (None, *range(_LONGEST_WORKOUT + 1)):
        raise ValueError("its adverse_months is out of range")
    for group in fit.groups.values():
        check_cure(group)


def check_migration(fit: Any) -> None:
    """Check the arrays of a migration fit."""
    classes = len(fit.classes)
    _expect(fit._arrays, "matrix", _BAND, classes, classes)
    _expect(fit._arrays, "sizes", classes)
    _expect(fit._arrays, "forecast", _BAND, fit.horizon, classes)
    _expect(fit._arrays, "absorption", _BAND, classes)
    _expect(fit._arrays, "counts generator", classes, classes)
    _expect(fit._arrays, "rivals", 2, classes, classes)
    if fit.order is not None and sorted(fit.order) != sorted(fit.classes):
        raise ValueError("its order is not of its classes")
    if fit._waves is not None:
        _expect(fit._waves, "correlation", 1 + _BAND)
        _expect(fit._waves, "factor", 2, fit._timeline.size)
    if fit._arrays.shares is not None:
        _expect(fit._arrays, "shares", fit._timeline.size, classes)
    if fit.posterior is not None:
        _check_chains(fit.posterior)
        _expect_length(fit.posterior.labels, "matrix", classes)


def check_recovery(fit: Any) -> None:
    """Check the arrays of a recovery fit."""
    draws = _check_chains(fit.posterior)
    labels = fit.posterior.labels
    terms = _check_encoding(fit._encoding)
    for regime in labels["penalty"]:
        _expect_length(labels, f"coefficient_{regime}", 1 + terms)
    _expect(fit, "_weights", draws, len(labels["penalty"]), len(labels["mean"]))
    _expect(fit, "_histogram", _SCORE_BINS)
    if fit._cycle is not None:
        _check_cycle(fit._cycle, draws)
        _expect(fit, "_paths", draws, fit._cycle.timeline.size)
    if fit._comparison is not None:
        _expect(fit._comparison, "static dynamic", 2, len(fit._comparison.periods))
    if fit._rivals is not None:
        _expect(fit._rivals, "coefficients", _RIVALS, 1 + terms)
        _expect(fit._rivals, "covariance", _RIVALS, 1 + terms, 1 + terms)
    if fit._holdout is not None:
        _expect(fit._holdout, "scores", _RIVALS + 2, _MEASURES)


def check_nowcast(fit: Any) -> None:
    """Check the arrays of a nowcast."""
    draws = _check_chains(fit.posterior)
    series = len(fit._data.series)
    periods = fit._data.timeline.size
    _expect(fit, "_path", _BAND, series, periods)
    *_, horizon = _expect(fit, "_forecast", _BAND, series, None)
    for each, values, levels in zip(fit._data.series, fit._nowcast, fit._levels, strict=True):
        (known,) = _expect(each, "levels", None)
        # A series' own periods run on to the end of the one that the horizon cuts.
        own_periods = math.ceil((periods + horizon - 1 - each.end) / each.step) + 1
        _expect({"nowcast": values, "levels": levels}, "nowcast levels", _BAND, own_periods - known)
    for baseline in (fit._baseline, fit._baseline_levels):
        for own, values in zip(baseline, fit._nowcast, strict=bool(baseline)):
            _compare("baseline", own, values.shape)
    if not all(0 <= each.series < series for each in fit._given):
        raise ValueError("its given values point outside the rest")
    if (news := fit._news) is not None:
        _expect(news, "previous present", len(news.targets))
        _expect(news, "observed expected", len(news.releases))
        _expect(news, "weights", len(news.targets), len(news.releases))
        _expect(news, "revisions", len(news.targets), len(news.revised))
        if not all(len(label) == 2 and label[0] in fit._data.names for label in news.targets + news.releases):
            raise ValueError("its news points outside the rest")
    functions = len(fit.posterior.labels.get("log_amplitude", ()))
    _expect(fit, "_linear", len(fit.posterior.labels.get("slope", ())), 3)
    _expect(fit, "_unknown", functions, 3)
    for terms in ("_linear", "_unknown"):
        _expect_indices(fit, terms, [fit.lags, series, series])
    _expect(fit, "_functions", 1 + _BAND, functions, _GRID_POINTS)
    _expect(fit, "_responses", _BAND, 2, series, series, min(horizon, _LONGEST_RESPONSE) + 1)
    _expect(fit, "_hidden", series, periods)
    if fit._hidden.dtype != bool:
        raise ValueError("its array hidden is not of true and false")
    _expect(fit, "_hidden_draws", min(draws, _MOST_PATHS), int(fit._hidden.sum()))


def _check_encoding(encoding: Any) -> int:
    """Returns the number of its terms, without the intercept."""
    terms = len(encoding.factors)
    known = {name for covariate in encoding.covariates for name in covariate.factors}
    if not all(factors and set(factors) <= known for factors in encoding.products):
        raise ValueError("its products are not of its covariates")
    _expect(encoding, "overlap", terms, terms)
    _expect(encoding, "centre spread", terms)
    _expect(encoding, "extent", 2, terms)
    if encoding.model not in ("recovery", "hazard"):
        raise ValueError("its covariates are of no known model")
    return terms


def _check_drivers(data: Any) -> int:
    """Returns the number of their terms."""
    if (drivers := data.drivers) is None:
        return 0
    _check_macro(drivers.macro)
    (terms,) = _expect(drivers, "series", None)
    _expect(drivers, "lags", terms)
    _expect(drivers, "excluded", drivers.macro.timeline.size)
    _expect_indices(drivers, "series", [len(drivers.macro.names)])
    _expect_indices(drivers, "lags", [LONGEST_LAG + 1])
    return terms


def _check_macro(macro: Any) -> None:
    series = len(macro.names)
    _expect_length(macro, "transforms", series)
    _expect(macro, "values", macro.timeline.size, series)
    _expect(macro, "centre scale", series)
    # A panel that is compared may hold each series twice, the second time lagged.
    lagged = macro.names[series // 2 :] == tuple(f"{name}, lagged" for name in macro.names[: series // 2])
    for monthly in (macro.raw, macro.later):
        if monthly is not None:
            _expect(monthly, "values", None, series // 2 if lagged else series)
    if macro.others is not None:
        _expect(macro.others, "values", None, len(macro.unused))


def _check_cycle(cycle: Any, draws: int) -> None:
    _expect(cycle, "loans mean_lgd downturn", cycle.timeline.size)
    _expect(cycle, "last", draws)
    _expect(cycle, "stay", draws, _REGIMES)


def _check_chains(chains: Any, free: Any = ()) -> int:
    """Returns the number of draws of all the chains together."""
    leading = _expect(chains, "diverging", None, None)
    for name in sorted(chains.draws.keys() | chains.labels.keys()):
        axes: list[int | None] = []
        if name in free:
            axes = [None] * (chains.draws[name].ndim - 2)
        elif name in chains.labels:
            axes = [len(chains.labels[name])] * (2 if name == "matrix" else 1)
        _compare(name, chains.draws[name], (*leading, *axes))
    return math.prod(leading)


def _part(owner: Any, name: str) -> Any:
    return owner[name] if isinstance(owner, dict) else getattr(owner, name)


def _expect(owner: Any, names: str, *shape: int | None) -> tuple[int, ...]:
    """Hold each of these arrays, if present, to `shape`, in which None is any size. Returns the last's."""
    found: tuple[int, ...] = ()
    for name in names.split():
        if (array := _part(owner, name)) is not None:
            _compare(name.lstrip("_"), array, shape)
            found = array.shape
    return found


def _compare(name: str, array: np.ndarray, shape: tuple[int | None, ...]) -> None:
    pairs = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(size not in (None, found) for size, found in pairs):
        needed = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"its array {name} has the shape {array.shape}, where the rest need ({needed})")


def _expect_length(owner: Any, names: str, length: int) -> None:
    for name in names.split():
        if (found := len(_part(owner, name))) != length:
            raise ValueError(f"its list {name} has {found} items, where the rest need {length}")


def _expect_indices(owner: Any, name: str, sizes: list[int]) -> None:
    """Each column must hold places in an axis of its size."""
    array = _part(owner, name)
    if array.size and not (array.dtype.kind in "iu" and ((array >= 0) & (array < sizes)).all()):
        raise ValueError(f"its array {name.lstrip('_')} points outside the rest")
