"""The array type of the kernels' signatures."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax

if TYPE_CHECKING:
    # A kernel takes NumPy's arrays as well as JAX's, and a type checker cannot carry that union
    # through `lax.scan`.
    Array: TypeAlias = Any
else:
    Array = jax.Array
