"""A fitted downturn LGD model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.models.downturn.cycle import PeriodRegimes
from jaxcredit.models.downturn.distribution import LgdDistribution, Regime, loan_lgds, period_mixture
from jaxcredit.models.downturn.resamples import Resamples, simulated_resamples, uncertain_chain
from jaxcredit.models.lgd_inputs import LgdDraws, LgdInputs, LoanLgds, mixture_lgds, stratified_choice
from jaxcredit.models.regime_cycle import DatedLgds
from jaxcredit.models.results import Estimate, Result, Status, estimates_table
from jaxcredit.warning import CodedWarning

HISTOGRAM_BINS = 40

_REGIMES = ("recession", "expansion")
_FEWEST_RESAMPLES, _SIMULATED_RESAMPLES = 32, 192


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DownturnFit(Result):
    """The fitted distribution of LGD, and the downturn LGD that follows from it.

    Attributes:
        status: "not_converged" if EM had not finished, or the fitted mean misses the sample's.
        warnings: What to know before relying on the fit. Each has a `code`.
        shapes: The model's option: "bounded" or "free".
        n: The number of LGDs.
        law: Another name for `distribution`.
        mean_lgd: The sample's mean, after clipping, and after moving any floor or cap to 0 or 1.
        downturn_lgd: The mean LGD in a recession, with its bootstrap standard error.
        interior_loglik: The mixture's log-likelihood on the values strictly between 0 and 1.
        comparators: Downturn LGDs by other methods, by name.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    shapes: str
    n: int
    law: LgdDistribution
    mean_lgd: float
    downturn_lgd: Estimate
    interior_loglik: float
    comparators: dict[str, float]
    _histogram: NDArray
    _dated: DatedLgds
    _periods: PeriodRegimes | None = None
    _resamples: Resamples | None = None

    @property
    def distribution(self) -> LgdDistribution:
        """The fitted distribution, with `cdf`, `quantile` and `sample`. Its `downturn` is a recession's.

        With period regimes it is still that of all the LGDs together: see `regime_distributions`.
        """
        return self.law

    @property
    def cycle(self) -> pd.DataFrame | None:
        """With period regimes, each period's `downturn_probability`, `loans` and `mean_lgd`."""
        return self._periods.cycle.table if self._periods else None

    @property
    def regime_distributions(self) -> dict[str, LgdDistribution] | None:
        """With period regimes, the distribution of LGD in a `recession` period and in an `expansion` one."""
        return dict(zip(_REGIMES, self._periods.laws, strict=True)) if self._periods else None

    @property
    def regime_laws(self) -> dict[str, LgdDistribution] | None:
        """Another name for `regime_distributions`."""
        return self.regime_distributions

    @property
    def p0(self) -> float:
        """The share of the LGDs that are 0."""
        return self.law.p0

    @property
    def p1(self) -> float:
        """The share of the LGDs that are 1."""
        return self.law.p1

    @property
    def fitted_mean_lgd(self) -> float:
        """The model's mean LGD over the sample's loans, to compare with `mean_lgd`."""
        return self._periods.mean_lgd if self._periods else self.law.mean

    def summary(self) -> pd.DataFrame:
        """Tabulate the downturn LGD, its comparators, the two means and the masses at 0 and 1.

        Returns:
            A row for each figure, with its `value`, and its `se` where it has one.
        """
        names = ("mean_lgd", "fitted_mean_lgd", "p0", "p1")
        rest = {name: getattr(self, name) for name in names}
        return estimates_table({"downturn_lgd": self.downturn_lgd} | self.comparators | rest)

    def loss_inputs(self) -> LgdInputs:
        """Hand the loss model what it needs. `simulate_loss` calls this, and the content may change.

        Returns:
            The same distribution for every loan; with period regimes, one for each regime, and their chain.
        """
        if self._periods is None:
            share = self.law.recession.weight
            return LgdInputs(self._loan_lgds, self._dated, recession_share=share, draws=self._draws)
        chain = self._periods.cycle
        return LgdInputs(self._loan_lgds, chain.dated, chain, draws=self._draws)

    def _draws(self, count: int, seed: int) -> LgdDraws:
        random = np.random.default_rng(seed)
        resamples, warnings = self._resamples, []
        if resamples is None or len(resamples) < _FEWEST_RESAMPLES:
            resamples = self._simulated_resamples(random)
            text = (
                "The LGD fit holds too few bootstrap resamples, or was saved without them. So its "
                "uncertainty comes from samples simulated from the fit, which takes the model to be true. To "
                "use the LGDs themselves, fit them again with the default bootstrap."
            )
            warnings.append(CodedWarning("lgd_uncertainty_simulated", text))
        chosen = stratified_choice(resamples.means.mean(axis=1), count, random)
        drawn = Resamples(resamples.atoms[chosen], resamples.betas[chosen])
        chain = uncertain_chain(self._periods.cycle, count, random) if self._periods else None

        def distributions(draw: int, _design: NDArray | None, steps_ahead: NDArray) -> LoanLgds:
            laws = drawn.laws(draw)
            if chain is None:
                return loan_lgds(laws[0], self.mean_lgd)
            recession, expansion = laws
            return mixture_lgds(period_mixture(expansion, recession), chain.of_draws([draw]), steps_ahead)

        shares = np.zeros(count) if chain else drawn.betas[:, 0, 0, 1]
        return LgdDraws(lambda _design: drawn.means[..., None], distributions, chain, shares, tuple(warnings))

    def _simulated_resamples(self, random: np.random.Generator) -> Resamples:
        laws, sizes = [self.law], np.array([self.n])
        if self._periods:
            chain = self._periods.cycle
            laws, sizes = (
                list(self._periods.laws),
                np.array([chain.downturn, 1 - chain.downturn]) @ chain.loans,
            )
        resamples = simulated_resamples(laws, sizes, self.shapes == "bounded", _SIMULATED_RESAMPLES, random)
        if len(resamples) < _FEWEST_RESAMPLES:
            raise InputError(
                f"The LGD fit rests on too few LGDs to be refitted: only {len(resamples)} of "
                f"{_SIMULATED_RESAMPLES} resamples gave a fit. Give more LGDs, or use fixed parameters."
            )
        return resamples

    def _loan_lgds(self, _design: NDArray | None, steps_ahead: NDArray) -> LoanLgds:
        if self._periods is None:
            return loan_lgds(self.law, self.mean_lgd)
        recession, expansion = self._periods.laws
        return mixture_lgds(period_mixture(expansion, recession), self._periods.cycle, steps_ahead)

    def _figures(self) -> dict[str, Any]:
        names = ("shapes", "n", "p0", "p1", "mean_lgd", "fitted_mean_lgd", "downturn_lgd", "interior_loglik")
        regimes = {name: _shape(getattr(self.law, name)) for name in _REGIMES[::-1]}
        figures = {name: getattr(self, name) for name in names}
        if periods := self._periods:
            for place, name in enumerate(_REGIMES):
                own = periods.laws[place]
                regimes[name] = _shape(periods.outlines[place]) | {
                    "p0": own.p0,
                    "p1": own.p1,
                    "mean_lgd": own.mean,
                    "stay": periods.cycle.stay[0, place],
                    "components": [_shape(own.expansion), _shape(own.recession)],
                }
            figures |= {"loglik": periods.loglik} | periods.cycle.figures()
        return figures | {"regimes": regimes, "comparators": self.comparators}


def _shape(regime: Regime) -> dict[str, Any]:
    return {key: getattr(regime, key) for key in ("weight", "a", "b", "mode", "dispersion", "mean")}


def period_regimes(fit: DownturnFit) -> PeriodRegimes | None:
    """The fitted cycle, or None with loan regimes."""
    return fit._periods


def histogram_of(fit: DownturnFit) -> NDArray:
    """The counts of the values strictly between 0 and 1, in bins of equal width."""
    return fit._histogram
