"""The chance of so many defaults, if the approved PDs are right.

SciPy's incomplete beta function keeps its digits for millions of obligors, and far in the tail.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc, betaincinv, ndtr, ndtri

_FACTORS = np.arange(-9, 38, 0.5)
_SCORES = np.linspace(-8, 8, 33)


def jeffreys(at_risk: NDArray, defaults: NDArray, pd: NDArray) -> NDArray:
    """The posterior probability, under Jeffreys' prior, that the true PD is at most the approved one."""
    return betainc(defaults + 0.5, at_risk - defaults + 0.5, pd)


def binomial(at_risk: NDArray, defaults: NDArray, pd: NDArray) -> NDArray:
    """The chance of so many defaults or more, if they are independent."""
    return np.where(defaults > 0, betainc(np.maximum(defaults, 1), at_risk - defaults + 1, pd), 1.0)


def correlated(at_risk: float, defaults: float, pd: float, correlation: float) -> float:
    """The same for one period in Vasicek's model, by Gauss's quadrature in pieces.

    With many obligors the integrand is a step in the factor, so the pieces are made short around that.
    """
    if not defaults or not pd or not correlation:
        return float(binomial(*map(np.asarray, (at_risk, defaults, pd))))
    critical = betaincinv(defaults, at_risk - defaults + 1, ndtr(_SCORES))
    around = (np.sqrt(1 - correlation) * ndtri(critical) - ndtri(pd)) / np.sqrt(correlation)
    edges = np.union1d(_FACTORS, around.clip(_FACTORS[0], _FACTORS[-1]))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    factor = edges[:-1, None] + halves * (1 + nodes)
    given = betainc(defaults, at_risk - defaults + 1, _conditional_pd(pd, correlation, factor))
    return min(float(np.sum(halves * weights * given * np.exp(-(factor**2) / 2)) / np.sqrt(2 * np.pi)), 1.0)


def simulated_defaults(
    at_risk: NDArray, pd: NDArray, correlation: NDArray, scenarios: int, random: np.random.Generator
) -> NDArray[np.int64]:
    """[grade, scenario] One period's defaults. The grades share a factor, whose values are stratified."""
    factor = ndtri((random.permutation(scenarios) + 0.5) / scenarios)
    cells = zip(at_risk.astype(np.int64), pd, correlation, strict=True)
    return np.array([random.binomial(size, _conditional_pd(own, rho, factor)) for size, own, rho in cells])


def _conditional_pd(pd: float, correlation: float, factor: NDArray) -> NDArray:
    return ndtr((ndtri(pd) + np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))
