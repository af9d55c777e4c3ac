"""Spreading independent rows of work over devices."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from jaxcredit.errors import InputError
from jaxcredit.kernels.arrays import Array


def device_mesh(devices: int | None = None) -> Mesh:
    """The first `devices` devices, or all that this process has."""
    found = jax.local_devices()
    if devices is not None and not 1 <= devices <= len(found):
        raise InputError(
            f"devices is {devices}, but JAX has {len(found)}. Ask for 1 to {len(found)}; or, on a "
            "CPU, set the environment variable JAX_NUM_CPU_DEVICES before JAX starts."
        )
    return Mesh(found[:devices], "device")


def one_blas_thread() -> AbstractContextManager:
    """On small matrices LAPACK's threads only spin against the devices, which can cost ten times the work."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import_module("scipy.linalg")  # JAX borrows this LAPACK, which must be loaded to be found.
    return ThreadpoolController()


def on_each(mesh: Mesh, tree: Any) -> Any:
    """A copy of `tree` on every device, made once rather than at each call."""
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def spread(mesh: Mesh, function: Callable[[Any, Any], Any], rows: Any, shared: Any) -> Any:
    """`function(rows, shared)`, with the rows dealt out like cards. Call it under `jit`.

    Dealing, unlike cutting, keeps the devices level when the last rows are padding.
    """
    size = len(jax.tree.leaves(rows)[0])
    each = -(-size // mesh.size)

    def deal(column: Array) -> Array:
        padding = [(0, each * mesh.size - size)] + [(0, 0)] * (column.ndim - 1)
        return jax.numpy.pad(column, padding).reshape(each, mesh.size, *column.shape[1:])

    hands = PartitionSpec(None, "device")

    @jax.shard_map(mesh=mesh, in_specs=(hands, PartitionSpec()), out_specs=hands, check_vma=False)
    def play(hand: Any, shared: Any) -> Any:
        results = function(jax.tree.map(lambda column: column[:, 0], hand), shared)
        return jax.tree.map(lambda column: column[:, None], results)

    return play(jax.tree.map(deal, rows), shared)


def collect(dealt: Any, rows: int) -> Any:
    """The first `rows` results of `spread`, on the host and in their own order."""

    def gather(column: Array) -> Array:
        return column.reshape(column.shape[0] * column.shape[1], *column.shape[2:])[:rows]

    return jax.tree.map(gather, jax.device_get(dealt))
