"""Hints to the compiler, for programs that take longer to compile than to run, or are all small steps."""

from functools import partial

import jax

from jaxcredit.kernels._one_kernel import MEASURED
from jaxcredit.kernels._one_kernel import one_kernel as one_kernel

# XLA's older CPU code generator compiles these a third faster, and they run as fast. An unknown
# option is an error, so it is given only to the version in which that was measured.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if MEASURED else None

quick_jit = partial(jax.jit, compiler_options=_OPTIONS)
"""Such a function cannot be called from within another `jit`."""
