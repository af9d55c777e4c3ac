"""The curvature of a log-likelihood, for standard errors and for the test of a maximum.

It is a difference of the exact gradient, since a second derivative would take several times as long to
compile as the gradient does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_CONVERGED_GAIN = 1e-3
_FLAT = 1e-3  # an eigenvalue this small is a standard error over 30
_DIFFERENCE = 1e-4


class Curvature(NamedTuple):
    """The eigen-decomposition of the negative Hessian."""

    values: NDArray
    vectors: NDArray

    @classmethod
    def of(cls, matrix: NDArray) -> "Curvature":
        """Decompose a negative Hessian, which need be only nearly symmetric."""
        return cls(*np.linalg.eigh((matrix + matrix.T) / 2))

    @classmethod
    def from_probes(cls, gradients: NDArray) -> "Curvature":
        """From the free coordinates' gradient at each of the `probes`. It is flat if any is not finite."""
        ahead, behind = np.split(gradients, 2)
        hessian = (behind - ahead) / (2 * _DIFFERENCE)
        return cls.of(hessian if np.isfinite(hessian).all() else np.zeros_like(hessian))

    @property
    def matrix(self) -> NDArray:
        """The negative Hessian itself."""
        return (self.vectors * self.values) @ self.vectors.T

    @property
    def is_peak(self) -> bool:
        """Whether the likelihood falls away measurably in every direction."""
        return bool(self.values.min() > _FLAT)

    @property
    def scale(self) -> NDArray:
        """Axes along which the likelihood curves about equally, even away from a peak."""
        return self.vectors / np.sqrt(np.maximum(np.abs(self.values), 1))

    @property
    def covariance(self) -> NDArray:
        """The inverse of the negative Hessian, or NaN unless this is a peak."""
        values = self.values if self.is_peak else np.full_like(self.values, np.nan)
        return (self.vectors / values) @ self.vectors.T

    def is_stationary(self, gradient: NDArray) -> bool:
        """Whether a Newton step would gain next to nothing: a test that is free of scale."""
        slopes = gradient @ self.vectors
        return bool(np.sum(slopes**2 / np.maximum(self.values, _FLAT)) / 2 < _CONVERGED_GAIN)


def probes(position: NDArray, free: NDArray) -> NDArray:
    """Where `Curvature.from_probes` needs the gradient: ahead along each `free` coordinate, then behind."""
    steps = _DIFFERENCE * np.eye(len(position))[free]
    return position + np.vstack([steps, -steps])


def curvature(gradient: Callable[[NDArray], NDArray], position: NDArray, free: NDArray) -> Curvature:
    """The curvature along the `free` coordinates, which are flags or places, from the whole `gradient`."""
    return Curvature.from_probes(np.array([gradient(probe) for probe in probes(position, free)])[:, free])
