"""The law of one LGD: atoms at 0 and 1, and two beta laws between them."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betainc, betaincinv

from jaxcredit.errors import InputError, check_between
from jaxcredit.kernels.loss import LGD_SLICES, LgdTable


@dataclass(frozen=True)
class Regime:
    """A beta law, and its `weight` among the values strictly between 0 and 1."""

    weight: float
    a: float
    b: float

    @property
    def mean(self) -> float:
        return self.a / (self.a + self.b)

    @property
    def sd(self) -> float:
        return (self.mean * (1 - self.mean) / (self.a + self.b + 1)) ** 0.5

    @property
    def mode(self) -> float:
        """NaN for a law that is flat, or that rises at both ends."""
        rise, fall = max(self.a - 1, 0), max(self.b - 1, 0)
        if rise + fall > 0:
            return rise / (rise + fall)
        return np.nan if self.a == self.b or max(self.a, self.b) < 1 else float(self.a > self.b)

    @property
    def dispersion(self) -> float:
        """The paper's σ, which exists only if a, b ≥ 1 and the law is not flat."""
        return 1 / (self.a + self.b - 2) if min(self.a, self.b) >= 1 < max(self.a, self.b) else np.nan


@dataclass(frozen=True, kw_only=True)
class LgdLaw:
    """LGD is 0 with probability `p0`, 1 with probability `p1`, and otherwise from one of two regimes.

    A regime may be given as the tuple (weight, a, b).
    """

    p0: float
    p1: float
    expansion: Regime
    recession: Regime

    def __post_init__(self) -> None:
        for name in ("expansion", "recession"):
            given = getattr(self, name)
            if not (isinstance(given, Regime) or np.shape(given) == (3,)):
                raise InputError(f"{name} is {given!r}, but must be (weight, a, b).")
            regime = given if isinstance(given, Regime) else Regime(*given)
            object.__setattr__(self, name, regime)
            check_between(f"The {name} weight", regime.weight, 0, 1, ends=True)
            for shape in (regime.a, regime.b):
                check_between(f"A shape of the {name} regime", shape, 0, np.inf, ends=False)
        for name, chance in (("p0", self.p0), ("p1", self.p1), ("p0 + p1", self.p0 + self.p1)):
            check_between(name, chance, 0, 1, ends=True)
        if abs(self.expansion.weight + self.recession.weight - 1) > 1e-9:
            raise InputError("The weights of expansion and recession must sum to 1.")

    @property
    def mean(self) -> float:
        return float(mean_lgd(self, self.recession.weight))

    @property
    def downturn(self) -> "LgdLaw":
        """The same atoms, with the recession regime alone."""
        return replace(
            self, expansion=replace(self.expansion, weight=0.0), recession=replace(self.recession, weight=1.0)
        )

    def cdf(self, lgd: ArrayLike) -> NDArray:
        """The probability of an LGD of at most `lgd`."""
        x = np.asarray(lgd, float)
        regimes = (self.expansion, self.recession)
        between = sum(regime.weight * regime_cdf(regime, x) for regime in regimes)
        return np.select([x < 0, x >= 1], [0, 1], self.p0 + (1 - self.p0 - self.p1) * between)[()]

    def quantile(self, level: ArrayLike) -> NDArray:
        """The smallest LGD whose CDF reaches `level`."""
        levels = np.asarray(level, float)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise InputError("A quantile's level must be from 0 to 1.")
        # Positive doubles are ordered as their bits are, so 62 halvings find the very number.
        low, high = (np.full(levels.shape, end).view(np.int64) for end in (0.0, 1.0))
        for _ in range(62):
            middle = np.asarray((low + high) // 2)
            reached = self.cdf(middle.view(float)) >= levels
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(levels <= self.p0, 0.0, high.view(float))[()]

    def sample(self, size: int, *, seed: int = 0) -> NDArray:
        """Independent draws."""
        random = np.random.default_rng(seed)
        slump = random.random(size) < self.recession.weight
        a = np.where(slump, self.recession.a, self.expansion.a)
        between = random.beta(a, np.where(slump, self.recession.b, self.expansion.b))
        atom = random.random(size)
        return np.select([atom < self.p0, atom < self.p0 + self.p1], [0.0, 1.0], between)


def regime_cdf(regime: Regime, lgd: NDArray) -> NDArray:
    return betainc(regime.a, regime.b, np.clip(lgd, 0, 1))


def mean_lgd(law: LgdLaw, recession: ArrayLike) -> NDArray:
    """The mean LGD when the recession regime has this probability."""
    between = law.expansion.mean + np.asarray(recession) * (law.recession.mean - law.expansion.mean)
    return law.p1 + (1 - law.p0 - law.p1) * between


def lgd_table(law: LgdLaw) -> LgdTable:
    """The law as the loss kernel reads it."""
    return LgdTable(
        np.float64(law.p0), np.float64(law.p1), regime_slices(law.expansion), regime_slices(law.recession)
    )


def regime_slices(regime: Regime) -> NDArray:
    """The mean of each equally likely slice. Unlike midpoints, these keep the law's mean exact."""
    edges = betaincinv(regime.a, regime.b, np.linspace(0, 1, LGD_SLICES + 1))
    # E[x; x ≤ edge], less any mass that rounding of the edge has put on the wrong side of it.
    surplus = regime_cdf(regime, edges) - np.linspace(0, 1, LGD_SLICES + 1)
    partial_means = regime.mean * betainc(regime.a + 1, regime.b, edges) - edges * surplus
    return np.clip(np.diff(partial_means) * LGD_SLICES, 0, 1)
