"""Where the sampler of `_lognormal_regression` starts, and the coordinates in which it moves.

This runs once on small NumPy arrays, and so costs almost no compiling. It changes how well the chains mix,
and not what they sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from jaxcredit.kernels._lognormal_regression import (
    LognormalPosterior,
    LognormalPrior,
    LognormalState,
    Proportional,
)
from jaxcredit.kernels.regression import Regression
from jaxcredit.kernels.truncated_mvn import Walls, Whitened

_NEWTON_STEPS, _HALVINGS, _FLAT = 60, 30, 1e-3
_PINNED = 0.5  # the data's precision for a coefficient, as a multiple of the prior's
_EPS = np.finfo(float).eps


class LognormalModel(NamedTuple):
    """The data, the constraints besides that each coefficient is positive, and the prior."""

    regression: Regression
    proportional: Proportional
    walls: Walls
    prior: LognormalPrior


class Centre(NamedTuple):
    """A point near the middle of the posterior."""

    coefficients: NDArray
    spread: float


class _Fit(NamedTuple):
    """The log-likelihood at some coefficients, with the best noise variance and factor for them."""

    height: float
    slope: NDArray
    curvature: NDArray
    variance: float
    factor: float


def lognormal_prior(
    offset: NDArray, design: NDArray, scale: NDArray, spread: float, spread_sd: float
) -> LognormalPrior:
    """The prior with this median `spread`, and with its effects rotated as the sampler needs them."""
    scaled = design / scale[:, None]
    rotation = np.linalg.eigh(scaled.T @ scaled)[1]
    return LognormalPrior(offset, design @ rotation, scale, np.log(spread), np.float64(spread_sd))


def no_observations(size: int) -> Proportional:
    """Those that say nothing about any of `size` coefficients."""
    constant = np.eye(1 + size)[0]
    return Proportional(constant, np.diag(constant))


def lognormal_centre(model: LognormalModel, start: Centre) -> Centre:
    """The peak of the density of the coefficients' logs times the walls' slacks, by Gauss-Newton.

    The spread takes one step of Fellner and Schall's update, so call this until it settles.
    """
    x, prior = start.coefficients, model.prior
    precision = _log_precision(prior, start.spread)

    def height(x: NDArray) -> float:
        if np.any(model.walls.rows @ x >= model.walls.bound):
            return -np.inf
        gap = np.log(x) - prior.offset
        return _fit(model, x).height - gap @ precision @ gap / 2

    for _ in range(_NEWTON_STEPS):
        fit, here = _fit(model, x), height(x)
        slope = x * fit.slope - precision @ (np.log(x) - prior.offset)
        root = _cholesky(np.outer(x, x) * fit.curvature + precision)
        move = cho_solve(root, slope)
        # A straight line in the coefficients keeps to a narrow ridge of the fit, which one in logs leaves.
        lengths = 0.5 ** np.arange(_HALVINGS) * 0.9 / max(0.9, -move.min())
        length = next((each for each in lengths if height(x * (1 + each * move)) > here), 0)
        if length == 0 or move @ slope < _FLAT:
            break
        x = x * (1 + length * move)

    variances = (start.spread * prior.scale) ** 2
    freedom = variances @ np.diag(precision - precision @ cho_solve(root, precision))
    squares = variances @ (precision @ (np.log(x) - prior.offset)) ** 2 * start.spread**2
    weight = prior.spread_sd**-2 / 2  # what the spread's prior is worth, in observations
    return Centre(x, float(np.sqrt((squares + weight * np.exp(2 * prior.spread_mean)) / (freedom + weight))))


def lognormal_posterior(
    model: LognormalModel, centre: Centre, whiten: Callable[..., Whitened]
) -> LognormalPosterior:
    """Prepare the posterior for `lognormal_step`. `whiten` is that kernel, compiled to give NumPy arrays."""
    x, (regression, (cross, gram), walls, prior) = centre.coefficients, model
    fit, identity = _fit(model, x), np.eye(len(x))
    sd = x * np.minimum(centre.spread * prior.scale, 1)
    order, loose = _pinned_first(fit.curvature * np.outer(sd, sd))

    # The two walls of a typical slice have the prior's curvature.
    rows = np.vstack([-identity, identity, walls.rows])
    half_width = np.sqrt(2) * sd
    bound = np.concatenate([half_width - x, half_width + x, walls.bound])
    # In this order, each coordinate moves one coefficient, and makes up for it by better known ones alone.
    law = whiten(fit.curvature[np.ix_(order, order)], 0 * x, Walls(rows[:, order], bound), x[order])
    basis = law.basis[:, np.argsort(order)]
    precision = basis @ regression.gram @ basis.T / fit.variance
    law = law._replace(
        origin=x,
        basis=basis,
        precision=precision + np.diag(np.maximum(_EPS**0.6 - precision.diagonal(), 0)),
        slope=basis @ (regression.cross - regression.gram @ (x - regression.origin)) / fit.variance,
    )
    extended = fit.factor * np.block([[np.ones((1, 1)), x[None]], [np.zeros((len(x), 1)), basis]])
    proportional = Proportional(extended @ cross, extended @ gram @ extended.T)
    moves = _joint_moves(prior, centre, basis, basis @ fit.curvature @ basis.T, order, loose)
    variance = np.float64(fit.variance)
    return LognormalPosterior(law, variance, regression.count, proportional, prior, loose, *moves)


def lognormal_starts(
    posterior: LognormalPosterior, centre: Centre, chains: int, random: np.random.Generator
) -> LognormalState:
    """Starts that are apart, and surely within the walls. The first step draws the effects afresh."""
    positions = random.standard_normal((chains, len(centre.coefficients)))
    positions *= 0.99 / np.linalg.norm(positions, axis=1, keepdims=True)
    parameters = np.zeros((chains, len(posterior.steps)))
    parameters[:, -1] = np.log(centre.spread) + posterior.prior.spread_sd * random.standard_normal(chains)
    return LognormalState(positions, parameters, np.zeros(chains))


def _pinned_first(information: NDArray) -> tuple[NDArray, NDArray]:
    """An order of the coefficients, and 1 for each that the data leave loose.

    The next is the one that the data say most about, if those before it are free to make up for it.
    `information` is their precision, in units of the prior's.
    """
    left, loose, order = np.ones(len(information), bool), np.ones(len(information)), []
    while left.any():
        best = int(np.where(left, information.diagonal(), -np.inf).argmax())
        row = information[best]
        order.append(best)
        left[best], loose[best] = False, row[best] < _PINNED
        information = information - np.outer(row, row) / (1 + abs(row[best]))
    return np.array(order), loose


def _joint_moves(
    prior: LognormalPrior, centre: Centre, basis: NDArray, curvature: NDArray, order: NDArray, loose: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The fields `to_position`, `drift` and `steps`, by a normal approximation."""
    x, sd, pinned = centre.coefficients, centre.spread * prior.scale, 1 - loose
    inverse = solve_triangular(basis[:, order], np.eye(len(x)), lower=True)[np.argsort(order)]
    to_position = inverse * np.outer(loose, loose[order])
    # What a unit of each position, and of each effect, adds to a pinned log's distance from its mean.
    by_position, by_effect = basis / (x * sd) * pinned, prior.design.T / sd * pinned
    drift = by_effect @ by_position.T * pinned[order]
    shift = prior.design.T * x @ to_position + drift
    strain, effects = shift @ by_position - by_effect, len(shift)
    precision = np.zeros((effects + 1, effects + 1))
    precision[:-1, :-1] = np.eye(effects) + strain @ strain.T + shift @ curvature @ shift.T
    precision[-1, -1] = prior.spread_sd**-2 + 2 * pinned.sum()
    return to_position, drift, 4 / np.sqrt(effects + 1) * np.linalg.inv(np.linalg.cholesky(precision))


