"""The Kalman filter, which runs forwards.

Diffuse first states are held at zero, and the filter carries its means' derivatives by them (de Jong, 1991).
Their estimate from the data so far is added afterwards, for all periods at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit.kernels._kalman_backward import smooth, with_score
from jaxcredit.kernels._kalman_diffuse import Estimate, estimate, with_infinities
from jaxcredit.kernels._scans import delayed, linear_recursion, riccati, sum_periods
from jaxcredit.kernels._small_matrix import matmul, matvec, sandwich
from jaxcredit.kernels._state_space import Model
from jaxcredit.kernels.arrays import Array


class Belief(NamedTuple):
    """Each period's state given some of the data, in a form that bears an infinite variance.

    Attributes:
        mean: Its mean if the diffuse first states are zero.
        cov: Its covariance if they are known.
        loading: The derivative of the mean by them, or None if there are none.
        first: What the same data say of them.
    """

    mean: Float[Array, "period state"]
    cov: Float[Array, "period state state"]
    loading: Float[Array, "period state state"] | None = None
    first: Estimate | None = None

    def moments(self, design: Array | None = None) -> tuple[Array, Array]:
        """The mean and covariance of the state, or of design · state."""
        mean, cov, loading, first = self
        if design is not None:
            mean, cov = jnp.matvec(design, mean), design @ cov @ design.mT
        if loading is None or first is None:
            return mean, cov
        size = jnp.abs(loading)
        if design is not None:
            loading, size = design @ loading, jnp.abs(design) @ size
        finite = cov + sandwich(loading, first.cov)
        return mean + matvec(loading, first.mean), jax.vmap(with_infinities)(finite, loading, size, first)


def run_filter(model: Model, parallel: bool) -> tuple[Array, Belief, Belief]:
    """The log-likelihood, and each state after and before its period is observed."""
    unused = ("kept", "precision") if model.diffuse is None else ()
    gains = riccati(model.initial_cov, model.precision, model.transition, model.noise_cov, parallel, unused)
    carried = delayed(gains.carried, 0)
    added = jnp.matvec(model.transition, jnp.matvec(gains.posterior, model.shift)) + model.drift
    predicted = linear_recursion(carried, delayed(added, model.initial_mean), parallel)
    surprise = model.shift - jnp.matvec(model.precision, predicted)
    mean = predicted + jnp.matvec(gains.posterior, surprise)
    after, before = Belief(mean, gains.posterior), Belief(predicted, gains.prior)
    if model.diffuse is None:
        quadratic = jnp.vecdot(model.shift, predicted) + jnp.vecdot(surprise, mean)
        loglik = sum_periods(model.constant + (quadratic - gains.log_determinant) / 2)
        return with_score(parallel, loglik, model), after, before

    start = jnp.zeros_like(carried).at[0].set(jnp.diag(model.diffuse.astype(mean.dtype)))
    loading = jax.vmap(lambda column: linear_recursion(carried, column, parallel), 2, 2)(start)
    updated = matmul(gains.kept, loading)
    # The evidence about the first states, from no period, from the first, from the first two, and so on.
    shift, precision = (
        jnp.cumsum(jnp.concatenate([jnp.zeros_like(each[:1]), each]), axis=0)
        for each in (matvec(updated.mT, surprise), sandwich(loading.mT, gains.precision))
    )
    first = jax.vmap(estimate)(shift, precision)
    return (
        with_score(parallel, smooth(model, parallel).loglik, model),
        after._replace(loading=updated, first=jax.tree.map(lambda each: each[1:], first)),
        before._replace(loading=loading, first=jax.tree.map(lambda each: each[:-1], first)),
    )
