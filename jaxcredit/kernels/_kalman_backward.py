"""The smoother: an information filter backwards, and then the states forwards. And the score, from those.

No variance is subtracted from another, and the first state's variance enters only at the last moment. So it
may be as wide as you like, or infinite. Here every step is indexed by the period that it enters.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxcredit.kernels._kalman_diffuse import diffuse_update
from jaxcredit.kernels._scans import (
    advanced,
    covariance_recursion,
    delayed,
    linear_recursion,
    riccati,
    sum_periods,
)
from jaxcredit.kernels._small_matrix import matmul, square_root
from jaxcredit.kernels._state_space import Model
from jaxcredit.kernels.arrays import Array


class Hindsight(NamedTuple):
    """The half of the backward information filter that does not depend on the observed values.

    Attributes:
        kept: The share of a state's prediction that is kept, given the evidence from its period on.
        carried: The share of the state before that is kept, kept · transition.
        cov: The state's covariance, given that evidence and the state before.
        precision: The precision of that evidence, about the prediction.
        log_determinant: That of the inverse of `kept`.
        transition: The matrix that leads into the period. It has no period axis if it never changes.
    """

    kept: Float[Array, "period state state"]
    carried: Float[Array, "period state state"]
    cov: Float[Array, "period state state"]
    precision: Float[Array, "period state state"]
    log_determinant: Float[Array, " period"]
    transition: Float[Array, "*period state state"]


class Posterior(NamedTuple):
    """The states given all the data, and the moments of the log-likelihood's slope by each prediction.

    Attributes:
        loglik: The log-likelihood.
        mean: The states' means.
        cov: Their covariances.
        lag_cov: The covariance of each state with the one before.
        slope: The mean of the slope.
        slope_lag_cov: Its covariance with the state before.
        curvature: Its own covariance, less the precision of the evidence about the prediction.
    """

    loglik: Float[Array, ""]
    mean: Float[Array, "period state"]
    cov: Float[Array, "period state state"]
    lag_cov: Float[Array, "period state state"]
    slope: Float[Array, "period state"]
    slope_lag_cov: Float[Array, "period state state"]
    curvature: Float[Array, "period state state"]


def entering_mean(model: Model) -> Float[Array, "period state"]:
    """What is added to each state's prediction: the drift, and in the first period the initial mean."""
    return delayed(jnp.broadcast_to(model.drift, model.shift.shape), model.initial_mean)


def backward_gains(model: Model, parallel: bool) -> Hindsight:
    """Gather the precision of each period's evidence, and of all that follows it, from the last to first."""
    noise = delayed(jnp.broadcast_to(model.noise_cov, model.precision.shape), model.initial_cov)
    transition = delayed(model.transition, 0) if model.transition.ndim == 3 else model.transition
    backwards = transition[::-1] if transition.ndim == 3 else transition
    earlier = advanced(model.precision[::-1])
    unused = ("prior",) if model.diffuse is None else ()
    dual = riccati(model.precision[-1], noise[::-1], backwards.mT, earlier, parallel, unused)
    total, precision, kept, carried, cov, log_determinant = jax.tree.map(lambda each: each[::-1], dual)
    changed = kept.mT, cov, precision, log_determinant
    if model.diffuse is not None:
        first = diffuse_update(model.initial_cov, model.diffuse, total[0])
        changed = jax.tree.map(lambda rows, row: rows.at[0].set(row), changed, first)
    return Hindsight(changed[0], carried.mT, *changed[1:], transition)


def backward_shifts(gains: Hindsight, shift: Array, entering: Array, parallel: bool) -> Array:
    """Add to the `shift` of each period's evidence that of all the evidence after it."""
    # What a step adds to the state explains some of the evidence that would have passed to the period before.
    explained = jnp.matvec(gains.transition.mT, jnp.matvec(gains.precision, entering))
    return linear_recursion(advanced(gains.carried.mT), shift - advanced(explained), parallel, reverse=True)


