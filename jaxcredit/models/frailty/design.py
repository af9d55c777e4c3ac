"""How a few parameters give every cell its intercept and loading."""

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.kernels.arrays import Array
from jaxcredit.models.frailty.state import Data, Factors, Layout, Parameters
from jaxcredit.tables.drivers import check_terms
from jaxcredit.tables.history import History
from jaxcredit.tables.ratings import is_agency_grade
from jaxcredit.warning import CodedWarning

NOISE_FLOOR = 0.01
CELL_NOISE_FLOOR = 1e-8  # a variance of the logit, far below the rounding of any published rate

_FEWEST_PERIODS = 3
_SHORT_HISTORY_YEARS = 10
_MOST_NOISES = 100


class Design(NamedTuple):
    """The map from an optimiser's position to the parameters, and the prior.

    The prior is a made-up binomial count on a category's mean intercept, and 0 in 0 for most.
    """

    layout: Layout
    intercept_basis: NDArray  # (category, coefficient)
    loading_basis: NDArray  # (category, factor, coefficient)
    prior_cells: NDArray  # (category, cell): the cells' shares of those at risk
    prior_defaults: NDArray  # (category,)
    prior_at_risk: NDArray
    slope_basis: NDArray | None = None  # (category, term, coefficient)
    noise_basis: NDArray | None = None  # (cell, coefficient): the shares of variances


class Blocks(NamedTuple):
    """The parts of a position. `persistence` is in atanh, and a noise is the root of its excess variance."""

    intercept: Array
    loading: Array
    slope: Array
    cell_noise: Array
    persistence: Array
    series_loading: Array
    noise: Array

    @classmethod
    def of(cls, position: Array, design: Design, factors: Factors) -> "Blocks":
        """Cut a position into its parts, which are views of a NumPy array."""
        bases = design.intercept_basis, design.loading_basis, design.slope_basis, design.noise_basis
        sizes = [*(0 if basis is None else basis.shape[-1] for basis in bases), factors.size]
        series = (len(position) - sum(sizes)) // (factors.macros + 1)
        edges = np.cumsum([0, *sizes, series * factors.macros, series])
        blocks = cls._make(position[start:end] for start, end in pairwise(edges))
        return blocks._replace(series_loading=blocks.series_loading.reshape(series, factors.macros))


def parameters_at(position: Array, design: Design, factors: Factors) -> Parameters:
    """The parameters that an optimiser's position stands for."""
    blocks = Blocks.of(position, design, factors)
    return Parameters(
        design.intercept_basis @ blocks.intercept,
        design.loading_basis @ blocks.loading,
        jnp.tanh(blocks.persistence),
        blocks.series_loading,
        NOISE_FLOOR + blocks.noise**2,
        None if design.slope_basis is None else design.slope_basis @ blocks.slope,
        cell_noise_at(blocks.cell_noise, design),
    )


def cell_noise_at(roots: Array, design: Design) -> Array | None:
    """Each cell's variance of noise, with any leading axes that the coefficients' roots have."""
    return None if design.noise_basis is None else CELL_NOISE_FLOOR + roots**2 @ design.noise_basis.T


def loading_kinds(design: Design, factors: Factors) -> NDArray:
    """The kind of factor to which each loading coefficient belongs."""
    return factors.kinds[design.loading_basis.any(axis=0).argmax(axis=0)]


def fitted_coefficients(design: Design, loading: NDArray) -> NDArray:
    """The loading coefficients that come closest to each cell's `loading`, which is (cell, factor)."""
    members, exposed = design.layout
    on_cells = np.einsum("jc,cfp->jfp", members, design.loading_basis)
    return np.linalg.lstsq(on_cells[exposed > 0], loading[exposed > 0])[0]


def mean_slopes(design: Design, factors: Factors, coordinates: int, sizes: NDArray) -> NDArray:
    """(term, coordinate): from a position to each term's slope, averaged over cells of these sizes."""
    assert design.slope_basis is not None
    places = Blocks.of(np.arange(coordinates), design, factors).slope
    shares = sizes @ design.layout.members / sizes.sum()
    return np.tensordot(shares, design.slope_basis, 1) @ np.eye(coordinates)[places]


def fitted_slopes(design: Design, slopes: NDArray) -> NDArray:
    """The slope coefficients that come closest to each cell's `slopes`, which are (cell, term)."""
    if design.slope_basis is None:
        return np.zeros(0)
    on_cells = np.tensordot(design.layout.members, design.slope_basis, 1)
    return np.linalg.lstsq(on_cells.reshape(slopes.size, -1), slopes.ravel())[0]


