"""Where the chains start: the best of several peaks of the posterior."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.kernels._bfgs import Point, Rules, climb
from jaxcredit.kernels._recovery_posterior import (
    classify_periods,
    climb_mixtures,
    peak_objective,
    period_gradients,
)
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gaussian_mixture import GaussianMixture, MixturePrior
from jaxcredit.kernels.recovery import Loans, Recovery, RecoveryPrior
from jaxcredit.kernels.recovery_steps import mass_matrix, period_information

_SLOPE_VARIANCE = 0.5  # of the prior, while searching
_ENOUGH_GAIN, _MAX_STEPS = 5e-3, 1000
_QUANTILES, _MIXTURES, _FINALISTS, _ROUNDS = 1024, 32, 3, 6


class Peak(NamedTuple):
    """A local maximum of the posterior, given the `path` of regimes. `height` ranks it."""

    model: Recovery
    path: NDArray
    height: float


information = quick_jit(period_information, static_argnums=2)
_mass = quick_jit(mass_matrix)
_classify = quick_jit(classify_periods)
_period_gradients = quick_jit(period_gradients, static_argnums=2)
_climb_mixtures = quick_jit(climb_mixtures)


def static_peak(
    loans: Loans, periods: int, components: int, prior: RecoveryPrior, random: np.random.Generator
) -> Peak:
    """Find the static model's peak, from the scores' own mixtures: their shares give the cut-points."""
    path = np.zeros(periods, np.int32)
    width = loans.design.shape[1]
    peaks = []
    for weights, means, variances in _best_mixtures(loans.score[loans.weight > 0], components, prior, random):
        cuts = ndtri(np.cumsum(weights)[:-1])
        coefficients = np.pad(-cuts[None, :1], ((0, 0), (0, width - 1)))
        distinct_means = means + 1e-3 * np.arange(components)
        start = Recovery(coefficients, np.log(np.diff(cuts)), distinct_means, np.log(variances))
        peaks.append(_climb(start, loans, path, information(start, loans, periods), prior))
    return max(peaks, key=lambda peak: peak.height)


def dynamic_peak(static: Recovery, loans: Loans, periods: int, prior: RecoveryPrior) -> Peak:
    """Find the dynamic model's peak: from several splits of the periods, refit and reassign them in turn."""
    start = static._replace(coefficients=np.repeat(static.coefficients, 2, axis=0))
    known = information(start, loans, periods)
    peaks, tried = [], set()
    for path in _splits(static, loans, np.asarray(known[:, 0])):
        model = start
        for _ in range(_ROUNDS):
            if path.tobytes() in tried:
                break
            tried |= {path.tobytes(), (1 - path).tobytes()}
            peak = _climb(model, loans, path, known, prior)
            given, loglik, smoothed = jax.device_get(_classify(peak.model, loans, path))
            peaks.append(peak._replace(height=peak.height - given + loglik))
            model, path = peak.model, smoothed.argmax(axis=1).astype(np.int32)
    return max(peaks, key=lambda peak: peak.height)


def covariance_root(known: NDArray, path: NDArray, model: Recovery, prior: RecoveryPrior) -> NDArray:
    """A root of the posterior's covariance near a peak."""
    return np.linalg.inv(np.linalg.cholesky(_mass(known, path, _scales(model), prior))).T


def flatten(model: Recovery) -> NDArray:
    """All the parameters as one vector."""
    return np.concatenate([np.ravel(part) for part in model])


def unflatten(like: Recovery, flat: NDArray) -> Recovery:
    """Undo `flatten`, to the shapes of `like`. Any leading axes of `flat` are kept."""
    parts = np.split(flat, np.cumsum([part.size for part in like])[:-1], axis=-1)
    return Recovery(
        *(part.reshape(*flat.shape[:-1], *each.shape) for part, each in zip(parts, like, strict=True))
    )


def _scales(model: Recovery) -> NDArray:
    return np.full_like(model.coefficients[:, 1:], _SLOPE_VARIANCE)


def _climb(start: Recovery, loans: Loans, path: NDArray, known: NDArray, prior: RecoveryPrior) -> Peak:
    root = covariance_root(known, path, start, prior)
    position, height = jax.device_get(_search(start, root @ root.T, loans, path, _scales(start), prior))
    return Peak(unflatten(start, position), path, float(height))


@quick_jit
def _search(start: Recovery, covariance: Array, *given: Any) -> tuple[Array, Array]:
    first, unravel = ravel_pytree(start)
    rules = Rules(np.ones(len(first), bool), _ENOUGH_GAIN, _MAX_STEPS, confirm=False)
    found = climb(lambda flat: Point(flat, *peak_objective(unravel(flat), *given)), first, rules, covariance)
    return found.point.position, found.point.value


def _best_mixtures(
    scores: NDArray, components: int, prior: RecoveryPrior, random: np.random.Generator
) -> list[GaussianMixture]:
    values = np.quantile(scores, (np.arange(_QUANTILES) + 0.5) / _QUANTILES, method="inverted_cdf")
    distinct = np.unique(values)
    # Half start among the values and half among the distinct ones, so that an atom does not take every mean.
    means = np.array([random.choice((values, distinct)[start % 2], components) for start in range(_MIXTURES)])
    means[0] = np.quantile(values, (np.arange(components) + 0.5) / components)
    means[1] = np.linspace(values[0], values[-1], components)
    means += 1e-3 * random.standard_normal(means.shape)
    variances = (values.var() + 0.01) / components * random.uniform(0.1, 1, means.shape)
    # On a summary of the scores, the prior must count for as little as it does on them all.
    share = _QUANTILES / len(scores)
    weak = MixturePrior(0.0, 1e-4, share * prior.variance_shape, share * prior.variance_scale, 1.0)
    first = GaussianMixture(np.ones_like(means) / components, means, variances)
    mixtures, logliks = jax.device_get(_climb_mixtures(first, values, weak))
    order = np.argsort(-logliks)
    chosen = order[np.append(True, np.diff(logliks[order]) < -0.5)][:_FINALISTS]
    return [
        GaussianMixture(*(part[row][np.argsort(mixtures.means[row])] for part in mixtures)) for row in chosen
    ]


def _splits(static: Recovery, loans: Loans, known: NDArray) -> Iterator[NDArray]:
    """By how far each period pulls on the intercept, and along the direction in which periods differ most."""
    width = static.coefficients.shape[1]
    pulls = np.asarray(_period_gradients(static, loans, len(known)))
    sizes = known[:, 0, 0]
    seen = sizes > 0
    precision = known.sum(axis=0)[:width, :width] + np.eye(width)
    white = pulls @ np.linalg.inv(np.linalg.cholesky(precision)).T
    sizes = np.where(seen, sizes, 1)
    main = white @ np.linalg.svd(white / np.sqrt(sizes)[:, None], full_matrices=False)[2][0]
    for pull in (pulls[:, 0], main):
        order = pull / (sizes + np.median(sizes[seen]) / 4)
        for edge in (0, *np.quantile(order[seen], [0.2, 0.8])):
            yield (order > edge).astype(np.int32)
