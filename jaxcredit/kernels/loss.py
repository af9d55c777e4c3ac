"""The loss of a book in each scenario, in time that grows with the number of defaults.

Obligors are sorted by cell and cut into lanes. Within a lane all share one PD, so the gap to the
next default is geometric, and a lane jumps from default to default. This is exact. A tile of a few
lanes by many scenarios advances as one vector.

The random bits depend on (key, scenario, lane, step) alone. So a scenario's loss does not depend on
which others run beside it, and any can be replayed to see who defaulted in it.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Float32, Int32, UInt32

from jaxcredit.kernels._contract import forward_only, kernel, no_derivative
from jaxcredit.kernels._lgd_draws import (
    LGD_SLICES,
    MIXTURE_STEPS,
    LgdMixtures,
    LgdTable,
    is_distribution,
    lookup,
)
from jaxcredit.kernels._timing import Clock, Curves, Revaluation, default_time
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.lanes import MAX_LANE_LENGTH, Lanes
from jaxcredit.kernels.thinning import (
    GradedLanes,
    Grades,
    LaneParts,
    curve_reader,
    pooler,
    spare_uniform,
    take,
    thinner,
    unthinned,
)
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

_STEPWISE = (
    "A simulated loss jumps from one set of defaults to the next, so its derivative would be 0 whatever that "
    "of its mean or its ES. Differentiate the expected loss, or take differences with the same key."
)
_LINEAR = "A loss is linear in them: use jax.jvp or jax.jacfwd, or take its parts from group_losses."


class Tile(NamedTuple):
    """How much of the work advances as one vector. It affects the speed, and no default.

    Attributes:
        scenarios: The number of scenarios in a tile.
        rows: The number of rows of `Lanes` in a tile.
    """

    scenarios: int
    rows: int


_ONE_LANE, _NO_OUTCOME = Tile(128, 1), 2**14


def tile_for(platform: str) -> Tile:
    """On a CPU it stays in the first cache. A GPU needs about a million threads to be full."""
    return Tile(128, 1) if platform == "cpu" else Tile(4096, 64)


class Obligors(NamedTuple):
    """A book in order of cell. An obligor that defaults loses `fixed + at_stake × LGD`.

    Each array is (obligor,), and may be padded beyond the last obligor in the lanes.

    Attributes:
        lanes: The book's layout, from `cut_lanes` or `plan_lanes`; or `GradedLanes`, with `grades`.
        at_stake: The amount to which a drawn LGD applies, in any currency. It is held in float32.
        fixed: The amount that a default loses for certain, or None for 0.
        grades: For obligors with PDs of their own, where each reads the scenarios' PD curves: see `thinning`.
        cell: Each obligor's cell, if `plan_lanes` pooled the cells.
    """

    lanes: Lanes | GradedLanes
    at_stake: Float32[Array, " _"]
    fixed: Float32[Array, " _"] | None = None
    grades: Grades | None = None
    cell: Int32[Array, " _"] | None = None


class Scenarios(NamedTuple):
    """States of the economy, given which obligors default independently.

    Attributes:
        number: Each scenario's number, from 0 to 2³² − 1, as (scenario,). With the key, it decides the
            scenario's random bits, so scenarios need distinct numbers.
        pd: The conditional PDs over the horizon, as (scenario, cell); or as (scenario, curve, point) for a
            book with `grades`.
        recession: The probability that a default's LGD comes from the recession regime, as (scenario,).
    """

    number: UInt32[Array, " scenario"]
    pd: Float[Array, "scenario cell *point"]
    recession: Float[Array, " #scenario"]


class _Step(NamedTuple):
    """Where each lane of a tile has landed, and what that loses: 0 once the lane has run out."""

    obligor: Int32[Array, "lane scenario"]
    drawn: Float32[Array, "lane scenario"]
    fixed: Float32[Array, "lane scenario"] | None
    is_by: Array | None  # [slot, lane, scenario] whether it falls by the end of each slot, if that is asked


@kernel(promote=False)
@partial(jax.jit, static_argnames="shape")
def scenario_losses(
    key: UInt32[Array, " 2"],
    scenarios: Scenarios,
    obligors: Obligors,
    lgd: LgdTable | LgdMixtures | None = None,
    shape: Tile | None = None,
) -> Float[Array, " scenario"]:
    """Simulate each obligor's default and LGD, and sum the book's loss in each scenario.

    A derivative by a probability raises an error. One by the amounts is available in forward mode.

    Args:
        key: A random key, typed or raw.
        scenarios: The scenarios' numbers and conditional PDs.
        obligors: The book.
        lgd: The LGD distribution. With None, every LGD is 1.
        shape: The size of a tile. By default it is the one for JAX's default device.

    Returns:
        The losses in the unit of the amounts, as (scenario,). Lanes sum in float32, and totals in the PDs'
        dtype. A scenario's loss is NaN if one of its probabilities is NaN or outside [0, 1]. All are NaN if
        an amount is NaN, or if the lanes reach beyond the amounts or the PDs' columns.
    """
    scenarios, obligors, lgd = _checked("scenario_losses", scenarios, obligors, lgd)
    losses = lane_losses(key, scenarios, obligors, lgd, shape=shape)
    return forward_only(losses, "scenario_losses by the amounts or the LGDs", _LINEAR)


def lane_losses(
    key: Array,
    scenarios: Scenarios,
    obligors: Obligors,
    lgd: LgdTable | LgdMixtures | None,
    clock: Clock | None = None,
    curves: Curves | None = None,
    parts: LaneParts | None = None,
    shape: Tile | None = None,
) -> Array:
    """`scenario_losses`; or with a clock and curves, the [scenario, slot] losses by the end of each slot."""
    dtype = scenarios.pd.dtype
    described = _described(obligors, scenarios.pd.shape[1])
    slots = () if curves is None or (clock and clock.revalues) else (curves.pd.shape[1] - 1,)

    def record(losses: Array, step: _Step) -> Array:
        loss = step.drawn if step.fixed is None else step.drawn + step.fixed
        return losses + (loss if step.is_by is None else jnp.where(step.is_by, loss, 0))

    def of_lanes(lanes: Any, scenarios: Scenarios, curves: Curves | None, shape: Tile | None) -> Array:
        size, rows = _tiled(shape, scenarios, lanes)

        def tile_losses(tile: Scenarios, own: Curves | None) -> Array:
            walk = _walker(key, tile, obligors, lgd, described, record, clock, own)

            def add(total: Array, lanes: Any) -> tuple[Array, None]:
                losses, has_answer = walk(lanes, jnp.zeros((*slots, len(lanes.cell), size), jnp.float32))
                return total + jnp.where(has_answer, losses, jnp.nan).astype(dtype).sum(axis=-2), None

            return lax.scan(add, jnp.zeros((*slots, size), dtype), rows)[0].T

        return _over_tiles(tile_losses, lanes, size, scenarios, curves)

    if parts is None:
        return of_lanes(obligors.lanes, scenarios, curves, shape)

    def add_part(total: Array, part: tuple[Any, Array]) -> tuple[Array, None]:
        lanes, segment = part
        own = scenarios._replace(pd=parts.columns(scenarios.pd, segment))
        return total + of_lanes(
            lanes, own, curves and curves._replace(pd=curves.pd[:, :, segment]), _ONE_LANE
        ), None

    by_part = jax.tree.map(
        lambda each: each.reshape(*parts.segment.shape, 1, *each.shape[2:]), obligors.lanes
    )
    return lax.scan(add_part, jnp.zeros((len(scenarios.pd), *slots), dtype), (by_part, parts.segment))[0]


@kernel(promote=False)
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
    """The losses of `scenario_losses`, with the same defaults, summed by group of obligors.

    Args:
        key: A random key, typed or raw.
        scenarios: The scenarios' numbers and conditional PDs.
        obligors: The book.
        lgd: The LGD distribution. With None, every LGD is 1.
        group: Each obligor's group, from 0, as (obligor,). It may be padded.
        groups: The number of groups, as a Python integer.
        shape: The size of a tile. By default it is the one for JAX's default device.

    Returns:
        The losses as (scenario, 2, group): first the part from drawn LGDs, and then the fixed part. They are
        NaN where those of `scenario_losses` are, and if an obligor is in none of the groups.
    """
    scenarios, obligors, lgd = _checked("group_losses", scenarios, obligors, lgd)
    dtype = scenarios.pd.dtype
    size, rows = _tiled(shape, scenarios, obligors.lanes)
    described = _described(obligors, scenarios.pd.shape[1], _is_index(group, groups))
    scenario = jnp.arange(size)

    def record(sums: Array, step: _Step) -> Array:
        member = group.at[step.obligor].get(mode="clip")
        for part, loss in enumerate((step.drawn, step.fixed)):
            if loss is not None:
                sums = sums.at[scenario, part, member].add(loss.astype(dtype))
        return sums

    def tile_losses(tile: Scenarios) -> Array:
        walk = _walker(key, tile, obligors, lgd, described, record)

        def add(state: tuple[Array, Array], lanes: Any) -> tuple[tuple[Array, Array], None]:
            sums, has_answer = walk(lanes, state[0])
            return (sums, state[1] & has_answer.all(axis=0)), None

        start = (jnp.zeros((size, 2, groups), dtype), jnp.ones(size, bool))
        sums, has_answer = lax.scan(add, start, rows)[0]
        return jnp.where(has_answer[:, None, None], sums, jnp.nan)

    losses = _over_tiles(tile_losses, obligors.lanes, size, scenarios)
    return forward_only(losses, "group_losses by the amounts or the LGDs", _LINEAR)


def _checked(
    name: str, scenarios: Scenarios, obligors: Obligors, lgd: LgdTable | LgdMixtures | None
) -> tuple[Scenarios, Obligors, LgdTable | LgdMixtures | None]:
    """The arguments, once they are known to suit each other. Their probabilities refuse a derivative."""
    graded = obligors.grades is not None
    if graded != isinstance(obligors.lanes, GradedLanes):
        raise ValueError(f"{name}: `obligors.grades` and `GradedLanes` go together, but only one was given.")
    if scenarios.pd.ndim != 2 + graded:
        axes = "(scenario, curve, point), which `obligors.grades` needs" if graded else "(scenario, cell)"
        raise ValueError(f"{name}: `scenarios.pd` has shape {scenarios.pd.shape}, not {axes}.")
    subject = f"{name} by a PD or another probability"
    scenarios, lanes, grades = no_derivative((scenarios, obligors.lanes, obligors.grades), subject, _STEPWISE)
    if isinstance(lgd, LgdTable):
        lgd = LgdTable(*no_derivative((lgd.p0, lgd.p1), subject, _STEPWISE), lgd.expansion, lgd.recession)
    return scenarios, obligors._replace(lanes=lanes, grades=grades), lgd


def _described(obligors: Obligors, cells: int, *more: Array) -> Array:
    """How many obligors, from the first, have a valid entry in every column. `more` are others' validity."""
    valid = [
        ~jnp.isnan(column) for column in jax.tree.leaves((obligors.at_stake, obligors.fixed, obligors.grades))
    ]
    if obligors.cell is not None:
        valid.append(_is_index(obligors.cell, cells))
    size = min(len(column) for column in (*valid, *more))
    whole = reduce(jnp.logical_and, (column[:size] for column in (*valid, *more)))
    return jnp.where(whole, size, jnp.arange(size, dtype=jnp.int32)).min(initial=size)


