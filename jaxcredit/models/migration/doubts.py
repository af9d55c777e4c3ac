"""What a user should know before relying on a migration matrix."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.inference.series import autocorrelations
from jaxcredit.models.migration.problem import NEAR_PRIOR, NEVER_LEFT, NEVER_VISITED
from jaxcredit.tables.shares import Shares

_ILL_CONDITIONED = 1e6
_FLAGGED = {
    NEVER_VISITED: "These classes were never visited, so their rows are not estimated, and stay put: {}.",
    NEVER_LEFT: "These classes were never left, so their rows stay put: {}. Name one as absorbing if it is.",
    NEAR_PRIOR: "The shares say little about moves out of {}: such a row's posterior is close to its prior.",
}


def flagged(flags: Mapping[str, str]) -> Iterator[str]:
    for flag, sentence in _FLAGGED.items():
        if names := [repr(name) for name in flags if flags[name] == flag]:
            yield sentence.format(listing(names, 30))


def condition_number(shares: Shares) -> float:
    """Of X'X, over the classes that have a share."""
    before = shares.values[shares.moves - 1]
    before = before[:, before.any(axis=0)]
    values = np.linalg.svd(before, compute_uv=False)
    return (
        float(values[0] / values[-1]) ** 2
        if values[-1] > 1e-14 and len(before) >= before.shape[1]
        else np.inf
    )


def share_doubts(shares: Shares, matrix: NDArray) -> Iterator[str]:
    if (condition := condition_number(shares)) > _ILL_CONDITIONED:
        size = (
            f"X'X has a condition number of {condition:.2g}" if np.isfinite(condition) else "X'X is singular"
        )
        yield (
            f"The shares barely move, or move together, so the design is ill-conditioned ({size}). Very "
            "different matrices fit them about as well."
        )
    errors = shares.values[shares.moves] - shares.values[shares.moves - 1] @ matrix
    threshold = max(0.3, 3 / np.sqrt(len(errors)))
    lasting = [
        repr(name)
        for name, error in zip(shares.classes, errors.T, strict=True)
        if len(error) > 9 and error.std() > 1e-7 and abs(autocorrelations(error, 1)[0]) > threshold
    ]
    if lasting:
        yield (
            f"The errors of {listing(lasting)} are correlated from one period to the next, so one fixed "
            "matrix does not describe these shares. Any intervals are too narrow."
        )
