"""The search for the best beta mixture, and its bootstrap.

The likelihood has several peaks. Many starts climb on a summary of the sample in a fixed number of
bins, which costs the same whatever the sample's size. The best few peaks are then finished on the
values themselves.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.em import EmResult, run_em
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels._beta_statistics import by_mean, distinct_sample, in_bins
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.beta_mixture import MAX_CONCENTRATION, BetaMixture, BetaSample, em_step, m_step
from jaxcredit.models.downturn.distribution import LgdDistribution, Regime

SMALLEST_WEIGHT = 0.02
BINS = 2048

_BATCH = 16
_FINALISTS = 4
_MAX_STEPS = 6000
TOLERANCE = 1e-11  # of the log-likelihood, for each value


class Peak(NamedTuple):
    """A local maximum, with the components in order of their means."""

    mixture: BetaMixture
    loglik: float
    converged: bool

    @property
    def has_outliers(self) -> bool:
        """Whether a component has too little weight to be a regime."""
        return bool(np.min(self.mixture.weight) < SMALLEST_WEIGHT)

    @property
    def has_collapsed(self) -> bool:
        """Whether a component has closed in on tied values."""
        return is_collapsed(self.mixture)

    @property
    def merit(self) -> tuple[bool, bool, float]:
        """The key by which peaks are ranked: higher is better."""
        return not self.has_outliers, not self.has_collapsed, self.loglik


class Search(NamedTuple):
    """The best peak, and what its diagnostics and its bootstrap need."""

    best: Peak
    binned: BetaSample
    single_loglik: float  # that of one beta distribution alone


def search(interior: NDArray, starts: int, bounded: bool, random: np.random.Generator) -> Search:
    """Find the best mixture of two beta distributions.

    Args:
        interior: The values, all strictly between 0 and 1.
        starts: The number of starting points for EM.
        bounded: Whether every shape must be at least 1.
        random: The source of any starts beyond the fixed ones.

    Returns:
        The highest peak, of those without outliers or a collapsed component if there are any.
    """
    exact = distinct_sample(interior)
    size = len(exact.repeats)
    binned = in_bins(exact, BINS)
    # From equal memberships the components stay equal: that start fits a single beta distribution.
    memberships = np.vstack([np.full(BINS, 0.5), _memberships(binned.repeats, starts, random)])
    mixtures = jax.device_get(_first_mixtures(binned, memberships, bounded))
    single, *climbed = _climb_each(mixtures, np.tile(binned.repeats, (starts + 1, 1)), binned, bounded)
    peaks = _distinct(climbed) or [single]
    if size > BINS:
        padded = BetaSample(*(pad_rows(column, padded_size(size)) for column in exact))
        peaks = [_peak(jax.device_get(climb(peak.mixture, padded, bounded))) for peak in peaks[:_FINALISTS]]
    best = max(peaks, key=lambda peak: (np.isfinite(peak.loglik), *peak.merit))
    return Search(best, binned, single.loglik)


def bootstrap(
    best: BetaMixture, binned: BetaSample, sizes: NDArray, bounded: bool, random: np.random.Generator
) -> list[Peak]:
    """Refit resamples of these sizes, each starting from the best peak."""
    counts = random.multinomial(sizes, binned.repeats / binned.repeats.sum()).astype(float)
    starts = jax.tree.map(lambda part: np.tile(part, (len(sizes), 1)), best)
    return _climb_each(starts, counts, binned, bounded)


@jax.jit
def climb(start: BetaMixture, sample: BetaSample, bounded: bool) -> EmResult:
    """Run EM from one start until it converges, or runs out of steps."""
    tolerance = TOLERANCE * sample.repeats.sum()
    return run_em(lambda mixture: em_step(mixture, sample, bounded), start, tolerance, _MAX_STEPS)


@quick_jit
def _climb_batch(starts: BetaMixture, counts: Array, sample: BetaSample, bounded: bool) -> EmResult:
    def climb_one(start: BetaMixture, repeats: Array) -> EmResult:
        return climb(start, sample._replace(repeats=repeats), bounded)

    return jax.vmap(climb_one)(starts, counts)


@quick_jit
def _first_mixtures(sample: BetaSample, memberships: Array, bounded: bool) -> BetaMixture:
    return jax.vmap(lambda membership: m_step(sample, membership, bounded))(memberships)


def _climb_each(starts: BetaMixture, counts: NDArray, sample: BetaSample, bounded: bool) -> list[Peak]:
    """In batches of one size: one program serves them all, and a slow start holds up few others."""
    peaks = []
    for first in range(0, len(counts), _BATCH):
        rows = np.minimum(first + np.arange(_BATCH), len(counts) - 1)
        batch = BetaMixture(*(part[rows] for part in starts))
        mixtures, *rest = jax.device_get(_climb_batch(batch, counts[rows], sample, bounded))
        for mixture, *outcome in zip(zip(*mixtures, strict=True), *rest, strict=True):
            peaks.append(_peak(EmResult(BetaMixture(*mixture), *outcome)))
    return peaks[: len(counts)]


def _peak(result: EmResult) -> Peak:
    return Peak(by_mean(result.params), float(result.loglik), bool(result.converged))


def _distinct(peaks: list[Peak]) -> list[Peak]:
    """One of each peak, the best first."""
    kept: list[Peak] = []
    for peak in sorted((p for p in peaks if np.isfinite(p.loglik)), key=lambda p: p.merit, reverse=True):
        if not kept or abs(peak.loglik - kept[-1].loglik) > 1e-3:
            kept.append(peak)
    return kept


def distribution_of(p0: float, p1: float, mixture: BetaMixture) -> LgdDistribution:
    """Join masses at 0 and 1 to a `mixture` whose components are in order of their means."""
    expansion, recession = (Regime(*map(float, part)) for part in zip(*mixture, strict=True))
    return LgdDistribution(p0=float(p0), p1=float(p1), expansion=expansion, recession=recession)


def is_collapsed(mixture: BetaMixture) -> bool:
    """Whether any component is held at the narrowest width allowed."""
    return bool(np.max(mixture.a + mixture.b) > 0.99 * MAX_CONCENTRATION)


def _memberships(count: NDArray, starts: int, random: np.random.Generator) -> NDArray:
    """For each start, a run of the sorted values goes to one component and the rest to the other.

    The first is the paper's split at the median. Runs in the middle find a narrow peak on a wide one.
    """
    splits = [(low, 1.0) for low in (0.5, 0.25, 0.75, 0.1, 0.9, 0.03, 0.97)]
    middles = [(0.25, 0.75), *((low / 10, low / 10 + 0.2) for low in range(1, 8))]
    runs = np.vstack([splits, middles, np.sort(random.random((starts, 2)), axis=1)])[:starts]
    upper = np.cumsum(count) / count.sum()
    lower = upper - count / count.sum()
    overlap = np.minimum(upper, runs[:, 1:]) - np.maximum(lower, runs[:, :1])
    # Never quite 0 or 1: a component that began on one tied value could not leave it.
    return np.clip(overlap / np.maximum(upper - lower, 1e-300), 1e-3, 1 - 1e-3)
