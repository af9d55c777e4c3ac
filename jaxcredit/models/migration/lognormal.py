"""The posterior of a matrix from shares, under the prior for ordered classes or about a user's matrix."""

from functools import partial

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import NDArray

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.devices import one_blas_thread
from jaxcredit.kernels._lognormal_centre import (
    Centre,
    LognormalModel,
    lognormal_centre,
    lognormal_posterior,
    lognormal_starts,
    no_observations,
)
from jaxcredit.kernels._lognormal_regression import (
    LognormalPosterior,
    LognormalPrior,
    LognormalState,
    Proportional,
    lognormal_step,
)
from jaxcredit.kernels._share_moments import share_moments
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.markov import Pattern
from jaxcredit.kernels.regression import Regression
from jaxcredit.kernels.truncated_mvn import Walls, whiten
from jaxcredit.models.migration.design import (
    ROUNDS,
    entries_of,
    matrices,
    move_pattern,
    noisy_regression,
    padded_moves,
)
from jaxcredit.models.migration.diagnostics import lasting_errors
from jaxcredit.models.migration.estimate import NEAR_PRIOR_SD, Review, Sampler, staying
from jaxcredit.models.migration.priors import held, log_variances, matrix_prior, ordered_prior
from jaxcredit.models.migration.problem import MigrationProblem
from jaxcredit.tables.class_order import are_arrears
from jaxcredit.tables.shares import Shares

_SETTLED = 0.05  # in each coefficient's log
_ROUNDING = 1e-14  # a noise variance that no number of loans explains
_WIDEST_START = 0.9  # of a row

_whiten = quick_jit(whiten)


def lognormal_sampler(problem: MigrationProblem, shares: Shares, random: np.random.Generator) -> Sampler:
    """Gibbs' sampler within slices of the prior."""
    pattern, prior = pattern_and_prior(problem, shares)
    with one_blas_thread():
        model, centre = centred_model(shares, pattern, prior, problem.model.noise == "multinomial")
        posterior = lognormal_posterior(model, centre, lambda *given: jax.device_get(_whiten(*given)))
    starts = lognormal_starts(posterior, centre, problem.model.chains, random)
    return Sampler(
        Partial(step, posterior), starts, pattern, posterior.law, partial(_review, pattern, model.prior)
    )


def step(
    posterior: LognormalPosterior, key: Array, state: LognormalState, _number: Array
) -> tuple[LognormalState, dict]:
    """One sweep and its record, as the chain runner takes them."""
    state, variance = lognormal_step(key, posterior, state)
    return state, {"position": state.position, "variance": variance}


def centred_model(
    shares: Shares, pattern: Pattern, prior: LognormalPrior, multinomial: bool
) -> tuple[LognormalModel, Centre]:
    """The model with the weights that its own centre implies, and that centre.

    Errors that last do not come from loans moving by chance. Their sizes then say nothing of the flows, and a
    prior that learned from them would conclude that hardly a loan ever moves.
    """
    (before, after), (left, _) = padded_moves(shares, 48), entries_of(pattern)
    rows = (np.arange(len(pattern.base))[:, None] == left).astype(float)
    walls, medians = Walls(rows, np.ones(len(rows))), np.exp(prior.offset)
    centre = Centre(medians / np.maximum(rows @ medians / _WIDEST_START, 1)[left], np.exp(prior.spread_mean))
    sizes_count = False
    for done in range(ROUNDS):
        last = centre.coefficients
        regression, moments = jax.device_get(_statistics(before, after, pattern, last, multinomial))
        if done == 1 and regression.squares > _ROUNDING * regression.count:
            if lasting_errors(shares, matrices(pattern, last)):
                prior = held(prior)
                centre = centre._replace(spread=np.exp(prior.spread_mean))
            else:
                sizes_count = multinomial
        model = LognormalModel(
            regression, moments if sizes_count else no_observations(len(left)), walls, prior
        )
        centre = lognormal_centre(model, centre)
        if done and np.abs(np.log(centre.coefficients / last)).max() < _SETTLED:
            break
    return model, centre


def pattern_and_prior(problem: MigrationProblem, shares: Shares) -> tuple[Pattern, LognormalPrior]:
    """About a user's matrix, a row's likeliest entry takes what the others leave. Otherwise its stay does."""
    base, given = staying(problem.allowed), problem.prior_matrix
    if given is None:
        pattern = move_pattern(problem.estimated, base)
        return pattern, ordered_prior(
            np.asarray(shares.ranks), *entries_of(pattern), are_arrears(shares.classes)
        )
    likeliest = np.eye(len(base))[given.argmax(axis=1)]
    is_estimated = problem.estimated.any(axis=1, keepdims=True)
    pattern = move_pattern(problem.estimated, np.where(is_estimated, likeliest, base))
    return pattern, matrix_prior(given[entries_of(pattern)], problem.prior_strength)


def _review(pattern: Pattern, prior: LognormalPrior, draws: NDArray) -> Review:
    """A row is near its prior if its likeliest move is, in logs."""
    left, reached = entries_of(pattern)
    means, variances, near = draws.mean(axis=0)[left, reached], log_variances(prior), []
    for row in np.unique(left):
        move = np.where(left == row, means, -1).argmax()
        logs = np.log(np.maximum(draws[:, row, reached[move]], np.finfo(float).tiny))
        if logs.var() > NEAR_PRIOR_SD**2 * variances[move]:
            near.append(int(row))
    return Review(near, ())


@partial(quick_jit, static_argnames="multinomial")
def _statistics(
    before: Array, after: Array, pattern: Pattern, centre: Array, multinomial: bool
) -> tuple[Regression, Proportional | None]:
    regression = noisy_regression(before, after, pattern, centre, multinomial)
    variance = regression.squares / regression.count
    return regression, share_moments(before, after, pattern, centre, variance) if multinomial else None