def _are_sound(lanes: Any, obligors: Array, cells: int) -> Array:
    """Whether each lane lies within so many obligors and columns of PDs."""
    sound = (
        (lanes.start >= 0) & (lanes.end <= obligors) & _is_index(lanes.end - lanes.start, MAX_LANE_LENGTH + 1)
    )
    if isinstance(lanes, GradedLanes):
        sound &= _is_index(lanes.earlier, cells) & _is_index(lanes.later, cells)
    return sound & _is_index(lanes.cell, cells)


def _is_index(index: Array, size: int) -> Array:
    return (index >= 0) & (index < size)


def _tiled(shape: Tile | None, scenarios: Scenarios, lanes: Any) -> tuple[int, Any]:
    """A tile's scenarios, and the lanes with a row for each tile."""
    size, rows = shape or tile_for(jax.default_backend())
    rows = max(min(rows, len(lanes.start)), 1)

    def joined(column: Array) -> Array:
        padded = jnp.pad(column, [(0, -len(column) % rows)] + [(0, 0)] * (column.ndim - 1))
        return padded.reshape(len(padded) // rows, rows * column.shape[1], *column.shape[2:])

    return min(size, max(len(scenarios.number), 128)), jax.tree.map(joined, lanes)


def _over_tiles(
    function: Callable[..., Array], lanes: Any, each: int, scenarios: Scenarios, *more: Any
) -> Array:
    """A tile runs as long as its worst scenario, so scenarios go in order of expected defaults."""
    size, cells = scenarios.pd.shape[:2]
    lengths = (lanes.end - lanes.start).astype(scenarios.pd.dtype)
    cell_size = jnp.zeros(cells, scenarios.pd.dtype).at[lanes.cell].add(lengths)
    order = _rough_order(scenarios.pd.reshape(size, cells, -1)[..., -1] @ cell_size)
    padded = jnp.pad(order, (-size % each, 0), mode="edge")

    def tile(members: Array) -> Array:
        return function(*jax.tree.map(lambda column: column[members], (scenarios, *more)))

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
    described: Array,
    record: Callable[[Array, _Step], Array],
    clock: Clock | None = None,
    curves: Curves | None = None,
) -> Callable[[Any, Array], tuple[Array, Array]]:
    """A function that takes some lanes to their ends, and folds each default into a tally.

    It also says whether each lane has an answer in each scenario, at no cost to the inner loop: a PD that is
    no probability makes its lanes' scale NaN.
    """
    thin: Any = unthinned(key, tile.number, tile.pd)
    if obligors.grades is not None:
        thin = thinner(key, tile.number, tile.pd, obligors.grades)
    if obligors.cell is not None:
        thin = pooler(key, tile.number, tile.pd, obligors.cell)
    read = curves and curve_reader(curves.pd, obligors.grades, obligors.cell)
    by_slot = None if curves is None or curves.recession is None else curves.recession.T
    pick, value = lookup(lgd, tile.number, tile.recession if by_slot is None else 0 * tile.recession)

    def walk(lanes: Any, tally: Array) -> tuple[Array, Array]:
        start, end = lanes.start[:, None], lanes.end[:, None]
        (bound, kept, level), stream = thin(lanes), getattr(lanes, "stream", lanes.start)[:, None]
        scale, pds = _gap_scale(bound), read and read(lanes)

        def strike(row: Array, choice: Array) -> _Step:
            struck = (row < end) & kept(row) if kept else row < end
            obligor = row + (stream - start)
            if clock is None or pds is None:
                return _step(obligors, row, struck, value(choice, row, obligor))
            when = default_time(clock, row, level(row), pds(row), by_slot)
            in_recession = (
                None if by_slot is None else spare_uniform(key, tile.number, obligor) < when.recession
            )
            _, drawn, fixed, _ = _step(obligors, row, struck, value(choice, row, obligor, in_recession))
            loss = when.loss(drawn if fixed is None else drawn + fixed)
            return _Step(row, jnp.where(struck, loss, 0), None, when.is_by)

        def is_open(state: tuple[Array, ...]) -> Array:
            return jnp.any(state[1] < end - 1)

        def draw(counter: Array) -> Array:
            """Gap and LGD entry in one word, so that XLA generates their bits only once."""
            gap_bits, lgd_bits = threefry(key, tile.number, counter)
            gap = jnp.minimum(_exponential(gap_bits) * scale, MAX_LANE_LENGTH)
            return gap.astype(jnp.int32) << 16 | pick(lgd_bits)

        def turn(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            counter, obligor, word, tally = state
            obligor = jnp.minimum(obligor + 1 + (word >> 16), end)
            tally = record(tally, strike(obligor, word & 0xFFFF))
            # The next word goes in the carry, which keeps its arithmetic out of the loops that gather.
            return counter + 1, obligor, draw(counter + 1), tally

        def settle(tally: Array, row: Array, outcome: Array) -> Array:
            assert clock is not None and isinstance(clock.profile, Revaluation)
            drawn = value(outcome & 0xFFFF, row, row + (stream - start))
            _, drawn, fixed, _ = _step(obligors, row, True, drawn)
            return tally + clock.profile.outcome(row, outcome >> 16).loss(
                drawn if fixed is None else drawn + fixed
            )

        def revalue(state: tuple[Array, ...]) -> tuple[Array, ...]:
            """A mover's outcome is settled a turn late, which likewise keeps it apart from what gathers."""
            assert clock is not None and pds is not None
            counter, last, word, tally, outcome = state
            row = jnp.minimum(last + 1 + (word >> 16), end)
            slot = default_time(clock, row, level(row), pds(row), None).slot
            slot = jnp.where(row < end, slot, _NO_OUTCOME)
            return (
                counter + 1,
                row,
                draw(counter + 1),
                settle(tally, last, outcome),
                slot << 16 | word & 0xFFFF,
            )

        # A lane of n obligors uses at most n steps, so counters from its stream's start are its own.
        counter = stream.astype(jnp.uint32)
        state = (counter, jnp.broadcast_to(start - 1, scale.shape), draw(counter), tally)
        if clock is not None and clock.revalues and pds is not None:
            nothing = jnp.full(scale.shape, _NO_OUTCOME << 16, jnp.int32)
            _, last, _, tally, outcome = lax.while_loop(is_open, revalue, (*state, nothing))
            tally = settle(tally, last, outcome)
        else:
            tally = lax.while_loop(is_open, turn, state)[3]
        sound = _are_sound(lanes, described, tile.pd.shape[1])[:, None] & ~jnp.isnan(scale)
        return tally, (start == end) | (sound & is_distribution(lgd, tile.recession, end))

    return walk


def _gap_scale(pd: Array) -> Array:
    return 1 / jnp.abs(jnp.log1p(-pd.astype(jnp.float32)))


def _step(obligors: Obligors, obligor: Array, struck: Array, lgd: Array) -> _Step:
    def of_defaulter(amounts: Array) -> Array:
        return jnp.where(struck, take(amounts, obligor), 0)

    fixed = None if obligors.fixed is None else of_defaulter(obligors.fixed)
    return _Step(obligor, of_defaulter(obligors.at_stake) * lgd, fixed, None)


def _exponential(bits: Array) -> Array:
    """A standard exponential, finite and positive, that keeps all 32 bits where it is small.

    Small values decide defaults at tiny PDs. The series is faster than `log1p`, and as accurate.
    """
    u = jnp.minimum((bits.astype(jnp.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    series = u * (1 + u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * (1 / 5)))))
    return jnp.where(u < 1 / 16, series, -jnp.log(1 - u))
