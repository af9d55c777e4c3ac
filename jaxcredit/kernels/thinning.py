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
    """Lanes of obligors with PDs of their own, which they read from the scenarios' PD curves.

    Each field but `span` is (tile, lane).

    Attributes:
        start: The place of the lane's first row.
        end: The place after its last row.
        cell: The curve that bounds the lane's PDs from above.
        stream: The number of its first obligor. Lanes with the same number share their random bits.
        earlier: The curve for the end of the period before the lane's loans mature.
        later: The curve for the end of the period in which they mature.
        span: The least and the greatest position of the stream's obligors, as (tile, lane, 2).
    """

    start: Int32[Array, "tile lane"]
    end: Int32[Array, "tile lane"]
    cell: Int32[Array, "tile lane"]
    stream: Int32[Array, "tile lane"]
    earlier: Int32[Array, "tile lane"]
    later: Int32[Array, "tile lane"]
    span: Float32[Array, "tile lane 2"]


class Grades(NamedTuple):
    """Where each row of a book reads its PD from its lane's curves. Either array may be padded.

    Attributes:
        position: The row's place along a curve, from −1 to 1, as (obligor,).
        share: How far its PD lies from the earlier curve towards the later, from 0 to 1, as (obligor,). None
            means the later curve.
    """

    position: Float32[Array, " _"]
    share: Float32[Array, " _"] | None = None


class LaneParts(NamedTuple):
    """Lanes in parts of equal size, each of which reads a few segments that move together.

    A tile runs as long as its worst scenario. Where sectors move apart, no one order of the scenarios suits
    all lanes, so each part takes them in its own.

    Attributes:
        segment: The segment of each lane, as (part, lane). A lane's curves count within its part's.
        ends: The ends by which the scenarios have PDs, as (end,).
    """

    segment: Array
    ends: Array

    def columns(self, pd: Array, segment: Array) -> Array:
        """From (scenario, end × segment, point) PDs to those of one part's segments."""
        return pd.reshape(len(pd), len(self.ends), -1, pd.shape[-1])[:, :, segment].reshape(
            len(pd), -1, pd.shape[-1]
        )


class Thinning(NamedTuple):
    """What decides the hits in a tile of lanes. Each array is (lane, scenario).

    Attributes:
        bound: The lane's highest PD, at which it jumps.
        kept: From the rows that are hit to whether they default. None if every hit is a default.
        level: From the same to a uniform below the bound. A default's is below its own PD.
    """

    bound: Array
    kept: Callable[[Array], Array] | None
    level: Callable[[Array], Array]


def chebyshev_points(count: int) -> np.ndarray:
    """The positions, from −1 to 1, at which a curve of `count` points is given."""
    return np.sin(np.pi * np.linspace(-0.5, 0.5, count)) * (count > 1)


def to_powers(count: int) -> np.ndarray:
    """From values at those points to coefficients, the highest power first."""
    return np.linalg.inv(np.vander(chebyshev_points(count)))


def thinner(key: Array, number: Array, curves: Array, grades: Grades) -> Callable[[GradedLanes], Thinning]:
    """Prepare the thinning of lanes whose obligors have PDs of their own.

    Args:
        key: A raw random key.
        number: The scenarios' numbers, as (scenario,).
        curves: PDs at Chebyshev's points, as (scenario, curve, point).
        grades: Where each row reads its PD.
    """
    powers, salt = _powers(curves), _salt(key, number)

    def of_lanes(lanes: GradedLanes) -> Thinning:
        ends = (lanes.span[:, :1], lanes.span.mean(axis=1, keepdims=True), lanes.span[:, 1:])
        low, middle, high = (_horner(powers[:, lanes.cell], position) for position in ends)
        # The second difference covers any bulge between the three.
        bound = jnp.clip(jnp.maximum(jnp.maximum(low, high), middle) + jnp.abs(low + high - 2 * middle), 0, 1)
        earlier, later = powers[:, lanes.earlier], powers[:, lanes.later]
        bound = jnp.where(jnp.isnan(earlier[-1] + later[-1]), jnp.nan, bound)
        shift = (lanes.stream - lanes.start)[:, None]

        def level(row: Array) -> Array:
            return _uniform(_bits(salt, row + shift)) * bound

        def kept(row: Array) -> Array:
            position = take(grades.position, row)
            pd = _horner(later, position)
            if grades.share is not None:
                share = take(grades.share, row)
                pd = share * pd + (1 - share) * _horner(earlier, position)
            return level(row) < pd

        return Thinning(bound, kept, level)

    return of_lanes


