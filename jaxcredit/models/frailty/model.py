"""The frailty model: default counts in, a fitted credit cycle out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import check_choice, check_seed, check_whole
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.scenarios import Cells, weighted_pd
from jaxcredit.kernels.weights import effective_size, tail_index
from jaxcredit.models.frailty.design import Design, build_design
from jaxcredit.models.frailty.estimation import Optimum, find_optimum, split
from jaxcredit.models.frailty.fit import FrailtyFit, Sampling
from jaxcredit.models.results import Estimate, status_of
from jaxcredit.tables.history import History, read_history
from jaxcredit.tables.periods import PERIOD_MONTHS
from jaxcredit.tables.reader import Columns, TableLike


@dataclass(frozen=True, kw_only=True)
class FrailtyModel:
    """Binomial default counts whose logit moves with one latent AR(1) factor.

    Attributes:
        loadings: "common" for one loading, or "additive" for an effect of each rating, industry and age.
        draws: The number of importance-sampling draws, in antithetic pairs.
        period_length: "year", "half-year", "quarter" or "month". By default the periods tell it, and
            plain integers count years.
    """

    loadings: str = "common"
    draws: int = 2000
    period_length: str | None = None

    def __post_init__(self) -> None:
        check_choice("loadings", self.loadings, ("common", "additive"))
        check_whole("draws", self.draws, 100, 100_000)
        if self.period_length is not None:
            check_choice("period_length", self.period_length, PERIOD_MONTHS)

    def fit(
        self, table: TableLike, *, seed: int = 0, columns: Columns = None, drop: Sequence[str] = ()
    ) -> FrailtyFit:
        """Fit a table of `period`, `rating`, `at_risk` and `defaults`; `industry` and `age` are optional."""
        check_seed(seed)
        return estimate_frailty(prepare_frailty(self, table, columns, drop), seed)


class FrailtyProblem(NamedTuple):
    """A history that has passed every check, and is ready to fit."""

    model: FrailtyModel
    history: History
    design: Design
    warnings: list[str]


def prepare_frailty(
    model: FrailtyModel, table: TableLike, columns: Columns, drop: Sequence[str]
) -> FrailtyProblem:
    history, name, warnings = read_history(table, columns, drop, model.period_length)
    design, design_warnings = build_design(history, name, model.loadings)
    return FrailtyProblem(model, history, design, warnings + design_warnings)


@double_precision
def estimate_frailty(problem: FrailtyProblem, seed: int) -> FrailtyFit:
    model, history, design, warnings = problem
    optimum = find_optimum(history, design, model.draws, seed)
    intercepts, loadings, persistence = split(optimum.point.position, design)
    intercept_axes, loading_axes, persistence_axis = split(np.eye(len(optimum.point.position)), design)
    covariance = optimum.curvature.covariance

    # The likelihood cannot tell the factor from its negative: higher is made to mean more defaults.
    cell_loadings = design.members @ design.loading_basis @ loadings
    sign = 1 if history.defaults.sum(axis=0) @ cell_loadings >= 0 else -1
    weights = optimum.draws.weights.ravel()
    paths = sign * optimum.draws.paths.reshape(len(weights), -1, 1)
    path_mean = np.tensordot(weights, paths, 1)

    sampling = Sampling(len(weights), float(effective_size(weights)), float(tail_index(weights)))
    failure = _failure(optimum, cell_loadings, np.tanh(persistence[0]), model)
    return FrailtyFit(
        status=status_of(not failure),
        warnings=(*failure, *warnings, *([] if failure else _doubts(optimum, sampling))),
        loadings=model.loadings,
        loglik=Estimate(optimum.draws.loglik, optimum.draws.loglik_se),
        static_loglik=optimum.static_loglik,
        parameters=len(optimum.point.position),
        sampling=sampling,
        _history=history,
        _intercept_effects=design.intercept_basis @ intercepts,
        _loading_effects=sign * (design.loading_basis @ loadings)[:, None],
        _persistence=np.tanh(persistence),
        _intercept_se=_errors(design.members @ design.intercept_basis @ intercept_axes, covariance),
        _loading_se=_errors(design.members @ design.loading_basis @ loading_axes, covariance)[:, None],
        _persistence_se=_errors(persistence_axis, covariance) * (1 - np.tanh(persistence) ** 2),
        _path_mean=path_mean,
        _path_sd=np.sqrt(np.tensordot(weights, (paths - path_mean) ** 2, 1)),
        _fitted_defaults=_fitted_defaults(history, design, intercepts, sign * cell_loadings, paths, weights),
        _today=paths[:, -1],
        _weights=weights,
    )


def _fitted_defaults(
    history: History, design: Design, intercepts: NDArray, loadings: NDArray, paths: NDArray, weights: NDArray
) -> NDArray:
    cells = Cells(design.members @ design.intercept_basis @ intercepts, loadings[:, None])
    return np.sum(history.at_risk * np.asarray(weighted_pd(cells, paths, weights)), axis=1)


def _errors(gradients: NDArray, covariance: NDArray) -> NDArray:
    return np.sqrt(np.sum(gradients @ covariance * gradients, axis=1))


def _failure(optimum: Optimum, loadings: NDArray, persistence: float, model: FrailtyModel) -> list[str]:
    """The reason why the fit did not converge, if it did not."""
    remedy = "Try common loadings." if model.loadings == "additive" else "Try merging sparse categories."
    if not np.isfinite(optimum.point.value):
        reason = "the likelihood could not be evaluated. Check the counts."
    elif np.abs(loadings).max() < 1e-3:
        reason = (
            "the history shows no common cycle. The loading is zero, so the persistence has no "
            "estimate and there are no standard errors. Defaults are then independent, which "
            "understates the tail."
        )
    elif abs(persistence) > 0.999:
        reason = f"the persistence ran to its bound of {persistence:.0f}. Try a longer history."
    elif not optimum.curvature.is_peak:
        reason = f"the likelihood is flat in some direction, so there are no standard errors. {remedy}"
    elif not optimum.curvature.is_stationary(optimum.point):
        reason = f"the optimiser stopped short of the maximum. {remedy}"
    else:
        return []
    return [f"The frailty fit did not converge: {reason}"]


def _doubts(optimum: Optimum, sampling: Sampling) -> list[str]:
    doubts = []
    if (gain := optimum.draws.loglik - optimum.static_loglik) < 2:
        doubts.append(
            f"The evidence for a cycle is weak: it raises the log-likelihood by only {gain:.2f}. The "
            "loading and the persistence, and so the tail, are poorly determined."
        )
    share = sampling.effective_draws / sampling.draws
    # Weights that are all but equal do no harm, whatever the shape of their tail.
    if share < 0.1 or (sampling.tail_index > 0.7 and share < 0.9):
        doubts.append(
            f"The importance weights are poor: {sampling.effective_draws:,.0f} effective draws of "
            f"{sampling.draws:,}, and a tail index of {sampling.tail_index:.2f}. Raise draws, and "
            "compare the fits from two seeds."
        )
    return doubts
