"""Marginal likelihoods by bridge sampling: of all the loans, and of those up to each period."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.inference.chains import ChainSettings
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.devices import collect, spread
from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels._mirrored_student import fit_mirrored_student
from jaxcredit.kernels._recovery_posterior import unconstrained_log_density
from jaxcredit.kernels._recovery_sweep import Target
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.bridge import bridge_sampling
from jaxcredit.kernels.recovery import Loans, Recovery, RecoveryPrior
from jaxcredit.models.recovery import sampler

_MOST_POINTS, _BATCHES, _EVALUATED = 40, 5, 256


def cut_offs(loans_by_period: NDArray) -> NDArray:
    """The last periods of the samples that are compared: those with loans, thinned if they are many."""
    seen = np.flatnonzero(loans_by_period)
    return np.unique(seen[np.linspace(len(seen) - 1, 0, min(len(seen), _MOST_POINTS)).round().astype(int)])


def refit_settings(settings: ChainSettings) -> ChainSettings:
    """The shorter run that each earlier cut-off gets, since its chains start near their target."""
    return ChainSettings(
        draws=max(200, settings.draws // 4),
        warmup=settings.warmup // 10,
        chains=settings.chains,
        thin=settings.thin,
    )


def evidence_path(
    target: Target,
    records: dict[str, NDArray],
    ends: NDArray,
    settings: ChainSettings,
    seed: int,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> NDArray:
    """The log marginal likelihood up to each end, and its error, as (2, end).

    The chains go back through time, and start each sample from where they stood on the one after.
    """
    regimes = records["penalty"].shape[2]
    random = np.random.default_rng([seed, regimes])
    found = []
    for end in ends[::-1]:
        loans = target.loans._replace(weight=target.loans.weight * (target.loans.period <= end))
        if end != ends[-1]:
            shorter = target._replace(loans=loans, observed=np.arange(len(target.observed)) <= end)
            key = jax.random.key(random.integers(2**62))
            records = sampler.sample(
                shorter, sampler.last_states(records), refit_settings(settings), key, mesh, advance
            )
        found.append(_log_evidence(records, loans, target.prior, len(target.observed), random, mesh))
    return np.transpose(found[::-1])


def _log_evidence(
    records: dict[str, NDArray],
    loans: Loans,
    prior: RecoveryPrior,
    periods: int,
    random: np.random.Generator,
    mesh: Mesh,
) -> tuple[float, float]:
    """The first half of each chain shapes the proposal, and the second half is bridged to it."""
    points, swap = _unconstrained(records)
    kept = points.shape[1] // 2 // _BATCHES * _BATCHES
    drawn = points[:, -kept:].reshape(-1, len(swap))
    early = points[:, :-kept].reshape(-1, len(swap))
    # The two labellings of the regimes are told apart by their intercepts, or by their shares of the periods.
    by_intercept = early[:, 0] > early[:, swap[0]]
    by_share = records["path"][:, :-kept].reshape(len(early), -1).mean(axis=1) > 0.5
    proposal = fit_mirrored_student(early, swap, (by_intercept, by_share))
    both = np.vstack([drawn, proposal.draw(len(drawn), random)])
    shape = (*records["coefficients"].shape[2:], records["means"].shape[2])
    placed = jax.device_put((loans, prior))
    densities = [
        collect(_densities(mesh, shape, periods, pad_rows(part, _EVALUATED), placed), len(part))
        for part in np.split(both, range(_EVALUATED, len(both), _EVALUATED))
    ]
    ratios = np.nan_to_num(np.concatenate(densities), nan=-np.inf, neginf=-np.inf) - proposal.log_density(
        both
    )
    value, se = _bridge(ratios[: len(drawn)].reshape(-1, kept // _BATCHES), ratios[len(drawn) :])
    return float(value), float(se)


def _unconstrained(records: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
    """Each draw as one vector, and the order of its entries that swaps the regimes."""
    transition = records["transition"]
    regimes, width = records["coefficients"].shape[2:]
    own = [records["coefficients"], np.log(records["penalty"])[..., None]]
    if regimes == 2:
        own.append(np.log(transition[..., [0, 1], [0, 1]] / transition[..., [0, 1], [1, 0]])[..., None])
    by_regime = np.concatenate(own, axis=-1).reshape(*transition.shape[:2], -1)
    points = np.concatenate([by_regime, *(records[name] for name in Recovery._fields[1:])], axis=-1)
    size = regimes * (width + regimes)
    return points, np.append(np.arange(size).reshape(regimes, -1)[::-1], np.arange(size, points.shape[-1]))


_bridge = quick_jit(bridge_sampling)


@partial(quick_jit, static_argnums=(0, 1, 2))
def _densities(
    mesh: Mesh, shape: tuple[int, int, int], periods: int, points: Array, given: tuple[Loans, RecoveryPrior]
) -> Array:
    def of_shard(shard: Array, given: tuple[Loans, RecoveryPrior]) -> Array:
        loans, prior = given
        return lax.map(lambda point: unconstrained_log_density(point, loans, shape, periods, prior), shard)

    return spread(mesh, of_shard, points, given)
