"""Obligors with PDs of their own: a lane jumps at its highest, and keeps each hit by the ratio of the two.

In a scenario, the PDs of a band are a polynomial in the obligor's `position` there, given by its values at
Chebyshev's points. An obligor whose loans mature at different times has a row for each time, in lanes that
share their random numbers, so that it defaults once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float32, Int32

from jaxcredit.kernels.arrays import Array

__all__ = ["GradedLanes", "Grades"]


class GradedLanes(NamedTuple):
    """A lane's `cell` is the curve that bounds its PDs, which lie between the curves `earlier` and `later`.

    `stream` numbers its first obligor, and `span` holds the least and the greatest position in that stream.
    """

    start: Int32[Array, "tile lane"]
    end: Int32[Array, "tile lane"]
    cell: Int32[Array, "tile lane"]
    stream: Int32[Array, "tile lane"]
    earlier: Int32[Array, "tile lane"]
    later: Int32[Array, "tile lane"]
    span: Float32[Array, "tile lane 2"]


class Grades(NamedTuple):
    """`position` runs from −1 to 1. `share` is the way from the earlier curve to the later; None is all."""

    position: Float32[Array, " obligor"]
    share: Float32[Array, " obligor"] | None = None


def chebyshev_points(count: int) -> np.ndarray:
    return np.sin(np.pi * np.linspace(-0.5, 0.5, count)) * (count > 1)


def to_powers(count: int) -> np.ndarray:
    """From values at those points to coefficients, the highest power first."""
    return np.linalg.inv(np.vander(chebyshev_points(count)))


def thinner(
    key: Array, number: Array, curves: Array, grades: Grades
) -> Callable[[GradedLanes], tuple[Array, Callable[[Array], Array]]]:
    """For `curves` as (scenario, curve, point): from lanes to their bounds, and a test of each hit."""
    powers = jnp.einsum("pn,scn->pcs", to_powers(curves.shape[2]).astype(curves.dtype), curves).astype(
        jnp.float32
    )
    salt = _salt(key, number)

    def of_lanes(lanes: GradedLanes) -> tuple[Array, Callable[[Array], Array]]:
        ends = (lanes.span[:, :1], lanes.span.mean(axis=1, keepdims=True), lanes.span[:, 1:])
        low, middle, high = (_horner(powers[:, lanes.cell], position) for position in ends)
        # The second difference covers any bulge between the three.
        bound = jnp.clip(jnp.maximum(jnp.maximum(low, high), middle) + jnp.abs(low + high - 2 * middle), 0, 1)
        earlier, later, shift = (
            powers[:, lanes.earlier],
            powers[:, lanes.later],
            (lanes.stream - lanes.start)[:, None],
        )

        def kept(row: Array) -> Array:
            position, share = (each if each is None else take(each, row) for each in grades)
            pd = _horner(later, position)
            if share is not None:
                pd = share * pd + (1 - share) * _horner(earlier, position)
            bits = _bits(salt, row + shift)
            return (bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24 * bound < pd

        return bound, kept

    return of_lanes


def pooler(
    key: Array, number: Array, pd: Array, cell: Array
) -> Callable[[Any], tuple[Array, Callable[[Array], Array]]]:
    """`thinner` for lanes that pool cells. `pd` is (scenario, cell), and `cell` each obligor's."""
    (scenarios, cells), salt = pd.shape, _salt(key, number)
    pd = pd.astype(jnp.float32).T

    def of_lanes(lanes: Any) -> tuple[Array, Callable[[Array], Array]]:
        places = jnp.arange(cells)
        inside = (places >= take(cell, lanes.start)[:, None]) & (places <= lanes.cell[:, None])
        bound = jnp.max(jnp.where(inside[:, :, None], pd, 0), axis=1)

        def kept(row: Array) -> Array:
            own = take(pd.ravel(), take(cell, row) * scenarios + jnp.arange(scenarios, dtype=jnp.int32))
            return (_bits(salt, row).astype(jnp.float32) + 0.5) * 2.0**-32 * bound <= own

        return bound, kept

    return of_lanes


def take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def _salt(key: Array, number: Array) -> Array:
    return _scrambled(_scrambled(number ^ key[0]) + key[1])


def _bits(salt: Array, obligor: Array) -> Array:
    return _scrambled(salt + obligor.astype(jnp.uint32) * np.uint32(0x9E3779B1))


def _horner(powers: Array, position: Array) -> Array:
    value = powers[0]
    for coefficient in powers[1:]:
        value = value * position + coefficient
    return value


def _scrambled(bits: Array) -> Array:
    """MurmurHash3's last step. A second Threefry for each hit would halve the kernel's speed."""
    bits = (bits ^ bits >> 16) * np.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 13) * np.uint32(0xC2B2AE35)
    return bits ^ bits >> 16
