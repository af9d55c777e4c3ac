"""Importance sampling's aim: the shift of the shocks, and the draws, that lead to the book's tail.

It is found by the cross-entropy method, on scenarios that are no part of the simulation. No default is drawn:
given a scenario, the loss is taken to be normal. A poor aim costs precision, and biases nothing.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtr

from jaxcredit.kernels.scenarios import Tilt, draw_regimes, draw_tilted
from jaxcredit.models.loss.attribution import amounts_at_risk, by_regime
from jaxcredit.models.loss.conditions import Economy, conditions_of
from jaxcredit.models.loss.portfolio import Portfolio

# Unshifted scenarios bound every weight and keep the expected loss sharp. The middle law serves lower levels.
SHARES, _STRENGTHS = np.array([0.3, 0.2, 0.5]), np.array([0, 0.6, 1.05])

_KEY = np.array([0x7A11, 0x5EED], np.uint32)
_PILOT, _FIRST_TAIL, _NARROWING, _STEEPEST = 8192, 0.05, 50, 3


def aim(economy: Economy, portfolio: Portfolio, horizon: int, level: float, block: int) -> Tilt:
    """Each round aims further out, up to the level."""
    cycle = economy.cycle
    amounts = amounts_at_risk(portfolio), amounts_at_risk(portfolio, squared=True)
    shift, lean = np.zeros((horizon, cycle.today.shape[1])), np.zeros(len(cycle.weights))
    tails = [max(_FIRST_TAIL, 1 - level)]
    while tails[-1] > 1 - level or len(tails) < 2:
        tails.append(max(tails[-1] / _NARROWING, 1 - level))
    for tail in tails:
        draw, shocks, ratio, mean, variance = _pilot(economy, amounts, _mixture(shift, lean), block)
        if not np.ptp(mean) > 1e-12 * mean.max():
            break
        claims = ratio * _chances(mean, np.sqrt(variance) + 1e-9 * mean.max(), ratio, tail)
        claims /= claims.sum()
        noise, found = claims @ claims, np.einsum("s,psf->pf", claims, shocks)
        # Among many shocks, the noise of those that do not matter would swamp the weights.
        shift = found * np.maximum(1 - 4 * noise / np.maximum(found**2, 1e-300), 0)
        scores = _scores(economy, amounts[0], shift, block)
        lean = np.clip(claims @ scores[draw], 0, _STEEPEST) * scores
    return _mixture(shift, lean)


def _mixture(shift: NDArray, lean: NDArray) -> Tilt:
    return Tilt(SHARES, _STRENGTHS[:, None, None] * shift, _STRENGTHS[:, None] * lean)


def _pilot(economy: Economy, amounts: tuple[NDArray, NDArray], tilt: Tilt, block: int) -> list[NDArray]:
    """The scenarios' draws, shocks and weights, and the mean and the variance of their losses."""
    found = []
    for first in range(0, _PILOT, block):
        number = np.arange(first, first + block, dtype=np.uint32)
        draw, shocks, ratio = draw_tilted(_KEY, number, economy.cycle.weights, tilt)
        pd, recession = conditions_of(economy, draw, shocks, block)
        regimes = np.asarray(draw_regimes(_KEY, number, recession) if economy.whole_scenarios else recession)
        flat = np.asarray(pd).reshape(block, -1)
        spread = np.maximum(by_regime(flat * (1 - flat), regimes, amounts[1]), 0)
        found.append((draw, shocks, ratio, by_regime(flat, regimes, amounts[0]), spread))
    return [np.concatenate(parts, axis=int(at == 1)) for at, parts in enumerate(zip(*found, strict=True))]


def _chances(mean: NDArray, sd: NDArray, ratio: NDArray, tail: float) -> NDArray:
    """Each scenario's chance of a loss in the worst `tail` of probability."""
    top, goal = np.max(mean + 40 * sd), tail * ratio.sum()
    edge = brentq(lambda loss: np.sum(ratio * ndtr((mean - loss * top) / sd)) - goal, -1, 1, xtol=1e-10)
    return ndtr((mean - edge * top) / sd)


def _scores(economy: Economy, amounts: NDArray, shift: NDArray, block: int) -> NDArray:
    """How bad each draw of today's factors and the parameters is: its log mean loss there, standardised."""
    weights, means = economy.cycle.weights, []
    shocks = np.repeat(shift[:, None], block, axis=1)
    for first in range(0, len(weights), block):
        draw = np.minimum(np.arange(first, first + block), len(weights) - 1).astype(np.int32)
        pd, recession = conditions_of(economy, draw, shocks, block)
        means.append(by_regime(np.asarray(pd).reshape(block, -1), np.asarray(recession), amounts))
    logs = np.log(np.maximum(np.concatenate(means)[: len(weights)], 1e-300))
    logs -= np.average(logs, weights=weights)
    spread = np.sqrt(np.average(logs**2, weights=weights))
    return np.clip(logs / spread, -4, 4) if spread > 1e-9 else 0 * logs
