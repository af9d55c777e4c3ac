"""Period regimes: the search for the best cycle by EM, its bootstrap, and the distributions that it gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.em import EmResult, run_em
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels._beta_statistics import (
    by_mean,
    distinct_sample,
    highest_first,
    in_bins,
    smoothed_statistics,
)
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.beta_cycle import BetaCycle, DatedSample, cycle_em_step
from jaxcredit.kernels.beta_mixture import BetaMixture, BetaSample, fit_beta
from jaxcredit.models.downturn.distribution import LgdDistribution, Regime
from jaxcredit.models.downturn.estimation import Peak, distribution_of, is_collapsed, search
from jaxcredit.models.downturn.resamples import Resamples
from jaxcredit.models.regime_cycle import RegimeCycle, by_period
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.warning import CodedWarning

_BINS, _FEWEST_BINS, _FEWEST_INTERIOR = 2048, 16, 10
_TOLERANCE, _ROUGH_TOLERANCE, _MAX_STEPS = 1e-9, 1e-6, 3000
_MORE_PARAMETERS = 9


@dataclass(frozen=True, eq=False)
class PeriodRegimes:
    """A fitted cycle of LGD.

    Attributes:
        cycle: The chain of regimes.
        laws: The distribution of LGD in a recession, and then in an expansion.
        outlines: For each of those, the one beta distribution that best sums up its mixture.
        loglik: The log-likelihood of all the LGDs, with the masses at 0 and 1.
    """

    cycle: RegimeCycle
    laws: tuple[LgdDistribution, ...]
    outlines: tuple[Regime, ...]
    loglik: float

    @property
    def mean_lgd(self) -> float:
        """The fitted mean over the sample's loans, each in the regime of its period."""
        recession, expansion = self.laws
        in_recession = self.cycle.downturn @ self.cycle.loans / self.cycle.loans.sum()
        return float(expansion.mean + in_recession * (recession.mean - expansion.mean))


class CycleFit(NamedTuple):
    """The period regimes, and how far to trust them."""

    regimes: PeriodRegimes
    resamples: Resamples
    converged: bool
    warnings: list[CodedWarning]


