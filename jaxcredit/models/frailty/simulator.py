"""Default histories drawn from the frailty model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_between, check_choice, check_seed, check_whole
from jaxcredit.tables.reading.periods import MAX_PERIODS, PERIOD_MONTHS, Timeline

TYPICAL_PDS = {"A": 0.0005, "BBB": 0.002, "BB": 0.009, "B": 0.045, "CCC": 0.2}
QUARTERLY_PDS = {"BBB": 0.0005, "BB": 0.002, "B": 0.01, "CCC": 0.04}


@plain_numbers
def simulate_defaults(
    periods: int = 30,
    *,
    pds: Mapping[str, float] | None = None,
    at_risk: int | Mapping[str, int] = 1000,
    loading: float | Mapping[str, float] = 0.5,
    persistence: float = 0.5,
    period_length: str = "year",
    last_year: int = 2025,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a default history from the model with a frailty factor alone.

    Args:
        periods: The number of periods.
        pds: Each rating's PD in a period when the factor is 0. By default typical yearly ones, from A to CCC.
        at_risk: The obligors in each period: one number, or one for each rating.
        loading: The change in the logit PD for one deviation of the factor: one number, or one for each
            rating.
        persistence: The factor's autocorrelation, strictly between −1 and 1.
        period_length: "year", "half-year", "quarter" or "month".
        last_year: The year with which the history ends. One that would start before 1800 is numbered instead.
        seed: Of the random numbers. The same seed gives the same result.

    Returns:
        A table that `FrailtyModel` reads, with the true factor in the column `true_frailty`.
    """
    check_whole("periods", periods, 1, MAX_PERIODS)
    check_between("persistence", persistence, -1, 1, ends=False)
    check_seed(seed)
    cells = pd.DataFrame({"pd": dict(pds or TYPICAL_PDS), "at_risk": at_risk, "loading": loading})
    if cells.isna().any(axis=None):
        raise InputError("pds, at_risk and loading must name the same ratings.")

    random = np.random.default_rng(seed)
    frailty = autoregression(random, periods, persistence)
    pd_now = expit(logit(cells["pd"].to_numpy()) + np.outer(frailty, cells["loading"]))
    return pd.DataFrame(
        {
            "period": np.repeat(_labels(periods, period_length, last_year), len(cells)),
            "rating": np.tile(cells.index, periods),
            "at_risk": np.tile(cells["at_risk"], periods),
            "defaults": random.binomial(cells["at_risk"].to_numpy(int), pd_now).ravel(),
            "true_frailty": np.repeat(frailty, len(cells)),
        }
    )


class Panel(NamedTuple):
    """Simulated data, and the truth behind them.

    Attributes:
        history: The default counts.
        macro: The macro series.
        factors: By period: `frailty`, `macro_1` and so on, and a column for each industry.
    """

    history: pd.DataFrame
    macro: pd.DataFrame
    factors: pd.DataFrame


