"""LGD in the loss model: what each loan loses on default, and each scenario's chance of a recession."""

import math
from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import LgdTable
from jaxcredit.kernels.systematic import link_probability
from jaxcredit.models.lgd_inputs import LoanLgds, Mixture
from jaxcredit.portfolio.factors import Paths

_ORDERS, _POINTS = np.arange(1, 5), 16


class LossOnDefault(NamedTuple):
    """A loan that defaults loses `fixed + at_stake × draw`, and an obligor's loans share one draw.

    Attributes:
        at_stake: [loan] The amount that the draw of LGD multiplies.
        fixed: [loan] The amount that is lost whatever the draw.
        mean_draws: [regime, loan or 1] The mean of the draw, in expansion and in recession.
        exposure: [loan] Its exposure. Like the two amounts, it is negative for a short position.
    """

    at_stake: Array
    fixed: Array
    mean_draws: Array
    exposure: Array

    @property
    def means(self) -> Array:
        """[regime, loan] The mean loss."""
        return self.fixed + self.at_stake * self.mean_draws

    def secured(self, is_secured: Array, xp: ModuleType) -> "LossOnDefault":
        """With no draw for the secured loans. Their amount is the exposure, and their profile has the LGD."""
        at_stake, fixed = (
            xp.where(is_secured, 0, self.at_stake),
            xp.where(is_secured, self.exposure, self.fixed),
        )
        return self._replace(at_stake=at_stake, fixed=fixed)

    def opposite(self, is_short: NDArray) -> "LossOnDefault":
        """With the opposite loss for the short positions."""
        sign = np.where(is_short, -1.0, 1.0)
        return LossOnDefault(sign * self.at_stake, sign * self.fixed, self.mean_draws, sign * self.exposure)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ConstantRegimes:
    """The links "independent" and "downturn": the same chance of a recession LGD in every scenario.

    Attributes:
        chance: [year or 1] That chance.
        whole_scenarios: Whether a scenario draws one regime for all the defaults of a year, or each default
            its own.
    """

    chance: Array
    whole_scenarios: bool = field(metadata={"static": True})

    moves_each_default = False

    def conditional(self, paths: Paths) -> Array:
        """[year or 1, scenario] The chance of a recession LGD."""
        return self.chance[:, None] + np.zeros(len(paths.draw))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LinkedRegimes:
    """The link "cycle": the chance of a recession LGD is Φ((threshold + ρ · s) / √(1 − ρ²)).

    Attributes:
        threshold: [year or 1] From `link_threshold`.
        correlation: ρ, that of the regime with the systematic factor s.
        whole_scenarios: As in `ConstantRegimes`.
    """

    threshold: Array
    correlation: Array
    whole_scenarios: bool = field(metadata={"static": True})

    @property
    def moves_each_default(self) -> bool:
        """Whether each default draws its own regime, with a chance that the parameters move."""
        return not self.whole_scenarios

    def conditional(self, paths: Paths) -> Array:
        """[year or 1, scenario] The chance of a recession LGD."""
        return link_probability(self.threshold[:, None], self.correlation, paths.systematic)


Regimes = ConstantRegimes | LinkedRegimes


def regime_probability(chance: Array, drawn: Array) -> Array:
    """[scenario] How likely its `drawn` regimes are. One uniform draws them all, so bad years go together."""
    xp = jnp if isinstance(chance, jax.Array) else np
    chance, is_recession = chance.reshape(len(chance), -1), drawn.reshape(len(chance), -1) > 0
    return xp.where(is_recession, chance, 1).min(axis=1) - xp.where(is_recession, 0, chance).max(axis=1)


def loss_on_default(exposure: Array, lgd: Array, fitted: LoanLgds, xp: ModuleType = np) -> LossOnDefault:
    """Shrink the fitted draws towards 0, or towards 1, until their long-run mean is `lgd`.

    Args:
        exposure: [loan] The exposure at default.
        lgd: The long-run mean LGD, for each loan or for all.
        fitted: The LGD model's distributions for these loans. If it has none, every draw is 1.
        xp: `jax.numpy` to be differentiable. Where `lgd` is the fitted mean, the derivative is the mean of
            those from either side.
    """
    scale, floor = lgd, None
    if fitted.quantiles is not None:
        towards_zero = _capped_ratio(lgd, fitted.long_run, xp)
        towards_one = _capped_ratio(1 - lgd, 1 - fitted.long_run, xp)
        scale, floor = towards_zero * towards_one, 1 - towards_one
    at_stake = exposure * scale
    if floor is None or (xp is np and not floor.any()):
        return LossOnDefault(at_stake, np.broadcast_to(0.0, exposure.shape), fitted.means, exposure)
    return LossOnDefault(at_stake, exposure * floor, fitted.means, exposure)


def draw_moments(lgd: LgdTable | Mixture | None) -> NDArray:
    """[order, regime or component, 1] The first four moments of a draw of LGD."""
    if lgd is None:
        return np.ones((len(_ORDERS), 1, 1))
    values = lgd.slices if isinstance(lgd, Mixture) else np.stack([lgd.expansion, lgd.recession])
    moments = np.mean(np.asarray(values, float) ** _ORDERS[:, None, None], axis=-1, keepdims=True)
    return moments if isinstance(lgd, Mixture) else float(lgd.p1) + float(1 - lgd.p0 - lgd.p1) * moments


def for_rows(of_draws: NDArray, lgd: LgdTable | Mixture | None) -> NDArray:
    """[order, regime or 1, row or 1] The `draw_moments` of each row's own distribution."""
    return np.einsum("kc,rcn->krn", of_draws[..., 0], lgd.weights) if isinstance(lgd, Mixture) else of_draws


def draw_points(lgd: LgdTable | Mixture | None) -> tuple[NDArray, NDArray]:
    """A few values that stand for a draw, as [regime, point]; and their [regime, point, row or 1] chances."""
    if lgd is None:
        return np.ones((1, 1)), np.ones((1, 1, 1))
    values = lgd.slices if isinstance(lgd, Mixture) else np.stack([lgd.expansion, lgd.recession])
    points = np.asarray(values, float).reshape(len(values), _POINTS, -1).mean(axis=-1)
    if isinstance(lgd, Mixture):
        return np.tile(points.ravel(), (2, 1)), np.repeat(lgd.weights / _POINTS, _POINTS, axis=1)
    chances = np.append([lgd.p0, lgd.p1], np.full(_POINTS, (1 - lgd.p0 - lgd.p1) / _POINTS))
    return np.hstack([[[0, 1], [0, 1]], points]), np.tile(chances[:, None], (2, 1, 1))


def loss_moments(at_stake: NDArray, fixed: NDArray | None, of_draws: NDArray) -> NDArray:
    """[order, regime or 1, row] The moments of `fixed + at_stake × draw`, to the order of `of_draws`."""
    drawn = np.empty((len(of_draws), of_draws.shape[1], len(at_stake)))
    power = at_stake
    for order, moment in enumerate(of_draws):
        np.multiply(moment, power, out=drawn[order])
        power = power * at_stake
    if fixed is None:
        return drawn
    powers = [np.ones_like(fixed), *np.cumprod([fixed] * len(of_draws), axis=0)]
    return np.array(
        [
            powers[order]
            + sum(math.comb(order, k) * powers[order - k] * drawn[k - 1] for k in range(1, order + 1))
            for order in range(1, len(of_draws) + 1)
        ]
    )


def _capped_ratio(part: Array, whole: Array, xp: ModuleType) -> Array:
    return xp.where(whole > 0, xp.minimum(part / np.where(whole > 0, whole, 1), 1), 1)
