"""The paths of the cycle over which a provision's PDs are averaged."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from jaxcredit.portfolio.factors import Factors, IntegrationPoints

PATHS = 2**14

_BITS = 30


def even_paths(factors: Factors, seed: int, block: int) -> Iterator[IntegrationPoints]:
    """Sobol's points with a random digital shift, in blocks whose size is a power of two.

    A simulation's strata follow its book and its horizon. These follow neither, and a longer path only adds
    to a shorter one. So a loan's provision does not depend on which other loans are in the book.
    """
    weights, columns = np.asarray(factors.cycle.weights), factors.shocks
    dimensions, size = 1 + factors.periods * columns, min(block, PATHS)
    sobol = qmc.Sobol(min(dimensions, qmc.Sobol.MAXDIM), scramble=False, bits=_BITS)
    random = np.random.default_rng(seed)
    shifts = (random.random(sobol.d) * 2**_BITS).astype(np.int32)
    for _ in range(PATHS // size):
        uniforms = (((sobol.random(size) * 2**_BITS).astype(np.int32) ^ shifts) + 0.5) / 2**_BITS
        draw = np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), uniforms[:, 0]).astype(np.int32)
        shocks = np.hstack([ndtri(uniforms[:, 1:]), random.normal(size=(size, dimensions - sobol.d))])
        yield IntegrationPoints(draw, shocks.reshape(size, -1, columns).swapaxes(0, 1), np.ones(size))
