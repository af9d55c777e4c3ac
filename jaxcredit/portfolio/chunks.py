"""Passes over a large book, in chunks that stay in the cache, on a few threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import jax

from jaxcredit.inference.precision import double_precision

CHUNK = 2**15

Found = TypeVar("Found")


def chunks(size: int, each: int = CHUNK) -> list[slice]:
    """Slices that cover so many rows. There is always one. The machine has no say in them."""
    return between([*range(0, max(size, 1), each), size])


def between(cuts: Sequence[int]) -> list[slice]:
    """The slices from each cut to the next."""
    return [slice(int(start), int(stop)) for start, stop in pairwise(cuts)]


def over(work: Callable[[slice], Found], pieces: Sequence[slice]) -> Iterator[Found]:
    """What the `work` gives for each piece, in order. NumPy lets threads run side by side.

    JAX's precision is a setting of each thread, so the work sets it to float64 again.
    """
    if len(pieces) == 1:
        yield work(pieces[0])
        return
    threads = min(max(jax.local_device_count(), 2), 8)
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(pieces), 16 * threads):
            yield from pool.map(double_precision(work), pieces[first : first + 16 * threads])
