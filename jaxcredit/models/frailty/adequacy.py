"""Whether a fit's noise and its long-run PDs agree with its history."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.errors import listing
from jaxcredit.kernels.logit_normal import mean_probability
from jaxcredit.models.frailty.estimates import Errors, long_run_logits
from jaxcredit.models.frailty.estimation import Optimum
from jaxcredit.models.frailty.intervals import Intervals
from jaxcredit.models.frailty.state import Data, Parameters
from jaxcredit.warning import CodedWarning

_FEWEST_EXPECTED = 5  # defaults, for Pearson's statistic to be near its chi-square
_DISPERSED_DEVIATIONS, _DISPERSED_RATIO = 4, 1.5
_MISSED_LEVEL = 1.1  # A smaller ratio of PDs is not worth a warning, however certain it is.


def excess_dispersion(data: Data, fitted_pd: NDArray) -> Iterator[CodedWarning]:
    """A warning if counts scatter about their (period, cell) `fitted_pd` by more than the binomial allows.

    The test is Pearson's. It makes no allowance for the fitted factors, so it errs towards silence.
    """
    history = data.history
    variance = history.at_risk * fitted_pd * (1 - fitted_pd)
    tested = variance >= _FEWEST_EXPECTED
    if data.has_noise or not tested.any():
        return
    ratio = np.mean((history.defaults - history.at_risk * fitted_pd)[tested] ** 2 / variance[tested])
    if ratio > max(_DISPERSED_RATIO, 1 + _DISPERSED_DEVIATIONS * np.sqrt(2 / tested.sum())):
        yield CodedWarning(
            "counts_overdispersed",
            f"The counts vary about the fit {ratio:,.1f} times as much as binomial ones would, as those of "
            "very large pools do. The factors are then forced through every cell, and the standard errors "
            "are too small. Give noise = true (--noise).",
            headline=True,
        )


def missed_levels(data: Data, parameters: Parameters, errors: Errors) -> Iterator[CodedWarning]:
    """A warning of the cells whose long-run PD is further from their mean rate than the errors allow."""
    history = data.history
    fitted, observed = np.asarray(mean_probability(*long_run_logits(data, parameters))), history.mean_rates
    seen = history.at_risk > 0
    larger = np.maximum(fitted, observed)
    variance = (fitted * (1 - fitted) * errors.intercept) ** 2
    if history.is_counted:
        # At the larger of the two PDs, so that a cell with few defaults is not accused.
        variance += larger * np.sum(seen / history.at_risk.clip(1), axis=0) / seen.sum(axis=0) ** 2
    allowed = -ndtri(0.01 / len(fitted)) * np.sqrt(variance)
    is_far = larger > _MISSED_LEVEL * np.minimum(fitted, observed)
    if len(missed := np.flatnonzero(is_far & (np.abs(fitted - observed) > allowed))):
        labels = history.cell_labels
        names = [
            f"{' / '.join(labels[at].values())} ({100 * fitted[at]:.3g}% against {100 * observed[at]:.3g}%)"
            for at in missed
        ]
        remedy = "additive loadings" + ("" if data.has_noise else ", noise = true")
        yield CodedWarning(
            "long_run_pd_missed",
            f"The fitted long-run PD differs from the mean of the observed rates, by more than its error "
            f"allows, for {listing(names, 4)}. Try {remedy}, or exclude any periods that are not typical.",
            headline=True,
        )


def frailty_or_noise(data: Data, optimum: Optimum, intervals: Intervals) -> Iterator[CodedWarning]:
    """A warning if a single series does not show which of its swings last."""
    if not data.has_noise or len(data.history.cells) > 1:
        return
    lower, upper = intervals.persistence
    if optimum.held[0] or not (lower > 0 or upper < 0):
        yield CodedWarning(
            "frailty_or_noise",
            "With a single series, frailty and noise are told apart only by the frailty's persistence, and "
            "that may be 0 here. Their total variance is sound, but not its split, on which losses over "
            "several periods depend. Give a longer history, or a series for each rating.",
        )
