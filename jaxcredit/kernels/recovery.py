"""Wang's model of recoveries: a normal mixture whose component an ordered probit picks.

    score | component j ~ N(means[j], exp(log_variances[j]))
    component = j  where  cut[j−1] < covariates · coefficients[regime] + N(0, 1) ≤ cut[j],  cut[1] = 0

The score is Φ⁻¹(recovery). Every function here sums the component out.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import gamma, norm
from jaxtyping import Float, Int

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.hamilton import hamilton_filter, stationary_law
from jaxcredit.kernels.lasso import LassoPrior

__all__ = [
    "Loans",
    "Recovery",
    "component_weights",
    "loan_gradients",
    "marginal_log_density",
    "path_loglik",
    "period_logliks",
    "recovery_log_prior",
]

MEAN_SD, INTERCEPT_SD = 10.0, 5.0
VARIANCE_SHAPE, VARIANCE_SCALE, GAP_SHAPE, STAY_PRIOR = 3.0, 1.0, 2.0, 0.5
LASSO = LassoPrior(3.0, 1.0)


class Recovery(NamedTuple):
    """A regime's first coefficient is its intercept. The gaps lie between the cut-points."""

    coefficients: Float[Array, "regime covariate"]
    log_gaps: Float[Array, " component-2"]
    means: Float[Array, " component"]
    log_variances: Float[Array, " component"]


class Loans(NamedTuple):
    """In blocks, which bound the memory. A weight of 0 is padding, and blocks of that alone come last."""

    design: Float[Array, "block covariate loan"]
    score: Float[Array, "block loan"]
    period: Int[Array, "block loan"]
    weight: Float[Array, "block loan"]


def component_weights(
    log_gaps: Float[Array, " component-2"], index: Float[Array, "..."]
) -> Float[Array, "component ..."]:
    """Each component's probability at these values of covariates · coefficients, exact in both tails."""
    return _weights(_edges(log_gaps, index))


def loan_gradients(
    model: Recovery, index: Float[Array, " loan"], score: Float[Array, " loan"]
) -> tuple[Float[Array, " loan"], Recovery]:
    """Each loan's log-likelihood, and its gradient on a last axis. That for the coefficients is by `index`.

    It is written out because automatic differentiation takes several more passes over the loans.
    """
    edges = _edges(model.log_gaps, index)
    errors, densities, peak = _densities(model, score)
    joint = _weights(edges) * densities
    total = jnp.maximum(joint.sum(axis=0), jnp.finfo(score.dtype).tiny)
    by_cut = jnp.exp(-(edges**2) / 2) * (densities[:-1] - densities[1:]) / (math.sqrt(2 * math.pi) * total)
    later = (
        jnp.triu(jnp.ones((len(model.log_gaps), len(edges)), score.dtype), 1)
        * jnp.exp(model.log_gaps)[:, None]
    )
    membership = joint / total
    return jnp.log(total) + peak, Recovery(
        -by_cut.sum(axis=0),
        jnp.sum(later[:, :, None] * by_cut, axis=1),
        membership * errors * jnp.exp(-model.log_variances / 2)[:, None],
        membership * (errors**2 - 1) / 2,
    )


def path_loglik(
    model: Recovery, loans: Loans, path: Int[Array, " period"]
) -> tuple[Float[Array, ""], Recovery]:
    """The log-likelihood given each period's regime, and its gradient."""

    def block(loans: Loans) -> tuple[Array, Recovery]:
        member = jnp.asarray(path)[loans.period] == jnp.arange(len(model.coefficients))[:, None]
        index = jnp.sum(member * (model.coefficients @ loans.design), axis=0)
        loglik, each = loan_gradients(model, index, loans.score)
        slopes = (member * each.coefficients * loans.weight) @ loans.design.T
        return loglik @ loans.weight, Recovery(slopes, *(part @ loans.weight for part in each[1:]))

    return _sum_blocks(block, loans)


