"""Processes that share a simulation. They meet in the store of `jax.distributed`'s coordinator.

Its waits, unlike those of a collective, may be as long as a fit, and can carry the reason for a failure.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing

_RUNS = count()
_POLL_MILLISECONDS = 500


class LostProcessError(RuntimeError):
    """Another process of the run has failed, or cannot be reached."""


@dataclass
class Team:
    """By default, one process alone. All members make the same calls, in the same order."""

    rank: int = 0
    size: int = 1
    _store: Any = None
    _name: str = ""
    _round: int = 0

    def gather(self, content: bytes) -> list[bytes]:
        """Every member's `content`, by rank."""
        if self.size == 1:
            return [content]
        self._round += 1
        try:
            self._store.key_value_set_bytes(self._key(self._round, self.rank), b"." + content)
            found = [self._await(self._key(self._round, rank))[1:] for rank in range(self.size)]
            # All have now left the round before.
            self._store.key_value_delete(self._key(self._round - 1, self.rank))
        except jax.errors.JaxRuntimeError as error:
            raise LostProcessError(
                f"Another process was lost, or cannot be reached: {str(error)[:200]!r}"
            ) from None
        return found

    def from_first(self, values: NDArray) -> NDArray:
        """The first member's numbers, as a flat array."""
        return np.frombuffer(self.gather(values.tobytes() * (self.rank == 0))[0], values.dtype)

    def hand(self, rows: Any) -> Any:
        """This member's rows of each array, dealt like cards."""
        return (
            rows
            if self.size == 1
            else jax.tree.map(lambda each: np.asarray(each)[self.rank :: self.size], rows)
        )

    def share(self, rows: int) -> int:
        """How many of so many rows are in this member's hand."""
        return len(range(self.rank, rows, self.size))

    def joined(self, own: NDArray) -> NDArray:
        """The results of every member's hand, in the order in which the rows were dealt."""
        if self.size == 1:
            return own
        hands = [
            np.frombuffer(each, own.dtype).reshape(-1, *own.shape[1:]) for each in self.gather(own.tobytes())
        ]
        whole = np.empty((sum(map(len, hands)), *own.shape[1:]), own.dtype)
        for rank, hand in enumerate(hands):
            whole[rank :: self.size] = hand
        return whole

    def agree(self, facts: dict[str, str | None], remedy: str) -> None:
        first, *others = map(json.loads, self.gather(json.dumps(facts).encode()))
        for rank, other in enumerate(others, 1):
            if odd := [name for name in first | other if first.get(name) != other.get(name)]:
                raise InputError(f"Processes 0 and {rank} differ in {listing(odd)}. {remedy}")

    def _key(self, number: int, rank: int) -> str:
        return f"{self._name}/{number}-{rank}-"

    def _await(self, key: str) -> bytes:
        while True:
            try:
                return self._store.blocking_key_value_get_bytes(key, _POLL_MILLISECONDS)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
            for _, reason in self._store.key_value_dir_get(f"{self._name}/failed"):
                raise LostProcessError(reason)


@contextmanager
def joining(distributed: bool) -> Iterator[Team]:
    """A member's failure ends the others' waits. JAX itself ends them all if one is killed."""
    if not distributed:
        yield Team()
        return
    if not jax.distributed.is_initialized():
        raise InputError("distributed needs jax.distributed.initialize to be called first, in each process.")
    from jax._src.distributed import global_state  # JAX has no public name for its store.

    name = f"jaxcredit/{next(_RUNS)}"
    team = Team(jax.process_index(), jax.process_count(), global_state.client, name)
    try:
        yield team
        team.gather(b"")
    except LostProcessError:
        raise
    except BaseException as error:
        with suppress(jax.errors.JaxRuntimeError):
            reason = f"Process {team.rank} stopped: {str(error) or type(error).__name__}"
            team._store.key_value_set(f"{name}/failed/{team.rank}", reason)
        raise
