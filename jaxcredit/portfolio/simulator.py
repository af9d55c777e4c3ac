"""Made-up loan books."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_between, check_seed, check_whole

TYPICAL_MIX = {"A": 0.2, "BBB": 0.36, "BB": 0.28, "B": 0.14, "CCC": 0.02}


@plain_numbers
def simulate_book(
    loans: int = 10_000,
    *,
    ratings: Mapping[str, float] | None = None,
    loans_per_obligor: float = 1.0,
    dispersion: float = 1.2,
    seed: int = 0,
) -> pd.DataFrame:
    """Make up a loan book that `simulate_loss` reads.

    Args:
        loans: The number of loans.
        ratings: Each rating's share of the obligors. By default it is a typical mix from A to CCC.
        loans_per_obligor: The mean number of loans that an obligor has, at least 1.
        dispersion: The standard deviation of the log exposure. The median exposure is 100,000.
        seed: The same seed gives the same book.

    Returns:
        A row for each loan, with its `id`, `obligor`, `rating` and `exposure`.
    """
    check_whole("loans", loans, 1, 10**9)
    check_between("loans_per_obligor", loans_per_obligor, 1, np.inf, ends=True)
    check_seed(seed)
    random, mix = np.random.default_rng(seed), pd.Series(dict(ratings or TYPICAL_MIX))
    obligors = max(1, round(loans / loans_per_obligor))
    obligor = np.sort(np.concatenate([np.arange(obligors), random.integers(obligors, size=loans - obligors)]))
    rating = random.choice(len(mix), obligors, p=mix / mix.sum())[obligor]
    return pd.DataFrame(
        {
            "id": np.arange(1, loans + 1),
            "obligor": obligor + 1,
            "rating": pd.Categorical.from_codes(rating, mix.index),
            "exposure": np.round(random.lognormal(np.log(1e5), dispersion, loans), 2),
        }
    )
