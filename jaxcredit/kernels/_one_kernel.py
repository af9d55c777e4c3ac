"""A loop of small steps as a single piece of machine code on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

MEASURED = jax.__version_info__[:2] == (0, 10)
"""Whether this is the version of JAX in which the hints to its compiler were tried."""


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a single piece of machine code on a CPU. It must call no library, such as LAPACK.

    XLA otherwise dispatches each operation of a loop on its own, which for a few numbers costs several
    times the arithmetic. It does this by itself only for the tiniest loops. The results are the same.
    """
    if not MEASURED or jax.default_backend() != "cpu":
        return function
    from jax.experimental.xla_metadata import set_xla_metadata

    def call(*arguments: Any) -> Any:
        # The arguments are returned too, because the compiler aborts on one that is not used.
        results = jax.jit(lambda *given: (function(*given), given))(*arguments)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]

    return call


def with_shortcuts(
    plain: Callable[..., Any],
    quick: Callable[..., Any],
    elementwise: Callable[..., Any] | None,
    *arguments: Any,
) -> Any:
    """Call one function of arrays that is written in three ways. None of them may close over a traced array.

    The choice waits until the program is lowered, since only then are its devices and transformations known.

    Args:
        plain: The definition, which is what gets differentiated.
        quick: Gives the same values, and need have no derivative.
        elementwise: The same again, with no call to a library and no true product of matrices; or None.
            It runs as `one_kernel`, in a program for a single CPU device and outside `vmap`.
        arguments: Pytrees of arrays.
    """
    leaves, tree = jax.tree.flatten(arguments)
    plain = jax.jit(plain)  # So that it is traced once, for its shapes and for its derivative.

    def flat(function: Callable[..., Any]) -> Callable[..., list]:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    results = _shortcuts.bind(
        *map(jnp.asarray, leaves),
        plain=flat(plain),
        quick=flat(quick),
        elementwise=elementwise and flat(elementwise),
    )
    return jax.tree.unflatten(jax.tree.structure(plain.eval_shape(*arguments)), results)


def _differentiate(primals: tuple, tangents: tuple, *, plain: Callable, **_: Any) -> tuple[list, list]:
    moving = {place: tangent for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moving(given: dict[int, Any]) -> list:
        return plain(*(given.get(place, primal) for place, primal in enumerate(primals)))

    return jax.jvp(of_moving, ({place: primals[place] for place in moving},), (moving,))


def _batch(arrays: tuple, axes: tuple, *, plain: Callable, quick: Callable, **_: Any) -> tuple[list, list]:
    mapped = partial(jax.vmap, in_axes=tuple(axes))
    results = _shortcuts.bind(*arrays, plain=mapped(plain), quick=mapped(quick), elementwise=None)
    return results, [0] * len(results)


def _lower(context: Any, *arrays: Any, quick: Callable, elementwise: Callable | None, **_: Any) -> Any:
    module = context.module_context
    # Partitioning would put exchanges between devices into the kernel, which it cannot hold.
    alone = tuple(module.platforms) == ("cpu",) and getattr(module.axis_context, "num_devices", None) == 1

    def fused(*arrays: Any) -> list:
        # The barrier keeps constants from being moved in, which would leave their arguments unused.
        assert elementwise is not None
        return one_kernel(elementwise)(*lax.optimization_barrier(arrays))

    chosen = fused if elementwise and alone and MEASURED else quick
    return mlir.lower_fun(chosen, multiple_results=True)(context, *arrays)


_shortcuts = Primitive("with_shortcuts")
_shortcuts.multiple_results = True
_shortcuts.def_impl(lambda *arrays, quick, **_: quick(*arrays))
_shortcuts.def_abstract_eval(lambda *shapes, plain, **_: jax.make_jaxpr(plain)(*shapes).out_avals)
ad.primitive_jvps[_shortcuts] = _differentiate
batching.primitive_batchers[_shortcuts] = _batch
mlir.register_lowering(_shortcuts, _lower)
