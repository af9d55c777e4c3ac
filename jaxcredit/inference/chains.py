"""The one chain runner: warm-up, thinning, and chains spread over devices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial
from numpy.typing import NDArray

from jaxcredit.errors import check_whole
from jaxcredit.inference.compiling import one_kernel, quick_jit
from jaxcredit.inference.devices import collect, on_each, one_blas_thread, spread
from jaxcredit.kernels.arrays import Array

Step = Callable[[Array, Any, Array], tuple[Any, dict[str, Array]]]
"""From a key, a chain's state and the step's number, to the next state and what to record of it."""

_CHUNK, _SHARED_CHUNK, _LIGHT_CHUNKS = 25, 100, (1024, 4096)  # draws between reports of progress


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
    step: Step,
    states: Any,
    key: Array,
    settings: ChainSettings,
    mesh: Mesh,
    advance: Callable[[int], None],
    *,
    light: bool = False,
) -> dict[str, NDArray]:
    """The records kept, as (chain, draw, ...). `states` has a leading axis of chains.

    A step's key depends on its chain and its number alone, so neither the devices nor the chunks
    change the draws.

    A step that is a `Partial` of a function and its data is compiled once for all data of that shape. If it
    is `light`, a whole run of steps is compiled as `one_kernel`.
    """
    if isinstance(step, Partial):
        size = _LIGHT_CHUNKS[settings.draws > _LIGHT_CHUNKS[0]] if light else _SHARED_CHUNK
        chunk: Callable = partial(
            _light_chunks if light else _shared_chunks, mesh, on_each(mesh, step), size, light
        )
    else:
        size, chunk = _CHUNK, quick_jit(partial(_chunks, mesh, Partial(step), _CHUNK, light))
    # Spare devices repeat a chain, because padding with zeros would not be a valid state.
    chains = np.minimum(np.arange(-(-settings.chains // mesh.size) * mesh.size), settings.chains - 1)
    keys = np.asarray(jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, chains)))
    states = jax.tree.map(lambda part: np.asarray(part)[chains], states)
    done, kept = 0, []
    while done < settings.steps:
        skipped = min(size, max(settings.warmup - done, 0))
        ahead = settings.steps - done - skipped
        draws = 0 if done + skipped < settings.warmup else min(size, ahead // settings.thin)
        with one_blas_thread():
            states, records = collect(
                chunk((keys, states), (done, skipped, draws, settings.thin)), len(chains)
            )
        if draws:
            kept.append({name: record[: settings.chains, :draws] for name, record in records.items()})
        done += skipped + draws * settings.thin
        advance(skipped + draws * settings.thin)
    return {name: np.concatenate([records[name] for records in kept], axis=1) for name in kept[0]}


def _chunks(mesh: Mesh, step: Partial, size: int, light: bool, rows: tuple[Array, Any], plan: tuple) -> Any:
    """A device's chains run one after another: in step, each would wait for the longest trajectory."""
    chain = one_kernel(partial(_chain, size)) if light else partial(_chain, size)
    return spread(
        mesh, lambda hand, shared: lax.map(lambda own: chain(*own, *shared), hand), rows, (step, *plan)
    )


_light_chunks, _shared_chunks = (jit(_chunks, static_argnums=(0, 2, 3)) for jit in (quick_jit, jax.jit))


def _chain(
    size: int,
    key_data: Array,
    state: Any,
    step: Step,
    first: Array,
    skipped: Array,
    draws: Array,
    thin: Array,
) -> tuple[Any, dict]:
    key = jax.random.wrap_key_data(key_data)

    def move(taken: Array, carry: tuple[Any, dict]) -> tuple[Any, dict]:
        state, record = step(jax.random.fold_in(key, first + taken), carry[0], first + taken)
        store = partial(
            lax.dynamic_update_index_in_dim, index=jnp.maximum(taken - skipped, 0) // thin, axis=0
        )
        return state, jax.tree.map(store, carry[1], record)

    shapes = jax.eval_shape(step, key, state, first)[1]
    blank = {name: jnp.zeros((size, *shape.shape), shape.dtype) for name, shape in shapes.items()}
    return lax.fori_loop(0, skipped + draws * thin, move, (state, blank))