@partial(jax.jit, static_argnames="parallel")
def smooth(model: Model, parallel: bool) -> Posterior:
    """All that the smoother knows. The compiler drops the parts that a caller does not use."""
    gains, entering = backward_gains(model, parallel), entering_mean(model)
    shift = backward_shifts(gains, model.shift, entering, parallel)
    learned, kept = jnp.matvec(gains.cov, shift), jnp.matvec(gains.kept, entering)
    mean = linear_recursion(gains.carried, kept + learned, parallel)
    explained = jnp.matvec(gains.precision, entering)
    quadratic = jnp.vecdot(shift, learned + 2 * kept) - jnp.vecdot(entering, explained)
    loglik = sum_periods(model.constant + (quadratic - gains.log_determinant) / 2)

    others = gains.precision, gains.transition
    cov, lag_cov, slope_lag_cov, curvature = covariance_recursion(
        _second_moments, gains.carried, gains.cov, others, parallel
    )
    prediction = jnp.matvec(gains.transition, delayed(mean, 0)) + entering
    slope = jnp.vecmat(shift, gains.kept) - jnp.matvec(gains.precision, prediction)
    return Posterior(loglik, mean, cov, lag_cov, slope, slope_lag_cov, curvature)


def sample(model: Model, noise: Float[Array, "draw 2 period state"], parallel: bool) -> Array:
    """For each draw, the smoothed mean of a model whose steps and evidence are perturbed by their noise."""
    gains = backward_gains(model, parallel)
    root = jnp.vectorize(partial(square_root, unroll=parallel), signature="(n,n)->(n,n)")
    evidence_roots, initial_root, noise_root = map(
        root, (model.precision, model.initial_cov, model.noise_cov)
    )
    noise_root = noise_root[:-1] if noise_root.ndim == 3 else noise_root

    def draw(noise: Array) -> Array:
        shocks = jnp.matvec(initial_root, noise[0, :1]), jnp.matvec(noise_root, noise[0, 1:])
        entering = entering_mean(model) + jnp.concatenate(shocks)
        shift = backward_shifts(gains, model.shift - jnp.matvec(evidence_roots, noise[1]), entering, parallel)
        added = jnp.matvec(gains.kept, entering) + jnp.matvec(gains.cov, shift)
        return linear_recursion(gains.carried, added, parallel)

    return jax.vmap(draw)(noise)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_score(parallel: bool, loglik: Array, model: Model) -> Array:
    """Give the model's log-likelihood the derivative that the smoother finds, by Fisher's identity.

    The smoother can itself be differentiated, so derivatives of every order are right, in either mode.
    """
    return loglik


@partial(with_score.defjvp, symbolic_zeros=True)
def _with_score_jvp(parallel: bool, primals: tuple[Array, Model], tangents: tuple) -> tuple[Array, Array]:
    """The value comes from the smoother too, so that a gradient needs no forward filter."""
    model = primals[1]
    posterior = smooth(model, parallel)
    change = jnp.zeros_like(posterior.loglik)
    for slope, tangent in zip(_score(model, posterior), tangents[1], strict=True):
        if slope is not None and not isinstance(tangent, SymbolicZero):
            change += jnp.sum(slope * tangent)
    return with_score(parallel, posterior.loglik, model), change


def _second_moments(
    before: Array, now: Array, carried: Array, precision: Array, transition: Array
) -> tuple[Array, Array, Array, Array]:
    """One period's `cov`, `lag_cov`, `slope_lag_cov` and `curvature`."""
    pull = matmul(precision, transition)
    spread = matmul(pull, before)
    return now, matmul(carried, before), -spread, matmul(spread, pull.T) - precision


def _score(model: Model, posterior: Posterior) -> Model:
    """The log-likelihood's gradient by each field. No covariance is inverted, so any may be singular."""
    mean, slope = posterior.mean, posterior.slope

    def per_step(moment: Array, left: Array, right: Array, like: Array) -> Array:
        """moment + left · right' for each step, or their sum if the steps share one matrix."""
        if like.ndim == 2:
            return moment[1:].sum(axis=0) + left[1:].T @ right[1:]
        return advanced(moment + left[:, :, None] * right[:, None])

    return Model(
        initial_mean=slope[0],
        initial_cov=(posterior.curvature[0] + jnp.outer(slope[0], slope[0])) / 2,
        transition=per_step(posterior.slope_lag_cov, slope, delayed(mean, 0), model.transition),
        noise_cov=per_step(posterior.curvature, slope, slope, model.noise_cov) / 2,
        drift=advanced(slope) if model.drift.ndim == 2 else slope[1:].sum(axis=0),
        constant=jnp.ones_like(model.constant),
        shift=mean,
        precision=-(posterior.cov + mean[:, :, None] * mean[:, None]) / 2,
        diffuse=None,
    )
