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
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jaxtyping import Float, Int

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.hamilton import hamilton_filter, stationary_distribution

__all__ = [
    "Loans",
    "Recovery",
    "RecoveryPrior",
    "component_weights",
    "loan_gradients",
    "marginal_log_density",
    "path_loglik",
    "period_logliks",
    "recovery_log_prior",
]


class RecoveryPrior(NamedTuple):
    """The prior of the recovery model. It is the same for both regimes, since either may be the downturn.

    Attributes:
        penalty_shape: The shape of the gamma prior of the LASSO's squared penalty.
        penalty_rate: Its rate.
        intercept_centre: The mean of the intercepts' normal prior.
        intercept_sd: Its standard deviation.
        gap_shape: The shape of the gamma prior of the gaps between cut-points.
        gap_rate: Its rate.
        mean_centre: The mean of the normal prior of the components' means, before they are put in order.
        mean_sd: Its standard deviation.
        variance_shape: The shape of the inverse-gamma prior of the components' variances.
        variance_scale: Its scale.
        stay_shape: The first shape of the beta prior of a regime's chance to stay.
        leave_shape: Its second shape.
    """

    penalty_shape: Float[Array, ""] | float = 3.0
    penalty_rate: Float[Array, ""] | float = 1.0
    intercept_centre: Float[Array, ""] | float = 0.0
    intercept_sd: Float[Array, ""] | float = 5.0
    gap_shape: Float[Array, ""] | float = 2.0
    gap_rate: Float[Array, ""] | float = 1.0
    mean_centre: Float[Array, ""] | float = 0.0
    mean_sd: Float[Array, ""] | float = 10.0
    variance_shape: Float[Array, ""] | float = 3.0
    variance_scale: Float[Array, ""] | float = 1.0
    stay_shape: Float[Array, ""] | float = 0.5
    leave_shape: Float[Array, ""] | float = 0.5


USUAL_PRIOR = RecoveryPrior()


class Recovery(NamedTuple):
    """The parameters of the recovery model.

    Attributes:
        coefficients: The ordered probit's coefficients, as (regime, covariate). A regime's first is its
            intercept.
        log_gaps: The logs of the gaps between the cut-points, as (component − 2,). The first cut-point is 0.
        means: Each component's mean score, in increasing order, as (component,).
        log_variances: The log of each component's variance, as (component,).
    """

    coefficients: Float[Array, "regime covariate"]
    log_gaps: Float[Array, " component-2"]
    means: Float[Array, " component"]
    log_variances: Float[Array, " component"]


class Loans(NamedTuple):
    """Resolved loans, in blocks that bound the memory.

    Attributes:
        design: The covariates, of which the first is 1, as (block, covariate, loan).
        score: Φ⁻¹(recovery), as (block, loan).
        period: Each loan's period, from 0, as (block, loan).
        weight: Each loan's weight in the likelihood, as (block, loan). A weight of 0 is padding.
    """

    design: Float[Array, "block covariate loan"]
    score: Float[Array, "block loan"]
    period: Int[Array, "block loan"]
    weight: Float[Array, "block loan"]


@kernel
def component_weights(
    log_gaps: Float[Array, " component-2"], index: Float[Array, "..."]
) -> Float[Array, "component ..."]:
    """Each component's probability under the ordered probit, exact in both tails.

    Args:
        log_gaps: The logs of the gaps between the cut-points, as (component − 2,).
        index: Values of covariates · coefficients, in any shape.

    Returns:
        The probabilities, as (component, ...).
    """
    return _weights(_edges(log_gaps, index))


@kernel(shapes={"model.coefficients": "..."})
def loan_gradients(
    model: Recovery, index: Float[Array, " #loan"], score: Float[Array, " #loan"]
) -> tuple[Float[Array, " loan"], Recovery]:
    """Each loan's log-likelihood, and its gradient.

    It is written out because automatic differentiation takes several more passes over the loans.

    Args:
        model: The recovery model's parameters. Its coefficients are not used.
        index: Each loan's covariates · coefficients, as (loan,).
        score: Each loan's Φ⁻¹(recovery), as (loan,).

    Returns:
        The log-likelihoods, as (loan,); and their gradients, with a last axis of loans. In place of the
        gradient by the coefficients is that by `index`.
    """
    edges = _edges(model.log_gaps, index)
    errors, densities, peak = _densities(model, score)
    joint = _weights(edges) * densities
    total = jnp.maximum(joint.sum(axis=0), jnp.finfo(score.dtype).tiny)
    by_cut = jnp.exp(-(edges**2) / 2) * (densities[:-1] - densities[1:]) / (math.sqrt(2 * math.pi) * total)
    above_gap = jnp.triu(jnp.ones((len(model.log_gaps), len(edges)), score.dtype), 1)
    later = above_gap * jnp.exp(model.log_gaps)[:, None]
    membership = joint / total
    return jnp.log(total) + peak, Recovery(
        -by_cut.sum(axis=0),
        jnp.sum(later[:, :, None] * by_cut, axis=1),
        membership * errors * jnp.exp(-model.log_variances / 2)[:, None],
        membership * (errors**2 - 1) / 2,
    )


