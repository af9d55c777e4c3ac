"""A book's shares by class, period by period."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.class_order import order_of_columns
from jaxcredit.tables.classes import ClassRules, check_size
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.periods import Timeline, read_timeline
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name, signed_name
from jaxcredit.tables.series import series_names
from jaxcredit.warning import CodedWarning

_MAX_CLASSES, _MAX_PERIODS = 25, 100_000
_ROUNDING = 0.005


@dataclass(frozen=True, eq=False)
class Shares:
    """Shares by period and class. A row of `values` sums to 1, or is NaN if its period was not observed."""

    classes: tuple[str, ...]
    timeline: Timeline
    values: NDArray[np.float64]  # (period, class)
    ranks: tuple[int, ...] | None = None  # each class's place from the best, if they have an order

    @property
    def moves(self) -> NDArray[np.intp]:
        """The periods that were observed, as was the one before."""
        return np.flatnonzero(~np.isnan(self.values[1:, 0] + self.values[:-1, 0])) + 1


def read_shares(
    table: Table, rules: ClassRules, period_length: str | None
) -> tuple[Shares, list[CodedWarning]]:
    """The shares in a table whose `period` column is settled, and any warnings."""
    timeline, place, warnings = read_timeline(table, period_length, _MAX_PERIODS)
    table.warn(*warnings)
    repeated = np.ones(len(table), bool)
    repeated[np.unique(place, return_index=True)[1]] = False
    table.refuse(
        repeated, "period", "is repeated", "Give one row for each period, and a column for each class."
    )
    if len(absent := np.setdiff1d(np.arange(timeline.size), place)):
        noun, verb = ("periods", "are") if len(absent) > 1 else ("period", "is")
        raise InputError(
            f"{table.name}: the {noun} {listing(map(timeline.label, absent))} {verb} missing. Add the "
            "shares; or add a row with the period alone, to leave out the moves into and out of it."
        )

    names = _chosen(table, rules)
    amounts = np.column_stack([table.amounts(name, blank=True) for name in names])
    unseen = np.isnan(amounts).all(axis=1)
    for name, column in zip(names, amounts.T, strict=True):
        table.refuse(
            np.isnan(column) & ~unseen, name, "is missing", "Give a number: 0 if the class is empty."
        )
    table.refuse(amounts.sum(axis=1) == 0, "period", "has nothing in any class", "Leave its cells empty.")
    if not rules.classes and (totals := _totals(names, amounts[~unseen])):
        named = listing(map(repr, totals))
        text = f"{named} is a total and no class, so it is left out. Give classes if it is one."
        table.warn(CodedWarning("total_column", text))
        names, amounts = [name for name in names if name not in totals], amounts[:, ~np.isin(names, totals)]
    if unseen.any():
        periods = listing(map(timeline.label, np.sort(place[unseen])))
        text = f"There are no shares for {periods}: those moves are left out."
        table.warn(CodedWarning("unobserved_shares", text))

    class_of = rules.names(names)
    merged = [class_of[name] for name in names]
    classes = list(dict.fromkeys(merged))
    check_size(table.name, len(classes), _MAX_CLASSES)
    if not rules.classes:
        rules.warn_of_strays(table, Labels(np.arange(len(classes)), tuple(classes)))
    values = np.empty((timeline.size, len(classes)))
    values[place] = amounts @ (np.array(merged)[:, None] == classes) / amounts.sum(axis=1, keepdims=True)
    order = (
        classes if rules.classes else rules.in_stated_order(table, None, names) or order_of_columns(classes)
    )
    ranks = None if order is None else tuple(map(order.index, classes))
    return Shares(tuple(classes), timeline, values, ranks), table.warnings


def _chosen(table: Table, rules: ClassRules) -> list[str]:
    """The columns of the listed classes, in their order; by default, all."""
    names = series_names(table)
    if not names:
        raise InputError(f"{table.name} has no classes. Give a column for each, beside the period.")
    chosen, class_of = [], rules.names(names)
    for wanted in rules.classes:
        alike = [name for name in names if plain_name(class_of[name]) == plain_name(wanted)]
        members = [name for name in alike if signed_name(class_of[name]) == signed_name(wanted)] or alike
        if not members:
            raise InputError(f"{table.name} has no class {wanted!r}. Its columns are: {listing(names, 30)}.")
        chosen += members
    return chosen or names


def _totals(names: list[str], amounts: NDArray) -> list[str]:
    """Columns that are called a total, or are the sum of the others, or spoil a sum of 1 or 100."""
    if named := [name for name in names if plain_name(name).startswith(("total", "grandtotal"))]:
        return named

    def is_whole(sums: NDArray) -> bool:
        return any(np.allclose(sums, whole, _ROUNDING, 0) for whole in (1, 100))

    sums = amounts.sum(axis=1)
    if len(names) < 3 or is_whole(sums):
        return []
    return [
        name
        for name, column in zip(names, amounts.T, strict=True)
        if np.allclose(sums - column, column, _ROUNDING / 10, 0) or is_whole(sums - column)
    ][:1]
