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


class Strata(NamedTuple):
    """A mixture of normal distributions that differ along one direction.

    Attributes:
        direction: [1 + period × factor] A unit vector.
        order: [draw] The draws of today's factors, from the best for the book to the worst.
        shares: [component] Each component's probability. They sum to 1.
        shifts: [component] Its mean along the direction.
        scales: [component] Its standard deviation there.
    """

    direction: Array
    order: Array
    shares: Array
    shifts: Array
    scales: Array


class Draws(NamedTuple):
    """The random numbers of some scenarios.

    Attributes:
        draw: [scenario] Its draw of today's factors.
        shocks: [period, scenario, factor] Standard normal under the model.
        position: [scenario] Where it lies along the direction.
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
    direction, order, shares, shifts, scales = strata
    counters = jnp.arange(_SPARE + len(direction), dtype=jnp.uint32)
    uniforms = _uniform(threefry(key, number, counters[:, None])[0])
    regime_level, lgd_level = uniforms[:2]

    level = _uniform(_van_der_corput(key, number))
    starts = jnp.cumsum(shares) - shares
    component = jnp.sum(level >= starts[1:, None], axis=0)
    within = jnp.clip((level - starts[component]) / shares[component], 2.0**-34, 1 - 2.0**-34)
    scores = ndtri(jnp.vstack([within, uniforms[2:]]))
    position, pool_score, normals = shifts[component] + scales[component] * scores[0], scores[1], scores[2:]
    normals += direction[:, None] * (position - jnp.sum(direction[:, None] * normals, axis=0))

    cumulative = jnp.cumsum(weights[order])
    draw = order[jnp.searchsorted(cumulative, ndtr(normals[0]) * cumulative[-1])]
    shocks = normals[1:].reshape(periods, -1, len(number)).mT
    densities = (
        shares / scales * jnp.exp((position[:, None] ** 2 - ((position[:, None] - shifts) / scales) ** 2) / 2)
    )
    ratio = 1 / densities.sum(axis=1)
    chances = densities * ratio[:, None]
    return Draws(draw, shocks, position, component, chances, ratio, pool_score, regime_level, lgd_level)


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
