"""The rolling refits of a validation. A shorter history is padded to the shape of the whole."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import NamedTuple

import jax
import numpy as np

from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.arrays import Array
from jaxcredit.models.frailty.assembly import arranged_state, fit_design
from jaxcredit.models.frailty.design import Design, build_design, parameters_at
from jaxcredit.models.frailty.diagnostics import failure
from jaxcredit.models.frailty.estimation import find_optima, first_search, likelihoods_for
from jaxcredit.models.frailty.fit import FrailtyFit
from jaxcredit.models.frailty.searches import Likelihoods, Search
from jaxcredit.models.frailty.state import Data
from jaxcredit.models.frailty.validation import Validation, score_period

_FEWEST_SCORING_DRAWS = 2000
_MOST_THREADS = 4  # Each holds a fit's draws.


class _Batch(NamedTuple):
    likelihoods: Likelihoods
    searches: dict[int, Search]  # by the place of the period to forecast
    scoring_noise: Array


@double_precision
def refit_before(whole: Data, period: int, name: str, loadings: str, draws: int, seed: int) -> FrailtyFit:
    """Fit the same model to what was known before a period.

    Args:
        whole: All the data.
        period: The place in the history of the first period that the fit must not see.
        name: What messages call the history, if its early part cannot be fitted.
        loadings: "common" or "additive".
        draws: The number of importance-sampling draws.
        seed: Of those draws.

    Returns:
        The fit, which has only the cells seen by then, and its own centre and scale for each series.
    """
    data = whole.before(period)
    return fit_design(data, build_design(data, name, loadings)[0], loadings, draws, seed)


def validate(
    whole: Data, earlier: Mapping[int, tuple[Data, Design]], loadings: str, draws: int, seed: int
) -> Validation:
    """Refit up to each of some periods, and score the forecast of that period.

    Args:
        whole: All the data.
        earlier: For the place of each period to forecast, the data before it and their design.
        loadings: "common" or "additive", as the designs were built.
        draws: The number of importance-sampling draws.
        seed: Of those draws, and of the simulated counts.

    Returns:
        The scores, in the order of `earlier`.
    """

    def scored(batch: _Batch) -> list[tuple]:
        rows = []
        optima = find_optima(batch.likelihoods, list(batch.searches.values()), errors=False)
        for period, optimum in zip(batch.searches, optima, strict=True):
            data, design = earlier[period]
            fitted = arranged_state(optimum, data, design, loadings)
            static = jax.device_get(parameters_at(optimum.static_position, design, data.factors))
            scores = score_period(whole, period, data, fitted, static, batch.scoring_noise, seed)
            rows.append((*scores, not failure(optimum, data, fitted.parameters, loadings)))
        return rows

    first, *others = _batches(whole, earlier, draws, seed)
    rows = scored(first)  # alone, so that nothing is compiled twice
    with ThreadPoolExecutor(min(jax.local_device_count(), _MOST_THREADS)) as pool:
        rows += chain.from_iterable(pool.map(double_precision(scored), others))
    periods = tuple(map(whole.history.timeline.label, earlier))
    return Validation(periods, *map(np.array, zip(*rows, strict=True)))


def _batches(
    whole: Data, earlier: Mapping[int, tuple[Data, Design]], draws: int, seed: int
) -> Iterator[_Batch]:
    """Each is of one shape, so a cell or an industry that enters late starts a new one."""
    for factors, run in groupby(earlier, lambda period: earlier[period][0].factors):
        alike = replace(whole, factors=factors)
        likelihoods = likelihoods_for(alike, draws, seed)
        noise = likelihoods_for(alike, max(draws, _FEWEST_SCORING_DRAWS), seed).noise
        searches = [(period, first_search(likelihoods, *earlier[period])) for period in run]
        for _, same_shape in groupby(searches, lambda each: jax.tree.map(np.shape, each)):
            while batch := dict(islice(same_shape, likelihoods.width)):
                yield _Batch(likelihoods, batch, noise)
