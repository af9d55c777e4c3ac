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
from jaxcredit.kernels.systematic import link_threshold
from jaxcredit.portfolio.factors import Factors, IntegrationPoints, Paths
from jaxcredit.portfolio.horizon import Horizon, Outcomes, Slots
from jaxcredit.portfolio.lgd import LinkedRegimes, Regimes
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
    horizon: Slots = field(metadata={"static": True})

    @property
    def width(self) -> int:
        """About how many numbers it takes to work out one scenario."""
        periods = self.factors.periods
        return max(periods * self.factors.shocks, self.pds.width(periods) * self.horizon.slots_a_period)

    @property
    def block(self) -> int:
        """How many scenarios to work out at a time."""
        return block_size(jax.default_backend(), self.width)

    def with_pds(self, pds: Pds) -> "LossModel":
        """The same factors and link, with other PDs."""
        return replace(self, pds=pds)

    def for_means(self) -> "LossModel":
        """With the same mean PDs in each regime, and less left to integrate."""
        return self.with_pds(self.pds.given_cycle())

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
        if len(by_year) > 1 and isinstance(self.horizon, Horizon):
            return Conditional(pd, by_year[self.horizon.year_of(self.ends)].T)
        return Conditional(pd, by_year[0])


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
    model, (periods, scenarios, factors) = model.for_means(), points.shocks.shape
    size = math.gcd(scenarios, 2 ** (_NUMBERS_AT_ONCE // model.width).bit_length())
    draws = points.draw.reshape(-1, size)
    shocks = points.shocks.reshape(periods, -1, size, factors).swapaxes(0, 1)

    def of_block(block: tuple[Array, Array]) -> Array:
        pd, recession = model.conditional(*block)
        return conditional_loss(pd.reshape(size, -1), recession, model.amounts)

    return jnp.average(lax.map(jax.checkpoint(of_block), (draws, shocks)).ravel(), weights=points.weights)


def linked_regimes(model: LossModel, share: Array, correlation: Array) -> LinkedRegimes:
    """The link "cycle", calibrated. A macro scenario has no part in that, so that it can move the regime."""
    if model.lgd.whole_scenarios:
        scores = model.factors.unconditional_scores()
        weights = np.ones(scores.shape[1])
    else:
        scores, weights = model.pds.long_run_defaults(model.factors, partial(_first_losses, model))
    return LinkedRegimes(
        _thresholds(scores, weights, share, correlation), correlation, model.lgd.whole_scenarios
    )


@jax.jit
def _thresholds(scores: Array, weights: Array, share: Array, correlation: Array) -> Array:
    """[year or 1] `link_threshold` for each year's scores, or for its share, or for both."""
    scores, share = jnp.broadcast_arrays(scores, share[:, None])
    return jax.vmap(link_threshold, (0, None, 0, None))(scores, weights, share[:, 0], correlation)


@jax.jit
def _first_losses(model: LossModel, factor: Array) -> Array:
    """The mean loss at each value of the first year's systematic factor, for as long as that holds."""
    horizon, years, size = model.horizon, model.factors.years, len(factor)
    ends = model.ends
    if years > 1 and isinstance(horizon, Horizon):
        ends = jnp.minimum(ends, 12 // horizon.slot_months)
    if isinstance(horizon, Outcomes):
        ends = jnp.minimum(ends, horizon.defaults)
    scores, weights = np.polynomial.hermite_e.hermegauss(1 if model.factors.copula.degrees is None else 32)

    def at_mixing(score: Array) -> Array:
        systematic, mixing = jnp.broadcast_to(factor, (years, size)), jnp.full((years, size, 1), score)
        paths = Paths(jnp.zeros(size, int), factor[None, :, None], systematic, mixing)
        pd = _live_pd(model.pds.given_cycle(), paths, ends, size, horizon)
        return jnp.abs(pd.reshape(size, -1) @ model.amounts.sum(axis=0))

    return weights @ lax.map(at_mixing, scores) / weights.sum()


@partial(jax.jit, static_argnames="horizon")
def _live_pd(pds: Pds, paths: Paths, ends: Array, live: int, horizon: Slots) -> Array:
    """The `pd` of a `Conditional`. Where a slot is shorter than a period, it is linear within the period."""
    parts, scenarios = horizon.slots_a_period, len(paths.draw)

    def of_paths(paths: Paths) -> Array:
        if parts == 1:
            return pds.conditional(paths, ends)
        by_period = pds.conditional(paths, jnp.arange(math.ceil(horizon.slots / parts) + 1))
        earlier, later = by_period[:, ends // parts], by_period[:, -(-ends // parts)]
        return earlier + (ends % parts / parts)[:, None, None] * (later - earlier)

    if horizon.slots > 1 and jax.default_backend() == "cpu":
        pd = lax.map(of_paths, paths.in_tiles(math.gcd(scenarios, _TILE)))
    else:
        pd = of_paths(paths)
    pd = pd.reshape(scenarios, -1, pd.shape[-1])
    return jnp.where(jnp.arange(scenarios)[:, None, None] < live, pd, 0)