@plain_numbers
def simulate_panel(
    periods: int = 153,
    *,
    pds: Mapping[str, float] | None = None,
    industries: int | Sequence[str] = 7,
    ages: int = 4,
    at_risk: int | Mapping[str, int] = 40,
    series: int = 22,
    macro_factors: int = 4,
    frailty_loading: float = 0.5,
    frailty_persistence: float = 0.8,
    industry_loading: float = 0.3,
    period_length: str = "quarter",
    last_year: int = 2025,
    seed: int = 0,
) -> Panel:
    """Draw counts and macro series from the full model, by default at the size of its paper.

    The industry factors' persistence is 0.7, and those of the macro factors fall from 0.85 to 0.3. Macro
    factor k has a loading of 0.35 / k. A sole industry has no factor, since that would be a second frailty.

    Args:
        periods: The number of periods.
        pds: Each rating's PD in a period, before the effects of industry, age and the factors. By default
            typical quarterly ones, from BBB to CCC.
        industries: Their number, or their names.
        ages: The number of age classes.
        at_risk: The obligors in each cell and period: one number, or one for each rating.
        series: The number of macro series.
        macro_factors: The number of their factors, at most `series`.
        frailty_loading: The change in the logit PD for one deviation of the frailty.
        frailty_persistence: The frailty's autocorrelation, strictly between −1 and 1.
        industry_loading: The change in the logit PD for one deviation of the industry's factor.
        period_length: "year", "half-year", "quarter" or "month".
        last_year: The year with which the history ends. One that would start before 1800 is numbered instead.
        seed: Of the random numbers. The same seed gives the same result.

    Returns:
        The `history` and the `macro` table that `FrailtyModel` reads, and the true `factors` by period.
    """
    check_whole("periods", periods, 1, MAX_PERIODS)
    check_between("frailty_persistence", frailty_persistence, -1, 1, ends=False)
    check_whole("macro_factors", macro_factors, 1, series)
    check_seed(seed)
    random, rates = np.random.default_rng(seed), pd.Series(dict(pds or QUARTERLY_PDS))
    sizes = pd.Series(at_risk, index=rates.index)
    if sizes.isna().any():
        raise InputError("pds and at_risk must name the same ratings.")
    names = (
        [f"industry_{n + 1}" for n in range(industries)] if isinstance(industries, int) else list(industries)
    )
    macros = [f"macro_{n + 1}" for n in range(macro_factors)]
    persistence = [frailty_persistence, *np.linspace(0.85, 0.3, macro_factors), *[0.7] * len(names)]
    paths = np.column_stack([autoregression(random, periods, each) for each in persistence])
    factors = pd.DataFrame(paths, columns=["frailty", *macros, *names])

    period, rating, industry, age = np.indices((periods, len(rates), len(names), ages)).reshape(4, -1)
    common = frailty_loading * factors["frailty"] + factors[macros] @ (0.35 / np.arange(1, macro_factors + 1))
    intercept = logit(rates.to_numpy())[rating] + _effects(len(names))[industry] + _effects(ages)[age]
    own = industry_loading * factors[names].to_numpy()[period, industry] if len(names) > 1 else 0
    size = sizes.to_numpy(int)[rating]
    labels = np.array(_labels(periods, period_length, last_year))
    history = pd.DataFrame({"period": labels[period], "rating": rates.index[rating]})
    history = history.assign(industry=np.array(names)[industry], age=age + 1, at_risk=size)
    history["defaults"] = random.binomial(size, expit(intercept + common.to_numpy()[period] + own))
    alone = [name for name, count in (("industry", len(names)), ("age", ages)) if count == 1]

    # Each series has variance 1, of which the factors explain from a half to 85%.
    loading = random.standard_normal((series, macro_factors)) * np.linspace(1.3, 0.8, macro_factors)
    explained = random.uniform(0.5, 0.85, series)
    loading *= np.sqrt(explained / np.sum(loading**2, axis=1))[:, None] * np.sign(loading[:, :1])
    noise = random.normal(0, np.sqrt(1 - explained), (periods, series))
    values = factors[macros].to_numpy() @ loading.T + noise
    macro = pd.DataFrame(values, pd.Index(labels, name="period"), [f"series_{n + 1}" for n in range(series)])
    return Panel(history.drop(columns=alone), macro.reset_index(), factors.set_index(macro.index))


def autoregression(random: np.random.Generator, periods: int, persistence: float) -> np.ndarray:
    """A stationary AR(1) path of variance 1."""
    shocks = random.standard_normal(periods)
    shocks[1:] *= np.sqrt(1 - persistence**2)
    return np.convolve(shocks, persistence ** np.arange(periods))[:periods]


def _effects(categories: int) -> np.ndarray:
    return np.linspace(-0.3, 0.3, categories) if categories > 1 else np.zeros(1)


def _labels(periods: int, period_length: str, last_year: int) -> list[str]:
    """Dated, unless that would reach back before 1800."""
    check_choice("period_length", period_length, PERIOD_MONTHS)
    months = PERIOD_MONTHS[period_length]
    first = (last_year + 1) * 12 // months - periods
    dated = first * months >= 1800 * 12
    return Timeline(first if dated else 0, periods, months, dated).labels