@kernel
def path_loglik(
    model: Recovery, loans: Loans, path: Int[Array, " period"]
) -> tuple[Float[Array, ""], Recovery]:
    """The log-likelihood of the loans given each period's regime, and its gradient.

    Args:
        model: The recovery model's parameters.
        loans: The recoveries and their covariates.
        path: Each period's regime, from 0, as (period,).

    Returns:
        The log-likelihood, and its gradient in the form of `model`. They are NaN if a loan's period has no
        regime.
    """
    regimes = jnp.asarray(path).at[loans.period].get(mode="fill", fill_value=-1, wrap_negative_indices=False)
    return if_within(regimes, len(model.coefficients), loans, unchecked_path_loglik(model, loans, path))


def unchecked_path_loglik(model: Recovery, loans: Loans, path: Array) -> tuple[Array, Recovery]:
    """`path_loglik` for a sampler's inner loop, in which each loan's period is known to have a regime."""

    def block(loans: Loans) -> tuple[Array, Recovery]:
        member = jnp.asarray(path)[loans.period] == jnp.arange(len(model.coefficients))[:, None]
        index = jnp.sum(member * (model.coefficients @ loans.design), axis=0)
        loglik, each = loan_gradients(model, index, loans.score)
        slopes = (member * each.coefficients * loans.weight) @ loans.design.T
        return loglik @ loans.weight, Recovery(slopes, *(part @ loans.weight for part in each[1:]))

    return _sum_blocks(block, loans)


@kernel
def period_logliks(
    model: Recovery, loans: Loans, periods: int
) -> tuple[Float[Array, "period regime"], Float[Array, "regime component"]]:
    """Each period's log-likelihood in each regime, for Hamilton's filter.

    Args:
        model: The recovery model's parameters.
        loans: The recoveries and their covariates.
        periods: The number of periods, as a Python integer.

    Returns:
        The log-likelihoods, as (period, regime); and the components' probabilities summed over the loans, as
        (regime, component). They are NaN if a loan's period is out of range.
    """

    def block(loans: Loans) -> tuple[Array, Array]:
        weights = component_weights(model.log_gaps, model.coefficients @ loans.design)
        _, densities, peak = _densities(model, loans.score)
        total = jnp.maximum(jnp.sum(weights * densities[:, None], axis=0), jnp.finfo(peak.dtype).tiny)
        loglik = (jnp.log(total) + peak) * loans.weight
        return jax.ops.segment_sum(loglik.T, loans.period, periods), (weights @ loans.weight).T

    return if_within(loans.period, periods, loans, _sum_blocks(block, loans))


@kernel
def recovery_log_prior(model: Recovery, prior: RecoveryPrior = USUAL_PRIOR) -> Float[Array, ""]:
    """The log prior density of the intercepts, the log gaps, the means and the log variances.

    Intercepts and means are normal, gaps gamma, and variances inverse-gamma. The slopes' prior is the
    LASSO's, and is left out.

    Args:
        model: The recovery model's parameters.
        prior: Their prior.

    Returns:
        The log density, with its constant. It is −∞ unless the means are in order.
    """
    density = (
        norm.logpdf(model.coefficients[:, 0], prior.intercept_centre, prior.intercept_sd).sum()
        + _log_gamma_density(model.log_gaps, prior.gap_shape, prior.gap_rate)
        + norm.logpdf(model.means, prior.mean_centre, prior.mean_sd).sum()
        + _log_gamma_density(-model.log_variances, prior.variance_shape, prior.variance_scale)
    )
    in_order = jnp.all(jnp.diff(model.means) > 0)
    return density + jnp.where(in_order, math.lgamma(len(model.means) + 1), -jnp.inf)


