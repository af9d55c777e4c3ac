"""How many scenarios to simulate, and the warnings when they are too few.

`unseen_error` is the error that ES must have from large obligors that have hardly defaulted yet.
"""

import math
from collections.abc import Iterator

from jaxcredit.inference.shapes import padded_size
from jaxcredit.models.distribution import Distribution
from jaxcredit.portfolio.model import BLOCK
from jaxcredit.portfolio.options import SimulationOptions
from jaxcredit.warning import CodedWarning

_FEWEST_TAIL_SCENARIOS = 100
_MARGIN, _FASTEST_GROWTH, _MOST_UNSEEN = 1.1, 16, 2


def first_size(options: SimulationOptions) -> int:
    """The number of scenarios after which the precision is first checked."""
    if options.precision is None:
        return options.fewest
    supported = 0 if options.importance_sampling else _FEWEST_TAIL_SCENARIOS / (1 - options.levels[-1])
    return _in_blocks(max(options.fewest, supported), options)


def next_size(distribution: Distribution, options: SimulationOptions, unseen_error: float) -> int:
    """The number to go on to. An error is believed only once each level's tail is supported."""
    size = distribution.scenarios
    if options.precision is None:
        return size
    for_precision = (_relative_error(distribution, options, unseen_error) / options.precision) ** 2
    for_tails = max(_FEWEST_TAIL_SCENARIOS / distribution._tail_size(level) for level in options.levels)
    growth = max(for_precision, for_tails)
    return size if growth <= 1 else _in_blocks(size * min(_MARGIN * growth, _FASTEST_GROWTH), options)


def precision_warnings(
    distribution: Distribution, options: SimulationOptions, unseen_error: float
) -> Iterator[CodedWarning]:
    """A warning for each way in which the run was too short."""
    for level in options.levels:
        if distribution._tail_size(level) < _FEWEST_TAIL_SCENARIOS - 1e-6:
            yield CodedWarning("few_tail_scenarios", _too_few(distribution, level), headline=True)
    level = options.levels[-1]
    if unseen_error > _MOST_UNSEEN * distribution.es(level).se:
        text = (
            f"A large obligor that seldom defaults did so too rarely in these scenarios, so ES at {level} is "
            f"probably too low. Its error should be at least {unseen_error:.3g}. Raise scenarios, or set "
            "precision."
        )
        yield CodedWarning("unseen_large_obligor", text, headline=True)
    error = _relative_error(distribution, options, unseen_error)
    if options.precision and error > options.precision:
        remedy = "" if options.importance_sampling else ", or set importance_sampling"
        text = (
            f"The precision {options.precision:g} was not reached: after {distribution.scenarios:,} "
            f"scenarios, the relative error of ES is {error:.3g}. Raise max_scenarios{remedy}."
        )
        yield CodedWarning("precision_not_reached", text)


def _too_few(distribution: Distribution, level: float) -> str:
    size, beyond = distribution.scenarios, distribution._tail_size(level)
    needed, counted = size * _FEWEST_TAIL_SCENARIOS / beyond, ""
    if distribution.weights is not None:
        needed, counted = max(float(f"{needed:.1g}"), 2 * size), ", counted by their weights"
    return (
        f"{size:,} scenarios cannot support the level {level}: only {beyond:.3g} lie beyond it{counted}, so "
        f"its VaR, its ES and their errors are unreliable. Use at least {float(f'{needed:.6g}'):,.0f}."
    )


def _in_blocks(size: float, options: SimulationOptions) -> int:
    """Whole blocks, in a few sizes that compile once."""
    return min(BLOCK * padded_size(math.ceil(size / BLOCK), 1), options.max_scenarios)


def _relative_error(distribution: Distribution, options: SimulationOptions, unseen_error: float) -> float:
    es = distribution.es(options.levels[-1])
    if es == 0:
        return math.inf if unseen_error else 0.0
    return max(es.se, unseen_error) / abs(es)
