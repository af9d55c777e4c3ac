"""The total loss of loans in default, each of which may end without loss or lose a random amount.

It runs once, in NumPy, whose gamma draws are many times as fast as JAX's.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc

_SCENARIOS = 50_000
_LARGEST = 128


class OpenLoans(NamedTuple):
    """Loans in default, with an entry for each row.

    Attributes:
        chance: That of ending in a loss.
        stake: The provision, or else the mean loss if it does.
        is_provision: Whether the loss is the stake times a random ratio. If not, it is the stake.
        most: The largest loss that it can have, which may be infinite.
        copies: The number of loans that the row stands for.
    """

    chance: NDArray
    stake: NDArray
    is_provision: NDArray
    most: NDArray
    copies: NDArray


class Ratio(NamedTuple):
    """Loss over provision: a gamma distribution with this mean and sd, and the error of that mean."""

    mean: float
    sd: float
    se: float


def simulate_losses(loans: OpenLoans, ratio: Ratio, shared_sd: float, seed: int) -> tuple[NDArray, NDArray]:
    """Draw the total loss. The largest loans are drawn one by one, and the sum of the rest from its moments.

    Two shocks are common to all loans. One scales the ratio by the error of its mean. The other, s, turns
    each chance q into q + s·q(1 − q), which keeps its mean and its limits.

    Args:
        loans: The loans.
        ratio: The distribution of loss over provision.
        shared_sd: The standard deviation that s must give to the sum of stake × chance.
        seed: Of the random numbers.

    Returns:
        [scenario] The losses, and their means given s and the ratio's error.
    """
    random, chance = np.random.default_rng(seed), loans.chance
    room = chance * (1 - chance)
    reach = np.sum(loans.copies * loans.stake * room)
    shift = np.clip(random.standard_normal(_SCENARIOS) * (shared_sd / reach if reach else 0), -1, 1)
    error = _gamma(random, np.ones(_SCENARIOS), np.full(_SCENARIOS, (ratio.se / ratio.mean) ** 2))

    def sums(copies: NDArray) -> tuple[NDArray, NDArray]:
        """The mean and variance of the loss of so many copies of each loan, in each scenario."""
        mean, variance = np.zeros((2, _SCENARIOS))
        for scale, rows in ((error, loans.is_provision), (1.0, ~loans.is_provision)):
            own_mean, own_variance = _moments(chance[rows], first[rows], second[rows], copies[rows], shift)
            mean, variance = mean + scale * own_mean, variance + scale**2 * own_variance
        return mean, variance

    first, second = _size_moments(loans, ratio)
    apart = _largest(loans)
    losses = _gamma(random, *sums(loans.copies - np.bincount(apart, minlength=len(chance))))
    for row in apart:
        lost = np.flatnonzero(random.random(_SCENARIOS) < chance[row] + shift * room[row])
        if loans.is_provision[row]:
            sizes = loans.stake[row] * _gamma(random, np.full(len(lost), ratio.mean), np.array(ratio.sd**2))
            losses[lost] += np.minimum(sizes * error[lost], loans.most[row])
        else:
            losses[lost] += loans.stake[row]
    return losses, sums(loans.copies)[0]


def _largest(loans: OpenLoans) -> NDArray:
    """The rows of the largest loans, with a row repeated for each whole copy."""
    rows = np.argsort(-loans.stake, kind="stable")[:_LARGEST]
    return np.repeat(rows, np.minimum(loans.copies[rows], _LARGEST).astype(int))[:_LARGEST]


def _size_moments(loans: OpenLoans, ratio: Ratio) -> tuple[NDArray, NDArray]:
    """The mean and the mean square of each loan's loss, if it has one."""
    shape = (ratio.mean / max(ratio.sd, 1e-6 * ratio.mean)) ** 2
    scale = np.where(loans.stake > 0, loans.stake, 1) * ratio.mean / shape
    limit = loans.most / scale
    most, beyond = np.where(np.isfinite(loans.most), loans.most, 0), 1 - gammainc(shape, limit)
    first = scale * shape * gammainc(shape + 1, limit) + most * beyond
    second = scale**2 * shape * (shape + 1) * gammainc(shape + 2, limit) + most**2 * beyond
    is_random = loans.is_provision & (loans.stake > 0)
    return np.where(is_random, first, loans.stake), np.where(is_random, second, loans.stake**2)


def _moments(
    chance: NDArray, first: NDArray, second: NDArray, copies: NDArray, shift: NDArray
) -> tuple[NDArray, NDArray]:
    """The mean and variance of a sum of losses, which are polynomials in the shift."""
    room, squares = chance * (1 - chance), copies * first**2
    mean = copies * first @ chance + shift * (copies * first @ room)
    mean_square = copies * second @ chance + shift * (copies * second @ room)
    squared_means = squares @ chance**2 + shift * (
        2 * squares @ (chance * room) + shift * (squares @ room**2)
    )
    return mean, np.maximum(mean_square - squared_means, 0)


def _gamma(random: np.random.Generator, mean: NDArray, variance: NDArray) -> NDArray:
    is_random = (variance > 0) & (mean > 0)
    scale = np.where(is_random, variance, 1) / np.where(is_random, mean, 1)
    return np.where(is_random, random.gamma(np.where(is_random, mean / scale, 1), scale), mean)
