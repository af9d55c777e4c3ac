"""The posterior of a matrix from aggregate shares, and the paper's comparison of it with least squares."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.inference.chains import ChainSettings, run_chains
from jaxcredit.models.chains import Chains
from jaxcredit.models.migration.design import matrices
from jaxcredit.models.migration.estimate import ENDS, Found, valid
from jaxcredit.models.migration.least_squares import icls, ols
from jaxcredit.models.migration.lognormal import lognormal_sampler
from jaxcredit.models.migration.problem import NEAR_PRIOR, MigrationProblem
from jaxcredit.models.migration.uniform import uniform_sampler
from jaxcredit.tables.shares import Shares
from jaxcredit.warning import CodedWarning

_ENOUGH = 400  # effective draws, at which a second run aims
_LEAST_THIN, _MOST_THIN = 5, 20
_MANY = 100  # coefficients, whose steps are too slow for more than the least


def bayes(
    problem: MigrationProblem, shares: Shares, seed: int, mesh: Mesh, advance: Callable[[int], None]
) -> Found:
    """The posterior among valid matrices, by Gibbs on `mesh`. `advance` is told of the steps.

    Chains that disagree, though they are as long as the default, run once more, for longer.
    """
    model = problem.model
    prepare = uniform_sampler if model.prior in ("uniform", "paper") else lognormal_sampler
    sampler = prepare(problem, shares, np.random.default_rng(seed))

    def sample(settings: ChainSettings, advance: Callable[[int], None]) -> Chains:
        key = jax.random.key(seed)
        records = run_chains(sampler.step, sampler.starts, key, settings, mesh, advance, light=True)
        coefficients = sampler.law.origin + records["position"] @ sampler.law.basis
        noise_sd = np.sqrt(records["variance"])
        draws = {"matrix": valid(matrices(sampler.pattern, coefficients)), "noise_sd": noise_sd}
        return Chains(draws, {"matrix": shares.classes}, np.zeros(noise_sd.shape, bool))

    chains, usual = sample(model, advance), ChainSettings()
    if chains.status != "converged" and model.thin == usual.thin and model.draws >= usual.draws:
        most = _MOST_THIN if len(sampler.law.origin) <= _MANY else _LEAST_THIN
        thin = int(np.clip(_ENOUGH / np.fmax(chains.diagnostics["min_ess"], 1), _LEAST_THIN, most))
        longer = ChainSettings(draws=model.draws, warmup=thin * model.warmup, chains=model.chains, thin=thin)
        chains = sample(longer, lambda _: None)
    draws = chains.draws["matrix"].reshape(-1, *sampler.pattern.base.shape)
    review, converged = sampler.review(draws), chains.status == "converged"
    return Found(
        matrix=valid(draws.mean(axis=0)),
        interval=np.quantile(draws, ENDS, axis=0),
        draws=draws,
        noise_sd=chains.draws["noise_sd"].ravel(),
        converged=converged,
        posterior=chains,
        flags=dict.fromkeys(review.near_prior, NEAR_PRIOR),
        warnings=(*chains.warnings, *(() if converged else (_what_to_try(),)), *review.warnings),
    )


def rivals(problem: MigrationProblem, shares: Shares) -> tuple[NDArray, list[CodedWarning]]:
    """The matrices of OLS and ICLS with the paper's equal noise, as (2, class, class); and any warnings."""
    unweighted = problem._replace(model=replace(problem.model, noise="equal"))
    free, constrained = ols(unweighted, shares), icls(unweighted, shares)
    return np.stack([free.matrix, constrained.matrix]), list(constrained.warnings)


def _what_to_try() -> CodedWarning:
    text = (
        "The matrix and its intervals are not reliable, since the chains disagree. Try a longer run "
        "(--thin 50), fewer classes (--fold, --rating YOURS=CLASS), impossible moves fixed at 0 (--zero "
        "FROM=TO), or another prior (--prior uniform, --prior-matrix FILE)."
    )
    return CodedWarning("migration_not_converged", text, headline=True)
