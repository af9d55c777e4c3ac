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
from jaxtyping import Float, Float32, Int32, UInt16, UInt32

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

LGD_SLICES = 2048
MIXTURE_STEPS = 2**15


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


class LgdTable(NamedTuple):
    """Atoms at 0 and 1; between them, the means of equally likely slices of each regime's law."""

    p0: Float[Array, ""]
    p1: Float[Array, ""]
    expansion: Float[Array, " LGD_SLICES"]
    recession: Float[Array, " LGD_SLICES"]


class LgdMixtures(NamedTuple):
    """Each obligor's own weights on shared components, in each of two regimes, or one set for all.

    `edges` are the cumulative weights, out of MIXTURE_STEPS, and `slices` are as in `LgdTable`. A scenario is
    wholly in the second regime if its `recession` is over a half, and otherwise in the first.
    """

    edges: UInt16[Array, "2 #obligor component-1"]
    slices: Float[Array, "component LGD_SLICES"]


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
    pick, value = (
        _mixture_lookup(lgd, tile) if isinstance(lgd, LgdMixtures) else _lgd_lookup(lgd, tile.recession)
    )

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


def _lgd_lookup(lgd: LgdTable | None, recession: Array) -> tuple[Callable, Callable]:
    """A function from random bits to 16 bits of a choice, and one from that, row and obligor to an LGD.

    The whole word chooses among the atoms and the regimes, so their probabilities are exact to
    2⁻³². Its low bits choose the slice.
    """
    if lgd is None:
        return lambda bits: jnp.zeros_like(bits, jnp.int32), lambda choice, *_: jnp.ones_like(
            choice, jnp.float32
        )
    atoms = lgd.p0 + lgd.p1
    zero, one, slump = (_to_bits(p) for p in (lgd.p0, atoms, atoms + (1 - atoms) * recession))

    def pick(bits: Array) -> Array:
        piece = (bits % LGD_SLICES).astype(jnp.int32)
        piece = jnp.where(bits < slump, piece + LGD_SLICES, piece)
        return jnp.where(bits < zero, 2 * LGD_SLICES, jnp.where(bits < one, 2 * LGD_SLICES + 1, piece))

    ends = jnp.arange(2, dtype=lgd.expansion.dtype)
    values = jnp.concatenate([lgd.expansion, lgd.recession, ends]).astype(jnp.float32)
    return pick, lambda choice, *_: take(values, choice)


def _mixture_lookup(lgd: LgdMixtures, tile: Scenarios) -> tuple[Callable, Callable]:
    """The choice picks the component. Hashed with the scenario and the obligor, it picks the slice too."""
    _, rows, count = lgd.edges.shape
    edges, values = lgd.edges.ravel(), lgd.slices.astype(jnp.float32).ravel()
    first, salt = (
        jnp.where(tile.recession > 0.5, rows, 0).astype(jnp.uint32),
        tile.number * np.uint32(0x9E3779B1),
    )

    def value(choice: Array, row: Array, obligor: Array) -> Array:
        own = obligor.astype(jnp.uint32)
        row = (first + jnp.minimum(row.astype(jnp.uint32), rows - 1) if rows > 1 else first) * count
        component = sum((choice >= take(edges, row + place)).astype(jnp.uint32) for place in range(count))
        mixed = (salt + (own << 15) + choice.astype(jnp.uint32)) * np.uint32(0x85EBCA6B)
        mixed = (mixed ^ mixed >> 15) * np.uint32(0xC2B2AE35)
        return take(values, component * LGD_SLICES + (mixed >> 21))

    return lambda bits: (bits % MIXTURE_STEPS).astype(jnp.int32), value


def _to_bits(probability: Array) -> Array:
    top = np.uint32(2**32 - 1)
    return jnp.where(probability < 1, (probability * 2.0**32).astype(jnp.uint32), top)


def _exponential(bits: Array) -> Array:
    """A standard exponential, finite and positive, that keeps all 32 bits where it is small.

    Small values decide defaults at tiny PDs. The series is faster than `log1p`, and as accurate.
    """
    u = jnp.minimum((bits.astype(jnp.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    series = u * (1 + u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * (1 / 5)))))
    return jnp.where(u < 1 / 16, series, -jnp.log(1 - u))
