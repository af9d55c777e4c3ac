"""Realised losses given default."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.periods import USUAL_NAMES, Period, parse_period, read_periods, with_period_column
from jaxcredit.tables.reader import Columns, TableLike, open_table
from jaxcredit.tables.table import Table, plain_name

_COLUMNS = ("lgd", "loss", "exposure", "interest", "legal_costs", "period")


@dataclass(frozen=True, eq=False)
class Lgds:
    """`values` lie in [0, 1]. `adverse` marks those in the periods asked for, if any were."""

    name: str
    values: NDArray[np.float64]
    adverse: NDArray[np.bool_] | None
    periods: tuple[Period, ...]  # the distinct ones, in order
    period: NDArray[np.intp]  # each row's place among them
    undated: str  # why there are no dates
    warnings: tuple[str, ...]

    @property
    def between(self) -> NDArray[np.bool_]:
        return (self.values > 0) & (self.values < 1)


def read_lgds(
    source: TableLike, columns: Columns = None, drop: Sequence[str] = (), adverse_periods: Sequence[str] = ()
) -> Lgds:
    table = open_table(source, "LGD table", _COLUMNS, columns, drop)
    from_amounts = not table.has("lgd") or ("loss" in table.renamed and "lgd" not in table.renamed)
    values = _from_amounts(table) if from_amounts else table.numbers("lgd")
    _refuse_percent(table, values, from_amounts)
    below, above = int(np.sum(values < 0)), int(np.sum(values > 1))
    clipped = (
        f"{below + above:,} of {len(values):,} LGDs lay outside [0, 1] and were clipped: "
        f"{below:,} below 0 and {above:,} above 1."
    )
    adverse = _in_periods(table, adverse_periods) if adverse_periods else None
    return Lgds(
        table.name, np.clip(values, 0, 1), adverse, *_dates(table), (clipped,) if below + above else ()
    )


def _from_amounts(table: Table) -> NDArray:
    if not (table.has("loss") and table.has("exposure")):
        raise table.missing_column("lgd", ", nor both 'loss' and 'exposure'")
    owed = table.amounts("exposure")
    for extra in ("interest", "legal_costs"):
        if table.has(extra):
            owed = owed + np.nan_to_num(table.amounts(extra, blank=True))
    table.refuse(owed == 0, "exposure", "leaves nothing to lose", "Remove the row.")
    return table.numbers("loss") / owed


def _refuse_percent(table: Table, values: NDArray, from_amounts: bool) -> None:
    large, positive = int(np.sum(values > 1.5)), int(np.sum(values > 0))
    if large <= positive / 3:
        return
    found = f"{large:,} of {len(values):,} LGDs are above 1.5 (the largest is {values.max():g})"
    if from_amounts:
        remedy = "'loss' and 'exposure' look to be in different units. Give both in the same one."
    else:
        remedy = "the column 'lgd' looks to be in percent. Divide it by 100, so that 45% is 0.45."
    raise InputError(f"{table.name}: {found}, so {remedy}")


def _dates(table: Table) -> tuple[tuple[Period, ...], NDArray[np.intp], str]:
    """Only the cycle link needs dates, so a fault in them is kept until that asks. It names no path."""
    table = replace(table, name="the LGD table")
    try:
        dated = with_period_column(table, _COLUMNS)
        codes, periods = read_periods(dated)
        named = table.has("period") or plain_name(dated.heading("period")) in USUAL_NAMES
        if periods[0].kind == "integer" and not named:
            raise table.missing_column("period")
    except InputError as error:
        return (), np.zeros(0, np.intp), str(error)
    distinct = {period: place for place, period in enumerate(sorted(set(periods)))}
    return tuple(distinct), np.array([distinct[period] for period in periods])[codes], ""


def _in_periods(table: Table, wanted: Sequence[str]) -> NDArray[np.bool_]:
    codes, periods = read_periods(with_period_column(table, _COLUMNS))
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
