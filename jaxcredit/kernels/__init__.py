"""The mathematics: pure functions on arrays, which work under `jit` and `vmap`.

The names in each module's `__all__` are public. Kernels follow the dtype of their inputs, and
report failure as a value.
"""
