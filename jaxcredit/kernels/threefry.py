"""Counter-based random numbers: each draw is a function of a key and its own coordinates."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

from jaxcredit.kernels.arrays import Array

__all__ = ["threefry"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(
    key: UInt32[Array, " 2"], first: UInt32[Array, "..."], second: UInt32[Array, "..."]
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Two words of Threefry-2x32 for each pair of counters. `key` is `jax.random.key_data(...)`.

    The bits are those of JAX's own generator. On a CPU that one is a loop, which XLA does not fuse
    into its consumer; with the 20 rounds written out, the loss kernel is several times as fast.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = jnp.broadcast_arrays(first + schedule[0], second + schedule[1])
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = left ^ ((right << np.uint32(turn)) | (right >> np.uint32(32 - turn)))
        left = left + schedule[block % 3]
        right = right + (schedule[(block + 1) % 3] + np.uint32(block))
    return left, right
