"""The part of the tail that is due to the size of single obligors."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.exposures import Exposures
from jaxcredit.portfolio.simulation.sampling import Sample

LARGEST = 10


@dataclass(frozen=True, eq=False)
class Concentration:
    """Name concentration, at the highest level.

    Attributes:
        granular_es: The ES if every loan were split among countless obligors.
        share: The share of ES above that, which is due to the size of single names.
        largest_share: The share of ES that the ten obligors with the most exposure contribute.
    """

    granular_es: Estimate
    share: float
    largest_share: float


def name_concentration(
    sample: Sample, level: float, exposures: Exposures, contributions: NDArray
) -> Concentration:
    """Set the ES at this level beside that of the conditional means. `contributions` are the loans' to it."""
    distribution = sample.distribution
    total = distribution.es(level) or np.nan
    granular = replace(distribution, losses=distribution.conditional_means, weights=sample.factor_weights).es(
        level
    )
    if exposures.obligors > LARGEST:
        is_largest = np.zeros(exposures.obligors, bool)
        is_largest[np.argpartition(exposures.by_obligor(exposures.amount), -LARGEST)[-LARGEST:]] = True
        contributions = contributions[is_largest[exposures.obligor]]
    return Concentration(
        granular, float(np.maximum(1 - granular / total, 0)), float(contributions.sum() / total)
    )
