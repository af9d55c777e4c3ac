"""The chains of the nowcast's sampler: where they start, and running them."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from numpy.typing import NDArray

from jaxcredit.inference.chains import ChainSettings, run_chains
from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels._gp_var_sweep import SeriesMoves, State, StretchMoves, Target, sweep
from jaxcredit.kernels._student_errors import Tails
from jaxcredit.kernels.gp_var_steps import VarDraw, VarPrior
from jaxcredit.models.nowcast.freedom import padded_periods, plan_moves
from jaxcredit.models.nowcast.priors import blocks_of
from jaxcredit.models.nowcast.problem import NowcastProblem
from jaxcredit.models.nowcast.settings import degree_limits

FIRST_DEVIATION = 3.0  # the prior of a hidden value in the first lags, which have no equation
_LEAD_IN = 40  # sweeps
_OUTLIER = 3.0  # deviations

Records = dict[str, NDArray]
"""The fields of `VarDraw`, the `hidden` values, the `acceptance` and any `degrees`, as (chain, draw, ...)."""


def target_of(problem: NowcastProblem) -> Target:
    """The problem as the sweep takes it, padded to one of a few lengths."""
    size, lags, hidden = problem.data.timeline.size, problem.model.lags, problem.hidden
    periods = np.arange(padded_periods(size))
    moves: tuple[StretchMoves | SeriesMoves, ...]
    if problem.model.proposal == "smp" and hidden.any():
        moving = np.flatnonzero(hidden.any(axis=1))
        reach = max(0 if each.aggregate == "point" else each.step - 1 for each in problem.data.series)
        bands = [pad_rows(problem.freedoms[at].band(reach), len(periods)) for at in moving]
        moves = (SeriesMoves(moving, np.array(bands)),)
    else:
        moves = plan_moves(problem.freedoms, lags)
    places = np.flatnonzero(pad_rows(hidden.T, len(periods)).T).astype(np.int32)
    live = ((periods >= lags) & (periods < size)).astype(float)
    precision = (periods < lags) / FIRST_DEVIATION**2
    places = pad_rows(places, _padded_count(len(places), len(periods)))
    target = Target(
        problem.prior, live, precision, moves, places, problem.shape, degree_limits(problem.model)
    )
    if not _takes_turns(problem):
        return target
    # Each function is drawn with its amplitude, and the lines in their turns, so no block is left to draw.
    no_blocks = problem.prior._replace(blocks=np.zeros((0, 0), np.int32))
    return target._replace(prior=no_blocks, lines=_lines(problem.prior))


def _padded_count(hidden: int, periods: int) -> int:
    """In steps of three quarters of the periods, so that it seldom changes unless they do."""
    step = 3 * periods // 4
    return step * max(-(-hidden // step), 1)


def _takes_turns(problem: NowcastProblem) -> bool:
    """Whether a sweep gives the path and the linear terms several turns. With no function, thinning does."""
    return _has_sums(problem) and len(problem.prior.functions) > 0 and problem.model.proposal == "bridge"


def _has_sums(problem: NowcastProblem) -> bool:
    """Whether a series is seen only through sums, for which the robust form's sampler takes more care."""
    return problem.model.form == "robust" and any(each.aggregate != "point" for each in problem.data.series)


def _lines(prior: VarPrior) -> VarPrior:
    """The prior without its sine series."""
    terms = prior.at_anchor.shape[1]
    deviation = np.vstack([prior.deviation[:1], prior.deviation[1::terms]])
    return prior._replace(
        deviation=deviation,
        blocks=blocks_of(deviation > 0),
        functions=prior.functions[:0],
        amplitude=prior.amplitude[:0],
        at_anchor=prior.at_anchor[:, :1],
    )


