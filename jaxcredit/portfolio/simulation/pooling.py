"""How wrong a pool can make VaR and ES, and whether that is small beside their Monte Carlo errors.

Given the factors, the pool's draw has its obligors' first three cumulants. By Edgeworth's series, a gap Δ in
the fourth moves VaR by the mean of Δ · He₃(z) / (24 σ³) over the scenarios at VaR, where σ is the pool's
standard deviation and z its score. It moves ES by the mean of Δ · He₂(z) / (24 σ²), over the tail's scale.
The bounds take every term's absolute value, so that nothing cancels.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._pool import Pool, cumulants, over_nodes
from jaxcredit.portfolio.distribution import StratifiedDistribution, level_key
from jaxcredit.portfolio.options import SimulationOptions
from jaxcredit.portfolio.simulation.engine import Block
from jaxcredit.portfolio.simulation.shifted import ShiftedSample

SHARE_OF_ERROR = 0.1

_FEWEST_DEFAULTS = 30
_COMMON = 0.01  # of the obligors: so many of one size put the loss on a lattice


class Bound(NamedTuple):
    """The most that pooling moves VaR and ES at a level, and the scale on which that tail thins."""

    var: float
    es: float
    scale: float


@dataclass(frozen=True, eq=False)
class Pooling:
    """What was pooled.

    Attributes:
        obligors: How many obligors were drawn as one pool.
        share: Their share of the most that the book can lose.
        bounds: By level, the most that this moves `var` and `es`.
    """

    obligors: int
    share: float
    bounds: dict[float, Bound]

    def holds_for(self, distribution: StratifiedDistribution) -> bool:
        """Whether each bound is under a tenth of its measure's standard error."""
        return all(
            bound.var < SHARE_OF_ERROR * distribution.var(level).se
            and bound.es < SHARE_OF_ERROR * distribution.es(level).se
            for level, bound in self.bounds.items()
        )

    def may_hold(self, options: SimulationOptions, es: float) -> bool:
        """The same, by a rough forecast of the errors. It spares most of the runs that would be repeated."""
        for level, bound in self.bounds.items():
            in_tail = options.fewest * (0.1 if options.importance_sampling else 1 - level)
            error = bound.scale / np.sqrt(in_tail)
            if options.precision:
                error = min(error, options.precision * es)
            if not max(bound.var, bound.es) < SHARE_OF_ERROR * error:
                return False
        return True

    def figures(self) -> dict[str, Any]:
        """Its JSON keys."""
        levels = {level_key(level): bound for level, bound in self.bounds.items()}
        bounds = {
            name: {key: getattr(bound, name) for key, bound in levels.items()} for name in ("var", "es")
        }
        return {"obligors": self.obligors, "share": self.share, "bound": bounds}


def error_bounds(
    pool: Pool, unit: float, step: float, pilot: list[Block], levels: Any, steps: int
) -> dict[float, Bound]:
    """The bounds at each level, from the pilot's scenarios. With few defaults expected they are infinite.

    Args:
        pool: The pool's sums, in multiples of `unit`.
        unit: The kernels' unit of money.
        step: That of any lattice on which the pool's true loss lies, from `lattice_step`.
        pilot: Scenarios of the whole book, shifted into its tail.
        levels: The confidence levels.
        steps: The number of steps by which losses are given. Each needs its own defaults.
    """
    sample = ShiftedSample.of(pilot)
    terms = np.concatenate([_terms(pool, block) for block in pilot], axis=1)
    bounds = {}
    for level in levels:
        edges = sample.edges(level)
        _, wider, narrower = edges.contain(sample.losses)
        defaults, for_var, for_es, doubt = np.average(
            terms, axis=1, weights=sample.weights * (wider - narrower) + 1e-300
        )
        scale = (edges.var[2] - edges.var[1]) / np.log(edges.tail[1] / edges.tail[2]) / unit
        if defaults < _FEWEST_DEFAULTS * steps or not scale:
            bounds[level] = Bound(np.inf, np.inf, 0.0)
            continue
        var = for_var + step / 2 + doubt / (2 * scale)
        es = (for_es + step**2 / 8 + doubt / 2) / scale
        bounds[level] = Bound(float(unit * var), float(unit * es), float(unit * scale))
    return bounds


def lattice_step(sizes: NDArray) -> float:
    """The least loss that many of these obligors share, if their losses on default are certain."""
    sample = sizes[:: len(sizes) // 2**16 + 1]
    values, counts = np.unique(sample[sample > 0], return_counts=True)
    common = values[counts >= max(_COMMON * counts.sum(), 2)]
    return float(common[0]) if len(common) else 0.0


def _terms(pool: Pool, block: Block) -> NDArray:
    """[4, scenario] The defaults expected, the terms for VaR and for ES, and the doubt in the variance."""
    generated = block.generated
    pd, recession, score = generated.node_pd, generated.node_recession, generated.draws.pool_score
    _, variance, third = cumulants(pool, pd, recession)
    variance = variance + 1e-100
    # The true fourth cumulant is at most the fourth moments' sum. The gamma's is 1.5 κ₃² / κ₂.
    gap = (over_nodes(pd, recession, pool.fourth) + 1.5 * third**2 / variance) / (24 * variance)
    terms = (
        pd @ pool.count[0],
        gap * np.abs(score**3 - 3 * score) / np.sqrt(variance),
        gap * np.abs(score**2 - 1),
        np.abs(over_nodes(pd * pd, recession, pool.doubt)),
    )
    return np.stack(terms)[:, : generated.size]
