"""Made-up returns, in blocks of like assets."""

import numpy as np
import pandas as pd

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_between, check_seed, check_whole


@plain_numbers
def simulate_returns(
    periods: int = 120,
    assets: int = 100,
    *,
    blocks: int = 10,
    within: float = 0.9,
    between: float = 0.0,
    mean: float = 0.0,
    volatility: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate normal monthly returns, for assets that move together in blocks.

    The defaults are those of the simulation in chapter 5 of Wang's thesis.

    Args:
        periods: The number of months. The last is December 2025.
        assets: The number of assets.
        blocks: The number of blocks, each a run of neighbouring assets.
        within: The correlation of two assets of one block.
        between: That of two assets of different blocks, from 0 to `within`.
        mean: Each asset's mean return, as a fraction for one month.
        volatility: Its standard deviation, likewise.
        seed: For the random numbers.

    Returns:
        The returns as fractions, by period and asset.
    """
    check_whole("periods", periods, 1, 2700)
    check_whole("assets", assets, 1, 10**5)
    check_whole("blocks", blocks, 1, assets)
    check_between("within", within, 0, 1, ends=True)
    check_between("between", between, 0, within, ends=True)
    check_seed(seed)
    random = np.random.default_rng(seed)
    market, shared, own = (random.normal(size=(periods, count)) for count in (1, blocks, assets))
    shared = shared[:, np.arange(assets) * blocks // assets]
    values = np.sqrt(between) * market + np.sqrt(within - between) * shared + np.sqrt(1 - within) * own
    months = pd.period_range(end="2025-12", periods=periods, freq="M").astype(str).rename("period")
    return pd.DataFrame(mean + volatility * values, months, [f"asset_{at + 1}" for at in range(assets)])
