"""What a user should know before relying on a migration matrix."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.inference.series import autocorrelations
from jaxcredit.models.migration.problem import NEAR_PRIOR, NEVER_LEFT, NEVER_VISITED
from jaxcredit.tables.shares import Shares
from jaxcredit.warning import CodedWarning

_ILL_CONDITIONED = 1e6
_FEWEST_ERRORS = 10
# A class is missed if its mean error exceeds all of these: standard errors, of its share, and of the whole.
_MISSED_ERRORS, _MISSED_OF_SHARE, _MISSED_OF_WHOLE = 5, 0.1, 0.005


def flag_warnings(flags: Mapping[str, str]) -> Iterator[CodedWarning]:
    """A warning for each kind of flag that any class has."""

    def flagged(flag: str) -> str:
        return listing([repr(name) for name in flags if flags[name] == flag], 30)

    if NEVER_VISITED in flags.values():
        yield CodedWarning(
            "class_never_visited",
            "These classes were never visited, so their rows are not estimated, and stay put: "
            f"{flagged(NEVER_VISITED)}.",
        )
    if NEVER_LEFT in flags.values():
        yield CodedWarning(
            "class_never_left",
            f"These classes were never left, so their rows stay put: {flagged(NEVER_LEFT)}. Name one as "
            "absorbing if it is.",
        )
    if NEAR_PRIOR in flags.values():
        yield CodedWarning(
            "row_near_prior",
            f"The shares say little about moves out of {flagged(NEAR_PRIOR)}: such a row's posterior is "
            "close to its prior.",
        )


def condition_number(shares: Shares) -> float:
    """That of X'X, over the classes that have a share. It is infinite if X'X is singular."""
    before = shares.values[shares.moves - 1]
    before = before[:, before.any(axis=0)]
    values = np.linalg.svd(before, compute_uv=False)
    if values[-1] <= 1e-14 or len(before) < before.shape[1]:
        return np.inf
    return float(values[0] / values[-1]) ** 2


def missed_shares(shares: Shares, matrix: NDArray) -> list[CodedWarning]:
    """The reason why the fit failed, if `matrix` misses some class's mean share by far."""
    errors = _errors(shares, matrix)
    observed, bias = shares.values[shares.moves].mean(axis=0), errors.mean(axis=0)
    if len(errors) < _FEWEST_ERRORS:
        return []
    chance = _MISSED_ERRORS * errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    tolerance = np.maximum(chance, np.maximum(_MISSED_OF_SHARE * observed, _MISSED_OF_WHOLE))
    missed = [
        f"{shares.classes[at]!r} ({observed[at]:.1%} seen, {observed[at] - bias[at]:.1%} fitted)"
        for at in np.flatnonzero(np.abs(bias) > tolerance)
    ]
    if not missed:
        return []
    text = (
        f"The matrix misses the mean share of {listing(missed)}, so it does not describe these shares. "
        "Check zeros and absorbing, merge classes, or compare the method 'icls'."
    )
    return [CodedWarning("shares_missed", text, headline=True)]


def share_warnings(shares: Shares, matrix: NDArray) -> Iterator[CodedWarning]:
    """Of shares that say little about the matrix, and of errors that last from period to period."""
    condition = condition_number(shares)
    if condition > _ILL_CONDITIONED:
        size = (
            f"X'X has a condition number of {condition:.2g}" if np.isfinite(condition) else "X'X is singular"
        )
        yield CodedWarning(
            "shares_ill_conditioned",
            f"The shares barely move, or move together, so the design is ill-conditioned ({size}). Very "
            "different matrices fit them about as well.",
        )
    if lasting := lasting_errors(shares, matrix):
        yield CodedWarning(
            "share_errors_correlated",
            f"The errors of {listing(map(repr, lasting))} are correlated from one period to the next, so "
            "one fixed matrix does not describe these shares. Any intervals are too narrow, and a posterior "
            "leans on its prior. Give moves that you have counted, or a matrix that you trust "
            "(--prior-matrix FILE).",
            headline=True,
        )


def lasting_errors(shares: Shares, matrix: NDArray) -> list[str]:
    """The classes whose errors are correlated from one period to the next."""
    errors = _errors(shares, matrix)
    threshold = max(0.3, 3 / np.sqrt(len(errors)))
    return [
        name
        for name, error in zip(shares.classes, errors.T, strict=True)
        if len(error) >= _FEWEST_ERRORS
        and error.std() > 1e-7
        and abs(autocorrelations(error, 1)[0]) > threshold
    ]


def _errors(shares: Shares, matrix: NDArray) -> NDArray:
    return shares.values[shares.moves] - shares.values[shares.moves - 1] @ matrix
