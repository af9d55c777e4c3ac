"""A tally's curves: the kernels, run on counts that are cut to the horizon and padded."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels import survival
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gray import gray_test
from jaxcredit.kernels.kendall import censored_kendall
from jaxcredit.kernels.survival import Bounds, Curve, MonthlyCounts
from jaxcredit.models.cure.tally import Tally
from jaxcredit.models.results import IntervalEstimate
from jaxcredit.tables.workouts import CURED, LOSS, NO_LOSS, OPEN

EVENTS = {"cure_rate": [CURED], "release_rate": [CURED, NO_LOSS]}

_SMALLEST = 128


@dataclass(frozen=True)
class Method:
    """How counts become rates. The last `dependence` holds for all later months."""

    horizon: int
    dependence: tuple[float, ...]
    estimator: str
    interval: str


@dataclass(frozen=True)
class Independence:
    """Kendall's test. `tau` divides by all pairs of loans, and `tau_b` by the untied ones."""

    tau: float
    tau_b: float
    p_value: float
    loans: float


class Rates(NamedTuple):
    """A rate from month 0 to the horizon, with its errors, its 95% intervals and Peterson's bounds."""

    value: NDArray
    se: NDArray
    interval: Bounds
    peterson: Bounds
    covariance: NDArray


@double_precision
def rates(tally: Tally, method: Method, name: str) -> Rates:
    """The curve of `name`, which is "cure_rate" or "release_rate"."""
    counts = _counts(tally, method.horizon, EVENTS[name])
    dependence = monthly_dependence(method, name, len(counts.events))
    options = (method.estimator == "paper", method.interval == "log-log")
    return _cut(_rates(counts, dependence, *options), method.horizon)


def monthly_dependence(method: Method, name: str, months: int) -> NDArray:
    """It applies to the release rate alone: a liquidated loan cannot cure."""
    given = method.dependence if name == "release_rate" else (0.0,)
    return np.pad(np.array(given, float), (0, months), "edge")[:months]


@double_precision
def by_dependence(tally: Tally, horizon: int, name: str, dependences: NDArray) -> NDArray:
    """The rates alone, as (month, dependence)."""
    return np.array(_by_dependence(_counts(tally, horizon, EVENTS[name]), dependences))[: horizon + 1]


@double_precision
def kaplan_meier(
    tally: Tally, method: Method, name: str = "cure_rate", hold: bool = False
) -> tuple[Curve, NDArray, Bounds]:
    """The curve of not having had the event of a rate, its errors and its intervals.

    A competing event censors a loan; or with `hold`, leaves it at risk to the horizon.
    """
    counts = _counts(tally, method.horizon, EVENTS[name])
    return _cut(_kaplan_meier(counts, hold, method.interval == "log-log"), method.horizon)


@double_precision
def incidence(tally: Tally, horizon: int, name: str) -> tuple[NDArray, NDArray]:
    """The chance of having had the event of a rate by each month, and its errors."""
    return _cut(_incidence(_counts(tally, horizon, EVENTS[name])), horizon)


@double_precision
def compare_groups(tallies: Sequence[Tally], horizon: int, name: str) -> dict[str, float] | None:
    """Gray's test. None if the weights are not numbers of loans, or there is nothing to compare."""
    if any(np.any(tally.exits % 1) for tally in tallies):
        return None
    stacked = np.stack([_counts(tally, horizon, EVENTS[name]) for tally in tallies], axis=1)
    stacked[0, :, horizon:] = 0
    padded = np.pad(stacked, [(0, 0), (0, padded_size(len(tallies), 8) - len(tallies)), (0, 0)])
    test = {key: float(value) for key, value in _gray(MonthlyCounts(*padded))._asdict().items()}
    if not np.isfinite(test["p_value"]):
        return None
    return test | {"degrees_of_freedom": round(test["degrees_of_freedom"])}


