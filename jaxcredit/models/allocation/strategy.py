"""A built-in strategy as an object, which can be called as a user's own function can."""

from dataclasses import dataclass

import pandas as pd

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError
from jaxcredit.models.allocation.settings import StrategySettings, uses_held
from jaxcredit.models.allocation.single import allocate


@plain_numbers
@dataclass(frozen=True)
class Strategy(StrategySettings):
    """A built-in strategy with its options. Like a user's own, it is a function from returns to weights.

    Give it to `allocate` or `backtest`, or call it. An option that the strategy does not use is refused.

    Attributes:
        name: "trp", "equal", "value", "min_variance", "long_only", "gross_exposure", "ledoit_wolf",
            "tu_zhou", "subset", "pamr" or "corn".
        alpha: For "trp", up to 1: the penalty on other assets is that on the targets over `alpha`.
        target_sets: For "trp", the number of random sets of targets whose portfolios are averaged.
        clusters: For "trp", the clusters from which targets are drawn. A number has that many found in each
            window, by Ward's method. Your own are a dict or Series by asset, a table or file of `asset` and
            `cluster`, a label for each column, or lists of assets. By default they are found by canonical
            correlation.
        penalty: On the sum of |weights|, in units of the assets' mean variance. By default cross-validated.
            For "trp" it may be a list, with one for each target set.
        penalty_per_set: For "trp", whether to cross-validate a penalty for each target set, as the paper
            does, and not one for all. It is slower.
        limit: For "gross_exposure", the most that sum may be, in place of a penalty.
        target_return: The least mean return, as a fraction for one period.
        turnover_penalty: On the squared distance from the weights held, in units of the mean variance.
        risk_aversion: For "tu_zhou", that of its mean-variance investor.
        subsets: For "subset", the number of random subsets of the assets.
        epsilon: For "pamr", the gross return of a period above which it trades against that period's winners.
        corn_window: For "corn", the number of periods that it compares with the latest.
        rho: For "corn", the correlation from which a stretch of the past counts as like the latest.
    """

    def __call__(self, returns: pd.DataFrame, held: pd.Series | None = None) -> pd.Series:
        """The weights for the period after the last.

        Args:
            returns: Simple returns as fractions, by period and asset.
            held: The present weights by asset, for `turnover_penalty` or "value".

        Returns:
            The weights by asset. They sum to 1.

        Raises:
            InputError: Also if the solution is not optimal, since weights alone cannot say so.
        """
        found = allocate(returns, self, held=held if uses_held(self) else None)
        if found.status != "converged":
            raise InputError(found.warnings[0])
        return found.weights
