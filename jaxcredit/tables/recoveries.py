"""The recoveries of defaulted loans."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables import lgds
from jaxcredit.tables.covariate_terms import possible_columns
from jaxcredit.tables.reading.columns import Number, names_of
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.warning import CodedWarning

_RECOVERY = Number("recovery", unit="fraction", signed=True)
COLUMNS = (_RECOVERY, *lgds.COLUMNS)
RECOVERY_COLUMNS = names_of(COLUMNS)


def open_loans(source: TableLike, covariates: Sequence[str], columns: Columns, drop: Sequence[str]) -> Table:
    """Open a table of defaulted loans, in which `columns` may also map the columns of the `covariates`."""
    return open_table(source, "table of loans", (*COLUMNS, *possible_columns(covariates)), columns, drop)


def read_recoveries(table: Table, warnings: list[CodedWarning]) -> NDArray[np.float64]:
    """Each loan's recovery, or else 1 − its LGD, clipped to [0, 1]. It adds to `warnings`."""
    prefers_lgd = {"lgd", "loss"} & table.renamed.keys() and "recovery" not in table.renamed
    if table.has("recovery") and not prefers_lgd:
        values = table.read(_RECOVERY)
        lgds.refuse_percent(table, values, "recovery")
    elif table.has("lgd") or (table.has("loss") and table.has("exposure")):
        values = 1 - lgds.lgd_values(table)
    else:
        raise table.missing_column("recovery", ", nor 'lgd'")
    warnings += table.warnings
    return lgds.clip_fractions(values, "recoveries", warnings)


def refuse_answer_as_covariate(table: Table, covariates: Sequence[str]) -> None:
    """Raise if a covariate is the very column that gives the recovery."""
    is_direct = table.has("recovery") or table.has("lgd")
    answers = {table.find(name) for name in (("recovery", "lgd") if is_direct else ("loss",))} - {None}
    for name in covariates:
        if table.find(name) in answers:
            raise InputError(f"{table.name}: the covariate {name!r} is the recovery itself. Leave it out.")
