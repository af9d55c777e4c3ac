"""The distribution of a new loan's recovery, averaged over the posterior."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels._quantile_tables import probit_normal_mean, probit_normal_slices
from jaxcredit.kernels._recovery_posterior import predictive_log_densities, summed_weights
from jaxcredit.kernels.loss import LGD_SLICES
from jaxcredit.kernels.recovery import Recovery
from jaxcredit.models.lgd_inputs import LgdDraws, LoanLgds, Mixture, mixture_lgds
from jaxcredit.models.regime_cycle import RegimeCycle

_DRAWS, _ROWS = 256, 8192

_summed_weights = quick_jit(summed_weights)
_log_densities = quick_jit(predictive_log_densities)


class Draws(NamedTuple):
    """Posterior draws, along the leading axis of each field of `models`. The downturn is the first regime."""

    models: Recovery
    downturn: NDArray  # (draw,): its probability in the period to predict

    @property
    def regimes(self) -> int:
        """How many regimes the model has."""
        return self.models.coefficients.shape[1]

    def of_regime(self, regime: int) -> Recovery:
        """Equally likely draws given that the period is in this regime, with that one's coefficients alone.

        A draw counts by its chance of the regime. So a regime that no period is in, whose coefficients are
        merely the prior's, counts for little.
        """
        chance = np.cumsum((self.downturn, 1 - self.downturn)[regime] + 1e-12)
        chosen = np.searchsorted(chance, (np.arange(_DRAWS) + 0.5) / _DRAWS * chance[-1])
        return Recovery(self.models.coefficients[chosen, regime], *(part[chosen] for part in self.models[1:]))


def loan_weights(draws: Draws, design: NDArray) -> NDArray:
    """Each loan's chance of each component, as (regime, component, loan), for a `design` of (term, loan)."""
    return _mean_weights([draws.of_regime(regime) for regime in range(draws.regimes)], design)


def weights_of_draw(draws: Draws, draw: int, design: NDArray) -> NDArray:
    """`loan_weights` at one draw's parameters."""
    coefficients, *shared = (part[draw : draw + 1] for part in draws.models)
    return _mean_weights([Recovery(coefficients[:, at], *shared) for at in range(draws.regimes)], design)


def _mean_weights(by_regime: list[Recovery], design: NDArray) -> NDArray:
    loans = design.shape[1]
    block = min(_ROWS, padded_size(loans, 256))
    weights = np.empty((len(by_regime), by_regime[0].means.shape[1], loans), np.float32)
    for regime, drawn in enumerate(by_regime):
        models = jax.device_put(Recovery(*(part.astype(np.float32) for part in drawn)))
        for first in range(0, loans, block):
            part = design[:, first : first + block].astype(np.float32)
            sums = np.asarray(_summed_weights(models, pad_rows(part.T, block).T))
            weights[regime, :, first : first + block] = sums[:, : part.shape[1]]
    return weights / weights.sum(axis=1, keepdims=True)


def component_slices(models: Recovery) -> NDArray:
    """The mean recovery in each equally likely slice of each component, as (component, slice)."""
    chosen = np.arange(_DRAWS) * len(models.means) // _DRAWS
    return probit_normal_slices(models.means[chosen], np.exp(models.log_variances[chosen] / 2), LGD_SLICES)


def mean_recoveries(draws: Draws, design: NDArray) -> NDArray:
    """Each loan's mean recovery, with the regime as uncertain as in `draws`."""
    components = probit_normal_mean(draws.models.means, np.exp(draws.models.log_variances / 2)).mean(axis=0)
    by_regime = components @ loan_weights(draws, design)
    downturn = draws.downturn.mean()
    return downturn * by_regime[0] + (1 - downturn) * by_regime[-1]


def lgd_draws(draws: Draws, chosen: NDArray, cycle: RegimeCycle | None) -> LgdDraws:
    """The `chosen` draws of the posterior, as the loss model takes them."""
    chain = cycle.of_draws(chosen) if cycle else None
    score_means = draws.models.means[chosen]
    score_sds = np.exp(draws.models.log_variances[chosen] / 2)

    def weights(draw: int, design: NDArray | None) -> NDArray:
        """With the upturn first."""
        return weights_of_draw(draws, chosen[draw], np.ones((1, 1)) if design is None else design)[[-1, 0]]

    def means(design: NDArray | None) -> NDArray:
        lgds = 1 - probit_normal_mean(score_means, score_sds).astype(np.float32)
        return np.array([by_component @ weights(draw, design) for draw, by_component in enumerate(lgds)])

    def distributions(draw: int, design: NDArray | None, steps_ahead: NDArray) -> LoanLgds:
        slices = 1 - probit_normal_slices(score_means[[draw]], score_sds[[draw]], LGD_SLICES)
        own_chain = chain.of_draws([draw]) if chain else None
        return mixture_lgds(Mixture(weights(draw, design), slices), own_chain, steps_ahead)

    return LgdDraws(means, distributions, chain, np.zeros(len(chosen)))


@double_precision
def log_densities(draws: Draws, design: NDArray, score: NDArray) -> NDArray:
    """The log predictive density of each loan's normal score, with the regime as uncertain as in `draws`."""
    rows = padded_size(len(score), 256)
    padded = (pad_rows(design.T, rows).T, pad_rows(score, rows))
    downturn = draws.downturn.mean()
    chances = (downturn, 1 - downturn)[: draws.regimes]
    parts = [
        np.log(chance) + _log_densities(draws.of_regime(regime), *padded)
        for regime, chance in enumerate(chances)
        if chance > 0
    ]
    return np.logaddexp.reduce(parts)[: len(score)]