def period_logliks(
    model: Recovery, loans: Loans, periods: int
) -> tuple[Float[Array, "period regime"], Float[Array, "regime component"]]:
    """Each period's log-likelihood in each regime; and the components' weights, summed over the loans."""

    def block(loans: Loans) -> tuple[Array, Array]:
        weights = component_weights(model.log_gaps, model.coefficients @ loans.design)
        _, densities, peak = _densities(model, loans.score)
        total = jnp.maximum(jnp.sum(weights * densities[:, None], axis=0), jnp.finfo(peak.dtype).tiny)
        loglik = (jnp.log(total) + peak) * loans.weight
        return jax.ops.segment_sum(loglik.T, loans.period, periods), (weights @ loans.weight).T

    return _sum_blocks(block, loans)


def recovery_log_prior(model: Recovery) -> Float[Array, ""]:
    """Of the intercepts, the gaps, the means and the variances. It is −∞ unless the means are in order."""
    variances = gamma.logpdf(jnp.exp(-model.log_variances), VARIANCE_SHAPE, scale=1 / VARIANCE_SCALE)
    density = (
        norm.logpdf(model.coefficients[:, 0], scale=INTERCEPT_SD).sum()
        + jnp.sum(GAP_SHAPE * model.log_gaps - jnp.exp(model.log_gaps) - math.lgamma(GAP_SHAPE))
        + norm.logpdf(model.means, scale=MEAN_SD).sum()
        + jnp.sum(variances - model.log_variances)
    )
    return density + jnp.where(
        jnp.all(jnp.diff(model.means) > 0), math.lgamma(len(model.means) + 1), -jnp.inf
    )


def marginal_log_density(
    model: Recovery,
    log_penalty: Float[Array, " regime"],
    logit_stay: Float[Array, " regime"],
    loans: Loans,
    periods: int,
) -> Float[Array, ""]:
    """Prior times likelihood, with the regimes and the LASSO's scales summed out. One regime has no stay."""
    penalty, slopes = jnp.exp(log_penalty)[:, None], model.coefficients[:, 1:]
    density = recovery_log_prior(model) + jnp.sum(jnp.log(penalty / 2) - penalty * jnp.abs(slopes))
    squared = gamma.logpdf(penalty**2, LASSO.penalty_shape, scale=1 / LASSO.penalty_rate)
    density += jnp.sum(squared + jnp.log(2 * penalty**2))
    logliks = period_logliks(model, loans, periods)[0]
    if len(slopes) == 1:
        return density + logliks.sum()
    stay, leave = jax.nn.sigmoid(logit_stay), jax.nn.sigmoid(-logit_stay)
    transition = jnp.where(jnp.eye(2, dtype=bool), stay[:, None], leave[:, None])
    density += jnp.sum(
        STAY_PRIOR * jnp.log(stay * leave) - 2 * math.lgamma(STAY_PRIOR) + math.lgamma(2 * STAY_PRIOR)
    )
    return density + hamilton_filter(stationary_law(transition), transition, logliks).loglik


def _edges(log_gaps: Array, index: Array) -> Array:
    cuts = jnp.pad(jnp.cumsum(jnp.exp(log_gaps)), (1, 0))
    return cuts.reshape(-1, *[1] * index.ndim) - index


def _weights(edges: Array) -> Array:
    # The CDF is a step less a signed tail. Differences of each part lose no digits.
    step = (edges > 0).astype(edges.dtype)
    tail = (0.5 - step) * lax.erfc(jnp.abs(edges) / math.sqrt(2))
    nothing = jnp.zeros_like(edges[:1])
    steps, tails = jnp.concatenate([nothing, step, 1 + nothing]), jnp.concatenate([nothing, tail, nothing])
    return (steps[1:] - steps[:-1]) + (tails[1:] - tails[:-1])


def _densities(model: Recovery, score: Array) -> tuple[Array, Array, Array]:
    """Standardised errors; densities over the largest; and the log of that."""
    errors = (score - model.means[:, None]) * jnp.exp(-model.log_variances / 2)[:, None]
    logs = -(errors**2 + model.log_variances[:, None] + math.log(2 * math.pi)) / 2
    peak = logs.max(axis=0)
    return errors, jnp.exp(logs - peak), peak


def _sum_blocks(function: Callable[[Loans], Any], loans: Loans) -> Any:
    def add(place: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, function(Loans(*(jnp.asarray(part)[place] for part in loans))))

    shapes = jax.eval_shape(function, Loans(*(part[0] for part in loans)))
    return lax.fori_loop(0, jnp.sum(loans.weight[:, 0] > 0), add, jax.tree.map(jnp.zeros_like, shapes))
