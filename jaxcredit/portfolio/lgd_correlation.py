"""The correlation of the link "cycle", estimated from dated LGDs."""

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.errors import InputError
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.curvature import Curvature
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.optimise import maximise
from jaxcredit.kernels.systematic import link_loglik
from jaxcredit.models.frailty.columns import past_columns
from jaxcredit.models.frailty.state import CycleInputs
from jaxcredit.models.regime_cycle import DatedLgds
from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.factors import reference_portfolio
from jaxcredit.tables.history import History
from jaxcredit.tables.reading.periods import Period
from jaxcredit.warning import CodedWarning

_FEWEST_PERIODS = 5
_LARGEST = 0.99
_REMEDY = "Give correlation, such as 0.3, or LGDs dated within the default history."


def horizon_starts(periods: tuple[Period, ...], undated: str, history: History, horizon: int) -> NDArray:
    """For each LGD period, where the horizon centred on it starts in the history; −1 if it is outside.

    Raises:
        InputError: If too few are inside. `undated` says why there are no periods, if there are none.
    """
    if not periods:
        raise InputError(f"link 'cycle' needs a correlation, and cannot estimate one: {undated} {_REMEDY}")
    timeline = history.timeline
    spans = [timeline.months_of(period) or (-np.inf, 0) for period in periods]
    middle = np.array([first + months / 2 for first, months in spans]) / timeline.months - timeline.first
    is_inside = np.isin(np.floor(middle), np.flatnonzero(history.at_risk.any(axis=1)))
    centred = np.clip(np.floor(middle - horizon / 2 + 0.5), 0, timeline.size - horizon)
    starts = np.where(is_inside, centred, -1).astype(int)
    if (found := len(np.unique(starts[starts >= 0]))) < _FEWEST_PERIODS:
        raise InputError(
            f"link 'cycle' needs a correlation, and cannot estimate one: the LGDs fall in {found} of the "
            f"default history's horizons ({timeline.span}), and {_FEWEST_PERIODS} are needed. {_REMEDY}"
        )
    return starts


def estimate_correlation(
    cycle: CycleInputs, lgds: DatedLgds, share: float, horizon: int
) -> tuple[Estimate, list[CodedWarning]]:
    """Fit a probit of the regime on each period's systematic factor, with the two distributions held.

    The error is clustered by horizon, since the LGDs of one period share more than its factor.

    Args:
        cycle: The fitted credit cycle.
        lgds: The LGDs by period.
        share: The long-run share of defaults in recession, from which the search starts.
        horizon: The number of periods over which the systematic factor is measured.

    Returns:
        The correlation, and any warnings about it.
    """
    history = cycle.data.history
    starts = horizon_starts(lgds.periods, lgds.undated, history, horizon)
    used = starts >= 0
    windows = past_columns(cycle)[starts[used] + np.arange(horizon)[:, None]]
    reference = reference_portfolio(cycle.data, cycle.fitted, horizon)
    scores = reference.systematic(np.zeros(used.sum(), int), windows)[0]

    start = np.array([ndtri(np.clip(share, 0.01, 0.99)), 0])
    found = _fit_probit(start, scores, lgds.evidence[used], lgds.repeats[used])
    probit, gradients, hessian = jax.device_get(found)
    covariance = Curvature.of(-np.nan_to_num(hessian)).covariance
    _, cluster = np.unique((starts[used] + horizon // 2) // horizon, return_inverse=True)
    influence = np.bincount(cluster, gradients @ covariance[1])
    clustered = influence @ influence * len(influence) / max(len(influence) - 2, 1)

    slope, slope_se = probit[1], np.sqrt(np.maximum(clustered, covariance[1, 1]))
    value, se = slope / np.hypot(1, slope), slope_se / np.hypot(1, slope) ** 3
    estimate = Estimate(np.clip(value, -_LARGEST, _LARGEST), se)
    found = f"The LGD correlation estimated from dated LGDs, {estimate:.2f} ± {se:.2f},"
    if not np.isfinite(se) or abs(value) > _LARGEST:
        text = f"{found} is at its bound or has no clear peak. Give correlation instead."
        return estimate, [CodedWarning("lgd_correlation_at_bound", text, headline=True)]
    if value < 2 * se:
        text = (
            f"{found} is not clearly above zero, so the link may not raise the tail. Consider giving "
            "correlation."
        )
        return estimate, [CodedWarning("weak_lgd_correlation", text, headline=True)]
    return estimate, []


@quick_jit
def _fit_probit(start: Array, *data: Array) -> tuple[Array, Array, Array]:
    """The maximum, each period's gradient there, and the Hessian of their sum."""
    probit = maximise(lambda probit: link_loglik(probit, *data).sum(), start, tolerance=1e-9).position
    gradients = jax.jacfwd(link_loglik)
    return probit, gradients(probit, *data), jax.jacfwd(gradients)(probit, *data).sum(axis=0)
