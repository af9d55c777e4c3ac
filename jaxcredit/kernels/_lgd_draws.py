"""A default's LGD from its random bits, by tables."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt16

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.thinning import probability, take

LGD_SLICES = 2048
MIXTURE_STEPS = 2**15


class LgdTable(NamedTuple):
    """One LGD distribution for the whole book: atoms at 0 and 1, and two regimes between them.

    Attributes:
        p0: The probability that an LGD is 0.
        p1: The probability that it is 1.
        expansion: The means of `LGD_SLICES` equally likely slices of the distribution between the atoms, in
            expansion.
        recession: The same in recession.
    """

    p0: Float[Array, ""]
    p1: Float[Array, ""]
    expansion: Float[Array, " 2048"]
    recession: Float[Array, " 2048"]


class LgdMixtures(NamedTuple):
    """An LGD distribution for each obligor: its own weights on shared components, in each of two regimes.

    A scenario is wholly in the second regime if its `recession` is over a half, and otherwise in the first.

    Attributes:
        edges: The cumulative weights of all components but the last, out of `MIXTURE_STEPS`, as (2, obligor,
            component − 1). The obligors may be padded, and one row serves them all.
        slices: The means of equally likely slices of each component, as (component, `LGD_SLICES`).
    """

    edges: UInt16[Array, "2 _ component-1"]
    slices: Float[Array, "component 2048"]


def lookup(lgd: LgdTable | LgdMixtures | None, number: Array, recession: Array) -> tuple[Callable, Callable]:
    """A function from random bits to 16 bits of a choice, and one from that, row and obligor to an LGD.

    Where `recession` is 0, the second may also be told which of the defaults are `in_recession`.
    """
    if lgd is None:
        return lambda bits: jnp.zeros_like(bits, jnp.int32), lambda at, *_: jnp.ones_like(at, jnp.float32)
    if isinstance(lgd, LgdMixtures):
        return _mixture_lookup(lgd, number, recession)
    return _table_lookup(lgd, recession)


def mean_draws(lgd: LgdTable | LgdMixtures) -> Array:
    """[regime, obligor or 1] The mean of a draw."""
    if isinstance(lgd, LgdTable):
        between = jnp.stack([lgd.expansion.mean(), lgd.recession.mean()])
        return (lgd.p1 + (1 - lgd.p0 - lgd.p1) * between)[:, None]
    weights = jnp.diff(lgd.edges / MIXTURE_STEPS, prepend=0.0, append=1.0)
    return jnp.sum(weights * lgd.slices.mean(axis=1), axis=-1)


def is_distribution(lgd: LgdTable | LgdMixtures | None, recession: Array, obligors: Array) -> Array:
    """Whether, in each scenario, so many obligors have an LGD distribution."""
    if lgd is None:
        return True
    has_regime = ~jnp.isnan(probability(recession))
    if isinstance(lgd, LgdMixtures):
        rows = lgd.edges.shape[1]
        return has_regime & ((rows == 1) | (obligors <= rows))
    return has_regime & (lgd.p0 >= 0) & (lgd.p1 >= 0) & (lgd.p0 + lgd.p1 <= 1 + 1e-6)


def _table_lookup(lgd: LgdTable, recession: Array) -> tuple[Callable, Callable]:
    """The whole word chooses among the atoms and the regimes, so their probabilities are exact to 2⁻³².

    Its low bits choose the slice.
    """
    atoms = lgd.p0 + lgd.p1
    zero, one, downturn = (_to_bits(p) for p in (lgd.p0, atoms, atoms + (1 - atoms) * recession))

    def pick(bits: Array) -> Array:
        piece = (bits % LGD_SLICES).astype(jnp.int32)
        piece = jnp.where(bits < downturn, piece + LGD_SLICES, piece)
        return jnp.where(bits < zero, 2 * LGD_SLICES, jnp.where(bits < one, 2 * LGD_SLICES + 1, piece))

    ends = jnp.arange(2, dtype=lgd.expansion.dtype)
    values = jnp.concatenate([lgd.expansion, lgd.recession, ends]).astype(jnp.float32)

    def value(choice: Array, row: Array, obligor: Array, in_recession: Array | None = None) -> Array:
        if in_recession is not None:
            choice = jnp.where(in_recession & (choice < LGD_SLICES), choice + LGD_SLICES, choice)
        return take(values, choice)

    return pick, value


def _mixture_lookup(lgd: LgdMixtures, number: Array, recession: Array) -> tuple[Callable, Callable]:
    """The choice picks the component. Hashed with the scenario and the obligor, it picks the slice too."""
    _, rows, count = lgd.edges.shape
    edges, values = lgd.edges.ravel(), lgd.slices.astype(jnp.float32).ravel()
    salt = number * np.uint32(0x9E3779B1)

    def value(choice: Array, row: Array, obligor: Array, in_recession: Array | None = None) -> Array:
        first = jnp.where(recession > 0.5 if in_recession is None else in_recession, rows, 0).astype(
            jnp.uint32
        )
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
