"""What a penalised portfolio must settle before it is solved: its penalty, and a target that it can reach."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.portfolio import Moments, penalised_portfolios, sample_moments

_SETS_AT_ONCE = 10


def cross_validated_penalty(
    returns: Float[Array, "period asset"],
    live: Bool[Array, " asset"],
    costs: Float[Array, "set asset"],
    penalties: Float[Array, " penalty"],
    folds: int,
) -> Float[Array, ""]:
    """The penalty whose mean portfolio has the least variance on held-out stretches of the window.

    Args:
        returns: The window, as fractions.
        live: Which assets are real, and not padding.
        costs: For each target set, the multiple of the penalty that each asset's absolute weight bears.
        penalties: The candidates, in units of the assets' mean variance.
        folds: The number of stretches, each held out in turn.

    Returns:
        The best candidate, and of equals the largest.
    """
    fold_of = jnp.arange(len(returns)) * folds // len(returns)

    def held_out_error(fold: Array) -> Array:
        moments = sample_moments(returns, live, fold_of != fold)
        scaled = moments.scale * jnp.kron(penalties[:, None], costs)
        weights = penalised_portfolios(moments, scaled, rough=True).weights
        weights = weights.reshape(len(penalties), len(costs), -1).mean(axis=1)
        return (fold_of == fold) @ ((returns - moments.mean) @ weights.T) ** 2

    errors = jnp.nan_to_num(lax.map(held_out_error, jnp.arange(folds)).sum(axis=0), nan=jnp.inf)
    return jnp.where(errors <= (1 + 1e-9) * errors.min(), penalties, 0).max()


def cross_validated_penalties(
    returns: Float[Array, "period asset"],
    live: Bool[Array, " asset"],
    costs: Float[Array, "set asset"],
    penalties: Float[Array, " penalty"],
    folds: int,
) -> Float[Array, " set"]:
    """As `cross_validated_penalty`, for each target set's own portfolio. A few at a time bound the memory."""

    def of_set(own: Array) -> Array:
        return cross_validated_penalty(returns, live, own[None], penalties, folds)

    padded = jnp.pad(costs, ((0, -len(costs) % _SETS_AT_ONCE), (0, 0)), "edge")
    return lax.map(of_set, padded, batch_size=_SETS_AT_ONCE)[: len(costs)]


def reachable_target(moments: Moments, target: Array, limit: Array | float) -> tuple[Array, Array]:
    """A target for the mean return, lowered if need be to just under the most that a portfolio earns.

    That portfolio is long the best asset and short the worst, as far as its limit allows.

    Args:
        moments: Those of the window.
        target: The mean return that is asked for, as a fraction for one period.
        limit: The most that the sum of absolute weights may be.

    Returns:
        The target to use, and whether the one asked for was out of reach.
    """
    best = jnp.where(moments.live, moments.mean, -jnp.inf).max()
    worst = jnp.where(moments.live, moments.mean, jnp.inf).min()
    most = best + ((limit - 1) / 2 - 1e-8) * (best - worst)
    return jnp.minimum(target, most), target > most + 2e-8 * (best - worst)
