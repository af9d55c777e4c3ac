"""Hints to the compiler, for programs that take longer to compile than to run, or are all small steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

# XLA's older CPU code generator compiles these a third faster, and they run as fast. An unknown
# option is an error, so it is given only to the version in which that was measured.
_MEASURED = jax.__version_info__[:2] == (0, 10)
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if _MEASURED else None

quick_jit = partial(jax.jit, compiler_options=_OPTIONS)
"""Such a function cannot be called from within another `jit`."""


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a single piece of machine code on a CPU. It must call no library, such as LAPACK.

    XLA otherwise dispatches each operation of a loop on its own, which for a few numbers costs several
    times the arithmetic. It does this by itself only for the tiniest loops. The results are the same.
    """
    if not _MEASURED or jax.default_backend() != "cpu":
        return function
    from jax.experimental.xla_metadata import set_xla_metadata

    def call(*arguments: Any) -> Any:
        # The arguments are returned too, because the compiler aborts on one that is not used.
        results = jax.jit(lambda *given: (function(*given), given))(*arguments)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]

    return call
