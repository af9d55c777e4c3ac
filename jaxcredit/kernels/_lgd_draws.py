"""A default's LGD from its random bits, by tables."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt16

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.thinning import take

LGD_SLICES = 2048
MIXTURE_STEPS = 2**15


class LgdTable(NamedTuple):
    """Atoms at 0 and 1; between them, the means of equally likely slices of each regime's law."""

    p0: Float[Array, ""]
    p1: Float[Array, ""]
    expansion: Float[Array, " LGD_SLICES"]
    recession: Float[Array, " LGD_SLICES"]


class LgdMixtures(NamedTuple):
    """Each obligor's own weights on shared components, in each of two regimes, or one set for all.

    `edges` are the cumulative weights, out of MIXTURE_STEPS, and `slices` are as in `LgdTable`. A scenario is
    wholly in the second regime if its `recession` is over a half, and otherwise in the first.
    """

    edges: UInt16[Array, "2 #obligor component-1"]
    slices: Float[Array, "component LGD_SLICES"]


def lookup(lgd: LgdTable | LgdMixtures | None, number: Array, recession: Array) -> tuple[Callable, Callable]:
    """A function from random bits to 16 bits of a choice, and one from that, row and obligor to an LGD."""
    return (
        _mixture_lookup(lgd, number, recession)
        if isinstance(lgd, LgdMixtures)
        else _lgd_lookup(lgd, recession)
    )


def _lgd_lookup(lgd: LgdTable | None, recession: Array) -> tuple[Callable, Callable]:
    """The whole word chooses among the atoms and the regimes, so their probabilities are exact to 2⁻³².

    Its low bits choose the slice.
    """
    if lgd is None:
        return lambda bits: jnp.zeros_like(bits, jnp.int32), lambda choice, *_: jnp.ones_like(
            choice, jnp.float32
        )
    atoms = lgd.p0 + lgd.p1
    zero, one, slump = (_to_bits(p) for p in (lgd.p0, atoms, atoms + (1 - atoms) * recession))

    def pick(bits: Array) -> Array:
        piece = (bits % LGD_SLICES).astype(jnp.int32)
        piece = jnp.where(bits < slump, piece + LGD_SLICES, piece)
        return jnp.where(bits < zero, 2 * LGD_SLICES, jnp.where(bits < one, 2 * LGD_SLICES + 1, piece))

    ends = jnp.arange(2, dtype=lgd.expansion.dtype)
    values = jnp.concatenate([lgd.expansion, lgd.recession, ends]).astype(jnp.float32)
    return pick, lambda choice, *_: take(values, choice)


def _mixture_lookup(lgd: LgdMixtures, number: Array, recession: Array) -> tuple[Callable, Callable]:
    """The choice picks the component. Hashed with the scenario and the obligor, it picks the slice too."""
    _, rows, count = lgd.edges.shape
    edges, values = lgd.edges.ravel(), lgd.slices.astype(jnp.float32).ravel()
    first, salt = (
        jnp.where(recession > 0.5, rows, 0).astype(jnp.uint32),
        number * np.uint32(0x9E3779B1),
    )

    def value(choice: Array, row: Array, obligor: Array) -> Array:
        own = obligor.astype(jnp.uint32)
        row = (first + jnp.minimum(row.astype(jnp.uint32), rows - 1) if rows > 1 else first) * count
        component = sum((choice >= take(edges, row + place)).astype(jnp.uint32) for place in range(count))
        mixed = (salt + (own << 15) + choice.astype(jnp.uint32)) * np.uint32(0x85EBCA6B)
        mixed = (mixed ^ mixed >> 15) * np.uint32(0xC2B2AE35)
        return take(values, component * LGD_SLICES + (mixed >> 21))

    return lambda bits: (bits % MIXTURE_STEPS).astype(jnp.int32), value


def _to_bits(probability: Array) -> Array:
    top = np.uint32(2**32 - 1)
    return jnp.where(probability < 1, (probability * 2.0**32).astype(jnp.uint32), top)
