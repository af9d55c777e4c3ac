"""The terms that a bank gives its loans: commitments, Basel classes and its own groupings."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, as_labels, check_between, check_choice, did_you_mean, listing
from jaxcredit.tables.cumulative_pds import as_curves
from jaxcredit.tables.master_scale import as_scale
from jaxcredit.tables.reading.columns import Category
from jaxcredit.tables.reading.dates import check_day
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.warning import CodedWarning

BASEL_CLASSES = ("corporate", "mortgage", "revolving", "other_retail")

_MOST_LABELS = 2000


@dataclass(frozen=True, kw_only=True)
class BookOptions:
    """The arguments of `simulate_loss` of the same names."""

    ccf: float | None = None
    group_by: Sequence[str] = ()
    basel_class: str = "corporate"
    pd_floor: float = 0.0
    reporting_date: str | datetime.date | None = None
    pds: str | Mapping[str, float] | None = None
    cumulative_pds: str | Mapping[str, Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if self.ccf is not None:
            check_between("ccf", self.ccf, 0, 1, ends=True)
        object.__setattr__(self, "group_by", tuple(dict.fromkeys(as_labels("group_by", self.group_by))))
        check_choice("basel_class", self.basel_class, BASEL_CLASSES)
        check_between("pd_floor", self.pd_floor, 0, 0.02, ends=True)
        if self.reporting_date is not None:
            object.__setattr__(self, "reporting_date", check_day("reporting_date", self.reporting_date))
        if self.pds is not None:
            as_scale(self.pds)
        if self.cumulative_pds is not None:
            as_curves(self.cumulative_pds)
            if self.pds is not None:
                raise InputError("Both pds and cumulative_pds give the ratings their PDs. Keep one.")


def drawn_later(
    table: Table, undrawn: NDArray | None, ccf: NDArray | None, usual: float | None, performing: NDArray
) -> NDArray | float:
    """What performing loans are expected to draw of their commitments before they default.

    Args:
        table: The book, for messages.
        undrawn: Each loan's undrawn amount, if the book has any.
        ccf: Each loan's credit conversion factor, if the book has any.
        usual: The factor for the loans that have none.
        performing: Which loans are not in default.
    """
    if undrawn is None:
        if usual is not None or ccf is not None:
            table.warn(
                CodedWarning("unused_ccf", "ccf has no effect, since the book has no undrawn amounts.")
            )
        return 0.0
    if ccf is None:
        ccf = np.full(len(table), np.nan)
    if usual is not None:
        ccf = np.where(np.isnan(ccf), usual, ccf)
    remedy = "Give the share that is drawn by default: a column 'ccf', or one ccf for the whole book."
    table.refuse(performing & (undrawn > 0) & np.isnan(ccf), "undrawn", "has no ccf", remedy)
    return np.nan_to_num(performing * undrawn * ccf)


def basel_classes(table: Table, usual: str) -> NDArray[np.int8]:
    """Each loan's place in BASEL_CLASSES. One that has no class takes the `usual` one."""
    if not table.has("basel_class"):
        return np.full(len(table), BASEL_CLASSES.index(usual), np.int8)
    codes, names = table.labels("basel_class", keep=())
    known = {plain_name(name): at for at, name in enumerate(BASEL_CLASSES)}
    places = np.array([known.get(plain_name(name or usual), -1) for name in names], np.int8)[codes]
    table.refuse(places < 0, "basel_class", "is not a class", f"Use one of: {listing(BASEL_CLASSES)}.")
    return places


def groups(table: Table, column: str) -> Labels:
    """The labels of a column by which contributions are summed, in order."""
    if not table.has(column):
        # The user's column may already stand for one of ours.
        mapped = (ours for ours in table.renamed if plain_name(table.heading(ours)) == plain_name(column))
        column = next(mapped, column)
    if not table.has(column):
        hint = did_you_mean(column, table.data.column_names).rstrip("?")
        raise table.missing_column(column, f", which group_by names{'.' + hint if hint else ''}")
    labels = table.read(Category(column, blank=True, keep=("NA", "none")))
    if len(labels.names) > _MOST_LABELS and column != "industry":
        raise InputError(
            f"{table.name}: group_by names {column!r}, which has {len(labels.names):,} labels, over the "
            f"limit of {_MOST_LABELS:,}. Sum the contributions by it yourself."
        )
    return labels
