"""The loss of many small obligors as one draw, from a shifted gamma with their conditional cumulants.

These functions use operators alone, so they take NumPy's arrays as well as JAX's.
"""

from typing import NamedTuple

from jaxcredit.kernels.arrays import Array

_MOST_SKEWNESS = 2.0  # beyond it, a cube no longer follows the gamma's quantiles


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


class Cumulants(NamedTuple):
    """The first three cumulants of a pool's loss, each as [scenario]."""

    mean: Array
    variance: Array
    third: Array


def over_nodes(pd: Array, recession: Array, sums: Array) -> Array:
    """[scenario] The [regime, node] `sums` times the [scenario, node] PDs, mixed over the regimes."""
    in_expansion, in_recession = sums @ pd.T
    return in_expansion + recession * (in_recession - in_expansion)


def cumulants(pool: Pool, pd: Array, recession: Array) -> Cumulants:
    """The cumulants of the pool's loss, given the [scenario, node] PDs and each one's chance of recession."""
    squared = pd * pd
    variance = (
        over_nodes(pd, recession, pool.square)
        - over_nodes(squared, recession, pool.mean_squared)
        + recession * (1 - recession) * (squared @ pool.regime_gap[0])
    )
    third = (
        over_nodes(pd, recession, pool.cube)
        - 3 * over_nodes(squared, recession, pool.mean_by_square)
        + 2 * over_nodes(squared * pd, recession, pool.mean_cubed)
    )
    return Cumulants(over_nodes(pd, recession, pool.mean), variance.clip(0), third)


def pool_losses(pool: Pool, pd: Array, recession: Array, score: Array) -> Array:
    """[scenario] The pool's loss at each standard normal `score`. It rises with the score.

    The gamma's quantiles are Wilson and Hilferty's cube, which serves a skewness of either sign, or none.
    """
    mean, variance, third = cumulants(pool, pd, recession)
    sd = variance**0.5
    bend = (third / (variance * sd + 1e-300)).clip(-_MOST_SKEWNESS, _MOST_SKEWNESS) / 6
    centred = score - bend
    standardised = centred + bend * centred**2 + bend**2 * centred**2 * centred / 3
    return (mean + sd * standardised).clip(0, pool.most[0].sum())
