"""Realised LGDs drawn from the downturn model."""

import pandas as pd

from jaxcredit.errors import check_seed, check_whole
from jaxcredit.models.downturn.law import LgdLaw, Regime

TYPICAL_LAW = LgdLaw(p0=0.12, p1=0.08, expansion=Regime(0.6, 2.0, 7.0), recession=Regime(0.4, 6.0, 2.5))


def simulate_lgds(size: int = 5000, *, law: LgdLaw = TYPICAL_LAW, seed: int = 0) -> pd.DataFrame:
    """A table that `DownturnModel` reads."""
    check_whole("size", size, 1, 10**9)
    check_seed(seed)
    return pd.DataFrame({"lgd": law.sample(size, seed=seed)})