def _log_precision(prior: LognormalPrior, spread: float) -> NDArray:
    """That of the logs, with the effects integrated out."""
    weights = (spread * prior.scale) ** -2.0
    weighted = prior.design * weights[:, None]
    return np.diag(weights) - weighted / (1 + np.sum(weighted * prior.design, axis=0)) @ weighted.T


def _fit(model: LognormalModel, x: NDArray) -> _Fit:
    """It counts the log of each wall's slack too. The variance has its rounding error, as in `regression`."""
    regression, (cross, gram), walls, _ = model
    move = x - regression.origin
    pull = regression.cross - regression.gram @ move
    rounding = 64 * _EPS * regression.gram.diagonal() @ (x**2 + move**2)
    variance = (max(regression.squares - move @ (regression.cross + pull), 0) + rounding) / regression.count

    extended = np.append(1, x)
    fitted = gram @ extended
    factor = cross @ extended / (fitted @ extended)
    across = gram[1:, 1:] - np.outer(fitted[1:], fitted[1:]) / (fitted @ extended)

    slack = walls.bound - walls.rows @ x
    pressed = walls.rows / slack[:, None]
    return _Fit(
        (factor * cross @ extended - regression.count * np.log(variance)) / 2 + np.log(slack).sum(),
        pull / variance + factor * (cross - factor * fitted)[1:] - pressed.sum(axis=0),
        regression.gram / variance + factor**2 * across + pressed.T @ pressed,
        variance,
        factor,
    )


def _cholesky(matrix: NDArray) -> tuple:
    return cho_factor(matrix + np.diag(8 * len(matrix) * _EPS * matrix.diagonal()))
