"""Where the workouts meet the other models: the credit cycle, and the LGD distribution's mass at 0."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.loss import LgdTable
from jaxcredit.kernels.scenarios import Cells, Cycle, factor_paths
from jaxcredit.models.cure.calendar import Index
from jaxcredit.models.cure.valuation import WorkoutInputs, WorkoutOutline
from jaxcredit.models.frailty.columns import cells_ahead, long_run_cells, past_columns, term_columns
from jaxcredit.models.frailty.forecast import stratified
from jaxcredit.models.frailty.state import CycleInputs
from jaxcredit.models.lgd_inputs import LgdDraws, LgdInputs, LoanLgds, Mixture, mixture_lgds
from jaxcredit.models.regime_cycle import RegimeCycle
from jaxcredit.tables.history import History

_FEWEST_PERIODS = 5
_PATHS = 128
_LONG_RUN = np.array([np.inf])


class CycleOutlook(NamedTuple):
    """The cycle as one number of variance 1, which rises with defaults.

    Attributes:
        past: Its smoothed value in past months. Outside the default history it is 0, its mean.
        paths: [path, month] Equally likely values in the months after the history.
    """

    past: Index
    paths: NDArray


def check_workouts(workouts: WorkoutInputs | WorkoutOutline | None, history: History | None) -> None:
    """To follow the cycle, workouts must have been open in enough periods of a dated default history."""
    if workouts is None or not workouts.outlook.cycle:
        return
    remedy = "Give a default history of the same years, or name adverse_periods in place of cycle."
    if history is None or not history.timeline.dated:
        raise InputError(f"The workouts' option cycle needs a default history with dates. {remedy}")
    timeline = history.timeline
    open_months = workouts.calendars[0].calendar_month
    shared = np.intersect1d(open_months // timeline.months - timeline.first, np.arange(timeline.size))
    if len(shared) < _FEWEST_PERIODS:
        raise InputError(
            f"The workouts were open in {len(shared)} of the default history's periods ({timeline.span}), "
            f"and their option cycle needs {_FEWEST_PERIODS}. {remedy}"
        )


@double_precision
def cycle_outlook(fitted: CycleInputs, future: Cycle, months: int) -> CycleOutlook:
    """The factors and any drivers, combined as the history's last mix of obligors loads on them."""
    data, parameters = fitted.data, fitted.fitted.parameters
    history, timeline = data.history, data.history.timeline

    def of_mix(cells: Cells) -> NDArray:
        loading = history.last_at_risk @ np.asarray(cells.loading)
        loading[data.factors.size : term_columns(data).start] = 0  # Noise is no part of the cycle.
        return loading

    deviation = np.linalg.norm(of_mix(long_run_cells(data, parameters)))
    direction = of_mix(cells_ahead(data, parameters)) / (deviation or 1)
    past = np.append(past_columns(fitted) @ direction, 0)

    def index(calendar_months: NDArray) -> NDArray:
        place = calendar_months // timeline.months - timeline.first
        return past[np.where((place >= 0) & (place < timeline.size), place, -1)]

    draws, shocks = stratified(future, -(-months // timeline.months), blocks=1)
    paths = (np.asarray(factor_paths(future, draws[0], shocks[0])) @ direction).T
    # A few paths stand for all: one from each band of their early values, moved to the mean of all.
    order = np.argsort(paths[:, : 2 * timeline.per_year].sum(axis=1), kind="stable").reshape(_PATHS, -1)
    chosen = paths[order[:, order.shape[1] // 2]]
    chosen += paths.mean(axis=0) - chosen.mean(axis=0)
    return CycleOutlook(index, np.repeat(chosen, timeline.months, axis=1)[:, :months])


def adjusted_lgd(lgd: Any, workouts: WorkoutInputs | WorkoutOutline | None) -> Any:
    """An `LgdInputs` with the release rate as its mass at 0, if asked. An `LgdOutline` is only checked."""
    if workouts is None or not workouts.outlook.adjust_lgd:
        return lgd
    if lgd.encoding is not None or not lgd.has_regimes:
        raise InputError(
            "The workouts' option adjust_lgd sets the LGD distribution's mass at 0, but one fixed LGD or a "
            "recovery model has no such mass. Use the downturn model, or leave out adjust_lgd."
        )
    if isinstance(lgd, LgdInputs) and isinstance(workouts, WorkoutInputs):
        return _with_mass_at_zero(lgd, workouts.unconditional_release)
    return lgd


def long_run_lgd(lgd: LgdInputs) -> dict[str, float]:
    """The mass at 0 and the mean, over the whole cycle."""
    lgds = lgd.distributions(None, _LONG_RUN)
    return {"p0": float(lgds.lossless[0]), "mean_lgd": float(lgds.long_run[0])}


def _with_mass_at_zero(lgd: LgdInputs, p0: float) -> LgdInputs:
    """The same distribution of losses above 0, with this long-run chance of none.

    Every regime's chance of a loss shrinks by one factor; or, if `p0` is the lower, its chance of none.
    """
    before = long_run_lgd(lgd)["p0"]

    def moved(mass: Any) -> Any:
        return mass * p0 / before if p0 < before else 1 - (1 - mass) * (1 - p0) / max(1 - before, 1e-300)

    def distributions(design: NDArray | None, steps_ahead: NDArray) -> LoanLgds:
        return _moved(lgd.distributions(design, steps_ahead), moved, lgd.chain, steps_ahead)

    def draws(count: int, seed: int) -> LgdDraws:
        assert lgd.draws is not None
        drawn = lgd.draws(count, seed)

        def of_draw(draw: int, design: NDArray | None, steps_ahead: NDArray) -> LoanLgds:
            chain = drawn.chain and drawn.chain.of_draws([draw])
            return _moved(drawn.distributions(draw, design, steps_ahead), moved, chain, steps_ahead)

        def means(design: NDArray | None) -> NDArray:
            return np.stack([of_draw(draw, design, _LONG_RUN).means for draw in range(count)])

        return replace(drawn, means=means, distributions=of_draw)

    return replace(lgd, distributions=distributions, draws=draws if lgd.draws else None)


def _moved(lgds: LoanLgds, moved: Callable, chain: RegimeCycle | None, steps_ahead: NDArray) -> LoanLgds:
    table = lgds.quantiles
    if isinstance(table, Mixture):  # Its first component is the mass at 0.
        mass = table.weights[:, :1]
        others = table.weights[:, 1:] * (1 - moved(mass)) / np.maximum(1 - mass, 1e-300)
        weights = np.concatenate([moved(mass), others], axis=1)
        return mixture_lgds(Mixture(weights, table.slices), chain, steps_ahead)
    assert isinstance(table, LgdTable)
    p0 = np.float64(moved(table.p0))
    scale = (1 - p0) / max(1 - table.p0, 1e-300)
    table = table._replace(p0=p0, p1=table.p1 * scale)
    return LoanLgds(scale * lgds.means, scale * lgds.long_run, scale * lgds.realised, np.full(1, p0), table)
