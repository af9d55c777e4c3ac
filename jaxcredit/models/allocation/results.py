"""The results of an allocation and of a backtest."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxcredit.models.results import Result, Status
from jaxcredit.warning import CodedWarning


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AllocationResult(Result):
    """One set of weights. It is "not_converged" if a solution fails its optimality conditions.

    Attributes:
        status: "converged" or "not_converged".
        warnings: Sentences, each with a `code`. Those that can change the headline figure come first.
        strategy: The strategy's label.
        weights: By asset. They sum to 1.
        window: The first and the last period used.
        periods: The number of periods used.
        mean_return: Annual, as a fraction. It is measured within the window, so it flatters.
        volatility: The annual standard deviation, likewise.
        left_out: The assets with a gap in the window.
        chosen: What the strategy settled on: its `penalty`, `shrinkage` or `blend`. Of several penalties,
            it has the median.
        clusters: For "trp", each asset's cluster: your own label, or a number from 1.
        path: If asked for, the weights at each penalty.
        penalties: Each target set's penalty, if they do not share one.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    strategy: str
    weights: pd.Series
    window: tuple[str, str]
    periods: int
    mean_return: float
    volatility: float
    left_out: tuple[str, ...]
    chosen: dict[str, float]
    clusters: pd.Series | None
    path: pd.DataFrame | None
    penalties: pd.Series | None = None

    @property
    def gross_exposure(self) -> float:
        """The sum of |weights|, which is 1 if nothing is sold short."""
        return float(self.weights.abs().sum())

    def summary(self) -> pd.DataFrame:
        """The main figures, as a table.

        Returns:
            By asset, its `weight` and, for "trp", its `cluster`.
        """
        table = self.weights.to_frame()
        return table if self.clusters is None else table.assign(cluster=self.clusters.convert_dtypes())

    def _figures(self) -> dict[str, Any]:
        names = ("strategy", "window", "periods", "mean_return", "volatility", "gross_exposure", "left_out")
        figures = {
            "weights": self.weights.to_dict(),
            **{name: getattr(self, name) for name in names},
            **self.chosen,
        }
        if self.clusters is not None:
            figures["clusters"] = self.clusters.to_dict()
        if self.penalties is not None:
            figures["penalties"] = self.penalties.tolist()
        if self.path is not None:
            figures["path"] = [
                {"penalty": at, "weights": row} for at, row in self.path.to_dict("index").items()
            ]
        return figures


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BacktestResult(Result):
    """Strategies out of sample. It is "not_converged" if a solution fails its optimality conditions.

    Attributes:
        status: "converged" or "not_converged".
        warnings: Sentences, each with a `code`. Those that can change the headline figure come first.
        window: The number of periods that a strategy saw.
        rebalance: The number of periods between trades.
        cost: The share of each amount traded that was lost.
        periods_per_year: The number by which annual figures are scaled.
        metrics: By strategy: the annual `sharpe`, `volatility` and `mean_return`; the mean `turnover` and
            `gross_exposure`; `max_drawdown`, `final_wealth` and whether it was `ruined`; and the `p_value`
            of its Sharpe ratio being that of equal weights.
        returns: After costs, by period and strategy. They are 0 after a ruin.
        weights: For each strategy, by period and asset, at the period's start and up to any ruin.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    window: int
    rebalance: int
    cost: float
    periods_per_year: float
    metrics: pd.DataFrame
    returns: pd.DataFrame
    weights: dict[str, pd.DataFrame]

    @property
    def periods(self) -> int:
        """The number of periods that were scored."""
        return len(self.returns)

    @property
    def wealth(self) -> pd.DataFrame:
        """What an investment of 1 is worth at each period's end, by period and strategy."""
        return (1 + self.returns).cumprod()

    @property
    def drawdowns(self) -> pd.DataFrame:
        """The share of the peak of wealth that has been lost, by period and strategy."""
        return 1 - self.wealth / self.wealth.cummax().clip(lower=1)

    def summary(self) -> pd.DataFrame:
        """The main figures, as a table.

        Returns:
            A copy of `metrics`.
        """
        return self.metrics.copy()

    def _figures(self) -> dict[str, Any]:
        return {
            "periods": self.periods,
            "first_period": self.returns.index[0],
            "last_period": self.returns.index[-1],
            **{name: getattr(self, name) for name in ("window", "rebalance", "cost", "periods_per_year")},
            "strategies": self.metrics.to_dict("index"),
        }
