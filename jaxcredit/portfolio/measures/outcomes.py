"""What some obligors may lose, as the terms that a sorted sample can add."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.models.lgd_inputs import Mixture
from jaxcredit.portfolio.lgd import draw_points
from jaxcredit.portfolio.measures.additions import Outcomes
from jaxcredit.portfolio.rows import Rows
from jaxcredit.portfolio.segments import PdBands


def case_outcomes(rows: Rows, is_small: NDArray) -> Outcomes:
    """A row's PD is the chance of a default that hits it and the later rows, in place of those alone.

    Two moments of its loss serve for an [obligor] that `is_small`, and one loss in each slot.
    """
    if rows.profiles is not None:
        rows = _in_layers(rows, by_month=not is_small.all())
    at_stake = rows.at_stake * rows.unit
    fixed = 0 * at_stake if rows.fixed is None else rows.fixed * rows.unit
    is_small = (rows.to_rows(is_small) & (rows.exposure is None)) | (rows.lgd is None)
    stakes, floors = rows.running(at_stake), rows.running(fixed)
    sizes, own = _losses_on_default(rows, stakes, floors, is_small)
    later_sizes, later = _losses_on_default(rows, stakes - at_stake, floors - fixed, is_small)
    own[:, -1] -= later[:, -1]  # Both end with a loss of nothing, so one term serves.
    sizes = np.concatenate([sizes, later_sizes[:, :-1]], axis=1).transpose(2, 0, 1)
    own = np.concatenate([own, -later[:, :-1]], axis=1).transpose(2, 0, 1)
    is_kept = np.abs(own) > 1e-12
    is_kept[:, 0, 0] = True
    row, regime, _ = np.nonzero(is_kept)
    node, weight, _ = rows.segments.weights()
    return Outcomes(rows.obligor[row], regime, sizes[is_kept], own[is_kept], node[row], weight[row])


def _losses_on_default(
    rows: Rows, stake: NDArray, floor: NDArray, is_small: NDArray
) -> tuple[NDArray, NDArray]:
    """[regime, point, row] The values of `floor + stake × draw`, the last of them 0, and their chances."""
    points, chances = draw_points(rows.lgd)
    sizes = floor + stake * points[..., None]
    chances = np.broadcast_to(chances, sizes.shape).copy()
    # One loss and one chance can keep the first two moments. With nothing at stake, one is all there is.
    mean, square = np.sum(chances * sizes, axis=1), np.sum(chances * sizes**2, axis=1)
    is_single = is_small | (stake == 0)
    chances[:, :, is_single] = 0
    sizes[:, 0, is_single] = (square / (mean + 1e-300))[:, is_single]
    chances[:, 0, is_single] = (mean**2 / (square + 1e-300))[:, is_single]
    left_over = 1 - chances.sum(axis=1, keepdims=True)
    return np.concatenate([sizes, 0 * left_over], axis=1), np.concatenate([chances, left_over], axis=1)


def _in_layers(rows: Rows, by_month: bool) -> Rows:
    """Rows with profiles as plain ones: for each obligor and time, what it loses then and no later."""
    bands, profiles = rows.segments.of(rows.first), rows.profiles
    assert isinstance(bands, PdBands) and profiles is not None
    shares = profiles.shares().reshape(-1, len(rows)) if by_month else profiles.shares().mean(axis=1)
    times = len(shares)

    def layered(amounts: NDArray) -> NDArray:
        return np.diff(rows.by_obligor(amounts)[::-1], axis=0, prepend=0).T.ravel()

    obligor, time = np.divmod(np.arange(len(rows.first) * times), times)
    at_risk = (times - time) * profiles.horizon.slots / times
    later = np.ceil(at_risk).astype(np.int16)
    layers = replace(bands.of(obligor), later=later, share=at_risk - later + 1)
    lgd, extras = rows.lgd, rows.extras()
    if isinstance(lgd, Mixture) and lgd.weights.shape[-1] > 1:
        claims = np.abs(rows.at_stake) + 1e-300
        weights = rows.by_obligor(lgd.weights * claims) / rows.by_obligor(claims)
        if extras is not None:
            # Positions that offset each other leave the gap between their mean LGDs.
            gaps = lgd.slices.mean(axis=1) @ (lgd.weights - rows.to_rows(weights))
            extras = extras + shares * rows.at_stake * gaps.mean(axis=0)
        lgd = Mixture(weights[..., obligor], lgd.slices)
    fixed = shares * (0 if rows.fixed is None else rows.fixed)
    at_stake, fixed = layered(shares * rows.at_stake), layered(fixed if extras is None else fixed + extras)
    return Rows(
        layers, time == 0, at_stake, fixed, lgd, rows.unit, None, None if rows.exposure is None else at_stake
    )
