"""Defaulted loans drawn from the recovery model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_seed, check_whole

_CUTS = (0.0, 0.7, 1.5)
_LAST_YEAR = 2025


@plain_numbers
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
    """Draw defaulted loans from the recovery model, to try `RecoveryModel` on data whose truth is known.

    The first five covariates matter, and matter differently in a downturn, when recoveries are also lower.

    Args:
        size: The number of loans.
        covariates: The number of covariates, each standard normal.
        periods: The number of years, of which the last is 2025.
        static: Whether to leave out the cycle. Otherwise 20% to 60% of the years are downturns.
        means: The means of the normal score Φ⁻¹(recovery) in the four components.
        sds: Its standard deviations in them.
        seed: The seed of the random numbers.

    Returns:
        A table with `period`, `recovery` as a fraction, and the covariates `x1`, `x2` and so on. The truth
        is in the column `true_downturn`, and in `attrs["coefficients"]`.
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
    design = random.standard_normal((size, covariates))
    period = np.sort(random.integers(periods, size=size))
    own = coefficients[np.where(downturn[period], 0, 1)]
    latent = own[:, 0] + np.sum(own[:, 1:] * design, axis=1) + random.standard_normal(size)
    component = np.searchsorted(_CUTS, latent)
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
