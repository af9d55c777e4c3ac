"""The root of an increasing function."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels.arrays import Array


def bisect(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where `function` crosses zero between `low` and `high`, or the nearer end if it does not."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = function(middle) > 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    low, high = lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halve, (low, high))
    return (low + high) / 2
