"""One sweep of the nowcast's sampler, and its chains."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial
from numpy.typing import NDArray

from jaxcredit.inference.chains import ChainSettings, run_chains
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels._noise import fork
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gp_var import GpVar, var_effects
from jaxcredit.kernels.gp_var_steps import VarDraw, VarPrior, as_var, var_parameter_step
from jaxcredit.kernels.smp import Knots, smp_step
from jaxcredit.kernels.stretches import HiddenSeries, SeriesLaw, Stretches, stretch_step
from jaxcredit.models.nowcast.freedom import Moves, plan_moves
from jaxcredit.models.nowcast.problem import NowcastProblem

FIRST_DEVIATION = 3.0  # the prior of a hidden value in the first lags, which have no equation

_KNOTS = Knots(np.linspace(-4, 4, 17), np.array(0.5))
_TRIES = 8

Records = dict[str, NDArray]
"""The fields of `VarDraw`, the `hidden` values and the `acceptance`, as (chain, draw, ...)."""


class Whole(NamedTuple):
    """The series that `smp_step` moves, one after another."""

    series: NDArray
    freedom: NDArray


class Target(NamedTuple):
    prior: VarPrior
    live: NDArray
    precision: NDArray
    moves: tuple[Moves | Whole, ...]
    hidden: NDArray  # flat places in the path


class State(NamedTuple):
    draw: VarDraw
    path: Array


def target_of(problem: NowcastProblem) -> Target:
    size, lags, hidden = problem.data.timeline.size, problem.model.lags, problem.hidden
    periods = np.arange(padded_size(size, 64))
    moves: tuple[Moves | Whole, ...]
    if problem.model.proposal == "smp" and hidden.any():
        moving = np.flatnonzero(hidden.any(axis=1))
        reach = max((each.step - 1) * (each.aggregate != "point") for each in problem.data.series)
        moves = (
            Whole(
                moving, np.array([pad_rows(problem.freedoms[at].band(reach), len(periods)) for at in moving])
            ),
        )
    else:
        moves = plan_moves(problem.freedoms, lags)
    places = np.flatnonzero(pad_rows(hidden.T, len(periods)).T).astype(np.int32)
    live, first = (periods >= lags) & (periods < size), (periods < lags) / FIRST_DEVIATION**2
    return Target(problem.prior, live * 1.0, first, moves, pad_rows(places, padded_size(len(places))))


def first_states(problem: NowcastProblem, periods: int, seed: int) -> State:
    """Paths scattered about a straight line through the data, so that R-hat can tell if chains stick."""
    prior, chains, random = problem.prior, problem.model.chains, np.random.default_rng(seed)
    paths = np.zeros((chains, len(problem.start), periods))
    for path in paths:
        for row, start, freedom, noise in zip(
            path, problem.start, problem.freedoms, prior.noise, strict=True
        ):
            scatter = random.uniform(0.3, 1) * np.sqrt(noise) * random.normal(size=len(start))
            row[: len(start)] = start + freedom.moves @ scatter
    lengths = prior.lengths[prior.functions[:, 1]].mean(axis=1)
    draw = VarDraw(0 * prior.deviation, np.log(prior.amplitude), lengths, np.diag(prior.noise))
    return State(VarDraw(*(np.repeat(part[None], chains, axis=0) for part in draw)), paths)


def sample(
    problem: NowcastProblem,
    settings: ChainSettings,
    seed: int,
    mesh: Mesh,
    advance: Callable[[int], None],
    earlier: Records | None = None,
) -> Records:
    """The chains start afresh, or where the `earlier` ones ended."""
    target, key = target_of(problem), jax.random.fold_in(jax.random.key(seed), earlier is not None)
    states, count = first_states(problem, len(target.live), seed), problem.hidden.sum()
    if earlier:
        states.path.reshape(settings.chains, -1)[:, target.hidden[:count]] = earlier["hidden"][:, -1]
        states = State(VarDraw(*(earlier[name][:, -1] for name in VarDraw._fields)), states.path)
    records = run_chains(Partial(sweep, target), states, key, settings, mesh, advance)
    return records | {"hidden": records["hidden"][..., :count]}


def sweep(target: Target, key: Array, state: State, _: Array) -> tuple[State, dict[str, Array]]:
    """The two steps read different counters of the key."""
    draw, errors = var_parameter_step(key, state.draw, target.prior, state.path, target.live)
    path, _, acceptance = move_path(key, as_var(draw, target.prior), target, state.path, errors)
    return State(draw, path), draw._asdict() | {
        "hidden": path.ravel()[target.hidden],
        "acceptance": acceptance,
    }


def move_path(
    key: Array, model: GpVar, target: Target, path: Array, errors: Array
) -> tuple[Array, Array, Array]:
    """Every hidden value moved at least once; the errors then; and the share of proposals accepted."""
    ends, counts = np.cumsum([0, *(len(moves.series) for moves in target.moves)]), jnp.zeros(2)
    move = partial(_move, model, SeriesLaw(model.cov, target.live, target.precision))
    for keys, moves in zip(jnp.split(fork(key, ends[-1]), ends[1:-1]), target.moves, strict=False):
        (path, errors), each = lax.scan(move, (path, errors), (keys, *moves))
        counts += each.sum(axis=0)
    return path, errors, counts[0] / counts[1]


def _move(
    model: GpVar, law: SeriesLaw, state: tuple[Array, Array], given: tuple
) -> tuple[tuple[Array, Array], Array]:
    """Also the proposals accepted, and those made."""
    (path, errors), (key, series, how) = state, given
    arguments = (key, HiddenSeries(path[series], errors), partial(var_effects, model, series), law)
    if isinstance(how, Stretches):
        moved, accepted = stretch_step(
            *arguments, how, *((_TRIES, False) if model.weights.size else (1, True))
        )
        made = jnp.any(how.directions != 0, axis=(0, 1))
    else:
        (moved, accepted), made = smp_step(*arguments, _KNOTS, how), jnp.ones(())
    return (path.at[series].set(moved.values), moved.errors), jnp.stack(
        [jnp.sum(accepted * made), made.sum()]
    )
