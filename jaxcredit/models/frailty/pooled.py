"""The history as one series of logits, a regression on the drivers whose errors are frailty and noise.

That is linear and Gaussian, so questions that would take hundreds of refits have closed forms in it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.special import expit, logit, softmax

from jaxcredit.models.frailty.starts import observed_logits
from jaxcredit.models.frailty.state import Data, Parameters

_PERSISTENCES = np.tanh(np.arange(-1.5, 3.8, 0.2))
_LOADINGS = np.geomspace(0.005, 10, 120)
_LOADING_PRIOR = 1.0  # the scale of a half-normal, as in the posterior
_LONG_HISTORY = 400  # periods, beyond which the frailty's own error adds next to nothing to a slope's


class Pooled(NamedTuple):
    """The regression, over the observed periods.

    Attributes:
        periods: Their places in the history.
        logits: The cells' mean logit, less its intercepts and its macro factors.
        regressors: [period, 1 + term] A constant, and the drivers' terms.
        loading: The mean loading on the frailty.
        others: [period, period] The covariance of the noise, the sampling error and any industries' factors.
    """

    periods: NDArray
    logits: NDArray
    regressors: NDArray
    loading: NDArray
    others: NDArray

    def correlation(self, persistence: float) -> NDArray:
        """[period, period] That of a factor of this persistence."""
        return persistence ** np.abs(self.periods[:, None] - self.periods)

    def covariance(self, persistence: float) -> NDArray:
        """[period, period] That of the regression's errors."""
        return self.others + np.outer(self.loading, self.loading) * self.correlation(persistence)


def pooled_history(data: Data, parameters: Parameters, smoothed: NDArray) -> Pooled:
    """Weigh the cells by their precision, at a fit's parameters and [period, factor] smoothed factors."""
    history, layout = data.history, data.layout()
    cells, factors = layout.cells(parameters), smoothed[-history.timeline.size :]
    variance = 0.0 if parameters.cell_noise is None else parameters.cell_noise
    if history.is_counted:
        fitted = (
            cells.intercept + factors @ cells.loading.T + data.terms @ (layout.members @ parameters.slope).T
        )
        # Large pools show their own logits. Small ones are taken to first order about the fit.
        pd = (history.defaults + 2) / (history.at_risk + 2 / expit(fitted))
        curvature = history.at_risk * pd * (1 - pd)
        logits = logit(pd) + (history.defaults - history.at_risk * pd) / np.where(curvature > 0, curvature, 1)
        precision = curvature / (1 + variance * curvature)
    else:
        logits, precision = observed_logits(history)[0], history.at_risk / variance
    macro, periods = data.factors.macro, np.flatnonzero(history.is_observed)
    rest = (logits - cells.intercept - factors[:, macro] @ cells.loading[:, macro].T)[periods]
    total = precision[periods].sum(axis=1)
    shares = precision[periods] / total[:, None]
    regressors = np.column_stack([np.ones(len(periods)), data.terms[periods]])
    loadings = shares @ cells.loading
    pooled = Pooled(periods, np.sum(shares * rest, axis=1), regressors, loadings[:, 0], np.diag(1 / total))
    others = pooled.others
    for loading, persistence in zip(
        loadings.T[data.factors.industry], parameters.persistence[data.factors.industry], strict=True
    ):
        others = others + np.outer(loading, loading) * pooled.correlation(persistence)
    return pooled._replace(others=others)


def slope_allowance(pooled: Pooled, persistence: float) -> NDArray:
    """[term, term] What not knowing the frailty's loading and persistence adds to the slopes' covariance.

    A slow driver soaks up some of a slow frailty, so maximum likelihood finds too little of that, and errors
    that are too small. Here the slopes' squared error is averaged over the posterior of those two, on a grid.
    """
    terms = pooled.regressors.shape[1] - 1
    if len(pooled.periods) > _LONG_HISTORY or not np.isfinite(pooled.others).all():
        return np.zeros((terms, terms))
    persistence = float(np.clip(persistence, -_PERSISTENCES[-1], _PERSISTENCES[-1]))
    (fitted,), (plain,), _ = _regressions(pooled, persistence, np.abs(pooled.loading).mean(keepdims=True))
    grid = [_regressions(pooled, each, _LOADINGS) for each in _PERSISTENCES]
    slopes, covariances, logliks = map(np.stack, zip(*grid, strict=True))
    # The grids are even in atanh and in log. The persistence has the reference prior, 1 / √(1 − φ²).
    masses = np.sqrt(1 - _PERSISTENCES[:, None] ** 2) * _LOADINGS
    log_prior = np.log(masses) - (_LOADINGS / _LOADING_PRIOR) ** 2 / 2
    misses = slopes - fitted
    squares = covariances + misses[..., None] * misses[..., None, :]
    variances, axes = np.linalg.eigh(np.tensordot(softmax(logliks + log_prior), squares, 2) - plain)
    return axes * variances.clip(0) @ axes.T


def _regressions(pooled: Pooled, persistence: float, loadings: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """For each of the `loadings`: the slopes, their covariance, and the restricted log-likelihood."""
    correlation = pooled.correlation(persistence)
    # On these axes the frailty is white, and the other errors are independent too.
    others, axes = eigh(pooled.others, correlation)
    logits, regressors = pooled.logits @ axes, axes.T @ pooled.regressors
    weights = 1 / (loadings[:, None] ** 2 + others.clip(1e-12))
    weighted = weights[:, None] * regressors.T
    covariance = np.linalg.inv(weighted @ regressors)
    coefficients = np.einsum("lij,lj->li", covariance, weighted @ logits)
    misfit = np.sum(weights * (logits - coefficients @ regressors.T) ** 2, axis=1)
    volume = (
        np.log(weights).sum(axis=1) + np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(correlation)[1]
    )
    return coefficients[:, 1:], covariance[:, 1:, 1:], (volume - misfit) / 2
