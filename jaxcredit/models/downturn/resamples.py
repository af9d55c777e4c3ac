"""The bootstrap's refits, which give the standard error and the draws of uncertain parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels._beta_statistics import in_bins
from jaxcredit.kernels.beta_mixture import BetaMixture, BetaSample
from jaxcredit.models.downturn.distribution import LgdDistribution
from jaxcredit.models.downturn.estimation import BINS, bootstrap, distribution_of
from jaxcredit.models.regime_cycle import RegimeCycle

_POINTS = 8 * BINS  # of each beta distribution, where the fit stands in for the sample
_JEFFREYS = 0.5


@dataclass(frozen=True, eq=False)
class Resamples:
    """Refitted distributions: one to a resample, or with period regimes a recession's and an expansion's.

    Attributes:
        atoms: [resample, distribution, 2] The masses at 0 and 1.
        betas: [resample, distribution, 3, 2] The weight, a and b of the lower beta and of the higher.
    """

    atoms: NDArray
    betas: NDArray

    def __len__(self) -> int:
        return len(self.atoms)

    def laws(self, resample: int) -> list[LgdDistribution]:
        """One resample's distributions."""
        pairs = zip(self.atoms[resample], self.betas[resample], strict=True)
        return [distribution_of(p0, p1, BetaMixture(*betas)) for (p0, p1), betas in pairs]

    @property
    def means(self) -> NDArray:
        """[resample, regime] The mean LGD in expansion and in recession."""
        weight, a, b = np.moveaxis(self.betas, 2, 0)
        between = 1 - self.atoms.sum(axis=-1, keepdims=True)
        by_beta = self.atoms[..., 1:] + between * a / (a + b)
        if self.atoms.shape[1] == 1:
            return by_beta[:, 0]
        return np.sum(weight * by_beta, axis=-1)[:, ::-1]

    def error(self, tried: int) -> float:
        """The standard error of the downturn LGD, or NaN if over a tenth of those `tried` gave no fit."""
        return float(np.std(self.means[:, 1], ddof=1)) if len(self) >= max(2, 0.9 * tried) else np.nan


def refit_resamples(
    law: LgdDistribution,
    binned: BetaSample,
    size: int,
    bounded: bool,
    count: int,
    random: np.random.Generator,
) -> Resamples:
    """Refit resamples of `size` LGDs, from the fitted `law`. Those that give no fit are left out.

    The counts at 0 and 1 are drawn from the law, and the values between them from `binned`.
    """
    counts = random.multinomial(size, [law.p0, law.p1, 0], count)
    peaks = bootstrap(_mixture(law), binned, counts[:, 2], bounded, random)
    kept = np.isfinite([peak.loglik for peak in peaks])
    betas = np.reshape([peak.mixture for peak in peaks], (count, 1, 3, 2))
    return Resamples(counts[kept, None, :2] / size, betas[kept])


@double_precision
def simulated_resamples(
    laws: Sequence[LgdDistribution], sizes: NDArray, bounded: bool, count: int, random: np.random.Generator
) -> Resamples:
    """A parametric bootstrap, for a fit that has no refits of its own: each law stands in for its sample."""
    each = [
        refit_resamples(law, _population(law), max(round(size), 1), bounded, count, random)
        for law, size in zip(laws, sizes, strict=True)
    ]
    kept = min(map(len, each))
    atoms = np.concatenate([one.atoms[:kept] for one in each], axis=1)
    return Resamples(atoms, np.concatenate([one.betas[:kept] for one in each], axis=1))


def uncertain_chain(chain: RegimeCycle, count: int, random: np.random.Generator) -> RegimeCycle:
    """Draw each regime's chance to stay, from its posterior given the moves between periods with loans."""
    seen = (chain.loans[:-1] > 0) & (chain.loans[1:] > 0)
    downturn = chain.downturn[:-1][seen]
    visits = np.array([downturn.sum(), np.sum(1 - downturn)])
    stays = visits * chain.stay[0]
    stay = random.beta(stays + _JEFFREYS, visits - stays + _JEFFREYS, (count, 2))
    return replace(chain, last=np.repeat(chain.last, count), stay=stay)


def _mixture(law: LgdDistribution) -> BetaMixture:
    return BetaMixture(
        *np.transpose([(beta.weight, beta.a, beta.b) for beta in (law.expansion, law.recession)])
    )


def _population(law: LgdDistribution) -> BetaSample:
    """The values between 0 and 1 of an endless sample, in bins."""
    weight, a, b = (part[:, None] for part in _mixture(law))
    levels = (np.arange(_POINTS) + 0.5) / _POINTS
    tiny = np.finfo(float)
    values = np.clip(betaincinv(a, b, levels), tiny.tiny, 1 - tiny.epsneg).ravel()
    order = np.argsort(values)
    repeats = np.repeat(weight, _POINTS) * _POINTS
    return in_bins(BetaSample(np.log(values[order]), np.log1p(-values[order]), repeats[order]), BINS)