@kernel
def marginal_log_density(
    model: Recovery,
    log_penalty: Float[Array, " regime"],
    logit_stay: Float[Array, " _"],
    loans: Loans,
    periods: int,
    prior: RecoveryPrior = USUAL_PRIOR,
) -> Float[Array, ""]:
    """The log of prior times likelihood, with the regimes and the LASSO's scales summed out.

    Args:
        model: The recovery model's parameters, with one regime or two.
        log_penalty: The log of each regime's LASSO penalty, as (regime,).
        logit_stay: The logit of each regime's probability of lasting another period, as (regime,). With one
            regime it is not used.
        loans: The recoveries and their covariates.
        periods: The number of periods, as a Python integer.
        prior: The prior of all the parameters.

    Returns:
        The log density, whose integral over the parameters is the marginal likelihood.
    """
    penalty, slopes = jnp.exp(log_penalty)[:, None], model.coefficients[:, 1:]
    density = recovery_log_prior(model, prior) + jnp.sum(jnp.log(penalty / 2) - penalty * jnp.abs(slopes))
    density += _log_gamma_density(2 * log_penalty, prior.penalty_shape, prior.penalty_rate)
    density += len(log_penalty) * math.log(2)
    logliks = period_logliks(model, loans, periods)[0]
    if len(slopes) == 1:
        return density + logliks.sum()
    if (len(slopes), len(logit_stay)) != (2, 2):
        raise ValueError(
            f"marginal_log_density takes one regime, or two with a `logit_stay` each, but "
            f"`model.coefficients` has shape {model.coefficients.shape} and `logit_stay` {logit_stay.shape}."
        )
    stay, leave = jax.nn.sigmoid(logit_stay), jax.nn.sigmoid(-logit_stay)
    transition = jnp.where(jnp.eye(2, dtype=bool), stay[:, None], leave[:, None])
    a, b = prior.stay_shape, prior.leave_shape
    density += jnp.sum(a * jnp.log(stay) + b * jnp.log(leave) - gammaln(a) - gammaln(b) + gammaln(a + b))
    return density + hamilton_filter(stationary_distribution(transition), transition, logliks).loglik


def _log_gamma_density(logs: Array, shape: Array | float, rate: Array | float) -> Array:
    """The joint log density of the logs of independent gamma variables."""
    return jnp.sum(shape * (logs + jnp.log(rate)) - rate * jnp.exp(logs) - gammaln(shape))


def _edges(log_gaps: Array, index: Array) -> Array:
    cuts = jnp.pad(jnp.cumsum(jnp.exp(log_gaps)), (1, 0))
    return cuts.reshape(-1, *[1] * index.ndim) - index


def _weights(edges: Array) -> Array:
    # The CDF is a step less a signed tail. Differences of each part lose no digits.
    step = (edges > 0).astype(edges.dtype)
    tail = (0.5 - step) * lax.erfc(jnp.where(edges > 0, edges, -edges) / math.sqrt(2))
    nothing = jnp.zeros_like(edges[:1])
    steps, tails = jnp.concatenate([nothing, step, 1 + nothing]), jnp.concatenate([nothing, tail, nothing])
    return (steps[1:] - steps[:-1]) + (tails[1:] - tails[:-1])


def _densities(model: Recovery, score: Array) -> tuple[Array, Array, Array]:
    """Standardised errors; densities over the largest; and the log of that."""
    errors = (score - model.means[:, None]) * jnp.exp(-model.log_variances / 2)[:, None]
    logs = -(errors**2 + model.log_variances[:, None] + math.log(2 * math.pi)) / 2
    peak = lax.stop_gradient(logs.max(axis=0))  # it cancels from every result
    return errors, jnp.exp(logs - peak), peak


def if_within(index: Array, size: int, loans: Loans, sums: Any) -> Any:
    """Return `sums` over the loans, or NaN if any loan's `index` lies outside `range(size)`."""
    within = jnp.all(((index >= 0) & (index < size)) | (loans.weight == 0))
    return jax.tree.map(lambda part: nan_unless(within, part), sums)


def _sum_blocks(function: Callable[[Loans], Any], loans: Loans) -> Any:
    """Blocks of padding are skipped, in a loop of fixed length, through which `grad` can pass."""
    loans, on_block = jax.tree.map(jnp.asarray, loans), jax.jit(function)
    used = jnp.any(loans.weight != 0, axis=1)

    def add(total: Any, place: Array) -> Any:
        return jax.tree.map(jnp.add, total, on_block(Loans(*(part[place] for part in loans))))

    def step(place: Array, total: Any) -> Any:
        return lax.cond(used[place], add, lambda total, _: total, total, place)

    shapes = on_block.eval_shape(Loans(*(part[0] for part in loans)))
    return lax.fori_loop(0, len(used), step, jax.tree.map(jnp.zeros_like, shapes))
