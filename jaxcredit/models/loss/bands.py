"""Loans in bands of like PD. A scenario gives each band's PDs at a few points, and a polynomial the rest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit, logit

from jaxcredit.errors import InputError
from jaxcredit.kernels.thinning import chebyshev_points, to_powers
from jaxcredit.models.loss.standing import Standing

# Seven points on a band one logit wide give a PD to about one part in ten million.
_POINTS, _ZERO, _MOST_CURVES = 7, -200.0, 200_000


class Bands(NamedTuple):
    """A curve is a band's PDs by one of the `ends`. Curves are in order of end, and then of band."""

    band: NDArray  # (loan,)
    position: NDArray  # (loan,): from −1 to 1
    later: NDArray  # (loan,): the first end at or after its maturity, as a place among them
    share: NDArray  # (loan,): the share of that period for which it is at risk
    leader: NDArray  # (band,): one of its loans
    pd: NDArray  # (band, point): over one year, in the long run
    ends: NDArray  # in periods, perhaps from 0

    @property
    def earlier(self) -> NDArray:
        return self.later - (self.share < 1)

    def weights(self) -> sparse.csr_array:
        """From the curves' points, flattened, to each loan's PD."""
        (bands, points), sides = self.pd.shape, [(self.later, self.share)]
        own = np.vander(self.position, points) @ to_powers(points)
        if np.any(self.share < 1):
            sides.append((self.earlier, 1 - self.share))
        columns = np.hstack(
            [
                ((end * bands + self.band) * points).astype(np.int32)[:, None]
                + np.arange(points, dtype=np.int32)
                for end, _ in sides
            ]
        )
        values = np.hstack([own * share[:, None] for _, share in sides])
        rows = np.arange(len(own) + 1) * columns.shape[1]
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), rows), (len(own), len(self.ends) * bands * points)
        )


def band_loans(
    standing: Standing, kind: NDArray, width: float, periods: NDArray | int, horizon: int
) -> Bands:
    """A band has loans of one `kind`, and is at most `width` logits wide. They are at risk for `periods`."""
    logits = np.maximum(logit(standing.pd), _ZERO)
    slots = ((logits - _ZERO) / width).astype(np.int64)
    _, leader, band = np.unique(kind * (slots.max() + 1) + slots, return_index=True, return_inverse=True)
    low, high = np.full(len(leader), np.inf), np.full(len(leader), -np.inf)
    np.minimum.at(low, band, logits)
    np.maximum.at(high, band, logits)
    middle, half = (low + high) / 2, (high - low) / 2
    position = np.clip((logits - middle[band]) / np.where(half > 0, half, 1)[band], -1, 1)
    points = middle[:, None] + half[:, None] * chebyshev_points(_POINTS if half.any() else 1)

    time = np.broadcast_to(np.minimum(periods, horizon), len(band))
    later = np.ceil(time - 1e-9).astype(np.intp)
    share = np.where(later - time < 1e-9, 1, time - later + 1)
    ends = np.flatnonzero(np.bincount(np.concatenate([later, later[share < 1] - 1])))
    if points.size * horizon > _MOST_CURVES:
        raise InputError(
            f"The book's PDs need {points.size:,} points for each of {horizon} periods, over the limit of "
            f"{_MOST_CURVES:,} in all. Round the PDs to a master scale, or shorten the horizon."
        )
    return Bands(
        band, position, np.searchsorted(ends, later), share, leader, expit(points) * (points > _ZERO), ends
    )
