"""The direction in which a book's loss grows, and points along it for means that need no defaults."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels._strata import REPLICATES, Modes, Strata, draw_stratified
from jaxcredit.kernels._timing import recession_by_node
from jaxcredit.portfolio.factors import IntegrationPoints, NormalFactor
from jaxcredit.portfolio.model import LossModel

UNSHIFTED = (np.array([1.0, 0, 0, 0]), np.zeros(4), np.ones(4))
"""The shares, shifts and scales of a plain sample."""

# Safe loans default in years that a plain sample would seldom reach.
_FOR_MEANS = (np.array([0.5, 0.25, 0.125, 0.125]), np.array([0, 1.0, 2.0, 3.5]), np.ones(4))
_FEWEST_POINTS, _MOST_POINTS, _STEP = 2**15, 2**18, 0.5


class Keys(NamedTuple):
    """Raw random keys for the factors, for the largest obligors, and for the lanes of the others."""

    paths: NDArray
    names: NDArray
    lanes: NDArray


class MeanPds(NamedTuple):
    """The mean of the conditional PD times each regime's chance.

    Attributes:
        value: [regime, node] The means; or for curves, [regime, slot, segment, node].
        deviations: The same after an axis of replicates: rows whose sums of products are their covariances.
    """

    value: NDArray
    deviations: NDArray

    def at(self, ends: NDArray) -> "MeanPds":
        """From curves to the nodes of these ends."""

        def chosen(curves: NDArray) -> NDArray:
            at_ends = curves[..., ends - 1, :, :] * (ends > 0)[:, None, None]
            return at_ends.reshape(*curves.shape[:-3], -1)

        return MeanPds(chosen(self.value), chosen(self.deviations))


def keys_for(seed: int, purpose: str) -> Keys:
    """Independent keys for each purpose of a seed."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return Keys(*sequence.generate_state(6).reshape(3, 2))


def main_strata(model: LossModel, exposure: NDArray) -> Strata:
    """A plain sample's strata: along the slope of the log of the book's PD, at a middling scenario.

    That PD is weighted by the [node] `exposure`, so that variants which change LGD alone share their paths.
    """
    shares = exposure / (exposure.sum() or 1)
    weights = np.asarray(model.factors.cycle.weights)
    shape = (model.factors.periods, model.factors.shocks)
    shocks = shape[0] * shape[1]

    def log_means(draw: NDArray, moved: NDArray, step: NDArray) -> NDArray:
        """With one shock moved in each scenario."""
        found = []
        for first in range(0, len(draw), model.block):
            own = slice(first, first + model.block)
            values = np.zeros((model.block, shocks))
            values[np.arange(len(step[own])), moved[own]] = step[own]
            draws = pad_rows(draw[own].astype(np.int32), model.block)
            pd = np.asarray(model.conditional(draws, values.reshape(-1, *shape).swapaxes(0, 1)).pd)
            found.append(np.einsum("sn,n->s", pd.reshape(model.block, -1), shares))
        return np.log(np.maximum(np.concatenate(found)[: len(draw)], 1e-300))

    draws = np.arange(len(weights))
    by_draw = _rounded(log_means(draws, 0 * draws, np.zeros(len(draws))))
    order = np.argsort(by_draw, kind="stable")
    middle = order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    spread = np.sqrt(np.average((by_draw - np.average(by_draw, weights=weights)) ** 2, weights=weights))
    steps = np.repeat([_STEP, -_STEP], shocks)
    up, down = log_means(np.full(2 * shocks, middle), np.tile(np.arange(shocks), 2), steps).reshape(2, -1)
    slopes = _rounded(np.append(spread, (up - down) / (2 * _STEP)))
    if not slopes.any():
        slopes[1] = 1
    return Strata(
        Modes(slopes[None] / np.linalg.norm(slopes), np.ones(1), np.ones(1)),
        order.astype(np.int32),
        *UNSHIFTED,
    )


