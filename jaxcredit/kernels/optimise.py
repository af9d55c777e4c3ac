"""Maximise a smooth function without leaving the device, so that many fits can run as one batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from jaxcredit.kernels._bfgs import Point, Rules, climb
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._implicit import as_root, with_explicit_data
from jaxcredit.kernels.arrays import Array

__all__ = ["Maximum", "maximise"]


class Maximum(NamedTuple):
    """Where a search ended.

    Attributes:
        position: The best point found, as a pytree like the start.
        value: The function there.
        converged: Whether that is a peak: the function curves down in every direction, and a Newton step
            would gain less than the tolerance.
        steps: How often the function and its gradient were evaluated.
    """

    position: Any
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


@kernel
def maximise(
    function: Callable[[Any], Array],
    start: Any,
    *,
    tolerance: Float[Array, ""] | float = 0.0,
    max_steps: Int[Array, ""] | int | None = None,
) -> Maximum:
    """Find a local maximum by BFGS, under `jit` and `vmap`.

    It is written here because a batch of fits ran several times as fast as with optax or optimistix.
    The search keeps a square matrix, so it suits up to about a thousand parameters. It takes no bounds: write
    a variance as a square or an exponential, and a correlation as a tanh.

    Args:
        function: A smooth function from a pytree like `start` to a scalar. It may close over traced data,
            and may give NaN where it is not defined.
        start: The first position, as any pytree of numbers and arrays.
        tolerance: It stops when a Newton step would gain less than this, in the function's units. By
            default it goes on until rounding hides the gain.
        max_steps: The most evaluations. By default 500, and 20 more for each parameter.

    Returns:
        The position and value, which are differentiable in all that the function closes over. `converged` is
        false if the function is NaN at the start or has no upper bound, if the search ends at a saddle, on a
        flat ridge or at the edge of where the function is defined, or if the steps run out. It is true where
        the function levels off towards a limit, as when a log variance falls without end, or where its own
        loss of digits hides the little that is left to gain.
    """
    if not callable(function):
        raise TypeError(f"maximise: `function` must be a function, but is a {type(function).__name__}.")
    if any(isinstance(leaf, str) for leaf in jax.tree.leaves(start)):
        raise TypeError("maximise: `start` holds text. Let `function` close over whatever is not fitted.")
    flat_start, unravel = ravel_pytree(jax.tree.map(_as_floats, start))
    if not flat_start.size:
        raise ValueError("maximise: `start` holds no numbers.")

    def of_flat(flat: Array) -> Array:
        value = function(unravel(flat))
        if not isinstance(value, jax.Array | float) or jnp.ndim(value):
            found = jax.tree.map(jnp.shape, value)
            raise ValueError(f"maximise: `function` must return one number, but its shape is {found}.")
        return _as_floats(value)

    explicit, data = with_explicit_data(of_flat, flat_start)
    value_and_grad, held_data = jax.value_and_grad(explicit), lax.stop_gradient(data)

    def evaluate(flat: Array) -> Point:
        return Point(flat, *value_and_grad(flat, held_data))

    def residual(solution: tuple[Array, Array], data: list[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_grad(solution[0], data)
        return gradient, value - solution[1]

    max_steps = 500 + 20 * flat_start.size if max_steps is None else max_steps
    rules = Rules(jnp.ones(flat_start.size, bool), lax.stop_gradient(tolerance), max_steps, strict=True)
    point, _, converged, steps = climb(evaluate, lax.stop_gradient(flat_start), rules)
    position, value = as_root(residual, (point.position, point.value), data, converged)
    return Maximum(unravel(position), value, converged, steps)


def _as_floats(leaf: Any) -> Array:
    """In its own precision if it has one, and no longer weakly typed."""
    array = jnp.asarray(leaf)
    if jnp.iscomplexobj(array):
        raise TypeError(f"maximise works on real numbers, but met the dtype {array.dtype}.")
    return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float)
