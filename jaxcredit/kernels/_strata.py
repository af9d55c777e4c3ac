"""Scenarios that are spread evenly along the direction in which the loss grows, and may be shifted along it.

A scenario is a vector of standard normals: one that chooses the draw of today's factors, and then the shocks.
Scenario n belongs to replicate n mod 64. A replicate's positions along the direction come from a scrambled
van der Corput sequence, so that they are even however many are taken. Replicates are independent, and their
spread gives every error.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.threefry import threefry

REPLICATES = 64

_SCRAMBLE = np.uint32(2**32 - 1)  # a counter that no shock uses
_SPARE = 3  # random numbers of a scenario beside its vector


class Modes(NamedTuple):
    """The directions along which scenarios are spread and shifted. Most tails need only one.

    Attributes:
        directions: [mode, 1 + period × factor] Unit vectors.
        shares: [mode] Each one's probability. They sum to 1, and those of any padding are 0.
        reach: [mode] What multiplies a shift along it.
    """

    directions: Array
    shares: Array
    reach: Array


class Strata(NamedTuple):
    """A mixture of normal distributions. Each component is itself a mixture, along each of the modes.

    Attributes:
        modes: The directions.
        order: [draw] The draws of today's factors, from the best for the book to the worst.
        shares: [component] Each component's probability. They sum to 1.
        shifts: [component] Its mean along a direction.
        scales: [component] Its standard deviation there.
    """

    modes: Modes
    order: Array
    shares: Array
    shifts: Array
    scales: Array


class Draws(NamedTuple):
    """The random numbers of some scenarios.

    Attributes:
        draw: [scenario] Its draw of today's factors.
        shocks: [period, scenario, factor] Standard normal under the model.
        position: [scenario] How far it lies along a direction at most, over that one's reach.
        component: [scenario] The component that it came from.
        chances: [scenario, component] How likely each is to have given this position.
        weights: [scenario] The likelihood ratio of the model to the mixture.
        pool_score: [scenario] A standard normal for the pool's loss.
        regime_level: [scenario] A uniform for the regime of LGD.
        lgd_level: [scenario] A uniform for the error in the LGD model's parameters.
    """

    draw: Array
    shocks: Array
    position: Array
    component: Array
    chances: Array
    weights: Array
    pool_score: Array
    regime_level: Array
    lgd_level: Array


@partial(jax.jit, static_argnames="periods")
def draw_stratified(key: Array, number: Array, weights: Array, strata: Strata, periods: int) -> Draws:
    """Draw the scenarios with these numbers. `weights` are the probabilities of today's draws."""
    modes, order, shares, shifts, scales = strata
    counters = jnp.arange(_SPARE + modes.directions.shape[1], dtype=jnp.uint32)
    uniforms = _uniform(threefry(key, number, counters[:, None])[0])
    regime_level, lgd_level = uniforms[:2]

    component, within = _choice(_uniform(_van_der_corput(key, number)), shares)
    mode, within = _choice(within, modes.shares)
    scores = ndtri(jnp.vstack([within, uniforms[2:]]))
    along = shifts[component] * modes.reach[mode] + scales[component] * scores[0]
    direction, pool_score, normals = modes.directions[mode].T, scores[1], scores[2:]
    normals += direction * (along - jnp.sum(direction * normals, axis=0))

    cumulative = jnp.cumsum(weights[order])
    draw = order[jnp.searchsorted(cumulative, ndtr(normals[0]) * cumulative[-1])]
    shocks = normals[1:].reshape(periods, -1, len(number)).mT
    positions = along[:, None] if len(modes.shares) == 1 else normals.T @ modes.directions.T
    gaps = (positions[:, None] - shifts[:, None] * modes.reach) / scales[:, None]
    densities = (
        shares / scales * jnp.sum(modes.shares * jnp.exp((positions[:, None] ** 2 - gaps**2) / 2), axis=2)
    )
    ratio = 1 / densities.sum(axis=1)
    position, chances = jnp.max(positions / modes.reach, axis=1), densities * ratio[:, None]
    return Draws(draw, shocks, position, component, chances, ratio, pool_score, regime_level, lgd_level)


def _choice(level: Array, shares: Array) -> tuple[Array, Array]:
    """The share in which each uniform falls, and where within it, which is uniform again."""
    starts = jnp.cumsum(shares) - shares
    chosen = jnp.sum((level >= starts[1:, None]) & (shares[1:, None] > 0), axis=0)
    return chosen, jnp.clip((level - starts[chosen]) / shares[chosen], 2.0**-34, 1 - 2.0**-34)


def _van_der_corput(key: Array, number: Array) -> Array:
    """Each bit of the index is flipped by a hash of those below it, which is Owen's scrambling."""
    index, replicate = jnp.divmod(number, np.uint32(REPLICATES))
    offset, multiple = threefry(key, replicate, _SCRAMBLE)
    bits = index + offset
    bits ^= bits * np.uint32(0x9E3779B2)
    bits *= multiple | 1
    bits ^= bits * np.uint32(0x85EBCA6A)
    bits += multiple >> 8
    bits ^= bits * np.uint32(0xC2B2AE36)
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0xFFFF)):
        bits = (bits & mask) << width | (bits >> width) & mask
    return bits


def _uniform(bits: Array) -> Array:
    return (bits.astype(float) + 0.5) * 2.0**-32
