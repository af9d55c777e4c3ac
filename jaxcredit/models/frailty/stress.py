"""A macro scenario under a fitted cycle: reading it, and whether the data tie defaults to it."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.models.frailty.columns import cells_ahead, term_columns
from jaxcredit.models.frailty.forecast import cycle_from, implied_series, mean_columns, series_of
from jaxcredit.models.frailty.state import CycleInputs, Data
from jaxcredit.tables.macro import Scenario, read_scenario
from jaxcredit.tables.macro_signs import usual_sign
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.warning import CodedWarning

_ADVERSE = re.compile(r"(adverse|severe|downside|recession)[^/\\]*$", re.IGNORECASE)
_SLIGHT, _CLEAR = 0.25, 1.0  # moves of a series, in its standard deviations
_SLIGHT_ERROR = 0.05  # of a logit PD
_CLEAR_CORRELATION = 0.3


class Effect(NamedTuple):
    """What a scenario adds to the mean logit PD of the history's last mix of cells, over a horizon.

    Attributes:
        value: The effect.
        se: Its standard error, from those of the slopes and the macro loadings.
        strength: How many errors from 0 it would be if no series or factor offset another.
    """

    value: float
    se: float
    strength: float

    @property
    def is_weak(self) -> bool:
        """Effects that cancel, as in a baseline, are no fault if the error is slight."""
        return abs(self.value) < 2 * self.se and (self.strength < 2 or self.se > _SLIGHT_ERROR)


def scenario_for(
    data: Data,
    source: TableLike,
    columns: Columns = None,
    drop: Sequence[str] = (),
    horizon: int | None = None,
    covariates: Sequence[str] = (),
) -> Scenario:
    """`read_scenario` for the series of a model, with the rule for each driver that it does not set."""
    series = series_of(data)
    scenario = read_scenario(source, series, columns, drop, horizon, covariates)
    if data.drivers is None or series is None:
        return scenario
    values = np.full((1, len(series.names)), np.nan) if scenario.values is None else scenario.values
    own = series.on_scale_of(data.drivers.macro, values)
    return scenario._replace(warnings=[*_unset_drivers(data, ~np.isnan(own), horizon), *scenario.warnings])


def _unset_drivers(data: Data, is_given: NDArray, horizon: int | None) -> Iterator[CodedWarning]:
    """`is_given` is [period, series], for the drivers' series."""
    assert data.drivers is not None
    drivers, unit = data.drivers, data.history.timeline.unit
    rule = "follows its own history and the series that are given, and reverts to its mean"
    length = min(len(is_given), horizon or len(is_given))
    is_set = is_given[:length].any(axis=1)
    for place, name in enumerate(drivers.macro.names):
        given, lag = np.flatnonzero(is_given[:, place]), drivers.lags[drivers.series == place].min()
        if not len(given):
            text = f"The scenario lacks the driver {name}. So that series {rule}. Add its column to set it."
            yield CodedWarning("scenario_lacks_driver", text, headline=True)
        elif horizon is not None and given[0] + lag >= horizon:
            text = (
                f"The scenario's {name} moves PDs with a lag of {lag}, and so only after the horizon. Raise "
                f"horizon to {given[0] + lag + 1} {unit}s or more."
            )
            yield CodedWarning("scenario_after_horizon", text, headline=True)
        elif len(gaps := np.flatnonzero(is_set & ~is_given[:length, place])):
            labels = [data.history.timeline.label(data.history.timeline.size + at) for at in gaps.tolist()]
            text = f"The scenario has no {name} for {listing(labels)}. There that driver {rule}."
            yield CodedWarning("scenario_lacks_driver", text, headline=True)


