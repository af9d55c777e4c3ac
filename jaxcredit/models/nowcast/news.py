"""What each new release changed in the nowcast, after Bańbura and Modugno (2014).

A release's impact is its surprise, times its weight in the regression of the nowcast on all the surprises.
The model is taken at its mean parameters, with each function replaced by its tangent along the mean path.
The path is then normal, with a banded precision, so that every conditional mean is one sparse solve.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gp_var import var_effects
from jaxcredit.kernels.gp_var_steps import VarDraw, VarPrior, as_var
from jaxcredit.models.nowcast.fit import News
from jaxcredit.models.nowcast.problem import NowcastProblem
from jaxcredit.models.nowcast.sampler import FIRST_DEVIATION

_UNREVISED = 1e-8  # deviations


class _Cell(NamedTuple):
    """One of a series' own values, by its last period."""

    end: int
    series: int


def explain_news(problem: NowcastProblem, draw: VarDraw, path: NDArray, means: Sequence[NDArray]) -> News:
    """Split the change in each nowcast since the problem's previous fit among its causes.

    Args:
        problem: The series, with the previous fit's.
        draw: The mean parameters.
        path: The mean standardised past and forecast, as (series, period). It covers the open values.
        means: For each series, the present nowcast of each value after its last.
    """
    assert problem.previous is not None
    data, (earlier, targets), size = problem.data, problem.previous, path.shape[1]
    cells = [_Cell(int(end), at) for at, each in enumerate(data.series) for end in each.seen[0]]
    now, then = np.concatenate([each.seen[1] for each in data.series]), np.concatenate(earlier)
    owner, is_known = np.array([cell.series for cell in cells]), ~np.isnan(then)
    new = np.array(sorted(np.flatnonzero(~is_known), key=lambda at: cells[at]), int)
    open_cells = []
    for target in targets:
        series = data.series[target.series]
        open_cells.append(
            _Cell(series.end + series.step * (len(series.levels) + target.ahead), target.series)
        )

    # Rows that turn the standardised path into values in the user's units, less their `centres`.
    rows, open_rows = (_rows(problem, each, size) for each in (cells, open_cells))
    centres = (problem.centre * [each.weights.sum() for each in data.series])[owner]
    units = problem.scale[owner]
    precision, pull = _information(problem, draw, path)
    known = rows[is_known]
    solve = splu(sparse.block_array([[precision, known.T], [known, None]], format="csc")).solve

    def conditional(pulls: NDArray, values: NDArray) -> NDArray:
        return solve(np.concatenate([pulls, values]))[: path.size]

    changes = ((now - then) / units)[is_known]
    revised = np.unique(owner[is_known][np.abs(changes) > _UNREVISED])
    moved = conditional(
        np.zeros((path.size, len(revised))), changes[:, None] * (owner[is_known, None] == revised)
    )
    expected = centres[new] + units[new] * (
        rows[new] @ conditional(pull, ((now - centres) / units)[is_known])
    )
    covariances = conditional(rows[new].T.toarray(), np.zeros((known.shape[0], len(new))))
    weights = np.linalg.solve(rows[new] @ covariances, (open_rows @ covariances).T).T
    open_units = problem.scale[[cell.series for cell in open_cells], None]

    def labels(cells: Sequence[_Cell]) -> tuple[tuple[str, ...], ...]:
        return tuple((data.names[at], data.series[at].label(data.timeline, end)) for end, at in cells)

    return News(
        targets=labels(open_cells),
        releases=labels([cells[at] for at in new]),
        revised=tuple(data.names[at] for at in revised),
        previous=np.array([each.previous for each in targets]),
        present=np.array([means[each.series][each.ahead] for each in targets]),
        observed=now[new],
        expected=expected,
        weights=open_units * weights / units[new],
        revisions=open_units * (open_rows @ moved),
    )


def _rows(problem: NowcastProblem, cells: Sequence[_Cell], size: int) -> sparse.csr_array:
    """Each cell's weights on the flattened path."""
    weights = [each.weights for each in problem.data.series]
    entries = [weights[cell.series] for cell in cells]
    places = [at * size + end + np.arange(1 - len(weights[at]), 1) for end, at in cells]
    starts = np.cumsum([0, *map(len, entries)])
    shape = (len(cells), len(weights) * size)
    return sparse.csr_array((np.concatenate(entries), np.concatenate(places), starts), shape)


def _information(problem: NowcastProblem, draw: VarDraw, path: NDArray) -> tuple[sparse.csr_array, NDArray]:
    """The precision of the flattened path before anything is seen, and that times its mean."""
    (series, size), lags = path.shape, problem.model.lags
    effects, slopes = map(np.asarray, _tangents(draw, problem.prior, path))
    # The errors of the periods that have an equation are `design @ path - offsets`.
    places = np.arange(lags, size) - np.arange(lags + 1)[:, None]
    source, lag, equation, period = np.indices((series, lags + 1, series, size - lags)).reshape(4, -1)
    at = (source, lag, equation, places[lag, period])
    error = equation * (size - lags) + period
    design = sparse.csr_array((slopes[at], (error, source * size + at[3])), (error.max() + 1, path.size))
    offsets = np.repeat(draw.coefficients[0], size - lags)
    offsets -= np.bincount(error, effects[at] - slopes[at] * path[source, at[3]])
    weighted = design.T @ sparse.kron(np.linalg.inv(draw.cov), sparse.eye_array(size - lags))
    first = np.tile(np.arange(size) < lags, series) / FIRST_DEVIATION**2
    return weighted @ design + sparse.diags_array(first), weighted @ offsets


@quick_jit
def _tangents(draw: VarDraw, prior: VarPrior, path: Array) -> tuple[Array, Array]:
    """`var_effects` and their slopes, each as (series, 1 + lag, equation, period)."""
    model = as_var(draw, prior)

    def own(series: Array, values: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda values: var_effects(model, series, values), (values,), (jnp.ones_like(values),))

    return jax.lax.map(lambda each: own(*each), (jnp.arange(len(path)), path))
