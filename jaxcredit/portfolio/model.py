"""The loss model: given the factors, the PD at every node and the LGD that goes with it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit.kernels.arrays import Array
from jaxcredit.portfolio.factors import Factors, IntegrationPoints, Paths
from jaxcredit.portfolio.lgd import Regimes
from jaxcredit.portfolio.pd import Pds

BLOCK, GPU_BLOCK = 8192, 65536

_NUMBERS_AT_ONCE, _NUMBERS_A_SCENARIO = 2**18, 512


class Conditional(NamedTuple):
    """What some scenarios hold for the book.

    Attributes:
        pd: [scenario, segment, node] The conditional PDs.
        recession: [scenario] The chance that LGD comes from the recession regime.
    """

    pd: Array
    recession: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LossModel:
    """A pytree, calibrated to one set of parameters. Given the factors, obligors default independently.

    Attributes:
        factors: From normal shocks to paths.
        pds: From paths to conditional PDs.
        lgd: From paths to the chance of a recession LGD.
        amounts: [regime, node] The book's mean loss on default, gathered at the nodes.
    """

    factors: Factors
    pds: Pds
    lgd: Regimes
    amounts: Array

    @property
    def width(self) -> int:
        """About how many numbers it takes to work out one scenario."""
        periods = self.factors.periods
        return max(periods * self.factors.cycle.today.shape[1], self.pds.width(periods))

    @property
    def block(self) -> int:
        """How many scenarios to work out at a time."""
        return block_size(jax.default_backend(), self.width)

    def with_pds(self, pds: Pds) -> "LossModel":
        """The same factors and link, with other PDs."""
        return replace(self, pds=pds)

    def conditional(self, draw: Array, shocks: Array, live: int | None = None) -> Conditional:
        """The scenarios that follow from these draws and shocks. Nobody defaults after the first `live`.

        Each part is a program of its own, so that a variant compiles only the part in which it differs.
        """
        paths = self.factors.paths(draw, shocks)
        pd = _live_pd(self.pds, paths, len(draw) if live is None else live)
        return Conditional(pd, self.lgd.conditional(paths))


def block_size(platform: str, width: int) -> int:
    """How many scenarios of `width` numbers to run at a time. The number of devices must not change it."""
    most = BLOCK if platform == "cpu" else GPU_BLOCK
    return int(np.clip(most * _NUMBERS_A_SCENARIO >> (width - 1).bit_length(), 256, most))


def conditional_loss(pd: Array, recession: Array, amounts: Array) -> Array:
    """Each scenario's mean loss, from its [scenario, node] PDs and the [regime, node] amounts."""
    # Unlike a matrix product, NumPy's einsum wakes no BLAS threads to compete with the devices.
    xp = jnp if isinstance(pd, jax.Array) else np
    in_expansion, in_recession = (xp.einsum("sn,n->s", pd, each) for each in amounts)
    return (1 - recession) * in_expansion + recession * in_recession


@jax.jit
def mean_loss(model: LossModel, points: IntegrationPoints) -> Array:
    """The weighted mean of the conditional loss over the points, in blocks that bound the memory."""
    periods, scenarios, factors = points.shocks.shape
    size = math.gcd(scenarios, 2 ** (_NUMBERS_AT_ONCE // model.width).bit_length())
    draws = points.draw.reshape(-1, size)
    shocks = points.shocks.reshape(periods, -1, size, factors).swapaxes(0, 1)

    def of_block(block: tuple[Array, Array]) -> Array:
        pd, recession = model.conditional(*block)
        return conditional_loss(pd.reshape(size, -1), recession, model.amounts)

    return jnp.average(lax.map(jax.checkpoint(of_block), (draws, shocks)).ravel(), weights=points.weights)


@jax.jit
def _live_pd(pds: Pds, paths: Paths, live: int) -> Array:
    pd = pds.conditional(paths)
    return jnp.where(jnp.arange(len(pd))[:, None, None] < live, pd, 0)
