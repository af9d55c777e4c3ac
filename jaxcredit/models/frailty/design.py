"""How a few parameters give every cell its intercept and loading, and where the search starts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.history import History
from jaxcredit.tables.ratings import is_agency_grade

_FEWEST_PERIODS = 3
_SHORT_HISTORY_YEARS = 10


class Design(NamedTuple):
    """Each category has an effect, and a cell's value is the sum of its categories' effects.

    The prior is a made-up binomial count on a category's mean intercept, and 0 in 0 for most.
    """

    members: NDArray  # (cell, category), 1 where the cell is in the category
    intercept_basis: NDArray  # (category, parameter)
    loading_basis: NDArray  # (category, parameter)
    prior_cells: NDArray  # (category, cell): the cells' shares of those at risk
    prior_defaults: NDArray  # (category,)
    prior_at_risk: NDArray


def membership(categories: dict[str, tuple[str, ...]], cells: NDArray) -> NDArray:
    """(cell, category) indicators, with the categories of all dimensions side by side."""
    blocks = [np.eye(len(labels))[cells[:, axis]] for axis, labels in enumerate(categories.values())]
    return np.hstack(blocks)


def build_design(history: History, name: str, loadings: str) -> tuple[Design, list[str]]:
    """The design and its warnings. Refuses a history from which the model cannot be estimated."""
    warnings = _check_length(history, name)
    members = membership(history.categories, history.cells)
    dimension = np.repeat(list(history.categories), [len(labels) for labels in history.categories.values()])
    at_risk, defaults = (counts.sum(axis=0) @ members for counts in (history.at_risk, history.defaults))
    informed = (defaults > 0) & (defaults < at_risk)
    if not informed[dimension == "rating"].any():
        raise InputError(
            f"{name}: no rating has both defaults and survivors, so there is no cycle to estimate. "
            "Check the column 'defaults', or give a longer history."
        )

    intercept_basis = _additive_basis(dimension, np.ones_like(informed))
    if np.linalg.matrix_rank(members @ intercept_basis) < intercept_basis.shape[1]:
        raise InputError(
            f"{name}: the effects of {listing(history.categories)} cannot be told apart, because some "
            "categories only ever occur together. Merge those categories, or drop a column."
        )
    common = (dimension == "rating").astype(float)[:, None]
    loading_basis = common if loadings == "common" else _additive_basis(dimension, informed)

    prior_at_risk = _prior_at_risk(history, at_risk, defaults) * ~informed
    prior_cells = (members * history.at_risk.sum(axis=0)[:, None] / at_risk).T
    labels = [label for labels in history.categories.values() for label in labels]
    for at in np.flatnonzero(~informed):
        warnings.append(
            f"{dimension[at].capitalize()} {labels[at]} has no {'survivor' if defaults[at] else 'default'} "
            f"among {at_risk[at]:,.0f} at risk, so its PD rests on a weak prior: half a default in "
            f"{prior_at_risk[at]:,.0f} more. Check that PD against the others."
            + (" Its loading is the mean of the others'." if loadings == "additive" else "")
        )
    design = Design(members, intercept_basis, loading_basis, prior_cells, 0.5 * ~informed, prior_at_risk)
    return design, warnings


def starting_values(history: History, design: Design) -> NDArray:
    """Intercepts from the pooled rates, and the cycle from each period's excess of defaults."""
    at_risk, defaults = history.at_risk.sum(axis=0), history.defaults.sum(axis=0)
    rate = (defaults + 0.5) / (at_risk + 1)
    weight = np.sqrt(at_risk * rate * (1 - rate))
    rows = design.members @ design.intercept_basis
    intercepts = np.linalg.lstsq(rows * weight[:, None], logit(rate) * weight)[0]

    expected = history.at_risk @ expit(rows @ intercepts)
    excess = np.log((history.defaults.sum(axis=1) + 0.5) / (expected + 0.5))
    excess = np.where(expected > 0, excess - excess[expected > 0].mean(), 0)
    spread = max(excess[expected > 0].std(), 0.1)
    persistence = np.clip(excess[1:] @ excess[:-1] / (spread**2 * len(excess)), -0.5, 0.9)
    loadings = np.linalg.lstsq(design.members @ design.loading_basis, np.full(len(rows), spread))[0]
    return np.concatenate([intercepts, loadings, [np.arctanh(persistence)]])


def _check_length(history: History, name: str) -> list[str]:
    periods = int(np.sum(history.at_risk.sum(axis=1) > 0))
    if periods < _FEWEST_PERIODS:
        raise InputError(
            f"{name} has counts for only {periods} period{'s' * (periods > 1)}. A cycle needs at "
            f"least {_FEWEST_PERIODS}, and many more to be reliable: give a longer history."
        )
    years = periods / history.timeline.per_year
    if years >= _SHORT_HISTORY_YEARS:
        return []
    return [f"The history covers only {years:.3g} years. If they hold no recession, the tail is understated."]


def _additive_basis(dimension: NDArray, free: NDArray) -> NDArray:
    """One parameter for each `free` category, less one in each dimension after the first.

    A category that is not free takes the mean effect of those in its dimension that are.
    """
    blocks = []
    for name in dict.fromkeys(dimension):
        block = np.eye(len(dimension))[:, (dimension == name) & free]
        block[(dimension == name) & ~free] = 1 / max(block.shape[1], 1)
        blocks.append(block if name == "rating" else block[:, 1:])
    return np.hstack(blocks)


def _prior_at_risk(history: History, at_risk: NDArray, defaults: NDArray) -> NDArray:
    """One obligor, which is Jeffreys' prior; but a small grade must not come out riskier than a worse one.

    So an agency's grade without defaults is centred on half the rate of the next worse grade.
    """
    size, worse_rate = np.ones_like(at_risk), 1.0
    for at, rating in reversed(list(enumerate(history.categories["rating"]))):
        if is_agency_grade(rating):
            size[at] = 1 if defaults[at] else 1 / worse_rate
            worse_rate = defaults[at] / at_risk[at] or 0.5 / (at_risk[at] + size[at])
    return size
