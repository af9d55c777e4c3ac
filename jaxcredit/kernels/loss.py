"""The loss of a book in each scenario, in time that grows with the number of defaults.

Obligors are sorted by cell and cut into lanes. Within a lane all share one PD, so the gap to the
next default is geometric, and a lane jumps from default to default. This is exact. A tile of a few
lanes by many scenarios advances as one vector.

The random bits depend on (key, scenario, lane, step) alone. So a scenario's loss does not depend on
which others run beside it, and the tail can be replayed to see who defaulted in it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Float32, Int32, UInt32

from jaxcredit.kernels._lgd_draws import LGD_SLICES, MIXTURE_STEPS, LgdMixtures, LgdTable, lookup
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.lanes import MAX_LANE_LENGTH, Lanes
from jaxcredit.kernels.thinning import GradedLanes, Grades, pooler, take, thinner
from jaxcredit.kernels.threefry import threefry

__all__ = [
    "LGD_SLICES",
    "MIXTURE_STEPS",
    "LgdMixtures",
    "LgdTable",
    "Obligors",
    "Scenarios",
    "Tile",
    "group_losses",
    "scenario_losses",
]


class Tile(NamedTuple):
    """So many scenarios by so many rows of `Lanes` advance as one vector. No default depends on it."""

    scenarios: int
    rows: int


def tile_for(platform: str) -> Tile:
    """On a CPU it stays in the first cache. A GPU needs about a million threads to be full."""
    return Tile(128, 1) if platform == "cpu" else Tile(4096, 64)


class Obligors(NamedTuple):
    """In order of cell. A default loses `fixed + at_stake × LGD`; either array may be padded.

    With `grades`, the lanes are `GradedLanes`, and the scenarios' PDs are curves: see `thinning`. With each
    obligor's `cell`, the lanes pool cells: see `plan_lanes`.
    """

    lanes: Lanes | GradedLanes
    at_stake: Float32[Array, " obligor"]
    fixed: Float32[Array, " obligor"] | None = None
    grades: Grades | None = None
    cell: Int32[Array, " obligor"] | None = None


class Scenarios(NamedTuple):
    """`recession` is the probability that a default's LGD comes from the recession regime."""

    number: UInt32[Array, " scenario"]
    pd: Float[Array, "scenario cell *point"]
    recession: Float[Array, " scenario"]


class _Step(NamedTuple):
    """Where each lane of a tile has landed, and what that loses: 0 once the lane has run out."""

    obligor: Int32[Array, "lane scenario"]
    drawn: Float32[Array, "lane scenario"]
    fixed: Float32[Array, "lane scenario"] | None


@partial(jax.jit, static_argnames="shape")
def scenario_losses(
    key: UInt32[Array, " 2"],
    scenarios: Scenarios,
    obligors: Obligors,
    lgd: LgdTable | LgdMixtures | None = None,
    shape: Tile | None = None,
) -> Float[Array, " scenario"]:
    """Each scenario's loss; with no table, LGD is 1. Lanes sum in float32, totals in `pd`'s dtype.

    By default the `shape` is that for JAX's default device.
    """
    dtype, (size, rows) = scenarios.pd.dtype, _tiled(shape, scenarios, obligors.lanes)

    def record(loss: Array, step: _Step) -> Array:
        return loss + (step.drawn if step.fixed is None else step.drawn + step.fixed)

    def tile_losses(tile: Scenarios) -> Array:
        walk = _walker(key, tile, obligors, lgd, record)

        def add(total: Array, lanes: Any) -> tuple[Array, None]:
            nothing = jnp.zeros((len(lanes.cell), size), jnp.float32)
            return total + walk(lanes, nothing).astype(dtype).sum(axis=0), None

        return lax.scan(add, jnp.zeros(size, dtype), rows)[0]

    return _over_tiles(tile_losses, scenarios, obligors.lanes, size)


@partial(jax.jit, static_argnames=("groups", "shape"))
def group_losses(
    key: UInt32[Array, " 2"],
    scenarios: Scenarios,
    obligors: Obligors,
    lgd: LgdTable | LgdMixtures | None,
    group: Int32[Array, " obligor"],
    groups: int,
    shape: Tile | None = None,
) -> Float[Array, "scenario 2 group"]:
    """The losses of `scenario_losses`, by group of obligors: the drawn part, then the fixed part."""
    dtype, (size, rows) = scenarios.pd.dtype, _tiled(shape, scenarios, obligors.lanes)
    scenario = jnp.arange(size)

    def record(sums: Array, step: _Step) -> Array:
        member = group.at[step.obligor].get(mode="clip")
        for part, loss in enumerate((step.drawn, step.fixed)):
            if loss is not None:
                sums = sums.at[scenario, part, member].add(loss.astype(dtype))
        return sums

    def tile_losses(tile: Scenarios) -> Array:
        walk = _walker(key, tile, obligors, lgd, record)
        nothing = jnp.zeros((size, 2, groups), dtype)
        return lax.scan(lambda sums, lanes: (walk(lanes, sums), None), nothing, rows)[0]

    return _over_tiles(tile_losses, scenarios, obligors.lanes, size)


