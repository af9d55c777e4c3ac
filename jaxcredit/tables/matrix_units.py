"""Whether a transition matrix holds fractions, percentages or counts, from the sums of its rows."""

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.table import Table
from jaxcredit.warning import CodedWarning

_WHOLES = {1: "fractions", 100: "percentages"}
_LEAST_SLACK, _MOST_SLACK = 0.005, 0.03  # of a row's sum, for the rounding of its cells
_SURELY_AMOUNTS = 150


def are_chances(table: Table, labels: str, cells: NDArray, row_place: NDArray) -> bool:
    """Whether the cells are chances, and not counts or amounts. Chances whose rows do not add up are refused.

    Args:
        table: The matrix.
        labels: Its column that names the rows.
        cells: Its numbers, as (row, column), with any withdrawn ratings.
        row_place: Each row's own column.
    """
    sums = cells.sum(axis=1)
    # A row that only stays, such as that of default, says nothing of the unit.
    moving = sums > cells[np.arange(len(cells)), row_place]
    telling = moving if moving.any() else sums > 0
    are_whole = not np.any(cells % 1)
    fitting = {whole: np.abs(sums / whole - 1) <= _slack(cells, whole) for whole in _WHOLES}
    whole = max(_WHOLES, key=lambda each: fitting[each][telling].sum())
    off = telling & ~fitting[whole]
    if not off.any():
        text = f"It is a matrix of {_WHOLES[whole]}. Each row is scaled to sum to 1."
        if are_whole and whole == 100:
            text += " If they are counts, give them as from_rating, to_rating and count, to get intervals."
        audit.note(table.name, text, doubt=are_whole and whole == 100)
        return True
    is_exception = 2 * off.sum() <= telling.sum()
    if not is_exception:
        _refuse_transposed(table, cells)
    if are_whole or (sums.max() > _SURELY_AMOUNTS and not is_exception):
        if is_exception and whole == 100:
            text = "Most rows sum to 100, but not all, so the matrix is taken to hold counts. If it holds "
            table.warn(
                CodedWarning("counts_look_like_percent", text + "percentages, correct the other rows.")
            )
        audit.note(table.name, "It is a matrix of counts or amounts.")
        return False
    if not is_exception:
        whole = 1 if np.median(sums[telling]) < 10 else 100
    problem = f"has a row that sums to {sums[off.argmax()]:.6g}, and not to {whole}"
    remedy = (
        "Correct it, or add the column that is missing, such as D for defaults or NR for withdrawn ratings."
    )
    table.refuse(off, labels, problem, remedy)
    return True


def _slack(cells: NDArray, whole: int) -> float:
    """How far from the whole a row may sum, as a share of it, if each cell is rounded to its last digit."""
    digits = next((each for each in range(6) if np.allclose(cells, cells.round(each), 0, 1e-9)), 6)
    return float(np.clip(cells.shape[1] * 10.0**-digits / 2 / whole, _LEAST_SLACK, _MOST_SLACK))


def _refuse_transposed(table: Table, cells: NDArray) -> None:
    for whole in _WHOLES:
        if np.allclose(cells.sum(axis=0), whole, _LEAST_SLACK, 0):
            raise InputError(
                f"{table.name}: its columns sum to {whole}, and its rows do not. Transpose it, so that each "
                "row is the class that is left."
            )
