"""Realised LGDs drawn from the downturn model."""

import pandas as pd

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_seed, check_whole
from jaxcredit.models.downturn.distribution import LgdDistribution, Regime

_TYPICAL = LgdDistribution(p0=0.12, p1=0.08, expansion=Regime(0.6, 2.0, 7.0), recession=Regime(0.4, 6.0, 2.5))


@plain_numbers
def simulate_lgds(size: int = 5000, *, law: LgdDistribution = _TYPICAL, seed: int = 0) -> pd.DataFrame:
    """Draw independent realised LGDs, to try `DownturnModel` on data whose truth is known.

    Args:
        size: The number of defaulted loans.
        law: The distribution to draw from. By default 12% lose nothing and 8% lose everything. Of the
            rest, 60% are from Beta(2, 7) and 40% from Beta(6, 2.5).
        seed: The seed of the random numbers.

    Returns:
        A table with the column `lgd`, as fractions.
    """
    check_whole("size", size, 1, 10**9)
    check_seed(seed)
    return pd.DataFrame({"lgd": law.sample(size, seed=seed)})