def _tiled(shape: Tile | None, scenarios: Scenarios, lanes: Any) -> tuple[int, Any]:
    """A tile's scenarios, and the lanes with a row for each tile."""
    size, rows = shape or tile_for(jax.default_backend())
    rows = max(min(rows, len(lanes.start)), 1)

    def joined(column: Array) -> Array:
        padded = jnp.pad(column, [(0, -len(column) % rows)] + [(0, 0)] * (column.ndim - 1))
        return padded.reshape(len(padded) // rows, rows * column.shape[1], *column.shape[2:])

    return min(size, max(len(scenarios.number), 128)), jax.tree.map(joined, lanes)


def _over_tiles(function: Callable[[Scenarios], Array], scenarios: Scenarios, lanes: Any, each: int) -> Array:
    """A tile runs as long as its worst scenario, so scenarios go in order of expected defaults."""
    size, cells = scenarios.pd.shape[:2]
    lengths = (lanes.end - lanes.start).astype(scenarios.pd.dtype)
    cell_size = jnp.zeros(cells, scenarios.pd.dtype).at[lanes.cell].add(lengths)
    order = _rough_order(scenarios.pd.reshape(size, cells, -1)[..., -1] @ cell_size)
    padded = jnp.pad(order, (-size % each, 0), mode="edge")

    def tile(members: Array) -> Array:
        return function(jax.tree.map(lambda column: column[members], scenarios))

    results = lax.map(tile, padded.reshape(-1, each))
    results = results.reshape(len(padded), *results.shape[2:])[-size:]
    return jnp.empty_like(results).at[order].set(results, unique_indices=True)


def _rough_order(values: Array) -> Array:
    """Of numbers that are not negative. With each one's place in its low bits, a plain sort will do."""
    low = np.uint32(2 ** (len(values) - 1).bit_length() - 1)
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32) << 1
    return lax.sort(bits & ~low | jnp.arange(len(values), dtype=jnp.uint32), is_stable=False) & low


def _walker(
    key: Array,
    tile: Scenarios,
    obligors: Obligors,
    lgd: LgdTable | LgdMixtures | None,
    record: Callable[[Array, _Step], Array],
) -> Callable[[Any, Array], Array]:
    """A function that takes some lanes to their ends, and folds each default into a tally."""
    thin: Any = obligors.grades and thinner(key, tile.number, tile.pd, obligors.grades)
    if obligors.cell is not None:
        thin = pooler(key, tile.number, tile.pd, obligors.cell)
    gap_scale = None if thin else _gap_scale(tile.pd.T)
    pick, value = lookup(lgd, tile.number, tile.recession)

    def walk(lanes: Any, tally: Array) -> Array:
        start, end = lanes.start[:, None], lanes.end[:, None]
        if gap_scale is None:
            (bound, kept), stream = thin(lanes), getattr(lanes, "stream", lanes.start)[:, None]
            scale = _gap_scale(bound)
        else:
            scale, kept, stream = gap_scale[lanes.cell], None, start

        def draw(counter: Array) -> Array:
            """Gap and LGD entry in one word, so that XLA generates their bits only once."""
            gap_bits, lgd_bits = threefry(key, tile.number, counter)
            gap = jnp.minimum(_exponential(gap_bits) * scale, MAX_LANE_LENGTH)
            return gap.astype(jnp.int32) << 16 | pick(lgd_bits)

        def turn(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            counter, obligor, word, tally = state
            obligor = jnp.minimum(obligor + 1 + (word >> 16), end)
            struck = (obligor < end) & kept(obligor) if kept else obligor < end
            lgd = value(word & 0xFFFF, obligor, obligor + (stream - start) if kept else obligor)
            tally = record(tally, _step(obligors, obligor, struck, lgd))
            # The next word goes in the carry, which keeps its arithmetic out of the loops that gather.
            return counter + 1, obligor, draw(counter + 1), tally

        # A lane of n obligors uses at most n steps, so counters from its stream's start are its own.
        counter = stream.astype(jnp.uint32)
        state = (counter, jnp.broadcast_to(start - 1, scale.shape), draw(counter), tally)
        return lax.while_loop(lambda state: jnp.any(state[1] < end - 1), turn, state)[3]

    return walk


def _gap_scale(pd: Array) -> Array:
    return 1 / jnp.abs(jnp.log1p(-pd.astype(jnp.float32)))


def _step(obligors: Obligors, obligor: Array, struck: Array, lgd: Array) -> _Step:
    def of_defaulter(amounts: Array) -> Array:
        return jnp.where(struck, take(amounts, obligor), 0)

    fixed = None if obligors.fixed is None else of_defaulter(obligors.fixed)
    return _Step(obligor, of_defaulter(obligors.at_stake) * lgd, fixed)


def _exponential(bits: Array) -> Array:
    """A standard exponential, finite and positive, that keeps all 32 bits where it is small.

    Small values decide defaults at tiny PDs. The series is faster than `log1p`, and as accurate.
    """
    u = jnp.minimum((bits.astype(jnp.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    series = u * (1 + u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * (1 / 5)))))
    return jnp.where(u < 1 / 16, series, -jnp.log(1 - u))
