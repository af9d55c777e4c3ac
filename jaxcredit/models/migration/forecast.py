"""What a matrix says of the future: the shares to come, and the time to absorption."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.markov import absorption_times, conditional_matrix, share_path
from jaxcredit.models.migration.estimate import ENDS, Found

_PATHS = 2000


def future_shares(
    found: Found, latest: NDArray, horizon: int, multinomial: bool, seed: int, order: Sequence[int] | None
) -> NDArray:
    """Carry the last shares forward.

    Args:
        found: The matrix, and any draws of it.
        latest: The last shares, as (class,).
        horizon: The number of periods.
        multinomial: Whether the noise is that of loans which move independently, or else equal for all.
        seed: Of that noise.
        order: The classes' places from best to worst, which waves need.

    Returns:
        The shares and the ends of their bands, as (3, period, class). Bands are NaN without draws.
    """
    shares = np.array([latest @ np.linalg.matrix_power(found.matrix, step + 1) for step in range(horizon)])
    if found.draws is None or found.noise_sd is None:
        return np.stack([shares, *np.full((2, *shares.shape), np.nan)])
    chosen = _spread_over(found.draws)
    draws, noise_sd = found.draws[chosen], found.noise_sd[chosen]
    if found.correlations is None:
        paths = _paths(seed, latest, draws, noise_sd, horizon, multinomial)
    else:
        ranked = np.array(order)
        draws, correlations = draws[:, ranked][:, :, ranked], found.correlations[chosen]
        paths = _paths_in_waves(seed, latest[ranked], draws, noise_sd, correlations, horizon)
        paths = np.asarray(paths)[..., np.argsort(ranked)]
    lower, upper = np.quantile(paths, ENDS, axis=0)
    return np.stack([shares, np.minimum(lower, shares), np.maximum(upper, shares)])


def absorption(found: Found, absorbing: NDArray) -> NDArray:
    """The mean periods to a class that `absorbing` marks, and their intervals' ends, as (3, class)."""
    if found.draws is None:
        return np.stack([_times(found.matrix[None], absorbing)[0], *np.full((2, len(absorbing)), np.nan)])
    matrices = np.concatenate([[found.matrix], found.draws[_spread_over(found.draws)]])
    times = np.asarray(_times(matrices, absorbing))
    return np.stack([times[0], *np.quantile(times[1:], ENDS, axis=0, method="nearest")])


def _spread_over(draws: NDArray) -> NDArray:
    return np.arange(_PATHS) * len(draws) // _PATHS


_times = quick_jit(jax.vmap(absorption_times, (0, None)))


@partial(quick_jit, static_argnums=(4, 5))
def _paths(
    seed: Array, latest: Array, matrices: Array, noise_sd: Array, horizon: int, multinomial: bool
) -> Array:
    def path(each: tuple[Array, Array, Array]) -> Array:
        key, matrix, sd = each
        return share_path(latest, matrix, sd * jax.random.normal(key, (horizon, *matrix.shape)), multinomial)

    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31), len(matrices))
    return jax.lax.map(path, (keys, matrices, noise_sd), batch_size=50)


@partial(quick_jit, static_argnums=5)
def _paths_in_waves(
    seed: Array, latest: Array, matrices: Array, noise_sd: Array, correlations: Array, horizon: int
) -> Array:
    """Each period draws its own factor too."""

    def path(each: tuple[Array, Array, Array, Array]) -> Array:
        key, matrix, sd, correlation = each

        def forth(shares: Array, normals: Array) -> tuple[Array, Array]:
            moves = conditional_matrix(matrix, correlation, normals[0])
            shares = share_path(shares, moves, sd * normals[1:].reshape(1, *matrix.shape), True)[0]
            return shares, shares

        return jax.lax.scan(forth, latest, jax.random.normal(key, (horizon, 1 + matrix.size)))[1]

    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31), len(matrices))
    return jax.lax.map(path, (keys, matrices, noise_sd, correlations), batch_size=50)
