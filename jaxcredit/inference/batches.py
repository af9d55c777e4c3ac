"""Many independent searches of one shape, such as rolling refits, with one compiled program."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import islice
from typing import Any

import jax
import numpy as np

from jaxcredit.inference.programs import kept_program

_WIDEST = 64
_NUMBERS = 2**25  # in the largest array of a batch


def batch_width(numbers: int) -> int:
    """How many searches run side by side, if the largest array of each holds so many `numbers`.

    Under `vmap` all wait for the slowest. On a CPU that measures slower than one after another.
    """
    if jax.default_backend() == "cpu":
        return 1
    return max(1, min(_WIDEST, _NUMBERS // numbers))


def run_batches(
    function: Callable[..., Any], static: Any, rows: Iterable, shared: Any, width: int
) -> Iterator:
    """Call `function(static, row, shared)` for each row, `width` of them at a time.

    Args:
        function: It must return plain tuples of arrays.
        static: A hashable value, as `kept_program` takes it.
        rows: Pytrees of arrays, all of one shape.
        shared: A pytree of arrays that every call gets.
        width: The size of a batch. The last is filled up with copies, so that one program serves all.

    Yields:
        Each row's result, on the host.
    """
    remaining = iter(rows)
    while own := list(islice(remaining, width)):
        if width == 1:
            yield jax.device_get(kept_program(function, static, own[0], shared)(own[0], shared))
            continue
        batch = jax.tree.map(lambda *parts: np.stack(parts), *own, *[own[-1]] * (width - len(own)))
        found = jax.device_get(kept_program(_side_by_side(function), static, batch, shared)(batch, shared))
        columns, tree = jax.tree.flatten(found)
        yield from (jax.tree.unflatten(tree, [column[at] for column in columns]) for at in range(len(own)))


@cache
def _side_by_side(function: Callable[..., Any]) -> Callable[..., Any]:
    def batched(static: Any, batch: Any, shared: Any) -> Any:
        return jax.vmap(lambda row: function(static, row, shared))(batch)

    batched.__module__, batched.__name__ = function.__module__, f"{function.__name__}_batch"
    return batched
