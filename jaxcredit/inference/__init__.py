"""Drivers that serve every model: curvature, EM, chains, devices, processes and the compilation cache."""

from contextlib import suppress

# NumPyro imports this, and in newer JAX the import adds settings that are part of every trace's key. If that
# came after a fit, the next fit would compile everything again.
with suppress(ImportError):
    import jax.extend  # noqa: F401
