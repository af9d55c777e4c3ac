"""From through-the-cycle PDs to the parameters of the conditional ones. All of it is differentiable."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.scipy.special import logit

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.basel import basel_correlation
from jaxcredit.kernels.logit_normal import intercept_for, mean_probability
from jaxcredit.kernels.scenarios import Cells, horizon_pd, shifted_pd

_YEAR_PATHS, _CORRECTIONS, _HERMITE_NODES = 4096, 4, 16
TABULATED_LOGITS = np.arange(-20, 8.1, 0.5)  # of the one-year PDs in `tabulated_intercepts`
_ALMOST_SURE = 1 - 1e-15
_ALMOST_NEVER = 1e-100  # Added to a PD, it gives one of 0 a logit, and so a derivative.


class LogitCycle(NamedTuple):
    """How each band's logit PD varies in the long run. Draws add a leading axis.

    Attributes:
        loading: [band, factor] Its loadings on the factors.
        persistence: [factor] The factors' autocorrelations.
        others: [band, lag] The autocovariances of all else that moves it, at each lag within a year.
    """

    loading: Array
    persistence: Array
    others: Array


def at_ends(by_period: Array, ends: Array) -> Array:
    """From cumulative PDs as [period, scenario, ...] to [scenario, end, ...]. The `ends` count from 0."""
    has_begun = jnp.expand_dims(ends > 0, range(1, by_period.ndim))
    return jnp.where(has_begun, by_period[ends - 1], 0).swapaxes(0, 1)


def pd_by_end(cells: Cells, paths: Array, shifts: Array, start: Array, matrix: Array, ends: Array) -> Array:
    """`shifted_pd` by each of some `ends`, as [scenario, end, run, shift]."""
    return at_ends(shifted_pd(cells, paths, shifts, start, matrix), ends)


def cumulative_pds(cells: Cells, paths: Array, matrix: Array | None) -> Array:
    """[period, scenario, cell] `horizon_pd`, or with a matrix `migrating_pd`, by the end of each period."""
    moves = jnp.ones((1, 1)) if matrix is None else matrix
    size, scenarios = len(moves), paths.shape[1]

    def forth(state: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], Array]:
        alive, pd = state
        defaults = alive * horizon_pd(cells, factors[None]).reshape(scenarios, -1, 1, size)
        pd = pd + defaults.sum(axis=-1)
        return (alive - defaults if matrix is None else (alive - defaults) @ moves, pd), pd

    runs = (scenarios, cells.intercept.shape[-1] // size, size)
    start = (jnp.broadcast_to(jnp.eye(size), (*runs, size)), jnp.zeros(runs))
    return jnp.minimum(lax.scan(forth, start, paths)[1], 1).reshape(len(paths), scenarios, -1)


@partial(jax.jit, static_argnames=("per_year", "periods", "years"))
def vasicek_nodes(
    pd: Array,
    correlation: Array | None,
    basel_class: Array | None,
    chain: tuple[Cells, Array, Array] | None,
    *,
    per_year: int,
    periods: int,
    years: int,
) -> tuple[Array, Array]:
    """The unconditional PDs and the asset correlations of Vasicek's model.

    Args:
        pd: [band, node] Through-the-cycle one-year PDs.
        correlation: One asset correlation, or one for each band; or None for Basel's.
        basel_class: [band] The asset class, for Basel's.
        chain: With migration, the `cells`, `start` and `matrix` of `shifted_pd`. A move then shifts a
            loan's logit PD by the difference between the two ratings' long-run ones.
        per_year: The number of periods in a year.
        periods: The number of periods in all.
        years: How many systematic factors they are divided among.

    Returns:
        The [year, period, band, node] PDs of those who begin each year, and the [band, node] correlations.
    """
    if correlation is None:
        assert basel_class is not None
        by_node = basel_correlation(pd, basel_class[:, None])
    else:
        by_node = jnp.broadcast_to(correlation[..., None], pd.shape)
    if chain is None:
        within = _compounded(pd, (1 + jnp.arange(periods // years))[:, None, None] / per_year)
        return jnp.broadcast_to(within, (years, *within.shape)), by_node

    cells, start, matrix = chain
    without_cycle, shifts = calm_chain(pd, cells, start, per_year)
    cumulative = shifted_pd(without_cycle, jnp.zeros((periods, 1, 1)), shifts, start, matrix)[:, 0]
    return by_year(cumulative - (pd == 0) * lax.stop_gradient(cumulative), years), by_node


@partial(jax.jit, static_argnames="per_year")
def calm_chain(pd: Array, cells: Cells, start: Array, per_year: int) -> tuple[Cells, Array]:
    """Cells that stay at their long-run PDs, and the shifts that give each node its `pd` at first."""
    long_run = logit(mean_probability(cells.intercept, safe_root(jnp.sum(cells.loading**2, axis=1))))
    at_start = jnp.sum(long_run.reshape(start.shape) * start, axis=1, keepdims=True)
    shifts = logit(_compounded(pd + _ALMOST_NEVER, 1 / per_year)) - at_start
    return Cells(long_run, jnp.zeros((len(long_run), 1))), shifts


def by_year(cumulative: Array, years: int) -> Array:
    """From [period, ...] cumulative PDs to [year, period, ...] ones, for those who survive to each year."""
    within = cumulative.reshape(years, -1, *cumulative.shape[1:])
    before = jnp.concatenate([jnp.zeros_like(within[:1, :1]), within[:-1, -1:]])
    return ((within - before) / (1 - jnp.minimum(before, _ALMOST_SURE))).clip(None, 1)


@jax.jit
def yearly_intercepts(pd: Array, cycle: LogitCycle) -> Array:
    """The intercepts at which a year of the stationary cycle gives these PDs.

    A period's mean PD is by quadrature. Sobol's points give only the year's PD as a multiple of it.

    Args:
        pd: [band, node] Through-the-cycle one-year PDs.
        cycle: How each band's logit PD varies.

    Returns:
        The [band, node] intercepts.
    """
    pd, per_year = pd + _ALMOST_NEVER, cycle.others.shape[-1]
    autocorrelations = jnp.stack([cycle.persistence**lag for lag in range(per_year)])
    autocovariances = cycle.loading**2 @ autocorrelations.T + cycle.others
    logit_sd = safe_root(autocovariances[:, :1])
    period_pd = _compounded(pd, 1 / per_year)
    if per_year > 1:
        noise = scipy.special.ndtri(scipy.stats.qmc.Sobol(per_year, seed=0).random(_YEAR_PATHS)).T
        apart = np.abs(np.subtract.outer(np.arange(per_year), np.arange(per_year)))

        def corrected(band: tuple[Array, ...]) -> Array:
            goal, first_guess, by_lag, logit_sd = band
            logits = _principal_root(by_lag[apart]) @ noise

            def correct(_: int, period_pd: Array) -> Array:
                chances = jax.nn.sigmoid(intercept_for(period_pd, logit_sd)[:, None, None] + logits)
                yearly = -jnp.expm1(_log_survival(chances).sum(axis=1)).mean(axis=1)
                multiple = jnp.log1p(-goal) / _log_survival(yearly)
                return -jnp.expm1(multiple * _log_survival(chances.mean(axis=(1, 2))))

            return lax.fori_loop(0, _CORRECTIONS, correct, first_guess)

        period_pd = lax.map(jax.checkpoint(corrected), (pd, period_pd, autocovariances, logit_sd))
    return intercept_for(period_pd, logit_sd)


@jax.jit
def tabulated_intercepts(pd: Array, cycle: LogitCycle) -> Array:
    """`yearly_intercepts` for PDs of any shape that share one band's cycle, by a cubic through a table.

    Its cost does not grow with their number. Beyond the table, an intercept moves as its PD's logit does.
    """
    table = yearly_intercepts(jax.nn.sigmoid(TABULATED_LOGITS)[None], cycle)[0]
    logits = logit(pd + _ALMOST_NEVER)
    inside = jnp.clip(logits, TABULATED_LOGITS[0], TABULATED_LOGITS[-1])
    place = (inside - TABULATED_LOGITS[0]) / (TABULATED_LOGITS[1] - TABULATED_LOGITS[0])
    node = jnp.clip(place.astype(int), 1, len(table) - 3)
    return through_four([table[node + step] for step in (-1, 0, 1, 2)], place - node) + logits - inside


def through_four(values: list[Array], share: Array) -> Array:
    """The cubic through four evenly spaced values, at a `share` of the way between the middle two."""
    before, below, above, after = values
    bend = (2 - share) * (before - 2 * below + above) + (1 + share) * (below - 2 * above + after)
    return below + share * (above - below - (1 - share) * bend / 6)


@jax.jit
def intercept_changes(pd: Array, intercepts: Array, at_fit: LogitCycle, at_draws: LogitCycle) -> Array:
    """How far `yearly_intercepts` move when drawn parameters take the place of the fitted ones.

    It treats a year's periods as equally correlated, which is close enough for a difference.

    Args:
        pd: [band, node] Through-the-cycle one-year PDs.
        intercepts: [band, node] Their intercepts at the fit.
        at_fit: How each band's logit PD varies, at the fitted parameters.
        at_draws: The same, with a leading axis of draws.

    Returns:
        The [draw, band, node] changes.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    weights = weights / weights.sum()
    goal, per_year = jnp.log(-jnp.log1p(-pd - _ALMOST_NEVER)), at_fit.others.shape[-1]

    def solve(cycle: LogitCycle) -> Array:
        loading, persistence, others = cycle
        shared = _shared_variance(jnp.stack([persistence**lag for lag in range(per_year)], axis=1))
        others_shared = _shared_variance(others)
        shared_sd = safe_root(loading**2 @ shared + others_shared)[:, None, None]
        own_sd = safe_root(loading**2 @ (1 - shared) + others[:, 0] - others_shared)[:, None, None, None]

        def log_hazard(intercept: Array) -> Array:
            logits = intercept[..., None] + shared_sd * nodes
            if per_year == 1:
                period_pd = jax.nn.sigmoid(logits)
            else:
                period_pd = jax.nn.sigmoid(logits[..., None] + own_sd * nodes) @ weights
            return jnp.log(-jnp.log1p(-_compounded(period_pd, per_year) @ weights))

        def newton_step(_: int, intercept: Array) -> Array:
            value, slope = jax.jvp(log_hazard, (intercept,), (jnp.ones_like(intercept),))
            return intercept + jnp.nan_to_num((goal - value) / slope).clip(-3, 3)

        return lax.fori_loop(0, _CORRECTIONS + 1, newton_step, intercepts)

    stacked = jax.tree.map(lambda fit, draws: jnp.concatenate([fit[None], draws]), at_fit, at_draws)
    solved = lax.map(jax.checkpoint(solve), stacked)
    return solved[1:] - solved[0]


