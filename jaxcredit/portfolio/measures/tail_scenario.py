"""The scenario behind the tail: the mean of the economy over the outcomes that make up ES."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.kernels._name_sums import in_tail
from jaxcredit.kernels._names import TILE
from jaxcredit.kernels._strata import REPLICATES
from jaxcredit.models.frailty.forecast import implied_series
from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.distribution import deviations
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.simulation.shifted import TailBlock


@dataclass(frozen=True, eq=False)
class TailScenario:
    """Means over the worst 1 − level of outcomes, at the highest level. It is a reverse stress test.

    Attributes:
        default_rate: The conditional PD over the horizon, with each loan weighted by its loss on default;
            or where a loss may be negative, by its exposure.
        usual_default_rate: The same over all outcomes.
        systematic_factor: In standard deviations, as a mean over the years; None if the model needs none.
        recession: The chance of a recession LGD; None if LGD has no regimes.
        factors: Each factor by period, in standard deviations.
        usual_factors: The same over all outcomes.
        macro: The drivers, and the macro series that those factors imply, by period and after their
            transformations. Where a macro scenario gives a value, it is that. It is empty without macro
            series.
        usual_macro: The same over all outcomes.
    """

    default_rate: Estimate
    usual_default_rate: float
    systematic_factor: Estimate | None
    recession: Estimate | None
    factors: pd.DataFrame
    usual_factors: pd.DataFrame
    macro: pd.DataFrame
    usual_macro: pd.DataFrame

    def figures(self) -> dict[str, Any]:
        """Its JSON keys. A path is a list, with a value for each period."""
        own = vars(self).items()
        return {name: each.to_dict("list") if isinstance(each, pd.DataFrame) else each for name, each in own}


class ScenarioSums:
    """Running sums of the tail's weight, the three single figures, and the factors' paths."""

    def __init__(self, prepared: PreparedModel) -> None:
        self._prepared, factors = prepared, prepared.calibrated.factors
        self._single = np.zeros((REPLICATES, 4))
        self._paths = np.zeros(
            (2, min(factors.periods, prepared.inputs.horizon), factors.cycle.today.shape[1])
        )
        self._weight = 0.0
        amounts = prepared.at_nodes.exposure if prepared.can_gain else prepared.calibrated.amounts.sum(axis=0)
        self._shares = amounts / (amounts.sum() or 1)

    def add(self, block: TailBlock) -> None:
        """Add a block."""
        generated, tail = block.generated, block.tail
        weights = block.weights * in_tail(tail.gap[0], tail.tolerance[0], tail.tie[0])
        paths = self._prepared.calibrated.factors.paths(generated.draws.draw, generated.draws.shocks)
        systematic = 0 * weights if paths.systematic is None else np.asarray(paths.systematic).mean(axis=0)
        values = np.column_stack(
            [np.ones(len(weights)), generated.node_pd @ self._shares, systematic, generated.mean_recession]
        )
        block.add(self._single, (weights[:, None] * values).reshape(-1, TILE, 4).sum(axis=1))
        usual = generated.draws.weights * (block.weights > 0)
        self._paths += np.einsum(
            "ks,psf->kpf", np.stack([weights, usual]), np.asarray(paths.factors)[: self._paths.shape[1]]
        )
        self._weight += usual.sum()

    def means(self, scenarios: int) -> TailScenario:
        """The scenario, once all of so many are in."""
        prepared, weight = self._prepared, self._single[:, 0].sum()
        means = self._single[:, 1:].sum(axis=0) / weight
        errors = deviations(self._single[:, 1:] - self._single[:, :1] * means, scenarios) * scenarios / weight
        rate, systematic, recession = map(Estimate, means, np.linalg.norm(errors, axis=0))
        in_the_tail, usual = self._paths[0] / weight, self._paths[1] / self._weight
        years = [f"year {year + 1}" for year in range(len(usual))] if len(usual) > 1 else ["horizon"]
        data, periods = prepared.inputs.models.data, pd.Index(prepared.inputs.periods or years, name="period")
        names = data.factor_names if data else ["systematic"]
        has_systematic = data is None or prepared.calibrated.factors.reference is not None
        return TailScenario(
            default_rate=rate,
            usual_default_rate=float(prepared.mean_pds.value.sum(axis=0) @ self._shares),
            systematic_factor=systematic if has_systematic else None,
            recession=recession if prepared.inputs.models.lgd_inputs().has_regimes else None,
            factors=pd.DataFrame(in_the_tail[:, : len(names)], periods, names),
            usual_factors=pd.DataFrame(usual[:, : len(names)], periods, names),
            macro=self._series(in_the_tail, periods),
            usual_macro=self._series(usual, periods),
        )

    def _series(self, path: NDArray, periods: pd.Index) -> pd.DataFrame:
        inputs, parameters = self._prepared.inputs, self._prepared.parameters
        data, series = inputs.models.data, inputs.models.series
        if data is None or series is None or parameters.cycle is None:
            return pd.DataFrame(index=periods)
        values = implied_series(data, parameters.cycle, path, inputs.scenario.values, inputs.options.start)
        return pd.DataFrame(series.centre + series.scale * values, periods, list(series.names))
