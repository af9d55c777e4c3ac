"""The loss of many small obligors as one draw, from a shifted gamma with their conditional cumulants.

These functions use operators alone, so they take NumPy's arrays as well as JAX's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcredit.kernels.arrays import Array

_MOST_SKEWNESS = 2.0  # beyond it, a cube no longer follows the gamma's quantiles
_IN_RECESSION = np.array([[0.0], [1.0]])

Total = Callable[[Array, Array], Array]
"""From [scenario, node] PDs and [term, node] sums to their products, summed as [term, ..., scenario]."""


class Pool(NamedTuple):
    """Sums over the obligors, as [regime, node]. m₁ to m₄ are the moments of an obligor's loss on default.

    Attributes:
        count: Of 1, for each obligor that can lose.
        most: Of the most that it can lose.
        mean: Of m₁.
        square: Of m₂.
        cube: Of m₃.
        fourth: Of m₄.
        mean_squared: Of m₁².
        mean_by_square: Of m₁ m₂.
        mean_cubed: Of m₁³.
        regime_gap: Of the squared difference in m₁ between the regimes.
        doubt: Of the part of m₁² that rests on PDs being in proportion to the time at risk.
        gain: Of the most that it can gain.
    """

    count: Array
    most: Array
    mean: Array
    square: Array
    cube: Array
    fourth: Array
    mean_squared: Array
    mean_by_square: Array
    mean_cubed: Array
    regime_gap: Array
    doubt: Array
    gain: Array


class Cumulants(NamedTuple):
    """The first three cumulants of a pool's loss, each as [scenario]."""

    mean: Array
    variance: Array
    third: Array


def over_nodes(pd: Array, recession: Array, sums: Array, total: Total | None = None) -> Array:
    """[scenario] The [regime, node] `sums` times the [scenario, node] PDs, mixed over the regimes.

    The chance of a `recession` is [scenario], or [scenario, node]. Another `total` may add axes in front.
    """
    total = total or _whole
    if recession.ndim > 1:
        return total(pd, sums[:1])[0] + total(pd * recession, sums[1:] - sums[:1])[0]
    in_expansion, in_recession = total(pd, sums)
    return in_expansion + recession * (in_recession - in_expansion)


def cumulants(pool: Pool, pd: Array, recession: Array, total: Total | None = None) -> Cumulants:
    """The cumulants of the pool's loss, given the [scenario, node] PDs and each one's chance of recession."""

    def over(pd: Array, sums: Array) -> Array:
        return over_nodes(pd, recession, sums, total)

    squared, mixing = pd * pd, recession * (1 - recession)
    variance = over(pd, pool.square) - over(squared, pool.mean_squared)
    variance += over_nodes(squared, mixing, pool.regime_gap * _IN_RECESSION, total)
    third = (
        over(pd, pool.cube) - 3 * over(squared, pool.mean_by_square) + 2 * over(squared * pd, pool.mean_cubed)
    )
    return Cumulants(over(pd, pool.mean), variance.clip(0), third)


def by_each_end(ends: int) -> Total:
    """The `total` by each of so many ends, as [term, end, scenario]. PDs are cut off at that end."""

    def total(pd: Array, sums: Array) -> Array:
        by_end, own = pd.reshape(len(pd), ends, -1), sums.reshape(len(sums), ends, -1).swapaxes(0, 1)
        later = own.sum(axis=0) - own.cumsum(axis=0)
        both = pd.__array_namespace__().concat([own, later], axis=1) @ by_end.transpose(1, 2, 0)
        return (both[:, : len(sums)].cumsum(axis=0) + both[:, len(sums) :]).swapaxes(0, 1)

    return total


def _whole(pd: Array, sums: Array) -> Array:
    return sums @ pd.T


def pool_losses(pool: Pool, pd: Array, recession: Array, score: Array, total: Total | None = None) -> Array:
    """[scenario] The pool's loss at each standard normal `score`. It rises with the score.

    The gamma's quantiles are Wilson and Hilferty's cube, which serves a skewness of either sign, or none.
    """
    mean, variance, third = cumulants(pool, pd, recession, total)
    sd = variance**0.5
    bend = (third / (variance * sd + 1e-300)).clip(-_MOST_SKEWNESS, _MOST_SKEWNESS) / 6
    centred = score - bend
    standardised = centred + bend * centred**2 + bend**2 * centred**2 * centred / 3
    return (mean + sd * standardised).clip(-pool.gain[0].sum(), pool.most[0].sum())
