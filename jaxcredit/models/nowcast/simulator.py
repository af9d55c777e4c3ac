"""Made-up series from the nowcast's paper."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_seed, check_whole

_BURN_IN = 100


@plain_numbers
def simulate_mixed(periods: int = 400, *, every: int = 3, seed: int = 0) -> pd.DataFrame:
    """Draw two series from the nonlinear VAR of the nowcast's paper, with most values of one hidden.

        x[t] = −0.2 + 0.2 x[t−1] + 0.5 z[t−1]² + noise
        z[t] = −0.2 + 0.2 z[t−1] + 2 Φ(x[t−1]) − 1 + noise

    The two noises have variances of 1, and a covariance of 0.2.

    Args:
        periods: The number of periods.
        every: z is seen in one period of this many.
        seed: Of the random numbers. The same seed gives the same result.

    Returns:
        A table of `period`, `x` and `z` that `NowcastModel` reads. `attrs["z"]` has all of z.
    """
    check_whole("periods", periods, 1, 10**6)
    check_whole("every", every, 1, periods)
    check_seed(seed)
    random = np.random.default_rng(seed)
    x, z = random.multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]], _BURN_IN + periods, method="cholesky").T
    for now in range(1, len(x)):
        x[now] += -0.2 + 0.2 * x[now - 1] + 0.5 * z[now - 1] ** 2
        z[now] += -0.2 + 0.2 * z[now - 1] + 2 * ndtr(x[now - 1]) - 1
    period, x, z = np.arange(1, periods + 1), x[_BURN_IN:], z[_BURN_IN:]
    table = pd.DataFrame({"period": period, "x": x, "z": np.where(period % every == 0, z, np.nan)})
    table.attrs["z"] = z.tolist()
    return table