def _compounded(pd: Array, periods: Array | float) -> Array:
    """The PD over so many periods, at a constant hazard."""
    return -jnp.expm1(periods * jnp.log1p(-pd))


def _log_survival(pd: Array) -> Array:
    return jnp.log1p(-jnp.minimum(pd, _ALMOST_SURE))


def _shared_variance(autocovariances: Array) -> Array:
    """The mean covariance over all pairs of a year's periods, from the [..., lag] autocovariances."""
    periods, variance = autocovariances.shape[-1], autocovariances[..., 0]
    if periods == 1:
        return variance
    pairs = periods - np.arange(1, periods)
    return jnp.clip(autocovariances[..., 1:] @ (pairs / pairs.sum()), 0, variance)


def safe_root(variance: Array) -> Array:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def _principal_root(covariance: Array) -> Array:
    """A square root with the largest component first, where Sobol's points are most even."""
    values = jnp.linalg.eigvalsh(lax.stop_gradient(covariance))
    # Eigenvectors have no derivative where two eigenvalues meet, as they do with no cycle.
    are_distinct = jnp.diff(values).min() > 1e-12 * values[-1]
    values, vectors = jnp.linalg.eigh(jnp.where(are_distinct, covariance, lax.stop_gradient(covariance)))
    return (vectors * safe_root(values))[:, ::-1]
