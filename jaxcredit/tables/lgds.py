"""Realised losses given default."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.heaps import settle_heaps
from jaxcredit.tables.reading.columns import Column, Number, names_of
from jaxcredit.tables.reading.frames import is_records
from jaxcredit.tables.reading.header import PERIOD_NAMES
from jaxcredit.tables.reading.periods import (
    Period,
    Timeline,
    parse_period,
    read_periods,
    read_timeline,
    with_period_column,
)
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.source import as_source
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.reading.units import how_to_give_unit
from jaxcredit.warning import CodedWarning

_LGD = Number("lgd", unit="fraction", signed=True)
_LOSS = Number("loss", unit="money", signed=True)
_EXPOSURE = Number("exposure", unit="money", stand_in=1)
_COSTS = (Number("interest", unit="money", blank=True), Number("legal_costs", unit="money", blank=True))
COLUMNS = (_LGD, _LOSS, _EXPOSURE, *_COSTS, Column("period"))
LGD_COLUMNS = names_of(COLUMNS)

_MAX_CYCLE, _FEW_PERIODS = 600, 8


@dataclass(frozen=True, eq=False)
class Lgds:
    """Realised LGDs that have passed every check.

    Attributes:
        name: How messages refer to the table.
        values: The LGDs, in [0, 1].
        adverse: Which lie in the adverse periods, if any were named.
        periods: The distinct periods, in order. Empty for a cycle, and without dates.
        period: Each row's place among `periods`, or on `timeline`.
        undated: Why there are no dates, if there are none.
        warnings: What was changed or doubted in reading.
        timeline: The periods of a cycle, if one was asked for.
    """

    name: str
    values: NDArray[np.float64]
    adverse: NDArray[np.bool_] | None
    periods: tuple[Period, ...]
    period: NDArray[np.intp]
    undated: str
    warnings: tuple[CodedWarning, ...]
    timeline: Timeline | None = None

    @property
    def between(self) -> NDArray[np.bool_]:
        """Which values lie strictly between 0 and 1."""
        return (self.values > 0) & (self.values < 1)


def read_lgds(
    source: TableLike,
    columns: Columns = None,
    drop: Sequence[str] = (),
    adverse_periods: Sequence[str] = (),
    cycle: bool = False,
    period_length: str | None = None,
) -> Lgds:
    """Read a table of realised LGDs, clip them to [0, 1], and move a floor or cap to the end beside it.

    Args:
        source: A table with `lgd`, or with `loss` and `exposure`; or just the LGDs.
        columns: A map from our column names to the table's.
        drop: Columns to ignore.
        adverse_periods: Periods, such as "2009", whose LGDs are to be marked.
        cycle: Whether the rows must be placed on a timeline.
        period_length: That timeline's step, such as "year".

    Returns:
        The LGDs, with their periods if the table has any.
    """
    table = open_table(_as_table(source), "LGD table", COLUMNS, columns, drop)
    warnings = table.warnings
    settled = settle_heaps(clip_fractions(lgd_values(table), "LGDs", warnings), "LGDs")
    warnings += settled.warnings
    values = settled.values
    adverse = _in_periods(table, adverse_periods) if adverse_periods else None
    if not cycle:
        return Lgds(table.name, values, adverse, *_dates(table), tuple(warnings))
    timeline, place = read_default_periods(table, LGD_COLUMNS, period_length, "regimes 'loan'", warnings)
    return Lgds(table.name, values, adverse, (), place, "", tuple(warnings), timeline)


def _as_table(given: TableLike) -> TableLike:
    """Bare numbers, in a list, an array or a series with no name, are the LGDs."""
    source = as_source(given)
    values = source.table
    if isinstance(values, pd.Series):
        return given if values.name is not None else replace(source, table=values.rename("lgd"))
    is_array = hasattr(values, "__array__") and hasattr(values, "dtype")
    if not (is_array or isinstance(values, list | tuple)) or is_records(values):
        return given
    values = np.asarray(values, None if is_array else object)
    if values.shape[1:] not in ((), (1,)) or not values.ndim:
        raise InputError(f"The LGDs have the shape {values.shape}. Give one number for each default.")
    return replace(source, table={"lgd": values.ravel()})


def clip_fractions(values: NDArray, noun: str, warnings: list[CodedWarning]) -> NDArray[np.float64]:
    """Clip to [0, 1], and add a warning that counts the `noun`, such as "LGDs", that lay outside."""
    below = int(np.sum(values < 0))
    above = int(np.sum(values > 1))
    if below + above:
        text = (
            f"{below + above:,} of {len(values):,} {noun} lay outside [0, 1] and were clipped: "
            f"{below:,} below 0 and {above:,} above 1."
        )
        warnings.append(CodedWarning("lgds_clipped", text))
    return np.clip(values, 0, 1)


def lgd_values(table: Table) -> NDArray:
    """Each row's LGD, from `lgd` or from the amounts, before clipping."""
    from_amounts = not table.has("lgd") or ("loss" in table.renamed and "lgd" not in table.renamed)
    values = _from_amounts(table) if from_amounts else table.read(_LGD)
    refuse_percent(table, values, None if from_amounts else "lgd")
    return values


