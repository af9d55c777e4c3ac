"""The part of the tail that is due to the size of single obligors, and of single sectors."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.distribution import Measure
from jaxcredit.portfolio.exposures import Exposures
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.simulation.sampling import Resources, Sample, rough_es
from jaxcredit.portfolio.simulation.split import split_book

LARGEST = 10


@dataclass(frozen=True, eq=False)
class Concentration:
    """Concentration in names and in sectors, at the highest level.

    Attributes:
        granular_es: The ES if every loan were split among countless obligors.
        share: The share of ES above that, which is due to the size of single names.
        largest_share: The share of ES that the ten obligors with the most exposure contribute.
        even_es: With sectors, the ES if each obligor were as likely to be in one of them as in another.
        sector_share: The share of ES above that. It is negative if the book's mix is the safer.
    """

    granular_es: Estimate
    share: float
    largest_share: float
    even_es: Estimate | None = None
    sector_share: float | None = None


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
        granular, float(np.maximum((total - granular) / abs(total), 0)), float(contributions.sum() / total)
    )


def with_sectors(
    found: Concentration, prepared: PreparedModel, es: Measure, resources: Resources
) -> Concentration:
    """Add the part of this `es` that spreading the book evenly over its sectors would save."""
    sector = prepared.family.sector
    if sector is None:
        return found
    even = es
    if prepared.family.inputs.copula.residuals and np.count_nonzero(np.bincount(sector.codes)) > 1:
        even = rough_es(split_book(prepared.for_book(prepared.inputs.book, is_even=True)), resources)
    share = es.less(even).value / (abs(es.value) or np.nan)
    return replace(found, even_es=even.estimate, sector_share=float(share))