@double_precision
def average(curve: Rates, amounts: NDArray, interval: str) -> IntervalEstimate:
    """The mean rate of `amounts` by month in default, from month 0. Past the horizon the rate is 0."""
    shares = pad_rows(amounts[: len(curve.value)] / amounts.sum(), len(curve.value))
    value = np.clip(shares @ curve.value, 0, 1)
    se = np.sqrt(max(shares @ curve.covariance @ shares, 0))
    if se < 1e-12:
        return IntervalEstimate(value, se, *(np.clip(shares @ end, 0, 1) for end in curve.interval))
    return with_interval(value, se, interval)


@double_precision
def with_interval(value: float, se: float, interval: str) -> IntervalEstimate:
    """A rate with its 95% interval, from that of one minus the rate."""
    rest = _interval(1 - value, se, interval == "log-log")
    return IntervalEstimate(value, se, 1 - float(rest.upper), 1 - float(rest.lower))


@double_precision
def independence(by_follow_up: coo_array, seed: int) -> Independence | None:
    """Test that time to cure is independent of follow-up. None if either is the same for every loan."""
    counts = by_follow_up.toarray().reshape(by_follow_up.shape[0], 4, -1).swapaxes(0, 1)
    counts = np.pad(counts, [(0, 0), *((0, padded_size(size, 64) - size) for size in counts.shape[1:])])
    tau, tau_b, p_value = _kendall(seed, counts[CURED], counts[NO_LOSS] + counts[LOSS], counts[OPEN])
    test = Independence(float(tau), float(tau_b), float(p_value), float(counts.sum()))
    return test if np.isfinite(test.p_value) else None


def _counts(tally: Tally, horizon: int, events: list[int]) -> MonthlyCounts:
    others = [outcome for outcome in (CURED, NO_LOSS, LOSS) if outcome not in events]
    columns = (tally.at_risk, tally.exits[events].sum(axis=0), tally.exits[others].sum(axis=0))
    counts = MonthlyCounts(*(pad_rows(part[:horizon], padded_size(horizon, _SMALLEST)) for part in columns))
    counts.at_risk[horizon:] = np.inf
    return counts


def _cut(curves: Any, horizon: int) -> Any:
    return jax.tree.map(lambda part: part[(slice(horizon + 1),) * part.ndim].copy(), jax.device_get(curves))


@partial(quick_jit, static_argnums=(2, 3))
def _rates(counts: MonthlyCounts, dependence: Array, paper: bool, log_log: bool) -> Rates:
    used = survival.hold_competing(counts) if paper else counts
    curve = survival.slud_rubinstein(used, dependence)
    interval = survival.rate_intervals(used, curve, log_log=log_log)
    return Rates(curve.value, curve.se, interval, survival.peterson_bounds(counts), curve.covariance)


_by_dependence = quick_jit(jax.vmap(survival.conditional_rates, (None, 0), 1))


@partial(jax.jit, static_argnums=2)
def _interval(value: Array, se: Array, log_log: bool) -> Bounds:
    return (survival.log_log_interval if log_log else survival.plain_interval)(value, se)


@partial(quick_jit, static_argnums=2)
def _kaplan_meier(counts: MonthlyCounts, hold: bool, log_log: bool) -> tuple[Curve, Array, Bounds]:
    at_risk = jnp.where(hold, survival.hold_competing(counts).at_risk, counts.at_risk)
    curve = survival.kaplan_meier(counts._replace(at_risk=at_risk))
    return curve, curve.se, _interval(curve.value, curve.se, log_log)


@quick_jit
def _incidence(counts: MonthlyCounts) -> tuple[Array, Array]:
    curve = survival.cumulative_incidence(counts)
    return curve.value, curve.se


_gray = quick_jit(gray_test)


@quick_jit
def _kendall(seed: Array, *tables: Array) -> tuple:
    return censored_kendall(jax.random.key(seed), *tables)
