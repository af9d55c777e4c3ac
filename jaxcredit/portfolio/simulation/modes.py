"""The ways in which the factors can reach the tail: one bad sector, another, or all together.

Each is a direction in the scenario's normals along which the conditional loss rises fastest, at about the
tail's distance. They are found by climbing, from the direction of each unlike segment of the book.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels._strata import Modes, Strata
from jaxcredit.portfolio.model import LossModel, conditional_loss

_MOST, _CLIMBS, _STEP = 32, 6, 0.25
_ALIKE_STARTS, _ALIKE_ENDS = 0.95, 0.98  # cosines
_STRETCHES = np.linspace(1, 1.6, 13)  # a mode that must go further holds nothing of the tail
_LEAST_SHARE = 1e-3


class _Losses(NamedTuple):
    """A model's conditional loss as a function of [point, normal] vectors, which `strata` put in order."""

    model: LossModel
    strata: Strata

    def __call__(
        self, points: NDArray, summed: Callable[[NDArray, NDArray], NDArray] | None = None
    ) -> NDArray:
        model, order = self.model, np.asarray(self.strata.order)
        cumulative, found = np.cumsum(np.asarray(model.factors.cycle.weights)[order]), []
        for own in np.split(points, np.arange(model.block, len(points), model.block)):
            normals = pad_rows(own, model.block)
            draw = order[np.searchsorted(cumulative, ndtr(normals[:, 0]) * cumulative[-1])]
            shocks = normals[:, 1:].reshape(model.block, model.factors.periods, -1).swapaxes(0, 1)
            pd, recession = (np.asarray(each)[: len(own)] for each in model.conditional(draw, shocks))
            found.append((summed or self._whole)(pd.reshape(len(own), -1), recession))
        return np.concatenate(found)

    def slopes(self, points: NDArray, summed: Callable[[NDArray, NDArray], NDArray] | None = None) -> NDArray:
        """[point, normal, ...] By central differences."""
        size = points.shape[1]
        moved = points[:, None, None] + _STEP * np.stack([np.eye(size), -np.eye(size)])
        values = self(moved.reshape(-1, size), summed)
        up, down = values.reshape(len(points), 2, size, *values.shape[1:]).swapaxes(0, 1)
        return up - down

    def _whole(self, pd: NDArray, recession: NDArray) -> NDArray:
        return conditional_loss(pd, recession, np.asarray(self.model.amounts))


def find_modes(model: LossModel, strata: Strata, segments: int, distance: float) -> Modes:
    """The modes of the tail that begins at about this `distance`, in standard deviations."""
    losses, amounts = _Losses(model, strata), np.asarray(model.amounts).mean(axis=0)
    main = np.asarray(strata.modes.directions)

    def by_segment(pd: NDArray, _: NDArray) -> NDArray:
        return (pd * amounts).reshape(len(pd), len(model.ends), segments, -1).sum(axis=(1, 3))

    slopes = losses.slopes(0 * main, by_segment)[0].T
    starts = slopes[np.argsort(-np.linalg.norm(slopes, axis=1), kind="stable")]
    directions = _distinct(_unit(np.vstack([main, starts]), main), _ALIKE_STARTS)
    for _ in range(_CLIMBS):
        uphill = _unit(losses.slopes(distance * directions), directions)
        directions = _distinct(_unit(directions + 2 * uphill, directions), _ALIKE_ENDS)

    along = losses((distance * _STRETCHES[:, None, None] * directions).reshape(-1, main.shape[1]))
    along = np.maximum.accumulate(along.reshape(len(_STRETCHES), -1))
    reach = np.array([np.interp(along[0].max(), each, _STRETCHES) for each in along.T])
    reach[along[0] == along[0].max()] = 1  # even where the loss rises no further
    shares = ndtr(-distance * reach) / ndtr(-distance)
    kept = shares >= _LEAST_SHARE
    # A mode that seems unlikely may not be, once the defaults themselves are random.
    shares = np.sqrt(shares[kept])
    size = next(each for each in (1, 4, _MOST) if len(shares) <= each)
    directions = _unit(np.round(directions[kept] * 1024), main)
    shares, reach = (np.round(64 * each) / 64 for each in (shares, reach[kept]))
    return Modes(
        np.resize(directions, (size, main.shape[1])),
        pad_rows(shares / shares.sum(), size),
        np.resize(reach, size),
    )


def _unit(vectors: NDArray, otherwise: NDArray) -> NDArray:
    sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(sizes > 0, vectors / np.where(sizes > 0, sizes, 1), otherwise)


def _distinct(directions: NDArray, alike: float) -> NDArray:
    """Each direction that is unlike those before it, up to the most."""
    kept: list[NDArray] = []
    while len(directions) and len(kept) < _MOST:
        kept.append(directions[0])
        directions = directions[directions @ directions[0] < alike]
    return np.array(kept)
