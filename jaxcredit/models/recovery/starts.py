"""Where the chains start: the best of several peaks of the posterior."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.optimise import maximise
from jaxcredit.kernels import recovery
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gaussian_mixture import GaussianMixture, MixturePrior, mixture_em_step
from jaxcredit.kernels.hamilton import hamilton_smoother
from jaxcredit.kernels.recovery import Loans, Recovery
from jaxcredit.kernels.recovery_steps import conditional_log_density, mass_matrix, period_information

TRANSITION = np.array([[0.75, 0.25], [0.25, 0.75]])
SCALE = 0.5  # the prior variance of a slope, while searching

_QUANTILES, _MIXTURES, _FINALISTS, _ROUNDS = 1024, 32, 3, 6


class Peak(NamedTuple):
    model: Recovery
    path: NDArray
    height: float


information = quick_jit(period_information, static_argnums=2)


def static_peak(loans: Loans, periods: int, components: int, random: np.random.Generator) -> Peak:
    """From the scores' own mixtures: their shares give the cut-points."""
    path, width, peaks = np.zeros(periods, np.int32), loans.design.shape[1], []
    for weights, means, variances in _best_mixtures(loans.score[loans.weight > 0], components, random):
        cuts = ndtri(np.cumsum(weights)[:-1])
        coefficients = np.pad(-cuts[None, :1], ((0, 0), (0, width - 1)))
        start = Recovery(
            coefficients, np.log(np.diff(cuts)), means + 1e-3 * np.arange(components), np.log(variances)
        )
        peaks.append(_climb(start, loans, path, information(start, loans, periods)))
    return max(peaks, key=lambda peak: peak.height)


def dynamic_peak(static: Recovery, loans: Loans, periods: int) -> Peak:
    """Split the periods in several ways, and from each fit the regimes and reassign the periods in turn."""
    start, peaks = static._replace(coefficients=np.repeat(static.coefficients, 2, axis=0)), []
    known, tried = information(start, loans, periods), set()
    for path in _splits(static, loans, np.asarray(known[:, 0])):
        model = start
        for _ in range(_ROUNDS):
            if path.tobytes() in tried:
                break
            tried |= {path.tobytes(), (1 - path).tobytes()}
            peak = _climb(model, loans, path, known)
            given, loglik, smoothed = jax.device_get(_classify(peak.model, loans, path))
            peaks.append(peak._replace(height=peak.height - given + loglik))
            model, path = peak.model, smoothed.argmax(axis=1).astype(np.int32)
    return max(peaks, key=lambda peak: peak.height)


def covariance_root(known: NDArray, path: NDArray, model: Recovery) -> NDArray:
    """A root of the posterior's covariance near a peak."""
    return np.linalg.inv(np.linalg.cholesky(_mass(known, path, _scales(model)))).T


def flatten(model: Recovery) -> NDArray:
    return np.concatenate([np.ravel(part) for part in model])


def unflatten(like: Recovery, flat: NDArray) -> Recovery:
    """`flat` may have leading axes."""
    parts = np.split(flat, np.cumsum([part.size for part in like])[:-1], axis=-1)
    return Recovery(
        *(part.reshape(*flat.shape[:-1], *each.shape) for part, each in zip(parts, like, strict=True))
    )


def _scales(model: Recovery) -> NDArray:
    return np.full_like(model.coefficients[:, 1:], SCALE)


def _climb(start: Recovery, loans: Loans, path: NDArray, known: NDArray) -> Peak:
    placed = jax.device_put((loans, path, _scales(start)))

    def objective(flat: NDArray) -> tuple[float, NDArray]:
        height, gradient = jax.device_get(_objective(unflatten(start, flat), *placed))
        return float(height), gradient

    found = maximise(objective, flatten(start), covariance_root(known, path, start), enough=1e-2)
    return Peak(unflatten(start, found.position), path, found.value)


def _best_mixtures(scores: NDArray, components: int, random: np.random.Generator) -> list[GaussianMixture]:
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
    prior = MixturePrior(0.0, 1e-4, share * recovery.VARIANCE_SHAPE, share * recovery.VARIANCE_SCALE, 1.0)
    mixtures, logliks = jax.device_get(
        _em(GaussianMixture(np.ones_like(means) / components, means, variances), values, prior)
    )
    order = np.argsort(-logliks)
    chosen = order[np.append(True, np.diff(logliks[order]) < -0.5)][:_FINALISTS]
    return [
        GaussianMixture(*(part[row][np.argsort(mixtures.means[row])] for part in mixtures)) for row in chosen
    ]


def _splits(static: Recovery, loans: Loans, known: NDArray) -> Iterator[NDArray]:
    """By how far each period pulls on the intercept, and along the direction in which periods differ most."""
    width = static.coefficients.shape[1]
    pulls, sizes = np.asarray(_pulls(static, loans, len(known))), known[:, 0, 0]
    seen = sizes > 0
    white = pulls @ np.linalg.inv(np.linalg.cholesky(known.sum(axis=0)[:width, :width] + np.eye(width))).T
    sizes = np.where(seen, sizes, 1)
    main = white @ np.linalg.svd(white / np.sqrt(sizes)[:, None], full_matrices=False)[2][0]
    for pull in (pulls[:, 0], main):
        order = pull / (sizes + np.median(sizes[seen]) / 4)
        for edge in (0, *np.quantile(order[seen], [0.2, 0.8])):
            yield (order > edge).astype(np.int32)


_mass = quick_jit(mass_matrix)


@quick_jit
def _objective(model: Recovery, loans: Loans, path: Array, scales: Array) -> tuple[Array, Array]:
    """The log of the gaps between the means is added, so that a peak does not lie where two of them meet."""
    height, gradient = conditional_log_density(model, loans, path, scales)
    room, push = jax.value_and_grad(lambda means: jnp.log(jnp.diff(means)).sum())(model.means)
    return height + room, ravel_pytree(gradient._replace(means=gradient.means + push))[0]


@quick_jit
def _classify(model: Recovery, loans: Loans, path: Array) -> tuple[Array, Array, Array]:
    logliks = recovery.period_logliks(model, loans, len(path))[0]
    found = hamilton_smoother(np.full(2, 0.5), TRANSITION, logliks)
    return jnp.take_along_axis(logliks, path[:, None], 1).sum(), found.loglik, found.smoothed


@partial(quick_jit, static_argnums=2)
def _pulls(model: Recovery, loans: Loans, periods: int) -> Array:
    def block(loans: Loans) -> Array:
        pull = recovery.loan_gradients(model, model.coefficients[0] @ loans.design, loans.score)[
            1
        ].coefficients
        return jax.ops.segment_sum((loans.design * pull * loans.weight).T, loans.period, periods)

    return lax.map(block, loans).sum(axis=0)


@quick_jit
def _em(starts: GaussianMixture, values: Array, prior: MixturePrior) -> tuple[GaussianMixture, Array]:
    def climb(start: GaussianMixture) -> tuple[GaussianMixture, Array]:
        mixture, logliks = lax.scan(
            lambda mixture, _: mixture_em_step(mixture, values, prior), start, length=100
        )
        return mixture, logliks[-1]

    return jax.vmap(climb)(starts)