def pooler(key: Array, number: Array, pd: Array, cell: Array) -> Callable[[Any], Thinning]:
    """`thinner` for lanes that pool cells. `pd` is (scenario, cell), and `cell` each obligor's."""
    (scenarios, cells), salt = pd.shape, _salt(key, number)
    # A maximum may pass over NaN. A bound of 2 survives it, and gives the lane no answer.
    pd = jnp.where(jnp.isnan(probability(pd)), 2, pd).astype(jnp.float32).T

    def of_lanes(lanes: Any) -> Thinning:
        places = jnp.arange(cells)
        inside = (places >= take(cell, lanes.start)[:, None]) & (places <= lanes.cell[:, None])
        bound = jnp.max(jnp.where(inside[:, :, None], pd, 0), axis=1)

        def level(row: Array) -> Array:
            return (_bits(salt, row).astype(jnp.float32) + 0.5) * 2.0**-32 * bound

        def kept(row: Array) -> Array:
            own = take(pd.ravel(), take(cell, row) * scenarios + jnp.arange(scenarios, dtype=jnp.int32))
            return level(row) <= own

        return Thinning(bound, kept, level)

    return of_lanes


def unthinned(key: Array, number: Array, pd: Array) -> Callable[[Any], Thinning]:
    """The same for lanes whose obligors all have one PD, which is their `cell`'s."""
    by_cell, salt = probability(pd.reshape(len(pd), -1).T).astype(jnp.float32), _salt(key, number)

    def of_lanes(lanes: Any) -> Thinning:
        bound, shift = by_cell[lanes.cell], (getattr(lanes, "stream", lanes.start) - lanes.start)[:, None]
        return Thinning(bound, None, lambda row: _uniform(_bits(salt, row + shift)) * bound)

    return of_lanes


def curve_reader(
    curves: Array, grades: Grades | None, cell: Array | None
) -> Callable[[Any], Callable[[Array], Array]]:
    """From a tile of lanes, and then the rows that are hit, to their PDs as (end, lane, scenario).

    Args:
        curves: Cumulative PDs as (scenario, end, segment, point).
        grades: Where each row reads its PD, if the segments are bands.
        cell: Each row's cell, if the lanes pool cells.
    """
    scenarios, ends, segments, points = curves.shape
    powers = _powers(curves.reshape(scenarios, -1, points)).reshape(points, ends, segments, scenarios)

    def of_lanes(lanes: Any) -> Callable[[Array], Array]:
        if cell is not None:
            by_end, scenario = powers.reshape(ends, -1), jnp.arange(scenarios, dtype=jnp.int32)
            return lambda row: by_end.at[:, take(cell, row) * scenarios + scenario].get(mode="clip")
        own = powers[:, :, lanes.cell % segments]
        return lambda row: own[0] if grades is None else _horner(own, take(grades.position, row))

    return of_lanes


def spare_uniform(key: Array, number: Array, obligor: Array) -> Array:
    """One more uniform for an obligor in a scenario, which has no part in its default."""
    return _uniform(_bits(_scrambled(~_salt(key, number)), obligor))


def probability(value: Array) -> Array:
    """The value if it lies in [0, 1], but for rounding, and otherwise NaN."""
    return jnp.where((value >= -1e-9) & (value <= 1 + 1e-9), value, jnp.nan)


def take(values: Array, index: Array) -> Array:
    """The entries of `values` at `index`, with no check of its range, for the kernel's inner loop."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def _powers(curves: Array) -> Array:
    """From (scenario, curve, point) values to (power, curve, scenario) coefficients."""
    conversion = to_powers(curves.shape[2]).astype(curves.dtype)
    return jnp.einsum("pn,scn->pcs", conversion, probability(curves)).astype(jnp.float32)


def _uniform(bits: Array) -> Array:
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24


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