def read_default_periods(
    table: Table,
    others: Sequence[str],
    period_length: str | None,
    otherwise: str,
    warnings: list[CodedWarning],
) -> tuple[Timeline, NDArray[np.intp]]:
    """The timeline of a cycle, and each row's place on it. `otherwise` names the model that needs none."""
    try:
        dated, _, periods = _default_periods(table, others)
    except InputError as error:
        raise InputError(f"{error} Or use {otherwise}, which needs no periods.") from None
    repeats_a_month = len({period.start for period in periods}) < len(periods)
    if period_length is None and periods[0].kind == "date" and repeats_a_month:
        period_length = "year"
    timeline, place, notes = read_timeline(dated, period_length, _MAX_CYCLE)
    if timeline.size == 1:
        raise InputError(
            f"{table.name} has a single period, {timeline.label(0)}, but a cycle needs several. Use "
            f"{otherwise}."
        )
    if (seen := len(np.unique(place))) < _FEW_PERIODS:
        text = f"Only {seen} periods have defaults, which says little about how long a regime lasts."
        notes.append(CodedWarning("few_lgd_periods", text))
    warnings += notes
    return timeline, place


def _default_periods(table: Table, others: Sequence[str]) -> tuple[Table, NDArray, Sequence[Period]]:
    """The table with its period column found, each row's code, and the period of each code."""
    dated = with_period_column(table, others)
    codes, periods = read_periods(dated)
    named = table.has("period") or plain_name(dated.heading("period")) in PERIOD_NAMES
    if periods[0].kind == "integer" and not named:
        raise table.missing_column("period")
    return dated, codes, periods


def _from_amounts(table: Table) -> NDArray:
    if not (table.has("loss") and table.has("exposure")):
        if table.has("recovery"):
            raise InputError(
                f"{table.name} has recoveries, but this model needs losses. Add a column 'lgd' of 1 − "
                "recovery."
            )
        raise table.missing_column("lgd", ", nor both 'loss' and 'exposure'")
    owed = table.read(_EXPOSURE)
    for column in _COSTS:
        if (costs := table.optional(column)) is not None:
            owed = owed + np.nan_to_num(costs)
    table.refuse(owed == 0, "exposure", "leaves nothing to lose", "Remove the row.")
    return table.read(_LOSS) / owed


def refuse_percent(table: Table, values: NDArray, column: str | None) -> None:
    """Refuse values that are plainly not fractions. `column` is None for ratios of amounts."""
    large, positive = int(np.sum(values > 1.5)), int(np.sum(values > 0))
    if large <= positive / 3:
        return
    found = (
        f"{large:,} of {len(values):,} {'recoveries' if column == 'recovery' else 'LGDs'} are above 1.5 "
        f"(the largest is {values.max():g})"
    )
    if column is None:
        remedy = "'loss' and 'exposure' look to be in different units. Give both in the same one."
    else:
        option = how_to_give_unit(column, "percent")
        remedy = f"the column {column!r} looks to be in percent. If it is, give {option}."
    raise InputError(f"{table.name}: {found}, so {remedy}")


def _dates(table: Table) -> tuple[tuple[Period, ...], NDArray[np.intp], str]:
    """Only the cycle link needs dates, so a fault in them is kept until that asks. It names no path."""
    table = replace(table, name="the LGD table")
    try:
        _, codes, periods = _default_periods(table, LGD_COLUMNS)
    except InputError as error:
        return (), np.zeros(0, np.intp), str(error)
    distinct = {period: place for place, period in enumerate(sorted(set(periods)))}
    return tuple(distinct), np.array([distinct[period] for period in periods])[codes], ""


def _in_periods(table: Table, wanted: Sequence[str]) -> NDArray[np.bool_]:
    codes, periods = read_periods(with_period_column(table, LGD_COLUMNS))
    chosen = np.zeros(len(periods), bool)
    for label in wanted:
        span = parse_period(label)
        if span is None or span.kind == "date":
            raise InputError(f"The adverse period {label!r} is not a period such as 2009, 2009Q1 or 2009-03.")
        inside = np.array([span.contains(period) for period in periods])
        if not inside.any():
            raise InputError(
                f"{table.name}: no LGD is dated within the adverse period {label!r}. Name periods "
                f"that the table covers, no shorter than its own ({periods[0].kind}s)."
            )
        chosen |= inside
    return chosen[codes]
