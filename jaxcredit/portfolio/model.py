"""The loss model: given the factors, the PD at every node and the LGD that goes with it."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcredit.kernels._timing import recession_by_node
from jaxcredit.kernels.arrays import Array
from jaxcredit.portfolio.factors import Factors, IntegrationPoints, Paths
from jaxcredit.portfolio.horizon import Horizon
from jaxcredit.portfolio.lgd import Regimes
from jaxcredit.portfolio.pd import Pds

BLOCK, GPU_BLOCK = 8192, 65536

_NUMBERS_AT_ONCE, _NUMBERS_A_SCENARIO = 2**18, 512
_TILE = 128  # scenarios whose PDs through time stay in a CPU's cache


class Conditional(NamedTuple):
    """What some scenarios hold for the book.

    Attributes:
        pd: [scenario, end × segment, node] The conditional PDs.
        recession: [scenario] The chance that LGD comes from the recession regime. If that changes from year
            to year it is [scenario, end], for the slot that closes at each end.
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
        ends: The numbers of slots by which it gives PDs.
        horizon: What the slots are.
    """

    factors: Factors
    pds: Pds
    lgd: Regimes
    amounts: Array
    ends: Array
    horizon: Horizon = field(metadata={"static": True})

    @property
    def width(self) -> int:
        """About how many numbers it takes to work out one scenario."""
        periods = self.factors.periods
        slots_a_period = self.horizon.period_months // self.horizon.slot_months
        return max(periods * self.factors.cycle.today.shape[1], self.pds.width(periods) * slots_a_period)

    @property
    def block(self) -> int:
        """How many scenarios to work out at a time."""
        return block_size(jax.default_backend(), self.width)

    def with_pds(self, pds: Pds) -> "LossModel":
        """The same factors and link, with other PDs."""
        return replace(self, pds=pds)

    def by_slot(self) -> "LossModel":
        """With every end, from 0. Its `amounts` then belong to other nodes."""
        return replace(self, ends=np.arange(self.horizon.slots + 1))

    def conditional(self, draw: Array, shocks: Array, live: int | None = None) -> Conditional:
        """The scenarios that follow from these draws and shocks. Nobody defaults after the first `live`.

        Each part is a program of its own, so that a variant compiles only the part in which it differs.
        """
        paths = self.factors.paths(draw, shocks)
        pd = _live_pd(self.pds, paths, self.ends, len(draw) if live is None else live, self.horizon)
        by_year = self.lgd.conditional(paths)
        if isinstance(by_year, jax.Array) and not isinstance(by_year, jax.core.Tracer):
            by_year = np.asarray(by_year)  # Indexing in JAX would compile.
        return Conditional(
            pd, by_year[0] if len(by_year) == 1 else by_year[self.horizon.year_of(self.ends)].T
        )


def block_size(platform: str, width: int) -> int:
    """How many scenarios of `width` numbers to run at a time. The number of devices must not change it."""
    most = BLOCK if platform == "cpu" else GPU_BLOCK
    return int(np.clip(most * _NUMBERS_A_SCENARIO >> (width - 1).bit_length(), 256, most))


def conditional_loss(pd: Array, recession: Array, amounts: Array) -> Array:
    """Each scenario's mean loss, from its [scenario, node] PDs and the [regime, node] amounts."""
    # Unlike a matrix product, NumPy's einsum wakes no BLAS threads to compete with the devices.
    xp = jnp if isinstance(pd, jax.Array) else np
    if recession.ndim > 1:
        in_recession = pd * recession_by_node(pd, recession)
        return xp.einsum("sn,n->s", pd, amounts[0]) + xp.einsum(
            "sn,n->s", in_recession, amounts[1] - amounts[0]
        )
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


@partial(jax.jit, static_argnames=("horizon", "years"))
def first_losses(pds: Pds, amounts: Array, ends: Array, horizon: Horizon, years: int, factor: Array) -> Array:
    """The mean loss at each value of the first of so many systematic factors, for as long as that holds."""
    paths = Paths(
        jnp.zeros(len(factor), int), factor[None, :, None], jnp.broadcast_to(factor, (years, len(factor)))
    )
    ends = ends if years == 1 else jnp.minimum(ends, 12 // horizon.slot_months)
    return _live_pd(pds, paths, ends, len(factor), horizon).reshape(len(factor), -1) @ amounts.sum(axis=0)


@partial(jax.jit, static_argnames="horizon")
def _live_pd(pds: Pds, paths: Paths, ends: Array, live: int, horizon: Horizon) -> Array:
    """The `pd` of a `Conditional`. Where a slot is shorter than a period, it is linear within the period."""
    parts, scenarios = horizon.period_months // horizon.slot_months, len(paths.draw)

    def of_paths(paths: Paths) -> Array:
        if parts == 1:
            return pds.conditional(paths, ends)
        by_period = pds.conditional(paths, jnp.arange(horizon.periods + 1))
        earlier, later = by_period[:, ends // parts], by_period[:, -(-ends // parts)]
        return earlier + (ends % parts / parts)[:, None, None] * (later - earlier)

    if horizon.slots > 1 and jax.default_backend() == "cpu":
        pd = lax.map(of_paths, paths.in_tiles(math.gcd(scenarios, _TILE)))
    else:
        pd = of_paths(paths)
    pd = pd.reshape(scenarios, -1, pd.shape[-1])
    return jnp.where(jnp.arange(scenarios)[:, None, None] < live, pd, 0)