def fitted_noise(design: Design, variance: NDArray) -> NDArray:
    """The roots of the noise's coefficients that are nearest to each cell's `variance`."""
    if design.noise_basis is None:
        return np.zeros(0)
    return np.sqrt(variance @ design.noise_basis / design.noise_basis.sum(axis=0))


def build_design(data: Data, name: str, loadings: str) -> tuple[Design, list[CodedWarning]]:
    """Lay out the parameters, and refuse a history from which they cannot be estimated.

    Args:
        data: The counts and any macro series.
        name: What messages call the history.
        loadings: "common" or "additive".

    Returns:
        The design, and the warnings about the history.
    """
    history, layout = data.history, data.layout()
    warnings, members = _check_length(history, name), layout.members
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
    each = common if loadings == "common" else _additive_basis(dimension, informed)
    loading_basis = _loading_basis(each, data.factors, loadings == "additive")

    prior_at_risk = _prior_at_risk(history, at_risk, defaults) * ~informed
    prior_cells = (members * history.at_risk.sum(axis=0)[:, None] / at_risk).T
    labels = [label for labels in history.categories.values() for label in labels]
    for at in np.flatnonzero(~informed):
        text = (
            f"{dimension[at].capitalize()} {labels[at]} has no {'survivor' if defaults[at] else 'default'} "
            f"among {at_risk[at]:,.0f} at risk, so its PD rests on a weak prior: half a default in "
            f"{prior_at_risk[at]:,.0f} more. Check that PD against the others."
        )
        if loadings == "additive":
            text += " Its loading is the mean of the others'."
        warnings.append(CodedWarning("pd_from_prior", text))
    design = Design(layout, intercept_basis, loading_basis, prior_cells, 0.5 * ~informed, prior_at_risk)
    if data.drivers:
        check_terms(data.drivers, history)
        design = design._replace(slope_basis=_copied(each, np.eye(len(data.drivers.lags))))
    if data.has_noise:
        design = design._replace(noise_basis=_noise_basis(history, layout, informed[dimension == "rating"]))
    return design, warnings


def _noise_basis(history: History, layout: Layout, informed: NDArray) -> NDArray:
    """A variance for each cell of rates, if each has a few. Otherwise there is one for each rating.

    A rating that is not `informed`, or has too few observations, takes the mean of the others'.
    """
    seen = np.count_nonzero(history.at_risk, axis=0)
    if not history.is_counted and len(seen) <= _MOST_NOISES and seen.min() >= _FEWEST_PERIODS:
        return np.eye(len(seen))
    rated = layout.members[:, : len(informed)]
    own = informed & (seen @ rated >= _FEWEST_PERIODS)
    if not 0 < own.sum() <= _MOST_NOISES:
        return np.ones((len(seen), 1))
    return rated @ _additive_basis(np.full(len(own), "rating"), own)


def _copied(each: NDArray, copies: NDArray) -> NDArray:
    """(category, row of `copies`, coefficient): a copy of the basis `each` for each column of `copies`."""
    return np.einsum("cp,fk->cfkp", each, copies).reshape(len(each), len(copies), -1)


def _loading_basis(each: NDArray, factors: Factors, shared_by_industries: bool) -> NDArray:
    """Every factor has its own copy of the basis `each`, unless the industries share one.

    An additive basis has an effect for each industry already, and a cell meets only its own factor.
    """
    copies = np.eye(factors.size)
    if shared_by_industries and factors.industries:
        copies = np.column_stack([copies[:, : factors.industry.start], factors.kinds == "industry"])
    return _copied(each, copies)


def _check_length(history: History, name: str) -> list[CodedWarning]:
    periods = int(np.sum(history.at_risk.sum(axis=1) > 0))
    if periods < _FEWEST_PERIODS:
        noun = "periods" if periods > 1 else "period"
        raise InputError(
            f"{name} has {history.measure} for only {periods} {noun}. A cycle needs at "
            f"least {_FEWEST_PERIODS}, and many more to be reliable: give a longer history."
        )
    years = periods / history.timeline.per_year
    if years >= _SHORT_HISTORY_YEARS:
        return []
    text = f"The history covers only {years:.3g} years. If they hold no recession, the tail is understated."
    return [CodedWarning("short_history", text, headline=True)]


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
