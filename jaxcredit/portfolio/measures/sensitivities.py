"""The derivatives of ES by a few parameters of the whole model, each with its Monte Carlo error.

The derivatives by each scenario's PDs are those of the kernel `expected_shortfall`. How the PDs move with a
parameter is a finite difference: it is as accurate here as autodiff, and runs the programs already compiled.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._names import TILE
from jaxcredit.kernels._shortfall import small_slopes
from jaxcredit.kernels._strata import REPLICATES
from jaxcredit.kernels._timing import recession_by_node
from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.distribution import deviations
from jaxcredit.portfolio.lgd import regime_probability
from jaxcredit.portfolio.parameters import LossParameters
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.simulation.shifted import TailBlock
from jaxcredit.portfolio.simulation.split import SplitBook

SCENARIO = "scenario_"

_STEP, _MOST_SERIES = 1e-6, 6


class Sensitivities:
    """Running sums, by replicate, of each scenario's part in each derivative."""

    def __init__(self, book: SplitBook) -> None:
        self._book, prepared = book, book.prepared
        amounts = prepared.calibrated.amounts
        self._models = {name: prepared.calibrate_with(moved, amounts) for name, moved in _moves(prepared)}
        self._sums = {name: np.zeros(REPLICATES) for name in ("pd", *self._models)}

    def add(self, block: TailBlock, by_pd: NDArray, by_recession: NDArray, with_pds: NDArray) -> None:
        """Add a block.

        Args:
            block: The scenarios.
            by_pd: [scenario, node] The names' derivatives of the weighted excess over VaR by the PDs.
            by_recession: Theirs by the chance of a recession LGD, in its shape.
            with_pds: [scenario, node] How the PDs move as all through-the-cycle PDs rise in proportion.
        """
        generated, prepared, small = block.generated, self._book.prepared, self._book.small
        pd, chance, draws = generated.node_pd, generated.chance, generated.draws
        slopes = small_slopes(pd, generated.node_recession, small.mean, small.square, block.tail)
        by_pd = by_pd + slopes.by_pd
        excess = block.tail.weights * block.tail.gap[0].clip(0)

        self._add("pd", block, np.einsum("sn,sn->s", by_pd, with_pds))
        for name, model in self._models.items():
            moved_pd, moved_chance = map(np.asarray, model.conditional(draws.draw, draws.shocks))
            moved_pd = moved_pd.reshape(pd.shape)
            change = np.einsum("sn,sn->s", by_pd, moved_pd - pd)
            if prepared.whole_scenarios:
                # The regimes were drawn, so their chances move the scenario's weight.
                old, new = (regime_probability(each, generated.recession) for each in (chance, moved_chance))
                change += excess * (new / old - 1)
                moved_chance = generated.recession
            else:
                change += _by_scenario(by_recession * (moved_chance - chance))
            moved = recession_by_node(moved_pd, moved_chance)
            change += _by_scenario(slopes.by_recession * (moved - generated.node_recession))
            change += excess * (np.asarray(prepared.reweighting(model))[draws.draw] - 1)
            self._add(name, block, change / _STEP)

    def estimates(self, scenarios: int, mass: NDArray, at_var: float) -> dict[str, Estimate]:
        """The derivatives, once all of so many scenarios are in.

        Args:
            scenarios: Their number.
            mass: [replicate] Its weight in the tail. With too much, VaR rises and leaves some scenarios out.
            at_var: VaR over ES, which stands for those scenarios' part in a derivative over the tail's.
        """
        found = {}
        for name, sums in self._sums.items():
            slope = sums.sum() / mass.sum()
            # On a lattice VaR mostly stays where it is, so take the larger error: with its move or without.
            se = max(
                np.linalg.norm(deviations(sums - share * slope * mass, scenarios)) for share in (0, at_var)
            )
            found[name] = Estimate(
                self._book.rows.unit * slope, self._book.rows.unit * se * scenarios / mass.sum()
            )
        return found

    def _add(self, name: str, block: TailBlock, values: NDArray) -> None:
        block.add(self._sums[name], values.reshape(-1, TILE).sum(axis=1))


def _by_scenario(values: NDArray) -> NDArray:
    return values.reshape(len(values), -1).sum(axis=1)


def _moves(prepared: PreparedModel) -> Iterator[tuple[str, LossParameters]]:
    """Each name, and the parameters one step along it."""
    own = prepared.parameters
    if own.asset_correlation is not None:
        yield "asset_correlation", replace(own, asset_correlation=own.asset_correlation + _STEP)
    if own.cycle is not None and not prepared.family.uses_systematic_factor:
        cycle, posterior = (
            each and replace(each, loading=each.loading * (1 + _STEP)) for each in (own.cycle, own.posterior)
        )
        yield "loading", replace(own, cycle=cycle, posterior=posterior)
    if own.lgd_correlation is not None:
        yield "lgd_correlation", replace(own, lgd_correlation=own.lgd_correlation + _STEP)
    if own.migration_correlation is not None:
        yield "migration_correlation", replace(own, migration_correlation=own.migration_correlation + _STEP)
    if own.scenario is not None and (macro := prepared.inputs.models.series):
        scenario = np.asarray(own.scenario)
        reach = np.where(np.isnan(scenario), -1, np.abs(scenario)).max(axis=0, initial=-1)
        for series in np.sort(np.argsort(-reach, kind="stable")[:_MOST_SERIES]):
            if reach[series] >= 0:
                moved = scenario + _STEP * (np.arange(len(reach)) == series)
                yield SCENARIO + macro.names[series], replace(own, scenario=moved)
