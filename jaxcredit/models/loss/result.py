"""A simulated loss distribution."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.risk import TailRisk, tail_risk
from jaxcredit.models.loss.settings import check_level
from jaxcredit.models.results import Estimate, Result, Status, estimates_table


@dataclass(frozen=True)
class DefaultedBook:
    """The loans already in default, which the simulation leaves out."""

    loans: int
    exposure: float
    expected_loss: float


@dataclass(frozen=True, eq=False)
class Distribution:
    """Each scenario's loss, and its mean given the scenario's factors."""

    losses: NDArray
    means: NDArray

    def __post_init__(self) -> None:
        self.losses.flags.writeable = self.means.flags.writeable = False

    @double_precision
    def risk(self, level: float) -> TailRisk:
        check_level(level)
        return jax.device_get(tail_risk(*self._sorted, float(level)))

    @cached_property
    def _sorted(self) -> tuple[NDArray, NDArray]:
        order = np.argsort(self.losses, kind="stable")
        return self.losses[order], self.means[order]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LossResult(Result):
    """The loss of the performing loans. Each measure is an `Estimate`, with its Monte Carlo error.

    Attributes:
        loans, obligors, exposure: The size of the performing book.
        defaulted_book: The `loans`, `exposure` and `expected_loss` of those already in default.
        contributions: A row for each row of the book: `id`, `expected_loss`, `es` at the highest
            level, their errors, `exposure`, the matched `rating`, and `in_default`.
        by_rating, by_industry: The contributions summed. The second is None if the book has none.
    """

    status: Status
    warnings: tuple[str, ...]
    levels: tuple[float, ...]
    horizon: int
    period_length: str
    seed: int
    link: str
    correlation: float | None
    loans: int
    obligors: int
    exposure: float
    defaulted_book: DefaultedBook
    contributions: pd.DataFrame
    by_rating: pd.DataFrame
    by_industry: pd.DataFrame | None
    _distribution: Distribution

    @property
    def losses(self) -> NDArray:
        """Each scenario's loss."""
        return self._distribution.losses

    @property
    def conditional_means(self) -> NDArray:
        """Each scenario's expected loss, given its factors."""
        return self._distribution.means

    @property
    def scenarios(self) -> int:
        return len(self.losses)

    @property
    def expected(self) -> Estimate:
        """The expected loss: the mean of the conditional means, which is sharper than that of the losses."""
        means = self.conditional_means
        return Estimate(means.mean(), means.std(ddof=1) / len(means) ** 0.5)

    def var(self, level: float) -> Estimate:
        """Value at risk: the smallest loss whose CDF reaches `level`."""
        risk = self._distribution.risk(level)
        return Estimate(risk.var, risk.var_se)

    def es(self, level: float) -> Estimate:
        """Expected shortfall: the mean loss in the worst 1 − `level` of probability."""
        risk = self._distribution.risk(level)
        return Estimate(risk.es, risk.es_se)

    def capital(self, level: float) -> Estimate:
        """Economic capital: VaR less the expected loss."""
        risk = self._distribution.risk(level)
        return Estimate(risk.var - self.expected, risk.capital_se)

    def summary(self) -> pd.DataFrame:
        """The expected loss, and VaR, ES and capital at each level."""
        figures = {"Expected loss": self.expected}
        for level in self.levels:
            for key, name in (("var", "VaR"), ("es", "ES"), ("capital", "Capital")):
                figures[f"{name} {percent(level)}"] = self._measures[key][level_key(level)]
        return estimates_table(figures)

    @cached_property
    def _measures(self) -> dict[str, dict[str, Estimate]]:
        measures = {"var": self.var, "es": self.es, "capital": self.capital}
        return {key: {level_key(at): measure(at) for at in self.levels} for key, measure in measures.items()}

    def _figures(self) -> dict[str, Any]:
        names = (
            "scenarios",
            "horizon",
            "period_length",
            "seed",
            "link",
            "correlation",
            "loans",
            "obligors",
            "exposure",
        )
        loss = {"expected": self.expected} | self._measures | {name: getattr(self, name) for name in names}
        sums = {"by_rating": _sums(self.by_rating), "by_industry": _sums(self.by_industry)}
        return {"loss": loss | sums, "defaulted_book": vars(self.defaulted_book)}


def level_key(level: float) -> str:
    return np.format_float_positional(level)


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def _sums(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    return {
        label: {"loans": row["loans"], "exposure": row["exposure"]}
        | {name: Estimate(row[name], row[f"{name}_se"]) for name in ("expected_loss", "es")}
        for label, row in table.to_dict("index").items()
    }
