"""Marginal likelihoods by bridge sampling: of all the loans, and of those up to each period."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import scipy
from jax import lax
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.inference.chains import ChainSettings
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.devices import collect, spread
from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.bridge import bridge_sampling
from jaxcredit.kernels.recovery import Loans, Recovery, marginal_log_density
from jaxcredit.models.recovery import sampler
from jaxcredit.models.recovery.sampler import Target

MOST_POINTS = 40

_BATCHES, _EVALUATED, _FREEDOM = 5, 256, 30


def cut_offs(loans_by_period: NDArray) -> NDArray:
    """The last periods of the samples that are compared: those with loans, thinned if they are many."""
    seen = np.flatnonzero(loans_by_period)
    return np.unique(seen[np.linspace(len(seen) - 1, 0, min(len(seen), MOST_POINTS)).round().astype(int)])


def refit_settings(settings: ChainSettings) -> ChainSettings:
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
    random, found = np.random.default_rng([seed, len(records["penalty"][0, 0])]), []
    for end in ends[::-1]:
        loans = target.loans._replace(weight=target.loans.weight * (target.loans.period <= end))
        if end != ends[-1]:
            shorter = target._replace(loans=loans, observed=np.arange(len(target.observed)) <= end)
            key = jax.random.key(random.integers(2**62))
            records = sampler.sample(
                shorter, sampler.last_states(records), refit_settings(settings), key, mesh, advance
            )
        found.append(log_evidence(records, loans, len(target.observed), random, mesh))
    return np.transpose(found[::-1])


def log_evidence(
    records: dict[str, NDArray], loans: Loans, periods: int, random: np.random.Generator, mesh: Mesh
) -> tuple[float, float]:
    """The first half of each chain shapes the proposal, and the second half is bridged to it."""
    points, swap = _unconstrained(records)
    kept = points.shape[1] // 2 // _BATCHES * _BATCHES
    drawn = points[:, -kept:].reshape(-1, len(swap))
    law = _proposal(points[:, :-kept].reshape(-1, len(swap)), swap, records["path"][:, :-kept])
    both = np.vstack([drawn, law.rvs(len(drawn), random)])
    # The posterior is the same with the regimes swapped, and so is this proposal. Labels then do not matter.
    proposal = np.logaddexp(law.logpdf(both), law.logpdf(both[:, swap])) - np.log(2)
    shape, placed = (*records["coefficients"].shape[2:], records["means"].shape[2]), jax.device_put(loans)
    densities = [
        collect(_densities(mesh, shape, periods, pad_rows(part, _EVALUATED), placed), len(part))
        for part in np.split(both, range(_EVALUATED, len(both), _EVALUATED))
    ]
    ratios = np.nan_to_num(np.concatenate(densities), nan=-np.inf, neginf=-np.inf) - proposal
    value, se = _bridge(ratios[: len(drawn)].reshape(-1, kept // _BATCHES), ratios[len(drawn) :])
    return float(value), float(se)


def _unconstrained(records: dict[str, NDArray]) -> tuple[NDArray, NDArray]:
    """Each draw as one vector, and the order of its entries that swaps the regimes."""
    transition, (regimes, width) = records["transition"], records["coefficients"].shape[2:]
    own = [records["coefficients"], np.log(records["penalty"])[..., None]]
    if regimes == 2:
        own.append(np.log(transition[..., [0, 1], [0, 1]] / transition[..., [0, 1], [1, 0]])[..., None])
    by_regime = np.concatenate(own, axis=-1).reshape(*transition.shape[:2], -1)
    points = np.concatenate([by_regime, *(records[name] for name in Recovery._fields[1:])], axis=-1)
    size = regimes * (width + regimes)
    return points, np.append(np.arange(size).reshape(regimes, -1)[::-1], np.arange(size, points.shape[-1]))


def _proposal(points: NDArray, swap: NDArray, paths: NDArray) -> "_Student":
    """A t law for one mirror image. The two are told apart by intercept or by size, as is sharper."""
    second = paths.reshape(len(points), -1).mean(axis=1)
    laws = []
    for flipped in (points[:, 0] > points[:, swap[0]], second > 0.5):
        aligned = np.where(flipped[:, None], points[:, swap], points)
        covariance = np.cov(aligned.T)
        shrinkage = len(swap) / (len(swap) + 4 * len(points))
        laws.append(
            (aligned.mean(axis=0), (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance)))
        )
    mean, covariance = min(laws, key=lambda law: np.linalg.slogdet(law[1])[1])
    return _Student(mean, np.linalg.cholesky(covariance))


class _Student:
    """SciPy's multivariate t would take a covariance with very unequal scales for singular."""

    def __init__(self, mean: NDArray, root: NDArray) -> None:
        self.mean, self.root, self.white = (
            mean,
            root,
            scipy.stats.multivariate_t(np.zeros(len(mean)), df=_FREEDOM),
        )

    def rvs(self, size: int, random: np.random.Generator) -> NDArray:
        return self.mean + self.white.rvs(size, random) @ self.root.T

    def logpdf(self, points: NDArray) -> NDArray:
        return (
            self.white.logpdf(np.linalg.solve(self.root, (points - self.mean).T).T)
            - np.log(np.diag(self.root)).sum()
        )


_bridge = quick_jit(bridge_sampling)


@partial(quick_jit, static_argnums=(0, 1, 2))
def _densities(mesh: Mesh, shape: tuple[int, int, int], periods: int, points: Array, loans: Loans) -> Array:
    regimes, width, components = shape

    def density(loans: Loans, point: Array) -> Array:
        own, shared = point[: -(3 * components - 2)].reshape(regimes, -1), point[-(3 * components - 2) :]
        model = Recovery(own[:, :width], shared[: components - 2], *shared[components - 2 :].reshape(2, -1))
        return marginal_log_density(model, own[:, width], own[:, -1], loans, periods)

    return spread(mesh, lambda hand, loans: lax.map(partial(density, loans), hand), points, loans)
