"""Lognormal priors on the chances of moving: that for ordered classes, and that about a user's matrix."""

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._lognormal_centre import lognormal_prior
from jaxcredit.kernels._lognormal_regression import LognormalPrior

_LEVEL, _DECAY = -3.0, 1.0  # a move to a neighbour has a chance of 5%, and each class further divides it by e
_HELD_EFFECTS, _HELD_SPREAD = 0.2, 0.9
# In arrears, the chances of falling behind, of rolling on, of curing, and of leaving the last class for it.
_SLIP, _ROLL, _CURE, _LATE_CURE = 0.02, 0.3, 0.2, 0.03
_SPREAD, _SPREAD_SD = 0.7, 0.5
_FURTHEST = 7  # classes; longer moves are no rarer
_RAREST = 5e-5  # what a printed 0.00% may be
_KNOWN = 1e-3  # the deviation of a spread that is not to be learned
_EFFECTS = 8


def ordered_prior(ranks: NDArray, left: NDArray, reached: NDArray, arrears: bool) -> LognormalPrior:
    """The prior that learns how much rarer far moves are than near ones.

    Args:
        ranks: Each class's place in the order, from 0.
        left: The class that each coefficient's move leaves.
        reached: That which it reaches.
        arrears: Whether the classes count time past due. A late loan then seldom stays where it is.
    """
    start, end, last = ranks[left], ranks[reached], len(ranks) - 1
    direction, skipped = np.sign(end - start), np.clip(np.abs(end - start), 1, _FURTHEST) - 1
    lowness = start / last - 0.5
    effects = {
        "level": 1.0 * np.ones(len(left)),
        "level, down against up": 0.75 * direction,
        "decay": 1.0 * skipped,
        "decay, down against up": 0.5 * direction * skipped,
        "lower classes move down more": 0.75 * lowness * (direction > 0),
        "lower classes move up more": 0.75 * lowness * (direction < 0),
        "jump to the first class": 1.0 * (skipped > 0) * (end == 0),
        "jump to the last class": 1.0 * (skipped > 0) * (end == last),
    }
    design = np.column_stack(list(effects.values()))
    offset = _LEVEL - _DECAY * skipped
    if arrears:
        offset = np.where(start == 0, np.log(_SLIP) - _DECAY * skipped, offset)
        offset = np.where((start > 0) & (end == start + 1), np.log(_ROLL), offset)
        offset = np.where(end == 0, np.log(np.where(start == last, _LATE_CURE, _CURE)), offset)
    return lognormal_prior(offset, design, np.ones(len(left)), _SPREAD, _SPREAD_SD)


def held(prior: LognormalPrior) -> LognormalPrior:
    """The prior, with little room for the data to change its effects, and none for its spread."""
    if not prior.design.any():
        return prior
    return prior._replace(
        design=_HELD_EFFECTS * prior.design, spread_mean=np.log(_HELD_SPREAD), spread_sd=np.float64(_KNOWN)
    )


def matrix_prior(chances: NDArray, strength: float) -> LognormalPrior:
    """The prior with the means and variances of a Dirichlet distribution about these `chances`.

    It has effects that move nothing, so that it runs in the program of `ordered_prior`.
    """
    means = np.maximum(chances, _RAREST)
    variances = np.log1p((1 - means) / (means * (strength + 1)))
    design = np.zeros((len(means), _EFFECTS))
    return lognormal_prior(np.log(means) - variances / 2, design, np.sqrt(variances), 1.0, _KNOWN)


def log_variances(prior: LognormalPrior) -> NDArray:
    """The prior variance of each coefficient's log, at the median spread."""
    return np.sum(prior.design**2, axis=1) + (np.exp(prior.spread_mean) * prior.scale) ** 2
