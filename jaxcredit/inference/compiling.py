"""`jit` for programs that take longer to compile than to run."""

from functools import partial

import jax

# XLA's older CPU code generator compiles these a third faster, and they run as fast. An unknown
# option is an error, so it is given only to the version in which that was measured.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else None

quick_jit = partial(jax.jit, compiler_options=_OPTIONS)
"""Such a function cannot be called from within another `jit`."""
