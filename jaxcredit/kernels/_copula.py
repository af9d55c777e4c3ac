"""Sector factors and Student's t copula: from standard normals to conditional PDs."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import stats
from jax.scipy.special import ndtr, ndtri
from numpy.typing import NDArray
from scipy import special

from jaxcredit.kernels.arrays import Array

_REACH, _KNOTS = 14.0, 2**15 + 1  # of the table of scales, in normal scores
_NEGLIGIBLE = 1e-10


class SectorLoadings(NamedTuple):
    """Sector factors as sums of independent standard normals, of which the first is the systematic factor.

    That is the sum of the sector factors, scaled to variance 1. So the first column of `matrix`, which is
    [sector, normal], holds each sector's correlation with it.
    """

    matrix: NDArray

    @classmethod
    def of(cls, correlation: NDArray) -> "SectorLoadings":
        """For a positive semidefinite matrix. Where the sectors cancel out, none goes with their sum."""
        total = correlation.sum()
        with_sum = (
            correlation.sum(axis=1) / np.sqrt(total) if total > _NEGLIGIBLE else np.zeros(len(correlation))
        )
        values, vectors = np.linalg.eigh(correlation - np.outer(with_sum, with_sum))
        if values.max() < _NEGLIGIBLE:
            return cls(with_sum[:, None])
        # The symmetric root is unique, as eigenvectors are not. So a small change moves each scenario little.
        return cls(
            np.column_stack([with_sum, vectors * np.sqrt(values * (values > _NEGLIGIBLE)) @ vectors.T])
        )

    def weighted(self, weights: NDArray) -> NDArray:
        """[kind, normal] For these [kind, sector] sums of the sector factors, scaled to variance 1, or 0."""
        sums = weights @ self.matrix
        size = np.linalg.norm(sums, axis=1, keepdims=True)
        return np.divide(sums, size, out=np.zeros_like(sums), where=size > _NEGLIGIBLE)


def thresholds(pd: Array, degrees: float | None) -> Array:
    """The asset value beyond which an obligor defaults, for PDs strictly between 0 and 1."""
    return ndtri(pd) if degrees is None else _student_quantile(pd, degrees)


@jax.jit
def inside(pd: Array) -> Array:
    """PDs of 0 and 1 have no threshold, and need none."""
    return jnp.where((pd > 0) & (pd < 1), pd, 0.5)


def mixing_scale(score: Array, degrees: float) -> Array:
    """√(W / degrees), where W is χ² with so many degrees. A higher normal `score` is a smaller W."""
    table = jnp.asarray(_log_scales(degrees))
    place = (score.clip(-_REACH, _REACH) + _REACH) * ((_KNOTS - 1) / (2 * _REACH))
    below = jnp.minimum(place.astype(jnp.int32), _KNOTS - 2)
    return jnp.exp(table[below] + (place - below) * (table[below + 1] - table[below]))


def copula_pd(threshold: Array, correlation: Array, factor: Array, variance: Array) -> Array:
    """Φ((threshold + √ρ · factor) / √(1 − ρ · variance)), for a `factor` of that variance.

    At a correlation of 0 the derivative by it is taken as 0, which is that of the mean over the factor.
    """
    is_zero = correlation == 0
    correlation = jnp.where(is_zero, 0.5, correlation)
    slope, spread = (
        jnp.where(is_zero, 0, jnp.sqrt(correlation)),
        jnp.where(is_zero, 1, jnp.sqrt(1 - correlation * variance)),
    )
    return ndtr((threshold + slope * factor) / spread)


@cache
def _log_scales(degrees: float) -> NDArray:
    scores = np.linspace(-_REACH, _REACH, _KNOTS)
    tail = special.ndtr(-np.abs(scores))
    half = np.where(
        scores > 0, special.gammaincinv(degrees / 2, tail), special.gammainccinv(degrees / 2, tail)
    )
    return np.log(np.maximum(2 * half / degrees, 1e-300)) / 2


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _student_quantile(chance: Array, degrees: float) -> Array:
    """By SciPy, since JAX has none. Under `jit` that takes a callback, which passes float64 as two words."""
    if not isinstance(chance, jax.core.Tracer):
        return jnp.asarray(special.stdtrit(degrees, np.asarray(chance)))

    def on_host(words: NDArray) -> NDArray:
        return special.stdtrit(degrees, np.ascontiguousarray(words).view(np.float64)).view(np.uint32)

    words = lax.bitcast_convert_type(chance, jnp.uint32)
    found = jax.pure_callback(
        on_host, jax.ShapeDtypeStruct(words.shape, words.dtype), words, vmap_method="expand_dims"
    )
    return lax.bitcast_convert_type(found, jnp.float64)


@_student_quantile.defjvp
def _student_slope(degrees: float, chance: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    quantile = _student_quantile(chance[0], degrees)
    return quantile, change[0] / stats.t.pdf(quantile, degrees)
