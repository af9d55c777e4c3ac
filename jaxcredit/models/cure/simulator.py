"""Workouts drawn from known monthly hazards."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_seed, check_whole
from jaxcredit.tables.reading.dates import check_day, last_day, month_and_day
from jaxcredit.tables.workouts import MAX_MONTHS, OPEN, OUTCOMES

Hazard = float | Sequence[float]


@plain_numbers
def simulate_workouts(
    size: int = 2000,
    *,
    cure: Hazard = 0.03,
    no_loss: Hazard = 0.005,
    loss: Hazard = 0.015,
    follow_up: int = 60,
    as_of: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw workouts from known monthly hazards, to try `CureModel` on data whose truth is known.

    Each hazard is one number, or one for each month since default, of which the last holds on.

    Args:
        size: The number of defaulted loans.
        cure: An open loan's chance of curing in a month.
        no_loss: Its chance of being liquidated without loss in a month.
        loss: Its chance of being liquidated with a loss in a month.
        follow_up: The number of past months over which the defaults are spread evenly.
        as_of: The day on which the data end. If it is given, the table has dates, at the ends of months.
        seed: The seed of the random numbers.

    Returns:
        A table with `outcome`, and either `months` or `default_date` and `end_date`.
    """
    check_whole("size", size, 1, 10**9)
    check_whole("follow_up", follow_up, 1, MAX_MONTHS)
    check_seed(seed)
    given = (np.array(hazard, float, ndmin=1) for hazard in (cure, no_loss, loss))
    hazards = np.stack([np.pad(hazard, (0, follow_up), "edge")[:follow_up] for hazard in given], axis=1)
    if not (np.all(hazards >= 0) and np.all(hazards.sum(axis=1) <= 1)):
        raise InputError("cure, no_loss and loss must be chances that sum to at most 1 in each month.")
    reaching = np.cumprod([1, *(1 - hazards.sum(axis=1)[:-1])])
    random = np.random.default_rng(seed)
    ended_by = np.cumsum(reaching[:, None] * hazards)  # by month, and within it by outcome
    month, outcome = np.divmod(np.searchsorted(ended_by, random.random(size)), 3)
    watched = random.integers(1, follow_up + 1, size)
    is_open = month >= watched
    months = np.minimum(month + 1, watched)
    outcomes = pd.Categorical.from_codes(np.where(is_open, OPEN, outcome), OUTCOMES)
    if as_of is None:
        return pd.DataFrame({"outcome": outcomes, "months": months})
    last = month_and_day(np.array([check_day("as_of", as_of)], "datetime64[D]"))[0][0]
    ends = last_day(last - np.arange(follow_up + 1)).astype("datetime64[s]")
    end = np.where(is_open, np.datetime64("NaT", "D"), ends[watched - months])
    return pd.DataFrame({"outcome": outcomes, "default_date": ends[watched], "end_date": end})
