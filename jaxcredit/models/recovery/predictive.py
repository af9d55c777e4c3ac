"""The law of a new loan's recovery, averaged over the posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import LGD_SLICES
from jaxcredit.kernels.recovery import Recovery, component_weights, loan_gradients

_DRAWS, _ROWS = 256, 8192


class Draws(NamedTuple):
    """Every field of `models` has a leading axis of draws. The downturn is the first regime."""

    models: Recovery
    downturn: NDArray  # (draw,): its probability in the period to predict

    def of_regime(self, regime: int) -> Recovery:
        """Equally likely draws given that the period is in this regime, with that one's coefficients alone.

        A draw counts by its chance of the regime. So a regime that no period is in, whose coefficients are
        merely the prior's, counts for little.
        """
        chance = np.cumsum((self.downturn, 1 - self.downturn)[regime] + 1e-12)
        chosen = np.searchsorted(chance, (np.arange(_DRAWS) + 0.5) / _DRAWS * chance[-1])
        return Recovery(self.models.coefficients[chosen, regime], *(part[chosen] for part in self.models[1:]))


def loan_weights(draws: Draws, design: NDArray) -> NDArray:
    """Each loan's chance of each component, as (regime, component, loan)."""
    regimes, rows = range(draws.models.coefficients.shape[1]), min(_ROWS, padded_size(design.shape[1], 256))
    weights = np.empty((len(regimes), draws.models.means.shape[1], design.shape[1]), np.float32)
    for regime in regimes:
        models = jax.device_put(Recovery(*(part.astype(np.float32) for part in draws.of_regime(regime))))
        for first in range(0, design.shape[1], rows):
            part = design[:, first : first + rows].astype(np.float32)
            weights[regime, :, first : first + rows] = np.asarray(_weights(models, pad_rows(part.T, rows).T))[
                :, : part.shape[1]
            ]
    return weights / weights.sum(axis=1, keepdims=True)


def component_slices(models: Recovery) -> NDArray:
    """The mean recovery in each equally likely slice of each component, as (component, slice)."""
    chosen = np.arange(_DRAWS) * len(models.means) // _DRAWS
    # Each draw takes its own share of a fine grid of normal scores.
    noise = ndtri((np.arange(64 * LGD_SLICES) + 0.5) / (64 * LGD_SLICES)).reshape(-1, _DRAWS, 1)
    scores = models.means[chosen] + np.exp(models.log_variances[chosen] / 2) * noise
    return (
        ndtr(np.sort(scores.reshape(-1, scores.shape[-1]).T))
        .reshape(scores.shape[-1], LGD_SLICES, -1)
        .mean(axis=-1)
    )


def quantiles(weights: NDArray, slices: NDArray, level: float) -> NDArray:
    """Of each loan's recovery, for `weights` as (component, loan)."""
    order = np.argsort(slices, axis=None)
    below = np.cumsum(order // LGD_SLICES == np.arange(len(slices))[:, None], axis=1) / LGD_SLICES
    low, high = np.zeros(weights.shape[1], int), np.full(weights.shape[1], slices.size - 1)
    for _ in range(slices.size.bit_length()):
        middle = (low + high) // 2
        reached = np.sum(below[:, middle] * weights, axis=0) >= level
        low, high = np.where(reached, low, np.minimum(middle + 1, high)), np.where(reached, middle, high)
    return slices.ravel()[order[high]]


@double_precision
def log_densities(draws: Draws, design: NDArray, score: NDArray) -> NDArray:
    """Of each loan's normal score, in a period whose regime has the probabilities of `draws`."""
    rows, share = padded_size(len(score), 256), draws.downturn.mean()
    padded = (pad_rows(design.T, rows).T, pad_rows(score, rows))
    shares = (share, 1 - share)[: draws.models.coefficients.shape[1]]
    parts = [
        np.log(each) + _log_densities(draws.of_regime(regime), *padded)
        for regime, each in enumerate(shares)
        if each > 0
    ]
    return np.logaddexp.reduce(parts)[: len(score)]


@quick_jit
def _weights(models: Recovery, design: Array) -> Array:
    def add(total: Array, model: Recovery) -> tuple[Array, None]:
        return total + component_weights(model.log_gaps, model.coefficients @ design), None

    return lax.scan(add, jnp.zeros((models.means.shape[1], design.shape[1]), design.dtype), models)[0]


@quick_jit
def _log_densities(models: Recovery, design: Array, score: Array) -> Array:
    def add(total: Array, model: Recovery) -> tuple[Array, None]:
        return jnp.logaddexp(total, loan_gradients(model, model.coefficients @ design, score)[0]), None

    return lax.scan(add, jnp.full_like(score, -jnp.inf), models)[0] - np.log(_DRAWS)
