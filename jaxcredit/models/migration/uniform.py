"""The posterior of a matrix from shares, under the uniform prior or the paper's."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.markov import Pattern, pattern_walls
from jaxcredit.kernels.regression import (
    GPrior,
    Regression,
    RegressionPosterior,
    regression_posterior,
    regression_step,
)
from jaxcredit.models.migration.design import best_fit, centred_regression, matrices
from jaxcredit.models.migration.estimate import NEAR_PRIOR_SD, Review, Sampler
from jaxcredit.models.migration.problem import MigrationProblem
from jaxcredit.tables.shares import Shares
from jaxcredit.warning import CodedWarning

_PAPER_SD = 100.0


def uniform_sampler(problem: MigrationProblem, shares: Shares, random: np.random.Generator) -> Sampler:
    """Gibbs' sampler of the truncated normal distribution."""
    model = problem.model
    pattern, regression = centred_regression(problem, shares)
    best = np.asarray(best_fit(regression, pattern).x)
    prior = GPrior(best, np.array(_PAPER_SD**-2 if model.prior == "paper" else 0.0))
    posterior = jax.device_get(whitened(regression, pattern, prior))
    # As far apart as they can be while surely inside the constraints.
    starts = random.standard_normal((model.chains, len(regression.origin)))
    starts *= 0.99 / np.linalg.norm(starts, axis=1, keepdims=True)

    def review(draws: NDArray) -> Review:
        pulls = _prior_pull(shares.classes, matrices(pattern, best), draws)
        return Review(_near_prior(problem.estimated, draws), tuple(pulls))

    return Sampler(Partial(step, posterior), starts, pattern, posterior.law, review)


def step(posterior: RegressionPosterior, key: Array, position: Array, _number: Array) -> tuple[Array, dict]:
    """One Gibbs sweep and its record, as the chain runner takes them."""
    position, variance = regression_step(key, posterior, position)
    return position, {"position": position, "variance": variance}


@quick_jit
def whitened(regression: Regression, pattern: Pattern, prior: GPrior) -> RegressionPosterior:
    """The posterior, in the coordinates in which the sampler moves."""
    return regression_posterior(regression, pattern_walls(pattern), regression.origin, prior)


def _prior_pull(classes: tuple[str, ...], best: NDArray, draws: NDArray) -> Iterator[CodedWarning]:
    """Many small moves, each kept above 0, add up to a stay that is too low."""
    stays, allowed = draws.diagonal(axis1=1, axis2=2), np.sum(draws[0] > 0, axis=1)
    pulled = (best.diagonal() > np.quantile(stays, 0.999, axis=0) + 1e-4) & (allowed > 3)
    # No one row need show it, where all are pulled together.
    if best.diagonal() @ (allowed > 3) > np.quantile(stays @ (allowed > 3), 0.99) + 1e-4:
        pulled |= (best.diagonal() > stays.mean(axis=0)) & (allowed > 3)
    if pulled.any():
        yield CodedWarning(
            "prior_pulls_rows",
            "The uniform prior pulls the rows of "
            f"{listing(repr(classes[row]) for row in np.flatnonzero(pulled))} off the diagonal: least "
            "squares has them stay more often than their intervals allow. Their rare moves are then "
            "overstated. List the classes in order (--classes) and use the prior 'ordered'; or fix "
            "impossible moves at 0 (--zero), merge classes, or compare the method 'icls'.",
            headline=True,
        )


def _near_prior(estimated: NDArray, draws: NDArray) -> list[int]:
    """A row that is uniform over m entries has variances that sum to (m − 1) / (m (m + 1))."""
    entries = estimated.sum(axis=1)
    prior_variance = (entries - 1) / np.maximum(entries * (entries + 1), 1)
    wide = draws.var(axis=0).sum(axis=1) > NEAR_PRIOR_SD**2 * prior_variance
    return np.flatnonzero(wide & (entries > 1)).tolist()
