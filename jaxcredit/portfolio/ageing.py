"""Loans that grow older over the horizon: the groups of ages that share bands of PD.

A loan's through-the-cycle PD holds the level of its baseline over the first year, so two ages can share a
band if the baseline has the same shape ahead of both. Other ages are joined only where the bands would
otherwise be too many.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels.arrays import Array
from jaxcredit.portfolio.exposures import renumber
from jaxcredit.portfolio.segments import Ageing, PdBands, Segments, band_slots, most_bands
from jaxcredit.warning import CodedWarning

_TOLERANCES = (1e-9, *(0.002 * 1.5 ** np.arange(24)))  # in the log of a cumulative PD
_NOTICEABLE = 0.005


def first_year_level(baseline: NDArray, per_year: int) -> NDArray:
    """[age] The one addition to the logit that gives as much hazard over the next year as the baseline."""
    return np.log(np.exp(_ahead(baseline, np.arange(len(baseline)), per_year)).mean(axis=1))


def aged_bands(
    make: Callable[[NDArray], PdBands],
    pd: NDArray,
    kind: NDArray,
    width: float,
    age: NDArray,
    baseline: NDArray,
    *,
    periods: int,
    per_year: int,
    slots: int,
) -> PdBands:
    """Band the loans within groups of their ages too.

    Args:
        make: From each loan's kind to the bands.
        pd: [loan] The through-the-cycle PD.
        kind: [loan] Loans of different kinds never share a band.
        width: The most that a band spans, in logits.
        age: [loan] Its age today, or −1 if it has its own PD and follows no baseline.
        baseline: [age] What each age adds to the logit.
        periods: The number of periods ahead for which PDs are needed.
        per_year: The number of periods in a year.
        slots: The number of slots in the horizon.
    """
    present, own_age = renumber(age.astype(np.int32) + 1)
    ages = present - 1
    shapes = _ahead(baseline, ages, periods) - first_year_level(baseline, per_year)[ages, None]
    shapes[ages < 0] = 0
    cumulative = np.log(np.exp(shapes).cumsum(axis=1))

    slot = band_slots(pd, width)
    cells, _ = renumber(renumber(kind * (slot.max() + 1) + slot)[1].astype(np.int64) * len(ages) + own_age)
    cell, cell_age = np.divmod(cells, len(ages))
    for tolerance in _TOLERANCES:
        stands_for = _representatives(cumulative, tolerance)
        if len(np.unique(cell * len(ages) + stands_for[cell_age])) <= most_bands(slots):
            break
    bands = make(kind * len(ages) + stands_for[own_age])
    error = float(np.expm1(np.abs(cumulative - cumulative[stands_for]).max()))
    return replace(bands, ageing=Ageing(shapes[stands_for[own_age[bands.example]]], error))


def aged_years(pd: Array, ageing: Ageing) -> Array:
    """Vasicek's [year, period, band, node] PDs at a constant hazard, with that hazard following the age."""
    years, periods = pd.shape[:2]
    multiples = np.exp(ageing.logits.T).reshape(years, periods, -1, 1)
    so_far = multiples.cumsum(axis=1) / np.arange(1, periods + 1)[:, None, None]
    return -jnp.expm1(so_far * jnp.log1p(-pd))


def ageing_warnings(segments: Segments) -> list[CodedWarning]:
    """A warning if ages had to be joined whose baselines differ noticeably."""
    ageing = segments.ageing if isinstance(segments, PdBands) else None
    if ageing is None or ageing.error < _NOTICEABLE:
        return []
    text = (
        "The book has too many ages for so many periods, so loans of like age share one curve. Each keeps "
        "its own PD for the first year. By other dates, a loan's cumulative PD may be off by up to "
        f"{ageing.error:.1%} of itself, either way. Fewer periods, or fewer ages, would remove that."
    )
    return [CodedWarning("ages_grouped", text)]


def _ahead(baseline: NDArray, ages: NDArray, periods: int) -> NDArray:
    return baseline.take(ages[:, None] + np.arange(1, periods + 1), mode="clip")


def _representatives(cumulative: NDArray, tolerance: float) -> NDArray:
    """[age] The middle of its run of ages, whose curves stay within twice the tolerance of the first."""
    stands_for, first = np.zeros(len(cumulative), np.intp), 0
    while first < len(cumulative):
        is_apart = np.abs(cumulative[first:] - cumulative[first]).max(axis=1) > 2 * tolerance
        size = int(np.append(is_apart, True).argmax())
        stands_for[first : first + size] = first + size // 2
        first += size
    return stands_for
