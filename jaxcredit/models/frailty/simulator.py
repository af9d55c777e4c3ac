"""Default histories drawn from the frailty model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxcredit.errors import InputError, check_between, check_choice, check_seed, check_whole
from jaxcredit.tables.periods import MAX_PERIODS, PERIOD_MONTHS, Timeline

TYPICAL_PDS = {"A": 0.0005, "BBB": 0.002, "BB": 0.009, "B": 0.045, "CCC": 0.2}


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
    """A history that `FrailtyModel` reads, with the true factor in the column `true_frailty`.

    `pds` gives each rating's PD in a period when the factor is 0. `at_risk` and `loading` are one
    number, or one for each rating.
    """
    check_whole("periods", periods, 1, MAX_PERIODS)
    check_between("persistence", persistence, -1, 1, ends=False)
    check_choice("period_length", period_length, PERIOD_MONTHS)
    check_seed(seed)
    cells = pd.DataFrame({"pd": dict(pds or TYPICAL_PDS), "at_risk": at_risk, "loading": loading})
    if cells.isna().any(axis=None):
        raise InputError("pds, at_risk and loading must name the same ratings.")

    random = np.random.default_rng(seed)
    frailty = autoregression(random, periods, persistence)
    pd_now = expit(logit(cells["pd"].to_numpy()) + np.outer(frailty, cells["loading"]))
    months = PERIOD_MONTHS[period_length]
    first = (last_year + 1) * 12 // months - periods
    dated = first * months >= 1800 * 12
    return pd.DataFrame(
        {
            "period": np.repeat(Timeline(first if dated else 0, periods, months, dated).labels, len(cells)),
            "rating": np.tile(cells.index, periods),
            "at_risk": np.tile(cells["at_risk"], periods),
            "defaults": random.binomial(cells["at_risk"].to_numpy(int), pd_now).ravel(),
            "true_frailty": np.repeat(frailty, len(cells)),
        }
    )


def autoregression(random: np.random.Generator, periods: int, persistence: float) -> np.ndarray:
    """A stationary AR(1) path of variance 1."""
    shocks = random.standard_normal(periods)
    shocks[1:] *= np.sqrt(1 - persistence**2)
    return np.convolve(shocks, persistence ** np.arange(periods))[:periods]
