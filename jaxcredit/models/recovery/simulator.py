"""Defaulted loans drawn from the recovery model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxcredit.errors import InputError, check_seed, check_whole

CUTS = (0.0, 0.7, 1.5)

_LAST_YEAR = 2025


def simulate_recoveries(
    size: int = 1611,
    *,
    covariates: int = 20,
    periods: int = 29,
    static: bool = False,
    means: Sequence[float] = (-2.5, -0.5, 1.0, 3.5),
    sds: Sequence[float] = (0.5, 0.4, 0.4, 0.5),
    seed: int = 0,
) -> pd.DataFrame:
    """A table that `RecoveryModel` reads, with `period`, `recovery`, and covariates `x1`, `x2` and so on.

    `means` and `sds` are those of the four components' normal scores. The first five covariates matter, and
    matter differently in a downturn, when recoveries are also lower. The truth is in the column
    `true_downturn`, and in `attrs["coefficients"]`.
    """
    check_whole("size", size, 1, 10**8)
    check_whole("covariates", covariates, 0, 1000)
    check_whole("periods", periods, 1, 200)
    check_seed(seed)
    if len(means) != 4 or len(sds) != 4:
        raise InputError("means and sds must each have four numbers.")
    random = np.random.default_rng(seed)
    downturn = np.zeros(periods, bool)
    # Drawn again until both regimes occur.
    while not static and periods > 1 and not 0.2 <= downturn.mean() <= 0.6:
        for place in range(periods):
            downturn[place] = random.random() < (0.7 if place and downturn[place - 1] else 0.2)
    effects = np.array([[0.2, 0.6, -0.5, 0.0, 0.4, 0.3], [1.3, 0.3, -0.2, 0.4, 0.0, 0.3]])
    coefficients = np.pad(effects, ((0, 0), (0, covariates)))[:, : covariates + 1]
    design, period = random.standard_normal((size, covariates)), np.sort(random.integers(periods, size=size))
    own = coefficients[np.where(downturn[period], 0, 1)]
    component = np.searchsorted(
        CUTS, own[:, 0] + np.sum(own[:, 1:] * design, axis=1) + random.standard_normal(size)
    )
    recovery = ndtr(random.normal(np.asarray(means)[component], np.asarray(sds)[component]))
    names = [f"x{place + 1}" for place in range(covariates)]
    table = pd.DataFrame(
        {"period": period + _LAST_YEAR + 1 - periods, "recovery": recovery}
        | dict(zip(names, design.T, strict=True))
        | {"true_downturn": downturn[period]}
    )
    regimes = {"static": 1} if static else {"downturn": 0, "upturn": 1}
    terms = ["intercept", *names]
    table.attrs["coefficients"] = {
        name: dict(zip(terms, coefficients[row].tolist(), strict=True)) for name, row in regimes.items()
    }
    return table