def fit_cycle(
    lgd: NDArray,
    period: NDArray,
    timeline: Timeline,
    pooled: Peak,
    bounded: bool,
    resamples: int,
    random: np.random.Generator,
) -> CycleFit:
    """Fit a hidden Markov chain of two regimes, each with its own distribution of LGD.

    Args:
        lgd: The LGDs, in [0, 1].
        period: Each one's place on the timeline.
        timeline: The periods of the chain.
        pooled: The best mixture of all the LGDs strictly between 0 and 1.
        bounded: Whether every shape must be at least 1.
        resamples: The number of bootstrap resamples.
        random: The source of the starts and the resamples.

    Returns:
        The regimes, with their refits to the resamples.
    """
    size = timeline.size
    exact = _sample(lgd, period, size, None)
    binned = _sample(lgd, period, size, max(_BINS // size, _FEWEST_BINS))
    starts = list(_starts(lgd, period, size, pooled, bounded, random))
    peaks = [jax.device_get(_climb(start, binned, bounded, _ROUGH_TOLERANCE)) for start in starts]
    best = jax.device_get(_climb(max(peaks, key=_merit).params, exact, bounded, _TOLERANCE))
    cycle = highest_first(best.params)

    smoothed, log_x, log_complement = jax.device_get(_smoothed_statistics(cycle, exact))
    loans, means = by_period(period, lgd, size)
    downturn = smoothed[:size, 0]
    stay = cycle.transition.diagonal()[None].copy()
    chain = RegimeCycle(timeline, loans, means, downturn, downturn[-1:], stay)
    long_run = float(chain.ahead(np.inf)[0])
    shapes = np.array(fit_beta(log_x, log_complement, bounded)).T.tolist()
    outlines = (Regime(long_run, *shapes[0]), Regime(1 - long_run, *shapes[1]))
    regimes = PeriodRegimes(chain, _distributions(cycle), outlines, float(best.loglik))

    atoms, betas = [], []
    for _ in range(resamples):
        refit = jax.device_get(_climb(cycle, _resample(binned, random), bounded, _ROUGH_TOLERANCE))
        if np.isfinite(refit.loglik):
            ordered = highest_first(refit.params)
            atoms.append(ordered.atoms)
            betas.append([by_mean(BetaMixture(*parts)) for parts in zip(*ordered.mixtures, strict=True)])
    refits = Resamples(np.reshape(atoms, (-1, 2, 2)), np.reshape(betas, (-1, 2, 3, 2)))
    counts = np.array([np.sum(lgd == 0), np.sum(lgd == 1), np.sum((lgd > 0) & (lgd < 1))])
    gain = best.loglik - pooled.loglik - counts @ np.log(np.maximum(counts, 1) / len(lgd))
    warnings = list(_warnings(best, regimes, gain, len(lgd)))
    return CycleFit(regimes, refits, bool(best.converged), warnings)


def _warnings(best: EmResult, regimes: PeriodRegimes, gain: float, size: int) -> Iterator[CodedWarning]:
    if not best.converged:
        text = "The fit of the period regimes did not converge: EM was still climbing at its last step."
        yield CodedWarning("lgd_em_unfinished", text, headline=True)
    if gain < _MORE_PARAMETERS / 2 * np.log(size):
        text = (
            "The evidence for a cycle in LGD is weak: it raises the log-likelihood by only "
            f"{max(gain, 0):.1f}. The downturn LGD may be noise, whatever its error."
        )
        yield CodedWarning("weak_lgd_cycle", text)
    if is_collapsed(best.params.mixtures):
        text = (
            "A period regime puts a beta distribution on tied values, so its log-likelihood depends on the "
            "narrowest width allowed."
        )
        yield CodedWarning("lgd_regime_on_ties", text)
    for name, chance in (("recession", regimes.cycle.downturn), ("expansion", 1 - regimes.cycle.downturn)):
        if (periods := chance @ (regimes.cycle.loans > 0)) < 2.5:
            text = (
                f"The {name} regime rests on about {periods:.0f} of the periods with defaults, and may "
                "describe just those."
            )
            yield CodedWarning("lgd_regime_of_few_periods", text)


def _starts(
    lgd: NDArray, period: NDArray, size: int, pooled: Peak, bounded: bool, random: np.random.Generator
) -> Iterator[BetaCycle]:
    """Split the periods by mean LGD. Each side starts from the pooled mixture, and from its own best."""

    def masses(side: NDArray) -> list[float]:
        """With one more loan that is like the whole sample, so that no mass starts at 0 needlessly."""
        return [(np.sum(side == end) + np.mean(lgd == end)) / (len(side) + 1) for end in (0, 1)]

    def own_mixture(side: NDArray) -> BetaMixture:
        interior = side[(side > 0) & (side < 1)]
        if len(np.unique(interior)) < _FEWEST_INTERIOR:
            return pooled.mixture
        return search(interior, 7, bounded, random).best.mixture

    transition = np.array([[0.7, 0.3], [0.3, 0.7]])
    halved = pooled.mixture.weight / 2
    leaning = [pooled.mixture._replace(weight=halved + np.array(extra)) for extra in ((0, 0.5), (0.5, 0))]
    loans = np.bincount(period, minlength=size)
    excess = np.bincount(period, lgd - lgd.mean(), size) / (loans + np.median(loans[loans > 0]) / 4)
    for edge in np.unique([0, *np.quantile(excess[loans > 0], [0.15, 0.5, 0.7, 0.85])]):
        is_high = excess[period] > edge
        sides = (lgd[is_high], lgd[~is_high])
        atoms = np.array([masses(side) for side in sides])
        for mixtures in ([own_mixture(side) for side in sides], leaning):
            yield BetaCycle(transition, atoms, BetaMixture(*np.swapaxes(mixtures, 0, 1)))


def _sample(lgd: NDArray, period: NDArray, size: int, bins: int | None) -> DatedSample:
    """Exact, or with each period's values in so many `bins`. Empty periods after the last change nothing."""
    order = np.argsort(period, kind="stable")
    parts, atoms = [], np.zeros((padded_size(size, 32), 2))
    for place, own in enumerate(np.split(lgd[order], np.cumsum(np.bincount(period, minlength=size))[:-1])):
        atoms[place] = np.sum(own == 0), np.sum(own == 1)
        sample = distinct_sample(own[(own > 0) & (own < 1)])
        if bins is not None and len(sample.repeats) > bins:
            sample = in_bins(sample, bins)
        parts.append(np.column_stack([*sample, np.full(len(sample.repeats), place)]))
    table = np.vstack(parts)
    *columns, places = pad_rows(table, padded_size(len(table), _BINS)).T.copy()
    return DatedSample(BetaSample(*columns), places.astype(np.int32), atoms)


def _resample(sample: DatedSample, random: np.random.Generator) -> DatedSample:
    """The loans of each period, drawn again. Poisson counts stand in for a multinomial's."""
    interior = sample.interior._replace(repeats=1.0 * random.poisson(sample.interior.repeats))
    return sample._replace(interior=interior, atoms=1.0 * random.poisson(sample.atoms))


def _merit(peak: EmResult) -> tuple[bool, bool, float]:
    return bool(np.isfinite(peak.loglik)), not is_collapsed(peak.params.mixtures), float(peak.loglik)


def _distributions(cycle: BetaCycle) -> tuple[LgdDistribution, ...]:
    mixtures = (by_mean(BetaMixture(*parts)) for parts in zip(*cycle.mixtures, strict=True))
    return tuple(
        distribution_of(p0, p1, mixture) for (p0, p1), mixture in zip(cycle.atoms, mixtures, strict=True)
    )


@quick_jit
def _climb(start: BetaCycle, sample: DatedSample, bounded: bool, tolerance: Array) -> EmResult:
    size = sample.interior.repeats.sum() + sample.atoms.sum()
    return run_em(lambda cycle: cycle_em_step(cycle, sample, bounded), start, tolerance * size, _MAX_STEPS)


_smoothed_statistics = quick_jit(smoothed_statistics)