def integration_points(model: LossModel, strata: Strata, seed: int, scenarios: int) -> IntegrationPoints:
    """An even grid for one normal factor, and otherwise stratified paths: more for a longer simulation."""
    if isinstance(model.factors, NormalFactor):
        return _grid(model.factors)
    size = int(np.clip(2 ** (scenarios // 8).bit_length(), _FEWEST_POINTS, _MOST_POINTS))
    key, mixture = keys_for(seed, "means").paths, Strata(strata.modes, strata.order, *_FOR_MEANS)
    blocks = [
        draw_stratified(key, number, model.factors.cycle.weights, mixture, model.factors.periods)
        for number in np.arange(max(size, model.block), dtype=np.uint32).reshape(-1, model.block)
    ]
    return IntegrationPoints(
        np.concatenate([each.draw for each in blocks]),
        np.concatenate([each.shocks for each in blocks], axis=1),
        np.concatenate([each.weights for each in blocks]),
    )


def mean_curves(model: LossModel, points: IntegrationPoints, segments: int) -> MeanPds:
    """Integrate the PDs by the end of every slot over the points. A grid leaves no error."""
    slots, sums = model.horizon.slots, np.zeros(())
    model = model.for_means()
    model = model.by_slot() if slots > 1 else replace(model, ends=np.ones(1, int))
    for first in range(0, len(points.draw), model.block):
        own = slice(first, first + model.block)
        shocks = pad_rows(points.shocks[:, own].swapaxes(0, 1), model.block).swapaxes(0, 1)
        pd, recession = map(np.asarray, model.conditional(pad_rows(points.draw[own], model.block), shocks))
        sums = sums + _by_replicate(
            pd.reshape(len(pd), -1), recession, pad_rows(points.weights[own], model.block)
        )
    sums = sums.reshape(REPLICATES, 2, len(model.ends), segments, -1)[:, :, -slots:]
    totals = points.weights.reshape(-1, REPLICATES).sum(axis=0)
    value = sums.sum(axis=0) / totals.sum()
    if isinstance(model.factors, NormalFactor):
        return MeanPds(value, np.zeros_like(sums))
    deviations = (sums - np.multiply.outer(totals, value)) / totals.sum()
    return MeanPds(value, deviations * np.sqrt(REPLICATES / (REPLICATES - 1)))


def _grid(factors: NormalFactor) -> IntegrationPoints:
    """Over the systematic factor, and a t copula's mixing variable. A model `for_means` needs no other."""
    axes = [np.linspace(-12, 12, 4096), np.zeros(1)]
    if factors.copula.degrees is not None:
        axes = [np.linspace(-10, 10, 256), np.linspace(-8, 11, 64)]
    systematic, mixing = (each.ravel() for each in np.meshgrid(*axes, indexing="ij"))
    shocks = np.zeros((factors.periods, len(systematic), factors.shocks))
    shocks[..., -1], shocks[..., 0] = mixing, systematic
    return IntegrationPoints(
        np.zeros(len(mixing), np.int32), shocks, np.exp(-(systematic**2 + mixing**2) / 2)
    )


def _by_replicate(pd: NDArray, recession: NDArray, weights: NDArray) -> NDArray:
    """[replicate, regime, node] The weighted sums of the chances of a default in each regime."""

    def summed(weights: NDArray, pd: NDArray) -> NDArray:
        by_replicate = pd.reshape(-1, REPLICATES, pd.shape[1]).swapaxes(0, 1)
        return weights.reshape(len(weights), -1, REPLICATES).transpose(2, 0, 1) @ by_replicate

    if recession.ndim == 1:
        return summed(weights * np.stack([1 - recession, recession]), pd)
    in_recession = summed(weights[None], pd * recession_by_node(pd, recession))
    return np.hstack([summed(weights[None], pd) - in_recession, in_recession])


def _rounded(values: NDArray) -> NDArray:
    """The order of the book's rows changes the last digits, which should not change the scenarios."""
    return np.round(values * 2.0**16) / 2.0**16
