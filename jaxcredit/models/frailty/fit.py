"""A fitted frailty model."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.logit_normal import asset_correlation, mean_probability
from jaxcredit.kernels.scenarios import Cells, Cycle, next_pd
from jaxcredit.models.frailty.design import membership
from jaxcredit.models.results import Estimate, Result, Status
from jaxcredit.tables.history import DIMENSIONS, History


@dataclass(frozen=True)
class Sampling:
    """The quality of the importance sample."""

    draws: int
    effective_draws: float
    tail_index: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrailtyFit(Result):
    """The fitted credit cycle. PDs are for one period of the history.

    Attributes:
        loglik: The log-likelihood, binomial coefficients included, with its Monte Carlo error.
        static_loglik: That of the model without a cycle.
        parameters: The number of parameters estimated.
        sampling: `draws`, `effective_draws` and `tail_index` of the importance weights.
    """

    status: Status
    warnings: tuple[str, ...]
    loadings: str
    loglik: Estimate
    static_loglik: float
    parameters: int
    sampling: Sampling
    _history: History
    _intercept_effects: NDArray  # (category,)
    _loading_effects: NDArray  # (category, factor)
    _persistence: NDArray  # (factor,)
    _intercept_se: NDArray  # (cell,)
    _loading_se: NDArray  # (cell, factor)
    _persistence_se: NDArray
    _path_mean: NDArray  # (period, factor)
    _path_sd: NDArray
    _fitted_defaults: NDArray  # (period,)
    _today: NDArray  # (draw, factor): weighted draws of the last period's factors
    _weights: NDArray

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The sample size is the number of counts with anybody at risk."""
        return self.parameters * math.log(np.count_nonzero(self._history.at_risk)) - 2 * self.loglik

    @property
    def persistence(self) -> Estimate:
        """The frailty factor's autocorrelation from one period to the next."""
        return Estimate(self._persistence[0], self._persistence_se[0])

    @property
    def period_length(self) -> str:
        return self._history.timeline.unit

    @property
    def next_period(self) -> str:
        """The period that `next_pd` is for."""
        return self._history.timeline.label(self._history.timeline.size)

    @property
    def path(self) -> pd.DataFrame:
        """For each period, the frailty's `mean` and `sd`, and the observed and fitted default rates."""
        history = self._history
        at_risk = history.at_risk.sum(axis=1)
        at_risk = np.where(at_risk > 0, at_risk, np.nan)
        return pd.DataFrame(
            {
                "period": history.timeline.labels,
                "mean": self._path_mean[:, 0],
                "sd": self._path_sd[:, 0],
                "observed_rate": history.defaults.sum(axis=1) / at_risk,
                "fitted_rate": self._fitted_defaults / at_risk,
            }
        )

    @property
    def cells(self) -> pd.DataFrame:
        """For each cell, its estimates, its PDs and its implied asset correlation."""
        return self._cells.copy()

    def summary(self) -> pd.DataFrame:
        """`cells`, indexed by rating, and by industry and age if the history has them."""
        return self.cells.set_index(list(self._history.categories))

    @cached_property
    @double_precision
    def _cells(self) -> pd.DataFrame:
        cells = cells_of(self, self._history.cells)
        spread = np.linalg.norm(cells.loading, axis=1)
        return pd.DataFrame(self._history.cell_labels).assign(
            intercept=cells.intercept,
            intercept_se=self._intercept_se,
            frailty_loading=cells.loading[:, 0],
            frailty_loading_se=self._loading_se[:, 0],
            next_pd=np.asarray(next_pd(cells, cycle_of(self))),
            long_run_pd=np.asarray(mean_probability(cells.intercept, spread)),
            asset_correlation=np.asarray(asset_correlation(cells.intercept, spread)),
        )

    def _figures(self) -> dict[str, Any]:
        return {
            "loglik": self.loglik.value,
            "loglik_se": self.loglik.se,
            "static_loglik": self.static_loglik,
            "parameters": self.parameters,
            "aic": self.aic,
            "bic": self.bic,
            "loadings": self.loadings,
            "period_length": self.period_length,
            "next_period": self.next_period,
            "frailty": {"persistence": self.persistence, "path": self.path},
            "cells": [dict.fromkeys(DIMENSIONS) | cell for cell in self._cells.to_dict("records")],
            "macro_factors": [],
            "importance_sampling": asdict(self.sampling),
        }


def history_of(fit: FrailtyFit) -> History:
    return fit._history


def cycle_of(fit: FrailtyFit) -> Cycle:
    return Cycle(fit._persistence, fit._today, fit._weights)


def cells_of(fit: FrailtyFit, codes: NDArray) -> Cells:
    """The parameters of any cells of the history's categories, those that it never saw too."""
    members = membership(fit._history.categories, codes)
    return Cells(members @ fit._intercept_effects, members @ fit._loading_effects)