def _first_states(problem: NowcastProblem, periods: int, seed: int) -> State:
    """Paths scattered about a straight line through the data, so that R-hat can tell if chains stick."""
    prior, chains, random = problem.prior, problem.model.chains, np.random.default_rng(seed)
    variances = prior.noise / problem.shape.noise_weight
    paths = np.zeros((chains, len(problem.start), periods))
    for path in paths:
        for row, start, freedom, noise in zip(path, problem.start, problem.freedoms, variances, strict=True):
            scatter = random.uniform(0.3, 1) * np.sqrt(noise) * random.normal(size=len(start))
            row[: len(start)] = start + freedom.moves @ scatter
    lengths = prior.lengths[prior.functions[:, 1]].mean(axis=1)
    draw = VarDraw(0 * prior.deviation, np.log(prior.amplitude), lengths, np.diag(variances))
    return State(VarDraw(*(np.repeat(part[None], chains, axis=0) for part in draw)), paths)


def _first_live(target: Target, paths: NDArray) -> NDArray:
    """Periods with an outlier start with little weight, or the first draws would bend to fit them."""
    jumps = np.diff(paths, prepend=paths[..., :1]) ** 2
    return target.live / np.sqrt(np.maximum(jumps.max(axis=1) / _OUTLIER**2, 1))


def _continued(first: State, target: Target, count: int, earlier: Records | None) -> State:
    """Where the `earlier` chains ended, or else `first`; with any tails. `count` values are hidden."""
    draw, paths, chains = first.draw, np.array(first.path), len(first.path)
    if earlier:
        paths.reshape(chains, -1)[:, target.hidden[:count]] = earlier["hidden"][:, -1, :count]
        draw = VarDraw(*(earlier[name][:, -1] for name in VarDraw._fields))
    if target.degrees is None:
        return State(draw, paths)
    least, most = np.asarray(target.degrees).tolist()
    scattered = np.geomspace(least, most, chains + 2)[1:-1].clip(least, most)
    degrees = earlier["degrees"][:, -1] if earlier else scattered
    return State(draw, paths, Tails(degrees, _first_live(target, paths)))


def _uncorrelated(problem: NowcastProblem, target: Target) -> Target:
    """The target with the errors' correlations held near 0, for the chains' first steps.

    Sums do not show which way a series swings within them. Its mirror image, with a slope and a correlation
    of the opposite signs, can trap a chain. With no correlation, the slopes take their signs from the sums.
    """
    weight = np.array(2.0 * len(target.live))
    noise = problem.prior.noise * weight / problem.shape.noise_weight
    return target._replace(
        prior=target.prior._replace(noise=noise),
        shape=problem.shape._replace(noise_weight=weight),
        lines=target.lines and target.lines._replace(noise=noise),
    )


def sample(
    problem: NowcastProblem,
    settings: ChainSettings,
    seed: int,
    mesh: Mesh,
    advance: Callable[[int], None],
    earlier: Records | None = None,
) -> Records:
    """Run the chains.

    Args:
        problem: The series and priors.
        settings: How long the chains run.
        seed: Of the random numbers.
        mesh: The devices that run them.
        advance: Is told of the steps as they are taken.
        earlier: The records of chains to continue. By default they start afresh.

    Returns:
        What each sweep that is kept recorded.
    """
    target, key = target_of(problem), jax.random.fold_in(jax.random.key(seed), earlier is not None)
    states, count = _first_states(problem, len(target.live), seed), problem.hidden.sum()
    if earlier is None and _has_sums(problem):
        lead_in = replace(settings, draws=4, warmup=_LEAD_IN, thin=1)
        steady, lead_key = _uncorrelated(problem, target), jax.random.fold_in(key, settings.chains)
        first = _continued(states, target, count, None)
        earlier = run_chains(Partial(sweep, steady), first, lead_key, lead_in, mesh, lambda _: None)
    states = _continued(states, target, count, earlier)
    records = run_chains(Partial(sweep, target), states, key, settings, mesh, advance)
    return records | {"hidden": records["hidden"][..., :count]}
