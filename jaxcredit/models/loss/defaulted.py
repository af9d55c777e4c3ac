"""The loans already in default: what each is expected to lose, and how much of that workouts release."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.models.cure.fit import CureFit, mean_rate, release_rates
from jaxcredit.models.loss.lgd import LoanLgds
from jaxcredit.models.results import IntervalEstimate
from jaxcredit.tables.book import Book

_BANDS = (0, 7, 13, 25, 37, 61)


@dataclass(frozen=True, eq=False)
class DefaultedBook:
    """The loans already in default, which the simulation leaves out.

    Attributes:
        loss_before_release: What they would lose if each ended in a loss. It and the rest are None
            without workouts.
        expected_release: The part of that not expected to be lost. Its interval is for the error in the
            curves, not for the luck of these loans.
        cure_rate, release_rate: The means over the loans, each counting once.
        by_months: Loans, exposure, loss before release and expected loss, in bands of months in default.
    """

    loans: int
    exposure: float
    expected_loss: float
    loss_before_release: float | None = None
    expected_release: IntervalEstimate | None = None
    cure_rate: IntervalEstimate | None = None
    release_rate: IntervalEstimate | None = None
    by_months: pd.DataFrame | None = None


def value_defaulted(
    book: Book, lgds: LoanLgds, cure: CureFit | None
) -> tuple[DefaultedBook, NDArray, list[str]]:
    """The totals, each defaulted loan's expected loss, and any warnings."""

    def given(column: NDArray | None, otherwise: Any) -> NDArray:
        if column is None:
            return otherwise
        return np.where(np.isnan(column[book.in_default]), otherwise, column[book.in_default])

    lgds = lgds.of_rows(book.in_default)
    exposure, mean = book.exposure[book.in_default], given(book.lgd, lgds.realised)
    if cure is None or not len(exposure):
        loss = given(book.provision, exposure * mean)
        return DefaultedBook(len(exposure), float(exposure.sum()), float(loss.sum())), loss, []

    # The release rate already allows for the ends without loss, so the LGD must not do so again.
    at_stake = given(book.provision, exposure * np.minimum(mean / np.maximum(1 - lgds.lossless, 1e-12), 1))
    months = np.ceil(given(book.months_in_default, np.zeros_like(exposure)))
    month = np.minimum(months, cure.horizon).astype(int)
    fits, group, warnings = _curves_of(book, cure)
    loss = at_stake * (1 - np.stack([release_rates(fit) for fit in fits])[group, month])
    if past := np.sum(month == cure.horizon):
        warnings.append(
            f"{past:,} loans have been in default for the workouts' horizon of {cure.horizon} months or "
            "longer. Nothing of theirs is released."
        )

    def total(name: str, amounts: NDArray) -> IntervalEstimate:
        shape = (len(fits), cure.horizon + 1)
        sums = np.bincount(np.ravel_multi_index((group, month), shape), amounts, np.prod(shape)).reshape(
            shape
        )
        parts = [
            mean_rate(fit, name, row).times(row.sum())
            for fit, row in zip(fits, sums, strict=True)
            if row.any()
        ]
        return _add(parts, overlapping=len(parts) > 1 and sums[0].any())

    each = np.full(len(exposure), 1 / len(exposure))
    amounts = {"exposure": exposure, "loss_before_release": at_stake, "expected_loss": loss}
    totals = DefaultedBook(
        loans=len(exposure),
        **{name: float(column.sum()) for name, column in amounts.items()},
        expected_release=total("release_rate", at_stake),
        cure_rate=total("cure_rate", each),
        release_rate=total("release_rate", each),
        by_months=_in_bands(months, amounts),
    )
    return totals, loss, warnings


def _curves_of(book: Book, cure: CureFit) -> tuple[list[CureFit], NDArray, list[str]]:
    """The pooled fit and the groups', each defaulted loan's place among them, and any warnings."""
    fits, labels = [cure, *cure.groups.values()], book.workout_group
    if labels is None:
        absent = f"The book has no column {cure.by!r}, so its loans in default take the pooled curves."
        return fits, np.zeros(book.in_default.sum(), int), [absent] * (cure.by is not None)
    places = {label.casefold(): place for place, label in enumerate(cure.groups, 1)}
    places |= {label: place for place, label in enumerate(cure.groups, 1)}
    codes = labels.codes[book.in_default]
    group = np.array([places.get(name, places.get(name.casefold(), 0)) for name in labels.names])[codes]
    unknown = [repr(labels.names[code]) for code in np.unique(codes[group == 0])]
    warning = (
        f"No workout has the {cure.by} {listing(unknown)}, so such loans in default take the pooled curves."
    )
    return fits, group, [warning] * bool(unknown)


def _add(parts: list[IntervalEstimate], overlapping: bool) -> IntervalEstimate:
    """Groups are independent, so their errors add in squares. If the pooled curve is among them, they add."""
    spreads = np.array([[part.se, part - part.lower, part.upper - part] for part in parts]).reshape(-1, 3)
    value, (se, below, above) = (
        sum(parts),
        spreads.sum(axis=0) if overlapping else np.hypot.reduce(spreads, initial=0),
    )
    return IntervalEstimate(value, se, value - below, value + above)


def _in_bands(months: NDArray, amounts: dict[str, NDArray]) -> pd.DataFrame:
    names = [
        *(f"{first} to {later - 1}" for first, later in pairwise(_BANDS)),
        f"Over {_BANDS[-1] - 1}",
    ]
    band = pd.Categorical.from_codes(np.searchsorted(_BANDS, months, "right") - 1, names)
    return pd.DataFrame({"months": band, "loans": 1} | amounts).groupby("months", observed=True).sum()
