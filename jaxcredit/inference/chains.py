"""The one chain runner: warm-up, thinning, and chains spread over devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.errors import check_whole
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.devices import collect, spread
from jaxcredit.kernels.arrays import Array

Step = Callable[[Array, Any, Array], tuple[Any, dict[str, Array]]]
"""From a key, a chain's state and the step's number, to the next state and what to record of it."""

_CHUNK = 25  # draws between reports of progress


@dataclass(frozen=True, kw_only=True)
class ChainSettings:
    """Each of `chains` takes `warmup` steps, and then keeps `draws`: one in every `thin` steps."""

    draws: int = 1000
    warmup: int = 500
    chains: int = 4
    thin: int = 1

    def __post_init__(self) -> None:
        check_whole("draws", self.draws, 4, 1_000_000)
        check_whole("warmup", self.warmup, 0, 1_000_000)
        check_whole("chains", self.chains, 1, 1024)
        check_whole("thin", self.thin, 1, 10_000)

    @property
    def steps(self) -> int:
        return self.warmup + self.draws * self.thin


def run_chains(
    step: Step, states: Any, key: Array, settings: ChainSettings, mesh: Mesh, advance: Callable[[int], None]
) -> dict[str, NDArray]:
    """The records kept, as (chain, draw, ...). `states` has a leading axis of chains.

    A step's key depends on its chain and its number alone, so neither the devices nor the chunks
    change the draws.
    """
    chunk = quick_jit(
        lambda rows, plan: spread(mesh, lambda hand, plan: _chunk(step, hand, *plan), rows, plan)
    )
    # Spare devices repeat a chain, because padding with zeros would not be a valid state.
    chains = np.minimum(np.arange(-(-settings.chains // mesh.size) * mesh.size), settings.chains - 1)
    keys = np.asarray(jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, chains)))
    states = jax.tree.map(lambda part: np.asarray(part)[chains], states)
    done, kept = 0, []
    while done < settings.steps:
        warming = done < settings.warmup
        thin = 1 if warming else settings.thin
        draws = min(_CHUNK, ((settings.warmup if warming else settings.steps) - done) // thin)
        states, records = collect(chunk((keys, states), (done, draws, thin)), len(chains))
        if not warming:
            kept.append({name: record[: settings.chains, :draws] for name, record in records.items()})
        done += draws * thin
        advance(draws * thin)
    return {name: np.concatenate([records[name] for records in kept], axis=1) for name in kept[0]}


def _chunk(step: Step, hand: tuple[Array, Any], first: Array, draws: Array, thin: Array) -> tuple[Any, dict]:
    """A device's chains run one after another: in step, each would wait for the longest trajectory."""

    def chain(own: tuple[Array, Any]) -> tuple[Any, dict]:
        key = jax.random.wrap_key_data(own[0])

        def move(taken: Array, carry: tuple[Any, dict]) -> tuple[Any, dict]:
            state, record = step(jax.random.fold_in(key, first + taken), carry[0], first + taken)
            return state, {name: rows.at[taken // thin].set(record[name]) for name, rows in carry[1].items()}

        shapes = jax.eval_shape(step, key, own[1], first)[1]
        blank = {name: jnp.zeros((_CHUNK, *shape.shape), shape.dtype) for name, shape in shapes.items()}
        return lax.fori_loop(0, draws * thin, move, (own[1], blank))

    return lax.map(chain, hand)
