"""One sweep of the sampler of a `GpVar` with hidden values: its parameters, and then its path."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit.kernels._noise import fork
from jaxcredit.kernels._student_errors import Tails, draw_degrees, draw_live, squared_distances
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gp_var import GpVar, var_effects
from jaxcredit.kernels.gp_var_steps import (
    PriorShape,
    VarDraw,
    VarPrior,
    as_var,
    line_step,
    var_parameter_step,
)
from jaxcredit.kernels.smp import Knots, smp_step
from jaxcredit.kernels.stretches import HiddenSeries, SeriesLaw, Stretches, stretch_step

_KNOTS = Knots(np.linspace(-4, 4, 17), np.array(0.5))
_TRIES = 8
_SIDE_BY_SIDE = 50  # draws
_ROUNDS, _TRIES_IN_A_ROUND = 4, 3


class StretchMoves(NamedTuple):
    """Sets of stretches of one shape, to be moved one set after another."""

    series: Array  # (set,)
    stretches: Stretches  # with a leading axis of sets


class SeriesMoves(NamedTuple):
    """The whole series that `smp_step` moves, one after another."""

    series: Array  # (moved,)
    freedom: Array  # (moved, period, band)


class Target(NamedTuple):
    """The posterior to sample, and how its hidden values move."""

    prior: VarPrior
    live: Array  # (period,): 1 where a period has an equation
    precision: Array  # (period,): of the prior of a hidden value that has none
    moves: tuple[StretchMoves | SeriesMoves, ...]
    hidden: Array  # flat places in the path
    shape: PriorShape | None = None
    degrees: Array | None = None  # (2,): the limits of Student's degrees of freedom; None for normal errors
    lines: VarPrior | None = None  # for `line_step`, with which the path then takes turns


class State(NamedTuple):
    """Where a chain stands."""

    draw: VarDraw
    path: Array  # (series, period)
    tails: Tails | None = None


def sweep(target: Target, key: Array, state: State, _number: Array) -> tuple[State, dict[str, Array]]:
    """Draw the parameters given the path, then any scales of the errors, and then move the path.

    A series that is seen only through sums leaves its slopes and covariances vague, while any one path fixes
    them closely. They then move in small steps, so `target.lines` gives them and the path several turns.

    Args:
        target: The posterior.
        key: The two steps read different counters of it.
        state: The chain's.
        _number: The step's number, which the chain runner passes. It is not used.

    Returns:
        The next state, and its record: the fields of `VarDraw`, the `hidden` values, the `acceptance` and
        any `degrees`.
    """
    tails = state.tails
    live = target.live if tails is None else tails.live
    draw, errors = var_parameter_step(key, state.draw, target.prior, state.path, live, target.shape)
    if tails is not None:
        key, tails_key = fork(key, 2)
        draw, tails = _draw_tails(tails_key, target, draw, tails.degrees, errors)
        target = target._replace(live=tails.live)
    if target.lines is None:
        path, _, acceptance = move_path(key, as_var(draw, target.prior), target, state.path, errors)
    else:
        (draw, path, _), shares = lax.scan(
            partial(_round, target), (draw, state.path, errors), fork(key, _ROUNDS)
        )
        acceptance = shares.mean()
    record = draw._asdict() | {"hidden": path.ravel()[target.hidden], "acceptance": acceptance}
    if tails is not None:
        record["degrees"] = tails.degrees
    return State(draw, path, tails), record


def _round(
    target: Target, state: tuple[VarDraw, Array, Array], key: Array
) -> tuple[tuple[VarDraw, Array, Array], Array]:
    assert target.shape is not None and target.lines is not None
    draw, path, errors = state
    draw, errors = line_step(key, draw, target.lines, target.shape, path, errors, target.live)
    model = as_var(draw, target.prior)
    path, errors, acceptance = move_path(key, model, target, path, errors, _TRIES_IN_A_ROUND)
    return (draw, path, errors), acceptance


def _draw_tails(
    key: Array, target: Target, draw: VarDraw, degrees: Array, errors: Array
) -> tuple[VarDraw, Tails]:
    assert target.shape is not None and target.degrees is not None
    keys, series = fork(key, 2), len(errors)
    squares = squared_distances(draw.cov, errors)
    cov_prior = (series + 1 + target.shape.noise_weight, target.prior.noise)
    degrees, factor = draw_degrees(
        keys[0], degrees, target.degrees, draw.cov, cov_prior, squares, target.live
    )
    live = draw_live(keys[1], degrees, squares / factor, series, target.live)
    return draw._replace(cov=factor * draw.cov), Tails(degrees, live)


def redraw_paths(
    key: Array, target: Target, draws: VarDraw, degrees: Array | None, paths: Array, sweeps: Array
) -> Array:
    """Move a path for each of many draws of the parameters, which are held.

    Args:
        key: A random key.
        target: Which values move, and how.
        draws: The parameters, with a leading axis of draws.
        degrees: Each draw's degrees of freedom, or None for normal errors.
        paths: Where each starts, as (draw, series, period).
        sweeps: How often each value is moved.

    Returns:
        The paths after that.
    """
    count, series, periods = paths.shape

    def redraw(key: Array, draw: VarDraw, degrees: Array | None, path: Array) -> Array:
        model = as_var(draw, target.prior)
        effects = jax.vmap(partial(var_effects, model))(jnp.arange(series), path).sum(axis=0)
        lagged = sum(jnp.pad(each, ((0, 0), (lag, 0)))[:, :periods] for lag, each in enumerate(effects))

        def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            keys, own = fork(jax.random.fold_in(key, number), 2), target
            if degrees is not None:
                squares = squared_distances(draw.cov, state[1])
                own = target._replace(live=draw_live(keys[0], degrees, squares, series, target.live))
            return move_path(keys[1], model, own, *state, _TRIES_IN_A_ROUND)[:2]

        return lax.fori_loop(0, sweeps, step, (path, lagged - model.intercept[:, None]))[0]

    # A last, smaller batch would be compiled apart.
    batch = max(size for size in range(1, _SIDE_BY_SIDE + 1) if count % size == 0)
    return lax.map(lambda each: redraw(*each), (fork(key, count), draws, degrees, paths), batch_size=batch)


def move_path(
    key: Array, model: GpVar, target: Target, path: Array, errors: Array, tries: int = _TRIES
) -> tuple[Array, Array, Array]:
    """Propose a move of every hidden value at least once.

    Args:
        key: A random key.
        model: The parameters, which are held.
        target: Which values move, and how.
        path: As (series, period).
        errors: Those that the model leaves on that path, likewise.
        tries: The proposals for each stretch, if the model has functions.

    Returns:
        The new path, its errors, and the share of the proposals that were accepted.
    """
    ends = np.cumsum([0, *(len(moves.series) for moves in target.moves)])
    move = partial(_move, model, SeriesLaw(model.cov, target.live, target.precision), tries)
    counts = jnp.zeros(2)
    for keys, moves in zip(jnp.split(fork(key, ends[-1]), ends[1:-1]), target.moves, strict=False):
        (path, errors), each = lax.scan(move, (path, errors), (keys, *moves))
        counts += each.sum(axis=0)
    return path, errors, counts[0] / counts[1]


def _move(
    model: GpVar, distribution: SeriesLaw, tries: int, state: tuple[Array, Array], given: tuple
) -> tuple[tuple[Array, Array], Array]:
    """The path and its errors after one series' move; and the proposals accepted, and those made."""
    path, errors = state
    key, series, how = given
    arguments = (key, HiddenSeries(path[series], errors), partial(var_effects, model, series), distribution)
    if isinstance(how, Stretches):
        is_linear = not model.weights.size
        moved, accepted = stretch_step(*arguments, how, 1 if is_linear else tries, is_linear)
        made = jnp.any(how.directions != 0, axis=(0, 1))
    else:
        moved, accepted = smp_step(*arguments, _KNOTS, how)
        made = jnp.ones(())
    counts = jnp.stack([jnp.sum(accepted * made), made.sum()])
    return (path.at[series].set(moved.values), moved.errors), counts