def link_warnings(fitted: CycleInputs, scenario: Scenario, horizon: int) -> list[CodedWarning]:
    """A warning if the link to defaults is within two errors of 0, or turns a stress into a relief."""
    if scenario.values is None:
        return []
    data, state = fitted.data, fitted.fitted
    usual = mean_columns(cycle_from(data, state), horizon)
    moves = (mean_columns(cycle_from(data, state, scenario=scenario.values), horizon) - usual).mean(axis=0)
    effect = scenario_effect(fitted, moves)
    if effect is None:
        return []
    change = f"changes the odds of default by {np.expm1(effect.value):+z.0%}"
    remedies = "leave out with exclude any periods that undo the link, or give a longer history"
    if data.drivers:
        remedies = f"Try other drivers or lags (rank_drivers ranks them), {remedies}."
    else:
        remedies = f"Name the series that move defaults as drivers, {remedies}."
    if effect.is_weak:
        lower, upper = np.expm1(effect.value + np.array([-2, 2]) * effect.se)
        text = (
            "The result under this scenario is a guess: the history does not tie defaults to its series. It "
            f"{change}, and two errors run from {lower:+z.0%} to {upper:+z.0%}. {remedies}"
        )
        return [CodedWarning("weak_scenario_link", text, headline=True)]
    expected = implied_series(data, state.parameters, usual, None)
    if effect.value < 0 and _is_stress(data, scenario, expected):
        text = (
            "The result under this scenario is a guess: it looks like a stress, but the fitted link makes it "
            f"a relief, which {change}. Check its units and signs. {remedies}"
        )
        return [CodedWarning("scenario_is_relief", text, headline=True)]
    return []


def scenario_effect(fitted: CycleInputs, moves: NDArray) -> Effect | None:
    """The effect of these [column] mean moves; None if they are nothing, or its error is unknown."""
    data, terms = fitted.data, term_columns(fitted.data)
    linked = np.r_[data.factors.macro, terms]
    shares = data.history.last_at_risk / data.history.last_at_risk.sum()
    link = shares @ np.asarray(cells_ahead(data, fitted.fitted.parameters).loading)[:, linked]
    moves, covariance = moves[linked], fitted.link_covariance
    if covariance is None or np.abs(moves).max() < 1e-9:
        return None
    macros = data.factors.macros
    source = np.r_[:macros, macros + data.drivers.series] if data.drivers else np.arange(macros)
    aligned = moves * np.where(np.bincount(source, link * moves) < 0, -1, 1)[source]
    se, aligned_se = (np.sqrt(each @ covariance @ each) for each in (moves, aligned))
    return Effect(link @ moves, se, link @ aligned / aligned_se if aligned_se else np.inf)


def _is_stress(data: Data, scenario: Scenario, expected: NDArray) -> bool:
    """By its file's name, or by how its series move from their [period, series] `expected` values."""
    assert scenario.values is not None
    if _ADVERSE.search(scenario.name):
        return True
    length = min(len(expected), len(scenario.values))
    moves = np.ma.masked_invalid(scenario.values[:length] - expected[:length]).mean(axis=0)
    signs = _bad_directions(data)
    harm = (moves * signs)[signs != 0].compressed()
    is_one_way = harm.max(initial=0) > 2 * _SLIGHT and harm.min(initial=0) > -_SLIGHT
    return bool(is_one_way or harm.sum() > _CLEAR * len(harm))


def _bad_directions(data: Data) -> NDArray:
    """[series] The sign of a move for the worse: by its name, or else by how it has gone with defaults."""
    series, history = series_of(data), data.history
    assert series is not None
    seen = history.is_observed
    rate = history.defaults[seen].sum(axis=1) / history.at_risk[seen].sum(axis=1)
    signs = []
    for name, values in zip(series.names, series.values[-len(seen) :][seen].T, strict=True):
        correlation = np.ma.corrcoef(np.ma.masked_invalid(values), rate).filled(0)[0, 1]
        signs.append(usual_sign(name) or np.sign(correlation) * (abs(correlation) > _CLEAR_CORRELATION))
    return np.array(signs)
